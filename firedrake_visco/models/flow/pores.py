"""The pore space, and the fluids in it."""

import numpy as np
from numpy.typing import ArrayLike

from firedrake_visco.common.constants import GRAVITY, WATER_DENSITY
from firedrake_visco.errors import InputError, suggest
from firedrake_visco.models.flow.fluid_tables import (
    STANDARD_PRESSURE,
    STANDARD_TEMPERATURE,
    SmoothTable,
    brine_tables,
    co2_tables,
    is_in_tables,
)
from firedrake_visco.models.flow.saturation_laws import Corey, Curve, laws_by_region
from firedrake_visco.models.materials.properties import (
    FRACTION,
    NON_NEGATIVE,
    POSITIVE_OR_INFINITE,
    Property,
    Range,
    Regions,
    Value,
    rank_of,
)

SPECIFIC_HEATS = Range("a specific heat in J/kg/K, such as 4184", 50, 1e5)
SALINITIES = Range("a mass fraction from 0 to 0.26, at which brine is saturated", 0, 0.26, True, True)
KINDS = ("co2", "brine")


class PoreSpace:
    """How the rock passes and stores fluid: (1/M + φ c) p′ + b tr ε′ + div v = q, with v = −k ∇p / (B μ).

    c, B and μ are those of the `Fluid`. It needs either a permeability or a conductivity. Each value may vary in space,
    and can be an unknown.

    Args:
        permeability: k in m²: a number, one for each axis, or a matrix.
        porosity: φ, the pores' share of the volume. Two fluids, or one that is compressible, need it.
        biot_coefficient: b, from 0 to 1.
        biot_modulus: M in Pa, the inverse of the storage at a fixed strain. By default it is infinite.
        conductivity: k ρ g / μ in m/s, in place of the permeability. With two fluids it is the resident one's.
        specific_storage: ρ g / M in 1/m, in place of the Biot modulus. A law adds its own storage, so with one give
            only that of water and grains.

    Attributes:
        permeability, porosity, biot_coefficient, biot_modulus, conductivity, specific_storage: Each as a `Property`,
            or `None` where it is not used.

    Example:
        >>> sand = fv.PoreSpace(permeability=[1e-13, 1e-14], porosity=0.2)
        >>> sand.permeability.value, sand.biot_modulus.value
        ([1e-13, 1e-14], inf)
    """

    def __init__(
        self,
        *,
        permeability: Value | None = None,
        porosity: Value | None = None,
        biot_coefficient: Value = 1.0,
        biot_modulus: Value | None = None,
        conductivity: Value | None = None,
        specific_storage: Value | None = None,
    ) -> None:
        if (permeability is None) == (conductivity is None):
            raise InputError("Give either permeability or conductivity.")
        if biot_modulus is not None and specific_storage is not None:
            raise InputError("Give either biot_modulus or specific_storage.")
        self.permeability = _of_any_rank(permeability, "permeability", "m^2")
        self.conductivity = _of_any_rank(conductivity, "conductivity", "m/s")
        fraction = Range("above 0 and below 1", 0, 1)
        self.porosity = None if porosity is None else Property(porosity, "porosity", "", fraction)
        self.biot_coefficient = Property(biot_coefficient, "biot_coefficient", "", FRACTION)
        self.biot_modulus: Property | None = None
        self.specific_storage: Property | None = None
        if specific_storage is None:
            modulus = float("inf") if biot_modulus is None else biot_modulus
            self.biot_modulus = Property(modulus, "biot_modulus", "Pa", POSITIVE_OR_INFINITE)
        else:
            self.specific_storage = Property(specific_storage, "specific_storage", "1/m", NON_NEGATIVE)

    @property
    def transport(self) -> Property:
        """The permeability or the conductivity, whichever was given."""
        return next(item for item in (self.permeability, self.conductivity) if item is not None)

    @property
    def capacity(self) -> Property:
        """The Biot modulus or the specific storage, whichever was given."""
        return next(item for item in (self.biot_modulus, self.specific_storage) if item is not None)

    @property
    def stores(self) -> bool:
        """Whether any pores take up fluid at a fixed strain."""
        if self.biot_modulus is not None:
            return bool(self.biot_modulus.isfinite().any())
        return bool(self.capacity.any())


def _of_any_rank(value: Value | None, label: str, unit: str) -> Property | None:
    """A positive property of numbers, vectors or matrices, whichever `value` holds."""
    return None if value is None else Property(value, label, unit, rank=rank_of(value))


class Fluid:
    """A pore fluid, whose Darcy flux is v = −k kᵣ ∇p / (B μ).

    k is the permeability, and p the pressure above the hydrostatic one. With one fluid, kᵣ is 1.

    Args:
        viscosity: μ in Pa s. A fluid without a `kind` needs it.
        density: In kg/m³; one number, which cannot be an unknown. It is needed where gravity acts. Without it, heads
            take 1,000. With two fluids it holds at the [reference depth](co2.md#fluids).
        compressibility: In 1/Pa.
        formation_volume_factor: B. It only divides the mobility: rates and stored volumes are not converted.
        relative_permeability: kᵣ, for two fluids: a `Corey`, a `Curve` against this fluid's own saturation, or
            `Regions` of those. By default it is `Corey()`.
        heat_capacity: With `Heat`, the specific heat in J/kg/K. The fluid that fills the pores has water's by default.
        expansion: With `Heat`, the gain of volume in 1/K, as a share of it.
        kind: With two fluids, "co2" or "brine". Its density, viscosity and enthalpy then follow the pressure and the
            temperature, unless `density`, `viscosity` or `heat_capacity` states them.
        salinity: For brine, the mass fraction of NaCl.
        standard_density: In kg/m³, for a well's `standard_rate`. By default it is the kind's at 15 °C and 101,325 Pa.

    Attributes:
        viscosity, compressibility, formation_volume_factor, heat_capacity, expansion: Each as a `Property`, which can
            be an unknown; or `None` where the kind gives it.
        density: The number, or `None`.
        relative_permeability: As given.

    Example:
        >>> brine = fv.Fluid(viscosity=1e-3, density=1100, compressibility=4e-10)
        >>> brine.viscosity.value, brine.relative_permeability.exponent.value
        (0.001, 2.0)
        >>> round(float(fv.Fluid(kind="co2").properties(15e6, 328.15)["density"]))
        653
    """

    def __init__(
        self,
        *,
        viscosity: Value | None = None,
        density: float | None = None,
        compressibility: Value = 0.0,
        formation_volume_factor: Value = 1.0,
        relative_permeability: Corey | Curve | Regions | None = None,
        heat_capacity: float | Property | None = None,
        expansion: float | Property = 0.0,
        kind: str | None = None,
        salinity: float = 0.0,
        standard_density: float | None = None,
    ) -> None:
        if kind not in (None, *KINDS):
            raise InputError(f'there is no kind of fluid "{kind}". {suggest(str(kind), KINDS)}')
        if viscosity is None and kind is None:
            raise InputError("viscosity is missing. Add it.")
        self.kind = kind
        self.salinity = Property(salinity, "salinity", "", SALINITIES).item()
        if self.salinity and kind != "brine":
            raise InputError('salinity belongs to kind = "brine". Add that, or remove this.')
        self.viscosity = None if viscosity is None else Property(viscosity, "viscosity", "Pa*s")
        self.density = None if density is None else Property(density, "density", "kg/m^3").item()
        self.compressibility = Property(compressibility, "compressibility", "1/Pa", NON_NEGATIVE)
        self.formation_volume_factor = Property(formation_volume_factor, "formation_volume_factor")
        self.relative_permeability = relative_permeability or Corey()
        self.heat_capacity = None
        if heat_capacity is not None:
            self.heat_capacity = Property(heat_capacity, "heat_capacity", "J/(kg*K)", SPECIFIC_HEATS)
        self.expansion = Property(expansion, "expansion", "1/K", Range("in 1/K, such as 3e-4", -0.2, 0.2))
        self.has_own_curve = relative_permeability is not None
        if kind and density is None and (self.compressibility.any() or self.expansion.any()):
            raise InputError(
                f'the kind "{kind}" has its own compressibility and expansion. Remove those, or add density.'
            )
        self.has_own_standard = standard_density is not None
        self.standard_density = None
        if standard_density is not None:
            self.standard_density = Property(standard_density, "standard_density", "kg/m^3").item()
        elif kind:
            self.standard_density = float(self.properties(STANDARD_PRESSURE, STANDARD_TEMPERATURE)["density"])

    @property
    def tables(self) -> dict[str, SmoothTable]:
        """The kind's properties by name, without those that are stated."""
        stated = {"density": self.density, "viscosity": self.viscosity, "enthalpy": self.heat_capacity}
        return {name: table for name, table in self._all_tables().items() if stated.get(name) is None}

    @property
    def is_compressible(self) -> bool:
        """Whether its density follows the pressure."""
        return bool(self.compressibility.any()) or "density" in self.tables

    @property
    def has_hysteresis(self) -> bool:
        """Whether its relative permeability traps, in any region."""
        laws = laws_by_region(self.relative_permeability) or {"default": self.relative_permeability}
        return any(getattr(law, "trapped", None) is not None for law in laws.values())

    def properties(self, pressure: ArrayLike, temperature: ArrayLike) -> dict[str, np.ndarray]:
        """What the fluid's `kind` has in its tables, whatever else is stated.

        Args:
            pressure: Absolute, in Pa.
            temperature: In K.

        Returns:
            "density" in kg/m³, "viscosity" in Pa s and "enthalpy" in J/kg; for brine also the "solubility" of CO₂, as
            a mass fraction of the solution. They are NaN outside the tables.
        """
        is_inside = is_in_tables(pressure, temperature)
        tables = self._all_tables().items()
        return {name: np.where(is_inside, table.at(pressure, temperature), np.nan) for name, table in tables}

    def weight(self, gravity: float) -> float:
        """ρ g in N/m³."""
        if gravity and self.density is None and self.kind is None:
            raise InputError("With gravity, each fluid needs a density.")
        return gravity * (self.density or 0.0)

    def head_weight(self, gravity: float) -> float:
        """The pressure of one metre of head. Fresh water and the Earth's gravity stand in for what is not given."""
        return (gravity or GRAVITY) * (self.density or WATER_DENSITY)

    def _all_tables(self) -> dict[str, SmoothTable]:
        if self.kind is None:
            return {}
        return co2_tables() if self.kind == "co2" else brine_tables(self.salinity)
