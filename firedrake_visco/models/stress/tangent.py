"""The material's consistent tangent, as the Jacobian reads it."""

import firedrake
import numpy as np

from firedrake_visco.models.geometry.sites import GaussPoints, Sites
from tsfc_kernels import Values


class SiteMatrices:
    """A (components, inputs) matrix at each Gauss point, or in each cell. Each law writes its own share.

    Args:
        cells: The cell of each point.
    """

    def __init__(self, cells: np.ndarray, components: int, inputs: int, is_by_cell: bool) -> None:
        self._site_of_point = cells if is_by_cell else slice(None)
        count = cells.max(initial=-1) + 1 if is_by_cell else len(cells)
        self.matrices = np.zeros((count, components, inputs))
        self._is_new = False

    def at_points(self) -> np.ndarray:
        """(points, components, inputs)."""
        return self.matrices[self._site_of_point]

    def times(self, vectors: np.ndarray, transposed: bool = False, others: np.ndarray | None = None) -> np.ndarray:
        """The products with (..., points, components) vectors; or those of `others` at the same sites."""
        matrices = (self.matrices if others is None else others)[self._site_of_point]
        matrices = matrices.mT if transposed else matrices
        if vectors.ndim == 2:
            return np.einsum("psc,pc->ps", matrices, vectors)
        return (matrices @ vectors.transpose(1, 2, 0)).transpose(2, 0, 1)

    def write(self, where: np.ndarray | slice, matrices: np.ndarray, tolerance: float = 0.0) -> None:
        """Set the sites that `where` picks, unless they change by no more than that share of their largest entry."""
        current = self.matrices[where, :, : matrices.shape[-1]]
        # A few sites mostly settle it, at a small share of the cost.
        has_many = len(current) > 64
        if (has_many and _differ(current[::64], matrices[::64], tolerance)) or _differ(current, matrices, tolerance):
            self.matrices[where, :, : matrices.shape[-1]] = matrices
            self._is_new = True


class Tangent(SiteMatrices):
    """Those of a whole mesh, which are the values of a `function`."""

    def __init__(self, points: GaussPoints, components: int, inputs: int, is_by_cell: bool) -> None:
        super().__init__(points.cells, components, inputs, is_by_cell)
        sites = Sites(points.mesh) if is_by_cell else points
        self.function = firedrake.Function(sites.space((components, inputs)))
        self._comm = sites.mesh.comm
        self._values = Values(self.function)
        self.matrices = self._values.view.reshape(-1, components, inputs)
        self._cells = sites.cells

    def moduli(self) -> tuple[np.ndarray, np.ndarray]:
        """Each owned cell's bulk and shear modulus in Pa, as means over its sites and over all directions."""
        bulk = self.matrices[:, :3, :3].sum(axis=(1, 2)) / 9
        shear = (np.trace(self.matrices, axis1=1, axis2=2) - 3 * bulk) / (2 * (self.matrices.shape[1] - 1))
        counts = np.bincount(self._cells)
        return np.bincount(self._cells, bulk) / counts, np.bincount(self._cells, shear) / counts

    def share(self) -> None:
        """Let every rank know if any has written."""
        if self._is_new if self._comm.size == 1 else self._comm.allreduce(int(self._is_new)):
            self._values.touch()
        self._is_new = False


def _differ(old: np.ndarray, new: np.ndarray, tolerance: float) -> bool:
    return old.size > 0 and not _largest(old - new) <= tolerance * _largest(old)


def _largest(values: np.ndarray) -> float:
    """In size. On a few values, `max` takes several times as long."""
    sizes = np.abs(values)
    return sizes.item(sizes.argmax())
