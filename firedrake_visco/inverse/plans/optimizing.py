"""The search for the best plan, from its arguments to its check on draws from the posterior."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from firedrake_visco.common.history import describe_time
from firedrake_visco.common.runtime.interrupts import Interrupted, Signals, deferred_interrupts
from firedrake_visco.common.runtime.notices import collecting_warnings
from firedrake_visco.common.runtime.progress import progress_bar
from firedrake_visco.errors import InputError, SolverError
from firedrake_visco.inverse.estimate import Estimate
from firedrake_visco.inverse.objective.unknowns import Target
from firedrake_visco.inverse.optimizers.monitor import INTERRUPTED
from firedrake_visco.inverse.plans.decisions import Decision, window_of
from firedrake_visco.inverse.plans.limits import Threshold
from firedrake_visco.inverse.plans.optimum import Optimum, optimum_of
from firedrake_visco.inverse.plans.outlook import Outlook, last_data
from firedrake_visco.inverse.plans.problem import Problem
from firedrake_visco.inverse.plans.search import PlanSearch
from firedrake_visco.inverse.plans.trials import Trials

if TYPE_CHECKING:
    from firedrake_visco.models.recording.simulation import Simulation

# How often the search is repeated because the draws contradict its margins.
MAX_WIDENINGS = 3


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
    if estimate is not None and unknowns:
        raise InputError("Give either an estimate, or unknowns with priors.")
    if draws < 0 or max_iterations < 1:
        raise InputError("draws must be at least 0, and max_iterations at least 1.")
    is_shown = progress and simulation.comm.rank == 0
    last = last_data(estimate)
    window = window_of(simulation.times, last, after, until)
    with collecting_warnings() as warnings:
        problem = Problem(
            simulation, _listed(free), _listed(thresholds), window, maximize, minimize, average, confidence
        )
        outlook = Outlook(problem.decisions, problem.readings.observations, estimate, _listed(unknowns))
    search = PlanSearch(problem.decisions, outlook, problem.limits, problem.goal, max_iterations)
    action: Callable[[], str | None] = search.run
    with deferred_interrupts(simulation.comm) as signals:
        for widening in range(MAX_WIDENINGS + 1):
            reason = _searched(search, action, outlook, signals, is_shown)
            assert search.best is not None
            trials = Trials(search.best, problem.limits)
            with progress_bar("Draw", draws, is_shown) as show, signals.at_every_step():
                # Draws that have shaped the plan cannot check it.
                trials.run(0 if reason == INTERRUPTED else draws, (seed, widening), show)
            if reason or signals.should_stop() or not (critical := trials.critical()):
                break
            action = partial(search.widen, critical)
    assert search.best is not None
    warnings += problem.early_warnings(outlook, search.best.plan) + outlook.warnings
    if window.after < last - window.slack:
        warnings.append(f"The plan may change the time before the last data, of t = {describe_time(last)}.")
    if estimate is not None and estimate.has_uncertainty and estimate._fit_has_warnings:
        warnings.append("The plan's margins rest on the same fit, so they may be too narrow as well.")
    outlook.hold(search.best.plan)
    optimum = optimum_of(problem, search, trials, reason)
    optimum.warnings = list(dict.fromkeys(optimum.warnings + warnings))
    return optimum


def _searched(
    search: PlanSearch, action: Callable[[], str | None], outlook: Outlook, signals: Signals, is_shown: bool
) -> str | None:
    """Let the search find a plan within the limits by that `action`. Returns why it stopped short, if it did."""
    began = time.perf_counter()
    runs = outlook.runs
    with progress_bar("Plan", search.max_iterations, is_shown) as search.report:
        try:
            with signals.at_every_step():
                reason = action()
        except Interrupted:
            reason = INTERRUPTED
        except (InputError, SolverError):
            outlook.let_go()
            raise
    if reason:
        search.rescue()
    if search.best is None:
        outlook.let_go()
        error = Interrupted if reason == INTERRUPTED else SolverError
        raise error(f"The search had found no plan within the limits when it stopped: {reason}.")
    search.seconds += time.perf_counter() - began
    search.evaluations += outlook.runs - runs
    return reason


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]
