"""Where properties are needed, in cells or at Gauss points, and which of their entries applies there."""

import math
from functools import cached_property

import firedrake
import numpy as np
import scipy.sparse
import torch
from firedrake.functionspaceimpl import WithGeometry
from torch import Tensor

from firedrake_visco.errors import InputError, suggest
from firedrake_visco.models.geometry.geometry import geometry_of
from firedrake_visco.models.materials.properties import Property
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.meshes.ordering import spatial_order
from tsfc_kernels import Interpolation, Kernel, Values, cell_nodes, point_matrix

# A line's length in each cell is counted in this many pieces, a number with many divisors.
PIECES = 5040


class Sites:
    """This rank's cells. `cells` gives each site's cell, and `positions` its coordinates."""

    def __init__(self, mesh: Mesh) -> None:
        mesh.update()
        self.mesh = mesh
        self.cells = np.arange(len(mesh.cell_numbers))

    def space(self, shape: tuple[int, ...] = ()) -> WithGeometry:
        """The function space with one value of `shape` at each site."""
        element = self._element()
        return firedrake.FunctionSpace(
            self.mesh.domain, firedrake.TensorElement(element, shape=shape) if shape else element
        )

    def function(self, values: np.ndarray) -> firedrake.Function:
        """The function with these (sites, ...) values."""
        function = firedrake.Function(self.space(values.shape[1:]))
        Values(function).set(values.astype(float, copy=False))
        return function

    @cached_property
    def positions(self) -> np.ndarray:
        """(sites, dimension)."""
        return self.mesh.cell_centers[self.mesh.cell_numbers]

    def entries(self, quantity: Property, within: np.ndarray | None = None) -> Tensor:
        """For each site, which entry of a property it takes. Only the mesh's cells `within` a mask need one."""
        mesh = self.mesh
        numbers = self.mesh.cell_numbers[self.cells]
        match quantity.variation:
            case "layers":
                entries = self._layers(quantity)
            case "regions":
                entries = _regions(mesh, quantity, within)[numbers]
            case "cells":
                entries = _cells(mesh, quantity, within)[numbers]
            case _:
                entries = self._point_numbers(quantity)
        return torch.from_numpy(entries)

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of `points` lie in this rank's cells, and the cell of each among them."""
        mesh = self.mesh
        matrix, found = point_matrix(Sites(mesh).space(), points + nudge(mesh))
        order = np.argsort(mesh.cell_numbers)
        # The rank that found a point may have its cell only in its halo.
        numbers = np.zeros(len(points))
        numbers[found] = 1 + matrix(mesh.cell_numbers.astype(float))
        numbers = mesh.comm.allreduce(numbers).round() - 1
        own = np.flatnonzero(np.isin(numbers, mesh.cell_numbers))
        return own, order[np.searchsorted(mesh.cell_numbers, numbers[own], sorter=order)]

    def lengths_along(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The length in each owned cell of the line between two `ends`; the points that sampled it, and those found."""
        points = ends[0] + np.outer((np.arange(PIECES) + 0.5) / PIECES, ends[1] - ends[0])
        found, cells = self.locate(points)
        counts = np.bincount(cells, minlength=len(self.mesh.cell_numbers))
        return counts * np.linalg.norm(ends[1] - ends[0]) / PIECES, points, found

    def _element(self) -> firedrake.FiniteElement:
        return firedrake.FunctionSpace(self.mesh.domain, "DG", 0).ufl_element()

    def _layers(self, quantity: Property) -> np.ndarray:
        count = len(quantity)
        (bottom, top) = self.mesh.bounds[:, -1]
        heights = self.positions[:, -1]
        if self.mesh._top is not None:
            (bottom, top) = self.mesh.edges[-1][[0, -1]]
            heights = self.mesh._level_centers()[self.mesh.cell_numbers[self.cells], -1]
        # A site on the line between two layers takes the lower one, whatever the round-off.
        depth = (top - heights) / (top - bottom) * count + 1e-9
        entries = np.minimum(depth.astype(int), count - 1)
        if not self.mesh.comm.allreduce(np.bincount(entries, minlength=count)).all():
            raise InputError(
                f"{quantity.label} has {count} layers, too thin for {self.mesh.name}. Use fewer, or more cells."
            )
        return entries

    def _point_numbers(self, quantity: Property) -> np.ndarray:
        raise InputError(f"{quantity.label} cannot vary by Gauss point. Give it by cell, layer or region.")


class GaussPoints(Sites):
    """This rank's quadrature points. One rule serves the state, the stress and the measure `dx`."""

    def __init__(self, mesh: Mesh, degree: int) -> None:
        super().__init__(mesh)
        self.degree = degree
        measure = firedrake.dx(domain=mesh.domain, degree=degree, scheme="default")
        self.rule = measure.metadata()
        self.dx = geometry_of(mesh).weighted(measure)
        points = cell_nodes(self.space())
        self.cells = np.empty(points.size, dtype=int)
        self.cells[points] = cell_nodes(Sites(mesh).space())
        self.weights = Kernel(firedrake.TestFunction(self.space()) * self.dx)()

    @cached_property
    def positions(self) -> np.ndarray:
        """(points, dimension)."""
        return node_positions(self.space((self.mesh.dimension,)))

    @cached_property
    def order(self) -> tuple[np.ndarray, np.ndarray]:
        """All ranks' positions, sorted as the cell centres are, and the row of each of this rank's points."""
        return spatial_order(self.positions, self.mesh.comm)

    def cell_means(self, values: np.ndarray) -> np.ndarray:
        """Each cell's mean of (points, ...) values."""
        integrals, volumes = self._cell_integrals
        columns = values.reshape(len(self.cells), math.prod(values.shape[1:]))
        return (integrals @ columns / volumes).reshape(len(volumes), *values.shape[1:])

    @property
    def mean_matrix(self) -> scipy.sparse.csr_array:
        """The (cells, points) matrix that takes each cell's mean."""
        integrals, volumes = self._cell_integrals
        return scipy.sparse.csr_array(integrals.multiply(1 / volumes))

    @cached_property
    def _cell_integrals(self) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """The (cells, points) matrix that integrates over each cell, and the (cells, 1) volumes."""
        shape = (len(self.mesh.cell_numbers), len(self.cells))
        integrals = scipy.sparse.csr_array((self.weights, (self.cells, np.arange(shape[1]))), shape)
        return integrals, integrals @ np.ones((shape[1], 1))

    def _element(self) -> firedrake.FiniteElement:
        cell = self.mesh.domain.ufl_cell()
        if cell.cellname == "hexahedron":
            # Firedrake refuses quadrature elements here. This one has its nodes at the same points.
            return firedrake.FiniteElement("DQ", cell, self.degree // 2, variant="spectral")
        return firedrake.FiniteElement("Quadrature", cell, self.degree, quad_scheme="default")

    def _point_numbers(self, quantity: Property) -> np.ndarray:
        _check_count(quantity, len(self.order[0]), "Gauss points")
        return self.order[1]


def nudge(mesh: Mesh) -> np.ndarray:
    """A shift that gives a point on the line between two cells to the same cell on any number of ranks."""
    # In map coordinates it must still outweigh their round-off.
    sizes = 1e-9 * np.ptp(mesh.bounds, axis=0) + 1e-13 * np.abs(mesh.bounds).max(axis=0)
    return sizes * np.array([1, 0.61, 0.37])[: mesh.dimension]


def node_positions(space: WithGeometry) -> np.ndarray:
    """(owned nodes, dimension), for a vector space with one component along each axis."""
    domain = space.mesh()
    return Interpolation(firedrake.SpatialCoordinate(domain), space)().reshape(-1, domain.geometric_dimension)


def place_of_largest(mesh: Mesh, values: np.ndarray) -> tuple[float, str]:
    """The largest of one value for each owned cell, over all ranks, and that cell's centre in words."""
    own = [(values[cell], mesh.cell_numbers[cell]) for cell in np.argsort(values)[-1:]]
    value, number = max(pair for pairs in mesh.comm.allgather(own) for pair in pairs)
    return value, f"({', '.join(f'{coordinate:.6g}' for coordinate in mesh.cell_centers[number])})"


def describe_gap(mesh: Mesh, missing: np.ndarray) -> str:
    """The cells of a mask in words: their count, their regions, and one of their centres."""
    names = ", ".join(f'"{name}"' for name, inside in mesh.regions.items() if (inside & missing).any())
    place = ", ".join(f"{coordinate:.8g}" for coordinate in mesh.cell_centers[missing.argmax()])
    return f"{missing.sum()} cells{f' in {names}' if names else ''}, such as the one at ({place})"


def check_inside(mesh: Mesh, points: np.ndarray, found: np.ndarray, what: str) -> None:
    """Refuse `points` of which some were `found` by no rank."""
    lost = np.flatnonzero(mesh.comm.allreduce(np.bincount(found, minlength=len(points))) == 0)
    if len(lost):
        place = ", ".join(f"{coordinate:.8g}" for coordinate in points[lost[0]])
        remedy = _remedy(mesh, points[lost], is_all=len(lost) == len(points))
        raise InputError(f"{what} at ({place}) lies outside {mesh.name}, which spans {mesh.extent}. {remedy}")


def _remedy(mesh: Mesh, lost: np.ndarray, is_all: bool) -> str:
    """On a map, points that miss the mesh by far have most likely been given in other coordinates."""
    if mesh.dimension < 3:
        return "Move it."
    low, high = mesh.bounds

    def are_within(places: np.ndarray) -> np.ndarray:
        return ((low[:2] <= places) & (places <= high[:2])).all(axis=1)

    places = lost[:, :2]
    if are_within(places).all() and (lost[:, 2] > high[2]).all():
        return f"Move it down: the ground is at z = {high[2]:.8g}, and z is a height, not a depth."
    is_far = (np.maximum(low[:2] - places, places - high[:2]) > (high - low)[:2]).any(axis=1).all()
    if are_within(places).any() or not (is_far or (is_all and mesh.coupling is not None)):
        return "Move it."
    if are_within(places[:, ::-1]).all():
        return "Its x and y seem swapped: in a map projection, x is the easting."
    if (np.abs(places) <= 360).all():
        return "It seems to be in degrees. Give it in the mesh's map projection, in metres."
    return "It seems to be in another map projection, or another unit. Give it in the mesh's, as with the option crs."


def _check_count(quantity: Property, count: int, what: str) -> None:
    if len(quantity) != count:
        raise InputError(f"{quantity.label} has {len(quantity)} values, but there are {count} {what}.")


def _cells(mesh: Mesh, quantity: Property, within: np.ndarray | None) -> np.ndarray:
    has_value = np.bincount(mesh.parents, within) > 0
    if len(quantity) == has_value.sum():
        return (np.cumsum(has_value) - 1).clip(min=0)[mesh.parents]
    own = "" if has_value.all() else f", of which its law has {has_value.sum()}"
    _check_count(quantity, len(has_value), f"cells in {mesh.name}{own}")
    return mesh.parents


def _regions(mesh: Mesh, quantity: Property, within: np.ndarray | None) -> np.ndarray:
    names = quantity.regions
    entries = np.full(len(mesh.cell_centers), names.index("default") if "default" in names else -1)
    for entry, name in enumerate(names):
        if name in mesh.regions:
            entries[mesh.regions[name]] = entry
        elif name != "default":
            raise InputError(f'{quantity.label}: {mesh.name} has no region "{name}". {suggest(name, mesh.regions)}')
    if (missing := (entries < 0) & (True if within is None else within)).any():
        others = ", ".join(name for name, inside in mesh.regions.items() if (inside & missing).any())
        raise InputError(
            f'{quantity.label} has no value in {missing.sum()} cells. Add "default"'
            + (f", or a value for: {others}." if others else ".")
        )
    return entries
