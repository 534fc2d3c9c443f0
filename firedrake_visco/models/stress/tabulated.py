"""A linear law's answer and derivatives, cached as matrices."""

import numpy as np
from mpi4py import MPI

from firedrake_visco.common.sweep import Dependent, Sweep
from firedrake_visco.models.materials.contract import PointLaw
from firedrake_visco.models.stress.response import Response, TangentWriter
from tsfc_kernels import PointMatrices

# Months, quarters and years have a few lengths each.
KEPT_TABLES = 8
# With more directions than this, a property that varies in space is differentiated once for all of them.
MANY_DIRECTIONS = 12


def distinct_points(law: PointLaw) -> tuple[np.ndarray, np.ndarray]:
    """One point for each distinct set of properties, and which of those sets each point has."""
    signature = np.array([np.zeros(law.count, dtype=int), *law.entries.values()])
    return np.unique(signature, axis=1, return_index=True, return_inverse=True)[1:]


class TabulatedResponse(Response):
    """(stress, next state) = M (strain increment, state), with one M for each distinct set of properties.

    M is the law's answer to unit inputs, and its own derivative. It is taken again when the step's length or the
    parameters change, so no PyTorch runs in between. `write` gets the tangent at the `chosen` points.
    """

    def __init__(self, law: PointLaw, chosen: np.ndarray, write: TangentWriter, comm: MPI.Comm) -> None:
        first, rows = distinct_points(law)
        super().__init__(law.at(first))
        self._points = PointMatrices(rows, (law.components, law.state_size), comm)
        self._rows = rows[chosen]
        self._write_chosen = write
        self._row_of_point = rows
        # By the step's length: M, and its transpose.
        self._tables: dict[float, tuple[Dependent, np.ndarray]] = {}
        self._dt = None
        self._last_stiffness = np.zeros(0)

    def restart(self, sweep: Sweep) -> None:
        for table, _ in self._tables.values():
            table.close()
        self._tables.clear()
        self._sweep = sweep
        self._dt = None

    def begin(self, state: np.ndarray, dt: float) -> None:
        self._state = state
        if dt == self._dt:
            return
        if dt not in self._tables:
            if len(self._tables) == KEPT_TABLES:
                self.restart(self._sweep)
            table = Dependent(self._law.matrices(dt).mT, self._sweep)
            self._tables[dt] = (table, table.values.swapaxes(1, 2).copy())
        self._dt = dt
        self._table, self._backward = self._tables[dt]
        self._forward = self._table.values
        stiffness = self._backward[:, : self._law.components, : self._law.components]
        if not np.array_equal(stiffness, self._last_stiffness):
            self._last_stiffness = stiffness
            self._write_chosen(stiffness[self._rows])

    def predict(self, strain: np.ndarray | None) -> np.ndarray:
        return self._points.multiply(self._forward, (strain, self._state), (True, False))[0]

    def evaluate(self, strain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._points.multiply(self._forward, (strain, self._state))

    def linearize(self, strain: np.ndarray, by_state: bool = True) -> None:
        self._inputs = (strain, self._state)

    def jvp(self, state: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        changes = self._points.multiply(self._forward, (None, state))
        if self._table.active and self._law.entries and self._sweep.batch[0] > MANY_DIRECTIONS:
            self._add_by_property(changes)
        elif self._table.active:
            for row, table in self._table.moving(MPI.COMM_SELF):
                self._points.add_products(table[None], self._inputs, (changes[0][row], changes[1][row]))
        return changes

    def jvp_by_strain(self, strain: np.ndarray) -> np.ndarray:
        return self._points.multiply(self._forward, (strain, None), (False, True))[1]

    def vjp_to_strain(self, state: np.ndarray) -> np.ndarray:
        return self._points.multiply(self._backward, (None, state), (True, False))[0]

    def vjp(self, stress: np.ndarray, state: np.ndarray) -> np.ndarray:
        if self._table.active:
            self._points.add_outer(self._table.cotangent, self._inputs, (stress, state))
        return self._points.multiply(self._backward, (stress, state), (False, True))[1]

    def _add_by_property(self, changes: tuple[np.ndarray, np.ndarray]) -> None:
        """Each M follows only its own entry of a property, so raising all entries at once gives each its slope."""
        names = {parameter: name for name, parameter in self._law.material.named_parameters()}
        for number, parameter in enumerate(self._sweep.parameters):
            if parameter not in names:
                continue
            directions = self._sweep.directions[number]
            entries = self._law.entries.get(names[parameter])
            by_row = directions[:, None] if entries is None else directions[:, entries.numpy()]
            by_row = by_row.reshape(*by_row.shape[:2], -1)
            for component, slope in enumerate(self._table.slopes(number, by_row.shape[2])):
                factors = by_row[..., component] if entries is None else by_row[:, self._row_of_point, component]
                for change, product in zip(changes, self._points.multiply(slope, self._inputs), strict=True):
                    change += factors[..., None] * product
