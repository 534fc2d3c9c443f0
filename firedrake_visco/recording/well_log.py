"""The wells' pressures, rates and volumes through a run."""

from typing import Any

import numpy as np

from firedrake_visco.stepping.loop import Level, TimeLoop


class WellLog:
    """One row for each time after the start."""

    def __init__(self, loop: TimeLoop) -> None:
        self._residual, self._model = loop.step.residual, loop.model
        self.rows: list[np.ndarray] = []

    def add(self, level: Level) -> None:
        """Take the readings at the run's newest level. The parts of a step that was cut each add their volume."""
        model: Any = self._model
        if model.wells is None or not level.steps:
            return
        volumes = self.rows[-1][:, -len(model.well_rates) :] if self.rows else 0.0
        for taken in level.steps:
            self._residual.enter(taken.interval)
            self._residual.place(taken.increment, taken.start.history)
            readings = model.well_readings()
            volumes = volumes + taken.interval.dt * readings[:, 1:]
        self.rows.append(np.column_stack([np.full(len(readings), taken.interval.end), readings, volumes]))

    def records(self) -> dict[str, dict[str, np.ndarray]]:
        """Each well's columns by name."""
        model: Any = self._model
        if not self.rows:
            return {}
        names = [
            "time",
            "bottom_hole_pressure",
            *model.well_rates,
            *(name.replace("rate", "volume") for name in model.well_rates),
        ]
        tables = np.transpose(self.rows, (1, 2, 0))
        return {
            well: dict(zip(names, table, strict=True)) for well, table in zip(model.wells.wells, tables, strict=True)
        }
