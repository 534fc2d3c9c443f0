"""Loads, and the conditions that a boundary can have. A side with none is traction-free and sealed.

Each load supplies its own term of a model's residual, and its key in a case file follows from its class. Case files
are checked before Firedrake and PyTorch load, so neither is imported at the top here.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import ufl

from firedrake_visco.errors import InputError
from firedrake_visco.history import Factor, History


class Condition:
    """What all loads and boundary conditions have.

    Attributes:
        key: Its name in a case file.
        acts_on: The field that a model must have to take it.
    """

    key: ClassVar[str]
    acts_on: ClassVar[str] = "displacement"
    history: Factor | None = None


class Load(Condition):
    """A condition with a size, which is history(t) × (value + gradient × (level − height)).

    Args:
        value: Numbers in the load's unit, which can be an unknown; a `History` of them that covers the run; or a
            function `value(x, t)` that returns UFL.
        history: A `History`, or any function of time.
        gradient: How much the load grows with each metre of depth. It can be an unknown too.
        level: The height in m at which the load is `value`; by default the mesh's top.
    """

    unit: ClassVar[str] = "Pa"
    rank: ClassVar[int] = 0
    allowed: ClassVar[tuple[float, float] | None] = None
    # A rate takes its mean over each step, which keeps the volume exact.
    is_rate: ClassVar[bool] = False
    on_boundaries: ClassVar[bool] = True

    def __init__(
        self, value: Any, history: Factor | None = None, *, gradient: Any = None, level: float | None = None
    ) -> None:
        if level is not None and gradient is None:
            raise InputError(f"{self.key} has a level, but no gradient. Add one, or remove the level.")
        if isinstance(value, History) and self.rank:
            raise InputError(f"{self.key} is a vector, so it cannot be a series. Give it a history.")
        self.value = value if callable(value) else _property(value, self.key, self.unit, self.allowed, self.rank)
        self.history = history
        self.gradient = None
        if gradient is not None:
            self.gradient = _property(gradient, "gradient", per_metre(self.unit), None, self.rank)
        self.level = None if level is None else _property(level, "level", "m").item()

    def term(self, model: Any, markers: tuple[int, ...], size: Any) -> ufl.Form:
        """What this load adds to the `model`'s residual on a boundary, given its `size` in UFL."""
        raise InputError(f"{type(self).__name__} is no condition for a boundary.")


class BodyForce(Load):
    """A force on each unit of volume, in N/m³."""

    key = "body_force"
    unit = "N/m^3"
    rank = 1
    on_boundaries = False


class Traction(Load):
    """A force on each unit of area, in Pa."""

    key = "traction"
    rank = 1

    def term(self, model: Any, markers: tuple[int, ...], size: Any) -> ufl.Form:
        """-∫ t · v."""
        return -ufl.dot(size, model.test["displacement"]) * model.skeleton.ds(markers)


class NormalPressure(Load):
    """A pressure in Pa that pushes on the surface."""

    key = "normal_pressure"

    def term(self, model: Any, markers: tuple[int, ...], size: Any) -> ufl.Form:
        """∫ p n · v."""
        return size * model.geometry.outward(model.test["displacement"]) * model.skeleton.ds(markers)


class Inflow(Load):
    """The volume of fluid that enters through each unit of area, in m/s. With two fluids, it is the injected one."""

    key = "inflow"
    unit = "m/s"
    acts_on = "pressure"
    is_rate = True

    def term(self, model: Any, markers: tuple[int, ...], size: Any) -> ufl.Form:
        """A given flux."""
        return model.feed(markers, size)


class FluidPressure(Load):
    """The pressure of the pore fluid, at a drained side or throughout a region."""

    acts_on = "pressure"

    def excess(self, model: Any, size: Any) -> Any:
        """The pressure above the one at rest."""
        return size

    def term(self, model: Any, markers: tuple[int, ...], size: Any) -> ufl.Form:
        """The flux that the difference from this pressure drives."""
        return model.drain(markers, self.excess(model, size))


class PressureChange(FluidPressure):
    """The change of the pore pressure from the one at rest, in Pa. On a side, zero is a hydrostatic pressure."""

    key = "pressure_change"


class PorePressure(FluidPressure):
    """The pore pressure in Pa: absolute if the model has an initial one, and otherwise a change."""

    key = "pressure"

    def excess(self, model: Any, size: Any) -> Any:
        """Less the hydrostatic pressure."""
        return size - model.hydrostatics.pressure(model.geometry.height)


class Head(FluidPressure):
    """The head in metres of the fluid: absolute if the model has an initial one, and otherwise a change."""

    key = "head"
    unit = "m"

    def excess(self, model: Any, size: Any) -> Any:
        """ρ g times the rise."""
        return model.hydrostatics.fluid_weight * (size - model.hydrostatics.head)


class Leakage(Load):
    """A leaky layer that stores nothing, with the initial head beyond it.

    Its value is the resistance in s: the layer's thickness over its conductivity.
    """

    key = "resistance"
    unit = "s"
    acts_on = "pressure"
    allowed = (0, float("inf"))

    def term(self, model: Any, markers: tuple[int, ...], size: Any) -> ufl.Form:
        """The outflow is the rise of the head over the resistance."""
        return model.drain(markers, 0, resistance=size)


class Support(Condition):
    """A condition that constrains the displacement."""


class Displacement(Support):
    """Prescribed motion along the axes that are given. The others stay free.

    Args:
        x, y, z: Each a number in m, or a function `value(x, t)` that returns UFL.
        history: A `History`, or any function of time, that multiplies them.
    """

    key = "displacement"

    def __init__(self, x: Any = None, y: Any = None, z: Any = None, history: Factor | None = None) -> None:
        given = {axis: value for axis, value in zip("xyz", (x, y, z), strict=True) if value is not None}
        if not given:
            raise InputError("displacement needs a value for x, y or z.")
        self.components = {
            axis: value if callable(value) else _property(value, self.key, "m").value for axis, value in given.items()
        }
        self.history = history


class Fixed(Support):
    """No motion at all."""

    key = "fixed"


class Roller(Support):
    """No motion across the boundary, which may be inclined or curved."""

    key = "roller"


Boundaries = Mapping[str, Condition | Sequence[Condition]]


def boundary_loads(kind: type[Load] = Load) -> dict[str, type[Load]]:
    """The loads that a boundary can have, by their keys."""
    found = {kind.key: kind} if "key" in vars(kind) and kind.on_boundaries else {}
    for subclass in kind.__subclasses__():
        found |= boundary_loads(subclass)
    return found


def per_metre(unit: str) -> str:
    """The unit of a gradient."""
    return {"m": "", "m/s": "1/s", "N/m^3": "N/m^4"}.get(unit, f"{unit}/m")


def conditions(mesh: Any, boundaries: Boundaries, kind: Any = Condition) -> Iterator[tuple[str, str, Any]]:
    """Each condition of that `kind`, after its key in a case file and its boundary's name."""
    for name, given in boundaries.items():
        try:
            mesh.boundary(name)
        except InputError as error:
            raise InputError(f"boundary.{name}: {error}") from None
        for condition in given if isinstance(given, Sequence) else [given]:
            if not isinstance(condition, Condition):
                raise InputError(f"boundary.{name} is {condition!r}. Give a condition, such as Fixed().")
            if isinstance(condition, kind):
                yield f"boundary.{name}.{condition.key}", name, condition


def _property(value: Any, label: str, unit: str, allowed: Any = None, rank: int = 0) -> Any:
    from firedrake_visco.materials.properties import FINITE, Property

    return Property(value, label, unit, allowed or FINITE, rank=rank)
