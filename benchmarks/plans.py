"""The best plan: against linear programming and a closed form, on synthetic sites, and for the CO₂ example.

Run one part as `python -m benchmarks.plans sites`.
"""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import scipy.special

import firedrake_visco as fv
from benchmarks.measure import EXAMPLES, fastest, show
from problems import pumping

YEAR = pumping.YEAR
RATE = "wells.well.rate"
ROCK = ("material.young_modulus", "flow.conductivity")


def aquifer():
    simulation = pumping.aquifer()
    volume, _ = pumping.by_linear_programming(simulation)
    free = fv.Decision("wells", bounds=(-pumping.MOST, 0))
    optimum = fv.optimize(simulation, free, fv.Threshold("head", below=-pumping.DRAWDOWN))
    show("Five wells and 20 periods: the volume's error against linprog", abs(optimum.volume / volume - 1), unit="")


def site(years, refinement=1):
    """A well in a confined aquifer, in axisymmetry. It has pumped for five years, and its later rate is open."""
    radius = fv.Axis([0.1, 10e3], [24 * refinement], growth=1.35 ** (1 / refinement))
    mesh = fv.grid(x=radius, y=fv.Axis([-100, 0], [2 * refinement]), geometry="axisymmetric")
    rock = fv.Elastic(young_modulus=1e8, poisson_ratio=0.25)
    boundaries = {"bottom": fv.Fixed(), "left": fv.Roller(), "right": [fv.Roller(), fv.Head(0)]}
    well = fv.Well(along=[[0.1, 0], [0.1, -100]], rate=fv.Schedule([0, 5 * YEAR], [-0.02, -0.02]))
    options = {"boundaries": boundaries, "wells": {"well": well}}
    model = fv.SinglePhase(mesh, rock, fv.PoreSpace(conductivity=1e-5), fv.Fluid(viscosity=1e-3), **options)
    sensors = fv.Sensors({"TOWN": [500, 0], "FARM": [1500, 0]}, ["uy"])
    return fv.Simulation(model, np.linspace(0, years * YEAR, 2 * years * refinement + 1), sensors)


def true_margins(seeds, refinement=2):
    """For each site, by how many of the plan's standard deviations the town stays short of its limit.

    The truth has cells and steps that are smaller by the `refinement`.
    """
    truth, past, future = site(15, refinement), site(5), site(15)
    guess = {key: past.parameters[key].item() for key in ROCK}
    found = []
    for seed in seeds:
        random = np.random.default_rng(seed)
        truth.parameters[RATE].data[:] = future.parameters[RATE].data[:] = -0.02
        for key in ROCK:
            truth.parameters[key].data.fill_(guess[key] * np.exp(0.3 * random.standard_normal()))
            past.parameters[key].data.fill_(guess[key])
        clean = truth.run().sensors
        clean = clean.select(np.isin(clean.times, past.times[1:]))
        noise = fv.Noise(0.05 * np.abs(clean.values).max())
        estimate = fv.InverseProblem(past, noise.add_to(clean, seed), ROCK, noise).solve()
        limit = 2 * clean.values.min()
        threshold = fv.Threshold("uy", below=limit, stations=["TOWN"])
        optimum = fv.optimize(future, RATE, threshold, estimate=estimate, draws=0)
        assert optimum.converged and optimum.limits[0]["binds"]
        truth.parameters[RATE].data[1] = optimum.values[RATE][1]
        found.append((truth.run().sensors.values.min() - limit) / optimum.limits[0]["sigma"])
    return np.array(found)


def sites():
    for refinement, truth in ((2, "a finer mesh"), (1, "the same mesh")):
        margins = true_margins(range(100), refinement)
        show(f"100 sites from {truth}: those that pass the limit", 100 * np.mean(margins < 0), unit="%")
        show("  The true margin in standard deviations: its mean", margins.mean(), scipy.special.ndtri(0.95), "")
        show("  Its scatter", margins.std(), 1, "")


def modulus():
    load = "boundary.top.normal_pressure"
    rock = fv.Elastic(young_modulus=10e9, poisson_ratio=0.25)
    boundaries = {"bottom": fv.Fixed(), "top": fv.NormalPressure(1e6)}
    model = fv.Solid(fv.grid([100.0], [4], geometry="column"), rock, boundaries=boundaries)
    errors = []
    for spread in (0.02, 0.05, 0.1, 0.2, 0.4):
        unknowns = [fv.Unknown("material.young_modulus", prior=fv.Prior(spread))]
        simulation = fv.Simulation(model, [0, 1], sensors="top")
        threshold = fv.Threshold("uz", below=-0.01)
        optimum = fv.optimize(simulation, load, threshold, maximize=load, unknowns=unknowns, draws=0)
        errors.append((1 - optimum.objective / 1.2e6) / (1 - np.exp(-scipy.special.ndtri(0.95) * spread)) - 1)
    show("One uncertain modulus: the margin's greatest error", 100 * np.abs(errors).max(), unit="%")


def store(folder, periods=10, steps=20):
    """The CO₂ example with so many periods and steps."""
    path = folder / f"co2_{periods}_{steps}.toml"
    free = f'[{{ key = "wells", periods = {periods}, bounds = [0, "1 Mt/year"] }}]'
    path.write_text(f"base = {str(EXAMPLES / 'co2_plan.toml')!r}\ntime.steps = {steps}\noptimize.free = {free}\n")
    return fv.Case(path)


def excess(case, optimum, times=None):
    """By what share of its allowance the worst limit is passed, from plain runs that follow the priors' two unknowns.

    Each reading's quantile is its worst value on the circle of rocks that lie 1.645 standard deviations out.
    """
    model = optimum.simulation.model
    caprock = model.mesh.cell_centers[model.mesh.regions["caprock"]]
    sensors = [fv.Sensors(caprock, ["pressure_margin"]), fv.Sensors(quantities=["bottom_hole_pressure"])]
    run = fv.Simulation(model, optimum.simulation.times if times is None else times, sensors, limit=fv.MohrCoulomb(0.6))
    unknowns = case.unknowns()
    parameters = [run.parameters[item.target] for item in unknowns]
    likeliest = [parameter.detach().clone() for parameter in parameters]
    reservoir = parameters[0].regions.index("reservoir")
    worst = -np.inf
    for angle in np.linspace(0, 2 * np.pi, 24, endpoint=False):
        moves = scipy.special.ndtri(0.95) * np.array([np.cos(angle), np.sin(angle)])
        factors = np.exp(moves * [item.prior.spread for item in unknowns])
        parameters[0].data[reservoir] = likeliest[0][reservoir] * factors[0]
        parameters[1].data.fill_(likeliest[1].item() * factors[1])
        readings = run.run().sensors
        for record in optimum.limits:
            sign, limit = (1, record["above"]) if "above" in record else (-1, record["below"])
            values = readings.values[readings.quantities == record["quantity"]].reshape(len(run.times), -1)
            if angle == 0:
                record["allowance"] = np.abs(limit - values[0]).min()
            worst = np.max([worst, (sign * (values[1:] - limit)).max() / record["allowance"]])
    for parameter, values in zip(parameters, likeliest, strict=True):
        parameter.data.copy_(values)
    return worst


def co2(folder):
    case = store(folder)
    optimum = case.optimize(draws=0)
    show("CO2: the worst limit is passed by this share of its allowance", 100 * excess(case, optimum), unit="%")
    finer = np.linspace(0, optimum.simulation.times[-1], 81)
    show("  The same plan, on steps a quarter as long", 100 * excess(case, optimum, finer), unit="%")
    constant = store(folder, periods=1).optimize(draws=0)
    show("  Its mass; that of the best constant rates", optimum.mass / 1e9, constant.mass / 1e9, "Mt")


def speed(folder):
    for periods, steps in ((10, 20), (10, 100), (100, 100)):
        case = store(folder, periods, steps)
        if steps == 20:
            # This compiles the kernels.
            store(folder).optimize(draws=0, max_iterations=3)
        began = time.perf_counter()
        optimum = case.optimize(draws=0)
        seconds = time.perf_counter() - began
        (run,) = fastest(optimum.simulation.run, rounds=3)
        show(f"CO2, {periods} periods in {steps} steps: the search; a forward run", seconds, run)
        show("  Its mass", optimum.mass / 1e9, unit="Mt")
        assert optimum.converged


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        jobs = {"aquifer": aquifer, "modulus": modulus, "sites": sites}
        jobs |= {"co2": lambda: co2(Path(name)), "speed": lambda: speed(Path(name))}
        for word in sys.argv[1:] or jobs:
            jobs[word]()
