"""Wells, as users describe them."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from firedrake_visco.errors import InputError
from firedrake_visco.history import Interval, Schedule
from firedrake_visco.materials.properties import FINITE, Property


class Well:
    """A well with one control.

    Args:
        at: A point in m.
        along: In its place, the two ends of a completion. The first is the datum.
        rate: In m³/s, positive into the rock: a number or a `Schedule`. At a rate of zero the well is shut.
        bottom_hole_pressure: In Pa, in place of the rate.
        radius: In m. By default 0.1, or less in small cells; in axisymmetry, the mesh's inner radius.
        skin: The resistance at its wall, which can be an unknown.
        injects: Under pressure control, the only direction in which it flows. With two fluids it has one anyway:
            into the rock if its pressure is above the initial one.
    """

    def __init__(
        self,
        at: ArrayLike | None = None,
        *,
        along: ArrayLike | None = None,
        rate: float | Schedule | Property | None = None,
        bottom_hole_pressure: float | Schedule | Property | None = None,
        radius: float | None = None,
        skin: float | Property = 0.0,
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
        values = self.schedule.values if self.schedule else given
        unit = "m^3/s" if self.by_rate else "Pa"
        self.value = Property(values, self.control, unit, FINITE, rank=int(self.schedule is not None))
        self.radius = None if radius is None else Property(radius, "radius", "m").item()
        self.skin = Property(skin, "skin", "", FINITE)
        self.skin.is_freed_by_name = True
        self.skin.scale = 1.0
        self.injects = injects
        self.is_line = along is not None
        self.has_direction = injects is not None and not self.by_rate
        # A rate that is shared among cells needs the pressure in the well as an unknown.
        self.shares_a_rate = self.by_rate and self.is_line

    def openness(self, interval: Interval) -> float:
        """The part of a step during which the well's pressure drives a flow."""
        if self.by_rate:
            return float(self.is_line and self.mean(interval).item() != 0)
        return float(self.schedule.shares(interval)[1].sum()) if self.schedule else 1.0

    def mean(self, interval: Interval) -> Tensor:
        """The mean rate over a step, which keeps the volume exact; or the mean pressure while the well is open."""
        if self.schedule is None:
            return self.value
        entries, shares = self.schedule.shares(interval)
        total = self.value[entries] @ torch.from_numpy(shares)
        return total if self.by_rate else total / (self.openness(interval) or 1.0)
