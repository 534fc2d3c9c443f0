"""The reservoir's cells as a small model of their own: its nodes, its Gauss points, and the strain between them."""

import firedrake
import numpy as np
import scipy.sparse
import ufl
from mpi4py import MPI

from firedrake_visco.models.geometry.sites import node_positions
from firedrake_visco.models.model import Model
from firedrake_visco.models.stepping.current_inputs import derivative
from tsfc_kernels import KernelMap, Values, global_nodes, on_cells


class Reservoir:
    """Every rank holds all the degrees of freedom of the cells in the mask `cells`, and the points of its own.

    Vectors and arrays over the points may have a leading axis. The methods with a law's input are `LawInput`'s.

    Attributes:
        size: The number of degrees of freedom.
        owned: Those that this rank owns, among the model's; `places` has them among the reservoir's.
        rows: All of them, in the model's numbers over all ranks.
        cells: This rank's, among its owned ones.
        points: This rank's Gauss points, among the model's. They go cell by cell.
        cell_of_point: The cell of each, counted within this rank's share of the reservoir.
    """

    def __init__(self, model: Model, cells: np.ndarray) -> None:
        mesh = model.mesh
        self.comm = mesh.comm
        self._is_own = cells[mesh.cell_numbers]
        self._whole_size = Values(model.increment).size
        self.cells = np.flatnonzero(self._is_own)

        cell_nodes = global_nodes(model.space)[mesh.nodes_of_cells(model.space)[self._is_own]]
        nodes = np.unique(np.concatenate(self.comm.allgather(cell_nodes.ravel())))
        cell_nodes = np.searchsorted(nodes, cell_nodes)
        width = mesh.dimension
        self.rows = (width * nodes[:, None] + np.arange(width)).ravel()
        self.size = len(self.rows)
        first = sum(self.comm.allgather(self._whole_size)[: self.comm.rank])
        self.places = np.flatnonzero((first <= self.rows) & (self.rows < first + self._whole_size))
        self.owned = self.rows[self.places] - first
        entries = width * cell_nodes[..., None] + np.arange(width)
        self._entries = entries.reshape(len(entries), width * cell_nodes.shape[1])
        count = self._entries.size
        self._sums = scipy.sparse.csr_array(
            (np.ones(count), (self._entries.ravel(), np.arange(count))), (self.size, count)
        )

        gauss = model.gauss()
        by_cell = np.argsort(gauss.cells, kind="stable")
        self.points = by_cell[self._is_own[gauss.cells[by_cell]]]
        self._each = self.comm.allreduce(int(np.bincount(gauss.cells, minlength=1)[0]), MPI.MAX)
        self.cell_of_point = np.repeat(np.arange(len(cell_nodes)), self._each)
        self._shape = (len(self.points), model.geometry.components)
        self._weights = np.repeat(gauss.weights[self.points, None], self._shape[1], axis=1)
        positions = self.gather(node_positions(model.space).ravel()).reshape(-1, width)
        self._matrices = self._strain_matrices(model, _colours(self.comm.allgather(cell_nodes), positions))

    def restricted(self, form: ufl.Form) -> ufl.Form:
        """The same integrals, over the reservoir alone."""
        return on_cells(form, self._is_own)

    def gather(self, whole: np.ndarray) -> np.ndarray:
        """The reservoir's entries of a vector over the model's owned degrees of freedom."""
        found = np.zeros((*whole.shape[:-1], self.size))
        found[..., self.places] = whole[..., self.owned]
        return self._summed(found)

    def spread(self, vector: np.ndarray) -> np.ndarray:
        """The reverse, with zeros outside the reservoir."""
        whole = np.zeros((*vector.shape[:-1], self._whole_size))
        whole[..., self.owned] = vector[..., self.places]
        return whole

    def strain(self, fields: np.ndarray) -> np.ndarray:
        """(..., points, components)."""
        columns = np.atleast_2d(fields).T
        strain = self._matrices @ columns[self._entries]
        return np.ascontiguousarray(strain.transpose(2, 0, 1)).reshape(*fields.shape[:-1], *self._shape)

    by_increment = strain

    def __call__(self, increment: np.ndarray, history: np.ndarray) -> np.ndarray:
        """What the laws take in a step by this `increment`."""
        return self.strain(increment)

    def by_increment_transposed(self, cotangent: np.ndarray) -> np.ndarray:
        """The transpose of `strain`."""
        batch = cotangent.shape[:-2]
        count = int(np.prod(batch))
        columns = cotangent.reshape(count, *self._matrices.shape[:2]).transpose(1, 2, 0)
        in_cells = self._matrices.mT @ np.ascontiguousarray(columns)
        total = self._sums @ in_cells.reshape(self._entries.size, count)
        return self._summed(np.ascontiguousarray(total.T).reshape(*batch, self.size))

    def force(self, stress: np.ndarray) -> np.ndarray:
        """What a stress puts on the nodes."""
        return self.by_increment_transposed(stress * self._weights)

    def forces_of_cells(self, factors: np.ndarray, stress: np.ndarray) -> np.ndarray:
        """The (count, size) forces of one `stress` times (count, cells) `factors`."""
        count, height, _ = self._matrices.shape
        in_cells = (self._weights * stress).reshape(count, 1, height) @ self._matrices
        places = (self._entries.ravel(), np.repeat(np.arange(count), self._entries.shape[1]))
        by_cell = scipy.sparse.csr_array((in_cells.ravel(), places), (self.size, count))
        return self._summed(np.ascontiguousarray((by_cell @ factors.T).T))

    def force_transposed(self, cotangent: np.ndarray) -> np.ndarray:
        """The stress's cotangent, from the force's."""
        return self.strain(cotangent) * self._weights

    def stiffness(self, tangents: np.ndarray) -> scipy.sparse.csr_array:
        """The matrix of the whole reservoir, from this rank's (points, components, components)."""
        count, height, width = self._matrices.shape
        at_points = self._matrices.reshape(*self._shape, width)
        stresses = (self._weights[..., None] * tangents) @ at_points
        entries = self._matrices.mT @ stresses.reshape(count, height, width)
        rows = np.repeat(self._entries, width, axis=1).ravel()
        columns = np.tile(self._entries, width).ravel()
        own = scipy.sparse.csr_array((entries.ravel(), (rows, columns)), (self.size, self.size))
        return own if self.comm.size == 1 else sum(self.comm.allgather(own))

    def _summed(self, vector: np.ndarray) -> np.ndarray:
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, vector)
        return vector

    def _strain_matrices(self, model: Model, colours: np.ndarray) -> np.ndarray:
        """(cells, points × components, degrees of freedom of a cell), from the model's own virtual work.

        No cell has two nodes of one colour, so one pass of the kernel gives a column of every cell's matrix.
        """
        stress = firedrake.Function(model.gauss().space(self._shape[1:]))
        work = ufl.replace(model.virtual_work, {model.law_stress: stress})
        force = KernelMap(derivative(self.restricted(work), stress))
        count, size = self._entries.shape
        height = self._each * self._shape[1]
        width = model.mesh.dimension
        matrices = np.zeros((count, height, size))
        passes = (width * colours[:, None] + np.arange(width)).ravel()
        for number in np.unique(passes):
            is_moved = passes == number
            whole = force.transposed(self.spread(1.0 * is_moved)).reshape(-1, self._shape[1])
            strain = (whole[self.points] / self._weights).reshape(count, height)
            cells, columns = np.nonzero(is_moved[self._entries])
            matrices[cells, :, columns] = strain[cells]
        return matrices


def _colours(cell_nodes_by_rank: list[np.ndarray], positions: np.ndarray) -> np.ndarray:
    """A number for each node that differs from those of all nodes with which it shares a cell."""
    cell_nodes = np.concatenate(cell_nodes_by_rank)
    cells = np.repeat(np.arange(len(cell_nodes)), cell_nodes.shape[1])
    incidence = scipy.sparse.csr_array((np.ones(cell_nodes.size), (cell_nodes.ravel(), cells)))
    neighbours = incidence @ incidence.T
    colours = np.full(len(positions), -1)
    # Row by row, a lattice takes the fewest colours.
    for node in np.lexsort(positions.T[::-1].round(3)):
        taken = set(colours[neighbours.indices[neighbours.indptr[node] : neighbours.indptr[node + 1]]].tolist())
        colours[node] = min(set(range(len(taken) + 1)) - taken)
    return colours
