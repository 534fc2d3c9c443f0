"""Constitutive laws that a network learns."""

from collections.abc import Sequence

import torch
from torch import Tensor

from firedrake_visco.errors import InputError
from firedrake_visco.materials.elastic import Anisotropic
from firedrake_visco.materials.learned import COMPONENTS, Learned, Reach
from firedrake_visco.materials.mandel import spherical, von_mises_squared
from firedrake_visco.materials.network import Network
from firedrake_visco.materials.properties import Value
from firedrake_visco.materials.viscoelastic import Branched

# The network can speed a branch up, or slow it down, by at most e to this power.
WIDEST_FACTOR = 10.0
# Components span decades, and peak at a few corners. The network sees their logarithm above the peak over this.
KNEE = 30.0
_UNSCALED = Reach(1.0, 1.0, 1.0, 1.0)


class Neural(Learned):
    """A `classical` law of Maxwell branches, whose rates a network multiplies by positive factors.

    The springs hold all the stored energy and the rates are positive. So for any weights and any time step
    the law rests at zero strain and creates no energy. The network sees the von Mises and the mean stress
    at a step's start; or, if a `dimension` is given, all the components, and is then not isotropic.
    """

    def __init__(
        self,
        classical: Branched,
        *,
        hidden: Sequence[int] = (20, 20, 20),
        activation: str = "tanh",
        seed: int = 0,
        dimension: int | None = None,
    ) -> None:
        super().__init__(dimension, {"hidden": list(hidden), "activation": activation, "dimension": dimension})
        if not isinstance(classical, Branched) or classical.linearity != "linear":
            raise InputError("A neural law starts from a Maxwell, generalized Maxwell, standard linear or Burgers law.")
        self.classical = classical
        self.integrator = classical.integrator
        self.network = Network(
            COMPONENTS[dimension] if dimension else 2, classical.branch_count, hidden, activation, seed
        )
        # A rate that is odd in the stress's components would be faster under a load than under its reverse.
        self.starts_linear = dimension is None
        if dimension is None:
            # A lab record in shear never trains these, and must not leave them at random values.
            self.network.weights[0].data[1] = 0

    def state_size(self, components: int) -> int:
        """One stress for each branch."""
        self.check_components(components)
        return self.classical.state_size(components)

    def rate_factors(self, stress: Tensor) -> Tensor:
        """(points, branches): how many times faster than in the classical law each branch relaxes."""
        scaled = stress / (self.scales or _UNSCALED).stress
        if self.dimension is None:
            # The floor under the root keeps its slope finite at rest.
            size = torch.sqrt(von_mises_squared(2 * scaled) + 0.01) - 1
            inputs = torch.cat([size, spherical(2 * scaled)[:, :1]], dim=1)
        else:
            inputs = torch.asinh(KNEE * scaled) / 2
        return torch.exp(WIDEST_FACTOR * torch.tanh(self.network(inputs) / WIDEST_FACTOR))

    def step(self, strain_increment: Tensor, state: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """The classical step, with each branch's time stretched by its factor."""
        return self.classical.step(strain_increment, state, dt, self.rate_factors)

    def elastic_stress(self, strain: Tensor) -> Tensor:
        """The springs are the classical law's."""
        return self.classical.elastic_stress(strain)


class NeuralStress(Learned):
    """The new stress is a network of the last stress and strain, plus `stiffness` times the new strain.

    Nothing makes it stable, and it holds only at the time step of its training. `stiffness` is one number
    for a lab record, and otherwise a matrix as in `Anisotropic`: 3 by 3 in plane strain, 6 by 6 in 3D.
    """

    depends_on_step = True

    def __init__(
        self, stiffness: Value, *, hidden: Sequence[int] = (20, 20, 20), activation: str = "tanh", seed: int = 0
    ) -> None:
        spring = Anisotropic([[stiffness]] if isinstance(stiffness, int | float) else stiffness)
        size = spring.stiffness.shape[-1]
        super().__init__({1: 1, 3: 2, 6: 3}[size], {"hidden": list(hidden), "activation": activation})
        self.classical = spring
        self.network = Network(2 * size, size, hidden, activation, seed)
        # Plane strain neither feels nor tells the stress out of its plane.
        kept = torch.eye(4, dtype=torch.float64)[:, [0, 1, 3]] if size == 3 else torch.eye(size, dtype=torch.float64)
        self.register_buffer("kept", kept, persistent=False)

    def state_size(self, components: int) -> int:
        """The stress, then the strain."""
        self.check_components(components)
        return 2 * components

    def step(self, strain_increment: Tensor, state: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """The network learns only the difference from an elastic step, and that less its value at rest."""
        stress, strain = state.chunk(2, dim=-1)
        scales = self.scales or _UNSCALED
        kept = self.get_buffer("kept")
        inputs = torch.cat([stress @ kept * (2 / scales.stress), strain @ kept * (2 / scales.strain)], dim=1)
        outputs = self.network(torch.cat([inputs, inputs.new_zeros(1, inputs.shape[1])]))
        learned = (outputs[:-1] - outputs[-1]) @ kept.T * (scales.stress / 50)
        stress = stress + learned + self.classical.elastic_stress(strain_increment)
        return stress, torch.cat([stress, strain + strain_increment], dim=-1)

    def elastic_stress(self, strain: Tensor) -> Tensor:
        """The stiffness times the strain."""
        return self.classical.elastic_stress(strain)
