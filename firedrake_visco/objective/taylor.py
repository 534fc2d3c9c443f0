"""The Taylor test of a gradient."""

import numpy as np

from firedrake_visco.objective.objective import Objective


def taylor_rate(objective: Objective, point: np.ndarray, step: float, seed: int) -> float:
    """The lowest order at which the first-order remainder falls as `step` is halved: 2 for a right gradient."""
    direction = np.random.default_rng(seed).uniform(0.5, 1.0, len(point)) * step
    direction *= np.where(point + direction > objective.scaling.upper, -1, 1)
    loss = objective.evaluate(point)
    slope = objective.gradient() @ direction
    remainders = [
        abs(objective.evaluate(point + share * direction) - loss - share * slope) for share in 0.5 ** np.arange(4)
    ]
    objective.evaluate(point)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.min(-np.diff(np.log2(remainders))))
