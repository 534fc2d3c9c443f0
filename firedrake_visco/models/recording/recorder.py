"""Follows one run: its sensors, its wells, its fields and its checkpoints."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from firedrake_visco.common.storage import FilePath
from firedrake_visco.errors import InputError, check_every
from firedrake_visco.files.data.observations import Observations
from firedrake_visco.files.output.checkpoints import SIGNATURE, Checkpoint
from firedrake_visco.files.output.exodus_file import Digest
from firedrake_visco.models.model import Model
from firedrake_visco.models.recording.faults.log import FaultLog
from firedrake_visco.models.recording.field_log import FieldLog
from firedrake_visco.models.recording.probe import Probe
from firedrake_visco.models.recording.restart import Restart
from firedrake_visco.models.recording.snapshot import Snapshot
from firedrake_visco.models.recording.storage_log import StorageGauges, StorageLog
from firedrake_visco.models.recording.stresses import Stresses
from firedrake_visco.models.recording.well_log import WellGauges, WellLog
from firedrake_visco.models.stepping.loop import TimeLevel, TimeLoop


class Recorder:
    """Takes up the `checkpoint`'s records if there are any.

    Attributes:
        start: The level to go on from, or None.
        level: The last level that was recorded.
    """

    def __init__(
        self,
        loop: TimeLoop,
        stresses: Stresses,
        gauges: Observations | None,
        probe: Probe | None,
        wells: WellGauges | None,
        storage: StorageGauges | None,
        fields: FilePath | None,
        every: int | None,
        checkpoint: Checkpoint | None,
    ) -> None:
        check_every(every)
        self._loop = stresses.loop
        self._stresses = stresses
        self._probe = probe
        self._given_every = every or 1
        self._every = every or math.ceil((loop.given.sum() - 1) / loop.usual_frames) or 1
        self._checkpoint = checkpoint
        self._gauges = gauges
        self._rows = np.cumsum(loop.given) - 1
        self.wells = WellLog(wells)
        self.storage = StorageLog(storage)
        self.faults = FaultLog(stresses)
        # What the sensors showed before the checkpoint that this run goes on from.
        self._earlier = np.zeros((0, len(gauges or ())))
        self._readings = np.zeros((loop.given.sum(), probe.size if probe else 0))
        self.start: TimeLevel | None = None
        written, digest = self._take_up(checkpoint) if checkpoint else (0, None)
        self._fields = None if fields is None else FieldLog(self._loop, stresses, fields, written, digest)

    def add(self, level: TimeLevel, visit: Callable[[Snapshot], None] | None) -> None:
        """Record a level."""
        self.level = level
        self.row = self._rows[level.number]
        if level is self.start:
            return
        self.wells.add(level)
        self.storage.add(level, self._loop.times[level.number] if self._loop.given[level.number] else None)
        if self._loop.given[level.number]:
            self.faults.add(level, self.row)
            if self._probe:
                self._probe.read(level.interval, level.ends, self._readings[self.row])
            if self._fields and (self.row % self._every == 0 or self.row == self._rows[-1]):
                self._fields.add(level.whole)
        # A visit may read the file, or end the run.
        if self._fields and (visit or self._fields.is_due()):
            self._fields.flush()
        if visit and self._loop.given[level.number]:
            visit(Snapshot(self._loop, self._stresses, level.whole))
        if self._checkpoint and self._checkpoint.is_due():
            self.save()

    def save(self) -> None:
        """Bring the file of fields and the checkpoint, if there are any, to the last level."""
        if self._fields:
            self._fields.flush()
        if self._checkpoint:
            records = {"sensors": self._combined(), "well_log": np.array(self.wells.rows)}
            records |= {"last_volumes": self.wells.last_volumes, SIGNATURE: self._signature} | self.storage.arrays()
            records |= self.faults.arrays()
            facts: dict[str, Any] = {
                "level": self.level.number,
                "last_length": self.level.state.last_length,
                "written": 0,
            }
            if self._fields:
                facts |= {"written": self._fields.writer.count, "fields_digest": self._fields.writer.sync()}
            self._checkpoint.save(records | self._restart.arrays(self.level.whole), facts)

    def sensors(self) -> Observations:
        """Every quantity at every sensor and time so far."""
        if (gauges := self._gauges) is None:
            return Observations(np.zeros(0), self._loop.model.mesh.bounds[:0], np.zeros(0, dtype=str), np.zeros(0))
        times = self._loop.times[self._loop.given][: self.row + 1]
        repeated = gauges.select(np.tile(np.arange(len(gauges)), len(times)))
        return replace(
            repeated, times=times.repeat(len(gauges)), values=self._combined().ravel(), source="observations"
        )

    def _take_up(self, checkpoint: Checkpoint) -> tuple[int, Digest | None]:
        """Go on from what the checkpoint holds, if anything. Gives the fields' number of times, and their digest."""
        self._restart = Restart(self._loop)
        marks = ["run", *self._restart.marks(), *_marks(self._gauges, self._loop.model), [self._given_every]]
        self._signature = self._restart.signature()
        if not (saved := checkpoint.open(self._loop.model.mesh.comm, *marks, rows=self._restart.rows)):
            return 0, None
        arrays, facts = saved
        # The signature is taken at rest, where the earlier equations may agree with today's.
        if self.storage.had_other_equations(arrays):
            raise InputError(
                f"{checkpoint.path} is from an earlier release, whose equations for two compressible fluids have been "
                "corrected; see docs/upgrading.md. So this run cannot go on from it, and leaves its files as they "
                "are. Start again in another folder, or finish with that release."
            )
        checkpoint.check_same(arrays, self._signature)
        self.start = self._restart.level(arrays, facts["level"], facts.get("last_length", 0.0))
        self.wells.rows = list(arrays["well_log"])
        self.wells.last_volumes = arrays.get("last_volumes", self.wells.last_volumes)
        self.storage.take_up(arrays)
        self.faults.take_up(arrays)
        self._earlier = arrays["sensors"]
        return int(facts["written"]), Digest(*facts["fields_digest"]) if "fields_digest" in facts else None

    def _combined(self) -> np.ndarray:
        since = self._readings[len(self._earlier) : self.row + 1]
        return np.vstack([self._earlier, self._probe.values(since) if self._probe else since])


def _marks(gauges: Observations | None, model: Model) -> list[Any]:
    """What tells these sensors from others. For the usual quantities that is their points, as in format 1."""
    if gauges is None:
        return [()]
    usual = [name for name, observable in model.observables.items() if observable.by_default]
    if gauges.quantities.tolist() == usual * (len(gauges) // len(usual)):
        return [gauges.points[:: len(usual)]]
    return [gauges.points, " ".join(gauges.quantities), () if gauges.ends is None else np.nan_to_num(gauges.ends)]
