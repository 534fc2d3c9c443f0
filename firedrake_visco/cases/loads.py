"""From a case's tables to what drives it: conditions, prescribed pressures and wells."""

from pathlib import Path
from typing import Any

import numpy as np

import firedrake_visco as fv
from firedrake_visco.cases import schema
from firedrake_visco.conditions import Load, boundary_loads
from firedrake_visco.data.series import read_series
from firedrake_visco.errors import InputError


def conditions_of(table: schema.Boundary) -> list[Any]:
    """All that one boundary's table asks for."""
    history = None if table.history is None else _history(table.history, "")
    kinds = {key: kind for key, kind in boundary_loads().items() if key in table.given()}
    flow_keys = [key for key, kind in kinds.items() if kind.acts_on == "pressure"]
    if len(flow_keys) > 1:
        raise InputError(f"give either {' or '.join(sorted(flow_keys, reverse=True))}.")
    found: list[Any] = [_load(kind, getattr(table, key), history) for key, kind in kinds.items()]
    if table.displacement is not None:
        found.append(fv.Displacement(**table.displacement.given(), history=history))
    if table.excavation is not None and table.given().get("absolute") is False:
        raise InputError("an excavation makes a side absolute. Remove one of the two.")
    if table.absolute or table.excavation is not None:
        found.append(fv.Absolute(None if table.excavation is None else _history(table.excavation, "")))
    if table.roller:
        found.append(fv.Roller())
    return found


def pressure_of(table: schema.RegionPressure, reports: Any, factor: Any) -> Any:
    """What holds throughout one region. The table's file has the `reports`, and `factor` is its property."""
    if [table.change, table.head, table.file].count(None) != 2:
        raise InputError("give either change or head, or a simulator's file.")
    history = None if table.history is None else _history(table.history, "")
    if table.file is not None:
        return fv.ReservoirPressure(reports.times, reports.pressures, factor, history)
    if "factor" in table.given():
        raise InputError("factor belongs to a simulator's file. Remove it.")
    if table.head is not None:
        return _load(fv.Head, table.head, history)
    return _load(fv.PressureChange, table.change, history)


def well_of(table: schema.Well) -> Any:
    """A well with a steady control, or a schedule."""
    values = table.given()
    if table.along is not None and len({len(point) for point in table.along}) != 1:
        raise InputError("along is two points, with the same number of coordinates.")
    for key, unit in (("rate", "m^3/s"), ("bottom_hole_pressure", "Pa")):
        series = values.get(key)
        if series is not None:
            is_steady = set(series.given()) == {"values"} and len(series.values) == 1
            values[key] = series.values[0] if is_steady else fv.Schedule(*_series(series, unit))
    return fv.Well(**values)


def _load(kind: type[Load], table: Any, history: Any) -> Load:
    is_series = bool(table.given_except("value", "gradient", "level"))
    if is_series and table.value is not None:
        raise InputError(f"{kind.key} has either a value, or a series.")
    if not is_series and table.value is None:
        raise InputError(f"{kind.key} needs a value, or a series.")
    value = _history(table, kind.unit) if is_series else table.value
    return kind(value, history, gradient=table.gradient, level=table.level)


def _history(table: schema.Series, unit: str) -> Any:
    history = fv.History(*_series(table, unit))
    history.source = Path(table.file).name if table.file else None
    return history


def _series(table: schema.Series, unit: str) -> tuple[Any, Any]:
    """The times and the values, in SI."""
    given = set(table.given()) & (set(schema.Series.model_fields) - {"relative"})
    if table.file is not None and given <= {"file", "column", "options"}:
        options = dict(table.options)
        if table.column is not None:
            options["column"] = table.column
        times, values = read_series(table.file, unit, **options)
    elif given == {"times", "values"}:
        times = np.array(table.times)
        values = np.array(table.values)
    else:
        raise InputError("a series in time has either times and values, or a file.")
    if table.relative:
        values = values - fv.History(times, values)(0.0)
    return times, values
