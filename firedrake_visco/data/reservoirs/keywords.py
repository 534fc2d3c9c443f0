"""The units and the ranges of simulators' keywords."""

import math
from typing import NamedTuple

import numpy as np

from firedrake_visco.data.units import conversion_factor
from firedrake_visco.errors import InputError, suggest
from firedrake_visco.storage import FilePath


class UnitSystem(NamedTuple):
    """The size of each of its units, in SI."""

    length: float
    pressure: float
    time: float


# In the order of their numbers in a restart file, from one.
UNIT_SYSTEMS = {
    "METRIC": UnitSystem(1.0, 1e5, 86400.0),
    "FIELD": UnitSystem(0.3048, 6894.757293168361, 86400.0),
    "LAB": UnitSystem(0.01, 101325.0, 3600.0),
    "PVT-M": UnitSystem(1.0, 101325.0, 86400.0),
}
# In m². It has more digits than the millidarcy of our other files.
OPM_MILLIDARCY = 1e-10 / 101325

_LENGTH_UNITS = {"METRES": 1.0, "METERS": 1.0, "FEET": 0.3048, "CM": 0.01}
# Each property's unit in a file, its unit in SI, and its largest value.
PROPERTIES = {f"PERM{axis}": ("mD", "m^2", math.inf) for axis in "XYZ"}
PROPERTIES |= {"PORO": ("", "", 1.0), "NTG": ("", "", math.inf)}


def is_whole_number(keyword: str) -> bool:
    """Whether a keyword gives each cell the number of a region."""
    is_region = keyword.endswith("NUM") and keyword != "AQUNUM"
    return is_region or (keyword.startswith("FIP") and keyword != "FIPSEP")


def length_unit(name: str, path: FilePath) -> float:
    """The metres in the unit that GRIDUNIT or MAPUNITS names."""
    name = name.strip().upper()
    if name not in _LENGTH_UNITS:
        raise InputError(f'{path}: the unit of length "{name}" is not known. {suggest(name, _LENGTH_UNITS)}')
    return _LENGTH_UNITS[name]


def known_keyword(name: str, known: list[str], path: FilePath) -> str:
    """The keyword in capitals."""
    if name.upper() not in known:
        raise InputError(f'{path}: the reader does not know "{name}" here. {suggest(name.upper(), known)}')
    return name.upper()


def from_opm(keyword: str, values: np.ndarray) -> np.ndarray:
    """A property as a file has it."""
    return values / OPM_MILLIDARCY if keyword.startswith("PERM") else values


def property_in_si(keyword: str, values: np.ndarray, indices: np.ndarray, path: FilePath) -> np.ndarray:
    """From the values that a file has for the cells with these (cells, 3) `indices`."""
    unit, si_unit, largest = PROPERTIES[keyword]
    faults = {
        "is no finite number. Correct it": ~np.isfinite(values),
        "is negative. Correct it": values < 0,
        "is above 1. Give a fraction": values > largest,
    }
    for problem, wrong in faults.items():
        if wrong.any():
            raise InputError(f"{path}: {keyword} in the cell {describe_cell(indices[wrong.argmax()])} {problem}.")
    return values * conversion_factor(unit, si_unit)


def indices_of(numbers: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(cells, 3): i, j and k from zero, of cells that are numbered with i fastest."""
    return np.column_stack(np.unravel_index(numbers, shape, order="F"))


def describe_cell(indices: np.ndarray) -> str:
    """As a deck counts, from one."""
    return f"({', '.join(str(index + 1) for index in indices)})"


def describe_shape(shape: tuple[int, ...]) -> str:
    """The numbers of cells, for a message."""
    return " × ".join(map(str, shape))
