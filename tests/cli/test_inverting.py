"""What the commands that invert refuse beforehand, keep, and pass on."""

import os
import signal
from pathlib import Path

import netCDF4
import numpy as np
import pytest

import firedrake_visco as fv
from firedrake_visco.files.report import page
from firedrake_visco.inverse.sampling import Sampler
from tests.cli.test_commands import VISCO, on_two_ranks, result_in, visco

NOISY = 'base = "inverse.toml"\nobservations.noise = "1 mm"\n'


@pytest.fixture(autouse=True)
def site(folder, monkeypatch):
    """With noisy data, and a report without pictures."""
    monkeypatch.setattr(page, "_sections", lambda *_: {})
    Path("data").mkdir()
    fv.write_observations("data/sensors.csv", fv.Noise(1e-3).add_to(fv.Case("base.toml").simulations[0].run().sensors))
    Path("site.toml").write_text(NOISY)


def draws_in(folder):
    with netCDF4.Dataset(Path(folder, "samples.nc")) as file:
        variables = file["posterior"].variables.values()
        return {item.key: np.array(item[0]) for item in variables if "key" in item.ncattrs()}


@pytest.mark.parametrize(
    ("command", "lines", "message"),
    [
        ("rehearse --noise 1mm", "forecast.time.end = 4\nthresholds.head.below = 1", 'no forecast has "head"'),
        ("invert", 'futures.dry.material = { law = "elastic", lame = 2, shear_modulus = 1 }', "futures.dry: The sim"),
        ("compare site.toml", "inversion.robust = true", "bad is robust and site is not"),
    ],
)
def test_what_can_be_refused_is_refused_before_the_search(monkeypatch, command, lines, message):
    monkeypatch.setattr(fv.InverseProblem, "solve", lambda *_, **__: pytest.fail("The search has begun."))
    Path("bad.toml").write_text(NOISY + lines)
    assert message in visco(f"{command} bad.toml", 2).stderr


def test_draws_outlive_sigterm_and_go_on_to_those_of_one_run(monkeypatch):
    visco("sample site.toml --count 6 -o straight")
    drawn = []
    draw = Sampler._drawn

    def counted(self, numbers):
        drawn.extend(numbers)
        if len(drawn) == 4:
            os.kill(os.getpid(), signal.SIGTERM)
        return draw(self, numbers)

    monkeypatch.setattr(Sampler, "_drawn", counted)
    assert "after 3 of 6 draws" in visco("sample site.toml --count 6 -o out", 130).stderr
    assert len(draws_in("out")["material.viscosity"]) == 3
    assert "different case" in visco("sample site.toml --count 6 --seed 1 -o out --resume", 2).stderr
    visco("sample site.toml --count 6 -o out --resume")
    assert drawn == [0, 1, 2, 3, 3, 4, 5]
    assert draws_in("out")["material.viscosity"] == pytest.approx(draws_in("straight")["material.viscosity"], rel=1e-3)


@pytest.mark.long
def test_groups_of_ranks_go_on_from_the_draws_of_one():
    visco("sample site.toml --count 5 -o straight")
    visco("sample site.toml --count 2 -o out")
    finished = on_two_ranks(VISCO, "sample", "site.toml", "--count", "5", "--groups", "2", "-o", "out", "--resume")
    assert finished.returncode == 0, finished.stderr
    assert draws_in("out")["material.viscosity"] == pytest.approx(draws_in("straight")["material.viscosity"], rel=1e-3)


def test_draws_of_what_is_not_determined_say_so():
    """Twice the load on rock that is twice as stiff and viscous moves alike."""
    Path("site.toml").write_text(f"{NOISY}unknowns.material.lame = {{}}\nunknowns.material.shear_modulus = {{}}\n")
    Path("open.toml").write_text('base = "site.toml"\nunknowns.boundary = {}')
    assert "material.lame  not determined" in visco("sample open.toml --count 3 -o out").stdout.partition("draws")[2]
    assert np.isnan(draws_in("out")["material.lame"]).all()


@pytest.mark.long
def test_regions_whose_names_differ_by_a_slash_get_their_own_draws():
    law = '{ law = "maxwell", lame = 2, shear_modulus = 1, viscosity = 1.5 }'
    lines = ['base = "base.toml"', 'observations = { file = "data/sensors.csv", noise = "1 mm" }']
    for name, heights in (("sand/shale", [0.5, 1]), ("sand_shale", [0, 0.5])):
        lines += [f'regions."{name}".y = {heights}', f'materials."{name}" = {law}']
        lines += [f'unknowns.materials."{name}".viscosity = {{}}']
    Path("site.toml").write_text("\n".join(lines))
    visco("sample site.toml --count 3 -o out")
    result = result_in("out")
    assert set(draws_in("out")) == {"materials.sand/shale.viscosity", "materials.sand_shale.viscosity"}
    for key, draws in draws_in("out").items():
        assert draws == pytest.approx(result["estimates"][key], abs=4 * result["standard_deviations"][key])


def test_a_future_that_fails_does_not_cost_the_fit(monkeypatch):
    def fail(*_):
        raise fv.SolverError("Newton failed.")

    monkeypatch.setattr("firedrake_visco.inverse.estimate.Estimate.forecast", fail)
    Path("site.toml").write_text(f"{NOISY}futures.hard.time.end = 4")
    assert "futures.hard: Newton failed." in visco("invert site.toml -o out", 3).stderr
    assert result_in("out")["estimates"]["material.viscosity"]["layers"] == pytest.approx([1, 2], rel=0.1)


@pytest.mark.parametrize("command", ["run", "invert"])
def test_every_warning_reaches_the_terminal_the_summary_and_the_report(command):
    rows = Path("data/sensors.csv").read_text().splitlines()
    Path("data/sensors.csv").write_text("\n".join([f"{rows[0]},colour", *(f"{row},7" for row in rows[1:])]))
    Path("load.csv").write_text("time,factor\n9,1\n0,1\n")
    Path("site.toml").write_text(f'{NOISY}boundary.top.history.file = "load.csv"')
    printed = visco(f"{command} site.toml -o out").output
    warnings = {line.removeprefix("Warning: ") for line in printed.splitlines() if line.startswith("Warning: ")}
    assert set(result_in("out")["warnings"]) == warnings
    for words in ["have been sorted", "left out column"][: 1 + (command == "invert")]:
        assert words in " ".join(warnings) and words in Path("out/report.html").read_text()


def test_a_script_gets_the_warnings_of_its_mesh_and_its_case():
    Path("load.csv").write_text("time,factor\n9,1\n0,1\n")
    Path("site.toml").write_text(f'{NOISY}boundary.top.history.file = "load.csv"')
    fv.write_results(fv.Case("site.toml").solve(), "out")
    assert "have been sorted" in result_in("out")["warnings"][0]


def test_a_forecast_and_a_future_of_two_fluids_write_their_inventories():
    Path("store.toml").write_text("""
        mesh = { geometry = "column", size = [1], cells = [4] }
        model.physics = "two-phase"
        time = { end = 1e6, steps = 2 }
        flow = { permeability = 1e-15, porosity = 0.2 }
        fluid = { injected = { viscosity = 5e-5, density = 600 }, resident.viscosity = 1e-3 }
        boundary = { bottom.inflow = 1e-9, top.pressure_change = 0 }
        sensors = { points = [[0.1]], quantities = ["pressure"] }
        unknowns.flow.permeability = {}
        forecast.time = { end = 2e6, steps = 4 }
        futures."twice/fast".boundary.bottom.inflow = 2e-9
    """)
    for flag in ("", "--overwrite"):
        visco(f"rehearse store.toml --noise pressure=1Pa -o out {flag}")
    for name, rate, rows in (("forecast", 1e-9, 5), ("future_twice%2Ffast", 2e-9, 3)):
        table = np.genfromtxt(f"out/{name}_inventory.csv", delimiter=",", names=True)
        assert table["injected"] == pytest.approx(600 * rate * 5e5 * np.arange(rows))
        assert f"{name}_inventory.csv" in result_in("out")["written"]
