"""Mechanisms by which sediment compacts. They shorten it vertically, under the vertical effective compression."""

import torch
from torch import Tensor

from firedrake_visco.models.materials.declaration import Parameter, StateVariable
from firedrake_visco.models.materials.series.creep import logarithmic_rate
from firedrake_visco.models.materials.series.mechanism import Mechanism
from firedrake_visco.models.materials.series.yielding import Yielding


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


class Preconsolidation(Yielding):
    """Compaction that sets in when the vertical effective compression passes its greatest so far, and then stays.

    It takes no time. Without sideways strain, the constrained modulus changes there from the elastic one to
    `virgin_modulus`. The permanent strain is vertical.

    Example:
        >>> # Of 3 MPa, the first is carried at 1 GPa and the other two at 0.1 GPa. Unloading is elastic.
        >>> yielding = fv.Preconsolidation(virgin_modulus=0.1e9, preconsolidation=1e6)
        >>> clay = fv.InSeries([yielding], young_modulus=1e9, poisson_ratio=0)
        >>> cycle = fv.Record(np.arange(3.0), strain=np.zeros(3), stress=np.array([0, -3e6, 0]))
        >>> fv.LabTest(clay, predict="strain", kind="oedometer").run(cycle)[1:].round(6).tolist()
        [-0.021, -0.018]
    """

    has_strength = False

    virgin_modulus = Parameter(
        "Pa",
        "The constrained modulus beyond the preconsolidation. It is at most the elastic one. For a virgin skeletal "
        "storage S it is ρ g / S",
        guess=lambda test: 2 * test.modulus,
    )
    preconsolidation = Parameter(
        "Pa",
        "How far the preconsolidation stress lies above the initial vertical effective stress",
        at_least=0,
        default=0,
        guess=lambda test: test.offset / 2 * test.stress,
    )
    plastic_shortening = StateVariable("", "The permanent vertical shortening")

    def flow(self, stress: Tensor, variables: Tensor, at_rest: Tensor) -> tuple[Tensor, Tensor]:
        """Vertical."""
        unit = torch.ones_like(variables)
        return _shortening(unit, stress.shape[-1]), unit

    def _excess(self, stress: Tensor, variables: Tensor, at_rest: Tensor, constrained_modulus: Tensor) -> Tensor:
        """The shortening that this stress calls for, less that so far. Each pascal gives 1 / M_virgin − 1 / M."""
        compliance = (1 / self.virgin_modulus - 1 / constrained_modulus).clamp(min=0)
        return compliance * (_compression(stress) - _compression(at_rest) - self.preconsolidation) - variables


class Isotach(Mechanism):
    """Compaction whose rate follows the stress and the strain so far: ε′ = (c / t₀) (eˣ − 1)² / eˣ while x > 0.

    Here c x = b ln(σ / σ₀) − ε, where ε is its vertical shortening, σ the vertical effective compression, and σ₀ that
    at rest. Soon after a load, this is the isotach law ε′ = (c / t₀) (σ / σ₀)^(b/c) exp(−ε / c): the strain grows by c
    for each factor of e in time. Unlike that law it leaves rock at rest alone, and ends at ε = b ln(σ / σ₀) after a
    time like t₀. It needs an initial stress.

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

    compression_index = Parameter(
        "",
        "b, the permanent strain for each factor of e in the stress: λ* − κ* of the soft-soil models",
        guess=lambda test: test.compression_index,
    )
    creep_index = Parameter(
        "",
        "c, the μ* of the soft-soil models. It is a few hundredths of b",
        guess=lambda test: test.compression_index / 20,
    )
    age = Parameter(
        "s",
        "t₀, the time for which the rock seems to have crept under its initial stress. For a reference time τ and an "
        "overconsolidation ratio OCR, it is τ OCR^(b/c)",
        guess=lambda test: test.duration * 1e4**test.offset,
    )
    creep_shortening = StateVariable("", "The permanent vertical shortening by creep")

    def rate(self, stress: Tensor, variables: Tensor, at_rest: Tensor) -> tuple[Tensor, Tensor]:
        """See `Mechanism.rate`."""
        # Under tension nothing compacts, and the floor of one pascal keeps the logarithm finite.
        ratio = _compression(stress).clamp(min=1) / _compression(at_rest).clamp(min=1)
        gap = self.compression_index * ratio.log() - variables
        shortening_rate = logarithmic_rate(gap, self.creep_index, self.age)
        return _shortening(shortening_rate, stress.shape[-1]), shortening_rate
