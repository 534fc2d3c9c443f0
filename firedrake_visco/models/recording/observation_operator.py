"""A simulation's prediction of given observations, with its tangent and adjoint."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from torch import Tensor

from firedrake_visco.common.runtime.machine import check_fits
from firedrake_visco.files.data.observations import Observations
from firedrake_visco.files.data.timing import ROUND_OFF, check_within_run
from firedrake_visco.models.geometry.neighbours import Graph, neighbours
from firedrake_visco.models.recording.condensation import Condensation
from firedrake_visco.models.recording.probe import Probe
from firedrake_visco.models.recording.stresses import Stresses
from firedrake_visco.models.stepping.condensed.loop import CondensedLoop
from firedrake_visco.models.stepping.loop import TimeLevel, TimeLoop
from firedrake_visco.models.stepping.step import Ends, StepRecord
from firedrake_visco.models.stepping.trajectory import Stored

MAX_CARRIED_BYTES = 2e9
# A row of an adjoint sweep costs about so many directions of a tangent one. Fewer directions than this are cheap.
ADJOINT_COST = 2
MIN_DIRECTIONS = 60


class _Run(NamedTuple):
    """So many steps of a `loop`, which give these `rows` of the readings."""

    loop: TimeLoop
    trajectory: Stored
    steps: int
    rows: slice


class ObservationOperator:
    """Sensors at any points and times. Readings are linear between steps. It runs no further than the data.

    Attributes:
        reading_bytes: What the readings of all places take, at all the steps that are read, over all ranks.
    """

    def __init__(
        self, stresses: Stresses, condensation: Condensation, observations: Observations, share: float
    ) -> None:
        self._condensation = condensation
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
        self._all_times = scipy.sparse.csr_array((weights, (rows, self._rows[levels] * width + columns)), shape)
        self._route: TimeLoop | None = None

    def neighbours(self, quantity: Any) -> Graph:
        """The graph of the cells or layers on which a property is given."""
        model = self.loop.model
        is_by_cell = getattr(quantity, "variation", "uniform") == "cells"
        return neighbours(model.mesh, quantity, model.cells_with(quantity) if is_by_cell else None)

    def predict(self, keep: bool = True) -> np.ndarray:
        """What the sensors would report. With `keep`, the run is stored for `tangent` and `adjoint`."""
        if self._version != self.loop.version:
            self._place_in_time()
        if (route := self._condensation.loop_for(self._probe)) is not self._route:
            self._take(route)
        readings = np.zeros((self._row_count, self._probe.size))

        def read(level: TimeLevel) -> None:
            if self._is_read[level.number]:
                self._probe.read(level.interval, level.ends, readings[self._rows[level.number]])

        for run in self._runs:
            run.loop.forward(read, run.trajectory if keep else None, count=run.steps)
        self.ranges = route.ranges
        return self._pick @ self._probe.combine(readings).ravel() + self._at_rest

    def tangent(self, parameters: Sequence[Tensor], directions: np.ndarray) -> np.ndarray:
        """The last prediction's change along each of (count, size) `directions`, as (count, observations)."""
        if len(directions) > max(ADJOINT_COST * len(self.observations), MIN_DIRECTIONS):
            return directions @ self.adjoint(parameters, np.eye(len(self.observations))).T
        self._follow(parameters)
        return np.vstack([self._tangent(parameters, part) for part in self._portions(directions)])

    def adjoint(self, parameters: Sequence[Tensor], cotangent: np.ndarray) -> np.ndarray:
        """The gradient of the last prediction's product with `cotangent`, or with each of its rows."""
        self._follow(parameters)
        batch = cotangent.shape[:-1]
        gradient = np.zeros((*batch, sum(parameter.numel() for parameter in parameters)))
        width = self._probe.weights.shape[1]
        for run in self._runs:
            columns = slice(width * run.rows.start, width * run.rows.stop)
            is_whole = columns == slice(0, self._pick.shape[1])
            pick = self._pick if is_whole else self._pick[:, columns]
            if batch:
                gradient += self._adjoint_of_rows(run, parameters, cotangent, pick)
            else:
                gradient += self._adjoint(run, parameters, cotangent @ pick)
        return gradient

    def _adjoint_of_rows(
        self, run: _Run, parameters: Sequence[Tensor], cotangent: np.ndarray, pick: scipy.sparse.csr_array
    ) -> np.ndarray:
        """A run is swept for the rows that it has a share in, or for its own readings if those are fewer."""
        gradient = np.zeros((len(cotangent), sum(parameter.numel() for parameter in parameters)))
        rows = np.flatnonzero(cotangent[:, np.diff(pick.indptr) > 0].any(axis=1))
        columns = np.unique(pick.indices)
        if len(columns) < len(rows):
            units = scipy.sparse.eye_array(pick.shape[1], format="csr")
            for part in self._portions(columns):
                gradient += (cotangent @ pick[:, part]) @ self._adjoint(run, parameters, units[part].toarray())
        else:
            for part in self._portions(rows):
                gradient[part] = self._adjoint(run, parameters, cotangent[part] @ pick)
        return gradient

    def _take(self, loop: TimeLoop) -> None:
        """Condensed rock without memory leaps from rest to each time that is needed. Any other takes all its steps."""
        self._route = loop
        self._pick = self._all_times
        numbers = np.flatnonzero(self._is_read[1 : self._count + 1]) + 1
        if not isinstance(loop, CondensedLoop) or self._condensation.has_memory or not len(numbers):
            trajectory = loop.new_trajectory(self._count, self._share)
            self._runs = [_Run(loop, trajectory, self._count, slice(0, self._row_count))]
            return
        if self._probe.reads_fields_alone:
            # Such readings are linear in the load, so those of most times are blends of the others'.
            chosen, shares = loop.spanning_times(numbers)
            blend = np.eye(self._row_count)
            blend[self._rows[numbers]] = 0
            blend[np.ix_(self._rows[numbers], self._rows[chosen])] = shares
            places = scipy.sparse.eye_array(self._probe.weights.shape[1])
            self._pick = scipy.sparse.csr_array(self._all_times @ scipy.sparse.kron(blend, places, format="csr"))
            numbers = chosen
        self._runs = []
        for number in numbers.tolist():
            shows_rest = not self._runs and bool(self._is_read[0])
            rows = slice(0 if shows_rest else self._rows[number], self._rows[number] + 1)
            self._runs.append(_Run(loop.leap(number, shows_rest), Stored(1), 1, rows))

    def _follow(self, parameters: Sequence[Tensor]) -> None:
        """Run again on the whole mesh, if the derivatives are by the parameters of a condensed cover."""
        if isinstance(self._route, CondensedLoop) and not self._condensation.can_follow(parameters):
            self.predict()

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

        for run in self._runs:
            run.loop.tangent(run.trajectory, parameters, directions, read_changes, self._probe.reads_stress)
        return (self._pick @ self._probe.combine(readings).reshape(len(directions), -1).T).T

    def _adjoint(self, run: _Run, parameters: Sequence[Tensor], of_readings: np.ndarray) -> np.ndarray:
        batch = of_readings.shape[:-1]
        shape = (*batch, run.rows.stop - run.rows.start, self._probe.weights.shape[1])
        forces = self._probe.split(of_readings.reshape(shape))

        def add_forces(number: int, record: StepRecord | None, onto: Ends) -> None:
            if self._is_read[number]:
                self._probe.vjp(record, forces[..., self._rows[number] - run.rows.start, :], onto)

        return run.loop.adjoint(run.trajectory, parameters, add_forces, batch, self._probe.reads_stress)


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
