"""A field of 10,000 compressibilities on the Reek grid, from two synthetic satellite tracks.

    mpiexec -n 2 python reek_field.py REEK.EGRID [FOLDER [CELL_SIZE [LAYERS]]]

The pressure falls by 10 MPa, and one compartment is twice as compressible as the rest. The data are made on a finer
mesh than the one that fits them. Cells of 900 m in one layer give a quick trial.
"""

import sys
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

import firedrake_visco as fv

YEAR = 365.25 * 86400
FALL = 10e6
# The skeletal storage in 1/m is the uniaxial compressibility times the weight of water.
STORAGE = 9810 * 2.5e-10
KEY = "materials.reservoir.skeletal_storage"
# The soft compartment is a disc on the map.
CENTER = np.array([462600, 5933900])
RADIUS = 1200
SOFTNESS = 2.0
# Towards the satellite, on an ascending and on a descending track.
LOOKS = {"ascending": [-0.61, -0.11, 0.785], "descending": [0.61, -0.11, 0.785]}
# In m, for the motion over five years: a point's own noise, and what the atmosphere leaves within that length.
WHITE = 2e-3
ATMOSPHERE = 2e-3
LENGTH = 2000
# The slope of an orbital ramp.
RAMP = 5e-7
PRIOR = fv.Smoothness(spread=0.4, length=2500)
# The data's cells over those of the fit.
REFINEMENT = 0.8


def distances(mesh):
    """Of the reservoir's cells from the soft compartment's centre, on the map."""
    return np.linalg.norm(mesh.cell_centers[mesh.regions["reservoir"], :2] - CENTER, axis=1)


def true_storage(mesh):
    return STORAGE * np.where(distances(mesh) < RADIUS, SOFTNESS, 1.0)


def depletion(mesh, storage):
    laws = {
        "default": fv.Elastic(young_modulus=10e9, poisson_ratio=0.25),
        "reservoir": fv.Elastic(skeletal_storage=fv.Cells(storage), poisson_ratio=0.25),
    }
    model = fv.Solid(mesh, laws, pressure={"reservoir": fv.PressureChange(-FALL)}, biot_coefficient=0.8)
    return fv.Simulation(model, [0, 5 * YEAR])


def track(reservoir, name, spacing=300):
    """A track's points on a square lattice, out to 3 km beyond the reservoir, with no values yet."""
    low = reservoir.corners.min(axis=(0, 1)) - 3000
    high = reservoir.corners.max(axis=(0, 1)) + 3000
    x, y = np.meshgrid(np.arange(low[0], high[0], spacing), np.arange(low[1], high[1], spacing))
    points = np.column_stack([x.ravel(), y.ravel(), np.zeros(x.size)])
    directions = np.tile(LOOKS[name] / np.linalg.norm(LOOKS[name]), (x.size, 1))
    empty = fv.Observations(np.full(x.size, 5 * YEAR), points, np.full(x.size, "los"), np.zeros(x.size))
    return replace(empty, directions=directions, source=f"the synthetic {name} track")


def errors_of(points, random):
    """White noise, an atmosphere, a ramp, and the error of an unknown reference point."""
    correlation = np.exp(-cdist(points, points) / LENGTH)
    noise, turbulence = random.standard_normal((2, len(points)))
    ramp = (points - points.mean(axis=0)) @ random.normal(0, RAMP, 3) + random.normal(0, ATMOSPHERE)
    return WHITE * noise + ATMOSPHERE * np.linalg.cholesky(correlation) @ turbulence + ramp


def synthetic_data(reservoir, cell_size):
    """With the sizes of their errors."""
    mesh = fv.mesh_around(reservoir, cell_size=cell_size)
    tracks = [track(reservoir, name) for name in LOOKS]
    clean = depletion(mesh, true_storage(mesh)).predict(fv.join_observations(tracks))
    random = np.random.default_rng(0)
    errors = np.concatenate([errors_of(item.points, random) for item in tracks])
    described = fv.Errors(white=WHITE, atmosphere=ATMOSPHERE, length=LENGTH, ramps=True)
    return described.attach(replace(clean, values=clean.values + errors))


def summary(estimate, mesh):
    """The compressibility over the guess, and the standard deviation of its logarithm, in and around the soft part."""
    values = np.array(estimate.values[KEY]["cells"])
    deviations = np.array(estimate.standard_deviations[KEY]["cells"]) / values
    zones = {"Within the soft compartment": distances(mesh) < RADIUS, "Far from it": distances(mesh) > 2 * RADIUS}
    errors = np.log(values / true_storage(mesh))
    lines = [f"{len(values):,} unknowns. The softest cell is {distances(mesh)[values.argmax()]:.0f} m off the centre."]
    for name, cells in zones.items():
        lines.append(
            f"{name}: {values[cells].mean() / STORAGE:.2f} times the guess, ± {100 * deviations[cells].mean():.0f} % "
            f"in a cell; the truth is {true_storage(mesh)[cells].mean() / STORAGE:.2f}."
        )
    lines.append(
        f"The 95 % intervals hold the truth in {100 * np.mean(abs(errors) < 1.96 * deviations):.0f} % of cells."
    )
    return "\n".join(lines)


def main(grid, folder="out/reek_field", cell_size=310, layers=14):
    reservoir = fv.read_reservoir(grid)
    observed = synthetic_data(reservoir, REFINEMENT * float(cell_size))

    mesh = fv.mesh_around(reservoir, cell_size=float(cell_size), reservoir_layers=int(layers))
    guess = depletion(mesh, np.full(mesh.regions["reservoir"].sum(), STORAGE))
    estimate = fv.InverseProblem(guess, observed, [fv.Unknown(KEY, prior=PRIOR)]).solve(progress=True)

    truth = {KEY: {"cells": true_storage(mesh).tolist()}}
    fv.write_results(estimate, folder, title="A synthetic soft compartment on the Reek grid", truth=truth)
    if mesh.comm.rank == 0:
        print(summary(estimate, mesh))
    return estimate


if __name__ == "__main__":
    main(*sys.argv[1:])
