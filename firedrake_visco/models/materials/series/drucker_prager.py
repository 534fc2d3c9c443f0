"""Frictional plasticity (Drucker and Prager, 1952)."""

import torch
from torch import Tensor

from firedrake_visco.errors import InputError
from firedrake_visco.models.materials.declaration import Parameter, StateVariable
from firedrake_visco.models.materials.mandel import mean_stress, unit_tensor, von_mises
from firedrake_visco.models.materials.series.creep import shear_flow
from firedrake_visco.models.materials.series.yielding import Yielding

# A tangent above this, of 79°, is an angle in degrees.
MAX_TANGENT = 5.0
# The flow dilates by this share more than it should. That lets a stress beyond the cone's tip return to the tip.
TIP_DILATION = 1e-6


class DruckerPrager(Yielding):
    """Frictional plasticity with no hardening: q ≤ M p + k, where q is the von Mises stress and p the mean compression.

    The cone meets Mohr and Coulomb's limit in triaxial compression: M = 6 sin φ / (3 − sin φ), and
    k = 6 c cos φ / (3 − sin φ). On other paths it is stronger than that limit. The plastic strain is along the stress's
    deviator, and its volume grows by M of the dilation angle ψ for each unit of its equivalent shear strain. Rock that
    is pulled beyond the cone's tip opens, and keeps the tip's stress.

    Example:
        >>> # At a friction angle of 30°, the limit under a confinement of 1 MPa is 3 × 1 MPa + 2 √3 c.
        >>> sand = fv.preset("drucker-prager", young_modulus=1e9, poisson_ratio=0.25, cohesion=1e6, friction=3**-0.5)
        >>> strain = np.array([0, -0.01, -0.02])
        >>> test = fv.Record(np.arange(3.0), strain, stress=np.full(3, -1e6), radial_stress=np.full(3, -1e6))
        >>> round(fv.LabTest(sand, kind="triaxial").run(test)[-1] / 1e6, 3).item()
        -6.464
    """

    cohesion = Parameter("Pa", "c, the cohesion", at_least=0, guess=lambda test: 0.3 * test.offset * test.stress)
    friction = Parameter("", "tan φ, the tangent of the friction angle", at_least=0, guess=0.3, fit_bounds=(1e-3, 3))
    dilation = Parameter(
        "",
        "tan ψ, the tangent of the dilation angle. It is at most the friction",
        at_least=0,
        default=0,
        guess=0.05,
        fit_bounds=(1e-6, 3),
    )
    plastic_shear = StateVariable("", "The equivalent plastic strain in shear")

    def __init__(self, **values: object) -> None:
        super().__init__(**values)
        for name in ("friction", "dilation"):
            if (largest := getattr(self, name).max()) > MAX_TANGENT:
                raise InputError(f"{name} is {largest:g}, which looks like an angle in degrees. Give its tangent.")
        if self.dilation.max() > self.friction.max():
            raise InputError("dilation is above the friction, so shearing would make energy. Lower it.")

    def yield_function(self, stress: Tensor, variables: Tensor, at_rest: Tensor) -> Tensor:
        """q − M p − k, in Pa."""
        return von_mises(stress) + _slope(self.friction) * mean_stress(stress) - self._intercept()

    def flow(self, stress: Tensor, variables: Tensor, at_rest: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of q − M(ψ) p, times q, which keeps it smooth on the cone's axis."""
        # The von Mises stress at rest is never quite zero.
        at_tip = TIP_DILATION * (self._intercept() + mean_stress(at_rest).abs()) + von_mises(0 * at_rest)
        opening = _slope(self.dilation) * von_mises(stress) + at_tip
        return shear_flow(stress, torch.full_like(opening, 3)) + opening / 3 * unit_tensor(stress), von_mises(stress)

    def _intercept(self) -> Tensor:
        return 6 * self.cohesion / (3 * torch.sqrt(1 + self.friction**2) - self.friction)


def _slope(tangent: Tensor) -> Tensor:
    """6 sin φ / (3 − sin φ), from tan φ."""
    return 6 * tangent / (3 * torch.sqrt(1 + tangent**2) - tangent)
