"""Sites as a hydrogeologist describes them: measured ones, and the keys that they need."""

import json

import numpy as np
import pandas as pd
import pytest

import firedrake_visco as fv
from benchmarks.sites import DAY, PUBLISHED, beside_its_data, error, with_default_errors
from tests.cli.test_commands import visco
from tests.support import WORLD, long_on_two, quick_only, relative_error, series, write


@pytest.mark.long
def test_holly_with_the_default_errors_beats_a_line_and_is_warned_of(shared_data, tmp_path):
    visco(f"invert {with_default_errors(beside_its_data('holly', tmp_path, shared_data))} -o {tmp_path / 'out'}")
    result = json.loads((tmp_path / "out/result.json").read_text())
    scores = result["validation"]["shortening"]
    assert scores["forecast_rms"] < min(3.2e-3, scores["recent_line_rms"] / 2)
    assert any("The likely cause is the law" in warning for warning in result["warnings"])
    # The line by hand: the slope of the fitted years, from their last reading.
    table = pd.read_csv(shared_data / "holly/008N010W01Q005S_obs.csv").dropna()
    table["day"] = (pd.to_datetime(table["datetime"], format="%m/%d/%y") - pd.Timestamp("1999-12-31")).dt.days
    fitted = table[table.day.between(-2647, 0)]
    later = table[table.day.between(1, 2439)]
    line = fitted["mean"].iloc[-1] + np.polyfit(fitted.day, fitted["mean"], 1)[0] * later.day
    line_error = np.sqrt(np.mean((line - later["mean"]) ** 2))
    assert scores["line_rms"] == pytest.approx(line_error, rel=0.01)


def test_holly_follows_the_published_values_but_for_an_offset(shared_data, tmp_path):
    case = beside_its_data("holly", tmp_path, shared_data)
    case.write_text(case.read_text().replace("validation.after", "# ").replace("errors = ", "noise = 1e-3\n# "))
    assert error(fv.Case(case).solve(max_iterations=0, uncertainty=False).fits[0]) < 3.5e-3


@long_on_two
@pytest.mark.parametrize("name", quick_only(PUBLISHED, "oude_korendijk"))
def test_a_pumping_test_gives_what_ttim_gives(shared_data, common_path, name):
    case = WORLD.bcast(beside_its_data(name, common_path, shared_data) if WORLD.rank == 0 else None)
    estimate = fv.Case(case).solve()
    for key, published in PUBLISHED[name].items():
        assert estimate.values[key] == pytest.approx(published, rel=0.015 if "conductivity" in key else 0.05)


COLUMN = """
mesh.z = { file = "log.csv", ground = 100, cells = { clay = 3 }, growth = 2 }
time.start = 2020-01-01
time.stretches = [{ end = 2020-01-11, steps = 2 }, { end = 2020-01-18, step = "1 day", growth = 2 }]
material = { law = "elastic", skeletal_storage = "1e-5 / m", poisson_ratio = 0.25 }
materials.clay = { law = "elastic", skeletal_storage = "1e-3 / m", poisson_ratio = 0.25 }
boundary.bottom.displacement = [0]
pressure.clay.head = { file = "heads.csv", column = "deep", relative = true }
sensors = { points = { TOP = [100] }, quantities = ["uz"] }
"""


def column(folder, text=""):
    write(folder / "log.csv", "top (m),bottom (m),lithology\n0,10,sand\n10,14,clay\n14,20,sand\n")
    write(folder / "heads.csv", "date,shallow (m),deep (ft)\n2019-12-22,3,60\n2020-01-21,4,30\n")
    write(folder / "column.toml", COLUMN)
    return fv.Case(write(folder / "own.toml", f'base = "column.toml"\n{text}'))


@long_on_two
def test_a_column_from_a_log_with_stretches_of_steps_and_a_head_from_a_wide_file(common_path):
    (simulation,) = column(common_path).simulations
    assert simulation.times / DAY == pytest.approx([0, 5, 10, 11, 13, 17])
    assert simulation.model.mesh.edges[0] == pytest.approx([80, 86, 87, 89, 90, 100])
    sensors = simulation.run().sensors
    assert sensors.values == pytest.approx(-1e-3 * 4 * 0.3048 * simulation.times / DAY)
    assert set(sensors.stations) == {"TOP"}


@long_on_two
def test_a_cases_load_grows_with_depth_from_its_level(common_path):
    series_keys = 'times = [0, "17 day"], values = [0, "17 kPa"]'
    load = f'boundary.top.normal_pressure = {{ {series_keys}, gradient = "2 kPa/m", level = 103 }}'
    (simulation,) = column(common_path, f"pressure.clay.change = 0\n{load}").simulations
    expected = -(6e3 + 1e3 * simulation.times[1:] / DAY) / 9810 * (4e-3 + 16e-5)
    assert relative_error(series(simulation.run().sensors, "uz")[1:, 0], expected) < 1e-9


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time.stretches = [{ end = 2020-02-01, steps = 2 }]", r"pressure.clay.head: the series ends at .*\(day 20\)"),
        (
            "time.stretches = [{ end = 5, steps = 2 }, { end = 4, steps = 1 }]",
            "a stretch ends at 4 s, but the one before",
        ),
        ("time.stretches = [{ end = 5 }]", "give end, and either steps or step"),
        ('time = { end = "1 year", step = "1 ms" }', "over 10,000,000 steps"),
        ("regions.all = {}\npressure.all.change = 1", 'pressure.all: this region overlaps "clay" in 3 cells'),
        ("pressure.sand = {}", "pressure.sand: give either change or head"),
        ('pressure.sand.head = "3 kPa"', "pressure.sand.head: .*cannot be converted to m"),
        ("mesh.z = { edges = [3, 1] }", "mesh.z.*edges must be two or more lengths that rise"),
        ("mesh.z = { edges = [0, 1, 2], cells = [4] }", "cells has 1 entries. Give 2"),
        ("mesh.z = { edges = [0, 1], cells = [2.5] }", r"mesh.z.cells.*: expected a valid integer"),
        ("mesh.z = { edges = [0, 1], cells = [400], growth = [2] }", "the thinnest cell would be"),
        ('mesh.z = { file = "log.csv", cells = { silt = 2 } }', 'cells names "silt", which the log lacks'),
        ('mesh.geometry = "axisymmetric"', "axisymmetry have x and y"),
        ('model.physics = "single-phase"\nflow.porosity = 0.2', "flow.permeability: this is missing"),
        ('model.physics = "dynamic"', "materials.clay.density: this is missing"),
    ],
)
def test_a_fault_of_a_site_is_named(tmp_path, text, message):
    with pytest.raises(fv.InputError, match=message):
        _ = column(tmp_path, text).simulations
