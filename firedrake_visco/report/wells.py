"""The wells' table of a run."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from firedrake_visco.storage import write_whole


def write_wells(path: Path, wells: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    """One row for each well and time, in SI at full precision."""
    table = csv.writer(text := io.StringIO(), lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    text.write(",".join(["well", *next(iter(wells.values()))]) + "\n")
    for name, record in wells.items():
        table.writerows([inert(name), *row] for row in np.column_stack(list(record.values())).tolist())
    write_whole(path, [text.getvalue()])


def inert(name: str) -> str:
    """A leading apostrophe keeps a spreadsheet from taking a name for a formula."""
    return f"'{name}" if name[:1].isspace() or name.startswith(("=", "+", "-", "@")) else name
