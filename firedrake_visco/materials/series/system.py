"""The equations of a law in series, in PyTorch."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from firedrake_visco.constants import GAS_CONSTANT
from firedrake_visco.errors import InputError
from firedrake_visco.materials.mandel import spherical
from firedrake_visco.materials.series.compaction import Preconsolidation


class System:
    """They are written in y: the stress over `stiffness`, and then each mechanism's variables."""

    def __init__(self, law: Any, mechanisms: Sequence[Any], at_rest: Tensor) -> None:
        bulk, shear = law.moduli()
        self.stiffness = 2 * shear
        self._constrained_modulus = bulk + 4 / 3 * shear
        self._bulk_excess = 3 * bulk / self.stiffness - 1
        self._law = law
        self._at_rest = at_rest
        self._mechanisms = mechanisms
        self._sizes = [at_rest.shape[-1], *(item.variable_count(at_rest.shape[-1]) for item in mechanisms)]

    def spring(self, strain: Tensor) -> Tensor:
        """C ε / 2G."""
        return strain + self._bulk_excess * spherical(strain)

    def rate(self, values: Tensor) -> Tensor:
        """y′ at a fixed strain."""
        scaled_stress, *variables = values.split(self._sizes, dim=-1)
        stress = scaled_stress * self.stiffness
        total = torch.zeros_like(stress)
        variable_rates = []
        for mechanism, own in zip(self._mechanisms, variables, strict=True):
            strain_rate, variable_rate = self._rates_of(mechanism, stress, own)
            total = total + strain_rate
            variable_rates.append(variable_rate)
        return torch.cat([-self.spring(total), *variable_rates], dim=-1)

    def return_map(self, values: Tensor) -> Tensor:
        """y after what yields at once has done so."""
        scaled_stress, *variables = values.split(self._sizes, dim=-1)
        for number, mechanism in enumerate(self._mechanisms):
            if isinstance(mechanism, Preconsolidation):
                trial = scaled_stress * self.stiffness
                strain, change = mechanism.slip(trial, variables[number], self._at_rest, self._constrained_modulus)
                scaled_stress = scaled_stress - self.spring(strain)
                variables[number] = variables[number] + change
        return torch.cat([scaled_stress, *variables], dim=-1)

    def _rates_of(self, mechanism: Any, stress: Tensor, variables: Tensor) -> tuple[Tensor, Tensor]:
        if isinstance(mechanism, Preconsolidation):
            return torch.zeros_like(stress), torch.zeros_like(variables)
        name = type(mechanism).__name__
        try:
            # Copies, so that a rate may change its arguments in place.
            rates = mechanism.rate(stress.clone(), variables.clone(), self._at_rest.clone())
        except InputError as error:
            raise InputError(f"{name}.rate cannot be used: {str(error).rstrip('.')}.") from None
        if not isinstance(rates, tuple | list):
            rates = (rates, variables[..., :0])
        if [getattr(rate, "shape", None) for rate in rates] != [stress.shape, variables.shape]:
            raise InputError(
                f"{name}.rate must return a strain rate shaped like the stress and, if its variable_count is not "
                "zero, the rates of its variables."
            )
        if mechanism.activation_energy is None:
            return rates[0], rates[1]
        coldness = 1 / self._law.temperature - 1 / self._law.reference_temperature
        arrhenius = torch.exp(-mechanism.activation_energy / GAS_CONSTANT * coldness)
        return arrhenius * rates[0], arrhenius * rates[1]
