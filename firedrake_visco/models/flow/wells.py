"""Wells, as users describe them."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from firedrake_visco.common.history import Interval, Schedule
from firedrake_visco.errors import InputError
from firedrake_visco.models.materials.properties import FINITE, KELVINS, Property

# Each with its unit.
CONTROLS = {"rate": "m^3/s", "mass_rate": "kg/s", "standard_rate": "m^3/s", "bottom_hole_pressure": "Pa"}


class Well:
    """A well with one control, which passes WI λ (p_well − p) into each of its cells.

    λ is the fluid's mobility, p the cell's pressure, and WI Peaceman's index, 2π √(k₁ k₂) L / (ln(r₀ / radius) + skin).
    Give either `at` or `along`, and one of the three rates or `bottom_hole_pressure`. Before a schedule's first time,
    the well is shut. Two wells cannot share a cell.

    Args:
        at: A point in m. In 2D the well runs out of the plane, and in 3D vertically through its cell. In axisymmetry
            it lies on the inner side.
        along: In its place, the two ends of a completion, in m. The first is the datum.
        rate: In m³/s in the reservoir, positive into the rock: a number or a `Schedule`. At a rate of zero the well is
            shut.
        mass_rate: In its place, in kg/s.
        standard_rate: In its place, in m³/s at the fluids' `standard_density`.
        pressure_limit: With a rate, the bottom-hole pressure in Pa that the well may not pass. At the limit it holds
            that pressure, and takes less than its rate.
        bottom_hole_pressure: In Pa at the datum, in place of the rate: a number or a `Schedule`. It is absolute if the
            model has an initial pressure, and otherwise a change.
        radius: In m. By default 0.1, or less in small cells; in axisymmetry, the mesh's inner radius.
        skin: The extra resistance at its wall, without a unit.
        injects: Under pressure control, the only direction in which it flows: `True` into the rock, and `False` out
            of it. With two fluids it has one anyway: into the rock if its pressure is above the initial one. Where
            that leaves a doubt, a run asks for this.
        temperature: With `Heat`, that of what it injects, in K. By default it is the rock's initial one.

    Attributes:
        value: The control as a `Property`, which can be an unknown: one number, or one for each time of a schedule.
        skin, temperature, pressure_limit: Each as a `Property`, which can be an unknown.

    Example:
        >>> injector = fv.Well(at=[500, 250], rate=fv.Schedule([0, 86400], [0.01, 0]), skin=2)
        >>> injector.value.value, injector.value.unit
        ([0.01, 0.0], 'm^3/s')
        >>> injector.skin.value
        2.0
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
        temperature: float | Property | None = None,
        mass_rate: float | Schedule | Property | None = None,
        standard_rate: float | Schedule | Property | None = None,
        pressure_limit: float | Property | None = None,
    ) -> None:
        offered = zip(CONTROLS, (rate, mass_rate, standard_rate, bottom_hole_pressure), strict=True)
        controls = {key: value for key, value in offered if value is not None}
        if (at is None) == (along is None) or len(controls) != 1:
            raise InputError(
                "A well needs either at or along, and either rate or bottom_hole_pressure. A mass_rate or a "
                "standard_rate may stand for the rate, and pressure_limit sets a limit to any of the three."
            )
        self.is_line = along is not None
        # (1, dimension) for a point, and (2, dimension) for a line.
        self.ends = np.array(along if self.is_line else [at], dtype=float)
        end_count = 2 if self.is_line else 1
        if self.ends.ndim != 2 or len(self.ends) != end_count or not np.isfinite(self.ends).all():
            raise InputError("A well's at is one point, and its along is two.")
        if self.is_line and np.array_equal(self.ends[0], self.ends[1]):
            raise InputError("The two ends of a well's along are the same point. Use at.")
        ((self.control, given),) = controls.items()
        self.by_rate = bottom_hole_pressure is None
        self.unit = CONTROLS[self.control]
        self.schedule: Schedule | None = None
        if isinstance(given, Schedule):
            self.follow(given)
        else:
            self.value = Property(given, self.control, self.unit, FINITE)
        self.radius = None if radius is None else Property(radius, "radius", "m").item()
        self.skin = Property(skin, "skin", "", FINITE)
        self.skin.is_freed_by_name = True
        self.skin.scale = 1.0
        self.temperature = None
        if temperature is not None:
            self.temperature = Property(temperature, "temperature", "K", KELVINS)
            self.temperature.is_freed_by_name = True
        self.pressure_limit = None
        if pressure_limit is not None:
            if not self.by_rate:
                raise InputError("pressure_limit belongs to a rate, but this well has a bottom_hole_pressure.")
            self.pressure_limit = Property(pressure_limit, "pressure_limit", "Pa", FINITE)
            self.pressure_limit.is_freed_by_name = True
        self.injects = injects
        self.has_direction = (injects is not None and not self.by_rate) or pressure_limit is not None
        self.sets_pressure = not self.by_rate or pressure_limit is not None
        # A rate that is shared among cells, or that has a limit, needs the pressure in the well as an unknown.
        self.shares_a_rate = self.by_rate and (self.is_line or pressure_limit is not None)

    def follow(self, schedule: Schedule) -> None:
        """Take a schedule as the control, before the well is in a model."""
        self.schedule = schedule
        self.value = Property(schedule.values, self.control, self.unit, FINITE, rank=1)
        self.value.times = schedule.times

    def openness(self, interval: Interval) -> float:
        """The part of a step during which the well's pressure drives a flow."""
        if self.by_rate:
            # A rate at a point goes straight into its cell, whatever the pressure.
            is_flowing = self.shares_a_rate and self.mean(interval).item() != 0
            return 1.0 if is_flowing else 0.0
        if self.schedule is None:
            return 1.0
        _, shares = self.schedule.shares(interval)
        return float(shares.sum())

    def mean(self, interval: Interval) -> Tensor:
        """The mean rate over a step, which keeps the volume exact; or the mean pressure while the well is open."""
        if self.schedule is None:
            return self.value
        entries, shares = self.schedule.shares(interval)
        total = self.value[entries] @ torch.from_numpy(shares)
        if self.by_rate:
            return total
        openness = self.openness(interval)
        return total / openness if openness > 0 else total
