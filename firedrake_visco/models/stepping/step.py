"""What one time step takes and leaves, by either route."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from firedrake_visco.common.autograd import to_array
from firedrake_visco.common.history import Interval
from firedrake_visco.common.sweep import Sweep
from firedrake_visco.models.model import Model
from firedrake_visco.models.solvers.linear_solver import LinearSolver
from firedrake_visco.models.solvers.petsc_solver import SolverStatistics
from firedrake_visco.models.solvers.recipes import Solver
from firedrake_visco.models.stepping.current_inputs import CurrentInputs

if TYPE_CHECKING:
    from firedrake_visco.models.stepping.taped_step import Functions


class Ends(NamedTuple):
    """What sensors read at a step's end: the fields, the laws' state, and their (points, components) stress.

    Their changes and cotangents have the same form, with a stress only where a sensor reads the laws.
    """

    fields: np.ndarray
    material: np.ndarray
    stress: np.ndarray | None = None


class State(NamedTuple):
    """All that one step hands to the next. Its changes and its cotangents have the same form.

    In a sweep of several, each array has an axis over those before its degrees of freedom or points.

    Attributes:
        history: (levels, degrees of freedom), with the fields first.
        material: (points, state size).
        last_length: That of the step which led here, in s.
        taped: The same as functions on a user's tape, if one is being recorded.
    """

    history: np.ndarray
    material: np.ndarray
    last_length: float = 0.0
    taped: "Functions | None" = None

    def zeros(self, batch: tuple[int, ...]) -> "State":
        """A change or a cotangent of zero, or `batch` of them."""
        levels, size = self.history.shape
        return State(np.zeros((levels, *batch, size)), np.zeros((*batch, *self.material.shape)))


class StepRecord(NamedTuple):
    """What it takes to differentiate a step. In a large model what the laws took is None, to save memory."""

    interval: Interval
    start: State
    increment: np.ndarray
    law_input: np.ndarray | None = None

    @property
    def end_fields(self) -> np.ndarray:
        """The fields after the step."""
        return self.start.history[0] + self.increment


class Step(ABC):
    """Solves a model's residual for the increment of its fields.

    Attributes:
        is_linear: Whether one solve does it, so that a shorter step cannot mend a failure.
        parts: Each law, with its rows of the step's arrays over the points.
        solver, first_residual: The last step's linear solver, and its residual before the first correction.
        statistics: What the linear solvers have done.
    """

    is_linear = False
    solver: LinearSolver
    first_residual: np.ndarray

    def __init__(self, model: Model, settings: Solver) -> None:
        self.model = model
        self.inputs = CurrentInputs(model.inputs)
        self.system = model.system
        self.parts = model.operator.parts if model.operator else []
        self.statistics = SolverStatistics(settings.method_for(self.system), settings.overrides())

    def rest(self) -> State:
        """The state at the start of a run."""
        fields = self.model.initial_fields()
        history = np.zeros((len(self.model.history), len(fields)))
        history[0] = fields
        if self.model.operator is None:
            return State(history, np.zeros((0, 0)))
        if self.model.prestress:
            return State(history, to_array(self.model.prestress.rest_state()))
        law = self.model.operator.law
        return State(history, np.zeros((law.count, law.state_size)))

    def restart(self, sweep: Sweep) -> None:
        """Settle the last sweep's gradient, and take the parameters anew."""
        self.inputs.restart(sweep)

    def check_state(self, increment: np.ndarray, history: np.ndarray) -> None:
        """Raise a `SolverError` if a step's solution makes no physical sense."""
        self.model.place(increment, history)
        for part in self.model.parts:
            part.check_state()

    @abstractmethod
    def forward(self, start: State, interval: Interval) -> tuple[StepRecord, State, np.ndarray | None]:
        """The step, the state after it, and the (points, components) stress."""

    @abstractmethod
    def strain(self, fields: np.ndarray) -> np.ndarray:
        """The (points, components) strain of these fields, or of an increment."""

    @abstractmethod
    def law_input(self, record: StepRecord) -> np.ndarray:
        """The (points, inputs) that the laws took in the step that has just been taken."""

    @abstractmethod
    def trial_residual(self, start: State, interval: Interval, increment: np.ndarray) -> np.ndarray:
        """The residual of any `increment`. The stress may be linearized about no strain."""

    @abstractmethod
    def last_residual(self, record: StepRecord, stress: np.ndarray | None) -> np.ndarray:
        """What is left of the residual of the step that has just been taken."""
