"""What a plan makes as large, or as small, as it can be."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from firedrake_visco.common.autograd import flatten
from firedrake_visco.errors import InputError, suggest
from firedrake_visco.files.data.observations.data import Observations
from firedrake_visco.inverse.plans.decisions import Decisions
from firedrake_visco.inverse.plans.limits import Readings, Threshold, gauges_for
from firedrake_visco.inverse.plans.wells import direction_of, name_of
from firedrake_visco.models.flow.wells import Well

VOLUME = "volume"
# A well's rate below this share of the greatest has no sign of its own.
NO_RATE = 1e-9


class Valuation(NamedTuple):
    """A goal's `value`, and its derivatives by the readings and by the plan's own values."""

    value: float
    by_readings: np.ndarray
    by_plan: np.ndarray


class Goal:
    """The volume that the freed wells move, a freed value's mean in time, or the mean of a quantity over its sensors.

    Args:
        name: "volume", a freed key, or the quantity.
        sign: 1 to make it large, and -1 to make it small.
        average: Whether a quantity is taken as its mean over the plan's time, or else at the last time.

    Attributes:
        unit: In SI.
        wells: The names of the freed wells, by their keys.
        gauges: What it reads; None if nothing.
    """

    def __init__(self, name: str, sign: int, average: bool, decisions: Decisions) -> None:
        self.name = name
        self.sign = sign
        self._average = average
        self._decisions = decisions
        simulation = decisions.simulation
        model = simulation.model
        self._freed = {item.key: item for item in decisions.freed}
        self.wells = {key: name_of(item) for key, item in self._freed.items() if isinstance(item.driver, Well)}
        word = "maximize" if sign > 0 else "minimize"
        self.gauges: list[Observations] = []
        if name == VOLUME:
            if not self.wells:
                raise InputError(f'{word}: "volume" is that of the freed wells, and none is freed. Name a freed key.')
            self.unit = "m^3"
            rates = ["injected_rate", "resident_rate"] if "injected_rate" in model.observables else ["well_rate"]
            at_wells = [Threshold(rate, above=0, stations=list(self.wells.values())) for rate in rates]
            self.gauges = [gauges_for(item, simulation, word) for item in at_wells]
        elif name in self._freed:
            self.unit = self._freed[name].parameter.unit
        elif name in model.observables:
            self.unit = model.observables[name].unit
            self.gauges = [gauges_for(Threshold(name, above=0), simulation, word)]
        else:
            known = [VOLUME, *self._freed, *model.observables]
            raise InputError(f'{word}: "{name}" is no volume, freed key or quantity. {suggest(name, known)}')

    def place(self, readings: Readings, numbers: list[np.ndarray]) -> None:
        """Take the `numbers` of its gauges among the `readings`."""
        decisions = self._decisions
        times = readings.times
        self._by_readings = np.zeros(len(readings.observations))
        self._directions = np.zeros(len(readings.observations))
        self._by_parameters = np.concatenate(
            [item.mean_weights(decisions.begin) * (key == self.name) for key, item in self._freed.items()]
        )
        levels = np.arange(1, len(times))
        durations = np.diff(np.maximum(times, decisions.begin))[:, None]
        for gauges in numbers:
            places = readings.places(gauges, levels)
            if self.name == VOLUME:
                self._by_readings[places] = durations
                self._directions[places] = np.transpose([self._direction(key, times) for key in self.wells])
            elif self._average:
                self._by_readings[places] = durations / durations.sum() / len(gauges)
            else:
                self._by_readings[places[-1]] = 1 / len(gauges)

    def __call__(self, readings: np.ndarray) -> Valuation:
        """Under the plan that the simulation holds, which has given these `readings`."""
        weights = self._by_readings
        if self.name == VOLUME:
            has_sign = np.abs(readings) > NO_RATE * np.abs(readings[weights > 0]).max()
            weights = weights * np.where(has_sign, np.sign(readings), self._directions)
        is_read = weights != 0
        value = weights[is_read] @ readings[is_read] + self._by_parameters @ flatten(self._decisions.parameters)
        return Valuation(float(value), weights, self._by_parameters[self._decisions.places])

    def _direction(self, key: str, times: np.ndarray) -> np.ndarray:
        """For each step, the sign that a shut well's rate takes as it opens."""
        item = self._freed[key]
        assert isinstance(item.driver, Well)
        if not item.driver.by_rate:
            return np.full(len(times) - 1, direction_of(item, self._decisions))
        signs = np.where(item.upper > -item.lower, 1.0, -1.0)
        begins = times[:1] if item.times is None else item.times[item.entries]
        return signs[np.maximum(np.searchsorted(begins, times[1:]) - 1, 0)]
