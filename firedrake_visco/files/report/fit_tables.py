"""The tables that say how well the data were fitted and predicted, as text."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from firedrake_visco.common.constants import YEAR
from firedrake_visco.files.data.error_model import PARTS
from firedrake_visco.files.data.geodetic.names import tracks_in
from firedrake_visco.files.data.observations.data import join_observations
from firedrake_visco.files.report.display import Display
from firedrake_visco.files.report.gauges import offset_name
from firedrake_visco.files.report.numbers import percent, quantity_named, significant, supported, with_unit, written
from firedrake_visco.files.report.outcome import Outcome, relative_error, rows_by_quantity
from firedrake_visco.inverse.estimate import Estimate, Fit

MAX_STATIONS = 20
MAX_OFFSETS = 20
# A part of an error that is smaller than this share of the white noise has faded away.
MIN_SHOWN_SHARE = 1e-3


class Score(NamedTuple):
    """One quantity's validation: the errors of the fit, the forecast and the lines, and the share in the band."""

    quantity: str
    values: str
    fit: str
    forecast: str
    line: str
    recent_line: str
    share: str


def error_rows(outcome: Outcome) -> Iterator[tuple[str, ...]]:
    """For each set and quantity, and for each station if a few have names: its residuals."""
    for use, fits in (("fitted", outcome.fitted_motions), ("held out", outcome.held_out_motions)):
        for fit in fits:
            for quantity, everywhere in rows_by_quantity(fit.observed).items():
                for name, rows in _by_station(fit, everywhere).items():
                    size = float(np.sqrt(np.mean((fit.observed.values[rows] - fit.predicted[rows]) ** 2)))
                    error = written(size, outcome.display.scale(quantity, size))
                    label = quantity_named(quantity).label
                    yield name, label, use, f"{len(rows):,}", error, percent(relative_error(fit, rows))


def validation_rows(estimate: Estimate, display: Display) -> Iterator[Score]:
    """One for each quantity that was held out, with its errors in one unit."""
    for quantity, score in estimate.validation.items():
        errors = [score.get(key) for key in ("fit_rms", "forecast_rms", "line_rms", "recent_line_rms")]
        scale = display.scale(quantity, [error or 0 for error in errors])
        fit, forecast, line, recent_line = ("–" if error is None else written(error, scale) for error in errors)
        share = "–" if score["share_in_band"] is None else f"{100 * score['share_in_band']:.0f} %"
        yield Score(quantity_named(quantity).label, f"{score['count']:,}", fit, forecast, line, recent_line, share)


def offset_rows(estimate: Estimate, display: Display) -> Iterator[tuple[str, ...]]:
    """For the first few gauges: the name, the quantity, the offset, its deviation and their unit."""
    for offset in estimate.offsets[:MAX_OFFSETS]:
        label = quantity_named(offset["quantity"]).label
        yield offset_label(estimate, offset), label, *_value_cells(offset, display, digits=4)


def term_rows(estimate: Estimate, display: Display) -> Iterator[tuple[str, ...]]:
    """For the first few terms, those of whole data sets first: what it is, whose, its value, deviation and unit."""
    for term in sorted(estimate.terms, key=lambda term: "position" in term)[:MAX_OFFSETS]:
        name = f"{term['term']} {term.get('name', '')}".strip()
        if "time" in term:
            name += f" at {display.in_words(term['time'])[0]}"
        owner = _set_label(estimate, term) + (f" at {offset_name(term)}" if "position" in term else "")
        yield name, owner, *_value_cells(term, display, digits=3, is_rate=term["term"] == "regional rate")


def _value_cells(entry: Mapping[str, Any], display: Display, digits: int, is_rate: bool = False) -> tuple[str, ...]:
    """The value of an offset or a term, its deviation and their unit. Without a deviation it has so many `digits`."""
    numbers = np.array([entry["value"], entry["standard_deviation"]], dtype=float) * (YEAR if is_rate else 1)
    scale = display.scale(entry["quantity"], numbers)
    value, deviation = (numbers / scale.size).tolist()
    shown = supported(value, deviation) if np.isfinite(deviation) else significant(value, digits)
    return shown, significant(deviation, 2), scale.unit + (" a year" if is_rate else "")


def error_size_rows(estimate: Estimate, display: Display) -> Iterator[tuple[str, str]]:
    """For each data set with correlated errors: its name, and the parts that matter."""
    for sizes in estimate.errors:
        words = []
        for name in ("white", *PARTS):
            if name == "proportional":
                if sizes.get(name):
                    words.append(f"{name} {100 * sizes[name]:.3g} % over {with_unit(sizes['proportional_time'], 's')}")
            elif sizes.get(name, 0) >= MIN_SHOWN_SHARE * sizes["white"]:
                size = written(sizes[name], display.scale(sizes["quantity"], sizes[name]))
                span = f" in {with_unit(sizes['per'], 's')}" if name in ("random_walk", "drift") else ""
                if name == "autoregressive":
                    span = f" over {with_unit(sizes['correlation_time'], 's')}"
                words.append(f"{name.replace('_', ' ')} {size}{span}")
        yield _set_label(estimate, sizes), ", ".join(words)


def _set_label(estimate: Estimate, entry: Mapping[str, Any]) -> str:
    label = entry.get("track") or quantity_named(entry["quantity"]).label
    return f"{label}, experiment {entry['experiment'] + 1}" if len(estimate.fits) > 1 else label


def offset_label(estimate: Estimate, offset: Mapping[str, Any]) -> str:
    """The gauge's name, with its experiment's number if there are several."""
    name = offset_name(offset)
    return f"{name}, experiment {offset['experiment'] + 1}" if len(estimate.fits) > 1 else name


def joined_fits(fits: Sequence[Fit]) -> Fit:
    """One or more spans of an experiment's data as one."""
    observed, predicted, sigma = zip(*fits, strict=True)
    return Fit(join_observations(observed), np.concatenate(predicted), np.concatenate(sigma))


def source_of(fit: Fit) -> str:
    """The names of its files, without their folders."""
    return ", ".join(Path(path).name for path in fit.observed.source.split(", "))


def _by_station(fit: Fit, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Those `rows` by their tracks' or stations' names; by the file's, where they have none or too many."""
    tracks = {name: rows[own] for name, own in tracks_in(fit.observed.select(rows)).items()}
    if tracks:
        others = np.setdiff1d(rows, np.concatenate(list(tracks.values())))
        return tracks | (_by_station(fit, others) if len(others) else {})
    stations = fit.observed.stations
    if stations is None or len(names := dict.fromkeys(stations[rows].tolist())) > MAX_STATIONS:
        return {source_of(fit): rows}
    return {name or source_of(fit): rows[stations[rows] == name] for name in names}
