"""Tests a case's gradient, and times it."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

import firedrake_visco as fv
from firedrake_visco.cases.case import Case

# Timings are repeated, for the least of them, until this much time has gone.
SECONDS_TO_REPEAT = 2.0


class _Enough(Exception):  # noqa: N818
    """Ends a run early."""


def check_case(case: Case) -> dict[str, Any]:
    """Without unknowns, the material's are taken; without observations, synthetic ones that miss by a fifth."""
    simulations = case.simulations
    data = case.observations() if case._experiments[0].observations else [_synthetic(item) for item in simulations]
    free = case.unknowns() if case._unknowns else _usual_unknowns(simulations[0])
    with case._source.at(""):
        problem = fv.InverseProblem(simulations, data, free)
    loops = [simulation._loop for simulation in simulations]
    iterative = loops[0].step.tally.method != "direct"
    rate = problem.taylor_rate(1e-2 if iterative else 1e-3)
    forward, gradient = (_seconds(job, simulations[0].comm) for job in evaluations(problem))
    return {
        "taylor_rate": rate if np.isfinite(rate) else None,
        "forward_seconds": forward,
        "gradient_seconds": gradient,
        "unknowns": problem._search.scaling.size,
    } | _memory(loops)


def evaluations(problem: Any) -> tuple[Callable[[], None], Callable[[], None]]:
    """A loss, and a loss with its gradient. Each call is at a new point, so no factorization is left over."""
    functional = problem.functional
    random = np.random.default_rng(0)
    size = problem._search.scaling.size

    def loss() -> None:
        functional(1e-6 * random.uniform(size=size))

    def gradient() -> None:
        loss()
        functional.derivative()

    return loss, gradient


def predict_case(case: Case) -> dict[str, Any]:
    """Memory and time from the first three steps alone, for a case that is too large to try whole."""
    loops = [simulation._loop for simulation in case.simulations]
    seconds = 0.0
    for loop in loops:
        marks: list[float] = []

        def visit(level: Any, marks: list[float] = marks) -> None:
            marks.append(time.perf_counter())
            if level.number == 3:
                raise _Enough

        with suppress(_Enough):
            loop.forward(visit)
        # The first step also builds the solver, and later ones do not.
        seconds += marks[-1] - marks[0] + (marks[-1] - marks[-2]) * (len(loop.times) - len(marks))
    return {"forward_seconds": seconds, "gradient_seconds": 2 * seconds} | _memory(loops)


def _usual_unknowns(simulation: Any) -> list[str]:
    transport = [key for key in ("flow.permeability", "flow.conductivity") if key in simulation.parameters]
    return list(simulation.model.laws) or transport


def _memory(loops: list[Any]) -> dict[str, Any]:
    runs = sum(loop.footprint.run for loop in loops)
    kept = sum(min(loop.footprint.step * len(loop.intervals), loop.footprint.budget / len(loops)) for loop in loops)
    return {"degrees_of_freedom": loops[0].model.space.dim(), "forward_bytes": runs, "gradient_bytes": runs + kept}


def _synthetic(simulation: Any) -> Any:
    centers = simulation.model.mesh.cell_centers
    watched = (
        simulation
        if simulation._probe
        else fv.Simulation(simulation.model, simulation.times, centers[:: len(centers) // 7 + 1])
    )
    sensors = watched.run().sensors
    return replace(sensors, values=1.2 * sensors.values, source="synthetic observations")


def _seconds(job: Callable[[], None], comm: Any) -> float:
    durations: list[float] = []
    while sum(durations) < SECONDS_TO_REPEAT and len(durations) < 10:
        began = time.perf_counter()
        job()
        durations.append(max(comm.allgather(time.perf_counter() - began)))
    return min(durations)
