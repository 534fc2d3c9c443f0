"""A small neural network, and what every law built on one remembers of its training."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from firedrake_visco.errors import InputError, suggest

ACTIVATIONS = {"tanh": torch.tanh, "relu": torch.relu, "elu": torch.nn.functional.elu, "selu": torch.selu}
COMPONENTS = {1: 1, 2: 4, 3: 6}
MOST_WEIGHTS = 1_000_000
# For each output.
PRODUCTS_FOR_A_TABLE = 8


class Network(torch.nn.Module):
    """A perceptron, with a linear path beside it. It starts as zero, so a law starts as its classical part.

    Attributes:
        products: How many products with its derivatives will follow each call. It changes only the speed.
    """

    products = 1

    def __init__(self, inputs: int, outputs: int, hidden: Sequence[int], activation: str, seed: int) -> None:
        super().__init__()
        if activation not in ACTIVATIONS:
            raise InputError(f'There is no activation "{activation}". {suggest(activation, ACTIVATIONS)}')
        sizes = list(pairwise([inputs, *hidden, outputs]))
        if not 0 < len(hidden) <= 100 or min(hidden) < 1 or sum(map(math.prod, sizes)) > MOST_WEIGHTS:
            raise InputError(f"hidden must list 1 to 100 positive widths, for at most {MOST_WEIGHTS:,} weights.")
        # A generator of its own gives the same weights on every rank, whatever else has drawn numbers.
        random = np.random.default_rng(seed)
        weights = [random.normal(scale=1.5 * size[0] ** -0.5, size=size) for size in sizes]
        biases = [random.normal(scale=0.3, size=size[1]) for size in sizes]
        weights[-1][:] = biases[-1][:] = 0
        self.weights = torch.nn.ParameterList(map(torch.from_numpy, weights))
        self.biases = torch.nn.ParameterList(map(torch.from_numpy, biases))
        self.bypass = torch.nn.Parameter(torch.zeros(inputs, outputs, dtype=torch.float64))
        self._activation = ACTIVATIONS[activation]

    def forward(self, inputs: Tensor) -> Tensor:
        """From (points, inputs) to (points, outputs)."""
        tabulate = torch.is_grad_enabled() and self.products >= PRODUCTS_FOR_A_TABLE * self.bypass.shape[1]
        return torch.addmm(self._tabulated(inputs) if tabulate else self._layers(inputs)[-1][1], inputs, self.bypass)

    def _layers(self, values: Tensor) -> list[tuple[Tensor, Tensor]]:
        """What enters each layer, and its weighted sums."""
        layers: list[tuple[Tensor, Tensor]] = []
        for weight, bias in zip(self.weights, self.biases, strict=True):
            values = self._activation(layers[-1][1]) if layers else values
            layers.append((values, torch.addmm(bias, values, weight)))
        return layers

    def _tabulated(self, inputs: Tensor) -> Tensor:
        """The same value and first derivatives, from a table of each point's derivative by each weight.

        Many products with those derivatives are then one product of matrices, which is ten times faster.
        """
        entering, sums = zip(*self._layers(inputs.detach().requires_grad_()), strict=True)
        by_output = [torch.autograd.grad(part.sum(), [entering[0], *sums], retain_graph=True) for part in sums[-1].T]
        by_input, *by_sums = (torch.stack(parts, dim=1) for parts in zip(*by_output, strict=True))
        total = sums[-1].detach() + (by_input * _change(inputs)[:, None]).sum(dim=-1)
        for values, slopes, weight, bias in zip(entering, by_sums, self.weights, self.biases, strict=True):
            table = (values.detach()[:, None, :, None] * slopes[:, :, None]).flatten(2)
            total = total + table @ _change(weight).ravel() + slopes @ _change(bias)
        return total


def _change(tensor: Tensor) -> Tensor:
    """Zero, with the derivatives of `tensor`."""
    return tensor - tensor.detach()


class Reach(NamedTuple):
    """The extremes that a run has visited."""

    von_mises: float = 0.0
    tension: float = 0.0
    compression: float = 0.0
    strain: float = 0.0

    @staticmethod
    def of(stress: np.ndarray, strain: np.ndarray | None = None) -> "Reach":
        """From (points, components) Mandel tensors."""
        mean = stress[:, :3].mean(axis=1) if stress.shape[1] > 1 else np.zeros(1)
        squares = np.einsum("pc,pc->p", stress, stress) - 3 * mean**2
        von_mises = np.sqrt(squares.max(initial=0) * (1.5 if stress.shape[1] > 1 else 3))
        largest = 0.0 if strain is None else np.abs(strain).max(initial=0)
        return Reach(*map(float, (von_mises, mean.max(initial=0), -mean.min(initial=0), largest)))

    def joined(self, *others: "Reach") -> "Reach":
        """The extremes of several."""
        return Reach(*np.max([self, *others], axis=0).tolist())

    @property
    def stress(self) -> float:
        """The largest of the three stresses."""
        return max(self[:3])


class Learned(torch.nn.Module):
    """A law with a `network` in it.

    Attributes:
        scales: The extremes by which the network's inputs and outputs are scaled; None until it has seen data.
        trained_on: The extremes of its training; None until then.
        training_step: The only time step at which the law holds, if there is such a one.
        starts_linear: Whether the network's linear path alone makes a law that is worth starting from.
    """

    linearity = "affine"
    network: Network
    scales: Reach | None = None
    trained_on: Reach | None = None
    training_step: float | None = None
    depends_on_step = False
    starts_linear = True

    def __init__(self, dimension: int | None, options: dict[str, Any]) -> None:
        super().__init__()
        if dimension is not None and dimension not in COMPONENTS:
            raise InputError(f"dimension must be 1 (a lab record), 2 (plane strain) or 3, not {dimension!r}.")
        self.dimension, self.options = dimension, options

    def check_components(self, components: int) -> None:
        """Refuse a use in another dimension than the network's inputs were made for."""
        if self.dimension is not None and COMPONENTS[self.dimension] != components:
            used = next(dimension for dimension, count in COMPONENTS.items() if count == components)
            raise InputError(
                f"This neural law is for {self.dimension}D, but is used in {used}D. Train one for {used}D."
            )

    def doubts(self, reach: Reach, lengths: Sequence[float]) -> list[str]:
        """Why a run that visited `reach` in steps of these `lengths` may be beyond what the law has learned."""
        found = []
        if self.trained_on is not None:
            names = ("von Mises stress", "mean tension", "mean compression")
            # Isotropic training in shear alone says nothing either way about the mean stress.
            count = 3 if self.trained_on.tension or self.trained_on.compression else 1
            found += [
                f"The {name} reaches {seen:.3g} Pa, but the neural law was trained up to {known:.3g} Pa."
                for name, seen, known in zip(names[:count], reach, self.trained_on, strict=False)
                if seen > known + 0.05 * self.trained_on.stress
            ]
        if self.training_step and not np.allclose(lengths, self.training_step, rtol=0.01, atol=0):
            found.append(f"The neural law holds only for its training's time step of {self.training_step:.6g} s.")
        return found
