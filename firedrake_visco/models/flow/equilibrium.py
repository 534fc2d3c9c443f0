"""Two fluids at rest: the resident one's column, and the caps of the injected one that lie on it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial
from scipy.integrate import solve_ivp

from firedrake_visco.models.flow.phases import density_of
from firedrake_visco.models.flow.pores import Fluid
from firedrake_visco.models.hydrostatics import Hydrostatics
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.meshes.ordering import round_off

# Of the polynomial for the pressure of a liquid against depth.
DEGREE = 4
# Gives one value for each owned cell, from a saturation in each.
OfSaturation = Callable[[np.ndarray], np.ndarray]


class Equilibrium:
    """dp/dz = −ρ(p, T) g for each fluid.

    Args:
        temperatures: In K, at the centre of each owned cell. Their trend with height is taken.
        top_pressure: The resident fluid's at the mesh's top, in Pa.
        reference_height: Where stated densities hold.

    Attributes:
        column: The resident fluid's pressure.
        reference: Its pressure and the temperature at the reference height.
    """

    def __init__(
        self,
        mesh: Mesh,
        resident: Fluid,
        gravity: float,
        temperatures: np.ndarray,
        top_pressure: float,
        reference_height: float,
    ) -> None:
        self._mesh = mesh
        self._gravity = gravity
        bottom, top = mesh.bounds[:, -1].tolist()
        depths = top - mesh.cell_centers[:, -1]
        trend = np.linalg.lstsq(np.vander(depths - depths.mean(), 2), self._of_all(temperatures))[0]
        self._temperature = lambda height: float(np.polyval(trend, top - height - depths.mean()))
        weight = gravity * density_of(resident, top_pressure, self._temperature(top), top_pressure)
        self.column = Hydrostatics(top=top, top_pressure=top_pressure, gradient=weight)
        # The density at the reference height depends on the pressure there, but only a little.
        for _ in range(4 if gravity and resident.is_compressible else 0):
            self._reference_pressure = self.column.pressure(reference_height)
            samples = np.linspace(0, top - bottom, 8 * DEGREE)
            rises = self._pressures(resident, top, top_pressure, top - samples) - top_pressure
            _, gradient, *bends = Polynomial.fit(
                samples, rises, range(1, DEGREE + 1), [0, top - bottom], window=[0, 1]
            ).convert()
            self.column = replace(self.column, gradient=float(gradient), bends=tuple(map(float, bends)))
        self._reference_pressure = self.column.pressure(reference_height)
        self.reference = (self._reference_pressure, self._temperature(reference_height))

    def above_contact(
        self, injected: Fluid, heights: np.ndarray, contact: float, greatest: np.ndarray, capillary: OfSaturation
    ) -> tuple[np.ndarray, np.ndarray]:
        """The saturation, up to the `greatest`, and the injected fluid's pressure over the column's.

        The two fluids have one pressure at the height `contact`.
        """
        lift = self._lift(injected, contact, 0.0, heights)
        low = np.zeros_like(greatest)
        high = greatest
        for _ in range(50):
            middle = (low + high) / 2
            is_held = capillary(middle) < lift
            low = np.where(is_held, middle, low)
            high = np.where(is_held, high, middle)
        return np.where(capillary(greatest) < lift, greatest, low), lift

    def of_caps(
        self, injected: Fluid, is_light: bool, heights: np.ndarray, is_filled: np.ndarray, capillary: np.ndarray
    ) -> np.ndarray:
        """The injected fluid's pressure over the column's, in each body of cells that `is_filled` with some of it.

        A light body is at rest if it lies on the resident fluid, and a heavy one if it lies under it. One that fills
        the mesh's whole height has the column's pressure at the top. In any other, this is the `capillary` pressure.
        """
        mesh = self._mesh
        lift = capillary.copy()
        bodies = mesh._pieces_within(self._of_all(is_filled) > 0)
        # These rise the way that the injected fluid would go.
        sign = 1 if is_light else -1
        levels = sign * self._of_all(heights)
        entry_pressures = self._of_all(capillary)
        slack = round_off(mesh.bounds)
        for body in range(bodies.max() + 1):
            cells = np.flatnonzero(bodies == body)
            first = cells[levels[cells].argmin()]
            behind = levels[levels < levels[first] - slack]
            if len(behind):
                start = sign * (levels[first] + behind.max()) / 2
            elif levels[cells].max() >= levels.max() - slack:
                start = mesh.bounds[1, -1]
            else:
                continue
            own = bodies[mesh.cell_numbers] == body
            lift[own] = self._lift(injected, start, entry_pressures[first], heights[own])
            if len(behind):
                # Where its capillary pressure exceeds its buoyancy, the body is not at rest, and draws the other in.
                lift[own] = np.maximum(lift[own], capillary[own])
        return lift

    def _lift(self, fluid: Fluid, start: float, first: float, heights: np.ndarray) -> np.ndarray:
        """A fluid's pressure over the column's, where that is `first` at the height `start`."""
        return self._pressures(fluid, start, self.column.pressure(start) + first, heights) - self.column.pressure(
            heights
        )

    def _pressures(self, fluid: Fluid, start: float, first: float, heights: np.ndarray) -> np.ndarray:
        """Those of a fluid whose pressure is `first` at the height `start`."""

        def slope(height: float, pressure: np.ndarray) -> float:
            return -self._gravity * density_of(fluid, pressure[0], self._temperature(height), self._reference_pressure)

        pressures = np.full(len(heights), first, dtype=float)
        for side, end in ((heights < start, self._mesh.bounds[0, -1]), (heights > start, self._mesh.bounds[1, -1])):
            if side.any():
                path = solve_ivp(slope, (start, end), [first], rtol=1e-11, atol=1e-9, dense_output=True).sol
                pressures[side] = path(heights[side])[0]
        return pressures

    def _of_all(self, own: np.ndarray) -> np.ndarray:
        """One value for each of the mesh's cells, from those of each rank's own."""
        mesh = self._mesh
        return mesh.comm.allreduce(np.bincount(mesh.cell_numbers, own, len(mesh.cell_centers)))
