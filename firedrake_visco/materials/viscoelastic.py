"""Laws of springs and dashpots. They flow in shear; the volume answers elastically."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from firedrake_visco.errors import InputError
from firedrake_visco.materials.elastic import ElasticConstants, Isotropic
from firedrake_visco.materials.mandel import deviator, hooke, shear_stress, spherical
from firedrake_visco.materials.properties import NON_NEGATIVE, POSITIVE, POSITIVE_OR_INFINITE, Property, Range, Value
from firedrake_visco.materials.relaxation import Integrator, checked, relax


def as_viscosity(value: Value, label: str = "viscosity") -> Property:
    """A viscosity. An infinite one makes its dashpot rigid."""
    return Property(value, label, "Pa*s", POSITIVE_OR_INFINITE)


class Branched(Isotropic):
    """Maxwell branches side by side. The state is each branch's stress; the first also holds the mean."""

    branch_count = 1

    def __init__(self, constants: ElasticConstants, integrator: Integrator, shear_range: Range = POSITIVE) -> None:
        super().__init__(constants, shear_range)
        self.integrator = checked(integrator)

    def spectrum(self, shear_modulus: Tensor, stress: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each branch's shear modulus and rate of relaxation, given the stress at the step's start."""
        raise NotImplementedError

    def state_size(self, components: int) -> int:
        """One stress for each branch."""
        return self.branch_count * components

    def step(
        self, strain_increment: Tensor, state: Tensor, dt: float, rate_factor: Callable[[Tensor], Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Relax each branch on its own, and add them up. `haste` maps the stress to a factor on each one's rate."""
        bulk, shear = self.moduli()
        before = state.split(strain_increment.shape[-1], dim=-1) if self.branch_count > 1 else [state]
        total = _total(before)
        times = (dt * rate_factor(total)).split(1, dim=-1) if rate_factor else [dt] * len(before)
        after = [
            relax(deviator(stress), shear_stress(strain_increment, modulus), time * rate, self.integrator)
            for stress, time, (modulus, rate) in zip(before, times, self.spectrum(shear, total), strict=True)
        ]
        after[0] = after[0] + spherical(before[0]) + 3 * bulk * spherical(strain_increment)
        return _total(after), torch.cat(after, dim=-1) if len(after) > 1 else after[0]

    def elastic_stress(self, strain: Tensor) -> Tensor:
        """All the springs at once."""
        bulk, shear = self.moduli()
        return hooke(strain, bulk, _total([modulus for modulus, _ in self.spectrum(shear, 0 * strain)]))


def _total(parts: Sequence[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])


class Maxwell(Branched):
    """A spring and a dashpot in series.

    `viscosity` may be a function or a network that maps the stress at a step's start to (points, 1).
    """

    def __init__(
        self,
        *,
        viscosity: Value | Callable[[Tensor], Tensor],
        integrator: Integrator = "second-order",
        **constants: Unpack[ElasticConstants],
    ) -> None:
        super().__init__(constants, integrator)
        self.viscosity = viscosity if callable(viscosity) else as_viscosity(viscosity)
        self.linearity = "affine" if callable(viscosity) else "linear"

    def spectrum(self, shear_modulus: Tensor, stress: Tensor) -> list[tuple[Tensor, Tensor]]:
        """One branch."""
        viscosity = self.viscosity(stress) if callable(self.viscosity) else self.viscosity
        return [(shear_modulus, shear_modulus / viscosity)]

    elastic_stress = Isotropic.elastic_stress


class Branch(torch.nn.Module):
    """One spring and dashpot of a `GeneralizedMaxwell` law."""

    def __init__(self, shear_modulus: Value, viscosity: Value) -> None:
        super().__init__()
        self.shear_modulus = Property(shear_modulus, "shear_modulus", "Pa")
        self.viscosity = as_viscosity(viscosity)


class GeneralizedMaxwell(Branched):
    """Maxwell branches beside a lasting spring. The elastic constants are that spring's; its shear may be 0."""

    def __init__(
        self,
        *,
        branches: Sequence[Branch],
        integrator: Integrator = "second-order",
        **constants: Unpack[ElasticConstants],
    ) -> None:
        super().__init__(constants, integrator, NON_NEGATIVE)
        if not branches:
            raise InputError("branches is empty. Give at least one, or use the elastic law.")
        self.branches: Any = torch.nn.ModuleList(branches)
        self.branch_count = len(branches) + 1

    def spectrum(self, shear_modulus: Tensor, stress: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The lasting spring is a branch that never relaxes."""
        parts = [(branch.shear_modulus, branch.viscosity) for branch in self.branches]
        return [(shear_modulus, 0 * shear_modulus), *((modulus, modulus / viscosity) for modulus, viscosity in parts)]


class StandardLinearSolid(Branched):
    """One Maxwell branch, of `branch_modulus` and `viscosity`, beside the elastic constants' lasting spring."""

    branch_count = 2

    def __init__(
        self,
        *,
        branch_modulus: Value,
        viscosity: Value,
        integrator: Integrator = "second-order",
        **constants: Unpack[ElasticConstants],
    ) -> None:
        super().__init__(constants, integrator)
        self.branch_modulus = Property(branch_modulus, "branch_modulus", "Pa")
        self.viscosity = as_viscosity(viscosity)

    def spectrum(self, shear_modulus: Tensor, stress: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The lasting spring is a branch that never relaxes."""
        return [(shear_modulus, 0 * shear_modulus), (self.branch_modulus, self.branch_modulus / self.viscosity)]


class Burgers(Branched):
    """A Maxwell element, for the steady creep, in series with a Kelvin-Voigt one for the transient."""

    branch_count = 2

    def __init__(
        self,
        *,
        viscosity: Value,
        kelvin_modulus: Value,
        kelvin_viscosity: Value,
        integrator: Integrator = "second-order",
        **constants: Unpack[ElasticConstants],
    ) -> None:
        super().__init__(constants, integrator)
        self.viscosity = as_viscosity(viscosity)
        self.kelvin_modulus = Property(kelvin_modulus, "kelvin_modulus", "Pa")
        self.kelvin_viscosity = Property(kelvin_viscosity, "kelvin_viscosity", "Pa*s")

    def spectrum(self, shear_modulus: Tensor, stress: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The two branches side by side that behave exactly like the elements in series."""
        steady = shear_modulus / self.viscosity
        kelvin = self.kelvin_modulus / self.kelvin_viscosity
        coupling = shear_modulus / self.kelvin_viscosity
        gap = torch.sqrt((steady + coupling - kelvin) ** 2 + 4 * coupling * kelvin)
        fast = (steady + coupling + kelvin + gap) / 2
        slow = steady * kelvin / fast
        share = (fast - kelvin) / gap
        return [(shear_modulus * share, fast), (shear_modulus * (1 - share), slow)]


class KelvinVoigt(Isotropic):
    """A spring and a dashpot side by side."""

    def __init__(
        self, *, viscosity: Value, integrator: Integrator = "second-order", **constants: Unpack[ElasticConstants]
    ) -> None:
        super().__init__(constants)
        self.viscosity = Property(viscosity, "viscosity", "Pa*s")
        self.integrator = checked(integrator)
        self.linearity = "linear" if integrator == "backward-euler" else "affine"

    def state_size(self, components: int) -> int:
        """The spring's stress; at second order also the last step's mean strain rate and its length."""
        return components if self.linearity == "linear" else 2 * components + 1

    def step(self, strain_increment: Tensor, state: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """Second order is BDF2, which unlike the trapezoidal rule does not ring after a kink in the strain."""
        spring, *memory = state.split(strain_increment.shape[-1], dim=-1)
        spring = spring + self.elastic_stress(strain_increment)
        rate = strain_increment / dt
        if not memory:
            return spring + shear_stress(rate, self.viscosity), spring
        last_rate, last_dt = memory
        # The rate before a start or a sudden jump says nothing about the rate after it.
        reach = (last_dt > 1e-3 * dt) * dt / (dt + last_dt)
        stress = spring + shear_stress(rate + reach * (rate - last_rate), self.viscosity)
        return stress, torch.cat([spring, rate, torch.zeros_like(last_dt) + dt], dim=-1)
