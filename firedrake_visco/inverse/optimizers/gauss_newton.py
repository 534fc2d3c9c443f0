"""Gauss-Newton with bounds and damping (Levenberg, 1944; Marquardt, 1963), on the whole Jacobian or in a subspace.

Each step p minimizes |r + J p|² + (damping |J|)² |p|² within the bounds, for the residual r and its Jacobian J.

Unlike `scipy.optimize.least_squares`, it corrects a step for the residual's curvature, which costs a forward run and
no Jacobian. So it needs far fewer Jacobians on ill-conditioned problems such as many layers, and elsewhere about as
many, with more runs. `benchmarks/least_squares.py` compares the two.
"""

from typing import Any

import numpy as np
import scipy

from firedrake_visco.inverse.objective.objective import Objective
from firedrake_visco.inverse.objective.unknowns import Scaling
from firedrake_visco.inverse.optimizers.conjugate_gradients import matrix_free_gauss_newton
from firedrake_visco.inverse.optimizers.monitor import MAX_STEP, SETTLED, UNCHANGED, Monitor, Stop
from firedrake_visco.inverse.optimizers.secant import Secant
from firedrake_visco.inverse.optimizers.subspace import Subspace

# Up to this many unknowns, one sweep for the whole Jacobian is the cheapest.
MAX_DENSE_UNKNOWNS = 60
# Dampings are shares of the largest singular value. The least keeps round-off from moving what no sensor responds to.
FIRST_DAMPING = 1e-2
MIN_DAMPING = 1e-8
# A shorter step in the scaled unknowns, or a smaller misfit, is round-off.
MIN_STEP = 1e-10
MIN_MISFIT = 1e-11


def is_preconditioned(scaling: Scaling) -> bool:
    """Whether Gauss-Newton has a fast way for these unknowns: few must lack a prior, or few have one or bounds."""
    return min((~scaling.has_prior).sum(), needs_own_axis(scaling).sum()) <= MAX_DENSE_UNKNOWNS


class GaussNewton:
    """One search's optimizer. Its damping, and its secant or its subspace, carry over from round to round.

    Args:
        resumed: The `state` of a search that was stopped at the monitor's point.

    Attributes:
        state: What a search on the whole Jacobian needs to go on with the same steps, for a checkpoint. It is None
            unless a round is under way. A search ends within a share of a standard deviation from the minimum, so
            other steps would end at another estimate.
    """

    def __init__(self, resumed: dict[str, Any] | None = None) -> None:
        self.state = resumed
        self._resumed = resumed
        self._damping = FIRST_DAMPING
        self._secant: Secant | None = None
        self._subspace: Subspace | None = None

    def __call__(self, objective: Objective, monitor: Monitor) -> Stop:
        """Minimize from the monitor's point."""
        separate = needs_own_axis(objective.scaling)
        if separate.sum() > MAX_DENSE_UNKNOWNS:
            return matrix_free_gauss_newton(objective, monitor)
        if objective.scaling.size > MAX_DENSE_UNKNOWNS:
            self._subspace = self._subspace or Subspace(objective, separate)
            return self._in_subspace(objective, monitor, self._subspace)
        stop = self._dense(objective, monitor)
        self.state = None
        return stop

    def _dense(self, objective: Objective, monitor: Monitor) -> Stop:
        if self._secant is None:
            self._secant = Secant(objective.scaling.size)
        secant = self._secant
        damping = min(self._damping, FIRST_DAMPING)
        max_length = MAX_STEP
        previous = None
        if self._resumed:
            damping = self._damping = self._resumed["damping"]
            max_length = self._resumed["max_length"]
            secant.matrix = np.array(self._resumed["secant"])
            secant.is_trusted = self._resumed["is_secant_trusted"]
            # Its Jacobian may be large, so it is computed again and not stored.
            previous_point = np.array(self._resumed["previous_point"])
            objective.evaluate(previous_point)
            previous = _QuadraticModel(objective, previous_point, None)
            objective.evaluate(monitor.point)
            self._resumed = None
        while True:
            model = _QuadraticModel(objective, monitor.point, None)
            full_step = model.step(MIN_DAMPING, model.residual)
            full_decrease = model.decrease(full_step)
            if previous is not None:
                model.update_secant(secant, previous, full_step)
            is_settled = monitor.is_small(full_decrease, 0.01) or model.length(full_step) < MIN_STEP
            if is_settled or monitor.awaits_weights(full_decrease):
                return Stop(True, SETTLED)
            while True:
                model.second_order = secant.matrix if secant.is_trusted else None
                step, damping = model.limited_step(damping, max_length)
                trial, loss = model.attempt(step, damping, monitor.loss)
                decrease = monitor.loss - loss
                damping = max(damping * _damping_factor(decrease, model.decrease(step)), MIN_DAMPING)
                self._damping = damping
                if np.isfinite(decrease):
                    secant.is_trusted = model.predicts_better_with(secant.matrix, step, decrease)
                if decrease > 0:
                    break
                if model.length(step) < MIN_STEP or monitor.history[-1] < MIN_MISFIT:
                    return monitor.stalled(full_decrease)
                # A damping that is still too weak to shorten the step would only repeat the run.
                max_length = model.length(step) / 2
            previous = model
            max_length = min(2 * max_length, MAX_STEP)
            self.state = {
                "damping": damping,
                "max_length": max_length,
                "secant": secant.matrix.tolist(),
                "is_secant_trusted": bool(secant.is_trusted),
                "previous_point": monitor.point.tolist(),
            }
            monitor.accept(trial)

    def _in_subspace(self, objective: Objective, monitor: Monitor, subspace: Subspace) -> Stop:
        damping = min(self._damping, FIRST_DAMPING)
        while True:
            model = _QuadraticModel(objective, monitor.point, subspace.basis())
            full_step = model.step(MIN_DAMPING, model.residual)
            full_decrease = model.decrease(full_step)
            if monitor.is_noise(full_decrease, len(full_step)) or model.length(full_step) < MIN_STEP:
                return Stop(True, SETTLED)
            while True:
                step, damping = model.limited_step(damping, MAX_STEP)
                trial, loss = model.attempt(step, damping, monitor.loss)
                # The damping changes more slowly here: long early steps saturate a network's units for good.
                factor = _damping_factor(monitor.loss - loss, model.decrease(step)) ** 0.5
                self._damping = damping = max(damping * factor, MIN_DAMPING)
                if loss < monitor.loss:
                    break
                if model.length(step) < MIN_STEP or monitor.history[-1] < MIN_MISFIT:
                    return monitor.stalled(full_decrease)
            subspace.update(model.jacobian, damping * model.jacobian_norm)
            monitor.accept(trial)
            # Where the network is far from linear, the quadratic model goes on promising what no step delivers.
            if monitor.is_noise(monitor.recent_gain(), len(full_step)):
                return Stop(True, UNCHANGED)


def _damping_factor(decrease: float, predicted_decrease: float) -> float:
    """The better the quadratic model has predicted a step's decrease of the loss, the less the next is damped."""
    gain_ratio = decrease / (predicted_decrease or 1.0)
    if gain_ratio > 0.9:
        return 0.1
    if gain_ratio > 0.5:
        return 0.4
    if gain_ratio > 0.1:
        return 1.0
    return 3.0


def needs_own_axis(scaling: Scaling) -> np.ndarray:
    """Which unknowns cannot be mixed in a subspace: those with bounds, or with a prior that is not alike for all."""
    return (scaling.has_prior & ~scaling.has_weight_prior) | np.isfinite(scaling.lower) | np.isfinite(scaling.upper)


class _QuadraticModel:
    """The loss after a step p from `point`, as |r + J p|² / 2 + pᵀ S p / 2.

    A step has one entry for each column of the (unknowns, directions) `basis`, or without one for each unknown.

    Attributes:
        residual: r, as (residuals,).
        jacobian: J, as (residuals, directions).
        jacobian_norm: Its largest singular value, |J|.
        second_order: S / |J|², from a `Secant`; or None for plain Gauss-Newton.
    """

    second_order: np.ndarray | None = None

    def __init__(self, objective: Objective, point: np.ndarray, basis: np.ndarray | None) -> None:
        self._objective = objective
        self._point = point
        self.jacobian = objective.jvp(basis)
        self.residual = objective.residual
        self._basis = np.eye(len(point)) if basis is None else basis
        self._orthogonal, self._triangular = np.linalg.qr(self.jacobian)
        self.jacobian_norm = np.linalg.norm(self._triangular, 2) or 1.0
        # A direction is either one unknown's axis, or mixes unknowns that have no bounds.
        axes = np.abs(self._basis).argmax(axis=0)
        self._lower = (objective.scaling.lower - point)[axes]
        self._upper = (objective.scaling.upper - point)[axes]

    def step(self, damping: float, residual: np.ndarray) -> np.ndarray:
        """The damped step within the bounds that best cancels `residual`."""
        count = self._basis.shape[1]
        system = np.vstack([self._triangular / self.jacobian_norm, damping * np.eye(count)])
        target = -self._orthogonal.T @ residual / self.jacobian_norm
        # The bounded solver's tolerances are absolute, so it gets a problem of size one.
        unit = np.linalg.norm(target) or 1.0
        target = np.pad(target / unit, (0, count))
        if self.second_order is not None:
            system, target = _with_second_order(system, target, self.second_order)
        bounds = (self._lower / unit, self._upper / unit)
        return unit * scipy.optimize.lsq_linear(system, target, bounds, method="bvls", tol=1e-15).x

    def limited_step(self, damping: float, max_length: float) -> tuple[np.ndarray, float]:
        """A step of at most that length, and its damping, which is doubled as often as that takes."""
        step = self.step(damping, self.residual)
        while self.length(step) > max_length:
            damping *= 2
            step = self.step(damping, self.residual)
        return step, damping

    def length(self, step: np.ndarray) -> float:
        """The most that `step` moves any unknown."""
        return float(np.abs(self._basis @ step).max())

    def decrease(self, step: np.ndarray) -> float:
        """What `step` should take off the loss."""
        return self._decrease(step, self.second_order)

    def update_secant(self, secant: Secant, previous: "_QuadraticModel", full_step: np.ndarray) -> None:
        """Update S from the Jacobian's change since the `previous` model: S p ≈ (J - J_previous)ᵀ r."""
        step = self._point - previous._point
        # What counts is S at the minimum, so take the residual that the `full_step` there would leave.
        final_residual = self.residual + self.jacobian @ full_step
        second_order_change = final_residual @ self.jacobian - final_residual @ previous.jacobian
        gradient_change = second_order_change + self._triangular.T @ (self._triangular @ step)
        secant.update(step, second_order_change / self.jacobian_norm**2, gradient_change)

    def predicts_better_with(self, second_order: np.ndarray, step: np.ndarray, decrease: float) -> bool:
        """Whether the actual `decrease` of a `step` is nearer to the model's with that term than without."""
        error_with = abs(decrease - self._decrease(step, second_order))
        error_without = abs(decrease - self._decrease(step, None))
        return error_with < error_without

    def attempt(self, step: np.ndarray, damping: float, current_loss: float) -> tuple[np.ndarray, float]:
        """The point after `step`, and its loss.

        A step that falls well short of its prediction gets a second-order correction, with which it follows a curved
        valley. That is geodesic acceleration (Transtrum and Sethna, 2012), with the whole step as finite difference.
        """
        trial, loss = self._evaluate(step)
        predicted_decrease = self.decrease(step)
        predicted_loss = current_loss - predicted_decrease
        tolerance = min(predicted_loss + 1e-4 * current_loss, 0.3 * predicted_decrease)
        if np.isfinite(loss) and loss - predicted_loss > tolerance:
            # r(x + p) - J p is r(x) plus the residual's curvature along p. It costs no new Jacobian.
            corrected_step = self.step(damping, self._objective.residual - self.jacobian @ step)
            if self.length(corrected_step - step) < self.length(step):
                corrected_trial, corrected_loss = self._evaluate(corrected_step)
                if corrected_loss < loss:
                    return corrected_trial, corrected_loss
        return trial, loss

    def _decrease(self, step: np.ndarray, second_order: np.ndarray | None) -> float:
        change = self.jacobian @ step
        decrease = -float(change @ (self.residual + change / 2))
        if second_order is None:
            return decrease
        return decrease - self.jacobian_norm**2 * float(step @ second_order @ step) / 2

    def _evaluate(self, step: np.ndarray) -> tuple[np.ndarray, float]:
        scaling = self._objective.scaling
        trial = np.clip(self._point + self._basis @ step, scaling.lower, scaling.upper)
        return trial, self._objective.attempt(trial)


def _with_second_order(system: np.ndarray, target: np.ndarray, added: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares with the same gradient, and with `added` in its Hessian.

    With system = U Σ Vᵀ and Σ⁻¹ Vᵀ added V Σ⁻¹ = W Λ Wᵀ, the new system is (1 + Λ)^½ Wᵀ Σ Vᵀ. Negative eigenvalues
    are left out: they would lengthen the step, which would then leave a curved valley.
    """
    left, singular_values, right = np.linalg.svd(system, full_matrices=False)
    eigenvalues, eigenvectors = np.linalg.eigh(right @ added @ right.T / np.outer(singular_values, singular_values))
    roots = np.sqrt(1 + np.maximum(eigenvalues, 0))
    new_system = (roots[:, None] * eigenvectors.T * singular_values) @ right
    new_target = eigenvectors.T @ (left.T @ target) / roots
    return new_system, new_target
