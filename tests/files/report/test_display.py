"""Dates, names and units in the report, and the table and the picture of a validation."""

import csv
from dataclasses import replace
from datetime import date
from itertools import pairwise

import numpy as np
import pytest

import firedrake_visco as fv
from firedrake_visco.common.observables import OBSERVABLES
from firedrake_visco.files.report import maps, series, validation_plots
from firedrake_visco.files.report.cells import Cells
from firedrake_visco.files.report.display import Display, display_for
from firedrake_visco.files.report.figures import panels, picture
from firedrake_visco.files.report.numbers import quantities, scale_for, with_unit, written
from firedrake_visco.files.report.tables import write_validation
from firedrake_visco.inverse.estimate import Fit, Motion
from firedrake_visco.inverse.validation import straight_line
from tests.files.report.test_results import RECORD, lab_estimate, names, read
from tests.inverse.test_validation import AFTER, noisy, solved
from tests.support import long_on_two

DAY = 86400.0


@pytest.fixture
def figures(monkeypatch):
    """Makes the plots give their figures, once drawn, in place of pictures."""

    def drawn(figure, caption):
        figure.draw_without_rendering()
        return figure

    for module in (maps, series, validation_plots):
        monkeypatch.setattr(module, "picture", drawn)


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def extensometer(first_year, last_year):
    """A fit to a column's shortening, which grows as the root of time, every tenth day from 1990."""
    times = DAY * np.arange(365 * (first_year - 1990), 365 * (last_year - 1990), 10)
    count, values = len(times), 0.03 * np.sqrt(times / (365 * DAY))
    observed = fv.Observations(
        times, np.full((count, 1), -4.6), np.full(count, "shortening"), values, ends=np.full((count, 1), -260.0)
    )
    return Fit(observed, values + 0.002, np.full(count, 0.001))


@long_on_two
def test_a_validation_is_written_as_the_contract_says_and_replaced_like_the_rest(common_path):
    observed = noisy()
    observed = replace(observed, stations=np.resize(["Crest", "Crest", "=Deep,2", "=Deep,2"], len(observed)))
    estimate = solved(observed, validation_after=AFTER)
    units = {"ux": "cm", "material.viscosity": "mPa*s"}
    fv.write_results(estimate, common_path, start=date(1999, 12, 31), units=units)
    rows, (later,) = rows_of(common_path / "validation.csv"), estimate.held_out
    assert list(rows[0]) == ["time", "date", "station", "x", "y", "quantity", "observed", "predicted", "sigma"]
    assert list(rows[-1].values())[:6] == ["2.0", "1999-12-31T00:00:02.000000", "'=Deep,2", "0.5", "0.5", "uy"]
    for column, values in {
        "observed": later.observed.values,
        "predicted": later.predicted,
        "sigma": later.sigma,
    }.items():
        assert [float(row[column]) for row in rows] == values.tolist()
    summary, report = read(common_path)
    assert summary["validation"] == estimate.validation and summary["offsets"] == estimate.offsets
    assert summary["estimates"]["material.viscosity"]["layers"] == pytest.approx([1, 2], rel=0.2)
    assert len(summary["held_out_errors"]) == 1
    assert all(text in report for text in ("<h2>Validation", ">Crest<", ">mPa s<", " cm<", "Offsets"))

    with pytest.raises(fv.InputError, match="--overwrite"):
        fv.write_results(estimate, common_path)
    fv.write_results(solved(observed), common_path, overwrite=True)
    assert not any(name.endswith("validation.csv") for name in names(common_path))
    assert "validation" not in read(common_path)[0]


def test_a_lab_record_can_be_validated_too(tmp_path):
    (test,) = lab_estimate()._simulations
    estimate = fv.InverseProblem(test, RECORD, ["material.viscosity"], validation_after=1.0).solve()
    fv.write_results(estimate, tmp_path, units={"stress": "kPa"})
    assert list(rows_of(tmp_path / "validation.csv")[0]) == ["time", "quantity", "observed", "predicted", "sigma"]
    assert " kPa<" in read(tmp_path)[1]


def test_a_columns_table_has_z_and_plain_dates(tmp_path):
    fit = extensometer(1990, 1991)
    fit.sigma[0] = np.nan
    write_validation(tmp_path / "validation.csv", fit, display_for("1990-01-01", None, {}))
    first, second, *_ = rows_of(tmp_path / "validation.csv")
    assert list(first) == ["time", "date", "z", "quantity", "observed", "predicted", "sigma"]
    assert (first["sigma"], second["date"], second["z"]) == ("", "1990-01-11", "-4.6")


def test_dates_are_as_fine_as_they_need_and_end_with_the_calendar():
    display = display_for("1908-05-09", None, {})
    assert display.iso_dates(np.array([35912 * DAY - 2e-6])).tolist() == ["2006-09-04"]
    assert display.iso_dates(np.array([0, 3600.0])).tolist() == ["1908-05-09T00:00:00", "1908-05-09T01:00:00"]
    assert display.iso_dates(np.array([1e6 * 365 * DAY])) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "last May"}, "no ISO date"),
        ({"units": {"material.viscosty": "Pa*s"}}, 'Did you mean "material.viscosity"'),
        ({"units": {"stress": "mm"}}, 'stress: "mm" cannot be converted to Pa'),
    ],
)
def test_a_wrong_start_or_unit_is_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(fv.InputError, match=message):
        fv.write_results(lab_estimate(), tmp_path, **options)
    assert not names(tmp_path)


def test_every_observable_has_a_handy_unit_and_a_wanted_one_goes_first():
    assert all(quantities()[name].label == observable.label for name, observable in OBSERVABLES.items())
    assert with_unit(10 / DAY, "m/s") == "10.0 m/day"
    assert with_unit(4.57e-6 / DAY, "m/s") == "4.57 × 10⁻⁶ m/day"
    assert with_unit(2.5e-5, "1/m") == "2.50 × 10⁻⁵/m"
    assert with_unit(3e-6, quantities()["tilt_x"].unit) == "3.00 µrad"
    assert with_unit(0.02, quantities()["cavity_volume"].unit) == "20.0 L"
    assert with_unit(4e-5, quantities()["fibre_strain"].unit) == "40.0 µm/m"
    assert written(0.3048, scale_for(0.3048, "m", "ft")) == "1.00 ft"
    assert written(1.0, scale_for(1.0, "1/m", "/ ft")) == "0.305 1/ft"
    assert written(1 / DAY, scale_for(1 / DAY, "m^3/s", "m^3 / day")) == "1.00 m³/day"


def test_one_picture_has_the_data_the_fit_the_band_and_the_line_against_dates(figures):
    fit, later = extensometer(1992, 2000), extensometer(2000, 2006)
    motion = Motion(fit, later, straight_line(fit.observed, fv.join_observations([fit.observed, later.observed])), None)
    (figure,) = validation_plots.validation_plots(motion, display_for("1990-01-01", None, {}), "")
    (plot,) = figure.axes
    line = np.polyval(np.polyfit(fit.observed.times, fit.observed.values, 1), later.observed.times)
    error = 1e3 * np.sqrt(np.mean((line - later.observed.values) ** 2))
    assert [text.get_text() for text in plot.get_legend().get_texts()] == [
        "Data",
        "Fit, error 2.00 mm",
        "Forecast, error 2.00 mm",
        "95 % band",
        f"Straight line, error {error:#.3g} mm",
    ]
    assert "2000" in [label.get_text() for label in plot.get_xticklabels()]
    assert (plot.get_title("center") or plot.get_title("left")) == "z = -4.6 to -260 m"


def test_a_columns_gauges_are_drawn_by_name_and_height(figures):
    fit = extensometer(1992, 2000)
    fit.observed.points[::2] = -30.0
    fit = fit._replace(observed=replace(fit.observed, stations=np.resize(["_deep", "Holly"], len(fit.observed))))
    curves, residuals = series.fit_plots(fit, "", Display(units={"shortening": "ft"}))
    assert {text.get_text() for text in curves.axes[0].get_legend().get_texts()} == {"_deep", "Holly"}
    assert (curves.axes[0].get_ylabel(), residuals.axes[0].get_xlabel()) == ("Shortening (ft)", "z (m)")


def test_a_columns_fields_are_profiles_against_height(figures):
    cells = Cells(np.array([[-10.0, 0], [-30, -60], [-30, -10]])[..., None], {}, {}, {})
    figure = maps.draw_layers(cells, [maps.Layer("Pore pressure", "Pa", np.array([1e3, 3e3, 2e3]))], [0], "")
    (plot,) = figure.axes
    assert plot.lines[0].get_xydata().tolist() == [[3, -60], [3, -30], [2, -30], [2, -10], [1, -10], [1, 0]]
    assert (plot.get_xlabel(), plot.get_ylabel()) == ("Pore pressure (kPa)", "z (m)")
    uniform = maps.draw_layers(cells, [maps.Layer("Stress", "Pa", 80 + 1e-12 * np.arange(3))], [0], "")
    assert uniform.axes[0].get_xlim() == pytest.approx((0, 80), abs=5)


@pytest.mark.parametrize(
    ("edges", "is_radial", "limits"),
    [
        (np.geomspace(0.1, 1000, 9), True, (-1, 3)),
        (np.append(0, np.geomspace(0.3, 1000, 9)), True, (-1, 3)),
        (np.geomspace(0.1, 1000, 9), False, (0.1, 1000)),
        (np.linspace(0, 1000, 501), True, (0, 1000)),
    ],
)
def test_graded_cells_about_an_axis_get_a_logarithmic_radius(figures, edges, is_radial, limits):
    corners = np.array([[[inner, 0], [inner, 7], [outer, 0], [outer, 7]] for inner, outer in pairwise(edges)])
    cells = Cells(corners, {}, {}, {"pump": np.array([[edges[0], 0], [edges[0], 7]])}, is_radial)
    plot = maps.draw_layers(cells, [maps.Layer("Head", "m", edges[1:])], [0], "").axes[0]
    assert plot.get_xlim() == pytest.approx(limits)
    assert "1000" in [label.get_text() for label in plot.get_xticklabels()]


def test_a_steady_rate_is_not_drawn_as_its_round_off():
    figure, (plot,) = panels(1, height=1)
    plot.plot(500 + np.array([0, 1e-11, -1e-11]))
    picture(figure, "Rate")
    assert plot.get_ylim() == pytest.approx((450, 550))
