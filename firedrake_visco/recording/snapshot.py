"""A model's fields at one time, in the forms that users and ParaView read."""

from functools import cached_property
from typing import Any

import firedrake
import numpy as np

from firedrake_visco.autograd import to_array
from firedrake_visco.materials.mandel import SHEAR_SCALE
from firedrake_visco.materials.properties import Property
from firedrake_visco.stepping.loop import Level, TimeLoop
from tsfc_kernels import Values


class Snapshot:
    """The state at `time`. `snapshot["displacement"]` is a Firedrake function, and so is any other field.

    `stress` and `strain` are (points, 6) at this rank's Gauss points, which lie at `points`. Their
    columns are the tensor components xx, yy, zz, xy, yz, xz. Tension is positive.
    """

    def __init__(self, loop: TimeLoop, level: Level) -> None:
        self.time = float(loop.times[level.number])
        self._loop, self._model, self._level = loop, loop.model, level

    def __getitem__(self, field: str) -> firedrake.Function:
        function = firedrake.Function(self._model.spaces[field], name=field)
        Values(function).set(self._level.state.history[0][self._model.fields[field]])
        return function

    @property
    def points(self) -> np.ndarray:
        """(points, dimension)."""
        return self._gauss.positions

    @cached_property
    def strain(self) -> np.ndarray:
        """The total strain."""
        return _tensor(self._loop.step.residual.strain(self._level.state.history[0]))

    @cached_property
    def stress(self) -> np.ndarray:
        """The material's stress. With a pore fluid, that is the effective stress."""
        return np.zeros_like(self.strain) if self._level.stress is None else _tensor(self._level.stress)

    def for_paraview(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The fields at the nodes, and those in the cells."""
        model, fields = self._model, self._level.state.history[0]
        cells: dict[str, np.ndarray] = {
            name: fields[model.fields[name]] for name in ("pressure", "saturation") if name in model.fields
        }
        if model.skeleton is None:
            return {}, cells
        cells |= {"stress": self._gauss.cell_means(self.stress), "strain": self._gauss.cell_means(self.strain)}
        return {"displacement": self["displacement"]}, cells

    @property
    def _gauss(self) -> Any:
        return self._model.gauss()


def cell_properties(model: Any) -> dict[str, np.ndarray]:
    """The rock's properties in each owned cell. A matrix gives one field for each distinct entry."""
    found = {}
    for key, quantity in model.inputs.parameters.items():
        table, _, name = key.partition(".")
        if not isinstance(quantity, Property) or table not in ("material", "flow"):
            continue
        values = to_array(quantity)
        if quantity.variation == "uniform":
            values = np.broadcast_to(values, (len(model.inputs.cells.cells), *values.shape))
        elif table == "material":
            values = model.gauss().cell_means(values[model.gauss().entries(quantity).numpy()])
        else:
            values = values[model.inputs.cells.entries(quantity).numpy()]
        for index in np.ndindex(values.shape[1:]):
            if list(index) == sorted(index):
                suffix = "_entry" + "".join(str(number + 1) for number in index) if index else ""
                found[name.replace(".", "_") + suffix] = values[(slice(None), *index)]
    return found


def _tensor(mandel: np.ndarray) -> np.ndarray:
    return np.pad(mandel, [(0, 0), (0, 6 - mandel.shape[1])]) / SHEAR_SCALE
