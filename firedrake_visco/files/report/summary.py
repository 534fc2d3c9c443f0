"""The content of result.json."""

import json
import math
import platform
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from os import PathLike

import numpy as np

from firedrake_visco.common.keys import is_weight
from firedrake_visco.files.report.files_read import as_json
from firedrake_visco.files.report.futures import worst_cases
from firedrake_visco.files.report.outcome import Outcome, relative_errors
from firedrake_visco.files.report.plan import plan_record
from firedrake_visco.inverse.estimate import Estimate

FORMAT = 1
_PACKAGES = ("firedrake-visco", "firedrake", "petsc4py", "pyadjoint-ad", "torch", "numpy", "scipy")


def summary(outcome: Outcome) -> str:
    """Strict JSON. What only a run can tell is null until the first one has finished."""
    estimate = outcome.estimate
    run = next(iter(outcome.runs.values()), None)
    content: dict[str, object] = {}
    if estimate:
        content["converged"] = estimate.converged
        content["reason"] = estimate.reason
    content["format"] = FORMAT
    content["warnings"] = outcome.warnings
    if estimate:
        content |= _inversion(estimate, outcome.truth)
    if outcome.held_out:
        content["held_out_errors"] = [relative_errors(fit) for fit in outcome.held_out_motions]
    if outcome.thresholds:
        content["chances"] = list(worst_cases(outcome.futures, outcome.thresholds))
    if outcome.optimum:
        content["optimum"] = plan_record(outcome.optimum)
    if run and run.faults:
        changes = run.faults["coulomb_stress_change"]
        content["faults"] = {
            "loaded_share": np.mean(changes > 0),
            "median": np.median(changes),
            "greatest": changes.max(),
        }
    content["files"] = [as_json(account) for account in outcome.accounts]
    content["degrees_of_freedom"] = run.degrees_of_freedom if run else None
    content["linear_iterations"] = run.linear_iterations if run else None
    content["condensed"] = run.condensed if run else None
    timed = estimate or run
    content["seconds"] = timed.seconds if timed else None
    content["versions"] = versions()
    content |= outcome.extra
    return json.dumps(_plain(content), indent=2, allow_nan=False) + "\n"


def _inversion(estimate: Estimate, truth: Mapping[str, object]) -> dict[str, object]:
    content: dict[str, object] = {
        "estimates": _without_weights(estimate.values),
        "standard_deviations": _without_weights(estimate.standard_deviations),
        "intervals": _without_weights(estimate.intervals),
    }
    if truth:
        content["truth"] = _without_weights(truth)
    content |= {
        "prior_spreads": estimate.prior_spreads,
        "optimizer": estimate.optimizer,
        "iterations": estimate.iterations,
        "evaluations": estimate.evaluations,
        "misfit": estimate.history[-1],
        "history": estimate.history,
    }
    for name in ("offsets", "terms", "errors", "rivals", "validation", "log_evidence"):
        if getattr(estimate, name):
            content[name] = getattr(estimate, name)
    if formula := estimate._formula:
        found: dict[str, object] = {"name": formula.name, "tried": formula.tried, "allowed": formula.allowed}
        content["formula"] = found
        if formula.law and formula.estimate:
            found["law"] = {name: value.tolist() for name, value in formula.law.named_parameters()}
            found["estimates"] = formula.estimate.values
            found["standard_deviations"] = formula.estimate.standard_deviations
    return content


def _without_weights(by_key: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in by_key.items() if not is_weight(key)}


@cache
def versions() -> dict[str, str]:
    """Of Python and the installed packages that decide the numbers. None of them is imported for this."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def _plain(value: object) -> object:
    """In the types of JSON, with None for a number that is not finite."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, PathLike):
        return str(value)
    return _plain(value.tolist()) if hasattr(value, "tolist") else value
