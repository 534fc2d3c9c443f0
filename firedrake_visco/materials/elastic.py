"""Elastic laws, and the springs that every isotropic law is built on."""

from typing import Any, TypedDict, Unpack

import torch
from torch import Tensor

from firedrake_visco.constants import WATER_WEIGHT
from firedrake_visco.errors import InputError
from firedrake_visco.materials.contract import Linearity
from firedrake_visco.materials.mandel import SHEAR_SCALE, hooke
from firedrake_visco.materials.properties import NON_NEGATIVE, POSITIVE, Property, Range, Value


class ElasticConstants(TypedDict, total=False):
    """Two of these define an isotropic spring."""

    lame: Value
    bulk_modulus: Value
    young_modulus: Value
    shear_modulus: Value
    poisson_ratio: Value
    skeletal_storage: Value


def _from_storage(storage: Tensor, ratio: Tensor) -> tuple[Tensor, Tensor]:
    """Skeletal storage is the vertical strain for each metre of fresh water, with no strain sideways."""
    constrained = WATER_WEIGHT / storage
    return constrained * (1 + ratio) / (3 - 3 * ratio), constrained * (1 - 2 * ratio) / (2 - 2 * ratio)


# Bulk and shear modulus from each pair that is stable whatever its values, so an optimizer may roam.
_PAIRS: dict[tuple[str, str], Any] = {
    ("lame", "shear_modulus"): lambda lame, shear: (lame + 2 / 3 * shear, shear),
    ("bulk_modulus", "shear_modulus"): lambda bulk, shear: (bulk, shear),
    ("young_modulus", "poisson_ratio"): lambda young, ratio: (young / (3 - 6 * ratio), young / (2 + 2 * ratio)),
    ("shear_modulus", "poisson_ratio"): lambda shear, ratio: (shear * (2 + 2 * ratio) / (3 - 6 * ratio), shear),
    ("bulk_modulus", "poisson_ratio"): lambda bulk, ratio: (bulk, bulk * (3 - 6 * ratio) / (2 + 2 * ratio)),
    ("skeletal_storage", "poisson_ratio"): _from_storage,
}


class Isotropic(torch.nn.Module):
    """Holds two elastic constants under the names that they were given, so either can be an unknown."""

    linearity: Linearity = "linear"

    def __init__(self, constants: ElasticConstants, shear_range: Range = POSITIVE) -> None:
        super().__init__()
        pair = next((pair for pair in _PAIRS if set(pair) == set(constants)), None)
        if pair is None:
            choices = "; ".join(" and ".join(pair) for pair in _PAIRS)
            raise InputError(f"Give one pair of elastic constants: {choices}. Found: {', '.join(constants) or 'none'}.")
        self._pair = pair
        ranges: dict[str, Any] = {
            "lame": NON_NEGATIVE,
            "shear_modulus": shear_range if "poisson_ratio" not in pair else POSITIVE,
            "poisson_ratio": (-1, 0.5),
        }
        for name, value in constants.items():
            unit = {"poisson_ratio": "", "skeletal_storage": "1/m"}.get(name, "Pa")
            setattr(self, name, Property(value, name, unit, ranges.get(name, POSITIVE)))

    def moduli(self) -> tuple[Tensor, Tensor]:
        """The bulk and the shear modulus."""
        return _PAIRS[self._pair](*(getattr(self, name) for name in self._pair))

    def elastic_stress(self, strain: Tensor) -> Tensor:
        """The response with no time to flow."""
        return hooke(strain, *self.moduli())


class Elastic(Isotropic):
    """Isotropic elasticity."""

    def __init__(self, **constants: Unpack[ElasticConstants]) -> None:
        super().__init__(constants)

    def step(self, strain_increment: Tensor, state: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """The state is the stress."""
        stress = state + self.elastic_stress(strain_increment)
        return stress, stress


class Anisotropic(torch.nn.Module):
    """Elasticity with any positive definite `stiffness`, in Voigt notation with engineering shear.

    Its rows are xx, yy, zz, yz, xz, xy. Plane strain also takes xx, yy, xy; the stress zz is then zero.
    """

    linearity: Linearity = "linear"

    def __init__(self, stiffness: Value) -> None:
        super().__init__()
        self.stiffness = Property(stiffness, "stiffness", "Pa", rank=2)
        if self.stiffness.shape[-1] not in (1, 3, 6):
            raise InputError("stiffness must be 3 by 3 (xx, yy, xy) or 6 by 6 (xx, yy, zz, yz, xz, xy).")

    def elastic_stress(self, strain: Tensor) -> Tensor:
        """The stiffness times the strain."""
        components = strain.shape[-1]
        size = self.stiffness.shape[-1]
        if size < components - 1:
            raise InputError(f"stiffness is only {size} by {size}. Plane strain needs 3 by 3, and 3D needs 6 by 6.")
        to_voigt = strain.new_zeros(components, size)
        if components == 1:
            to_voigt[0, -1] = 1
        else:
            for row, component in enumerate((0, 1, 3) if size == 3 else (0, 1, 2, 4, 5, 3)):
                if component < components:
                    to_voigt[component, row] = SHEAR_SCALE[component]
        stiffness = to_voigt @ (self.stiffness + self.stiffness.mT) @ to_voigt.T / 2
        return (stiffness @ strain[..., None])[..., 0]

    def step(self, strain_increment: Tensor, state: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """The state is the stress."""
        stress = state + self.elastic_stress(strain_increment)
        return stress, stress
