"""The wells' pressures, rates and volumes through a run."""

import numpy as np

from firedrake_visco.common.observables import Sampling
from firedrake_visco.models.recording.probe import Probe
from firedrake_visco.models.recording.sensors import Sensors, gauges_of
from firedrake_visco.models.recording.stresses import Stresses
from firedrake_visco.models.stepping.loop import TimeLevel
from firedrake_visco.models.stepping.step import Ends


class WellGauges:
    """Reads each well's pressure, and then its rates.

    Attributes:
        names: Those of the columns.
        densities: In kg/m³, by the name of each fluid's volume, where its mass is of interest.
    """

    def __init__(self, stresses: Stresses) -> None:
        model = stresses.loop.model
        chosen = {
            name: item.signal.variable
            for name, item in model.observables.items()
            if item.signal.sampling in (Sampling.WELL_MEAN, Sampling.WELL_TOTAL)
        }
        self.names = list(chosen.values())
        self.wells = list(model.wells)
        self.densities = model.well_densities
        self.probe = Probe(stresses, gauges_of(model, Sensors(quantities=list(chosen))))


class WellLog:
    """One row for each time after the start, as (wells, columns)."""

    def __init__(self, gauges: WellGauges | None) -> None:
        self._gauges = gauges
        self.rows: list[np.ndarray] = []
        self.last_volumes = np.zeros(1)

    def add(self, level: TimeLevel) -> None:
        """Take the readings at the run's newest level. The parts of a step that was cut each add their volume."""
        if self._gauges is None or not level.steps:
            return
        probe = self._gauges.probe
        count = len(self._gauges.names)
        volumes = self.rows[-1][:, 1 + count :] if self.rows else 0.0
        own = np.zeros((1, probe.size))
        for record in level.steps:
            probe.read(record.interval, Ends(record.end_fields, level.state.material), own[0])
            readings = probe.values(own).reshape(count, -1).T
            # The rule that steps the fluids also adds up their volumes, so that the two agree.
            rule = record.interval
            self.last_volumes = rule.rate_weight * readings[:, 1:] + rule.memory * self.last_volumes
            volumes = volumes + self.last_volumes
        self.rows.append(np.column_stack([np.full(len(readings), record.interval.end), readings, volumes]))

    def records(self) -> dict[str, dict[str, np.ndarray]]:
        """Each well's columns by name."""
        if self._gauges is None or not self.rows:
            return {}
        names = ["time", *self._gauges.names, *(name.replace("rate", "volume") for name in self._gauges.names[1:])]
        tables = np.transpose(self.rows, (1, 2, 0))
        logs = {
            well: dict(zip(names, table, strict=True)) for well, table in zip(self._gauges.wells, tables, strict=True)
        }
        for log in logs.values():
            log |= {
                name.replace("volume", "mass"): density * log[name] for name, density in self._gauges.densities.items()
            }
        return logs
