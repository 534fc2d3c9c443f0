"""The flow between a well and a cell, for each unit of mobility and of their difference in pressure."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from firedrake_visco.autograd import to_array
from firedrake_visco.flow.well_calibration import LineSource
from firedrake_visco.flow.wells import Well
from firedrake_visco.geometry.faces import Faces
from firedrake_visco.geometry.geometry import Geometry
from firedrake_visco.geometry.sites import Sites

DEFAULT_RADIUS = 0.1


class RadialInflow:
    """The well index of each perforated cell is 2π √(k₁ k₂) L / (ln(r₀ / radius) + skin), after Peaceman (1983).

    A point in 2D is a well out of the plane; in 3D, a vertical one through its cell. In axisymmetry r₀ is the radius of
    the cell's centroid, after Thiem.

    Args:
        owner: For each owned cell, the number of the well in it, or -1.
        lengths: For each owned cell, the length of a completion in it.
        permeability: (owned cells, dimension, dimension), whose shape a measured r₀ is taken for.
    """

    def __init__(
        self,
        geometry: Geometry,
        faces: Faces,
        wells: Sequence[Well],
        owner: np.ndarray,
        lengths: np.ndarray,
        permeability: Tensor,
    ) -> None:
        mesh = geometry.mesh
        self._geometry = geometry
        cells = np.flatnonzero(owner >= 0)
        numbers = owner[cells]
        # Any cell counts as a box of its own proportions and volume. A plane is a slab, and its z is out of the plane.
        sizes = mesh.cell_extents[cells]
        if not geometry.is_radial:
            sizes = sizes * (faces.volumes[cells] / sizes.prod(axis=1))[:, None] ** (1 / mesh.dimension)
        sizes = np.pad(sizes, [(0, 0), (0, 3 - mesh.dimension)], constant_values=mesh.thickness)
        directions = np.array([self._direction(well) for well in wells])
        axes = np.abs(directions).argmax(axis=1)
        others = (axes[:, None] + [1, 2]) % 3
        is_measured = [self._is_measured(direction, faces.has_gradients) for direction in directions]
        planes = np.eye(3)[others].swapaxes(1, 2)
        for number in np.flatnonzero(np.array(is_measured) & (np.abs(directions).max(axis=1) < 1)).tolist():
            planes[number] = scipy.linalg.null_space(directions[number][None])
        self._planes = torch.from_numpy(planes[numbers])
        self._widths = torch.from_numpy(np.take_along_axis(sizes, others[numbers], axis=1))
        self._lengths = torch.from_numpy(
            np.where(lengths[cells] > 0, lengths[cells], sizes[range(len(cells)), axes[numbers]])
        )
        self._centroids = torch.from_numpy(faces.centroid.dat.data_ro[cells, 0])
        radii = [
            wells[number].radius or default for number, default in zip(numbers, self._default_radii(), strict=True)
        ]
        self._radii = torch.tensor(radii, dtype=torch.float64)

        self._corrections = torch.zeros(len(cells), dtype=torch.float64)
        source = LineSource(geometry, faces.has_gradients) if any(is_measured) else None
        by_formula = to_array(self(permeability[cells])[1])
        for number in np.flatnonzero(is_measured).tolist():
            assert source is not None
            own = numbers == number
            measured = self._measure(source, wells[number], cells[own], planes[number], to_array(permeability))
            corrections = np.log(measured / to_array(self._radii)[own]) - by_formula[own]
            self._corrections[own] = torch.from_numpy(np.nan_to_num(corrections))

    def __call__(self, permeability: Tensor) -> tuple[Tensor, Tensor]:
        """The numerator and the logarithm, from the perforated cells' (cells, dimension, dimension) permeability."""
        if self._geometry.is_radial:
            mean = permeability[:, 0, 0]
            reach = self._centroids
        else:
            if permeability.shape[-1] == 2:
                # Out of the plane, the rock is as it is along x.
                permeability = (
                    torch.nn.functional.pad(permeability, (0, 1, 0, 1)) + permeability[:, :1, :1] * _OUT_OF_PLANE
                )
            across = self._planes.mT @ permeability @ self._planes
            diagonal = across.diagonal(dim1=1, dim2=2)
            mean = (diagonal.prod(dim=1) - across[:, 0, 1] ** 2).sqrt()
            reach = 0.28 * (self._widths.square() / diagonal).sum(dim=1).sqrt() / diagonal.rsqrt().sum(dim=1)
        return 2 * np.pi * mean * self._lengths, torch.log(reach / self._radii) + self._corrections

    def _direction(self, well: Well) -> np.ndarray:
        if self._geometry.is_radial:
            return np.array([0.0, 1, 0])
        line = (
            np.pad(well.ends[-1] - well.ends[0], (0, 3 - well.ends.shape[1])) if well.is_line else np.array([0.0, 0, 1])
        )
        return line / np.linalg.norm(line)

    def _is_measured(self, direction: np.ndarray, has_gradients: bool) -> bool:
        """Flow to a line within a slab converges out of its plane, where there is no mesh to measure."""
        if self._geometry.mesh.dimension == 2:
            return has_gradients and (self._geometry.is_radial or direction[2] == 1)
        return has_gradients or np.abs(direction).max() < 1 - 1e-6

    def _default_radii(self) -> np.ndarray:
        if not self._geometry.is_radial:
            return np.minimum(DEFAULT_RADIUS, 0.01 * self._widths.norm(dim=1).numpy())
        inner = self._geometry.mesh.bounds[0, 0]
        return (
            np.full(len(self._centroids), inner)
            if inner > 0
            else np.minimum(DEFAULT_RADIUS, self._centroids.numpy() / 10)
        )

    def _measure(
        self, source: LineSource, well: Well, cells: np.ndarray, plane: np.ndarray, permeability: np.ndarray
    ) -> np.ndarray:
        """r₀ in each of one well's owned `cells`."""
        mesh = self._geometry.mesh
        shapes = permeability[cells] / np.trace(permeability[cells], axis1=1, axis2=2)[:, None, None]
        shape = mesh.comm.allreduce(shapes.sum(axis=0))
        if self._geometry.is_radial:
            shape = np.diag(np.diag(shape))
            across = np.array([[1.0], [0]])
        else:
            across = plane[: mesh.dimension]
        lengths = np.zeros(len(permeability))
        if mesh.dimension == 2 and not self._geometry.is_radial:
            lengths[cells] = 1
        else:
            through = np.array([mesh.bounds[0, 0], well.ends[0, 1]]) if self._geometry.is_radial else well.ends[0]
            direction = self._direction(well)[: mesh.dimension]
            lengths = Sites(mesh).lengths_along(_chord(mesh.bounds, through, direction))[0]
        # A round well is an ellipse in rock that is made isotropic.
        principal = np.sqrt(np.linalg.eigvalsh(across.T @ shape @ across))
        ellipse = principal.mean() / principal.prod() ** (1 / len(principal))
        return source.radii(cells, lengths, across, shape)[cells] / ellipse


_OUT_OF_PLANE = torch.diag(torch.tensor([0.0, 0, 1], dtype=torch.float64))


def _chord(bounds: np.ndarray, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The two ends of a line within a box."""
    moves = np.abs(direction) > 1e-12
    reaches = np.sort((bounds - point)[:, moves] / direction[moves], axis=0)
    return point + np.outer([reaches[0].max(), reaches[1].min()], direction)
