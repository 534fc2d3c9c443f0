"""One search for the best fit, in rounds between which the noise and the priors' strength are estimated."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from firedrake_visco.errors import InputError, suggest
from firedrake_visco.objective.experiment import Experiment, sets_of
from firedrake_visco.objective.linear_terms import joint_matrix
from firedrake_visco.objective.loss import Loss
from firedrake_visco.objective.noise import Noise, Weights
from firedrake_visco.objective.objective import Objective
from firedrake_visco.objective.regularization import Regularization
from firedrake_visco.objective.unknowns import Scaling
from firedrake_visco.optimizers.gauss_newton import GaussNewton, is_preconditioned
from firedrake_visco.optimizers.lbfgs import lbfgs
from firedrake_visco.optimizers.monitor import Monitor, Stop
from firedrake_visco.optimizers.rol import rol

# Each makes the optimizer for one search.
OPTIMIZERS: dict[str, Callable[[], Callable[[Objective, Monitor], Stop]]] = {
    "gauss-newton": GaussNewton,
    "l-bfgs-b": lambda: lbfgs,
    "rol": lambda: rol,
    "rol-newton-krylov": lambda: partial(rol, newton_krylov=True),
}
MAX_ROUNDS = 16


class Search:
    """Starts at the guess of `scaling`. `keeps_equal_fits` goes to its `Monitor`."""

    def __init__(
        self, scaling: Scaling, experiments: Sequence[Experiment], noise: Noise, keeps_equal_fits: bool = False
    ) -> None:
        self.scaling = scaling
        designs = [joint_matrix(sets_of(item)) for item in experiments]
        self.weights = Weights([item.observations for item in experiments], noise, designs)
        self.priors = Regularization(scaling, experiments)
        self.objective = Objective(scaling, experiments, Loss([]))
        self.monitor = Monitor(self.objective, self.weights, keeps_equal_fits)
        self._round = 0
        self._set_penalties()

    def optimizer_for(self, name: str) -> str:
        """The optimizer's own name. "auto" is Gauss-Newton, except for many unknowns with bounds and no prior."""
        if name not in ("auto", *OPTIMIZERS):
            raise InputError(f'There is no optimizer "{name}". {suggest(name, ["auto", *OPTIMIZERS])}')
        if name != "auto":
            return name
        return "gauss-newton" if is_preconditioned(self.scaling) else "l-bfgs-b"

    def run(self, optimizer: str, limit: int, report: Callable[[], None]) -> Stop:
        """Search until the weights settle. `report` is called after each iteration, and may raise `Stop`."""
        monitor = self.monitor
        minimize = OPTIMIZERS[self.optimizer_for(optimizer)]()
        monitor.limit = limit
        monitor.report = report
        monitor.weights_would_move = self._weights_would_move
        if self.priors.searching and not monitor.history:
            self.objective.evaluate(monitor.point)
            self.priors.begin(self.objective)
            self._set_penalties()
        while True:
            try:
                monitor.start()
                stop = minimize(self.objective, monitor)
            except Stop as raised:
                stop = raised
            stop = monitor.with_cause(stop)
            self._round += 1
            weights_moved = self._reweight()
            # The priors stay as the last round had them, since they are reported and give the posterior.
            if stop.final or self._round >= MAX_ROUNDS:
                return stop
            priors_moved = self._relax_priors()
            if not (weights_moved or priors_moved):
                return stop
            self._set_penalties()

    def progress(self) -> dict[str, Any]:
        """What a checkpoint needs besides the point."""
        return {
            "history": self.monitor.history,
            "evaluations": self.objective.evaluations,
            "round": self._round,
            "priors": self.priors.state,
        }

    def resume(self, point: np.ndarray, progress: dict[str, Any]) -> None:
        """Take up an earlier search."""
        self.monitor.point = point
        self.monitor.history = progress["history"]
        self._round = progress["round"]
        self.objective.evaluations = progress["evaluations"]
        self.priors.state = progress["priors"]
        if self._round:
            self._estimate_noise(self.weights)
        self._set_penalties()

    def _set_penalties(self) -> None:
        self.objective.loss.penalties = [self.priors.penalty(), *self.weights.penalties()]

    def _estimate_noise(self, weights: Weights) -> tuple[bool, float]:
        """Update `weights` from the fit. Gives whether that calls for another round, and the data's gain in weight."""
        self.objective.evaluate(self.monitor.point)
        before = weights.sigma
        fitted = 0 if self.priors.present else self.scaling.size
        moved = weights.update(np.concatenate(self.objective.predictions), fitted, self.objective.readings())
        factor = float(np.exp(2 * np.mean(np.log(before / weights.sigma))))
        # A common factor on the weights matters only beside a prior that does not scale with it.
        balance_moved = self.priors.has_given_spread and abs(np.log(factor)) > 0.1
        return moved or balance_moved, factor

    def _weights_would_move(self) -> bool:
        # An open spread is judged by a round's best misfit, and the last rounds must be finished ones.
        if self.priors.searching or self._round >= MAX_ROUNDS // 2:
            return False
        moved, _ = self._estimate_noise(copy(self.weights))
        return moved

    def _reweight(self) -> bool:
        """Take the noise from the fit, and say whether it calls for another round."""
        moved, factor = self._estimate_noise(self.weights)
        self.priors.rescale(factor)
        self._set_penalties()
        self.objective.evaluate(self.monitor.point)
        return moved

    def _relax_priors(self) -> bool:
        """Weaken the priors whose spread is open if the fit calls for it, and say whether it did."""
        misfit = sum(float(part @ part) for part in self.objective.loss.residuals[1:])
        return self.priors.relax(misfit, self.weights.count, self.weights.all_stated)
