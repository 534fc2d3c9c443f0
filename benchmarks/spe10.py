"""SPE10 model 1 in rigid rock: the time of a run, and the oil that it produces."""

import sys
import time

import numpy as np

import firedrake_visco as fv
from benchmarks.measure import SHARED_DATA, show

FOOT = 0.3048
PSI = 6894.757293168
BARREL = 0.158987294928
DAY = 86400.0
POUND = 0.45359237
DAYS = (500, 1000, 2000, 4000, 8000)


def simulation(folder, days=8000, **solver):
    saturation, gas, oil, _ = fv.read_saturation_table(folder / "SPE10_MODEL1.DATA", "SGOF")
    permeability = fv.Cells(fv.read_cell_property(folder / "PERM_SPE10MODEL1.INC", "PERMX", (100, 20)))
    fluids = [
        fv.Fluid(viscosity=1e-5, density=0.0624 * POUND / FOOT**3, relative_permeability=fv.Curve(saturation, gas)),
        fv.Fluid(
            viscosity=1e-3,
            density=43.68 * POUND / FOOT**3,
            relative_permeability=fv.Curve(1 - saturation[::-1], oil[::-1]),
        ),
    ]

    def along(x):
        return {"along": np.array([[x, 50], [x, 0]]) * FOOT, "radius": FOOT}

    wells = {
        "injector": fv.Well(**along(12.5), rate=246.1 * FOOT**3 / DAY),
        # The deck's 95 psi is at the middle of the top layer.
        "producer": fv.Well(**along(2487.5), bottom_hole_pressure=(95 - 1.25 * 43.68 / 144) * PSI),
    }
    mesh = fv.grid([2500 * FOOT, 50 * FOOT], [100, 20], thickness=25 * FOOT)
    pores = fv.PoreSpace(permeability=permeability, porosity=0.2, biot_modulus=PSI / (0.2 * 1e-6))
    model = fv.TwoPhase(mesh, None, pores, *fluids, wells=wells, gravity=9.80665, initial_pressure=100 * PSI)
    return fv.Simulation(model, np.arange(0, days + 1, 10) * DAY, solver=fv.Solver(**solver))


def cumulative_oil(result):
    record = result.wells["producer"]
    return {day: -record["resident_volume"][day // 10 - 1] / BARREL for day in DAYS if day // 10 <= len(record["time"])}


if __name__ == "__main__":
    if not (data := SHARED_DATA / "reservoir").is_dir():
        sys.exit(print("SPE10 is left out: it needs ../shared/data/reservoir."))
    simulation(data, 10).run()
    began = time.perf_counter()
    result = simulation(data).run()
    show("SPE10 model 1: set-up and run", time.perf_counter() - began)
    for day, barrels in cumulative_oil(result).items():
        show(f"SPE10 model 1: oil after {day} days", barrels, unit="bbl")
