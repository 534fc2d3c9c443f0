"""Cases 2 and 6 on synthetic data with the paper's noise, u (1 + s ξ): the median error of five seeds.

    python noise_study.py [case2|maxwell|matrix]...

Beside each error stands the Cramér-Rao bound on it, as the median error of Gaussian estimates with the
least covariance that the data allow. The first search starts from the paper's guess, and each later one
from the last estimate.
"""

import sys

import case2
import case6
import numpy as np

import firedrake_visco as fv

LEVELS = {"case2": (0.01, 0.05, 0.1), "maxwell": (0.01, 0.1), "matrix": (0.01, 0.1)}


def errors(values, truth):
    """Of a matrix in the spectral norm, and otherwise of each value."""
    if len(truth) == 9:
        return [np.linalg.norm((values - truth).reshape(3, 3), 2) / np.linalg.norm(truth.reshape(3, 3), 2)]
    return np.abs(values / truth - 1)


def flat(values):
    return np.concatenate([np.ravel(value) for value in values])


def study(name, levels, seeds=5):
    """For each level, the median errors and the bound on each."""
    if name == "case2":
        build = case2.slab
        truth = fv.Anisotropic(case2.STIFFNESS)
        rock = fv.Anisotropic(np.eye(3))
    else:
        build = case6.reservoir
        (truth, rock) = case6.truth_and_guess(name)
    true_values = flat(value.value for value in truth.parameters())
    real = build(truth)
    model = build(rock)
    clean = (sensors := real.run().sensors).select(sensors.quantities == "ux")
    for level in levels:
        noise = fv.Noise(relative=level)
        found = []
        for seed in range(seeds):
            estimate = fv.InverseProblem(model, noise.add_to(clean, seed), [rock], noise).solve(uncertainty=False)
            found.append(errors(flat(estimate.values.values()), true_values))
        ideal = fv.InverseProblem(real, clean, [truth], noise).solve()
        deviations = flat(ideal.standard_deviations.values())
        draws = np.random.default_rng(0).multivariate_normal(0 * deviations, ideal.correlations()[1], 2000)
        bounds = [errors(true_values + deviations * draw, true_values) for draw in draws]
        yield np.median(found, axis=0), np.median(bounds, axis=0)


def main(*names):
    for name in names or LEVELS:
        for level, figures in zip(LEVELS[name], study(name, LEVELS[name]), strict=True):
            found, bound = (", ".join(f"{error:.2g}" for error in part) for part in figures)
            print(f"{name}, {level:.0%} noise: error {found}; bound {bound}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
