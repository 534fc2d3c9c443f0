"""Maps of a field, as tables of cells or as rasters: its thickness and depth, its pressures by date, its properties."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree, QhullError

from firedrake_visco.common.storage import FilePath
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.accounts import Account, left_out, record, span_of
from firedrake_visco.files.data.files import read_bytes
from firedrake_visco.files.data.observations.positions import vectors
from firedrake_visco.files.data.observations.roles import AXIS_ROLES
from firedrake_visco.files.data.reservoirs.corners import STEPS
from firedrake_visco.files.data.reservoirs.grids import Grid
from firedrake_visco.files.data.reservoirs.horizons import read_horizon
from firedrake_visco.files.data.reservoirs.rasters import is_raster, read_raster
from firedrake_visco.files.data.reservoirs.reports import Reports
from firedrake_visco.files.data.tables import Table, read_table
from firedrake_visco.files.data.tables.account import account_of
from firedrake_visco.files.data.tables.cells import plain_name
from firedrake_visco.files.data.tables.dates import instant_of

logger = logging.getLogger("firedrake_visco")

_ROLES = {"x": AXIS_ROLES["x"], "y": AXIS_ROLES["y"], "thickness": (), "depth": ("top", "top_depth", "tvdss")}
# In Pa. Numbers below the first are as likely in bar, psi or kPa. No reservoir has the second.
_LEAST_BARE_PRESSURE = 1e5
_GREATEST_PRESSURE = 1e9
# In m. Cells that are no wider than this, in a table without units, are in kilometres or degrees.
_LEAST_BARE_WIDTH = 5.0


class _Map(NamedTuple):
    """Equal cells with (cells, 2) `centers` and the two `sides`, in m, and by each role their values in SI."""

    centers: np.ndarray
    sides: np.ndarray
    values: dict[str, np.ndarray]
    account: Account

    def nearest(self, points: np.ndarray, subject: str) -> tuple[np.ndarray, np.ndarray]:
        """For (points, 2), the nearest cell, and how many widths lie between its side and the point."""
        to_steps = np.linalg.inv(self.sides)
        cells = KDTree(self.centers).query(points)[1]
        beyond = (np.abs((points - self.centers[cells]) @ to_steps).max(axis=1) - 0.501).clip(min=0)
        if beyond.all():
            raise _apart(self.account.file, self.centers, subject, points)
        return cells, beyond


def is_map(path: object) -> bool:
    """Whether this is the path of a table or a raster, and not of a simulator's file."""
    if not isinstance(path, str | Path) or re.fullmatch(
        r"\.(F?(E?GRID|INIT|UNRST)|DATA|GRDECL)", Path(path).suffix.upper()
    ):
        return False
    ending = Path(path).suffix.lower()
    if ending in (".txt", ".dat"):
        return not re.search(rb"(?m)^\W*(DIMENS|SPECGRID|RUNSPEC|INCLUDE|INTEHEAD)\b", read_bytes(path))
    return ending in (".csv", ".tsv", ".xyz", ".xlsx", ".xlsm", ".gz", ".zip") or is_raster(path)


def read_map(path: FilePath, points: ArrayLike, unit: str, *, column: str = "value", **options: Any) -> np.ndarray:
    """Read a property from a map, at given places.

    Each point takes the value of the cell or pixel that it lies in, and beyond the map that of the nearest one.

    Args:
        path: A raster with one band, or a table with the columns `x` and `y` for the centres of equal cells.
        points: (points, 2 or 3) in m, in the map's projection, such as the `cell_centers` of a mesh.
        unit: The SI unit of the result, such as `"1/Pa"`. Values that have no unit are taken to be in it.
        column: The name of the table's column of values.
        **options: Those of a table. A raster takes `missing`, and `units` with a unit under the name `column`.

    Returns:
        (points,) in `unit`.

    Example:
        >>> _ = Path("stiffness.csv").write_text("x,y,value [GPa]\\n500,500,10\\n1500,500,20\\n")
        >>> fv.read_map("stiffness.csv", [[900, 100], [1100, 100]], "Pa").tolist()
        [10000000000.0, 20000000000.0]
    """
    places = np.asarray(points, dtype=float)
    if places.shape[1:] not in ((2,), (3,)) or not np.isfinite(places).all():
        raise InputError(f"{path}: a map is read at (points, 2 or 3) finite coordinates.")
    if is_raster(path):
        found = _of_raster(path, column, unit, options)
    else:
        table = _table(path, options, plain_name(column))
        found = _of_table(table, {column: _numbers(table, plain_name(column), unit)})
    cells, beyond = found.nearest(places[:, :2], "the mesh")
    notes = left_out(int(np.count_nonzero(beyond)), "point", "beyond the map, with the value of its nearest cell")
    if np.count_nonzero(beyond) > len(places) / 2:
        logger.warning("%s: %s.", path, notes[0])
    record(replace(found.account, content="a map of a property", notes=[*found.account.notes, *notes]))
    return found.values[column][cells]


def read_map_grid(path: Path, depth: Any, thickness: float | None, options: dict[str, Any]) -> Grid:
    """One layer of boxes. `depth` and `thickness` stand for what the map lacks, as in `read_reservoir`."""
    if not isinstance(thickness, Real | None):
        raise InputError(f'{path}: "thickness" takes a number in m. Give a map of the thickness as the path.')
    given = {"thickness": thickness, "depth": depth}
    if is_raster(path):
        role = "thickness" if thickness is None else "depth"
        found = _of_raster(path, role, "m", options)
        if given[role] is not None:  # then the raster is only the outline
            found.values["thickness"] = np.where(found.values.pop(role) == 0, 0.0, thickness or 0.0)
    else:
        table = _table(path, options)
        columns = {role: _numbers(table, role, "m") for role in given if table.find(role) is not None}
        for role, value in given.items():
            if role in columns and value is not None:
                logger.warning('%s has a column of the %s, so the "%s" beside it has no effect.', path, role, role)
        found = _of_table(table, columns)
    for role, value in given.items():
        if value is None and role not in found.values:
            raise InputError(f'{path}: the map has no {role}. Give it as a table\'s column "{role}", or set "{role}".')
    thicknesses = np.broadcast_to(found.values.get("thickness", thickness or 0.0), len(found.centers))
    if not (thicknesses >= 0).all() or not thicknesses.any():
        raise InputError(f"{path}: a thickness is {thicknesses.min():g} m. Give positive ones, and 0 beyond the field.")
    kept = thicknesses > 0
    centers = found.centers[kept]
    depths = found.values["depth"][kept] if "depth" in found.values else _depths(depth, centers, path)
    steps = np.rint((centers - centers[0]) @ np.linalg.inv(found.sides)).astype(int)
    indices = np.column_stack([steps - steps.min(axis=0), np.zeros(len(steps), dtype=int)])
    plan = centers[:, None] + (STEPS[:, :2] - 0.5) @ found.sides
    corners = np.dstack([plan, -depths[:, None] - STEPS[:, 2] * thicknesses[kept, None]])
    widths = np.linalg.norm(found.sides, axis=1)
    note = f"its cells are {widths[0]:.6g} by {widths[1]:.6g} m, and {thicknesses[kept].mean():.4g} m thick on average"
    account = replace(
        found.account,
        content="a map of a reservoir",
        sign="depth is that of the top, positive down, and was turned",
        skipped=[*found.account.skipped, *left_out(int((~kept).sum()), "cell", "no thickness")],
        notes=[*found.account.notes, note],
    )
    return Grid(tuple((indices.max(axis=0) + 1).tolist()), indices, corners, account)


def read_map_reports(paths: Sequence[FilePath], corners: np.ndarray | None, options: dict[str, Any]) -> Reports:
    """The pressures by date over the middles of cells with these `corners`; without any, only the times and dates."""
    path = paths[0]
    if all(map(is_raster, paths)):
        found, instants = _pressure_rasters(paths, options)
    elif len(paths) > 1:
        raise InputError(f"{path}: the pressures of a map come in one table, or in rasters alone. Join the files.")
    else:
        table = _table(path, options)
        table.has_own_clock = True
        table.labels = [re.sub(r"(?<=\d)\s*[\[(].*[\])]$", "", label) for label in table.labels]
        dated = table.dated_columns()
        instants = (table.time_zero or 0) + 1e6 * np.array(list(dated.values()))
        if len(dated) > 1 and corners is not None:
            found = _pressure_table(table, list(dated))
    if len(instants) < 2 or len(np.unique(instants)) < len(instants):
        raise InputError(
            f"{path}: there must be two or more dates, each once, but there are {len(instants)}, and "
            f"{len(np.unique(instants))} of them differ. Give the pressures under dates such as 2024-01-31."
        )
    order = np.argsort(instants)
    times = (instants[order] - instants.min()) / 1e6
    dates = [datetime(1970, 1, 1) + timedelta(microseconds=float(instant)) for instant in instants[order]]
    if corners is None:
        return Reports(times, np.zeros((len(times), 0)), dates)
    places = corners[..., :2].mean(axis=1)
    cells, beyond = found.nearest(places, "the reservoir")
    _check_covered(f"{path}", places, beyond > 1, beyond > 0)
    pressures = found.values["pressure"][cells].T[order]
    unit = found.account.units.get("pressure")
    greatest = np.abs(pressures).max()
    remedy = 'Give their unit in the options, as in units = { pressure = "bar" }.'
    if not unit and greatest < _LEAST_BARE_PRESSURE:
        raise InputError(f"{path}: the pressures have no unit, and {greatest:g} could be bar or pascals. {remedy}")
    if greatest > _GREATEST_PRESSURE:
        raise InputError(f"{path}: in {unit or 'Pa'}, the pressures reach {greatest / 1e6:.4g} MPa, too much. {remedy}")
    counts = {"dates": len(times), "cells": len(found.centers)}
    sign = "the load is the change of pressure since the first date"
    span = span_of(times, instants.min())
    record(replace(found.account, content="maps of pressure", span=span, sign=sign, counts=counts))
    return Reports(times, pressures, dates)


def _pressure_table(table: Table, columns: list[int]) -> _Map:
    """A row may lack all its pressures, but not some."""
    units = {table.options.units.get("pressure") or table.unit(column) for column in columns}
    if len(units) > 1:
        raise InputError(f"{table.path}: the columns of pressure differ in their units, or some lack one. Give one.")
    unit = units.pop()
    table.note_unit("pressure", unit, "Pa")
    written = np.column_stack([table.numbers(column) for column in columns])
    is_gap = np.isnan(written) & ~np.isnan(written).all(axis=1, keepdims=True)
    for column, gaps, numbers in zip(columns, is_gap.T, written.T, strict=True):
        table.refuse(gaps, column, "is a gap among a cell's pressures. Fill it, or remove the column")
        table.refuse_markers(column, table.markers(numbers))
    return _of_table(table, {"pressure": written * table.factor(unit, "Pa", "the pressures")})


def _pressure_rasters(paths: Sequence[FilePath], options: dict[str, Any]) -> tuple[_Map, np.ndarray]:
    """The map, and each band's instant from its description or else from its file's name."""
    rasters = [read_raster(path, "pressure", "Pa", options, has_bands=True) for path in paths]
    first = rasters[0]
    instants = []
    for path, raster in zip(paths, rasters, strict=True):
        if raster.account.units != first.account.units or not np.array_equal(raster.centers, first.centers):
            raise InputError(f"{path} has other pixels or another unit than {paths[0]}. Give all dates on one grid.")
        if np.isnan(raster.values).any():
            raise InputError(f"{path}: some pixels have a pressure at only some of the dates. Fill the gaps.")
        for name in raster.names:
            date = re.search(r"\d{4}-\d\d-\d\d", f"{name} {Path(path).name}")
            instants.append(instant_of(date[0]) if date else None)
        if None in instants:
            raise InputError(
                f"{path} has no date. Put one such as 2024-01-31 in its name, or in each band's description."
            )
    values = {"pressure": np.hstack([raster.values for raster in rasters])}
    return _Map(first.centers, first.sides, values, first.account), np.array(instants, dtype=float)


def _table(path: FilePath, options: dict[str, Any], *roles: str) -> Table:
    rest = {name: value for name, value in options.items() if name != "columns"}
    return read_table(path, dict.fromkeys(("pressure", *roles), ()) | _ROLES, options.get("columns"), **rest)


def _numbers(table: Table, role: str, unit: str) -> np.ndarray:
    column = table.require(role)
    table.refuse_markers(column)
    return table.numbers(column, unit, role)


def _of_table(table: Table, values: dict[str, np.ndarray]) -> _Map:
    points = vectors(table, "", "xy")
    placed = table.complete_rows(points, reason="a gap")
    # Rows without values still show where the cells meet.
    sides = _sides(points[placed], table.lines[placed], table.path)
    width = np.linalg.norm(sides, axis=1).max()
    if width <= _LEAST_BARE_WIDTH and "x" in table.assumed_units:
        raise InputError(
            f"{table.path}: x and y have no unit, and the cells are {width:.3g} wide, as in kilometres or degrees. "
            'Give a map projection\'s coordinates with their unit, as in "x [km]".'
        )
    table.keep(placed)
    kept = table.complete_rows(points[placed], *(numbers[placed] for numbers in values.values()), reason="a gap")
    account = account_of(table, "", {"cells": int(kept.sum())})
    return _Map(points[placed][kept], sides, {role: found[placed][kept] for role, found in values.items()}, account)


def _of_raster(path: FilePath, role: str, unit: str, options: dict[str, Any]) -> _Map:
    raster = read_raster(path, role, unit, options)
    return _Map(raster.centers, raster.sides, {role: raster.values[:, 0]}, raster.account)


def _sides(centers: np.ndarray, lines: np.ndarray, path: FilePath) -> np.ndarray:
    """The two sides, in rows, of equal rectangles with these centres. They may be turned, and some may be absent."""
    if len(centers) < 2:
        raise InputError(f"{path}: one cell does not show how wide it is. Give two or more.")
    distances, neighbours = KDTree(centers).query(centers, 2)
    if not distances[:, 1].all():
        first, second = sorted(lines[neighbours[distances[:, 1].argmin()]])
        raise InputError(f"{path}: lines {first} and {second} have the same x and y. Give each cell once.")
    least = np.quantile(distances[:, 1], 0.25)
    offsets = (centers[neighbours[:, 1]] - centers)[distances[:, 1] < 1.2 * least]
    # Four times the angle is the same for all four directions of a rectangle's sides.
    angle = np.angle(np.exp(4j * np.arctan2(offsets[:, 1], offsets[:, 0])).sum()) / 4
    axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    steps = np.zeros_like(centers)
    is_regular = True
    for axis, along in enumerate(axes @ (centers - centers[0]).T):
        order = np.argsort(along)
        gaps = np.diff(along[order])
        wide = gaps[gaps > least / 2]
        jumps = np.rint(gaps / np.median(wide[wide < 1.5 * wide.min()])) if len(wide) else 0 * gaps
        steps[order[1:], axis] = np.cumsum(jumps)
        # Rows that stand alone, one after another, are wider cells and no holes in the field.
        skips = jumps[jumps > 0] > 1
        is_regular &= not (skips[1:] & skips[:-1]).any()
    steps -= steps.mean(axis=0)
    sides = np.linalg.lstsq(steps, centers - centers.mean(axis=0))[0]
    misfits = np.linalg.norm(steps @ sides - centers + centers.mean(axis=0), axis=1)
    if not is_regular or misfits.max() > 0.05 * least:
        raise InputError(
            f"{path}: x and y are not the centres of equal rectangles; see line {lines[misfits.argmax()]}. "
            "Correct it, or resample the map to a regular grid."
        )
    # The cells of a single row are square.
    return np.where(steps.T.any(axis=1, keepdims=True), sides, least * axes).round(6)


def _depths(depth: Any, centers: np.ndarray, path: Path) -> np.ndarray:
    """From one depth, or from a horizon, which is linear between its points."""
    name = f"{depth}" if isinstance(depth, str | Path) else "the map of depths"
    points = read_horizon(depth, 0.0) if isinstance(depth, str | Path) else np.asarray(depth, dtype=float)
    if not np.isfinite(points).all() or (points.ndim and points.shape[1:] != (3,)):
        raise InputError(f'{path}: "depth" takes a depth in m, a file, or (points, 3) on the top with z up.')
    if points.ndim == 0:
        return np.full(len(centers), points)
    plan = points[:, :2] - centers[0]
    try:
        heights = LinearNDInterpolator(plan, points[:, 2])(centers - centers[0])
    except QhullError:
        raise InputError(f"{name} needs three points that are not on one line.") from None
    tree = KDTree(plan)
    distances, nearest = tree.query(centers - centers[0])
    spacing = np.median(tree.query(plan, 2)[0][:, 1])
    # A point stands for the pixel around it.
    is_beyond = np.isnan(heights) & (distances > 0.75 * spacing)
    if is_beyond.all():
        raise _apart(name, points, f"{path}", centers)
    _check_covered(name, centers, is_beyond & (distances > 1.5 * spacing), is_beyond)
    return -np.where(np.isnan(heights), points[nearest, 2], heights)


def _check_covered(name: str, places: np.ndarray, is_far: np.ndarray, is_beyond: np.ndarray) -> None:
    """A reservoir's rim may reach a cell beyond another map, but no further."""
    if is_far.any():
        x, y = places[is_far.argmax()]
        raise InputError(
            f"{name} overlaps only a part of the reservoir: {is_beyond.sum():,} of {len(places):,} cells lie beyond, "
            f"such as that at ({x:.0f}, {y:.0f}). Extend the map, or cut the reservoir to it."
        )
    if is_beyond.any():
        logger.warning(
            "%s has no value for %d of the reservoir's cells, which take the nearest.", name, is_beyond.sum()
        )


def _apart(name: str, points: np.ndarray, other: str, other_points: np.ndarray) -> InputError:
    first, second = (
        "x from {:.0f} to {:.0f} and y from {:.0f} to {:.0f} m".format(
            *np.quantile(places[:, :2], [0, 1], axis=0).T.flat
        )
        for places in (points, other_points)
    )
    return InputError(
        f"{name} and {other} do not overlap: the first has {first}, and the second {second}. "
        "Give both in one map projection, with x to the east."
    )
