"""A CO₂ storage site: layered rock with a creeping caprock, watched by synthetic GNSS and satellite data.

    mpiexec -n 2 python storage_site.py [SIZE [FOLDER]]

SIZE multiplies the cells along each axis: 1 has 2,000 unknowns, and 8 has a million.
"""

import sys
from dataclasses import replace

import numpy as np

import firedrake_visco as fv

YEAR = 365.25 * 86400
MILLIDARCY = 9.869233e-16
WIDTH = 4000
DEPTH = 1500
TRUTH = {"modulus": 12e9, "viscosity": 1e17, "permeability": 30 * MILLIDARCY}
GUESS = {"modulus": 20e9, "viscosity": 3e17, "permeability": 15 * MILLIDARCY}
STATIONS = [[x, y, DEPTH] for x in (200, 1000, 2200) for y in (200, 1400)]
PIXELS = [[x, y, DEPTH] for x in np.linspace(100, 3500, 12) for y in np.linspace(100, 3500, 12)]
NOISE = fv.Noise(absolute={"ux": 1e-3, "uy": 1e-3, "uz": 1e-3, "los": 2e-3})
LOOK = np.array([-0.6, -0.1, 0.79]) / np.linalg.norm([-0.6, -0.1, 0.79])


def properties(modulus, viscosity, permeability):
    rock = fv.Maxwell(
        young_modulus=modulus, poisson_ratio=0.25, viscosity=fv.Regions({"caprock": viscosity, "default": 1e21})
    )
    layers = fv.Regions({"reservoir": permeability, "default": 1e-4 * MILLIDARCY})
    return rock, fv.PoreSpace(permeability=layers, porosity=0.15, biot_coefficient=0.8, biot_modulus=12e9)


def site(size, rock, pores, rates, years, sensors=None):
    """One quarter of the site, with the well at its corner."""
    mesh = fv.grid([WIDTH, WIDTH, DEPTH], [8 * size, 8 * size, 6 * size])
    mesh.add_region("reservoir", z=(250, 500))
    mesh.add_region("caprock", z=(500, 1000))
    far = [fv.Roller(), fv.PorePressure(0)]
    boundaries = {"bottom": fv.Fixed(), "left": fv.Roller(), "front": fv.Roller(), "right": far, "back": far}
    carbon = fv.Fluid(viscosity=6e-5, density=650, compressibility=1e-8, relative_permeability=fv.Corey(2, 0.05))
    brine = fv.Fluid(viscosity=6e-4, density=1050, relative_permeability=fv.Corey(4, 0.2))
    wells = {"injector": fv.Well([10, 10, 300], rate=rates)}
    model = fv.TwoPhase(mesh, rock, pores, carbon, brine, boundaries=boundaries, wells=wells, gravity=9.81)
    return fv.Simulation(model, np.linspace(0, years * YEAR, 4 * years + 1), sensors)


def synthetic_data(simulation):
    """GNSS in three components, good to 1 mm, and a satellite's line of sight, good to 2 mm."""
    motion = (sensors := simulation.run().sensors).select(
        np.isin(sensors.quantities, ["ux", "uy", "uz"]) & (sensors.times > 0)
    )
    at_station = (motion.points[:, None] == np.array(STATIONS)).all(axis=2).any(axis=1)
    pixels = motion.select(~at_station)
    along = pixels.values.reshape(-1, 3) @ LOOK
    sight = replace(
        pixels.select(pixels.quantities == "uz"),
        values=along,
        quantities=np.full(len(along), "los"),
        directions=np.tile(LOOK, (len(along), 1)),
    )
    return NOISE.add_to(fv.join_observations([motion.select(at_station), sight]))


def main(size=1, folder="out/storage_site", years=3):
    size = int(size)
    injection = fv.Schedule([0, 2 * YEAR], [0.03, 0.01])
    observed = synthetic_data(site(size, *properties(**TRUTH), injection, years, STATIONS + PIXELS))

    rock, pores = properties(**GUESS)
    unknowns = [
        rock.young_modulus,
        fv.Unknown(rock.viscosity, only="caprock"),
        fv.Unknown(pores.permeability, only="reservoir"),
    ]
    estimate = fv.InverseProblem(site(size, rock, pores, injection, years), observed, unknowns, NOISE).solve(
        progress=True
    )

    shut_in = fv.Schedule([0, 2 * YEAR, 4 * YEAR], [0.03, 0.01, 0.0])
    forecast = estimate.forecast(site(size, rock, pores, shut_in, 2 * years, STATIONS))
    true_rock, true_pores = properties(**TRUTH)
    truth = {
        "material.young_modulus": true_rock.young_modulus.value,
        "material.viscosity": true_rock.viscosity.value,
        "flow.permeability": true_pores.permeability.value,
    }
    fv.write_results(estimate, folder, title="A synthetic CO₂ storage site", forecast=forecast, truth=truth)
    return estimate


if __name__ == "__main__":
    main(*sys.argv[1:])
