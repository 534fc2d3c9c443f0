"""First guesses of a law's values, from the sizes of stress, strain and time in the records."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from firedrake_visco.data.records import Record
from firedrake_visco.materials.properties import Property
from firedrake_visco.materials.series.presets import PRESETS

# Where the records cannot tell it.
POISSON_RATIO = 0.25
# Records at temperatures that differ by less than so many kelvins say nothing of an activation energy.
MIN_TEMPERATURE_RANGE = 5.0
ACTIVATION_ENERGY = 50e3


@dataclass(frozen=True)
class Sizes:
    """What is typical of some records.

    Attributes:
        modulus: A shear modulus in Pa that gives about their strain.
        load: Their largest von Mises stress in a cylinder, or shear stress, or change of load in an oedometer, in Pa.
        strain: Their largest.
        shortest, longest: The times in s that they resolve.
    """

    modulus: float
    load: float
    strain: float
    shortest: float
    longest: float

    @staticmethod
    def of(records: Sequence[Record], test: str) -> "Sizes":
        """Over all the records."""
        loads = np.concatenate([_load(record, test) for record in records])
        strains = np.concatenate([record.strain for record in records])
        ratio = float(np.linalg.norm(loads) / np.linalg.norm(strains))
        return Sizes(
            modulus=ratio if test == "shear" else ratio / (2 + 2 * POISSON_RATIO),
            load=float(np.abs(loads).max()),
            strain=float(np.abs(strains).max()),
            shortest=min(10 * np.diff(record.times).min() for record in records),
            longest=max(np.ptp(record.times) for record in records),
        )

    def times(self, count: int, offset: float) -> np.ndarray:
        """One in each of `count` equal parts of the range of times on a logarithmic scale, `offset` into its part."""
        return self.shortest * (self.longest / self.shortest) ** ((np.arange(count) + offset) / count)


def _load(record: Record, test: str) -> np.ndarray:
    if test == "triaxial" and record.radial_stress is not None:
        deviatoric = record.stress - record.radial_stress
        # In a test of hydrostatic compaction there is next to none.
        return deviatoric if np.abs(deviatoric).max() > 0.1 * np.ptp(record.stress) else record.stress
    return record.stress


def branched(law: str, sizes: Sizes, offset: float, branches: int | None, test: str) -> dict[str, Any]:
    """The arguments of a law whose springs all have about the records' modulus."""
    modulus = sizes.modulus
    count = 2 if law == "burgers" else 1
    if law == "generalized-maxwell":
        # About one branch for each decade of time.
        count = branches or int(np.clip(round(np.log10(sizes.longest / sizes.shortest) - 0.2), 2, 6))
    viscosities = modulus * sizes.times(count, offset)
    viscosity = viscosities[-1]
    by_law: dict[str, dict[str, Any]] = {
        "elastic": {},
        "maxwell": {"viscosity": viscosity},
        # Backward Euler keeps the law linear, and does not amplify the noise in a measured strain.
        "kelvin-voigt": {"viscosity": viscosity, "integrator": "backward-euler"},
        "standard-linear-solid": {"branch_modulus": modulus, "viscosity": viscosity},
        "burgers": {"viscosity": viscosity, "kelvin_modulus": modulus, "kelvin_viscosity": viscosities[0]},
        "power-law": {"viscosity": viscosity, "exponent": 1.5, "reference_stress": sizes.load},
        "generalized-maxwell": {"branches": [{"shear_modulus": modulus, "viscosity": value} for value in viscosities]},
    }
    lasting = modulus / 2 if law == "generalized-maxwell" else modulus
    if test == "shear":
        # Shear says nothing of the bulk modulus. This one gives a Poisson's ratio near a quarter.
        return {"bulk_modulus": 5 / 3 * modulus, "shear_modulus": lasting} | by_law[law]
    return _young_and_poisson(lasting) | by_law[law]


def in_series(
    names: Sequence[str], sizes: Sizes, offset: float, records: Sequence[Record], test: str
) -> dict[str, Any]:
    """The arguments of a preset and of the mechanisms added to it, which each take a share of the strain."""
    kinds = dict.fromkeys(kind for name in names for kind in PRESETS.get(name, (name,)))
    # The spring takes a smaller share, as the records would otherwise not call for these laws.
    modulus = 3 * sizes.modulus
    share = sizes.strain / (1 + len(kinds))
    time = sizes.times(1, offset)[0]
    reference = float(f"{sizes.load * (3**0.5 if test == 'shear' else 1):.1g}")
    compliant = sizes.load / share
    # How many times the load grows by a factor of e.
    growth = max(
        np.log(np.abs(record.stress).max() / max(abs(record.stress[0]), 1e-3 * sizes.load)) for record in records
    )
    index = sizes.strain / max(growth, 0.1)
    by_kind: dict[str, dict[str, float]] = {
        "creep": {"viscosity": compliant * sizes.longest / 3, "exponent": 3.0, "reference_stress": reference},
        "hardening": {
            "transient_strain": 2 * share,
            "transient_exponent": 2.0,
            "transient_time": 1000 * sizes.longest,
            "creep_index": share / 20,
            "reference_stress": reference,
        },
        "kelvin-creep": {"kelvin_modulus": 3 * compliant, "kelvin_viscosity": 3 * compliant * time},
        "volume-creep": {"bulk_viscosity": compliant * sizes.longest**0.7 * time**0.3, "creep_modulus": compliant},
        "preconsolidation": {"virgin_modulus": 2 * sizes.modulus, "preconsolidation": offset / 2 * sizes.load},
        "isotach": {"compression_index": index, "creep_index": index / 20, "age": sizes.longest * 1e4**offset},
    }
    values: dict[str, Any] = _young_and_poisson(modulus)
    if test == "shear":
        values = {"bulk_modulus": 5 / 3 * modulus, "shear_modulus": modulus}
    for kind in kinds:
        values |= by_kind[kind]
    temperatures = [record.temperature for record in records if record.temperature is not None]
    if temperatures:
        values["reference_temperature"] = temperatures[0]
    if differ_in_temperature(records):
        values |= {"temperature": temperatures[0], "activation_energy": ACTIVATION_ENERGY}
    return values


def differ_in_temperature(records: Sequence[Record]) -> bool:
    """Whether they can show an activation energy."""
    temperatures = [record.temperature for record in records if record.temperature is not None]
    return bool(temperatures) and np.ptp(temperatures) >= MIN_TEMPERATURE_RANGE


def instrument_inertia(record: Record, modulus: float) -> Property | None:
    """If the strain swings back while the stress does not, I = G (T / 2π)², with T / 2 the time to its first peak."""
    strain = np.abs(record.strain)
    stress = np.abs(record.stress)
    peak_so_far = np.maximum.accumulate(strain)
    has_swung_back = (strain < 0.9 * peak_so_far) & (peak_so_far > 0.2 * strain.max())
    if not has_swung_back.any():
        return None
    row = has_swung_back.argmax()
    was_unloaded = stress[row] < 0.99 * stress[:row].max()
    half_period = record.times[strain[:row].argmax()] - record.times[0]
    if was_unloaded or half_period == 0:
        return None
    return Property(modulus * (half_period / np.pi) ** 2, "inertia", "Pa*s^2")


def _young_and_poisson(shear_modulus: float) -> dict[str, Any]:
    return {"young_modulus": 2 * (1 + POISSON_RATIO) * shear_modulus, "poisson_ratio": POISSON_RATIO}
