"""The table of estimates."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from firedrake_visco.files.report.display import Display
from firedrake_visco.files.report.numbers import Scale, scale_for, significant, supported
from firedrake_visco.files.report.outcome import Outcome
from firedrake_visco.inverse.estimate import Finding
from firedrake_visco.inverse.validation import root_mean_square

MAX_ROWS = 40


class Row(NamedTuple):
    """One number as text. A `remark` stands in for an interval and a deviation that do not exist."""

    name: str
    unit: str
    value: str
    interval: str = ""
    deviation: str = ""
    remark: str = ""
    truth: str = ""
    error: str = ""


def estimate_rows(outcome: Outcome) -> Iterator[Row]:
    """One for each unknown number, but only one for a field."""
    has_posterior = has_uncertainty(outcome)
    for finding in outcome.findings:
        truth = true_values(finding, outcome.truth)
        distinct = distinct_entries(finding)
        if len(distinct) > MAX_ROWS or variation_of(finding) in ("cells", "points"):
            yield _field_row(finding, truth, has_posterior, wanted_unit(finding, outcome.display))
            continue
        names = finding.variable.labels()
        for entry in distinct:
            scale = scale_for(finding.values[entry], unit_of(finding), wanted_unit(finding, outcome.display, entry))
            parts = (finding.values, finding.deviations, finding.low, finding.high, truth)
            numbers = np.array([part[entry] for part in parts])
            yield _row(names[entry], scale, numbers, has_posterior)


def has_uncertainty(outcome: Outcome) -> bool:
    """Whether the inversion was asked for it."""
    return outcome.estimate is not None and outcome.estimate.has_uncertainty


def unit_of(finding: Finding) -> str:
    """A plain torch parameter has none."""
    return getattr(finding.variable.parameter, "unit", "")


def wanted_unit(finding: Finding, display: Display, entry: int | None = None) -> str | None:
    """The unit that the reader asked for, if any: for the whole unknown, or for one flat `entry` of it."""
    regions = getattr(finding.variable.parameter, "regions", ())
    if entry is None or not regions:
        return display.unit_of(finding.variable.key)
    entries_per_region = len(finding.values) // len(regions)
    return display.unit_of(finding.variable.key, [regions[entry // entries_per_region]])


def variation_of(finding: Finding) -> str:
    """A plain torch parameter is uniform."""
    return getattr(finding.variable.parameter, "variation", "uniform")


def distinct_entries(finding: Finding) -> np.ndarray:
    """The flat indices of what was free to move, except those below the diagonal of a symmetric matrix."""
    entries = np.arange(len(finding.values)).reshape(finding.variable.parameter.shape)
    if finding.variable.kind == "matrix":
        entries = entries[..., *np.triu_indices(entries.shape[-1])]
    return entries[finding.variable.free[entries]]


def true_values(finding: Finding, truth: Mapping[str, object]) -> np.ndarray:
    """Flat like the finding's values; NaN where the truth is not given, or varies in another way."""
    given = truth.get(finding.variable.key)
    parameter = finding.variable.parameter
    if isinstance(given, Mapping):
        regions = getattr(parameter, "regions", ())
        if regions:
            given = [given.get(name, given.get("default")) for name in regions]
        else:
            given = given.get(variation_of(finding))
    try:
        return np.broadcast_to(np.array(given, dtype=float), parameter.shape).ravel()
    except ValueError:
        return np.full(len(finding.values), np.nan)


def _why_no_deviation(has_posterior: bool) -> str:
    return "not determined" if has_posterior else "uncertainty not computed"


def _row(name: str, scale: Scale, numbers: np.ndarray, has_posterior: bool) -> Row:
    value, deviation, low, high, truth = (numbers / scale.size).tolist()
    if np.isnan(deviation):
        shown = f"stopped at {significant(value, 2)}" if has_posterior else significant(value, 4)
        return Row(name, scale.unit, shown, remark=_why_no_deviation(has_posterior), truth=significant(truth))
    ends = []
    for end in (low, high):
        # An end far from the estimate is no better known than that distance.
        precision = max(deviation, abs(end - value) / 10)
        ends.append(supported(end, min(precision, abs(end))))
    error = "–"
    if deviation and np.isfinite(truth):
        error = f"{(value - truth) / deviation:+z.1f}".replace("-", "−")
    return Row(
        name,
        scale.unit,
        supported(value, deviation),
        " to ".join(ends),
        significant(deviation, 2),
        truth=supported(truth, min(deviation, abs(truth))),
        error=error,
    )


def _field_row(finding: Finding, truth: np.ndarray, has_posterior: bool, wanted: str | None) -> Row:
    scale = scale_for(finding.values, unit_of(finding), wanted)
    known = np.isfinite(finding.deviations)

    def value_range(values: np.ndarray) -> str:
        return " to ".join(significant(end / scale.size, 2) for end in (values.min(), values.max()))

    remark = _why_no_deviation(has_posterior)
    if known.any():
        median = significant(np.median(finding.deviations[known]) / scale.size, 2)
        others = "" if known.all() else f"; {(~known).sum():,} {remark}"
        remark = f"median standard deviation {median}{others}"
    error = "–"
    compared = (finding.deviations > 0) & np.isfinite(truth)
    if compared.any():
        errors = (finding.values - truth)[compared] / finding.deviations[compared]
        error = f"{root_mean_square(errors):.1f} rms"
    name = f"{finding.variable.key} ({len(known):,} values)"
    true_range = value_range(truth) if np.isfinite(truth).all() else "–"
    return Row(name, scale.unit, value_range(finding.values), remark=remark, truth=true_range, error=error)
