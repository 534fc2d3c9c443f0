"""The properties of CO₂ and of brine against pressure and temperature, from CoolProp and published correlations."""

import hashlib
import io
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path

import firedrake
import numpy as np
import ufl
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates
from ufl.core.expr import Expr

from firedrake_visco.common import compiler
from firedrake_visco.common.constants import ZERO_CELSIUS
from firedrake_visco.models.flow.saturation_laws import clamp
from tsfc_kernels import lookup

# The tables' rows are this far apart in ln p, and their columns in K. They hold from the second to the last but one.
LOG_STEP = 0.02
TEMPERATURE_STEP = 1.0
PRESSURES = 1e4 * np.exp(LOG_STEP * np.arange(-1, 461))
TEMPERATURES = ZERO_CELSIUS + TEMPERATURE_STEP * np.arange(202)
# The solubility's constants were fitted up to here.
HOTTEST_SOLUTION = ZERO_CELSIUS + 110

CRITICAL_TEMPERATURE = 304.1282  # K
CO2_MOLAR_MASS = 0.0440098  # kg/mol
SALT_MOLAR_MASS = 0.058443  # kg/mol
WATER_MOLALITY = 55.508  # mol/kg
SALT_HEAT_CAPACITY = 860.0  # J/kg/K
STANDARD_PRESSURE = 101325.0  # Pa
STANDARD_TEMPERATURE = ZERO_CELSIUS + 15

_PLACES = firedrake.Constant(np.arange(len(PRESSURES), dtype=float))


class SmoothTable:
    """The quadratic B-spline with these (pressures, temperatures) `values` as its weights.

    It has a continuous slope, and unlike an interpolating spline it rises wherever the values do, even where CO₂ boils.
    """

    def __init__(self, values: np.ndarray) -> None:
        self._values = values

    def at(self, pressure: ArrayLike, temperature: ArrayLike) -> np.ndarray:
        """For numbers in Pa and K. It is level beyond its range."""
        rows = np.log(np.clip(pressure, PRESSURES[1], PRESSURES[-2]) / PRESSURES[0]) / LOG_STEP
        columns = (np.clip(temperature, TEMPERATURES[1], TEMPERATURES[-2]) - TEMPERATURES[0]) / TEMPERATURE_STEP
        places = np.array(np.broadcast_arrays(rows, columns))
        return map_coordinates(self._values, places.reshape(2, -1), order=2, prefilter=False).reshape(places.shape[1:])

    def __call__(self, pressure: Expr, temperature: Expr) -> Expr:
        """The same in UFL."""
        row, by_row = _stencil(ufl.ln(within_tables(pressure) / PRESSURES[0]) / LOG_STEP)
        within = clamp(temperature, *TEMPERATURES[[1, -2]].tolist())
        column, by_column = _stencil((within - TEMPERATURES[0]) / TEMPERATURE_STEP)
        middle = row * len(TEMPERATURES) + column
        total = 0
        for down, weight in by_row.items():
            entries = {across: lookup(self._flat, middle + (down * len(TEMPERATURES) + across)) for across in by_column}
            total += weight * sum(by_column[across] * entry for across, entry in entries.items())
        return total

    @cached_property
    def _flat(self) -> firedrake.Constant:
        return firedrake.Constant(self._values.ravel())


def is_in_tables(pressure: ArrayLike, temperature: ArrayLike) -> np.ndarray:
    """For numbers in Pa and K."""
    has_pressure = np.clip(pressure, PRESSURES[1], PRESSURES[-2]) == pressure
    return has_pressure & (np.clip(temperature, TEMPERATURES[1], TEMPERATURES[-2]) == temperature)


def within_tables(pressure: Expr) -> Expr:
    """The nearest pressure that the tables have."""
    return clamp(pressure, *PRESSURES[[1, -2]].tolist())


def _stencil(place: Expr) -> tuple[Expr, dict[int, Expr]]:
    """The nearest node, and the weights of it and its neighbours."""
    nearest = lookup(_PLACES, place + 0.5)
    offset = place - nearest
    below = 0.5 - offset
    above = 0.5 + offset
    return nearest, {-1: below * below / 2, 0: 0.75 - offset * offset, 1: above * above / 2}


@cache
def co2_tables() -> dict[str, SmoothTable]:
    """Its "density" in kg/m³, "viscosity" in Pa s and "enthalpy" in J/kg, after Span and Wagner (1996)."""
    return {name: SmoothTable(_pure_fluids()[f"co2_{name}"]) for name in ("density", "viscosity", "enthalpy")}


@cache
def brine_tables(salinity: float) -> dict[str, SmoothTable]:
    """The same for that mass fraction of NaCl, with the "solubility" of CO₂ as a mass fraction of the solution."""
    pure = _pure_fluids()
    pressure, kelvins = np.meshgrid(PRESSURES, TEMPERATURES, indexing="ij")
    celsius = kelvins - ZERO_CELSIUS
    megapascals = pressure / 1e6
    molality = salinity / (1 - salinity) / SALT_MOLAR_MASS
    # Batzle and Wang (1992), in g/cm³.
    by_heat = celsius * (80 + 3 * celsius - 3300 * salinity - 13 * megapascals + 47 * megapascals * salinity)
    by_salt = salinity * (0.668 + 0.44 * salinity + 1e-6 * (300 * megapascals * (1 - 8 * salinity) + by_heat))
    # Phillips and others (1981).
    thickening = np.polyval([0.000128, 0.0122, 0.0816, 1], molality) + 0.000629 * celsius * -np.expm1(-0.7 * molality)
    dissolved = pure["co2_molality"] / _salting_out(pressure / 1e5, kelvins, molality) * CO2_MOLAR_MASS * (1 - salinity)
    return {
        "density": SmoothTable(pure["water_density"] + 1000 * by_salt),
        "viscosity": SmoothTable(pure["water_viscosity"] * thickening),
        "enthalpy": SmoothTable((1 - salinity) * pure["water_enthalpy"] + salinity * SALT_HEAT_CAPACITY * celsius),
        "solubility": SmoothTable(dissolved / (1 + dissolved)),
    }


def dissolved_volume(temperature: Expr) -> Expr:
    """What a kilogram of dissolved CO₂ adds to the volume of brine, in m³, after García (2001)."""
    celsius = temperature - ZERO_CELSIUS
    return (37.51 + celsius * (-9.585e-2 + celsius * (8.74e-4 - 5.044e-7 * celsius))) * 1e-6 / CO2_MOLAR_MASS


def boiling_pressure(temperature: np.ndarray) -> np.ndarray:
    """That of CO₂ in Pa, and NaN above its critical temperature."""
    kelvins, pressures = _pure_fluids()["co2_boiling"]
    return np.interp(temperature, kelvins, pressures, right=np.nan)


@cache
def _pure_fluids() -> dict[str, np.ndarray]:
    """CoolProp takes seconds to load, so its answers are kept with the kernels."""
    # This file holds the tables' steps and the formula of the solubility.
    digest = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:16]
    name = f"coolprop-{version('CoolProp')}-{digest}.npz"
    path = compiler.cache_folder("fluids") / name
    if (stored := compiler.read_entry(path)) is not None:
        return dict(np.load(io.BytesIO(stored)))
    from CoolProp.CoolProp import PropsSI

    # Water is taken as liquid throughout, and CoolProp's begins just above 0 °C.
    pressure, kelvins = np.meshgrid(PRESSURES, np.maximum(TEMPERATURES, 273.16), indexing="ij")
    liquid = np.maximum(pressure, 1.001 * PropsSI("P", "T", kelvins[0], "Q", 0, "IF97::Water"))
    below_critical = np.linspace(TEMPERATURES[0], CRITICAL_TEMPERATURE - 1e-3, 100)
    found = {"co2_boiling": np.array([below_critical, PropsSI("P", "T", below_critical, "Q", 0, "CO2")])}
    for key, fluid, pressures in (("co2", "CO2", pressure), ("water", "IF97::Water", liquid)):
        columns = PropsSI(["D", "V", "H"], "P", pressures.ravel(), "T", kelvins.ravel(), fluid).T
        for name, column in zip(("density", "viscosity", "enthalpy"), columns, strict=True):
            found[f"{key}_{name}"] = np.asarray_chkfinite(column).reshape(pressure.shape)
    found["co2_molality"] = _molality_in_water(pressure / 1e5, kelvins)
    content = io.BytesIO()
    np.savez(content, **found)  # type: ignore[arg-type]
    compiler.keep_entry(path, content.getvalue())
    return found


def _molality_in_water(bars: np.ndarray, kelvins: np.ndarray) -> np.ndarray:
    """The CO₂ that a kilogram of water takes up, in mol, after Spycher, Pruess and Ennis-King (2003)."""
    thermal = 83.1447 * kelvins  # R T in bar cm³/mol
    attraction = (7.54e7 - 4.13e4 * kelvins) / np.sqrt(kelvins)
    size = 27.8
    # The roots of Redlich and Kwong's cubic are the eigenvalues of its companion matrix.
    companion = np.zeros((*bars.shape, 3, 3))
    companion[..., [1, 2], [0, 1]] = 1
    companion[..., 0, :] = np.stack([thermal, (thermal + size * bars) * size - attraction, attraction * size], axis=-1)
    companion[..., 0, :] /= bars[..., None]
    roots = np.moveaxis(np.linalg.eigvals(companion), -1, 0)
    volume = np.where((roots.imag == 0) & (roots.real > size), roots.real, np.nan)

    def fugacity(own_size: float, own_attraction: np.ndarray) -> np.ndarray:
        """Over the pressure, for each root."""
        crowding = np.log1p(size / volume)
        pull = 2 * own_attraction * crowding - attraction * own_size / size * (crowding - size / (volume + size))
        return thermal / (bars * (volume - size)) * np.exp(own_size / (volume - size) - pull / (thermal * size))

    # The stable phase has the least fugacity.
    stable = np.nanargmin(fugacity(size, attraction), axis=0)[None]
    volume = np.take_along_axis(volume, stable, axis=0)[0]
    celsius = kelvins - ZERO_CELSIUS
    of_water = 10 ** np.polyval([2.048e-7, -1.098e-4, 3.097e-2, -2.209], celsius) * np.exp((bars - 1) * 18.1 / thermal)
    of_co2 = 10 ** np.polyval([-5.446e-5, 1.304e-2, 1.189], celsius) * np.exp((bars - 1) * 32.6 / thermal)
    evaporating = of_water / (bars * fugacity(18.18, 7.89e7 / np.sqrt(kelvins)))
    dissolving = bars * fugacity(size, attraction) / (WATER_MOLALITY * of_co2)
    # Where water would boil, next to no CO₂ stays in it.
    vapour = np.minimum((1 - dissolving) / (1 / evaporating - dissolving), 0.99)
    mole_fraction = dissolving * (1 - vapour)
    return WATER_MOLALITY * mole_fraction / (1 - mole_fraction)


def _salting_out(bars: np.ndarray, kelvins: np.ndarray, molality: float) -> np.ndarray:
    """The activity coefficient of CO₂ in a solution of NaCl, after Duan and Sun (2003)."""
    pairs = -0.411370585 + 6.07632013e-4 * kelvins + 97.5347708 / kelvins + 1.41335834e-5 * kelvins * np.log(bars)
    pairs += bars * (0.0170656236 / (630 - kelvins) - 0.0237622469 / kelvins)
    triples = 3.36389723e-4 - 1.9829898e-5 * kelvins + bars * (2.1222083e-3 / kelvins - 5.24873303e-3 / (630 - kelvins))
    return np.exp(2 * pairs * molality + triples * molality**2)
