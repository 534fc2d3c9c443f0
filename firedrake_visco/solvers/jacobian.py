"""A step's Jacobian as the solvers want it: constrained, and free of units."""

import numpy as np
import ufl
from firedrake.petsc import PETSc

from firedrake_visco.models.model import Model
from firedrake_visco.solvers.basis import basis_of
from firedrake_visco.solvers.tangent import Tangent
from tsfc_kernels import Kernel, MatrixKernel, Watch


class Jacobian:
    """The matrix is scaled to a diagonal of size one. A prescribed unknown has a row of the identity.

    With `positive`, rows change sign to make that diagonal positive, as multigrid needs it.
    Its unknowns are those of `basis_of`.

    Attributes:
        scale: The size of each of the model's unknowns that the matrix feels as one.
        rock_version: Goes up whenever the elastic block may have changed.
        shift: What the fixed-stress term adds to the scaled diagonal.
    """

    def __init__(self, model: Model, form: ufl.Form, tangent: Tangent | None, positive: bool) -> None:
        self._positive = positive
        self._comm = model.mesh.comm
        self._tangent = tangent
        self._kernel = MatrixKernel(form)
        self._watch = Watch(form)
        fixed_stress = tangent and model.fixed_stress(tangent.function)
        # With a pore fluid there is no inertia, so the elastic block is the material's tangent alone.
        self._rock = Watch(tangent.function) if tangent and fixed_stress else None
        self.rock_version = 0
        self._fixed_stress = fixed_stress and Kernel(fixed_stress)
        self._basis = basis_of(model, self._kernel.matrix)
        self._turned = model.slices[frames.field] if (frames := model.constraints.frames) else slice(0)
        self.matrix = self._kernel.matrix.ptap(self._basis) if self._basis else self._kernel.matrix
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._whole = self._kernel.matrix.createVecLeft()
        self._reduced = self.matrix.createVecLeft()
        self._fixed = model.constraints.numbers()
        self._fixed_rows = (self._fixed + self.matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        self._has_fixed = model.mesh.comm.allreduce(len(self._fixed)) > 0
        self._symmetric = None

    def refresh(self) -> bool:
        """Assemble again if anything that the Jacobian reads has changed, and say whether it had."""
        if self._tangent:
            self._tangent.share()
        if not self._watch.changed():
            return False
        self._kernel()
        self.rock_version += self._rock is None or self._rock.changed()
        if self._basis:
            self._kernel.matrix.ptap(self._basis, result=self.matrix)
        self.matrix.getDiagonal(self._reduced)
        diagonal = self._reduced.array.copy()
        shift = self._reduce(self._fixed_stress()) if self._fixed_stress else np.zeros(1)
        total = diagonal + shift
        columns = 1 / np.sqrt(np.where(total == 0, 1.0, np.abs(total)))
        self._signs = np.where((total < 0) & self._positive, -1.0, 1.0)
        self._signs[self._fixed] = 1
        rows = self._signs * columns
        self.scale = self._expand(columns)
        self.scale[self._turned] = columns[self._turned]
        self.matrix.diagonalScale(self._vector(rows), self._vector(columns))
        if self._has_fixed:
            self.matrix.zeroRowsColumns(self._fixed_rows)
        self.unit = columns
        rows[self._fixed] = 0
        self._rows = rows
        self._columns = np.abs(rows)
        self.shift = rows * shift * columns
        self._symmetric = None
        self._watch.changed()
        return True

    def has_weak_diagonal(self) -> bool:
        """Whether the fixed-stress term stands in for most of some diagonal entry, so that LU must pivot."""
        if not self._fixed_stress:
            return False
        return bool(self._comm.allreduce(int((np.abs(self.shift) > 1 - 1e-4).any())))

    def is_symmetric(self) -> bool:
        """Whether the Jacobian is its own transpose, judged by one product with each."""
        if self._symmetric is None:
            probe = np.cos(np.arange(len(self._signs)) ** 2.0)
            forward, backward = self.matrix.createVecs()
            self.matrix.mult(self._vector(probe), forward)
            self.matrix.multTranspose(self._vector(self._signs * probe), backward)
            backward.axpy(-1, self._vector(self._signs * forward.array_r))
            self._symmetric = backward.norm() <= 1e-14 * forward.norm()
        return bool(self._symmetric)

    def right_side(self, vector: np.ndarray, transposed: bool) -> np.ndarray:
        """A right-hand side for `matrix`, or for its transpose."""
        return self._reduce(vector) * (self._columns if transposed else self._rows)

    def weighed(self, residual: np.ndarray) -> np.ndarray:
        """A residual free of units, without the reactions of the supports."""
        return self._expand(self.right_side(residual, transposed=False))

    def solution(self, vector: np.ndarray, transposed: bool) -> np.ndarray:
        """The model's unknowns, from a solution with `matrix` or with its transpose."""
        return self._expand(vector * (self._rows if transposed else self._columns))

    def _vector(self, values: np.ndarray) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(values, self._reduced.sizes, comm=self.matrix.comm)

    def _reduce(self, vector: np.ndarray) -> np.ndarray:
        if not self._basis:
            return vector
        self._whole.array[:] = vector
        self._basis.multTranspose(self._whole, self._reduced)
        return self._reduced.array_r.copy()

    def _expand(self, vector: np.ndarray) -> np.ndarray:
        if not self._basis:
            return vector
        self._basis.mult(self._vector(vector), self._whole)
        return self._whole.array_r.copy()
