"""What is to be decided, to what end, and within which limits."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from firedrake_visco.common.history import describe_time
from firedrake_visco.errors import InputError
from firedrake_visco.inverse.plans.decisions import Decision, Decisions, Window
from firedrake_visco.inverse.plans.goals import VOLUME, Goal
from firedrake_visco.inverse.plans.limits import Limits, Readings, Threshold, check_confidence, gauges_for
from firedrake_visco.inverse.plans.margins import Margins
from firedrake_visco.inverse.plans.outlook import Outlook
from firedrake_visco.inverse.plans.program import KEPT

if TYPE_CHECKING:
    import numpy as np

    from firedrake_visco.models.recording.simulation import Simulation


class Problem:
    """It takes the arguments of `optimize`. Whatever can be refused without a run is refused here."""

    def __init__(
        self,
        simulation: Simulation,
        free: Sequence[Decision | str],
        thresholds: Sequence[Threshold],
        window: Window,
        maximize: str | None = None,
        minimize: str | None = None,
        average: bool = False,
        confidence: float = 0.95,
    ) -> None:
        check_confidence(confidence, "confidence")
        if maximize is not None and minimize is not None:
            raise InputError("Give either maximize or minimize.")
        if not all(isinstance(item, Threshold) for item in thresholds):
            raise InputError('thresholds must be a list of such as Threshold("uz", below=-0.1).')
        self._window = window
        self.decisions = Decisions(simulation, free, window)
        simulation = self.decisions.simulation
        self.goal = Goal(minimize or maximize or VOLUME, -1 if minimize else 1, average, self.decisions)
        sets = [gauges_for(item, simulation, f"thresholds.{item.label}") for item in thresholds]
        if not sets and not self.goal.gauges:
            raise InputError(f"Nothing but its own bounds limits {self.goal.name}. Add a threshold.")
        self.readings = Readings([*sets, *self.goal.gauges], simulation.times)
        self.goal.place(self.readings, self.readings.numbers[len(sets) :])
        numbers = self.readings.numbers[: len(sets)]
        self._limits_at = partial(Limits, thresholds, self.readings, numbers, simulation, confidence=confidence)
        self.limits = self._limits_at(window.levels(self.decisions.begin))

    def early_warnings(self, outlook: Outlook, plan: np.ndarray) -> list[str]:
        """Of limits that are passed after the last data, but before the first of the free values acts."""
        limits = self._limits_at(self._window.levels(self._window.after, self.decisions.begin))
        if not len(limits.bounds):
            return []
        limits.measure(outlook.readings(plan))
        slack = Margins(outlook, limits, plan, True, None).slack
        rows = [item.rows.start + int(slack[item.rows].argmin()) for item in limits.items]
        return [
            f"The values that are written already pass {limits.describe(row)}, before the plan can act at "
            f"t = {describe_time(self.decisions.begin)}. To plan that time too, give the freed key periods."
            for row in rows
            if slack[row] < -KEPT
        ]
