"""One time step by Firedrake's `solve`, with the stress operator in the form. Pyadjoint can record it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import firedrake
import numpy as np
import ufl
from pyadjoint import no_annotations, stop_annotating
from pyadjoint.block_variable import BlockVariable

from firedrake_visco.common.history import Interval
from firedrake_visco.models.inputs import Coefficient, Follows
from firedrake_visco.models.model import Model
from firedrake_visco.models.solvers.assembly import CopiedAssembly
from firedrake_visco.models.solvers.linear_solver import LinearSolver
from firedrake_visco.models.solvers.newton import Newton
from firedrake_visco.models.solvers.recipes import Solver
from firedrake_visco.models.stepping.step import State, Step, StepRecord
from firedrake_visco.models.stress.operator import LawStep, Operand, Output
from firedrake_visco.models.stress.parameters import ParameterField, TapedParameters
from tsfc_kernels import Values, compiling, solve_by

ResidualOf = Callable[[np.ndarray], np.ndarray]


class Functions(NamedTuple):
    """A `State` as Firedrake functions, with the parameters that a tape follows.

    Attributes:
        field: Those of the parameters that belong to a law, at the Gauss points.
        time_independent: For each of the model's inputs that no step changes, what stands in for it.
    """

    history: list[firedrake.Function]
    material: firedrake.Function | None
    parameters: TapedParameters
    field: ParameterField | None
    time_independent: dict[Coefficient, Coefficient]


class _Equations(NamedTuple):
    """The model's residual with one step's own functions in it, so that a tape keeps each step apart."""

    form: ufl.Form
    increment: firedrake.Function
    stress: LawStep | None
    next_state: LawStep | None


class TapedStep(Step):
    """Firedrake assembles the residual and the Jacobian, and pyadjoint differentiates them.

    The iteration within `solve` is that of the compiled route. Firedrake's boundary conditions could not hold an
    inclined roller or a well's one pressure, and PETSc's Newton method would judge pascals and metres by one norm.

    Attributes:
        control: The parameters that the present run puts on the user's own tape.
    """

    control: TapedParameters | None = None

    def __init__(self, model: Model, settings: Solver) -> None:
        super().__init__(model, settings)
        self._settings = settings
        self._fields = firedrake.Function(model.space)

    @compiling()
    def forward(self, start: State, interval: Interval) -> tuple[StepRecord, State, np.ndarray | None]:
        if self.control:
            return self._forward(start, start.taped or self.functions(start, self.control), interval)
        with stop_annotating():
            record, end, stress = self._forward(start, self.functions(start), interval)
        return record, end._replace(taped=None), stress

    @no_annotations
    @compiling()
    def strain(self, fields: np.ndarray) -> np.ndarray:
        assert self.model.operator is not None
        Values(self._fields).set(fields)
        strain = ufl.replace(self.model.strain_increment, {self.model.increment: self._fields})
        return self.model.operator.sampled(strain)

    @no_annotations
    @compiling()
    def law_input(self, record: StepRecord) -> np.ndarray:
        assert self.model.operator is not None
        self.model.place(record.increment, record.start.history)
        return self.model.operator.sampled(self.model.law_input)

    @no_annotations
    @compiling()
    def trial_residual(self, start: State, interval: Interval, increment: np.ndarray) -> np.ndarray:
        self.inputs.enter(interval)
        equations = self._equations(self.functions(start), interval, increment)
        return Values(firedrake.assemble(equations.form)).get()

    def last_residual(self, record: StepRecord, stress: np.ndarray | None) -> np.ndarray:
        return self.trial_residual(record.start, record.interval, record.increment)

    def functions(self, state: State, parameters: TapedParameters | None = None) -> Functions:
        """Any state; or that of rest, from which to start a tape that follows these `parameters`."""
        model = self.model
        prestress = None if parameters is None else model.prestress
        parameters = parameters or TapedParameters([], model.inputs.parameters.values())
        history = [firedrake.Function(model.space) for _ in state.history]
        for function, values in zip(history, state.history, strict=True):
            Values(function).set(values)
        material = field = None
        if operator := model.operator:
            material = operator.points.function(state.material)
            if prestress:
                material = parameters.function(material.function_space(), prestress.rest_state)
            if set(parameters.chosen) & set(operator.law.parameters()):
                field = ParameterField(parameters, operator.parts, operator.points)
        return Functions(history, material, parameters, field, {})

    def solve(self, start: Functions, interval: Interval, guess: np.ndarray) -> tuple[_Equations, Functions]:
        """Take a step from a `guess` of the increment that meets the constraints. The inputs must be at `interval`."""
        equations = self._equations(start, interval, guess)
        fixed_stress = self._fixed_stress(equations.stress)
        # When a tape is played again with other parameters, this holds the fields of that run.
        fields = start.history[0].block_variable
        iterate = partial(self._iterate, fields, guess, fixed_stress)
        solve_by(equations.form, equations.increment, iterate, partial(self._solve_linear, fixed_stress))
        history = []
        for weights in self.model.rule.advance(interval).tolist():
            pairs = zip(weights, [*start.history, equations.increment], strict=True)
            total = sum(weight * function for weight, function in pairs if weight)
            history.append(firedrake.Function(self.model.space).assign(total))
        material = None if equations.next_state is None else firedrake.assemble(equations.next_state)
        return equations, start._replace(history=history, material=material)

    def _forward(
        self, start: State, functions: Functions, interval: Interval
    ) -> tuple[StepRecord, State, np.ndarray | None]:
        self.inputs.enter(interval)
        equations, after = self.solve(functions, interval, self.model.constraints.increment(start.history[0]))
        increment = Values(equations.increment).get()
        self.check_state(increment, start.history)
        history = np.array([Values(function).get() for function in after.history])
        material = start.material
        stress = None
        if equations.stress is not None:
            with stop_annotating():
                stress = equations.stress.values()
            material = Values(after.material).get().reshape(material.shape)
        return StepRecord(interval, start, increment), State(history, material, interval.dt, after), stress

    def _equations(self, start: Functions, interval: Interval, guess: np.ndarray) -> _Equations:
        model = self.model
        own = self._inputs(start, interval) | dict(zip(model.history, start.history, strict=True))
        own[model.increment] = increment = firedrake.Function(model.space)
        Values(increment).set(guess)
        stress = next_state = None
        if model.operator:
            strain = ufl.replace(model.law_input, own)
            stress = model.operator.output(Output.STRESS, strain, start.material, interval.dt, start.field)
            next_state = model.operator.output(Output.STATE, strain, start.material, interval.dt, start.field)
            own[model.law_stress] = stress
        return _Equations(ufl.replace(model.residual, own), increment, stress, next_state)

    def _inputs(self, start: Functions, interval: Interval) -> dict[Coefficient, Coefficient]:
        """What stands in for each of the model's inputs in one step."""
        found = dict(start.time_independent)
        for item in self.model.inputs.items:
            if isinstance(item.coefficient, firedrake.Constant):
                found[item.coefficient] = firedrake.Constant(item.compute(interval))
            elif item.coefficient not in found:
                compute = partial(item.compute, interval)
                found[item.coefficient] = start.parameters.function(item.coefficient.function_space(), compute)
                if item.follows is Follows.PARAMETERS:
                    start.time_independent[item.coefficient] = found[item.coefficient]
        return found

    @no_annotations
    def _fixed_stress(self, stress: LawStep | None) -> np.ndarray | None:
        """For the scaling and the preconditioner, so that of the step's start will do."""
        form = None if stress is None else self.system.fixed_stress(stress.tangent(Operand.STRAIN))
        return None if form is None else Values(firedrake.assemble(form)).get()

    def _iterate(
        self,
        fields: BlockVariable,
        guess: np.ndarray,
        fixed_stress: np.ndarray | None,
        residual_of: ResidualOf,
        jacobian: Callable,
    ) -> np.ndarray:
        self.first_residual = residual_of(guess)
        self.solver = LinearSolver(
            self.system, CopiedAssembly(self.system, jacobian, fixed_stress), self._settings, self.statistics
        )
        newton = Newton(self.system, self.solver, self._settings.tolerance)
        return newton(residual_of, Values(fields.saved_output).get(), guess, self.first_residual)

    def _solve_linear(self, fixed_stress: np.ndarray | None, residual_of: ResidualOf, jacobian: Callable) -> np.ndarray:
        residual = residual_of(np.zeros(Values(self._fields).size))
        solver = LinearSolver(
            self.system, CopiedAssembly(self.system, jacobian, fixed_stress), self._settings, self.statistics
        )
        return -solver.solve(residual)
