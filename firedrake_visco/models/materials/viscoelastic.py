"""Laws of springs and dashpots. They flow in shear; the volume responds elastically."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from firedrake_visco.common.constants import MIN_KELVINS
from firedrake_visco.errors import InputError
from firedrake_visco.models.materials.declaration import Declared, Parameter
from firedrake_visco.models.materials.elastic import Isotropic
from firedrake_visco.models.materials.mandel import deviator, hooke, shear_stress, spherical
from firedrake_visco.models.materials.properties import NON_NEGATIVE, POSITIVE_OR_INFINITE, Value
from firedrake_visco.models.materials.relaxation import Integrator, checked, relax
from firedrake_visco.models.materials.scales import Scales
from firedrake_visco.models.materials.shift import arrhenius_shift, wlf_shift

# BDF2 restarts after a step that was shorter than this share of the present one.
MIN_STEP_RATIO = 1e-3


class Branched(Isotropic):
    """Maxwell branches side by side. The state is each branch's stress; the first also holds the mean."""

    branch_count = 1

    def __init__(self, *, integrator: Integrator = "second-order", **values: object) -> None:
        super().__init__(**values)
        self.integrator = checked(integrator)

    def spectrum(self, shear_modulus: Tensor, stress: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each branch's shear modulus G in Pa and its rate of relaxation G / η in 1/s, of shape () or (points, 1).

        `stress` is that at the step's start, (points, components).
        """
        raise NotImplementedError

    def state_size(self, components: int) -> int:
        """One stress for each branch."""
        return self.branch_count * components

    def initial_state(self, stress: Tensor) -> Tensor:
        """The first branch holds it all: that is the lasting spring, where there is one."""
        return torch.nn.functional.pad(stress, (0, (self.branch_count - 1) * stress.shape[-1]))

    def step(
        self, strain_increment: Tensor, state: Tensor, dt: float, rate_factor: Callable[[Tensor], Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Relax each branch on its own, and add them up.

        Args:
            strain_increment: (points, components).
            state: (points, branches × components).
            dt: In s.
            rate_factor: Maps the stress at the step's start to (points, branches) factors on the rates of relaxation.

        Returns:
            The stress, (points, components), and the next state.
        """
        bulk, shear = self.moduli()
        # With one branch, skipping the split and the join saves two operations in every step.
        has_one_branch = self.branch_count == 1
        start_stresses = [state] if has_one_branch else state.split(strain_increment.shape[-1], dim=-1)
        start_stress = _total(start_stresses)
        branch_steps: Sequence[Tensor | float] = [dt] * self.branch_count
        if rate_factor is not None:
            branch_steps = (dt * rate_factor(start_stress)).split(1, dim=-1)

        spectrum = self.spectrum(shear, start_stress)
        end_stresses = []
        for stress, branch_dt, (modulus, rate) in zip(start_stresses, branch_steps, spectrum, strict=True):
            elastic_increment = shear_stress(strain_increment, modulus)
            end_stresses.append(relax(deviator(stress), elastic_increment, branch_dt * rate, self.integrator))
        end_stresses[0] = end_stresses[0] + spherical(start_stresses[0]) + 3 * bulk * spherical(strain_increment)
        new_state = end_stresses[0] if has_one_branch else torch.cat(end_stresses, dim=-1)
        return _total(end_stresses), new_state

    def elastic_stress(self, strain: Tensor) -> Tensor:
        """The stress of all the springs at once. Both it and the strain are (points, components)."""
        bulk, shear = self.moduli()
        spectrum = self.spectrum(shear, torch.zeros_like(strain))
        instant_shear = _total([modulus for modulus, _ in spectrum])
        return hooke(strain, bulk, instant_shear)


def _total(parts: Sequence[Tensor]) -> Tensor:
    """The sum, without the addition to zero that `sum` begins with."""
    return sum(parts[1:], parts[0])


def _lasting_branch(shear_modulus: Tensor) -> tuple[Tensor, Tensor]:
    """A spring alone is a branch that relaxes at a rate of zero."""
    return shear_modulus, torch.zeros_like(shear_modulus)


class Maxwell(Branched):
    """A spring and a dashpot in series, flowing in shear: s′ + (G / η) s = 2G e′.

    s and e are the deviators of stress and strain, G is the shear modulus, and a prime is a time derivative. The volume
    responds elastically. Each parameter may vary in space, and is kept as a `Property` under its argument's name.

    Example:
        >>> # A shear strain of 0.001 is applied within a second, and held for one relaxation time, η / G. The stress
        >>> # falls from 10 MPa to 10 / e.
        >>> salt = fv.Maxwell(shear_modulus=10e9, poisson_ratio=0.27, viscosity=1e17)
        >>> salt.viscosity.value
        1e+17
        >>> held = fv.Record(times=np.array([0, 1, 1e7]), strain=np.array([0, 1e-3, 1e-3]), stress=np.zeros(3))
        >>> (fv.LabTest(salt).run(held) / 1e6).round(2).tolist()
        [0.0, 10.0, 3.68]
    """

    viscosity = Parameter(
        "Pa*s",
        "η. Infinity makes the dashpot rigid. In a script it may also be a function or a `torch.nn.Module` from the "
        "Mandel stress at a step's start, (points, components), to (points, 1)",
        allowed=POSITIVE_OR_INFINITE,
    )

    def _property(self, name: str, value: object) -> object:
        if not callable(value):
            return super()._property(name, value)
        self.linearity = "affine"
        return value

    def spectrum(self, shear_modulus: Tensor, stress: Tensor) -> list[tuple[Tensor, Tensor]]:
        """One branch."""
        viscosity = self.viscosity(stress) if callable(self.viscosity) else self.viscosity
        return [(shear_modulus, shear_modulus / viscosity)]

    def elastic_stress(self, strain: Tensor) -> Tensor:
        """The one spring's stress, which needs no call of a viscosity that is a function."""
        return hooke(strain, *self.moduli())


class Branch(Declared):
    """One spring and dashpot in series, of a `GeneralizedMaxwell` law: sᵢ′ + (Gᵢ / ηᵢ) sᵢ = 2Gᵢ e′.

    Each parameter may vary in space, and is kept as a `Property` under its argument's name.

    Example:
        >>> branch = fv.Branch(shear_modulus=2e9, viscosity=1e15)
        >>> branch.viscosity.value / branch.shear_modulus.value  # the relaxation time in s
        500000.0
    """

    shear_modulus = Parameter("Pa", "Gᵢ")
    viscosity = Parameter("Pa*s", "ηᵢ. Infinity makes the dashpot rigid", allowed=POSITIVE_OR_INFINITE)

    def __init__(self, shear_modulus: Value, viscosity: Value) -> None:
        super().__init__(shear_modulus=shear_modulus, viscosity=viscosity)


class GeneralizedMaxwell(Branched):
    """Maxwell branches in parallel with an equilibrium spring: s = 2G e + Σ sᵢ, with sᵢ′ + (Gᵢ / ηᵢ) sᵢ = 2Gᵢ e′.

    s and e are the deviators of stress and strain, G is the shear modulus, and a prime is a time derivative. The volume
    responds elastically. Each parameter may vary in space, and is kept as a `Property` under its argument's name.

    The elastic pair is that of the equilibrium spring. Beside `lame` or `bulk_modulus`, its shear modulus may be zero.

    This is a Prony series with the relaxation times ηᵢ / Gᵢ. A `temperature` T multiplies them all by a factor a: with
    `wlf_c1` and `wlf_c2`, log₁₀ a = −C₁ (T − T_ref) / (C₂ + T − T_ref); with an `activation_energy`,
    ln a = Q / R (1 / T − 1 / T_ref). At and below T_ref − C₂, nothing relaxes.

    Args:
        branches: A list of one or more `Branch`, each with its Gᵢ and ηᵢ.

    Attributes:
        branches: The branches in their order, as in `rock.branches[0].viscosity`.

    Example:
        >>> # Under a held shear strain of 0.001, the stress in MPa loses the share of one branch after the other.
        >>> branches = [fv.Branch(2e9, viscosity=2e13), fv.Branch(4e9, viscosity=4e19)]
        >>> rock = fv.GeneralizedMaxwell(bulk_modulus=10e9, shear_modulus=1e9, branches=branches)
        >>> times = np.array([0, 1, 1e6, 1e12])
        >>> held = fv.Record(times, strain=np.array([0, 1e-3, 1e-3, 1e-3]), stress=np.zeros(4))
        >>> (fv.LabTest(rock).run(held) / 1e6).round(2).tolist()
        [0.0, 7.0, 5.0, 1.0]
    """

    _shear_range = NON_NEGATIVE

    temperature = Parameter(
        "K",
        "T, which needs a WLF or an Arrhenius shift. In a model with heat, the solved temperature takes its place",
        at_least=MIN_KELVINS,
        default=None,
        is_prescribed=True,
    )
    reference_temperature = Parameter(
        "K", "T_ref, at which the viscosities hold", at_least=MIN_KELVINS, default=None, is_prescribed=True
    )
    wlf_c1 = Parameter("", "C₁ of the shift of Williams, Landel and Ferry", default=None)
    wlf_c2 = Parameter("K", "C₂ of that shift", default=None)
    activation_energy = Parameter("J/mol", "Q, for Arrhenius' shift", at_least=0, default=None)

    def __init__(
        self, *, branches: Sequence[Branch], integrator: Integrator = "second-order", **values: object
    ) -> None:
        super().__init__(integrator=integrator, **values)
        if not branches:
            raise InputError("branches is empty. Give at least one, or use the elastic law.")
        self.branches: Any = torch.nn.ModuleList(branches)
        self.branch_count = len(branches) + 1
        self._check_shift()

    def _check_shift(self) -> None:
        given = {name for name in ("wlf_c1", "wlf_c2", "activation_energy") if getattr(self, name) is not None}
        if given not in (set(), {"wlf_c1", "wlf_c2"}, {"activation_energy"}):
            raise InputError("A shift with the temperature takes either wlf_c1 and wlf_c2, or activation_energy.")
        if given and self.reference_temperature is None:
            raise InputError("A shift needs the reference_temperature at which the viscosities hold.")
        if given:
            self.reads_fields = ("temperature",)
        if not given and self.temperature is not None:
            raise InputError("temperature has no effect without a shift. Give wlf_c1 and wlf_c2, or activation_energy.")
        energy = self.activation_energy
        if energy is not None and ((energy > 0) & (energy < 1000)).any():
            raise InputError("activation_energy is below 1000 J/mol. If it is in kJ/mol, multiply it by 1000.")

    def _log_shift(self) -> Tensor:
        if self.wlf_c1 is not None:
            return wlf_shift(self.temperature, self.reference_temperature, self.wlf_c1, self.wlf_c2)
        return arrhenius_shift(self.temperature, self.reference_temperature, self.activation_energy)

    @classmethod
    def first_guess(cls, scales: Scales) -> dict[str, object]:
        """About one branch for each decade of time."""
        count = scales.branches or int(np.clip(round(np.log10(scales.duration / scales.shortest) - 0.2), 2, 6))
        branches = [
            {"shear_modulus": scales.modulus, "viscosity": scales.modulus * time} for time in scales.times(count)
        ]
        return scales.spring(shear_factor=0.5) | {"branches": branches}

    def spectrum(self, shear_modulus: Tensor, stress: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The lasting spring, then the branches."""
        spectrum = [_lasting_branch(shear_modulus)]
        pace = None if self.temperature is None else torch.exp(-self._log_shift())
        for branch in self.branches:
            rate = branch.shear_modulus / branch.viscosity
            spectrum.append((branch.shear_modulus, rate if pace is None else pace * rate))
        return spectrum


class StandardLinearSolid(Branched):
    """One Maxwell branch in parallel with an equilibrium spring: s = 2G e + s₁, with s₁′ + (G₁ / η) s₁ = 2G₁ e′.

    s and e are the deviators of stress and strain, G is the shear modulus, and a prime is a time derivative. The volume
    responds elastically. Each parameter may vary in space, and is kept as a `Property` under its argument's name.

    The elastic pair is that of the equilibrium spring.

    Example:
        >>> # Under a held shear strain of 0.001, the stress in MPa relaxes from that of both springs to the lasting
        >>> # one's.
        >>> rock = fv.StandardLinearSolid(bulk_modulus=10e9, shear_modulus=1e9, branch_modulus=3e9, viscosity=3e16)
        >>> held = fv.Record(times=np.array([0, 1, 1e9]), strain=np.array([0, 1e-3, 1e-3]), stress=np.zeros(3))
        >>> (fv.LabTest(rock).run(held) / 1e6).round(2).tolist()
        [0.0, 4.0, 1.0]
    """

    branch_count = 2

    branch_modulus = Parameter("Pa", "G₁, the shear modulus of the branch", guess=lambda test: test.modulus)
    viscosity = Parameter("Pa*s", "η. Infinity makes the dashpot rigid", allowed=POSITIVE_OR_INFINITE)

    def spectrum(self, shear_modulus: Tensor, stress: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The lasting spring, then the branch."""
        return [_lasting_branch(shear_modulus), (self.branch_modulus, self.branch_modulus / self.viscosity)]


class Burgers(Branched):
    """A Maxwell and a Kelvin-Voigt element in series, with the creep 2e / s = 1/G + t/η + (1 − exp(−Gₖ t / ηₖ)) / Gₖ.

    The Maxwell element gives the steady creep, and the Kelvin-Voigt one the transient. s and e are the deviators of
    stress and strain, and t is the time since s was applied. G is the shear modulus of the Maxwell element. The volume
    responds elastically. Each parameter may vary in space, and is kept as a `Property` under its argument's name.

    Example:
        >>> # After 1e7 s under a shear stress of 1 MPa, each of the three terms has given a shear strain of 0.001.
        >>> salt = fv.Burgers(
        ...     bulk_modulus=2e9, shear_modulus=1e9, viscosity=1e16, kelvin_modulus=1e9, kelvin_viscosity=1e15
        ... )
        >>> creep = fv.Record(times=np.linspace(0, 1e7, 201), strain=np.zeros(201), stress=np.full(201, 1e6))
        >>> fv.LabTest(salt, predict="strain").run(creep)[[0, -1]].round(5).tolist()
        [0.001, 0.003]
    """

    branch_count = 2

    viscosity = Parameter(
        "Pa*s",
        "η, of the Maxwell element. Infinity leaves no steady creep",
        allowed=POSITIVE_OR_INFINITE,
        guess=lambda test: test.modulus * test.times(2)[1],
    )
    kelvin_modulus = Parameter(
        "Pa", "Gₖ, the shear modulus of the Kelvin-Voigt element", guess=lambda test: test.modulus
    )
    kelvin_viscosity = Parameter(
        "Pa*s", "ηₖ, the viscosity of the Kelvin-Voigt element", guess=lambda test: test.modulus * test.times(2)[0]
    )

    def spectrum(self, shear_modulus: Tensor, stress: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The two branches side by side that behave exactly like the elements in series.

        Their rates are the roots of r² − (G/η + G/ηₖ + Gₖ/ηₖ) r + (G/η) (Gₖ/ηₖ) = 0, and their moduli follow from the
        partial fractions of the relaxation modulus (Findley, Lai and Onaran, 1976).
        """
        maxwell_rate = shear_modulus / self.viscosity
        kelvin_rate = self.kelvin_modulus / self.kelvin_viscosity
        coupling_rate = shear_modulus / self.kelvin_viscosity
        # The discriminant as a sum, and the smaller root from the product of the two, avoid cancellation.
        root_difference = torch.sqrt(
            (maxwell_rate + coupling_rate - kelvin_rate) ** 2 + 4 * coupling_rate * kelvin_rate
        )
        fast_rate = (maxwell_rate + coupling_rate + kelvin_rate + root_difference) / 2
        slow_rate = maxwell_rate * kelvin_rate / fast_rate
        fast_share = (fast_rate - kelvin_rate) / root_difference
        return [(shear_modulus * fast_share, fast_rate), (shear_modulus * (1 - fast_share), slow_rate)]

    def initial_state(self, stress: Tensor) -> Tensor:
        """The transient is over, so the branches share the deviator as their viscosities Gᵢ / rateᵢ."""
        (fast_modulus, fast_rate), (slow_modulus, slow_rate) = self.spectrum(self.moduli()[1], stress)
        slow_share = slow_modulus * fast_rate / (slow_modulus * fast_rate + fast_modulus * slow_rate)
        slow_stress = slow_share * deviator(stress)
        return torch.cat([stress - slow_stress, slow_stress], dim=-1)


class KelvinVoigt(Isotropic):
    """A spring and a dashpot side by side, in shear: s = 2G e + 2η e′.

    s and e are the deviators of stress and strain, G is the shear modulus, and a prime is a time derivative. The volume
    responds elastically. Each parameter may vary in space, and is kept as a `Property` under its argument's name.

    Args:
        integrator: `"second-order"`, which takes the strain rate by BDF2, or `"backward-euler"`.

    Example:
        >>> # At a shear strain of 0.002 that grows by 1e-9 each second, the spring carries 2 MPa and the dashpot 1 MPa.
        >>> clay = fv.KelvinVoigt(bulk_modulus=2e9, shear_modulus=1e9, viscosity=1e15)
        >>> times = np.array([0, 1e6, 2e6])
        >>> ramp = fv.Record(times, strain=1e-9 * times, stress=np.zeros(3))
        >>> round(fv.LabTest(clay).run(ramp)[-1])
        3000000
    """

    # BDF2 uses the rate of the step before, so one step cannot be checked against the same step taken in parts.
    uses_previous_step = True

    viscosity = Parameter("Pa*s", "η, the dashpot's viscosity")

    def __init__(self, *, integrator: Integrator = "second-order", **values: object) -> None:
        super().__init__(**values)
        self.integrator = checked(integrator)
        self.linearity = "linear" if integrator == "backward-euler" else "affine"

    @classmethod
    def first_guess(cls, scales: Scales) -> dict[str, object]:
        """Backward Euler keeps the law linear, and does not amplify the noise in a measured strain."""
        return super().first_guess(scales) | {"integrator": "backward-euler"}

    def state_size(self, components: int) -> int:
        """The spring's stress; at second order also the last step's mean strain rate and its length."""
        return components if self.integrator == "backward-euler" else 2 * components + 1

    def initial_state(self, stress: Tensor) -> Tensor:
        """The spring holds it all."""
        return torch.nn.functional.pad(stress, (0, self.state_size(stress.shape[-1]) - stress.shape[-1]))

    def step(self, strain_increment: Tensor, state: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """Second order is BDF2, which unlike the trapezoidal rule does not ring after a kink in the strain.

        From the mean strain rates r of this step and the last, the rate at the end is
        r + (r − r_last) Δt / (Δt + Δt_last). The strain increment and the stress are (points, components).
        """
        mean_rate = strain_increment / dt
        if self.integrator == "backward-euler":
            spring_stress = state + self.elastic_stress(strain_increment)
            return spring_stress + shear_stress(mean_rate, self.viscosity), spring_stress

        components = strain_increment.shape[-1]
        spring_stress, last_rate, last_dt = state.split([components, components, 1], dim=-1)
        spring_stress = spring_stress + self.elastic_stress(strain_increment)
        # The rate before a start or a sudden jump says nothing about the rate after it.
        extrapolation = torch.where(last_dt > MIN_STEP_RATIO * dt, dt / (dt + last_dt), 0.0)
        end_rate = mean_rate + extrapolation * (mean_rate - last_rate)
        stress = spring_stress + shear_stress(end_rate, self.viscosity)
        return stress, torch.cat([spring_stress, mean_rate, torch.zeros_like(last_dt) + dt], dim=-1)
