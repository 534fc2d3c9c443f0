"""Tests a case's gradient, and times it."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
from mpi4py.MPI import Comm

import firedrake_visco as fv
from firedrake_visco.cases.case import Case
from firedrake_visco.files.data.observations.data import Observations
from firedrake_visco.inverse.problem import InverseProblem
from firedrake_visco.models.recording.observation_operator import ObservationOperator
from firedrake_visco.models.recording.simulation import Simulation
from firedrake_visco.models.stepping.loop import TimeLevel

# Timings are repeated, for the least of them, until this much time has gone.
SECONDS_TO_REPEAT = 2.0
MAX_REPEATS = 10
QUICK_STEPS = 3


class _StopRun(Exception):  # noqa: N818
    """Ends a run early."""


def check_case(case: Case) -> Mapping[str, float | None]:
    """Without unknowns, the material's are taken; without observations, synthetic ones that miss by a fifth."""
    simulations = case.simulations
    if case._experiments[0].settings.observations:
        data = case.observations()
    else:
        data = [_synthetic_observations(simulation) for simulation in simulations]
    unknowns = case.unknowns() if case._unknowns else _default_unknowns(simulations[0])
    with case._source.at(""):
        problem = fv.InverseProblem(simulations, data, unknowns)
    iterative = simulations[0]._loop.step.statistics.method != "direct"
    # A condensed step also iterates, about its last factorization.
    iterative |= any(simulation._condensation.tolerance for simulation in simulations)
    rate = problem.taylor_rate(1e-2 if iterative else 1e-3)
    loss, loss_and_gradient = evaluations(problem)
    return {
        "taylor_rate": rate if np.isfinite(rate) else None,
        "forward_seconds": _least_seconds(loss, simulations[0].comm),
        "gradient_seconds": _least_seconds(loss_and_gradient, simulations[0].comm),
        "unknowns": problem._search.scaling.size,
    } | _memory(simulations, data)


def evaluations(problem: InverseProblem) -> tuple[Callable[[], None], Callable[[], None]]:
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


def predict_case(case: Case) -> dict[str, float]:
    """Memory and time from the first three steps alone, for a case that is too large to try whole."""
    seconds = sum(_predicted_seconds(simulation) for simulation in case.simulations)
    data = case.observations() if case._has_observations else []
    return {"forward_seconds": seconds, "gradient_seconds": 2 * seconds} | _memory(case.simulations, data)


def _predicted_seconds(simulation: Simulation) -> float:
    began = time.perf_counter()
    loop = simulation._condensation.loop_for(simulation._probe)
    to_condense = time.perf_counter() - began
    clock: list[float] = []

    def visit(level: TimeLevel) -> None:
        clock.append(time.perf_counter())
        if level.number == QUICK_STEPS:
            raise _StopRun

    with suppress(_StopRun):
        loop.forward(visit)
    elapsed = clock[-1] - clock[0]
    # The first step also builds the solver, so the last one stands for the rest.
    last_step = clock[-1] - clock[-2]
    steps_left = len(loop.times) - len(clock)
    return to_condense + elapsed + steps_left * last_step


def _default_unknowns(simulation: Simulation) -> list[str]:
    transport = [key for key in ("flow.permeability", "flow.conductivity") if key in simulation.parameters]
    # To free a condensed cover would test and time another route than the case takes.
    if of_cover := simulation._condensation.known_laws:
        return [key for key in simulation.model.laws if key not in of_cover] or ["flow.biot_coefficient"]
    return list(simulation.model.laws) or transport


def _memory(simulations: list[Simulation], data: list[Observations]) -> dict[str, float]:
    """Of all experiments, whose tables are written one at a time. `data` has the observations of each, or is empty."""
    loops = [simulation._loop for simulation in simulations]
    runs = sum(loop.footprint.run for loop in loops) + max(loop.footprint.table for loop in loops)
    kept = sum(min(loop.footprint.step * len(loop.intervals), loop.footprint.budget / len(loops)) for loop in loops)
    if data:
        pairs = zip(simulations, data, strict=True)
        kept += max(
            ObservationOperator(simulation._stresses, simulation._condensation, observed, 1.0).reading_bytes
            for simulation, observed in pairs
        )
    return {"degrees_of_freedom": loops[0].model.space.dim(), "forward_bytes": runs, "gradient_bytes": runs + kept}


def _synthetic_observations(simulation: Simulation) -> Observations:
    if not simulation._probe:
        # Up to seven cells stand in for the sensors.
        centers = simulation.model.mesh.cell_centers
        stride = len(centers) // 7 + 1
        simulation = fv.Simulation(simulation.model, simulation.times, centers[::stride])
    readings = simulation.run().sensors
    return replace(readings, values=1.2 * readings.values, source="synthetic observations")


def _least_seconds(job: Callable[[], None], comm: Comm) -> float:
    """The shortest of a few timings, each that of the slowest rank."""
    durations: list[float] = []
    while sum(durations) < SECONDS_TO_REPEAT and len(durations) < MAX_REPEATS:
        began = time.perf_counter()
        job()
        durations.append(max(comm.allgather(time.perf_counter() - began)))
    return min(durations)
