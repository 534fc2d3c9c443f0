"""Gauss-Newton for many unknowns, by truncated conjugate gradients in a trust region (Steihaug, 1983)."""

import numpy as np

from firedrake_visco.inverse.objective.objective import Objective
from firedrake_visco.inverse.optimizers.monitor import MAX_STEP, SETTLED, Monitor, Stop

MAX_KRYLOV_ITERATIONS = 40


def matrix_free_gauss_newton(objective: Objective, monitor: Monitor) -> Stop:
    """Minimize from the monitor's point. An earlier iterate of the conjugate gradients is a more damped step."""
    radius = 1.0
    scaling = objective.scaling
    # Among few readings, a move by one standard deviation would show in each.
    deviations = 0.3 if objective.has_few_readings else 1.0
    while True:
        steps, decreases = _iterates(objective, monitor.point, radius)
        lengths = np.abs(steps).max(axis=1)
        if lengths[-1] < 1e-10 or (lengths[-1] <= radius and monitor.is_small(decreases[-1], deviations)):
            return Stop(True, SETTLED)
        while True:
            # Take the first iterate that leaves the trust region, cut back to its edge; or else the last.
            outside = np.flatnonzero(lengths > radius)
            chosen = int(outside[0]) if len(outside) else len(steps) - 1
            share = min(1.0, radius / lengths[chosen])
            length = share * lengths[chosen]
            trial = np.clip(monitor.point + share * steps[chosen], scaling.lower, scaling.upper)
            # The quadratic model is a parabola along an iterate, with its lowest point at the iterate's end.
            predicted_decrease = share * (2 - share) * decreases[chosen]
            gain_ratio = (monitor.loss - objective.attempt(trial)) / predicted_decrease
            radius = _next_radius(radius, length, gain_ratio)
            if gain_ratio > 0:
                break
            if length < 1e-8:
                return monitor.stalled(decreases[-1])
        monitor.accept(trial)


def _next_radius(radius: float, length: float, gain_ratio: float) -> float:
    """The trust radius after a step of that `length`, from its actual over its predicted decrease."""
    if gain_ratio < 0.25:
        return length / 3
    if gain_ratio > 0.75:
        return min(max(radius, 2 * length), MAX_STEP)
    return radius


def _iterates(objective: Objective, point: np.ndarray, radius: float) -> tuple[list[np.ndarray], list[float]]:
    """The iterates for H step = -gradient, and the decrease of the loss that each predicts.

    The prior's precision is the preconditioner, so their number does not grow with the mesh.
    """
    if objective.has_few_readings:
        objective.jacobians()
    gradient = objective.gradient()
    precision = objective.prior_precision()
    is_held = objective.scaling.held_by_bounds(point, gradient)

    def restricted(vector: np.ndarray) -> np.ndarray:
        return np.where(is_held, 0.0, vector)

    residual = restricted(-gradient)
    direction = restricted(precision.solve(residual))
    product = residual @ direction
    steps = [np.zeros_like(point)]
    decreases = [0.0]
    while product > 0 and len(steps) <= MAX_KRYLOV_ITERATIONS and np.abs(steps[-1]).max() <= radius:
        action = restricted(objective.hessian_action(direction))
        step_length = product / (direction @ action)
        if not 0 < step_length < np.inf:
            break
        steps.append(steps[-1] + step_length * direction)
        decreases.append(decreases[-1] + step_length * product / 2)
        # Each iteration costs two sweeps, so stop once the last three have added little.
        if len(steps) > 3 and decreases[-1] - decreases[-4] < 0.02 * decreases[-1]:
            break
        residual = residual - step_length * action
        preconditioned = restricted(precision.solve(residual))
        next_product = residual @ preconditioned
        direction = preconditioned + next_product / product * direction
        product = next_product
    return steps, decreases
