"""Laboratory records of strain and stress."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from firedrake_visco.data.series import columns_by_role, rows_in_time_order
from firedrake_visco.data.tables import read_table
from firedrake_visco.data.tables.table import TIME_NAMES
from firedrake_visco.errors import InputError
from firedrake_visco.storage import FilePath

_ROLES = {"time": TIME_NAMES, "strain": ("shear_strain", "axial_strain"), "stress": ("shear_stress", "axial_stress")}


@dataclass(frozen=True, eq=False)
class Record:
    """One test on one sample, in SI. The arrays are (n,), and the times increase."""

    times: np.ndarray
    strain: np.ndarray
    stress: np.ndarray
    source: str = "record"

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice | np.ndarray) -> "Record":
        return Record(self.times[rows], self.strain[rows], self.stress[rows], self.source)


def read_record(path: FilePath, *, columns: Sequence[int | str] | None = None, **options: Any) -> Record:
    """Read a record. `columns` gives time, strain and stress, by name or by number from one.

    Rows are sorted by time. Of consecutive rows with the same time, the last is kept.
    """
    table = read_table(path, _ROLES, columns_by_role(columns, list(_ROLES), path), **options)
    times = table.times(table.require("time"))
    strain = table.numbers(table.require("strain"), "")
    stress = table.numbers(table.require("stress"), "Pa")
    rows = rows_in_time_order(table, times, strain, stress, keep_last=True)
    if len(rows) < 2:
        raise InputError(f"{path}: a record needs at least two times. Check which column is the time.")
    return Record(times[rows], strain[rows], stress[rows], str(path))
