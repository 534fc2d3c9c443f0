"""One search for the best fit, in rounds between which the noise and the priors' strength are learned."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from firedrake_visco.errors import InputError, suggest
from firedrake_visco.objective.experiment import Experiment, sets_of
from firedrake_visco.objective.linear_terms import joint_matrix
from firedrake_visco.optimizers.gauss_newton import gauss_newton, is_preconditioned
from firedrake_visco.optimizers.lbfgs import lbfgs
from firedrake_visco.objective.loss import Loss
from firedrake_visco.optimizers.monitor import Monitor, Stop
from firedrake_visco.objective.noise import Noise, Weights
from firedrake_visco.objective.objective import Objective
from firedrake_visco.objective.regularization import Regularization
from firedrake_visco.optimizers.rol import rol
from firedrake_visco.objective.unknowns import Scaling

OPTIMIZERS: dict[str, Callable[[Objective, Monitor], Stop]] = {
    "gauss-newton": gauss_newton,
    "l-bfgs-b": lbfgs,
    "rol": rol,
    "rol-newton-krylov": partial(rol, newton_krylov=True),
}
MOST_ROUNDS = 16


class Search:
    """Starts at the guess of `scaling`."""

    def __init__(self, scaling: Scaling, experiments: Sequence[Experiment], noise: Noise) -> None:
        self.scaling = scaling
        designs = [joint_matrix(sets_of(item)) for item in experiments]
        self.weights = Weights([item.observations for item in experiments], noise, designs)
        self.priors, self.objective = (Regularization(scaling, experiments), Objective(scaling, experiments, Loss([])))
        self.monitor, self._round = Monitor(self.objective, self.weights), 0
        self._weigh()

    def optimizer_for(self, name: str) -> str:
        """Gauss-Newton wins, except with many unknowns that have bounds and no prior."""
        if name not in ("auto", *OPTIMIZERS):
            raise InputError(f'There is no optimizer "{name}". {suggest(name, ["auto", *OPTIMIZERS])}')
        return name if name != "auto" else "gauss-newton" if is_preconditioned(self.scaling) else "l-bfgs-b"

    def run(self, optimizer: str, limit: int, report: Callable[[], None]) -> Stop:
        """Search until the weights settle. `report` is called after each iteration, and may raise `Stop`."""
        monitor = self.monitor
        monitor.limit, monitor.report = limit, report
        if self.priors.searching and not monitor.history:
            self.objective.evaluate(monitor.point)
            self.priors.begin(self.objective)
            self._weigh()
        while True:
            try:
                monitor.start()
                stop = OPTIMIZERS[self.optimizer_for(optimizer)](self.objective, monitor)
            except Stop as raised:
                stop = raised
            self._round += 1
            if not self._learn() or stop.final or self._round >= MOST_ROUNDS:
                return stop
            self._weigh()

    def progress(self) -> dict[str, Any]:
        """What a checkpoint needs besides the point."""
        counts = {"history": self.monitor.history, "evaluations": self.objective.evaluations, "round": self._round}
        return counts | {"priors": self.priors.state}

    def resume(self, point: np.ndarray, progress: dict[str, Any]) -> None:
        """Take up an earlier search."""
        self.monitor.point, self.monitor.history, self._round = point, progress["history"], progress["round"]
        self.objective.evaluations, self.priors.state = progress["evaluations"], progress["priors"]
        if self._round:
            self._learn_noise()
        self._weigh()

    def _weigh(self) -> None:
        self.objective.loss.penalties = [self.priors.penalty(), *self.weights.penalties()]

    def _learn_noise(self) -> bool:
        self.objective.evaluate(self.monitor.point)
        fitted = 0 if self.priors.present else self.scaling.size
        return self.weights.update(np.concatenate(self.objective.predictions), fitted, self.objective.readings())

    def _learn(self) -> bool:
        """Take the noise and the priors' strength from the fit, and say whether they call for another round."""
        before, again = self.weights.sigma, self._learn_noise()
        factor = float(np.exp(2 * np.mean(np.log(before / self.weights.sigma))))
        self.priors.rescale(factor)
        self._weigh()
        self.objective.evaluate(self.monitor.point)
        misfit = sum(float(part @ part) for part in self.objective.loss.residuals[1:])
        again |= self.priors.has_given_spread and abs(np.log(factor)) > 0.1
        return self.priors.relax(misfit, self.weights.count, self.weights.all_stated) or again
