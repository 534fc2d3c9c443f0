"""The best plan within the limits, with what holds it back and how it fares on draws from the posterior."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.special

from firedrake_visco.common.history import describe_time
from firedrake_visco.common.runtime.interrupts import Interrupted, deferred_interrupts
from firedrake_visco.common.runtime.notices import collecting_warnings
from firedrake_visco.common.runtime.progress import progress_bar
from firedrake_visco.errors import InputError, SolverError
from firedrake_visco.inverse.estimate import Estimate
from firedrake_visco.inverse.objective.unknowns import Target
from firedrake_visco.inverse.optimizers.monitor import INTERRUPTED
from firedrake_visco.inverse.plans.decisions import Decision, Decisions, Freed, Window, window_of
from firedrake_visco.inverse.plans.goals import VOLUME, Goal
from firedrake_visco.inverse.plans.limits import Limit, Limits, Readings, Threshold, check_confidence, gauges_for
from firedrake_visco.inverse.plans.margins import Margins
from firedrake_visco.inverse.plans.outlook import Outlook, last_data
from firedrake_visco.inverse.plans.program import KEPT
from firedrake_visco.inverse.plans.search import PlanSearch
from firedrake_visco.inverse.plans.trials import Trials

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


def optimize(
    simulation: Simulation,
    free: Decision | str | Sequence[Decision | str],
    thresholds: Threshold | Sequence[Threshold] = (),
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    average: bool = False,
    estimate: Estimate | None = None,
    unknowns: Sequence[Target] = (),
    confidence: float = 0.95,
    after: float | None = None,
    until: float | None = None,
    draws: int = 100,
    seed: int = 0,
    max_iterations: int = 200,
    progress: bool = False,
) -> Optimum:
    """Find the rates or the loads that do best while no threshold is passed. An interrupt keeps the best plan so far.

    Limits that no plan can keep, and a goal that nothing bounds, raise an `InputError` that names them.

    Args:
        simulation: The future to plan, from rest. Its wells and loads give the past, and the guess of the plan.
        free: A list. Each is a key, such as `"wells.west.rate"`, or a `Decision`, which adds bounds, a rate of change
            or periods.
        thresholds: A list of `Threshold`s. They hold at the simulation's times after the plan has begun.
        maximize, minimize: The goal; give one. It is `"volume"`, which is the default to maximize; a freed key, for
            its mean over the plan's time; or a quantity, for its mean over its sensors at the last time.
        average: Whether a quantity that is the goal is taken as its mean over the plan's time.
        estimate: A fit, whose posterior and errors the limits allow for. Without it or `unknowns`, the rock is certain.
        unknowns: Where there are no data, `Unknown`s whose priors say how well the rock is known.
        confidence: No threshold is passed with more than the remaining chance, at any one place and time.
        after: The time in s before which nothing is changed. By default it is that of the estimate's last data.
        until: The time in s from which the wells and the loads are as given again. The limits hold beyond it.
        draws: On how many rocks from the posterior to run the plan again, as a check.
        seed: Of those draws.
        max_iterations: The most steps to take.
        progress: Whether to show progress bars.

    Returns:
        An optimum, with `values`, `volume`, `limits` and more.

    Example:
        How heavy a load may a column bear, if it may shorten by 1 cm and its modulus is known to within 10 %?

        >>> rock = fv.Elastic(young_modulus=10e9, poisson_ratio=0.25)
        >>> boundaries = {"bottom": fv.Fixed(), "top": fv.NormalPressure(1e6)}
        >>> model = fv.Solid(fv.grid([100.0], [4], geometry="column"), rock, boundaries=boundaries)
        >>> simulation = fv.Simulation(model, [0, 1], sensors="top")
        >>> doubt = fv.Unknown("material.young_modulus", prior=fv.Prior(0.1))
        >>> load = "boundary.top.normal_pressure"
        >>> optimum = fv.optimize(simulation, load, fv.Threshold("uz", below=-0.01), maximize=load, unknowns=[doubt])
        >>> round(optimum.objective / 1e6, 2), round(optimum.objective_if_known / 1e6, 2)
        (1.02, 1.2)
    """
    began = time.perf_counter()
    if estimate is not None and unknowns:
        raise InputError("Give either an estimate, or unknowns with priors.")
    if draws < 0 or max_iterations < 1:
        raise InputError("draws must be at least 0, and max_iterations at least 1.")
    is_shown = progress and simulation.comm.rank == 0
    with collecting_warnings() as warnings:
        last = last_data(estimate)
        window = window_of(simulation.times, last, after, until)
        if window.after < last - window.slack:
            warnings.append(f"The plan may change the time before the last data, of t = {describe_time(last)}.")
        problem = pose(simulation, _listed(free), _listed(thresholds), window, maximize, minimize, average, confidence)
        decisions, goal, readings, limits = problem
        outlook = Outlook(decisions, readings.observations, estimate, _listed(unknowns))
    with deferred_interrupts(simulation.comm) as signals:
        with progress_bar("Plan", max_iterations, is_shown) as show:

            def report(iteration: int, value: float) -> None:
                show(iteration, f"{goal.name} {value:.5g}")

            search = PlanSearch(decisions, outlook, limits, goal, max_iterations, report)
            try:
                with signals.at_every_step():
                    reason = search.run()
            except Interrupted:
                reason = INTERRUPTED
            except (InputError, SolverError):
                outlook.hold(decisions.guess)
                raise
            if reason:
                search.rescue()
        if search.best is None:
            outlook.hold(decisions.guess)
            error = Interrupted if reason == INTERRUPTED else SolverError
            raise error(f"The search had found no plan within the limits when it stopped: {reason}.")
        seconds = time.perf_counter() - began
        evaluations = outlook.runs
        trials = Trials(search.best, limits)
        with progress_bar("Draw", draws, is_shown) as show, signals.at_every_step():
            trials.run(0 if reason == INTERRUPTED else draws, seed, lambda count: show(count, ""))
    outlook.hold(search.best.plan)
    result = decisions.simulation.run()
    if reason:
        warnings.insert(0, f"The search for a plan stopped short: {reason}. This is the best one within the limits.")
    warnings += [*decisions.warnings(), *outlook.warnings, *search.warnings, *trials.warnings()]
    warnings += [f"Under the plan: {text}" for text in result.warnings if text not in simulation._warnings]
    if estimate is not None and estimate.has_uncertainty and estimate._fit_has_warnings:
        warnings.append("The plan's margins rest on the same fit, so they may be too narrow as well.")
    volume, mass = (_moved(result, goal, decisions.begin, simulation.times[0], name) for name in ("volume", "mass"))
    objective = goal(search.best.readings).value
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
        limits=list(_limit_records(search.best, limits, search.prices * (np.nan if reason else factor), trials)),
        draws=trials.count,
        share_passing=trials.share_passing(),
        converged=reason is None,
        reason=reason or CONVERGED,
        warnings=list(dict.fromkeys(warnings)),
        simulation=decisions.simulation,
        iterations=search.iterations,
        evaluations=evaluations,
        seconds=seconds,
        _goal=goal,
        _freed=decisions.freed,
        _courses=list(_courses(search.best, limits, simulation.times)),
        _has_doubt=outlook.directions > 0,
    )


def pose(
    simulation: Simulation,
    free: Sequence[Decision | str],
    thresholds: Sequence[Threshold],
    window: Window,
    maximize: str | None = None,
    minimize: str | None = None,
    average: bool = False,
    confidence: float = 0.95,
) -> tuple[Decisions, Goal, Readings, Limits]:
    """The parts of a search. Whatever can be refused without a run is refused here."""
    check_confidence(confidence, "confidence")
    if maximize is not None and minimize is not None:
        raise InputError("Give either maximize or minimize.")
    if not all(isinstance(item, Threshold) for item in thresholds):
        raise InputError('thresholds must be a list of such as Threshold("uz", below=-0.1).')
    decisions = Decisions(simulation, free, window)
    simulation = decisions.simulation
    goal = Goal(minimize or maximize or VOLUME, -1 if minimize else 1, average, decisions)
    sets = [gauges_for(item, simulation, f"thresholds.{item.label}") for item in thresholds]
    if not sets and not goal.gauges:
        raise InputError(f"Nothing but its own bounds limits {goal.name}. Add a threshold.")
    readings = Readings([*sets, *goal.gauges], simulation.times)
    goal.place(readings, readings.numbers[len(sets) :])
    limits = Limits(thresholds, readings, readings.numbers[: len(sets)], simulation, decisions.begin, confidence)
    return decisions, goal, readings, limits


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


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
