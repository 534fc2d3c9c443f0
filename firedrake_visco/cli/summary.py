"""What a command prints when it is done."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from firedrake_visco.common.keys import is_weight
from firedrake_visco.files.data.accounts import Account
from firedrake_visco.files.report.contents import PLAN
from firedrake_visco.files.report.display import Display
from firedrake_visco.files.report.estimates import true_values, unit_of, wanted_unit
from firedrake_visco.files.report.files_read import described
from firedrake_visco.files.report.fit_tables import error_size_rows, offset_label, term_rows, validation_rows
from firedrake_visco.files.report.numbers import Scale, named_scale, quantity_named, with_unit
from firedrake_visco.files.report.plan import limit_rows, plan_sentences

if TYPE_CHECKING:
    from firedrake_visco.inverse.comparison import Comparison
    from firedrake_visco.inverse.estimate import Estimate
    from firedrake_visco.inverse.lab.evaluation import RecordFit
    from firedrake_visco.inverse.plans.optimum import Optimum
    from firedrake_visco.inverse.sampling import Samples

MAX_ROWS = 30
MAX_OFFSETS = 8
_OTHER_FILES = ("validation.csv", "forecast.csv", "futures.csv", "samples.nc", "law.safetensors")


def inversion_summary(
    estimate: Estimate,
    folder: Path,
    truth: Mapping[str, object] | None = None,
    units: Mapping[str, str] | None = None,
    chances: Iterable[Sequence[str]] = (),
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
    for name, owner, value, deviation, unit in list(term_rows(estimate, display))[:MAX_OFFSETS]:
        lines.append(f"  {name} of {owner}: {value}{'' if deviation == '–' else f' ± {deviation}'} {unit}".rstrip())
    lines += [f"Errors of {name}: {parts}" for name, parts in error_size_rows(estimate, display)]
    for score in validation_rows(estimate, display):
        lines.append(f"{score.quantity}, with {score.values} of the values held out:")
        lines.append(f"  RMS error: fit {score.fit}, forecast {score.forecast}, straight line {score.line}")
        if score.recent_line != "–":
            lines[-1] += f", line through the recent data {score.recent_line}"
        lines.append(f"  Within the 95 % band: {score.share}")
    if formula := estimate._formula:
        lines.append(formula.verdict)
        rows = list(_estimate_rows(formula.estimate, {}, display)) if formula.estimate else []
        lines += [f"  {label}  {value}" for label, value in rows]
    lines += [f"{threshold}, in {future}: a chance of {share}" for future, threshold, share in chances]
    lines += [f"Warning: {warning}" for warning in estimate.warnings]
    last_line = f"Open {folder / 'report.html'}"
    others = [name for name in _OTHER_FILES if (folder / name).exists()]
    if others:
        last_line += f", beside {' and '.join(others)}"
    return "\n".join([*lines, last_line])


def plan_summary(optimum: Optimum, folder: Path, display: Display) -> str:
    """What the plan reaches, its limits, and where the rest is."""
    lines = list(plan_sentences(optimum, display))
    for row, record in zip(limit_rows(optimum, display), optimum.limits, strict=True):
        verdict = (
            f"loosening it gains {row.gain}" if record["binds"] and record["gain"] is not None else f"it {row.gain}"
        )
        lines.append(f"  {row.limit}: {row.value} at {row.tightest}; {verdict}")
    lines += [f"Warning: {warning}" for warning in optimum.warnings]
    return "\n".join([*lines, f"Open {folder / 'report.html'}. To run the plan: visco run {folder / PLAN} -o plan"])


def record_summary(fit: RecordFit, folder: Path) -> str:
    """A lab fit's errors, and then its inversion."""

    def percent(train: float | None, test: float | None) -> str:
        errors = {"train": train, "test": test}
        return ", ".join(f"{name} error {100 * error:.3g} %" for name, error in errors.items() if error is not None)

    lines = [f"{percent(fit.train_error, fit.test_error).capitalize()}."]
    if len(fit.errors) > 1:
        lines += [f"  {name.replace('_', ' ')}: {percent(*pair)}" for name, pair in fit.errors.items()]
    for record in fit.by_record if len(fit.by_record) > 1 else ():
        lines.append(f"  {Path(record['source']).name}: {percent(record['train_error'], record['test_error'])}")
        if (error := record["calibrated_error"]) is not None:
            factor = record["rate_factor"]
            lines[-1] += f"; {100 * error:.3g} % after its first stage, which gives it a factor of {factor:.3g}"
    return "\n".join([*lines, inversion_summary(fit.estimate, folder)])


def samples_summary(samples: Samples, path: Path) -> str:
    """The median and the 95 % interval of each unknown that has few numbers, in SI."""
    lines = [f"{len(samples.converged)} draws are in {path}. Their medians and 95 % intervals, in SI:"]
    for key, values in samples.values.items():
        columns = values.reshape(len(values), -1).T
        for number, column in enumerate(columns if len(columns) <= MAX_ROWS and not is_weight(key) else ()):
            low, median, high = np.quantile(column, [0.025, 0.5, 0.975])
            label = f"{key} ({number + 1})" if len(columns) > 1 else key
            words = "not determined" if np.isnan(median) else f"{median:.4g}, from {low:.4g} to {high:.4g}"
            lines.append(f"  {label}  {words}")
    return "\n".join(lines)


def comparison_summary(comparison: Comparison) -> str:
    """A row for each model, and the verdict."""
    width = max(len("case"), *(len(row["name"]) for row in comparison.rows))
    lines = [f"{'case':{width}}  log evidence  held-out error  in the 95 % band"]
    for row in comparison.rows:
        share = "–" if row["share_in_band"] is None else f"{100 * row['share_in_band']:.0f} %"
        lines.append(f"{row['name']:{width}}  {row['log_evidence']:12.1f}  {row['held_out_error']:14.2f}  {share:>16}")
    return "\n".join([*lines, "Both are relative to the best.", comparison.verdict])


def files_summary(accounts: Iterable[Account]) -> str:
    """What was understood of each file, with an empty line after each."""
    lines = []
    for account in accounts:
        lines += [account.file, *(f"  {heading:8}  {text}" for heading, text in described(account).items()), ""]
    return "".join(f"{line}\n" for line in lines)


def check_summary(found: Mapping[str, float | None]) -> str:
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


def _estimate_rows(estimate: Estimate, truth: Mapping[str, object], display: Display) -> Iterator[tuple[str, str]]:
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


def _offset_rows(estimate: Estimate, display: Display) -> Iterator[tuple[str, str]]:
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
