"""What the mesh's columns of reservoir cells say about the faults among them."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch
from scipy.spatial import KDTree
from torch import Tensor

from firedrake_visco.files.data.reservoirs.faults import FaultPoints
from firedrake_visco.models.materials.contract import PointLaw
from firedrake_visco.models.model import Model

# A cell's state is the changes of its effective stress (6), of b p and of p; its strain (6); and two pairs of moduli.
STRESS, STRAIN, MODULI = slice(0, 8), slice(8, 14), slice(14, 18)
# Its drivers are the three numbers of a slab in the local solution, and the smooth stress (6).
SLAB, SMOOTH = slice(0, 3), slice(3, 9)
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
        self._across = (outer_product(normals, normals) / (normals**2).sum(axis=1, keepdims=True))[own]
        # As (3, the reservoir's cells): the cell just above the reservoir, the cell itself, and the one just below.
        self._stack = np.array([self._beside("overburden", 1)[own], self.cells, self._beside("underburden", -1)[own]])

    def __len__(self) -> int:
        return len(self._numbers)

    def sides(self, points: FaultPoints) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        """What takes the columns' slabs to each point's two sides, as (2 points, columns); and their smooth stress."""
        places = points.positions[:, :2]
        count = min(_NEIGHBOURS, len(self))
        distances, nearest = KDTree(self._centres).query(places, list(range(1, count + 1)))
        filling = self._filling[nearest]
        # A cell at the reservoir's rim has only a share of its pressure, but all of its law. So full cells go first.
        fullness = filling.clip(max=1) ** 8
        nearness = fullness * np.exp(-_DECAY * (distances**2 - distances[:, :1] ** 2) / self.widths.prod())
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
        """The drivers of the reservoir's cells from their states, for any law.

        The rock just above and below a thin reservoir shares the traction on its top and the strain along it, from
        which that rock's stress follows. The reservoir has a horizontal stress of its own besides. The local solution
        includes that, so it is taken off the mesh's stress. It acts along the mesh's layer, which slopes at a throw.
        """
        effective, loading, pressure = states[:, STRESS].split([6, 1, 1], dim=1)
        cover_lame, cover_shear, lame, shear = states[:, MODULI].split(1, dim=1)
        identity = torch.tensor([1, 1, 1, 0, 0, 0])
        across = torch.from_numpy(self._across)
        along = identity - across
        parts = torch.stack([across, along / 2], dim=1) * torch.from_numpy(DOUBLE_DOT)
        # Each as the component across the layer, and the mean one along it.
        stress_across, stress_along = (parts * effective[:, None]).sum(dim=2).split(1, dim=1)
        strain_across, strain_along = (parts * states[:, None, STRAIN]).sum(dim=2).split(1, dim=1)

        cover_strain = (stress_across - loading - 2 * cover_lame * strain_along) / (cover_lame + 2 * cover_shear)
        cover_stress = cover_lame * (cover_strain + 2 * strain_along) + 2 * cover_shear * strain_along
        own_stress = stress_along - loading - cover_stress

        # The inelastic strain. A loss of volume alike in all directions shows in the stress, and a flow in shear
        # relieves the fault. What is left is a vertical shortening: the part that is both a loss and a flattening.
        loss = (stress_across + 2 * stress_along) / (3 * lame + 2 * shear) - strain_across - 2 * strain_along
        flattening = (stress_across - stress_along) / (2 * shear) - strain_across + strain_along
        shortening = torch.stack([loss, flattening, 0 * loss]).median(dim=0).values
        amplitude = own_stress + 2 * shear * (lame + shear) / (lame + 2 * shear) * shortening
        return torch.cat([amplitude, own_stress, pressure, effective - loading * identity - own_stress * along], dim=1)

    def moduli(self) -> Tensor:
        """This rank's share of (cells, 4): the Lamé and the shear modulus of each cell's cover, and of the cell.

        They are those with no time to flow. The cover is the mean of the rock just above and just below.
        """
        above, own, below = (
            self._moduli_in(cells, lambda law, strain: law.elastic_stress(strain)) for cells in self._stack
        )
        return torch.cat([(above + below) / 2, own], dim=1)

    def contrasts(self, duration: float) -> np.ndarray:
        """By what factor the shear modulus above or below each column differs from its own. Linear laws have crept."""

        def relaxed(law: PointLaw, strain: Tensor) -> Tensor:
            if law.linearity != "linear":
                return law.elastic_stress(strain)
            return law.step(strain, strain.new_zeros(law.count, law.state_size), duration)[0]

        with torch.no_grad():
            moduli = np.column_stack([self._moduli_in(cells, relaxed)[:, 1] for cells in self._stack])
        logarithms = self.means @ np.log(self._model.mesh.comm.allreduce(moduli).clip(min=1))
        return np.exp(np.abs(logarithms - logarithms[:, 1:2]).max(axis=1))

    def _moduli_in(self, cells: np.ndarray, stress_of: Callable[[PointLaw, Tensor], Tensor]) -> Tensor:
        """The (cells, 2) Lamé and shear modulus under a vertical strain; zero for those of other ranks."""
        model = self._model
        assert model.operator is not None
        distinct, places = np.unique(cells, return_inverse=True)
        found = torch.zeros(len(distinct), 2, dtype=torch.float64)
        for _, law, points in model.operator.parts:
            # One Gauss point stands for its cell.
            numbers = model.mesh.cell_numbers[model.gauss().cells[points]]
            inside = np.flatnonzero(np.isin(numbers, distinct))
            numbers, first = np.unique(numbers[inside], return_index=True)
            if len(numbers):
                stress = stress_of(law.at(inside[first]), law.identity(6)[2].expand(len(first), -1)).cpu()
                lame = stress[:, :2].mean(dim=1)
                moduli = torch.stack([lame, (stress[:, 2] - lame) / 2], dim=1)
                found = found.index_add(0, torch.from_numpy(np.searchsorted(distinct, numbers)), moduli)
        return found[places]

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
