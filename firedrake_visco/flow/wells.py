"""Wells, as users describe them."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from firedrake_visco.errors import InputError
from firedrake_visco.materials.properties import FINITE, Property
from firedrake_visco.models.history import Interval


class Schedule:
    """Each of `values` holds from its time until the next. Before the first, the well is shut."""

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        self.times, self.values = np.array(times, dtype=float), values
        if self.times.ndim != 1 or self.times.shape != np.shape(values) or not self.times.size:
            raise InputError(f"A schedule has {self.times.size} times and {np.size(values)} values. Pair them up.")
        if not np.isfinite(self.times).all() or (np.diff(self.times) <= 0).any():
            raise InputError("A schedule's times must increase.")

    def shares(self, interval: Interval) -> np.ndarray:
        """The part of a step during which each value holds."""
        edges = np.clip(np.append(self.times, np.inf), interval.start, interval.end)
        shares = np.diff(edges) / (interval.end - interval.start)
        return np.where(shares > 1 - 1e-10, 1.0, np.where(shares < 1e-10, 0.0, shares))


class Well:
    """A well `at` a point, or completed `along` the line between two. The first point is its datum.

    It has a `rate` in m³/s, positive into the rock, or a `bottom_hole_pressure`; each is a number or a
    `Schedule`. `radius` is 0.1 m unless the cells are too small for that. With two fluids, a well under
    pressure control `injects` by default if its pressure is above the initial one.
    """

    def __init__(
        self,
        at: ArrayLike | None = None,
        *,
        along: ArrayLike | None = None,
        rate: float | Schedule | Property | None = None,
        bottom_hole_pressure: float | Schedule | Property | None = None,
        radius: float | None = None,
        skin: float = 0.0,
        injects: bool | None = None,
    ) -> None:
        if (at is None) == (along is None) or (rate is None) == (bottom_hole_pressure is None):
            raise InputError("A well needs either at or along, and either rate or bottom_hole_pressure.")
        self.ends = np.array([at] if along is None else along, dtype=float)
        if self.ends.ndim != 2 or len(self.ends) != (1 if along is None else 2) or not np.isfinite(self.ends).all():
            raise InputError("A well's at is one point, and its along is two.")
        if along is not None and not np.ptp(self.ends, axis=0).any():
            raise InputError("The two ends of a well's along are the same point. Use at.")
        self.by_rate = rate is not None
        self.control = "rate" if self.by_rate else "bottom_hole_pressure"
        given = rate if self.by_rate else bottom_hole_pressure
        self.schedule = given if isinstance(given, Schedule) else None
        values, unit = self.schedule.values if self.schedule else given, "m^3/s" if self.by_rate else "Pa"
        self.value = Property(values, self.control, unit, FINITE, rank=int(self.schedule is not None))
        self.radius = None if radius is None else Property(radius, "radius", "m").item()
        self.skin, self.injects = Property(skin, "skin", "", FINITE).item(), injects

    def openness(self, interval: Interval) -> float:
        """The part of a step during which the well is not shut."""
        return float(self.schedule.shares(interval).sum()) if self.schedule else 1.0

    def mean(self, interval: Interval) -> Tensor:
        """The mean rate over a step, which keeps the volume exact; or the mean pressure while the well is open."""
        if self.schedule is None:
            return self.value
        total = self.value @ torch.from_numpy(self.schedule.shares(interval))
        return total if self.by_rate else total / (self.openness(interval) or 1.0)
