"""The pore space, and the fluids in it."""

from firedrake_visco.errors import InputError
from firedrake_visco.materials.properties import NON_NEGATIVE, POSITIVE_OR_INFINITE, Property, Range, Value, rank_of
from firedrake_visco.flow.saturation_laws import Corey, Curve


class PoreSpace:
    """`permeability` is a number, one for each axis, or a matrix. An infinite `biot_modulus` stores nothing."""

    def __init__(
        self,
        *,
        permeability: Value,
        porosity: Value | None = None,
        biot_coefficient: Value = 1.0,
        biot_modulus: Value = float("inf"),
    ) -> None:
        self.permeability = Property(permeability, "permeability", "m^2", rank=rank_of(permeability))
        fraction = Range("above 0 and below 1", 0, 1)
        self.porosity = None if porosity is None else Property(porosity, "porosity", "", fraction)
        closed = Range("from 0 to 1", 0, 1, includes_low=True, includes_high=True)
        self.biot_coefficient = Property(biot_coefficient, "biot_coefficient", "", closed)
        self.biot_modulus = Property(biot_modulus, "biot_modulus", "Pa", POSITIVE_OR_INFINITE)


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

    def weight(self, gravity: float) -> float:
        """The weight of a unit volume."""
        if gravity and self.density is None:
            raise InputError("With gravity, each fluid needs a density.")
        return gravity * (self.density or 0.0)
