"""Elastic laws, and the springs that every isotropic law is built on."""

from collections.abc import Callable
from typing import TypedDict, Unpack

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


def _from_lame_and_shear(lame: Tensor, shear: Tensor) -> tuple[Tensor, Tensor]:
    """K = λ + 2G / 3."""
    return lame + 2 / 3 * shear, shear


def _from_bulk_and_shear(bulk: Tensor, shear: Tensor) -> tuple[Tensor, Tensor]:
    return bulk, shear


def _from_young_and_poisson(young: Tensor, poisson: Tensor) -> tuple[Tensor, Tensor]:
    """K = E / (3 (1 − 2ν)), and G = E / (2 (1 + ν))."""
    return young / (3 - 6 * poisson), young / (2 + 2 * poisson)


def _from_shear_and_poisson(shear: Tensor, poisson: Tensor) -> tuple[Tensor, Tensor]:
    """K = 2G (1 + ν) / (3 (1 − 2ν))."""
    return shear * (2 + 2 * poisson) / (3 - 6 * poisson), shear


def _from_bulk_and_poisson(bulk: Tensor, poisson: Tensor) -> tuple[Tensor, Tensor]:
    """G = 3K (1 − 2ν) / (2 (1 + ν))."""
    return bulk, bulk * (3 - 6 * poisson) / (2 + 2 * poisson)


def _from_storage_and_poisson(storage: Tensor, poisson: Tensor) -> tuple[Tensor, Tensor]:
    """K + 4G / 3 = ρ g / S: the storage S is the vertical strain for each metre of water, with none sideways."""
    constrained = WATER_WEIGHT / storage
    bulk = constrained * (1 + poisson) / (3 - 3 * poisson)
    shear = constrained * (1 - 2 * poisson) / (2 - 2 * poisson)
    return bulk, shear


# The bulk modulus K and the shear modulus G from each pair. These pairs are stable throughout their two ranges, so an
# optimizer needs no constraint between them.
_PAIRS: dict[tuple[str, str], Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]] = {
    ("lame", "shear_modulus"): _from_lame_and_shear,
    ("bulk_modulus", "shear_modulus"): _from_bulk_and_shear,
    ("young_modulus", "poisson_ratio"): _from_young_and_poisson,
    ("shear_modulus", "poisson_ratio"): _from_shear_and_poisson,
    ("bulk_modulus", "poisson_ratio"): _from_bulk_and_poisson,
    ("skeletal_storage", "poisson_ratio"): _from_storage_and_poisson,
}
# All other constants are in Pa.
_UNITS = {"poisson_ratio": "", "skeletal_storage": "1/m"}
# For each row of a Voigt matrix, by the matrix's size, the component in Mandel notation.
_MANDEL_COMPONENTS = {3: (0, 1, 3), 6: (0, 1, 2, 4, 5, 3)}


class Isotropic(torch.nn.Module):
    """Holds two elastic constants under the names that they were given, so either can be an unknown."""

    linearity: Linearity = "linear"
    broadcasts_dt = True

    def __init__(self, constants: ElasticConstants, shear_range: Range = POSITIVE) -> None:
        super().__init__()
        pair = next((pair for pair in _PAIRS if set(pair) == set(constants)), None)
        if pair is None:
            choices = "; ".join(" and ".join(pair) for pair in _PAIRS)
            raise InputError(f"Give one pair of elastic constants: {choices}. Found: {', '.join(constants) or 'none'}.")
        self._pair = pair
        ranges: dict[str, Range | tuple[float, float]] = {
            "lame": NON_NEGATIVE,
            # With Poisson's ratio, a shear modulus of zero would make the bulk modulus zero too.
            "shear_modulus": POSITIVE if "poisson_ratio" in pair else shear_range,
            "poisson_ratio": (-1, 0.5),
        }
        for name, value in constants.items():
            setattr(self, name, Property(value, name, _UNITS.get(name, "Pa"), ranges.get(name, POSITIVE)))

    def moduli(self) -> tuple[Tensor, Tensor]:
        """The bulk and the shear modulus in Pa, each of shape () or (points, 1)."""
        first, second = self._pair
        return _PAIRS[self._pair](getattr(self, first), getattr(self, second))

    def elastic_stress(self, strain: Tensor) -> Tensor:
        """The stress with no time to flow. Both it and the strain are (points, components)."""
        return hooke(strain, *self.moduli())


class Elastic(Isotropic):
    """Isotropic elasticity: σ = K tr(ε) I + 2G e.

    K is the bulk modulus, G the shear modulus, and e the deviator of the strain ε. Each constant may vary in space, and
    is kept as a `Property` under its argument's name.

    Args:
        **pair: Two elastic constants: `lame` and `shear_modulus`; `bulk_modulus` and `shear_modulus`; or
            `poisson_ratio` with `young_modulus`, `shear_modulus`, `bulk_modulus` or `skeletal_storage`. Moduli are
            in Pa, and the storage in 1/m.

    Example:
        >>> # The shear modulus is E / (2 (1 + ν)) = 4 GPa, so a shear strain of 0.001 takes 4 MPa.
        >>> rock = fv.Elastic(young_modulus=10e9, poisson_ratio=0.25)
        >>> rock.poisson_ratio.value
        0.25
        >>> record = fv.Record(times=np.array([0, 1.0]), strain=np.array([0, 1e-3]), stress=np.zeros(2))
        >>> round(fv.LabTest(rock).run(record)[-1])
        4000000
    """

    def __init__(self, **pair: Unpack[ElasticConstants]) -> None:
        super().__init__(pair)

    def step(self, strain_increment: Tensor, state: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """The state is the stress. All tensors are (points, components)."""
        stress = state + self.elastic_stress(strain_increment)
        return stress, stress

    def initial_state(self, stress: Tensor) -> Tensor:
        """The state is the stress."""
        return stress


class Anisotropic(torch.nn.Module):
    """Elasticity with any symmetric, positive definite stiffness: σ = C ε.

    Args:
        stiffness: C in Pa, in Voigt notation with engineering shear strains. It is 6 by 6, with the rows xx, yy, zz,
            yz, xz, xy. Plane strain also takes 3 by 3, with xx, yy, xy; the stress zz is then zero. It may vary in
            space.

    Attributes:
        stiffness: C as a `Property`.

    Example:
        >>> # Simple shear feels only the entry xy.
        >>> shale = fv.Anisotropic([[30e9, 8e9, 0], [8e9, 20e9, 0], [0, 0, 5e9]])
        >>> record = fv.Record(times=np.array([0, 1.0]), strain=np.array([0, 1e-3]), stress=np.zeros(2))
        >>> round(fv.LabTest(shale).run(record)[-1])
        5000000
    """

    linearity: Linearity = "linear"

    def __init__(self, stiffness: Value) -> None:
        super().__init__()
        self.stiffness = Property(stiffness, "stiffness", "Pa", rank=2)
        if self.stiffness.shape[-1] not in (1, 3, 6):
            raise InputError("stiffness must be 3 by 3 (xx, yy, xy) or 6 by 6 (xx, yy, zz, yz, xz, xy).")

    def elastic_stress(self, strain: Tensor) -> Tensor:
        """The stiffness times the strain. Both the strain and the stress are (points, components)."""
        components = strain.shape[-1]
        size = self.stiffness.shape[-1]
        if size < components - 1:
            raise InputError(f"stiffness is only {size} by {size}. Plane strain needs 3 by 3, and 3D needs 6 by 6.")
        # A row of Mandel strains times this is a row of Voigt strains.
        to_voigt = strain.new_zeros(components, size)
        if components == 1:
            to_voigt[0, -1] = 1
        else:
            for row, component in enumerate(_MANDEL_COMPONENTS[size]):
                if component < components:
                    to_voigt[component, row] = SHEAR_SCALE[component]
        # Taking the symmetric part makes the gradient by the stiffness symmetric too.
        symmetric = (self.stiffness + self.stiffness.mT) / 2
        stiffness = to_voigt @ symmetric @ to_voigt.T
        return (stiffness @ strain[..., None])[..., 0]

    def step(self, strain_increment: Tensor, state: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """The state is the stress. All tensors are (points, components)."""
        stress = state + self.elastic_stress(strain_increment)
        return stress, stress

    def initial_state(self, stress: Tensor) -> Tensor:
        """The state is the stress."""
        return stress
