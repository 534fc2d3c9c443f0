"""What the reader of a page brings along. Each function that is named after a page puts that into the folder.

All that does not come from the reader's downloads is synthetic.
"""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import resfo

import firedrake_visco as fv
from benchmarks.baselines import tools
from benchmarks.export import NORTON, SPRING, WARM
from tests.cases.test_case_files import BASE
from tests.cli.test_commands import visco
from tests.reservoirs import write_restart

YEAR = 365.25 * 86400
GUESS = """
base = "base.toml"
material.viscosity.layers = [3, 0.7]
observations = { file = "gauges.csv", noise = "1 mm" }
unknowns.material.viscosity = {}
"""
FIELD = """x,y,thickness,1963-01-01,1990-01-01
249500,589500,200,347,190
250500,589500,210,347,186
249500,590500,220,347,195
250500,590500,225,347,180
"""
AROUND = """
mesh = { around = "field.csv", depth = "3 km" }
pressure.reservoir = { file = "field.csv", options.units.pressure = "bar" }
material = { law = "elastic", young_modulus = "10 GPa", poisson_ratio = 0.25 }
output.crs = "EPSG:28992"
"""
TOP = """! Synthetic depths
@ top, GRID, 5
10, 1E+30, , 1, 1
2, 2, 240000, 260000, 580000, 600000
0, 0, 0
@
    2900.0    2950.0
    3000.0    3050.0
"""


def aquifer(reader):
    _fetch((reader.downloads / "holly").iterdir(), "holly")
    _fetch((reader.downloads / "valley/R31").iterdir(), "SITE")


def cavern(reader):
    _fetch([reader.downloads / "lab/salt_triaxial.xlsx"])


def data_files(reader):
    Path("survey.csv").write_text("time,x,y,uy\n1,0,0,-0.01\n2,0,0,-0.02\n")
    Path("piezometer.txt").write_text("time drawdown\n60 0.1\n120 0.2\n")
    Path("extensometer.csv").write_text("date,mean\n1995-01-01,0.01\n1996-01-01,0.02\n")
    Path("heads.csv").write_text("time,upper,lower\n0,10,20\n30,9,17\n")


def errors(reader):
    _write_gauged_case("maxwell.toml")
    spring = "lame = 2, shear_modulus = 1"
    laws = {
        "burgers": f'law = "burgers", {spring}, viscosity = 2, kelvin_modulus = 5, kelvin_viscosity = 1',
        "salt": f'law = "steady-creep", {spring}, viscosity = 2, exponent = 2, reference_stress = 0.2',
    }
    for name, law in laws.items():
        Path(f"{name}.toml").write_text(f'base = "maxwell.toml"\nmaterial = {{ {law} }}')


def export(reader):
    try:
        prefix = tools.mfront()
    except tools.UnavailableError as error:
        pytest.skip(str(error))
    os.environ["PATH"] = f"{prefix / 'bin'}{os.pathsep}{os.environ['PATH']}"
    os.environ["TFELHOME"] = str(prefix)
    Path("salt").mkdir()
    fv.save_law(fv.preset("steady-creep", **SPRING, **NORTON, **WARM | {"temperature": 280.0}), "salt/law.safetensors")


def faults(reader):
    Path("field.csv").write_text(FIELD)
    Path("field.toml").write_text(AROUND)
    Path("faults.csv").write_text("x,y,depth,thickness,throw,dip,dip_direction\n250000,590000,3000,210,80,70,90\n")
    (simulation,) = fv.Case("field.toml").simulations
    reader.names |= {"model": simulation.model, "times": simulation.times}


def installation(reader):
    Path("case.toml").write_text(BASE)


def large_runs(reader):
    """To a shell, the lines for Slurm are comments. So its script runs here as it would within an allocation."""
    _write_gauged_case("site.toml")
    os.environ["SLURM_NTASKS"] = "2"


def reservoir(reader):
    _fetch((reader.downloads / "groningen").iterdir(), "groningen")
    _write_egrid("CASE.EGRID", 461500, 5932500)
    write_restart(Path("CASE.UNRST"), fv.read_reservoir("CASE.EGRID"), [0, 365], [[200] * 4, [150, 160, 170, 180]])
    Path("field.csv").write_text(FIELD)
    Path("top.zmap").write_text(TOP)
    for name, value in {"thickness": 200, "1963-01-01": 347, "1990-01-01": 190, "compressibility": 8e-11}.items():
        _write_raster(f"{name}.tif", value)


def results(reader):
    Path("field.csv").write_text(FIELD)
    Path("field.toml").write_text(AROUND)
    visco("run field.toml")


def rock_tests(reader):
    lab = reader.downloads / "lab"
    _fetch([lab / "salt_triaxial.xlsx", lab / "polymer_sweeps.csv", *(lab / "zuidwending").iterdir()])


def tutorial(reader):
    """Creep under four loads in turn, by the closed form of the page's own law."""
    held = np.linspace(0, 0.05 * YEAR, 11)
    times = np.concatenate([held + number * (held[-1] + 1) for number in range(4)])
    stress = np.repeat([4e6, 9e6, 14e6, 20e6], len(held))
    strain = stress / 20e9 + np.cumsum(0.01 / YEAR * np.sinh(stress / 8e6) ** 2.5 * np.diff(times, prepend=0))
    np.savetxt("creep.csv", np.transpose([times, strain, stress]), delimiter=",", header="time,strain,stress")


def _fetch(paths, folder="."):
    Path(folder).mkdir(exist_ok=True)
    for path in paths:
        shutil.copyfile(path, Path(folder, path.name))


def _write_gauged_case(name):
    Path("base.toml").write_text(BASE)
    fv.write_observations("gauges.csv", fv.Noise(1e-3).add_to(fv.Case("base.toml").simulations[0].run().sensors))
    Path(name).write_text(GUESS)


def _write_raster(name, value):
    """On the four cells of `FIELD`."""
    place = {"crs": "EPSG:28992", "transform": rasterio.Affine(1000, 0, 249000, 0, -1000, 591000)}
    with rasterio.open(name, "w", width=2, height=2, count=1, dtype="float64", **place) as file:
        file.write(np.full((1, 2, 2), value))


def _write_egrid(name, west, south):
    """Four blocks of 400 m × 400 m × 20 m, at a depth of 1 km."""
    x, y = np.meshgrid(west + 400 * np.arange(3), south + 400 * np.arange(3))
    pillars = np.stack([x, y, np.full_like(x, 1000), x, y, np.full_like(x, 1020)], axis=-1)
    header = np.zeros(100, dtype=np.int32)
    header[:4] = [1, 2, 2, 1]
    arrays = {
        "GRIDUNIT": np.array(["METRES  ", "        "]),
        "GRIDHEAD": header,
        "COORD   ": pillars.ravel().astype(np.float32),
        "ZCORN   ": np.repeat([1000, 1020], 16).astype(np.float32),
        "ENDGRID ": np.array([], dtype=np.int32),
    }
    resfo.write(name, list(arrays.items()))
