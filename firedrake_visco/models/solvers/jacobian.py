"""A step's Jacobian as the solvers want it: constrained, and free of units."""

import numpy as np
from firedrake.petsc import PETSc

from firedrake_visco.models.solvers.assembly import Assembly
from firedrake_visco.models.system import System


class Jacobian:
    """The matrix is scaled to a diagonal of size one. A prescribed degree of freedom has a row of the identity.

    With `positive`, rows change sign to make that diagonal positive, as multigrid needs it.
    Its degrees of freedom are those of `basis_of`.

    Attributes:
        scale: The size of each degree of freedom that the matrix feels as one.
        least_storage: While it is set, each diagonal entry is at least this far below zero, wherever this is not zero.
    """

    least_storage: np.ndarray | None = None

    def __init__(self, system: System, assembly: Assembly, positive: bool) -> None:
        self._positive = positive
        self._comm = system.mesh.comm
        self.assembly = assembly
        self._basis = assembly.basis
        self._needs_product = assembly.basis is not None and not assembly.is_reduced
        frames = system.constraints.frames
        self._turned = system.slices[frames.field] if frames else slice(0)
        self.matrix = assembly.matrix.ptap(self._basis) if self._needs_product else assembly.matrix
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._whole = (self._basis or assembly.matrix).createVecLeft()
        self._reduced = self.matrix.createVecLeft()
        self._row_factors, self._column_factors = self.matrix.createVecs()
        self._fixed = system.constraints.numbers()
        fixed_rows = (self._fixed + self.matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        self._fixed_rows = PETSc.IS().createGeneral(fixed_rows, self.matrix.comm)
        self._has_fixed = system.mesh.comm.allreduce(len(self._fixed)) > 0
        self._symmetric = None

    @property
    def shift(self) -> np.ndarray:
        """What the fixed-stress term adds to the scaled diagonal."""
        return self._rows * self._fixed_stress * self.unit

    def refresh(self) -> bool:
        """Assemble again if anything that the Jacobian reads has changed, and say whether it had."""
        if not self.assembly.refresh():
            return False
        if self._needs_product:
            self.assembly.matrix.ptap(self._basis, result=self.matrix)
        self.matrix.getDiagonal(self._reduced)
        diagonal = self._reduced.getArray(readonly=True).copy()
        if self.least_storage is not None:
            least = self._reduce(self.least_storage)
            is_raised = (least > 0) & (diagonal > -least)
            if self._comm.allreduce(int(is_raised.any())):
                diagonal[is_raised] = -least[is_raised]
                self.matrix.setDiagonal(self._vector(diagonal))
        fixed_stress = self.assembly.fixed_stress
        shift = self._reduce(fixed_stress()) if fixed_stress else np.zeros(1)
        total = diagonal + shift
        total[total == 0] = 1
        columns = 1 / np.sqrt(np.abs(total))
        self._is_negative = total < 0
        self._is_negative[self._fixed] = False
        rows = self._signs() * columns if self._positive else columns.copy()
        self.scale = self._expand(columns)
        self.scale[self._turned] = columns[self._turned]
        self._row_factors.setArray(rows)
        self._column_factors.setArray(columns)
        self.matrix.diagonalScale(self._row_factors, self._column_factors)
        if self._has_fixed:
            self.matrix.zeroRowsColumns(self._fixed_rows)
        self.unit = columns
        rows[self._fixed] = 0
        self._rows = rows
        self._columns = np.abs(rows)
        self._fixed_stress = shift
        self._symmetric = None
        return True

    def set_positive(self, positive: bool) -> None:
        """Change the rows' signs for another method, without assembling again."""
        earlier = self._signs()
        self._positive = positive
        flips = earlier * self._signs()
        self.matrix.diagonalScale(self._vector(flips))
        self._rows = flips * self._rows

    def pruned(self) -> PETSc.Mat:
        """On one rank, a copy without the zeros of what is prescribed. They would add a third to a factorization."""
        starts, columns, entries = self.matrix.getValuesCSR()
        rows = np.repeat(np.arange(len(starts) - 1, dtype=columns.dtype), np.diff(starts))
        is_free = np.ones(len(starts) - 1, dtype=bool)
        is_free[self._fixed] = False
        places = np.flatnonzero((is_free[rows] & is_free[columns]) | (rows == columns))
        csr = (np.searchsorted(places, starts).astype(starts.dtype), columns[places], entries[places])
        return PETSc.Mat().createAIJ(self.matrix.getSizes(), csr=csr, comm=self.matrix.comm)

    def has_weak_diagonal(self) -> bool:
        """Whether the fixed-stress term stands in for most of some diagonal entry, so that LU must pivot."""
        if not self.assembly.fixed_stress:
            return False
        return bool(self._comm.allreduce(int((np.abs(self.shift) > 1 - 1e-4).any())))

    def is_symmetric(self) -> bool:
        """Whether the Jacobian is its own transpose, judged by one product with each."""
        if self._symmetric is None:
            signs = self._signs()
            probe = np.cos(np.arange(len(signs)) ** 2.0)
            forward, backward = self.matrix.createVecs()
            self.matrix.mult(self._vector(probe), forward)
            self.matrix.multTranspose(self._vector(signs * probe), backward)
            backward.axpy(-1, self._vector(signs * forward.array_r))
            self._symmetric = backward.norm() <= 1e-14 * forward.norm()
        return bool(self._symmetric)

    def right_side(self, vector: np.ndarray, transposed: bool) -> np.ndarray:
        """A right-hand side for `matrix`, or for its transpose; or several along a leading axis."""
        return self._reduce(vector) * (self._columns if transposed else self._rows)

    def weighed(self, residual: np.ndarray) -> np.ndarray:
        """A residual free of units, without the reactions of the supports."""
        return self._expand(self.right_side(residual, transposed=False))

    def solution(self, vector: np.ndarray, transposed: bool) -> np.ndarray:
        """The model's degrees of freedom, from a solution with `matrix` or with its transpose."""
        return self._expand(vector * (self._rows if transposed else self._columns))

    def _signs(self) -> np.ndarray:
        return np.where(self._is_negative & self._positive, -1.0, 1.0)

    def _vector(self, values: np.ndarray) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(values, self._reduced.sizes, comm=self.matrix.comm)

    def _reduce(self, vector: np.ndarray) -> np.ndarray:
        if self._basis is None:
            return vector
        if vector.ndim > 1:
            return np.array([self._reduce(row) for row in vector])
        self._whole.array[:] = vector
        self._basis.multTranspose(self._whole, self._reduced)
        return self._reduced.array_r.copy()

    def _expand(self, vector: np.ndarray) -> np.ndarray:
        if self._basis is None:
            return vector
        if vector.ndim > 1:
            return np.array([self._expand(row) for row in vector])
        self._basis.mult(self._vector(vector), self._whole)
        return self._whole.array_r.copy()
