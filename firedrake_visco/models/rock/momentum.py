"""The balance of momentum: the rock's displacement, its stress, its loads and its supports."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import firedrake
import numpy as np
import torch
import ufl
from ufl.core.expr import Expr

from firedrake_visco.common.history import Interval
from firedrake_visco.common.keys import law_key
from firedrake_visco.common.observables import OBSERVABLES
from firedrake_visco.errors import InputError, SolverError
from firedrake_visco.models.conditions import Absolute, BodyForce, Boundaries, Formula, conditions
from firedrake_visco.models.fields import Block, Field, Variable
from firedrake_visco.models.geometry.geometry import Measure, geometry_of
from firedrake_visco.models.geometry.sites import node_positions
from firedrake_visco.models.materials.contract import has_strength
from firedrake_visco.models.materials.elastic import Anisotropic, Elastic
from firedrake_visco.models.materials.mandel import deviator, spherical
from firedrake_visco.models.materials.properties import Value
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.model import as_components
from firedrake_visco.models.part import Part
from firedrake_visco.models.rock.initial_stress import InitialStress, Prestress
from firedrake_visco.models.rock.supports import add_supports, check_held, with_far_sides
from firedrake_visco.models.stress.operator import StressOperator
from firedrake_visco.models.stress.placement import Material

Dilatation = Literal["mean", "pointwise"]
Force = BodyForce | Sequence[float] | Value | Formula


def displacement_field(mesh: Mesh, degree: int | None) -> Field:
    """Triangles and tetrahedra default to degree 2, because at degree 1 they lock."""
    if degree not in (None, 1, 2):
        raise InputError(f"degree must be 1 or 2, not {degree!r}.")
    space = firedrake.VectorFunctionSpace(mesh.domain, "CG", degree or (2 if _is_simplex(mesh) else 1))
    return Field(
        space,
        "m",
        Block(0, "displacement", "elastic", "forces"),
        smooth_modes=lambda: geometry_of(mesh).smooth_motions(node_positions(space)).values(),
    )


def gauss_degree(mesh: Mesh, degree: int) -> int:
    """The degree of quadrature for a displacement of that degree."""
    return 2 * (degree - 1) if _is_simplex(mesh) else 2 * degree


def _is_simplex(mesh: Mesh) -> bool:
    return mesh.dimension > 1 and bool(mesh.domain.ufl_cell().is_simplex)


@dataclass(eq=False)
class Momentum(Part):
    """div(σ − b p I) + f = 0, as the virtual work of the stress less that of the loads.

    The arguments are those of the models. A body that `is_static` has no inertia, so its supports must hold it.
    """

    material: Material | None
    boundaries: Boundaries
    body_force: Force | None
    given_degree: int | None
    dilatation: Dilatation | None
    initial_stress: InitialStress | None
    gravity: float = 0.0
    is_static: bool = True

    def fields(self, mesh: Mesh) -> dict[str, Field]:
        return {"displacement": displacement_field(mesh, self.given_degree)}

    def declare(self) -> None:
        model = self.model
        mesh = model.mesh
        self.boundaries = with_far_sides(mesh, self.boundaries)
        self.degree = model.fields["displacement"].degree
        self._choose_dilatation()
        self._place_laws()
        add_supports(model, self.boundaries)
        if self.initial_stress is not None:
            model.prestress = Prestress(model, self.initial_stress, self.gravity)
            model.prestress.check_supports(self.boundaries)
        for key, law in model.laws.items():
            if self.initial_stress is None and getattr(law, "needs_initial_stress", False):
                raise InputError(f"The law under {key} works with the whole stress, so it needs an initial stress.")
        if self.is_static:
            check_held(model)

    def add_terms(self) -> None:
        model = self.model
        model.virtual_work = self.work(model.law_stress)
        if self.body_force is not None:
            load = self.body_force if isinstance(self.body_force, BodyForce) else BodyForce(self.body_force)
            power = ufl.dot(model.inputs.load("model.body_force", load), model.test["displacement"])
            model.declare_term("model.body_force", -power * model.geometry.dx(2 * self.degree + 1))
        if model.prestress:
            model.declare_term("initial stress", model.prestress.term(self.work))
        model.add_loads(self, self.boundaries, "displacement", self._open_sides())

    def check(self, intervals: list[Interval]) -> None:
        if self.model.prestress:
            self.model.prestress.check_strength()

    def check_state(self) -> None:
        """Beyond a limit load the motion grows until any correction is small beside it, as if it had converged."""
        mesh = self.model.mesh
        if not any(map(has_strength, self.model.laws.values())):
            return
        motion = self.model.increment.subfunctions[0].dat.data_ro
        if mesh.comm.allreduce(int(np.abs(motion).max(initial=0) > np.ptp(mesh.bounds, axis=0).max())):
            raise SolverError("the rock moved by more than the mesh's size")

    def likely_cause_of_failure(self) -> str:
        keys = [key for key, law in self.model.laws.items() if has_strength(law)]
        if not keys:
            return ""
        return (
            f" The load is probably beyond the strength of the rock under {' or '.join(keys)}, so that nothing "
            "holds it. Lower the load, or prescribe a displacement to find the limit."
        )

    def allows_sudden_steps(self) -> bool:
        """Backward Euler is first order anyway, and an elastic body has no memory of how its load came about."""
        laws = self.model.laws.values()
        for law in laws:
            if getattr(law, "integrator", None) == "backward-euler" or getattr(law, "depends_on_step", False):
                return False
        return not (self.is_static and all(isinstance(law, Elastic | Anisotropic) for law in laws))

    def _choose_dilatation(self) -> None:
        mesh = self.model.mesh
        if self.dilatation not in (None, "mean", "pointwise"):
            raise InputError(f'dilatation must be "mean" or "pointwise", not "{self.dilatation}".')
        is_plain_grid = mesh.is_grid and mesh._top is None and not self.model.geometry.is_radial
        default = "pointwise" if is_plain_grid or self.degree == 2 else "mean"
        # Such a cell has one strain, which is its own mean.
        is_uniform = self.degree == 1 and (_is_simplex(mesh) or mesh.dimension == 1)
        self.mean_dilatation = (self.dilatation or default) == "mean" and not is_uniform
        self.model.note_idle("model.dilatation", self.dilatation and is_uniform, "each of these cells has one strain")

    def _place_laws(self) -> None:
        """A law takes the strain less the expansion, and then the fields that any law reads."""
        assert self.material is not None
        model = self.model
        at_rest = model.split(model.at_rest)
        scalars = {name: at_rest[name] for name, field in model.fields.items() if field.is_shown}
        del scalars["displacement"]
        operator = StressOperator(model.mesh, self.material, gauss_degree(model.mesh, self.degree), fields=scalars)
        model.operator = self.operator = operator
        for key, law, _ in operator.parts:
            for name, value in law.material.named_parameters():
                model.note_idle(f"{key}.{name}", name in law.followers, "the law reads the solved field")
                if name not in law.followers:
                    model.inputs.parameters[law_key(key, name)] = value
        model.strain_increment = self.strain(model.change["displacement"])
        if model.expansion or operator.fields:
            swelling = model.expansion.coefficient * model.change[model.expansion.field] if model.expansion else 0
            strain = [-swelling if axis < 3 else 0 for axis in range(operator.law.components)]
            model.law_additions = ufl.as_vector([*strain, *(model.end[name] for name in operator.fields)])
        model.law_stress = operator(model.law_input, operator.rest(), model.inputs.dt)
        model.variables["strain"] = Variable(ufl.as_vector(as_components(operator.strain(model.end["displacement"]))))
        model.own_observables |= {name: OBSERVABLES[name] for name in operator.variables}

    def _open_sides(self) -> dict[str, Expr]:
        """Add ∫ e σ₀ n · v on each absolute side, and give its share e that has been excavated."""
        model = self.model
        shares = {}
        for key, name, condition in conditions(model.mesh, self.boundaries, Absolute):
            if model.prestress is None:
                raise InputError(f"{key} takes the initial stress off a side, but the model has none. Give one.")
            if name in shares:
                raise InputError(f"{key} is given twice. Keep one.")
            shares[name] = model.inputs.scaled(key, ufl.as_ufl(1), condition.history)
            traction = shares[name] * model.prestress.total * model.geometry.normal
            model.declare_term(key, ufl.dot(traction, model.test["displacement"]) * self.ds(name))
        return shares

    def ds(self, boundary: str) -> Measure:
        """The measure for loads on a boundary."""
        return self.model.geometry.ds(self.model.mesh.boundary(boundary), 2 * self.degree + 1)

    def strain(self, displacement: Expr) -> Expr:
        """The Mandel strain that the material sees."""
        return self.operator.strain(displacement, self.mean_dilatation)

    def work(self, stress: Expr) -> ufl.Form:
        """The virtual work of a Mandel stress."""
        return ufl.inner(stress, self.strain(self.model.test["displacement"])) * self.operator.dx

    def warnings(self, times: np.ndarray) -> list[str]:
        """Of the elements, and of the initial stress."""
        duration = float(np.ptp(times))
        prestress = self.model.prestress
        return self._locking(duration) + (prestress.warnings(self.boundaries, duration) if prestress else [])

    def _locking(self, duration: float) -> list[str]:
        """A warning if the rock ends up nearly incompressible, on elements that cannot follow it there."""
        law = self.operator.law
        mesh = self.model.mesh
        if self.degree == 2 or self.mean_dilatation or mesh.dimension == 1:
            return []
        rest = law.identity(1).new_zeros(law.count, law.state_size)
        strain = 1e-6 * law.identity(law.components)[0].expand(law.count, -1)
        with torch.no_grad():
            stress = law.step(strain, rest, duration)[0]
        if not mesh.comm.allreduce(int((spherical(stress).norm(dim=1) > 1000 * deviator(stress).norm(dim=1)).sum())):
            return []
        remedy = "degree = 2" if _is_simplex(mesh) else 'dilatation = "mean"'
        return [f"The rock becomes nearly incompressible, so these elements will lock. Set {remedy}."]
