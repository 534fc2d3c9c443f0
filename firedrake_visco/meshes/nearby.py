"""Finds the points that lie near others."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree


def pairs_within(points: NDArray, distance: float) -> NDArray:
    """The (pairs, 2) numbers of the points that are no further apart than that."""
    return KDTree(points - _origin(points)).query_pairs(distance, output_type="ndarray")


def nearest_of(points: NDArray, targets: NDArray) -> NDArray:
    """For each target, the number of the nearest point."""
    origin = _origin(points)
    return KDTree(points - origin).query(targets - origin)[1]


def _origin(points: NDArray) -> NDArray:
    """Well outside the points.

    SciPy parts equal coordinates at the next number after them. After zero that is a subnormal one, which compiled
    kernels make the processor flush to zero, and then the tree never ends.
    """
    return points.min(axis=0) - (np.ptp(points, axis=0).max() or 1.0)
