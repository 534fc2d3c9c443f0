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
from firedrake_visco.models.recording.signals import Reader, Sums, reader_at_points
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
        self._parts = []
        for reader, part in readers:
            means = scipy.sparse.kron(columns.means, scipy.sparse.eye_array(part.stop - part.start), format="csr")
            self._parts.append((reader, part, Sums(means[:, reader.rows])))

    def states(self, interval: Interval, ends: Ends) -> np.ndarray:
        """The columns' states after a step."""
        own = [means(np.asarray(reader.read(interval, ends))) for reader, _, means in self._parts]
        own = [part.reshape(len(self._columns), -1) for part in (*own, self._moduli().values)]
        return self._comm.allreduce(np.hstack(own))

    def drivers(self, states: np.ndarray) -> np.ndarray:
        """(columns, drivers)."""
        return self._columns.drivers(torch.from_numpy(states)).numpy()

    def jvp(self, record: StepRecord, states: np.ndarray, changes: Ends) -> np.ndarray:
        """The drivers' changes as (directions, columns, drivers)."""
        own = np.zeros((len(changes.fields), *states.shape))
        for reader, part, means in self._parts:
            own[..., part] = means(reader.jvp(record, changes)).reshape(*own.shape[:2], -1)
        if (moduli := self._moduli()).active:
            own[..., MODULI] = moduli.changes
        return np.einsum("cvs,dcs->dcv", self._slopes(states), self._comm.allreduce(own))

    def vjp(self, record: StepRecord, states: np.ndarray, cotangent: np.ndarray, onto: Ends) -> None:
        """The transpose of `jvp`, for this rank's share of the `cotangent`."""
        of_states = np.einsum("cvs,...cv->...cs", self._slopes(states), self._comm.allreduce(cotangent))
        for reader, part, means in self._parts:
            reader.vjp(record, means.transposed(of_states[..., part].reshape(*cotangent.shape[:-2], -1)), onto)
        if (moduli := self._moduli()).active:
            moduli.cotangent += of_states[..., MODULI]

    def _moduli(self) -> Dependent:
        return self._inputs.time_independent(self, self._columns.cover_moduli)

    def _slopes(self, states: np.ndarray) -> np.ndarray:
        """(columns, drivers, state)."""
        given = torch.tensor(states, requires_grad=True)
        totals = self._columns.drivers(given).sum(dim=0)
        return np.stack([torch.autograd.grad(total, given, retain_graph=True)[0] for total in totals], axis=1)


class FaultReader:
    """The change of the Coulomb stress at the faults' point that is nearest to each of the given `points`."""

    def __init__(self, stresses: Stresses, points: np.ndarray, source: str) -> None:
        if stresses.faults is None:
            raise InputError(f"{source}: {NO_FAULTS}")
        comm = stresses.loop.model.mesh.comm
        self.rows = np.arange(len(points) if comm.rank == 0 else 0)
        self._stress = _at_nearest(stresses, points, source)
        self._reader = ColumnReader(stresses)
        # The last run's states by the time, at which the derivatives are taken.
        self._visited: dict[float, np.ndarray] = {}

    def read(self, interval: Interval | None, ends: Ends) -> np.ndarray | float:
        if interval is None:
            return 0.0
        self._visited[interval.end] = states = self._reader.states(interval, ends)
        return self._stress.at(self._reader.drivers(states)[..., None])[self.rows, 0]

    def jvp(self, record: StepRecord | None, changes: Ends) -> np.ndarray:
        if record is None:
            return np.zeros((len(changes.fields), len(self.rows)))
        states = self._visited[record.interval.end]
        found = self._reader.jvp(record, states, changes)
        return (self._jacobian(states) @ found.reshape(len(found), -1).T).T

    def vjp(self, record: StepRecord | None, cotangent: np.ndarray, onto: Ends) -> None:
        if record is not None:
            states = self._visited[record.interval.end]
            of_drivers = cotangent @ self._jacobian(states)
            self._reader.vjp(record, states, of_drivers.reshape(*cotangent.shape[:-1], len(states), -1), onto)

    def _jacobian(self, states: np.ndarray) -> scipy.sparse.csr_array:
        whole = self._stress.jacobian(self._reader.drivers(states))
        return whole if len(self.rows) else whole[:0]


def _at_nearest(stresses: Stresses, points: np.ndarray, source: str) -> FaultStress:
    """Nearness counts on the map. The height only tells apart the points of faults that cross."""
    assert stresses.faults is not None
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
    return FaultStress(whole.points.select(nearest), whole.columns, stresses.faults.friction, stresses.faults.patch)
