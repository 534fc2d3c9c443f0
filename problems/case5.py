"""The whole law of a creeping reservoir, learned from synthetic data on its top's horizontal motion.

    python case5.py stress|dissipative|pointwise [SEED [FOLDER]]

"stress" is the paper's network, and "pointwise" an elasticity matrix at every Gauss point, which fits the
data without being right.
"""

import sys

import numpy as np

import firedrake_visco as fv

TRAINING_RATES = (0.2, 0.4, 0.6, 0.8, 1.0)
TEST_RATE = 0.5
TRUTH = fv.Maxwell(lame=0.8, shear_modulus=0.8, viscosity=1 / 0.8, integrator="backward-euler")


def reservoir(rock, rate, end=1.0, steps=20, rows=10):
    wells = {"injector": fv.Well([0.25, 0.55], rate=rate), "producer": fv.Well([1.65, 0.55], rate=-rate)}
    model = fv.SinglePhase(
        fv.grid([2, 1], [2 * rows, rows]),
        rock,
        fv.PoreSpace(permeability=1.0, biot_modulus=1.0),
        fv.Fluid(viscosity=1.0),
        boundaries={"bottom": fv.Fixed(), "top": fv.PorePressure(0)},
        wells=wells,
        stabilization=False,
    )
    return fv.Simulation(model, np.linspace(0, end, steps + 1), sensors="top")


def first_guess(kind, seed, rows):
    if kind == "dissipative":
        return fv.Neural(fv.Maxwell(lame=2.0, shear_modulus=2.0, viscosity=5.0), seed=seed)
    if kind == "stress":
        return fv.NeuralStress(np.eye(3), seed=seed)
    return fv.Anisotropic(fv.Points(np.tile(np.eye(3), (8 * rows**2, 1, 1))))


def train(kind, seed=0, iterations=40, rows=10):
    """The estimate, then the tests: at a rate that training never saw, and far outside its range."""
    law = first_guess(kind, seed, rows)
    runs = [reservoir(TRUTH, rate, rows=rows).run().sensors for rate in TRAINING_RATES]
    observed = [sensors.select(sensors.quantities == "ux") for sensors in runs]
    problem = fv.InverseProblem([reservoir(law, rate, rows=rows) for rate in TRAINING_RATES], observed, [law])
    estimate = problem.solve(max_iterations=iterations, uncertainty=False)
    tests = {
        "unseen rate": {"rate": TEST_RATE},
        "twice as hard, twice as long, half the step": {"rate": 2.0, "end": 2.0, "steps": 80},
    }
    return estimate, {
        name: fv.assess(reservoir(law, rows=rows, **test), reservoir(TRUTH, rows=rows, **test))
        for name, test in tests.items()
    }


def main(kind="dissipative", seed=0, folder=None):
    estimate, tests = train(kind, int(seed))
    for name, test in tests.items():
        print(kind, "seed", seed, f"misfit {estimate.history[-1]:.2g}", name, test.errors, flush=True)
    fv.write_results(
        estimate, folder or f"out/case5_{kind}_{seed}", title=f"Case 5, {kind}", held_out=[tests["unseen rate"].fit]
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
