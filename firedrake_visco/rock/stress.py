"""A material inside UFL: the external operator that gives the stress at the Gauss points."""

import math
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
from firedrake_visco.meshes.mesh import Mesh
from firedrake_visco.materials.contract import PointLaw
from firedrake_visco.materials.properties import Property
from firedrake_visco.rock.parameter_field import ParameterField
from firedrake_visco.geometry.sites import GaussPoints
from tsfc_kernels import Values, differentiate_inline


def mandel_strain(displacement: Expr, mean_dilatation: bool = False) -> Expr:
    """The small strain as a Mandel vector: 4 components in plane strain, 6 in 3D.

    With `mean_dilatation`, each cell has one change of volume (B-bar), which prevents locking.
    """
    strain, root = ufl.sym(ufl.grad(displacement)), math.sqrt(2)
    normal = [strain[0, 0], strain[1, 1], strain[2, 2] if len(displacement) == 3 else 0]
    shear = [strain[0, 1], strain[1, 2], strain[0, 2]] if len(displacement) == 3 else [strain[0, 1]]
    if mean_dilatation:
        normal = [part + (ufl.cell_avg(ufl.tr(strain)) - ufl.tr(strain)) / 3 for part in normal]
    return ufl.as_vector(normal + [root * part for part in shear])


class StressOperator:
    """A `material` at the Gauss points of a mesh, for use in any form, with `solve` and pyadjoint.

    Integrate the stress with the operator's own measure, `dx`.
    """

    def __init__(self, mesh: Mesh | Any, material: torch.nn.Module, quadrature_degree: int = 2) -> None:
        mesh = mesh if isinstance(mesh, Mesh) else Mesh(mesh)
        self.points = GaussPoints(mesh, quadrature_degree)
        self.dx = self.points.dx
        named = material.named_parameters() if isinstance(material, torch.nn.Module) else ()
        entries = {
            name: self.points.entries(parameter)
            for name, parameter in named
            if isinstance(parameter, Property) and parameter.variation != "uniform"
        }
        self.law = PointLaw(material, 4 if mesh.dimension == 2 else 6, len(self.points.cells), entries)
        self.law.check()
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
        tangent, (dual, direction) = (self.tangent(self.derivatives.index(1))._evaluate(owner), self.argument_slots())
        if not extract_arguments(direction):
            return owner._function(np.einsum("pij,pj->pi", tangent, owner._sampled(direction)))
        if not isinstance(dual, firedrake.Cofunction):
            raise NotImplementedError("Put the stress operator into a form to assemble its Jacobian.")
        cotangent = Values(dual).get().reshape(tangent.shape[:2])
        return owner._summed(owner._function(np.einsum("pi,pij->pj", cotangent, tangent)), direction)

    def _evaluate(self, owner: StressOperator) -> np.ndarray:
        data, field, parameters = self.operator_data, owner._field, list(owner.law.parameters())
        strain, state, *taped = map(owner._sampled, self.ufl_operands)
        inputs, before = ([torch.from_numpy(part).requires_grad_() for part in (strain, state)], flatten(parameters))
        try:
            assign(parameters, field.collect(taped[0]) if field else before)
            with differentiating(parameters, parameters):
                output = owner.law.step(inputs[0], inputs[1], float(data["dt"]))[data["output"]]
                if "by" not in data:
                    return to_array(output)
                if field and data["by"] == 2:
                    directions = unflatten(field.unit_directions(), parameters)
                    return Linearization([output], parameters).push(directions)[0].transpose(1, 2, 0)
                derivative = Linearization([output], [inputs[data["by"]]])
                return np.stack(
                    [derivative.pull([np.tile(unit, (len(output), 1))])[0] for unit in np.eye(output.shape[1])], 1
                )
        finally:
            assign(parameters, before)
