"""Gauss-Newton with Levenberg-Marquardt damping and bounds, on the whole Jacobian or on its strongest part."""

import numpy as np
import scipy.optimize

from firedrake_visco.objective.objective import Objective
from firedrake_visco.objective.unknowns import Scaling
from firedrake_visco.optimizers.conjugate_gradients import matrix_free_gauss_newton
from firedrake_visco.optimizers.monitor import LONGEST_STEP, SETTLED, Monitor, Stop
from firedrake_visco.optimizers.subspace import Subspace

# Up to this many unknowns, one sweep for the whole Jacobian is the cheapest.
MOST_DENSE_UNKNOWNS = 60
# Dampings are shares of the largest singular value. The least keeps round-off from moving what no sensor feels.
FIRST_DAMPING, LEAST_DAMPING = 1e-2, 1e-8


def is_preconditioned(scaling: Scaling) -> bool:
    """Whether Gauss-Newton has a fast way for these unknowns: few must lack a prior, or few have one or bounds."""
    return min((~scaling.has_prior).sum(), _separate(scaling).sum()) <= MOST_DENSE_UNKNOWNS


def gauss_newton(objective: Objective, monitor: Monitor) -> Stop:
    """Minimize from the monitor's point."""
    if (separate := _separate(objective.scaling)).sum() > MOST_DENSE_UNKNOWNS:
        return matrix_free_gauss_newton(objective, monitor)
    subspace = Subspace(objective, separate) if len(separate) > MOST_DENSE_UNKNOWNS else None
    damping = FIRST_DAMPING
    while True:
        local = _LocalModel(objective, monitor.point, subspace.basis() if subspace else None)
        step = local.step(LEAST_DAMPING, local.residual)
        within_reach = local.decrease(step)
        idle = monitor.is_noise(within_reach, len(step)) if subspace else monitor.is_small(within_reach, 0.01)
        if idle or local.length(step) < 1e-10:
            return Stop(True, SETTLED)
        while True:
            while local.length(step := local.step(damping, local.residual)) > LONGEST_STEP:
                damping *= 2
            trial, loss = local.attempt(step, damping, monitor.loss)
            achieved = (monitor.loss - loss) / (local.decrease(step) or 1.0)
            factor = 0.1 if achieved > 0.9 else 0.4 if achieved > 0.5 else 1 if achieved > 0.1 else 3
            # Bold early steps saturate a network's units, and it never recovers.
            damping = max(damping * (factor**0.5 if subspace else factor), LEAST_DAMPING)
            if loss < monitor.loss:
                break
            if local.length(step) < 1e-10 or monitor.history[-1] < 1e-11:
                return monitor.stalled(within_reach)
        if subspace:
            subspace.follow(local.jacobian, damping * local.size)
        monitor.accept(trial)


def _separate(scaling: Scaling) -> np.ndarray:
    return scaling.has_prior | np.isfinite(scaling.lower) | np.isfinite(scaling.upper)


class _LocalModel:
    """The residual as a linear function of a step from `point`, along a `basis` or else along all the axes."""

    def __init__(self, objective: Objective, point: np.ndarray, basis: np.ndarray | None) -> None:
        self._objective, self._point, scaling = objective, point, objective.scaling
        self.jacobian, self.residual = objective.push(basis), objective.residual
        self._basis = np.eye(len(point)) if basis is None else basis
        self._range, self._matrix = np.linalg.qr(self.jacobian)
        self.size = np.linalg.norm(self._matrix, 2) or 1.0
        # A direction is either one unknown's axis, or mixes unknowns that have no bounds.
        self._room = np.array([scaling.lower - point, scaling.upper - point])[:, np.abs(self._basis).argmax(axis=0)]

    def step(self, damping: float, residual: np.ndarray) -> np.ndarray:
        """The damped step within the bounds that best cancels `residual`."""
        target, count = -self._range.T @ residual / self.size, self._basis.shape[1]
        # The bounded solver's tolerances are absolute, so it gets a problem of size one.
        unit = np.linalg.norm(target) or 1.0
        system, bounds = np.vstack([self._matrix / self.size, damping * np.eye(count)]), tuple(self._room / unit)
        return unit * scipy.optimize.lsq_linear(system, np.pad(target / unit, (0, count)), bounds, "bvls", 1e-15).x

    def length(self, step: np.ndarray) -> float:
        """The most that `step` moves any unknown."""
        return float(np.abs(self._basis @ step).max())

    def decrease(self, step: np.ndarray) -> float:
        """What `step` should take off the loss."""
        change = self.jacobian @ step
        return -float(change @ (self.residual + change / 2))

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

    def _evaluate(self, step: np.ndarray) -> tuple[np.ndarray, float]:
        scaling = self._objective.scaling
        trial = np.clip(self._point + self._basis @ step, scaling.lower, scaling.upper)
        return trial, self._objective.attempt(trial)
