"""One pass through time, and the arrays in it that depend on the unknown parameters."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from firedrake_visco.common.autograd import Linearization, flatten, to_array, unflatten

if TYPE_CHECKING:
    from mpi4py.MPI import Comm


class Sweep:
    """A plain run has no `parameters`. A tangent has (count, size) `directions`; an adjoint fills `gradient`.

    A sweep of several directions or losses has a `batch` of (count,), which is a leading axis of its arrays.
    """

    def __init__(
        self, parameters: Sequence[Tensor] = (), directions: np.ndarray | None = None, batch: tuple[int, ...] = ()
    ) -> None:
        self.parameters = list(parameters)
        self.batch = batch if directions is None else directions.shape[:1]
        self.directions = [] if directions is None else unflatten(directions, self.parameters)
        self.gradient = np.zeros((*batch, sum(parameter.numel() for parameter in self.parameters)))

    def add(self, cotangents: Sequence[np.ndarray]) -> None:
        """Add one cotangent for each parameter to the gradient."""
        self.gradient += flatten(cotangents, self.batch)


class Dependent:
    """An array that PyTorch computed from the parameters, and that many steps may use.

    An adjoint adds to `cotangent` in each step, and goes back through PyTorch only once, in `close`.
    """

    def __init__(self, tensor: Tensor, sweep: Sweep) -> None:
        self.values = to_array(tensor)
        self.active = tensor.requires_grad
        self._sweep = sweep
        self._derivative = Linearization([tensor], sweep.parameters)
        self._slopes: dict[int, np.ndarray] = {}
        self._moving: list[tuple[int, np.ndarray]] | None = None

    @cached_property
    def changes(self) -> np.ndarray:
        """The change along each of the sweep's directions."""
        return self._derivative.jvp(self._sweep.directions)[0]

    def moving(self, comm: Comm) -> list[tuple[int, np.ndarray]]:
        """Each direction along which the values change on some rank, and their flat change.

        Most unknowns leave most inputs as they are.
        """
        if self._moving is None:
            flat = self.changes.reshape(len(self.changes), -1)
            rows = np.flatnonzero(comm.allreduce(flat.any(axis=1) * 1))
            self._moving = [(row, flat[row]) for row in rows.tolist()]
        return self._moving

    def slopes(self, number: int, components: int) -> np.ndarray:
        """The change when one of the `components` rises by one in all entries of the sweep's parameter `number`."""
        if number not in self._slopes:
            parameter = self._sweep.parameters[number]
            units = np.tile(np.eye(components), parameter.numel() // components).reshape(-1, *parameter.shape)
            self._slopes[number] = self._derivative.jvp([*[None] * number, units])[0]
        return self._slopes[number]

    @cached_property
    def cotangent(self) -> np.ndarray:
        """The derivative of the loss by these values, so far."""
        return np.zeros(self._sweep.batch + self.values.shape)

    def close(self) -> None:
        """Hand the cotangent on to the parameters."""
        if (cotangent := vars(self).pop("cotangent", None)) is not None:
            self._sweep.add(self._derivative.vjp([cotangent]))
