"""The rock around a two-phase reservoir, from synthetic data on its top's horizontal motion.

    mpiexec -n 2 python case6.py [maxwell|matrix [FOLDER]]

"maxwell" finds both moduli and the viscosity of creeping rock, and "matrix" the stiffness of elastic rock.
"""

import sys

import numpy as np

import firedrake_visco as fv

DAY = 86400.0
MILLIDARCY = 9.869233e-16
LAME = 140e9 / 27
SHEAR = 20e9 / 9
STIFFNESS = [[LAME + 2 * SHEAR, LAME, 0], [LAME, LAME + 2 * SHEAR, 0], [0, 0, SHEAR]]


def reservoir(rock, steps=50):
    mesh = fv.grid(size=[900, 450], cells=[30, 15], thickness=10)
    mesh.add_region("channel", y=(150, 240))
    model = fv.TwoPhase(
        mesh,
        rock,
        fv.PoreSpace(porosity=0.25, permeability=fv.Regions({"default": 20 * MILLIDARCY, "channel": 120 * MILLIDARCY})),
        injected=fv.Fluid(density=501.9, viscosity=1e-4),
        resident=fv.Fluid(density=1053, viscosity=1e-3),
        boundaries={"left": fv.Fixed(), "right": fv.Fixed()},
        wells={"injector": fv.Well([75, 195], rate=0.005), "producer": fv.Well([825, 195], rate=-0.005)},
        gravity=9.8,
        stabilization=False,
    )
    return fv.Simulation(model, times=20 * DAY * np.arange(steps + 1), sensors="top")


def truth_and_guess(kind):
    if kind == "matrix":
        return fv.Anisotropic(STIFFNESS), fv.Anisotropic(6e9 * np.eye(3))
    truth = fv.Maxwell(lame=LAME, shear_modulus=SHEAR, viscosity=DAY / 1.5e-12, integrator="backward-euler")
    return truth, fv.Maxwell(lame=1e9, shear_modulus=1e9, viscosity=1e12 * DAY, integrator="backward-euler")


def main(kind="maxwell", folder="out/case6", steps=50):
    truth, rock = truth_and_guess(kind)
    sensors = reservoir(truth, steps).run().sensors
    estimate = fv.InverseProblem(reservoir(rock, steps), sensors.select(sensors.quantities == "ux"), [rock]).solve(
        progress=True
    )
    known = {f"material.{name}": value.value for name, value in truth.named_parameters()}
    fv.write_results(estimate, folder, title=f"Case 6, {kind}", truth=known)
    return estimate


if __name__ == "__main__":
    main(*sys.argv[1:])
