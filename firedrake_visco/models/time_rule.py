"""How balances are stepped: by backward Euler, or at second order by BDF2 with steps of any length."""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
from ufl.core.expr import Expr

from firedrake_visco.common.history import SAME_TIME, Interval
from firedrake_visco.models.inputs import Follows
from firedrake_visco.models.materials.relaxation import Integrator, checked
from firedrake_visco.models.part import Part

# BDF2 is stable while each step is less than 1 + √2 times the one before.
LARGEST_RATIO = 2.4


class TimeRule(Part):
    """A balance is Δm − `memory` Δm_before = `dt` m′, with m the fluid or the heat in a cell.

    At second order the model's second level of history is the last step's increment. The rule starts again with
    backward Euler wherever a rate or a load jumps, which keeps volumes exact and the pressure from overshooting.

    Args:
        schedules: The times at which wells change their controls.

    Attributes:
        before: Each field's change in the step before, or None for backward Euler.
        levels: How many levels of history a model needs.
    """

    def __init__(self, integrator: Integrator = "backward-euler", schedules: Sequence[np.ndarray] = ()) -> None:
        self._schedules = schedules
        self._is_second_order = checked(integrator) == "second-order"
        self.levels = 2 if self._is_second_order else 1
        self.before: dict[str, Expr] | None = None

    def declare(self) -> None:
        inputs = self.model.inputs
        self.dt = inputs.dt
        if self._is_second_order:
            self.before = self.model.split(self.model.history[1])
            self.dt = inputs.constant(lambda interval: interval.rate_weight, Follows.LENGTH)
            self.memory = inputs.constant(lambda interval: interval.memory, Follows.LENGTH)

    def advance(self, interval: Interval) -> np.ndarray:
        """The weights that give the next history from this one and, in the last column, the increment."""
        return np.array([[1.0, 0, 1], [0, 0, 1]]) if self._is_second_order else np.ones((1, 2))

    def change(self, field: str) -> Expr:
        """A field's change as it enters a linear balance."""
        change = self.model.change[field]
        return change if self.before is None else change - self.memory * self.before[field]

    def gain(self, content: Callable[[Mapping[str, Expr]], Expr]) -> Expr:
        """Likewise, the change of any function of the fields."""
        start = self.model.start
        gain = content(self.model.end) - content(start)
        if self.before is None:
            return gain
        earlier = {name: start[name] - self.before[name] for name in start}
        return gain - self.memory * (content(start) - content(earlier))

    def following(self, interval: Interval, last_length: float) -> Interval:
        """The step with its ratio to the last one, if the rule may look back that far."""
        if self.before is None or not interval.dt < LARGEST_RATIO * last_length:
            return interval
        slack = SAME_TIME * interval.dt
        first = bisect_left(self._events, interval.start - last_length + slack)
        if first != bisect_left(self._events, interval.end - slack):
            return interval
        return Interval(interval.start, interval.end, interval.dt, interval.sudden, interval.dt / last_length)

    @cached_property
    def _events(self) -> list[float]:
        jumps = [getattr(history, "jumps", ()) for _, history in self.model.inputs.histories]
        return np.sort(np.concatenate([(), *self._schedules, *jumps])).tolist()
