"""Time steps, and quantities that change with time. A look-up costs the same however long a series is."""

from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from firedrake_visco.errors import InputError

# Two times closer than this fraction of a step differ only by round-off.
SAME_TIME = 1e-10
SECONDS_PER_DAY = 86400


class Interval(NamedTuple):
    """One time step, with the weights of BDF2 for steps of unequal length.

    With ω = `ratio`, Δy this step's increment, and y' taken at the step's end, the rule is

        Δy - ω² / (1 + 2ω) Δy_before = dt (1 + ω) / (1 + 2ω) y'

    (Hairer, Nørsett and Wanner, 1993). At ω = 0 it is backward Euler.

    Attributes:
        start, end, dt: Its two times and its length, in s.
        sudden: Whether it is very short, and carries a jump in the loads.
        ratio: Its length over that of the step before, where a two-step rule uses that; otherwise zero.
    """

    start: float
    end: float
    dt: float
    sudden: bool = False
    ratio: float = 0.0

    @property
    def rule(self) -> tuple[float, bool, float]:
        """All that a step's weights and matrices depend on."""
        return self.dt, self.sudden, self.ratio

    @property
    def memory(self) -> float:
        """The weight of the previous step's increment: ω² / (1 + 2ω)."""
        return self.ratio**2 / (1 + 2 * self.ratio)

    @property
    def rate_weight(self) -> float:
        """The weight of the rate at the step's end, in s: dt (1 + ω) / (1 + 2ω)."""
        return self.dt * (1 + self.ratio) / (1 + 2 * self.ratio)


class History:
    """A series in time that is linear between its times, and level beyond them.

    As a load's `history` it multiplies the load, and as its `value` it is the load. Call it with a time in s for its
    value there.

    Args:
        times: In s, not decreasing. A time given twice is a jump; at that very time, the earlier value holds.
        values: One for each time: a factor, or a load in SI.

    Example:
        A ramp over 10 s, which is switched off at 20 s:

        >>> history = fv.History([0, 10, 20, 20], [0, 1, 1, 0])
        >>> history(5), history(20), history(25)
        (0.5, 1.0, 0.0)
    """

    # The file that it was read from, if any. A run then warns if the series does not cover it.
    source: str | None = None

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        self.times = np.array(times, dtype=float)
        self.values = np.array(values, dtype=float)
        if self.times.ndim != 1 or self.times.shape != self.values.shape or not self.times.size:
            raise InputError(f"A history has {self.times.size} times and {self.values.size} values. Pair them up.")
        if not np.isfinite([self.times, self.values]).all() or (np.diff(self.times) < 0).any():
            raise InputError("A history's times must not decrease, and its numbers must be finite.")
        self.jumps = self.times[1:][np.diff(self.times) == 0]
        # The integral up to each time, by the trapezoidal rule, which is exact here.
        areas = np.diff(self.times) * (self.values[1:] + self.values[:-1]) / 2
        self._integrals = np.append(0, np.cumsum(areas))

    def __call__(self, time: float) -> float:
        """The value at `time`; at a jump, the one before it."""
        # These give plain numbers, on which NumPy's calls would take most of the time.
        times, values = self.times.data, self.values.data
        after = bisect_left(times, time)
        if after == len(times):
            return values[-1]
        if after == 0 or time == times[after]:
            return values[after]
        slope = (values[after] - values[after - 1]) / (times[after] - times[after - 1])
        return float(slope * (time - times[after - 1]) + values[after - 1])

    def at_end(self, interval: Interval) -> float:
        """The value at a step's end. A step that ends at a jump, give or take round-off, does not see beyond it."""
        if self.jumps.size == 0:
            return self(interval.end)
        return self(interval.end - SAME_TIME * interval.dt)

    def as_rate(self, interval: Interval) -> float:
        """The rate with which a step's rule adds up exactly this series' integral.

        With Q the integral over a step, that is (Q - memory Q_before) / rate_weight.
        """
        total = self._integral(interval.start, interval.end)
        if interval.ratio:
            previous_start = interval.start - interval.dt / interval.ratio
            total -= interval.memory * self._integral(previous_start, interval.start)
        return total / interval.rate_weight

    def mean(self, start: float, end: float) -> float:
        """Its mean between two times."""
        return self._integral(start, end) / (end - start)

    def shares(self, interval: Interval, is_rate: bool) -> tuple[slice, np.ndarray]:
        """The entries that a step reads, and the weight of each in `as_rate` or else in `at_end`."""
        earliest = interval.start - (interval.dt / interval.ratio if interval.ratio else 0)
        first = max(int(self.times.searchsorted(earliest)) - 1, 0)
        entries = slice(first, int(self.times.searchsorted(interval.end, "right")) + 1)
        times = self.times[entries]
        hats = [History(times, unit) for unit in np.eye(len(times))]
        return entries, np.array([hat.as_rate(interval) if is_rate else hat.at_end(interval) for hat in hats])

    def _integral(self, start: float, end: float) -> float:
        start_row, end_row = np.maximum(self.times.searchsorted([start, end]) - 1, 0)
        between_rows = self._integrals[end_row] - self._integrals[start_row]
        return float(between_rows + self._integral_from_row(end_row, end) - self._integral_from_row(start_row, start))

    def _integral_from_row(self, row: int, time: float) -> float:
        """The area of the trapezoid from a row's time to `time`, with no other row between them."""
        return (time - self.times[row]) * (self.values[row] + self(time)) / 2


class Schedule:
    """A well's control, where each value holds from its time until the next.

    Before the first time the well is shut, and the last value holds for ever. A time step takes the mean of the values
    during it, so the injected volume is exact.

    Args:
        times: In s, increasing.
        values: One rate in m³/s, positive into the rock, or one bottom-hole pressure in Pa, for each time.

    Example:
        Inject for a day, and then stop:

        >>> well = fv.Well(at=(50, 50), rate=fv.Schedule([0, 86400], [0.01, 0.0]))
        >>> well.value.tolist()
        [0.01, 0.0]
    """

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        self.times = np.array(times, dtype=float)
        self.values = values
        if self.times.ndim != 1 or self.times.shape != np.shape(values) or not self.times.size:
            raise InputError(f"A schedule has {self.times.size} times and {np.size(values)} values. Pair them up.")
        if not np.isfinite(self.times).all() or (np.diff(self.times) <= 0).any():
            raise InputError("A schedule's times must increase.")
        self._edges = np.append(self.times, np.inf)
        # A well asks about the same step several times, so the last answer is kept.
        self._cached_interval: Interval | None = None
        self._cached_shares = (slice(0), np.zeros(0))

    def shares(self, interval: Interval) -> tuple[slice, np.ndarray]:
        """The entries that hold during a step, and the fraction of the step that each takes."""
        if interval != self._cached_interval:
            first = max(int(self.times.searchsorted(interval.start, "right")) - 1, 0)
            last = int(self.times.searchsorted(interval.end))
            edges = self._edges[first : last + 1].clip(interval.start, interval.end)
            shares = (edges[1:] - edges[:-1]) / (interval.end - interval.start)
            shares[shares < SAME_TIME] = 0
            shares[shares > 1 - SAME_TIME] = 1
            self._cached_interval = interval
            self._cached_shares = (slice(first, last), shares)
        return self._cached_shares


Factor = Callable[[float], float]


def describe_time(time: float) -> str:
    """A time for a message: in seconds, and beyond the first day in days too."""
    if abs(time) > SECONDS_PER_DAY:
        return f"{time:.8g} s (day {time / SECONDS_PER_DAY:.6g})"
    return f"{time:.8g} s"
