"""visco optimize, from a case to a case that runs the plan."""

import os
import signal
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.special

import firedrake_visco as fv
from firedrake_visco.inverse.plans.search import PlanSearch
from tests.cli.test_commands import result_in, visco

pytestmark = pytest.mark.usefixtures("folder", "without_pictures")

LOAD = "boundary.top.normal_pressure"
# It shortens by 1 cm under 1.2 MPa.
COLUMN = """
mesh = { geometry = "column", size = ["100 m"], cells = [4] }
time = { start = 2020-01-01, end = 2024-01-01, steps = 4 }
material = { law = "elastic", young_modulus = "10 GPa", poisson_ratio = 0.25 }
boundary = { bottom.displacement = [0], top.normal_pressure = "0.6 MPa" }
sensors.on = "top"
"""
PLAN = f"""
thresholds.uz.below = "-1 cm"

[optimize]
free = ["{LOAD}"]
maximize = "{LOAD}"
"""
FIT = """
observations = { file = "data/levels.csv", at = [100], noise = "0.5 mm" }
unknowns.material.young_modulus = {}
inversion.independent = true
forecast.time = { end = 2028-01-01, steps = 8 }
"""


@pytest.fixture(autouse=True)
def column(folder):
    Path("column.toml").write_text(COLUMN)
    Path("data").mkdir()
    # Softer rock than the guess, which shortens by 6 mm in the mean.
    Path("data/levels.csv").write_text(
        "date,uz (mm)\n2021-01-01,-6.3\n2022-01-01,-5.7\n2023-01-01,-6.2\n2024-01-01,-5.8\n"
    )


def case(*parts):
    Path("plan.toml").write_text("\n".join(['base = "column.toml"', *parts]))


def shortening_under(plan):
    visco(f"run {plan} -o run --overwrite")
    return -fv.read_observations("run/sensors.csv").values


def test_a_case_without_data_is_planned_and_its_plan_runs():
    case(PLAN)
    assert "loosening it gains 0.120 MPa for 1 mm" in visco("optimize plan.toml -o out").stdout
    optimum = result_in("out")["optimum"]
    assert optimum["values"] == {LOAD: pytest.approx(1.2e6)} and optimum["volume"] == 0
    assert optimum["limits"][0]["gain"] == pytest.approx(1.2e8, rel=1e-4)
    assert shortening_under("out/optimum.toml")[-1] == pytest.approx(0.01)
    assert "optimum.toml" in result_in("out")["written"]
    assert "--overwrite" in visco("optimize plan.toml -o out", 2).stderr


def test_a_case_with_data_is_fitted_first_and_its_plan_has_the_fitted_rock():
    case(FIT, PLAN)
    visco("optimize plan.toml -o deep/out")
    result = result_in("deep/out")
    expected = 1e6 * np.exp(-scipy.special.ndtri(0.95) * 0.25 / 6)
    assert result["estimates"]["material.young_modulus"] == pytest.approx(10e9 * 5 / 6, rel=5e-4)
    assert result["optimum"]["values"][LOAD] == pytest.approx([6e5, 6e5, expected], rel=5e-4)
    assert result["optimum"]["objective_if_known"] == pytest.approx(8e5, rel=5e-4)
    assert not result["warnings"]
    shortening = shortening_under("deep/out/optimum.toml")
    np.testing.assert_allclose(shortening[[1, 4, 8]], [0.006, 0.006, expected / 1e8], rtol=1e-3)

    # The same case is inverted and run as ever.
    visco("invert plan.toml -o fit")
    assert "optimum" not in result_in("fit")


def test_a_plan_that_fails_does_not_cost_the_fit():
    case(FIT, PLAN.replace(f'["{LOAD}"]', f'{{ key = "{LOAD}", bounds = ["2 MPa", "3 MPa"] }}'))
    assert "thresholds.uz (uz below -0.01 m)" in visco("optimize plan.toml -o out", 2).stderr
    assert result_in("out")["converged"] and not Path("out/optimum.toml").exists()


def test_an_interrupted_search_writes_its_best_plan(monkeypatch):
    accept = PlanSearch._accept
    monkeypatch.setattr(PlanSearch, "_accept", lambda *given: os.kill(os.getpid(), signal.SIGINT) or accept(*given))
    case("unknowns.material.young_modulus.spread = 0.1", PLAN)
    visco("optimize plan.toml -o out", 130)
    assert not result_in("out")["optimum"]["converged"]
    assert 0.008 < shortening_under("out/optimum.toml")[-1] < 0.01 * np.exp(-0.1644)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("", "optimize: this is missing"),
        (PLAN.replace(f'["{LOAD}"]', '["boundary.side"]'), "neither the control of a well"),
        (PLAN.replace(f'["{LOAD}"]', f'[{{ key = "{LOAD}", bounds = [0, "1 m"] }}]'), "optimize.free: for"),
        (PLAN + "confidence = 95", "confidence is 95"),
        (PLAN + "after = 2029-01-01", "Let it go on for longer"),
        (
            'thresholds.low = { quantity = "head", below = 0 }' + PLAN,
            'thresholds.low: this model does not compute "head"',
        ),
        ('thresholds.fast = { quantity = "uz", rate = true, below = "1 mm" }' + PLAN, "thresholds.fast"),
        ('thresholds.uz = { rate = true, below = "1 mm/year" }', "needs [optimize]"),
    ],
)
def test_what_can_be_refused_is_refused_before_the_fit(monkeypatch, lines, message):
    monkeypatch.setattr(fv.InverseProblem, "solve", lambda *_, **__: pytest.fail("The fit has begun."))
    case(FIT, lines)
    assert message in visco("optimize plan.toml", 2).stderr


@pytest.mark.long
@pytest.mark.parametrize(
    "lines",
    [
        'material = { law = "trained", file = "data/rock.safetensors" }',
        'boundary.top.normal_pressure = { file = "data/load.csv", gradient = "1 kPa/m", level = 110 }',
        ("inversion.mesh_error = true\ntime.tolerance = 1e-3"),
        (
            'material = { law = "generalized-maxwell", young_modulus = "5 GPa", poisson_ratio = 0.25, '
            'branches = [{ shear_modulus = "2 GPa", viscosity = 1e17 }] }\n'
            "unknowns.material.branches.0.shear_modulus.spread = 0.1"
        ),
    ],
)
def test_the_plans_case_reads_what_the_plan_did_from_any_folder(lines):
    fv.save_law(fv.Elastic(young_modulus=10e9, poisson_ratio=0.25), "data/rock.safetensors")
    Path("data/load.csv").write_text("date,pressure (MPa)\n2020-01-01,0.6\n2022-01-01,0.6\n2030-01-01,0.6\n")
    Path("fit.toml").write_text(f'base = "column.toml"\n{FIT}{PLAN}')
    Path("plan.toml").write_text(f'base = "fit.toml"\n{lines}')
    visco("optimize plan.toml -o deep/out")
    result = result_in("deep/out")
    assert not [warning for warning in result["warnings"] if "optimum.toml" in warning]
    assert "observations" not in tomllib.loads(Path("deep/out/optimum.toml").read_text())
    os.chdir("data")
    (limit,) = result["optimum"]["limits"]
    assert limit["binds"]
    assert shortening_under("../deep/out/optimum.toml").max() == pytest.approx(-limit["value"], rel=2e-3)


@pytest.mark.long
def test_the_plans_case_keeps_the_steps_that_a_freed_file_gave():
    Path("data/load.csv").write_text("date,pressure (MPa)\n2020-01-01,0\n2021-03-01,0.6\n2022-01-01,0.6\n")
    lines = COLUMN.replace(", end = 2024-01-01, steps = 4", "").replace('"0.6 MPa"', '{ file = "data/load.csv" }')
    Path("plan.toml").write_text(lines + PLAN)
    visco("optimize plan.toml -o out")
    np.testing.assert_allclose(shortening_under("out/optimum.toml"), [0, 0.01, 0.01], rtol=1e-5)
