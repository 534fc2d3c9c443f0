"""SciPy's L-BFGS-B."""

import numpy as np
import scipy.optimize

from firedrake_visco.objective.objective import Objective
from firedrake_visco.optimizers.monitor import Monitor, Stop

STORED_PAIRS = 50
# Many unknowns are slower to converge, and worth a longer memory.
MAX_STORED_PAIRS = 200


def lbfgs(objective: Objective, monitor: Monitor) -> Stop:
    """Minimize from the monitor's point."""
    start = monitor.point
    gradient = objective.gradient()
    # With bounds, the first step is the whole gradient. This makes it a change of order one.
    unit = float(np.linalg.norm(gradient))
    if unit == 0:
        return Stop(True, "the gradient is zero")
    known = {start.tobytes(): gradient}

    def loss_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        loss = objective.attempt(point)
        if loss > 1e3 * monitor.loss:
            return _parabola(monitor, point, known[monitor.point.tobytes()], unit)
        if (key := point.tobytes()) not in known:
            known[key] = objective.gradient()
        return loss / unit, known[key] / unit

    def accept(point: np.ndarray) -> None:
        if (key := point.tobytes()) in known:
            gradient = known[key]
            known.clear()
            known[key] = gradient
            monitor.accept(point)

    bounds = scipy.optimize.Bounds(objective.scaling.lower, objective.scaling.upper)
    pairs = min(max(STORED_PAIRS, len(start) // 4), MAX_STORED_PAIRS)
    options = {"maxcor": pairs, "ftol": 0, "gtol": 0, "maxiter": 10**9, "maxfun": 10**9}
    result = scipy.optimize.minimize(
        loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=accept, options=options
    )
    return monitor.stalled(0.0 if "PROJECTED" in result.message else None)


def _parabola(monitor: Monitor, point: np.ndarray, gradient: np.ndarray, unit: float) -> tuple[float, np.ndarray]:
    """Stands in for a run that failed or blew up. The search goes next to its lowest point, a fifth of the way."""
    step = point - monitor.point
    bend = 2.5 * abs(gradient @ step)
    return (monitor.loss + gradient @ step + bend) / unit, (gradient + 2 * bend * step / (step @ step)) / unit
