"""Cell properties and saturation tables from Eclipse-style keyword files."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from firedrake_visco.common.storage import FilePath
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.accounts import Account, record
from firedrake_visco.files.data.reservoirs import keywords
from firedrake_visco.files.data.reservoirs.deck import MULTIPLIERS, Deck, Shape

logger = logging.getLogger("firedrake_visco")

# What changes a simulator's flow beyond the properties and the tables themselves.
_FLOW_MODIFIERS = ["NTG", *MULTIPLIERS, "MULTFLT", "MULTREGT", "MULTREGP", "TRANX", "TRANY", "TRANZ", "PORV", "MINPV"]
_FLOW_MODIFIERS += ["MINPVV", "NNC", "EDITNNC", "DUALPORO", "DUALPERM"]
_TABLE_MODIFIERS = ("ENDSCALE", "SWATINIT", "EHYSTR")
# Whether each column rises or falls down the table.
_TRENDS = {"SGOF": (1, 1, -1, 1), "SGWFN": (1, 1, -1, 1), "SWOF": (1, 1, -1, -1)}
_COLUMNS = ("saturation", "relative permeability", "relative permeability of oil", "capillary pressure")
_PRESSURE_COLUMN = 3


class SaturationTable(NamedTuple):
    """An SGOF, SGWFN or SWOF table, as `read_saturation_table` returns it. Each column is (rows,).

    Attributes:
        saturation: The rising saturation of gas (SGOF, SGWFN) or of water (SWOF).
        relative_permeability: That of the gas or the water.
        oil_relative_permeability: That of the oil, or in SGWFN of the water.
        capillary_pressure: In Pa: the gas's pressure less the oil's (SGOF) or the water's (SGWFN), or the oil's less
            the water's (SWOF).
    """

    saturation: np.ndarray
    relative_permeability: np.ndarray
    oil_relative_permeability: np.ndarray
    capillary_pressure: np.ndarray


def read_cell_property(path: FilePath, keyword: str, cells: Sequence[int]) -> np.ndarray:
    """Read a permeability or a porosity from an Eclipse-style keyword file, for `Cells` on a grid.

    OPM's parser reads it, with its includes, boxes and edits. Inactive cells get zero. A warning names them, and any
    keyword that changes the simulator's flow but not this property, such as `NTG` or `MULTZ`.

    Args:
        path: The file, whose values begin with the top layer.
        keyword: "PERMX", "PERMY" or "PERMZ", which the file has in mD; "PORO"; or "NTG".
        cells: The grid's numbers of cells, (nx, nz) or (nx, ny, nz).

    Returns:
        (cells,) in m², or as a fraction. The bottom layer comes first and x runs fastest, as in `Mesh.cell_centers`.

    Example:
        >>> _ = Path("rock.inc").write_text("PORO\\n2*0.1 0.2 0.3 /\\n")
        >>> fv.read_cell_property("rock.inc", "PORO", (2, 2)).tolist()
        [0.2, 0.3, 0.1, 0.1]
    """
    keyword = keywords.known_keyword(keyword, list(keywords.PROPERTIES), path)
    deck = Deck(path)
    shape = _shape_for(deck, cells)
    arrays = deck.cell_values(shape)
    in_file = arrays[keyword]
    values = np.zeros(math.prod(shape))
    values[arrays.active] = keywords.property_in_si(keyword, in_file, keywords.indices_of(arrays.active, shape), path)
    if inactive := len(values) - len(arrays.active):
        logger.warning("%s: %d cells are inactive, by ACTNUM or without pores. Their %s is 0.", path, inactive, keyword)
    if modifiers := deck.given([name for name in _FLOW_MODIFIERS if name != keyword]):
        logger.warning("%s: %s is read without the effect of %s on the flow.", path, keyword, ", ".join(modifiers))
    record(keywords.property_account(path, keyword, len(arrays.active), shape))
    layers_from_top = values.reshape(cells[-1], -1)
    return layers_from_top[::-1].ravel()


def _shape_for(deck: Deck, cells: Sequence[int]) -> Shape:
    """The deck's grid, which must be the mesh's. A section may run along i or along j."""
    shape = deck.shape()
    if shape is None:
        return cells[0], math.prod(cells[1:-1]), cells[-1]
    nx, ny, nz = shape
    is_same_section = tuple(cells) == (nx * ny, nz) and 1 in (nx, ny)
    if tuple(cells) != shape and not is_same_section:
        raise InputError(
            f"{deck.path}: the grid has {keywords.describe_shape(shape)} cells, "
            f"the mesh {keywords.describe_shape(tuple(cells))}. Make them agree."
        )
    return shape


def read_saturation_table(
    path: FilePath, keyword: str, units: str | None = None, region: int | None = None
) -> SaturationTable:
    """Read relative permeabilities and the capillary pressure from an Eclipse-style keyword file.

    Each column must be monotone, and a default, `1*`, is interpolated.

    Args:
        path: The file.
        keyword: "SGOF" for gas and oil, "SGWFN" for gas and water, or "SWOF" for water and oil.
        units: For a file that does not say, "FIELD" (psi) or "METRIC" (bar).
        region: Which of several tables, by its number in `SATNUM`. By default the first, with a warning.

    Returns:
        A table with the (rows,) arrays `saturation`, `relative_permeability`, `oil_relative_permeability`, and
        `capillary_pressure` in Pa.

    Example:
        >>> _ = Path("fluids.inc").write_text("SWOF\\n0.2 0 1 2\\n1.0 1 0 0 /\\n")
        >>> table = fv.read_saturation_table("fluids.inc", "SWOF", units="METRIC")
        >>> table.saturation.tolist(), table.capillary_pressure.tolist()
        ([0.2, 1.0], [200000.0, 0.0])
    """
    keyword = keywords.known_keyword(keyword, list(_TRENDS), path)
    deck = Deck(path)
    numbers = deck.numbers(keyword, _record_of(deck, keyword, region))
    subject = f"{path}: {keyword}"
    if len(numbers) % 4 or len(numbers) < 8:
        raise InputError(f"{subject}: the table has {len(numbers)} values. Give two or more rows of four.")
    columns = numbers.reshape(-1, 4).T
    saturation = columns[0]
    _refuse(subject, ~(np.diff(saturation, prepend=-np.inf) > 0), "the saturation must rise")
    table = []
    for number, (name, column, trend) in enumerate(zip(_COLUMNS, columns, _TRENDS[keyword], strict=True)):
        name = name.replace("oil", "water") if keyword == "SGWFN" else name
        given = ~np.isnan(column)
        if not given.any():
            raise InputError(f"{subject}: the {name} has only defaults. Give a value.")
        # Beyond the first and the last value, a default repeats it.
        values = np.interp(saturation, saturation[given], column[given])
        if number != _PRESSURE_COLUMN:
            _refuse(subject, (values < 0) | (values > 1), f"the {name} is not between 0 and 1")
        turn = "falls" if trend > 0 else "rises"
        _refuse(subject, trend * np.diff(values, prepend=values[0]) < 0, f"the {name} {turn}, so it is not monotone")
        table.append(values)
    stated_units = {}
    # A pressure of zero needs no unit.
    if table[_PRESSURE_COLUMN].any() or units:
        system = _unit_system(deck, keyword, units)
        table[_PRESSURE_COLUMN] *= system.pressure
        stated_units[_COLUMNS[_PRESSURE_COLUMN]] = system.pressure_symbol
    if modifiers := deck.given(_TABLE_MODIFIERS):
        logger.warning("%s is read without the effect of %s.", subject, ", ".join(modifiers))
    content = f"the {keyword} table of region {region or 1}"
    record(Account(str(path), content, units=stated_units, counts={"rows": len(saturation)}))
    return SaturationTable(*table)


def _record_of(deck: Deck, keyword: str, region: int | None) -> int:
    """The record that holds a region's table. An empty one repeats the one before it."""
    count = len(deck[keyword])
    if region is None and count > 1:
        logger.warning('%s: %s has %d tables, and the first is read. Choose with "region".', deck.path, keyword, count)
    if region is not None and not 1 <= region <= count:
        raise InputError(f"{deck.path}: {keyword} has no table for region {region}. Choose from 1 to {count}.")
    number = (region or 1) - 1
    while number > 0 and not len(deck[keyword][number][0]):
        number -= 1
    return number


def _unit_system(deck: Deck, keyword: str, units: str | None) -> keywords.UnitSystem:
    if "JFUNC" in deck:
        with deck.reporting():
            phases = deck["JFUNC"][0][0].get_str(0).upper()
        if phases in ("BOTH", "WATER" if keyword == "SWOF" else "GAS"):
            raise InputError(
                f"{deck.path}: under JFUNC the last column of {keyword} is Leverett's J, which gives each cell a "
                "capillary pressure of its own. Give a table of pressures, without JFUNC."
            )
    system = deck.unit_system(units)
    if system is None:
        raise InputError(f'{deck.path}: the capillary pressure has no unit. Set "units" to "FIELD" or "METRIC".')
    return keywords.UNIT_SYSTEMS[system]


def _refuse(subject: str, wrong: np.ndarray, problem: str) -> None:
    if wrong.any():
        raise InputError(f"{subject}: row {wrong.argmax() + 1}: {problem}. Correct the row.")
