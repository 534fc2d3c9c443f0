"""A mesh of the rock around a reservoir, from the ground to where it acts as a half-space."""

import logging
import math
from collections.abc import Mapping
from itertools import pairwise
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from firedrake import COMM_WORLD
from mpi4py.MPI import Comm
from numpy.typing import ArrayLike, NDArray

from firedrake_visco.common.runtime.notices import keeping_warnings
from firedrake_visco.errors import InputError
from firedrake_visco.models.meshes.around.compartments import compartment_masks, compartment_regions
from firedrake_visco.models.meshes.around.plan import Frame, Plan, divide
from firedrake_visco.models.meshes.around.surfaces import Envelope, Surface, face_heights, reservoir_surfaces, stacked
from firedrake_visco.models.meshes.around.transfer import Coupling, shares_in_layers, volumes_in_columns
from firedrake_visco.models.meshes.grid import grid
from firedrake_visco.models.meshes.mesh import Mesh, is_positive

logger = logging.getLogger("firedrake_visco")

# The ground's motion varies over about the thickness of the cover. This many cells span that length sideways,
# and up to twice as many over a narrow reservoir, whose bowl is sharper.
CELLS_IN_DEPTH = 5
CELLS_ACROSS = 8
# Beyond this many columns over the reservoir, its default cells get wider.
DEFAULT_COLUMNS = 1500
# Cells widen by these shares of their distance from the reservoir: at most; within the bowl; and more beyond it.
STEEPEST_GROWTH = 0.8
BOWL_GROWTH = 0.28
FAR_GROWTH = 0.5
# The distance to the far sides, in the reservoir's depths or in its widths, whichever is more.
DEPTHS_TO_FAR_SIDES = 16
WIDTHS_TO_FAR_SIDES = 4
# A pressure that is misplaced by 1 % of its depth errs by 2 % at the ground, so the reservoir's layers are thin.
LAYERS_IN_DEPTH = 40
DEFAULT_LAYERS = 4
OWN_REGIONS = ("reservoir", "overburden", "sideburden", "underburden", "default")


class _Scales(NamedTuple):
    """In m: the least cover over the reservoir, its cells' width, and the distance to the far sides."""

    cover: float
    cell_size: float
    reach: float

    @property
    def coarseness(self) -> float:
        """The rock around follows the reservoir's cells, within a factor of two of the usual size."""
        return min(max(CELLS_IN_DEPTH * self.cell_size / self.cover, 0.5), 2.0)

    def layers_in(self, thickness: float) -> int:
        """The default number in a reservoir of this thickness."""
        wanted = math.ceil(thickness * LAYERS_IN_DEPTH / (self.coarseness * self.cover))
        return max(min(wanted, DEFAULT_LAYERS), math.ceil(thickness / self.cell_size))

    def far(self, distances: NDArray) -> NDArray:
        """The size of cells beside and below the reservoir."""
        first = max(self.cell_size, self.coarseness * self.cover / CELLS_IN_DEPTH)
        sizes = first + self.coarseness * BOWL_GROWTH * distances + FAR_GROWTH * np.maximum(distances - self.cover, 0)
        return np.minimum(self.cell_size + STEEPEST_GROWTH * distances, sizes)

    def near(self, distances: NDArray) -> NDArray:
        """The height of cells above the reservoir. It bears most on the error, and costs least."""
        height = self.coarseness * self.cover / (1.5 * CELLS_IN_DEPTH)
        return np.minimum(self.cell_size + STEEPEST_GROWTH * distances, height)


@keeping_warnings
def mesh_around(
    reservoir: Any,
    *,
    cell_size: float | None = None,
    reservoir_layers: int | None = None,
    layers: Mapping[str, ArrayLike] | None = None,
    compartments: str | Mapping[str, ArrayLike] | None = None,
    ground: float = 0.0,
    comm: Comm = COMM_WORLD,
) -> Mesh:
    """Hexahedra around a simulator's grid, up to the ground, and far enough out to act as a half-space.

    The mesh is in the grid's map coordinates. Its regions are "reservoir", "overburden", "sideburden" and
    "underburden", and its boundaries those of a `grid`. All of them but "top" are fixed, unless they have a load or a
    support of their own. A change of pressure in the reservoir keeps its integral over the simulator's cells.

    Args:
        reservoir: What `read_reservoir` returns.
        cell_size: The greatest width of the cells over the reservoir, in m. By default a fifth of its depth; less
            for a narrow reservoir, and more for a very wide one.
        reservoir_layers: The number of layers of cells in the reservoir. By default one to four, unless it is very
            thick.
        layers: For each further region's name, the depth of its top in m, or (points, 3) on its top with z up. It
            reaches down to the next layer, to the reservoir, or to the mesh's bottom.
        compartments: A keyword such as "FIPNUM", for regions named "fipnum_1" and so on; or for each name, a mask
            over the reservoir's cells.
        ground: The height of the ground in m, above the datum of the simulator's depths.
        comm: The ranks that share the mesh.

    Returns:
        A `Mesh`. Its cells are in the order of a grid's, by layer from the bottom.

    Example:
        >>> lines = ["DIMENS", "1 1 1 /", "METRIC", "DX", "900 /", "DY", "900 /", "DZ", "20 /", "TOPS", "1000 /"]
        >>> _ = Path("BOX.DATA").write_text("\\n".join(lines))
        >>> mesh = fv.mesh_around(fv.read_reservoir("BOX.DATA"), cell_size=450, layers={"caprock": 900})
        >>> mesh.cell_centers[mesh.regions["reservoir"]].tolist()
        [[225.0, 225.0, -1010.0], [675.0, 225.0, -1010.0], [225.0, 675.0, -1010.0], [675.0, 675.0, -1010.0]]
    """
    layers = dict(layers or {})
    _check(reservoir, cell_size, reservoir_layers, ground)
    masks = compartment_masks(reservoir, compartments)
    for name in [*layers, *masks]:
        if name in OWN_REGIONS or (name in layers and name in masks):
            raise InputError(f'the mesh already has a region "{name}". Choose another name.')

    corners = reservoir.corners[reservoir.volumes > 0]
    frame = Frame.along(corners)
    local = frame.local(corners).reshape(-1, 2)
    bounds = np.array([local.min(axis=0), local.max(axis=0)])
    scales = _scales(reservoir.path, ground - corners[..., 2], np.ptp(bounds, axis=0), cell_size, comm)
    plan = Plan.over(frame, bounds, scales.cell_size, scales.reach * divide(0, scales.reach, scales.far)[1:])

    in_columns = volumes_in_columns(plan, reservoir.corners, reservoir.volumes)
    envelope = Envelope.of(reservoir)
    top, base, is_over = reservoir_surfaces(plan, in_columns, envelope)
    if reservoir_layers is None:
        reservoir_layers = scales.layers_in(float(np.median((top - base)[is_over])))
    surfaces = stacked(plan, float(ground), layers, top, base, is_over)
    heights, strata = _levels(surfaces, is_over, scales, reservoir_layers)
    mesh = _mesh(plan, heights, comm)
    mesh.name = f"the mesh around {reservoir.path.name}"

    own_levels = np.flatnonzero(strata == "sideburden")
    shares = (face_heights(reservoir.corners) - envelope.bases[:, None]) / envelope.thicknesses[:, None]
    blocks = [scipy.sparse.csr_array(in_columns.shape)] * len(strata)
    for level, share in zip(own_levels, shares_in_layers(shares[:, 0], shares[:, 1], reservoir_layers), strict=True):
        blocks[level] = in_columns @ scipy.sparse.diags_array(share)
    volumes = scipy.sparse.vstack(blocks, format="csr")
    volumes.eliminate_zeros()
    transfer = (scipy.sparse.diags_array(1 / _cell_volumes(plan, heights)) @ volumes).tocsr()
    levels, columns = np.divmod(np.arange(len(mesh.cell_centers)), plan.areas.size)
    mesh.coupling = Coupling(reservoir, transfer, masks, columns, plan.areas.ravel(), plan, (top + base) / 2)

    is_reservoir = volumes.sum(axis=1) > 0
    mesh.regions["overburden"] = levels > own_levels[-1]
    mesh.regions["sideburden"] = np.isin(levels, own_levels) & ~is_reservoir
    mesh.regions["underburden"] = levels < own_levels[0]
    mesh.regions |= {name: strata[levels] == name for name in layers}
    mesh.regions["reservoir"] = is_reservoir
    mesh.regions |= compartment_regions(volumes, masks, warns=comm.rank == 0)
    return mesh


def _check(reservoir: object, cell_size: object, reservoir_layers: object, ground: object) -> None:
    if not hasattr(reservoir, "corners"):
        raise InputError(f"the reservoir is {reservoir!r}. Give what read_reservoir returns.")
    if cell_size is not None and not is_positive(cell_size):
        raise InputError(f"cell_size is {cell_size!r}. Give a positive length.")
    is_count = isinstance(reservoir_layers, Integral) and 0 < int(reservoir_layers) <= 1000
    if reservoir_layers is not None and not is_count:
        raise InputError(f"reservoir_layers is {reservoir_layers!r}. Give a whole number from 1 to 1000.")
    if not isinstance(ground, Real) or not math.isfinite(ground):
        raise InputError(f"ground is {ground!r}. Give a height in metres.")


def _scales(path: Path, depths: NDArray, extents: NDArray, cell_size: float | None, comm: Comm) -> _Scales:
    cover = float(depths.min())
    if cover <= 0:
        raise InputError(
            f"{path}: the grid reaches {abs(cover):.6g} m above the ground, which leaves no rock over it. "
            'Set "ground" to the height of the ground above the datum of its depths.'
        )
    if cell_size is None:
        usual = cover / CELLS_IN_DEPTH
        resolved = min(max(extents.max() / CELLS_ACROSS, usual / 2), usual)
        # A reservoir that is smaller than that still gets two cells across.
        cell_size = max(min(resolved, extents.max() / 2), math.sqrt(extents.prod() / DEFAULT_COLUMNS))
        if cell_size > 1.5 * usual and comm.rank == 0:
            logger.warning(
                "The reservoir is wide for its depth, so cells of %.0f m blur the ground's motion above its edges. "
                "To resolve that, set cell_size to %.0f m.",
                *(cell_size, resolved),
            )
    reach = max(DEPTHS_TO_FAR_SIDES * depths.max(), WIDTHS_TO_FAR_SIDES * extents.max())
    return _Scales(cover, cell_size, reach)


def _levels(surfaces: list[Surface], is_over: NDArray, scales: _Scales, own_layers: int) -> tuple[NDArray, NDArray]:
    """From the bottom up: the heights of each level of nodes, and the name of the stratum of each layer of cells."""
    means = {surface.name: surface.heights[is_over].mean() for surface in surfaces}
    deepest = surfaces[-1].heights.min()
    bottom = Surface("", np.full(is_over.shape, min(means["underburden"] - scales.reach, deepest - scales.reach / 2)))
    heights = [bottom.heights]
    strata = []
    for lower, upper in pairwise([bottom, *reversed(surfaces)]):
        bottom = lower.heights[is_over].mean()
        top = means[upper.name]
        if upper.name == "sideburden":
            shares = np.linspace(0, 1, own_layers + 1)
        elif top > means["sideburden"]:
            shares = divide(bottom - means["sideburden"], top - means["sideburden"], scales.near)
        else:
            shares = divide(means["underburden"] - bottom, means["underburden"] - top, scales.far)
        heights += [(1 - share) * lower.heights + share * upper.heights for share in shares[1:]]
        strata += [upper.name] * (len(shares) - 1)
    return np.array(heights), np.array(strata)


def _mesh(plan: Plan, heights: NDArray, comm: Comm) -> Mesh:
    """A grid whose coordinates are the numbers of its nodes, moved into place. Its cells keep their order."""
    counts = [count - 1 for count in reversed(heights.shape)]
    mesh = grid(counts, counts, comm=comm)
    positions = mesh.domain.coordinates.dat.data_with_halos
    first, second, level = positions.round().astype(int).T
    positions[:] = np.column_stack([plan.pillars[second, first], heights[level, second, first]])
    mesh.is_grid = False
    mesh.update()
    mesh.pieces = np.zeros(len(mesh.cell_centers), dtype=int)
    mesh.far_sides = tuple(side for side in mesh.boundaries if side != "top")
    return mesh


def _cell_volumes(plan: Plan, heights: NDArray) -> NDArray:
    """Between vertical pillars on a rectangle, the area times the mean of the four edges is exact."""
    edges = np.diff(heights, axis=0)
    return (plan.areas * (edges[:, 1:, 1:] + edges[:, 1:, :-1] + edges[:, :-1, 1:] + edges[:, :-1, :-1]) / 4).ravel()
