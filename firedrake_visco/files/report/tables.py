"""The CSV tables of a folder of results, in SI at full precision. What is not known is left empty."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from firedrake_visco.common.axes import axes_of
from firedrake_visco.common.storage import write_whole
from firedrake_visco.files.data.observations.data import Observations
from firedrake_visco.files.data.observations.stations import spreadsheet_safe
from firedrake_visco.files.report.display import Display
from firedrake_visco.files.report.futures import Futures, Thresholds, chances_of
from firedrake_visco.inverse.estimate import Fit


def write_wells(path: Path, wells: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    """wells.csv: a row for each well and time."""
    parts = [{"well": np.full(len(log["time"]), spreadsheet_safe(name)), **log} for name, log in wells.items()]
    _write(path, parts, quotes_names=True)


def write_columns(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """A table of numbers. A column may have the name of a user's region."""
    names = [re.sub(r'[,"\s]', "_", spreadsheet_safe(name)) for name in columns]
    _write(path, [dict(zip(names, map(_with_gaps, columns.values()), strict=True))])


def write_faults(path: Path, columns: Mapping[str, np.ndarray], display: Display) -> None:
    """faults.csv or fault_history.csv, whose first column has the faults' names."""
    names, numbers = np.unique(columns["fault"], return_inverse=True)
    written = {"fault": np.array([spreadsheet_safe(name) for name in names.tolist()])[numbers]}
    if "time" in columns:
        written |= _when(columns["time"], display)
    _write(path, [written | {name: values for name, values in columns.items() if name not in written}])


def write_validation(path: Path, fit: Fit, display: Display) -> None:
    """validation.csv: each held-out value beside its prediction."""
    observed = fit.observed
    columns = _when(observed.times, display)
    if observed.stations is not None and (observed.stations != "").any():
        columns["station"] = np.array([spreadsheet_safe(name) for name in observed.stations.tolist()])
    columns |= _where_and_what(observed)
    columns |= {"observed": observed.values, "predicted": fit.predicted, "sigma": _with_gaps(fit.sigma)}
    _write(path, [columns])


def write_futures(path: Path, futures: Futures, thresholds: Thresholds, display: Display) -> None:
    """futures.csv: a row for each value of each future."""
    parts = []
    for name, future in futures.items():
        sigma = np.full(len(future), np.nan) if future.sigma is None else future.sigma
        chances = chances_of(future, thresholds)
        columns = {"future": np.full(len(future), spreadsheet_safe(name))}
        columns |= _when(future.times, display) | _where_and_what(future)
        parts.append(columns | {"value": future.values, "sigma": _with_gaps(sigma), "chance": _with_gaps(chances)})
    _write(path, parts)


def _when(times: np.ndarray, display: Display) -> dict[str, np.ndarray]:
    dates = display.iso_dates(times)
    return {"time": times} | ({} if dates is None else {"date": dates})


def _where_and_what(observations: Observations) -> dict[str, np.ndarray]:
    points = observations.points
    return dict(zip(axes_of(points.shape[1]), points.T, strict=True)) | {"quantity": observations.quantities}


def _with_gaps(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), np.array(None), values)


def _write(path: Path, parts: Sequence[Mapping[str, np.ndarray]], quotes_names: bool = False) -> None:
    """Several runs of rows, each as its columns by name, under the first one's header, which has no quotes."""
    text = io.StringIO()
    text.write(",".join(parts[0]) + "\n")
    table = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC if quotes_names else csv.QUOTE_MINIMAL)
    for columns in parts:
        table.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))
    write_whole(path, [text.getvalue()])
