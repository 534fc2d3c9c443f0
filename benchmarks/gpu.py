"""A GPU beside one core of its host: a run by the field split, and the adjoint sweep for one gradient.

`python -m benchmarks.gpu NAME...` runs only those cases.
"""

import sys
import time
from functools import partial

import numpy as np

import firedrake_visco as fv
from benchmarks import layered
from benchmarks.measure import show
from firedrake_visco.models.materials.learned import TrainingRange
from firedrake_visco.models.solvers.recipes import why_no_gpu

ROCK = {"young_modulus": 1e10, "poisson_ratio": 0.25, "viscosity": 1e17}
POWER = ROCK | {"exponent": 3, "reference_stress": 1e6}
SENSORS = fv.Sensors("top", ["uz"])


def network():
    law = fv.Neural(fv.Maxwell(**ROCK))
    law.scales = TrainingRange(2e6, 2e6, 2e6, 1e-3, 2e6, layered.YEAR)
    law.network.bypass.data += 0.1
    return law


def cube(law, cells, solver):
    """A dry cube of 1 km is pressed and sheared for a year, in three steps."""
    boundaries = {"bottom": fv.Fixed(), "top": fv.Traction([2e5, 0, -1e6])}
    model = fv.Solid(fv.grid([1000] * 3, cells), law(), boundaries=boundaries)
    return fv.Simulation(model, np.linspace(0, layered.YEAR, 4), SENSORS, solver)


def site(name, cells, solver):
    """One of the wet sites of `layered`."""
    width, viscosity, *_ = layered.SITES[name]
    simulation = layered.site(width, viscosity, cells, solver)
    return fv.Simulation(simulation.model, simulation.times, SENSORS, solver)


# What builds each case, and its cells.
CASES = {
    "maxwell": (partial(cube, partial(fv.Maxwell, **ROCK)), (48, 48, 48)),
    "power_law": (partial(cube, partial(fv.PowerLaw, **POWER)), (24, 24, 24)),
    "in_series": (partial(cube, partial(fv.preset, "steady-creep", **POWER)), (24, 24, 24)),
    "neural": (partial(cube, network), (24, 24, 24)),
    "thin_cells": (partial(site, "thin_cells"), (12, 12, 96)),
}


def measure(build, cells, device):
    """The run's result, the adjoint's time, and the gradient by the first viscosity."""
    simulation = build(cells, fv.Solver("field-split", device=device))
    result = simulation.run()
    experiment = simulation.experiment(result.sensors)
    predicted = experiment.predict()
    viscosity = next(value for key, value in simulation.parameters.items() if key.endswith("viscosity"))
    began = time.perf_counter()
    gradient = experiment.adjoint([viscosity], predicted)
    return result, time.perf_counter() - began, gradient


def difference(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


def compare(name):
    build, cells = CASES[name]
    for device in ("cuda", "cpu"):
        # This compiles, and loads what is only imported when needed.
        measure(build, (4, 4, 8), device)
    run, adjoint, gradient = measure(build, cells, "cuda")
    host_run, host_adjoint, host_gradient = measure(build, cells, "cpu")
    show(f"{name}: degrees of freedom", run.degrees_of_freedom, unit="")
    show(f"{name}: iterations", run.linear_iterations, host_run.linear_iterations, "")
    show(f"{name}: the run", run.seconds, host_run.seconds)
    show(f"{name}: the adjoint", adjoint, host_adjoint)
    show(f"{name}: the readings differ by", difference(run.sensors.values, host_run.sensors.values), unit="")
    show(f"{name}: the gradients differ by", difference(gradient, host_gradient), unit="")


if __name__ == "__main__":
    if reason := why_no_gpu():
        print(f"Skipped: {reason}")
    else:
        for name in sys.argv[1:] or CASES:
            compare(name)
