"""A sample in a rheometer, whose turning parts take a share of the applied stress."""

import torch
from torch import Tensor

from firedrake_visco.materials.contract import PointLaw
from firedrake_visco.materials.properties import Property


class WithInertia(torch.nn.Module):
    """The applied stress is the sample's, plus `inertia` times the strain's acceleration. That makes creep ring."""

    def __init__(self, sample: PointLaw, inertia: Property) -> None:
        super().__init__()
        self.sample = sample
        self.inertia = inertia
        self.linearity = sample.linearity

    def state_size(self, components: int) -> int:
        """The strain's rate and acceleration, then the sample's own state."""
        return 2 + self.sample.state_size

    def step(self, strain_increment: Tensor, state: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """The trapezoidal rule, which adds no damping of its own."""
        rate, acceleration, own = state.split([1, 1, self.sample.state_size], dim=-1)
        stress, own = self.sample.step(strain_increment, own, dt)
        new_rate = 2 * strain_increment / dt - rate
        acceleration = 2 * (new_rate - rate) / dt - acceleration
        return stress + self.inertia * acceleration, torch.cat([new_rate, acceleration, own], dim=-1)
