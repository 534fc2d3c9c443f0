"""A material inside UFL: the external operator that gives the stress at the Gauss points."""

from functools import cached_property
from typing import Any

import firedrake
import numpy as np
import torch
import ufl
from firedrake.external_operators import AbstractExternalOperator
from pyadjoint import Control, no_annotations
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr

from firedrake_visco.autograd import Linearization, assign, differentiating, flatten, to_array, unflatten
from firedrake_visco.errors import InputError
from firedrake_visco.geometry.geometry import geometry_of
from firedrake_visco.geometry.sites import GaussPoints
from firedrake_visco.materials.contract import PointLaw
from firedrake_visco.materials.regional import Regional
from firedrake_visco.meshes.mesh import Mesh
from firedrake_visco.models.laws import Material, place_laws
from firedrake_visco.models.parameter_field import ParameterField
from tsfc_kernels import Values, differentiate_inline


class StressOperator:
    """A `material` at the Gauss points of a mesh, for use in any form, with `solve` and pyadjoint.

    Integrate the stress with the operator's own measure, `dx`.

    Args:
        mesh: A `Mesh`, or a plain Firedrake mesh.
        material: A law, or `Regions` of laws.
        quadrature_degree: That of the Gauss points.
    """

    def __init__(self, mesh: Mesh | Any, material: Material, quadrature_degree: int = 2) -> None:
        mesh = mesh if isinstance(mesh, Mesh) else Mesh(mesh)
        self._geometry = geometry_of(mesh)
        self.points = GaussPoints(mesh, quadrature_degree)
        self.dx = self.points.dx
        self.parts = place_laws(material, self.points, self._geometry.components)
        self.law = self.parts[0].law
        if len(self.parts) > 1:
            self.law = PointLaw(Regional(self.parts), self._geometry.components, len(self.points.cells))
        self._field: ParameterField | None = None
        self._used = False

    def control(self) -> Control:
        """Put the material's parameters on the working tape, as one flat vector in the order of `parameters()`.

        From then on the operator takes them from the tape. `numpy.asarray` reads a value or a derivative.
        """
        if self._used:
            raise InputError("Call control() before the operator goes into a form, or the form cannot follow it.")
        self._field = self._field or ParameterField(self.law, self.points)
        return Control(self._field.vector)

    def strain(self, displacement: Expr, mean_dilatation: bool = False) -> Expr:
        """The Mandel strain of a UFL `displacement` in the mesh's geometry; with `mean_dilatation`, B-bar."""
        return self._geometry.strain(displacement, mean_dilatation)

    def rest(self) -> firedrake.Function:
        """A new state, at rest."""
        return firedrake.Function(self.points.space((self.law.state_size,)), name="state")

    def __call__(self, strain_increment: Expr, state: firedrake.Function, dt: Any) -> Expr:
        """The Mandel stress after a step of length `dt`."""
        return self._output(0, self.law.components, strain_increment, state, dt)

    def next_state(self, strain_increment: Expr, state: firedrake.Function, dt: Any) -> Expr:
        """The state after that step. Pass it to `assemble`."""
        return self._output(1, self.law.state_size, strain_increment, state, dt)

    def _output(self, output: int, size: int, strain_increment: Expr, state: firedrake.Function, dt: Any) -> Expr:
        self._used, data = True, {"owner": self, "output": output, "dt": dt}
        operands = [strain_increment, state, *([self._field.function] if self._field else [])]
        return _Step(*operands, function_space=self.points.space((size,)), operator_data=data)

    @cached_property
    def _inverse_weights(self) -> firedrake.Function:
        return self._function(1 / self.points.weights)

    def _function(self, values: np.ndarray) -> firedrake.Function:
        function = firedrake.Function(self.points.space(values.shape[1:]))
        Values(function).set(values)
        return function

    def _summed(self, left: Expr, right: Expr) -> Any:
        """The plain sum of `left · right` over the points. Unlike interpolation, it allows cell means."""
        return firedrake.assemble(ufl.inner(left, right) * self._inverse_weights * self.dx)

    def _sampled(self, expression: Expr) -> np.ndarray:
        test = firedrake.TestFunction(self.points.space(expression.ufl_shape))
        return Values(self._summed(expression, test)).get().reshape(-1, *expression.ufl_shape)


@differentiate_inline
class _Step(AbstractExternalOperator):
    """One output of a law's step; or, if its data name an operand `by`, each point's derivative by that operand."""

    def tangent(self, by: int) -> "_Step":
        """The derivative by an operand, as a matrix at each point."""
        if "by" in self.operator_data:
            raise NotImplementedError("The stress operator has first derivatives only.")
        shape = self.function_space().value_shape + self.ufl_operands[by].ufl_shape
        space = self.operator_data["owner"].points.space(shape)
        return _Step(*self.ufl_operands, function_space=space, operator_data=self.operator_data | {"by": by})

    @no_annotations
    def assemble(self, assembly_opts: Any = None) -> Any:
        # Firedrake's own dispatch takes a direction such as the strain of a trial function for a known value.
        owner = self.operator_data["owner"]
        if not any(self.derivatives):
            return owner._function(self._evaluate(owner))
        tangent = self.tangent(self.derivatives.index(1))._evaluate(owner)
        (dual, direction) = self.argument_slots()
        if not extract_arguments(direction):
            return owner._function(np.einsum("pij,pj->pi", tangent, owner._sampled(direction)))
        if not isinstance(dual, firedrake.Cofunction):
            raise NotImplementedError("Put the stress operator into a form to assemble its Jacobian.")
        cotangent = Values(dual).get().reshape(tangent.shape[:2])
        return owner._summed(owner._function(np.einsum("pi,pij->pj", cotangent, tangent)), direction)

    def _evaluate(self, owner: StressOperator) -> np.ndarray:
        data = self.operator_data
        field = owner._field
        parameters = list(owner.law.parameters())
        strain, state, *taped = map(owner._sampled, self.ufl_operands)
        inputs = [torch.from_numpy(part).requires_grad_() for part in (strain, state)]
        before = flatten(parameters)
        try:
            assign(parameters, field.collect(taped[0]) if field else before)
            with differentiating(parameters, parameters):
                output = owner.law.step(inputs[0], inputs[1], float(data["dt"]))[data["output"]]
                if "by" not in data:
                    return to_array(output)
                if field and data["by"] == 2:
                    directions = unflatten(field.unit_directions(), parameters)
                    return Linearization([output], parameters).jvp(directions)[0].transpose(1, 2, 0)
                derivative = Linearization([output], [inputs[data["by"]]])
                return np.stack(
                    [derivative.vjp([np.tile(unit, (len(output), 1))])[0] for unit in np.eye(output.shape[1])], 1
                )
        finally:
            assign(parameters, before)
