"""The table of estimates."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from firedrake_visco.inverse.estimate import Finding
from firedrake_visco.report.display import Display
from firedrake_visco.report.numbers import Scale, scale_for, significant, supported
from firedrake_visco.report.outcome import Outcome

MAX_ROWS = 40
_UNDETERMINED = "not determined"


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
    missing = _UNDETERMINED if has_uncertainty(outcome) else "uncertainty not computed"
    for finding in outcome.findings:
        truth = true_values(finding, outcome.truth)
        distinct = distinct_entries(finding)
        if len(distinct) > MAX_ROWS or variation_of(finding) in ("cells", "points"):
            yield _field_row(finding, truth, missing, wanted_unit(finding, outcome.display))
            continue
        names = finding.variable.labels()
        for entry in distinct:
            numbers = np.array([part[entry] for part in (*finding[1:], truth)])
            scale = scale_for(numbers[0], unit_of(finding), wanted_unit(finding, outcome.display, entry))
            yield _row(names[entry], scale, numbers, missing)


def has_uncertainty(outcome: Outcome) -> bool:
    """Whether the inversion was asked for it."""
    return outcome.estimate is not None and outcome.estimate.has_uncertainty


def unit_of(finding: Finding) -> str:
    """A plain torch parameter has none."""
    return getattr(finding.variable.parameter, "unit", "")


def wanted_unit(finding: Finding, display: Display, entry: int | None = None) -> str | None:
    """The unit that the reader asked for, if any: for the whole unknown, or for one flat `entry` of it."""
    regions = getattr(finding.variable.parameter, "regions", ())
    own = [regions[entry * len(regions) // len(finding.values)]] if regions and entry is not None else []
    return display.unit_of(finding.variable.key, own)


def variation_of(finding: Finding) -> str:
    """A plain torch parameter is uniform."""
    return getattr(finding.variable.parameter, "variation", "uniform")


def distinct_entries(finding: Finding) -> np.ndarray:
    """The flat indices of what was free to move, except those below the diagonal of a symmetric matrix."""
    entries = np.arange(len(finding.values)).reshape(finding.variable.parameter.shape)
    if finding.variable.kind == "matrix":
        entries = entries[..., *np.triu_indices(entries.shape[-1])]
    return entries[finding.variable.free[entries]]


def true_values(finding: Finding, truth: Mapping[str, Any]) -> np.ndarray:
    """Flat like the finding's values; NaN where the truth is not given, or varies in another way."""
    given = truth.get(finding.variable.key)
    parameter = finding.variable.parameter
    if isinstance(given, Mapping):
        regions = getattr(parameter, "regions", ())
        given = [given.get(name, given.get("default")) for name in regions] or given.get(variation_of(finding))
    try:
        return np.broadcast_to(np.array(given, dtype=float), parameter.shape).ravel()
    except ValueError:
        return np.full(len(finding.values), np.nan)


def _row(name: str, scale: Scale, numbers: np.ndarray, missing: str) -> Row:
    value, deviation, low, high, truth = (numbers / scale.size).tolist()
    if np.isnan(deviation):
        shown = f"stopped at {significant(value, 2)}" if missing == _UNDETERMINED else significant(value, 4)
        return Row(name, scale.unit, shown, remark=missing, truth=significant(truth))
    # An end far from the estimate is no better known than that distance.
    ends = [supported(end, min(max(deviation, abs(end - value) / 10), abs(end))) for end in (low, high)]
    error = f"{(value - truth) / deviation:+.1f}".replace("-", "−") if deviation and np.isfinite(truth) else "–"
    return Row(
        name,
        scale.unit,
        supported(value, deviation),
        " to ".join(ends),
        significant(deviation, 2),
        truth=supported(truth, min(deviation, abs(truth))),
        error=error,
    )


def _field_row(finding: Finding, truth: np.ndarray, missing: str, wanted: str | None) -> Row:
    scale = scale_for(finding.values, unit_of(finding), wanted)
    known = np.isfinite(finding.deviations)

    def span(values: np.ndarray) -> str:
        return " to ".join(significant(end / scale.size, 2) for end in (values.min(), values.max()))

    remarks = []
    error = "–"
    if known.any():
        remarks.append(f"median standard deviation {significant(np.median(finding.deviations[known]) / scale.size, 2)}")
    if not known.all():
        remarks.append(f"{(~known).sum():,} {missing}" if known.any() else missing)
    if (compared := (finding.deviations > 0) & np.isfinite(truth)).any():
        errors = (finding.values - truth)[compared] / finding.deviations[compared]
        error = f"{np.sqrt(np.mean(errors**2)):.1f} rms"
    name = f"{finding.variable.key} ({len(known):,} values)"
    true = span(truth) if np.isfinite(truth).all() else "–"
    return Row(name, scale.unit, span(finding.values), remark="; ".join(remarks), truth=true, error=error)
