"""A law's answer within one step, and its derivatives. The operator and the compiled loop both call these.

Strains, stresses and states are arrays of (points, size); a sweep of several adds a leading axis.
A strain of None is zero. Where a law reads fields, their values follow the strain, and count among its components.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from firedrake_visco.common.autograd import Linearization, to_array
from firedrake_visco.common.sweep import Sweep
from firedrake_visco.models.materials.contract import PointLaw
from firedrake_visco.models.materials.learned import Learned

# Takes the consistent tangent, as (points, stress components, strain components), whenever it is new.
TangentWriter = Callable[..., None]


class Response:
    """Calls the law, and differentiates it by autograd. Subclasses give the same numbers with fewer calls.

    Attributes:
        stiffness: The consistent tangent at the last strain, as (points, stress components, strain components).
    """

    stiffness: np.ndarray

    def __init__(self, law: PointLaw, write: TangentWriter | None = None) -> None:
        self._law = law
        self._write = write
        self._outputs: Sequence[torch.Tensor] = ()
        self._units = law.identity(law.components)[:, None].expand(-1, law.count, -1)

    def restart(self, sweep: Sweep) -> None:
        """Settle the last sweep's gradient, and take the parameters anew."""
        self._sweep = sweep
        self._derivative = Linearization([], [])
        for module in self._law.modules():
            if isinstance(module, Learned):
                module.network.products = math.prod(sweep.batch)

    def begin(self, state: np.ndarray, dt: float) -> None:
        """Start a step from `state`."""
        self._state: Any = self._tensor(state)
        self._dt: Any = dt

    def predict(self, strain: np.ndarray | None) -> np.ndarray:
        """The stress, linearized about a strain increment of zero."""
        components = self._law.components
        unstrained = np.zeros((self._law.count, self._law.inputs))
        if strain is None:
            return self._stress_at(unstrained)
        unstrained[:, components:] = strain[:, components:]
        return self._stress_at(unstrained) + np.einsum("psc,pc->ps", self.stiffness, strain - unstrained)

    def evaluate(self, strain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stress and the next state."""
        self.linearize(strain, by_state=False)
        return to_array(self._outputs[0]), to_array(self._outputs[1])

    def linearize(self, strain: np.ndarray, by_state: bool = True) -> None:
        """Fix the strain increment at which the following derivatives are taken. The tangent needs none `by_state`."""
        increment = self._tensor(strain).requires_grad_()
        state = self._state.detach().requires_grad_(by_state)
        self._outputs = self._law.step(increment, state, self._dt)
        self._derivative = Linearization(self._outputs, [increment, state, *self._sweep.parameters])
        (rows,) = torch.autograd.grad(
            self._outputs[0], increment, self._units, retain_graph=True, is_grads_batched=True
        )
        self._set_stiffness(rows.transpose(0, 2))

    def jvp(self, state: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The changes of the stress and the next state, from those of the state and the sweep's parameters."""
        stress, next_state = self._derivative.jvp([None, state, *self._sweep.directions])
        return stress, next_state

    def jvp_by_strain(self, strain: np.ndarray) -> np.ndarray:
        """The change of the next state, from that of the strain increment."""
        return self._derivative.jvp([strain])[1]

    def vjp_to_strain(self, state: np.ndarray) -> np.ndarray:
        """The strain increment's cotangent, from the next state's."""
        return self._derivative.vjp([None, state], first=1)[0]

    def vjp(self, stress: np.ndarray, state: np.ndarray) -> np.ndarray:
        """The state's cotangent, from those of the stress and the next state. Adds to the sweep's gradient too."""
        # Autograd may hand its seed on unchanged, and this one lies in a matrix's own memory.
        _, earlier_state, *parameters = self._derivative.vjp([stress.copy(), state])
        self._sweep.add(parameters)
        return earlier_state

    def _stress_at(self, unstrained: np.ndarray) -> np.ndarray:
        return self.evaluate(unstrained)[0]

    def _set_stiffness(self, by_strain: torch.Tensor) -> None:
        """Take (strain components, points, stress components). Round-off alone must not cost a factorization."""
        self.stiffness = to_array(by_strain).transpose(1, 2, 0)
        if self._write:
            self._write(self.stiffness, tolerance=1e-14)

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(array, device=self._law.device)


class AffineResponse(Response):
    """A law that is linear in the new strain is called once in a forward step, by `predict`."""

    def evaluate(self, strain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = self._tensor(strain).T[..., None]
        stress, state = (at + (weights * slope).sum(0) for at, slope in zip(self._outputs, self._slopes, strict=True))
        return to_array(stress), to_array(state)

    def _stress_at(self, unstrained: np.ndarray) -> np.ndarray:
        """Step with no strain and with each unit strain. What depends on the state alone is computed once."""
        strains = torch.cat([torch.zeros_like(self._units[:1]), self._units])
        with torch.no_grad():
            probes = torch.vmap(lambda strain: self._law.step(strain, self._state, self._dt))(strains)
        self._outputs = [probe[0] for probe in probes]
        self._slopes = [probe[1:] - probe[0] for probe in probes]
        self._set_stiffness(self._slopes[0])
        return to_array(self._outputs[0])
