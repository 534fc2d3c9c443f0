"""A synthetic storage site, and its uplift by a cosine series: the right value for two finite element codes.

A quarter of the site lies between rollers, over a fixed base. The ground is drained. Fluid enters the reservoir around
the corner at the origin, at a rate that swings with the seasons. All codes take the same steps of backward Euler.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

YEAR = 365.25 * 86400
TIMES = np.linspace(0, 10 * YEAR, 121)
WIDTH = 10_000.0
# From the bottom up: the underburden, the reservoir and the overburden.
HEIGHTS = np.array([0.0, 2000, 2100, 3000])
YOUNG_MODULI = np.array([20e9, 8e9, 5e9])
PERMEABILITIES = np.array([1e-18, 1e-14, 1e-18])
POISSON_RATIO = 0.25
BIOT_COEFFICIENT = 0.8
POROSITY = 0.2
VISCOSITY = 1e-3
BULK_MODULI = YOUNG_MODULI / (3 - 6 * POISSON_RATIO)
# Those of compressible grains and an incompressible fluid.
BIOT_MODULI = BULK_MODULI / ((BIOT_COEFFICIENT - POROSITY) * (1 - BIOT_COEFFICIENT))
# The source is RATE exp(−r² / 2 RADIUS²) (1 + 2 sin(2π t / YEAR)), in 1/s.
RATE = 2e-10
RADIUS = 300.0


def grid_lines(refinement):
    """Along x and y, and along z. Cells are smallest at the source, and where fluid seeps out of the reservoir."""

    def graded(count, ratio):
        return np.expm1(np.log(ratio) * np.linspace(0, 1, round(count * refinement) + 1)) / (ratio - 1)

    below = HEIGHTS[1] * (1 - graded(5, 200)[::-1])
    reservoir = np.linspace(*HEIGHTS[1:3], max(round(refinement), 1) + 1)
    above = HEIGHTS[2] + (HEIGHTS[3] - HEIGHTS[2]) * graded(5, 100)
    return WIDTH * graded(8, 25), np.concatenate([below, reservoir[1:-1], above])


def uplift(distances, modes=36, refinement=20):
    """(times, distances) of the ground along the x axis."""
    numbers = np.arange(modes)
    wavenumbers = np.pi * numbers / WIDTH
    shares = np.sqrt(np.pi / 2) * RADIUS * np.exp(-((wavenumbers * RADIUS) ** 2) / 2) * (2 - (numbers == 0)) / WIDTH
    heights = grid_lines(refinement)[1]
    found = np.zeros((len(TIMES), modes, modes))
    for first in numbers:
        for second in numbers[: first + 1]:
            wavenumber = np.hypot(wavenumbers[first], wavenumbers[second])
            # Shorter waves never reach the ground.
            if wavenumber * (HEIGHTS[3] - HEIGHTS[2]) < 12:
                found[:, first, second] = found[:, second, first] = _mode(wavenumber, heights)
    return np.einsum("tij,i,j,id->td", found, shares, shares, np.cos(np.outer(wavenumbers, distances)))


def _mode(wavenumber, heights):
    """The ground's uplift under a source cos(k x), with u = (U sin(k x), W cos(k x)) and linear elements in z."""
    lengths = np.diff(heights)
    layer = np.searchsorted(HEIGHTS, heights[:-1] + lengths / 2) - 1
    shape = (len(lengths), len(heights))
    mean = scipy.sparse.diags_array([0.5, 0.5], offsets=[0, 1], shape=shape)
    slope = scipy.sparse.diags_array([-1 / lengths, 1 / lengths], offsets=[0, 1], shape=shape)
    identity = scipy.sparse.eye_array(3 * shape[1], format="csr")
    sideways, upward, pressure = (identity[start : start + shape[1]] for start in shape[1] * np.arange(3))

    def form(test, coefficient, trial):
        return test.T @ scipy.sparse.diags_array(coefficient * lengths) @ trial

    shear = YOUNG_MODULI[layer] / (2 + 2 * POISSON_RATIO)
    stretches = [wavenumber * mean @ sideways, slope @ upward]
    swelling = stretches[0] + stretches[1]
    sliding = slope @ sideways - wavenumber * mean @ upward
    rock = form(swelling, BULK_MODULI[layer] - 2 / 3 * shear, swelling) + form(sliding, shear, sliding)
    rock += sum(form(part, 2 * shear, part) for part in stretches) - form(swelling, BIOT_COEFFICIENT, mean @ pressure)
    content = form(mean @ pressure, BIOT_COEFFICIENT, swelling)
    content += form(mean @ pressure, 1 / BIOT_MODULI[layer], mean @ pressure)
    gradients = [wavenumber * mean @ pressure, slope @ pressure]
    flow = sum(form(part, PERMEABILITIES[layer] / VISCOSITY, part) for part in gradients)
    source = (mean @ pressure).T @ (RATE * lengths * (layer == 1))

    free = np.setdiff1d(np.arange(3 * shape[1]), [0, shape[1], 3 * shape[1] - 1])
    step = TIMES[1]
    matrix = (rock + content + step * flow).tocsr()[free][:, free]
    units = scipy.sparse.diags_array(matrix.diagonal() ** -0.5)
    solve = scipy.sparse.linalg.splu((units @ matrix @ units).tocsc()).solve
    state = np.zeros(3 * shape[1])
    found = [0.0]
    for time in TIMES[1:]:
        right = content @ state + step * source * (1 + 2 * np.sin(2 * np.pi * time / YEAR))
        state[free] = units @ solve(units @ right[free])
        found.append(state[2 * shape[1] - 1])
    return found
