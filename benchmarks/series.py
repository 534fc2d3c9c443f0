"""A run beside the same one with series a hundred times as long, and a linear region beside a nonlinear one."""

import numpy as np

import firedrake_visco as fv
from benchmarks.measure import fastest, show

END = 1e9
STEPS = 1000


def driven(rows):
    """A column with a head, an inflow and a well that each follow a series of so many rows."""
    times = np.linspace(0, END, rows)
    wave = np.sin(20 * times / END)
    mesh = fv.grid([100], [50], geometry="column")
    mesh.add_region("aquifer", z=(0, 10))
    model = fv.SinglePhase(
        mesh,
        fv.Elastic(young_modulus=1e8, poisson_ratio=0.3),
        fv.PoreSpace(conductivity=1e-9),
        fv.Fluid(viscosity=1e-3),
        boundaries={"bottom": fv.Fixed(), "top": fv.Inflow(1e-11, fv.History(times, wave))},
        wells={"drain": fv.Well([51], rate=fv.Schedule(times, 1e-11 * wave))},
        pressure={"aquifer": fv.Head(fv.History(times, wave))},
    )
    return fv.Simulation(model, np.linspace(0, END, STEPS + 1), [[100]]).run


def salt_under_cover(is_regional):
    """A tenth of the rock creeps by a power law. Without regions, the cover is one that is too stiff to flow."""
    mesh = fv.grid([4000, 1000], [40, 40])
    mesh.add_region("salt", y=(0, 100))
    spring = {"young_modulus": 2e10, "poisson_ratio": 0.25}
    salt = fv.PowerLaw(
        **spring, viscosity=fv.Regions({"salt": 1e18, "default": 1e40}), exponent=4, reference_stress=1e6
    )
    material = {"default": fv.Elastic(**spring), "salt": salt} if is_regional else salt
    model = fv.Solid(
        mesh, material, boundaries={"bottom": fv.Fixed(), "right": fv.NormalPressure(1e6)}, dilatation="mean"
    )
    return fv.Simulation(model, np.linspace(0, 1e8, 11), "top").run


if __name__ == "__main__":
    show("1,000 steps with series of 600,000 rows, against 6,000", *fastest(driven(600_000), driven(6_000), rounds=10))
    show(
        "A power law in a tenth of the rock, against it in all",
        *fastest(*map(salt_under_cover, (True, False)), rounds=3),
    )
