"""The GPU's recipe beside the default on the host; and a GPU beside its host, for a run and one gradient.

`python -m benchmarks.gpu NAME...` runs only those cases, or with `recipe` only the part that needs no GPU.
Under `mpiexec`, the ranks share the node's GPUs.
"""

import sys
from functools import partial

import numpy as np
from mpi4py import MPI

import firedrake_visco as fv
from benchmarks import layered
from benchmarks.measure import SHARED_DATA, show
from firedrake_visco.cases.devices import CHECKS, FEWEST_CELLS, outcome_of
from firedrake_visco.models.solvers.devices import why_no_gpu

GAS_BOX = SHARED_DATA.parent / "cases/gas_box.toml"
SENSORS = fv.Sensors("top", ["uz"])


def cube(name, cells, steps, is_warm_up):
    """A model of `visco check-gpu`, and its times."""
    return CHECKS[name].build(FEWEST_CELLS if is_warm_up else cells), np.linspace(0, layered.YEAR, steps + 1)


def site(name, steps, is_warm_up):
    """The larger size of a site of `layered`, and its times."""
    width, viscosity, _, cells = layered.SITES[name]
    model = layered.site(width, viscosity, (4, 4, 8) if is_warm_up else cells).model
    return model, np.linspace(0, 10 * layered.YEAR, steps + 1)


CASES = {
    "maxwell": partial(cube, "Maxwell, field split", 56, 10),
    "power_law": partial(cube, "Power law, field split", 32, 3),
    "neural": partial(cube, "Neural, field split", 32, 3),
    "tetrahedra": partial(cube, "Tetrahedra of degree 2, field split", 24, 10),
    "two_fluids": partial(cube, "Two fluids, field split", 32, 3),
    "thin_cells": partial(site, "thin_cells", 10),
    "soft_layer": partial(site, "soft_layer", 3),
}


def measure(name, device):
    """The size of the model, and the outcome. The first run compiles, and loads what is only imported when needed."""
    for is_warm_up in (True, False):
        model, times = CASES[name](is_warm_up)
        outcome = outcome_of(fv.Simulation(model, times, SENSORS, fv.Solver("field-split", device=device)))
    return model.system.space.dim(), outcome


def compare(name):
    size, on_gpu = measure(name, "cuda")
    _, on_host = measure(name, "cpu")
    if MPI.COMM_WORLD.rank == 0:
        show(f"{name}: degrees of freedom", size, unit="")
        show(f"{name}: iterations", on_gpu.iterations, on_host.iterations, "")
        show(f"{name}: the run and the adjoint", on_gpu.seconds, on_host.seconds)
        show(f"{name}: the readings and the gradient differ by", on_gpu.difference(on_host), unit="")


def iterations(simulation, device):
    """Over the whole run, so that more of Newton's iterations would count too."""
    simulation = fv.Simulation(simulation.model, simulation.times, solver=fv.Solver("field-split", device=device))
    simulation.run()
    statistics = simulation._loop.step.statistics
    assert not statistics.rescued_from, statistics.rescued_from
    return statistics.iterations


def recipe():
    builders = {name: partial(layered.site, *settings[:3]) for name, settings in layered.SITES.items()}
    if GAS_BOX.exists():
        builders["gas_box"] = lambda: fv.Case(GAS_BOX).simulations[0]
    for name, build in builders.items():
        simulation = build()
        counts = [iterations(simulation, device) for device in ("cuda-on-cpu", "cpu")]
        show(f"{name}: all iterations by the GPU's recipe on the host", *counts, "")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["recipe", *CASES]:
        if name == "recipe":
            recipe()
        elif reason := why_no_gpu():
            print(f"Skipped {name}: {reason}")
        else:
            compare(name)
