"""Mechanisms by which sediment compacts. They shorten it vertically, under the vertical effective compression."""

import torch
from torch import Tensor

from firedrake_visco.materials.properties import NON_NEGATIVE, Property, Value
from firedrake_visco.materials.series.creep import logarithmic_rate
from firedrake_visco.materials.series.mechanism import Mechanism


def vertical(components: int) -> int:
    """The vertical normal component: yy in a plane and along a sample's axis, and zz otherwise."""
    return 1 if components == 4 else 2


def _compression(stress: Tensor) -> Tensor:
    index = vertical(stress.shape[-1])
    return -stress[..., index : index + 1]


def _shortening(amount: Tensor, components: int) -> Tensor:
    """The Mandel strain of a (..., 1) vertical shortening."""
    index = vertical(components)
    return torch.nn.functional.pad(-amount, (index, components - index - 1))


class Preconsolidation(Mechanism):
    """Compaction that sets in when the vertical effective compression passes its greatest so far, and then stays.

    It takes no time. Without sideways strain, the constrained modulus changes there from the elastic one to
    `virgin_modulus`. The lasting strain is vertical.

    Args:
        virgin_modulus: In Pa, at most the elastic constrained modulus. For a virgin skeletal storage S it is ρ g / S.
        preconsolidation: In Pa: how far the greatest compression lies above the initial one at first.

    Example:
        >>> # Of 3 MPa, the first is carried at 1 GPa and the other two at 0.1 GPa. Unloading is elastic.
        >>> yielding = fv.Preconsolidation(virgin_modulus=0.1e9, preconsolidation=1e6)
        >>> clay = fv.InSeries([yielding], young_modulus=1e9, poisson_ratio=0)
        >>> cycle = fv.Record(np.arange(3.0), strain=np.zeros(3), stress=np.array([0, -3e6, 0]))
        >>> fv.LabTest(clay, predict="strain", kind="oedometer").run(cycle)[1:].round(6).tolist()
        [-0.021, -0.018]
    """

    def __init__(self, *, virgin_modulus: Value, preconsolidation: Value = 0.0) -> None:
        super().__init__()
        self.virgin_modulus = Property(virgin_modulus, "virgin_modulus", "Pa")
        self.preconsolidation = Property(preconsolidation, "preconsolidation", "Pa", NON_NEGATIVE)

    def variable_count(self, components: int) -> int:
        """Its shortening."""
        return 1

    def slip(self, trial: Tensor, variables: Tensor, at_rest: Tensor, modulus: Tensor) -> tuple[Tensor, Tensor]:
        """The strain that takes a `trial` stress back to the yield stress, and the change of the variable.

        With the elastic constrained `modulus` M, the yield stress rises by H for each unit of that strain, where
        1 / H = 1 / M_virgin − 1 / M. So the strain is the excess stress over M + H.
        """
        compliance = (1 / self.virgin_modulus - 1 / modulus).clamp(min=0)
        beyond = _compression(trial) - _compression(at_rest) - self.preconsolidation
        shortening = (compliance * beyond - variables).clamp(min=0) / (1 + compliance * modulus)
        return _shortening(shortening, trial.shape[-1]), shortening


class Isotach(Mechanism):
    """Compaction whose rate follows the stress and the strain so far: ε′ = (c / t₀) (eˣ − 1)² / eˣ while x > 0.

    Here c x = b ln(σ / σ₀) − ε, where ε is its vertical shortening, σ the vertical effective compression, and σ₀ that
    at rest. Soon after a load, this is the isotach law ε′ = (c / t₀) (σ / σ₀)^(b/c) exp(−ε / c): the strain grows by c
    for each factor of e in time. Unlike that law it leaves rock at rest alone, and ends at ε = b ln(σ / σ₀) after a
    time like t₀. It needs an initial stress.

    Args:
        compression_index: b, the lasting strain for each factor of e in the stress: λ* − κ* of the soft-soil models.
        creep_index: c, their μ*. It is a few hundredths of b.
        age: t₀ in s, for which the rock seems to have crept under its initial stress. For a reference time τ and an
            overconsolidation ratio OCR, it is τ OCR^(b/c).
        activation_energy: Q in J/mol, for Arrhenius' factor.

    Example:
        >>> creep = fv.Isotach(compression_index=0.1, creep_index=0.004, age=1e12)
        >>> soil = fv.InSeries([creep], young_modulus=1e9, poisson_ratio=0.25)
        >>> # The load is doubled. From 1e7 s to 1e8 s the sample then shortens by c ln(10).
        >>> times = np.array([0, 1, 1e7, 1e8])
        >>> step = fv.Record(times, strain=np.zeros(4), stress=np.array([-1e5, -2e5, -2e5, -2e5]))
        >>> strain = fv.LabTest(soil, predict="strain", kind="oedometer").run(step)
        >>> round(float(strain[2] - strain[3]), 3)
        0.009
    """

    needs_initial_stress = True

    def __init__(
        self, *, compression_index: Value, creep_index: Value, age: Value, activation_energy: Value | None = None
    ) -> None:
        super().__init__(activation_energy)
        self.compression_index = Property(compression_index, "compression_index", "")
        self.creep_index = Property(creep_index, "creep_index", "")
        self.age = Property(age, "age", "s")

    def variable_count(self, components: int) -> int:
        """Its shortening."""
        return 1

    def rate(self, stress: Tensor, variables: Tensor, at_rest: Tensor) -> tuple[Tensor, Tensor]:
        """See `Mechanism.rate`."""
        # Under tension nothing compacts, and the floor of one pascal keeps the logarithm finite.
        ratio = _compression(stress).clamp(min=1) / _compression(at_rest).clamp(min=1)
        gap = self.compression_index * ratio.log() - variables
        shortening_rate = logarithmic_rate(gap, self.creep_index, self.age)
        return _shortening(shortening_rate, stress.shape[-1]), shortening_rate
