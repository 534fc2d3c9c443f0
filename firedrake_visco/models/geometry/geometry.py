"""What a mesh stands for: its measures, its strain and its rigid motions. All geometries share every form."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import TypeAlias

import firedrake
import numpy as np
import ufl
from ufl.core.expr import Expr

from firedrake_visco.common.observables import Sample
from firedrake_visco.errors import InputError
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.meshes.ordering import round_off
from tsfc_kernels import IS_LINEAR


def mandel_strain(displacement: Expr, mean_dilatation: bool = False) -> Expr:
    """The small strain as a Mandel vector: 4 components in plane strain, and 6 in 3D and in a column.

    Args:
        displacement: A UFL vector in m. For axisymmetry, use `StressOperator.strain`.
        mean_dilatation: Gives each cell one change of volume (B-bar), which prevents locking.

    Example:
        >>> import firedrake
        >>> x, y = firedrake.SpatialCoordinate(firedrake.UnitSquareMesh(1, 1))
        >>> fv.mandel_strain(firedrake.as_vector([y, x])).ufl_shape
        (4,)
    """
    strain = ufl.sym(ufl.grad(displacement))
    if len(displacement) == 1:
        normal = [0, 0, strain[0, 0]]
        shear = [0, 0, 0]
    elif len(displacement) == 2:
        normal = [strain[0, 0], strain[1, 1], 0]
        shear = [strain[0, 1]]
    else:
        normal = [strain[0, 0], strain[1, 1], strain[2, 2]]
        shear = [strain[0, 1], strain[1, 2], strain[0, 2]]
    return _mandel(normal, shear, ufl.cell_avg(ufl.tr(strain)) - ufl.tr(strain) if mean_dilatation else 0)


def _mandel(normal: list[Expr], shear: list[Expr], added_dilatation: Expr) -> Expr:
    return ufl.as_vector([part + added_dilatation / 3 for part in normal] + [math.sqrt(2) * part for part in shear])


@dataclass(frozen=True)
class WeightedMeasure:
    """Takes the place of a UFL measure, to the right of an integrand."""

    weight: Expr
    measure: ufl.Measure

    def __rmul__(self, integrand: Expr) -> ufl.Form:
        weight = self.weight("+") if self.measure.integral_type() == "interior_facet" else self.weight
        return integrand * weight * self.measure


Measure: TypeAlias = ufl.Measure | WeightedMeasure


class Geometry:
    """Plane strain, 3D or a column. Integrals are for each metre of thickness, or each square metre of a column.

    Attributes:
        components: Of a stress in Mandel notation.
        position, height, normal: The coordinates, the last of them, and a facet's outward normal, in UFL.
    """

    is_radial = False

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.components = 4 if mesh.dimension == 2 else 6
        self.position = firedrake.SpatialCoordinate(mesh.domain)
        self.height = self.up(self.position)
        self.normal = firedrake.FacetNormal(mesh.domain)

    def dx(self, degree: int, is_constant: bool = False) -> Measure:
        """The measure of volume, exact for integrands of that degree. One that `is_constant` takes less work."""
        return self._measure(firedrake.dx, degree, is_constant)

    def ds(self, markers: tuple[int, ...], degree: int) -> Measure:
        """The measure of area on a boundary."""
        return self._measure(firedrake.ds(markers), degree)

    def interior_ds(self, degree: int, is_constant: bool = False) -> Measure:
        """The measure of area between cells."""
        return self._measure(firedrake.dS, degree, is_constant)

    def weighted(self, measure: ufl.Measure) -> Measure:
        """A measure on the mesh as one on the body that it stands for."""
        return measure

    def strain(self, displacement: Expr, mean_dilatation: bool = False) -> Expr:
        """The small strain as a Mandel vector."""
        return mandel_strain(displacement, mean_dilatation)

    def divergence(self, displacement: Expr) -> Expr:
        """The change of volume."""
        return ufl.div(displacement)

    def cell_mean(self, value: Expr) -> Expr:
        """The mean over each cell's volume."""
        return ufl.cell_avg(value)

    def gradient(self, value: Expr) -> Expr:
        """Of a scalar."""
        return ufl.grad(value)

    def up(self, vector: Expr) -> Expr:
        """The vertical component."""
        return vector[self.mesh.dimension - 1]

    def outward(self, vector: Expr) -> Expr:
        """On a boundary, the component along its normal."""
        return ufl.dot(vector, self.normal)

    def flow_length(self, centroid: Expr) -> Expr:
        """On a grid, the length of uniform flow that resists as much as the way from a cell's centroid to a face."""
        return self.outward(self.position - centroid)

    def potential_samples(self, sample: Sample) -> list[Sample]:
        """The cells' values that give a potential at some points: here, that of the cell that holds each."""
        return [sample]

    def check_has_area(self, key: str, boundary: str) -> None:
        """Refuse a load on a side that has no area."""

    def smooth_motions(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """Each translation and rotation of the mesh, by what it does, as flat values at (nodes, dimension)."""
        bounds = self.mesh.bounds
        names = self.mesh.axes
        arms = (positions - bounds.mean(axis=0)) / np.ptp(bounds, axis=0).max()
        axes = np.eye(len(names))
        motions = {f"slide along {name}": np.tile(axis, len(arms)) for name, axis in zip(names, axes, strict=True)}
        for first, second in combinations(range(len(names)), 2):
            turn = np.outer(arms[:, first], axes[second]) - np.outer(arms[:, second], axes[first])
            motions[f"turn in the {names[first]}{names[second]} plane"] = turn.ravel()
        return motions

    def rigid_motions(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """Those of the smooth motions that strain nothing."""
        return self.smooth_motions(positions)

    def held_by_symmetry(self, positions: np.ndarray) -> np.ndarray:
        """The flat indices of the displacements at (nodes, dimension) that are zero whatever the conditions."""
        return np.zeros(0, dtype=int)

    def _measure(self, kind: ufl.Measure, degree: int, is_constant: bool = False) -> Measure:
        return kind(domain=self.mesh.domain, degree=degree, metadata={IS_LINEAR: True} if is_constant else {})


class Axisymmetry(Geometry):
    """x is the radius and y points up. Integrals are for the whole circle, and the hoop direction is z."""

    is_radial = True

    def __init__(self, mesh: Mesh) -> None:
        super().__init__(mesh)
        self.radius = self.position[0]

    def weighted(self, measure: ufl.Measure) -> Measure:
        """Each point of the mesh is a circle."""
        return WeightedMeasure(2 * math.pi * self.radius, measure)

    def strain(self, displacement: Expr, mean_dilatation: bool = False) -> Expr:
        """With the hoop strain, u_r / r."""
        strain = ufl.sym(ufl.grad(displacement))
        dilatation = self.divergence(displacement)
        normal = [strain[0, 0], strain[1, 1], displacement[0] / self.radius]
        return _mandel(normal, [strain[0, 1]], self.cell_mean(dilatation) - dilatation if mean_dilatation else 0)

    def divergence(self, displacement: Expr) -> Expr:
        """With the hoop strain."""
        return ufl.div(displacement) + displacement[0] / self.radius

    def cell_mean(self, value: Expr) -> Expr:
        """The mean over each ring."""
        # TSFC picks a mean's quadrature from the expression's degree. For r alone that is too low on a skewed cell.
        return ufl.cell_avg(self.radius * value) / ufl.cell_avg(self.radius**2 / self.radius)

    def flow_length(self, centroid: Expr) -> Expr:
        """Radial flow falls off as a logarithm, so with this length Thiem's solution is exact on any grid."""
        radial = self.radius * ufl.ln(self.radius / centroid[0])
        return self.outward(ufl.as_vector([radial, self.height - centroid[1]]))

    def potential_samples(self, sample: Sample) -> list[Sample]:
        """On a grid, linear in ln r between two cells. A graded cell's own value would misplace a piezometer."""
        if not self.mesh.is_grid or len(edges := self.mesh.edges[0]) < 3:
            return [sample]
        inner = edges[:-1]
        outer = edges[1:]
        centroids = 2 / 3 * (inner**2 + inner * outer + outer**2) / (inner + outer)
        radii = sample.points[:, 0]
        place = np.interp(np.log(np.maximum(radii, centroids[0])), np.log(centroids), np.arange(len(centroids)))
        first = np.minimum(place.astype(int), len(centroids) - 2)
        # A point outside the mesh stays there, to be refused.
        slack = 1e-3 * (outer - inner)
        inside = (edges[0] - slack[0] <= radii) & (radii <= edges[-1] + slack[-1])
        samples = []
        for cells, share in ((first, 1 - (place - first)), (first + 1, place - first)):
            points = np.column_stack([np.where(inside, centroids[cells], radii), sample.points[:, 1]])
            samples.append(Sample(points, share[:, None] * sample.weights))
        return samples

    def check_has_area(self, key: str, boundary: str) -> None:
        """The axis is a line."""
        if self.mesh.vertices_on(boundary)[:, 0].max() <= round_off(self.mesh.bounds):
            raise InputError(f"{key} lies on the axis, which has no area. Begin the mesh at a radius, or use a well.")

    def rigid_motions(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """Any radial motion stretches a ring."""
        return {"slide along y": self.smooth_motions(positions)["slide along y"]}

    def held_by_symmetry(self, positions: np.ndarray) -> np.ndarray:
        """The axis stays where it is."""
        return 2 * np.flatnonzero(positions[:, 0] <= round_off(self.mesh.bounds))

    def _measure(self, kind: ufl.Measure, degree: int, is_constant: bool = False) -> Measure:
        return self.weighted(super()._measure(kind, degree + 1, is_constant))


def geometry_of(mesh: Mesh) -> Geometry:
    """The geometry that the mesh names."""
    return Axisymmetry(mesh) if mesh.geometry == "axisymmetric" else Geometry(mesh)
