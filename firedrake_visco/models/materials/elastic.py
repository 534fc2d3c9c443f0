"""Elastic laws, and the springs that every isotropic law is built on."""

from collections.abc import Callable, Collection, Mapping
from typing import ClassVar

from torch import Tensor

from firedrake_visco.common.constants import WATER_WEIGHT
from firedrake_visco.errors import InputError
from firedrake_visco.models.materials.contract import Linearity
from firedrake_visco.models.materials.declaration import Declared, Parameter
from firedrake_visco.models.materials.mandel import SHEAR_SCALE, hooke
from firedrake_visco.models.materials.properties import POSITIVE, Property, Range, Value
from firedrake_visco.models.materials.scales import Scales

# Two of these define an isotropic spring.
ELASTIC_CONSTANTS = {
    "lame": Parameter("Pa", at_least=0),
    "bulk_modulus": Parameter("Pa"),
    "young_modulus": Parameter("Pa"),
    "shear_modulus": Parameter("Pa"),
    "poisson_ratio": Parameter("", allowed=(-1, 0.5), fit_bounds=(0, 0.49)),
    "skeletal_storage": Parameter("1/m"),
    "uniaxial_compressibility": Parameter("1/Pa"),
}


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
    return _from_constrained_and_poisson(WATER_WEIGHT / storage, poisson)


def _from_compressibility_and_poisson(compressibility: Tensor, poisson: Tensor) -> tuple[Tensor, Tensor]:
    """K + 4G / 3 = 1 / c: the compressibility c is the vertical strain for each pascal, with none sideways."""
    return _from_constrained_and_poisson(1 / compressibility, poisson)


def _from_constrained_and_poisson(constrained: Tensor, poisson: Tensor) -> tuple[Tensor, Tensor]:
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
    ("uniaxial_compressibility", "poisson_ratio"): _from_compressibility_and_poisson,
}
# For each row of a Voigt matrix, by the matrix's size, the component in Mandel notation.
_MANDEL_COMPONENTS = {3: (0, 1, 3), 6: (0, 1, 2, 4, 5, 3)}


class Law(Declared):
    """The base of an isotropic law of your own: it has an elastic pair, and the parameters that you declare.

    Declare each as a `Parameter` in the body of the class, and define [`step`](api.md#your-own-law). You need no
    constructor. `self.moduli()` gives the bulk and the shear modulus in Pa. A case file, `visco fit` and a law file
    then take the law as they take a built-in one. If it is a spring in series with a flow, a `Mechanism` is less to
    write.

    Example:
        >>> class Fading(fv.Law):
        ...     half_life = fv.Parameter("s", "The time in which the deviator halves")
        ...
        ...     def step(self, strain_increment, state, dt):
        ...         trial = state + fv.hooke(strain_increment, *self.moduli())
        ...         stress = fv.spherical(trial) + fv.deviator(trial) * 0.5 ** (dt / self.half_life)
        ...         return stress, stress
        >>> law = Fading(bulk_modulus=2e9, shear_modulus=1e9, half_life=10)
        >>> fv.LabTest(law).run(fv.Record(np.array([0, 10.0]), np.full(2, 1e-3), np.zeros(2))).round().tolist()
        [1000000.0, 500000.0]
    """

    other_help: ClassVar[dict[str, str]] = {
        "integrator": '`"second-order"` or `"backward-euler"`. Both are stable at any step.',
        "pair": "Two elastic constants: `lame` and `shear_modulus`; `bulk_modulus` and `shear_modulus`; or "
        "`poisson_ratio` with `young_modulus`, `shear_modulus`, `bulk_modulus`, `skeletal_storage` or "
        "`uniaxial_compressibility`. Moduli are in Pa, the storage in 1/m, and the compressibility in 1/Pa.",
    }
    _further_keywords = "pair"
    _shear_range: Range = POSITIVE

    def __init__(self, **values: object) -> None:
        super().__init__(**values)

    def _take(self, values: Mapping[str, object]) -> None:
        """The two elastic constants keep the names that they were given, so either can be an unknown."""
        constants = {name: value for name, value in values.items() if name not in self.declared}
        self._pair = self._pair_of(constants)
        for name, value in constants.items():
            parameter = ELASTIC_CONSTANTS[name]
            # With Poisson's ratio, a shear modulus of zero would make the bulk modulus zero too.
            is_free_shear = name == "shear_modulus" and "poisson_ratio" not in constants
            constant = Property(value, name, parameter.unit, self._shear_range if is_free_shear else parameter.range)
            constant.fit_bounds = parameter.fit_bounds
            setattr(self, name, constant)
        super()._take({name: value for name, value in values.items() if name in self.declared})

    def _pair_of(self, given: Collection[str]) -> tuple[str, ...]:
        pair = next((pair for pair in _PAIRS if set(pair) == set(given)), None)
        if pair is None:
            choices = "; ".join(" and ".join(pair) for pair in _PAIRS)
            raise InputError(f"Give one pair of elastic constants: {choices}. Found: {', '.join(given) or 'none'}.")
        return pair

    @classmethod
    def first_guess(cls, scales: Scales) -> dict[str, object]:
        """With a spring that has about the records' modulus."""
        return scales.spring() | super().first_guess(scales)

    def moduli(self) -> tuple[Tensor, Tensor]:
        """The bulk and the shear modulus in Pa, each of shape () or (points, 1)."""
        first, second = self._pair
        return _PAIRS[first, second](getattr(self, first), getattr(self, second))

    def elastic_stress(self, strain: Tensor) -> Tensor:
        """The stress with no time to flow. Both it and the strain are (points, components)."""
        return hooke(strain, *self.moduli())


class Isotropic(Law):
    """The base of the built-in isotropic laws, which say what they allow."""

    linearity: Linearity | None = "linear"
    broadcasts_dt = True


class Elastic(Isotropic):
    """Isotropic elasticity: σ = K tr(ε) I + 2G e.

    K is the bulk modulus, G the shear modulus, and e the deviator of the strain ε. Each constant may vary in space, and
    is kept as a `Property` under its argument's name.

    Example:
        >>> # The shear modulus is E / (2 (1 + ν)) = 4 GPa, so a shear strain of 0.001 takes 4 MPa.
        >>> rock = fv.Elastic(young_modulus=10e9, poisson_ratio=0.25)
        >>> rock.poisson_ratio.value
        0.25
        >>> record = fv.Record(times=np.array([0, 1.0]), strain=np.array([0, 1e-3]), stress=np.zeros(2))
        >>> round(fv.LabTest(rock).run(record)[-1])
        4000000
    """

    def step(self, strain_increment: Tensor, state: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """The state is the stress. All tensors are (points, components)."""
        stress = state + self.elastic_stress(strain_increment)
        return stress, stress

    def initial_state(self, stress: Tensor) -> Tensor:
        """The state is the stress."""
        return stress


class Anisotropic(Declared):
    """Elasticity with any symmetric, positive definite stiffness: σ = C ε.

    Example:
        >>> # Simple shear feels only the entry xy.
        >>> shale = fv.Anisotropic([[30e9, 8e9, 0], [8e9, 20e9, 0], [0, 0, 5e9]])
        >>> record = fv.Record(times=np.array([0, 1.0]), strain=np.array([0, 1e-3]), stress=np.zeros(2))
        >>> round(fv.LabTest(shale).run(record)[-1])
        5000000
    """

    linearity: Linearity = "linear"

    stiffness = Parameter(
        "Pa",
        "C. It is in Voigt notation with engineering shear strains: 6 by 6, with the rows xx, yy, zz, yz, xz, xy. "
        "Plane strain also takes 3 by 3, with xx, yy, xy; the stress zz is then zero. It may vary in space",
    )

    def __init__(self, stiffness: Value) -> None:
        super().__init__(stiffness=stiffness)
        if self.stiffness.shape[-1] not in (1, 3, 6):
            raise InputError("stiffness must be 3 by 3 (xx, yy, xy) or 6 by 6 (xx, yy, zz, yz, xz, xy).")

    def _property(self, name: str, value: object) -> Property:
        return Property(value, name, self.declared[name].unit, rank=2)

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
