"""A material inside UFL: the external operator that gives the stress at the Gauss points."""

from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import firedrake
import numpy as np
import torch
import ufl
from firedrake import AbstractExternalOperator
from pyadjoint import Control, no_annotations
from torch import Tensor
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr

from firedrake_visco.common.autograd import differentiating
from firedrake_visco.common.sweep import Sweep
from firedrake_visco.errors import InputError
from firedrake_visco.models.geometry.geometry import geometry_of
from firedrake_visco.models.geometry.sites import GaussPoints
from firedrake_visco.models.materials.contract import PointLaw
from firedrake_visco.models.materials.regional import Regional
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.stress.parameters import ParameterField, TapedParameters
from firedrake_visco.models.stress.placement import Material, check_hoop_stress, fields_read, place_laws
from firedrake_visco.models.stress.regional import RegionalResponse, cheapest_response
from firedrake_visco.models.stress.response import Response
from firedrake_visco.models.stress.tangent import Tangent
from tsfc_kernels import Kernel, Values, differentiate_inline

Length: TypeAlias = float | firedrake.Constant | firedrake.Function


class Output(IntEnum):
    """What a law's step returns."""

    STRESS = 0
    STATE = 1


class Operand(IntEnum):
    """What a law's step depends on."""

    STRAIN = 0
    STATE = 1
    PARAMETERS = 2


class StressOperator:
    """A law at the Gauss points of a mesh, as a Firedrake external operator for any form, `solve` and pyadjoint.

    Call it for the stress. It has first derivatives only.

    Args:
        mesh: A `Mesh`, or a plain Firedrake mesh.
        material: A law, or `Regions` of laws.
        quadrature_degree: That of the Gauss points.
        fields: The scalar fields that laws may read, by name, each with its value at rest in UFL.

    Attributes:
        dx: The measure with which to integrate the stress.
        fields: The names of those that a law does read. Their values at a step's end follow the strain increment.

    Example:
        >>> import firedrake
        >>> mesh = fv.grid([1.0], [4], geometry="column")
        >>> operator = fv.StressOperator(mesh, fv.Elastic(lame=2e9, shear_modulus=1e9))
        >>> stretch = operator.strain(1e-3 * firedrake.SpatialCoordinate(mesh.domain))
        >>> round(firedrake.assemble(operator(stretch, operator.rest(), 1.0)[2] * operator.dx))
        4000000
    """

    def __init__(
        self,
        mesh: Mesh | firedrake.MeshGeometry,
        material: Material,
        quadrature_degree: int = 2,
        fields: Mapping[str, Expr] | None = None,
    ) -> None:
        mesh = mesh if isinstance(mesh, Mesh) else Mesh(mesh)
        self._geometry = geometry_of(mesh)
        self.points = GaussPoints(mesh, quadrature_degree)
        self.dx = self.points.dx
        read = fields_read(material)
        at_rest = {name: self._at_points(value) for name, value in (fields or {}).items() if name in read}
        self.fields = list(at_rest)
        self.parts = place_laws(material, self.points, self._geometry.components, at_rest)
        if self._geometry.is_radial:
            check_hoop_stress(self.parts)
        self.law = self.parts[0].law
        if len(self.parts) > 1:
            self.law = PointLaw(Regional(self.parts), self._geometry.components, len(self.points.cells))
            self.law.inputs += len(self.fields)
        self._field: ParameterField | None = None
        self._is_used = False

    def control(self, parameters: Iterable[Tensor] | None = None) -> Control:
        """Put the law's parameters on the working tape. Call it before the operator goes into a form.

        Args:
            parameters: Some of the law's, such as `law.network.parameters()`; by default all of them.

        Returns:
            A pyadjoint `Control` of one flat vector, in their order. From then on the operator takes them from the
            tape. `numpy.asarray` reads a value or a derivative.
        """
        if self._is_used:
            raise InputError("Call control() before the operator goes into a form, or the form cannot follow it.")
        if self._field is not None and parameters is not None:
            raise InputError("This operator has a control already. Name all the parameters in one call.")
        if self._field is None:
            own = list(self.law.parameters())
            chosen = own if parameters is None else list(dict.fromkeys(parameters))
            if not chosen or not set(chosen) <= set(own):
                raise InputError("control() takes one or more of the parameters of this operator's own law.")
            self._field = ParameterField(TapedParameters(chosen, own), self.parts, self.points)
        return Control(self._field.parameters.vector)

    def strain(self, displacement: Expr, mean_dilatation: bool = False) -> Expr:
        """The Mandel strain in the mesh's geometry.

        Args:
            displacement: A UFL vector in m.
            mean_dilatation: Gives each cell one change of volume (B-bar), which prevents locking.
        """
        return self._geometry.strain(displacement, mean_dilatation)

    def rest(self) -> firedrake.Function:
        """A new state, at rest."""
        return firedrake.Function(self.points.space((self.law.state_size,)), name="state")

    def __call__(self, strain_increment: Expr, state: firedrake.Function, dt: Length) -> Expr:
        """The Mandel stress in Pa after a step.

        Args:
            strain_increment: The Mandel strain gained in the step, in UFL.
            state: That at the step's start, from `rest` or `next_state`.
            dt: The step's length in s. One that changes within a taped run must be a number or a `Function` in
                the real space, since pyadjoint does not record a `Constant`.
        """
        return self.output(Output.STRESS, strain_increment, state, dt, self._field)

    def next_state(self, strain_increment: Expr, state: firedrake.Function, dt: Length) -> Expr:
        """The state after a step. Pass it to `assemble`.

        Args:
            strain_increment, state, dt: Those of the stress.
        """
        return self.output(Output.STATE, strain_increment, state, dt, self._field)

    def output(
        self,
        output: Output,
        strain_increment: Expr,
        state: firedrake.Function,
        dt: Length,
        field: ParameterField | None,
    ) -> "LawStep":
        """Either output, with the parameters of a `field` on the tape, or else with the law's own."""
        self._is_used = True
        size = self.law.components if output is Output.STRESS else self.law.state_size
        operands = [strain_increment, state, *([field.function] if field else [])]
        if isinstance(dt, firedrake.Function):
            # As an operand, it is recorded with each step.
            operands.append(dt)
            dt = None
        return _law_step(operands, (size,), _Call(self, output, dt, field))

    def response(self, device: torch.device | None = None) -> tuple[Response | RegionalResponse, Tangent]:
        """The operator for a loop that holds its own arrays, with what each law allows cached; and its tangent."""
        new_tangent = partial(Tangent, self.points, self.law.components, self.law.inputs)
        return cheapest_response(self.parts, self.law, self.points.cells, self.points.mesh.comm, new_tangent, device)

    def sampled(self, expression: Expr) -> np.ndarray:
        """The (points, size) values of a vector in UFL."""
        space = self.points.space(expression.ufl_shape)
        is_at_points = isinstance(expression, firedrake.Function) and expression.function_space() == space
        at_points = expression if is_at_points else self.summed(expression, firedrake.TestFunction(space))
        return Values(at_points).get().reshape(-1, *expression.ufl_shape)

    def summed(self, left: Expr, right: Expr) -> firedrake.Cofunction:
        """The plain sum of `left · right` over the points. Unlike interpolation, it allows cell means."""
        return firedrake.assemble(ufl.inner(left, right) * self._inverse_weights * self.dx)

    @cached_property
    def variables(self) -> dict[str, np.ndarray]:
        """For each of the laws' named variables, the (points, state size) mask of the entries that add up to it."""
        masks: dict[str, np.ndarray] = {}
        for _, law, points in self.parts:
            for name, places in law.variables.items():
                mask = masks.setdefault(name, np.zeros((self.law.count, self.law.state_size), dtype=bool))
                mask[np.ix_(points, np.array(places))] = True
        return masks

    @cached_property
    def _inverse_weights(self) -> firedrake.Function:
        return self.points.function(1 / self.points.weights)

    def _at_points(self, value: Expr) -> Tensor:
        """The (points, 1) values of a scalar in UFL."""
        weighted = Kernel(value * firedrake.TestFunction(self.points.space()) * self.dx)()
        return torch.from_numpy(weighted / self.points.weights)[:, None]


class _Call(NamedTuple):
    """One output of a law's step; or, with `by`, each point's derivative of it by that operand.

    Where `dt` is None, it is the last operand.
    """

    operator: StressOperator
    output: Output
    dt: Length
    field: ParameterField | None
    by: Operand | None = None

    def values(self, strain: np.ndarray, state: np.ndarray, parameters: np.ndarray | None = None) -> np.ndarray:
        """From each operand's values at the points."""
        if self.field is None or parameters is None:
            holding = differentiating([], self.operator.law.parameters())
        else:
            holding = self.field.parameters.holding(self.field.vector(parameters))
        with holding:
            response = Response(self.operator.law)
            response.restart(self._sweep())
            response.begin(state, float(self.dt))
            if self.by is None:
                return response.evaluate(strain)[self.output]
            response.linearize(strain)
            if self.by is Operand.STRAIN and self.output is Output.STRESS:
                return response.stiffness
            if self.by is Operand.STRAIN:
                columns = response.jvp_by_strain(_units(strain))
            else:
                columns = response.jvp(_units(state) if self.by is Operand.STATE else None)[self.output]
            return columns.transpose(1, 2, 0)

    def _sweep(self) -> Sweep:
        if self.field is None or self.by is not Operand.PARAMETERS:
            return Sweep()
        return Sweep(self.field.parameters.chosen, self.field.unit_directions())


def _units(like: np.ndarray) -> np.ndarray:
    """(size, points, size): each unit vector at every point."""
    return np.eye(like.shape[1])[:, None].repeat(len(like), axis=1)


def _law_step(operands: Sequence[Expr], shape: tuple[int, ...], call: _Call) -> "LawStep":
    return LawStep(*operands, function_space=call.operator.points.space(shape), operator_data={"call": call})


@differentiate_inline
class LawStep(AbstractExternalOperator):
    """The node in a UFL expression."""

    def tangent(self, by: int) -> "LawStep":
        """The derivative by an operand, as a matrix at each point."""
        call = self.operator_data["call"]
        if call.by is not None:
            raise NotImplementedError("The stress operator has first derivatives only.")
        if call.dt is None and by == len(self.ufl_operands) - 1:
            raise NotImplementedError("The stress operator has no derivative by the step's length.")
        shape = self.function_space().value_shape + self.ufl_operands[by].ufl_shape
        return _law_step(self.ufl_operands, shape, call._replace(by=Operand(by)))

    def values(self) -> np.ndarray:
        """At this rank's points."""
        call = self.operator_data["call"]
        operands = list(self.ufl_operands)
        if call.dt is None:
            call = call._replace(dt=float(operands.pop()))
        return call.values(*map(call.operator.sampled, operands))

    @no_annotations
    def assemble(self, assembly_opts: object = None) -> firedrake.Function | firedrake.Cofunction:
        """The value, its change along a direction, or the transpose's product with a cotangent."""
        # Firedrake's own dispatch takes a direction such as the strain of a trial function for a known value.
        operator = self.operator_data["call"].operator
        if not any(self.derivatives):
            return operator.points.function(self.values())
        tangent = self.tangent(self.derivatives.index(1)).values()
        dual, direction = self.argument_slots()
        if not extract_arguments(direction):
            return operator.points.function(np.einsum("pij,pj->pi", tangent, operator.sampled(direction)))
        if not isinstance(dual, firedrake.Cofunction):
            raise NotImplementedError("Put the stress operator into a form to assemble its Jacobian.")
        cotangent = Values(dual).get().reshape(tangent.shape[:2])
        return operator.summed(operator.points.function(np.einsum("pi,pij->pj", cotangent, tangent)), direction)
