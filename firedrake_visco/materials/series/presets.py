"""The usual sets of mechanisms, by name."""

from collections.abc import Mapping
from inspect import signature
from typing import Any

from firedrake_visco.errors import InputError, suggest
from firedrake_visco.materials.arguments import check_arguments
from firedrake_visco.materials.elastic import ElasticConstants
from firedrake_visco.materials.properties import Property
from firedrake_visco.materials.series.compaction import Isotach, Preconsolidation
from firedrake_visco.materials.series.creep import Creep, Hardening, KelvinCreep, VolumeCreep
from firedrake_visco.materials.series.law import InSeries

# By the names that case files and law files give them.
MECHANISMS: dict[str, Any] = {
    "creep": Creep,
    "kelvin-creep": KelvinCreep,
    "hardening": Hardening,
    "volume-creep": VolumeCreep,
    "preconsolidation": Preconsolidation,
    "isotach": Isotach,
}
PRESETS = {
    "steady-creep": ("creep",),
    "hardening-creep": ("creep", "hardening"),
    "volume-creep": ("volume-creep",),
    "preconsolidated": ("preconsolidation",),
    "isotach": ("isotach",),
}
# Any preset also takes these mechanisms, if it is given that key.
ADDED_BY = {"viscosity": "creep", "kelvin_modulus": "kelvin-creep", "bulk_viscosity": "volume-creep"}
LAW_KEYS = {*ElasticConstants.__annotations__, "temperature", "reference_temperature"}


def preset(name: str, **values: Any) -> InSeries:
    """A usual set of mechanisms in series, with all their parameters under the law's own name.

    | Name | Mechanisms | For |
    |---|---|---|
    | `"steady-creep"` | `Creep` | Salt or crust at a temperature |
    | `"hardening-creep"` | `Creep`, `Hardening` | Salt under a load that changes |
    | `"volume-creep"` | `VolumeCreep` | A reservoir that compacts with a delay |
    | `"preconsolidated"` | `Preconsolidation` | Clay that remembers its greatest load |
    | `"isotach"` | `Isotach` | Gas fields and soft soil |

    Any of them also gets `Creep` if it is given a `viscosity`, `KelvinCreep` with a `kelvin_modulus`, and `VolumeCreep`
    with a `bulk_viscosity`.

    Args:
        name: One of those.
        **values: The arguments of its mechanisms and of `InSeries`. The mechanisms share `reference_stress` and
            `activation_energy`.

    Returns:
        An `InSeries` law, which has each value as a `Property` under its name.

    Example:
        >>> clay = fv.preset("preconsolidated", young_modulus=1e9, poisson_ratio=0.3, virgin_modulus=2e7)
        >>> clay.virgin_modulus.value, clay.preconsolidation.value
        (20000000.0, 0.0)
    """
    if name not in PRESETS:
        raise InputError(f'There is no preset "{name}". {suggest(name, PRESETS)}')
    added = [kind for key, kind in ADDED_BY.items() if key in values]
    kinds = [MECHANISMS[kind] for kind in dict.fromkeys([*PRESETS[name], *added])]
    check_arguments(f'The law "{name}"', kinds, values, LAW_KEYS)
    # A value that two mechanisms take is the first one's property from then on.
    shared: dict[str, Property] = {}
    mechanisms = []
    for kind in kinds:
        keys = signature(kind).parameters
        arguments = {key: shared.get(key, value) for key, value in values.items() if key in keys}
        if kind is Creep and "exponent" not in values and Hardening in kinds:
            # The reference stress is the transient's alone.
            arguments.pop("reference_stress")
        mechanisms.append(kind(**arguments))
        shared |= dict(mechanisms[-1].named_parameters())
    law = InSeries(mechanisms, **{key: value for key, value in values.items() if key in LAW_KEYS})
    law.preset = name
    for key, value in shared.items():
        setattr(law, key, value)
    return law


def mechanism_from(table: Mapping[str, Any]) -> Any:
    """A built-in mechanism from its `kind` and its arguments."""
    arguments = dict(table)
    kind = arguments.pop("kind")
    check_arguments(f'The mechanism "{kind}"', [MECHANISMS[kind]], arguments)
    return MECHANISMS[kind](**arguments)
