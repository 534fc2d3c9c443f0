"""Observations and sensor lists from tables."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from firedrake_visco.data.observations.data import UNITS, NoiseLevels, Observations, chosen_quantities, with_noise
from firedrake_visco.data.tables import Table, read_table
from firedrake_visco.data.tables.cells import bare_unit, plain_name
from firedrake_visco.data.tables.table import TIME_NAMES, Columns
from firedrake_visco.errors import InputError
from firedrake_visco.storage import FilePath

_AXES = {"x": ("easting",), "y": ("northing",), "z": ("elevation",)}
_ROLES: dict[str, Sequence[str]] = {
    "time": TIME_NAMES,
    **_AXES,
    **dict.fromkeys(UNITS, ()),
    **{f"u{axis}": (f"u_{axis}", f"displacement_{axis}") for axis in _AXES},
    "quantity": ("component", "variable"),
    **dict.fromkeys(("value", "unit", "sigma", "reference_time"), ()),
    **{f"sigma_{name}": (f"{name}_sigma",) for name in UNITS},
    **{f"{vector}_{axis}": () for vector in ("direction", "reference") for axis in _AXES},
}

logger = logging.getLogger("firedrake_visco")


@dataclass(frozen=True)
class _Measured:
    """One column's numbers for one quantity; NaN in the rows that have none."""

    quantity: str
    times: np.ndarray
    values: np.ndarray
    sigma: np.ndarray


def read_observations(
    path: FilePath,
    *,
    use: Sequence[str] | None = None,
    noise: NoiseLevels | None = None,
    columns: Columns | None = None,
    **options: Any,
) -> Observations:
    """Read `time,x,y[,z]` and a column for each quantity, or another layout in docs/data-files.md.

    `use` picks quantities. `noise` is a standard deviation for all of them, or a dict of one for each.
    Entries come in the order of the file's rows.
    """
    table = read_table(path, _ROLES, columns, **options)
    points = _vectors(table, "", "xy" if table.find("z") is None else "xyz")
    axes = "xyz"[: points.shape[1]]
    measured = _read_measured(table, use)
    values = np.column_stack([part.values for part in measured])
    times = np.column_stack([part.times for part in measured])

    any_value = np.fmax.reduce(values, axis=1)
    complete = table.complete_rows(times[:, 0], points, any_value, reason="no time, position or value")
    present = ~np.isnan(values) & complete[:, None]
    rows, parts = np.nonzero(present)
    quantities = np.array([part.quantity for part in measured])[parts]
    if "z" not in axes and "uz" in quantities:
        raise InputError(f'{path}: there is "uz" but no column "z". In two dimensions, "uy" points up.')
    for name in dict.fromkeys(part.quantity for part in measured):
        if name not in quantities:
            if use is not None:
                raise InputError(f'{path}: "use" names "{name}", which has no values. Leave it out.')
            logger.warning("%s: left out %s: it has no values.", path, name)

    sigma = np.column_stack([part.sigma for part in measured])[present]
    if noise is None and 0 < (unknown := np.isnan(sigma)).sum() < len(sigma):
        entry = unknown.argmax()
        raise InputError(
            f"{path}: line {table.lines[rows[entry]]}: {quantities[entry]} has no standard deviation, "
            'though other values have. Add it, or set the option "noise".'
        )
    observations = Observations(
        times=times[present],
        points=points[rows],
        quantities=quantities,
        values=values[present],
        sigma=None if np.isnan(sigma).all() else sigma,
        directions=_directions(table, axes, rows, quantities == "los"),
        source=str(path),
        **_references(table, axes, rows),
    )
    return with_noise(observations, noise)


def read_points(path: FilePath, *, columns: Columns | None = None, **options: Any) -> np.ndarray:
    """Positions (n, dim) in metres, from columns `x,y[,z]`, or from two or three columns without a header."""
    table = read_table(path, _AXES, columns, **options)
    if not columns and not any(table.labels) and len(filled := table.numeric_columns()) in (2, 3):
        table.choose(dict(zip(_AXES, filled, strict=False)))
    points = _vectors(table, "", "xy" if table.find("z") is None else "xyz")
    return points[table.complete_rows(points, reason="a gap")]


def _vectors(table: Table, prefix: str, axes: str, unit: str = "m") -> np.ndarray:
    return np.column_stack([table.numbers(table.require(prefix + axis), unit) for axis in axes])


def _read_measured(table: Table, use: Sequence[str] | None) -> list[_Measured]:
    """Read whichever of the three layouts the header shows."""
    if table.find("time") is None and (dated := table.dated_columns()):
        return _read_labelled(table, use, dated)
    times = table.times(table.require("time"))
    if table.find("value") is not None:
        return _read_labelled(table, use, {table.require("value"): times})

    present = [name for name in UNITS if table.find(name) is not None]
    if not present:
        raise InputError(
            f"{table.path}: no column is named {', '.join(UNITS)} or value. "
            'Name one in the header, or set the option "columns".'
        )
    if use is None:
        table.report_unused({table.find(role) for role in _ROLES})
    measured = []
    for name in chosen_quantities(use, present, table.path):
        column = table.require(name)
        scale = _row_factors(table, column, name, np.ones(len(times), dtype=bool))
        values = _scaled(table, column, scale)
        measured.append(_Measured(name, times, values, _sigma(table, name, values, scale)))
    return measured


def _read_labelled(table: Table, use: Sequence[str] | None, times: dict[int, Any]) -> list[_Measured]:
    """Columns of values, each with its times, in a table whose rows say which quantity they hold."""
    labels = _row_quantities(table, use)
    measured = []
    for name in chosen_quantities(use, [name for name in UNITS if name in labels], table.path):
        rows = labels == name
        for column, time in times.items():
            scale = _row_factors(table, column, name, rows)
            values = _scaled(table, column, scale)
            sigma = _sigma(table, name, values, scale)
            measured.append(_Measured(name, np.broadcast_to(time, len(rows)), values, sigma))
    return measured


def _row_quantities(table: Table, use: Sequence[str] | None) -> np.ndarray:
    if (column := table.find("quantity")) is None:
        names = chosen_quantities(use, list(UNITS), table.path)
        if len(names) > 1:
            raise InputError(f'{table.path}: the values have no name. Add a column "quantity", or set "use" to one.')
        return np.full(len(table.lines), names[0])
    texts = table.text(column).tolist()
    spellings = {text: plain_name(text) for text in set(texts)}
    labels = np.array([spellings[text] if spellings[text] in UNITS else "" for text in texts])
    if use is None:
        table.refuse(labels == "", column, f'is not one of {", ".join(UNITS)}. Rename it, or set "use"')
    table.report_left_out(table.lines[labels == ""], "an unknown quantity")
    return labels


def _row_factors(table: Table, column: int, quantity: str, rows: np.ndarray) -> np.ndarray:
    """What brings each of these rows to SI, and NaN for the others."""
    default = table.options.units.get(quantity) or table.unit(column) or table.options.units.get("value", "")
    factors = np.where(rows, table.factor(default, UNITS[quantity], quantity), np.nan)
    if quantity not in table.options.units and (unit_column := table.find("unit")) is not None:
        units = table.text(unit_column)
        for unit in dict.fromkeys(units[rows & (units != "")].tolist()):
            same = rows & (units == unit)
            factors[same] = table.factor(bare_unit(unit), UNITS[quantity], f"line {table.lines[same.argmax()]}")
    return factors


def _scaled(table: Table, column: int, scale: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        values = table.numbers(column) * scale
    table.refuse(np.isinf(values), column, "is too large. Correct it or empty it")
    return values


def _sigma(table: Table, quantity: str, values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    role = f"sigma_{quantity}" if table.find(f"sigma_{quantity}") is not None else "sigma"
    if (column := table.find(role)) is None:
        return np.full(len(values), np.nan)
    if table.unit(column):
        sigma = table.numbers(column, UNITS[quantity])
    elif table.find("unit") is not None or (scale[~np.isnan(scale)] == 1).all():
        sigma = _scaled(table, column, scale)
    else:
        raise InputError(f'{table.path}: {quantity} has a unit, but {role} has none. Set it in the option "units".')
    table.refuse((sigma <= 0) & ~np.isnan(values), column, "is not a standard deviation. Make it positive")
    return sigma


def _directions(table: Table, axes: str, rows: np.ndarray, along_sight: np.ndarray) -> np.ndarray | None:
    if not along_sight.any():
        return None
    directions = _vectors(table, "direction_", axes, unit="")
    lengths = np.hypot.reduce(directions, axis=1)
    wrong = np.isin(np.arange(len(lengths)), rows[along_sight]) & ~(abs(lengths - 1) < 0.02)
    table.refuse(wrong, table.require("direction_x"), "does not begin a unit vector. Correct the direction")
    # Directions rounded to a few digits are normalized; exact ones keep their last bit.
    lengths[~(abs(lengths - 1) > 1e-12) | (lengths == 0)] = 1
    return np.where(along_sight[:, None], (directions / lengths[:, None])[rows], 0.0)


def _references(table: Table, axes: str, rows: np.ndarray) -> dict[str, Any]:
    references = {}
    if (column := table.find("reference_time")) is not None:
        references["reference_times"] = table.times(column)[rows]
    if table.find("reference_x") is not None:
        references["reference_points"] = _vectors(table, "reference_", axes)[rows]
    for array in references.values():
        if len(gaps := np.argwhere(np.isnan(array))):
            raise InputError(f"{table.path}: line {table.lines[rows[gaps[0, 0]]]} lacks its reference. Fill it in.")
    return references
