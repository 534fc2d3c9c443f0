"""The radius at which a well's cells have their pressure, on meshes for which no formula gives it.

Peaceman's radius holds for two-point fluxes and a well along an axis. Elsewhere it is measured as he measured his: the
scheme solves steady flow to a line source in uniform rock, and each cell's pressure is set against the exact one.
"""

from typing import Any

import firedrake
import numpy as np
import scipy.linalg
import ufl
from firedrake.petsc import PETSc

from firedrake_visco.geometry.faces import Faces, Potential
from firedrake_visco.geometry.geometry import Geometry
from firedrake_visco.geometry.sites import Sites
from tsfc_kernels import Kernel, MatrixKernel, Values

# Cells further from the line than this many widths of the well's own are held at the exact solution.
REACH = 8


class LineSource:
    """Compiled once for all wells of a model."""

    def __init__(self, geometry: Geometry, has_gradients: bool) -> None:
        mesh = geometry.mesh
        self._geometry = geometry
        self._cells = cells = Sites(mesh)
        shape = (mesh.dimension, mesh.dimension)
        self._permeability = firedrake.Function(cells.space(shape))
        self._origin = firedrake.Constant(np.zeros(mesh.dimension))
        # The exact potential is -ln(x · metric x) / 4π, with x from the origin.
        self._metric = firedrake.Constant(np.zeros(shape))
        faces = Faces(geometry, self._permeability, has_gradients, None)
        self._centroids = Values(faces.centroid).get().reshape(-1, mesh.dimension)

        space = cells.space() * cells.space((mesh.dimension,)) if has_gradients else cells.space()
        potential = Potential(*firedrake.TrialFunctions(space))
        test = firedrake.TestFunctions(space)
        form = faces.flux(potential) * ufl.jump(test[0]) * faces.dS
        if has_gradients:
            form += faces.gradient_inside(potential, test[1])
        self._matrix = MatrixKernel(form)

        arm = geometry.position - self._origin
        squared = ufl.max_value(ufl.dot(arm, self._metric * arm), 1e-100)
        inflow = -geometry.outward(self._permeability * self._metric * arm) / (2 * np.pi * squared)
        if geometry.is_radial:
            # The inner side is the well's own wall.
            inflow = ufl.conditional(geometry.position[0] > mesh.bounds[0, 0] * (1 + 1e-6), inflow, 0)
        fed = inflow * test[0] - (faces.gradient_fed(test[1], inflow) if has_gradients else 0)
        self._through_sides = Kernel(fed * geometry.weighted(firedrake.ds(degree=8)))
        self._has_gradients = has_gradients

    def radii(self, cells: np.ndarray, lengths: np.ndarray, across: np.ndarray, permeability: np.ndarray) -> np.ndarray:
        """For each owned cell, the radius at which the exact solution has its pressure, in rock made isotropic.

        Args:
            cells: The owned cells of the well.
            lengths: For each owned cell, the length in it of the well's line, drawn on to the mesh's sides.
            across: (dimension, 1 or 2), orthonormal directions across that line.
            permeability: (dimension, dimension), uniform.
        """
        mesh = self._geometry.mesh
        comm = self._geometry.mesh.comm
        transverse = across.T @ permeability @ across
        mean = np.linalg.det(transverse) ** (1 / len(transverse))
        metric = across @ np.linalg.inv(transverse / mean) @ across.T
        # The scheme spreads a source over its cells, so the line lies at their centroids.
        origin = comm.allreduce(lengths @ self._centroids) / comm.allreduce(lengths.sum())
        origin *= not self._geometry.is_radial
        Values(self._permeability).set(np.tile(permeability.ravel() / mean, len(lengths)))
        Values(self._metric).set(metric)
        Values(self._origin).set(origin)

        arms = self._centroids - origin
        squared = np.maximum(np.einsum("ci,ij,cj->c", arms, metric, arms), 1e-100)
        exact = [-np.log(squared) / (4 * np.pi), (-arms @ metric / (2 * np.pi * squared[:, None])).ravel()]
        width = max(comm.allgather((mesh.cell_extents[cells] @ np.abs(scipy.linalg.sqrtm(metric).real)).max(initial=0)))
        farthest = max(comm.allgather(squared.max(initial=0)))
        is_far = (squared >= min((REACH * width) ** 2, 0.8 * farthest)) & (lengths == 0)
        held = [is_far, is_far.repeat(mesh.dimension)]
        right = self._through_sides()
        right[: len(lengths)] += lengths
        count = 1 + self._has_gradients
        if not comm.allreduce(int(is_far.any())):
            # The well fills the mesh, so there is no flow towards it to measure.
            return np.full(len(lengths), np.nan)
        solution = _solve(self._matrix(), right, np.concatenate(held[:count]), np.concatenate(exact[:count]))
        return np.exp(-2 * np.pi * solution[: len(lengths)])


def _solve(matrix: Any, right: np.ndarray, is_held: np.ndarray, values: np.ndarray) -> np.ndarray:
    """With the held unknowns at their `values`. Only the others are factorized."""
    solution, product = matrix.createVecs()
    solution.array[:] = values * is_held
    matrix.mult(solution, product)
    rows = matrix.getOwnershipRange()[0] + np.flatnonzero(~is_held)
    free = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), matrix.comm)
    inner = matrix.createSubMatrix(free, free)
    found, remainder = inner.createVecs()
    remainder.array[:] = (right - product.array)[~is_held]
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(inner)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    solver.getPC().setFactorSolverType("mumps")
    solver.solve(remainder, found)
    result = values.copy()
    result[~is_held] = found.array
    return result
