"""Relative permeability and capillary pressure as functions of saturation."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from firedrake_visco.errors import InputError
from firedrake_visco.models.inputs import Inputs
from firedrake_visco.models.materials.properties import Property, Range, Regions, Value
from tsfc_kernels import lookup

BELOW_ONE = Range("from 0 to below 1", 0, 1, includes_low=True)


class Corey:
    """Corey's relative permeability: kᵣ = end_point × ((S − r) / (1 − r − r_other))^exponent.

    S is the fluid's own saturation, r its residual one, and r_other that of the other fluid. Each parameter may vary in
    space, and can be an unknown.

    Args:
        exponent: At least 1.
        residual: r, the saturation at which this fluid stops moving; from 0 to below 1.
        end_point: The greatest relative permeability.
        trapped: For the injected fluid, the greatest saturation that [hysteresis](co2.md#rock) traps. By default there
            is no hysteresis.

    Attributes:
        exponent, residual, end_point, trapped: Each as a `Property`; the last may be `None`.

    Example:
        >>> gas = fv.Fluid(viscosity=5e-5, relative_permeability=fv.Corey(exponent=3, residual=0.1))
        >>> gas.relative_permeability.residual.value
        0.1
    """

    def __init__(
        self, exponent: Value = 2.0, residual: Value = 0.0, end_point: Value = 1.0, *, trapped: Value | None = None
    ) -> None:
        self.exponent = Property(exponent, "exponent", "", Range("at least 1", 1, includes_low=True))
        self.residual = Property(residual, "residual", "", BELOW_ONE)
        self.end_point = Property(end_point, "end_point")
        self.trapped = None if trapped is None else Property(trapped, "trapped", "", BELOW_ONE)


class Curve:
    """A table against saturation, linear between its rows and level beyond them.

    Its rows cannot be unknowns.

    Args:
        saturation: Two or more, rising, from 0 to 1. For a relative permeability it is that fluid's own; for a
            capillary pressure, the injected fluid's.
        values: One for each saturation: relative permeabilities, which start at 0, or capillary pressures in Pa. They
            must not fall. A capillary pressure's first value is the entry pressure.
        trapped: As for `Corey`.

    Example:
        >>> water = fv.Fluid(viscosity=1e-3, relative_permeability=fv.Curve([0.2, 0.6, 1], [0, 0.3, 1]))
        >>> fv.Curve([0.2, 0.6, 1], [0, 0.3, 0.1])
        Traceback (most recent call last):
        firedrake_visco.errors.InputError: Row 3 of a saturation table is out of order: ... must not fall.
    """

    def __init__(self, saturation: ArrayLike, values: ArrayLike, *, trapped: Value | None = None) -> None:
        self.trapped = None if trapped is None else Property(trapped, "trapped", "", BELOW_ONE)
        self.saturation = np.array(saturation, dtype=float)
        self.values = np.array(values, dtype=float)
        if self.saturation.ndim != 1 or self.saturation.shape != self.values.shape or len(self.values) < 2:
            raise InputError("A saturation table needs two or more rows, each with a saturation and a value.")
        is_fraction = (self.saturation >= 0) & (self.saturation <= 1)
        value_falls = np.diff(self.values, prepend=-np.inf) < 0
        faults = {
            "its saturation must lie between 0 and 1": ~is_fraction,
            "its saturation must rise": np.diff(self.saturation, prepend=-1) <= 0,
            "its value must be finite, and must not fall": ~np.isfinite(self.values) | value_falls,
        }
        for rule, broken in faults.items():
            if broken.any():
                raise InputError(f"Row {broken.argmax() + 1} of a saturation table is out of order: {rule}.")

    def __call__(self, saturation: Expr) -> Expr:
        """The table in UFL."""
        slopes = np.diff(self.values) / np.diff(self.saturation)
        count = len(slopes)
        # Within a row of four: where a stretch begins, its value there, and its slope. Further rows end the search.
        rows = np.full((2 ** (count - 1).bit_length(), 4), 2.0)
        rows[:count, :3] = np.column_stack([self.saturation[:-1], self.values[:-1], slopes])
        table = firedrake.Constant(rows.ravel())
        inside = clamp(saturation, lookup(table, 0), firedrake.Constant(self.saturation[-1]))
        row = 0
        for level in reversed(range((count - 1).bit_length())):
            later = row + 4 * 2**level
            row = ufl.conditional(inside < lookup(table, later), row, later)
        return lookup(table, row + 1) + lookup(table, row + 2) * (inside - lookup(table, row))

    @property
    def immobile(self) -> float:
        """The greatest saturation at which it has its first value."""
        return float(self.saturation[self.values == self.values[0]][-1])


def laws_by_region(given: object) -> Mapping[str, object] | None:
    """Each region's law, or None if one law is given for all."""
    laws = given.values if isinstance(given, Regions) else given
    return laws if isinstance(laws, Mapping) else None


class ByRegion:
    """One law of saturation for the whole mesh, or `Regions` of them.

    Attributes:
        laws: By their keys in a case file.
        number: In UFL, which of them each cell has.
    """

    def __init__(self, inputs: Inputs, key: str, given: object, kinds: tuple[type, ...]) -> None:
        regions = laws_by_region(given)
        self.laws: dict = {key: given}
        self.number: Expr = 0
        if regions is not None:
            self.laws = {f"{key}.{name}": law for name, law in regions.items()}
            numbers = Regions({name: number + 1 for number, name in enumerate(regions)})
            self.number = inputs.cellwise(None, Property(numbers, key)) - 1
        for name, law in self.laws.items():
            if not isinstance(law, kinds):
                raise InputError(f"{name} is {law!r}. Give a {' or a '.join(kind.__name__ for kind in kinds)}.")

    def select(self, of_law: Callable[[str, Any], Expr]) -> Expr:
        """In each cell, what `of_law` gives for the key and the law there."""
        first, *others = (ufl.as_ufl(of_law(key, law)) for key, law in self.laws.items())
        for number, other in enumerate(others):
            first = ufl.conditional(self.number > number + 0.5, other, first)
        return first


class RelativePermeability:
    """That of the fluid under `key`, on a model's mesh.

    Attributes:
        residual: Corey's, in UFL; zero for a table.
    """

    def __init__(self, inputs: Inputs, key: str, given: object) -> None:
        self._laws = ByRegion(inputs, f"{key}.relative_permeability", given, (Corey, Curve))
        self._values = {
            (name, part): inputs.cellwise(f"{name}.{part}", getattr(law, part))
            for name, law in self._laws.laws.items()
            for part in ("residual", "end_point", "exponent", "trapped")
            if getattr(law, part, None) is not None
        }
        for name, law in self._laws.laws.items():
            if isinstance(law, Curve) and not law.values[0] == 0 < law.values[-1]:
                raise InputError(f"{name} must start at 0, and rise.")
        self.residual = self._laws.select(lambda name, _: self._values.get((name, "residual"), 0))

    def __call__(self, saturation: Expr, other: "RelativePermeability", greatest: Expr | None = None) -> Expr:
        """At this fluid's own `saturation`. Below the `greatest` so far, it follows a scanning curve."""
        if greatest is not None:
            # Killough (1976): the drainage curve, stretched so that it ends at the trapped saturation.
            reached = greatest - self.immobile()
            mobile = greatest - self.trapped(greatest, other)
            stretch = ufl.conditional(mobile > 1e-9, reached / ufl.max_value(mobile, 1e-9), 1)
            saturation = ufl.conditional(
                saturation < greatest, greatest + stretch * (saturation - greatest), saturation
            )

        def of_law(name: str, law: Corey | Curve) -> Expr:
            if isinstance(law, Curve):
                return law(saturation)
            exponent, residual, end_point = (self._values[name, part] for part in ("exponent", "residual", "end_point"))
            return end_point * corey(saturation, exponent, residual, other.residual)

        return self._laws.select(of_law)

    def immobile(self) -> Expr:
        """The saturation below which the fluid does not move as it first enters."""
        return self._laws.select(
            lambda name, law: (
                self._values[name, "residual"] if isinstance(law, Corey) else firedrake.Constant(law.immobile)
            )
        )

    def greatest_trapped(self) -> Expr:
        """Where a law has no hysteresis, that is the `immobile` saturation."""
        return self._laws.select(lambda name, _: self._values.get((name, "trapped"), self.immobile()))

    def trapped(self, greatest: Expr | None, other: "RelativePermeability") -> Expr:
        """The saturation that stays behind after the `greatest`, after Land (1968)."""
        least = self.immobile()
        if greatest is None:
            return least
        reached = ufl.max_value(greatest - least, 0)
        most = self.greatest_trapped() - least
        return least + reached * most / (most + reached * (1 - most / (1 - other.immobile() - least)) + 1e-30)


def clamp(value: Expr, low: Expr, high: Expr) -> Expr:
    """Unlike UFL's own minimum and maximum, this keeps a slope of one at both ends."""
    return ufl.conditional(value < low, low, ufl.conditional(value > high, high, value))


def corey(saturation: Expr, exponent: Expr, residual: Expr, other_residual: Expr) -> Expr:
    """The relative permeability at an end point of one: ((S − r) / (1 − r − r_other))ⁿ, after Corey (1954)."""
    effective_saturation = (saturation - residual) / (1 - residual - other_residual)
    # The floor keeps the logarithm in the derivative by the exponent finite.
    within = clamp(effective_saturation, 0.0, 1.0)
    return within * ufl.max_value(within, 1e-30) ** (exponent - 1)
