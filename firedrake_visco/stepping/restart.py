"""A run's state as arrays that do not depend on how the mesh is shared among ranks."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import firedrake
import numpy as np

from firedrake_visco.autograd import on_host, to_array
from firedrake_visco.io.ordering import spatial_order
from firedrake_visco.stepping.loop import Level, TimeLoop
from firedrake_visco.stepping.step import State
from tsfc_kernels import Interpolation


class Restart:
    """Nodes, cells and Gauss points are each sorted by position."""

    def __init__(self, loop: TimeLoop) -> None:
        self._loop, self._model = loop, loop.model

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

    def gather(self, level: Level) -> dict[str, np.ndarray]:
        """The arrays, on the first rank."""
        local = {
            name: level.state.history[:, part].T.reshape(-1, self._width(name))
            for name, part in self._model.fields.items()
        }
        if level.stress is not None:
            local |= {"material": on_host(level.state.material), "stress": level.stress}
        found = {}
        for name, values in local.items():
            if parts := self._model.mesh.comm.gather((self._rows[name], values)):
                rows, joined = map(np.concatenate, zip(*parts, strict=True))
                found[name] = joined[np.argsort(rows)]
        return found

    def scatter(self, arrays: Mapping[str, np.ndarray], number: int) -> Level:
        """The reverse of `gather`, from arrays that every rank has."""
        rest, local = (
            self._loop.step.rest(),
            {name: array[self._rows[name]] for name, array in arrays.items() if name in self._rows},
        )
        history = np.concatenate([local[name].reshape(-1, len(rest.history)) for name in self._model.fields]).T.copy()
        return Level(number, State(history, local.get("material", rest.material)), local.get("stress"), [])

    def _width(self, name: str) -> int:
        return int(self._model.spaces[name].block_size) * len(self._model.history)

    @cached_property
    def _rows(self) -> dict[str, np.ndarray]:
        model, mesh = self._model, self._model.mesh
        rows = dict.fromkeys(model.fields, mesh.cell_numbers)
        if model.skeleton is not None:
            nodes = Interpolation(firedrake.SpatialCoordinate(mesh.domain), model.spaces["displacement"])()
            rows["displacement"] = spatial_order(nodes.reshape(-1, mesh.dimension), mesh.comm)[1]
            rows["material"] = rows["stress"] = model.gauss().order[1]
        return rows
