"""Built-in grids: a column, a rectangle or a box, with cells of any widths."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral

import firedrake
import numpy as np
from firedrake import COMM_WORLD
from mpi4py.MPI import Comm
from numpy.typing import ArrayLike

from firedrake_visco.common.axes import axes_of
from firedrake_visco.common.runtime.machine import check_fits
from firedrake_visco.errors import InputError
from firedrake_visco.models.meshes.horizon import Horizon
from firedrake_visco.models.meshes.mesh import GEOMETRIES, Mesh, as_tuple, is_positive
from firedrake_visco.models.meshes.spacing import Axis

MAX_GRID_CELLS = 50_000_000
BYTES_TO_BUILD_A_CELL = 2500
# Ranks get whole pillars of cells if there are this many for each.
MIN_PILLARS = 8

_SIDES = {
    1: ("bottom", "top"),
    2: ("left", "right", "bottom", "top"),
    3: ("left", "right", "front", "back", "bottom", "top"),
}


def grid(
    size: Sequence[float] | None = None,
    cells: Sequence[int] | None = None,
    *,
    x: Axis | ArrayLike | None = None,
    y: Axis | ArrayLike | None = None,
    z: Axis | ArrayLike | None = None,
    geometry: str | None = None,
    simplices: bool = False,
    thickness: float = 1.0,
    top: ArrayLike | None = None,
    comm: Comm = COMM_WORLD,
) -> Mesh:
    """A grid of a column, a rectangle or a box, with its last axis up.

    Its boundaries are "left" and "right" (x), "bottom" and "top" (the last axis), and in 3D "front" and "back" (y).

    Args:
        size, cells: For equal cells from the origin, the length in m and the number of cells along each axis.
        x, y, z: In their place, each an `Axis` or a list of edges in m: z alone for a column, x and y in 2D, or all
            three.
        geometry: "axisymmetric", where x is the radius; or "column", which z alone implies. By default plane strain
            or 3D.
        simplices: Cuts each quadrilateral into two triangles, and each hexahedron into six tetrahedra.
        thickness: In plane strain, the extent out of the plane in m.
        top: Points in m on a horizon that the top follows. Two in 2D, or three in 3D, give a uniform dip. Each pillar
            of cells moves up or down as a whole. The limits of regions, and `Layers`, refer to the grid before that.
        comm: The ranks that share the grid.

    Returns:
        A `Mesh`.

    Example:
        >>> mesh = fv.grid([200.0, 50.0], [2, 1])
        >>> mesh.cell_centers.tolist()
        [[50.0, 25.0], [150.0, 25.0]]
        >>> list(mesh.boundaries)
        ['left', 'right', 'bottom', 'top']
    """
    given = {name: axis for name, axis in zip("xyz", (x, y, z), strict=True) if axis is not None}
    if given and (size is not None or cells is not None):
        raise InputError("a grid has either size and cells, or x, y and z.")
    axes = _given_axes(given, geometry) if given else _equal_axes(size, cells, geometry)
    counts = [len(axis.nodes) - 1 for axis in axes]
    if simplices and len(axes) == 1:
        raise InputError("a column has no triangles. Remove simplices.")
    if simplices and top is not None:
        raise InputError("a grid that follows a top keeps its cells whole. Remove simplices.")
    _check_count(counts)
    cell_count = math.prod(counts)
    if simplices:
        cell_count *= math.factorial(len(axes))  # a box in d dimensions is cut into d! simplices
    check_fits(BYTES_TO_BUILD_A_CELL * cell_count, comm, f"A grid of {cell_count:,} cells", "Use fewer cells.")

    domain = _unit_cells(counts, simplices, comm)
    positions = domain.coordinates.dat.data_with_halos.reshape(-1, len(axes))
    for coordinate, axis in zip(positions.T, axes, strict=True):
        coordinate[:] = axis.nodes[coordinate.round().astype(int)]
    sides = {side: marker for marker, side in enumerate(_SIDES[len(axes)], start=1)}
    mesh = Mesh(domain, sides, thickness=thickness, name="the grid", geometry=geometry)
    mesh.is_grid = not simplices
    for centers, axis in zip(mesh.cell_centers.T, axes, strict=True):
        for name, inside in axis.regions.items():
            cell_along_axis = np.searchsorted(axis.nodes, centers) - 1
            mesh.regions[name] = inside[cell_along_axis]
    mesh.edges = [axis.nodes for axis in axes]
    if top is not None:
        mesh._follow(Horizon(top, len(axes)))
    return mesh


def _given_axes(given: Mapping[str, Axis | ArrayLike], geometry: str | None) -> list[Axis]:
    names = "".join(given)
    dimension = GEOMETRIES.get(geometry or "", len(given))
    if names != axes_of(dimension):
        raise InputError(
            f"the grid has the axes {', '.join(names)}. A column has z alone; plane strain and axisymmetry have "
            "x and y, where y points up; and 3D has x, y and z."
        )
    axes = []
    for name, axis in given.items():
        try:
            if isinstance(axis, Mapping):
                axis = Axis(**axis)
            axes.append(axis if isinstance(axis, Axis) else Axis(axis))
        except InputError as error:
            raise InputError(f"the grid's {name}: {error}") from None
    return axes


def _equal_axes(size: object, cells: object, geometry: str | None) -> list[Axis]:
    lengths = as_tuple(size)
    counts = as_tuple(cells)
    if geometry == "column":
        dimensions = [1]
        expected = "one positive length"
    else:
        dimensions = [2, 3]
        expected = "two or three positive lengths"
    if len(lengths) not in dimensions or not all(map(is_positive, lengths)):
        raise InputError(f"the grid's size is {size!r}. Give {expected}.")
    whole = all(isinstance(count, Integral) and is_positive(count) for count in counts)
    if len(counts) != len(lengths) or not whole:
        raise InputError(f"the grid's cells are {cells!r}. Give {len(lengths)} positive whole numbers.")
    _check_count(list(map(int, counts)))
    return [Axis([0, length], count) for length, count in zip(lengths, counts, strict=True)]


def _check_count(counts: list[int]) -> None:
    if math.prod(counts) > MAX_GRID_CELLS:
        raise InputError(f"the grid has {math.prod(counts):,} cells. Use at most {MAX_GRID_CELLS:,}.")


def _unit_cells(counts: list[int], simplices: bool, comm: Comm) -> firedrake.MeshGeometry:
    """A grid whose coordinates are the numbers of its nodes."""
    if len(counts) == 1:
        return firedrake.IntervalMesh(counts[0], counts[0], comm=comm)
    options: dict = {"comm": comm}
    if not simplices and 1 < comm.size <= math.prod(counts[:-1]) // MIN_PILLARS:
        options["distribution_parameters"] = {"partition": _by_pillars(counts, comm)}
    if len(counts) == 2:
        return firedrake.RectangleMesh(*counts, *counts, quadrilateral=not simplices, **options)
    return firedrake.BoxMesh(*counts, *counts, hexahedral=not simplices, **options)


def _by_pillars(counts: list[int], comm: Comm) -> tuple[np.ndarray | None, np.ndarray | None]:
    """How many cells each rank gets, and which. A cut through thin layers would part the cells that couple most."""
    if comm.rank:
        return None, None
    # Firedrake numbers a rectangle's cells with y fastest, and a box's with x fastest.
    numbers = np.arange(math.prod(counts), dtype=np.int32).reshape(counts, order="F" if len(counts) == 3 else "C")
    plan = np.argwhere(np.ones(counts[:-1]))

    def shares(pillars: np.ndarray, ranks: int) -> list[np.ndarray]:
        if ranks == 1:
            return [numbers[tuple(pillars.T)].ravel()]
        pillars = pillars[np.argsort(pillars[:, np.ptp(pillars, axis=0).argmax()], kind="stable")]
        middle = len(pillars) * (ranks // 2) // ranks
        return shares(pillars[:middle], ranks // 2) + shares(pillars[middle:], ranks - ranks // 2)

    parts = shares(plan, comm.size)
    return np.array([len(part) for part in parts], dtype=np.int32), np.concatenate(parts)
