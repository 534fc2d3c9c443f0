"""A run's state as arrays that do not depend on how the mesh is shared among ranks."""

from collections.abc import Mapping
from typing import Any

import firedrake
import numpy as np

from firedrake_visco.autograd import on_host, to_array
from firedrake_visco.meshes.ordering import sort_by_position, spatial_order
from firedrake_visco.runtime.scattered import Scattered
from firedrake_visco.models.model import Model
from firedrake_visco.stepping.loop import Level, TimeLoop
from firedrake_visco.stepping.step import State
from tsfc_kernels import Interpolation


class Restart:
    """Nodes and cells are sorted by position, and so are the Gauss points within each cell.

    Attributes:
        rows: Which rows of each array are this rank's.
    """

    def __init__(self, loop: TimeLoop) -> None:
        self._loop, self._model, self.rows = loop, loop.model, _rows(loop.model)

    def marks(self) -> list[Any]:
        """What tells this run from others."""
        model, parameters = self._model, self._model.inputs.parameters
        names = f"{type(model).__name__} {type(self._loop.material).__name__} {list(model.fields)} {sorted(parameters)}"
        counts = [model.space.dim(), model.mesh.comm.allreduce(sum(len(item.numbers) for item in model.prescribed))]
        return [
            names,
            counts,
            model.mesh.bounds,
            self._loop.times,
            *(to_array(parameters[key]) for key in sorted(parameters)),
        ]

    def arrays(self, level: Level) -> dict[str, Scattered]:
        """What a checkpoint holds of a level."""
        local = {
            name: level.state.history[:, part].T.reshape(-1, self._width(name))
            for name, part in self._model.fields.items()
        }
        if self._model.skeleton:
            at_rest = np.zeros((len(level.state.material), self._model.skeleton.operator.law.components))
            local["material"] = on_host(level.state.material)
            local["stress"] = at_rest if level.stress is None else level.stress
        return {name: Scattered(self._model.mesh.comm, self.rows[name], values) for name, values in local.items()}

    def level(self, local: Mapping[str, np.ndarray], number: int) -> Level:
        """The reverse of `arrays`, from this rank's `rows` of each."""
        rest = self._loop.step.rest()
        history = np.concatenate([local[name].reshape(-1, len(rest.history)) for name in self._model.fields]).T.copy()
        return Level(number, State(history, local.get("material", rest.material)), local.get("stress"), [])

    def _width(self, name: str) -> int:
        return int(self._model.spaces[name].block_size) * len(self._model.history)


def _rows(model: Model) -> dict[str, np.ndarray]:
    mesh = model.mesh
    rows = dict.fromkeys(model.fields, mesh.cell_numbers)
    if model.skeleton is not None:
        nodes = Interpolation(firedrake.SpatialCoordinate(mesh.domain), model.spaces["displacement"])()
        rows["displacement"] = spatial_order(nodes.reshape(-1, mesh.dimension), mesh.comm)[1]
        # Cell by cell, so that no rank needs the others' points.
        points = model.gauss()
        order = sort_by_position(points.positions)
        order = order[np.argsort(points.cells[order], kind="stable")]
        each = len(order) // max(len(mesh.cell_numbers), 1)
        rows["material"] = rows["stress"] = each * mesh.cell_numbers[points.cells]
        rows["material"][order] += np.tile(np.arange(each), len(mesh.cell_numbers))
    return rows
