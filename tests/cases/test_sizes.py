"""The memory of a case: its readings count, and a mesh that is too large is refused before it is built."""

import tracemalloc

import numpy as np
import pytest
from typer.testing import CliRunner

import firedrake_visco as fv
from firedrake_visco.cases import grids
from firedrake_visco.cases.checking import predict_case
from firedrake_visco.cli.commands import app
from firedrake_visco.common.runtime import machine
from firedrake_visco.models.stepping import memory
from tests.support import write

SLAB = """
material = { law = "maxwell", young_modulus = "10 GPa", poisson_ratio = 0.25, viscosity = "1e18 Pa*s" }
boundary = { bottom.roller = true, left.roller = true, right.normal_pressure = "1 MPa" }
unknowns.material.viscosity = {}
"""
CUBE = "mesh = { size = [1000, 1000, 1000], cells = [60, 60, 60] }\nmodel.degree = 2"
TOO_BIG = {
    CUBE: "216,000 cells of degree 2",
    "mesh = { size = [1, 1, 1], cells = [60, 60, 60], simplices = true }": "1,296,000 cells of degree 2",
    "mesh = { x = { edges = [0, 1, 2], cells = 2000 }, y = { edges = [0, 1], cells = [2000] } }": "8,000,000 cells",
    'mesh = { size = [1, 1, 1], cells = [70, 70, 70] }\nsolver.method = "direct"': "343,000 cells of degree 1",
}


def case_file(folder, text, steps=3, sensors='on = "top"'):
    return write(folder / "case.toml", f"{text}\ntime = {{ end = 1e8, steps = {steps} }}\nsensors.{sensors}{SLAB}")


def strip(folder, steps):
    """201 sensors of two quantities."""
    return fv.Case(case_file(folder, "mesh = { size = [2000, 10], cells = [200, 1] }", steps))


@pytest.fixture(autouse=True)
def a_machine_of_24_gigabytes(monkeypatch):
    monkeypatch.setattr(machine, "memory_of", lambda _: 24e9)


@pytest.fixture
def no_mesh_is_built(monkeypatch):
    monkeypatch.setattr(grids, "mesh_of", lambda *_: pytest.fail("the mesh was built"))


@pytest.mark.parametrize("text", TOO_BIG)
def test_a_grid_that_is_too_large_is_refused_unbuilt(tmp_path, no_mesh_is_built, text):
    with pytest.raises(fv.InputError, match=f"mesh: A run on {TOO_BIG[text]}.* there are 24 GB. Use fewer cells"):
        _ = fv.Case(case_file(tmp_path, text)).simulations


@pytest.mark.parametrize(
    "command",
    ["run", "invert", "sample", "rehearse --noise 1", "plan --count 1", "check", "check --quick", "check --accuracy"],
)
def test_every_command_blames_the_mesh_and_not_a_sensor(tmp_path, monkeypatch, no_mesh_is_built, command):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "data.csv", "time,x,y,z,uz\n1e8,0,0,1000,0.01\n")
    case_file(tmp_path, f'{CUBE}\nobservations.file = "data.csv"', sensors="points = [[500, 1000]]")
    result = CliRunner().invoke(app, [*command.split(), "case.toml"])
    assert result.exit_code == 2
    assert "mesh: A run on 216,000 cells of degree 2 needs about" in result.stderr


def test_the_early_estimate_refuses_no_model_that_fits(tmp_path, monkeypatch):
    needs = []
    monkeypatch.setattr(memory, "check_fits", lambda needed, *_: needs.append(needed - memory.BYTES_FOR_A_RANK))
    _ = fv.Case(case_file(tmp_path, 'mesh = { size = [1, 1], cells = [30, 30] }\nsolver.method = "direct"')).simulations
    planned, read, whole, _ = needs
    assert 0.9 * whole < planned == read <= whole


def test_the_estimate_of_the_readings_is_what_they_take(tmp_path):
    few, many = (strip(tmp_path, steps) for steps in (3, 300))
    predicted = predict_case(many)["forward_bytes"] - predict_case(few)["forward_bytes"]
    fv.write_observations(tmp_path / "first.csv", few.simulations[0].run().sensors)
    tracemalloc.start()
    fv.write_observations(tmp_path / "sensors.csv", many.simulations[0].run().sensors)
    _, measured = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert predicted == pytest.approx(measured, rel=0.3)


@pytest.mark.parametrize(("steps", "what"), [(300_000, "Writing 120,600,402"), (10**6, "A run with 402,000,402")])
def test_too_many_readings_are_refused(tmp_path, steps, what):
    with pytest.raises(fv.InputError, match=f"{what} readings.* Use fewer sensors, quantities or times"):
        _ = strip(tmp_path, steps).simulations


def test_observed_places_count_at_every_time_that_is_read(tmp_path, monkeypatch):
    simulation = strip(tmp_path, 2000).simulations[0]
    places = np.column_stack([np.linspace(0, 2000, 5000), np.full(5000, 10.0)])
    times = np.linspace(0, simulation.times[-1], 5000)
    scene = fv.Observations(times, places, np.full(5000, "uy"), np.zeros(5000), source="scene.csv")
    # Both components at 5,000 places and 2,002 times are 0.16 GB, and a sweep holds them twice. The load adds a step.
    monkeypatch.setattr(machine, "memory_of", lambda _: 1e9)
    with pytest.raises(fv.InputError, match="places of scene.csv at each of 2,002 times needs about 1.0. GB"):
        simulation.predict(scene)
    assert simulation.experiment(scene.select(times == times[-1])).reading_bytes < 100
