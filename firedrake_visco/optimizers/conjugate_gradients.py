"""Gauss-Newton for many unknowns, by conjugate gradients on the Hessian's action."""

import numpy as np

from firedrake_visco.objective.objective import Objective
from firedrake_visco.objective.priors import Precision
from firedrake_visco.optimizers.monitor import LONGEST_STEP, SETTLED, Monitor, Stop

MAX_KRYLOV_ITERATIONS = 40


def matrix_free_gauss_newton(objective: Objective, monitor: Monitor) -> Stop:
    """Minimize from the monitor's point. An earlier iterate of the conjugate gradients is a more damped step."""
    radius = 1.0
    scaling = objective.scaling
    while True:
        steps, decreases = _iterates(objective, monitor.point, radius)
        sizes = np.abs(steps).max(axis=1)
        if sizes[-1] < 1e-10 or (sizes[-1] <= radius and monitor.is_small(decreases[-1], 1.0)):
            return Stop(True, SETTLED)
        while True:
            chosen = int(np.argmax(sizes > radius)) if (sizes > radius).any() else len(steps) - 1
            share = min(1.0, radius / sizes[chosen])
            trial = np.clip(monitor.point + share * steps[chosen], scaling.lower, scaling.upper)
            achieved = (monitor.loss - objective.attempt(trial)) / (share * (2 - share) * decreases[chosen])
            size = share * sizes[chosen]
            radius = (
                size / 3 if achieved < 0.25 else min(max(radius, 2 * size), LONGEST_STEP) if achieved > 0.75 else radius
            )
            if achieved > 0:
                break
            if size < 1e-8:
                return monitor.stalled(decreases[-1])
        monitor.accept(trial)


def _iterates(objective: Objective, point: np.ndarray, radius: float) -> tuple[list[np.ndarray], list[float]]:
    """Ever better steps, and what each should take off the loss. The prior preconditions, whatever the mesh."""
    gradient = objective.gradient()
    precision = Precision(objective.loss.matrices[0])
    scaling = objective.scaling
    free = ~(((point <= scaling.lower) & (gradient > 0)) | ((point >= scaling.upper) & (gradient < 0)))
    residual = -gradient * free
    direction = precision.solve(residual) * free
    product = residual @ direction
    steps = [np.zeros_like(point)]
    decreases = [0.0]
    while product > 0 and len(steps) <= MAX_KRYLOV_ITERATIONS and np.abs(steps[-1]).max() <= radius:
        bent = objective.curvature(direction) * free
        if not 0 < (length := product / (direction @ bent)) < np.inf:
            break
        steps.append(steps[-1] + length * direction)
        decreases.append(decreases[-1] + length * product / 2)
        if len(steps) > 3 and decreases[-1] - decreases[-4] < 0.02 * decreases[-1]:
            break
        residual = residual - length * bent
        smoothed = precision.solve(residual) * free
        direction = smoothed + (residual @ smoothed) / product * direction
        product = residual @ smoothed
    return steps, decreases
