"""The pore space, and the fluids in it."""

from firedrake_visco.constants import GRAVITY, WATER_DENSITY
from firedrake_visco.errors import InputError
from firedrake_visco.flow.saturation_laws import Corey, Curve
from firedrake_visco.materials.properties import (
    FRACTION,
    NON_NEGATIVE,
    POSITIVE_OR_INFINITE,
    Property,
    Range,
    Value,
    rank_of,
)


class PoreSpace:
    """How the rock passes and stores fluid. Each value may vary in space, and can be an unknown.

    Args:
        permeability: In m²: a number, one for each axis, or a matrix.
        porosity: The pores' share of the volume.
        biot_coefficient: From 0 to 1.
        biot_modulus: M in Pa, the inverse of the storage at a fixed strain. By default nothing is stored.
        conductivity: In m/s, in place of the permeability. With two fluids it is the resident one's.
        specific_storage: ρ g / M in 1/m, in place of the Biot modulus. A material adds its own storage to it.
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
        self.permeability = _directed(permeability, "permeability", "m^2")
        self.conductivity = _directed(conductivity, "conductivity", "m/s")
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
        return bool(self.capacity.any() if self.biot_modulus is None else self.capacity.isfinite().any())


def _directed(value: Value | None, label: str, unit: str) -> Property | None:
    return None if value is None else Property(value, label, unit, rank=rank_of(value))


class Fluid:
    """A pore fluid. `density` is needed with gravity, and `relative_permeability` counts with two fluids."""

    def __init__(
        self,
        *,
        viscosity: Value,
        density: float | None = None,
        compressibility: Value = 0.0,
        formation_volume_factor: Value = 1.0,
        relative_permeability: Corey | Curve | None = None,
    ) -> None:
        self.viscosity = Property(viscosity, "viscosity", "Pa*s")
        self.density = None if density is None else Property(density, "density", "kg/m^3").item()
        self.compressibility = Property(compressibility, "compressibility", "1/Pa", NON_NEGATIVE)
        self.formation_volume_factor = Property(formation_volume_factor, "formation_volume_factor")
        self.relative_permeability = relative_permeability or Corey()
        self.has_own_curve = relative_permeability is not None

    def weight(self, gravity: float) -> float:
        """The weight of a unit volume."""
        if gravity and self.density is None:
            raise InputError("With gravity, each fluid needs a density.")
        return gravity * (self.density or 0.0)

    def head_weight(self, gravity: float) -> float:
        """The pressure of one metre of head. Fresh water and the Earth's gravity stand in for what is not given."""
        return (gravity or GRAVITY) * (self.density or WATER_DENSITY)
