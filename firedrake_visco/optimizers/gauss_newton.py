"""Gauss-Newton with Levenberg-Marquardt damping and bounds, on the whole Jacobian or on its strongest part."""

import numpy as np
import scipy.optimize

from firedrake_visco.objective.objective import Objective
from firedrake_visco.objective.unknowns import Scaling
from firedrake_visco.optimizers.conjugate_gradients import matrix_free_gauss_newton
from firedrake_visco.optimizers.monitor import LONGEST_STEP, SETTLED, Monitor, Stop
from firedrake_visco.optimizers.secant import Secant
from firedrake_visco.optimizers.subspace import Subspace

# Up to this many unknowns, one sweep for the whole Jacobian is the cheapest.
MAX_DENSE_UNKNOWNS = 60
# Dampings are shares of the largest singular value. The least keeps round-off from moving what no sensor feels.
FIRST_DAMPING = 1e-2
LEAST_DAMPING = 1e-8


def is_preconditioned(scaling: Scaling) -> bool:
    """Whether Gauss-Newton has a fast way for these unknowns: few must lack a prior, or few have one or bounds."""
    return min((~scaling.has_prior).sum(), _separate(scaling).sum()) <= MAX_DENSE_UNKNOWNS


class GaussNewton:
    """One search's optimizer. On the whole Jacobian, what it has learned in one round serves in the next."""

    def __init__(self) -> None:
        self._damping = FIRST_DAMPING
        self._secant: Secant | None = None

    def __call__(self, objective: Objective, monitor: Monitor) -> Stop:
        """Minimize from the monitor's point."""
        if (separate := _separate(objective.scaling)).sum() > MAX_DENSE_UNKNOWNS:
            return matrix_free_gauss_newton(objective, monitor)
        if len(separate) > MAX_DENSE_UNKNOWNS:
            return _in_subspace(objective, monitor, Subspace(objective, separate))
        return self._along_all_axes(objective, monitor)

    def _along_all_axes(self, objective: Objective, monitor: Monitor) -> Stop:
        self._secant = self._secant or Secant(objective.scaling.size)
        secant = self._secant
        damping = min(self._damping, FIRST_DAMPING)
        longest = LONGEST_STEP
        before = None
        while True:
            local = _LocalModel(objective, monitor.point, None)
            step = local.step(LEAST_DAMPING, local.residual)
            within_reach = local.decrease(step)
            if before is not None:
                local.teach(secant, before, step)
            is_settled = monitor.is_small(within_reach, 0.01) or local.length(step) < 1e-10
            if is_settled or monitor.awaits_weights(within_reach):
                return Stop(True, SETTLED)
            while True:
                local.second_order = secant.matrix if secant.is_trusted else None
                while local.length(step := local.step(damping, local.residual)) > longest:
                    damping *= 2
                trial, loss = local.attempt(step, damping, monitor.loss)
                gained = monitor.loss - loss
                damping = max(damping * _damping_factor(gained, local.decrease(step)), LEAST_DAMPING)
                self._damping = damping
                local.judge(secant, step, gained)
                if gained > 0:
                    break
                if local.length(step) < 1e-10 or monitor.history[-1] < 1e-11:
                    return monitor.stalled(within_reach)
                # A damping that is still too weak to shorten the step would only repeat the run.
                longest = local.length(step) / 2
            monitor.accept(trial)
            before = local
            longest = min(2 * longest, LONGEST_STEP)


def _in_subspace(objective: Objective, monitor: Monitor, subspace: Subspace) -> Stop:
    damping = FIRST_DAMPING
    while True:
        local = _LocalModel(objective, monitor.point, subspace.basis())
        step = local.step(LEAST_DAMPING, local.residual)
        within_reach = local.decrease(step)
        if monitor.is_noise(within_reach, len(step)) or local.length(step) < 1e-10:
            return Stop(True, SETTLED)
        while True:
            while local.length(step := local.step(damping, local.residual)) > LONGEST_STEP:
                damping *= 2
            trial, loss = local.attempt(step, damping, monitor.loss)
            # Bold early steps saturate a network's units, and it never recovers.
            damping = max(damping * _damping_factor(monitor.loss - loss, local.decrease(step)) ** 0.5, LEAST_DAMPING)
            if loss < monitor.loss:
                break
            if local.length(step) < 1e-10 or monitor.history[-1] < 1e-11:
                return monitor.stalled(within_reach)
        subspace.follow(local.jacobian, damping * local.size)
        monitor.accept(trial)


def _damping_factor(gained: float, promised: float) -> float:
    achieved = gained / (promised or 1.0)
    return 0.1 if achieved > 0.9 else 0.4 if achieved > 0.5 else 1 if achieved > 0.1 else 3


def _separate(scaling: Scaling) -> np.ndarray:
    return scaling.has_prior | np.isfinite(scaling.lower) | np.isfinite(scaling.upper)


class _LocalModel:
    """The residual as a linear function of a step from `point`, along a `basis` or else along all the axes.

    Attributes:
        second_order: A `Secant`'s matrix, if the loss is to be modelled with it.
    """

    second_order: np.ndarray | None = None

    def __init__(self, objective: Objective, point: np.ndarray, basis: np.ndarray | None) -> None:
        self._objective = objective
        self._point = point
        scaling = objective.scaling
        self.jacobian = objective.jvp(basis)
        self.residual = objective.residual
        self._basis = np.eye(len(point)) if basis is None else basis
        self._range, self._matrix = np.linalg.qr(self.jacobian)
        self.size = np.linalg.norm(self._matrix, 2) or 1.0
        # A direction is either one unknown's axis, or mixes unknowns that have no bounds.
        self._room = np.array([scaling.lower - point, scaling.upper - point])[:, np.abs(self._basis).argmax(axis=0)]

    def step(self, damping: float, residual: np.ndarray) -> np.ndarray:
        """The damped step within the bounds that best cancels `residual`."""
        target = -self._range.T @ residual / self.size
        count = self._basis.shape[1]
        # The bounded solver's tolerances are absolute, so it gets a problem of size one.
        unit = np.linalg.norm(target) or 1.0
        system = np.vstack([self._matrix / self.size, damping * np.eye(count)])
        bounds = tuple(self._room / unit)
        target = np.pad(target / unit, (0, count))
        if self.second_order is not None:
            system, target = _with_second_order(system, target, self.second_order)
        return unit * scipy.optimize.lsq_linear(system, target, bounds, "bvls", 1e-15).x

    def length(self, step: np.ndarray) -> float:
        """The most that `step` moves any unknown."""
        return float(np.abs(self._basis @ step).max())

    def decrease(self, step: np.ndarray) -> float:
        """What `step` should take off the loss."""
        return self._decrease(step, self.second_order)

    def teach(self, secant: Secant, before: "_LocalModel", full_step: np.ndarray) -> None:
        """Show it how the Jacobian has changed since `before`."""
        moved = self._point - before._point
        # What counts is S at the minimum, so take the residual that the `full_step` there would leave.
        lasting = self.residual + self.jacobian @ full_step
        bend = lasting @ self.jacobian - lasting @ before.jacobian
        secant.learn(moved, bend / self.size**2, bend + self._matrix.T @ (self._matrix @ moved))

    def judge(self, secant: Secant, step: np.ndarray, gained: float) -> None:
        """Trust it if it foretold better what `step` has `gained`."""
        if np.isfinite(gained):
            plain, corrected = (abs(gained - self._decrease(step, matrix)) for matrix in (None, secant.matrix))
            secant.is_trusted = corrected < plain

    def attempt(self, step: np.ndarray, damping: float, loss_now: float) -> tuple[np.ndarray, float]:
        """The point after `step`, and its loss. Where the valley bends, the step is bent to follow it."""
        trial, loss = self._evaluate(step)
        promised = loss_now - (decrease := self.decrease(step))
        if np.isfinite(loss) and loss - promised > min(promised + 1e-4 * loss_now, 0.3 * decrease):
            # What the straight step missed is the residual's curvature along it: one run, and no new Jacobian.
            bent = self.step(damping, self._objective.residual - self.jacobian @ step)
            if self.length(bent - step) < self.length(step):
                return min((trial, loss), self._evaluate(bent), key=lambda attempt: attempt[1])
        return trial, loss

    def _decrease(self, step: np.ndarray, second_order: np.ndarray | None) -> float:
        change = self.jacobian @ step
        bend = 0.0 if second_order is None else self.size**2 * float(step @ second_order @ step)
        return -float(change @ (self.residual + change / 2)) - bend / 2

    def _evaluate(self, step: np.ndarray) -> tuple[np.ndarray, float]:
        scaling = self._objective.scaling
        trial = np.clip(self._point + self._basis @ step, scaling.lower, scaling.upper)
        return trial, self._objective.attempt(trial)


def _with_second_order(system: np.ndarray, target: np.ndarray, added: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares with the same gradient, and with `added` in its Hessian.

    Only the part that shortens the step is added: a longer one would leave a curved valley.
    """
    left, strengths, right = np.linalg.svd(system, full_matrices=False)
    ratios, mixtures = np.linalg.eigh(right @ added @ right.T / np.outer(strengths, strengths))
    roots = np.sqrt(1 + np.maximum(ratios, 0))
    return (roots[:, None] * mixtures.T * strengths) @ right, mixtures.T @ (left.T @ target) / roots
