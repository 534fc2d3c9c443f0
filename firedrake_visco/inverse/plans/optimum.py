"""The best plan within the limits, with what holds it back and how it fares on draws from the posterior."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.special

from firedrake_visco.errors import list_briefly
from firedrake_visco.inverse.plans.decisions import Decisions, Freed
from firedrake_visco.inverse.plans.goals import VOLUME, Goal
from firedrake_visco.inverse.plans.limits import Limit, Limits
from firedrake_visco.inverse.plans.margins import Margins
from firedrake_visco.inverse.plans.problem import Problem
from firedrake_visco.inverse.plans.program import KEPT
from firedrake_visco.inverse.plans.search import PlanSearch
from firedrake_visco.inverse.plans.trials import Trials
from firedrake_visco.inverse.plans.wells import unresponsive

if TYPE_CHECKING:
    from firedrake_visco.models.recording.simulation import Result, Simulation

CONVERGED = "no plan near it is better"


class Course(NamedTuple):
    """A limit's quantity at each time of the plan, in SI, at the place where it then comes nearest to the limit.

    Attributes:
        cautious: The value with its margin, which must not pass the limit.
        allowance: The limit's distance from the state at rest.
    """

    limit: Limit
    allowance: float
    times: np.ndarray
    values: np.ndarray
    cautious: np.ndarray


@dataclass
class Optimum:
    """The plan that `optimize` has found. It keeps every limit with the stated confidence.

    Attributes:
        values: By each freed key, all its values in SI, the held ones too: a list, or one number if it is steady.
        times: By each key that is not steady, the times of its values in s.
        begin: The time in s from which the plan acts.
        goal, objective: The goal's name, and its value in SI on the likeliest rock.
        objective_if_known: What the best plan would reach if that rock were certain. The difference is the cost of the
            doubt, and the most that further data could gain on the mean. It is `None` if the search stopped short.
        volume: All that the freed wells move in or out from `begin` on, in m³, as `wells.csv` counts it.
        mass: The same in kg, or `None` unless the wells' logs have masses.
        limits: A dict for each side of each threshold, with the entries of [`result.json`](plans.md#results).
        draws, share_passing: On how many rocks the plan was run again, and the share of them that pass some limit at
            some place and time. That is `None` without draws.
        converged, reason: Whether the search finished, and why it stopped.
        warnings: What a reader must know before using the plan.
        simulation: A `Simulation` that holds the plan and the likeliest rock. It is the given one, unless a load had to
            become a parameter or a schedule got other times.
        iterations, evaluations, seconds: The search's accepted steps, its forward runs, and its time without the draws.
    """

    values: dict[str, Any]
    times: dict[str, list[float]]
    begin: float
    goal: str
    objective: float
    objective_if_known: float | None
    volume: float
    mass: float | None
    limits: list[dict[str, Any]]
    draws: int
    share_passing: float | None
    converged: bool
    reason: str
    warnings: list[str]
    simulation: Simulation = field(repr=False)
    iterations: int
    evaluations: int
    seconds: float
    _goal: Goal = field(repr=False)
    _freed: list[Freed] = field(repr=False)
    _courses: list[Course] = field(repr=False)
    # Whether the rock has a posterior.
    _has_doubt: bool = field(repr=False)


def optimum_of(problem: Problem, search: PlanSearch, trials: Trials, reason: str | None) -> Optimum:
    """The search's best plan, which its simulation must hold. `reason` is why it stopped short, if it did."""
    decisions, goal, limits = problem.decisions, problem.goal, problem.limits
    simulation = decisions.simulation
    best = search.best
    assert best is not None
    result = simulation.run()
    warnings = []
    if reason:
        warnings.append(f"The search for a plan stopped short: {reason}. This is the best one within the limits.")
    warnings += [*decisions.warnings(), *search.warnings, *trials.warnings(), *_well_warnings(decisions, result)]
    warnings += [f"Under the plan: {text}" for text in result.warnings if text not in simulation._warnings]
    volume, mass = (_moved(result, goal, decisions.begin, simulation.times[0], name) for name in ("volume", "mass"))
    objective = goal(best.readings).value
    # The wells' logs also count the parts of a step that was cut.
    factor = (volume or 0) / objective if goal.name == VOLUME and objective else 1.0
    return Optimum(
        values={item.key: item.parameter.value for item in decisions.freed},
        times={item.key: item.times.tolist() for item in decisions.freed if item.times is not None},
        begin=decisions.begin,
        goal=goal.name,
        objective=factor * objective,
        objective_if_known=None if reason or search.goal_if_known is None else factor * search.goal_if_known,
        volume=volume or 0.0,
        mass=mass,
        limits=list(_limit_records(best, limits, search.prices * (np.nan if reason else factor), trials)),
        draws=trials.count,
        share_passing=trials.share_passing(),
        converged=reason is None,
        reason=reason or CONVERGED,
        warnings=warnings,
        simulation=simulation,
        iterations=search.iterations,
        evaluations=search.evaluations,
        seconds=search.seconds,
        _goal=goal,
        _freed=decisions.freed,
        _courses=list(_courses(best, limits, simulation.times)),
        _has_doubt=best.changes.shape[1] > 0,
    )


def _well_warnings(decisions: Decisions, result: Result) -> Iterator[str]:
    labels = [
        label for label, is_deaf in zip(decisions.labels(), unresponsive(decisions, result), strict=True) if is_deaf
    ]
    if labels:
        yield (
            f"A well does not respond to {list_briefly(labels, 3)}, as it is at its pressure_limit or closed. Those "
            "values are not the only ones that would do, and a better plan may lie beyond them."
        )
    for name, log in result.wells.items():
        at_rest: Any = decisions.simulation.model.variables["bottom_hole_pressure"].at_rest
        if at_rest[name] > 0 > log["bottom_hole_pressure"].min():
            yield f"The plan draws wells.{name} below a vacuum. Add a threshold on bottom_hole_pressure."


def _moved(result: Result, goal: Goal, begin: float, start: float, name: str) -> float | None:
    """What the freed wells move from `begin` on, from the logs' columns that end in that `name`; None without any."""
    amounts = []
    for well in goal.wells.values():
        log = result.wells[well]
        times = np.append(start, log["time"])
        for column in (column for column in log if column.endswith(name)):
            totals = np.append(0, log[column])
            amounts.append(np.abs(np.diff(totals[times > begin], prepend=np.interp(begin, times, totals))).sum())
    return float(np.sum(amounts)) if amounts else None


def _limit_records(margins: Margins, limits: Limits, prices: np.ndarray, trials: Trials) -> Iterator[dict[str, Any]]:
    """Each limit where it is tightest."""
    slack = margins.slack
    sigma = margins.sigma
    for number, item in enumerate(limits.items):
        # Of the rows that bind, the one that costs the most.
        row = item.rows.start + int(np.argmin(slack[item.rows].clip(KEPT) - 1e-9 * np.nan_to_num(prices[item.rows])))
        allowance = limits.allowances[row]
        gain = float(prices[item.rows].sum() / allowance)
        has_passed = float(margins.room[row] < -KEPT)
        yield {
            "name": item.threshold.label,
            "quantity": item.threshold.quantity,
            "rate": item.threshold.rate,
            item.side: item.value,
            "confidence": float(scipy.special.ndtr(limits.quantiles[row]).round(12)),
            "binds": bool(slack[row] < 2 * KEPT),
            "gain": None if np.isnan(gain) else gain,
            **limits.place_of(row),
            "value": float(item.value - item.sign * margins.room[row] * allowance),
            "sigma": float(sigma[row] * allowance),
            "chance": float(scipy.special.ndtr(-margins.room[row] / sigma[row])) if sigma[row] > KEPT else has_passed,
            **trials.shares(number),
        }


def _courses(margins: Margins, limits: Limits, times: np.ndarray) -> Iterator[Course]:
    for item in limits.items:
        slack = margins.slack[item.rows].reshape(len(limits.levels), -1)
        rows = item.rows.start + slack.argmin(axis=1) + slack.shape[1] * np.arange(len(slack))
        scale = item.sign * limits.allowances[rows]
        values = (item.value - scale * distance[rows] for distance in (margins.room, margins.slack))
        yield Course(item, abs(scale[0]), times[limits.levels], *values)
