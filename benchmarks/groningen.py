"""The Groningen gas field: the time of its inversion, its forecasts, and condensed runs beside the whole mesh's.

It needs the data of ../shared. Name `process`, `forecasts`, `volume-creep` or `isotach` for a part. The runs on the
whole mesh take many minutes, so the last two are made only when named.
"""

import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import firedrake_visco as fv
from benchmarks.flow import processor_seconds
from benchmarks.measure import EXAMPLES, SHARED_DATA, show

DATA = SHARED_DATA / "groningen"
GROUND = [[x, y, 0] for x in range(230_000, 272_000, 4000) for y in range(565_000, 618_000, 4000)]
SPRING = {"uniaxial_compressibility": 4e-11, "poisson_ratio": 0.25}
# Each law's values, and what its model needs besides.
LAWS = {
    "volume-creep": ({"bulk_viscosity": 4e18, "creep_modulus": 2e10}, {}),
    "isotach": (
        {"compression_index": 2e-3, "creep_index": 1e-4, "age": 3e11},
        {"initial_stress": fv.InitialStress(ratio=0.8, density=2350), "initial_head": 0.0},
    ),
}
# The whole mesh would take half an hour for all 242 steps of the isotach law, so its time is scaled up from the first.
WHOLE_STEPS = {"volume-creep": 242, "isotach": 24}
FORECASTS = {
    "Levelling after 2013": "",
    "Levelling after 1998": "validation.after = 1998-12-31",
    "InSAR after 2017": """validation.after = 2017-12-31
        observations = [{ file = "insar.csv", offset = true, errors.regional_rate = true }]""",
}


def case_in(folder, changes=""):
    """The example with its data, and with some of its keys replaced."""
    for path in [EXAMPLES / "groningen.toml", *DATA.iterdir()]:
        shutil.copyfile(path, folder / path.name)
    (folder / "case.toml").write_text(f'base = "groningen.toml"\n{changes}')
    return folder / "case.toml"


def process(folder):
    commands = [
        [Path(sys.executable).with_name("visco"), "invert", case_in(folder), "-o", folder / "result", "--overwrite"],
        [sys.executable, "-c", "import firedrake, torch"],
    ]
    # They take turns, and the first round also compiles.
    seconds = np.min([list(map(processor_seconds, commands)) for _ in range(3)], axis=0)
    show("visco invert with its report, against the import of Firedrake and PyTorch", *seconds)


def forecast_scores(folder, name):
    return fv.Case(case_in(folder, FORECASTS[name])).solve().validation["uz"]


def forecasts(folder):
    for name in FORECASTS:
        scores = forecast_scores(folder, name)
        show(f"{name}: the RMS error, against the line's", 1e3 * scores["forecast_rms"], 1e3 * scores["line_rms"], "mm")
        show(f"{name}: the share within the 95 % bands", scores["share_in_band"], unit="")


def simulation(law, condense, steps=242):
    path = DATA / "pressure_maps.csv"
    reservoir = fv.read_reservoir(path, depth=3000)
    times, pressures, _ = reservoir.read_pressures(path, units={"pressure": "bar"})
    values, options = LAWS[law]
    laws = {
        "default": fv.Elastic(uniaxial_compressibility=6e-11, poisson_ratio=0.25),
        "reservoir": fv.preset(law, **SPRING, **values),
    }
    load = {"reservoir": fv.ReservoirPressure(times, pressures)}
    model = fv.Solid(fv.mesh_around(reservoir), laws, pressure=load, **options)
    return fv.Simulation(model, times[: steps + 1], GROUND, fv.Solver(condense=condense))


def timed_run(simulation):
    began = time.process_time()
    readings = simulation.run().sensors.values
    return time.process_time() - began, readings


def runs(law):
    """The further run has other values than the first, as in a search."""
    condensed = simulation(law, None)
    spring = condensed.parameters["materials.reservoir.uniaxial_compressibility"]
    spring.data *= 1.1
    first, _ = timed_run(condensed)
    spring.data /= 1.1
    further, found = timed_run(condensed)
    del condensed
    whole, expected = timed_run(simulation(law, False, WHOLE_STEPS[law]))
    whole *= 242 / WHOLE_STEPS[law]
    show(f"{law}: the first run, which condenses the cover, against the whole mesh", first, whole)
    show(f"{law}: a further run", further, whole)
    difference = np.abs(found[: len(expected)] - expected).max() / np.abs(expected).max()
    show(f"{law}: their difference, as a share of the peak", difference, unit="")


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit(print("This needs the folder ../shared."))
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or ["process", "forecasts"]:
            runs(part) if part in LAWS else {"process": process, "forecasts": forecasts}[part](Path(scratch))
