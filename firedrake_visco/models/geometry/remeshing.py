"""The same body on finer or coarser cells."""

import numpy as np

from firedrake_visco.errors import InputError
from firedrake_visco.models.geometry.sites import Sites
from firedrake_visco.models.meshes.grid import grid
from firedrake_visco.models.meshes.mesh import Mesh
from tsfc_kernels import refined_domain


def refined(mesh: Mesh) -> Mesh:
    """With every cell cut in two along each axis. A curved side keeps the facets that it had."""
    if mesh.edges:
        fine = _grid_like(mesh, [np.union1d(edges, (edges[1:] + edges[:-1]) / 2) for edges in mesh.edges])
    else:
        domain = refined_domain(mesh.domain)
        fine = Mesh(domain, mesh.boundaries, thickness=mesh.thickness, name=mesh.name, geometry=mesh.geometry)
    parents = _take_regions(fine, mesh)
    fine.parents = mesh.parents[parents]
    if mesh.coupling is not None:
        fine.coupling = mesh.coupling.for_children(parents)
        fine.far_sides = mesh.far_sides
    return fine


def coarsened(mesh: Mesh) -> Mesh:
    """A grid without every other of its lines. Those that bound a region stay."""
    kept = []
    for axis, edges in enumerate(mesh.edges):
        slabs = np.searchsorted(edges, mesh._level_centers()[:, axis]) - 1
        order = np.argsort(slabs, kind="stable")
        masks = np.array([inside[order] for inside in mesh.regions.values()], dtype=bool)
        masks = masks.reshape(len(mesh.regions), len(edges) - 1, len(slabs) // (len(edges) - 1))
        is_kept = np.concatenate([[True], (masks[:, 1:] != masks[:, :-1]).any(axis=(0, 2)), [True]])
        for line in range(1, len(edges)):
            is_kept[line] |= not is_kept[line - 1]
        kept.append(edges[is_kept])
    coarse = _grid_like(mesh, kept)
    if len(coarse.cell_centers) == len(mesh.cell_centers):
        raise InputError(f"{mesh.name} is too large to refine, and each of its grid lines bounds a region.")
    _take_regions(coarse, mesh)
    return coarse


def _grid_like(mesh: Mesh, edges: list[np.ndarray]) -> Mesh:
    x, y, z = map(dict(zip(mesh.axes, edges, strict=True)).get, "xyz")
    simplices = mesh.dimension > 1 and mesh.domain.ufl_cell().is_simplex
    options: dict = {"geometry": mesh.geometry, "thickness": mesh.thickness, "top": mesh._top and mesh._top.points}
    return grid(x=x, y=y, z=z, simplices=simplices, comm=mesh.comm, **options)


def _take_regions(new: Mesh, old: Mesh) -> np.ndarray:
    """Gives the cell of the `old` mesh in which the centre of each `new` one lies."""
    if old._top is not None:
        # The two follow a bent horizon differently, so a centre need not lie within its source.
        places = [np.searchsorted(*pair) - 1 for pair in zip(old.edges, new._level_centers().T, strict=True)]
        sources = np.ravel_multi_index(places, [len(edges) - 1 for edges in old.edges], order="F")
    else:
        found, cells = Sites(old).locate(new.cell_centers)
        # One rank finds each centre, and the others add zero.
        sources = old.comm.allreduce(np.bincount(found, old.cell_numbers[cells], len(new.cell_centers))).astype(int)
    new.regions = {name: inside[sources] for name, inside in old.regions.items()}
    return sources
