"""Mechanisms of creep. s is the deviator of the stress, q the von Mises stress, and a prime a time derivative."""

import torch
from torch import Tensor

from firedrake_visco.errors import InputError
from firedrake_visco.models.materials.declaration import Parameter, StateVariable
from firedrake_visco.models.materials.mandel import deviator, mean_stress, unit_tensor, von_mises
from firedrake_visco.models.materials.properties import POSITIVE_OR_INFINITE
from firedrake_visco.models.materials.series.mechanism import Mechanism

# A logarithmic rate rises to at most e to this power, so that trial stresses cannot overflow.
MAX_LOG_RATE = 200.0


def shear_flow(stress: Tensor, fluidity: Tensor) -> Tensor:
    """s / 2η, from 1 / η. The second deviator removes the first one's round-off, which a long step would magnify."""
    return fluidity / 2 * deviator(deviator(stress))


def logarithmic_rate(gap: Tensor, creep_index: Tensor, duration: Tensor) -> Tensor:
    """(c / t) (eˣ − 1)² / eˣ with x = gap / c: it closes a positive gap by c for each factor of e in time, up to t."""
    excess = (gap / creep_index).clamp(0, MAX_LOG_RATE)
    return 4 * creep_index / duration * torch.sinh(excess / 2) ** 2


class Creep(Mechanism):
    """Steady creep in shear: e′ = (q / σ_ref)ⁿ⁻¹ s / 2η.

    s is the deviator of the stress, and q the von Mises stress. With n = 1 it is linear, as pressure solution is.
    Norton's A qⁿ, the axial strain rate in a triaxial cell, has A = 1 / (3 η σ_refⁿ⁻¹).

    Example:
        >>> creep = fv.Creep(viscosity=1e16, exponent=3, reference_stress=3**0.5 * 1e6)
        >>> salt = fv.InSeries([creep], bulk_modulus=2e9, shear_modulus=1e9)
        >>> # At twice the reference stress, the shear strain is τ / G + 4 τ t / η.
        >>> held = fv.Record(times=np.array([0, 1e7]), strain=np.zeros(2), stress=np.full(2, 2e6))
        >>> fv.LabTest(salt, predict="strain").run(held).round(5).tolist()
        [0.002, 0.01]
    """

    viscosity = Parameter(
        "Pa*s",
        "η, the viscosity where q is `reference_stress`. Infinity stops the creep",
        allowed=POSITIVE_OR_INFINITE,
        guess=lambda test: test.secant_modulus * test.duration / 3,
    )
    exponent = Parameter(
        "", "n, at least 1. Without it the creep is linear", at_least=1, default=None, guess=3, fit_bounds=(1, 10)
    )
    reference_stress = Parameter(
        "Pa",
        "σ_ref, the von Mises stress at which `viscosity` holds. Give it together with an exponent",
        default=None,
        guess=lambda test: test.reference_stress,
        is_prescribed=True,
    )

    def __init__(self, **values: object) -> None:
        super().__init__(**values)
        if (self.exponent is None) != (self.reference_stress is None):
            raise InputError("exponent and reference_stress belong together. Give both, or neither for linear creep.")

    def rate(self, stress: Tensor, variables: Tensor, at_rest: Tensor) -> Tensor:
        """See `Mechanism.rate`."""
        fluidity = 1 / self.viscosity
        if self.exponent is not None:
            fluidity = fluidity * (von_mises(stress) / self.reference_stress) ** (self.exponent - 1)
        return shear_flow(stress, fluidity)


class KelvinCreep(Mechanism):
    """A transient in shear that unloading recovers: 2ηₖ e′ + 2Gₖ e = s − s₀.

    s is the deviator of the stress, and s₀ that at rest.

    Example:
        >>> transient = fv.KelvinCreep(kelvin_modulus=1e9, kelvin_viscosity=1e13)
        >>> rock = fv.InSeries([transient], bulk_modulus=2e9, shear_modulus=1e9)
        >>> held = fv.Record(times=np.array([0, 1e6]), strain=np.zeros(2), stress=np.full(2, 1e6))
        >>> fv.LabTest(rock, predict="strain").run(held).round(5).tolist()
        [0.001, 0.002]
    """

    kelvin_modulus = Parameter(
        "Pa", "Gₖ, the shear modulus of the transient", guess=lambda test: 3 * test.secant_modulus
    )
    kelvin_viscosity = Parameter(
        "Pa*s", "ηₖ, the viscosity of the transient", guess=lambda test: 3 * test.secant_modulus * test.time
    )

    def variable_count(self, components: int) -> int:
        """Its strain."""
        return components

    def rate(self, stress: Tensor, variables: Tensor, at_rest: Tensor) -> tuple[Tensor, Tensor]:
        """See `Mechanism.rate`."""
        strain_rate = shear_flow(stress - at_rest - 2 * self.kelvin_modulus * variables, 1 / self.kelvin_viscosity)
        return strain_rate, strain_rate


class Hardening(Mechanism):
    """A transient in shear that stays after unloading, and hardens towards the limit ζ* = εₜ (q / σ_ref)ᵐ.

    ζ is its axial strain in a triaxial cell, and q the von Mises stress. It flows along the deviator of the stress, at
    the rate ζ′ = (c / tₜ) (eˣ − 1)² / eˣ while x = (ζ* − ζ) / c is positive. So under a held load the strain grows by c
    for each factor of e in time, until ζ* − ζ = c ln(1 + tₜ / t) dies out. Rock at rest has reached the limit of its
    initial stress. The rate begins smoothly, so gradients have no jump where a point starts to flow. An activation
    energy changes the pace, and not the limit.

    Example:
        >>> transient = fv.Hardening(
        ...     transient_strain=0.02, transient_exponent=3, transient_time=1e4, creep_index=0.001, reference_stress=1e7
        ... )
        >>> salt = fv.InSeries([transient], young_modulus=10e9, poisson_ratio=0.25)
        >>> # After tₜ, the transient is ln(2) c short of its limit.
        >>> held = fv.Record(np.array([0, 1e4]), strain=np.array([-1e-3, 0]), stress=np.full(2, -10e6))
        >>> fv.LabTest(salt, predict="strain", kind="uniaxial").run(held)[-1].round(4).item()
        -0.0203
    """

    transient_strain = Parameter("", "εₜ, the limit at `reference_stress`", guess=lambda test: 2 * test.strain)
    transient_exponent = Parameter("", "m, at least 1", at_least=1, guess=2, fit_bounds=(1, 10))
    transient_time = Parameter("s", "tₜ, roughly how long the transient lasts", guess=lambda test: 1000 * test.duration)
    creep_index = Parameter("", "c, the strain for each factor of e in time", guess=lambda test: test.strain / 20)
    reference_stress = Parameter(
        "Pa",
        "σ_ref, the von Mises stress at which `transient_strain` holds",
        guess=lambda test: test.reference_stress,
        is_prescribed=True,
    )
    transient_creep = StateVariable("", "The equivalent transient strain since rest")

    def rate(self, stress: Tensor, variables: Tensor, at_rest: Tensor) -> tuple[Tensor, Tensor]:
        """See `Mechanism.rate`."""
        equivalent = von_mises(stress)
        limit = self._limit(equivalent) - self._limit(von_mises(at_rest))
        # A stage of the integrator may overshoot to below zero, which must not make unstressed rock flow.
        gap = self.transient_strain * limit - variables.clamp(min=0)
        hardening_rate = logarithmic_rate(gap, self.creep_index, self.transient_time)
        return shear_flow(stress, 3 * hardening_rate / equivalent), hardening_rate

    def _limit(self, equivalent: Tensor) -> Tensor:
        return (equivalent / self.reference_stress) ** self.transient_exponent


class VolumeCreep(Mechanism):
    """Linear creep in volume: η_v θ′ + K_v θ = p − p₀.

    θ is its change of volume, p the mean effective stress, and p₀ that at rest.

    Example:
        >>> # A third of the axial stress is mean stress, and a third of the change of volume is axial strain.
        >>> sand = fv.InSeries([fv.VolumeCreep(bulk_viscosity=1e15)], young_modulus=9e9, poisson_ratio=0.25)
        >>> held = fv.Record(np.array([0, 1e6]), strain=np.array([-1e-3, 0]), stress=np.full(2, -9e6))
        >>> fv.LabTest(sand, predict="strain", kind="uniaxial").run(held).round(5).tolist()
        [-0.001, -0.002]
    """

    bulk_viscosity = Parameter(
        "Pa*s",
        "η_v, the viscosity in volume",
        guess=lambda test: test.secant_modulus * test.duration**0.7 * test.time**0.3,
    )
    creep_modulus = Parameter(
        "Pa",
        "K_v, which bounds the creep. With zero it goes on for as long as the load does",
        at_least=0,
        default=0,
        guess=lambda test: test.secant_modulus,
    )
    volume_creep = StateVariable("", "The volume strain by creep, positive in expansion")

    def rate(self, stress: Tensor, variables: Tensor, at_rest: Tensor) -> tuple[Tensor, Tensor]:
        """See `Mechanism.rate`."""
        volume_rate = (mean_stress(stress - at_rest) - self.creep_modulus * variables) / self.bulk_viscosity
        return volume_rate / 3 * unit_tensor(stress), volume_rate
