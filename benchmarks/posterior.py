"""Samples of a curved posterior against quadrature; and how often a comparison names the true law."""

import sys

import numpy as np

import firedrake_visco as fv
from benchmarks.coverage import SPRING, YEAR, readings, slab
from benchmarks.measure import show

SHARES = [0.025, 0.25, 0.5, 0.75, 0.975]
TIMES = np.linspace(0.1, 1, 10)
NOISE = 0.04


def relaxation(modulus, viscosity):
    """A Maxwell body's stress under a unit strain rate."""
    return viscosity[..., None] * -np.expm1(-(modulus / viscosity)[..., None] * TIMES)


def curved_problem():
    """The record ends before the stress has levelled off, so it bounds the viscosity on one side only."""
    stress = relaxation(np.array(1.0), np.array(1.0)) + NOISE * np.random.default_rng(1).standard_normal(len(TIMES))
    record = fv.Record(np.append(0, TIMES), strain=np.append(0, TIMES), stress=np.append(0, stress))
    law = fv.Maxwell(bulk_modulus=1.0, shear_modulus=1.0, viscosity=1.0)
    unknowns = [fv.Unknown(parameter, prior=fv.Prior(1.0)) for parameter in (law.shear_modulus, law.viscosity)]
    return fv.InverseProblem(fv.LabTest(law), record, unknowns, fv.Noise(NOISE)), stress


def quadrature(stress):
    """(unknowns, shares) quantiles of the logarithms."""
    axis = np.linspace(-3, 5, 801)
    logarithms = np.array(np.meshgrid(axis, axis, indexing="ij"))
    misfit = np.square((relaxation(*np.exp(logarithms)) - stress) / NOISE).sum(axis=-1)
    density = np.exp(-(misfit + np.square(logarithms).sum(axis=0)) / 2)
    marginals = [density.sum(axis=other) / density.sum() for other in (1, 0)]
    return np.array([np.interp(SHARES, marginal.cumsum() - marginal / 2, axis) for marginal in marginals])


def quantile_errors(count):
    """Of the samples and of the linearized interval, each as a share of the true 95 % interval."""
    problem, stress = curved_problem()
    ends = np.log(list(problem.solve().intervals.values()))
    found = np.quantile(np.log(list(problem.sample(count).values.values())), SHARES, axis=1).T
    expected = quadrature(stress)
    widths = expected[:, -1:] - expected[:, :1]
    return np.abs((found - expected) / widths).max(), np.abs((ends - expected[:, [0, -1]]) / widths).max()


def samples():
    show("The worst quantile of 1,000 samples; of the linearization", *100 * np.array(quantile_errors(1000)), "%")


def laws():
    """Each with the names of its unknowns. The Burgers law holds the other two as limits."""
    return {
        "maxwell": (fv.Maxwell(**SPRING, viscosity=1e18), ["viscosity"]),
        "standard-linear-solid": (
            fv.StandardLinearSolid(**SPRING, branch_modulus=4e9, viscosity=3e17),
            ["branch_modulus", "viscosity"],
        ),
        "burgers": (
            fv.Burgers(**SPRING, viscosity=1e18, kelvin_modulus=8e9, kelvin_viscosity=2e17),
            ["viscosity", "kelvin_modulus", "kelvin_viscosity"],
        ),
    }


def comparisons(trials=20):
    """The noise is white and a random walk, and is not stated. The last fifth is held out, as the command does."""
    models = {
        name: (slab(law), [law.young_modulus, *map(law.get_parameter, keys)]) for name, (law, keys) in laws().items()
    }
    values = {parameter: parameter.item() for _, unknowns in models.values() for parameter in unknowns}
    clean = {name: readings(simulation) for name, (simulation, _) in models.items()}
    for number, truth in enumerate(models):
        favoured = []
        for seed in range(trials):
            random = np.random.default_rng([seed, number])
            observed = fv.Noise(2e-3).add_to(clean[truth], seed)
            observed.values[:] += random.normal(0, 1e-3 / 12**0.5, (len(observed) // 3, 3)).cumsum(axis=0).ravel()
            for parameter, value in values.items():
                parameter.data.fill_(value * np.exp(random.normal(0, 0.3)))
            estimates = {
                name: fv.InverseProblem(simulation, observed, unknowns, validation_after=6.4 * YEAR).solve()
                for name, (simulation, unknowns) in models.items()
            }
            favoured.append(fv.compare(estimates).favoured)
        named = sum(truth in names for names in favoured)
        print(
            f"Data of {truth}: it is named in {named} of {trials} trials, and alone in {favoured.count([truth])}",
            flush=True,
        )


if __name__ == "__main__":
    for job in (samples, comparisons):
        if job.__name__ in (sys.argv[1:] or [job.__name__]):
            job()
