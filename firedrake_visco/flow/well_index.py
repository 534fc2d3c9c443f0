"""The flow between a well and a cell, for each unit of mobility and of their difference in pressure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from firedrake_visco.flow.wells import Well
from firedrake_visco.geometry.geometry import Geometry

DEFAULT_RADIUS = 0.1


class Perforations(NamedTuple):
    """The cells of all wells on this rank, each with its `well` and the `length` in it, which is zero for a point."""

    wells: Sequence[Well]
    lengths: np.ndarray
    extents: np.ndarray
    volumes: np.ndarray
    centroids: np.ndarray


class Inflow(NamedTuple):
    """Radial flow to a well: the index is `transmission` / (`resistance` + skin)."""

    transmission: Tensor
    resistance: Tensor


def radial_inflow(geometry: Geometry, cells: Perforations, permeability: Tensor) -> Inflow:
    """For the perforated `cells`, with their (cells, dimension, dimension) `permeability`."""
    return (_thiem if geometry.is_radial else _peaceman)(geometry, cells, permeability)


def _thiem(geometry: Geometry, cells: Perforations, permeability: Tensor) -> Inflow:
    """2π k L and ln(r / radius), where r is that of the ring's centroid."""
    inner, centroids = geometry.mesh.bounds[0, 0], cells.centroids[:, 0]
    defaults = np.full(len(centroids), inner) if inner > 0 else np.minimum(DEFAULT_RADIUS, centroids / 10)
    radii = np.array([well.radius or default for well, default in zip(cells.wells, defaults, strict=True)])
    lengths = np.where(cells.lengths > 0, cells.lengths, cells.extents[:, 1])
    transmission = 2 * np.pi * permeability[:, 0, 0] * torch.from_numpy(lengths)
    return Inflow(transmission, torch.from_numpy(np.log(centroids / radii)))


def _peaceman(geometry: Geometry, cells: Perforations, permeability: Tensor) -> Inflow:
    """2π √(k₁ k₂) L and ln(r₀ / radius), after Peaceman (1983).

    A point in 2D is a well out of the plane; in 3D, a vertical one through its cell.
    """
    mesh = geometry.mesh
    is_plane = mesh.dimension == 2
    # Any cell counts as a box of its own proportions and volume.
    sizes = cells.extents * (cells.volumes / cells.extents.prod(axis=1))[:, None] ** (1 / mesh.dimension)
    sizes = np.pad(sizes, [(0, 0), (0, is_plane)], constant_values=mesh.thickness)
    axis = np.array([np.ptp(well.ends, axis=0).argmax() if well.is_line else 2 for well in cells.wells], dtype=int)
    rows, across = np.arange(len(axis))[:, None], (axis[:, None] + [1, 2]) % 3
    diagonal = permeability.diagonal(dim1=1, dim2=2)[:, [0, 1, 0 if is_plane else 2]][rows, across]
    widths = torch.from_numpy(sizes[rows, across])
    reach = 0.28 * (widths.square() / diagonal).sum(dim=1).sqrt() / diagonal.rsqrt().sum(dim=1)
    defaults = np.minimum(DEFAULT_RADIUS, 0.01 * widths.norm(dim=1).numpy())
    radii = np.array([well.radius or default for well, default in zip(cells.wells, defaults, strict=True)])
    lengths = torch.from_numpy(np.where(cells.lengths > 0, cells.lengths, sizes[:, 2]))
    return Inflow(2 * np.pi * diagonal.prod(dim=1).sqrt() * lengths, torch.log(reach / torch.from_numpy(radii)))
