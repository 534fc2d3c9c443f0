"""Cell properties and saturation tables from Eclipse-style keyword files."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from firedrake_visco.data.deck import Deck, Numbers
from firedrake_visco.data.units import conversion_factor
from firedrake_visco.errors import InputError, suggest
from firedrake_visco.storage import FilePath

# Each property's unit in the file, its unit in SI, and its largest value.
_PROPERTIES = {f"PERM{axis}": ("mD", "m^2", math.inf) for axis in "XYZ"} | {"PORO": ("", "", 1.0)}
_PRESSURE_UNITS = {"FIELD": "psi", "METRIC": "bar", "LAB": "atm", "PVT-M": "atm"}
# Whether each column rises or falls down the table.
_TRENDS = {"SGOF": (1, 1, -1, 1), "SWOF": (1, 1, -1, -1)}
_COLUMNS = ("saturation", "relative permeability", "relative permeability of oil", "capillary pressure")
_PRESSURE_COLUMN = 3


class SaturationTable(NamedTuple):
    """An SGOF or SWOF table, as `read_saturation_table` returns it. Each column is (rows,).

    Attributes:
        saturation: The rising saturation of gas (SGOF) or of water (SWOF).
        relative_permeability: That of the gas or the water.
        oil_relative_permeability: That of the oil.
        capillary_pressure: In Pa: the gas's pressure less the oil's (SGOF), or the oil's less the water's (SWOF).
    """

    saturation: np.ndarray
    relative_permeability: np.ndarray
    oil_relative_permeability: np.ndarray
    capillary_pressure: np.ndarray


def read_cell_property(path: FilePath, keyword: str, cells: Sequence[int]) -> np.ndarray:
    """Read a permeability or a porosity from an Eclipse-style keyword file, for `Cells` on a grid.

    Comments, `n*value` and `INCLUDE` are followed. A property that `COPY`, `MULTIPLY` or a similar keyword sets or
    edits is refused.

    Args:
        path: The file, whose values begin with the top layer.
        keyword: "PERMX", "PERMY" or "PERMZ", which the file has in mD; or "PORO".
        cells: The grid's numbers of cells, (nx, nz) or (nx, ny, nz).

    Returns:
        (cells,) in m², or as a fraction. The bottom layer comes first and x runs fastest, as in `Mesh.cell_centers`.

    Example:
        >>> _ = Path("rock.inc").write_text("PORO\\n2*0.1 0.2 0.3 /\\n")
        >>> fv.read_cell_property("rock.inc", "PORO", (2, 2)).tolist()
        [0.2, 0.3, 0.1, 0.1]
    """
    keyword = _known(keyword, list(_PROPERTIES), path)
    deck = Deck(path)
    shape = " × ".join(map(str, cells))
    if "DIMENS" in deck:
        grid = deck.numbers("DIMENS")
        nx, ny, nz = grid.values if len(grid.values) == 3 else (0, 0, 0)
        is_same_box = tuple(cells) == (nx, ny, nz)
        is_same_section = tuple(cells) == (nx * ny, nz) and 1 in (nx, ny)
        if not is_same_box and not is_same_section:
            raise grid.error(0, f"the grid has {nx:g} × {ny:g} × {nz:g} cells, the mesh {shape}. Make them agree")
    numbers = deck.numbers(keyword)
    values = numbers.values
    if len(values) != math.prod(cells):
        problem = f"{len(values)} values end here, but the mesh has {shape} = {math.prod(cells)} cells"
        raise numbers.error(-1, f"{problem}. Make them agree")
    unit, si_unit, largest = _PROPERTIES[keyword]
    numbers.refuse(np.isnan(values), "a cell has no default. Write n*value")
    numbers.refuse(values < 0, "a value is negative. Correct it")
    numbers.refuse(values > largest, "a value is above 1. Give a fraction")
    layers_from_top = values.reshape(cells[-1], -1)
    return layers_from_top[::-1].ravel() * conversion_factor(unit, si_unit)


def read_saturation_table(path: FilePath, keyword: str, units: str | None = None) -> SaturationTable:
    """Read relative permeabilities and the capillary pressure from an Eclipse-style keyword file.

    The table is that of one region. Each column must be monotone, and a default, `1*`, is interpolated.

    Args:
        path: The file.
        keyword: "SGOF" for gas and oil, or "SWOF" for water and oil.
        units: For a file that does not say, "FIELD" (psi) or "METRIC" (bar).

    Returns:
        A table with the (rows,) arrays `saturation`, `relative_permeability`, `oil_relative_permeability`, and
        `capillary_pressure` in Pa.

    Example:
        >>> _ = Path("fluids.inc").write_text("SWOF\\n0.2 0 1 2\\n1.0 1 0 0 /\\n")
        >>> table = fv.read_saturation_table("fluids.inc", "SWOF", units="METRIC")
        >>> table.saturation.tolist(), table.capillary_pressure.tolist()
        ([0.2, 1.0], [200000.0, 0.0])
    """
    keyword = _known(keyword, list(_TRENDS), path)
    deck = Deck(path)
    numbers = deck.numbers(keyword)
    if len(numbers.values) % 4 or len(numbers.values) < 8:
        _, first, counts = np.unique(numbers.lines, return_index=True, return_counts=True)
        incomplete_rows = first[counts % 4 > 0]
        problem = f"the table has {len(numbers.values)} values. Give two or more rows of four"
        raise numbers.error(incomplete_rows[0] if len(incomplete_rows) else -1, problem)
    columns = [numbers.column(index, 4) for index in range(4)]
    saturation = columns[0].values
    rises = np.diff(saturation, prepend=-np.inf) > 0
    columns[0].refuse(~rises, "the saturation must rise. Correct the row")
    table = [_fill_defaults(column, saturation) for column in columns]
    for name, column, values, trend in zip(_COLUMNS, columns, table, _TRENDS[keyword], strict=True):
        if column is not columns[_PRESSURE_COLUMN]:
            column.refuse((values < 0) | (values > 1), f"the {name} is not between 0 and 1. Correct it")
        turn = "falls" if trend > 0 else "rises"
        wrong = trend * np.diff(values, prepend=values[0]) < 0
        column.refuse(wrong, f"the {name} {turn} here, so the table is not monotone. Correct the row")
    # A pressure of zero needs no unit.
    if table[_PRESSURE_COLUMN].any() or units:
        pressure_unit = _PRESSURE_UNITS[_unit_system(deck, units, path)]
        table[_PRESSURE_COLUMN] *= conversion_factor(pressure_unit, "Pa")
    return SaturationTable(*table)


def _fill_defaults(column: Numbers, saturation: np.ndarray) -> np.ndarray:
    """In these tables 1* stands for the value interpolated between its neighbours."""
    given = ~np.isnan(column.values)
    if not (given[0] and given[-1]):
        raise column.error(-1 if given[0] else 0, "the first and last rows cannot have defaults. Give a value")
    return np.interp(saturation, saturation[given], column.values[given])


def _unit_system(deck: Deck, units: str | None, path: FilePath) -> str:
    systems = {name for name in _PRESSURE_UNITS if name in deck}
    if units:
        systems.add(_known(units, list(_PRESSURE_UNITS), path))
    if len(systems) > 1:
        raise InputError(f'{path}: the units are both {" and ".join(sorted(systems))}. Keep one, or drop "units".')
    if not systems and "RUNSPEC" not in deck:
        raise InputError(f'{path}: the capillary pressure has no unit. Set "units" to "FIELD" or "METRIC".')
    return systems.pop() if systems else "METRIC"  # the default of a whole deck


def _known(name: str, known: list[str], path: FilePath) -> str:
    if name.upper() not in known:
        raise InputError(f'{path}: the reader does not know "{name}" here. {suggest(name.upper(), known)}')
    return name.upper()
