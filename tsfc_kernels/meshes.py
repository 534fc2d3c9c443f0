"""Firedrake meshes from arrays, and the markers of their boundaries."""

from collections.abc import Mapping

import firedrake
import numpy as np
from firedrake.mesh import plex_from_cell_list
from mpi4py.MPI import Comm

_FACET_LABEL = "Face Sets"


def mesh_from_cells(
    points: np.ndarray, cells: np.ndarray, facets: Mapping[int, np.ndarray], comm: Comm
) -> firedrake.MeshGeometry:
    """Share out the first rank's mesh.

    Args:
        points: (vertices, dimension).
        cells: (cells, corners), in PETSc's order.
        facets: For each marker, the (facets, corners) that carry it.
    """
    plex = plex_from_cell_list(points.shape[1], cells, points, comm)
    plex.createLabel(_FACET_LABEL)
    if comm.rank == 0:
        first_vertex, _ = plex.getDepthStratum(0)
        for marker, marked in facets.items():
            for vertices in (marked + first_vertex).tolist():
                plex.setLabelValue(_FACET_LABEL, plex.getFullJoin(vertices)[0], marker)
    return firedrake.Mesh(plex, comm=comm)


def exterior_markers(mesh: firedrake.MeshGeometry) -> list[int]:
    """Those on all ranks. Firedrake's own list, `unique_markers`, also has the markers of interior facets."""
    plex = mesh.topology_dm
    exterior = mesh.exterior_facets
    owned = exterior.facets[: exterior.set.size]
    local = {
        int(marker)
        for marker in exterior.unique_markers
        if plex.getStratumSize(_FACET_LABEL, marker)
        and np.isin(plex.getStratumIS(_FACET_LABEL, marker).indices, owned).any()
    }
    return sorted(set().union(*mesh.comm.allgather(local)))


def refined_domain(mesh: firedrake.MeshGeometry) -> firedrake.MeshGeometry:
    """With every cell cut in two along each axis. Firedrake alone would refine the mesh as it was before any move."""
    plex = mesh.topology_dm
    vertices = range(*plex.getDepthStratum(0))
    section = plex.getCoordinateSection()
    places = np.array([section.getOffset(vertex) for vertex in vertices], dtype=int)
    nodes = [mesh._vertex_numbering.getOffset(vertex) for vertex in vertices]
    positions = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    coordinates = plex.getCoordinatesLocal()
    coordinates.array[places[:, None] + np.arange(positions.shape[1])] = positions[nodes]
    plex.setCoordinatesLocal(coordinates)
    return firedrake.MeshHierarchy(mesh, 1)[-1]
