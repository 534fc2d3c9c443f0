"""PETSc matrices that act on NumPy vectors, and interpolations as such matrices."""

from collections.abc import Sequence
from importlib.metadata import version
from unittest import mock

import firedrake
import numpy as np
import scipy.sparse
from finat.finiteelementbase import FiniteElementBase
from firedrake import pointquery_utils
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from firedrake.pointquery_utils import src_locate_cell
from mpi4py import MPI
from pyop2.caching import memory_and_disk_cache
from ufl.core.expr import Expr

from tsfc_kernels.c_loop import compiling
from tsfc_kernels.numbering import global_nodes
from tsfc_kernels.small_systems import Product, products_with

# With more entries that are not zero, PETSc's products are the faster.
MAX_SMALL_ENTRIES = 1500


def petsc_matrix(
    rows: scipy.sparse.csr_array,
    sizes: Sequence[tuple[int, int | None]],
    comm: MPI.Comm | PETSc.Comm,
    block_size: int | None = None,
) -> PETSc.Mat:
    """From this rank's `rows`, with the columns of all ranks. `sizes` are as PETSc takes them."""
    rows.sort_indices()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ(sizes, block_size, csr=csr, comm=comm)


class Matrix:
    """A compact copy of a PETSc matrix. Vectors may have a leading axis, to multiply several at once.

    To save a copy, a product may lie in the matrix's own memory, and holds only until its next use.

    Attributes:
        times, transposed: The product with a vector, which a call gives too; and that of the transpose.
    """

    times: Product
    transposed: Product

    def __init__(self, matrix: PETSc.Mat) -> None:
        starts, columns, entries = matrix.getValuesCSR()
        rows = scipy.sparse.csr_array((entries, columns, starts), (len(starts) - 1, matrix.getSize()[1]))
        # Firedrake keeps room for every pair of components, and about half of those never couple.
        rows.eliminate_zeros()
        if matrix.comm.size == 1 and rows.nnz <= MAX_SMALL_ENTRIES:
            self.times, self.transposed = products_with(rows)
        else:
            large = _LargeMatrix(petsc_matrix(rows, matrix.getSizes(), matrix.comm))
            self.times, self.transposed = large.__call__, large.transposed

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        """The product with `vector`."""
        return self.times(vector)


class _LargeMatrix:
    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._source, self._target = self.matrix.createVecs()
        self._input = self._source.array_w
        self._output = self._target.array_w
        self._transposed: _LargeMatrix | None = None
        self._blocks: dict[int, tuple[PETSc.Mat, PETSc.Mat]] = {}

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        if vector.ndim > 1:
            return self._multiply_several(vector)
        self._input[:] = vector
        # Otherwise PETSc may still believe that the vector is zero, and not clear it when it is next a result.
        self._source.stateIncrease()
        self.matrix.mult(self._source, self._target)
        return self._output

    def transposed(self, vector: np.ndarray) -> np.ndarray:
        if vector.ndim > 1:
            self._transposed = self._transposed or _LargeMatrix(self.matrix.transpose(PETSc.Mat()))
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
def interpolation_matrix(expression: Expr, space: WithGeometry) -> Matrix:
    """The matrix that interpolates `expression`, which is linear in a trial function, into `space`."""
    return Matrix(firedrake.assemble(firedrake.interpolate(expression, space), mat_type="aij").petscmat)


@compiling()
def point_matrix(space: WithGeometry, points: np.ndarray, tolerance: float = 1e-3) -> tuple[Matrix, np.ndarray]:
    """The matrix that evaluates a function of a Lagrange `space` at `points`, and which of them this rank got.

    Every rank passes the same points. One that lies outside the mesh by more than `tolerance` of a cell
    goes to no rank. Rows run over this rank's points, and within each over the function's components.
    """
    mesh = space.mesh()
    found, cells, places = _locate(mesh, points, tolerance)
    nodes = global_nodes(space)[space.cell_node_map().values_with_halo[cells]]
    weights = _basis(space.finat_element, places) if len(found) else np.zeros(0)
    starts = nodes.shape[1] * np.arange(len(found) + 1)
    width = space.block_size
    by_node = scipy.sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(found), space.dim() // width))
    rows = scipy.sparse.csr_array(scipy.sparse.kron(by_node, scipy.sparse.eye_array(width)))
    sizes = ((width * len(found), None), (width * space.dof_dset.size, None))
    return Matrix(petsc_matrix(rows, sizes, mesh.comm)), found


def _basis(element: FiniteElementBase, places: np.ndarray) -> np.ndarray:
    """(places, nodes): a scalar FInAT element's functions. A box's are products of those along each axis."""
    factors = getattr(getattr(element, "product", element), "factors", None)
    if factors is None:
        (table,) = element.fiat_equivalent.tabulate(0, places).values()
        return table.T
    ends = np.cumsum([factor.cell.get_spatial_dimension() for factor in factors])
    values = np.ones((len(places), 1))
    for factor, part in zip(factors, np.split(places, ends[:-1], axis=1), strict=True):
        values = np.einsum("pi,pj->pij", values, _basis(factor, part)).reshape(len(places), -1)
    return values


@memory_and_disk_cache(
    hashkey=lambda mesh, tolerance: ("locator", version("firedrake"), repr(mesh.ufl_coordinate_element()), tolerance),
    get_comm=lambda mesh, tolerance: mesh.comm,
)
def _locator_source(mesh: firedrake.MeshGeometry, tolerance: float) -> str:
    """Firedrake would write the same C anew for every mesh, which takes half a second."""
    return src_locate_cell(mesh, tolerance)


def _locate(
    mesh: firedrake.MeshGeometry, points: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """This rank's points, their cells, and their places on the reference cell. A `VertexOnlyMesh` costs far more."""
    with mock.patch.object(pointquery_utils, "src_locate_cell", _locator_source):
        cells, places, distances = mesh.locate_cells_ref_coords_and_dists(points, tolerance)
    distances[cells < 0] = np.inf
    comm = mesh.comm
    least = np.empty_like(distances)
    comm.Allreduce(distances, least, MPI.MIN)
    # Of the ranks that have an equally near cell, their own or in their halo, the first takes the point.
    claims = np.where((cells >= 0) & (distances == least), comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, claims, MPI.MIN)
    found = np.flatnonzero(claims == comm.rank)
    return found, cells[found], places[found]
