"""Shares out the volume of each of a simulator's cells among the mesh's cells."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from firedrake_visco.models.meshes.around.plan import Plan

# A cell is cut into parts of at most this share of a column's width.
PART_SIZE = 0.4
# Less than this share of a part beyond a column's side is round-off, and would give the reservoir a fringe.
SLIVER = 1e-6
PARTS_AT_ONCE = 200_000


@dataclass(frozen=True)
class Coupling:
    """What a mesh knows of the reservoir that it was built around.

    Attributes:
        reservoir: As `read_reservoir` returns it.
        transfer: The sparse (mesh cells, reservoir cells) share of each mesh cell's volume that each reservoir cell
            takes. It maps a change of pressure, and keeps its integral over the volume.
        compartments: Each name's mask over the reservoir's cells.
        columns, column_areas: The vertical column of each mesh cell, and the area of each column in m².
        plan, middle: Those columns from above, and the height in m of the reservoir's middle at their pillars.
    """

    reservoir: Any
    transfer: scipy.sparse.csr_array
    compartments: dict[str, NDArray]
    columns: NDArray
    column_areas: NDArray
    plan: Plan
    middle: NDArray

    def for_children(self, parents: NDArray) -> "Coupling":
        """For a refined mesh, each of whose cells lies in one of these `parents`."""
        return replace(self, transfer=self.transfer[parents], columns=self.columns[parents])


def volumes_in_columns(plan: Plan, corners: NDArray, volumes: NDArray) -> scipy.sparse.csr_array:
    """(columns, cells) in m³. Each cell's entries add up to its volume, however thin it is."""
    widths = np.array([np.diff(plan.inner_edges(axis))[0] for axis in range(2)])
    # (cells, 4, 2) and (cells, 4): the corners midway between the top and the base, and the heights there.
    middles = plan.frame.local((corners[:, :4] + corners[:, 4:]) / 2)
    heights = np.abs(corners[:, :4, 2] - corners[:, 4:, 2])
    cuts = np.ceil((np.ptp(middles, axis=1) / widths).max(axis=1) / PART_SIZE).clip(min=2).astype(int)
    total = scipy.sparse.csr_array((plan.areas.size, len(volumes)))
    for count in np.unique(cuts[volumes > 0]):
        chosen = np.flatnonzero((cuts == count) & (volumes > 0))
        for cells in np.array_split(chosen, -(-len(chosen) * count**2 // PARTS_AT_ONCE)):
            centers, sizes, shares = _parts(middles[cells], heights[cells], count)
            sides = [_overlaps(plan, axis, centers[..., axis], sizes[..., axis]) for axis in range(2)]
            owners = np.repeat(cells, count**2)
            for (first, first_share), (second, second_share) in product(*sides):
                parts = volumes[cells, None] * shares * first_share * second_share
                columns = second * plan.shape[1] + first
                total += scipy.sparse.coo_array((parts.ravel(), (columns.ravel(), owners)), total.shape).tocsr()
    total.eliminate_zeros()
    return total


def shares_in_layers(lows: NDArray, highs: NDArray, count: int) -> NDArray:
    """(layers, cells): how cells that reach between two shares of the reservoir's thickness lie in equal layers."""
    spans = np.maximum(highs - lows, 1e-12)
    below = ((np.linspace(0, 1, count + 1)[:, None] - lows) / spans).clip(0, 1)
    below[below < SLIVER] = 0
    below[below > 1 - SLIVER] = 1
    below[0] = 0
    below[-1] = 1
    return np.diff(below, axis=0)


def _parts(middles: NDArray, heights: NDArray, count: int) -> tuple[NDArray, NDArray, NDArray]:
    """Cut cells into count × count parts: their centres, their sizes along the plan's axes, and their shares."""
    i, j = (np.indices((count, count)).reshape(2, -1) + 0.5) / count
    shapes = np.column_stack([(1 - i) * (1 - j), i * (1 - j), (1 - i) * j, i * j])
    along_i = np.column_stack([j - 1, 1 - j, -j, j]) @ middles / count
    along_j = np.column_stack([i - 1, -i, 1 - i, i]) @ middles / count
    areas = np.abs(along_i[..., 0] * along_j[..., 1] - along_i[..., 1] * along_j[..., 0])
    weights = np.maximum(areas * (heights @ shapes.T), 1e-100)
    # A box of this size spreads as far along each axis as the part does.
    return shapes @ middles, np.hypot(along_i, along_j), weights / weights.sum(axis=1, keepdims=True)


def _overlaps(plan: Plan, axis: int, centers: NDArray, sizes: NDArray) -> list[tuple[NDArray, NDArray]]:
    """Along one axis, the two columns that each part may reach into, each with its share of the part.

    Giving a part whole to the column of its centre would ripple a uniform pressure.
    """
    edges = plan.inner_edges(axis)
    last = len(edges) - 2
    first = (np.searchsorted(edges, centers - sizes / 2, side="right") - 1).clip(0, last)
    share = (0.5 + (edges[first + 1] - centers) / np.maximum(sizes, 1e-12)).clip(0, 1)
    share[share < SLIVER] = 0
    share[share > 1 - SLIVER] = 1
    return [(first + plan.padding, share), (np.minimum(first + 1, last) + plan.padding, 1 - share)]
