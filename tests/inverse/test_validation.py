"""Later observations are kept from the fit and predicted, with a band that holds them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from firedrake import Ensemble

import firedrake_visco as fv
from firedrake_visco.common.constants import YEAR
from firedrake_visco.inverse.validation import straight_line
from tests.inverse.objective.test_offsets import indicator, shifted
from tests.inverse.uncertainty.test_uncertainty import after_start, finite_differences
from tests.support import WORLD, both_ranks, creeping_column, two_ranks

AFTER = 1.25


def solved(observed, *arguments, **options):
    rock, simulation = creeping_column((1.3, 1.6))
    return fv.InverseProblem(simulation, observed, [rock.viscosity], *arguments, **options).solve()


def noisy(seed=0, **settings):
    return shifted(after_start(creeping_column(**settings)[1]), 0.002, seed=seed)


@pytest.mark.parametrize("noise", [None, fv.Noise(relative=0.02)])
def test_later_values_play_no_part_in_the_fit(noise):
    observed = noisy()
    is_later = observed.times > AFTER
    observed.values[is_later] += 1e3
    split, alone = solved(observed, noise, validation_after=AFTER), solved(observed.select(~is_later), noise)
    assert split.history == pytest.approx(alone.history, rel=1e-9)
    assert split.standard_deviations["material.viscosity"]["layers"] == pytest.approx(
        alone.standard_deviations["material.viscosity"]["layers"], rel=1e-9
    )
    assert split.fits[0].predicted == pytest.approx(alone.fits[0].predicted, rel=1e-9)
    assert split.held_out[0].observed.times.tolist() == [1.5] * 4 + [1.75] * 4 + [2.0] * 4
    assert split.validation["ux"]["share_in_band"] == 0
    assert alone.held_out == [] and alone.validation == {}


def watched_steps(simulation, monkeypatch, fails_after=np.inf):
    """The list of the times at which the simulation's steps end, as they are taken."""
    step = simulation._loop.step
    forward = step.forward
    ends = []

    def watched(state, interval):
        if interval.end > fails_after:
            raise fv.SolverError("the rock gave way")
        ends.append(interval.end)
        return forward(state, interval)

    monkeypatch.setattr(step, "forward", watched)
    return ends


@both_ranks
def test_only_the_best_fit_is_run_beyond_the_fitted_span(monkeypatch):
    rock, simulation = creeping_column((1.3, 1.6))
    ends = watched_steps(simulation, monkeypatch)
    observed = fv.Noise(0.002).add_to(after_start(creeping_column()[1]))
    estimate = fv.InverseProblem(simulation, observed, [rock.viscosity], validation_after=AFTER).solve()
    assert (ends.count(AFTER), ends.count(2.0)) == (estimate.evaluations + 1, 1)
    (later,) = estimate.held_out
    assert later.predicted == pytest.approx(simulation.predict(later.observed).values, rel=1e-9)


def test_a_run_that_fails_after_the_fitted_span_leaves_the_fit_and_a_warning(monkeypatch, tmp_path):
    rock, simulation = creeping_column((1.3, 1.6))
    watched_steps(simulation, monkeypatch, fails_after=1.6)
    estimate = fv.InverseProblem(simulation, noisy(), [rock.viscosity], validation_after=AFTER).solve()
    assert estimate.fits[0].predicted == pytest.approx(solved(noisy(), validation_after=AFTER).fits[0].predicted)
    assert estimate.held_out == [] and estimate.validation == {}
    assert any("is not validated" in text and "the rock gave way" in text for text in estimate.warnings)
    with pytest.raises(fv.SolverError, match="the rock gave way"):
        fv.write_results(estimate, tmp_path)
    assert "is not validated" in (tmp_path / "result.json").read_text()


@pytest.mark.parametrize("stated", [True, False], ids=["stated", "estimated"])
@pytest.mark.parametrize("has_offsets", [True, False], ids=["offsets", "none"])
def test_sigma_is_that_of_least_squares_for_a_new_observation(stated, has_offsets):
    rock, simulation = creeping_column()
    clean = after_start(simulation)
    sigma, is_later = np.linspace(0.001, 0.004, len(clean)), clean.times > AFTER
    observed = shifted(clean, sigma) if has_offsets else fv.Noise(0.002).add_to(clean)
    observed = replace(observed, sigma=sigma if stated else None)
    estimate = fv.InverseProblem(simulation, observed, [rock.viscosity], validation_after=AFTER).solve()

    terms = indicator(len(clean))[:, : 4 * has_offsets]
    expected = after_start(simulation).values + terms @ np.array([offset["value"] for offset in estimate.offsets])
    assert estimate.held_out[0].predicted == pytest.approx(expected[is_later])
    jacobian = np.hstack([finite_differences(rock.viscosity, simulation), terms])
    if not stated:
        residuals = (observed.values - expected)[~is_later]
        sigma[:] = np.sqrt(residuals @ residuals / (len(residuals) - jacobian.shape[1]))
    weighted = (jacobian / sigma[:, None])[~is_later]
    variance = sigma**2 + np.diag(jacobian @ np.linalg.inv(weighted.T @ weighted) @ jacobian.T)
    assert estimate.held_out[0].sigma == pytest.approx(np.sqrt(variance[is_later]), rel=1e-6)


def test_the_scores_are_those_of_numpy():
    observed = noisy()
    estimate = solved(observed, validation_after=AFTER)
    (fit,), (later,) = estimate.fits, estimate.held_out
    times, values = observed.times[::4], observed.values.reshape(-1, 4)[:, 1::2]
    slope, level = np.polyfit(times[:5], values[:5], 1)
    errors = (later.observed.values - later.predicted)[1::2]
    assert estimate.validation["uy"] == pytest.approx(
        {
            "count": 6,
            "fit_rms": np.sqrt(np.mean((fit.observed.values - fit.predicted)[1::2] ** 2)),
            "forecast_rms": np.sqrt(np.mean(errors**2)),
            "line_rms": np.sqrt(np.mean((values[5:] - level - np.outer(times[5:], slope)) ** 2)),
            "share_in_band": np.mean(np.abs(errors) < 1.96 * later.sigma[1::2]),
        }
    )


def test_a_gauge_read_once_stays_level_and_one_never_read_has_no_line():
    def readings(times, places, values):
        return fv.Observations(np.array(times), np.array(places)[:, None], np.full(len(times), "uz"), np.array(values))

    fitted = readings([0.1, 0.1, 0.1, 1.0, 2.0], [0, 0, 0, 1, 1], [1.0, 2.0, 6.0, 1.0, 3.0])
    line = straight_line(fitted, readings([5.0] * 3, [2, 1, 0], [0.0] * 3))
    assert line == pytest.approx([np.nan, 9, 3], nan_ok=True)


def test_a_straight_line_misses_holly_by_nine_millimetres(shared_data):
    import pandas as pd

    table = pd.read_csv(shared_data / "holly/008N010W01Q005S_obs.csv").dropna()
    dates = pd.to_datetime(table["datetime"], format="%m/%d/%y")
    seconds, count = (dates - pd.Timestamp("1908-05-09")).dt.total_seconds().to_numpy(), len(table)
    record = fv.Observations(seconds, np.zeros((count, 1)), np.full(count, "shortening"), table["mean"].to_numpy())
    fitted = record.select(dates.between("1992-10-01", "1999-12-31").to_numpy())
    later = record.select(dates.between("2000-01-01", "2006-09-04").to_numpy())
    line = straight_line(fitted, later)
    assert line == pytest.approx(np.polyval(np.polyfit(fitted.times, fitted.values, 1), later.times))
    assert np.sqrt(np.mean((line - later.values) ** 2)) == pytest.approx(9.2e-3, abs=0.05e-3)


@pytest.mark.parametrize(
    ("after", "message"),
    [
        (0.1, "begin at 0.25 s, so nothing is left to fit"),
        (2.0, "end at 2 s, so nothing is held out"),
        ("1999-12-31", "a time in seconds"),
        ([1.0, 1.5], "2 times for 1 experiments"),
    ],
)
def test_a_split_that_leaves_one_side_empty_is_refused(after, message):
    with pytest.raises(fv.InputError, match=message):
        solved(noisy(), validation_after=after)


def test_a_gauge_that_begins_too_late_to_have_an_offset_is_left_out_and_named():
    observed = noisy()
    is_first_gauge = np.arange(len(observed)) % 4 == 0
    estimate = solved(observed.select(~is_first_gauge | (observed.times > AFTER)), validation_after=AFTER)
    assert len(estimate.held_out[0].observed) == 9 and len(estimate.offsets) == 3
    assert np.abs(estimate.held_out[0].observed.values - estimate.held_out[0].predicted).max() < 0.02
    assert "leaves out 3 of the values" in estimate.warnings[-1]


def two_experiments(comm):
    """Their gauges stand at the same places, and have different zeros."""
    rock, first = creeping_column((1.3, 1.6), comm=comm)
    second = fv.Simulation(first.model, first.times)
    data = noisy(0, comm=comm), noisy(1, comm=comm)
    return rock, [first, second], [data[0], replace(data[1], values=data[1].values + 5)]


def test_an_experiment_may_be_held_out_whole_or_not_at_all():
    rock, simulations, (first, _) = two_experiments(WORLD)
    data = [first, after_start(creeping_column()[1])]
    estimate = fv.InverseProblem(simulations, data, [rock.viscosity], validation_after=[None, 0.0]).solve()
    assert [len(fit.observed) for fit in (*estimate.fits, *estimate.held_out)] == [32, 0, 0, 32]
    assert estimate.held_out[1].predicted == pytest.approx(data[1].values, abs=0.01)
    assert estimate.validation["ux"]["line_rms"] is None


@two_ranks
def test_groups_give_what_one_group_gives():
    ensemble, own = Ensemble(WORLD, 1), WORLD.rank
    rock, simulations, data = two_experiments(ensemble.comm)
    together = fv.InverseProblem(simulations, data, [rock.viscosity], validation_after=[1.0, 1.5]).solve()
    rock, simulations, data = two_experiments(ensemble.comm)
    apart = fv.InverseProblem(
        simulations[own], data[own], [rock.viscosity], ensemble=ensemble, validation_after=[1.0, 1.5][own]
    ).solve()
    assert apart.validation["ux"] == pytest.approx(together.validation["ux"])
    assert apart.held_out[0].predicted == pytest.approx(together.held_out[own].predicted)
    assert apart.held_out[0].sigma == pytest.approx(together.held_out[own].sigma)
    assert [offset["value"] for offset in apart.offsets] == pytest.approx(
        [offset["value"] for offset in together.offsets if offset["experiment"] == own]
    )


def test_a_checkpoint_knows_its_split_and_its_offsets(tmp_path):
    def solve(observed, after):
        rock, simulation = creeping_column()
        problem = fv.InverseProblem(simulation, observed, [rock.viscosity], validation_after=after)
        return problem.solve(checkpoint=fv.Checkpoint(tmp_path / "checkpoint", resume=True))

    observed = noisy()
    assert solve(observed, AFTER).validation["ux"] == pytest.approx(solve(observed, AFTER).validation["ux"], rel=0.01)
    for other in ((observed, 1.5), (replace(observed, offsets=None), AFTER)):
        with pytest.raises(fv.InputError, match="different case"):
            solve(*other)


def test_scores_do_not_depend_on_a_gauges_zero(tmp_path):
    def summary(shift):
        observed = noisy()
        estimate = solved(replace(observed, values=observed.values + shift), validation_after=AFTER)
        fv.write_results(estimate, tmp_path, overwrite=True)
        return estimate, json.loads((tmp_path / "result.json").read_text())["held_out_errors"][0]["ux"]

    estimate, error = summary(40.0)
    (fit,), (later,) = estimate.fits, estimate.held_out
    motion = later.observed.values[::2] - np.tile(fit.observed.values[:4:2], 3)
    misses = (later.observed.values - later.predicted)[::2]
    assert error == pytest.approx(np.linalg.norm(misses) / np.linalg.norm(motion))


def test_the_line_starts_where_the_forecast_does_and_has_its_terms():
    observed = noisy()
    observed = replace(observed, values=observed.values + 3 * (observed.times >= 0.6))
    estimate = solved(
        fv.Errors(white=1e-5, random_walk=0.01, per=1, steps=[0.6]).attach(observed), validation_after=1.5
    )
    steps = [term["value"] for term in estimate.terms if term["quantity"] == "uy"]
    times = observed.times[::4]
    values = observed.values.reshape(-1, 4)[:, 1::2] - np.outer(times >= 0.6, steps)
    for key, first in (("line_rms", 0), ("recent_line_rms", 3)):
        line = values[5] + np.outer(times[6:] - times[5], np.polyfit(times[first:6], values[first:6], 1)[0])
        assert estimate.validation["uy"][key] == pytest.approx(np.sqrt(np.mean((line - values[6:]) ** 2)))


def test_groningens_line_misses_by_fourteen_millimetres_from_the_last_reading(shared_data):
    """The line is the same beside any model, so a column that creeps stands in for the gas field."""
    import pandas as pd

    table = pd.read_csv(shared_data / "groningen/levelling.csv", parse_dates=["date"])
    times = (table.date - pd.Timestamp("1963-01-01")).dt.total_seconds()
    count = len(table)
    heights = fv.Observations(times, np.full((count, 1), 100.0), np.full(count, "uz"), table.uz)
    heights = replace(heights, stations=table.station.to_numpy(str), offsets=np.ones(count, dtype=bool))
    rock = fv.Maxwell(young_modulus=1e9, poisson_ratio=0.25, viscosity=1e18)
    boundaries = {"bottom": fv.Fixed(), "top": fv.NormalPressure(5e6)}
    model = fv.Solid(fv.grid([100.0], [4], geometry="column"), rock, boundaries=boundaries)
    simulation = fv.Simulation(model, np.linspace(0, heights.times.max(), 21))
    for errors, expected in ((fv.Errors(white=8e-3), 24.1e-3), (fv.Errors(white=1e-3, random_walk=3e-3), 13.9e-3)):
        problem = fv.InverseProblem(simulation, errors.attach(heights), [rock.viscosity], validation_after=51 * YEAR)
        assert problem.solve().validation["uz"]["line_rms"] == pytest.approx(expected, abs=0.05e-3)
