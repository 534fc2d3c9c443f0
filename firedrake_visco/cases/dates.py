"""Dates in a case file, as seconds since `time.start`."""

from collections.abc import Mapping
from datetime import date
from typing import Any

from firedrake_visco.cases.source import Source
from firedrake_visco.data.tables.cells import is_date
from firedrake_visco.data.tables.dates import instant_of

# The tables whose files hold times.
_DATED_FILES = ("observations", "boundary", "pressure", "wells")


def without_dates(case: Mapping[str, Any], source: Source) -> dict[str, Any]:
    """The case with seconds for its dates, and with its start as the default one of every dated file."""
    start = time.get("start") if isinstance(time := case.get("time"), dict) else None

    def microseconds(value: Any, key: str) -> int:
        if (instant := instant_of(str(value))) is None:
            raise source.error(key, f'"{value}" is no ISO date. Write it like 2024-01-31 or 2024-01-31T12:00:00.')
        return instant

    def convert(value: Any, key: str) -> Any:
        name = key.rpartition(".")[2]
        if isinstance(value, list) and name in ("times", "between", "stretches", "observations"):
            return [convert(item, key) for item in value]
        if isinstance(value, dict) and key not in ("experiments", "forecast", "unknowns"):
            table = {inner: convert(item, f"{key}.{inner}".lstrip(".")) for inner, item in value.items()}
            if (
                start
                and key.partition(".")[0] in _DATED_FILES
                and "file" in table
                and isinstance(table.get("options", {}), dict)
            ):
                table["options"] = {"start": str(start)} | table.get("options", {})
            return table
        if key == "time.start":
            return str(value)
        if name in ("times", "end", "between", "after") and isinstance(value, date | str) and is_date(str(value)):
            if not start:
                raise source.error(key, "a date needs time.start, the date on which the run begins. Add it.")
            return (microseconds(value, key) - zero) / 1e6
        return value

    zero = 0 if start is None else microseconds(start, "time.start")
    return dict(convert(case, ""))
