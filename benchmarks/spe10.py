"""SPE10 model 1 in rigid rock, beside OPM Flow if Debian's libopm-simulators-bin is installed."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import firedrake_visco as fv
from benchmarks.measure import SHARED_DATA, show

FOOT = 0.3048
PSI = 6894.757293168
BARREL = 0.158987294928
DAY = 86400.0
POUND = 0.45359237
# Cumulative oil in barrels by day, from OPM Flow 2022.10 at the benchmark's gas rate of 0.2461 Mscf/day.
OPM_FLOW = {500: 21899, 1000: 29468, 2000: 33406, 4000: 37503, 8000: 42299}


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
    return {
        day: -record["resident_volume"][day // 10 - 1] / BARREL for day in OPM_FLOW if day // 10 <= len(record["time"])
    }


def opm_seconds(folder):
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(folder / "PERM_SPE10MODEL1.INC", scratch)
        deck = Path(scratch, "SPE10.DATA")
        deck.write_text((folder / "SPE10_MODEL1.DATA").read_text().replace("34.61", "0.2461"))
        began = time.perf_counter()
        subprocess.run(
            ["flow", deck, "--threads-per-process=1", "--enable-ecl-output=false"], check=True, capture_output=True
        )
        return time.perf_counter() - began


if __name__ == "__main__":
    if not (data := SHARED_DATA / "reservoir").is_dir():
        sys.exit(print("SPE10 is left out: it needs ../shared/data/reservoir."))
    theirs = opm_seconds(data) if shutil.which("flow") else None
    simulation(data, 10).run()
    began = time.perf_counter()
    result = simulation(data).run()
    show("SPE10 model 1: set-up and run, against OPM Flow", time.perf_counter() - began, theirs)
    for day, barrels in cumulative_oil(result).items():
        show(f"SPE10 model 1: oil after {day} days, against OPM Flow", barrels, OPM_FLOW[day], "bbl")
