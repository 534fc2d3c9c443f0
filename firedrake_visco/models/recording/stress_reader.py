"""The stress in the cells that hold given points, and what it means, with its derivatives."""

import math
from collections.abc import Callable

import firedrake
import numpy as np
import scipy.sparse
import torch
import ufl
from torch import Tensor

from firedrake_visco.common.history import Interval
from firedrake_visco.common.sweep import Dependent
from firedrake_visco.errors import InputError
from firedrake_visco.models.geometry.sites import check_inside
from firedrake_visco.models.materials.mandel import SHEAR_SCALE
from firedrake_visco.models.model import Model
from firedrake_visco.models.recording.failure import MohrCoulomb, mean_stress, von_mises_stress
from firedrake_visco.models.recording.signals import FormReader, Sums
from firedrake_visco.models.recording.stresses import Stresses
from firedrake_visco.models.stepping.current_inputs import CurrentInputs
from firedrake_visco.models.stepping.step import Ends, StepRecord
from tsfc_kernels import on_cells

# A cell's means are the six components of the effective stress, then b p, and then p.
MEANS = 8
# The name of a measure that no sensor reads: the changes since rest of all the means.
CHANGES = "stress_changes"
# From the (cells, 8) means now and at rest, to (cells, components).
Measure = Callable[[Tensor, Tensor], Tensor]


class StressReader:
    """One of the stresses of `fields.exo`, by its `name` there. The rank that owns a cell reads it."""

    def __init__(
        self, model: Model, inputs: CurrentInputs, stresses: Stresses, name: str, points: np.ndarray, source: str
    ) -> None:
        self._model = model
        self._inputs = inputs
        self._measure = _measure(name, stresses.limit, model, source)
        if name in ("total_stress", CHANGES):
            stresses.warn_of_omission()
        found, cells = model.inputs.cells.locate(points)
        check_inside(model.mesh, points, found, f"{source}: the sensor")
        size = {"stress": 6, "total_stress": 6, CHANGES: MEANS}.get(name, 1)
        self.rows = _blocks(found, size)
        self._shape = (len(found), size)
        # Only the Gauss points of those cells take part.
        means = model.gauss().mean_matrix[cells]
        self._points = np.unique(means.indices)
        self._means = means[:, self._points]
        self._scale = np.array(SHEAR_SCALE[: model.geometry.components])
        reads_pores = model.pore_pressure is not None and name not in ("stress", "mean_stress", "von_mises_stress")
        self._pores = _pore_reader(model, inputs, cells) if reads_pores else None
        # The last run's means by the time, at which the derivatives are taken.
        self._visited: dict[float, np.ndarray] = {}

    def read(self, interval: Interval | None, ends: Ends) -> np.ndarray:
        at_rest, means = self._initial().values
        if interval is None:
            means = at_rest
        else:
            pores = self._pores.read(interval, ends) if self._pores else None
            self._visited[interval.end] = means = means + self._joined(ends.stress, pores)
        return self._measure(torch.from_numpy(means), torch.from_numpy(at_rest)).numpy().ravel()

    def jvp(self, record: StepRecord | None, changes: Ends) -> np.ndarray:
        by_means, by_initial = self._slopes(record)
        found = np.zeros((len(changes.fields), *self._shape))
        if record is not None:
            pores = self._pores.jvp(record, changes) if self._pores else None
            found += np.einsum("cvm,dcm->dcv", by_means, self._joined(changes.stress, pores))
        if (initial := self._initial()).active:
            found += np.einsum("icvm,dicm->dcv", by_initial, initial.changes)
        return found.reshape(len(found), -1)

    def vjp(self, record: StepRecord | None, cotangent: np.ndarray, onto: Ends) -> None:
        by_means, by_initial = self._slopes(record)
        batch = cotangent.shape[:-1]
        cotangent = cotangent.reshape(*batch, *self._shape)
        if (initial := self._initial()).active:
            initial.cotangent += np.einsum("icvm,...cv->...icm", by_initial, cotangent)
        if record is None:
            return
        of_means = np.einsum("cvm,...cv->...cm", by_means, cotangent)
        assert onto.stress is not None
        onto.stress[..., self._points, :] += (
            _along_points(self._means.T, of_means[..., : len(self._scale)]) / self._scale
        )
        if self._pores:
            self._pores.vjp(record, of_means[..., 6:].reshape(*batch, -1), onto)

    def _joined(self, stress: np.ndarray | None, pores: np.ndarray | float | None) -> np.ndarray:
        """The (..., cells, 8) means of the law's stress, and of the pores' change since rest."""
        assert stress is not None
        means = np.zeros((*stress.shape[:-2], self._shape[0], MEANS))
        means[..., : len(self._scale)] = _along_points(self._means, stress[..., self._points, :]) / self._scale
        if pores is not None:
            means[..., 6:] = np.reshape(pores, (*means.shape[:-1], 2))
        return means

    def _initial(self) -> Dependent:
        """(2, cells, 8): the means at rest, and the part of them that `_joined` lacks."""
        return self._inputs.time_independent(self, self._initial_means)

    def _initial_means(self) -> Tensor:
        prestress = self._model.prestress
        if prestress is None:
            return torch.zeros(2, self._shape[0], MEANS, dtype=torch.float64)
        effective = prestress.effective()
        stresses = torch.stack([effective, effective - prestress.seen()]) / torch.from_numpy(self._scale)
        pressure = torch.from_numpy(prestress.pore_pressure)
        coefficient = prestress.biot_coefficient() if prestress.biot_coefficient else 0
        pores = torch.stack([coefficient * pressure, pressure], dim=1).expand(2, -1, -1)
        at_points = torch.cat([torch.nn.functional.pad(stresses, (0, 6 - len(self._scale))), pores], dim=2)
        means = self._means.tocoo()
        terms = torch.from_numpy(means.data)[:, None] * at_points[:, self._points[means.col]]
        return terms.new_zeros(2, self._shape[0], MEANS).index_add(1, torch.from_numpy(means.row.astype(int)), terms)

    def _slopes(self, record: StepRecord | None) -> tuple[np.ndarray, np.ndarray]:
        """The measure's derivatives: (cells, components, 8) by the means, and two such by the initial ones."""
        at_rest = self._initial().values[0]
        means = at_rest if record is None else self._visited[record.interval.end]
        inputs = [torch.tensor(values, requires_grad=True) for values in (means, at_rest)]
        columns = self._measure(*inputs).sum(dim=0)
        rows = [torch.autograd.grad(column, inputs, retain_graph=True, materialize_grads=True) for column in columns]
        # A measure of the shear has a kink where there is none, and zero is as good a slope as any.
        by_means, by_rest = np.nan_to_num(np.array(rows), posinf=0, neginf=0).transpose(1, 2, 0, 3)
        if record is None:
            return by_means, np.stack([by_means + by_rest, 0 * by_means])
        return by_means, np.stack([by_rest, by_means])


def _measure(name: str, limit: MohrCoulomb | None, model: Model, source: str) -> Measure:
    plain: dict[str, Measure] = {
        "stress": lambda means, _: means[:, :6],
        "total_stress": lambda means, _: _with_pressure(means, -means[:, 6]),
        "mean_stress": lambda means, _: mean_stress(means[:, :6])[:, None],
        "von_mises_stress": lambda means, _: von_mises_stress(means[:, :6])[:, None],
        CHANGES: lambda means, rest: means - rest,
    }
    if name in plain:
        return plain[name]
    if limit is None:
        raise InputError(
            f'{source}: "{name}" needs a limit. Add [mohr_coulomb], or in a script limit=MohrCoulomb(...).'
        )
    if name in ("nearness_to_failure", "pressure_margin"):
        if model.prestress is None:
            raise InputError(f'{source}: "{name}" needs an initial stress. Give one.')
        of_stress = limit._margin if name == "pressure_margin" else limit._nearness
        return lambda means, _: of_stress(_terzaghi(means))[:, None]
    if limit.normal is None:
        raise InputError(f'{source}: "{name}" belongs to a plane. Give mohr_coulomb.normal.')
    return lambda means, rest: (limit._coulomb(_terzaghi(means)) - limit._coulomb(_terzaghi(rest)))[:, None]


def _terzaghi(means: Tensor) -> Tensor:
    return _with_pressure(means, means[:, 7] - means[:, 6])


def _with_pressure(means: Tensor, pressure: Tensor) -> Tensor:
    """The effective stress plus `pressure` times the identity."""
    return torch.cat([means[:, :3] + pressure[:, None], means[:, 3:6]], dim=1)


def _pore_reader(model: Model, inputs: CurrentInputs, cells: np.ndarray) -> FormReader:
    """For the means of b p and of p in these owned cells, as changes since rest."""
    assert model.pore_pressure is not None
    coefficient, pressure = model.pore_pressure
    points = model.gauss()
    test = firedrake.TestFunction(model.inputs.cells.space((2,)))
    is_read = np.bincount(cells, minlength=len(model.mesh.cell_numbers)) > 0
    form = on_cells(ufl.dot(ufl.as_vector([coefficient * pressure, pressure]), test) * points.dx, is_read)
    weights = np.repeat(1 / np.bincount(points.cells, points.weights), 2)
    rows = _blocks(cells, 2)
    picks = scipy.sparse.eye_array(len(weights), format="csr")[rows]
    return FormReader(model, inputs, form, weights, Sums(picks), rows)


def _along_points(matrix: scipy.sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """The matrix times each of the (..., points, components) `values`."""
    rows = np.moveaxis(values, -2, 0)
    product = matrix @ rows.reshape(len(rows), math.prod(rows.shape[1:]))
    return np.moveaxis(product.reshape(len(product), *rows.shape[1:]), 0, -2)


def _blocks(numbers: np.ndarray, size: int) -> np.ndarray:
    return (size * numbers[:, None] + np.arange(size)).ravel()
