"""A Firedrake mesh with named boundaries and regions, built in or read from Gmsh."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path

import firedrake
import numpy as np
from firedrake import COMM_WORLD
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry, plex_from_cell_list
from mpi4py.MPI import Comm
from numpy.typing import ArrayLike, NDArray

from firedrake_visco.errors import InputError, suggest
from firedrake_visco.meshes import gmsh
from firedrake_visco.runtime.machine import check_fits
from firedrake_visco.meshes.ordering import centers, round_off, spatial_order
from firedrake_visco.runtime.ranks import on_first_rank
from firedrake_visco.meshes.topology import Topology, build_topology
from firedrake_visco.storage import FilePath

MOST_GRID_CELLS = 50_000_000
BYTES_TO_BUILD_A_CELL = 2500

_FACET_LABEL = "Face Sets"
_SIDES = {2: ("left", "right", "bottom", "top"), 3: ("left", "right", "front", "back", "bottom", "top")}
# PETSc goes round the base of a solid cell the other way than Gmsh.
_PETSC_CORNERS = {"tetrahedron": [1, 0, 2, 3], "hexahedron": [0, 3, 2, 1, 4, 5, 6, 7]}

Interval = tuple[float, float]


class Mesh:
    """A Firedrake mesh, `domain`, with names for its parts. All ranks must use it together.

    Attributes:
        boundaries: Each name's markers, for `ds` and `DirichletBC`. Without names, a marker is its own.
        regions: Each name's mask over the rows of `cell_centers`.
        cell_centers: (cells, dimension) for the whole mesh, in an order independent of the partition.
        cell_numbers: The row in `cell_centers` of each DG0 degree of freedom that this rank owns.
        cell_extents: (owned cells, dimension), the size of the box around each.
        bounds: (2, dimension), the least and the greatest coordinates.
        thickness: The extent of a 2D mesh out of its plane; 1 in 3D.
        is_grid: Whether this is a built-in grid of quadrilaterals or hexahedra.
        name: What messages call the mesh.
    """

    def __init__(
        self,
        domain: MeshGeometry,
        boundaries: Mapping[str, int | Iterable[int]] | None = None,
        regions: Mapping[str, ArrayLike] | None = None,
        thickness: float = 1.0,
        *,
        name: str = "the mesh",
        is_grid: bool = False,
        interior: Iterable[str] = (),
    ) -> None:
        if not _is_positive(thickness):
            raise InputError(f"the thickness of {name} is {thickness!r}. Give a positive length.")
        if domain.extruded or domain.geometric_dimension != domain.topological_dimension:
            raise InputError(f"{name} is extruded or a curved surface. Use a plain 2D or 3D mesh.")
        self.domain = domain
        self.comm: Comm = domain.comm
        self.dimension: int = domain.geometric_dimension
        self.name = name
        self.thickness = float(thickness) if self.dimension == 2 else 1.0
        self.is_grid = is_grid
        self._interior = frozenset(interior)

        positions = domain.coordinates.dat.data_ro_with_halos.reshape(-1, self.dimension)
        corners = positions[self.nodes_of_cells(domain.coordinates.function_space())]
        self.cell_extents = np.ptp(corners, axis=1)
        self.cell_centers, self.cell_numbers = spatial_order(centers(corners), self.comm)
        lowest = self.comm.allgather(corners.min(axis=(0, 1), initial=np.inf))
        highest = self.comm.allgather(corners.max(axis=(0, 1), initial=-np.inf))
        self.bounds = np.array([np.min(lowest, axis=0), np.max(highest, axis=0)])
        self.boundaries = self._checked_boundaries(boundaries)
        self.regions = {key: self._checked_region(key, mask) for key, mask in (regions or {}).items()}

    @property
    def extent(self) -> str:
        """The bounds in words."""
        spans = zip("xyz", *self.bounds, strict=False)
        return ", ".join(f"{axis} from {low:.8g} to {high:.8g}" for axis, low, high in spans)

    def boundary(self, name: str) -> tuple[int, ...]:
        """The markers of a named boundary."""
        if name in self.boundaries:
            return self.boundaries[name]
        if name in self._interior:
            raise InputError(
                f'"{name}" is a {"line" if self.dimension == 2 else "surface"} inside {self.name}, '
                f"not a boundary. Name a part of its outside. {suggest('', self.boundaries)}"
            )
        raise InputError(f'{self.name} has no boundary "{name}". {suggest(str(name), self.boundaries)}')

    def vertices_on(self, name: str) -> NDArray:
        """All vertices of a boundary as (vertices, dimension), sorted as `cell_centers` is."""
        markers = self.boundary(name)
        space = firedrake.VectorFunctionSpace(self.domain, "CG", 1)
        positions = self.domain.coordinates
        if positions.ufl_element() != space.ufl_element():
            positions = firedrake.Function(space).interpolate(positions)
        owned = positions.dat.data_ro.reshape(-1, self.dimension)
        nodes = firedrake.DirichletBC(space, 0, markers).nodes
        return spatial_order(owned[nodes[nodes < len(owned)]], self.comm)[0]

    def add_region(
        self, name: str, x: Interval | None = None, y: Interval | None = None, z: Interval | None = None
    ) -> None:
        """Name the cells whose centres lie in a box, edges included. An axis left out has no limits."""
        if name in self.regions:
            raise InputError(f'{self.name} already has a region "{name}". Choose another name.')
        if z is not None and self.dimension < 3:
            raise InputError(f'region "{name}" has limits in z, but {self.name} is 2D. Its y points up.')
        inside = np.ones(len(self.cell_centers), dtype=bool)
        slack = round_off(self.bounds)
        for axis, limits, values in zip("xyz", (x, y, z), self.cell_centers.T, strict=False):
            if limits is None:
                continue
            pair = _as_tuple(limits)
            if len(pair) != 2 or not all(isinstance(limit, Real) for limit in pair) or pair[0] > pair[1]:
                raise InputError(f'region "{name}" has {axis} = {limits!r}. Give two numbers, lowest first.')
            inside &= (pair[0] - slack <= values) & (values <= pair[1] + slack)
        if not inside.any():
            raise InputError(f'region "{name}" holds no cell centre. Widen it: {self.name} spans {self.extent}.')
        self.regions[name] = inside

    def nodes_of_cells(self, space: WithGeometry) -> NDArray:
        """A space's local nodes, halo included, in the cell of each owned DG0 degree of freedom."""
        cells = firedrake.FunctionSpace(self.domain, "DG", 0).cell_node_map().values[:, 0]
        return space.cell_node_map().values[np.argsort(cells)]

    def _checked_boundaries(self, boundaries: Mapping[str, int | Iterable[int]] | None) -> dict[str, tuple[int, ...]]:
        exterior = _exterior_markers(self.domain)
        known: dict[str, tuple[int, ...]] = {str(marker): (marker,) for marker in exterior}
        if boundaries is None:
            return known
        named = {name: _as_tuple(markers) for name, markers in boundaries.items()}
        for name, markers in named.items():
            if not markers or not all(str(marker) in known for marker in markers):
                raise InputError(
                    f'boundary "{name}" has the markers {markers}. '
                    f"Use those on the outside of {self.name}. {suggest('', known)}"
                )
        return {name: tuple(map(int, markers)) for name, markers in named.items()}

    def _checked_region(self, name: str, mask: ArrayLike) -> NDArray:
        inside = np.asarray(mask)
        if inside.dtype != bool or inside.shape != (len(self.cell_centers),):
            raise InputError(
                f'region "{name}" is not a mask over the cells of {self.name}. '
                f"Give {len(self.cell_centers)} booleans, one for each row of cell_centers."
            )
        return inside


def grid(
    size: Sequence[float],
    cells: Sequence[int],
    *,
    simplices: bool = False,
    thickness: float = 1.0,
    comm: Comm = COMM_WORLD,
) -> Mesh:
    """A rectangle or a box from the origin, with its last axis up.

    Its sides are left and right (x), bottom and top, and in 3D front and back (y). With `simplices`,
    each quadrilateral is cut into two triangles and each hexahedron into six tetrahedra.
    """
    lengths, counts = _as_tuple(size), _as_tuple(cells)
    if len(lengths) not in _SIDES or not all(map(_is_positive, lengths)):
        raise InputError(f"the grid's size is {size!r}. Give two or three positive lengths.")
    whole = all(isinstance(count, Integral) and _is_positive(count) for count in counts)
    if len(counts) != len(lengths) or not whole:
        raise InputError(f"the grid's cells are {cells!r}. Give {len(lengths)} positive whole numbers.")
    lengths, counts = tuple(map(float, lengths)), tuple(map(int, counts))
    if math.prod(counts) > MOST_GRID_CELLS:
        raise InputError(f"the grid has {math.prod(counts):,} cells. Use at most {MOST_GRID_CELLS:,}.")
    built = math.prod(counts) * (math.factorial(len(counts)) if simplices else 1)
    check_fits(BYTES_TO_BUILD_A_CELL * built, comm, f"A grid of {built:,} cells", "Use fewer cells.")
    if len(lengths) == 2:
        domain = firedrake.RectangleMesh(*counts, *lengths, quadrilateral=not simplices, comm=comm)
    else:
        domain = firedrake.BoxMesh(*counts, *lengths, hexahedral=not simplices, comm=comm)
    sides = {side: marker for marker, side in enumerate(_SIDES[len(lengths)], start=1)}
    return Mesh(domain, sides, thickness=thickness, name="the grid", is_grid=not simplices)


def read_mesh(path: FilePath, *, thickness: float = 1.0, comm: Comm = COMM_WORLD) -> Mesh:
    """Read a Gmsh file. Its physical groups become boundaries and regions, by name or else by number.

    Elements of higher order keep only their corners. A boundary keeps only its facets on the outside.
    """
    file = Path(path)
    try:
        topology = on_first_rank(comm, lambda: build_topology(gmsh.parse(file)))
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
    domain = _distribute(topology, comm)
    return Mesh(domain, topology.boundaries, topology.regions, thickness, name=file.name, interior=topology.interior)


def _distribute(topology: Topology, comm: Comm) -> MeshGeometry:
    cells = topology.cells[:, _PETSC_CORNERS.get(topology.shape, slice(None))]
    plex = plex_from_cell_list(topology.points.shape[1], cells, topology.points, comm)
    plex.createLabel(_FACET_LABEL)
    if comm.rank == 0:
        first_vertex, _ = plex.getDepthStratum(0)
        for marker, facets in topology.facets.items():
            for vertices in (facets + first_vertex).tolist():
                plex.setLabelValue(_FACET_LABEL, plex.getFullJoin(vertices)[0], marker)
    return firedrake.Mesh(plex, comm=comm)


def _exterior_markers(domain: MeshGeometry) -> list[int]:
    """Firedrake's own list, `unique_markers`, also has the markers of interior facets."""
    plex, exterior = domain.topology_dm, domain.exterior_facets
    owned = exterior.facets[: exterior.set.size]
    local = {
        int(marker)
        for marker in exterior.unique_markers
        if plex.getStratumSize(_FACET_LABEL, marker)
        and np.isin(plex.getStratumIS(_FACET_LABEL, marker).indices, owned).any()
    }
    return sorted(set().union(*domain.comm.allgather(local)))


def _as_tuple(values: object) -> tuple:
    return tuple(values) if isinstance(values, Iterable) else (values,)


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf
