"""The loss as a function of the scaled unknowns, through pyadjoint."""

import time
from collections.abc import Sequence

import numpy as np
from pyadjoint import AdjFloat, Control, Tape, set_working_tape

from firedrake_visco.common.autograd import assign
from firedrake_visco.common.tape import MapBlock, Vector, VectorFunctional
from firedrake_visco.errors import SolverError
from firedrake_visco.inverse.objective.experiment import Experiment
from firedrake_visco.inverse.objective.loss import Loss
from firedrake_visco.inverse.objective.priors import Precision
from firedrake_visco.inverse.objective.unknowns import Scaling

# A search by conjugate gradients takes about this many sweeps in all, and the posterior as many again.
MAX_FEW_READINGS = 150
MIN_MANY_UNKNOWNS = 60


class Run:
    """A whole experiment as a map from the unknown parameters' values to its prediction."""

    def __init__(self, experiment: Experiment, scaling: Scaling) -> None:
        self.experiment = experiment
        self._parameters = scaling.parameters

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The prediction."""
        self._values = values
        assign(self._parameters, values)
        return self.experiment.predict()

    def jvp(self, directions: np.ndarray) -> np.ndarray:
        """The tangent sweep, from (count, values) to (count, observations)."""
        assign(self._parameters, self._values)
        return self.experiment.tangent(self._parameters, directions)

    def vjp(self, cotangent: np.ndarray) -> list[np.ndarray]:
        """The adjoint sweep, from (..., observations) to (..., values)."""
        assign(self._parameters, self._values)
        return [self.experiment.adjoint(self._parameters, cotangent)]


class Objective:
    """A tape of its own: one block for the scaling, one for each run, and one for the loss.

    Derivatives are taken at `point`, where the loss was last evaluated.

    Attributes:
        failures, last_failure: How many trial points' runs have failed, and the last one's message.
        run_seconds: How long the last whole evaluation took.
        last_sweep: The basis of the last `jvp` at `point`, if any, and each prediction's change along it.
    """

    def __init__(self, scaling: Scaling, experiments: Sequence[Experiment], loss: Loss) -> None:
        self.scaling = scaling
        self.loss = loss
        self.evaluations = 0
        self.failures = 0
        self.run_seconds = np.inf
        self.last_failure = ""
        self.point: np.ndarray | None = None
        # For each experiment, the unweighted (observations, unknowns) Jacobian at `point`, once it is asked for.
        self._jacobians: list[np.ndarray] = []
        self.last_sweep: tuple[np.ndarray, list[np.ndarray]] | None = None
        self._precision: tuple[object, Precision] | None = None
        scaled = Vector(np.zeros(scaling.size))
        values = Vector([])
        total = AdjFloat(0)
        self._predictions = [Vector([]) for _ in experiments]
        with set_working_tape(Tape()) as tape:
            MapBlock(tape, scaling, [scaled], values)
            for experiment, prediction in zip(experiments, self._predictions, strict=True):
                MapBlock(tape, Run(experiment, scaling), [values], prediction)
            MapBlock(tape, loss, [scaled, *self._predictions], total)
        self.functional = VectorFunctional(total, Control(scaled), tape=tape, eval_cb_pre=self._forget)

    def evaluate(self, point: np.ndarray) -> float:
        """The loss. Raises `SolverError` if a run fails."""
        if self.point is None or not np.array_equal(point, self.point):
            began = time.perf_counter()
            self.functional(point)
            self.run_seconds = time.perf_counter() - began
            self.point = point.copy()
        # The penalties may have been weighted anew since the runs.
        with np.errstate(over="ignore", invalid="ignore"):
            value = self.loss(*self.loss.vectors)
        if not np.isfinite(value):
            raise SolverError("The run blew up: its prediction is not finite.")
        return value

    def attempt(self, point: np.ndarray) -> float:
        """The loss at a trial point; infinite if a run fails there."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                return self.evaluate(point)
        except SolverError as error:
            self.failures += 1
            self.last_failure = str(error)
            return np.inf

    @property
    def predictions(self) -> Sequence[np.ndarray]:
        """Each experiment's prediction."""
        return self.loss.vectors[1:]

    def readings(self) -> np.ndarray:
        """The predictions end to end, with their linear terms: what the instruments should show."""
        pairs = zip(self.loss.penalties[1:], self.predictions, strict=True)
        return np.concatenate([penalty.completed(prediction) for penalty, prediction in pairs])

    def gradient(self) -> np.ndarray:
        """The loss's gradient, as (unknowns,), by one adjoint sweep of each experiment."""
        if self._jacobians and self.has_few_readings:
            return self._times_transposed(self.loss.residuals)
        return np.asarray(self.functional.derivative())

    def hessian_action(self, direction: np.ndarray) -> np.ndarray:
        """The Gauss-Newton Hessian times `direction`, by one tangent and one adjoint sweep, or from the Jacobian."""
        if not self.has_few_readings:
            return np.asarray(self.functional.hessian(direction))
        changes = [direction, *(jacobian @ direction for jacobian in self.jacobians())]
        return self._times_transposed([matrix @ part for matrix, part in zip(self.loss.matrices, changes, strict=True)])

    @property
    def residual(self) -> np.ndarray:
        """The weighted residuals of the whole loss, end to end: first the priors', then each experiment's."""
        return np.concatenate(self.loss.residuals)

    def jvp(self, basis: np.ndarray | None = None) -> np.ndarray:
        """The Jacobian of `residual`, or its product with an (unknowns, count) `basis`, by one tangent sweep."""
        if basis is None:
            basis = np.eye(self.scaling.size)
            changes = self.jacobians()
        else:
            changes = self._changes(basis)
        self.last_sweep = (basis, changes)
        return np.vstack([matrix @ block for matrix, block in zip(self.loss.matrices, [basis, *changes], strict=True)])

    def jacobians(self) -> list[np.ndarray]:
        """Each prediction's, as (observations, unknowns)."""
        # They are kept, since the hyperparameters and the posterior ask for them again where the search ended.
        if not self._jacobians and self.has_few_readings:
            ends = np.cumsum([len(prediction) for prediction in self.predictions])
            seeds = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
            rows = self._pulled_back([np.zeros((ends[-1], self.scaling.size)), *seeds])
            self._jacobians = np.split(rows, ends[:-1])
        elif not self._jacobians:
            self._jacobians = self._changes(np.eye(self.scaling.size))
        return self._jacobians

    def vjp(self, cotangents: np.ndarray) -> np.ndarray:
        """That Jacobian's transpose times (residuals, count) `cotangents`, by one adjoint sweep for all."""
        pairs = zip(self.loss.matrices, self.loss.split(cotangents), strict=True)
        return self._pulled_back([(matrix.T @ part).T for matrix, part in pairs]).T

    def prior_precision(self) -> Precision:
        """That of the priors at the last evaluation. It is factorized again only when they have changed."""
        root = self.loss.matrices[0]
        if self._precision is None or self._precision[0] is not root:
            self._precision = (root, Precision(root))
        return self._precision[1]

    @property
    def has_few_readings(self) -> bool:
        """Whether the Jacobian is best taken row by row, from one adjoint sweep, and then serves for all products."""
        count = sum(len(prediction) for prediction in self.predictions)
        return count <= MAX_FEW_READINGS and self.scaling.size > max(2 * count, MIN_MANY_UNKNOWNS)

    def taylor_rate(self, step: float, seed: int) -> float:
        """The lowest order at which |f(p) - f(0) - ∇f · p| falls as p is halved: 2 for a right gradient."""
        guess = np.zeros(self.scaling.size)
        direction = np.random.default_rng(seed).uniform(0.5, 1.0, len(guess)) * step
        direction = np.where(direction > self.scaling.upper, -direction, direction)
        # Other parameters may have changed since the last run at this point.
        self.point = None
        loss = self.evaluate(guess)
        slope = self.gradient() @ direction
        shares = (1, 1 / 2, 1 / 4, 1 / 8)
        remainders = [abs(self.evaluate(share * direction) - loss - share * slope) for share in shares]
        # This leaves the parameters at the guess.
        self.evaluate(guess)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.min(-np.diff(np.log2(remainders))))

    def _times_transposed(self, residuals: Sequence[np.ndarray]) -> np.ndarray:
        """The stored Jacobian's transpose times the priors' and each experiment's weighted `residuals`."""
        of_priors, *of_data = (matrix.T @ part for matrix, part in zip(self.loss.matrices, residuals, strict=True))
        return of_priors + sum(part @ jacobian for part, jacobian in zip(of_data, self.jacobians(), strict=True))

    def _pulled_back(self, cotangents: Sequence[np.ndarray]) -> np.ndarray:
        """The (count, unknowns) gradients, from (count, size) cotangents of the unknowns and of each prediction."""
        control = self.functional.controls[0]
        tape = self.functional.tape
        tape.reset_variables()
        for vector, cotangent in zip([control, *self._predictions], cotangents, strict=True):
            vector.block_variable.adj_value = np.ascontiguousarray(cotangent)
        tape.evaluate_adj()
        return np.asarray(control.block_variable.adj_value)

    def _changes(self, basis: np.ndarray) -> list[np.ndarray]:
        """Each prediction's change along the (unknowns, count) `basis`, as (observations, count)."""
        self.functional.tape.reset_tlm_values()
        self.functional.controls[0].tlm_value = basis.T
        self.functional.tape.evaluate_tlm()
        return [prediction.block_variable.tlm_value.T for prediction in self._predictions]

    def _forget(self, _: Vector) -> None:
        """pyadjoint calls this before each forward run."""
        self.point = None
        self._jacobians = []
        self.last_sweep = None
        self.evaluations += 1
