"""Two fluids beside OPM Flow, as whole processes on one core; and their growth with cells and with ranks.

It needs the cases and decks of ../shared, and Debian's libopm-simulators-bin. Name `processes` or `scaling` for a part.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import firedrake_visco as fv
from benchmarks.layered import SITES, site
from benchmarks.measure import SHARED_DATA, show

SHARED = SHARED_DATA.parent
YEAR = 365.25 * 86400
# Each case's deck, and Flow's tolerance of a cell's mass in the reference tables.
DECKS = {"gas_box": ("BOX_LARGE", 1e-4), "leaky_well": ("LEAKY", 1e-3)}
GRADIENT = """
import sys
from benchmarks.flow import gradient
gradient(sys.argv[1])
"""


def leak_percent(sensors):
    """The flow of CO₂ between the leaky well's two sensors, in % of the injection."""
    lower, saturation, upper, _ = sensors.values.reshape(-1, 4)[1:].T
    flux = 1e-12 * saturation / 3.95e-5 * ((lower - upper) / 25 + (1045 - 479) * 9.81)
    return 100 * flux * 0.26586808 * 0.13293404 / 0.0092588727


def dipping_aquifer(trapped=None):
    """A slug of gas under a top that rises by 2 in 100, for a century."""
    layers = [-40, -31, -23, -16, -11, -7, -4, -2, 0]
    mesh = fv.grid(x=fv.Axis([0, 15_000], 75), y=layers, top=[[0, -1800], [15_000, -1500]])
    mesh.add_region("slug", x=(1000, 2000))
    model = fv.TwoPhase(
        mesh,
        None,
        fv.PoreSpace(permeability=4.9346e-13, porosity=0.2),
        fv.Fluid(viscosity=5e-5, density=650, relative_permeability=fv.Corey(2, 0.05, trapped=trapped)),
        fv.Fluid(viscosity=5.5e-4, density=1030, compressibility=1e-11, relative_permeability=fv.Corey(4, 0.2)),
        boundaries={"left": fv.PressureChange(0.0)},
        gravity=9.80665,
        initial_saturation=fv.Regions({"default": 0.0, "slug": 0.6}),
    )
    return fv.Simulation(model, YEAR * np.array([0, 1, 2, 3, *range(4, 101, 2)]))


def gradient(case):
    """A run, and the gradient of a misfit of the sensors by the permeability and the porosity."""
    (simulation,) = fv.Case(case).simulations
    gauges = simulation._gauges
    gauges = gauges.select(np.tile(np.flatnonzero(gauges.quantities == "pressure")[:1], len(simulation.times) - 1))
    observed = replace(gauges, times=simulation.times[1:], values=np.full(len(gauges), 1e6))
    problem = fv.InverseProblem(simulation, observed, ["flow.permeability", "flow.porosity"])
    problem.functional(np.zeros(problem._search.scaling.size))
    assert np.asarray(problem.functional.derivative()).any()


def processor_seconds(command):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(list(map(str, command)), check=True, capture_output=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def processes(folder):
    for name, (deck, tolerance) in DECKS.items():
        case = SHARED / f"cases/{name}.toml"
        flow = ["flow", SHARED / f"reference/flow/{deck}.DATA", "--threads-per-process=1", f"--output-dir={folder}"]
        tight = [f"--tolerance-cnv={tolerance}", f"--tolerance-cnv-relaxed={tolerance}"]
        commands = [
            [Path(sys.executable).with_name("visco"), "run", case, "-o", folder / name, "--overwrite"],
            [sys.executable, "-c", GRADIENT, case],
            [*flow, "--full-time-step-initially=true", "--relaxed-max-pv-fraction=0", *tight],
            flow,
        ]
        # They take turns, and the first round also compiles.
        ours, with_gradient, strict, default = np.min(
            [list(map(processor_seconds, commands)) for _ in range(3)], axis=0
        )
        show(f"{name}: visco run, against Flow with tight tolerances", ours, strict)
        show(f"{name}: visco run, against Flow with its defaults", ours, default)
        show(f"{name}: a script with the gradient, against visco run", with_gradient, ours)


def measure(name, folder):
    """On the ranks that this process is one of."""
    if name in SITES:
        width, viscosity, _, cells = SITES[name]
        site(width, viscosity, (4, 4, 8), fv.Solver("field-split")).run()
        simulation = site(width, viscosity, cells)
    else:
        (simulation,) = fv.Case(Path(folder) / f"{name}.toml").simulations
    began = time.perf_counter()
    simulation.run()
    solver = simulation._loop.step.statistics
    if simulation.comm.rank == 0:
        print(json.dumps([time.perf_counter() - began, solver.setups, solver.iterations]))


def launch(ranks, *arguments):
    command = ["mpiexec", "-n", ranks, sys.executable, "-m", "benchmarks.flow", "measure", *arguments]
    # MPI has added to this process's own environment what would make mpiexec fail.
    return json.loads(subprocess.check_output(list(map(str, command)), env=os.environ).splitlines()[-1])


def scaling(folder):
    """The boxes take their first seven steps, which make a year."""
    steps = "time.times = [86400, 345600, 1036800, 2592000, 6307200, 15768000, 31536000]"
    (folder / "small.toml").write_text(f'base = "{SHARED / "cases/gas_box.toml"}"\n{steps}')
    across = "{ edges = [0, 2400, 2401], cells = [106, 1] }"
    finer = f"mesh = {{ x = {across}, y = {across}, z = {{ edges = [0, 50], cells = 22 }} }}"
    (folder / "large.toml").write_text(f'base = "small.toml"\n{finer}')
    launch(2, "small", folder)
    small = launch(1, "small", folder)
    for name in ("large", *SITES):
        one, two = (launch(ranks, name, folder) for ranks in (1, 2))
        if name == "large":
            show("The box with ten times the cells: time for a Newton iteration", one[0] / one[1], small[0] / small[1])
        show(f"{name}: linear iterations on two ranks, against one", two[2], one[2], "")
        show(f"{name}: the run on one rank, against two", one[0], two[0])


if __name__ == "__main__":
    part, *rest = sys.argv[1:] or ["all"]
    if part == "measure":
        sys.exit(measure(*rest))
    if not SHARED.is_dir():
        sys.exit(print("This needs the folder ../shared."))
    with tempfile.TemporaryDirectory() as scratch:
        if part != "scaling":
            processes(Path(scratch)) if shutil.which("flow") else print("Flow is not installed, so it is not timed.")
        if part != "processes":
            scaling(Path(scratch))
