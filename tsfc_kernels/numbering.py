"""How Firedrake numbers and places the nodes of a function space."""

import FIAT
import finat
import firedrake
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry


def boundary_nodes(space: WithGeometry, markers: tuple[int, ...]) -> np.ndarray:
    """The nodes that this rank owns on the boundaries with these markers."""
    nodes = firedrake.DirichletBC(space, 0, markers).nodes
    return nodes[nodes < space.dof_dset.size]


def facet_nodes(space: WithGeometry, markers: tuple[int, ...]) -> np.ndarray:
    """(owned facets on the boundaries with these markers, nodes on each), as `cell_nodes` has them."""
    mesh = space.mesh()
    facets = mesh.measure_set("exterior_facet", markers).owned_indices
    places = space.finat_element.entity_closure_dofs()[mesh.topological_dimension - 1]
    on_side = np.array([places[side] for side in sorted(places)])
    sides = mesh.exterior_facets.local_facet_dat.data_ro.ravel()[facets]
    return np.take_along_axis(space.exterior_facet_node_map().values[facets], on_side[sides], axis=1)


def cell_nodes(space: WithGeometry) -> np.ndarray:
    """(owned cells, nodes in each), as indices into a function's values with their halos."""
    return space.cell_node_map().values


def global_nodes(space: WithGeometry) -> np.ndarray:
    """For each node, halos included, its number over all ranks."""
    return space.dof_dset.lgmap.block_indices


def reference_nodes(space: WithGeometry) -> np.ndarray:
    """(nodes in a cell, dimension): where they lie on the reference cell."""
    return space.finat_element.dual_basis[1].points


def vertex_rule(cell: ufl.Cell) -> finat.quadrature.QuadratureRule:
    """A quadrature scheme with a weight of one at each of the corners of a UFL cell."""
    corners = np.array(FIAT.ufc_cell(cell).get_vertices())
    rule = finat.quadrature.QuadratureRule(finat.point_set.PointSet(corners), np.ones(len(corners)))
    # UFL would take the same text by itself, but with a warning to the user.
    rule.ufl_signature = repr(rule)
    return rule
