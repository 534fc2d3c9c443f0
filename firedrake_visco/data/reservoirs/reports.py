"""The pressures in a simulator's restart files."""

import logging
import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from firedrake_visco.data.reservoirs.binary import check_same_grid, cut_short, read_arrays
from firedrake_visco.data.reservoirs.keywords import UNIT_SYSTEMS, UnitSystem
from firedrake_visco.errors import InputError
from firedrake_visco.history import SECONDS_PER_DAY

logger = logging.getLogger("firedrake_visco")

# Places in INTEHEAD. The date is the day, the month and the year; the clock the hour, the minute and microseconds.
_UNITS = 2
_DATE = slice(64, 67)
_CLOCK = [206, 207, 410]


class Reports(NamedTuple):
    """A simulator's pressures over time, as `Reservoir.read_pressures` returns them.

    Attributes:
        times: (reports,) in s since the first report.
        pressures: (reports, active cells) in Pa, absolute.
        dates: Each report's `datetime`.
    """

    times: np.ndarray
    pressures: np.ndarray
    dates: list[datetime]


class _Report(NamedTuple):
    date: datetime
    # Seconds since the simulator's start, if the file has them.
    elapsed: float | None
    pressures: np.ndarray


def read_reports(path: Path, grid: Any) -> Reports:
    """From a unified file, or from all the numbered ones of which `path` is one."""
    reports = [_checked(file, arrays, grid) for file in _files(path) for arrays in _arrays_by_report(file)]
    first = reports[0]
    if len(reports) < 2:
        raise InputError(f"{path} has one report, so no change of pressure. Have the simulator write more: RPTRST.")
    if any(report.elapsed is None for report in reports):
        times = np.array([(report.date - first.date).total_seconds() for report in reports])
    else:
        times = np.array([report.elapsed for report in reports]) - first.elapsed
    if (steps_back := np.diff(times) <= 0).any():
        date = reports[steps_back.argmax() + 1].date
        raise InputError(f"{path}: the report of {date} is no later than the one before. Keep those of one run.")
    if first.elapsed:
        logger.warning(
            "%s begins %.6g days into the simulator's run, so the change of pressure before %s is left out. "
            "For the initial state, put RPTRST in the deck's SOLUTION section.",
            *(path, first.elapsed / SECONDS_PER_DAY, first.date.date()),
        )
    dates = [first.date + timedelta(seconds=time) for time in times.tolist()]
    return Reports(times, np.array([report.pressures for report in reports]), dates)


def first_date(path: Path) -> datetime:
    """That of the first report."""
    file = _files(path)[0]
    return _date(file, _header(file, next(_arrays_by_report(file))))


def _files(path: Path) -> list[Path]:
    if not re.fullmatch(r"\.[XF]\d{4}", path.suffix, re.IGNORECASE) or not path.is_file():
        return [path]
    numbered = re.compile(re.escape(path.name[:-4]) + r"\d{4}")
    return sorted(file for file in path.parent.iterdir() if numbered.fullmatch(file.name))


def _arrays_by_report(path: Path) -> Iterator[dict[str, Any]]:
    """A unified file begins each report with SEQNUM."""
    arrays: dict[str, Any] = {}
    for keyword, values in read_arrays(path, ("INTEHEAD", "DOUBHEAD", "PRESSURE")):
        if keyword == "LGR":
            raise InputError(f"{path}: the model has local grid refinements, which cannot be read. Export it without.")
        if keyword in ("SEQNUM", "INTEHEAD") and "INTEHEAD" in arrays:
            yield arrays
            arrays = {}
        arrays.setdefault(keyword, values)
    yield arrays


def _header(path: Path, arrays: dict[str, Any]) -> np.ndarray:
    if "INTEHEAD" not in arrays and "SEQNUM" not in arrays:
        raise InputError(f"{path}: this is no restart file. Give one that ends in .UNRST, or in .X0000 or the like.")
    return arrays.get("INTEHEAD", np.zeros(0))


def _checked(path: Path, arrays: dict[str, Any], grid: Any) -> _Report:
    header = _header(path, arrays)
    check_same_grid(path, header, grid)
    date = _date(path, header)
    if "STARTSOL" in arrays and "ENDSOL" not in arrays:
        raise cut_short(path, f"in the report of {date}")
    if "PRESSURE" not in arrays:
        raise InputError(
            f"{path}: the report of {date} has no PRESSURE. The file is truncated, or is no restart file; "
            "or else ask for the pressure in RPTRST."
        )
    units = _unit_system(path, header)
    pressures = units.pressure * arrays["PRESSURE"].astype(float)
    if len(pressures) != len(grid.indices) or not np.isfinite(pressures).all():
        raise InputError(
            f"{path}: the report of {date} does not have a finite PRESSURE for each of the {len(grid.indices)} active "
            "cells. Check the simulator's run."
        )
    elapsed = units.time * float(arrays["DOUBHEAD"][0]) if len(arrays.get("DOUBHEAD", ())) else None
    return _Report(date, elapsed, pressures)


def _unit_system(path: Path, header: np.ndarray) -> UnitSystem:
    if not 1 <= header[_UNITS] <= len(UNIT_SYSTEMS):
        raise InputError(f"{path}: its system of units has the unknown number {header[_UNITS]}. Write it again.")
    return list(UNIT_SYSTEMS.values())[header[_UNITS] - 1]


def _date(path: Path, header: np.ndarray) -> datetime:
    # Older files have no clock, and a negative entry is one that is not used.
    clock = header[_CLOCK].clip(0).tolist() if len(header) > max(_CLOCK) else [0, 0, 0]
    try:
        day, month, year = header[_DATE].tolist()
        return datetime(year, month, day) + timedelta(hours=clock[0], minutes=clock[1], microseconds=clock[2])
    except ValueError:
        raise cut_short(path, "at a report's date") from None
