"""Relative permeability and capillary pressure as functions of saturation."""

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from firedrake_visco.errors import InputError
from firedrake_visco.materials.properties import Property, Range, Value


class Corey:
    """`end_point` times the fluid's share of the mobile pore space, to the power `exponent`."""

    def __init__(self, exponent: Value = 2.0, residual: Value = 0.0, end_point: Value = 1.0) -> None:
        self.exponent = Property(exponent, "exponent", "", Range("at least 1", 1, includes_low=True))
        self.residual = Property(residual, "residual", "", Range("from 0 to below 1", 0, 1, includes_low=True))
        self.end_point = Property(end_point, "end_point")


class Curve:
    """A table against saturation, linear between its rows and level beyond them. It must not fall.

    For a relative permeability the saturation is that fluid's own; for capillary pressure, the injected fluid's.
    """

    def __init__(self, saturation: ArrayLike, values: ArrayLike) -> None:
        self.saturation = np.array(saturation, dtype=float)
        self.values = np.array(values, dtype=float)
        if self.saturation.ndim != 1 or self.saturation.shape != self.values.shape or len(self.values) < 2:
            raise InputError("A saturation table needs two or more rows, each with a saturation and a value.")
        faults = {
            "its saturation must lie between 0 and 1": ~((self.saturation >= 0) & (self.saturation <= 1)),
            "its saturation must rise": np.diff(self.saturation, prepend=-1) <= 0,
            "its value must be finite, and must not fall": ~np.isfinite(self.values)
            | (np.diff(self.values, prepend=-np.inf) < 0),
        }
        for rule, broken in faults.items():
            if broken.any():
                raise InputError(f"Row {broken.argmax() + 1} of a saturation table is out of order: {rule}.")

    def __call__(self, saturation: Expr) -> Expr:
        """The table in UFL."""
        slopes = np.diff(self.values) / np.diff(self.saturation)
        knots = self.saturation[1:-1].tolist()
        lines = np.column_stack([self.values[:-1] - slopes * self.saturation[:-1], slopes])
        inside = clamp(saturation, float(self.saturation[0]), float(self.saturation[-1]))
        return _pick(inside, knots, lines[:, 0].tolist()) + _pick(inside, knots, lines[:, 1].tolist()) * inside


def clamp(value: Expr, low: float, high: float) -> Expr:
    """Unlike UFL's own minimum and maximum, this keeps a slope of one at both ends."""
    return ufl.conditional(value < low, low, ufl.conditional(value > high, high, value))


def corey(saturation: Expr, exponent: Expr, residual: Expr, other_residual: Expr) -> Expr:
    """The relative permeability at an end point of one."""
    # The floor keeps the logarithm in the derivative by the exponent finite.
    return clamp((saturation - residual) / (1 - residual - other_residual), 1e-30, 1.0) ** exponent


def _pick(value: Expr, knots: list[float], choices: list[float]) -> Expr:
    """The choice for the interval between `knots` that holds `value`, by bisection."""
    if not knots:
        return ufl.as_ufl(choices[0])
    middle = len(knots) // 2
    below = _pick(value, knots[:middle], choices[: middle + 1])
    return ufl.conditional(value < knots[middle], below, _pick(value, knots[middle + 1 :], choices[middle + 1 :]))
