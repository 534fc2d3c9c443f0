"""A model's fields at one time, in the forms that users and ParaView read."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import firedrake
import numpy as np

from firedrake_visco.common.autograd import to_array
from firedrake_visco.common.keys import is_under
from firedrake_visco.models.materials.properties import Property
from firedrake_visco.models.model import Model
from firedrake_visco.models.recording.stresses import Pores, Stresses, as_tensor
from firedrake_visco.models.stepping.loop import TimeLevel, TimeLoop
from tsfc_kernels import Values


class Snapshot:
    """The state at one time. `snapshot["displacement"]` is a Firedrake function, and so is any other field.

    Attributes:
        time: In s.
        stress, strain: (points, 6) at this rank's Gauss points, as the tensor components xx, yy, zz, xy, yz, xz.
            Tension is positive. The stress, in Pa, is the law's: with a pore fluid, the effective one, σ + b p I. It
            includes the initial stress, if the model has one; otherwise all stresses are changes.
        total_stress, terzaghi_stress: Likewise σ; and σ + p I, which decides whether rock fails. None of the stresses
            includes one that a term of your own adds.
        points: (points, dimension), where those lie.
    """

    def __init__(self, loop: TimeLoop, stresses: Stresses, level: TimeLevel) -> None:
        self._stresses = stresses
        self.time = float(loop.times[level.number])
        self._loop = loop
        self._model = loop.model
        self._level = level

    def __getitem__(self, field: str) -> firedrake.Function:
        function = firedrake.Function(self._model.fields[field].space, name=field)
        if taped := self._level.state.taped:
            names = list(self._model.fields)
            whole = taped.history[0]
            return function.assign(whole.subfunctions[names.index(field)] if len(names) > 1 else whole)
        Values(function).set(self._level.state.history[0][self._model.slices[field]])
        return function

    @property
    def points(self) -> np.ndarray:
        """(points, dimension)."""
        return self._model.gauss().positions

    @cached_property
    def strain(self) -> np.ndarray:
        """The total strain."""
        return as_tensor(self._loop.step.strain(self._level.state.history[0]))

    @cached_property
    def stress(self) -> np.ndarray:
        """The material's stress. With a pore fluid, that is the effective stress."""
        return self._stresses.effective(self._level)

    @cached_property
    def total_stress(self) -> np.ndarray:
        """That of the rock and its fluid together."""
        self._stresses.warn_of_omission()
        return self._stresses.total(self._level)

    @cached_property
    def terzaghi_stress(self) -> np.ndarray:
        """The total stress, with the whole pore pressure taken off its compression."""
        self._stresses.warn_of_omission()
        return self._stresses.terzaghi(self._level)

    def for_paraview(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The fields at the owned nodes, and those in the owned cells."""
        pores = [self._stresses.pore_pressure(self._level)] if self._model.operator else []
        nodal, cells = shown_fields(self._loop, self._stresses, [self._level], pores)
        return {name: nodal[name][:, 0] for name in nodal}, {name: cells[name][:, 0] for name in cells}


def shown_fields(
    loop: TimeLoop, stresses: Stresses, levels: Sequence[TimeLevel], pores: Sequence[Pores]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The fields as (owned nodes, levels, ...), and those as (owned cells, levels, ...). See `Stresses.in_cells`."""
    model = loop.model
    states = np.array([level.state.history[0] for level in levels])
    nodal: dict[str, np.ndarray] = {}
    cells: dict[str, np.ndarray] = {}
    for name, field in model.fields.items():
        if field.is_shown:
            values = states[:, model.slices[name]].reshape(len(levels), -1, *field.space.value_shape)
            (nodal if field.degree else cells)[name] = values.swapaxes(0, 1)
    if model.operator is not None:
        strains = np.stack([loop.step.strain(state) for state in states], axis=1)
        cells |= stresses.in_cells(levels, pores) | {"strain": model.gauss().cell_means(as_tensor(strains))}
        for name, mask in model.operator.variables.items():
            at_points = np.column_stack([(level.state.material * mask).sum(axis=1) for level in levels])
            cells[name] = model.gauss().cell_means(at_points)
    return nodal, cells


def cell_properties(model: Model) -> dict[str, np.ndarray]:
    """The rock's properties in each owned cell, and NaN where a cell's law has no such property.

    A matrix gives one field for each distinct entry.
    """
    found: dict[str, np.ndarray] = {}
    for name, cells, values in _properties(model):
        for index in np.ndindex(values.shape[1:]):
            if list(index) == sorted(index):
                suffix = "_entry" + "".join(str(number + 1) for number in index) if index else ""
                field = found.setdefault(name.replace(".", "_") + suffix, np.full(len(values), np.nan))
                field[cells] = values[(cells, *index)]
    return found


def _properties(model: Model) -> Iterator[tuple[str, np.ndarray | slice, np.ndarray]]:
    """Each property's name, the cells that have it, and its values in all cells."""
    parts = model.operator.parts if model.operator else []
    for key, quantity in model.inputs.parameters.items():
        part = next(
            (part for part in parts if is_under(key, part.key) and quantity in set(part.law.parameters())), None
        )
        is_of_heat = key.startswith("heat.") and model.expansion is not None
        if not isinstance(quantity, Property) or not (part or key.startswith(("material.", "flow.")) or is_of_heat):
            continue
        name = key.removeprefix(f"{part.key}.") if part else key if is_of_heat else key.partition(".")[2]
        cells = np.unique(model.gauss().cells[part.points]) if part else slice(None)
        values = to_array(quantity)
        if quantity.variation == "uniform":
            yield name, cells, np.broadcast_to(values, (len(model.inputs.cells.cells), *values.shape))
        elif part:
            at_points = np.zeros((len(model.gauss().cells), *values.shape[1:]))
            at_points[part.points] = values[part.law.entries[name].numpy()]
            yield name, cells, model.gauss().cell_means(at_points)
        else:
            yield name, cells, values[model.inputs.cells.entries(quantity).numpy()]
