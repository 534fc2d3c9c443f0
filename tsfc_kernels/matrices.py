"""PETSc matrices that act on NumPy vectors, and interpolations as such matrices."""

from typing import Any

import firedrake
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from tsfc_kernels.c_loop import compiling


class Matrix:
    """A compact copy of a PETSc matrix. Vectors may have a leading axis, to multiply several at once.

    To save a copy, a product lies in the matrix's own memory, and holds only until its next use.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        starts, columns, entries = matrix.getValuesCSR()
        rows = scipy.sparse.csr_array((entries, columns, starts), (len(starts) - 1, matrix.getSize()[1]))
        # Firedrake keeps room for every pair of components, and about half of those never couple.
        rows.eliminate_zeros()
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        self.matrix = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
        self._source, self._target = self.matrix.createVecs()
        self._input = self._source.array_w
        self._output = self._target.array_w
        self._transposed: Matrix | None = None
        self._blocks: dict[int, tuple[PETSc.Mat, PETSc.Mat]] = {}

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        """The product with `vector`."""
        if vector.ndim > 1:
            return self._multiply_several(vector)
        self._input[:] = vector
        # Otherwise PETSc may still believe that the vector is zero, and not clear it when it is next a result.
        self._source.stateIncrease()
        self.matrix.mult(self._source, self._target)
        return self._output

    def transposed(self, vector: np.ndarray) -> np.ndarray:
        """The transpose's product with `vector`."""
        if vector.ndim > 1:
            self._transposed = self._transposed or Matrix(self.matrix.transpose(PETSc.Mat()))
            return self._transposed(vector)
        self._output[:] = vector
        self._target.stateIncrease()
        self.matrix.multTranspose(self._target, self._source)
        return self._input

    def _multiply_several(self, vectors: np.ndarray) -> np.ndarray:
        if len(vectors) == 1:
            return self(vectors[0])[None]
        if len(vectors) not in self._blocks:
            block = PETSc.Mat().createDense((self._source.sizes, (None, len(vectors))), comm=self.matrix.comm)
            block.assemble()
            self._blocks = {len(vectors): (block, self.matrix.matMult(block))}
        block, product = self._blocks[len(vectors)]
        block.getDenseArray()[:] = vectors.T
        return self.matrix.matMult(block, product).getDenseArray(readonly=True).T.copy()


@compiling()
def interpolation_matrix(expression: Expr, space: Any) -> Matrix:
    """The matrix that interpolates `expression`, which is linear in a trial function, into `space`."""
    return Matrix(firedrake.assemble(firedrake.interpolate(expression, space), mat_type="aij").petscmat)


@compiling()
def point_matrix(space: Any, points: np.ndarray, tolerance: float = 1e-3) -> tuple[Matrix, np.ndarray]:
    """The matrix that evaluates a function of `space` at `points`, and which of them this rank got.

    Every rank passes the same points. One that lies outside the mesh by more than `tolerance` of a cell
    goes to no rank. Rows run over this rank's points, and within each over the function's components.
    """
    mesh = space.mesh()
    cloud = firedrake.VertexOnlyMesh(mesh, points, missing_points_behaviour="ignore", tolerance=tolerance)
    given = firedrake.Function(firedrake.FunctionSpace(cloud.input_ordering, "DG", 0))
    given.dat.data_wo[:] = np.arange(len(given.dat.data_ro))
    numbers = firedrake.assemble(firedrake.interpolate(given, firedrake.FunctionSpace(cloud, "DG", 0)))
    shape = space.value_shape
    target = firedrake.TensorFunctionSpace(cloud, "DG", 0, shape) if shape else numbers.function_space()
    return interpolation_matrix(firedrake.TrialFunction(space), target), numbers.dat.data_ro.astype(int)
