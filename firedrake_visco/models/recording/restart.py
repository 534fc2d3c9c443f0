"""A run's state as arrays that do not depend on how the mesh is shared among ranks."""

from collections.abc import Mapping
from typing import Any

import firedrake
import numpy as np

from firedrake_visco.common.autograd import to_array
from firedrake_visco.common.history import History
from firedrake_visco.common.runtime.scattered import Scattered
from firedrake_visco.models.geometry.sites import node_positions
from firedrake_visco.models.meshes.ordering import sort_by_position, spatial_order
from firedrake_visco.models.model import Model
from firedrake_visco.models.stepping.loop import TimeLevel, TimeLoop
from firedrake_visco.models.stepping.step import State
from tsfc_kernels import Kernel, Values

SIGNED_STEPS = 16


class Restart:
    """Nodes and cells are sorted by position, and so are the Gauss points within each cell.

    Attributes:
        rows: Which rows of each array are this rank's.
    """

    def __init__(self, loop: TimeLoop) -> None:
        self._loop = loop
        self._model = loop.model
        self.rows = _rows(loop.model)

    def marks(self) -> list[Any]:
        """What tells this run from others."""
        model = self._model
        # The marks of format 1 have no skin. The signature covers it.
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

    def signature(self) -> np.ndarray:
        """How the model behaves, as sums with their sizes. It covers what no mark names, such as a load's history."""
        model = self._model
        intervals = self._loop.intervals
        # Weights that go by position make the sums the same on any number of ranks.
        sizes = {name: field.space.block_size for name, field in model.fields.items()}
        numbers = np.concatenate(
            [(size * self.rows[name][:, None] + np.arange(size)).ravel() for name, size in sizes.items()]
        )
        weights = np.cos(numbers)
        chosen = np.unique(np.linspace(0, len(intervals) - 1, SIGNED_STEPS).astype(int))
        trials = self._loop.trials([intervals[number] for number in chosen], 1e-3 * weights**2)
        sums = np.array(
            [
                [[trial[part] @ weights[part], trial[part] @ trial[part]] for part in model.slices.values()]
                for trial in trials
            ]
        )
        sums = model.mesh.comm.allreduce(sums)
        # At rest a field may have only round-off, which is nothing beside its answer to the trial.
        sums[..., 1] = np.sqrt(sums[..., 1] + 1e-8 * sums[-1, :, 1])
        series = [
            part
            for _, item in model.inputs.histories
            if isinstance(item, History)
            for part in (item.times, item.values)
        ]
        series += self._own_parts(weights)
        if model.prestress:
            series.append(model.mesh.comm.allreduce(model.prestress.forces[None] @ weights**2))
        return np.vstack(
            [sums.reshape(-1, 2), *([part @ np.cos(np.arange(len(part))), np.linalg.norm(part)] for part in series)]
        )

    def _own_parts(self, weights: np.ndarray) -> list[np.ndarray]:
        """A sum for each of the user's terms and observables, from a state that is not rest."""
        model = self._model
        observables = [model.variables[name].change for name in model.own_observables if name in model.variables]
        if not model.own_terms and not observables:
            return []
        model.inputs.apply(self._loop.intervals[-1])
        Values(model.history[0]).set(model.initial_fields() + 0.1 * weights**4)
        Values(model.increment).set(0.1 * weights**2)
        test = firedrake.TestFunction(model.inputs.cells.space())
        own = [Kernel(form)() @ weights**2 for _, form in model.own_terms]
        own += [Kernel(expression * test * model.dx)().sum() for expression in observables]
        return list(np.nan_to_num(model.mesh.comm.allreduce(np.array(own)))[:, None])

    def arrays(self, level: TimeLevel) -> dict[str, Scattered]:
        """What a checkpoint holds of a level."""
        local = {
            name: level.state.history[:, part].T.reshape(-1, self._width(name))
            for name, part in self._model.slices.items()
        }
        if self._model.operator:
            at_rest = np.zeros((len(level.state.material), self._model.operator.law.components))
            local["material"] = level.state.material
            local["stress"] = at_rest if level.stress is None else level.stress
        return {name: Scattered(self._model.mesh.comm, self.rows[name], values) for name, values in local.items()}

    def level(self, local: Mapping[str, np.ndarray], number: int, last_length: float) -> TimeLevel:
        """The reverse of `arrays`, from this rank's `rows` of each."""
        rest = self._loop.step.rest()
        history = np.concatenate([local[name].reshape(-1, len(rest.history)) for name in self._model.fields]).T.copy()
        return TimeLevel(
            number, State(history, local.get("material", rest.material), last_length), local.get("stress"), []
        )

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
        rows["material"] = each * mesh.cell_numbers[points.cells]
        rows["material"][order] += np.tile(np.arange(each), len(mesh.cell_numbers))
        rows["stress"] = rows["material"]
    return rows
