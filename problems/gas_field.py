"""A network learns a reservoir's compaction from noisy ground motion, and forecasts the years after shut-in.

    python gas_field.py [SEED]

The synthetic truth is the example `gas_field`, whose reservoir follows an isotach law. The data end at shut-in.
"""

import sys
from importlib.resources import files

import numpy as np

import firedrake_visco as fv

YEAR = 365.25 * 86400
NOISE = fv.Noise(absolute=2e-3)
FORECAST_YEARS = 5
SPRING = {"young_modulus": 10e9, "poisson_ratio": 0.2}


def field(reservoir, times):
    """The example's site, with this law in its reservoir."""
    mesh = fv.grid(
        x=fv.Axis([0, 4e3, 40e3], [6, 10], [1, 1.35]),
        y=fv.Axis([-30e3, -2100, -2000, 0], [8, 1, 4], [0.65, 1, 1]),
        geometry="axisymmetric",
    )
    mesh.add_region("reservoir", x=[0, 4e3], y=[-2100, -2000])
    laws = {"default": fv.Elastic(young_modulus=15e9, poisson_ratio=0.25), "reservoir": reservoir}
    fall = fv.History(YEAR * np.array([0, 12, 20, 30, 70]), [0, -9e6, -10e6, -17e6, -17e6])
    boundaries = {"bottom": fv.Fixed(), "right": fv.Roller()}
    model = fv.Solid(mesh, laws, boundaries=boundaries, pressure={"reservoir": fv.PressureChange(fall)})
    return fv.Simulation(model, times, [[0, 0], [2500, 0], [4000, 0], [6000, 0]])


def errors(law, unknowns, observed, truth, iterations):
    """At the centre and the end: the error as a share of the subsidence, and of that since shut-in."""
    times = np.unique(truth.times)
    simulation = field(law, times[:-FORECAST_YEARS])
    fv.InverseProblem(simulation, observed, unknowns, NOISE).solve(max_iterations=iterations, uncertainty=False)
    centre = (truth.quantities == "uy") & (truth.points[:, 0] == 0)
    expected = truth.values[centre]
    found = field(law, times).predict(truth).values[centre]
    since = [values[-1] - values[-1 - FORECAST_YEARS] for values in (found, expected)]
    return found[-1] / expected[-1] - 1, since[0] / since[1] - 1


def main(seed=0, iterations=30):
    case = fv.Case(files("firedrake_visco") / "examples" / "gas_field.toml")
    truth = case.forecast.run().sensors
    truth = truth.select(truth.times < (30.5 + FORECAST_YEARS) * YEAR)
    observed = NOISE.add_to(truth.select(truth.times < 30.5 * YEAR), seed)

    maxwell = fv.Maxwell(**SPRING, viscosity=3e18)
    network = fv.NeuralCreep(fv.preset("volume-creep", **SPRING, bulk_viscosity=1e19, creep_modulus=5e9), seed=seed)
    classical = network.classical
    found = {
        "Maxwell": errors(maxwell, [maxwell.young_modulus, maxwell.viscosity], observed, truth, 100),
        "Network": errors(
            network,
            [network.network, classical.young_modulus, classical.bulk_viscosity, classical.creep_modulus],
            observed,
            truth,
            iterations,
        ),
    }
    if case.forecast.model.mesh.comm.rank == 0:
        for name, (whole, since) in found.items():
            print(
                f"{name}: off by {100 * whole:+.1f} % of the subsidence, and {100 * since:+.0f} % of that since shut-in"
            )
    return found


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
