"""A network learns a viscosity that depends on stress, from synthetic data on a slab's horizontal motion.

python case3.py smooth|kinked [SEED [FOLDER]]     train on three loads, and test on a fourth
python case3.py noisy [SEED]                      the smooth law from noisy data on a finer mesh, beside classical laws
python case3.py sweep                             vary the width, depth and activation, on a coarse mesh
"""

import sys

import numpy as np
import torch

import firedrake_visco as fv

FLUIDITIES = {
    "smooth": lambda size: 10 + 5 / (1 + 1000 * size),
    "kinked": lambda size: 10 + torch.clamp(50 / (1 + 1000 * size) - 10, min=0),
}
SPRING = {"lame": 2.0, "shear_modulus": 0.2, "integrator": "backward-euler"}
TRAINING_LOADS = (0.5, 0.8, 1.5)
TEST_LOAD = 1.0
# One change at a time from three layers of twenty with tanh.
SWEEP = (
    [{"hidden": [width] * 3} for width in (1, 5, 10, 20, 40)]
    + [{"hidden": [20] * depth} for depth in (1, 5, 10)]
    + [{"activation": name} for name in ("relu", "elu", "selu")]
)


def true_rock(kind):
    return fv.Maxwell(**SPRING, viscosity=lambda stress: 1 / FLUIDITIES[kind](stress[:, :2].square().sum(1, True)))


def slab(rock, load, rows=15):
    mesh = fv.grid([0.3, 0.15], [2 * rows, rows])
    boundaries = {"bottom": fv.Fixed(), "right": fv.Traction([-0.1 * load, -0.1 * load])}
    model = fv.DynamicSolid(mesh, rock, density=1.0, mass_damping=0.1, stiffness_damping=0.1, boundaries=boundaries)
    return fv.Simulation(model, np.linspace(0, 2, 21), sensors="top")


def train(kind, seed=0, iterations=40, rows=15, **network):
    """The trained law, the estimate, and the errors on the load that training never saw."""
    truth = true_rock(kind)
    law = fv.Neural(fv.Maxwell(**SPRING, viscosity=0.05), dimension=2, seed=seed, **network)
    runs = [slab(truth, load, rows).run().sensors for load in TRAINING_LOADS]
    observed = [sensors.select(sensors.quantities == "ux") for sensors in runs]
    problem = fv.InverseProblem(
        [slab(law, load, rows) for load in TRAINING_LOADS], observed, [law.classical.viscosity, law.network]
    )
    estimate = problem.solve(max_iterations=iterations, uncertainty=False)
    test = fv.assess(slab(law, TEST_LOAD, rows), slab(truth, TEST_LOAD, rows))
    return law, estimate, test


def compare_on_noisy_data(seed, iterations=15, rows=15):
    """Each law's errors on the load that training never saw. The data have 1 % of noise, on cells half as large."""
    truth, noise = true_rock("smooth"), fv.Noise(relative=0.01)
    gauges = slab(truth, TEST_LOAD, rows).run().sensors
    horizontal = gauges.select((gauges.quantities == "ux") & (gauges.times > 0))
    observed = [
        noise.add_to(slab(truth, load, 2 * rows).predict(horizontal), seed=10 * seed + number)
        for number, load in enumerate(TRAINING_LOADS)
    ]
    held_out = slab(truth, TEST_LOAD, 2 * rows).predict(gauges)
    constant = fv.Maxwell(**SPRING, viscosity=0.05)
    power = fv.PowerLaw(**SPRING, viscosity=0.08, exponent=1.2, reference_stress=0.05)
    neural = fv.Neural(fv.Maxwell(**SPRING, viscosity=0.05), dimension=2, seed=seed)
    candidates = {
        "the true law": (truth, []),
        "a constant viscosity": (constant, [constant.viscosity]),
        "a power law": (power, [power.viscosity, power.exponent]),
        "a network": (neural, [neural.classical.viscosity, neural.network]),
    }
    for name, (law, unknowns) in candidates.items():
        if unknowns:
            problem = fv.InverseProblem([slab(law, load, rows) for load in TRAINING_LOADS], observed, unknowns, noise)
            problem.solve(max_iterations=iterations, uncertainty=False)
        test = slab(law, TEST_LOAD, rows)
        misses = np.abs(test.predict(gauges).values - held_out.values)
        errors = {
            quantity: float(misses[mask].max() / np.abs(held_out.values[mask]).max())
            for quantity, mask in {"ux": gauges.quantities == "ux", "uy": gauges.quantities == "uy"}.items()
        }
        # Stresses can be compared only on one mesh.
        errors["stress"] = fv.assess(test, slab(truth, TEST_LOAD, rows)).errors["stress"]
        yield name, errors


def main(kind, seed=0, folder=None):
    if kind == "noisy":
        for name, errors in compare_on_noisy_data(int(seed)):
            print("seed", seed, name, errors, flush=True)
        return
    if kind == "sweep":
        for network in SWEEP:
            print(network, train("smooth", iterations=15, rows=5, **network)[2].errors, flush=True)
        return
    _, estimate, test = train(kind, int(seed))
    print(kind, "seed", seed, f"misfit {estimate.history[-1]:.2g}", test.errors, flush=True)
    fv.write_results(estimate, folder or f"out/case3_{kind}_{seed}", title=f"Case 3, {kind}", held_out=[test.fit])


if __name__ == "__main__":
    main(*sys.argv[1:] or ["smooth"])
