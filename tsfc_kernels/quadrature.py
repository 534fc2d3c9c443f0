"""The Gauss points of the cells and faces of a mesh of intervals, quadrilaterals or hexahedra, as plain arrays."""

import zlib
from itertools import product
from typing import NamedTuple
from weakref import WeakKeyDictionary

import firedrake
import numpy as np

from tsfc_kernels.numbering import global_nodes, reference_nodes


class Domain(NamedTuple):
    """Where an integral is taken: UFL's `kind` of entity, the boundary's `markers`, and `order` points along an axis.

    With `is_merged`, each entity has one point, at the mean of those and with their whole weight.
    """

    kind: str
    markers: tuple[int, ...] | str
    order: int
    is_merged: bool


class Points(NamedTuple):
    """Those that touch a cell of this rank.

    Attributes:
        cells: (points, 1 or 2), numbered as the values of a function with one in each cell, halo included.
        geometry: For each point, its weight and its position; on a face, also the normal out of the first cell.
    """

    cells: np.ndarray
    geometry: np.ndarray


_KNOWN: WeakKeyDictionary = WeakKeyDictionary()


def points_of(mesh: firedrake.MeshGeometry, domain: Domain) -> Points:
    """They are computed once, unless the mesh has moved."""
    positions = mesh.coordinates.dat.data_ro_with_halos
    known = _KNOWN.setdefault(mesh, {})
    key = (domain, zlib.crc32(positions.tobytes()))
    if key not in known:
        known[key] = _points(mesh, domain, positions.reshape(len(positions), mesh.geometric_dimension))
    return known[key]


def _points(mesh: firedrake.MeshGeometry, domain: Domain, positions: np.ndarray) -> Points:
    space = mesh.coordinates.function_space()
    by_cell = firedrake.FunctionSpace(mesh, "DG", 0)
    numbers = by_cell.cell_node_map().values_with_halo[:, 0]
    if domain.kind == "cell":
        cells = numbers[:, None]
        faces = np.full_like(cells, -1)
    else:
        facets = getattr(mesh, f"{domain.kind}s")
        chosen = mesh.measure_set(domain.kind, domain.markers).indices if domain.kind == "exterior_facet" else ...
        cells = getattr(by_cell, f"{domain.kind}_node_map")().values_with_halo[chosen]
        faces = facets.local_facet_dat.data_ro_with_halos.reshape(-1, cells.shape[1])[chosen].astype(int)
    is_own = cells < by_cell.node_set.size
    kept = np.flatnonzero((cells >= 0).all(axis=1) & is_own.any(axis=1))
    # In the order of their cells, the faces read and write memory that lies together.
    kept = kept[np.argsort(cells[kept].max(axis=1), kind="stable")]
    # Two ranks that share a face must agree on its first side.
    overall = global_nodes(by_cell)[cells[kept]]
    is_turned = (~is_own[kept].all(axis=1) & (overall[:, 0] > overall[:, -1]))[:, None]
    cells = np.where(is_turned, cells[kept, ::-1], cells[kept])
    faces = np.where(is_turned, faces[kept, ::-1], faces[kept])[:, 0]
    nodes = space.cell_node_map().values_with_halo[np.argsort(numbers)][cells[:, 0]]
    dimension = positions.shape[1]
    along = dimension - (domain.kind != "cell")
    repeats = 1 if domain.is_merged else domain.order**along
    geometry = np.empty((len(cells), repeats, 1 + dimension * (1 if domain.kind == "cell" else 2)))
    for face in np.unique(faces).tolist():
        geometry[faces == face] = _geometry(positions[nodes[faces == face]], reference_nodes(space), face, domain)
    return Points(np.repeat(cells, repeats, axis=0).astype(np.int32), geometry.reshape(-1, geometry.shape[2]))


def _geometry(corners: np.ndarray, reference: np.ndarray, face: int, domain: Domain) -> np.ndarray:
    """(cells, points, numbers) on one `face` of cells with these `corners`, or within them if that is -1."""
    dimension = corners.shape[2]
    abscissae, weights = np.polynomial.legendre.leggauss(domain.order)
    rules = [list(zip((abscissae + 1) / 2, weights / 2, strict=True))] * dimension
    if face >= 0:
        rules[face // 2] = [(face % 2, 1.0)]
    # Differences keep their digits in map coordinates. Each coordinate is (corners, cells).
    arms = np.ascontiguousarray((corners - corners[:, :1]).T)
    rows = []
    for point in product(*rules):
        place, weight = np.transpose(point)
        factors = np.where(reference > 0.5, place, 1 - place)
        tangents = np.tile(np.eye(3)[:, :, None], len(corners))
        for axis in range(dimension):
            slopes = np.sign(reference[:, axis] - 0.5) * np.delete(factors, axis, axis=1).prod(axis=1)
            tangents[axis, :dimension] = slopes @ arms
        across = max(face, 0) // 2
        area = np.cross(tangents[across - 2], tangents[across - 1], axis=0)
        volume = (area * tangents[across]).sum(axis=0)
        size = np.abs(volume) if face < 0 else np.sqrt(np.square(area).sum(axis=0))
        normal = [] if face < 0 else (2 * (face % 2) - 1) * np.sign(volume) * area[:dimension] / size
        rows.append(np.array([weight.prod() * size, *(factors.prod(axis=1) @ arms), *normal]))
    found = np.array(rows)
    if domain.is_merged:
        total = found[:, 0].sum(axis=0)
        found = (found * found[:, :1]).sum(axis=0, keepdims=True) / total
        found[0, 0] = total
    found[:, 1 : 1 + dimension] += corners[:, 0].T
    return found.transpose(2, 0, 1)
