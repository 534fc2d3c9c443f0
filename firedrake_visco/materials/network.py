"""A small neural network."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from firedrake_visco.errors import InputError, suggest

ACTIVATIONS = {"tanh": torch.tanh, "relu": torch.relu, "elu": torch.nn.functional.elu, "selu": torch.selu}
MAX_WEIGHTS = 1_000_000
# For each output.
PRODUCTS_FOR_A_TABLE = 8
MAX_TABLE_ENTRIES = 30_000_000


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
        if not 0 < len(hidden) <= 100 or min(hidden) < 1 or sum(map(math.prod, sizes)) > MAX_WEIGHTS:
            raise InputError(f"hidden must list 1 to 100 positive widths, for at most {MAX_WEIGHTS:,} weights.")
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
        outputs = self.bypass.shape[1]
        tabulate = self.products >= PRODUCTS_FOR_A_TABLE * outputs and torch.is_grad_enabled()
        tabulate = tabulate and len(inputs) * outputs * sum(map(torch.numel, self.weights)) <= MAX_TABLE_ENTRIES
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

        Many products with those derivatives are then one product of matrices.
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
