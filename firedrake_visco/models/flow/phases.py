"""One of two fluids in a model: its density, its viscosity and its heat, as functions of its state."""

from typing import NamedTuple

import firedrake
import numpy as np
import ufl
from ufl.core.expr import Expr

from firedrake_visco.models.flow.fluid_tables import dissolved_volume, within_tables
from firedrake_visco.models.flow.pores import Fluid
from firedrake_visco.models.flow.saturation_laws import RelativePermeability, clamp
from firedrake_visco.models.inputs import Inputs

# The logarithm of a density's ratio stays within this, so that a wild iterate of Newton's method does not overflow.
LARGEST_EXPONENT = 20.0
# A compressibility in 1/Pa.
BEYOND_TABLES = 4e-10


class Conditions(NamedTuple):
    """What a fluid's properties follow, in UFL.

    Attributes:
        pressure: In Pa. It is absolute, or else counts from that at rest at the mesh's top.
        temperature, warming: In K, and its rise since rest.
        dissolved: The mass fraction of CO₂ in brine, if any dissolves.
    """

    pressure: Expr
    temperature: Expr
    warming: Expr = 0
    dissolved: Expr | None = None


def density_of(fluid: Fluid, pressure: float, temperature: float, reference_pressure: float) -> float:
    """In kg/m³, at rest. A stated density holds at the `reference_pressure`."""
    if "density" in fluid.tables:
        return float(fluid.tables["density"].at(pressure, temperature))
    return float((fluid.density or 0) * np.exp(fluid.compressibility.mean().item() * (pressure - reference_pressure)))


class Phase:
    """Amounts of it are volumes at its reference density.

    Args:
        name: "injected" or "resident".
        reference: The pressure and the temperature at which it has that density.

    Attributes:
        key: The fluid's in a case file.
        reference_density: In kg/m³, or zero if it is not known.
    """

    def __init__(self, inputs: Inputs, name: str, fluid: Fluid, reference: tuple[float, float], has_heat: bool) -> None:
        self.name = name
        self.key = key = f"fluid.{name}"
        self.fluid = fluid
        self.reference_density = density_of(fluid, *reference, reference[0])
        self.mass = firedrake.Constant(self.reference_density)
        self._reference_pressure = firedrake.Constant(reference[0])
        self._tables = fluid.tables
        self._values = {
            name: inputs.cellwise(f"{key}.{name}", getattr(fluid, name))
            for name, is_used in (
                ("viscosity", fluid.viscosity is not None),
                ("formation_volume_factor", True),
                # Leaving an exponential out makes every kernel faster, but then nothing can depend on it.
                ("compressibility", fluid.compressibility.any()),
                ("expansion", has_heat and "density" not in self._tables),
            )
            if is_used
        }
        self.relative_permeability = RelativePermeability(inputs, key, fluid.relative_permeability)

    def share(self, saturation: Expr) -> Expr:
        """Its share of the pores, from the injected fluid's."""
        return saturation if self.name == "injected" else 1 - saturation

    def density(self, state: Conditions) -> Expr:
        """As a multiple of the reference density, with what is dissolved in it."""
        if "density" in self._tables:
            pure = self._tables["density"](state.pressure, state.temperature) / self.mass
            # Beyond the table a step must still have a solution, for the check of its state to name.
            pure *= 1 + BEYOND_TABLES * (state.pressure - within_tables(state.pressure))
        else:
            logarithm = self._values.get("compressibility", 0) * (state.pressure - self._reference_pressure)
            logarithm -= self._values.get("expansion", 0) * state.warming
            pure = ufl.as_ufl(1 if logarithm == 0 else ufl.exp(clamp(logarithm, -LARGEST_EXPONENT, LARGEST_EXPONENT)))
        if state.dissolved is None:
            return pure
        return pure / (1 + state.dissolved * (self.mass * pure * dissolved_volume(state.temperature) - 1))

    def fluidity(self, state: Conditions) -> Expr:
        """1 / (B μ): its mobility at full saturation, for each unit of permeability."""
        if "viscosity" in self._tables:
            viscosity = self._tables["viscosity"](state.pressure, state.temperature)
        else:
            viscosity = self._values["viscosity"]
        return 1 / (viscosity * self._values["formation_volume_factor"])

    def enthalpy(self, state: Conditions) -> Expr:
        """In J for each unit of its amount. Only a kind has one."""
        return self.mass * self._tables["enthalpy"](state.pressure, state.temperature)

    def solubility(self, state: Conditions) -> Expr:
        """The mass fraction of CO₂ that saturates it. Only brine has one."""
        return self._tables["solubility"](state.pressure, state.temperature)
