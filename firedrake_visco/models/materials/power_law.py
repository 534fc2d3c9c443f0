"""Power-law creep."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from firedrake_visco.models.materials.declaration import Parameter
from firedrake_visco.models.materials.elastic import Isotropic
from firedrake_visco.models.materials.mandel import deviator, shear_stress, spherical, von_mises_squared
from firedrake_visco.models.materials.native.kernel import FOLDER, Equations, Kernel
from firedrake_visco.models.materials.relaxation import Integrator, checked, relax

MAX_ITERATIONS = 100


class PowerLaw(Isotropic):
    """Power-law creep: s′ + (G / η) (q / σ_ref)ⁿ⁻¹ s = 2G e′, where q is the von Mises stress.

    s and e are the deviators of stress and strain, G is the shear modulus, and a prime is a time derivative. The volume
    responds elastically. Each parameter may vary in space, and is kept as a `Property` under its argument's name.

    Example:
        >>> # A shear stress τ has q = √3 τ. At twice the reference stress, the viscosity is a quarter of η, so the
        >>> # strain is τ / G + 4 τ t / η.
        >>> salt = fv.PowerLaw(
        ...     bulk_modulus=2e9, shear_modulus=1e9, viscosity=1e16, exponent=3, reference_stress=3**0.5 * 1e6
        ... )
        >>> creep = fv.Record(times=np.array([0, 5e6, 1e7]), strain=np.zeros(3), stress=np.full(3, 2e6))
        >>> fv.LabTest(salt, predict="strain").run(creep).round(5).tolist()
        [0.002, 0.006, 0.01]
    """

    linearity = "nonlinear"

    viscosity = Parameter("Pa*s", "η, the effective viscosity where the von Mises stress is `reference_stress`")
    exponent = Parameter(
        "", "n, at least 1. The creep rate grows as the stress to this power", at_least=1, guess=1.5, fit_bounds=(1, 10)
    )
    reference_stress = Parameter("Pa", "σ_ref, the von Mises stress at which `viscosity` holds")

    def __init__(self, *, integrator: Integrator = "second-order", **values: object) -> None:
        super().__init__(**values)
        self.integrator = checked(integrator)

    def step(self, strain_increment: Tensor, state: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """Solve for the viscosity that agrees with the stress that it leads to. Tensors are (points, components)."""
        step = _Step(self, strain_increment, state, dt)
        stress = step.stress(_root(step.residual, step.upper_bound().detach()))
        return stress, stress

    def initial_state(self, stress: Tensor) -> Tensor:
        """The state is the stress."""
        return stress

    def kernel(self, components: int) -> Kernel:
        """`step` as it is compiled."""

        def evaluate(strain_increment: Tensor, state: Tensor, dt: Tensor, log_step: Tensor) -> dict[str, Tensor]:
            step = _Step(self, strain_increment, state, dt)
            return {"prepare": step.upper_bound(), "residual": step.residual(log_step), "stress": step.stress(log_step)}

        solver = [FOLDER / "root.hpp"]
        return Kernel(self, Equations(evaluate, components, components, 1, components, solver, "", self.integrator))


class _Step:
    """The unknown at each point is ln h, where h = G Δt / viscosity is the step over the relaxation time at its end."""

    def __init__(self, law: PowerLaw, strain_increment: Tensor, state: Tensor, dt: float | Tensor) -> None:
        bulk, shear = law.moduli()
        self._law = law
        self._reference_log_step = torch.log(dt * shear / law.viscosity)
        self._end_spherical = spherical(state) + 3 * bulk * spherical(strain_increment)
        self._start_deviator = deviator(state)
        self._elastic_increment = shear_stress(strain_increment, shear)
        self._start_squared = von_mises_squared(self._start_deviator)
        self._start_log_step = self._log_step_at(self._start_squared)

    def upper_bound(self) -> Tensor:
        """Of ln h. Relaxation only shrinks the two parts of the stress, and |a + b|² ≤ 2 (|a|² + |b|²)."""
        return self._log_step_at(2 * (self._start_squared + von_mises_squared(self._elastic_increment)))

    def residual(self, log_step: Tensor) -> Tensor:
        """A trial ln h, less that of the stress which it leads to."""
        return log_step - self._log_step_at(von_mises_squared(self._end_deviator(log_step)))

    def stress(self, log_step: Tensor) -> Tensor:
        """At the step's end."""
        return self._end_spherical + self._end_deviator(log_step)

    def _log_step_at(self, stress_squared: Tensor) -> Tensor:
        """ln h = ln(G Δt / η) + (n − 1) ln(q / σ_ref), from q². Both are (points, 1)."""
        # The floor keeps the logarithm finite at rest.
        ratio_squared = stress_squared / self._law.reference_stress**2 + 1e-60
        return self._reference_log_step + (self._law.exponent - 1) / 2 * torch.log(ratio_squared)

    def _end_deviator(self, log_step: Tensor) -> Tensor:
        integrator = self._law.integrator
        step_over_relaxation_time = log_step.exp()
        if integrator == "backward-euler":
            return relax(self._start_deviator, self._elastic_increment, step_over_relaxation_time, integrator)
        # The old stress decays at the step's mean rate, and the increment at the rate of its end.
        decay = torch.exp(-step_over_relaxation_time * _mean_rate_over_end_rate(self._start_log_step - log_step))
        unstressed = torch.zeros_like(self._elastic_increment)
        relaxed_increment = relax(unstressed, self._elastic_increment, step_over_relaxation_time, integrator)
        return decay * self._start_deviator + relaxed_increment


def _mean_rate_over_end_rate(log_ratio: Tensor) -> Tensor:
    """The mean rate of relaxation in a step over that at its end, from x = ln(start rate / end rate).

        x / (1 − exp(−x)) + (exp(min(x, 0)) − 1)² / 2

    While stress relaxes, the viscosity grows linearly in time, which makes the first term exact for any step. The
    second is of second order, and lets a long step under a rising load forget the stress that it began with.
    """
    is_small = log_ratio.abs() < 1e-4
    series = 1 + log_ratio / 2 + log_ratio**2 / 12
    # Autograd goes through both sides of `where`, so the unused one must not divide by zero or overflow.
    safe = torch.where(is_small, 1.0, log_ratio.clamp(min=-300))
    relaxing = torch.where(is_small, series, safe / -torch.expm1(-safe))
    loading = torch.expm1(log_ratio.clamp(max=0)) ** 2 / 2
    return relaxing + loading


def _root(function: Callable[[Tensor], Tensor], high: Tensor) -> Tensor:
    """Each point's zero of `function` below `high`, by Newton's method with bisection. NaN if none is found.

    All tensors are (points, 1). `native/root.hpp` does the same for the compiled step.
    """
    low = torch.full_like(high, -math.inf)
    guess = high
    last_step = torch.full_like(high, math.inf)
    for _ in range(MAX_ITERATIONS):
        with torch.enable_grad():
            value = function(guess.requires_grad_())
            (slope,) = torch.autograd.grad(value.sum(), guess)
        value = value.detach()
        guess = guess.detach()
        is_unconverged = value.abs() > 1e-10 * slope.clamp(min=1)
        # A tensor on the meta device has no values to test.
        if guess.is_meta or not is_unconverged.any():
            break
        low = torch.where(value < 0, guess, low)
        high = torch.where(value < 0, high, guess)
        newton_step = value / slope.clamp(min=0.5)
        bisection_step = guess - (low + high) / 2
        stays_in_bracket = (guess - newton_step >= low) & (guess - newton_step <= high)
        # Newton's steps can swing between the bracket's ends for ever, so they must shrink.
        shrinks = newton_step.abs() <= last_step.abs() / 2
        takes_newton = (stays_in_bracket & shrinks) | ~is_unconverged | low.isinf()
        last_step = torch.where(takes_newton, newton_step, bisection_step)
        guess = guess - last_step
    # One more iteration, on the graph, has the derivatives that the implicit function theorem gives.
    return torch.where(is_unconverged, math.nan, guess - function(guess) / slope)
