"""From the drivers in the mesh's columns to the Coulomb stress at points on faults."""

import numpy as np
import scipy.sparse

from firedrake_visco.files.data.reservoirs.faults import FaultPoints
from firedrake_visco.models.recording.faults.columns import DOUBLE_DOT, SLAB, SMOOTH, Columns, outer_product
from firedrake_visco.models.recording.faults.local_solution import LocalSolution


class FaultStress:
    """The local solution of each point, plus the smooth stress that the mesh has around the reservoir.

    Attributes:
        points, columns: As given.
        to_smooth: The (points, columns) matrix of each point's mean over the columns beside it.
    """

    def __init__(self, points: FaultPoints, columns: Columns, friction: float, patch: float) -> None:
        self.points = points
        self.columns = columns
        self._local = LocalSolution(points, friction, patch)
        self._to_slabs, self.to_smooth = columns.sides(points)
        sine, cosine = np.sin(np.radians(points.dip)), np.cos(np.radians(points.dip))
        normal = np.column_stack([sine[:, None] * points.directions, cosine])
        slip = points.senses[:, None] * np.column_stack([cosine[:, None] * points.directions, -sine])
        # (points, 6): the Coulomb stress for each component of the smooth stress.
        self._coulomb = outer_product(slip + friction * normal, normal) * DOUBLE_DOT

    def at(self, drivers: np.ndarray) -> np.ndarray:
        """(points, times) in Pa, from the (columns, drivers, times)."""
        smooth = self._spread(self.to_smooth, drivers[:, SMOOTH])
        local = self._local.greatest(self._spread(self._to_slabs, drivers[:, SLAB]))
        return local + np.einsum("pc,pct->pt", self._coulomb, smooth)

    def pressures(self, drivers: np.ndarray) -> np.ndarray:
        """The (points,) mean change of the two sides' pressure, from the (columns, drivers) of one time."""
        return self._spread(self._to_slabs, drivers[:, SLAB, None])[:, 2::3, 0].mean(axis=1)

    def jacobian(self, drivers: np.ndarray) -> scipy.sparse.csr_array:
        """(points, columns × drivers), at the (columns, drivers) of one time."""
        slopes = self._local.slopes(self._spread(self._to_slabs, drivers[:, SLAB, None]))
        count = len(slopes)
        entries = []
        for matrix, factors, places in ((self._to_slabs, slopes, SLAB), (self.to_smooth, self._coulomb, SMOOTH)):
            weights = matrix.data.reshape(matrix.shape[0], -1, 1)
            values = weights * factors.reshape(matrix.shape[0], 1, -1)
            columns = drivers.shape[1] * matrix.indices[:, None] + np.arange(places.start, places.stop)
            entries.append((values.reshape(count, -1), columns.reshape(count, -1)))
        values, columns = map(np.hstack, zip(*entries, strict=True))
        starts = np.arange(0, values.size + 1, values.shape[1])
        return scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), (count, drivers.size))

    def _spread(self, matrix: scipy.sparse.csr_array, drivers: np.ndarray) -> np.ndarray:
        """From (columns, some drivers, times) to (points, those of each side, times)."""
        return (matrix @ drivers.reshape(len(drivers), -1)).reshape(len(self._coulomb), -1, drivers.shape[2])
