"""What the mesh's columns of reservoir cells say about the faults among them."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
import torch
from scipy.spatial import KDTree
from torch import Tensor

from firedrake_visco.files.data.reservoirs.faults import FaultPoints
from firedrake_visco.models.materials.contract import PointLaw
from firedrake_visco.models.model import Model

# A column's state is the changes of its total stress (6) and of its pressure; its strain (6); and its cover's moduli.
STRESS, STRAIN, MODULI = slice(0, 7), slice(7, 13), slice(13, 15)
# Its drivers are the reservoir's own horizontal stress and its pressure; and the smooth stress (6).
SLAB, SMOOTH = slice(0, 2), slice(2, 8)
# What turns the products of two tensors' six components into their double dot product.
DOUBLE_DOT = np.array([1.0, 1, 1, 2, 2, 2])
_NEIGHBOURS = 12
# A column's weight at a point falls as exp(−0.75 r²), with the distance r in columns.
_DECAY = 0.75
# For a side that has no better column.
_LEAST_WEIGHT = 1e-5


class Columns:
    """The vertical stacks of the mesh's cells that hold the reservoir. Every rank knows all.

    Attributes:
        cells: The mesh's numbers of the reservoir's cells.
        means: The (columns, those cells) matrix that takes each column's mean.
        widths: Those of a column along the plan's two axes, in m.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        mesh = model.mesh
        coupling = mesh.coupling
        filling = coupling.transfer.sum(axis=1)
        self.cells = np.flatnonzero(filling > 0)
        self._numbers, own, counts = np.unique(coupling.columns[self.cells], return_inverse=True, return_counts=True)
        self.means = scipy.sparse.csr_array((1 / counts[own], (own, np.arange(len(own)))))
        # A prescribed pressure is spread over the whole of a cell that the reservoir only partly fills.
        self._filling = np.ones(len(self)) if "pressure" in model.fields else self.means @ filling[self.cells]
        self._centres = self.means @ mesh.cell_centers[self.cells, :2]
        self._axes = coupling.plan.frame.axes
        self.widths = np.array([np.diff(coupling.plan.inner_edges(axis))[0] for axis in range(2)])
        along_first, along_second = np.diff(coupling.middle, axis=1), np.diff(coupling.middle, axis=0)
        rises = np.dstack([along_first[1:] + along_first[:-1], along_second[:, 1:] + along_second[:, :-1]]) / 2
        slopes = (rises.reshape(-1, 2)[self._numbers] / self.widths) @ self._axes
        normals = np.column_stack([-slopes, np.ones(len(slopes))])
        self._across = outer_product(normals, normals) / (normals**2).sum(axis=1, keepdims=True)
        # As (3, columns): the cell just above the reservoir, one in it, and the one just below.
        inside = self.cells[np.unique(own, return_index=True)[1]]
        self._stack = np.array([self._beside("overburden", 1), inside, self._beside("underburden", -1)])

    def __len__(self) -> int:
        return len(self._numbers)

    def sides(self, points: FaultPoints) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        """What takes the columns' slabs to each point's two sides, as (2 points, columns); and their smooth stress."""
        places = points.positions[:, :2]
        count = min(_NEIGHBOURS, len(self))
        distances, nearest = KDTree(self._centres).query(places, list(range(1, count + 1)))
        filling = self._filling[nearest]
        nearness = filling * np.exp(-_DECAY * (distances**2 - distances[:, :1] ** 2) / self.widths.prod())
        widths = np.abs(points.directions @ self._axes.T) @ self.widths
        ahead = np.einsum("pnx,px->pn", self._centres[nearest] - places[:, None], points.directions) / widths[:, None]
        # The share of each column that lies on the higher side, and on the lower. A column that is cut mixes the two.
        shares = (0.5 + np.stack([-ahead, ahead], axis=1)).clip(0, 1)
        slabs = nearness[:, None] * (shares**16 + _LEAST_WEIGHT)
        # Where the mesh smooths a throw into a flexure, the stress of that has one sign within it and the other beside
        # it. The local solution has it already, and in this mean it cancels.
        smooth = nearness * (ahead**2 + _LEAST_WEIGHT)

        def matrix(entries: np.ndarray) -> scipy.sparse.csr_array:
            columns = np.broadcast_to(nearest[:, None], entries.shape)
            starts = np.arange(0, entries.size + 1, count)
            return scipy.sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(starts) - 1, len(self)))

        slabs /= (slabs * filling[:, None]).sum(axis=2, keepdims=True)
        return matrix(slabs), matrix((smooth / smooth.sum(axis=1, keepdims=True))[:, None])

    def drivers(self, states: Tensor) -> Tensor:
        """The columns' drivers from their states, for any law in the reservoir.

        The rock just above and below a thin reservoir shares the traction on its top and the strain along it, from
        which that rock's stress follows. The reservoir has a horizontal stress of its own besides. The local solution
        includes that, so it is taken off the mesh's stress. It acts along the mesh's layer, which slopes at a throw.
        """
        stress, pressure = states[:, STRESS].split([6, 1], dim=1)
        strain = states[:, STRAIN]
        lame, shear = states[:, MODULI].T
        across = torch.from_numpy(self._across)
        along = torch.tensor([1, 1, 1, 0, 0, 0]) - across
        double_dot = torch.from_numpy(DOUBLE_DOT)
        stretch = (strain * along) @ double_dot
        outer_strain = ((stress * across) @ double_dot - lame * stretch) / (lame + 2 * shear)
        outer_stress = lame * (stretch + outer_strain) + shear * stretch
        own_stress = ((stress * along) @ double_dot / 2 - outer_stress)[:, None]
        return torch.cat([own_stress, pressure, stress - own_stress * along], dim=1)

    def cover_moduli(self) -> Tensor:
        """This rank's share of the (columns, 2) Lamé and shear modulus: the mean of the cells above and below."""
        found = torch.zeros(len(self), 2, dtype=torch.float64)
        for level in (0, 2):
            for law, columns in self._laws(level):
                stress = law.elastic_stress(law.identity(6)[2]).cpu()
                lame = stress[:, :2].mean(dim=1)
                moduli = torch.stack([lame, (stress[:, 2] - lame) / 2], dim=1)
                found = found.index_add(0, torch.from_numpy(columns), moduli / 2)
        return found

    def contrasts(self, duration: float) -> np.ndarray:
        """By what factor the shear modulus above or below each column differs from its own. Linear laws have crept."""
        moduli = np.zeros(self._stack.shape)
        for level, found in enumerate(moduli):
            for law, columns in self._laws(level):
                strain = law.identity(6)[5].expand(law.count, -1)
                with torch.no_grad():
                    stress = law.elastic_stress(strain)
                    if law.linearity == "linear":
                        stress = law.step(strain, strain.new_zeros(law.count, law.state_size), duration)[0]
                found[columns] = stress[:, 5].cpu().numpy()
        logarithms = np.log(self._model.mesh.comm.allreduce(moduli).clip(min=1e-300))
        return np.exp(np.abs(logarithms - logarithms[1]).max(axis=0).clip(max=30))

    def _laws(self, level: int) -> Iterator[tuple[PointLaw, np.ndarray]]:
        """Each law at one Gauss point in each owned cell of a level of the stack, with the columns of those."""
        model = self._model
        assert model.operator is not None
        column_of_cell = np.full(len(model.mesh.cell_centers), -1)
        column_of_cell[self._stack[level]] = np.arange(len(self))
        for _, law, points in model.operator.parts:
            columns = column_of_cell[model.mesh.cell_numbers[model.gauss().cells[points]]]
            inside = np.flatnonzero(columns >= 0)
            columns, first = np.unique(columns[inside], return_index=True)
            if len(columns):
                yield law.at(inside[first]), columns

    def _beside(self, region: str, upwards: int) -> np.ndarray:
        """In each column, that region's cell which is next to the reservoir."""
        mesh = self._model.mesh
        cells = np.flatnonzero(mesh.regions[region] & np.isin(mesh.coupling.columns, self._numbers))
        cells = cells[np.argsort(upwards * mesh.cell_centers[cells, 2], kind="stable")]
        return cells[np.unique(mesh.coupling.columns[cells], return_index=True)[1]]


def outer_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The symmetric part of that of (n, 3) vectors, as the (n, 6) components xx, yy, zz, xy, yz and xz."""
    rows, columns = [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]
    return (first[:, rows] * second[:, columns] + first[:, columns] * second[:, rows]) / 2
