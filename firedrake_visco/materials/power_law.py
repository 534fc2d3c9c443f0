"""Power-law creep."""

import math
from collections.abc import Callable
from typing import Unpack

import torch
from torch import Tensor

from firedrake_visco.materials.elastic import ElasticConstants, Isotropic
from firedrake_visco.materials.mandel import deviator, shear_stress, spherical, von_mises_squared
from firedrake_visco.materials.properties import Property, Range, Value
from firedrake_visco.materials.relaxation import Integrator, checked, relax


class PowerLaw(Isotropic):
    """A Maxwell law whose creep rate grows as the von Mises stress to the power `exponent`.

    `viscosity` is the effective viscosity where the von Mises stress is `reference_stress`.
    """

    linearity = "nonlinear"

    def __init__(
        self,
        *,
        viscosity: Value,
        exponent: Value,
        reference_stress: Value,
        integrator: Integrator = "second-order",
        **constants: Unpack[ElasticConstants],
    ) -> None:
        super().__init__(constants)
        self.viscosity = Property(viscosity, "viscosity", "Pa*s")
        self.exponent = Property(exponent, "exponent", "", Range("at least 1", 1, includes_low=True))
        self.reference_stress = Property(reference_stress, "reference_stress", "Pa")
        self.integrator = checked(integrator)

    def step(self, strain_increment: Tensor, state: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """Find the viscosity that agrees with the stress it leads to. The state is the stress."""
        bulk, shear = self.moduli()
        before = deviator(state)
        added = shear_stress(strain_increment, shear)

        def log_span(stress_squared: Tensor) -> Tensor:
            level = stress_squared / self.reference_stress**2 + 1e-60
            return torch.log(dt * shear / self.viscosity) + (self.exponent - 1) / 2 * torch.log(level)

        first = log_span(von_mises_squared(before))

        def after(last: Tensor) -> Tensor:
            """The deviator, if the step spans exp(`last`) relaxation times at the viscosity of its end."""
            span = last.exp()
            if self.integrator == "backward-euler":
                return relax(before, added, span, self.integrator)
            kept = torch.exp(-span * _mean_over_last(first - last)) * before
            return kept + relax(0 * added, added, span, self.integrator)

        highest = log_span(2 * (von_mises_squared(before) + von_mises_squared(added)))
        last = _root(lambda guess: guess - log_span(von_mises_squared(after(guess))), highest.detach())
        stress = spherical(state) + 3 * bulk * spherical(strain_increment) + after(last)
        return stress, stress


def _mean_over_last(fall: Tensor) -> Tensor:
    """The mean rate of relaxation in a step over that at its end, from the logarithm of the first over the last.

    While stress relaxes, the viscosity grows linearly in time, which makes the first term exact for any step. The
    second is of second order, and lets a long step under a rising load forget the stress that it began with.
    """
    is_small = fall.abs() < 1e-4
    safe = torch.where(is_small, 1.0, fall.clamp(min=-300))
    relaxing = torch.where(is_small, 1 + fall / 2 + fall**2 / 12, safe / -torch.expm1(-safe))
    return relaxing + torch.expm1(fall.clamp(max=0)) ** 2 / 2


def _root(function: Callable[[Tensor], Tensor], high: Tensor) -> Tensor:
    """Each point's zero of `function` below `high`, by Newton's method within a bracket. NaN if none is found."""
    low = torch.full_like(high, -math.inf)
    guess = high
    last_step = torch.full_like(high, math.inf)
    for _ in range(100):
        with torch.enable_grad():
            value = function(guess.requires_grad_())
            (slope,) = torch.autograd.grad(value.sum(), guess)
        value = value.detach()
        guess = guess.detach()
        is_open = value.abs() > 1e-10 * slope.clamp(min=1)
        if guess.is_meta or not is_open.any():
            break
        low = torch.where(value < 0, guess, low)
        high = torch.where(value < 0, high, guess)
        step = value / slope.clamp(min=0.5)
        # Newton's steps can swing between the bracket's ends for ever, so they must shrink.
        is_good = (guess - step >= low) & (guess - step <= high) & (step.abs() <= last_step.abs() / 2)
        last_step = torch.where(is_good | ~is_open | low.isinf(), step, guess - (low + high) / 2)
        guess = guess - last_step
    # One more step, on the graph, carries the root's exact derivatives.
    return torch.where(is_open, math.nan, guess - function(guess) / slope)
