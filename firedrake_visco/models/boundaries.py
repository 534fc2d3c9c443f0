"""Loads, and the conditions that a boundary can have. A side with none is traction-free and sealed.

A `value` is numbers, or a function `value(x, t)` that returns UFL. It is multiplied by `history(t)`.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

from firedrake_visco.errors import InputError
from firedrake_visco.meshes.mesh import Mesh
from firedrake_visco.materials.properties import FINITE, Property
from firedrake_visco.models.history import Factor


class Condition:
    """What all loads and boundary conditions have."""

    key: ClassVar[str]
    history: Factor | None = None


class Load(Condition):
    """A condition whose `value` can be an unknown of an inversion."""

    unit: ClassVar[str] = "Pa"
    rank: ClassVar[int] = 0

    def __init__(self, value: Any, history: Factor | None = None) -> None:
        self.value = value if callable(value) else Property(value, self.key, self.unit, FINITE, rank=self.rank)
        self.history = history


class BodyForce(Load):
    """A force on each unit of volume."""

    key, unit, rank = "body_force", "N/m^3", 1


class Traction(Load):
    """A force on each unit of area."""

    key, rank = "traction", 1


class NormalPressure(Load):
    """A pressure that pushes on the surface."""

    key = "normal_pressure"


class PorePressure(Load):
    """The fluid's pressure at a drained boundary."""

    key = "pressure"


class Inflow(Load):
    """The volume of fluid that enters through each unit of area in each second. With two fluids, the injected one."""

    key, unit = "inflow", "m/s"


class Displacement(Condition):
    """Prescribed motion along the axes that are given. The others stay free."""

    key = "displacement"

    def __init__(self, x: Any = None, y: Any = None, z: Any = None, history: Factor | None = None) -> None:
        given = {axis: value for axis, value in enumerate((x, y, z)) if value is not None}
        if not given:
            raise InputError("displacement needs a value for x, y or z.")
        self.components = {
            axis: value if callable(value) else Property(value, self.key, "m", FINITE).value
            for axis, value in given.items()
        }
        self.history = history


class Fixed(Condition):
    """No motion at all."""

    key = "fixed"


class Roller(Condition):
    """No motion across the boundary, which must be made of planes normal to the axes."""

    key = "roller"


Boundaries = Mapping[str, Condition | Sequence[Condition]]


def conditions(
    mesh: Mesh, boundaries: Boundaries, kinds: tuple[type[Condition], ...]
) -> Iterator[tuple[str, tuple[int, ...], Any]]:
    """Each condition of the given kinds, after its key in a case file and its boundary's markers."""
    for name, given in boundaries.items():
        try:
            markers = mesh.boundary(name)
        except InputError as error:
            raise InputError(f"boundary.{name}: {error}") from None
        for condition in given if isinstance(given, Sequence) else [given]:
            if not isinstance(condition, Condition):
                raise InputError(f"boundary.{name} is {condition!r}. Give a condition, such as Fixed().")
            if isinstance(condition, kinds):
                yield f"boundary.{name}.{condition.key}", markers, condition
