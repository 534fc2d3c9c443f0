"""From a case's [optimize] and [thresholds] to the arguments of `optimize`."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import firedrake_visco as fv
from firedrake_visco.cases import schema
from firedrake_visco.cases.quantities import named_in_si, number_in_si
from firedrake_visco.cases.source import Source
from firedrake_visco.common.keys import selects
from firedrake_visco.errors import InputError
from firedrake_visco.inverse.plans.decisions import window_of
from firedrake_visco.inverse.plans.problem import Problem

if TYPE_CHECKING:
    from firedrake_visco.inverse.objective.unknowns import Unknown
    from firedrake_visco.inverse.plans.decisions import Decision
    from firedrake_visco.models.recording.simulation import Simulation

logger = logging.getLogger("firedrake_visco")


def plan_arguments(
    table: schema.Optimize, thresholds: Mapping[str, dict[str, Any]], simulation: Simulation, source: Source
) -> dict[str, Any]:
    """All but the simulation and the rock. Each of the `thresholds` has the arguments of a `Threshold`, by its name."""
    with source.at("optimize.free"):
        free = [_decision(item, simulation) for item in table.free]
    with source.at(""):
        limits = [fv.Threshold(**arguments, name=name) for name, arguments in thresholds.items()]
    return table.given_except("free") | {"free": free, "thresholds": limits}


def check_plan(
    simulation: Simulation, arguments: Mapping[str, Any], last_data: float, unknown_keys: Sequence[str]
) -> None:
    """Pose the problem of those `arguments`, for what that refuses."""
    window = window_of(simulation.times, last_data, arguments.get("after"), arguments.get("until"))
    goal = {name: arguments[name] for name in ("maximize", "minimize", "confidence") if name in arguments}
    Problem(simulation, arguments["free"], arguments["thresholds"], window, **goal).decisions.check_known(unknown_keys)


def with_priors(unknowns: Sequence[Unknown]) -> list[Unknown]:
    """Those whose priors say how well they are known. Without data, the others count as certain."""
    found = [item for item in unknowns if item.prior is not None and item.prior.spread is not None]
    if certain := [str(item.target) for item in unknowns if item not in found]:
        logger.warning(
            "There are no observations, and no prior has a spread for %s. So the plan takes that as known.",
            ", ".join(certain),
        )
    return found


def _decision(table: schema.Decision, simulation: Simulation) -> Decision:
    key = table.key
    units = {driver.unit for name, driver in simulation.model.inputs.drivers.items() if selects(key, name)}
    if not units or (table.bounds is None and table.rate_of_change is None):
        return fv.Decision(key, periods=table.periods)
    if len(units) > 1:
        raise InputError(f'"{key}" frees values of several units, which cannot share bounds. Name each.')
    (unit,) = units
    try:
        bounds = None if table.bounds is None else tuple(named_in_si(key, end, unit) for end in table.bounds)
        rate = None if table.rate_of_change is None else number_in_si(table.rate_of_change, f"{unit}/s")
    except InputError as error:
        raise InputError(f'for "{key}": {error}') from None
    return fv.Decision(key, bounds, rate, table.periods)
