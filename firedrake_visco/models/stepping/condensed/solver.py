"""Solves with the Jacobian of a reservoir in its condensed cover. Every rank makes the same solve."""

import numpy as np
import scipy.linalg
import scipy.sparse
from firedrake.petsc import PETSc

from firedrake_visco.errors import SolverError
from firedrake_visco.models.solvers.petsc_solver import SolverStatistics
from firedrake_visco.models.solvers.recipes import factorizer
from firedrake_visco.models.stepping.condensed.cover import Cover
from firedrake_visco.models.stepping.condensed.reservoir import Reservoir
from firedrake_visco.models.stress.tangent import SiteMatrices
from tsfc_kernels import petsc_matrix

# The share of a solution that may be wrong, unless a solve says otherwise.
TOLERANCE = 1e-8
# An old factorization serves for as long as each pass shrinks the error by this much.
CONTRACTION = 0.1
# For more right-hand sides than this, a new one costs less than the passes. So it does after so many further passes.
MAX_RIGHT_SIDES = 4
MAX_PASSES = 30


class _Factorization:
    """Of the sparse part. The cover's release is put back by the formula of Woodbury."""

    def __init__(self, reservoir: Reservoir, cover: Cover, tangent: SiteMatrices) -> None:
        self.tangents = tangents = tangent.matrices.copy()
        self._release = cover.release
        matrix = scipy.sparse.csr_array(reservoir.stiffness(tangent.at_points()) + cover.clamped)
        self.scale = 1 / np.sqrt(np.abs(matrix.diagonal()))
        skew = np.abs(tangents - tangents.mT).max(initial=0) > 1e-13 * np.abs(tangents).max(initial=0)
        self._is_symmetric = not reservoir.comm.allreduce(int(skew))
        self._factors = PETSc.PC().create(PETSc.COMM_SELF)
        self._factors.setOperators(petsc_matrix(matrix, matrix.shape, PETSc.COMM_SELF, 3))
        self._factors.setType("cholesky" if self._is_symmetric else "lu")
        self._factors.setFactorSolverType(factorizer(self._is_symmetric, ranks=1))
        self._factors.setUp()
        if self._factors.getFailedReason():
            raise SolverError("the reservoir's stiffness could not be factorized")
        self._corrections: dict[bool, tuple[np.ndarray, np.ndarray]] = {}

    def solve(self, rights: np.ndarray, transposed: bool) -> np.ndarray:
        """For (count, size) right-hand sides."""
        transposed = transposed and not self._is_symmetric
        if transposed not in self._corrections:
            answers = self._solve_clamped(self._release.T, transposed)
            inverse = scipy.linalg.inv(np.eye(len(answers)) - answers @ self._release, check_finite=False)
            self._corrections[transposed] = (inverse, answers)
        inverse, answers = self._corrections[transposed]
        clamped = self._solve_clamped(rights, transposed)
        return clamped + clamped @ self._release @ inverse @ answers

    def _solve_clamped(self, rights: np.ndarray, transposed: bool) -> np.ndarray:
        factors = self._factors.getFactorMatrix()
        if transposed:
            solution, right = factors.createVecs()
            solutions = np.empty(rights.shape)
            for number, row in enumerate(rights):
                right.array[:] = row
                factors.solveTranspose(right, solution)
                solutions[number] = solution.array_r
            return solutions
        block = PETSc.Mat().createDense(rights.shape[::-1], array=rights.T.copy("F"), comm=PETSc.COMM_SELF)
        solved = block.duplicate()
        factors.matSolve(block, solved)
        return solved.getDenseArray(readonly=True).T.copy()


class CondensedSolver:
    """Takes the place of a `LinearSolver`, and of its `jacobian`. It keeps the last few factorizations, so many `kept`.

    With one, it corrects for what the laws' tangent has changed since by iteration, while that is cheaper.
    """

    method = "condensed"
    is_exact = False
    least_storage = None

    def __init__(
        self, reservoir: Reservoir, cover: Cover, tangent: SiteMatrices, statistics: SolverStatistics, kept: int
    ) -> None:
        self._reservoir = reservoir
        self._cover = cover
        self._tangent = tangent
        self._statistics = statistics
        self._kept = kept
        self._factorizations: list[_Factorization] = []
        # Whether the last of those is of the present tangent.
        self._is_current = False
        self._passes = 0
        self.jacobian = self

    @property
    def scale(self) -> np.ndarray:
        """As `Jacobian.scale`."""
        return self._factorizations[-1].scale

    def weighed(self, residual: np.ndarray) -> np.ndarray:
        """As `Jacobian.weighed`."""
        return residual * self.scale

    def solve(
        self, right: np.ndarray, *, transposed: bool = False, stale: bool = False, tolerance: float | None = None
    ) -> np.ndarray:
        """As `LinearSolver.solve`."""
        rights = np.atleast_2d(right)
        self._statistics.solves += len(rights)
        self._statistics.iterations += len(rights)
        if not (stale and self._is_current):
            self._is_current = self._take_up_match()
        solutions = None
        may_iterate = len(self._factorizations) == self._kept == 1 and self._passes < MAX_PASSES
        if may_iterate and not self._is_current and len(rights) <= MAX_RIGHT_SIDES:
            solutions = self._iterate(rights, transposed, tolerance or TOLERANCE)
        if solutions is None:
            solutions = self._current().solve(rights, transposed)
        return solutions.reshape(right.shape)

    def _take_up_match(self) -> bool:
        """Make the factorization of the present tangent the last one, if there is one."""
        tangents = self._tangent.matrices
        for factorization in reversed(self._factorizations):
            pairs = ((tangents[::64], factorization.tangents[::64]), (tangents, factorization.tangents))
            if not self._reservoir.comm.allreduce(int(not all(np.array_equal(*pair) for pair in pairs))):
                self._factorizations.remove(factorization)
                self._factorizations.append(factorization)
                return True
        return False

    def _current(self) -> _Factorization:
        if not self._is_current:
            del self._factorizations[: 1 - self._kept or None]
            self._factorizations.append(_Factorization(self._reservoir, self._cover, self._tangent))
            self._statistics.setups += 1
            self._is_current = True
            self._passes = 0
        return self._factorizations[-1]

    def _iterate(self, rights: np.ndarray, transposed: bool, tolerance: float) -> np.ndarray | None:
        """Neumann's series about the last factorization; or None if it converges too slowly."""
        old = self._factorizations[-1]
        change = self._tangent.matrices - old.tangents
        term = total = old.solve(rights, transposed)
        size = first = np.linalg.norm(term / old.scale, axis=1)
        # The first term errs by no more than the tangent has changed.
        ratio = np.max(self._reservoir.comm.allgather(_largest_share(change, old.tangents)))
        while (ratio * size > tolerance * first).any():
            stress = self._tangent.times(self._reservoir.strain(term), transposed, change)
            term = -old.solve(self._reservoir.force(stress), transposed)
            total = total + term
            self._passes += 1
            self._statistics.iterations += len(rights)
            last, size = size, np.linalg.norm(term / old.scale, axis=1)
            ratio = np.max(size / np.maximum(last, np.finfo(float).tiny))
            if not ratio < CONTRACTION:
                return None
        return total


def _largest_share(change: np.ndarray, tangents: np.ndarray) -> float:
    squares = [np.einsum("psc,psc->p", matrices, matrices) for matrices in (change, tangents)]
    return float(np.sqrt(np.max(squares[0] / squares[1], initial=0)))
