"""Reads the reservoir's cells, and from those the stress on faults, with its derivatives."""

import numpy as np
import scipy.sparse
import torch
from scipy.spatial import KDTree

from firedrake_visco.common.history import Interval
from firedrake_visco.common.observables import FAULT_STRESS, Sampling, Signal
from firedrake_visco.common.sweep import Dependent
from firedrake_visco.errors import InputError
from firedrake_visco.models.recording.faults.columns import MODULI, STRAIN, STRESS
from firedrake_visco.models.recording.faults.faults import NO_FAULTS
from firedrake_visco.models.recording.faults.stress import FaultStress
from firedrake_visco.models.recording.signals import Reader, reader_at_points
from firedrake_visco.models.recording.stress_reader import CHANGES, StressReader
from firedrake_visco.models.recording.stresses import Stresses
from firedrake_visco.models.stepping.step import Ends, StepRecord


class ColumnReader:
    """Gives every rank the drivers of all the reservoir's columns. All ranks must make each call."""

    def __init__(self, stresses: Stresses) -> None:
        model = stresses.loop.model
        self._inputs = inputs = stresses.loop.step.inputs
        self._comm = model.mesh.comm
        self._columns = columns = stresses.fault_stress.columns
        centres = model.mesh.cell_centers[columns.cells]
        readers: list[tuple[Reader, slice]] = [
            (StressReader(model, inputs, stresses, CHANGES, centres, "faults"), STRESS),
            (reader_at_points(model, inputs, Signal("strain", Sampling.CELL_MEAN), centres, "faults"), STRAIN),
        ]
        # Each reader, with the places of its values among the flat states.
        places = np.arange(len(centres) * MODULI.stop).reshape(len(centres), -1)
        self._parts = [(reader, places[:, part].ravel()[reader.rows]) for reader, part in readers]

    @classmethod
    def of(cls, stresses: Stresses) -> "ColumnReader":
        """It keeps nothing of a run, so a simulation's log and all its sensors share one."""
        if stresses.column_reader is None:
            stresses.column_reader = cls(stresses)
        return stresses.column_reader

    def states(self, interval: Interval, ends: Ends) -> np.ndarray:
        """Those of the reservoir's cells after a step."""
        own = np.zeros((len(self._columns.cells), MODULI.stop))
        own[:, MODULI] = self._moduli().values
        for reader, places in self._parts:
            own.flat[places] = reader.read(interval, ends)
        return self._comm.allreduce(own)

    def drivers(self, states: np.ndarray) -> np.ndarray:
        """(columns, drivers)."""
        return self._columns.means @ self._columns.drivers(torch.from_numpy(states)).numpy()

    def jvp(self, record: StepRecord, states: np.ndarray, changes: Ends) -> np.ndarray:
        """The drivers' changes as (directions, columns × drivers)."""
        own = np.zeros((len(changes.fields), *states.shape))
        if (moduli := self._moduli()).active:
            own[..., MODULI] = moduli.changes
        own = own.reshape(len(own), -1)
        for reader, places in self._parts:
            own[:, places] = reader.jvp(record, changes)
        return self._comm.allreduce((self._jacobian(states) @ own.T).T)

    def vjp(self, record: StepRecord, states: np.ndarray, cotangent: np.ndarray, onto: Ends) -> None:
        """The transpose of `jvp`, for this rank's share of the `cotangent`."""
        of_states = self._comm.allreduce(cotangent) @ self._jacobian(states)
        for reader, places in self._parts:
            reader.vjp(record, of_states[..., places], onto)
        if (moduli := self._moduli()).active:
            moduli.cotangent += of_states.reshape(*cotangent.shape[:-1], *states.shape)[..., MODULI]

    def _moduli(self) -> Dependent:
        return self._inputs.time_independent(self, self._columns.moduli)

    def _jacobian(self, states: np.ndarray) -> scipy.sparse.csr_array:
        """Of the columns' flat drivers by the cells' flat states."""
        given = torch.tensor(states, requires_grad=True)
        totals = self._columns.drivers(given).sum(dim=0)
        blocks = np.stack([torch.autograd.grad(total, given, retain_graph=True)[0] for total in totals], axis=1)
        means = self._columns.means
        return scipy.sparse.bsr_array(
            (means.data[:, None, None] * blocks[means.indices], means.indices, means.indptr)
        ).tocsr()


class FaultReader:
    """The change of the Coulomb stress at the faults' point that is nearest to each of the given `points`."""

    def __init__(self, stresses: Stresses, points: np.ndarray, source: str) -> None:
        if stresses.faults is None:
            raise InputError(f"{source}: {NO_FAULTS}")
        comm = stresses.loop.model.mesh.comm
        self.rows = np.arange(len(points) if comm.rank == 0 else 0)
        self._stress = whole = stresses.fault_stress
        nearest = _nearest(stresses, points, source)
        if len(points) < len(whole.points.x) / 2:
            faults = stresses.faults
            self._stress = FaultStress(whole.points.select(nearest), whole.columns, faults.friction, faults.patch)
            nearest = np.arange(len(points))
        self._picks = nearest[self.rows]
        self._reader = ColumnReader.of(stresses)
        # The last run's states by the time, at which the derivatives are taken.
        self._visited: dict[float, np.ndarray] = {}
        self._last_jacobian: tuple[np.ndarray, scipy.sparse.csr_array] | None = None

    def read(self, interval: Interval | None, ends: Ends) -> np.ndarray | float:
        if interval is None:
            return 0.0
        self._visited[interval.end] = states = self._reader.states(interval, ends)
        return self._stress.at(self._reader.drivers(states)[..., None])[self._picks, 0]

    def jvp(self, record: StepRecord | None, changes: Ends) -> np.ndarray:
        if record is None:
            return np.zeros((len(changes.fields), len(self.rows)))
        states = self._visited[record.interval.end]
        return (self._jacobian(states) @ self._reader.jvp(record, states, changes).T).T

    def vjp(self, record: StepRecord | None, cotangent: np.ndarray, onto: Ends) -> None:
        if record is not None:
            states = self._visited[record.interval.end]
            self._reader.vjp(record, states, cotangent @ self._jacobian(states), onto)

    def _jacobian(self, states: np.ndarray) -> scipy.sparse.csr_array:
        """A sweep of many directions comes in portions, each of which asks again."""
        if self._last_jacobian is None or self._last_jacobian[0] is not states:
            self._last_jacobian = (states, self._stress.jacobian(self._reader.drivers(states))[self._picks])
        return self._last_jacobian[1]


def _nearest(stresses: Stresses, points: np.ndarray, source: str) -> np.ndarray:
    """Nearness counts on the map. The height only tells apart the points of faults that cross."""
    whole = stresses.fault_stress
    flattened = [1, 1, 1e-3]
    distances, nearest = KDTree(whole.points.positions * flattened).query(points * flattened)
    corners = stresses.loop.model.mesh.coupling.reservoir.corners
    if distances.max() > max(whole.columns.widths.max(), np.ptp(corners[..., :2], axis=1).max() / 2):
        x, y, _ = points[distances.argmax()]
        raise InputError(
            f'{source}: the sensor of "{FAULT_STRESS}" at ({x:.8g}, {y:.8g}) is {distances.max():.0f} m from the '
            "nearest point on a fault. Move it there."
        )
    return nearest
