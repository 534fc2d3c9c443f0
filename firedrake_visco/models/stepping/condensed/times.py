"""The few times of a run that stand for all, by the history of the reservoir's pressure."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
from torch import Tensor

from firedrake_visco.common.autograd import assign, flatten

# What is left of a load beside a blend of the others, as a share of the largest, may be dropped below this.
LEAST_LOAD = 3e-4
EVEN_STEPS = 4
# So many further times may be taken, where the load strays from the line through the others by this share of its peak.
MAX_TURNS = 2
LEAST_TURN = 0.25


def spanning(histories: Callable[[], np.ndarray], parameters: Sequence[Tensor]) -> tuple[np.ndarray, np.ndarray]:
    """A few times, and the (times, few) shares that blend their loads into all, whatever values the `parameters` take.

    `histories` gives the (cells, times) loads for their current values, and is linear in each. A cell may hold several
    compartments, whose own histories show only in its change with their factors.
    """
    present = histories()
    known = _of_one_size(present)
    chosen, shares = _blends(known)
    random = np.random.default_rng(0)
    for parameter in parameters:
        values = flatten([parameter])
        for _ in values:
            count = len(chosen) if known.any() else 0
            assign([parameter], values + random.uniform(size=len(values)) * max(np.abs(values).max(), 1))
            try:
                known = np.vstack([known, _of_one_size(histories() - present)])
            finally:
                assign([parameter], values)
            chosen, shares = _blends(known)
            if len(chosen) <= count:
                break
    return chosen, shares


def telling(times: np.ndarray, histories: np.ndarray) -> np.ndarray:
    """The numbers of a few of the `times`, from the first to the last, which outline the (cells, times) loads.

    Even ones alone may miss every peak of a cycle.
    """
    numbers = np.unique(np.linspace(0, len(times) - 1, EVEN_STEPS + 1).round().astype(int))
    peak = np.linalg.norm(histories, axis=0).max()
    for _ in range(MAX_TURNS):
        hats = np.array([np.interp(times, times[numbers], unit) for unit in np.eye(len(numbers))])
        strays = np.linalg.norm(histories - histories[:, numbers] @ hats, axis=0)
        if strays.max() <= LEAST_TURN * peak:
            break
        numbers = np.union1d(numbers, [strays.argmax()])
    return numbers


def _of_one_size(histories: np.ndarray) -> np.ndarray:
    sizes = np.abs(histories).max(axis=1, keepdims=True)
    return histories / np.where(sizes > 0, sizes, 1)


def _blends(histories: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times that span the others, rising, and their shares in each. Without any load, that is the first."""
    if not histories.any():
        return np.zeros(1, dtype=int), np.zeros((histories.shape[1], 1))
    triangle, order = scipy.linalg.qr(histories, mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    count = int((pivots > LEAST_LOAD * pivots[0]).sum())
    shares = np.zeros((len(order), count))
    shares[order] = scipy.linalg.solve_triangular(triangle[:count, :count], triangle[:count]).T
    rising = np.argsort(order[:count])
    return order[rising], shares[:, rising]
