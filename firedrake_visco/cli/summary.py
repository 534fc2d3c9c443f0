"""What a command prints when it is done."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from firedrake_visco.keys import is_weight
from firedrake_visco.report.display import Display
from firedrake_visco.report.estimates import true_values, unit_of, wanted_unit
from firedrake_visco.report.fit_tables import offset_label, validation_rows
from firedrake_visco.report.numbers import Scale, named_scale, quantity_named, with_unit

MAX_ROWS = 30
MAX_OFFSETS = 8


def inversion_summary(
    estimate: Any, folder: Path, truth: Mapping[str, Any] | None = None, units: Mapping[str, str] | None = None
) -> str:
    """The verdict, the estimates in the `units` of the report, and where the rest is."""
    display = Display(units=units or {})
    verdict = "Converged" if estimate.converged else "NOT converged"
    lines = [
        f"{verdict} after {estimate.iterations} iterations, with a misfit of {estimate.history[-1]:.3g} of the data."
    ]
    rows = [*_estimate_rows(estimate, truth or {}, display), *_offset_rows(estimate, display)]
    width = max((len(label) for label, _ in rows), default=0)
    lines += [f"  {label:{width}}  {value}".rstrip() for label, value in rows]
    for score in validation_rows(estimate, display):
        lines.append(f"{score.quantity}, with {score.values} of the values held out:")
        lines.append(f"  RMS error: fit {score.fit}, forecast {score.forecast}, straight line {score.line}")
        lines.append(f"  Within the 95 % band: {score.share}")
    lines += [f"Warning: {warning}" for warning in estimate.warnings]
    last_line = f"Open {folder / 'report.html'}"
    others = [name for name in ("validation.csv", "forecast.csv", "law.safetensors") if (folder / name).exists()]
    if others:
        last_line += f", beside {' and '.join(others)}"
    return "\n".join([*lines, last_line])


def record_summary(fit: Any, folder: Path) -> str:
    """A lab fit's errors, and then its inversion."""

    def percent(train: float, test: float | None) -> str:
        return f"train error {100 * train:.3g} %" + ("" if test is None else f", test error {100 * test:.3g} %")

    lines = [f"{percent(fit.train_error, fit.test_error).capitalize()}."]
    if len(fit.errors) > 1:
        lines += [f"  {name.replace('_', ' ')}: {percent(*pair)}" for name, pair in fit.errors.items()]
    return "\n".join([*lines, inversion_summary(fit.estimate, folder)])


def check_summary(found: Mapping[str, Any]) -> str:
    """What `check` found, a line for each."""
    lines = []
    for key, value in found.items():
        name = key.replace("_bytes", " memory").replace("_", " ")
        number = np.nan if value is None else value
        if key.endswith("_bytes"):
            lines.append(f"{name}: {number / 1e9:.3g} GB")
        else:
            lines.append(f"{name}: {number:,.7g}")
    return "\n".join(lines)


def accuracy_summary(found: Mapping[str, Any]) -> str:
    """What `check --accuracy` found."""
    lines = ["The largest errors, estimated by halving the steps and the cells:"]
    for name, errors in found["quantities"].items():
        size = {
            key: with_unit(errors[key], quantity_named(name).unit)
            for key in ("error", "peak", "step_error", "mesh_error")
        }
        line = f"  {name}: {size['error']} of {size['peak']}; steps {size['step_error']}, cells {size['mesh_error']}"
        if errors["error_over_noise"] is not None:
            line += f"; on average {errors['error_over_noise']:.2g} times the noise"
        lines.append(line)
    if "estimates" in found:
        lines.append("Without them the estimates would move by, in standard deviations:")
        lines += [f"  {key}: {shift:.2g}" for key, shift in found["estimates"].items()]
    return "\n".join(lines)


def _estimate_rows(estimate: Any, truth: Mapping[str, Any], display: Display) -> Iterator[tuple[str, str]]:
    for finding in estimate._findings:
        variable = finding.variable
        values = finding.values
        deviations = finding.deviations
        if is_weight(variable.key):
            continue
        if len(values) > MAX_ROWS:
            size, unit = named_scale(values, unit_of(finding), wanted_unit(finding, display))
            value_range = f"from {values.min() / size:.3g} to {values.max() / size:.3g} {unit}"
            yield variable.key, f"{len(values)} values {value_range}"
            continue
        labels = variable.labels()
        true = true_values(finding, truth)
        for entry in np.flatnonzero(variable.free):
            scale = named_scale(values[entry], unit_of(finding), wanted_unit(finding, display, int(entry)))
            words = _measured(values[entry], deviations[entry], scale)
            if estimate.has_uncertainty and np.isnan(deviations[entry]):
                words = "not determined"
            if np.isfinite(true[entry]):
                words += f"; the truth is {_measured(true[entry], np.nan, scale)}"
            yield labels[entry], words


def _offset_rows(estimate: Any, display: Display) -> Iterator[tuple[str, str]]:
    if len(estimate.offsets) > MAX_OFFSETS:
        yield "offsets", f"{len(estimate.offsets):,} gauges, listed in result.json"
        return
    for offset in estimate.offsets:
        quantity = offset["quantity"]
        value = offset["value"]
        deviation = offset["standard_deviation"]
        scale = named_scale([value, deviation or 0], quantity_named(quantity).unit, display.units.get(quantity))
        words = _measured(value, np.nan if deviation is None else deviation, scale)
        yield f"offset of {quantity} at {offset_label(estimate, offset)}", words


def _measured(value: float, deviation: float, scale: Scale) -> str:
    margin = f" ± {deviation / scale.size:.2g}" if np.isfinite(deviation) else ""
    return f"{value / scale.size:.6g}{margin} {scale.unit}".rstrip()
