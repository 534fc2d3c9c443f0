"""Daily GNSS positions of the Nevada Geodetic Laboratory."""

from collections.abc import Sequence
from datetime import date
from os import PathLike
from typing import Any

import numpy as np

from firedrake_visco.data.geodetic.frame import Frame
from firedrake_visco.data.observations.data import NoiseLevels, Observations, chosen_quantities, with_noise
from firedrake_visco.data.observations.stations import station_names
from firedrake_visco.data.series import rows_in_time_order
from firedrake_visco.data.tables import Table, read_table
from firedrake_visco.data.tables.body import report_left_out
from firedrake_visco.data.tables.dates import time_zero
from firedrake_visco.errors import InputError, list_briefly
from firedrake_visco.storage import FilePath

# In the order of a file without a header. Older files end before the position; others go on with models of loading.
_NAMES = (
    *("site", "date", "year", "mjd", "week", "day", "reflon", "e0", "east", "n0", "north", "u0", "up"),
    *("antenna", "sig_e", "sig_n", "sig_u", "corr_en", "corr_eu", "corr_nu"),
)
_POSITION = ("latitude", "longitude", "height")
_METRES = ("e0", "n0", "u0")
_FRACTIONS = ("east", "north", "up")
_DEVIATIONS = ("sig_e", "sig_n", "sig_u")
_LENGTHS = (*_METRES, *_FRACTIONS, *_DEVIATIONS, "height")
_NEEDED = ("site", "mjd", "reflon", *_METRES, *_FRACTIONS, *_DEVIATIONS, "corr_en")
_MJD_OF_1970 = 40587  # the modified Julian date of 1 January 1970
_MICROSECONDS_PER_DAY = 86400e6
_COMPONENTS = ("ux", "uy", "uz")
MAX_DEVIATION = 1.0  # in m; the laboratory flags a bad day with 9.99999
MAX_FIRST_DEVIATION = 10  # of the day that the others are relative to, in medians
# A step is a jump if it is longer than so many metres, and as many again for each year between its two days.
MAX_STEP = 0.5

Days = dict[str, np.ndarray]  # a file's columns by name, each (days,)


def read_tenv3(
    paths: FilePath | Sequence[FilePath],
    *,
    crs: str | int,
    origin: Sequence[float] = (0.0, 0.0),
    surface: float | None = None,
    geoid: float | None = None,
    start: str | date | None = None,
    use: Sequence[str] | None = None,
    noise: NoiseLevels | None = None,
) -> Observations:
    """Read daily GNSS positions of the Nevada Geodetic Laboratory, as displacements for a 3D mesh.

    Each day is placed at noon UTC, and each station's series is relative to its first day from `start` on. Standard
    deviations come from the file, and include that day's. Days that are flagged as bad, or lie across a jump of half a
    metre, are left out with a warning. Neither plate motion nor small jumps from changes of equipment are removed, so
    use a plate-fixed series.

    Args:
        paths: One or more tenv3 files, one for each station. Columns go by the header.
        crs: The mesh's map projection, such as "EPSG:32633". Directions are turned to the map's north.
        origin: The easting, the northing and optionally the height of the mesh's origin, in m.
        surface: The z of a flat ground surface in m. By default each station keeps its own height.
        geoid: The height of sea level above the ellipsoid in m, for a mesh whose heights count from sea level.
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
    frame = Frame(source, crs, origin, surface, geoid)
    stations = [_read_station(path) for path in files]
    zero = time_zero(np.array([station["instant"][0] for station in stations]), start, source)

    parts = []
    for path, station in zip(files, stations, strict=True):
        days = _usable_days(_select(station, station["instant"] >= zero), path)
        longitude, latitude, height = _position(days)
        point = frame.points(longitude, latitude, height)
        times = (days["instant"] - zero) / 1e6
        parts.append(_station_motion(days, times, point, frame.rotations(point)[0]))
    arrays: dict[str, Any] = {}
    for name in parts[0]:
        arrays[name] = np.concatenate([part[name] for part in parts])
    wanted = np.isin(arrays["quantities"], chosen_quantities(use, _COMPONENTS, source))
    return with_noise(Observations(**arrays, source=source).select(wanted), noise)


def _read_station(path: FilePath) -> Days:
    """The good days of a tenv3 file in time order, each with its line, and its noon as its instant."""
    table = read_table(path, dict.fromkeys((*_NAMES, *_POSITION), ()), separator=" ")
    columns = _columns(table)
    site = columns.pop("site")
    days = {name: table.numbers(column, "m" if name in _LENGTHS else None) for name, column in columns.items()}
    table.refuse(table.text(site) != table.text(site)[0], site, "is a second station. Give each its own file")
    moved = abs(days["reflon"] - days["reflon"][0]) > 0
    table.refuse(moved, columns["reflon"], "is a new meridian, so the eastings jump. Split the file here")
    is_bad = _stack(days, _DEVIATIONS).max(axis=1) > MAX_DEVIATION
    for name in _DEVIATIONS:
        table.refuse(~is_bad & (days[name] <= 0), columns[name], "is not a standard deviation. Remove the line")
    table.refuse(~is_bad & (abs(days["corr_en"]) > 1), columns["corr_en"], "is not a correlation. Remove the line")
    rows = rows_in_time_order(table, days["mjd"], *days.values(), keep_last=False)
    table.report_left_out(table.lines[is_bad], f"a standard deviation over {MAX_DEVIATION:g} m flags a bad day")
    rows = rows[~is_bad[rows]]
    if len(rows) == 0:
        raise InputError(f"{path}: every day is flagged as bad. Leave the file out.")
    days["instant"] = (days["mjd"] - _MJD_OF_1970 + 0.5) * _MICROSECONDS_PER_DAY
    days["site"] = station_names(table, site)
    days["line"] = table.lines
    return _select(days, rows)


def _columns(table: Table) -> dict[str, int]:
    """Where each column that is read stands: by the header, or without one by its number."""
    if any(table.labels):
        for name in _NEEDED:
            if table.find(name) is None:
                raise InputError(
                    f'{table.path}: there is no column "{name}". {table.contents(name)} Fetch the series again.'
                )
        has_position = all(table.find(name) is not None for name in _POSITION)
        return {name: table.require(name) for name in (*_NEEDED, *(_POSITION if has_position else ()))}
    order = {len(_NAMES): _NAMES, len(_NAMES) + len(_POSITION): (*_NAMES, *_POSITION)}.get(len(table.labels))
    if order is None:
        raise InputError(
            f"{table.path}: there are {len(table.labels)} columns and no header, but tenv3 has {len(_NAMES)} or "
            f"{len(_NAMES) + len(_POSITION)}. Fetch the series again."
        )
    return {name: column for column, name in enumerate(order) if name in (*_NEEDED, *_POSITION)}


def _usable_days(days: Days, path: FilePath) -> Days:
    """Without those across a jump, and without poor ones at the start, whose error every value would share."""
    if len(days["instant"]) > 1:
        days = _without_jumps(days, path)
        deviations = _stack(days, _DEVIATIONS)
        first = int((deviations <= MAX_FIRST_DEVIATION * np.median(deviations, axis=0)).all(axis=1).argmax())
        report_left_out(path, days["line"][:first], "too uncertain for the later days to be relative to")
        days = _select(days, slice(first, None))
    if len(days["instant"]) < 2:
        raise InputError(f'{path}: fewer than two days are left. Move "start" back, or leave the file out.')
    return days


def _without_jumps(days: Days, path: FilePath) -> Days:
    """The longest run of days without a jump, and the others that have come back to it."""
    steps = np.diff(_stack(days, _METRES), axis=0) + np.diff(_stack(days, _FRACTIONS), axis=0)
    sizes = np.hypot.reduce(steps, axis=1)
    is_jump = sizes > MAX_STEP * (1 + np.diff(days["mjd"]) / 365.25)
    if not is_jump.any():
        return days
    runs = np.append(0, np.cumsum(is_jump))
    # How far the jumps so far have carried each run.
    shifts = np.vstack([np.zeros(3), np.cumsum(steps[is_jump], axis=0)])
    is_kept = np.hypot.reduce(shifts - shifts[np.bincount(runs).argmax()], axis=1)[runs] <= MAX_STEP
    first = is_jump.argmax()
    reason = f"the position jumps by {sizes[first]:.4g} m at line {days['line'][first + 1]}"
    if np.diff(_stack(days, _METRES), axis=0)[first].any():
        reason += ", as its new integer part marks"
    report_left_out(path, days["line"][~is_kept], reason)
    return _select(days, is_kept)


def _position(days: Days) -> list[np.ndarray]:
    """The longitude, the latitude and the height above the ellipsoid on the first day, each (1,)."""
    import pyproj

    if "latitude" in days:
        return [days[name][:1] for name in ("longitude", "latitude", "height")]
    # The northing counts from the equator, and the easting from the reference meridian.
    easting, northing, height = (_stack(days, _METRES)[0] + _stack(days, _FRACTIONS)[0]).tolist()
    ellipsoid = pyproj.Geod(ellps="WGS84")
    meridian, latitude, _ = ellipsoid.fwd(float(days["reflon"][0]), 0.0, 0.0, northing)
    longitude, _, _ = ellipsoid.fwd(meridian, latitude, 90.0, easting)
    return [np.array([value]) for value in (longitude, latitude, height)]


def _stack(days: Days, names: Sequence[str]) -> np.ndarray:
    return np.column_stack([days[name] for name in names])


def _select(days: Days, rows: np.ndarray | slice) -> Days:
    return {name: column[rows] for name, column in days.items()}


def _station_motion(days: Days, times: np.ndarray, point: np.ndarray, rotation: np.ndarray) -> dict[str, np.ndarray]:
    """The arrays of `Observations` for each day after the first.

    Args:
        times: (days,) in s.
        point: (1, 3), the station's position in the mesh.
        rotation: (3, 3), R from east, north and up to the mesh's axes.
    """
    # Whole metres and their fractions are differenced apart, which keeps every digit.
    metres = _stack(days, _METRES)
    fractions = _stack(days, _FRACTIONS)
    motion = (metres[1:] - metres[0]) + (fractions[1:] - fractions[0])
    # The diagonal of R C Rᵀ: σᵢ² = Σⱼ Rᵢⱼ² σⱼ² + 2 Rᵢₑ Rᵢₙ Cₑₙ. R turns about the vertical, so no other term is left.
    covariance = days["corr_en"] * days["sig_e"] * days["sig_n"]
    variance = _stack(days, _DEVIATIONS) ** 2 @ rotation.T**2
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
