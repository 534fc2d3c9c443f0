"""What a command prints when it is done."""

from collections.abc import Iterator, Mapping
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from firedrake_visco.keys import is_weight
from firedrake_visco.report.estimates import true_values

MOST_ROWS = 30


def summary(estimate: Any, folder: Path, truth: Mapping[str, Any] | None = None) -> str:
    """The verdict, the estimates, and where the rest is."""
    verdict = "Converged" if estimate.converged else "NOT converged"
    lines = [
        f"{verdict} after {estimate.iterations} iterations, with a misfit of {estimate.history[-1]:.3g} of the data."
    ]
    rows = list(_rows(estimate, truth or {}))
    width = max((len(label) for label, _ in rows), default=0)
    lines += [f"  {label:{width}}  {value}" for label, value in rows]
    lines += [f"Warning: {warning}" for warning in estimate.warnings]
    also = [name for name in ("forecast.csv", "law.safetensors") if (folder / name).exists()]
    return "\n".join([*lines, f"Open {folder / 'report.html'}" + f", beside {' and '.join(also)}" * bool(also)])


def figures(found: Mapping[str, Any]) -> str:
    """What `check` found, a line for each."""
    lines = []
    for key, value in found.items():
        name, number = key.replace("_bytes", " memory").replace("_", " "), np.nan if value is None else value
        lines.append(f"{name}: {number / 1e9:.3g} GB" if key.endswith("_bytes") else f"{name}: {number:,.7g}")
    return "\n".join(lines)


def _rows(estimate: Any, truth: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for finding in estimate._findings:
        variable, values, deviations, *_ = finding
        unit = getattr(variable.parameter, "unit", "")
        if is_weight(variable.key):
            continue
        if len(values) > MOST_ROWS:
            yield variable.key, f"{len(values)} values from {values.min():.3g} to {values.max():.3g} {unit}"
            continue
        rows = zip(variable.labels(), values, deviations, true_values(finding, truth), strict=True)
        for label, value, deviation, true in compress(rows, variable.free):
            if np.isfinite(deviation):
                words = f"{value:.6g} ± {deviation:.2g} {unit}"
            else:
                words = "not determined" if estimate.has_uncertainty else f"{value:.6g} {unit}"
            yield label, words + f"; the truth is {true:.6g}" * bool(np.isfinite(true))
