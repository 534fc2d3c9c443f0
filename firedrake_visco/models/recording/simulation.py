"""A model and its times: the thing that users run."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import Control, Tape, annotate_tape, get_working_tape, stop_annotating

from firedrake_visco.common.autograd import flatten
from firedrake_visco.common.keys import selects
from firedrake_visco.common.observables import STRESSES
from firedrake_visco.common.runtime.interrupts import Interrupted, deferred_interrupts
from firedrake_visco.common.runtime.notices import silenced
from firedrake_visco.common.runtime.progress import progress_bar
from firedrake_visco.common.storage import FilePath
from firedrake_visco.errors import InputError, SolverError, suggest
from firedrake_visco.files.data.accounts import Account
from firedrake_visco.files.data.observations import Observations
from firedrake_visco.files.data.reservoirs.faults import UNSEEN_THROWS
from firedrake_visco.files.output.checkpoints import Checkpoint
from firedrake_visco.models.flow.two_fluids import TwoFluids
from firedrake_visco.models.model import Model
from firedrake_visco.models.plausibility import implausible_properties, implausible_strain
from firedrake_visco.models.recording.audit import Audit, skipped_events
from firedrake_visco.models.recording.condensation import Condensation, accuracy_warnings
from firedrake_visco.models.recording.failure import MohrCoulomb
from firedrake_visco.models.recording.faults.faults import Faults, faults_of
from firedrake_visco.models.recording.observation_operator import ObservationOperator
from firedrake_visco.models.recording.probe import Probe
from firedrake_visco.models.recording.recorder import Recorder
from firedrake_visco.models.recording.sensors import gauges_of
from firedrake_visco.models.recording.snapshot import Snapshot
from firedrake_visco.models.recording.storage_log import StorageGauges, Tables
from firedrake_visco.models.recording.stresses import Stresses
from firedrake_visco.models.recording.well_log import WellGauges
from firedrake_visco.models.solvers.recipes import Solver
from firedrake_visco.models.stepping.loop import TimeLevel, TimeLoop
from firedrake_visco.models.stepping.step_control import StepControl
from firedrake_visco.models.stepping.taped_loop import TapedLoop
from firedrake_visco.models.stress.parameters import TapedParameters

logger = logging.getLogger("firedrake_visco")


@dataclass(frozen=True)
class Result:
    """What a run leaves.

    Attributes:
        sensors: `Observations` of every quantity at every sensor and time.
        wells: For each well, the [columns of `wells.csv`](results.md) as arrays: "time", "bottom_hole_pressure", and
            each fluid's "rate" at that time and "volume" so far, positive into the rock. With two fluids these begin
            with "injected_" or "resident_".
        storage: With two fluids, the [tables of a store](co2.md#results) by their files' names, such as "inventory",
            each with its columns as arrays.
        faults, fault_history: With faults, the columns of [`faults.csv` and `fault_history.csv`](faults.md#results) as
            arrays: each point at the last time, and each fault's greatest change at every time.
        final: The last snapshot.
        steps: How many were taken, with those that a tolerance or a jump of a load has added.
        degrees_of_freedom, linear_iterations, condensed, seconds, warnings: As in
            [`result.json`](results.md#resultjson).
    """

    sensors: Observations
    wells: dict[str, dict[str, np.ndarray]]
    final: Snapshot
    degrees_of_freedom: int
    linear_iterations: float
    seconds: float
    warnings: list[str]
    steps: int = 0
    storage: Tables = field(default_factory=dict)
    faults: dict[str, np.ndarray] = field(default_factory=dict)
    fault_history: dict[str, np.ndarray] = field(default_factory=dict)
    condensed: bool = False


class Simulation:
    """Steps a model through time. It is compiled once, and each run reads the parameters' current values.

    Args:
        model: A `Solid`, `DynamicSolid`, `SinglePhase` or `TwoPhase`.
        times: In s, rising, at any spacing. The model is at rest at the first.
        sensors: A boundary's name, points, `Sensors`, or a list of those.
        solver: A `Solver`, which says how each step is solved.
        limit: A `MohrCoulomb`, by which sensors and the file of fields judge the stress.
        faults: `Faults`, whose Coulomb stress is followed. With a `limit` they are by default the grid's throws.
        step_tolerance: Such as 1e-3. Steps are then [added](large-runs.md#steps-that-choose-themselves) between the
            times, until each field errs by less than this share of its greatest change. Results come at the `times`.

    Attributes:
        model, times: As given.
        parameters: Everything that can be an unknown, by its key in a case file.

    Example:
        A column under 1 MPa sinks by its height times the load over the constrained modulus, and then creeps.

        >>> rock = fv.Maxwell(young_modulus=10e9, poisson_ratio=0.25, viscosity=1e18)
        >>> boundaries = {"bottom": fv.Fixed(), "top": fv.NormalPressure(1e6)}
        >>> model = fv.Solid(fv.grid([100.0], [4], geometry="column"), rock, boundaries=boundaries)
        >>> fv.Simulation(model, [0, 1, 1e11], sensors="top").run().sensors.values.round(4)
        array([ 0.    , -0.0083, -0.015 ])
    """

    def __init__(
        self,
        model: Model,
        times: ArrayLike,
        sensors: Any = None,
        solver: Solver | None = None,
        *,
        limit: MohrCoulomb | None = None,
        faults: Faults | None = None,
        step_tolerance: float | None = None,
    ) -> None:
        self.model = model
        self.comm = model.mesh.comm
        # What a case writes for this simulation alone, by the parameter's key. No unknown replaces that.
        self._own_settings: dict[str, object] = {}
        # What its case has understood of each file.
        self._accounts: Sequence[Account] = ()
        self._control: TapedParameters | None = None
        self._tape: Tape | None = None
        faults, fault_points = faults_of(model, faults, limit)
        on_faults = None if fault_points is None else fault_points.positions
        self._sensors = sensors
        self._gauges = None if sensors is None else gauges_of(model, sensors, on_faults)
        solver = solver or Solver()
        kind_of_loop = TimeLoop if solver.compiled else TapedLoop
        self._loop = kind_of_loop(model, times, solver, step_tolerance is not None, len(self._gauges or ()))
        self._step_control = None if step_tolerance is None else StepControl(self._loop, step_tolerance)
        self._condensation = Condensation(self._loop, step_tolerance is not None)
        self._stresses = Stresses(self._loop, limit, faults, fault_points)
        self._probe = None if self._gauges is None else Probe(self._stresses, self._gauges)
        self.times = self._loop.times[self._loop.given]
        self._warnings = model.warnings(self.times) + implausible_properties(model)
        if self._step_control is None:
            self._warnings += skipped_events(self._loop)
        self._warnings += self._stresses.warnings + self._unseen_throws()
        self._warn(self._warnings)

    @property
    def parameters(self) -> dict:
        """Everything that can be an unknown, by its key in a case file."""
        return self.model.inputs.parameters

    def run(
        self,
        fields: FilePath | None = None,
        *,
        every: int | None = None,
        visit: Callable[[Snapshot], None] | None = None,
        checkpoint: Checkpoint | None = None,
        progress: bool = False,
    ) -> Result:
        """Run from rest, with the parameters' current values.

        Args:
            fields: An Exodus file to write.
            every: Write the fields at every so many times, and at the last. By default that is every time, or five
                of them where the cover around a map of a reservoir is condensed.
            visit: A function that is called with each time's snapshot.
            checkpoint: A `Checkpoint` to keep, or to go on from.
            progress: Show a progress bar.

        Returns:
            The run's result. A `SolverError` or an interrupt carries the part that was done as `result`.
        """
        if checkpoint and self._control:
            raise InputError("A run on your own tape cannot have a checkpoint, as the tape must hold all its steps.")
        began = time.perf_counter()
        self._update_steps()
        statistics = self._loop.step.statistics
        statistics.solves = 0
        statistics.iterations = 0
        loop = self._condensation.loop_for(self._probe)
        audit = Audit(loop)
        own_data = self.model.own_data()
        readers = (self._probe, self._wells, self._storage)
        recorder = Recorder(loop, self._stresses, self._gauges, *readers, fields, every, checkpoint)
        with (
            self._taping(),
            progress_bar("Step", len(self.times) - 1, progress and self.comm.rank == 0) as report,
            deferred_interrupts(self.comm) as signals,
        ):

            def record(level: TimeLevel) -> None:
                audit.add(level)
                recorder.add(level, visit)
                if visit and self.model.own_terms:
                    self._check_unchanged(own_data)
                report(recorder.row, "")
                if signals.should_stop():
                    raise Interrupted(f"Interrupted at t = {self._loop.times[level.number]:.6g} s.")

            try:
                loop.forward(record, start=recorder.start)
            except (SolverError, Interrupted) as error:
                recorder.save()
                vars(error).update(result=self._result(recorder, began, [f"The run did not finish. {error}"]))
                raise
            recorder.save()
        lengths = self._loop.lengths.tolist()
        found = [warning for law, visited in loop.ranges.items() for warning in law.warnings(visited, lengths)]
        found += audit.warnings() + statistics.warnings() + recorder.faults.warnings()
        if self._step_control:
            found += skipped_events(self._loop)
        if annotate_tape() and self._tape is not get_working_tape():
            found.append("Annotation is on, but this run is a constant to the tape, as it has no control() on it.")
        if self.model.operator:
            found += implausible_strain(self.model, self._loop.step.strain(recorder.level.whole.state.history[0]))
        found += accuracy_warnings(loop)
        self._warn(found)
        return self._result(recorder, began, found)

    def predict(self, observations: Observations) -> Observations:
        """What the same instruments would show at the same times, with the parameters' current values.

        Args:
            observations: `Observations`, whose values are not used.
        """
        return replace(observations, values=self.experiment(observations).predict(keep=False))

    def control(self, keys: Sequence[str], also: Sequence["Simulation"] = ()) -> Control:
        """Put parameters on pyadjoint's working tape, for a loss of your own. It needs `Solver(compiled=False)`.

        From then on `run` records its steps while annotation is on, and its snapshots' fields are on the tape. Call
        it once for each tape.

        Args:
            keys: Those of the `parameters` to follow, such as "material.viscosity" or "material.network".
            also: Other simulations of the same loss. They follow those of the parameters that they share as objects.

        Returns:
            A `Control` of one flat vector of their values. `numpy.asarray` reads a value or a derivative.
        """
        simulations = [self, *also]
        if not all(isinstance(simulation._loop, TapedLoop) for simulation in simulations):
            raise InputError("A compiled run leaves no steps on a tape. Give the simulation Solver(compiled=False).")
        if any(simulation._tape is get_working_tape() for simulation in simulations):
            raise InputError("This tape has a control of the simulation already. Name all the keys in one call.")
        chosen = []
        for key in [keys] if isinstance(keys, str) else keys:
            found = [value for name, value in self.parameters.items() if selects(key, name)]
            if not found:
                raise InputError(f'This simulation has no parameter "{key}". {suggest(key, self.parameters)}')
            chosen += found
        every = [value for simulation in simulations for value in simulation.parameters.values()]
        control = TapedParameters(dict.fromkeys(chosen), every)
        for simulation in simulations:
            simulation._control = control
            simulation._tape = get_working_tape()
        return Control(control.vector)

    def experiment(self, observations: Observations, share: float = 1.0) -> ObservationOperator:
        """This simulation's prediction of `observations`, which may use that `share` of the memory budget."""
        self._update_steps()
        return ObservationOperator(self._stresses, self._condensation, observations, share)

    def _variant(
        self, model: Model, times: np.ndarray | None = None, tolerance: float | None = None, has_sensors: bool = False
    ) -> "Simulation":
        """Like this one, by default without sensors. It keeps to itself the warnings that this one has given."""
        if tolerance is None and self._step_control:
            tolerance = self._step_control.tolerance
        with silenced():
            variant = Simulation(
                model,
                self.times if times is None else times,
                self._sensors if has_sensors else None,
                solver=self._loop.solver,
                limit=self._stresses.limit,
                faults=self._stresses.faults,
                step_tolerance=tolerance,
            )
        variant._own_settings = self._own_settings
        variant._accounts = self._accounts
        return variant

    def _update_steps(self) -> bool:
        """Let steps with a tolerance, and a condensed cover, suit the parameters. Says whether either has changed."""
        has_changed = False
        if self._step_control is not None:
            with stop_annotating():
                has_changed = self._step_control.update()
        return self._condensation.update() or has_changed

    @cached_property
    def _wells(self) -> WellGauges | None:
        return WellGauges(self._stresses) if self.model.wells else None

    @cached_property
    def _storage(self) -> StorageGauges | None:
        flow = getattr(self.model, "flow", None)
        return StorageGauges(self._stresses, flow) if isinstance(flow, TwoFluids) else None

    def _unseen_throws(self) -> list[str]:
        """A warning, if the stress in cells is read or judged where it misses the throws of faults."""
        quantities = () if self._gauges is None else np.unique(self._gauges.quantities)
        is_read = any(self.model.observables[name].signal.variable in STRESSES for name in quantities)
        if not (is_read or self._stresses.limit) or not self._stresses.misses_throws:
            return []
        remedy = "Read faults.csv" if self._stresses.faults else "Add [faults]"
        return [f"{UNSEEN_THROWS}. {remedy} for the Coulomb stress on the faults, with their throws."]

    @contextmanager
    def _taping(self) -> Iterator[None]:
        """Record the steps within this, if the user has asked for that."""
        if self._control is None or not annotate_tape() or self._tape is not get_working_tape():
            yield
            return
        if not np.array_equal(flatten(self._control.chosen), self._control.vector.values):
            raise InputError("A parameter has changed since control(). Pass new values to the ReducedFunctional.")
        self._loop.step.control = self._control
        try:
            yield
        finally:
            self._loop.step.control = None

    def _check_unchanged(self, own_data: np.ndarray) -> None:
        if self.comm.allreduce(int(not np.array_equal(self.model.own_data(), own_data))):
            raise InputError(
                "A Constant or a Function in one of your terms changed during the run, which gradients and "
                "checkpoints cannot follow. Write it as an expression of model.time."
            )

    def _result(self, recorder: Recorder, began: float, warnings: list[str]) -> Result:
        statistics = self._loop.step.statistics
        faults, fault_history = recorder.faults.tables()
        return Result(
            sensors=recorder.sensors(),
            wells=recorder.wells.records(),
            final=Snapshot(self._loop, self._stresses, recorder.level.whole),
            degrees_of_freedom=self.model.space.dim(),
            linear_iterations=statistics.iterations / max(statistics.solves, 1),
            seconds=time.perf_counter() - began,
            warnings=list(dict.fromkeys([*warnings, *self._warnings, *self.model.mesh._warnings])),
            steps=recorder.level.number,
            storage=recorder.storage.tables(),
            condensed=recorder.level.inner is not None,
            faults=faults,
            fault_history=fault_history,
        )

    def _warn(self, found: list[str]) -> None:
        if self.comm.rank == 0:
            for warning in found:
                logger.warning(warning, extra={"is_of_group": True})
