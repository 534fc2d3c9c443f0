"""The gradient of 2,000 steps with a budget of a tenth of their history."""

import tracemalloc

import numpy as np

import firedrake_visco as fv
from benchmarks.measure import fastest, show


def gradient_of(memory=None):
    rock = fv.Maxwell(lame=2.0, shear_modulus=0.2, viscosity=fv.Layers([0.02] * 10), integrator="backward-euler")
    boundaries = {"bottom": fv.Fixed(), "right": fv.Traction([-0.1, -0.1])}
    slab = fv.DynamicSolid(fv.grid([0.2, 0.1], [40, 20]), rock, density=1.0, boundaries=boundaries)
    simulation = fv.Simulation(slab, np.linspace(0, 2, 2001), [[0.2, 0.1]], fv.Solver(memory=memory))
    experiment = simulation.experiment(simulation.run().sensors)
    return lambda: experiment.adjoint([rock.viscosity], experiment.predict())


def traced(job):
    tracemalloc.start()
    result = job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak


if __name__ == "__main__":
    expected, history = traced(whole := gradient_of())
    found, peak = traced(bounded := gradient_of(history / 10))
    show("2,000 steps: the gradient's difference", np.abs(found / expected - 1).max(), unit="")
    show("2,000 steps: memory, against the budget", peak / 1e6, history / 1e7, "MB")
    show("2,000 steps: time, against keeping every step", *fastest(bounded, whole, rounds=4))
