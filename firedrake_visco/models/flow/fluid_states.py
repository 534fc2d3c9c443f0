"""Refuses a state of a real fluid for which its tables or the model's equations do not hold."""

import numpy as np

from firedrake_visco.common.constants import ZERO_CELSIUS
from firedrake_visco.errors import SolverError
from firedrake_visco.models.flow import fluid_tables as tables
from firedrake_visco.models.flow.pores import Fluid
from firedrake_visco.models.geometry.sites import place_of_largest
from firedrake_visco.models.meshes.mesh import Mesh

# The tables blur the jump from liquid to vapour over this much of ln p.
BOILING_WIDTH = 2 * tables.LOG_STEP
_NAMES = {"co2": "CO₂", "brine": "the brine"}
State = tuple[np.ndarray, ...]


def check_in_tables(
    mesh: Mesh,
    fluid: Fluid,
    pressure: np.ndarray,
    temperature: np.ndarray,
    is_present: np.ndarray,
    has_dissolved: np.ndarray | bool = False,
) -> None:
    """Each array has a value for each owned cell."""
    if fluid.kind is None:
        return
    state = (pressure, temperature)
    if found := _first(mesh, is_present & ~tables.is_in_tables(*state), state):
        raise SolverError(
            f"{_NAMES[fluid.kind]} is at {found}, outside its tables. They reach from {tables.PRESSURES[1] / 1e6:.2g} "
            f"to {tables.PRESSURES[-2] / 1e6:.2g} MPa of absolute pressure, and from "
            f"{tables.TEMPERATURES[1] - ZERO_CELSIUS:.0f} to {tables.TEMPERATURES[-2] - ZERO_CELSIUS:.0f} °C. Check "
            "flow.initial_pressure and the temperature, or give the wells a pressure_limit"
        )
    if found := _first(mesh, has_dissolved & (temperature > tables.HOTTEST_SOLUTION), state):
        raise SolverError(
            f"CO₂ dissolves at {found}, but its solubility is known only up to "
            f"{tables.HOTTEST_SOLUTION - ZERO_CELSIUS:.0f} °C. Turn flow.dissolution off"
        )


def check_not_boiling(mesh: Mesh, is_present: np.ndarray, state: State, earlier: State) -> None:
    """CO₂ may be a liquid or a vapour, but not both. Its `earlier` pressure and temperature are NaN where none was."""
    # Each is NaN above the critical temperature.
    now, before = (
        np.log(pressure / tables.boiling_pressure(temperature)) for pressure, temperature in (state, earlier)
    )
    has_liquid = mesh.comm.allreduce(int((is_present & (now > 0)).any())) > 0
    is_boiling = (np.abs(now) < BOILING_WIDTH) | (now * before < 0) | ((now < 0) & has_liquid)
    if found := _first(mesh, is_present & is_boiling, state):
        raise SolverError(
            f"CO₂ would boil or condense at {found}, and the model has no liquid CO₂ beside its vapour. Keep it above "
            "31 °C or 7.4 MPa"
        )


def _first(mesh: Mesh, is_faulty: np.ndarray, state: State) -> str:
    """The state and the place of the faulty cell with the least pressure, in words; empty if there is none."""
    if not mesh.comm.allreduce(int(is_faulty.any())):
        return ""
    pressure, temperature = state
    least, place = place_of_largest(mesh, np.where(is_faulty, -pressure, -np.inf))
    kelvins = max(mesh.comm.allgather(temperature[is_faulty & (pressure == -least)].max(initial=0)))
    return f"{-least / 1e6:.3g} MPa and {kelvins - ZERO_CELSIUS:.3g} °C in the cell at {place}"
