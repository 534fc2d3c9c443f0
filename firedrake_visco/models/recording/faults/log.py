"""The stress on a run's faults through time."""

import math
from collections.abc import Mapping

import numpy as np

from firedrake_visco.models.recording.faults.columns import SMOOTH
from firedrake_visco.models.recording.faults.reader import ColumnReader
from firedrake_visco.models.recording.stresses import Stresses
from firedrake_visco.models.stepping.loop import TimeLevel

# Beyond this factor between the shear moduli, the local solution may err by a tenth of the change of pressure.
MAX_CONTRAST = 2.5
# Of the stress at a point and a time. Where there would be more, the history skips some times.
MAX_VALUES = 1_500_000
Table = dict[str, np.ndarray]


class FaultLog:
    """Keeps the drivers of the reservoir's columns, which are far fewer than the faults' points, at each time."""

    def __init__(self, stresses: Stresses, reader: ColumnReader | None) -> None:
        self._stresses = stresses
        self._reader = reader
        self._drivers: list[np.ndarray] = []
        self._times: list[float] = []
        self._last = int(stresses.loop.given.sum()) - 1
        self._every = math.ceil(len(stresses.fault_stress.points.x) * self._last / MAX_VALUES) if reader else 1

    def add(self, level: TimeLevel, row: int) -> None:
        """Record the given time with that number, if it is due."""
        if self._reader is None or (row % self._every and row != self._last):
            return
        self._times.append(self._stresses.loop.times[level.number])
        if level.interval is None:
            self._drivers.append(np.zeros((len(self._stresses.fault_stress.columns), SMOOTH.stop)))
        else:
            self._drivers.append(self._reader.drivers(self._reader.states(level.interval, level.ends)))

    def arrays(self) -> dict[str, np.ndarray]:
        """For a checkpoint."""
        return {"fault_drivers": np.array(self._drivers), "fault_times": np.array(self._times)} if self._reader else {}

    def take_up(self, arrays: Mapping[str, np.ndarray]) -> None:
        """The reverse. A checkpoint of a run without faults leaves this run without them."""
        if "fault_drivers" in arrays:
            self._drivers = list(arrays["fault_drivers"])
            self._times = list(arrays["fault_times"])
        else:
            self._reader = None

    def tables(self) -> tuple[Table, Table]:
        """The columns of `faults.csv`, and those of `fault_history.csv`."""
        if self._reader is None:
            return {}, {}
        stress = self._stresses.fault_stress
        points = stress.points
        order = np.argsort(points.fault, kind="stable")
        names, starts, counts = np.unique(points.fault[order], return_index=True, return_counts=True)
        changes = stress.at(np.dstack(self._drivers))
        history = {
            "fault": names.repeat(len(self._times)),
            "time": np.tile(self._times, len(names)),
            "coulomb_stress_change": np.maximum.reduceat(changes[order], starts).ravel(),
            "loaded_share": (np.add.reduceat(changes[order] > 0, starts) / counts[:, None]).ravel(),
        }
        pressure = stress.pressures(self._drivers[-1])
        return points._asdict() | {"pressure_change": pressure, "coulomb_stress_change": changes[:, -1]}, history

    def warnings(self) -> list[str]:
        """If the rock around the faults is far from uniform. All ranks must call this."""
        if self._reader is None:
            return []
        stress = self._stresses.fault_stress
        duration = float(np.ptp(self._stresses.loop.times))
        contrasts = np.exp(stress.to_smooth @ np.log(stress.columns.contrasts(duration)))
        if contrasts.max() <= MAX_CONTRAST:
            return []
        return [
            f"At {(contrasts > MAX_CONTRAST).sum():,} of the faults' {len(contrasts):,} points, the shear modulus "
            f"above or below the reservoir differs from its own by a factor of up to {contrasts.max():.3g}. The "
            "faults' stress is that of a uniform rock, so there it may be too low by a quarter of the change of "
            "pressure. Mesh a section through such a fault."
        ]
