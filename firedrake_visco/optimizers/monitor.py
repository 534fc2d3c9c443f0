"""Follows an optimizer: its best point, its history, and when it should stop."""

from collections import deque
from collections.abc import Callable

import numpy as np

from firedrake_visco.objective.noise import Weights
from firedrake_visco.objective.objective import Objective

WINDOW = 10
# So many failed runs, in as many iterations or in a window without progress, are what holds a search back.
FAILURES_THAT_BLOCK = 3
# A round whose weights are provisional ends once it has less than this share of its loss to gain.
ROUGH_SHARE = 0.02
# The most that one step may move a scaled unknown.
LONGEST_STEP = 2.0
MAX_RIVALS = 20
UNCHANGED = "the estimates stopped changing"
INTERRUPTED = "it was interrupted"
SETTLED = "a further step would change nothing that the data can tell"


class Stop(Exception):  # noqa: N818
    """Ends an optimizer from inside one of its callbacks. A `final` one ends all further rounds too.

    A `blocked` one is due to runs that failed, and not to the data.
    """

    def __init__(self, converged: bool, reason: str, final: bool = False, blocked: bool = False) -> None:
        super().__init__(reason)
        self.converged = converged
        self.reason = reason
        self.final = final
        self.blocked = blocked


class Monitor:
    """Calls `report` after each iteration, and allows `limit` of them.

    Attributes:
        point, loss: The last accepted point, which is the best so far, and its loss.
        rivals: Earlier points of this round that fit as well as that one, with their losses.
        weights_would_move: Whether the noise, if it were learned now, would call for another round.
        history: The misfit at the guess, then after each iteration.
    """

    report: Callable[[], None]
    weights_would_move: Callable[[], bool]
    limit: int

    def __init__(self, objective: Objective, weights: Weights) -> None:
        self._objective = objective
        self._weights = weights
        self.point = np.zeros(objective.scaling.size)
        self.history = list[float]()

    def start(self) -> None:
        """Begin a round, with the loss as it is weighted now."""
        self.loss = self._objective.evaluate(self.point)
        self._recent = [(self.point, self.loss)]
        self.rivals: list[tuple[np.ndarray, float]] = []
        self._failures = deque([self._objective.failures], maxlen=WINDOW + 1)
        self.history = self.history or [self._misfit()]
        self._check_limit()

    def accept(self, point: np.ndarray) -> None:
        """Count an iteration. Raises `Stop` at the limit, and once nothing moves any more."""
        earlier = [*self.rivals[:MAX_RIVALS], (self.point, self.loss)]
        self.point = point.copy()
        self.loss = self._objective.evaluate(point)
        self.rivals = [(other, loss) for other, loss in earlier if self.is_small(loss - self.loss, 3)]
        self.history.append(self._misfit())
        self._failures.append(self._objective.failures)
        self.report()
        self._recent = [*self._recent[-WINDOW:], (self.point, self.loss)]
        oldest, loss = self._recent[0]
        if len(self._recent) > WINDOW and (
            np.abs(point - oldest).max() < 1e-8 or self.is_small(loss - self.loss, 0.01)
        ):
            raise Stop(True, UNCHANGED)
        self._check_limit()

    def is_small(self, decrease: float, deviations: float) -> bool:
        """Whether that decrease of the loss is worth less than a move of so many standard deviations."""
        return decrease <= deviations**2 * self.loss / self._weights.count

    def awaits_weights(self, decrease: float) -> bool:
        """Whether that decrease is too small to change the noise, which is going to change the loss anyway."""
        return len(self._recent) > 1 and decrease < ROUGH_SHARE * self.loss and self.weights_would_move()

    def is_noise(self, decrease: float, directions: int) -> bool:
        """Whether the noise alone would offer that decrease, by fitting it along so many directions."""
        count = self._weights.count
        # The misfit shows the noise only as long as the directions are far fewer than the data.
        return self.is_small(decrease, np.sqrt(min(directions, count / 10))) or (
            self._weights.all_stated and 2 * decrease <= min(directions, count)
        )

    def stalled(self, decrease: float | None = None) -> Stop:
        """The verdict when no better point can be found. `decrease` is what still seemed to be within reach."""
        if decrease is None:
            decrease = self._recent[-2][1] - self.loss if len(self._recent) > 1 else np.inf
        if self.history[-1] < 1e-8 or self.is_small(decrease, 0.1):
            return Stop(True, "the misfit cannot be lowered within round-off")
        return Stop(False, "no step lowers the misfit, although it has not levelled off")

    def with_cause(self, stop: Stop) -> Stop:
        """The same `stop`, unless the steps had become short only because longer ones made the run fail."""
        iterations = WINDOW if stop.reason == UNCHANGED else FAILURES_THAT_BLOCK
        failures = self._objective.failures - list(self._failures)[-iterations:][0]
        if failures < FAILURES_THAT_BLOCK or stop.reason in (SETTLED, INTERRUPTED) or self.history[-1] < 1e-8:
            return stop
        cause = f"the run kept failing at the values tried next ({self._objective.last_failure.rstrip('.')})"
        return Stop(False, f"{stop.reason}, and {cause}" if stop.final else cause, stop.final, blocked=True)

    def _misfit(self) -> float:
        return self._weights.misfit(self._objective.readings())

    def _check_limit(self) -> None:
        if len(self.history) > self.limit:
            if self.history[-1] < 1e-9:
                raise Stop(True, "the data are fitted to round-off", final=True)
            raise Stop(False, f"it reached the limit of {self.limit} iterations", final=True)
