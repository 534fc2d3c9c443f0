"""One time step by compiled kernels: forward, tangent and adjoint."""

from collections.abc import Callable
from typing import Any

import numpy as np

from firedrake_visco.common.history import Interval
from firedrake_visco.common.sweep import Sweep
from firedrake_visco.models.model import Model
from firedrake_visco.models.solvers.assembly import CompiledAssembly
from firedrake_visco.models.solvers.devices import torch_device
from firedrake_visco.models.solvers.linear_solver import LinearSolver
from firedrake_visco.models.solvers.newton import Newton
from firedrake_visco.models.solvers.recipes import Solver
from firedrake_visco.models.stepping.compiled_form import CompiledForm, is_small
from firedrake_visco.models.stepping.extrapolation import Extrapolation
from firedrake_visco.models.stepping.lifting import Lifting
from firedrake_visco.models.stepping.residual import LawInput, Residual
from firedrake_visco.models.stepping.step import State, Step, StepRecord


class CompiledStep(Step):
    """Solves R(Δ, x, θ) = 0 for the increment Δ, from the state x and the parameters θ.

    By the implicit function theorem, dΔ = −(∂R/∂Δ)⁻¹ (∂R/∂x dx + ∂R/∂θ dθ), whatever iterations led to Δ.
    Where `steps_vary` in length, a matrix serves for one step only, and less is spent on preparing it.
    """

    # A condensed step puts its own in their places, with the same methods.
    residual: Any
    tangent_stiffness: Any
    _law_input: Any
    _forms: list[Any]

    def __init__(self, model: Model, settings: Solver, steps_vary: bool = False) -> None:
        super().__init__(model, settings)
        self.has_laws = model.operator is not None
        linearity = model.operator.law.linearity if model.operator else "linear"
        self._additions: CompiledForm | None = None
        self._device = torch_device(settings.device)
        self._state_equations(steps_vary)
        self.is_linear = self.residual.terms.is_linear and linearity != "nonlinear"
        self._has_constant_jacobian = self.residual.terms.is_linear and linearity == "linear"
        self.solver = self._new_solver(settings, steps_vary)
        self._newton = None
        if not self.is_linear or self.solver.method == "sequential":
            self._newton = Newton(self.system, self.solver, settings.tolerance)
        self._extrapolation = None
        has_limiter = any(item.limiter for item in model.fields.values())
        # A direct solver's run repeats bit for bit from any of its states, and is to stay so.
        if linearity == "nonlinear" and self.solver.method not in ("direct", "sequential") and not has_limiter:
            self._extrapolation = Extrapolation(model.mesh.comm, next(iter(model.slices.values())).stop)
        self._constraints_move = model.constraints.moves()
        elastic = [name for name, item in model.fields.items() if item.block.kind == "elastic"]
        self._constraints_strain = any(map(model.constraints.moves, elastic))
        self._lifting = None
        if free := next((item for item in model.constraints.prescribed if item.form is not None), None):
            self._lifting = Lifting(free, model.slices[free.field], self.inputs)
        self._follows_time = any(form.follows_time for form in self._forms)
        self._rule: tuple | None = None
        self._inputs_version = -1

    def restart(self, sweep: Sweep) -> None:
        super().restart(sweep)
        if self.has_laws:
            self.response.restart(sweep)

    def forward(self, start: State, interval: Interval) -> tuple[StepRecord, State, np.ndarray | None]:
        self._enter(start, interval)
        guess = self.model.constraints.increment(start.history[0]) if self._constraints_move else None
        self.first_residual = self._predicted_residual(guess, start, self._constraints_strain)
        if self._newton is None:
            correction = self.solver.solve(self.first_residual, stale=self._jacobian_holds)
            increment = -correction if guess is None else guess - correction
        else:

            def residual_of(trial: np.ndarray) -> np.ndarray:
                return self.residual(trial, start.history, self._respond(trial, start)[1])

            guess = np.zeros_like(self.first_residual) if guess is None else guess
            increment = self._iterate(residual_of, start, interval, guess)
            self.check_state(increment, start.history)
        law_input, stress, material = self._respond(increment, start)
        end = State(self._advance(start.history, increment), material, interval.dt)
        return StepRecord(interval, start, increment, law_input if self._keeps_law_input else None), end, stress

    def strain(self, fields: np.ndarray) -> np.ndarray:
        return self._law_input.strain(fields)

    def law_input(self, record: StepRecord) -> np.ndarray:
        if record.law_input is not None:
            return record.law_input
        return self._law_input(record.increment, record.start.history)

    def trial_residual(self, start: State, interval: Interval, increment: np.ndarray) -> np.ndarray:
        self._enter(start, interval)
        return self._predicted_residual(increment, start)

    def last_residual(self, record: StepRecord, stress: np.ndarray | None) -> np.ndarray:
        return self.residual(record.increment, record.start.history, stress)

    def tangent(self, record: StepRecord, change: State, with_stress: bool) -> tuple[State, np.ndarray | None]:
        """The changes of the state and of the stress after a step, from those of the state and the parameters."""
        self._linearize(record)
        stress, material = self.response.jvp(change.material) if self.has_laws else (None, change.material)
        lift = self._lifting.jvp(change.history[0]) if self._lifting else None
        if self._additions and stress is not None:
            added = self._law_input.jvp(change.history)
            if lift is not None:
                added += self._law_input.by_increment(lift)
            stress = stress + self.tangent_stiffness.times(added)
            material = material + self.response.jvp_by_strain(added)
        right = self.residual.jvp(change.history, stress)
        if lift is not None:
            right += self.residual.terms.by_increment(lift)
        increment = -self.solver.solve(right, stale=self._jacobian_holds)
        if stress is not None:
            law_input = self._law_input.by_increment(increment)
            material = material + self.response.jvp_by_strain(law_input)
            stress = stress + self.tangent_stiffness.times(law_input) if with_stress else None
        if lift is not None:
            increment += lift
        return State(self._advance(change.history, increment), material), stress

    def adjoint(self, record: StepRecord, cotangent: State, of_stress: np.ndarray | None) -> State:
        """The cotangent of the state before a step, from those after it. Adds to the sweep's gradient."""
        self._linearize(record)
        levels = _mix(self._weights.T, cotangent.history)
        history = levels[:-1]
        increment = levels[-1]
        material = cotangent.material
        if self.has_laws:
            of_input = self.response.vjp_to_strain(material)
            if of_stress is not None:
                of_input = of_input + self.tangent_stiffness.times(of_stress, transposed=True)
            increment += self._law_input.by_increment_transposed(of_input)
        multiplier = -self.solver.solve(increment, transposed=True, stale=self._jacobian_holds)
        self.residual.terms.vjp(multiplier, history)
        if self.has_laws:
            through_terms = self.residual.vjp_to_stress(multiplier)
            if self._additions:
                through_stress = self.tangent_stiffness.times(through_terms, transposed=True)
                of_input = of_input + through_stress
                if self._lifting:
                    increment += self._law_input.by_increment_transposed(through_stress)
                self._additions.vjp(of_input.reshape(*of_input.shape[:-2], -1), history)
            material = self.response.vjp(through_terms if of_stress is None else through_terms + of_stress, material)
        if self._lifting:
            self._lifting.vjp(increment + self.residual.terms.by_increment.transposed(multiplier), history[0])
        return State(history, material)

    def _state_equations(self, steps_vary: bool) -> None:
        """Make the laws' `response`, the `residual`, and the map to what the laws take."""
        model = self.model
        if model.operator:
            self.response, self.tangent_stiffness = model.operator.response(self._device)
        self.residual = Residual(model, self.inputs, self.tangent_stiffness if model.operator else None, steps_vary)
        self._forms = [self.residual.terms]
        if model.operator:
            self._law_input = LawInput(model, self.inputs, self.residual.force)
            self._additions = self._law_input.additions
            self._forms += filter(None, [self._additions])
        self._keeps_law_input = is_small(model)

    def _new_solver(self, settings: Solver, steps_vary: bool) -> Any:
        model = self.model
        # Where the flow alone takes Newton's method, the rock's stiffness serves all its iterations.
        is_flow_alone = not self.system.has_nonlinear_law and not self.residual.terms.is_linear
        changing = [model.increment, *model.history] if is_flow_alone else []
        tangent = self.tangent_stiffness if self.has_laws else None
        assembly = CompiledAssembly(self.system, self.residual.jacobian, tangent, changing)
        return LinearSolver(self.system, assembly, settings, self.statistics, self._has_constant_jacobian, steps_vary)

    def _predicted_residual(self, increment: np.ndarray | None, start: State, strains: bool = True) -> np.ndarray:
        """With the stress linearized about no strain. An increment of None is zero, and another `strains` or not."""
        stress = None
        if self._additions:
            increment = np.zeros_like(start.history[0]) if increment is None else increment
            stress = self.response.predict(self._law_input(increment, start.history))
        elif self.has_laws:
            law_input = self._law_input(increment, start.history) if strains and increment is not None else None
            stress = self.response.predict(law_input)
        return self.residual(increment, start.history, stress)

    def _iterate(
        self, residual_of: Callable[[np.ndarray], np.ndarray], start: State, interval: Interval, lift: np.ndarray
    ) -> np.ndarray:
        """Newton's method, from the `lift` that meets the constraints, or from a better start."""
        assert self._newton is not None
        if self._extrapolation is None:
            return self._newton(residual_of, start.history[0], lift, self.first_residual)
        guess = lift
        residual = self.first_residual
        if (onward := self._extrapolation.increment(interval)) is not None:
            guess = lift + onward
            residual = residual_of(guess)
            if not self._newton.norm(residual) < self._newton.norm(self.first_residual):
                guess = lift
                residual = residual_of(guess)
        increment = self._newton(residual_of, start.history[0], guess, residual)
        self._extrapolation.add(interval, increment - lift)
        return increment

    def _enter(self, start: State, interval: Interval, with_time: bool = True) -> None:
        self.inputs.enter(interval, with_time)
        # The time may enter by the constraints alone, as the heads about a bed of clay do.
        version = self.inputs.version if self._follows_time else self.inputs.rule_version
        # With no input changed, the last step's Jacobian holds for a linear law, and need not even be checked.
        self._jacobian_holds = self._has_constant_jacobian
        if self._inputs_version != version:
            self._inputs_version = version
            self._jacobian_holds = False
            for form in self._forms:
                form.refresh()
            if interval.rule != self._rule:
                self._rule = interval.rule
                self._weights = self.model.rule.advance(interval)
        if self.has_laws:
            self.response.begin(start.material, interval.dt)

    def _linearize(self, record: StepRecord) -> None:
        self._enter(record.start, record.interval, self._follows_time or self._lifting is not None)
        for form in self._forms:
            form.linearize(record.increment, record.start.history)
        if not self.has_laws:
            return
        law_input = self.law_input(record)
        if self.residual.reads_stress:
            self.response.predict(law_input)
            self.residual.take_stress(self.response.evaluate(law_input)[0])
        self.response.linearize(law_input)

    def _respond(self, increment: np.ndarray, start: State) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray]:
        """What the laws take, their stress and their next state."""
        if not self.has_laws:
            return None, None, start.material
        law_input = self._law_input(increment, start.history)
        stress, material = self.response.evaluate(law_input)
        return law_input, stress, material

    def _advance(self, history: np.ndarray, increment: np.ndarray) -> np.ndarray:
        levels = np.empty((len(history) + 1, *increment.shape))
        levels[:-1] = history
        levels[-1] = increment
        return _mix(self._weights, levels)


def _mix(weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    if levels.ndim == 2:
        return weights.dot(levels)
    return weights.dot(levels.reshape(len(levels), -1)).reshape(len(weights), *levels.shape[1:])
