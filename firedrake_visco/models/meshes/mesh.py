"""A Firedrake mesh with a geometry, and with named boundaries and regions."""

import logging
import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import firedrake
import numpy as np
from firedrake import MeshGeometry
from firedrake.functionspaceimpl import WithGeometry
from mpi4py.MPI import Comm
from numpy.typing import ArrayLike, NDArray

from firedrake_visco.common import compiler
from firedrake_visco.common.axes import axes_of
from firedrake_visco.errors import InputError, suggest
from firedrake_visco.models.meshes.horizon import Horizon
from firedrake_visco.models.meshes.ordering import centers, round_off, spatial_order
from firedrake_visco.models.meshes.pieces import pieces_of
from tsfc_kernels import cell_nodes, exterior_markers, global_nodes, guard_caches

logger = logging.getLogger("firedrake_visco")
# Here, because every kernel is compiled for a mesh.
guard_caches(compiler.read_entry, compiler.keep_entry, compiler.compilation_error)

# The dimension that each geometry needs. Without one, 2D is plane strain.
GEOMETRIES = {"axisymmetric": 2, "column": 1}

Limits = tuple[float, float]


class Mesh:
    """A Firedrake mesh with a geometry, and with names for its boundaries and regions.

    `grid` and `read_mesh` return one; make one yourself to wrap any other Firedrake mesh. The last axis points up. All
    ranks must use it together.

    Args:
        domain: A Firedrake mesh in 1D, 2D or 3D, in m. It may be neither extruded nor a curved surface.
        boundaries: For each name, one or more markers of exterior facets. By default each marker is named by its
            number, such as "1".
        regions: For each name, a boolean mask over the rows of `cell_centers`.
        thickness: In plane strain, the extent out of the plane in m.
        name: What messages call the mesh.
        geometry: "axisymmetric" takes a 2D mesh's x as the radius. By default a 1D mesh is a "column", and a 2D mesh
            is in plane strain.

    Attributes:
        domain: The Firedrake mesh.
        comm: The ranks that share it.
        dimension: 1, 2 or 3.
        geometry: "axisymmetric", "column", or None for plane strain and 3D.
        thickness: In plane strain, the extent out of the plane in m; otherwise 1.
        boundaries: Each name's tuple of markers, for `ds` and `DirichletBC`.
        regions: Each name's mask over the rows of `cell_centers`.
        cell_centers: (cells, dimension) in m, for the whole mesh. They are sorted with x fastest and the last axis
            slowest, so the order does not depend on the ranks.
        bounds: (2, dimension), the least and the greatest coordinates in m.

    Example:
        >>> import firedrake
        >>> domain = firedrake.RectangleMesh(2, 1, 200.0, 50.0, quadrilateral=True)
        >>> mesh = fv.Mesh(domain, boundaries={"sides": (1, 2), "top": 4})
        >>> mesh.cell_centers.tolist()
        [[50.0, 25.0], [150.0, 25.0]]
        >>> mesh.add_region("west", x=(0, 100))
        >>> mesh.regions["west"].tolist()
        [True, False]
    """

    cell_extents: NDArray

    def __init__(
        self,
        domain: MeshGeometry,
        boundaries: Mapping[str, int | Iterable[int]] | None = None,
        regions: Mapping[str, ArrayLike] | None = None,
        thickness: float = 1.0,
        *,
        name: str = "the mesh",
        geometry: str | None = None,
    ) -> None:
        if not is_positive(thickness):
            raise InputError(f"the thickness of {name} is {thickness!r}. Give a positive length.")
        if domain.extruded or domain.geometric_dimension != domain.topological_dimension:
            raise InputError(f"{name} is extruded or a curved surface. Use a plain 1D, 2D or 3D mesh.")
        self.domain = domain
        self.comm: Comm = domain.comm
        self.dimension: int = domain.geometric_dimension
        self.name = name
        self.axes = axes_of(self.dimension)
        self.geometry = geometry or ("column" if self.dimension == 1 else None)
        self.thickness = float(thickness) if self.dimension == 2 else 1.0
        # Whether this is a built-in grid whose cells were not cut into simplices.
        self.is_grid = False
        # For a built-in grid, the ends of its cells along each axis.
        self.edges: list[NDArray] = []
        # For such a grid, the horizon that its top follows, if any.
        self._top: Horizon | None = None
        # For a mesh around a reservoir: its `Coupling`, and the boundaries that are fixed unless they have a condition.
        self.coupling: Any = None
        self.far_sides: tuple[str, ...] = ()
        # For a mesh from a file, the names of groups of facets that lie inside, and so are no boundaries.
        self.interior: tuple[str, ...] = ()
        # What was logged while it was made. The results of its simulations repeat that.
        self._warnings: list[str] = []

        # `cell_numbers` has the row in `cell_centers` of each DG0 degree of freedom that this rank owns.
        self.cell_centers, self.cell_numbers = spatial_order(centers(self._measure()), self.comm)
        # Which value of a property by cell each cell takes. On a refined mesh it is that of its parent.
        self.parents: NDArray = np.arange(len(self.cell_centers))
        self._check_geometry(thickness)
        self.boundaries = self._checked_boundaries(boundaries)
        self.regions = {key: self._checked_region(key, mask) for key, mask in (regions or {}).items()}

    @property
    def extent(self) -> str:
        """The bounds in words."""
        ranges = zip(self.axes, *self.bounds, strict=True)
        return ", ".join(f"{axis} from {low:.8g} to {high:.8g}" for axis, low, high in ranges)

    def update(self) -> None:
        """Catch up with coordinates that were moved, as for topography. Cells keep their order and their regions."""
        has_moved = not np.array_equal(self._positions, self.domain.coordinates.dat.data_ro)
        if not self.comm.allreduce(int(has_moved)):
            return
        corners = self._measure()
        for numbers, own in self.comm.allgather((self.cell_numbers, centers(corners))):
            self.cell_centers[numbers] = own
        self._check_geometry(self.thickness)
        # Two-point fluxes need cells that are boxes along the axes.
        gaps = np.minimum(corners - corners.min(axis=1, keepdims=True), corners.max(axis=1, keepdims=True) - corners)
        if self.comm.allreduce(int(gaps.max(initial=0) > round_off(self.bounds))):
            self.is_grid = False
        self.edges = []
        self._top = None
        if self.is_grid:
            for coordinates in corners.reshape(-1, self.dimension).T:
                edges_of_ranks = self.comm.allgather(np.unique(coordinates))
                self.edges.append(np.unique(np.concatenate(edges_of_ranks)))

    @cached_property
    def pieces(self) -> NDArray:
        """For each row of `cell_centers`, the number of the part that it lies in. Parts share no face."""
        count = len(self.cell_centers)
        return np.zeros(count, dtype=int) if self.edges else self._pieces_within(np.ones(count, dtype=bool))

    def _pieces_within(self, mask: NDArray) -> NDArray:
        """The same for the cells of a mask alone. The others get -1."""
        pieces = np.full(len(mask), -1)
        space = firedrake.FunctionSpace(self.domain, "CG", 1)
        parts = self.comm.gather((self.cell_numbers, global_nodes(space)[self.nodes_of_cells(space)]))
        if parts:
            numbers, cells = map(np.concatenate, zip(*parts, strict=True))
            pieces[mask] = pieces_of(cells[np.argsort(numbers)][mask], self.dimension)
        return self.comm.bcast(pieces)

    def boundary(self, name: str) -> tuple[int, ...]:
        """The markers of a named boundary.

        Args:
            name: One of `boundaries`.

        Returns:
            A tuple of integers, for `ds` and `DirichletBC`.
        """
        if name in self.boundaries:
            return self.boundaries[name]
        if name in self.interior:
            kind = "line" if self.dimension == 2 else "surface"
            raise InputError(
                f'"{name}" is a {kind} inside {self.name}, '
                f"not a boundary. Name a part of its outside. {suggest('', self.boundaries)}"
            )
        raise InputError(f'{self.name} has no boundary "{name}". {suggest(str(name), self.boundaries)}')

    def vertices_on(self, name: str) -> NDArray:
        """The vertices of a named boundary, from all ranks.

        Args:
            name: One of `boundaries`.

        Returns:
            (vertices, dimension) in m, sorted with x fastest and the last axis slowest.
        """
        markers = self.boundary(name)
        space = firedrake.VectorFunctionSpace(self.domain, "CG", 1)
        positions = self.domain.coordinates
        if positions.ufl_element() != space.ufl_element():
            positions = firedrake.Function(space).interpolate(positions)
        owned = positions.dat.data_ro.reshape(-1, self.dimension)
        nodes = firedrake.DirichletBC(space, 0, markers).nodes
        owned_nodes = nodes[nodes < len(owned)]
        vertices, _ = spatial_order(owned[owned_nodes], self.comm)
        return vertices

    def add_region(self, name: str, x: Limits | None = None, y: Limits | None = None, z: Limits | None = None) -> None:
        """Name the cells whose centres lie in a box, edges included.

        Args:
            name: The new key in `regions`.
            x, y, z: The lowest and the highest coordinate in m. An axis that is left out has no limits.
        """
        self.update()
        if name in self.regions:
            raise InputError(f'{self.name} already has a region "{name}". Choose another name.')
        box = {axis: limits for axis, limits in zip("xyz", (x, y, z), strict=True) if limits is not None}
        inside = np.ones(len(self.cell_centers), dtype=bool)
        tolerance = round_off(self.bounds)
        centers_of_cells = self._level_centers()
        for axis, limits in box.items():
            values = centers_of_cells[:, self.axis_number(axis, f'region "{name}" has limits in {axis}')]
            pair = as_tuple(limits)
            if len(pair) != 2 or not all(isinstance(limit, Real) for limit in pair) or pair[0] > pair[1]:
                raise InputError(f'region "{name}" has {axis} = {limits!r}. Give two numbers, lowest first.')
            inside &= (pair[0] - tolerance <= values) & (values <= pair[1] + tolerance)
        if not inside.any():
            raise InputError(
                f'region "{name}" holds no cell centre. Widen it: {self.name} spans {self._level_extent()}.'
            )
        self.regions[name] = inside

    def axis_number(self, axis: str, subject: str) -> int:
        """Where the coordinate "x", "y" or "z" stands. `subject` begins the message if there is none."""
        if axis not in self.axes:
            raise InputError(f"{subject}, but {self.name} is {self.dimension}D. Its {self.axes[-1]} points up.")
        return self.axes.index(axis)

    def nodes_of_cells(self, space: WithGeometry) -> NDArray:
        """A space's local nodes, halo included, in the cell of each owned DG0 degree of freedom."""
        cells = cell_nodes(firedrake.FunctionSpace(self.domain, "DG", 0))[:, 0]
        return cell_nodes(space)[np.argsort(cells)]

    def _follow(self, top: Horizon) -> None:
        """Move each pillar of a grid, so that its top lies on a horizon."""
        positions = self.domain.coordinates.dat.data_with_halos
        heights = top(positions[:, :-1])
        if self.comm.allreduce(int(np.isnan(heights).any())):
            raise InputError(f"the points of the grid's top do not surround it. It spans {self.extent}.")
        positions[:, -1] += heights - self.edges[-1][-1]
        level = (self.is_grid, self.edges, self.cell_extents)
        self.update()
        self.is_grid, self.edges, self.cell_extents = level
        self._top = top

    def _level_centers(self) -> NDArray:
        """Where the cells' centres were before a grid followed its horizon."""
        if self._top is None:
            return self.cell_centers
        lines = [(edges[1:] + edges[:-1]) / 2 for edges in self.edges]
        return np.stack(np.meshgrid(*lines[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, self.dimension)

    def _level_extent(self) -> str:
        if self._top is None:
            return self.extent
        ranges = (
            f"{axis} from {edges[0]:.8g} to {edges[-1]:.8g}" for axis, edges in zip(self.axes, self.edges, strict=True)
        )
        return f"{', '.join(ranges)} before it follows its top"

    def _measure(self) -> NDArray:
        """Set `cell_extents` and `bounds`. Returns the corners, as (owned cells, corners, dimension)."""
        coordinates = self.domain.coordinates
        self._positions = coordinates.dat.data_ro.copy()
        positions = coordinates.dat.data_ro_with_halos.reshape(-1, self.dimension)
        corners = positions[self.nodes_of_cells(coordinates.function_space())]
        # (owned cells, dimension), the size of the box around each.
        self.cell_extents = np.ptp(corners, axis=1)
        lowest = self.comm.allgather(corners.min(axis=(0, 1), initial=np.inf))
        highest = self.comm.allgather(corners.max(axis=(0, 1), initial=-np.inf))
        self.bounds = np.array([np.min(lowest, axis=0), np.max(highest, axis=0)])
        return corners

    def _check_geometry(self, thickness: float) -> None:
        if self.geometry is None:
            if self.dimension == 3 and thickness != 1 and self.comm.rank == 0:
                logger.warning("The thickness of %s has no effect, as it is 3D. Remove it.", self.name)
            return
        if self.geometry not in GEOMETRIES:
            raise InputError(f'there is no geometry "{self.geometry}". {suggest(str(self.geometry), GEOMETRIES)}')
        needed = GEOMETRIES[self.geometry]
        if needed != self.dimension:
            raise InputError(
                f'the geometry "{self.geometry}" needs a {needed}D mesh, but {self.name} is {self.dimension}D.'
            )
        if thickness != 1:
            raise InputError(f'thickness belongs to plane strain, and the geometry is "{self.geometry}". Remove it.')
        if self.geometry == "axisymmetric" and self.bounds[0, 0] < -round_off(self.bounds):
            raise InputError(
                f"{self.name} reaches x = {self.bounds[0, 0]:.8g}, a negative radius. "
                "In axisymmetry x is the distance from the axis, so begin the mesh at 0 or beyond."
            )

    def _checked_boundaries(self, boundaries: Mapping[str, int | Iterable[int]] | None) -> dict[str, tuple[int, ...]]:
        exterior = exterior_markers(self.domain)
        known: dict[str, tuple[int, ...]] = {str(marker): (marker,) for marker in exterior}
        if boundaries is None:
            return known
        named = {name: as_tuple(markers) for name, markers in boundaries.items()}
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


def as_tuple(values: object) -> tuple:
    """Several values, or one, as a tuple."""
    return tuple(values) if isinstance(values, Iterable) else (values,)


def is_positive(value: object) -> bool:
    """Whether this is a finite number above zero."""
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf
