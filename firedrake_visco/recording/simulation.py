"""A model and its times: the thing that users run."""

import logging
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from firedrake_visco.data.observations import Observations
from firedrake_visco.errors import SolverError
from firedrake_visco.models.model import Model
from firedrake_visco.models.plausibility import implausible_properties, implausible_strain
from firedrake_visco.output.checkpoints import Checkpoint
from firedrake_visco.recording.audit import Audit, skipped_events
from firedrake_visco.recording.probe import Probe
from firedrake_visco.recording.recorder import Recorder
from firedrake_visco.recording.sensors import gauges_of
from firedrake_visco.recording.snapshot import Snapshot
from firedrake_visco.recording.survey import Survey
from firedrake_visco.recording.well_log import WellGauges
from firedrake_visco.runtime.interrupts import deferred_interrupts
from firedrake_visco.runtime.progress import progress_bar
from firedrake_visco.solvers.recipes import Solver
from firedrake_visco.stepping.loop import TimeLevel, TimeLoop
from firedrake_visco.storage import FilePath

logger = logging.getLogger("firedrake_visco")


@dataclass(frozen=True)
class Result:
    """What a run leaves: every quantity at every sensor and time, the wells' records, and the last state.

    A well's record has "time", "bottom_hole_pressure", and for each fluid its "rate" at that time and
    its "volume" so far, positive into the rock. With two fluids these begin with "injected_" or "resident_".
    """

    sensors: Observations
    wells: dict[str, dict[str, np.ndarray]]
    final: Snapshot
    degrees_of_freedom: int
    linear_iterations: float
    seconds: float
    warnings: list[str]


class Simulation:
    """Steps a model through time. It is compiled once, and each run reads the parameters' current values.

    Args:
        model: Such as a `Solid` or a `SinglePhase`.
        times: In s, rising, at any spacing. The model is at rest at the first.
        sensors: A boundary's name, points, `Sensors`, or a list of those.
        solver: How each step is solved.
    """

    def __init__(self, model: Model, times: ArrayLike, sensors: Any = None, solver: Solver | None = None) -> None:
        self.model = model
        self.comm = model.mesh.comm
        # The parameters that a case sets for this simulation alone, which no unknown of that key replaces.
        self._own_keys: set[str] = set()
        self._gauges = None if sensors is None else gauges_of(model, sensors)
        self._loop = TimeLoop(model, times, solver or Solver())
        self._probe = None if self._gauges is None else Probe(model, self._loop.step.inputs, self._gauges)
        self.times = self._loop.times[self._loop.given]
        self._warnings = model.warnings(self.times) + implausible_properties(model) + skipped_events(self._loop)
        self._warn(self._warnings)

    @property
    def parameters(self) -> dict:
        """Everything that can be an unknown, by its key in a case file."""
        return self.model.inputs.parameters

    def run(
        self,
        fields: FilePath | None = None,
        *,
        every: int = 1,
        visit: Callable[[Snapshot], None] | None = None,
        checkpoint: Checkpoint | None = None,
        progress: bool = False,
    ) -> Result:
        """Run from rest. Write `every` so many times to the Exodus file `fields`, and show each time to `visit`.

        A `SolverError` or an interrupt carries what was computed before it as its `result`.
        """
        solver = self._loop.step.solver
        began = time.perf_counter()
        solver.solves = solver.iterations = 0
        audit = Audit(self._loop)
        with (
            closing(
                Recorder(self._loop, self._gauges, self._probe, self._wells, fields, every, checkpoint)
            ) as recorder,
            progress_bar("Step", len(self.times) - 1, progress and self.comm.rank == 0) as report,
            deferred_interrupts(self.comm) as is_interrupted,
        ):

            def record(level: TimeLevel) -> None:
                audit.add(level)
                recorder.add(level, visit)
                report(recorder.row, "")
                if is_interrupted():
                    raise Interrupted(f"Interrupted at t = {self._loop.times[level.number]:.6g} s.")

            try:
                self._loop.forward(record, start=recorder.start)
            except (SolverError, Interrupted) as error:
                recorder.save()
                vars(error)["result"] = self._result(recorder, began, [f"The run did not finish. {error}"])
                raise
            recorder.save()
        lengths = self._loop.lengths.tolist()
        found = [warning for law, reach in self._loop.reaches.items() for warning in law.warnings(reach, lengths)]
        found += audit.warnings() + solver.unused_options()
        if self.model.operator:
            found += implausible_strain(self.model, self._loop.step.residual.strain(recorder.level.state.history[0]))
        self._warn(found)
        return self._result(recorder, began, found)

    def predict(self, observations: Observations) -> Observations:
        """What the same instruments would show at the same times, with the parameters' current values."""
        return replace(observations, values=self.experiment(observations).predict(keep=False))

    def experiment(self, observations: Observations, share: float = 1.0) -> Survey:
        """This simulation's prediction of `observations`, which may use that `share` of the memory budget."""
        return Survey(self._loop, observations, share)

    @cached_property
    def _wells(self) -> WellGauges | None:
        return WellGauges(self._loop) if self.model.wells else None

    def _result(self, recorder: Recorder, began: float, warnings: list[str]) -> Result:
        solver = self._loop.step.solver
        final = Snapshot(self._loop, recorder.level)
        figures = (self.model.space.dim(), solver.iterations / max(solver.solves, 1), time.perf_counter() - began)
        return Result(recorder.sensors(), recorder.wells.records(), final, *figures, warnings + self._warnings)

    def _warn(self, found: list[str]) -> None:
        if self.comm.rank == 0:
            for warning in found:
                logger.warning(warning)


class Interrupted(KeyboardInterrupt):
    """An interrupt that all ranks have agreed on, between two steps."""
