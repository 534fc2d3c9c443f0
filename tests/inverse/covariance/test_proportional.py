"""An error in proportion to the model's rate, against its covariance by quadrature."""

from dataclasses import replace

import numpy as np
import pytest

import firedrake_visco as fv
from firedrake_visco.inverse.covariance.data_set import DataSet
from firedrake_visco.inverse.covariance.hyperparameters import estimate_covariance
from firedrake_visco.inverse.covariance.whitening import Whitening
from tests.inverse.covariance.test_errors import SIZES, gauges, in_time, jacobian_of
from tests.inverse.uncertainty.test_uncertainty import after_start
from tests.support import both_ranks, creeping_column

STATED = {"white": 2e-4, "proportional": 0.2, "proportional_time": 0.5}


def along_motion(times, model, size, time, parts=40):
    """The covariance of ∫ g dm by the midpoint rule. The model m starts from zero, and is linear between the times."""
    shares = (np.arange(parts) + 0.5) / parts
    intervals = np.diff(times, prepend=0)
    middles = (times[:, None] - intervals[:, None] * shares).ravel()
    sums = np.kron(np.tril(np.ones((len(times),) * 2)) * np.diff(model, prepend=0), np.full(parts, 1 / parts))
    return size**2 * sums @ np.exp(-np.abs(middles[:, None] - middles) / time) @ sums.T


def following(model, observed, errors):
    data = DataSet(observed, np.arange(len(observed)), errors)
    data.model = model.ravel()
    return data


@pytest.mark.parametrize("has_offset", [False, True])
@pytest.mark.parametrize("others", [{}, SIZES], ids=["alone", "beside other parts"])
def test_the_covariance_is_that_of_the_integral(has_offset, others):
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 3, 12))
    times[5] = times[4]
    model = random.normal(size=(2, 12)).cumsum(axis=1)
    observed = gauges(times, np.arange(2.0)[:, None], offsets=np.full(24, has_offset))
    sizes = others | {"proportional": 0.8, "proportional_time": 0.6}
    found = Whitening(following(model, observed, fv.Errors(per=1)), np.full(24, 0.3), sizes)

    # An offset takes up what has built up before the first reading.
    since_first = np.eye(12) - has_offset * np.eye(12)[0]
    slow = in_time(times, {name: others.get(name, 0) for name in ("random_walk", "drift")}, 0)
    expected = np.zeros((24, 24))
    for rows, own in zip((slice(12), slice(12, 24)), model, strict=True):
        straying = since_first @ (slow + along_motion(times, own, 0.8, 0.6, parts=100)) @ since_first.T
        expected[rows, rows] = in_time(times, others, 0.3) - slow + straying
    root = found.root_transposed(np.eye(24))
    assert root.T @ root == pytest.approx(expected, abs=2e-4)
    assert found.transposed(np.eye(24)) == pytest.approx(found(np.eye(24)).T, abs=1e-10)
    if not has_offset:
        assert found(root.T) == pytest.approx(np.eye(24), abs=1e-10)


def test_a_share_that_never_changes_is_one_factor_on_the_model():
    times = np.arange(1.0, 9)
    model = np.sin(times)
    data = following(model, gauges(times, np.zeros((1, 1)), reference_times=np.full(8, 0.5)), fv.Errors())
    root = Whitening(data, np.full(8, 0.1), {"proportional": 0.5, "proportional_time": 1e12}).root_transposed(np.eye(8))
    # All readings share the white noise of the reference date, and nothing else of it.
    assert root.T @ root == pytest.approx(0.25 * np.outer(model, model) + 0.01 * (np.eye(8) + 1))


def test_the_likeliest_size_and_time_are_those_that_made_the_errors():
    times = np.linspace(0.04, 4, 100)
    model = times + np.sin(3 * times)
    covariance = along_motion(times, model, 0.5, 0.4, parts=8) + 0.01**2 * np.eye(100)
    errors = (np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=(100, 30))).T
    data = following(np.tile(model, 30), gauges(times, np.arange(30.0)[:, None]), fv.Errors(proportional="fit"))
    parts = ["proportional", "proportional_time", "white"]
    found = estimate_covariance(data, parts, np.ones(3000), {}, errors.reshape(-1, 1), np.zeros((1, 1)))
    assert found.hyperparameters == pytest.approx({"proportional": 0.5, "proportional_time": 0.4}, rel=0.2)
    assert found.factor == pytest.approx(0.01, rel=0.1)


def of_both_gauges(times, model):
    """The rows of a run's two sensors take turns."""
    covariance = 2e-4**2 * np.eye(len(model))
    for gauge in range(2):
        covariance[gauge::2, gauge::2] += along_motion(times[gauge::2], model[gauge::2], 0.2, 0.5)
    return covariance


def straying_column(steps):
    rock, simulation = creeping_column(steps=steps)
    clean = after_start(simulation)
    clean = clean.select(clean.quantities == "ux")
    root = np.linalg.cholesky(of_both_gauges(clean.times, clean.values))
    return (
        rock,
        simulation,
        replace(clean, values=clean.values + root @ np.random.default_rng(0).normal(size=len(root))),
    )


@both_ranks
def test_the_fit_leaves_it_out_and_the_intervals_and_the_forecast_allow_for_it():
    rock, simulation, observed = straying_column(20)
    early = observed.times < 1.51
    observed = fv.Errors(**STATED).attach(observed)
    problem = fv.InverseProblem(simulation, observed, [rock.viscosity], validation_after=1.51)
    estimate = problem.solve()
    assert not any("stated noise" in warning for warning in estimate.warnings)
    with pytest.raises(fv.InputError, match="leave out the proportional error"):
        problem.sample(2)

    model = simulation.predict(observed).values
    residual = observed.values - model
    design = jacobian_of(simulation, rock.viscosity)
    covariance = of_both_gauges(observed.times, model)
    least_squares = np.linalg.pinv(design[early])
    posterior = least_squares @ covariance[early][:, early] @ least_squares.T
    deviations = np.sqrt(np.diag(posterior))
    assert least_squares @ residual[early] / deviations == pytest.approx(0, abs=0.02)
    assert estimate.standard_deviations["material.viscosity"]["layers"] == pytest.approx(
        deviations * rock.viscosity.detach().numpy(), rel=1e-2
    )

    # Kriging.
    gain = np.linalg.solve(covariance[early][:, early], covariance[early][:, ~early]).T
    lever = design[~early] - gain @ design[early]
    left = covariance[~early][:, ~early] - gain @ covariance[early][:, ~early] + lever @ posterior @ lever.T
    later = estimate.held_out[0]
    assert later.predicted == pytest.approx(model[~early] + gain @ residual[early], abs=1e-6)
    assert later.sigma == pytest.approx(np.sqrt(np.diag(left)), rel=1e-2)

    # Under a larger load the past differs a little from the fit's. That difference is no motion.
    heavier = creeping_column(steps=20, load=1.1)[1]
    forecast = estimate.forecast(heavier)
    rows = (forecast.times > 1.51) & (forecast.quantities == "ux")
    path = np.where(early, model, 1.1 * model - 0.1 * np.tile(model[early][-2:], 20))
    covariance = of_both_gauges(observed.times, path)
    gain = np.linalg.solve(covariance[early][:, early], covariance[early][:, ~early]).T
    assert forecast.values[rows] == pytest.approx(1.1 * model[~early] + gain @ residual[early], abs=1e-6)


def test_an_inversion_sizes_it():
    rock, simulation, observed = straying_column(60)
    errors = fv.Errors(white=2e-4, proportional="fit", proportional_time=0.5)
    (sizes,) = fv.InverseProblem(simulation, errors.attach(observed), [rock.viscosity]).solve().errors
    assert sizes["proportional"] == pytest.approx(0.2, rel=0.25)


def test_many_unknowns_are_told_that_their_intervals_leave_it_out(monkeypatch):
    monkeypatch.setattr("firedrake_visco.inverse.conclusion.MAX_EXACT_UNKNOWNS", 1)
    rock, simulation, observed = straying_column(8)
    estimate = fv.InverseProblem(simulation, fv.Errors(**STATED).attach(observed), [rock.viscosity]).solve()
    assert any("leave out the proportional error" in warning for warning in estimate.warnings)


def test_a_track_beside_it_keeps_its_own_weight():
    points = [(x, 1.0) for x in np.linspace(0.1, 0.9, 8)]
    rock, simulation = creeping_column(steps=4, sensors=points)
    clean = after_start(simulation)
    track = fv.Errors(white=1e-3, atmosphere=2e-3, length=0.3).attach(clean.select(clean.quantities == "uy"))
    single = clean.select((clean.quantities == "ux") & (clean.points[:, 0] == 0.1))

    def deviations(**more):
        observed = fv.join_observations([track, fv.Errors(white=1e-3, **more).attach(single)])
        estimate = fv.InverseProblem(simulation, observed, [rock.viscosity]).solve()
        return estimate.standard_deviations["material.viscosity"]["layers"]

    assert deviations(proportional=0.0, proportional_time=1.0) == pytest.approx(deviations(), rel=1e-6)


def test_the_size_is_a_share_whatever_the_quantity():
    assert fv.Errors(proportional="30 %").stated_sizes("uz", "") == {"proportional": pytest.approx(0.3)}
    with pytest.raises(fv.InputError, match="the proportional of uz"):
        fv.Errors(proportional="2 mm").stated_sizes("uz", "")
    with pytest.raises(fv.InputError, match="belongs to proportional"):
        fv.Errors(proportional_time=1.0)


def test_a_track_is_refused():
    observed = replace(gauges(np.arange(4.0), np.arange(10.0)[:, None] * [1, 0], "los"), source="track.csv")
    with pytest.raises(fv.InputError, match="track.csv: a proportional error is for single gauges"):
        DataSet(observed, np.arange(40), fv.Errors(proportional=0.5))
