"""A material's answer within one step, and its derivatives, at the least cost that its linearity allows.

Strains, stresses and states are arrays of (points, size); a sweep of several adds a leading axis.
A strain of None is zero.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import torch

from firedrake_visco.autograd import Linearization, to_array
from firedrake_visco.materials.contract import PointLaw
from firedrake_visco.materials.learned import Learned
from firedrake_visco.stepping.sweep import Dependent, Sweep
from tsfc_kernels import PointMatrices


class Response(Protocol):
    """What a step asks of a material. Each method keeps the consistent tangent current, for the Jacobian."""

    def restart(self, sweep: Sweep) -> None:
        """Settle the last sweep's gradient, and take the parameters anew."""

    def begin(self, state: np.ndarray, dt: float) -> None:
        """Start a step from `state`."""

    def predict(self, strain: np.ndarray | None) -> np.ndarray:
        """The stress, linearized about a strain increment of zero."""

    def evaluate(self, strain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stress and the next state."""

    def linearize(self, strain: np.ndarray) -> None:
        """Fix the strain increment at which the following derivatives are taken."""

    def jvp(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes of the stress and the next state, from those of the state and the parameters."""

    def jvp_by_strain(self, strain: np.ndarray) -> np.ndarray:
        """The change of the next state, from that of the strain increment."""

    def vjp_to_strain(self, state: np.ndarray) -> np.ndarray:
        """The strain increment's cotangent, from the next state's."""

    def vjp(self, stress: np.ndarray, state: np.ndarray) -> np.ndarray:
        """The state's cotangent, from those of the stress and the next state. Adds to the gradient too."""


def distinct_points(law: PointLaw) -> tuple[np.ndarray, np.ndarray]:
    """One point for each distinct set of properties, and which of those sets each point has."""
    signature = np.array([np.zeros(law.count, dtype=int), *law.entries.values()])
    return np.unique(signature, axis=1, return_index=True, return_inverse=True)[1:]


class MatrixResponse:
    """A linear law as one matrix for each distinct set of properties. No PyTorch runs within a step.

    It hands the tangent at its `chosen` points to `write`.
    """

    def __init__(self, law: PointLaw, chosen: np.ndarray, write: Callable[..., None], comm: Any) -> None:
        first, rows = distinct_points(law)
        entries = {name: entries[first] for name, entries in law.entries.items()}
        self._law = PointLaw(law.material, law.components, len(first), entries)
        self._points = PointMatrices(rows, (law.components, law.state_size), comm)
        self._rows = rows[chosen]
        self._write = write
        self._table: Any = None
        self._dt: float | None = None
        self._stiffness = np.zeros(0)

    def restart(self, sweep: Sweep) -> None:
        if self._table is not None:
            self._table.close()
        self._sweep = sweep
        self._dt = None
        self._table = None

    def begin(self, state: np.ndarray, dt: float) -> None:
        self._state = state
        if dt == self._dt:
            return
        self.restart(self._sweep)
        self._dt = dt
        self._table = Dependent(self._law.matrices(dt).mT, self._sweep)
        self._forward = self._table.values
        self._backward = self._table.values.swapaxes(1, 2).copy()
        stiffness = self._backward[:, : self._law.components, : self._law.components]
        if not np.array_equal(stiffness, self._stiffness):
            self._stiffness = stiffness
            self._write(stiffness[self._rows])

    def predict(self, strain: np.ndarray | None) -> np.ndarray:
        return self._points.multiply(self._forward, (strain, self._state), (True, False))[0]

    def evaluate(self, strain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._points.multiply(self._forward, (strain, self._state))

    def linearize(self, strain: np.ndarray) -> None:
        self._inputs = (strain, self._state)

    def jvp(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pushed = self._points.multiply(self._forward, (None, state))
        if self._table.active:
            self._points.add_products(self._table.changes, self._inputs, pushed)
        return pushed

    def jvp_by_strain(self, strain: np.ndarray) -> np.ndarray:
        return self._points.multiply(self._forward, (strain, None), (False, True))[1]

    def vjp_to_strain(self, state: np.ndarray) -> np.ndarray:
        return self._points.multiply(self._backward, (None, state), (True, False))[0]

    def vjp(self, stress: np.ndarray, state: np.ndarray) -> np.ndarray:
        if self._table.active:
            self._points.add_outer(self._table.cotangent, self._inputs, (stress, state))
        return self._points.multiply(self._backward, (stress, state), (False, True))[1]


class TorchResponse:
    """Any other law, by calling it. One that is linear in the new strain is called once in a step."""

    def __init__(self, law: PointLaw, write: Callable[..., None]) -> None:
        self._law = law
        self._write = write
        self._outputs: Sequence[torch.Tensor] = ()
        self._units = law.identity(law.components)[:, None].expand(-1, law.count, -1)

    def restart(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self._derivative = Linearization([], [])
        if isinstance(self._law.material, Learned):
            self._law.material.network.products = math.prod(sweep.batch)

    def begin(self, state: np.ndarray, dt: float) -> None:
        self._state = self._tensor(state)
        self._dt = dt

    def predict(self, strain: np.ndarray | None) -> np.ndarray:
        if self._law.linearity != "nonlinear":
            self._probe()
        else:
            self.linearize(np.zeros(self._units.shape[1:]))
        stress = to_array(self._outputs[0])
        return stress if strain is None else stress + np.einsum("cpn,pc->pn", self._stiffness, strain)

    def evaluate(self, strain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._law.linearity == "nonlinear":
            self.linearize(strain)
            return to_array(self._outputs[0]), _resident(self._outputs[1])
        weights = self._tensor(strain).T[..., None]
        stress, state = (at + (weights * slope).sum(0) for at, slope in zip(self._outputs, self._slopes, strict=True))
        return to_array(stress), _resident(state)

    def linearize(self, strain: np.ndarray) -> None:
        inputs = [self._tensor(strain).requires_grad_(), self._state.detach().requires_grad_()]
        self._outputs = self._law.step(inputs[0], inputs[1], self._dt)
        self._derivative = Linearization(self._outputs, inputs + self._sweep.parameters)
        (rows,) = torch.autograd.grad(
            self._outputs[0], inputs[0], self._units, retain_graph=True, is_grads_batched=True
        )
        self._set_stiffness(rows.transpose(0, 2))

    def jvp(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stress, state = self._derivative.jvp([None, state, *self._sweep.directions])
        return stress, state

    def jvp_by_strain(self, strain: np.ndarray) -> np.ndarray:
        return self._derivative.jvp([strain])[1]

    def vjp_to_strain(self, state: np.ndarray) -> np.ndarray:
        return self._derivative.vjp([None, state], first=1)[0]

    def vjp(self, stress: np.ndarray, state: np.ndarray) -> np.ndarray:
        # Autograd may hand its seed on unchanged, and this one lies in a matrix's own memory.
        _, state, *parameters = self._derivative.vjp([stress.copy(), state])
        self._sweep.add(parameters)
        return state

    def _probe(self) -> None:
        """Step with no strain and with each unit strain. What depends on the state alone is computed once."""
        strains = torch.cat([torch.zeros_like(self._units[:1]), self._units])
        with torch.no_grad():
            probes = torch.vmap(lambda strain: self._law.step(strain, self._state, self._dt))(strains)
        self._outputs = [probe[0] for probe in probes]
        self._slopes = [probe[1:] - probe[0] for probe in probes]
        self._set_stiffness(self._slopes[0])

    def _set_stiffness(self, by_strain: torch.Tensor) -> None:
        """Take (strain components, points, stress components). Round-off alone must not cost a factorization."""
        self._stiffness = to_array(by_strain)
        self._write(self._stiffness.transpose(1, 2, 0), tolerance=1e-14)

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(array, device=self._units.device)


def _resident(state: torch.Tensor) -> Any:
    """A state that was computed on a GPU stays there, as a tensor."""
    return to_array(state) if state.is_cpu else state.detach()
