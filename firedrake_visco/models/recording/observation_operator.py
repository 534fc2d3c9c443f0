"""A simulation's prediction of given observations, with its tangent and adjoint."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from firedrake_visco.common.runtime.machine import check_fits
from firedrake_visco.files.data.observations import Observations
from firedrake_visco.files.data.timing import ROUND_OFF, check_within_run
from firedrake_visco.models.geometry.neighbours import Graph, neighbours
from firedrake_visco.models.recording.probe import Probe
from firedrake_visco.models.recording.stresses import Stresses
from firedrake_visco.models.stepping.loop import TimeLevel
from firedrake_visco.models.stepping.step import Ends, StepRecord

MAX_CARRIED_BYTES = 2e9


class ObservationOperator:
    """Sensors at any points and times. Readings are linear between steps. It runs no further than the data.

    Attributes:
        reading_bytes: What the readings of all places take, at all the steps that are read, over all ranks.
    """

    def __init__(self, stresses: Stresses, observations: Observations, share: float) -> None:
        self.loop = loop = stresses.loop
        self.observations = observations
        self.comm = loop.model.mesh.comm
        self.parameters = loop.model.inputs.parameters
        self.ranges = loop.ranges
        self._share = share
        self._end = np.inf
        self._probe = Probe(stresses, observations)
        references = observations.reference_times
        self._at_rest = self._probe.at_rest if references is None else self._probe.at_rest * np.isnan(references)
        self._place_in_time()

    def end_at(self, time: float) -> None:
        """From the next prediction on, run only as far as the observations up to `time` need. Later ones are void."""
        self._end = time
        self._version = -1

    def _place_in_time(self) -> None:
        loop = self.loop
        self._version = loop.version
        self.lengths = loop.lengths
        rows, levels, columns, weights = _in_time(self._probe, self.observations, loop.times)
        self._count = max(int(levels[self.observations.times[rows] <= self._end].max(initial=0)), 1)
        self._is_read = np.bincount(levels, minlength=self._count + 1) > 0
        # Only the levels that are read have a row of readings.
        self._rows = np.cumsum(self._is_read) - 1
        self._row_count = int(self._is_read.sum())
        width = self._probe.weights.shape[1]
        shape = (len(self.observations), self._row_count * width)
        # Each rank has its own readings, and those of all.
        self.reading_bytes = 8 * shape[1] * (1 + self.comm.size)
        what = f"Reading the places of {self.observations.source} at each of {self._row_count:,} times"
        check_fits(loop.footprint.run + self.reading_bytes, self.comm, what, "Thin the data, or take fewer steps.")
        self._pick = scipy.sparse.csr_array((weights, (rows, self._rows[levels] * width + columns)), shape)
        self._trajectory = loop.new_trajectory(self._count, self._share)

    def neighbours(self, quantity: Any) -> Graph:
        """The graph of the cells or layers on which a property is given."""
        model = self.loop.model
        is_by_cell = getattr(quantity, "variation", "uniform") == "cells"
        return neighbours(model.mesh, quantity, model.cells_with(quantity) if is_by_cell else None)

    def predict(self, keep: bool = True) -> np.ndarray:
        """What the sensors would report. With `keep`, the run is stored for `tangent` and `adjoint`."""
        if self._version != self.loop.version:
            self._place_in_time()
        readings = np.zeros((self._row_count, self._probe.size))

        def read(level: TimeLevel) -> None:
            if self._is_read[level.number]:
                self._probe.read(level.interval, level.ends, readings[self._rows[level.number]])

        self.loop.forward(read, self._trajectory if keep else None, count=self._count)
        self.ranges = self.loop.ranges
        return self._pick @ self._probe.combine(readings).ravel() + self._at_rest

    def tangent(self, parameters: Sequence[Tensor], directions: np.ndarray) -> np.ndarray:
        """The last prediction's change along each of (count, size) `directions`, as (count, observations)."""
        return np.vstack([self._tangent(parameters, part) for part in self._portions(directions)])

    def adjoint(self, parameters: Sequence[Tensor], cotangent: np.ndarray) -> np.ndarray:
        """The gradient of the last prediction's product with `cotangent`, or with each of its rows."""
        if cotangent.ndim == 1:
            return self._adjoint(parameters, cotangent)
        return np.vstack([self._adjoint(parameters, part) for part in self._portions(cotangent)])

    def _portions(self, rows: np.ndarray) -> list[np.ndarray]:
        """Each row carries a few states through a sweep and has its own readings, which must fit in memory too."""
        footprint = self.loop.footprint
        most = max(int(min(footprint.budget, MAX_CARRIED_BYTES) / (footprint.carried + self.reading_bytes)), 1)
        return [rows[first : first + most] for first in range(0, len(rows), most)]

    def _tangent(self, parameters: Sequence[Tensor], directions: np.ndarray) -> np.ndarray:
        readings = np.zeros((len(directions), self._row_count, self._probe.size))

        def read_changes(number: int, record: StepRecord | None, changes: Ends) -> None:
            if self._is_read[number]:
                self._probe.jvp(record, changes, readings[:, self._rows[number]])

        self.loop.tangent(self._trajectory, parameters, directions, read_changes, self._probe.reads_stress)
        return (self._pick @ self._probe.combine(readings).reshape(len(directions), -1).T).T

    def _adjoint(self, parameters: Sequence[Tensor], cotangent: np.ndarray) -> np.ndarray:
        batch = cotangent.shape[:-1]
        forces = self._probe.split(
            (cotangent @ self._pick).reshape(*batch, self._row_count, self._probe.weights.shape[1])
        )

        def add_forces(number: int, record: StepRecord | None, onto: Ends) -> None:
            if self._is_read[number]:
                self._probe.vjp(record, forces[..., self._rows[number], :], onto)

        return self.loop.adjoint(self._trajectory, parameters, add_forces, batch, self._probe.reads_stress)


def _in_time(probe: Probe, observations: Observations, levels: np.ndarray) -> list[np.ndarray]:
    """Each observation as a sum of terms: its row, then the level, the reading and the weight of each term."""
    terms = probe.weights.tocoo()
    parts = []
    # A series that is relative to a date has the model's value then taken off.
    for sign, times in ((1, observations.times), (-1, observations.reference_times)):
        if times is None:
            continue
        kept = np.isfinite(times[terms.row])
        rows = terms.row[kept]
        columns = terms.col[kept]
        weights = sign * terms.data[kept]
        earlier, towards = _bracket(levels, times[rows], observations.source)
        towards = np.where(probe.holds_over_step[columns], np.ceil(towards), towards)
        for level, share in ((earlier, 1 - towards), (earlier + 1, towards)):
            parts.append([part[share > 0] for part in (rows, level, columns, weights * share)])
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _bracket(levels: np.ndarray, times: np.ndarray, source: str) -> tuple[np.ndarray, np.ndarray]:
    """The level before each time, and how far the time lies towards the next."""
    check_within_run(times, levels, source)
    slack = ROUND_OFF * np.abs(levels).max()
    # A time that is a level but for its printed digits must not fall beyond a jump there.
    earlier = np.clip(np.searchsorted(levels, times - slack) - 1, 0, len(levels) - 2)
    return earlier, np.clip((times - levels[earlier]) / np.diff(levels)[earlier], 0, 1)
