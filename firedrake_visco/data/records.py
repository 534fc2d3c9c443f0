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
    """A laboratory record: the strain and the stress of one sample over time.

    `len` gives the number n of times. A slice, a mask or an array of indices picks a shorter record.

    Args:
        times: (n,) in s, increasing.
        strain: (n,), a pure number.
        stress: (n,) in Pa.
        source: What messages and reports call the record, such as a file's name.

    Attributes:
        times, strain, stress, source: The arguments of these names.

    Example:
        >>> strain = np.array([0.0, 0.001, 0.002])
        >>> record = fv.Record(times=np.array([0.0, 1.0, 2.0]), strain=strain, stress=1e9 * strain)
        >>> len(record), record[1:].stress.tolist()
        (3, [1000000.0, 2000000.0])
    """

    times: np.ndarray
    strain: np.ndarray
    stress: np.ndarray
    source: str = "record"

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice | np.ndarray) -> "Record":
        return Record(self.times[rows], self.strain[rows], self.stress[rows], self.source)


def read_record(path: FilePath, *, columns: Sequence[int | str] | None = None, **options: Any) -> Record:
    """Read a laboratory record from a table.

    Rows are sorted by time, and those with a gap are left out. Of different rows at one time, the last is kept if the
    file is in time order; otherwise they are refused.

    Args:
        path: A table with the columns `time`, `strain` and `stress`. A column without a unit is SI.
        columns: The columns of time, strain and stress in that order, by name or by number from one.
        **options: For a table that can be read in two ways: `units`, `decimal`, `date_format`, `start` (the date
            of time zero), `missing`, `sheet`, `header`, `separator` and `encoding`.

    Returns:
        A `Record` in SI.

    Example:
        >>> _ = Path("creep.csv").write_text("time [min],strain [%],stress [MPa]\\n0,0,0\\n1,0.5,2\\n")
        >>> record = fv.read_record("creep.csv")
        >>> record.times.tolist(), record.strain.tolist(), record.stress.tolist()
        ([0.0, 60.0], [0.0, 0.005], [0.0, 2000000.0])
    """
    table = read_table(path, _ROLES, columns_by_role(columns, list(_ROLES), path), **options)
    times = table.times(table.require("time"))
    strain = table.numbers(table.require("strain"), "")
    stress = table.numbers(table.require("stress"), "Pa")
    rows = rows_in_time_order(table, times, strain, stress, keep_last=True)
    if len(rows) < 2:
        raise InputError(f"{path}: a record needs at least two times. Check which column is the time.")
    return Record(times[rows], strain[rows], stress[rows], str(path))
