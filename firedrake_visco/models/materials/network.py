"""A small neural network."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from firedrake_visco.errors import InputError, suggest

ACTIVATIONS = {"tanh": torch.tanh, "relu": torch.relu, "elu": torch.nn.functional.elu, "selu": torch.selu}
MAX_WEIGHTS = 1_000_000
# An explicit Jacobian pays from so many products with it for each output.
MIN_PRODUCTS_FOR_A_JACOBIAN = 8
MAX_JACOBIAN_ENTRIES = 30_000_000


class Network(torch.nn.Module):
    """A perceptron plus a skip connection. It starts as zero, so a law starts as its classical part."""

    # How many Jacobian products will follow each call. It changes only the speed.
    products = 1

    def __init__(self, inputs: int, outputs: int, hidden: Sequence[int], activation: str, seed: int) -> None:
        super().__init__()
        if activation not in ACTIVATIONS:
            raise InputError(f'There is no activation "{activation}". {suggest(activation, ACTIVATIONS)}')
        shapes = list(pairwise([inputs, *hidden, outputs]))
        weight_count = sum(fan_in * fan_out for fan_in, fan_out in shapes)
        if not 0 < len(hidden) <= 100 or min(hidden) < 1 or weight_count > MAX_WEIGHTS:
            raise InputError(f"hidden must list 1 to 100 positive widths, for at most {MAX_WEIGHTS:,} weights.")
        # A generator of its own gives the same weights on every rank, whatever else has drawn numbers.
        random = np.random.default_rng(seed)
        weights = [random.normal(scale=1.5 * fan_in**-0.5, size=(fan_in, fan_out)) for fan_in, fan_out in shapes]
        biases = [random.normal(scale=0.3, size=fan_out) for _, fan_out in shapes]
        weights[-1][:] = 0
        biases[-1][:] = 0
        self.weights = torch.nn.ParameterList(map(torch.from_numpy, weights))
        self.biases = torch.nn.ParameterList(map(torch.from_numpy, biases))
        # The skip connection. Law files and parameters' keys know it by this name.
        self.bypass = torch.nn.Parameter(torch.zeros(inputs, outputs, dtype=torch.float64))
        self._activation = ACTIVATIONS[activation]

    def forward(self, inputs: Tensor) -> Tensor:
        """From (points, inputs) to (points, outputs)."""
        if self._should_form_jacobian(len(inputs)):
            perceptron = self._linearized(inputs)
        else:
            _, preactivations = self._layers(inputs)
            perceptron = preactivations[-1]
        return torch.addmm(perceptron, inputs, self.bypass)

    def _should_form_jacobian(self, points: int) -> bool:
        outputs = self.bypass.shape[1]
        if self.products < MIN_PRODUCTS_FOR_A_JACOBIAN * outputs or not torch.is_grad_enabled():
            return False
        weight_count = sum(weight.numel() for weight in self.weights)
        return points * outputs * weight_count <= MAX_JACOBIAN_ENTRIES

    def _layers(self, inputs: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Each layer's input x, (points, fan in), and its preactivation x W + b, (points, fan out)."""
        layer_inputs: list[Tensor] = []
        preactivations: list[Tensor] = []
        for weight, bias in zip(self.weights, self.biases, strict=True):
            values = self._activation(preactivations[-1]) if preactivations else inputs
            layer_inputs.append(values)
            preactivations.append(torch.addmm(bias, values, weight))
        return layer_inputs, preactivations

    def _linearized(self, inputs: Tensor) -> Tensor:
        """The perceptron's first-order Taylor expansion, which has the same value and first derivatives.

        It holds each point's Jacobian by the weights explicitly. Many products with that are one product of matrices.
        """
        layer_inputs, preactivations = self._layers(inputs.detach().requires_grad_())
        outputs = preactivations[-1]
        # The points are independent, so the gradient of their sum holds the gradient of each.
        variables = [layer_inputs[0], *preactivations]
        gradients = [torch.autograd.grad(output.sum(), variables, retain_graph=True) for output in outputs.T]
        # For each variable, (points, outputs, its width).
        jacobians = [torch.stack(rows, dim=1) for rows in zip(*gradients, strict=True)]
        by_inputs = jacobians[0]
        by_preactivations = jacobians[1:]

        total = outputs.detach() + (by_inputs * _perturbation(inputs)[:, None]).sum(dim=-1)
        layers = zip(layer_inputs, by_preactivations, self.weights, self.biases, strict=True)
        for values, by_preactivation, weight, bias in layers:
            # ∂output / ∂W_ij = x_i ∂output / ∂preactivation_j, as (points, outputs, fan in × fan out).
            by_weight = (values.detach()[:, None, :, None] * by_preactivation[:, :, None]).flatten(2)
            total = total + by_weight @ _perturbation(weight).ravel() + by_preactivation @ _perturbation(bias)
        return total


def calls_network(law: torch.nn.Module) -> bool:
    """Whether a law holds one of our networks or layers of PyTorch's own, and no part with a compiled step."""
    has_network = any(isinstance(module, Network | torch.nn.Linear) for module in law.modules())
    return has_network and not any(hasattr(module, "kernel") for module in law.modules())


def _perturbation(tensor: Tensor) -> Tensor:
    """Zero, with the derivatives of `tensor`."""
    return tensor - tensor.detach()
