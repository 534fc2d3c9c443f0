"""Cases whose reservoir comes from maps, whose rock has a compressibility, and whose steps follow their files."""

import json

import numpy as np
import pytest
from mpi4py import MPI

import firedrake_visco as fv
from benchmarks import groningen
from benchmarks.baselines.geertsma import ground_motion
from tests.support import both_ranks, relative_error, series, taylor_rate, write

FIELD = """x,y,thickness,2020-01-01,2020-02-01,2021-01-01,uniaxial_compressibility [1/bar]
0,0,20,200,190,100,1e-5
500,0,30,200,180,120,2e-5
0,500,40,200,170,150,3e-5
"""
CASE = """
mesh = { around = "field.csv", depth = "1 km", cell_size = 500 }
pressure.reservoir = { file = "field.csv", options.units.pressure = "bar" }
material = { law = "elastic", uniaxial_compressibility = "1e-10 / Pa", poisson_ratio = 0.25 }
sensors.points = [[100, 100, 0], [900, 0, 0]]
"""
SAND = 'materials.reservoir = { law = "elastic", uniaxial_compressibility.file = "field.csv", poisson_ratio = 0.25 }\n'
COLUMN = """
mesh = { geometry = "column", size = ["100 m"], cells = [2] }
material = { law = "elastic", uniaxial_compressibility = "1e-5 / bar", poisson_ratio = 0.3 }
boundary = { bottom.displacement = [0], top.normal_pressure.file = "load.csv" }
sensors.on = "top"
"""


def case_in(folder, text):
    write(folder / "field.csv", FIELD)
    write(folder / "load.csv", "time [day],load [MPa]\n0,0\n1,1\n4,3\n")
    return fv.Case(write(folder / "case.toml", text))


def young_modulus(compressibility, poisson_ratio=0.25):
    return (1 + poisson_ratio) * (1 - 2 * poisson_ratio) / (compressibility * (1 - poisson_ratio))


@pytest.mark.parametrize(("time", "days", "loads"), [("", [1, 4], [1, 3]), ('time.end = "2.5 day"', [1, 2.5], [1, 2])])
def test_a_column_shortens_by_its_compressibility_at_the_times_of_its_load(time, days, loads, tmp_path):
    (simulation,) = case_in(tmp_path, COLUMN + time).simulations
    np.testing.assert_allclose(simulation.times[1:] / 86400, days)
    np.testing.assert_allclose(simulation.run().sensors.values[-2:], -100 * 1e-10 * 1e6 * np.array(loads))


def test_a_case_without_steps_or_files_asks_for_steps(tmp_path):
    with pytest.raises(fv.InputError, match="time: this is missing"):
        _ = case_in(tmp_path, COLUMN.replace('.file = "load.csv"', " = 1")).simulations


def test_a_property_follows_its_map_and_the_steps_follow_the_dates(tmp_path):
    (simulation,) = case_in(tmp_path, CASE + SAND + "time.end = 2020-03-01").simulations
    assert (simulation.times / 86400).tolist() == [0, 31, 60]
    found = simulation.parameters["materials.reservoir.uniaxial_compressibility"]
    assert found.unit == "1/Pa"
    np.testing.assert_allclose(found.value["cells"][:3], [1e-10, 2e-10, 3e-10])


def test_gradients_by_the_compressibility_are_exact(tmp_path):
    (simulation,) = case_in(tmp_path, CASE + SAND).simulations
    keys = ["material.uniaxial_compressibility", "materials.reservoir.uniaxial_compressibility"]
    assert taylor_rate(simulation, keys) > 1.9


def test_a_compressibility_by_region_is_found_and_reported_in_its_unit(tmp_path):
    text = COLUMN.replace('"1e-5 / bar"', '{ default = "1e-10 / Pa", sand = "1e-10 / Pa" }')
    text += """regions.sand.z = [0, 50]
    observations = { file = "top.csv", at = [100], noise = "0.001 mm" }
    unknowns.material.uniaxial_compressibility.only = ["sand"]
    """
    # 50 m × (1e-10 + 3e-10) / Pa under 1 and 3 MPa.
    write(tmp_path / "top.csv", "time [day],uz [mm]\n1,-20\n4,-60\n")
    case = case_in(tmp_path, text)
    case.solve()
    key = "material.uniaxial_compressibility"
    assert case.parameters[key].value["sand"] == pytest.approx(3e-10, rel=1e-4, abs=0)
    assert case._units([0])[key] == "1/Pa"


@both_ranks
def test_a_case_on_all_ranks_equals_a_script_on_one(common_path):
    found = case_in(common_path, CASE + SAND).simulations[0].run().sensors.values
    path = common_path / "field.csv"
    reservoir = fv.read_reservoir(path, depth=1000)
    times, pressures, _ = reservoir.read_pressures(path, units={"pressure": "bar"})
    mesh = fv.mesh_around(reservoir, cell_size=500, comm=MPI.COMM_SELF)
    values = fv.read_map(path, mesh.cell_centers[mesh.regions["reservoir"]], "1/Pa", column="uniaxial_compressibility")
    laws = {
        "default": fv.Elastic(young_modulus=young_modulus(1e-10), poisson_ratio=0.25),
        "reservoir": fv.Elastic(young_modulus=fv.Cells(young_modulus(values)), poisson_ratio=0.25),
    }
    model = fv.Solid(mesh, laws, pressure={"reservoir": fv.ReservoirPressure(times, pressures)})
    expected = fv.Simulation(model, times, [[100, 100, 0], [900, 0, 0]]).run().sensors.values
    assert relative_error(found, expected) < 1e-7


@pytest.mark.long
def test_groningen_subsides_as_geertsmas_sum_says(shared, shared_data, tmp_path):
    points = [[x, y, 0] for x in range(230000, 272000, 4000) for y in range(565000, 618000, 4000)]
    text = (shared / "cases" / "groningen.toml").read_text().replace("../data", str(shared_data))
    text = f"sensors.points = {points}\ntime.times = [2024-01-01]\n" + text
    (simulation,) = fv.Case(write(tmp_path / "case.toml", text)).simulations
    found = series(simulation.run().sensors, "uz")[-1]
    table = np.loadtxt(shared_data / "groningen" / "pressure_maps.csv", delimiter=",", skiprows=1)
    reservoir = simulation.model.mesh.coupling.reservoir
    np.testing.assert_allclose(reservoir.volumes, 1e6 * table[:, 2])
    changes = 1e5 * (table[:, -1] - table[:, 3])
    expected = ground_motion(reservoir, changes, points, young_modulus(6e-11), 0.25, 1, cuts=2)[:, 2]
    np.testing.assert_allclose(found, expected, atol=0.03 * np.abs(expected).max())


@pytest.mark.long
def test_groningen_as_it_is_forecasts_its_levelling_and_loads_its_faults(shared, shared_data, tmp_path):
    case = fv.Case(shared / "cases" / "groningen.toml")
    estimate = case.solve()
    fv.write_results(estimate, tmp_path / "result")
    scores = estimate.validation["uz"]
    assert scores["count"] == 6
    assert scores["forecast_rms"] < 12e-3
    assert scores["line_rms"] == pytest.approx(24.1e-3, abs=1e-4)
    assert scores["share_in_band"] == 1
    faults = np.genfromtxt(tmp_path / "result/faults.csv", delimiter=",", names=True)
    assert np.median(faults["coulomb_stress_change"]) == pytest.approx(1.16e6, abs=0.3e6)
    assert (faults["sigma"] > 0).all()
    summary = json.loads((tmp_path / "result/result.json").read_text())
    assert summary["condensed"]
    assert not any("condensed" in warning for warning in summary["warnings"])


@pytest.mark.long
def test_the_example_of_groningen_forecasts_the_levelling_after_1998(shared_data, tmp_path):
    scores = groningen.forecast_scores(tmp_path, "Levelling after 1998")
    assert scores["count"] == 15
    assert scores["forecast_rms"] < 16e-3
