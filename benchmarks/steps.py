"""Steps chosen to 1e-3 beside equal ones, on a century of creep after a sudden load."""

import numpy as np

import firedrake_visco as fv
from benchmarks.measure import show

YEAR = 365.25 * 86400
CENTURY = 100 * YEAR
HEIGHT = 100.0
LOAD = 1e7
BULK_MODULUS = 15e9
SHEAR_MODULUS = 10e9
VISCOSITY = 1e17
REFERENCE_STRESS = 5e6
EXPONENT = 4


def column(integrator="second-order"):
    """Salt between rigid walls, under a load from time zero on."""
    salt = fv.PowerLaw(
        bulk_modulus=BULK_MODULUS,
        shear_modulus=SHEAR_MODULUS,
        viscosity=VISCOSITY,
        reference_stress=REFERENCE_STRESS,
        exponent=EXPONENT,
        integrator=integrator,
    )
    load = fv.NormalPressure(LOAD, history=fv.History([0, 0], [0, 1]))
    return fv.Solid(fv.grid([HEIGHT], [2], geometry="column"), salt, boundaries={"bottom": fv.Fixed(), "top": load})


def settlement(times, viscosity=VISCOSITY):
    """In closed form. The von Mises stress q relaxes as q′ = −(K / M) (G / η) (q / σ_ref)ⁿ⁻¹ q, with M = K + 4G / 3."""
    constrained = BULK_MODULUS + 4 / 3 * SHEAR_MODULUS
    first = 2 * SHEAR_MODULUS / constrained * LOAD
    rate = BULK_MODULUS / constrained * SHEAR_MODULUS / viscosity * (first / REFERENCE_STRESS) ** (EXPONENT - 1)
    von_mises = first * (1 + (EXPONENT - 1) * rate * times) ** (-1 / (EXPONENT - 1))
    return -HEIGHT * (LOAD - 2 / 3 * von_mises) / BULK_MODULUS


def gauge(times, viscosity=VISCOSITY):
    """The right values at the top."""
    count = len(times)
    return fv.Observations(times, np.full((count, 1), HEIGHT), np.full(count, "uz"), settlement(times, viscosity))


def error(simulation, times):
    """The largest at those times, over the peak."""
    right = gauge(times)
    return np.abs(simulation.predict(right).values - right.values).max() / np.abs(right.values).max()


def fewest_equal_steps(model, times, wanted):
    """Within 5 %; a multiple of 100, so that each year ends a step."""

    def is_enough(hundreds):
        return error(fv.Simulation(model, np.linspace(0, CENTURY, 100 * hundreds + 1)), times) <= wanted

    low, high = 0, 1
    while not is_enough(high):
        low, high = high, 2 * high
    while high - low > max(1, 0.05 * high):
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return 100 * high


if __name__ == "__main__":
    model = column()
    chosen = fv.Simulation(model, [0, CENTURY], step_tolerance=1e-3)
    steps = chosen.run().steps
    for name, times in (("month", np.arange(1, 1201) * YEAR / 12), ("year", np.arange(1, 101) * YEAR)):
        show(f"Read every {name}: the error of the chosen steps", error(chosen, times), unit="")
        show("Their number, against equal ones that reach 1e-3", steps, fewest_equal_steps(model, times, 1e-3), "")
