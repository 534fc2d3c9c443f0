"""One time step: forward, tangent and adjoint."""

from typing import Any, NamedTuple

import numpy as np

from firedrake_visco.history import Interval
from firedrake_visco.models.model import Model
from firedrake_visco.solvers.linear_solver import LinearSolver
from firedrake_visco.solvers.newton import Newton
from firedrake_visco.solvers.recipes import Solver
from firedrake_visco.stepping.current_inputs import CurrentInputs
from firedrake_visco.stepping.regional_response import respond
from firedrake_visco.stepping.residual import Residual
from firedrake_visco.stepping.sweep import Sweep


class State(NamedTuple):
    """All that one step hands to the next. Its changes and its cotangents have the same form.

    `history` is (levels, unknowns), with the fields first, and `material` is (points, state size).
    In a sweep of several, each has an axis over those before its unknowns or points.
    `last_length` is that of the step which led here, in s.
    """

    history: np.ndarray
    material: np.ndarray
    last_length: float = 0.0

    def zeros(self, batch: tuple[int, ...]) -> "State":
        """A change or a cotangent of zero, or `batch` of them."""
        levels, unknowns = self.history.shape
        return State(np.zeros((levels, *batch, unknowns)), np.zeros((*batch, *self.material.shape)))


class StepRecord(NamedTuple):
    """What it takes to differentiate a step. In a large model the strain increment is None, to save memory."""

    interval: Interval
    start: State
    increment: np.ndarray
    strain: Any

    @property
    def end_fields(self) -> np.ndarray:
        """The fields after the step."""
        return self.start.history[0] + self.increment


class Step:
    """Solves a model's residual for the increment, and differentiates that by the implicit function theorem.

    Where `steps_vary` in length, a matrix serves for one step only, and less is spent on preparing it.
    """

    def __init__(self, model: Model, solver: Solver, steps_vary: bool = False) -> None:
        law = model.operator.law.to(solver.torch_device(model.mesh.comm)) if model.operator else None
        self.model = model
        self.inputs = CurrentInputs(model.inputs)
        self.response: Any = None
        self.tangent_stiffness: Any = None
        if model.operator:
            self.response, self.tangent_stiffness = respond(model.operator)
        self.residual = Residual(model, self.inputs, self.tangent_stiffness, steps_vary)
        self.linear = self.residual.linear and (law is None or law.linearity != "nonlinear")
        self._constant = self.residual.linear and (law is None or law.linearity == "linear")
        self.solver = LinearSolver(
            model, self.residual.jacobian, self.tangent_stiffness, solver, self._constant, steps_vary
        )
        self._newton = (
            None if self.linear and self.solver.method != "sequential" else Newton(model, self.solver, solver.tolerance)
        )
        self._material_shape = (law.count, law.state_size) if law else (0, 0)
        self._moving = model.constraints.moves
        self._rule: tuple | None = None
        self._version = -1

    def rest(self) -> State:
        """The state at the start of a run."""
        fields = self.model.initial_fields()
        history = np.zeros((len(self.model.history), len(fields)))
        history[0] = fields
        return State(history, np.zeros(self._material_shape))

    def restart(self, sweep: Sweep) -> None:
        """Settle the last sweep's gradient, and take the parameters anew."""
        self.inputs.restart(sweep)
        if self.response:
            self.response.restart(sweep)

    def forward(self, start: State, interval: Interval) -> tuple[StepRecord, State, np.ndarray | None]:
        """The step, the state after it, and the stress."""
        self._enter(start, interval)
        increment = self.model.constraints.increment(start.history[0]) if self._moving else None
        stress = None
        if self.response:
            stress = self.response.predict(None if increment is None else self.residual.strain(increment))
        self.first_residual = imbalance = self.residual(increment, start.history, stress)
        if self._newton is None:
            correction = self.solver.solve(imbalance, stale=self._settled)
            increment = -correction if increment is None else increment - correction
        else:

            def residual(trial: np.ndarray) -> np.ndarray:
                return self.residual(trial, start.history, self._respond(trial, start)[1])

            guess = np.zeros_like(imbalance) if increment is None else increment
            increment = self._newton(residual, start.history[0], guess, imbalance)
            self.residual.place(increment, start.history)
            self.model.check_state()
        strain, stress, material = self._respond(increment, start)
        end = State(self._advance(start.history, increment), material, interval.dt)
        return StepRecord(interval, start, increment, strain if self.residual.small else None), end, stress

    def residual_at(self, start: State, interval: Interval, increment: np.ndarray) -> np.ndarray:
        """The residual of a trial `increment`, with the stress linearized about no strain."""
        self._enter(start, interval)
        stress = self.response.predict(self.residual.strain(increment)) if self.response else None
        return self.residual(increment, start.history, stress)

    def tangent(self, taken: StepRecord, change: State) -> State:
        """The change of the state after a step, from that before it and that of the parameters."""
        self._linearize(taken)
        stress, material = self.response.jvp(change.material) if self.response else (None, change.material)
        increment = -self.solver.solve(self.residual.jvp(change.history, stress), stale=self._settled)
        if self.response:
            material = material + self.response.jvp_by_strain(self.residual.strain(increment))
        return State(self._advance(change.history, increment), material)

    def adjoint(self, taken: StepRecord, cotangent: State) -> State:
        """The cotangent of the state before a step, from that after it. Adds to the sweep's gradient."""
        self._linearize(taken)
        pulled = _mix(self._weights.T, cotangent.history)
        material = cotangent.material
        history = pulled[:-1]
        increment = pulled[-1]
        if self.response:
            increment += self.residual.vjp_to_strain(self.response.vjp_to_strain(material))
        multiplier = -self.solver.solve(increment, transposed=True, stale=self._settled)
        self.residual.vjp(multiplier, history)
        if self.response:
            material = self.response.vjp(self.residual.vjp_to_stress(multiplier), material)
        return State(history, material)

    def _enter(self, start: State, interval: Interval) -> None:
        self.inputs.enter(interval)
        # With no input changed, the last step's Jacobian holds for a linear law, and need not even be checked.
        self._settled = self._constant
        if self._version != self.inputs.version:
            self._version = self.inputs.version
            self._settled = False
            self.residual.refresh()
            if interval.rule != self._rule:
                self._rule = interval.rule
                self._weights = self.model.advance(interval)
        if self.response:
            self.response.begin(start.material, interval.dt)

    def _linearize(self, taken: StepRecord) -> None:
        self._enter(taken.start, taken.interval)
        self.residual.linearize(taken.increment, taken.start.history)
        if self.response:
            self.response.linearize(self.residual.strain(taken.increment) if taken.strain is None else taken.strain)

    def _respond(self, increment: np.ndarray, start: State) -> tuple[Any, Any, np.ndarray]:
        """The strain increment, the stress and the material's next state."""
        if not self.response:
            return None, None, start.material
        strain = self.residual.strain(increment)
        stress, material = self.response.evaluate(strain)
        return strain, stress, material

    def _advance(self, history: np.ndarray, increment: np.ndarray) -> np.ndarray:
        return _mix(self._weights, np.concatenate([history, increment[None]]))


def _mix(weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return weights.dot(levels) if levels.ndim == 2 else np.tensordot(weights, levels, 1)
