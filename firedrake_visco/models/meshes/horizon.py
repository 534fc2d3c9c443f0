"""The surface that a built-in grid's top follows."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import LinearNDInterpolator

from firedrake_visco.errors import InputError


class Horizon:
    """Linear between its (points, dimension) `points`, whose last coordinate is a height. Three in 3D make a plane."""

    def __init__(self, points: ArrayLike, dimension: int) -> None:
        try:
            self.points = np.array(points, dtype=float)
        except (TypeError, ValueError):
            self.points = np.zeros(0)
        if dimension == 1:
            raise InputError("a column has no top to follow. Remove top.")
        if self.points.shape[1:] != (dimension,) or len(self.points) < dimension or not np.isfinite(self.points).all():
            raise InputError(
                f"the grid's top needs {dimension} or more points, each of {dimension} finite coordinates."
            )
        plan = self.points[:, :-1]
        if len(np.unique(plan, axis=0)) < len(plan) or np.linalg.matrix_rank(plan - plan[0]) < dimension - 1:
            raise InputError("the points of the grid's top must differ in plan, and in 3D must not lie on one line.")

    def __call__(self, plan: np.ndarray) -> np.ndarray:
        """The heights at (places, dimension - 1). They are NaN beyond the points, unless those make a line or plane."""
        origin = self.points[0, :-1]
        known = self.points[:, :-1] - origin
        heights = self.points[:, -1]
        if len(known) == self.points.shape[1]:
            return heights[0] + (plan - origin) @ np.linalg.solve(known[1:], heights[1:] - heights[0])
        # A place on the very rim must not fall outside by round-off.
        places = (plan - origin - known.mean(axis=0)) * (1 - 1e-12) + known.mean(axis=0)
        if known.shape[1] == 1:
            order = np.argsort(known[:, 0])
            return np.interp(places[:, 0], known[order, 0], heights[order], np.nan, np.nan)
        return LinearNDInterpolator(known, heights)(places)
