"""The content of result.json."""

import json
import math
import platform
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from os import PathLike
from typing import Any

from firedrake_visco.keys import is_weight
from firedrake_visco.report.outcome import Outcome, relative_errors

FORMAT = 1
_PACKAGES = ("firedrake-visco", "firedrake", "petsc4py", "pyadjoint-ad", "torch", "numpy", "scipy")


def summary(outcome: Outcome) -> str:
    """Strict JSON. What only a run can tell is null until the first one has finished."""
    estimate = outcome.estimate
    run = next(iter(outcome.runs.values()), None)
    content: dict[str, Any] = {"converged": estimate.converged, "reason": estimate.reason} if estimate else {}
    content |= {"format": FORMAT, "warnings": outcome.warnings}
    if estimate:
        keyed = {
            "estimates": estimate.values,
            "standard_deviations": estimate.standard_deviations,
            "intervals": estimate.intervals,
            **({"truth": outcome.truth} if outcome.truth else {}),
        }
        for name, values in keyed.items():
            content[name] = {key: value for key, value in values.items() if not is_weight(key)}
        content |= {
            name: getattr(estimate, name) for name in ("prior_spreads", "optimizer", "iterations", "evaluations")
        }
        content |= {"misfit": estimate.history[-1], "history": estimate.history}
        content |= {name: getattr(estimate, name) for name in ("offsets", "validation") if getattr(estimate, name)}
    if outcome.held_out:
        content["held_out_errors"] = [relative_errors(fit) for fit in outcome.held_out]
    content |= {name: getattr(run, name, None) for name in ("degrees_of_freedom", "linear_iterations")}
    content |= {"seconds": getattr(estimate or run, "seconds", None), "versions": versions(), **outcome.extra}
    return json.dumps(_plain(content), indent=2, allow_nan=False) + "\n"


@cache
def versions() -> dict[str, str]:
    """Of Python and the installed packages that decide the numbers. None of them is imported for this."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, PathLike):
        return str(value)
    return _plain(value.tolist()) if hasattr(value, "tolist") else value
