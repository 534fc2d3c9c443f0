"""A buried soft body, found cell by cell from the ground's motion under loads in five places.

    mpiexec -n 2 python soft_body.py [CELLS [smooth|total-variation [FOLDER]]]

The synthetic data come from a finer mesh, and have noise.
"""

import sys

import firedrake
import numpy as np

import firedrake_visco as fv

BODY = np.array([620.0, 780.0])
RADIUS = 110.0
MODULUS = 1e10
NOISE = fv.Noise(absolute=2e-5)
SENSORS = np.column_stack([np.linspace(20, 980, 49), np.full(49, 1000)])


def loadings(mesh, rock):
    """A pond that presses on the top, in each of its places."""
    for place in firedrake.Constant(100), *map(firedrake.Constant, (300, 500, 700, 900)):
        pond = fv.NormalPressure(lambda x, _, place=place: 1e6 * firedrake.exp(-(((x[0] - place) / 100) ** 2)))
        boundaries = {"bottom": fv.Fixed(), "left": fv.Roller(), "right": fv.Roller(), "top": pond}
        yield fv.Simulation(fv.Solid(mesh, rock, boundaries=boundaries), [0, 1], SENSORS)


def invert(cells=100, prior="smooth", data_cells=180, uncertainty=True):
    """The estimate, and the centre of the cells that it makes softest."""
    fine, mesh = (fv.grid([1000, 1000], [count, count]) for count in (data_cells, cells))
    inside = np.linalg.norm(fine.cell_centers - BODY, axis=1) < RADIUS
    truth = fv.Elastic(young_modulus=fv.Cells(np.where(inside, 0.4, 1.0) * MODULUS), poisson_ratio=0.25)
    clean = [simulation.run().sensors for simulation in loadings(fine, truth)]
    observed = [NOISE.add_to(sensors.select(sensors.times > 0), seed) for seed, sensors in enumerate(clean)]

    rock = fv.Elastic(young_modulus=fv.Cells(np.full(cells**2, MODULUS)), poisson_ratio=0.25)
    unknown = fv.Unknown(
        rock.young_modulus, prior=fv.Smoothness(length=300) if prior == "smooth" else fv.TotalVariation()
    )
    estimate = fv.InverseProblem(list(loadings(mesh, rock)), observed, [unknown], NOISE).solve(
        uncertainty=uncertainty, progress=True
    )
    softening = np.log(MODULUS / np.array(rock.young_modulus.value["cells"]))
    return estimate, mesh.cell_centers[softening > softening.max() / 2].mean(axis=0)


def main(cells=100, prior="smooth", folder="out/soft_body"):
    estimate, center = invert(int(cells), prior)
    print(f"{estimate.iterations} iterations; the body is found at {center.round()} and lies at {BODY}")
    fv.write_results(estimate, folder, title="A buried soft body")


if __name__ == "__main__":
    main(*sys.argv[1:])
