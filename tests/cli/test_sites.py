"""A site as a case file gives it: dates, units, placed gauges with offsets, and a validation."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

import firedrake_visco as fv
from firedrake_visco.cases import schema
from firedrake_visco.cases.rehearsal import rehearsal
from firedrake_visco.cases.written_units import parameter_units, quantity_units
from firedrake_visco.cli import examples
from tests.cli.test_commands import VISCO, on_two_ranks, result_in, visco

SITE = """
base = "true.toml"
material.viscosity.layers = ["1.4 Pa*day", "2 Pa*day"]
unknowns.material.viscosity.only = [1]
validation.after = 2020-01-06
"""
GAUGE = """{ file = "gauge.csv", use = ["ux"], at = [0.5, 1], station = "Crest", offset = true, noise = "0.1 cm" }"""


@pytest.fixture
def readings(folder):
    """The crest's daily motion in a file with no positions, from a gauge that reads 25 cm at rest."""
    values = fv.Case("true.toml").simulations[0].run().sensors.values[::2] + 0.25
    lines = [f"2020-01-0{day},{value!r}" for day, value in enumerate(values.tolist(), 1)]
    Path("gauge.csv").write_text("\n".join(["date,ux", *lines]))
    return values


def test_a_site_is_fitted_validated_and_shown_in_its_own_units(readings):
    Path("site.toml").write_text(f"{SITE}observations = {GAUGE}")
    printed = visco("invert site.toml -o out").stdout
    assert re.search(r"\(layer 1\) +(1|0\.99\d+|1\.00\d+) ± \S+ Pa day", printed)
    assert re.search(r"offset of ux at Crest +(25|24\.99\d*|25\.00\d*) ± \S+ cm", printed)
    line = np.polyval(np.polyfit(np.arange(6), readings[:6], 1), [6, 7, 8])
    line_error = np.sqrt(np.mean((line - readings[6:]) ** 2))
    assert f"straight line {100 * line_error:#.3g} cm" in printed and "band: 100 %" in printed
    assert "Warning" not in printed
    result = result_in("out")
    assert result["estimates"]["material.viscosity"]["layers"] == pytest.approx([86400, 172800], rel=1e-4)
    assert result["validation"]["ux"]["line_rms"] == pytest.approx(line_error)
    rows = list(csv.DictReader(Path("out/validation.csv").read_text().splitlines()))
    assert [(row["date"], row["station"]) for row in rows] == [(f"2020-01-0{day}", "Crest") for day in (7, 8, 9)]
    assert [float(row["predicted"]) for row in rows] == pytest.approx(readings[6:], rel=1e-4)
    assert ">Pa day<" in Path("out/report.html").read_text()

    assert "1.4 ± " in visco("invert site.toml -o given --max-iterations 0").stdout
    assert len(result_in("given")["offsets"]) == 1
    Path("late.toml").write_text('base = "site.toml"\nvalidation.after = 2021-01-01')
    assert "late.toml: validation.after: " in visco("invert late.toml -o late", 2).stderr


@pytest.mark.long
def test_each_group_writes_its_own_validation_and_all_share_the_scores(readings):
    experiments = "experiments = [{}, { validation.after = 2020-01-08 }, { mesh.thickness = 2 }]"
    Path("site.toml").write_text(f"{SITE}observations = {GAUGE}\n{experiments}")
    finished = on_two_ranks(VISCO, "invert", "site.toml", "-o", "out", "--groups", "2")
    assert finished.returncode == 0, finished.stderr
    tables = [Path("out", name, "validation.csv") for name in ("", "group_2", "experiment_2")]
    assert [len(table.read_text().splitlines()) - 1 for table in tables] == [3, 1, 3]
    assert result_in("out")["validation"] == result_in("out/group_2")["validation"]
    assert result_in("out")["validation"]["ux"]["count"] == 7


def test_a_columns_extensometer_gives_a_beds_modulus_and_a_plan_has_only_z(folder):
    """A bed of thickness h with no Poisson effect shortens by h p / E."""
    days = np.arange(1, 9)
    lines = [f"2020-01-0{day + 1},{1e3 * 10 * 1e4 * day / 20e6 + 7}" for day in days]
    Path("gauge.csv").write_text("\n".join(["date,compaction", *lines]))
    Path("column.toml").write_text("""
        mesh = { geometry = "column", z = { edges = [-30, -20, -10, 0], cells = 2 } }
        regions.clay.z = [-20, -10]
        time = { start = 2020-01-01, end = "8 day", steps = 8 }
        material = { law = "elastic", young_modulus = "1 GPa", poisson_ratio = 0 }
        materials.clay = { law = "elastic", young_modulus = "0.03 GPa", poisson_ratio = 0 }
        boundary.bottom.roller = true
        boundary.top = { normal_pressure = "80 kPa", history = { times = [0, "8 day"], values = [0, 1] } }
        sensors.points = [[-25], [-5]]
        unknowns.materials.clay.young_modulus = {}
        validation.after = 2020-01-06
        [observations]
        file = "gauge.csv"
        at = [-10]
        to = [-20]
        offset = true
        options.units.compaction = "mm"
    """)
    printed = visco("invert column.toml -o out").stdout
    assert re.search(
        r"materials.clay.young_modulus +0.02 ± \S+ GPa\n +offset of shortening at gauge +7 ± \S+ mm", printed
    )
    assert Path("out/validation.csv").read_text().startswith("time,date,station,z,quantity,observed,predicted,sigma\n")
    assert "could not be drawn" not in Path("out/report.html").read_text()
    assert visco("plan column.toml --count 1 --noise 1mm").stdout.split() == ["z", "-5.0"]


def test_a_window_is_taken_from_a_table(readings):
    Path("site.toml").write_text(f"{SITE}observations = {GAUGE[:-1]}, between = [2020-01-03, 2020-01-05] }}")
    (observed,) = fv.Case("site.toml").observations()
    assert observed.values.tolist() == readings[2:5].tolist() and observed.offsets.all()


def test_geodetic_files_take_a_window_and_an_offset_but_no_place(folder, shared_data):
    def observed(keys):
        table = f'file = "{shared_data}/gnss/LHAS.tenv3"\nformat = "tenv3"\noptions.crs = "EPSG:32646"\n{keys}'
        Path("site.toml").write_text(f'base = "true.toml"\ntime.start = 1990-01-01\n[observations]\n{table}')
        return fv.Case("site.toml").observations()[0]

    whole = observed("")
    first, last = np.quantile(whole.times, [0.4, 0.6]).tolist()
    part = observed(f"between = [{first}, {last}]\noffset = true")
    assert len(part) == ((whole.times >= first) & (whole.times <= last)).sum() and part.offsets.all()
    with pytest.raises(fv.InputError, match='"tenv3" .* Remove "at"'):
        observed("at = [0, 0, 0]")


def test_a_parameters_unit_is_found_however_the_case_gives_it():
    table = {
        "flow": {"conductivity": "10 m/day", "specific_storage": "1e-4 / m", "biot_modulus": 1e9},
        "materials": {"bed.1": {"viscosity": {"layers": [1e18, "2 GPa*year"]}, "branches": [{"lame": "1 GPa"}]}},
        "wells": {"pump": {"rate": {"times": ["1 day"], "values": ["-788 m^3/day"]}}},
        "material": {"lame": {"default": "2 GPa", "clay": "5 MPa"}},
    }
    expected = {
        "flow.conductivity": ("m/s", "m/day"),
        "flow.specific_storage": ("1/m", "1/m"),
        "flow.biot_modulus": ("Pa", None),
        "materials.bed.1.viscosity": ("Pa*s", "GPa*year"),
        "materials.bed.1.branches.0.lame": ("Pa", "GPa"),
        "wells.pump.rate": ("m^3/s", "m^3/day"),
    }
    parameters = {key: fv.Property(1.0, unit=unit) for key, (unit, _) in expected.items()}
    assert parameter_units(table, parameters) == {key: unit for key, (_, unit) in expected.items() if unit}
    by_region = {"material.classical.lame": fv.Property(fv.Regions({"default": 1.0, "clay": 1.0}), unit="Pa")}
    assert parameter_units(table, by_region)["material.classical.lame.clay"] == "MPa"


def test_a_quantitys_unit_is_that_of_its_noise_or_its_column():
    tables = [
        {"noise": "2 mm"},
        {"options": {"columns": {"time": 1, "drawdown": 2}, "units": {"drawdown": "ft", "time": "min"}}},
        {"noise": {"pressure": "1 bar", "uz": 0.001}, "options": {"units": {"pressure": "psi", "uz": "cm"}}},
    ]
    units = quantity_units(schema.Observations(file="any.csv", **table) for table in tables)
    assert [units.get(name) for name in ("ux", "uz", "head", "pressure", "tilt_x")] == ["mm", "cm", "ft", "bar", None]


@pytest.mark.parametrize(
    ("prior", "expected"), [("spread = 0.5", None), ('prior = "smooth"', np.sqrt(2))], ids=["near", "smooth"]
)
def test_a_rehearsal_does_not_centre_a_prior_on_the_truth(folder, prior, expected):
    Path("site.toml").write_text(f'base = "base.toml"\n[unknowns.material.viscosity]\n{prior}')
    case = fv.Case("site.toml")
    _, truth = rehearsal(case, None, fv.Noise(1e-3), None, 0)
    assert truth == {"material.viscosity": {"layers": [1, 2]}}
    guess = np.array(case.parameters["material.viscosity"].value["layers"])
    assert np.abs(np.log(guess / (expected or [1, 2]))) == pytest.approx([0.3 if expected else 0.5] * 2)


def test_an_example_of_one_file_says_which_data_to_fetch_and_what_to_run(folder, monkeypatch):
    shipped = folder / "shipped"
    shipped.mkdir()
    monkeypatch.setattr(examples, "_FOLDER", shipped)
    opening = "# A pumping test.\n# Get the files from the textbook.\n\n# Not this.\n"
    files = 'observations = [{ file = ["near.txt", "far.txt"] }]\nwells.pump.rate.file = "rates.csv"'
    (shipped / "old_well.toml").write_text(opening + files)
    (shipped / "rates.csv").write_text("0,1")
    (shipped / "old.toml").write_text("# A synthetic site.\nunknowns.material = {}")
    (shipped / "plain.toml").write_text("# Only a run.")
    listed = dict(line.split(maxsplit=1) for line in visco("example").stdout.splitlines())
    assert listed == {"old": "A synthetic site.", "old_well": "A pumping test.", "plain": "Only a run."}

    printed = visco("example old_well mine").stdout
    assert {path.name for path in Path("mine").iterdir()} == {"old_well.toml", "rates.csv"}
    assert "mine/near.txt, mine/far.txt." in printed and "from the textbook" in printed and "Not this" not in printed
    assert printed.endswith("visco invert mine/old_well.toml -o result\n")
    Path("mine/near.txt").touch()
    Path("mine/far.txt").touch()
    assert "textbook" not in visco("example old_well mine").stdout
    assert (
        visco("example old").stdout
        == "Copied old.toml.\nNext: visco rehearse old.toml --relative-noise 0.02 -o result\n"
    )
    assert "visco run plain.toml" in visco("example plain").stdout
