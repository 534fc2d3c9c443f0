"""Solves with a Jacobian whose entries lie in a narrow band, as those of a column do."""

import numpy as np

from firedrake_visco.errors import SolverError
from firedrake_visco.models.solvers.jacobian import Jacobian
from firedrake_visco.models.solvers.petsc_solver import SolverStatistics
from firedrake_visco.models.system import System
from tsfc_kernels import Band

# The furthest that an entry may lie from the diagonal. In a wider band, PETSc's sparse factors solve faster.
MAX_WIDTH = 6


class BandSolver:
    """Stands in for the `PetscSolver` of the method "direct", which takes far longer to set up than to factorize."""

    method = "direct"

    def __init__(self, band: Band, jacobian: Jacobian, statistics: SolverStatistics) -> None:
        self._band = band
        self._jacobian = jacobian
        self._statistics = statistics
        self._is_factorized = False

    def forget(self) -> None:
        """The Jacobian has changed."""
        self._is_factorized = False

    def solve(self, right: np.ndarray, transposed: bool, once: bool, tolerance: float | None) -> np.ndarray:
        """As `LinearSolver.solve`."""
        statistics = self._statistics
        if not self._is_factorized:
            statistics.setups += 1
            if not self._band.factorize():
                raise SolverError("the linear solver failed, as its matrix is singular or not finite")
            self._is_factorized = True
        count = len(right) if right.ndim > 1 else 1
        statistics.solves += count
        statistics.iterations += count
        jacobian = self._jacobian
        return jacobian.solution(self._band.solve(jacobian.right_side(right, transposed), transposed), transposed)


def narrow_band(system: System, jacobian: Jacobian) -> Band | None:
    """The band of an assembled Jacobian, if that is narrow and on one rank."""
    matrix = jacobian.matrix
    # The count of entries settles it for most large matrices, without ordering them.
    if system.mesh.comm.size > 1 or matrix.getInfo()["nz_used"] > (2 * MAX_WIDTH + 1) * matrix.getSize()[0]:
        return None
    band = Band(matrix)
    return band if band.width <= MAX_WIDTH else None
