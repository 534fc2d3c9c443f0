"""The ground's motion over two simulators' grids on the default mesh, against Geertsma's sum over their cells."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import firedrake
import numpy as np

import firedrake_visco as fv
from benchmarks.baselines.geertsma import ground_motion
from benchmarks.measure import SHARED_DATA, peak_gigabytes, show

FILES = SHARED_DATA / "reservoir"
ROCK = {"young_modulus": 10e9, "poisson_ratio": 0.25}
BIOT_COEFFICIENT = 0.8
FALL = 10e6


def survey(reservoir, count=25):
    """Points on the ground, out to twice the reservoir's depth beyond its edges."""
    low = reservoir.corners.min(axis=(0, 1))
    high = reservoir.corners.max(axis=(0, 1))
    x, y = np.meshgrid(*(np.linspace(low[axis] + 2 * low[2], high[axis] - 2 * low[2], count) for axis in range(2)))
    return np.column_stack([x.ravel(), y.ravel(), np.zeros(x.size)])


def simulate(reservoir, pressure, times, points):
    """The (times after the first, points, 3) motion, and the last integral of the pressure's change."""
    mesh = fv.mesh_around(reservoir)
    model = fv.Solid(mesh, fv.Elastic(**ROCK), pressure={"reservoir": pressure}, biot_coefficient=BIOT_COEFFICIENT)
    result = fv.Simulation(model, times, points).run()
    show("  Degrees of freedom, in thousands", result.degrees_of_freedom / 1e3, unit="")
    integral = firedrake.assemble(model.pore_pressure[1] * firedrake.dx(degree=2))
    return result.sensors.values.reshape(len(times), -1, 3)[1:], integral


def compare(reservoir, changes, points, found, integral):
    """Show the errors against (times, cells) `changes`, and return Geertsma's motion."""
    expected = ground_motion(reservoir, changes, points, **ROCK, biot_coefficient=BIOT_COEFFICIENT, cuts=2)
    errors = np.abs(found - expected).max(axis=(1, 2)) / np.abs(expected).max(axis=(1, 2))
    show(f"  Largest error over its time's peak, at {len(errors)} times", 100 * errors.max(), unit="%")
    show("  Relative error of the pressure's integral", abs(integral / (changes[-1] @ reservoir.volumes) - 1), unit="")
    return expected


def reek():
    print("REEK.EGRID, with a uniform fall of 10 MPa")
    began = time.perf_counter()
    reservoir = fv.read_reservoir(FILES / "REEK.EGRID")
    points = np.vstack([[461900, 5932900, 0], survey(reservoir)])
    found, integral = simulate(reservoir, fv.PressureChange(-FALL), [0, 1], points)
    show("  Read, meshed and solved", time.perf_counter() - began)
    show("  Processor time, with the imports", time.process_time())
    show("  Peak memory", peak_gigabytes(), unit="GB")
    expected = compare(reservoir, np.full((1, len(reservoir.volumes)), -FALL), points, found, integral)
    show("  Subsidence at (461900, 5932900)", -1e3 * found[0, 0, 2], -1e3 * expected[0, 0, 2], "mm")


def spe9(folder):
    print("SPE9_CP.DATA, with the pressures of OPM Flow")
    if shutil.which("flow") is None:
        sys.exit("OPM Flow is not on the PATH. On Debian, install the package libopm-simulators-bin.")
    # The environment is given, since MPI adds to it what would join Flow to this process.
    command = ["flow", FILES / "SPE9_CP.DATA", f"--output-dir={folder}", "--threads-per-process=1"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=os.environ)
    reservoir = fv.read_reservoir(folder / "SPE9_CP.EGRID")
    times, pressures, _ = reservoir.read_pressures(folder / "SPE9_CP.UNRST")
    points = survey(reservoir)
    found, integral = simulate(reservoir, fv.ReservoirPressure(times, pressures), times, points)
    expected = compare(reservoir, pressures[1:] - pressures[0], points, found, integral)
    show("  Largest subsidence at the end", -1e3 * found[-1, :, 2].min(), -1e3 * expected[-1, :, 2].min(), "mm")


if __name__ == "__main__":
    reek()
    with tempfile.TemporaryDirectory() as scratch:
        spe9(Path(scratch))
