"""Follows one run: its sensors, its wells, its fields and its checkpoints."""

from collections.abc import Callable

import numpy as np

from firedrake_visco.errors import check_every
from firedrake_visco.output.checkpoints import Checkpoint
from firedrake_visco.output.exodus import ExodusWriter
from firedrake_visco.data.observations import Observations
from firedrake_visco.stepping.loop import Level, TimeLoop
from firedrake_visco.recording.probe import Probe
from firedrake_visco.recording.restart import Restart
from firedrake_visco.recording.snapshot import Snapshot, cell_properties
from firedrake_visco.recording.well_log import WellLog
from firedrake_visco.storage import FilePath


class Recorder:
    """Takes up the `checkpoint`'s records if there are any.

    Attributes:
        start: The level to go on from, or None.
        level: The last level that was recorded.
    """

    def __init__(
        self,
        loop: TimeLoop,
        probe: Probe | None,
        fields: FilePath | None,
        every: int,
        checkpoint: Checkpoint | None,
    ) -> None:
        check_every(every)
        self._loop, self._probe, self._every, self._checkpoint = loop, probe, every, checkpoint
        self._rows, self.wells = np.cumsum(loop.given) - 1, WellLog(loop)
        self._readings = np.zeros((loop.given.sum(), probe.size if probe else 0))
        self.start: Level | None = None
        written = self._take_up(checkpoint) if checkpoint else 0
        model = loop.model
        degree = model.skeleton.degree if model.skeleton else 1
        self._writer = None if fields is None else ExodusWriter(fields, model.mesh, degree, written)
        self._properties = cell_properties(model) if self._writer else {}

    def add(self, level: Level, visit: Callable[[Snapshot], None] | None) -> None:
        """Record a level."""
        self.level, self.row = level, self._rows[level.number]
        if level is self.start:
            return
        self.wells.add(level)
        if self._loop.given[level.number]:
            snapshot = Snapshot(self._loop, level)
            if self._probe:
                self._probe.read(level.state.history[0], self._readings[self.row])
            if self._writer and (self.row % self._every == 0 or self.row == self._rows[-1]):
                nodal, cells = snapshot.for_paraview()
                self._writer.write(snapshot.time, nodal, cells | self._properties)
            if visit:
                visit(snapshot)
        if self._checkpoint and self._checkpoint.is_due():
            self.save()

    def save(self) -> None:
        """Bring the checkpoint, if there is one, to the last level."""
        if self._checkpoint:
            records = {"sensors": self._combined(), "well_log": np.array(self.wells.rows)}
            facts = {"level": self.level.number, "written": self._writer.count if self._writer else 0}
            self._checkpoint.save(records | self._restart.arrays(self.level), facts)

    def close(self) -> None:
        """Release the file of fields."""
        if self._writer:
            self._writer.close()

    def sensors(self) -> Observations:
        """Every quantity at every sensor and time so far."""
        points, names = (
            (self._probe.points, self._probe.quantities) if self._probe else (self._loop.model.mesh.bounds[:0], [])
        )
        moment, point, quantity = np.indices((self.row + 1, len(points), len(names))).reshape(3, -1)
        times = self._loop.times[self._loop.given]
        return Observations(
            times[moment], points[point], np.array(names, dtype=str)[quantity], self._combined().ravel()
        )

    def _take_up(self, checkpoint: Checkpoint) -> int:
        """Go on from what the checkpoint holds, if anything. Gives the number of times in the file of fields."""
        self._restart, probe = Restart(self._loop), self._probe
        marks = ["run", *self._restart.marks(), probe.points if probe else (), [self._every]]
        if not (saved := checkpoint.open(self._loop.model.mesh.comm, *marks, rows=self._restart.rows)):
            return 0
        arrays, facts = saved
        self.start, self.wells.rows = self._restart.level(arrays, facts["level"]), list(arrays["well_log"])
        self._readings[: len(arrays["sensors"])] = probe.split(arrays["sensors"]) if probe else 0
        return int(facts["written"])

    def _combined(self) -> np.ndarray:
        so_far = self._readings[: self.row + 1]
        return self._probe.combine(so_far) if self._probe else so_far
