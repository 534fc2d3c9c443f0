"""One search for the best fit, in rounds between which the noise and the priors' strength are estimated."""

from collections.abc import Callable, Sequence
from copy import copy, deepcopy
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from firedrake_visco.common.autograd import assign, flatten
from firedrake_visco.common.storage import Content
from firedrake_visco.errors import InputError, suggest
from firedrake_visco.files.output.checkpoints import SIGNATURE
from firedrake_visco.inverse.objective.experiment import Experiment, sets_of
from firedrake_visco.inverse.objective.loss import Loss
from firedrake_visco.inverse.objective.mesh_error import MeshError
from firedrake_visco.inverse.objective.noise import Noise
from firedrake_visco.inverse.objective.objective import Objective
from firedrake_visco.inverse.objective.priors import LOOSE_DEVIATION, Precision
from firedrake_visco.inverse.objective.regularization import Regularization
from firedrake_visco.inverse.objective.unknowns import Scaling
from firedrake_visco.inverse.objective.weights import LinearizedFit, Weights
from firedrake_visco.inverse.optimizers.evidence import MAX_WORSE_ROUNDS, BestRound, Evidence
from firedrake_visco.inverse.optimizers.gauss_newton import (
    MAX_DENSE_UNKNOWNS,
    GaussNewton,
    is_preconditioned,
    needs_own_axis,
)
from firedrake_visco.inverse.optimizers.lbfgs import lbfgs
from firedrake_visco.inverse.optimizers.monitor import INTERRUPTED, Monitor, Stop
from firedrake_visco.inverse.optimizers.rol import rol
from firedrake_visco.inverse.optimizers.subspace import Subspace

# Each makes the optimizer for one search.
OPTIMIZERS: dict[str, Callable[[], Callable[[Objective, Monitor], Stop]]] = {
    "gauss-newton": GaussNewton,
    "l-bfgs-b": lambda: lbfgs,
    "rol": lambda: rol,
    "rol-newton-krylov": lambda: partial(rol, newton_krylov=True),
}
MAX_ROUNDS = 16
MAX_OUTER_ITERATIONS = 5
START_DEVIATION = 1.5
MESH_ERROR_POINT = "mesh_error_point"
# New hyperparameters call for another round if they change the deviations, or the weights' spread, by this share.
MAX_REWEIGHTING = 0.3
# The posterior of a network takes its weights' spread so many times as wide as the fit does.
BAND_SPREAD = 8
# Below this misfit the residuals are round-off, whose pattern means nothing.
EXACT_FIT = 1e-6


class Search:
    """Starts at the guess of `scaling`. `keeps_equal_fits` goes to its `Monitor`."""

    # False for a rough fit that only finds a start.
    follows_evidence = True

    def __init__(
        self,
        scaling: Scaling,
        experiments: Sequence[Experiment],
        noise: Noise,
        mesh_error: MeshError,
        keeps_equal_fits: bool = False,
    ) -> None:
        self.scaling = scaling
        self.mesh_error = mesh_error
        self._experiments = experiments
        self.weights = Weights([item.observations for item in experiments], noise, list(map(sets_of, experiments)))
        self.priors = Regularization(scaling, experiments)
        self.objective = Objective(scaling, experiments, Loss([]))
        self.monitor = Monitor(self.objective, self.weights, keeps_equal_fits)
        self._optimizer = self.optimizer_for("auto")
        self._gauss_newton = GaussNewton()
        # That of a checkpoint, until the search goes on.
        self._resumed_state: dict[str, Any] | None = None
        self._round = 0
        self._best_round = BestRound()
        # Where the mesh's error was last taken.
        self._mesh_error_point = self.monitor.point
        self._widen()

    def optimizer_for(self, name: str) -> str:
        """The optimizer's own name. "auto" is Gauss-Newton, except for many unknowns with bounds and no prior."""
        if name not in ("auto", *OPTIMIZERS):
            raise InputError(f'There is no optimizer "{name}". {suggest(name, ["auto", *OPTIMIZERS])}')
        if name != "auto":
            return name
        return "gauss-newton" if is_preconditioned(self.scaling) else "l-bfgs-b"

    def run(self, optimizer: str, limit: int, report: Callable[[], None]) -> Stop:
        """Search until the weights and the hyperparameters settle. `report` is called after each iteration."""
        monitor = self.monitor
        self._optimizer = self.optimizer_for(optimizer)
        is_gauss_newton = self._optimizer == "gauss-newton"
        self._gauss_newton = GaussNewton(self._resumed_state if is_gauss_newton else None)
        self._resumed_state = None
        minimize = self._gauss_newton if is_gauss_newton else OPTIMIZERS[self._optimizer]()
        monitor.limit = limit
        monitor.report = report
        monitor.weights_would_move = self._weights_would_move
        if self.priors.searching and not monitor.history:
            self.objective.evaluate(monitor.point)
            self.priors.begin(self.objective)
            self._set_penalties()
        while True:
            stop = monitor.with_cause(monitor.run_round(minimize))
            self._round += 1
            weights_moved = self._reweight()
            if not stop.final and self._round < MAX_ROUNDS:
                weights_moved |= self._follow_evidence()
            if self._best_round.worse_rounds >= MAX_WORSE_ROUNDS:
                return self._end_of_training(stop)
            # The priors stay as the last round had them, since they are reported and give the posterior.
            if stop.final or self._round >= MAX_ROUNDS:
                return stop
            priors_moved = self._relax_priors()
            if not (weights_moved or priors_moved):
                if not self.priors.has_weights or monitor.least_move:
                    return self._end_of_training(stop)
                # With a prior there is a best fit, and the band is about that one. Rough rounds have found the prior.
                monitor.least_move = 1.0
            self._set_penalties()

    def widen_weight_prior(self) -> None:
        """For the posterior. The fit's prior smooths the law, and a band must hold what that has taken off."""
        if self.priors.has_weights:
            self.priors.weight_spread *= BAND_SPREAD
            self._set_penalties()
            self.objective.evaluate(self.monitor.point)

    def cut_short(self) -> Stop:
        """Return to the best point so far, after an interrupt in the middle of a sweep."""
        self.objective.point = None
        self.monitor.limit = len(self.monitor.history) + 1
        self._set_penalties()
        self.monitor.start()
        self._reweight()
        return Stop(False, INTERRUPTED, final=True)

    def refit_with_errors(self, stop: Stop, is_default: bool) -> Stop:
        """After `run`, the outer iterations: each estimates the noise covariance, and searches with it.

        `is_default` is as `Weights` takes it.
        """
        for _ in range(MAX_OUTER_ITERATIONS):
            if not self.estimate_covariance(is_default):
                break
            self._set_penalties()
            if stop.final:
                break
            stop = self.run(self._optimizer, self.monitor.limit, self.monitor.report)
        self._set_penalties()
        self.objective.evaluate(self.monitor.point)
        return stop

    def estimate_covariance(self, is_default: bool, is_lab: bool = False) -> bool:
        """Give the weights the errors that the residuals show, and say whether those call for another search."""
        if not self.weights.has_free_hyperparameters(is_default and self.monitor.history[-1] > EXACT_FIT):
            return False
        return self.weights.estimate_covariance(self.linearized(), is_default, is_lab)

    def linearized(self) -> LinearizedFit:
        """The misfit near the best point."""
        objective = self.objective
        objective.evaluate(self.monitor.point)
        columns = (np.concatenate(objective.predictions) - self.weights.values)[:, None]
        whitened = objective.residual[:, None]
        if self.scaling.size <= MAX_DENSE_UNKNOWNS:
            columns = np.column_stack([np.vstack(objective.jacobians()), columns])
            whitened = np.column_stack([objective.jvp(), whitened])
        priors, data = np.split(whitened, [len(objective.loss.residuals[0])])
        loose = np.diag(np.append(np.full(columns.shape[1] - 1, LOOSE_DEVIATION**-2), 0))
        return LinearizedFit(columns, data, priors.T @ priors + loose)

    def minimize_from(
        self, point: np.ndarray, limit: int, report: Callable[[], None] = lambda: None
    ) -> tuple[np.ndarray, Stop]:
        """After `run`, another search of the loss as it is now. It leaves the best point as it is."""
        monitor = Monitor(self.objective, self.weights)
        monitor.point = point
        monitor.limit = limit
        monitor.report = report
        monitor.weights_would_move = lambda: False
        # A sample differs from the best fit by just what the noise offers.
        monitor.least_move = 0.1
        stop = monitor.run_round(OPTIMIZERS[self._optimizer]())
        return monitor.point, stop

    def other_minima(self, count: int, limit: int, report: Callable[[], None]) -> list[np.ndarray]:
        """After `run`, where `count` searches from random starts end. The starts are drawn from the priors."""
        random = np.random.default_rng(0)
        starts = Precision(self.priors.penalty().matrix).samples(random, count).T
        # Without a prior, they lie within a factor of a few of the guess.
        starts[:, ~self.scaling.has_prior] *= START_DEVIATION / LOOSE_DEVIATION
        found = []
        for start in np.clip(starts, 0.95 * self.scaling.lower, 0.95 * self.scaling.upper):
            if np.isfinite(self.objective.attempt(start)):
                found.append(self.minimize_from(start, limit, report)[0])
        return found

    def signature(self) -> np.ndarray:
        """What the experiments predict at the best point so far, in a few numbers."""
        self.objective.evaluate(self.monitor.point)
        predicted = np.concatenate(self.objective.predictions) / self.weights.scale
        return np.array([[predicted @ np.cos(np.arange(len(predicted))), np.linalg.norm(predicted)]])

    def content(self, laws: object) -> Content:
        """A copy of what a checkpoint holds, with the state of the `laws`. Just after an iteration it takes no run."""
        guess = flatten(variable.guess for variable in self.scaling.variables)
        arrays = {SIGNATURE: self.signature(), "point": self.monitor.point, "guess": guess}
        if self.mesh_error.is_on:
            arrays[MESH_ERROR_POINT] = self._mesh_error_point
        # The best values so far can be read from the file, under their keys.
        arrays |= {key: values.ravel() for key, values in self.scaling.values_at(self.monitor.point).items()}
        progress = {
            "history": self.monitor.history,
            "evaluations": self.objective.evaluations,
            "round": self._round,
            "priors": self.priors.state,
            "errors": self.weights.state,
            "laws": laws,
            "weight_prior": self.priors.has_weights,
            "evidence": self._hyperparameters,
            "best_round": asdict(self._best_round),
            "gauss_newton": self._gauss_newton.state,
        }
        return arrays, deepcopy(progress)

    def resume(self, arrays: dict[str, np.ndarray], progress: dict[str, Any]) -> None:
        """Take up an earlier search."""
        if self.mesh_error.is_on:
            self._refresh_mesh_error(arrays[MESH_ERROR_POINT])
        self.monitor.point = arrays["point"]
        self.monitor.history = progress["history"]
        self._round = progress["round"]
        self._resumed_state = progress.get("gauss_newton")
        self.objective.evaluations = progress["evaluations"]
        self.priors.state = progress["priors"]
        self.weights.state = progress.get("errors", [])
        if "evidence" in progress:
            self._hyperparameters = progress["evidence"]
            self._best_round = BestRound(**progress["best_round"])
        if self._round:
            self._estimate_noise(self.weights)
        self._set_penalties()

    @property
    def _hyperparameters(self) -> list[float]:
        """Those that the evidence chooses."""
        return [self.priors.weight_spread, self.weights.coherence, *self.mesh_error.scatter.tolist()]

    @_hyperparameters.setter
    def _hyperparameters(self, values: list[float]) -> None:
        self.priors.weight_spread, self.weights.coherence, *scatter = values
        self.mesh_error.scatter = np.array(scatter)
        self._widen()

    def _end_of_training(self, stop: Stop) -> Stop:
        """Return to the round of the greatest evidence, if the last was clearly worse."""
        best = self._best_round
        # Another search has other steps or errors, and so another evidence.
        self._best_round = BestRound()
        if not best.worse_rounds:
            return stop
        point = np.array(best.point)
        self._refresh_mesh_error(point)
        self._hyperparameters = best.hyperparameters
        self.monitor.go_back(point)
        self._reweight()
        return Stop(True, "further training lowers the evidence")

    def _set_penalties(self) -> None:
        self.objective.loss.penalties = [self.priors.penalty(), *self.weights.penalties()]

    def _refresh_mesh_error(self, point: np.ndarray) -> None:
        assign(self.scaling.parameters, self.scaling(point))
        self.mesh_error.refresh()
        self._mesh_error_point = point
        self.objective.point = None

    def _mesh_changes(self) -> np.ndarray:
        return np.vstack([self.mesh_error.changes_of(item) for item in self._experiments])

    def _widen(self) -> None:
        self.weights.widening = self.mesh_error.widening(self._mesh_changes())
        self._set_penalties()

    def _follow_evidence(self) -> bool:
        """Choose the hyperparameters, take the mesh's error anew, and say whether they call for another round."""
        objective = self.objective
        error = self.mesh_error
        if not (self.follows_evidence and (self.priors.has_weights or error.is_on)):
            return False
        if objective.last_sweep is None and self.scaling.size <= MAX_DENSE_UNKNOWNS:
            objective.jvp()
        elif objective.last_sweep is None:
            Subspace(objective, needs_own_axis(self.scaling) & self.priors.has_weights).settle()
        assert objective.last_sweep is not None
        evidence = Evidence(objective, self.weights, self.priors, *objective.last_sweep)
        deviations = self.weights.deviations
        spread = self.priors.weight_spread
        predictions = np.concatenate(objective.predictions)
        if error.is_on:
            evidence.fit_scatter(error, self._mesh_changes())
            self._refresh_mesh_error(self.monitor.point)
        evidence.fit_weight_spread()
        self._widen()
        objective.evaluate(self.monitor.point)
        if self.priors.has_weights:
            self._best_round.offer(evidence.cost_at(objective), self.monitor.point, self._hyperparameters)
        shift = np.square((np.concatenate(objective.predictions) - predictions) / self.weights.deviations).sum()
        reweighting = np.sqrt(np.mean(np.log(self.weights.deviations / deviations) ** 2))
        moves = [reweighting, abs(np.log(self.priors.weight_spread / spread))]
        return bool(shift > max(evidence.determined(), 1) or max(moves) > MAX_REWEIGHTING)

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
