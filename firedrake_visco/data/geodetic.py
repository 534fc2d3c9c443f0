"""Ground motion from satellites: EGMS line-of-sight products and NGL GNSS series."""

import logging
from collections.abc import Sequence
from datetime import date
from os import PathLike
from typing import Any

import numpy as np

from firedrake_visco.data.observations.data import NoiseLevels, Observations, chosen_quantities, with_noise
from firedrake_visco.data.observations.stations import station_names
from firedrake_visco.data.projection import mesh_points, project
from firedrake_visco.data.series import rows_in_time_order
from firedrake_visco.data.tables import Table, read_table
from firedrake_visco.data.tables.dates import time_zero
from firedrake_visco.errors import InputError, list_briefly
from firedrake_visco.storage import FilePath

_EGMS_ROLES = {
    **dict.fromkeys(("longitude", "latitude", "los_east", "los_north", "los_up"), ()),
    "height": ("height_ortho",),
    "rmse": ("rmse_ts",),
}
_TENV3_NAMES = (
    *("site", "date", "year", "mjd", "week", "day", "reflon", "e0", "east", "n0", "north", "u0", "up"),
    *("antenna", "sig_e", "sig_n", "sig_u", "corr_en", "corr_eu", "corr_nu"),
    *("latitude", "longitude", "height"),
)
_MJD_OF_1970 = 40587  # the modified Julian date of 1 January 1970
_MICROSECONDS_PER_DAY = 86400e6
_COMPONENTS = ("ux", "uy", "uz")

logger = logging.getLogger("firedrake_visco")


def read_egms(
    path: FilePath,
    *,
    crs: str | int = "EPSG:3035",
    origin: Sequence[float] = (0.0, 0.0),
    surface: float | None = None,
    start: str | date | None = None,
    bounds: Sequence[Sequence[float]] | None = None,
    spacing: float | None = None,
    reference_point: Sequence[float] | None = None,
    noise: NoiseLevels | None = None,
    **options: Any,
) -> Observations:
    """Read InSAR series of the European Ground Motion Service, as motion towards the satellite, for a 3D mesh.

    Each series is relative to the first date from `start` on. Standard deviations come from the file's `rmse`, and
    include those of the reference date and point. Directions are turned from true north to the map's north.

    Args:
        path: A line-of-sight product, as CSV or zipped. Its dated columns are in mm.
        crs: The mesh's map projection, such as "EPSG:32633".
        origin: The easting, the northing and optionally the height of the mesh's origin, in m.
        surface: The z of a flat ground surface in m. By default each point keeps its own height.
        start: The date of time zero; earlier dates are dropped. By default the file's earliest, with a warning.
        bounds: `[[x0, x1], [y0, y1]]` in the mesh, in m. Other points are dropped.
        spacing: Keeps only the least noisy point in each square of this side, in m.
        reference_point: `[x, y]` in the mesh, in m. The nearest point's series is subtracted from the others.
        noise: A standard deviation in place of the file's: in m, or a string with a unit.
        **options: For a table that can be read in two ways: `columns`, `units`, `decimal`, `date_format`, `missing`,
            `sheet`, `header`, `separator` and `encoding`.

    Returns:
        `Observations` of "los" in m, for each point and each date after the first.

    Example:
        One point that moves 4 mm towards the satellite in a day:

        >>> header = "latitude,longitude,height,rmse,los_east,los_north,los_up,20200101,20200102"
        >>> _ = Path("egms.csv").write_text(header + "\\n52,10,30,1,0.6,0,0.8,1,5\\n")
        >>> observations = fv.read_egms("egms.csv", origin=(4_321_000, 3_210_000), start="2020-01-01")
        >>> observations.times.tolist(), observations.values.round(6).tolist()
        ([86400.0], [0.004])
    """
    table = read_table(path, _EGMS_ROLES, start=start, **options)
    longitude = table.numbers(table.require("longitude"))
    latitude = table.numbers(table.require("latitude"))
    line_of_sight = np.column_stack(
        [table.numbers(table.require(role)) for role in ("los_east", "los_north", "los_up")]
    )
    height = table.numbers(table.require("height"))
    rmse = table.numbers(table.require("rmse"))
    times, series = _egms_series(table)
    lengths = np.hypot.reduce(line_of_sight, axis=1)
    table.refuse(
        (abs(lengths - 1) > 0.02) | (line_of_sight[:, 2] <= 0),
        table.require("los_up"),
        "is not part of a unit vector towards the satellite. Correct it",
    )
    table.refuse(rmse < 0, table.require("rmse"), "is negative. Correct it")
    needed = (longitude, latitude, line_of_sight, height, rmse, series[:, 0])
    rows = np.flatnonzero(table.complete_rows(*needed, reason="a gap in its position or its first date"))

    positions, rotations = project(longitude[rows], latitude[rows], crs, path)
    points = mesh_points(positions, height[rows], origin, surface, path)
    directions = np.einsum("pij,pj->pi", rotations, line_of_sight[rows] / lengths[rows, None])
    motion = 1e-3 * (series[rows, 1:] - series[rows, :1])  # (points, dates after the first), in m
    # A difference has the variance of both dates: σ² = 2 rmse². The rmse is rounded to 0.1 mm, so it may read zero.
    variance = 2 * (1e-3 * np.maximum(rmse[rows], 0.05)) ** 2

    kept = _within(points, bounds, path)
    reference = None
    if reference_point is not None:
        reference = kept[_nearest(points[kept], reference_point, path)]
        kept = kept[kept != reference]
        motion = motion - motion[reference]
        variance = variance + variance[reference]
    if spacing is not None:
        kept = kept[_best_in_each_square(points[kept], variance[kept], spacing, path)]

    dates, indices = np.nonzero(~np.isnan(motion[kept].T))
    if len(dates) == 0:
        raise InputError(f'{path}: no measurements are left. Widen "bounds", or move "start" back.')
    indices = kept[indices]
    observations = Observations(
        times=times[1:][dates],
        points=points[indices],
        quantities=np.full(len(dates), "los"),
        values=motion[indices, dates],
        sigma=np.sqrt(variance)[indices],
        directions=directions[indices],
        source=str(path),
        reference_times=np.full(len(dates), times[0]),
        reference_points=None if reference is None else np.tile(points[reference], (len(dates), 1)),
    )
    return with_noise(observations, noise)


def read_tenv3(
    paths: FilePath | Sequence[FilePath],
    *,
    crs: str | int,
    origin: Sequence[float] = (0.0, 0.0),
    surface: float | None = None,
    start: str | date | None = None,
    use: Sequence[str] | None = None,
    noise: NoiseLevels | None = None,
) -> Observations:
    """Read daily GNSS positions of the Nevada Geodetic Laboratory, as displacements for a 3D mesh.

    Each day is placed at noon UTC, and each station's series is relative to its first day from `start` on. Standard
    deviations come from the file, and include that day's. Neither plate motion nor jumps from changes of equipment are
    removed, so use a plate-fixed series.

    Args:
        paths: One or more tenv3 files with 23 columns, one for each station.
        crs: The mesh's map projection, such as "EPSG:32633". Directions are turned to the map's north.
        origin: The easting, the northing and optionally the height of the mesh's origin, in m.
        surface: The z of a flat ground surface in m. By default each station keeps its own height.
        start: The date of time zero; earlier days are dropped. By default the files' earliest, with a warning.
        use: Some of "ux", "uy" and "uz". By default all three.
        noise: A standard deviation in place of the file's, or a dict of one for each quantity: in m, or a string with
            a unit.

    Returns:
        `Observations` in m, for each day after a station's first. The stations are named by their codes.

    Example:
        A station that has sunk by 5 mm at noon on the second day:

        >>> rest = "0 0.001 0.001 0.003 0 0 0 45.0 15.0 100.5"
        >>> _ = Path("SITE.tenv3").write_text(
        ...     f"SITE 20JAN01 2020.0014 58849 2086 3 15.0 0 0.0 5000000 0.0 100 0.500 {rest}\\n"
        ...     f"SITE 20JAN02 2020.0041 58850 2086 4 15.0 0 0.0 5000000 0.0 100 0.495 {rest}\\n"
        ... )
        >>> observations = fv.read_tenv3("SITE.tenv3", crs="EPSG:32633", start="2020-01-01", use=["uz"])
        >>> (observations.times / 86400).tolist(), observations.values.round(6).tolist()
        ([1.5], [-0.005])
    """
    files = [paths] if isinstance(paths, str | PathLike) else list(paths)
    if not files:
        raise InputError("no tenv3 file is given. Name at least one.")
    source = list_briefly(files, 3)
    stations = [_read_station(path) for path in files]
    zero = time_zero(np.array([station["instant"][0] for station in stations]), start, source)

    parts = []
    for path, station in zip(files, stations, strict=True):
        days = {name: column[station["instant"] >= zero] for name, column in station.items()}
        if len(days["instant"]) < 2:
            raise InputError(f'{path}: fewer than two days are left. Move "start" back, or leave the file out.')
        position, rotation = project(days["longitude"][:1], days["latitude"][:1], crs, path)
        point = mesh_points(position, days["height"][:1], origin, surface, path)
        times = (days["instant"] - zero) / 1e6
        parts.append(_station_motion(days, times, point, rotation[0]))
    arrays: dict[str, Any] = {}
    for name in parts[0]:
        arrays[name] = np.concatenate([part[name] for part in parts])
    wanted = np.isin(arrays["quantities"], chosen_quantities(use, _COMPONENTS, source))
    return with_noise(Observations(**arrays, source=source).select(wanted), noise)


def _egms_series(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Rising times from zero on, and the millimetres (points, times) at them."""
    dated = sorted((time, column) for column, time in table.dated_columns().items() if time >= 0)
    if len(dated) < 2:
        raise InputError(f'{table.path}: fewer than two columns are named by a date from "start" on. Check both.')
    times, columns = zip(*dated, strict=True)
    return np.array(times), np.column_stack([table.numbers(column, "mm") for column in columns])


def _within(points: np.ndarray, bounds: Sequence[Sequence[float]] | None, path: FilePath) -> np.ndarray:
    if bounds is None:
        return np.arange(len(points))
    if [np.size(pair) for pair in bounds] != [2, 2]:
        raise InputError(f'{path}: write "bounds" as [[x0, x1], [y0, y1]].')
    low, high = np.transpose(bounds)
    inside = ((low <= points[:, :2]) & (points[:, :2] <= high)).all(axis=1)
    if not inside.any():
        x0, y0, _ = points.min(axis=0)
        x1, y1, _ = points.max(axis=0)
        raise InputError(
            f'{path}: no point is within "bounds". They span x from {x0:.0f} to {x1:.0f} and y from '
            f'{y0:.0f} to {y1:.0f}. Check "crs" and "origin".'
        )
    logger.info("%s: %d of %d points are within the bounds.", path, inside.sum(), len(points))
    return np.flatnonzero(inside)


def _nearest(points: np.ndarray, target: Sequence[float], path: FilePath) -> int:
    if len(target) not in (2, 3):
        raise InputError(f'{path}: write "reference_point" as [x, y].')
    distances = np.hypot.reduce(points[:, :2] - target[:2], axis=1)
    level = logging.WARNING if distances.min() > 1000 else logging.INFO
    logger.log(level, "%s: the nearest point is %.0f m from the reference point.", path, distances.min())
    return int(distances.argmin())


def _best_in_each_square(points: np.ndarray, variance: np.ndarray, spacing: float, path: FilePath) -> np.ndarray:
    """The index of the least noisy point in each square. Unlike a mean, its values still belong to one place."""
    if not spacing > 0:
        raise InputError(f'{path}: "spacing" is {spacing}. It must be positive.')
    order = np.argsort(variance, kind="stable")
    _, first = np.unique(np.floor(points[order, :2] / spacing), axis=0, return_index=True)
    return np.sort(order[first])


def _read_station(path: FilePath) -> dict[str, np.ndarray]:
    """The columns of a tenv3 file in time order, with each day's noon as its instant."""
    table = read_table(path, dict.fromkeys(_TENV3_NAMES, ()), separator=" ")
    if len(table.labels) < len(_TENV3_NAMES):
        raise InputError(
            f"{path}: there are {len(table.labels)} columns, but tenv3 has {len(_TENV3_NAMES)}, "
            "the last three for the station's position. Fetch the series again."
        )
    index = _TENV3_NAMES.index
    columns = {name: table.numbers(index(name)) for name in ("mjd", *_TENV3_NAMES[index("reflon") :])}
    table.refuse(table.text(0) != table.text(0)[0], 0, "is a second station. Give each its own file")
    moved = abs(columns["reflon"] - columns["reflon"][0]) > 0
    table.refuse(moved, index("reflon"), "is a new meridian, so the eastings jump. Split the file here")
    for name in ("sig_e", "sig_n", "sig_u"):
        table.refuse(columns[name] <= 0, index(name), "is not a standard deviation. Remove the line")
    table.refuse(abs(columns["corr_en"]) > 1, index("corr_en"), "is not a correlation. Remove the line")
    columns["instant"] = (columns["mjd"] - _MJD_OF_1970 + 0.5) * _MICROSECONDS_PER_DAY
    rows = rows_in_time_order(table, columns["mjd"], *columns.values(), keep_last=False)
    columns["site"] = station_names(table, index("site"))
    return {name: column[rows] for name, column in columns.items()}


def _station_motion(
    days: dict[str, np.ndarray], times: np.ndarray, point: np.ndarray, rotation: np.ndarray
) -> dict[str, np.ndarray]:
    """The arrays of `Observations` for each day after the first.

    Args:
        days: The file's columns, each (days,).
        times: (days,) in s.
        point: (1, 3), the station's position in the mesh.
        rotation: (3, 3), R from east, north and up to the mesh's axes.
    """

    def stack(*names: str) -> np.ndarray:
        return np.column_stack([days[name] for name in names])

    # Whole metres and their fractions are differenced apart, which keeps every digit.
    metres = stack("e0", "n0", "u0")
    fractions = stack("east", "north", "up")
    motion = (metres[1:] - metres[0]) + (fractions[1:] - fractions[0])
    # The diagonal of R C Rᵀ: σᵢ² = Σⱼ Rᵢⱼ² σⱼ² + 2 Rᵢₑ Rᵢₙ Cₑₙ. R turns about the vertical, so no other term is left.
    covariance = days["corr_en"] * days["sig_e"] * days["sig_n"]
    variance = stack("sig_e", "sig_n", "sig_u") ** 2 @ rotation.T**2
    variance += 2 * np.outer(covariance, rotation[:, 0] * rotation[:, 1])
    count = 3 * (len(times) - 1)
    return {
        "times": times[1:].repeat(3),
        "points": point.repeat(count, axis=0),
        "quantities": np.resize(_COMPONENTS, count),
        "values": (motion @ rotation.T).ravel(),
        "sigma": np.sqrt(variance[1:] + variance[0]).ravel(),
        "reference_times": np.full(count, times[0]),
        "stations": days["site"][1:].repeat(3),
    }
