"""A run's state as arrays that do not depend on how the mesh is shared among ranks."""

from collections.abc import Mapping
from typing import Any

import firedrake
import numpy as np

from firedrake_visco.autograd import on_host, to_array
from firedrake_visco.geometry.sites import node_positions
from firedrake_visco.meshes.ordering import sort_by_position, spatial_order
from firedrake_visco.models.model import Model
from firedrake_visco.runtime.scattered import Scattered
from firedrake_visco.stepping.loop import Level, TimeLoop
from firedrake_visco.stepping.step import State


class Restart:
    """Nodes and cells are sorted by position, and so are the Gauss points within each cell.

    Attributes:
        rows: Which rows of each array are this rank's.
    """

    def __init__(self, loop: TimeLoop) -> None:
        self._loop, self._model, self.rows = loop, loop.model, _rows(loop.model)

    def marks(self) -> list[Any]:
        """What tells this run from others."""
        model = self._model
        # Format 1 knew no skin. One that is zero changes nothing, and a case file's identity covers any other.
        parameters = {
            key: value
            for key, value in model.inputs.parameters.items()
            if not getattr(value, "is_freed_by_name", False)
        }
        laws = " ".join(type(law).__name__ for law in model.laws.values() or [None])
        names = f"{type(model).__name__} {laws} {list(model.fields)} {sorted(parameters)}"
        prescribed = sum(len(item.numbers) for item in model.constraints.prescribed)
        counts = [model.space.dim(), model.mesh.comm.allreduce(prescribed)]
        if len(model.history) == 2:
            names += " with two levels"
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
            for name, part in self._model.slices.items()
        }
        if self._model.operator:
            at_rest = np.zeros((len(level.state.material), self._model.operator.law.components))
            local["material"] = on_host(level.state.material)
            local["stress"] = at_rest if level.stress is None else level.stress
        return {name: Scattered(self._model.mesh.comm, self.rows[name], values) for name, values in local.items()}

    def level(self, local: Mapping[str, np.ndarray], number: int, last_length: float) -> Level:
        """The reverse of `arrays`, from this rank's `rows` of each."""
        rest = self._loop.step.rest()
        history = np.concatenate([local[name].reshape(-1, len(rest.history)) for name in self._model.fields]).T.copy()
        return Level(number, State(history, local.get("material", rest.material), last_length), local.get("stress"), [])

    def _width(self, name: str) -> int:
        return int(self._model.fields[name].space.block_size) * len(self._model.history)


def _rows(model: Model) -> dict[str, np.ndarray]:
    mesh = model.mesh
    rows = dict.fromkeys(model.fields, mesh.cell_numbers)
    for name, field in model.fields.items():
        if field.degree:
            nodes = node_positions(firedrake.VectorFunctionSpace(mesh.domain, "CG", field.degree))
            rows[name] = spatial_order(nodes, mesh.comm)[1]
    if model.operator is not None:
        # Cell by cell, so that no rank needs the others' points.
        points = model.gauss()
        order = sort_by_position(points.positions)
        order = order[np.argsort(points.cells[order], kind="stable")]
        each = len(order) // max(len(mesh.cell_numbers), 1)
        rows["material"] = rows["stress"] = each * mesh.cell_numbers[points.cells]
        rows["material"][order] += np.tile(np.arange(each), len(mesh.cell_numbers))
    return rows
