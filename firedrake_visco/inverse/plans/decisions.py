"""What a plan decides: the entries of wells' schedules and of loads that lie in the future."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from firedrake_visco.common.autograd import assign, flatten, to_array
from firedrake_visco.common.history import History, Schedule, describe_time
from firedrake_visco.common.keys import selects
from firedrake_visco.errors import InputError, suggest
from firedrake_visco.models.conditions import Head, Load, PressureChange
from firedrake_visco.models.flow.wells import Well
from firedrake_visco.models.materials.properties import Property

if TYPE_CHECKING:
    from firedrake_visco.models.recording.simulation import Simulation

# Two times closer than this share of the run are the same.
SAME_TIME = 1e-9
# Equal steps miss the first of each year by some hours. A time within this share of a step from its end counts as that.
NEAR_TIME = 0.02


@dataclass(frozen=True)
class Decision:
    """A well's control or a load, whose future values `optimize` chooses. Its present values are the guess.

    Args:
        key: Such as `"wells.west.rate"`, `"pressure.aquifer.head"` or `"boundary.cavern.normal_pressure"`. A shorter
            key, such as `"wells"`, frees all below it.
        bounds: `(low, high)` in SI. By default each value keeps its sign, so that an injector stays one. Heads and
            changes of pressure have no bounds by default.
        rate_of_change: The most by which the value may change in a second, in SI.
        periods: Divides the plan's time into so many periods of about equal length, each with a value of its own. By
            default the schedule or the series keeps its own times.

    Example:
        Pump up to 50 l/s, and change that by no more than 10 l/s in a year:

        >>> pumping = fv.Decision("wells.farm.rate", bounds=(-0.05, 0), rate_of_change=0.01 / 3.15e7, periods=10)
        >>> pumping.bounds
        (-0.05, 0)
    """

    key: str
    bounds: tuple[float, float] | None = None
    rate_of_change: float | None = None
    periods: int | None = None

    def __post_init__(self) -> None:
        if self.bounds is not None and not (len(self.bounds) == 2 and self.bounds[0] < self.bounds[1]):
            raise InputError(f"{self.key}: bounds are two values, the lower one first.")
        if self.rate_of_change is not None and not self.rate_of_change > 0:
            raise InputError(f"{self.key}: rate_of_change must be positive. It holds for a rise and for a fall.")
        if self.periods is not None and not (isinstance(self.periods, int | np.integer) and self.periods >= 1):
            raise InputError(f"{self.key}: periods must be a whole number of at least 1.")


class Window(NamedTuple):
    """The times of a run, and the part of them from `after` to `until` that a plan may change."""

    times: np.ndarray
    after: float
    until: float

    @property
    def slack(self) -> float:
        """The round-off of a time."""
        return SAME_TIME * float(np.ptp(self.times))

    def begins(self, driver: Load | Well) -> np.ndarray:
        """From when on each of the values of a well or a load acts."""
        start = self.times[0]
        times = times_of(driver)
        if times is None:
            return np.array([start])
        if isinstance(driver, Load):
            # A series is linear between its times, so a value acts from the time before its own.
            return np.append(-np.inf, times[:-1])
        is_over = np.append(times[1:] <= start, False)
        return np.where(is_over, -np.inf, np.maximum(times, start))

    def holds(self, driver: Load | Well) -> np.ndarray:
        """Which of those values act within the window alone."""
        after, until = (nearest_time(self.times, end) for end in (self.after, self.until))
        begins = np.array([nearest_time(self.times, time) for time in self.begins(driver)])
        is_within = (begins >= after - self.slack) & (begins < until - self.slack)
        times = times_of(driver)
        if until >= self.times[-1]:
            return is_within
        if times is None:
            return np.array([False])
        ends = np.array([nearest_time(self.times, time) for time in np.append(times[1:], np.inf)])
        return is_within & (ends <= until + self.slack)

    def levels(self, begin: float, end: float = np.inf) -> np.ndarray:
        """The numbers of the run's times after `begin`, up to `end`."""
        first, last = (nearest_time(self.times, time) for time in (begin, end))
        return np.flatnonzero((self.times > first) & (self.times <= last))

    def edges(self, periods: int, key: str) -> np.ndarray:
        """The ends of periods of about equal length, each at one of the run's times."""
        ends = (self.after, self.until)
        first, last = (nearest_time(self.times, end) for end in ends)
        times = self.times[(self.times >= first) & (self.times <= last)].clip(*ends)
        if len(times) <= periods:
            steps = max(len(times) - 1, 0)
            raise InputError(f"{key}: {periods} periods need as many steps, but the plan has {steps}. Take more steps.")
        even = np.linspace(times[0], times[-1], periods + 1)
        numbers = np.searchsorted((times[1:] + times[:-1]) / 2, even - self.slack)
        if (np.diff(numbers) == 0).any():
            numbers = np.linspace(0, len(times) - 1, periods + 1).round().astype(int)
        return times[numbers]


def nearest_time(times: np.ndarray, time: float) -> float:
    """The one of a run's `times` that this `time` all but meets; or else itself."""
    later = int(np.clip(times.searchsorted(time), 1, len(times) - 1))
    ends = times[later - 1 : later + 1]
    nearest = ends[np.abs(ends - time).argmin()]
    return float(nearest) if abs(nearest - time) <= NEAR_TIME * np.ptp(ends) else time


def window_of(times: np.ndarray, last_data: float, after: float | None, until: float | None) -> Window:
    """By default a plan has all of the run that follows the last data."""
    begin = max(times[0], last_data if after is None else after)
    window = Window(times, begin, times[-1] if until is None else min(times[-1], until))
    if not window.after < window.until - window.slack:
        reason = "after the last data" if after is None and last_data > times[0] else "as given"
        raise InputError(
            f"the plan would begin at t = {describe_time(window.after)}, {reason}, and end at "
            f"{describe_time(window.until)}. Let it go on for longer, as under [forecast.time]."
        )
    return window


def times_of(driver: Load | Well) -> np.ndarray | None:
    """Those of a well's schedule, or of a load's series. None if it is steady."""
    series = driver.schedule if isinstance(driver, Well) else driver.value
    return series.times if isinstance(series, Schedule | History) else None


class Freed:
    """One decision's entries in a simulation.

    Attributes:
        parameter: Its values in SI, the held ones too.
        times: Theirs; None if it is steady.
        entries: Which of them the plan chooses, rising.
        lower, upper: The bounds of those.
        begin: The time from which they act.
    """

    def __init__(self, decision: Decision, simulation: Simulation, window: Window) -> None:
        self.key = decision.key
        self._decision = decision
        self._window = window
        self.driver = simulation.model.inputs.drivers[self.key]
        self.parameter: Property = simulation.parameters[self.key]
        self.times = times_of(self.driver)
        self.entries = np.flatnonzero(window.holds(self.driver))
        self.begin = float(window.begins(self.driver)[self.entries[0]])
        self.lower, self.upper = self._bounds()

    @property
    def all_values(self) -> np.ndarray:
        """The present ones, flat."""
        return to_array(self.parameter).ravel()

    def label(self, entry: int) -> str:
        """The key, with the time of one of its free entries."""
        if self.times is None:
            return self.key
        return f"{self.key} at t = {describe_time(self.times[self.entries[entry]])}"

    def mean_weights(self, begin: float) -> np.ndarray:
        """The share of each of all its values in their mean from `begin` to the end of the run."""
        end = self._window.times[-1]
        if self.times is None:
            return np.ones(1)
        if isinstance(self.driver, Well):
            return np.diff(np.append(self.times, np.inf).clip(begin, end)) / (end - begin)
        return np.array([History(self.times, unit).mean(begin, end) for unit in np.eye(len(self.times))])

    def ramps(self) -> tuple[np.ndarray, np.ndarray]:
        """A and b, for which A v ≤ b keeps the free values v within the rate of change."""
        rate = self._decision.rate_of_change
        if rate is None or self.times is None:
            return np.zeros((0, len(self.entries))), np.zeros(0)
        count = len(self.times)
        # Each row is an entry less the one before it.
        changes = np.eye(count) - np.eye(count, k=-1)
        durations = np.diff(self.times, prepend=-np.inf)
        is_counted = changes[:, self.entries].any(axis=1)
        if isinstance(self.driver, Well):
            # A schedule steps. It has the shorter of the two periods for that, and may be shut in at once.
            durations = np.minimum(durations, np.diff(self.times, append=max(self._window.times[-1], self.times[-1])))
            is_counted = np.isin(np.arange(count), self.entries)
            # A well that was shut had a rate of zero, but no pressure of its own.
            is_counted[0] &= self.driver.by_rate
        changes = changes[is_counted]
        held = self.all_values.copy()
        held[self.entries] = 0
        allowed = rate * durations[is_counted]
        matrix = changes[:, self.entries]
        return np.vstack([matrix, -matrix]), np.concatenate([allowed - changes @ held, allowed + changes @ held])

    def unresolved_times(self) -> np.ndarray:
        """Those at which it changes between two of the run's times, where no limit is checked."""
        if self.times is None:
            return np.zeros(0)
        run = self._window.times
        times = self.times[self.entries]
        times = times[(run[0] < times) & (times < run[-1])]
        return times[~np.isin([nearest_time(run, time) for time in times], run)]

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.entries)
        if bounds := self._decision.bounds:
            return np.full(count, float(bounds[0])), np.full(count, float(bounds[1]))
        if isinstance(self.driver, Head | PressureChange):
            return np.full(count, -np.inf), np.full(count, np.inf)
        values = self.all_values
        if not values.any():
            raise InputError(f"{self.key} is zero throughout, which does not show its sign. Give it bounds.")
        usual_sign = np.sign(values[np.abs(values).argmax()])
        signs = np.where(values == 0, usual_sign, np.sign(values))[self.entries]
        return np.where(signs > 0, 0, -np.inf), np.where(signs > 0, np.inf, 0)


class Decisions:
    """All the free entries as one vector in SI.

    Attributes:
        simulation: The given one; or one like it, if a load had to become a parameter or to get other times.
        freed, slices: Each decision, and its part of the vector.
        parameters, places: Their parameters, and where the vector's entries are among the flat numbers of those.
        lower, upper, guess: The vector's bounds, and its first values within those.
        begin: The time from which the plan acts.
    """

    def __init__(self, simulation: Simulation, free: Sequence[Decision | str], window: Window) -> None:
        decisions = _by_full_key(simulation, free)
        self.simulation = _with_free_drivers(simulation, decisions, window)
        self.freed = [Freed(decision, self.simulation, window) for decision in decisions]
        self.parameters = [item.parameter for item in self.freed]
        if len(set(self.parameters)) < len(self.parameters):
            raise InputError("Two of the freed keys share one Property. Free one of them, and the other follows.")
        ends = accumulate((len(item.entries) for item in self.freed), initial=0)
        self.slices = [slice(*pair) for pair in pairwise(ends)]
        starts = accumulate((parameter.numel() for parameter in self.parameters), initial=0)
        self.places = np.concatenate([start + item.entries for start, item in zip(starts, self.freed, strict=False)])
        self.lower = np.concatenate([item.lower for item in self.freed])
        self.upper = np.concatenate([item.upper for item in self.freed])
        self.guess = flatten(self.parameters)[self.places].clip(self.lower, self.upper)
        self.begin = min(item.begin for item in self.freed)

    def assign(self, values: np.ndarray) -> None:
        """Give the simulation this plan."""
        whole = flatten(self.parameters)
        whole[self.places] = values
        assign(self.parameters, whole)

    def check_known(self, unknown_keys: Sequence[str]) -> None:
        """Refuse a key that is one of the rock's unknowns as well."""
        for item in self.freed:
            if item.key in unknown_keys:
                raise InputError(f"{item.key} is an unknown too. Give the future a well or a load of its own.")

    def labels(self) -> list[str]:
        """A name for each of the vector's entries."""
        return [item.label(entry) for item in self.freed for entry in range(len(item.entries))]

    def warnings(self) -> list[str]:
        """Of schedules that the steps do not resolve."""
        return [
            f"{item.key} changes at t = {describe_time(times[0])}, between two of the run's times. The limits are "
            "checked at those times alone, so put one at each change."
            for item in self.freed
            if len(times := item.unresolved_times())
        ]


def _by_full_key(simulation: Simulation, free: Sequence[Decision | str]) -> list[Decision]:
    """Of two decisions on one key, the later holds."""
    drivers = simulation.model.inputs.drivers
    found: dict[str, Decision] = {}
    for item in free:
        decision = item if isinstance(item, Decision) else Decision(item)
        keys = [key for key in drivers if selects(decision.key, key)]
        if not keys:
            raise InputError(
                f'"{decision.key}" is neither the control of a well, nor a load that is one number at a time. '
                f"{suggest(decision.key, drivers) if drivers else 'This model has none.'}"
            )
        found |= {key: replace(decision, key=key) for key in keys}
    if not found:
        raise InputError(f"free must name at least one of {', '.join(drivers)}.")
    return list(found.values())


def _with_free_drivers(simulation: Simulation, decisions: Sequence[Decision], window: Window) -> Simulation:
    """The simulation, or one like it, in which each decision is a parameter with entries in the window."""
    model = simulation.model
    replacements: dict[Load | Well, Load | Well] = {}
    for decision in decisions:
        key = decision.key
        old = new = model.inputs.drivers[key]
        # A steady value has no step for a rate of change to limit.
        is_ready = window.holds(old).any() and (times_of(old) is not None or decision.rate_of_change is None)
        periods = decision.periods or (None if is_ready else 1)
        if periods is not None:
            new = _in_periods(old, _present_values(simulation, key), window.edges(periods, key), window, key)
        elif key not in simulation.parameters:
            new = copy(old)
        if new is not old:
            replacements[old] = new
        if isinstance(new, Load) and new is not old:
            new.is_free = True
    if not replacements:
        return simulation
    try:
        variant = simulation._variant(model.rebuilt(replacements), has_sensors=True)
    except InputError as error:
        raise InputError(f"The plan needs a model with other loads, but {error}") from None
    variant._warnings = simulation._warnings
    if not variant._loop.solver.compiled and any(item.form for item in variant.model.constraints.prescribed):
        raise InputError("To free a pressure that is prescribed in a region with flow, set solver.compiled = true.")
    keys = {decision.key for decision in decisions}
    for key, parameter in variant.parameters.items():
        if key in simulation.parameters and (key not in keys or not _has_new_times(key, simulation, variant)):
            parameter.data.copy_(simulation.parameters[key].data)
    return variant


def _has_new_times(key: str, simulation: Simulation, variant: Simulation) -> bool:
    old, new = (times_of(item.model.inputs.drivers[key]) for item in (simulation, variant))
    return old is not new


def _present_values(simulation: Simulation, key: str) -> np.ndarray:
    values = simulation.parameters.get(key, simulation.model.inputs.drivers[key].value)
    return values.values if isinstance(values, History) else torch.atleast_1d(values).detach().numpy()


def _in_periods(driver: Load | Well, values: np.ndarray, edges: np.ndarray, window: Window, key: str) -> Load | Well:
    """A copy with an entry for each period between the `edges`. Before and after those it is as it was."""
    times = times_of(driver)
    if times is None:
        times = window.times[:1] if isinstance(driver, Well) else window.times[[0, -1]]
        values = values.repeat(len(times))
    new = copy(driver)
    if isinstance(new, Load):
        series = History(times, values)
        is_earlier = times <= edges[0] + window.slack
        is_later = times > edges[-1] + window.slack
        if is_earlier.any() and times[is_earlier][-1] >= edges[0] - window.slack:
            edges = edges[1:]
        if nearest_time(window.times, edges[-1]) < window.times[-1]:
            # It jumps back to what was written.
            edges = np.append(edges, edges[-1])
        parts = (values[is_earlier], [series(edge) for edge in edges], values[is_later])
        new.value = History(np.concatenate([times[is_earlier], edges, times[is_later]]), np.concatenate(parts))
        return new
    goes_on = nearest_time(window.times, edges[-1]) < window.times[-1]
    later = np.append(edges[-1], times[times > edges[-1] + window.slack]) if goes_on else times[:0]
    new_times = np.concatenate([times[times < edges[0] - window.slack], edges[:-1], later])
    in_force = np.searchsorted(times, new_times + window.slack, side="right") - 1
    # Before its schedule a well is shut. Within the plan, its first value is the better guess.
    new_values = values[np.maximum(in_force, 0)]
    if goes_on and in_force[-len(later)] < 0:
        if not new.by_rate:
            raise InputError(f"{key} begins after the plan ends, and a pressure cannot shut a well. Move until.")
        new_values[-len(later)] = 0
    new.follow(Schedule(new_times, new_values))
    return new
