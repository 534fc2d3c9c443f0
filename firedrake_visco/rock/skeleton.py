"""The rock's part of every model: its stress, its loads and its supports."""

from collections.abc import Iterator
from typing import Any, Literal

import firedrake
import numpy as np
import torch
import ufl
from ufl.core.expr import Expr

from firedrake_visco.errors import InputError
from firedrake_visco.meshes.mesh import Mesh
from firedrake_visco.materials.mandel import deviator, spherical
from firedrake_visco.models.boundaries import BodyForce, Boundaries, Condition, NormalPressure, Traction, conditions
from firedrake_visco.models.model import Model
from firedrake_visco.rock.stress import StressOperator, mandel_strain
from firedrake_visco.rock.supports import SUPPORTS, check_held, supports

Dilatation = Literal["mean", "pointwise"]
MECHANICAL = (*SUPPORTS, Traction, NormalPressure)


def displacement_space(mesh: Mesh, degree: int | None) -> Any:
    """Triangles and tetrahedra default to degree 2, because at degree 1 they lock."""
    if degree not in (None, 1, 2):
        raise InputError(f"degree must be 1 or 2, not {degree!r}.")
    return firedrake.VectorFunctionSpace(mesh.domain, "CG", degree or (2 if _is_simplex(mesh) else 1))


def _is_simplex(mesh: Mesh) -> bool:
    return bool(mesh.domain.ufl_cell().is_simplex)


class Skeleton:
    """Joins a material to a model's displacement field."""

    def __init__(
        self,
        model: Model,
        material: torch.nn.Module,
        boundaries: Boundaries,
        body_force: Any = None,
        dilatation: Dilatation | None = None,
    ) -> None:
        mesh, inputs = model.mesh, model.inputs
        self.model, self.space = model, model.spaces["displacement"]
        self.degree: int = self.space.ufl_element().degree()
        if dilatation not in (None, "mean", "pointwise"):
            raise InputError(f'dilatation must be "mean" or "pointwise", not "{dilatation}".')
        default = "pointwise" if mesh.is_grid or self.degree == 2 else "mean"
        self.mean_dilatation = (dilatation or default) == "mean" and not (self.degree == 1 and _is_simplex(mesh))
        self.boundaries = boundaries
        self.body_force = body_force if isinstance(body_force, BodyForce | None) else BodyForce(body_force)

        self.operator = StressOperator(mesh, material, 2 * self.degree - 2 * _is_simplex(mesh))
        inputs.parameters |= {f"material.{name}": value for name, value in material.named_parameters()}
        self.strain_increment = self.strain(model.change["displacement"])
        self.stress = self.operator(self.strain_increment, self.operator.rest(), inputs.dt)
        model.prescribed += supports(self.space, boundaries, inputs)

    def strain(self, displacement: Expr) -> Expr:
        """The Mandel strain that the material sees."""
        return mandel_strain(displacement, self.mean_dilatation)

    def work(self, stress: Expr) -> ufl.Form:
        """The virtual work of a Mandel stress."""
        return ufl.inner(stress, self.strain(self.model.test["displacement"])) * self.operator.dx

    def imbalance(self) -> ufl.Form:
        """The work of the material's stress less that of the loads."""
        return sum((-load for load in self._loads()), self.work(self.stress))

    def check_held(self) -> None:
        """Without inertia, the supports must stop every rigid motion."""
        held = [item.numbers for item in self.model.prescribed if item.field == "displacement"]
        check_held(self.model.mesh, self.space, np.concatenate([np.zeros(0, dtype=int), *held]))

    def conditions(self) -> list[Condition]:
        """Everything that acts on the rock."""
        found = [condition for _, _, condition in conditions(self.model.mesh, self.boundaries, MECHANICAL)]
        return found + ([self.body_force] if self.body_force else [])

    def locking(self, duration: float) -> list[str]:
        """A warning if the rock ends up nearly incompressible, on elements that cannot follow it there."""
        if self.degree == 2 or self.mean_dilatation:
            return []
        law, mesh = self.operator.law, self.model.mesh
        rest = law.identity(1).new_zeros(law.count, law.state_size)
        strain = 1e-6 * law.identity(law.components)[0].expand(law.count, -1)
        with torch.no_grad():
            stress = law.step(strain, rest, duration)[0]
        if not mesh.comm.allreduce(int((spherical(stress).norm(dim=1) > 1000 * deviator(stress).norm(dim=1)).sum())):
            return []
        remedy = "degree = 2" if _is_simplex(mesh) else 'dilatation = "mean"'
        return [f"The rock becomes nearly incompressible, so these elements will lock. Set {remedy}."]

    def _loads(self) -> Iterator[ufl.Form]:
        mesh, inputs, test = self.model.mesh, self.model.inputs, self.model.test["displacement"]
        rule = {"domain": mesh.domain, "degree": 2 * self.degree + 1}
        if (force := self.body_force) is not None:
            value = inputs.load("model.body_force", force.value, force.history, (mesh.dimension,))
            yield ufl.dot(value, test) * firedrake.dx(**rule)
        for key, markers, load in conditions(mesh, self.boundaries, (Traction, NormalPressure)):
            value = inputs.load(key, load.value, load.history, (mesh.dimension,) * load.rank)
            traction = value if load.rank else -value * firedrake.FacetNormal(mesh.domain)
            yield ufl.dot(traction, test) * firedrake.ds(markers, **rule)
