"""Reads a model at the places of given observations."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse

from firedrake_visco.common.history import Interval
from firedrake_visco.common.observables import FAULT_STRESS, STRESSES, Gauges, Observable, Sampling, Signal
from firedrake_visco.errors import InputError, suggest
from firedrake_visco.files.data.observations import Observations
from firedrake_visco.models.recording.faults.reader import FaultReader
from firedrake_visco.models.recording.signals import FieldReader, Reader, reader_at_points, reader_of_parts
from firedrake_visco.models.recording.stress_reader import StressReader
from firedrake_visco.models.recording.stresses import Stresses
from firedrake_visco.models.recording.variable_reader import VariableReader
from firedrake_visco.models.stepping.step import Ends, StepRecord


class _Terms(NamedTuple):
    """Observations as weighted sums: the `rows` of some, a place for each, and (n, components) weights."""

    rows: np.ndarray
    places: np.ndarray
    weights: np.ndarray


class Probe:
    """Each rank reads its share of every signal that the observations need. `combine` joins them after a sweep.

    Attributes:
        weights: The sparse (observations, readings) that turns a combined reading into the observed quantities.
        at_rest: What each observation has besides, as the initial head.
        holds_over_step: Which readings are a step's mean.
        size: The length of this rank's readings.
        reads_stress: Whether the readings need the laws' stress or their state.
    """

    def __init__(self, stresses: Stresses, observations: Observations) -> None:
        self._model = model = stresses.loop.model
        inputs = stresses.loop.step.inputs
        self.reads_stress = False
        self._source = observations.source
        self._check_points(observations.points)
        self.at_rest = np.zeros(len(observations))
        self._readers: list[tuple[Reader, slice]] = []
        self._places = np.zeros(0, dtype=int)
        self.holds_over_step = np.zeros(0, dtype=bool)
        blocks = [scipy.sparse.csr_array((len(observations), 0))]
        for (signal, boundary), terms in self._terms_by_signal(observations).items():
            rows, places, weights = map(np.concatenate, zip(*terms, strict=True))
            distinct, place = np.unique(places, axis=0, return_inverse=True)
            reader: Reader
            if signal.variable in STRESSES:
                reader = StressReader(model, inputs, stresses, signal.variable, distinct, self._source)
                self.reads_stress = True
            elif signal.variable == FAULT_STRESS:
                reader = FaultReader(stresses, distinct, self._source)
                self.reads_stress = True
            elif model.operator and signal.variable in model.operator.variables:
                reader = VariableReader(model, signal.variable, distinct, self._source)
                self.reads_stress = True
            elif signal.is_at_points:
                reader = reader_at_points(model, inputs, signal, distinct, self._source)
            else:
                reader = reader_of_parts(model, inputs, signal, [boundary] if boundary else distinct.tolist())
            term, component = np.nonzero(weights)
            columns = place[term] * weights.shape[1] + component
            shape = (len(observations), len(distinct) * weights.shape[1])
            blocks.append(scipy.sparse.csr_array((weights[term, component], (rows[term], columns)), shape))
            self._add(reader, signal, shape[1])
            if signal.variable in model.variables:
                at_rest = model.variables[signal.variable].at_rest
                levels = np.array([at_rest[name] for name in places]) if isinstance(at_rest, Mapping) else at_rest
                self.at_rest += np.bincount(rows, weights[:, 0] * levels, len(observations))
        self.weights = scipy.sparse.hstack(blocks, format="csr")
        self.size = len(self._places)

    def read(self, interval: Interval | None, ends: Ends, into: np.ndarray) -> None:
        """Write this rank's readings after an `interval`, or at rest, `into` an array."""
        for reader, part in self._readers:
            into[part] = reader.read(interval, ends)

    def jvp(self, record: StepRecord | None, changes: Ends, into: np.ndarray) -> None:
        """Write the readings' changes along a sweep's directions `into` an array of (directions, size)."""
        for reader, part in self._readers:
            into[:, part] = reader.jvp(record, changes)

    def vjp(self, record: StepRecord | None, cotangent: np.ndarray, onto: Ends) -> None:
        """The transpose of `jvp`, added `onto` the cotangents of the step's ends and to the sweep's gradient."""
        for reader, part in self._readers:
            reader.vjp(record, cotangent[..., part], onto)

    @property
    def reads_fields_alone(self) -> bool:
        """Whether every reading is a field's own value."""
        return all(isinstance(reader, FieldReader) for reader, _ in self._readers)

    def entries_sampled(self) -> np.ndarray:
        """The owned degrees of freedom from which sensors take a field's own value."""
        found = [reader.entries() for reader, _ in self._readers if isinstance(reader, FieldReader)]
        return np.concatenate([np.zeros(0, dtype=int), *found])

    def combine(self, readings: np.ndarray) -> np.ndarray:
        """All ranks' (..., size) readings as (..., readings), on every rank."""
        whole = np.zeros((*readings.shape[:-1], self.weights.shape[1]))
        whole[..., self._places] = readings
        comm = self._model.mesh.comm
        return comm.allreduce(whole) if comm.size > 1 else whole

    def split(self, whole: np.ndarray) -> np.ndarray:
        """The transpose of `combine`."""
        return whole[..., self._places]

    def values(self, readings: np.ndarray) -> np.ndarray:
        """The observed quantities as (times, observations), from this rank's (times, size) readings."""
        return (self.weights @ self.combine(readings).T).T + self.at_rest

    def _add(self, reader: Reader, signal: Signal, count: int) -> None:
        self._readers.append((reader, slice(len(self._places), len(self._places) + len(reader.rows))))
        self._places = np.concatenate([self._places, len(self.holds_over_step) + reader.rows])
        self.holds_over_step = np.concatenate([self.holds_over_step, np.full(count, signal.holds_over_step)])

    def _check_points(self, points: np.ndarray) -> None:
        mesh = self._model.mesh
        if points.ndim != 2 or points.shape[1] != mesh.dimension or not np.isfinite(points).all():
            raise InputError(f"{self._source}: each sensor needs {mesh.dimension} coordinates, as {mesh.name} has.")

    def _terms_by_signal(self, observations: Observations) -> dict[tuple[Signal, str], list[_Terms]]:
        """Each boundary has a form of its own, so its name is a part of the key."""
        known = self._model.observables
        quantities = np.asarray(observations.quantities, dtype=str)
        present = sorted(set(quantities.tolist()))
        if missing := [name for name in present if name not in known]:
            raise InputError(
                f"{self._source} has {', '.join(missing)}, which this model does not compute. "
                f"Choose among {', '.join(known)} with `use`."
            )
        found: dict[tuple[Signal, str], list[_Terms]] = defaultdict(list)
        for name in present:
            rows = np.flatnonzero(quantities == name)
            signal = known[name].signal
            try:
                if signal.is_at_points:
                    found[signal, ""] += self._at_points(known[name], observations, rows)
                    continue
                names = self._stations(name, signal, observations, rows)
            except InputError as error:
                raise InputError(f"{self._source}: {error}") from None
            for boundary in np.unique(names) if signal.sampling is Sampling.BOUNDARY_TOTAL else [""]:
                own = names == boundary if boundary else slice(None)
                found[signal, str(boundary)].append(_Terms(rows[own], names[own], np.ones((len(rows[own]), 1))))
        return found

    def _at_points(self, observable: Observable, observations: Observations, rows: np.ndarray) -> Iterator[_Terms]:
        """A value that is relative to another point has the same instrument's value there taken off."""
        points, references, directions, ends = (
            np.full((len(rows), self._model.mesh.dimension), np.nan) if part is None else part[rows]
            for part in (observations.points, observations.reference_points, observations.directions, observations.ends)
        )
        for sign, places in ((1, points), (-1, references)):
            kept = np.isfinite(places).all(axis=1)
            if not kept.any():
                continue
            moved_ends = ends if sign > 0 else ends + places - points
            samples = observable.samples(Gauges(places[kept], directions[kept], moved_ends[kept]))
            if observable.signal.is_potential:
                samples = [part for sample in samples for part in self._model.geometry.potential_samples(sample)]
            for sample in samples:
                yield _Terms(rows[kept], sample.points, sign * sample.weights)

    def _stations(self, quantity: str, signal: Signal, observations: Observations, rows: np.ndarray) -> np.ndarray:
        """The well or boundary of each entry: the one that its station names, or else the well at its point."""
        model = self._model
        is_boundary = signal.sampling is Sampling.BOUNDARY_TOTAL
        known = model.mesh.boundaries if is_boundary else model.wells
        names = (
            np.full(len(rows), "", dtype=object)
            if observations.stations is None
            else observations.stations[rows].astype(object)
        )
        is_named = np.isin(names, list(known))
        for name, well in ({} if is_boundary else model.wells).items():
            names[~is_named & np.isclose(observations.points[rows], well.ends[0], rtol=1e-9).all(axis=1)] = name
        if (unknown := ~np.isin(names, list(known))).any():
            name = names[unknown.argmax()]
            raise InputError(
                f"{quantity} belongs to a {'boundary' if is_boundary else 'well'}, but the model has none named "
                f'"{name}". Give its name as the station. {suggest(name, known)}'
            )
        return names.astype(str)
