"""What a residual reads besides its unknowns: the time, the step's length, and the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
import torch
import ufl
from numpy.typing import ArrayLike
from torch import Tensor
from ufl.core.expr import Expr

from firedrake_visco.autograd import to_array
from firedrake_visco.errors import InputError
from firedrake_visco.meshes.mesh import Mesh
from firedrake_visco.materials.properties import Property
from firedrake_visco.models.history import Factor, History, Interval
from firedrake_visco.geometry.sites import Sites
from tsfc_kernels import Values


@dataclass(frozen=True)
class Input:
    """A constant or a function in the residual, and how its values follow from a step.

    A function's values are computed in PyTorch, so gradients reach the parameters behind them.
    `follows` is "parameters", "length" (of the step) or "time", and says how often they may change.
    """

    holder: Any
    compute: Callable[[Interval], Any]
    follows: str


class Inputs:
    """Makes a model's inputs, and keeps its parameters under the names that a case file gives them."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.cells = mesh, Sites(mesh)
        self.items: list[Input] = []
        self.parameters: dict[str, torch.nn.Parameter] = {}
        self.dt = self.constant(lambda interval: interval.dt, "length")

    @cached_property
    def time(self) -> firedrake.Constant:
        """The time at the step's end."""
        return self.constant(lambda interval: interval.end, "time")

    def apply(self, interval: Interval) -> None:
        """Give every input its values in `interval`, outside of any run."""
        for item in self.items:
            values = item.compute(interval)
            Values(item.holder).set(to_array(values) if isinstance(values, Tensor) else np.asarray(values))

    def constant(self, compute: Callable[[Interval], ArrayLike], follows: str) -> firedrake.Constant:
        """A constant that follows the step."""
        self.items.append(Input(firedrake.Constant(compute(Interval(0.0, 1.0, 1.0))), compute, follows))
        return self.items[-1].holder

    def function(self, space: Any, compute: Callable[[Interval], Tensor], follows: str = "parameters") -> Expr:
        """A function whose owned values are computed from parameters."""
        self.items.append(Input(firedrake.Function(space), compute, follows))
        return self.items[-1].holder

    def in_cells(self, key: str, quantity: Property) -> Callable[[], Tensor]:
        """Take `quantity` as a parameter. The result gives its current value in each owned cell."""
        self.parameters[key] = quantity
        if quantity.variation == "uniform":
            return lambda: quantity.expand(len(self.cells.cells), *quantity.shape)
        entries = self.cells.entries(quantity)
        return lambda: quantity[entries]

    def cellwise(self, key: str, quantity: Property) -> Expr:
        """A property as a function with one value in each cell."""
        values = self.in_cells(key, quantity)
        return self.function(self.cells.space(tuple(values().shape[1:])), lambda _: values())

    def load(self, key: str, value: Any, history: Factor | None, shape: tuple[int, ...]) -> Expr:
        """A property, or a function `value(x, t)` that returns UFL, times the factor `history(t)`."""
        if isinstance(value, Property):
            expression = self.cellwise(key, value)
        else:
            given = value(firedrake.SpatialCoordinate(self.mesh.domain), self.time)
            expression = ufl.as_tensor(given) if isinstance(given, list | tuple) else ufl.as_ufl(given)
        if expression.ufl_shape != shape:
            wanted = f"{shape[0]} components, as {self.mesh.name} is {self.mesh.dimension}D" if shape else "a number"
            raise InputError(f"{key} must be {wanted}.")
        return expression if history is None else self.factor(history) * expression

    def factor(self, history: Factor) -> firedrake.Constant:
        """The value of `history` at the step's end."""
        # A step that ends at a jump, give or take round-off, must not see beyond it.
        slack = 1e-10 if isinstance(history, History) and history.jumps.size else 0.0
        return self.constant(lambda interval: float(history(interval.end - slack * interval.dt)), "time")
