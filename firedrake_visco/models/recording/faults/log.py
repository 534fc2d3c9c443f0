"""The stress on a run's faults through time."""

import math
from collections.abc import Mapping

import numpy as np

from firedrake_visco.models.recording.faults.columns import SMOOTH
from firedrake_visco.models.recording.faults.reader import ColumnReader
from firedrake_visco.models.recording.stresses import Stresses
from firedrake_visco.models.stepping.loop import TimeLevel

# Beyond this factor between the shear moduli, the local solution errs by up to a tenth of the change of pressure.
MAX_CONTRAST = 1.9
# Of a column, in the faults' depths. Wider cells resist the cover's bending, which shows as a vertical stress.
MAX_WIDTH = 1.25
# Of the stress at a point and a time. Where there would be more, the history skips some times.
MAX_VALUES = 1_500_000
Table = dict[str, np.ndarray]


class FaultLog:
    """Keeps the drivers of the reservoir's columns, which are far fewer than the faults' points, at each time."""

    def __init__(self, stresses: Stresses) -> None:
        self._stresses = stresses
        self._reader = ColumnReader.of(stresses) if stresses.faults else None
        self._drivers: list[np.ndarray] = []
        self._times: list[float] = []
        self._last = int(stresses.loop.given.sum()) - 1
        self._every = math.ceil(len(stresses.fault_stress.points.x) * self._last / MAX_VALUES) if self._reader else 1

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
        """If the mesh is too coarse, or the rock around the faults far from uniform. All ranks must call this."""
        if self._reader is None:
            return []
        stress = self._stresses.fault_stress
        loop = self._stresses.loop
        found = []
        width = stress.columns.widths.max()
        depth = loop.model.mesh.bounds[1, 2] - np.median(stress.points.positions[:, 2])
        if width > MAX_WIDTH * depth:
            found.append(
                f"Cells of {width:.0f} m are too wide for the stress around faults that lie {depth:.0f} m deep, which "
                "may err by several hundredths of the change of pressure. Make cell_size less than that depth."
            )
        contrasts = np.exp(stress.to_smooth @ np.log(stress.columns.contrasts(float(np.ptp(loop.times)))))
        if contrasts.max() > MAX_CONTRAST:
            found.append(
                f"At {(contrasts > MAX_CONTRAST).sum():,} of the faults' {len(contrasts):,} points, the shear modulus "
                "above or below the reservoir differs from its own by a factor of about 2 or more, up to "
                f"{contrasts.max():.3g}. Their stress is that of a uniform rock, and may be too low by a tenth of the "
                "change of pressure or more. Mesh a section through any such fault that matters."
            )
        return found
