"""What every law with a network in it remembers of its training."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from firedrake_visco.errors import InputError
from firedrake_visco.materials.network import Network

COMPONENTS = {1: 1, 2: 4, 3: 6}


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
        self.dimension = dimension
        self.options = options

    @property
    def training_state(self) -> tuple[Reach | None, Reach | None, float | None]:
        """All that the law has learned besides its weights."""
        return self.scales, self.trained_on, self.training_step

    @training_state.setter
    def training_state(self, state: tuple[Reach | None, Reach | None, float | None]) -> None:
        self.scales, self.trained_on, self.training_step = state

    def check_components(self, components: int) -> None:
        """Refuse a use in another dimension than the network's inputs were made for."""
        if self.dimension is not None and COMPONENTS[self.dimension] != components:
            used = next(dimension for dimension, count in COMPONENTS.items() if count == components)
            raise InputError(
                f"This neural law is for {self.dimension}D, but is used in {used}D. Train one for {used}D."
            )

    def warnings(self, reach: Reach, lengths: Sequence[float]) -> list[str]:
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
