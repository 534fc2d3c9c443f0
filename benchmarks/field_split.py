"""Iterations of the field split to 1e-8, in 3D and SI units, as the mesh is refined."""

import sys

import numpy as np

import firedrake_visco as fv
from benchmarks.measure import show

DAY = 86400.0
# Earlier solutions would give each solve a head start, and hide how good the split is.
FROM_ZERO = {"ksp_guess_type": "none"}


def creeping_rock():
    return fv.Maxwell(young_modulus=1e10, poisson_ratio=0.25, viscosity=1e17)


def block(cells, permeability, fluids=1, simplices=False, solver=None, steps=2, rock=None, **where):
    """A cube of 1 km of creeping rock with a well in its middle."""
    mesh = fv.grid([1000] * 3, [cells] * 3, simplices=simplices, **where)
    rock = rock or creeping_rock()
    porosity = 0.2 if fluids == 2 else None
    pores = fv.PoreSpace(permeability=permeability, porosity=porosity, biot_coefficient=0.8, biot_modulus=1e10)
    boundaries = dict.fromkeys(["left", "right", "front", "back"], fv.Roller()) | {
        "bottom": fv.Fixed(),
        "top": fv.PorePressure(0),
    }
    settings = {"boundaries": boundaries, "wells": {"injector": fv.Well([480, 480, 480], rate=0.02)}}
    brine = fv.Fluid(viscosity=1e-3, density=1050)
    gas = fv.Fluid(viscosity=6e-5, density=650)
    if fluids == 1:
        model = fv.SinglePhase(mesh, rock, pores, brine, **settings)
    else:
        model = fv.TwoPhase(mesh, rock, pores, gas, brine, gravity=9.8, **settings)
    return fv.Simulation(
        model, 30 * DAY * np.arange(steps + 1), [[500, 500, 1000]], solver or fv.Solver("field-split", FROM_ZERO)
    )


def count(what, *arguments, **options):
    result = block(*arguments, **options).run()
    show(
        f"{what}, {result.degrees_of_freedom:,} degrees of freedom ({result.seconds:.1f} s)",
        result.linear_iterations,
        unit="iterations",
    )


if __name__ == "__main__":
    largest = int(sys.argv[1]) if len(sys.argv) > 1 else 42
    layers = fv.Layers([1e-13, 1e-19, 1e-13, 1e-19, 1e-13])
    for cells in (size for size in (9, 20, 42) if size <= largest):
        count("One fluid", cells, 1e-14)
        count("One fluid, layers a millionfold apart", cells, layers)
        count("Two fluids", min(cells, 34), 1e-14, fluids=2)
    for cells in (5, 10):
        count("One fluid, tetrahedra of degree 2", cells, 1e-14, simplices=True)
