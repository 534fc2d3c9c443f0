"""Writes optimum.toml: a case that runs the best plan on the likeliest rock."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w

from firedrake_visco.cases import schema
from firedrake_visco.cases.case import Case
from firedrake_visco.cases.source import seen_from, written_value
from firedrake_visco.common.autograd import to_array
from firedrake_visco.common.keys import is_under, law_of
from firedrake_visco.common.runtime.notices import silenced
from firedrake_visco.common.runtime.ranks import on_first_rank
from firedrake_visco.common.storage import write_whole
from firedrake_visco.errors import InputError
from firedrake_visco.files.report import contents
from firedrake_visco.models.materials.files import is_savable, save_law

if TYPE_CHECKING:
    from firedrake_visco.inverse.plans.optimum import Optimum

HEADER = "# The best plan of {name}, on the likeliest rock. The plan's and the fit's numbers are in SI.\n\n"
# What describes the fit and the search, and no run.
_LEFT_OUT = {
    *("observations", "unknowns", "inversion", "validation", "experiments"),
    *("forecast", "futures", "thresholds", "optimize"),
}


def laws_in_files(table: Mapping[str, object], fitted_keys: Iterable[str]) -> list[str]:
    """The keys of the fitted laws whose values a case cannot list, and that so need a file."""
    laws = dict.fromkeys(law_of(key) for key in fitted_keys if key.startswith(("material.", "materials.")))
    return [key for key in laws if written_value(table, f"{key}.law") in ("trained", *schema.NEURAL_LAWS)]


def write_plan_case(case: Case, optimum: Optimum, fitted_keys: Iterable[str], folder: Path) -> list[str]:
    """Write it, and read it again. Returns a warning if it would not run that very rock and plan."""
    simulation = optimum.simulation
    path = folder / contents.PLAN
    given = {key: value for key, value in case._planned.table.items() if key not in _LEFT_OUT}
    table = deepcopy(seen_from(given, Path(os.path.relpath(Path.cwd(), folder.resolve()))))
    time = table.setdefault("time", {})
    if not time.keys() - {"start", "end", "tolerance"}:
        # Its steps were the times of files, which the plan's values may replace.
        time.pop("end", None)
        time["times"] = simulation.times.tolist()
    keys = [key for key in fitted_keys if key in simulation.parameters]
    laws = {key: simulation.model.laws[key] for key in laws_in_files(given, keys)}
    laws = {key: law for key, law in laws.items() if is_savable(law)}
    for key in laws:
        kept = {name: value for name, value in written_value(table, key).items() if name in ("density", "code")}
        _put(table, key, {"law": "trained", "file": contents.plan_law_file(key), **kept})
    for key in keys:
        if law_of(key) not in laws:
            _put_values(
                table, key, simulation.parameters[key].value, getattr(simulation.parameters[key], "times", None)
            )
    for key, values in optimum.values.items():
        _put_values(table, key, values, optimum.times.get(key))

    def write() -> None:
        for key, law in laws.items():
            save_law(law, folder / contents.plan_law_file(key))
        write_whole(path, [HEADER.format(name=case._source.path.name), tomli_w.dumps(table)])

    on_first_rank(simulation.comm, write)
    return _faults_of(path, {key: simulation.parameters[key] for key in [*keys, *optimum.values]}, optimum)


def _put_values(table: dict[str, Any], key: str, values: object, times: Iterable[float] | None) -> None:
    """A load keeps its gradient."""
    if key.endswith("_gradient"):
        _put(table, f"{key.removesuffix('_gradient')}.gradient", values)
        return
    given = written_value(table, key)
    kept = {name: given[name] for name in ("gradient", "level") if isinstance(given, dict) and name in given}
    if times is not None:
        _put(table, key, {"times": list(map(float, times)), "values": values, **kept})
    else:
        _put(table, key, {"value": values, **kept} if kept else values)


def _put(table: Any, key: str, value: object) -> None:
    """The reverse of `written_value`. The key is not split at its dots, since a name may hold some."""
    names = {str(number): number for number in range(len(table))} if isinstance(table, list) else {n: n for n in table}
    for text, name in sorted(names.items(), key=lambda pair: -len(pair[0])):
        if key != text and is_under(key, text) and isinstance(table[name], dict | list):
            _put(table[name], key.removeprefix(f"{text}."), value)
            return
    first, _, rest = key.partition(".")
    if rest and key not in names:
        _put(table.setdefault(first, {}), rest, value)
    else:
        table[names.get(key, key)] = value


def _faults_of(path: Path, parameters: Mapping[str, Any], optimum: Optimum) -> list[str]:
    try:
        with silenced():
            read = Case(path).parameters
    except InputError as error:
        return [f"{contents.PLAN} needs mending before it runs: {error}"]
    # A load's series is no parameter of a plain run.
    others = [
        key
        for key, parameter in parameters.items()
        if (key not in read and key not in optimum.values)
        or (key in read and not np.array_equal(to_array(read[key]), to_array(parameter)))
    ]
    return [
        f"{contents.PLAN} has other values than the plan for {', '.join(others)}. Take them from result.json."
    ] * bool(others)
