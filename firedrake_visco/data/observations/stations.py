"""Stations' names: which column holds them, and how they are spelled in a file."""

import re

import numpy as np

from firedrake_visco.data.tables import Table

# In order of preference. A site may hold several wells, and an id may be anything.
_COLUMN_NAMES = [
    *(
        kind + ending
        for kind in ("station", "well", "piezometer", "gauge", "sensor", "benchmark")
        for ending in ("", "_name", "_id")
    ),
    *("name", "site", "site_name", "site_id", "site_no", "pid", "id"),
]
# Apostrophes before a formula count as part of it, so that adding one can always be undone.
_FORMULA = re.compile(r"'*[\s=+\-@]")


def station_column(table: Table) -> int | None:
    """The likeliest column of names. Several that could be are no error, as a file may not need any."""
    if table.is_chosen("station"):
        return table.find("station")
    for name in _COLUMN_NAMES:
        for column in table.named(name):
            # With a unit it is a distance along a line, or a depth.
            if not table.unit(column):
                return column
    return None


def station_names(table: Table, column: int) -> np.ndarray:
    """Each row's name as it was written, or "" for none."""
    cells = table.cells(column).tolist()
    # Names repeat, so each distinct one is cleaned only once.
    codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
    names = [cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell for cell in codes]
    table.report_guessed_letters(names)
    return np.array(names, dtype=str)[[codes[cell] for cell in cells]]


def as_cell(name: str) -> str:
    """A name in quotes. A leading apostrophe keeps a spreadsheet from taking it for a formula."""
    if not name:
        return ""
    if _FORMULA.match(name):
        name = f"'{name}"
    escaped = name.replace('"', '""')
    return f'"{escaped}"'
