"""The pore fluid at rest, which turns pressures and heads into changes from it."""

from dataclasses import dataclass
from typing import Any

from firedrake_visco.common.constants import WATER_WEIGHT


@dataclass(frozen=True)
class Hydrostatics:
    """By default, pressures and heads are changes, and the fluid is fresh water.

    Attributes:
        fluid_weight: ρ g in N/m³, which turns a head into a pressure.
        head: The head at rest in m, which is the same everywhere.
        top, top_pressure: The height of the mesh's top in m, and the pressure there in Pa.
        gradient: How the pressure at rest grows with depth, in Pa/m.
        is_absolute: Whether it was given as an absolute pressure, and not as a head.
        bends: For a compressible fluid, the factors of the depth's square and of its higher powers.
    """

    fluid_weight: float = WATER_WEIGHT
    head: float = 0.0
    top: float = 0.0
    top_pressure: float = 0.0
    gradient: float = 0.0
    is_absolute: bool = False
    bends: tuple[float, ...] = ()

    @staticmethod
    def under_head(head: float | None, top: float, fluid_weight: float) -> "Hydrostatics":
        """With absolute pressures and heads, unless `head` is None."""
        if head is None:
            return Hydrostatics(fluid_weight)
        return Hydrostatics(fluid_weight, head, top, fluid_weight * (head - top), fluid_weight)

    def pressure(self, height: Any) -> Any:
        """The pressure at rest, for a number, an array or UFL."""
        if not self.gradient:
            return self.top_pressure
        depth = self.top - height
        rise = 0.0
        for factor in reversed((self.gradient, *self.bends)):
            rise = (rise + factor) * depth
        return self.top_pressure + rise
