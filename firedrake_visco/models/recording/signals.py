"""One signal of a model at given places, with its derivatives by the fields and by the parameters."""

from typing import Protocol

import firedrake
import numpy as np
import scipy.sparse
import ufl
from ufl.core.expr import Expr

from firedrake_visco.common.history import Interval
from firedrake_visco.common.observables import Sampling, Signal
from firedrake_visco.models.geometry.sites import check_inside, nudge
from firedrake_visco.models.model import Model
from firedrake_visco.models.stepping.current_inputs import ByParameters, CurrentInputs, derivative
from firedrake_visco.models.stepping.step import Ends, StepRecord
from tsfc_kernels import Kernel, KernelMap, Matrix, Values, on_cells, point_matrix, vertex_rule


class Reader(Protocol):
    """Gives this rank's share of a signal after a step. The shares of all ranks add up.

    Attributes:
        rows: Which entries of the flat (places, components) this rank has a share of.
    """

    rows: np.ndarray

    def read(self, interval: Interval | None, ends: Ends) -> np.ndarray | float:
        """At the end of an `interval`. It is None at rest, and so is the `record` below."""

    def jvp(self, record: StepRecord | None, changes: Ends) -> np.ndarray:
        """The signal's changes, from those of the step's ends and of the parameters."""

    def vjp(self, record: StepRecord | None, cotangent: np.ndarray, onto: Ends) -> None:
        """Add what the signal's `cotangent` gives `onto` those of the step's ends, and to the gradient."""


def expression_of(model: Model, signal: Signal) -> Expr:
    """The signal in UFL, at a step's end."""
    name = signal.variable
    return signal.expression(model.end[name] if name in model.fields else model.variables[name].change, model.geometry)


def reader_at_points(model: Model, inputs: CurrentInputs, signal: Signal, points: np.ndarray, source: str) -> Reader:
    """For a signal that is sampled at (n, dimension) `points`."""
    mesh = model.mesh
    expression = expression_of(model, signal)
    is_field = expression is model.end.get(signal.variable)
    if signal.sampling is Sampling.VERTEX_MEAN:
        element = firedrake.FunctionSpace(mesh.domain, "CG", 1).ufl_element()
        space = firedrake.FunctionSpace(mesh.domain, firedrake.TensorElement(element, shape=expression.ufl_shape))
        measure = firedrake.dx(scheme=vertex_rule(mesh.domain.ufl_cell()))
    else:
        space = model.fields[signal.variable].space if is_field else model.inputs.cells.space(expression.ufl_shape)
        measure = model.gauss().dx if signal.variable == "strain" else model.geometry.dx(1)
    # A point between two cells must go to the same one on any number of ranks.
    shift = nudge(mesh) if signal.sampling is Sampling.CELL_MEAN else 0
    matrix, found = point_matrix(space, points + shift)
    check_inside(mesh, points, found, f"{source}: the sensor")
    rows = (found[:, None] * space.block_size + np.arange(space.block_size)).ravel()
    if is_field:
        return FieldReader(model.slices[signal.variable], matrix, rows)
    test = firedrake.TestFunction(space)
    masses = Kernel(sum(test[index] for index in np.ndindex(test.ufl_shape)) * measure)()
    form = ufl.inner(expression, test) * measure
    if signal.sampling is Sampling.CELL_MEAN:
        is_sampled = matrix.transposed(np.ones(len(rows))).reshape(-1, space.block_size).any(axis=1)
        form = on_cells(form, np.asarray(is_sampled))
    return FormReader(model, inputs, form, 1 / masses, matrix, rows)


def reader_of_parts(model: Model, inputs: CurrentInputs, signal: Signal, names: list[str]) -> Reader:
    """For a signal of the wells, or of the one boundary, with these `names`."""
    mesh = model.mesh
    test = firedrake.TestFunction(model.inputs.cells.space())
    count = len(mesh.cell_numbers)
    if signal.sampling is Sampling.BOUNDARY_TOTAL:
        measure = model.geometry.ds(mesh.boundary(names[0]), 4)
        cells = [np.arange(count)]
    else:
        measure = model.geometry.dx(1)
        cells = [model.wells[name].cells for name in names]
    starts = np.cumsum([0, *map(len, cells)])
    sums = scipy.sparse.csr_array((np.ones(starts[-1]), np.concatenate(cells), starts), (len(names), count))
    weights = np.full(count, mesh.thickness)
    if signal.sampling is Sampling.WELL_MEAN:
        weights = sums.T @ (1 / mesh.comm.allreduce(sums @ Kernel(test * measure)()))
    form = expression_of(model, signal) * test * measure
    return FormReader(model, inputs, form, weights, Sums(sums), np.arange(len(names)))


class FieldReader:
    """A field's own values, by one matrix."""

    def __init__(self, field: slice, matrix: Matrix, rows: np.ndarray) -> None:
        self._field = field
        self._matrix = matrix
        self.rows = rows

    def entries(self) -> np.ndarray:
        """The owned degrees of freedom that it reads."""
        return self._field.start + np.flatnonzero(self._matrix.transposed(np.ones(len(self.rows))))

    def read(self, interval: Interval | None, ends: Ends) -> np.ndarray:
        return self._matrix(ends.fields[self._field])

    def jvp(self, record: StepRecord | None, changes: Ends) -> np.ndarray:
        return self._matrix(changes.fields[..., self._field])

    def vjp(self, record: StepRecord | None, cotangent: np.ndarray, onto: Ends) -> None:
        onto.fields[..., self._field] += self._matrix.transposed(cotangent)


class FormReader:
    """Any other signal: a `form`, assembled, times `weights`, and sampled by a `matrix`. It is zero at rest."""

    def __init__(
        self,
        model: Model,
        inputs: CurrentInputs,
        form: ufl.Form,
        weights: np.ndarray,
        matrix: "Matrix | Sums",
        rows: np.ndarray,
    ) -> None:
        # A function of its own leaves the model's as the step has placed them.
        fields = firedrake.Function(model.space)
        form = model.with_fields(form, fields)
        self._fields = Values(fields)
        self._inputs = inputs
        self._kernel = Kernel(form)
        by_fields = derivative(form, fields)
        self._by_fields = None if by_fields is None else KernelMap(by_fields)
        self._by_parameters = ByParameters(form, inputs)
        self._weights = weights
        self._matrix = matrix
        self.rows = rows

    def read(self, interval: Interval | None, ends: Ends) -> np.ndarray | float:
        if interval is None:
            return 0.0
        self._enter(interval, ends.fields)
        return self._matrix(self._weights * self._kernel())

    def jvp(self, record: StepRecord | None, changes: Ends) -> np.ndarray:
        count = len(changes.fields)
        if record is None:
            return np.zeros((count, len(self.rows)))
        self._enter(record.interval, record.end_fields)
        total = self._by_fields(changes.fields) if self._by_fields else np.zeros((count, len(self._weights)))
        if self._by_parameters.linearize():
            self._by_parameters.jvp(total)
        return self._matrix(self._weights * total)

    def vjp(self, record: StepRecord | None, cotangent: np.ndarray, onto: Ends) -> None:
        if record is None:
            return
        self._enter(record.interval, record.end_fields)
        of_form = self._weights * self._matrix.transposed(cotangent)
        if self._by_fields:
            onto.fields[...] += self._by_fields.transposed(of_form)
        if self._by_parameters.linearize():
            self._by_parameters.vjp(of_form)

    def _enter(self, interval: Interval, fields: np.ndarray) -> None:
        self._inputs.enter(interval)
        self._fields.set(fields)


class Sums:
    """A SciPy matrix with the calls of a PETSc one."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self._matrix = matrix
        self._transpose = matrix.T.tocsr()

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        return (self._matrix @ vectors.T).T

    def transposed(self, vectors: np.ndarray) -> np.ndarray:
        return (self._transpose @ vectors.T).T
