"""Darcy fluxes across the faces of cells, each of which holds one pressure."""

from typing import NamedTuple

import firedrake
import numpy as np
import ufl
from ufl.core.expr import Expr

from firedrake_visco.models.geometry.geometry import Geometry, Measure
from firedrake_visco.models.geometry.sites import Sites
from tsfc_kernels import Kernel, Values


class Potential(NamedTuple):
    """What drives a fluid: a value at each cell's centroid and, where two points are not enough, a gradient.

    Its `fall` is what gravity adds to its drop from the "+" cell to the "-" cell.
    """

    value: Expr
    gradient: Expr | None = None
    fall: Expr = 0


class Faces:
    """Fluxes for each unit of area and of mobility, through rock whose `permeability` is a matrix in each cell.

    Without gradients these are two-point fluxes, which are right only where the line between two centroids
    is along the permeability times the face's normal. With gradients, they are those of the weighted
    interior-penalty method (Ern, Stephansen and Zunino, 2009) for a potential that is linear in each cell. That is
    exact for linear fields on any convex cells, and stable for any permeability if the penalty exceeds the dimension.

    Args:
        prescribed: One in the cells whose pressure is given, and zero elsewhere. It holds up to their faces.

    Attributes:
        depth: On a face, the distance from the centroid of its cell.
    """

    def __init__(self, geometry: Geometry, permeability: Expr, has_gradients: bool, prescribed: Expr | None) -> None:
        mesh = geometry.mesh
        self._geometry = geometry
        self.permeability = permeability
        self.has_gradients = has_gradients
        # One point is enough, but TSFC cannot compile that on the faces of hexahedra.
        self.degree = 2 if mesh.domain.ufl_cell().cellname == "hexahedron" else 1
        self.dx = geometry.dx(1 if mesh.is_grid else self.degree, is_constant=True)
        self.dS = geometry.interior_ds(self.degree, is_constant=not has_gradients and prescribed is None)
        self.volumes, self.centroid = _volumes_and_centroids(geometry)
        self._arm = geometry.position - self.centroid
        self.depth = geometry.outward(self._arm)
        length = self.depth if has_gradients else geometry.flow_length(self.centroid)
        across = geometry.outward(permeability * geometry.normal)
        if mesh._top is not None and not has_gradients:
            # The bedding dips with the grid, so the last axis's permeability is that across it.
            steepness = abs(geometry.up(geometry.normal))
            thickness = Sites(mesh).function(mesh.cell_extents[:, -1])
            self.depth = ufl.conditional(steepness > 1e-6, steepness * thickness / 2, self.depth)
            length = ufl.conditional(steepness > 1e-6, self.depth, length)
            across = ufl.conditional(steepness > 1e-6, permeability[mesh.dimension - 1, mesh.dimension - 1], across)
        self._resistance = length / across
        self._plus, self._minus = self._resistance("+"), self._resistance("-")
        if prescribed is not None:
            self._plus *= 1 - prescribed("+") * (1 - prescribed("-"))
            self._minus *= 1 - prescribed("-") * (1 - prescribed("+"))
        self._penalty = mesh.dimension + 1

    def ds(self, markers: tuple[int, ...]) -> Measure:
        """The measure on a boundary."""
        return self._geometry.ds(markers, self.degree)

    def flux(self, potential: Potential) -> Expr:
        """From the "+" cell to the "-" cell: [ψ] / (r₊ + r₋), with each side's resistance r = d / (n · k n)."""
        drop = self._jump(potential) / (self._plus + self._minus)
        return drop if potential.gradient is None else self._penalty * drop - self._mean_normal_flux(potential.gradient)

    def outflow(self, potential: Potential, outside: Expr, resistance: Expr | None = None) -> Expr:
        """Through a boundary to the potential `outside`, behind a layer of that thickness over permeability."""
        drop = self._on_face(potential) - outside
        if potential.gradient is None:
            return drop / (self._resistance + (0 if resistance is None else resistance))
        direct = self._penalty * drop / self._resistance - self._normal_flux(potential.gradient)
        return self._contact(resistance) * direct

    def gradient_inside(self, potential: Potential, test: Expr) -> ufl.Form:
        """What determines the gradient, but for the open boundaries."""
        tilt = ufl.jump(ufl.dot(test, self._arm))
        across = self.flux(potential) * tilt - self._mean_normal_flux(test) * self._jump(potential)
        return ufl.dot(self.permeability * potential.gradient, test) * self.dx + across * self.dS

    def gradient_drained(self, potential: Potential, test: Expr, outside: Expr, resistance: Expr | None) -> Expr:
        """What a drained boundary adds to that. Behind a layer, it is Nitsche's method after Juntunen and Stenberg."""
        drop = self._on_face(potential) - outside
        if resistance is not None:
            drop += resistance * self._normal_flux(potential.gradient)
        leaving = self.outflow(potential, outside, resistance) * ufl.dot(test, self._arm)
        return leaving - self._contact(resistance) * self._normal_flux(test) * drop

    def gradient_inflow(self, test: Expr, inflow: Expr) -> Expr:
        """What a boundary with a given flux adds."""
        return -inflow * ufl.dot(test, self._arm)

    def _contact(self, resistance: Expr | None) -> Expr:
        """One where a boundary touches its potential, falling to zero behind a tight layer."""
        return 1 if resistance is None else self._resistance / (self._resistance + self._penalty * resistance)

    def _jump(self, potential: Potential) -> Expr:
        return ufl.jump(self._on_face(potential)) + potential.fall

    def _on_face(self, potential: Potential) -> Expr:
        return potential.value + (0 if potential.gradient is None else ufl.dot(potential.gradient, self._arm))

    def _normal_flux(self, gradient: Expr) -> Expr:
        return self._geometry.outward(self.permeability * gradient)

    def _mean_normal_flux(self, gradient: Expr) -> Expr:
        jvp = self._normal_flux(gradient)
        return (self._plus * jvp("+") - self._minus * jvp("-")) / (self._plus + self._minus)


def _volumes_and_centroids(geometry: Geometry) -> tuple[np.ndarray, firedrake.Function]:
    cells = Sites(geometry.mesh)
    dx = geometry.dx(3)
    volumes = Kernel(firedrake.TestFunction(cells.space()) * dx)()
    centroid = firedrake.Function(cells.space((geometry.mesh.dimension,)), name="centroid")
    values = Values(centroid)
    # Moments about a point in the cell keep their digits in map coordinates.
    values.set(cells.positions)
    moments = Kernel(ufl.dot(geometry.position - centroid, firedrake.TestFunction(centroid.function_space())) * dx)()
    values.set(cells.positions + moments.reshape(cells.positions.shape) / volumes[:, None])
    return volumes, centroid
