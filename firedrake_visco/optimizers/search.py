"""One search for the best fit, in rounds between which the noise and the priors' strength are learned."""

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
    """Starts at the guess of `scaling`."""

    def __init__(self, scaling: Scaling, experiments: Sequence[Experiment], noise: Noise) -> None:
        self.scaling = scaling
        designs = [joint_matrix(sets_of(item)) for item in experiments]
        self.weights = Weights([item.observations for item in experiments], noise, designs)
        self.priors = Regularization(scaling, experiments)
        self.objective = Objective(scaling, experiments, Loss([]))
        self.monitor = Monitor(self.objective, self.weights)
        self._round = 0
        self._weigh()

    def optimizer_for(self, name: str) -> str:
        """Gauss-Newton wins, except with many unknowns that have bounds and no prior."""
        if name not in ("auto", *OPTIMIZERS):
            raise InputError(f'There is no optimizer "{name}". {suggest(name, ["auto", *OPTIMIZERS])}')
        return name if name != "auto" else "gauss-newton" if is_preconditioned(self.scaling) else "l-bfgs-b"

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
            self._weigh()
        while True:
            try:
                monitor.start()
                stop = minimize(self.objective, monitor)
            except Stop as raised:
                stop = raised
            stop = monitor.with_cause(stop)
            self._round += 1
            again = self._learn()
            # The priors stay as the last round had them, since they are reported and give the posterior.
            if stop.final or self._round >= MAX_ROUNDS or not (self._relax_priors() or again):
                return stop
            self._weigh()

    def progress(self) -> dict[str, Any]:
        """What a checkpoint needs besides the point."""
        counts = {"history": self.monitor.history, "evaluations": self.objective.evaluations, "round": self._round}
        return counts | {"priors": self.priors.state}

    def resume(self, point: np.ndarray, progress: dict[str, Any]) -> None:
        """Take up an earlier search."""
        self.monitor.point = point
        self.monitor.history = progress["history"]
        self._round = progress["round"]
        self.objective.evaluations = progress["evaluations"]
        self.priors.state = progress["priors"]
        if self._round:
            self._learn_noise(self.weights)
        self._weigh()

    def _weigh(self) -> None:
        self.objective.loss.penalties = [self.priors.penalty(), *self.weights.penalties()]

    def _learn_noise(self, weights: Weights) -> tuple[bool, float]:
        """Update `weights` from the fit. Gives whether that calls for another round, and the data's gain in weight."""
        self.objective.evaluate(self.monitor.point)
        before = weights.sigma
        fitted = 0 if self.priors.present else self.scaling.size
        moved = weights.update(np.concatenate(self.objective.predictions), fitted, self.objective.readings())
        factor = float(np.exp(2 * np.mean(np.log(before / weights.sigma))))
        return moved or (self.priors.has_given_spread and abs(np.log(factor)) > 0.1), factor

    def _weights_would_move(self) -> bool:
        # An open spread is judged by a round's best misfit, and the last rounds must be finished ones.
        if self.priors.searching or self._round >= MAX_ROUNDS // 2:
            return False
        return self._learn_noise(copy(self.weights))[0]

    def _learn(self) -> bool:
        """Take the noise from the fit, and say whether it calls for another round."""
        again, factor = self._learn_noise(self.weights)
        self.priors.rescale(factor)
        self._weigh()
        self.objective.evaluate(self.monitor.point)
        return again

    def _relax_priors(self) -> bool:
        """Weaken the priors whose spread is open if the fit calls for it, and say whether it did."""
        misfit = sum(float(part @ part) for part in self.objective.loss.residuals[1:])
        return self.priors.relax(misfit, self.weights.count, self.weights.all_stated)
