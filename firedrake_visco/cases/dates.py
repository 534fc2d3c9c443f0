"""Dates in a case file, as seconds since `time.start`."""

from collections.abc import Mapping
from datetime import date

from firedrake_visco.cases.source import Source, written_value
from firedrake_visco.files.data.reservoirs.maps import is_map, read_map_reports
from firedrake_visco.files.data.reservoirs.reports import first_date
from firedrake_visco.files.data.tables.cells import is_date
from firedrake_visco.files.data.tables.dates import instant_of

# The tables whose files hold times.
_DATED_FILES = ("observations", "boundary", "pressure", "wells")
# The keys that may be dates, and the lists that may hold some.
_TIME_KEYS = ("times", "end", "between", "after", "until", "steps")
_LISTS_WITH_TIMES = ("times", "between", "steps", "stretches", "observations")
# Overlays are converted once they are merged, as they may have another start. Unknowns hold no times.
_UNCONVERTED_TABLES = ("experiments", "forecast", "futures", "unknowns")


def without_dates(case: Mapping[str, object], source: Source) -> object:
    """The case with seconds for its dates, and with its start as the default one of every dated file."""

    def microseconds(value: object, key: str) -> int:
        instant = instant_of(str(value))
        if instant is None:
            raise source.error(key, f'"{value}" is no ISO date. Write it like 2024-01-31 or 2024-01-31T12:00:00.')
        return instant

    case = _with_simulators_start(case, source)
    time = case.get("time")
    start = time.get("start") if isinstance(time, dict) else None
    zero = 0 if start is None else microseconds(start, "time.start")

    def convert(value: object, key: str) -> object:
        name = key.rpartition(".")[2]
        if isinstance(value, list) and name in _LISTS_WITH_TIMES:
            return [convert(item, key) for item in value]
        if isinstance(value, dict) and key not in _UNCONVERTED_TABLES:
            table = {inner: convert(item, f"{key}.{inner}".lstrip(".")) for inner, item in value.items()}
            names_dated_file = (
                key.partition(".")[0] in _DATED_FILES and "file" in table and not _is_region_pressure(key)
            )
            options = table.get("options", {})
            if start and names_dated_file and isinstance(options, dict):
                table["options"] = {"start": str(start)} | options
            return table
        if key == "time.start":
            return str(value)
        if name in _TIME_KEYS and isinstance(value, date | str) and is_date(str(value)):
            if not start:
                raise source.error(key, "a date needs time.start, the date on which the run begins. Add it.")
            return (microseconds(value, key) - zero) / 1e6
        return value

    return convert(case, "")


def _with_simulators_start(case: Mapping[str, object], source: Source) -> Mapping[str, object]:
    """A simulator's first report, or the first map of pressure, is time zero, so its date is the start."""
    key = "pressure.reservoir.file"
    file = written_value(case, key)
    time = case.get("time", {})
    if file is None or not isinstance(time, dict):
        return case
    with source.at(key):
        files = file if isinstance(file, list) else [file]
        options = written_value(case, "pressure.reservoir.options")
        if files and all(map(is_map, files)):
            zero = read_map_reports(files, None, options if isinstance(options, dict) else {}).dates[0]
        else:
            zero = first_date(file)
    first = zero.isoformat().removesuffix("T00:00:00")
    if instant_of(str(time.get("start", first))) not in (None, instant_of(first)):
        raise source.error("time.start", f"time zero is the first report of {file}, of {first}. Give that, or none.")
    return {**case, "time": {"start": first} | time}


def _is_region_pressure(key: str) -> bool:
    """Its own file is a simulator's or a map, which sets the start and takes none."""
    return key.rpartition(".")[0] == "pressure"
