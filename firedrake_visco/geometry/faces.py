"""Darcy fluxes across the faces of cells, each of which holds one pressure."""

from typing import Any, NamedTuple

import firedrake
import numpy as np
import ufl
from ufl.core.expr import Expr

from firedrake_visco.meshes.mesh import Mesh
from firedrake_visco.geometry.sites import Sites
from tsfc_kernels import Kernel, Values


class Potential(NamedTuple):
    """What drives a fluid: a value at each cell's centroid and, where two points are not enough, a gradient."""

    value: Expr
    gradient: Expr | None = None


class Faces:
    """Fluxes for each unit of area, through rock whose `conductivity` is a matrix in each cell.

    Without gradients these are two-point fluxes, which are right only where the line between two centroids
    is along the conductivity times the face's normal. With gradients, they are those of the weighted
    interior-penalty method for a potential that is linear in each cell. That is exact for linear
    fields on any convex cells, and stable for any conductivity if the penalty exceeds the dimension.
    """

    def __init__(self, mesh: Mesh, conductivity: Expr) -> None:
        self.conductivity, self.normal = conductivity, firedrake.FacetNormal(mesh.domain)
        # One point is enough, but TSFC cannot compile that on the faces of hexahedra.
        self._rule = {"domain": mesh.domain, "degree": 2 if mesh.domain.ufl_cell().cellname == "hexahedron" else 1}
        self.dx, self.dS = firedrake.dx(**self._rule), firedrake.dS(**self._rule)
        self.volumes, self.centroid = _volumes_and_centroids(mesh)
        self._arm = firedrake.SpatialCoordinate(mesh.domain) - self.centroid
        self.depth = ufl.dot(self._arm, self.normal)
        self._resistance = self.depth / ufl.dot(self.normal, conductivity * self.normal)
        self._penalty = mesh.dimension + 1

    def ds(self, markers: tuple[int, ...]) -> Any:
        """The measure on a boundary."""
        return firedrake.ds(markers, **self._rule)

    def flux(self, potential: Potential) -> Expr:
        """From the "+" cell to the "-" cell."""
        drop = ufl.jump(self._on_face(potential)) / _both(self._resistance)
        return drop if potential.gradient is None else self._penalty * drop - self._mean_push(potential.gradient)

    def outflow(self, potential: Potential, outside: Expr) -> Expr:
        """Through a boundary where the potential is `outside`."""
        drop = (self._on_face(potential) - outside) / self._resistance
        return drop if potential.gradient is None else self._penalty * drop - self._push(potential.gradient)

    def gradient_equations(
        self, potential: Potential, test: Expr, drained: list[tuple[Any, Expr]], fed: list[tuple[Any, Expr]]
    ) -> ufl.Form:
        """What determines the gradient. Boundaries are `drained` to a potential, or `fed` with a flux."""
        on_face, tilt = self._on_face(potential), ufl.dot(test, self._arm)
        form = ufl.dot(self.conductivity * potential.gradient, test) * self.dx
        form += (self.flux(potential) * ufl.jump(tilt) - self._mean_push(test) * ufl.jump(on_face)) * self.dS
        for ds, outside in drained:
            form += (self.outflow(potential, outside) * tilt - self._push(test) * (on_face - outside)) * ds
        return sum((-inflow * tilt * ds for ds, inflow in fed), form)

    def _on_face(self, potential: Potential) -> Expr:
        return potential.value + (0 if potential.gradient is None else ufl.dot(potential.gradient, self._arm))

    def _push(self, gradient: Expr) -> Expr:
        return ufl.dot(self.conductivity * gradient, self.normal)

    def _mean_push(self, gradient: Expr) -> Expr:
        return ufl.jump(self._resistance * self._push(gradient)) / _both(self._resistance)


def _both(value: Expr) -> Expr:
    return value("+") + value("-")


def _volumes_and_centroids(mesh: Mesh) -> tuple[np.ndarray, firedrake.Function]:
    cells, dx = Sites(mesh), firedrake.dx(degree=3)
    centroid = firedrake.Function(cells.space((mesh.dimension,)), name="centroid")
    volumes = Kernel(firedrake.TestFunction(cells.space()) * dx)()
    moments = ufl.dot(firedrake.SpatialCoordinate(mesh.domain), firedrake.TestFunction(centroid.function_space()))
    Values(centroid).set(Kernel(moments * dx)().reshape(-1, mesh.dimension) / volumes[:, None])
    return volumes, centroid
