"""Loads, and the conditions that a boundary can have. A side with none is traction-free and sealed.

Each load supplies its own term of a model's residual, and its key in a case file follows from its class. Case files
are checked before Firedrake and PyTorch load, so neither is imported at the top here.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias, TypeVar

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from firedrake_visco.common.constants import MIN_KELVINS
from firedrake_visco.common.history import Factor, History
from firedrake_visco.errors import InputError

if TYPE_CHECKING:
    from firedrake_visco.models.flow.porous import PoreFlow
    from firedrake_visco.models.materials.properties import Property, Value
    from firedrake_visco.models.meshes.mesh import Mesh
    from firedrake_visco.models.model import Model
    from firedrake_visco.models.rock.momentum import Momentum

# A user's `function(x, t)`, which returns UFL.
Formula: TypeAlias = Callable[[Expr, Expr], Expr]
Size: TypeAlias = "Value | History | Formula"
Kind = TypeVar("Kind", bound="Condition")


class Condition:
    """What all loads and boundary conditions have."""

    # Its name in a case file.
    key: ClassVar[str]
    # The field that a model must have to take it.
    acts_on: ClassVar[str] = "displacement"
    # What a model without that field tells its user.
    remedy: ClassVar[str] = "Remove it."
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
    # 0 for a number, and 1 for a vector.
    rank: ClassVar[int] = 0
    # The two ends of its range; None for any finite number.
    allowed: ClassVar[tuple[float, float] | None] = None
    # A rate takes its mean over each step, which keeps the volume exact.
    is_rate: ClassVar[bool] = False
    on_boundaries: ClassVar[bool] = True
    # Whether a plan decides its values. They are then parameters, even as a series or in a region with flow.
    is_free = False

    def __init__(
        self, value: Size, history: Factor | None = None, *, gradient: "Value | None" = None, level: float | None = None
    ) -> None:
        if level is not None and gradient is None:
            raise InputError(f"{self.key} has a level, but no gradient. Add one, or remove the level.")
        if isinstance(value, History) and self.rank > 0:
            raise InputError(f"{self.key} is a vector, so it cannot be a series. Give it a history.")
        self.value = value if callable(value) else _property(value, self.key, self.unit, self.allowed, self.rank)
        self.history = history
        self.gradient = None
        if gradient is not None:
            self.gradient = _property(gradient, "gradient", per_metre(self.unit), None, self.rank)
        self.level = None if level is None else _property(level, "level", "m").item()

    def term(self, part: Any, boundary: str, size: Expr) -> ufl.Form:
        """What this load adds to the terms of a model's `part` on a boundary, given its `size` in UFL."""
        raise InputError(f"{type(self).__name__} is no condition for a boundary.")


class BodyForce(Load):
    """A force f on each unit of volume: div σ + f = 0.

    It goes to a model's `body_force`, not to its `boundaries`.
    The load is history(t) × (value + gradient × (level − height)).

    Args:
        value: f in N/m³: a vector with an entry for each axis, or a property of vectors that varies in space. It may
            also be a function `value(x, t)` that returns UFL.
        history: A `History`, or any function of the time in s, that multiplies the load. By default it is 1 throughout.
        gradient: How much f grows with each metre of depth: a vector in N/m⁴. It can be an unknown.
        level: With a gradient, the height in m at which the load is `value`. By default it is the mesh's top.

    Attributes:
        value: Numbers become a `Property`, which can be an unknown. Anything else is kept as given.

    Example:
        >>> weight = fv.BodyForce([0, -2000 * 10.0])
        >>> weight.value.value, weight.value.unit
        ([0.0, -20000.0], 'N/m^3')
    """

    key = "body_force"
    unit = "N/m^3"
    rank = 1
    on_boundaries = False


class Traction(Load):
    """A force T on each unit of a boundary's area: σ n = T.

    σ is the total stress, and n the outward normal.
    The load is history(t) × (value + gradient × (level − height)).

    Args:
        value: T in Pa: a vector with an entry for each axis. It may also be a function `value(x, t)` that returns UFL.
        history: A `History`, or any function of the time in s, that multiplies the load. By default it is 1 throughout.
        gradient: How much T grows with each metre of depth: a vector in Pa/m. It can be an unknown.
        level: With a gradient, the height in m at which the load is `value`. By default it is the mesh's top.

    Attributes:
        value: Numbers become a `Property`, which can be an unknown. Anything else is kept as given.

    Example:
        >>> drag = fv.Traction([1e5, 0], history=fv.History([0, 3600], [0, 1]))
        >>> drag.value.value, drag.value.unit
        ([100000.0, 0.0], 'Pa')
    """

    key = "traction"
    rank = 1

    def term(self, part: "Momentum", boundary: str, size: Expr) -> ufl.Form:
        """−∫ T · v ds, for the test function v."""
        return -ufl.dot(size, part.model.test["displacement"]) * part.ds(boundary)


class NormalPressure(Load):
    """A pressure p that pushes on a boundary: σ n = −p n.

    σ is the total stress, and n the outward normal.
    The load is history(t) × (value + gradient × (level − height)).

    Args:
        value: p in Pa; compression is positive. It may also be a `History` that covers the run, or a function
            `value(x, t)` that returns UFL.
        history: A `History`, or any function of the time in s, that multiplies the load. By default it is 1 throughout.
        gradient: How much p grows with each metre of depth, in Pa/m. It can be an unknown.
        level: With a gradient, the height in m at which the load is `value`. By default it is the mesh's top.

    Attributes:
        value: Numbers become a `Property`, which can be an unknown. Anything else is kept as given.

    Example:
        >>> # The constrained modulus of this rock is 12 GPa, so 1.2 MPa shortens a column of 100 m by 1 cm.
        >>> rock = fv.Maxwell(young_modulus=10e9, poisson_ratio=0.25, viscosity=1e30)
        >>> boundaries = {"bottom": fv.Fixed(), "top": fv.NormalPressure(1.2e6)}
        >>> model = fv.Solid(fv.grid([100.0], [4], geometry="column"), rock, boundaries=boundaries)
        >>> simulation = fv.Simulation(model, np.linspace(0, 1e9, 6), sensors="top")
        >>> simulation.run().sensors.values[-1].round(6).item()
        -0.01
    """

    key = "normal_pressure"

    def term(self, part: "Momentum", boundary: str, size: Expr) -> ufl.Form:
        """∫ p n · v ds, for the test function v."""
        return size * part.model.geometry.outward(part.model.test["displacement"]) * part.ds(boundary)


class Inflow(Load):
    """The volume of fluid q that enters through each unit of a boundary's area: −v · n = q.

    v is the Darcy flux, and n the outward normal. With two fluids, it is the injected one that enters.
    The load is history(t) × (value + gradient × (level − height)).

    Args:
        value: q in m/s, positive into the rock. It may also be a `History` that covers the run, or a function
            `value(x, t)` that returns UFL.
        history: A `History`, or any function of the time in s, that multiplies the load. By default it is 1 throughout.
        gradient: How much q grows with each metre of depth, in 1/s. It can be an unknown.
        level: With a gradient, the height in m at which the load is `value`. By default it is the mesh's top.

    Attributes:
        value: Numbers become a `Property`, which can be an unknown. Anything else is kept as given.

    Example:
        >>> recharge = fv.Inflow(1e-8)
        >>> recharge.value.value, recharge.value.unit
        (1e-08, 'm/s')
    """

    key = "inflow"
    unit = "m/s"
    acts_on = "pressure"
    is_rate = True

    def term(self, part: "PoreFlow", boundary: str, size: Expr) -> ufl.Form:
        """A given flux."""
        return part.inflow_term(boundary, size)


class FluidPressure(Load):
    """The pressure of the pore fluid, at a drained side or throughout a region."""

    acts_on = "pressure"

    def excess(self, model: "Model", size: Expr) -> Expr:
        """The pressure above the one at rest."""
        return size

    def term(self, part: "PoreFlow", boundary: str, size: Expr) -> ufl.Form:
        """The flux that the difference from this pressure drives."""
        return part.drainage_term(boundary, self.excess(part.model, size))


class PressureChange(FluidPressure):
    """The change of the pore pressure from the one at rest, on a drained boundary or throughout a region.

    It goes to a model's `boundaries`, or by region to its `pressure`.
    The load is history(t) × (value + gradient × (level − height)).

    Args:
        value: The change in Pa. Zero keeps the hydrostatic pressure. It may also be a `History` that covers the run, or
            a function `value(x, t)` that returns UFL.
        history: A `History`, or any function of the time in s, that multiplies the load. By default it is 1 throughout.
        gradient: How much the change grows with each metre of depth, in Pa/m. It can be an unknown.
        level: With a gradient, the height in m at which the load is `value`. By default it is the mesh's top.

    Attributes:
        value: Numbers become a `Property`, which can be an unknown. Anything else is kept as given.

    Example:
        >>> depletion = fv.PressureChange(-5e6, history=fv.History([0, 3e8], [0, 1]))
        >>> depletion.value.value, depletion.value.unit
        (-5000000.0, 'Pa')
    """

    key = "pressure_change"


class ReservoirPressure(FluidPressure):
    """A simulator's pressures, for the region "reservoir" of a mesh from `mesh_around`.

    The load is history(t) × factor × (p(t) − p(t₀)), where t₀ is the first report. It is linear between the reports,
    which must cover the run, and the mesh keeps its integral over the simulator's cells.

    Args:
        times: (reports,) in s, rising.
        pressures: (reports, active cells) in Pa.
        factor: A number, or a property that varies in space, such as `Regions` by compartment.
        history: A `History`, or any function of the time in s, that multiplies the load. By default it is 1 throughout.

    Attributes:
        value: The factor as a `Property`, which can be an unknown.

    Example:
        >>> factor = fv.Regions({"default": 1.0, "fipnum_2": 0.8})
        >>> depletion = fv.ReservoirPressure([0, 3e7], [[20e6, 20e6], [15e6, 18e6]], factor)
        >>> depletion.value.value
        {'default': 1.0, 'fipnum_2': 0.8}
    """

    key = "factor"
    unit = ""
    on_boundaries = False
    value: "Property"

    def __init__(
        self, times: ArrayLike, pressures: ArrayLike, factor: "Value" = 1.0, history: Factor | None = None
    ) -> None:
        super().__init__(_property(factor, self.key, self.unit), history)
        self.times = np.array(times, dtype=float)
        self.pressures = np.asarray(pressures, dtype=float)
        if self.pressures.ndim != 2 or self.times.shape != self.pressures.shape[:1] or len(self.times) < 2:
            raise InputError("A reservoir's pressures need two or more times, and a row of cells for each.")
        if not np.isfinite(self.pressures).all() or not (np.diff(self.times) > 0).all():
            raise InputError("A reservoir's times must rise, and its pressures must be finite.")


class PorePressure(FluidPressure):
    """The pore pressure on a drained boundary.

    It is absolute if the model has an initial pressure or head, and otherwise a change from rest.
    The load is history(t) × (value + gradient × (level − height)).

    Args:
        value: The pressure in Pa. It may also be a `History` that covers the run, or a function `value(x, t)` that
            returns UFL.
        history: A `History`, or any function of the time in s, that multiplies the load. By default it is 1 throughout.
        gradient: How much the pressure grows with each metre of depth, in Pa/m. It can be an unknown.
        level: With a gradient, the height in m at which the load is `value`. By default it is the mesh's top.

    Attributes:
        value: Numbers become a `Property`, which can be an unknown. Anything else is kept as given.

    Example:
        >>> lake = fv.PorePressure(1e5, gradient=9810, level=0)
        >>> lake.value.value, lake.value.unit
        (100000.0, 'Pa')
    """

    key = "pressure"

    def excess(self, model: "Model", size: Expr) -> Expr:
        """Less the hydrostatic pressure."""
        return size - model.hydrostatics.pressure(model.geometry.height)


class Head(FluidPressure):
    """The hydraulic head h on a drained boundary or throughout a region: p = ρ g (h − h₀).

    p is the pore pressure above the one at rest. h₀ is the model's initial head; without one it is zero, and h is a
    change. It goes to a model's `boundaries`, or by region to its `pressure`.
    The load is history(t) × (value + gradient × (level − height)).

    Args:
        value: h in metres of the fluid. It may also be a `History` that covers the run, or a function `value(x, t)`
            that returns UFL.
        history: A `History`, or any function of the time in s, that multiplies the load. By default it is 1 throughout.
        gradient: How much h grows with each metre of depth, in m/m. It can be an unknown.
        level: With a gradient, the height in m at which the load is `value`. By default it is the mesh's top.

    Attributes:
        value: Numbers become a `Property`, which can be an unknown. Anything else is kept as given.

    Example:
        >>> drawdown = fv.Head(-20)
        >>> drawdown.value.value, drawdown.value.unit
        (-20.0, 'm')
    """

    key = "head"
    unit = "m"

    def excess(self, model: "Model", size: Expr) -> Expr:
        """ρ g times the rise."""
        return model.hydrostatics.fluid_weight * (size - model.hydrostatics.head)


class Leakage(Load):
    """A boundary with a leaky layer that stores nothing, and the initial head h₀ beyond it: v · n = (h − h₀) / c.

    v is the Darcy flux, n the outward normal, and h the head at the boundary.
    The load is the resistance c, which is history(t) × (value + gradient × (level − height)).

    Args:
        value: The resistance in s, above zero: the layer's thickness over its conductivity. It may also be a `History`
            that covers the run, or a function `value(x, t)` that returns UFL.
        history: A `History`, or any function of the time in s, that multiplies the load. By default it is 1 throughout.
        gradient: How much the resistance grows with each metre of depth, in s/m. It can be an unknown.
        level: With a gradient, the height in m at which the load is `value`. By default it is the mesh's top.

    Attributes:
        value: Numbers become a `Property`, which can be an unknown. Anything else is kept as given.

    Example:
        >>> aquitard = fv.Leakage(5 / 1e-8)  # 5 m of clay with a conductivity of 1e-8 m/s
        >>> round(aquitard.value.value), aquitard.value.unit
        (500000000, 's')
    """

    key = "resistance"
    unit = "s"
    acts_on = "pressure"
    allowed = (0, float("inf"))

    def term(self, part: "PoreFlow", boundary: str, size: Expr) -> ufl.Form:
        """The outflow is the rise of the head over the resistance."""
        return part.drainage_term(boundary, 0, resistance=size)


class Temperature(Load):
    """The temperature of a boundary, and of any fluid that enters through it, in a model with `Heat`.

    It is value + gradient × (level − height).

    Args:
        value: In K. It may also be a `History` that covers the run, or a function `value(x, t)` that returns UFL.
        gradient: How much it grows with each metre of depth, in K/m. It can be an unknown.
        level: With a gradient, the height in m at which the temperature is `value`. By default it is the mesh's top.

    Attributes:
        value: A number becomes a `Property`, which can be an unknown. Anything else is kept as given.

    Example:
        >>> fv.Temperature(273.15 + 20).value.unit
        'K'
    """

    key = "temperature"
    unit = "K"
    acts_on = "temperature"
    remedy = "Add [heat], or in a script heat=Heat(...)."

    def __init__(self, value: Size, *, gradient: "Value | None" = None, level: float | None = None) -> None:
        super().__init__(value, gradient=gradient, level=level)
        numbers = self.value.values if isinstance(self.value, History) else self.value
        if not callable(numbers) and numbers.min() < MIN_KELVINS:
            raise InputError(f"temperature is {numbers.min():g}, which looks like °C, but must be in K. Add 273.15.")


class HeatSource(Load):
    """The heat that each unit of volume makes."""

    key = "source"
    unit = "W/m^3"
    is_rate = True
    on_boundaries = False


class Absolute(Condition):
    """Takes the initial stress off a side, so that its tractions and normal pressures are whole, and not changes.

    With no load beside it, the side is an open face.

    Args:
        excavation: A `History`, or any function of the time in s, from 0 to 1: how far the side has gone from the
            initial stress to its loads. By default it has all the way from the start.

    Example:
        A column that was under 20 MPa is left with 8 MPa, and rises by its height times 12 MPa over its modulus.

        >>> rock = fv.Elastic(young_modulus=10e9, poisson_ratio=0.25)
        >>> sides = {"bottom": fv.Fixed(), "top": [fv.NormalPressure(8e6), fv.Absolute()]}
        >>> column = fv.grid([100.0], [4], geometry="column")
        >>> model = fv.Solid(column, rock, boundaries=sides, initial_stress=fv.InitialStress(top=20e6))
        >>> fv.Simulation(model, [0, 1], "top").run().sensors.values.round(9)
        array([0. , 0.1])
    """

    key = "absolute"

    def __init__(self, excavation: Factor | None = None) -> None:
        if isinstance(excavation, History) and not 0 <= excavation.values.min() <= excavation.values.max() <= 1:
            raise InputError("excavation is the share that has been dug, so its values lie from 0 to 1.")
        self.history = excavation


class Support(Condition):
    """A condition that constrains the displacement."""


class Displacement(Support):
    """Prescribed motion of a boundary along the axes that are given. The others stay free.

    Where two prescribed displacements meet, the later one wins. They cannot be unknowns.

    Args:
        x, y, z: Each a number in m, or a function `value(x, t)` that returns UFL. Give at least one. A column has
            only z.
        history: A `History`, or any function of the time in s, that multiplies them. By default it is 1 throughout.

    Example:
        >>> # The bottom of a column sinks by 5 cm, and a load shortens the column by 1 cm more.
        >>> rock = fv.Maxwell(young_modulus=10e9, poisson_ratio=0.25, viscosity=1e30)
        >>> boundaries = {"bottom": fv.Displacement(z=-0.05), "top": fv.NormalPressure(1.2e6)}
        >>> model = fv.Solid(fv.grid([100.0], [4], geometry="column"), rock, boundaries=boundaries)
        >>> simulation = fv.Simulation(model, np.linspace(0, 1e9, 6), sensors="top")
        >>> simulation.run().sensors.values[-1].round(6).item()
        -0.06
    """

    key = "displacement"

    def __init__(
        self,
        x: float | Formula | None = None,
        y: float | Formula | None = None,
        z: float | Formula | None = None,
        history: Factor | None = None,
    ) -> None:
        self.components: dict[str, float | Formula] = {}
        for axis, value in {"x": x, "y": y, "z": z}.items():
            if callable(value):
                self.components[axis] = value
            elif value is not None:
                self.components[axis] = _property(value, self.key, "m").item()
        if not self.components:
            raise InputError("displacement needs a value for x, y or z.")
        self.history = history


class Fixed(Support):
    """A boundary that does not move: u = 0.

    Example:
        >>> # On a fixed base, the top of a column sinks by 100 m × 1.2 MPa over the constrained modulus of 12 GPa.
        >>> rock = fv.Maxwell(young_modulus=10e9, poisson_ratio=0.25, viscosity=1e30)
        >>> boundaries = {"bottom": fv.Fixed(), "top": fv.NormalPressure(1.2e6)}
        >>> model = fv.Solid(fv.grid([100.0], [4], geometry="column"), rock, boundaries=boundaries)
        >>> simulation = fv.Simulation(model, np.linspace(0, 1e9, 6), sensors="top")
        >>> simulation.run().sensors.values[-1].round(6).item()
        -0.01
    """

    key = "fixed"


class Roller(Support):
    """A boundary that slides freely, but does not move across itself: u · n = 0. It may be inclined or curved.

    Example:
        >>> # The base of a column cannot sink, so its top sinks by 100 m × 1.2 MPa over the constrained modulus of 12
        >>> # GPa.
        >>> rock = fv.Maxwell(young_modulus=10e9, poisson_ratio=0.25, viscosity=1e30)
        >>> boundaries = {"bottom": fv.Roller(), "top": fv.NormalPressure(1.2e6)}
        >>> model = fv.Solid(fv.grid([100.0], [4], geometry="column"), rock, boundaries=boundaries)
        >>> simulation = fv.Simulation(model, np.linspace(0, 1e9, 6), sensors="top")
        >>> simulation.run().sensors.values[-1].round(6).item()
        -0.01
    """

    key = "roller"


Boundaries = Mapping[str, Condition | Sequence[Condition]]


def boundary_loads(kind: type[Load] = Load) -> dict[str, type[Load]]:
    """The loads that a boundary can have, by their keys."""
    found = {}
    has_own_key = "key" in vars(kind)
    if has_own_key and kind.on_boundaries:
        found[kind.key] = kind
    for subclass in kind.__subclasses__():
        found |= boundary_loads(subclass)
    return found


def per_metre(unit: str) -> str:
    """The unit of a gradient."""
    return {"m": "", "m/s": "1/s", "N/m^3": "N/m^4"}.get(unit, f"{unit}/m")


def conditions(mesh: "Mesh", boundaries: Boundaries, kind: type[Kind]) -> Iterator[tuple[str, str, Kind]]:
    """Each condition of that `kind`, after its key in a case file and its boundary's name."""
    for name, given in boundaries.items():
        try:
            mesh.boundary(name)
        except InputError as error:
            raise InputError(f"boundary.{name}: {error}") from None
        listed = given if isinstance(given, Sequence) else [given]
        for condition in listed:
            if not isinstance(condition, Condition):
                raise InputError(f"boundary.{name} is {condition!r}. Give a condition, such as Fixed().")
            if isinstance(condition, kind):
                yield f"boundary.{name}.{condition.key}", name, condition


def _property(
    value: "Value", label: str, unit: str, allowed: tuple[float, float] | None = None, rank: int = 0
) -> "Property":
    from firedrake_visco.models.materials.properties import FINITE, Property

    return Property(value, label, unit, allowed or FINITE, rank=rank)
