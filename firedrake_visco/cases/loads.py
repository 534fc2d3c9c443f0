"""From a case's tables to what drives it: conditions, prescribed pressures and wells."""

from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import firedrake_visco as fv
from firedrake_visco.cases import schema
from firedrake_visco.common.history import SECONDS_PER_DAY, History
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.accounts import record
from firedrake_visco.files.data.reservoirs.reports import Reports
from firedrake_visco.files.data.series import series_with_account
from firedrake_visco.files.data.tables.calendars import EARLY_SHARE
from firedrake_visco.files.data.timing import check_not_in_first_seconds
from firedrake_visco.models.conditions import Condition, Load, boundary_loads
from firedrake_visco.models.flow.wells import CONTROLS, Well
from firedrake_visco.models.materials.properties import Value


def conditions_of(run: np.ndarray, table: schema.Boundary) -> list[Condition]:
    """All that one boundary's table asks for. Here and below, `run` is the times that a file is held against."""
    history = _factor(run, table.history)
    kinds = {key: kind for key, kind in boundary_loads().items() if key in table.given()}
    flow_keys = [key for key, kind in kinds.items() if kind.acts_on == "pressure"]
    if len(flow_keys) > 1:
        raise InputError(f"give either {' or '.join(sorted(flow_keys, reverse=True))}.")
    found: list[Condition] = [_load(run, kind, getattr(table, key), history) for key, kind in kinds.items()]
    if table.displacement is not None:
        found.append(fv.Displacement(**table.displacement.given(), history=history))
    if table.excavation is not None and table.given().get("absolute") is False:
        raise InputError("an excavation makes a side absolute. Remove one of the two.")
    if table.absolute or table.excavation is not None:
        found.append(fv.Absolute(_factor(run, table.excavation)))
    if table.roller:
        found.append(fv.Roller())
    return found


def pressure_of(run: np.ndarray, table: schema.RegionPressure, reports: Reports | None, factor: Value) -> Load:
    """What holds throughout one region. The table's file has the `reports`, and `factor` is its property."""
    if [table.change, table.head, table.file].count(None) != 2:
        raise InputError("give either change or head, or a simulator's file.")
    history = _factor(run, table.history)
    if table.file is not None:
        assert reports is not None
        return fv.ReservoirPressure(reports.times, reports.pressures, factor, history)
    if "factor" in table.given():
        raise InputError("factor belongs to a simulator's file. Remove it.")
    if table.options:
        raise InputError("options belong to a file of maps. Put those of a series beside its own file.")
    if table.head is not None:
        return _load(run, fv.Head, table.head, history)
    return _load(run, fv.PressureChange, table.change, history)


def well_of(run: np.ndarray, table: schema.Well) -> Well:
    """A well with a steady control, or a schedule."""
    values = table.given()
    if table.along is not None and len({len(point) for point in table.along}) != 1:
        raise InputError("along is two points, with the same number of coordinates.")
    for key, unit in CONTROLS.items():
        series = values.get(key)
        if series is not None:
            is_steady = set(series.given()) == {"values"} and len(series.values) == 1
            values[key] = series.values[0] if is_steady else fv.Schedule(*_series(run, series, unit))
    return fv.Well(**values)


def times_in_files(case: schema.Case) -> np.ndarray | None:
    """Zero and the later times of every series in a file, as far as all of them reach. None if there are none."""
    sides = {key: kind.unit for key, kind in boundary_loads().items()} | {"history": "", "excavation": ""}
    regions = {"change": "Pa", "head": "m", "history": ""}
    found = []
    ends = []
    for tables, units in ((case.boundary, sides), (case.pressure, regions), (case.wells, CONTROLS)):
        for table, (key, unit) in product(tables.values(), units.items()):
            series = getattr(table, key)
            if series is not None and series.file is not None:
                picks = {name: value for name, value in series.given().items() if name in ("column", "station")}
                options = {"run_length": case.time.end} | series.options | picks
                found.append(series_with_account(series.file, unit, **options)[0])
                # A well keeps its last control, so its file does not end the run.
                ends += [] if tables is case.wells else [found[-1][-1]]
    times = np.unique(np.concatenate([[0.0], *found]))
    times = times[(times >= 0) & (times <= min(ends, default=np.inf))]
    return times if len(times) > 1 else None


def _load(run: np.ndarray, kind: type[Load], table: schema.Profile, history: History | None) -> Load:
    is_series = bool(table.given_except("value", "gradient", "level"))
    if is_series and table.value is not None:
        raise InputError(f"{kind.key} has either a value, or a series.")
    if not is_series and table.value is None:
        raise InputError(f"{kind.key} needs a value, or a series.")
    value: Any = _history(run, table, kind.unit) if is_series else table.value
    if kind is fv.Temperature:
        # A side's history is a factor on its loads, and a temperature in K times a factor means nothing.
        return kind(value, gradient=table.gradient, level=table.level)
    if table.file and history is not None and (history.values < 0).any() and (history.values <= 0).all():
        _check_not_turned_twice(run, table.file, table, kind.unit)
    return kind(value, history, gradient=table.gradient, level=table.level)


def _check_not_turned_twice(run: np.ndarray, file: str, table: schema.Series, unit: str) -> None:
    """A negative factor may be meant to do what the reader does by itself."""
    options = _options(run, table)
    if "flip" in options:
        return
    as_read = series_with_account(file, unit, **options)[1]
    as_written = series_with_account(file, unit, flip=False, **options)[1]
    if (as_read != as_written).any():
        raise InputError(
            f"the values of {file} are turned, as they grow the other way than the model's, and the negative "
            "history would turn them back. Remove the history, or set options.flip to true or false."
        )


def _factor(run: np.ndarray, table: schema.Series | None) -> History | None:
    return None if table is None else _history(run, table, "")


def _history(run: np.ndarray, table: schema.Series, unit: str) -> History:
    times, values = _series(run, table, unit)
    # A record that begins during the run's first day, as one with clock times does, counts from the run's start.
    if table.file and 0 < times[0] < min(SECONDS_PER_DAY, EARLY_SHARE * run[-1]):
        times = np.append(0, times)
        values = np.append(values[0], values)
    history = fv.History(times, values)
    history.source = Path(table.file).name if table.file else None
    return history


def _series(run: np.ndarray, table: schema.Series, unit: str) -> tuple[np.ndarray, np.ndarray]:
    """The times and the values, in SI."""
    given = set(table.given()) & (set(schema.Series.model_fields) - {"relative"})
    if table.file is not None and given <= {"file", "column", "station", "options"}:
        times, values = _read(run, table.file, table, unit)
    elif given == {"times", "values"}:
        times = np.array(table.times)
        values = np.array(table.values)
    else:
        raise InputError("a series in time has either times and values, or a file.")
    if table.relative:
        values = values - fv.History(times, values)(0.0)
    return times, values


def _read(run: np.ndarray, file: str, table: schema.Series, unit: str) -> tuple[np.ndarray, np.ndarray]:
    times, values, account = series_with_account(file, unit, **_options(run, table))
    # A factor of two rows is a ramp, which may be as short as it likes.
    if unit or len(times) > 2:
        check_not_in_first_seconds(account, run)
    notes = ["the value at time zero is taken off"] if table.relative else []
    record(replace(account, notes=[*account.notes, *notes]))
    return times, values


def _options(run: np.ndarray, table: schema.Series) -> dict[str, Any]:
    picks = {key: value for key, value in table.given().items() if key in ("column", "station")}
    return {"run_length": float(run[-1])} | table.options | picks
