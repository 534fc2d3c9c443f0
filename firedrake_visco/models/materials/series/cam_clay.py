"""Modified Cam-clay (Roscoe and Burland, 1968)."""

import torch
from torch import Tensor

from firedrake_visco.models.materials.declaration import Parameter, StateVariable
from firedrake_visco.models.materials.mandel import mean_stress, unit_tensor, von_mises_squared
from firedrake_visco.models.materials.series.creep import shear_flow
from firedrake_visco.models.materials.series.yielding import Yielding

# In Pa. It keeps the logarithms finite in rock that has no stress.
MIN_PRESSURE = 1e-6


class CamClay(Yielding):
    """Modified Cam-clay: q² / M² + p² ≤ p p_c, where q is the von Mises stress and p the mean effective compression.

    The plastic strain is normal to that ellipse. The ellipse's size p_c grows by a factor of e for each plastic loss of
    volume of λ* − κ*, and shrinks as the clay dilates, until it shears at the critical state q = M p. The spring
    follows the pressure too: its bulk modulus is p / κ*. So a law with this mechanism takes a `shear_modulus` in place
    of the elastic pair. It needs an initial stress. λ* and κ* are the usual λ and κ over one plus the void ratio.

    Example:
        >>> # Under all-round stress, clay loses the volume λ* ln 2 as it doubles, and then regains κ* ln 2.
        >>> indices = {"compression_index": 0.09, "swelling_index": 0.01}
        >>> clay = fv.preset("cam-clay", shear_modulus=5e6, critical_slope=1, **indices)
        >>> stress = np.array([-1e5, -2e5, -1e5])
        >>> test = fv.Record(np.arange(3.0), np.zeros(3), stress, radial_stress=stress)
        >>> volume = 3 * fv.LabTest(clay, predict="strain", kind="triaxial").run(test)
        >>> (volume[1:] / np.log(2)).round(6).tolist()
        [-0.1, -0.09]
    """

    needs_initial_stress = True
    has_volume_spring = True

    critical_slope = Parameter("", "M, which is q / p at the critical state", guess=1.0, fit_bounds=(0.1, 3))
    compression_index = Parameter(
        "",
        "λ* − κ*, the plastic strain for each factor of e in the stress",
        guess=lambda test: test.compression_index / 2,
    )
    swelling_index = Parameter(
        "", "κ*, the elastic strain for each factor of e in the stress", guess=lambda test: test.compression_index / 10
    )
    overconsolidation = Parameter(
        "",
        "The size of the initial yield ellipse, divided by that of the ellipse through the initial stress",
        at_least=1,
        default=1,
        guess=lambda test: 1 + 2 * test.offset**2,
        fit_bounds=(1, 1000),
    )
    plastic_compaction = StateVariable("", "The plastic loss of volume")

    def yield_function(self, stress: Tensor, variables: Tensor, at_rest: Tensor) -> Tensor:
        """The logarithm of the size of the ellipse through the stress, over p_c. It is nearly linear in the strain."""
        return torch.log(self._size_through(stress) / self._size(variables, at_rest))

    def flow(self, stress: Tensor, variables: Tensor, at_rest: Tensor) -> tuple[Tensor, Tensor]:
        """The normal to the ellipse, over its size."""
        size = self._size(variables, at_rest)
        compaction = 2 * _pressure(stress) / size - 1
        strain = shear_flow(stress, 6 / (self.critical_slope**2 * size)) - compaction / 3 * unit_tensor(stress)
        return strain, compaction

    def mean_stress_after(self, swelling: Tensor, at_rest: Tensor) -> Tensor:
        """In Pa, after that elastic gain of volume since rest."""
        return -_pressure(at_rest) * torch.exp(-swelling / self.swelling_index)

    def swelling_under(self, stress: Tensor, at_rest: Tensor) -> Tensor:
        """The reverse of `mean_stress_after`."""
        return self.swelling_index * torch.log(_pressure(at_rest) / _pressure(stress))

    def _size(self, variables: Tensor, at_rest: Tensor) -> Tensor:
        return self.overconsolidation * self._size_through(at_rest) * torch.exp(variables / self.compression_index)

    def _size_through(self, stress: Tensor) -> Tensor:
        pressure = _pressure(stress)
        return pressure + von_mises_squared(stress) / (self.critical_slope**2 * pressure)


def _pressure(stress: Tensor) -> Tensor:
    return (-mean_stress(stress)).clamp(min=MIN_PRESSURE)
