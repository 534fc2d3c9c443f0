"""A cold well cools the rock around it, which shrinks and unloads its wall. Heat is added here, in a few lines.

python cold_injector.py     compare with the closed form, and recover two properties from synthetic data
"""

import numpy as np
from scipy.special import exp1
from ufl import dot, grad

import firedrake_visco as fv

RADIUS, FAR, DAY = 0.01, 200.0, 86400.0
YOUNG, POISSON, CAPACITY, COOLING = 20e9, 0.25, 2.2e6, 100.0  # Pa, 1, J/m³/K, and W for each metre of the well
POINTS = np.array([[0.5, 0.5], [2.0, 0.5], [5.0, 0.5]])
TIMES = 100 * DAY * np.linspace(0, 1, 101) ** 2


def simulation(conductivity=2.5, expansion=1e-5, **solver):
    mesh = fv.grid(x=fv.Axis([RADIUS, FAR], [150], [1.05]), y=[0, 1], geometry="axisymmetric")
    rock = fv.Elastic(young_modulus=YOUNG, poisson_ratio=POISSON)
    sides = dict.fromkeys(["bottom", "top", "right"], fv.Roller())
    warming = fv.ScalarField("K", boundaries={"right": 0.0})
    model = fv.Solid(mesh, rock, boundaries=sides, fields={"warming": warming})

    temperature = model.end["warming"]
    test = model.test["warming"]
    conductivity = model.parameter("heat.conductivity", conductivity, "W/m/K")
    expansion = model.parameter("heat.expansion", expansion, "1/K")
    # ρ c T′ = div(k ∇T), by backward Euler, with the well as a sink on the inner side.
    model.add_term("heat capacity", CAPACITY * model.change["warming"] * test * model.dx)
    model.add_term("conduction", model.dt * conductivity * dot(grad(temperature), grad(test)) * model.dx)
    model.add_term("cooling", model.dt * COOLING / (2 * np.pi * RADIUS) * test * model.ds("left"))
    # The whole stress is the law's less 3 K α T I (Duhamel and Neumann).
    thermal_stress = -YOUNG / (1 - 2 * POISSON) * expansion * temperature
    model.add_term("thermal stress", thermal_stress * model.divergence(model.test["displacement"]) * model.dx)
    swelling = model.divergence(model.end["displacement"])
    model.add_observable("mean_tension", YOUNG / (3 - 6 * POISSON) * swelling + thermal_stress, "Pa")
    return fv.Simulation(model, TIMES, fv.Sensors(POINTS, ["warming", "ux", "mean_tension"]), fv.Solver(**solver))


def closed_form(radius, time, conductivity=2.5, expansion=1e-5):
    """A line sink (Carslaw and Jaeger), and the plane strain that it causes in a cylinder whose rim is held."""
    reach = 4 * conductivity / CAPACITY * time
    drop = -COOLING / (4 * np.pi * conductivity)
    ratio = radius**2 / reach
    moment = drop * reach / 2 * (ratio * exp1(ratio) + 1 - np.exp(-ratio) - (radius / FAR) ** 2)
    return {"warming": drop * exp1(ratio), "ux": (1 + POISSON) / (1 - POISSON) * expansion * moment / radius}


if __name__ == "__main__":
    truth = simulation().run().sensors
    for name, exact in closed_form(POINTS[:, 0], TIMES[-1]).items():
        print(name, truth.values[(truth.quantities == name) & (truth.times == TIMES[-1])], "closed form", exact)
    observed = fv.Noise({"warming": 0.1, "ux": 2e-6}).add_to(truth.select(truth.quantities != "mean_tension"))
    problem = fv.InverseProblem(simulation(1.5, 3e-5), observed, ["heat.conductivity", "heat.expansion"])
    print("Taylor rate", problem.taylor_rate())
    estimate = problem.solve()
    print(estimate.values, "±", estimate.standard_deviations)
