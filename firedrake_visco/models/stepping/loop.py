"""The one time loop, and its tangent and adjoint sweeps."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import ArrayLike
from torch import Tensor

from firedrake_visco.common.autograd import differentiating, to_array
from firedrake_visco.common.history import Interval
from firedrake_visco.common.runtime.interrupts import check_interrupt
from firedrake_visco.common.sweep import Dependent, Sweep
from firedrake_visco.errors import InputError, SolverError
from firedrake_visco.models.materials.learned import Learned, TrainingRange
from firedrake_visco.models.model import Model
from firedrake_visco.models.solvers.recipes import Solver
from firedrake_visco.models.stepping.compiled_step import CompiledStep
from firedrake_visco.models.stepping.memory import footprint
from firedrake_visco.models.stepping.step import Ends, State, Step, StepRecord
from firedrake_visco.models.stepping.trajectory import Recomputed, Spilled, Stored, Stretch

SUDDEN_SHARE = 1e-8
MAX_CUTS = 10
# Up to this many lengths of step are cheap in any case, and share their kernels with runs of equal steps.
FEW_LENGTHS = 30


class TimeLevel(NamedTuple):
    """The run at one of its times. `steps` led there from the time before: several, if the step was cut.

    A condensed loop shows a part of the model. Its level has the step's own as `inner`, and can `complete` itself.
    """

    number: int
    state: State
    stress: np.ndarray | None
    steps: list[StepRecord]
    inner: "TimeLevel | None" = None
    complete: "Callable[[], TimeLevel] | None" = None

    @property
    def whole(self) -> "TimeLevel":
        """With values throughout the model. All ranks must ask for it together."""
        return self.complete() if self.complete else self

    @property
    def interval(self) -> Interval | None:
        """The last step that led here; None at rest."""
        return self.steps[-1].interval if self.steps else None

    @property
    def ends(self) -> Ends:
        """What sensors read."""
        return Ends(self.state.history[0], self.state.material, self.stress)


# Takes a time's number; the step that led there, which is None at rest; and changes, or cotangents to add to.
Visit = Callable[[int, StepRecord | None, Ends], None]


class TimeLoop:
    """Steps a model through the given times.

    Attributes:
        times: Those times, and one at and one just after each jump of a load.
        given: Which of `times` were given.
        footprint: Its memory, with the readings of that many `sensors` at the given times.
        version: Goes up whenever the times change.
        ranges: For each neural law, the extremes that the last run visited.
        usual_frames: At how many times the fields are written, unless the user says.
    """

    ranges: dict[Learned, TrainingRange]
    usual_frames = np.inf

    def __init__(
        self, model: Model, times: ArrayLike, solver: Solver, steps_vary: bool = False, sensors: int = 0
    ) -> None:
        given = np.array(times, dtype=float)
        if given.ndim != 1 or len(given) < 2 or not np.isfinite(given).all() or (np.diff(given) <= 0).any():
            raise InputError("times must be two or more increasing numbers. The first is the start, at rest.")
        self.model = model
        self.solver = solver
        self.footprint = footprint(model, solver, readings=sensors * len(given))
        self._given_times = given
        self.version = 0
        self.add_times([])
        changes = int(np.count_nonzero(np.diff(self.lengths)))
        self._steps_vary = steps_vary or changes > max(len(self.lengths) / 4, FEW_LENGTHS)
        model.inputs.is_frozen = True
        self.step: Any = self._new_step(solver)
        self._follow_learned_laws()

    def add_times(self, times: ArrayLike) -> None:
        """Step to these too, in place of any that were added before."""
        given = self._given_times
        self.intervals = _intervals(np.union1d(given, times), self.model.jumps(given[0]))
        self.model.check(self.intervals)
        self.times = np.array([given[0], *(interval.end for interval in self.intervals)])
        self.given = np.isin(self.times, given)
        self.lengths = np.array([interval.dt for interval in self.intervals])
        self.version += 1

    def stepping(self) -> AbstractContextManager[None]:
        """Within this, `advance` takes steps of any length, with the parameters' current values."""
        return self._sweeping(Sweep(), "Forward")

    def advance(self, state: State, interval: Interval) -> State:
        """The state after one step."""
        return self._advance(state, interval, MAX_CUTS)[0]

    def new_trajectory(self, count: int, share: float = 1.0) -> Stored:
        """The fastest way to keep the first `count` steps of a run within that `share` of the budget."""
        room = int(share * self.footprint.budget / self.footprint.step)
        if room >= count:
            return Stored(count)
        if self.solver.scratch is not None:
            return Spilled(count, self.solver.scratch, self.model.mesh.comm)
        return Recomputed(count, room)

    def forward(
        self,
        visit: Callable[[TimeLevel], None],
        trajectory: Stored | None = None,
        start: TimeLevel | None = None,
        count: int | None = None,
    ) -> None:
        """Run from rest into a `trajectory`, or from `start` to the end or to step `count`. Shows `visit` each time."""
        level = start or TimeLevel(0, self.step.rest(), None, [])
        ranges = dict.fromkeys(self.ranges, TrainingRange())
        at_rest = np.zeros((len(level.state.material), 1))
        if self._learned and self.model.prestress:
            at_rest = to_array(self._at_own_points(self.model.prestress.seen()))

        def watch(level: TimeLevel) -> None:
            if self._learned and level.stress is not None:
                strain = self.step.strain(level.state.history[0])
                elapsed = float(self.times[level.number] - self.times[0])
                for _, law, points in self._learned:
                    own = points if len(points) < len(strain) else slice(None)
                    visited = TrainingRange.of(level.stress[own], strain[own], at_rest[own], elapsed)
                    ranges[law.material] = ranges[law.material].joined(visited)
            visit(level)

        with self._sweeping(Sweep(), "Forward"):
            watch(level)
            if trajectory is None:
                self._run(level.state, level.number, count or len(self.intervals), lambda _: None, watch)
            else:
                trajectory.record(partial(self._run, visit=watch), level.state)
        comm = self.model.mesh.comm
        self.ranges = {law: TrainingRange().joined(*comm.allgather(visited)) for law, visited in ranges.items()}

    def tangent(
        self, trajectory: Stored, parameters: Sequence[Tensor], directions: np.ndarray, visit: Visit, with_stress: bool
    ) -> None:
        """Show `visit` each time's changes along (count, size) `directions`."""
        rest = self.step.rest()
        change = rest.zeros(directions.shape[:1])

        def carry(stretch: Stretch) -> None:
            nonlocal change
            for record in stretch[1]:
                check_interrupt(self.model.mesh.comm)
                change, stress = self.step.tangent(record, change, with_stress)
            visit(stretch[0], stretch[1][-1], Ends(change.history[0], change.material, stress))

        sweep = Sweep(parameters, directions)
        with self._sweeping(sweep, "Tangent"):
            if initial := self._initial_material(sweep):
                change.material[:] = initial.changes
            visit(0, None, Ends(change.history[0], change.material))
            trajectory.forwards(self._run, rest, carry)

    def adjoint(
        self, trajectory: Stored, parameters: Sequence[Tensor], force: Visit, batch: tuple[int, ...], with_stress: bool
    ) -> np.ndarray:
        """The gradient of a loss, or of `batch`. `force` adds its derivatives by what sensors read at each time."""
        rest = self.step.rest()
        sweep = Sweep(parameters, batch=batch)
        cotangent = rest.zeros(batch)

        def carry_back(stretch: Stretch) -> None:
            nonlocal cotangent
            of_stress = self._zero_stress(batch) if with_stress else None
            force(stretch[0], stretch[1][-1], Ends(cotangent.history[0], cotangent.material, of_stress))
            for record in reversed(stretch[1]):
                check_interrupt(self.model.mesh.comm)
                cotangent = self.step.adjoint(record, cotangent, of_stress)
                of_stress = None

        with self._sweeping(sweep, "Adjoint"):
            trajectory.backwards(self._run, rest, carry_back)
            force(0, None, Ends(cotangent.history[0], cotangent.material))
            if initial := self._initial_material(sweep):
                initial.cotangent += cotangent.material
                initial.close()
        return self.model.mesh.comm.allreduce(sweep.gradient)

    def trials(self, intervals: Sequence[Interval], increment: np.ndarray) -> list[np.ndarray]:
        """From rest, each interval's loads and prescribed values; then what `increment` adds to the last residual."""
        rest = self.step.rest()
        found = []
        with self._sweeping(Sweep(), "Forward"):
            for interval in intervals:
                loads = self.step.trial_residual(rest, interval, 0 * increment)
                found += [loads, self.model.constraints.increment(rest.history[0])]
            return [*found, self.step.trial_residual(rest, intervals[-1], increment) - loads]

    def _follow_learned_laws(self) -> None:
        self._learned = [part for part in self.step.parts if isinstance(part.law.material, Learned)]
        self.ranges = {part.law.material: TrainingRange() for part in self._learned}

    def _at_own_points(self, values: Tensor) -> Tensor:
        """The step's rows of an array over the model's Gauss points."""
        return values

    def _zero_stress(self, batch: tuple[int, ...]) -> np.ndarray:
        return np.zeros((*batch, len(self.model.gauss().cells), self.model.geometry.components))

    def _initial_material(self, sweep: Sweep) -> Dependent | None:
        """The laws' state at rest, if it depends on the sweep's parameters."""
        if self.model.prestress is None:
            return None
        width = self.step.rest().material.shape[1]
        initial = Dependent(self._at_own_points(self.model.prestress.rest_state())[:, :width], sweep)
        return initial if initial.active else None

    def _new_step(self, solver: Solver) -> Step:
        return CompiledStep(self.model, solver, self._steps_vary)

    def _run(
        self,
        state: State,
        first: int,
        last: int,
        keep: Callable[[Stretch], None],
        visit: Callable[[TimeLevel], None] | None = None,
    ) -> State:
        for number in range(first + 1, last + 1):
            state, stress, steps = self._advance(state, self.intervals[number - 1], MAX_CUTS)
            keep((number, steps))
            if visit:
                visit(TimeLevel(number, state, stress, steps))
        return state

    def _advance(
        self, state: State, interval: Interval, cuts: int
    ) -> tuple[State, np.ndarray | None, list[StepRecord]]:
        """A step that fails is taken as two halves. The sweeps follow the steps that were taken."""
        check_interrupt(self.model.mesh.comm)
        try:
            record, end, stress = self.step.forward(state, self.model.rule.following(interval, state.last_length))
        except SolverError as error:
            if not cuts or self.step.is_linear:
                raise SolverError(
                    f"The step of {interval.dt:.6g} s from t = {interval.start:.6g} s failed: {error}."
                    + "".join(part.likely_cause_of_failure() for part in self.model.parts)
                ) from None
        else:
            return end, stress, [record]
        middle = (interval.start + interval.end) / 2
        half = interval.dt / 2
        # A rule that looks back may be what failed, so the first half starts afresh.
        state, _, first = self._advance(
            state._replace(last_length=0.0), interval._replace(end=middle, dt=half), cuts - 1
        )
        state, stress, second = self._advance(state, interval._replace(start=middle, dt=half), cuts - 1)
        return state, stress, first + second

    @contextmanager
    def _sweeping(self, sweep: Sweep, stage: str) -> Iterator[None]:
        parameters = self.model.inputs.parameters.values()
        with (
            PETSc.Log.Stage(stage),
            differentiating(sweep.parameters, parameters),
            # What blows up is caught by the solvers, in words.
            np.errstate(all="ignore"),
        ):
            self.step.restart(sweep)
            yield
            self.step.restart(Sweep())


def _intervals(given: np.ndarray, jumps: Sequence[float]) -> list[Interval]:
    nearest = given[np.searchsorted((given[1:] + given[:-1]) / 2, jumps)].tolist()
    slack = 1e-10 * np.diff(given).min()
    snapped = {near if abs(near - time) <= slack else time for near, time in zip(nearest, jumps, strict=True)}
    sudden = {time for time in snapped if given[0] <= time < given[-1]}
    intervals: list[Interval] = []
    dt = np.inf
    for start, end in pairwise(sorted({*given.tolist(), *sudden})):
        # Steps that differ by round-off alone share their matrices.
        dt = dt if abs(end - start - dt) <= 1e-10 * (end - start) else end - start
        if start in sudden:
            instant = max(start + SUDDEN_SHARE * dt, np.nextafter(start, end))
            intervals.append(Interval(start, instant, SUDDEN_SHARE * dt, sudden=True))
            start = instant
        intervals.append(Interval(start, end, dt))
    return intervals
