"""Values in time order: schedules and load histories."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from firedrake_visco.data.tables import Table, read_table
from firedrake_visco.data.tables.table import TIME_NAMES, Columns
from firedrake_visco.errors import InputError, list_briefly
from firedrake_visco.storage import FilePath

logger = logging.getLogger("firedrake_visco")


def read_series(
    path: FilePath,
    unit: str,
    *,
    column: int | str | None = None,
    columns: Sequence[int | str] | Columns | None = None,
    **options: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Read times and values from a table, for a `Schedule` or a `History`.

    Rows are sorted by time, and those with a gap are left out. Two different values at one time are refused.

    Args:
        path: A table of times and values. With only two columns of numbers, they may have any names.
        unit: The values' SI unit, such as "m^3/s".
        column: The values' column in a wider file, by name or by number from one.
        columns: Both columns, the time's first, by name or by number from one.
        **options: For a table that can be read in two ways: `units`, `decimal`, `date_format`, `start` (the date
            of time zero), `missing`, `sheet`, `header`, `separator` and `encoding`. Units are given as in
            `units={"time": "day", "value": "ft"}`.

    Returns:
        The increasing times in s and their values in `unit`, each (n,).

    Example:
        >>> _ = Path("load.csv").write_text("time [h],load [bar]\\n0,1\\n2,3\\n")
        >>> times, values = fv.read_series("load.csv", "Pa")
        >>> times.tolist(), values.tolist()
        ([0.0, 7200.0], [100000.0, 300000.0])
    """
    roles = {"time": TIME_NAMES, "value": ()}
    chosen = columns_by_role(columns, list(roles), path)
    if column is not None and isinstance(chosen, Mapping | None):
        if chosen and "value" in chosen:
            raise InputError(f'{path}: "column" and "columns" both pick the values. Give one of them.')
        chosen = {**(chosen or {}), "value": column}
    table = read_table(path, roles, chosen, **options)
    numeric = table.numeric_columns()
    # A column that was picked may have no number near the top.
    if len(numeric) == 2 and all(table.find(role) in numeric for role in chosen or ()):
        if table.find("time") == numeric[1] or table.find("value") == numeric[0]:
            numeric.reverse()
        table.choose(dict(zip(roles, numeric, strict=True)))
    table.accept_rare_units({"value": unit})
    time_column = table.require("time")
    if table.find("value") is None and len(numeric) > 2:
        labels = [table.labels[index][:40] or str(index + 1) for index in numeric if index != time_column]
        listed = list_briefly(labels, 40)
        raise InputError(f'{path}: several columns could hold the values. Set the option "column" to one of: {listed}.')
    times = table.times(time_column)
    values = table.numbers(table.require("value"), unit)
    rows = rows_in_time_order(table, times, values, keep_last=False)
    return times[rows], values[rows]


def columns_by_role(columns: Sequence[int | str] | Columns | None, roles: list[str], path: FilePath) -> Columns | None:
    """Columns given in the order of the roles, as a list or as text with commas."""
    if not isinstance(columns, Sequence):
        return columns
    listed = columns.split(",") if isinstance(columns, str) else columns
    if len(listed) != len(roles):
        raise InputError(f'{path}: the option "columns" needs {len(roles)} names or numbers: {", ".join(roles)}.')
    return dict(zip(roles, listed, strict=True))


def rows_in_time_order(table: Table, times: np.ndarray, *values: np.ndarray, keep_last: bool) -> np.ndarray:
    """The indices of complete rows, one for each time, in increasing time.

    Rows that share a time but differ are refused, unless `keep_last` is set and the file is in order.
    In a file out of order they are more likely two tests whose clocks each start at zero.
    """
    rows = np.flatnonzero(table.complete_rows(times, *values, reason="a gap"))
    in_order = bool((np.diff(times[rows]) >= 0).all())
    rows = rows[np.argsort(times[rows], kind="stable")]
    repeated = np.diff(times[rows]) == 0
    differs = np.diff(np.column_stack(values)[rows], axis=0).any(axis=1)
    conflicts = repeated & differs
    if conflicts.any() and not (keep_last and in_order):
        conflict = conflicts.argmax()
        first = table.lines[rows[conflict]]
        second = table.lines[rows[conflict + 1]]
        raise InputError(
            f"{table.path}: lines {first} and {second} have the same time but different values. "
            "Remove one, or make one a little later."
        )
    if not in_order:
        logger.warning("%s: the rows were not in time order, and have been sorted.", table.path)
    table.report_left_out(table.lines[rows[:-1][repeated]], "a later line has the same time")
    return rows[np.append(~repeated, True)]
