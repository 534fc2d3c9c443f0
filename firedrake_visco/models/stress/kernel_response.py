"""The answer of a law, straight from its compiled step."""

import numpy as np
import torch

from firedrake_visco.common.sweep import Dependent, Sweep
from firedrake_visco.models.materials.contract import PointLaw
from firedrake_visco.models.materials.native.kernel import steps_by_kernel
from firedrake_visco.models.stress.response import Response


def has_kernel(law: PointLaw) -> bool:
    """Whether `KernelResponse` can answer for it."""
    return steps_by_kernel(law.material) and law.components > 1


class KernelResponse(Response):
    """The kernel gives the Jacobian with the values, so PyTorch runs only once in a sweep, for the parameters.

    A state begins with the stress, and may end with entries that no step changes.
    """

    _is_bound = False

    def restart(self, sweep: Sweep) -> None:
        if self._is_bound:
            self._parameters.close()
        self._sweep = sweep
        self._is_bound = False

    def begin(self, state: np.ndarray, dt: float) -> None:
        self._state = state
        self._dt = np.array(dt)
        if not self._is_bound:
            self._bind()

    def evaluate(self, strain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.linearize(strain, by_state=False)
        return self._ends[:, : self._law.components], self._joined(self._ends, self._state)

    def linearize(self, strain: np.ndarray, by_state: bool = True) -> None:
        components = self._law.components
        values = self._parameters.values
        if self._law.followers:
            values = values.copy()
            for column, places in self._field_places:
                values[places] = strain[:, column]
        are_active = [True, by_state, False, *(self._are_active if by_state else self._are_fields)]
        self._ends, jacobians = self._kernel(strain[:, :components], self._state, self._dt, values, are_active)
        first_parameter = components + (self._law.state_size if by_state else 0)
        self._by_strain = jacobians[..., :components]
        self._by_state = jacobians[..., components:first_parameter]
        self._by_parameters = jacobians[..., first_parameter:]
        if self._law.followers:
            by_fields = self._by_parameters[..., self._is_field] if by_state else self._by_parameters
            self._by_strain = np.concatenate([self._by_strain, by_fields @ self._columns_of_fields], axis=2)
            self._by_parameters = self._by_parameters[..., ~self._is_field] if by_state else self._by_parameters
        self.stiffness = self._by_strain[:, :components]
        if self._write:
            self._write(self.stiffness, tolerance=1e-14)

    def jvp(self, state: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        state = np.zeros((*self._sweep.batch, *self._state.shape)) if state is None else state
        ends = _times(self._by_state, state)
        if self._parameters.active:
            changes = self._parameters.changes
            ends += _times(self._columns(~self._is_uniform), changes[:, self._point_places])
            ends += np.tensordot(changes[:, self._places], self._columns(self._is_uniform), (1, 2))
        return ends[..., : self._law.components], self._joined(ends, state)

    def jvp_by_strain(self, strain: np.ndarray) -> np.ndarray:
        return self._joined(_times(self._by_strain, strain), np.zeros((*strain.shape[:-1], self._law.state_size)))

    def vjp_to_strain(self, state: np.ndarray) -> np.ndarray:
        return _times(self._by_strain.mT, state[..., : self._kernel.size])

    def vjp(self, stress: np.ndarray, state: np.ndarray) -> np.ndarray:
        size = self._kernel.size
        ends = state[..., :size].copy()
        ends[..., : self._law.components] += stress
        if self._parameters.active:
            cotangent = self._parameters.cotangent
            cotangent[..., self._point_places] += _times(self._columns(~self._is_uniform).mT, ends)
            rows = self._law.count * size
            uniform = self._columns(self._is_uniform).reshape(rows, len(self._places))
            cotangent[..., self._places] += ends.reshape(*ends.shape[:-2], rows) @ uniform
        earlier = _times(self._by_state.mT, ends)
        earlier[..., size:] += state[..., size:]
        return earlier

    def _bind(self) -> None:
        self._kernel = self._law.kernel()
        values = self._kernel.values
        self._parameters = Dependent(torch.cat([value.ravel() for value in values]), self._sweep)
        self._is_bound = True
        # A solved field is one of the kernel's values, which each step writes anew.
        fields = list(self._law.fields.values())
        matches = np.array([[value is field for field in fields] for value in values], dtype=bool)
        self._are_fields: list[bool] = [bool(row.any()) for row in matches]
        self._columns_of_fields = matches[self._are_fields].astype(float)
        starts, _ = self._kernel.places(self._law.count, self._are_fields)
        columns = self._law.components + self._columns_of_fields.nonzero()[1]
        self._field_places = [
            (column, slice(start, start + self._law.count)) for column, start in zip(columns, starts, strict=True)
        ]
        are_unknown = [value.requires_grad and self._parameters.active for value in values]
        self._are_active = np.logical_or(are_unknown, self._are_fields).tolist()
        self._is_field = np.isin(self._kernel.places(self._law.count, self._are_active)[0], starts)
        offsets, strides = self._kernel.places(self._law.count, are_unknown)
        # For the Jacobian's columns: the place among the parameters of each uniform one, and each point's of the rest.
        self._is_uniform = strides == 0
        self._places = offsets[self._is_uniform]
        self._point_places = offsets[strides > 0] + np.outer(np.arange(self._law.count), strides[strides > 0])

    def _columns(self, are_chosen: np.ndarray) -> np.ndarray:
        """Of the Jacobian by the parameters. A copy of all of a network's would cost as much as its step."""
        return self._by_parameters if are_chosen.all() else self._by_parameters[..., are_chosen]

    def _joined(self, ends: np.ndarray, state: np.ndarray) -> np.ndarray:
        return np.concatenate([ends, state[..., self._kernel.size :]], axis=-1)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(points, rows, columns) times (..., points, columns)."""
    if vectors.ndim == 2:
        return np.einsum("prc,pc->pr", matrices, vectors)
    return (matrices @ vectors.transpose(1, 2, 0)).transpose(2, 0, 1)
