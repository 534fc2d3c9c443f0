"""The best plan, against linear programming and closed forms."""

import os
import signal
from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from mpi4py import MPI

import firedrake_visco as fv
from benchmarks import plans
from firedrake_visco.inverse.plans.outlook import Outlook
from firedrake_visco.inverse.plans.search import PlanSearch
from firedrake_visco.models.recording.observation_operator import ObservationOperator
from problems import pumping
from tests.support import EXAMPLES, WORLD, long_case, relative_error, series, two_ranks

YEAR = pumping.YEAR
LOAD = "boundary.top.normal_pressure"
# Of the column's rock, whose Young's modulus is 10 GPa.
CONSTRAINED_MODULUS = 12e9
HEADS = fv.Threshold("head", below=-pumping.DRAWDOWN)
PUMPS = fv.Decision("wells", bounds=(-pumping.MOST, 0))


def column(load=1e6, times=(0, 1), modulus=10e9, **options):
    rock = fv.Elastic(young_modulus=modulus, poisson_ratio=0.25)
    boundaries = {"bottom": fv.Fixed(), "top": fv.NormalPressure(load)}
    model = fv.Solid(fv.grid([100.0], [4], geometry="column"), rock, boundaries=boundaries)
    return fv.Simulation(model, times, sensors="top", **options)


def heaviest(simulation, shortening=0.01, decision=LOAD, **options):
    return fv.optimize(simulation, decision, fv.Threshold("uz", below=-shortening), maximize=LOAD, **options)


@pytest.mark.parametrize("periods", [3, long_case(20)])
def test_a_linear_aquifer_gets_the_volume_of_linear_programming(periods):
    simulation = pumping.aquifer(periods)
    volume, _ = pumping.by_linear_programming(simulation)
    looser, _ = pumping.by_linear_programming(simulation, drawdown=1.001 * pumping.DRAWDOWN)
    optimum = fv.optimize(simulation, PUMPS, HEADS)
    assert optimum.converged
    assert optimum.volume == pytest.approx(volume, rel=1e-4)
    assert simulation.run().sensors.values.min() == pytest.approx(-pumping.DRAWDOWN, rel=1e-4)
    assert optimum.limits[0]["gain"] == pytest.approx((looser - volume) / (0.001 * pumping.DRAWDOWN), rel=1e-2)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_random_guesses_and_bounds_reach_the_same_volume(seed):
    random = np.random.default_rng(seed)
    simulation = pumping.aquifer(3, conductivity=10 ** random.uniform(-5.5, -4))
    most = 10 ** random.uniform(-2.5, 0)
    volume, _ = pumping.by_linear_programming(simulation, most)
    for name in pumping.WELLS:
        simulation.parameters[f"wells.{name}.rate"].data[:] = -(10 ** random.uniform(-6, 0))
    assert fv.optimize(simulation, fv.Decision("wells", (-most, 0)), HEADS).volume == pytest.approx(volume, rel=1e-3)


@pytest.mark.long
def test_thousands_of_limits_take_a_few_sweeps(monkeypatch):
    sweeps = []
    for name in ("tangent", "adjoint"):
        sweep = getattr(ObservationOperator, name)
        monkeypatch.setattr(ObservationOperator, name, lambda *given, n=name, s=sweep: sweeps.append(n) or s(*given))
    simulation = pumping.aquifer(3, steps=10)
    simulation.model.mesh.add_region("all", x=[0, 5000])
    optimum = fv.optimize(simulation, PUMPS, replace(HEADS, region="all"))
    assert set(sweeps) == {"tangent"} and len(sweeps) < 12
    everywhere = fv.Simulation(
        simulation.model, simulation.times, fv.Sensors(simulation.model.mesh.cell_centers, "head")
    )
    assert optimum.volume == pytest.approx(pumping.by_linear_programming(everywhere)[0], rel=1e-4)

    # With few limits and many values, the adjoint is the cheaper sweep.
    sweeps.clear()
    single = fv.Simulation(simulation.model, simulation.times[::10], fv.Sensors([[2250, 2750]], "head"))
    assert fv.optimize(single, PUMPS, HEADS).volume == pytest.approx(pumping.by_linear_programming(single)[0], rel=1e-4)
    assert set(sweeps) == {"adjoint"}


@pytest.mark.parametrize(("spread", "confidence"), [(0.05, 0.95), (0.4, 0.95), (0.2, 0.99), (0.2, 0.5)])
def test_an_uncertain_modulus_gets_the_margin_of_the_closed_form(spread, confidence):
    doubt = fv.Unknown("material.young_modulus", prior=fv.Prior(spread))
    optimum = heaviest(column(), unknowns=[doubt], confidence=confidence, draws=0)
    certain = CONSTRAINED_MODULUS * 0.01 / 100
    assert optimum.objective_if_known == pytest.approx(certain, rel=1e-6)
    assert optimum.objective == pytest.approx(certain * np.exp(-scipy.special.ndtri(confidence) * spread), rel=5e-4)
    assert optimum.limits[0]["chance"] == pytest.approx(1 - confidence, abs=1e-3)


@pytest.mark.long
def test_a_fitted_modulus_gets_its_margin_and_the_past_is_left_alone():
    """The data's white noise is no part of the margin, but for what it leaves unknown of the modulus."""
    times = np.arange(9.0)
    noise = fv.Noise(absolute=2e-3, independent=True)
    data = noise.add_to(column(times=times[:5]).run().sensors.select(slice(1, None)), seed=1)
    estimate = fv.InverseProblem(column(times=times[:5], modulus=5e9), data, ["material.young_modulus"], noise).solve()
    optimum = heaviest(column(times=times), 0.02, fv.Decision(LOAD, periods=2), estimate=estimate, draws=400)

    shortening = -data.values.mean()
    spread = 2e-3 / np.sqrt(4) / shortening
    expected = 1e6 * 0.02 / shortening * np.exp(-scipy.special.ndtri(0.95) * spread)
    assert optimum.begin == 4 and optimum.times[LOAD] == [0, 4, 6, 8]
    np.testing.assert_allclose(optimum.values[LOAD], [1e6, 1e6, expected, expected], rtol=5e-4)
    assert optimum.draws == 400 and 0.02 < optimum.share_passing < 0.09
    assert not optimum.warnings


@pytest.mark.long
def test_the_models_error_widens_the_margin_as_it_does_the_forecasts_band():
    times = np.arange(41.0)
    clean = column(times=times[:31]).run().sensors.select(slice(1, None))
    random = np.random.default_rng(0)
    errors = 2e-4 * random.standard_normal(30).cumsum() + 1e-4 * random.standard_normal(30)
    data = fv.Errors(white=1e-4, random_walk=2e-4, per=1.0).attach(replace(clean, values=clean.values + errors))
    estimate = fv.InverseProblem(column(times=times[:31]), data, ["material.young_modulus"]).solve()
    optimum = heaviest(column(times=times), 0.012, estimate=estimate, draws=0)
    forecast = estimate.forecast(optimum.simulation)
    without_noise = np.sqrt(forecast.sigma[-1] ** 2 - 1e-4**2)
    assert without_noise > 2e-4 * np.sqrt(10)
    assert forecast.values[-1] - scipy.special.ndtri(0.95) * without_noise == pytest.approx(-0.012, rel=2e-3)


@pytest.mark.parametrize("beds", [2, long_case(4), long_case(8)])
def test_the_plan_spreads_its_risk_over_the_beds(beds):
    """On the likeliest rock, any split of the drawdown would do. Equal ones have the narrowest band."""
    mesh = fv.grid([100.0], [8], geometry="column")
    edges = np.linspace(0, 100, beds + 1)
    for number in range(beds):
        mesh.add_region(f"bed{number}", z=edges[number : number + 2])
    rock = fv.Elastic(young_modulus=fv.Layers([10e9] * beds), poisson_ratio=0.25)
    heads = {f"bed{number}": fv.Head(-1 - 100 * (number == 0)) for number in range(beds)}
    model = fv.Solid(mesh, rock, boundaries={"bottom": fv.Fixed()}, pressure=heads, fluid_weight=1e4)
    simulation = fv.Simulation(model, [0, 1], [fv.Sensors(edges[1:, None] - 1, "head"), fv.Sensors("top", "uz")])
    doubt = fv.Unknown("material.young_modulus", prior=fv.Prior(0.2))
    free = fv.Decision("pressure", bounds=(-2000, 0))
    optimum = fv.optimize(simulation, free, fv.Threshold("uz", below=-0.01), minimize="head", unknowns=[doubt], draws=0)
    expected = -CONSTRAINED_MODULUS * 0.01 / 100 / 1e4 * np.exp(-scipy.special.ndtri(0.95) * 0.2 / np.sqrt(beds))
    assert optimum.converged
    assert optimum.objective == pytest.approx(expected, rel=2e-3)


def test_a_rate_of_change_holds_from_the_last_value_that_is_held():
    series_of_loads = fv.History([0, 2, 4, 6, 8], [1e5] * 5)
    decision = fv.Decision(LOAD, rate_of_change=2e5)
    optimum = heaviest(column(series_of_loads, np.arange(9.0)), decision=decision, after=2)
    np.testing.assert_allclose(optimum.values[LOAD], [1e5, 1e5, 5e5, 9e5, 1.2e6], rtol=1e-5)
    assert optimum.objective == pytest.approx(np.mean([3e5, 7e5, 1.05e6]), rel=1e-5)


def test_a_threshold_on_a_rate_holds_between_the_times():
    threshold = fv.Threshold("uz", below=-1e-3, rate=True)
    simulation = column(fv.History([0, 2, 6], [0, 0, 0]), [0, 1, 2, 6])
    optimum = fv.optimize(simulation, fv.Decision(LOAD, (0, 1e9)), threshold, minimize="uz")
    np.testing.assert_allclose(optimum.values[LOAD], CONSTRAINED_MODULUS / 100 * 1e-3 * np.array([0, 2, 6]), rtol=1e-5)
    assert optimum.objective == pytest.approx(-6e-3)


@pytest.mark.long
def test_a_plan_ends_when_told_and_its_limits_go_on():
    simulation = pumping.aquifer(1, steps=10)
    decision = replace(PUMPS, key="wells.A.rate", periods=2)
    optimum = fv.optimize(simulation, decision, replace(HEADS, below=-30), after=YEAR, until=3 * YEAR)
    assert optimum.times["wells.A.rate"] == pytest.approx(YEAR * np.array([0, 1, 2, 3]))
    assert optimum.values["wells.A.rate"][::3] == [-0.01, -0.01]
    assert optimum.simulation.run().sensors.values.min() == pytest.approx(-30, rel=1e-4)
    assert simulation.parameters["wells.A.rate"].value == [-0.01]


def test_limits_that_no_plan_can_keep_are_named():
    thresholds = [fv.Threshold("uz", below=-0.01, name="deep"), fv.Threshold("uz", above=-0.02, name="shallow")]
    with pytest.raises(fv.InputError, match=r"No plan keeps.*thresholds\.deep.*; and thresholds\.shallow"):
        fv.optimize(column(), LOAD, thresholds, maximize=LOAD)
    simulation = column()
    with pytest.raises(fv.InputError, match=r"uz below -0.01 m\) at \(100\) and t = 1 s, by 0.00667 m"):
        heaviest(simulation, decision=fv.Decision(LOAD, (2e6, 3e6)))
    doubt = fv.Unknown("material.young_modulus", prior=fv.Prior(0.3))
    with pytest.raises(fv.InputError, match="On the likeliest rock a plan would keep them"):
        heaviest(column(), decision=fv.Decision(LOAD, (1e6, 3e6)), unknowns=[doubt])


def test_a_goal_that_nothing_bounds_is_named():
    with pytest.raises(fv.InputError, match=f"Nothing bounds the goal, {LOAD}: no limit stops {LOAD}"):
        fv.optimize(column(), LOAD, fv.Threshold("uz", above=0.01), maximize=LOAD)
    with pytest.raises(fv.InputError, match=r"Nothing bounds the goal, volume: no limit stops wells\.A\.rate at t = 0"):
        fv.optimize(pumping.aquifer(2), "wells.A", [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": "boundary.top.normal"}, "Did you mean.*normal_pressure"),
        ({"free": "material"}, "neither the control of a well, nor a load"),
        ({"maximize": "volume"}, "none is freed"),
        ({"maximize": "height"}, "no volume, freed key or quantity"),
        ({"minimize": "uz"}, "either maximize or minimize"),
        ({"confidence": 95}, "at least 0.5 and below 1"),
        ({"after": 1}, "Let it go on for longer"),
        ({"free": fv.Decision(LOAD, periods=2)}, "2 periods need as many steps"),
        ({"thresholds": fv.Threshold("head", below=0)}, 'does not compute "head"'),
        ({"thresholds": fv.Threshold("uz", below=0, region="clay")}, 'no region "clay"'),
        ({"thresholds": fv.Threshold("uz", below=0, stations=["A"])}, '"A" does not report uz'),
        ({"unknowns": ["material.young_modulus"]}, "Give it a spread"),
        ({"unknowns": [fv.Unknown(LOAD, prior=fv.Prior(0.1))]}, "is an unknown too"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    arguments = {"free": LOAD, "thresholds": fv.Threshold("uz", below=-0.01), "maximize": LOAD} | options
    with pytest.raises(fv.InputError, match=message):
        fv.optimize(column(), **arguments)


@pytest.mark.long
@pytest.mark.parametrize("guess", [-0.001, -0.05])
def test_an_interrupted_search_keeps_a_plan_within_the_limits(monkeypatch, guess):
    """It stops at the best plan for certain rock, which lacks its margin."""
    accept = PlanSearch._accept
    monkeypatch.setattr(PlanSearch, "_accept", lambda *given: os.kill(os.getpid(), signal.SIGINT) or accept(*given))
    simulation = pumping.aquifer(3)
    certain, _ = pumping.by_linear_programming(simulation)
    for name in pumping.WELLS:
        simulation.parameters[f"wells.{name}.rate"].data[:] = guess
    doubt = fv.Unknown("flow.conductivity", prior=fv.Prior(0.1))
    optimum = fv.optimize(simulation, PUMPS, HEADS, unknowns=[doubt])
    assert not optimum.converged and "interrupted" in optimum.warnings[0]
    assert 0.6 * certain < optimum.volume < certain
    for factor in np.exp(0.1 * scipy.special.ndtri(np.array([0.05, 0.95]))):
        simulation.parameters["flow.conductivity"].data.fill_(2e-5 * factor)
        assert simulation.run().sensors.values.min() > -1.002 * pumping.DRAWDOWN


@pytest.mark.long
def test_the_search_backs_away_from_plans_on_which_the_solver_fails(monkeypatch):
    readings = Outlook.readings

    def failing(self, plan, *given, **options):
        if plan.max() > 1.15e6:
            raise fv.SolverError("The step failed.")
        return readings(self, plan, *given, **options)

    monkeypatch.setattr(Outlook, "readings", failing)
    optimum = heaviest(column())
    assert 1e6 < optimum.objective <= 1.15e6
    assert not optimum.converged and "the model fails beyond this plan" in optimum.reason


@pytest.mark.long
def test_a_well_under_pressure_control_moves_the_volume_of_its_log():
    def build(pressure):
        mesh = fv.grid([5000.0, 5000.0], [10, 10], thickness=50.0)
        pores = fv.PoreSpace(conductivity=2e-5, specific_storage=1e-4)
        wells = {"A": fv.Well([2250, 2250], bottom_hole_pressure=pressure)}
        model = fv.SinglePhase(mesh, None, pores, fv.Fluid(viscosity=1e-3), wells=wells)
        return fv.Simulation(model, np.linspace(0, YEAR, 5), fv.Sensors([[750, 750]], ["head"]))

    trial = build(-1e5).run()
    factor = -2 / series(trial.sensors, "head").min()
    optimum = fv.optimize(build(-1e5), "wells", fv.Threshold("head", below=-2))
    assert optimum.values["wells.A.bottom_hole_pressure"] == pytest.approx(-1e5 * factor, rel=1e-5)
    assert optimum.volume == pytest.approx(-factor * trial.wells["A"]["volume"][-1], rel=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("zero", [0.05, -0.05])
def test_a_gauges_zero_is_no_motion_of_the_ground(zero):
    times = np.arange(9.0)
    ramp = fv.History([0, 4, 8], [0, 1e6, 1e6])
    clean = column(ramp, times[:5]).run().sensors
    data = replace(clean, values=clean.values + zero, sigma=np.full(5, 1e-6), offsets=np.ones(5, dtype=bool))
    estimate = fv.InverseProblem(column(ramp, times[:5], 5e9), data, ["material.young_modulus"]).solve()
    assert heaviest(column(ramp, times), estimate=estimate, draws=0).values[LOAD][-1] == pytest.approx(1.2e6, rel=1e-3)


def clay(preconsolidation=5e4):
    """Its head has fallen by 3 m, at which the likeliest clay is still elastic."""
    mesh = fv.grid([30.0], [6], geometry="column")
    mesh.add_region("aquifer", z=[0, 30])
    values = {"virgin_modulus": 1e7, "preconsolidation": preconsolidation}
    rock = fv.preset("preconsolidated", young_modulus=2e8, poisson_ratio=0.25, **values)
    heads = {"aquifer": fv.Head(fv.History([0, 1, 2], [0, -3, -3]))}
    model = fv.Solid(mesh, rock, boundaries={"bottom": fv.Fixed()}, pressure=heads, fluid_weight=1e4)
    return fv.Simulation(model, [0, 1, 2], "top")


@pytest.mark.long
def test_a_doubt_that_the_tangent_cannot_see_gets_its_margin_from_the_draws():
    head = "pressure.aquifer.head"
    doubt = fv.Unknown("material.preconsolidation", prior=fv.Prior(0.25))
    limit = fv.Threshold("uz", below=-6e-3)
    optimum = fv.optimize(clay(), head, limit, minimize=head, unknowns=[doubt], after=1, draws=400)
    assert optimum.converged and not optimum.warnings

    def sinks(preconsolidation):
        optimum.simulation.parameters["material.preconsolidation"].data.fill_(preconsolidation)
        return optimum.simulation.run().sensors.values[-1] - limit.below

    chance = scipy.special.ndtr(np.log(scipy.optimize.brentq(sinks, 1e4, 1e5) / 5e4) / 0.25)
    assert 0.025 < chance < 0.085


@pytest.mark.long
def test_a_limit_that_does_not_respond_at_first_is_found():
    head = "pressure.aquifer.head"
    threshold = fv.Threshold("plastic_shortening", above=1e-5, region="aquifer")
    optimum = fv.optimize(clay(), head, threshold, minimize=head, after=1)
    plastic_compliance = 1 / 1e7 - 1 / 2.4e8
    assert optimum.converged
    assert optimum.values[head][-1] == pytest.approx(-(5e4 + 1e-5 / plastic_compliance) / 1e4, rel=1e-3)


def injector(**control):
    mesh = fv.grid([1000.0, 1000.0], [5, 5], thickness=20.0)
    pores = fv.PoreSpace(permeability=1e-14, biot_modulus=1e8)
    options = {"boundaries": {"right": fv.PressureChange(0)}, "wells": {"X": fv.Well([300, 500], **control)}}
    model = fv.SinglePhase(mesh, None, pores, fv.Fluid(viscosity=1e-3), initial_pressure=15e6, **options)
    return fv.Simulation(model, np.linspace(0, 4 * YEAR, 9), fv.Sensors([[500, 500]], ["pressure"]))


@pytest.mark.long
@pytest.mark.parametrize(
    ("key", "guesses", "options"),
    [
        ("bottom_hole_pressure", [[17e6, 19e6], [14e6, 14e6], [17e6, 15e6]], {"injects": True}),
        ("rate", [[1e-4, 1e-4], [1e-4, 6e-4], [1.0, 1.0], [1e-10, 1e-10]], {"pressure_limit": 17e6}),
    ],
)
def test_a_well_that_is_closed_or_at_its_limit_under_the_guess_gets_the_same_plan(key, guesses, options):
    wells = [{key: fv.Schedule([0, 2 * YEAR], guess), **options} for guess in guesses]
    limit = fv.Threshold("pressure", above=15.2e6)
    volumes = [fv.optimize(injector(**well), "wells", limit).volume for well in wells]
    np.testing.assert_allclose(volumes, volumes[0], rtol=1e-3)


@pytest.mark.long
def test_a_limit_that_is_passed_before_the_plan_can_act_gets_a_warning():
    simulation = injector(rate=fv.Schedule([0, 3 * YEAR], [1e-3, 1e-4]))
    limit = fv.Threshold("bottom_hole_pressure", above=19e6)
    (warning,) = fv.optimize(simulation, "wells", limit, after=YEAR).warnings
    assert "already pass thresholds.bottom_hole_pressure" in warning
    planned = fv.optimize(simulation, fv.Decision("wells", periods=3), limit, after=YEAR)
    assert not planned.warnings
    assert planned.simulation.run().wells["X"]["bottom_hole_pressure"][2:].max() == pytest.approx(19e6, rel=1e-4)


@pytest.mark.long
def test_what_was_written_holds_again_once_the_plan_ends():
    optimum = heaviest(column(6e5, np.arange(9.0)), decision=fv.Decision(LOAD, periods=2), until=4)
    np.testing.assert_allclose(optimum.simulation.run().sensors.values[4:], [-0.01, *[-0.005] * 4], rtol=1e-5)
    late = injector(rate=fv.Schedule([3 * YEAR], [1e-4]))
    limit = fv.Threshold("bottom_hole_pressure", above=19e6)
    optimum = fv.optimize(late, fv.Decision("wells", periods=2), limit, until=2 * YEAR)
    assert optimum.values["wells.X.rate"][2:] == [0, 1e-4]


@pytest.mark.long
def test_the_true_rock_of_100_sites_passes_the_limit_as_seldom_as_planned():
    assert 1 <= np.sum(plans.true_margins(range(100)) < 0) <= 10


@pytest.mark.long
def test_the_co2_example_keeps_its_limits_and_beats_constant_rates(tmp_path):
    case = plans.store(tmp_path)
    optimum = case.optimize(draws=0)
    assert optimum.converged and optimum.limits[0]["binds"]
    assert abs(plans.excess(case, optimum)) < 0.005
    assert optimum.mass > 1.1 * plans.store(tmp_path, periods=1).optimize(draws=0).mass


@pytest.mark.long
@two_ranks
def test_two_ranks_find_the_co2_plan_of_one():
    found = []
    for comm in (MPI.COMM_SELF, WORLD):
        case = fv.Case(EXAMPLES / "co2_plan.toml")
        case._builder._comm = comm
        found.append(list(case.optimize(draws=0).values.values()))
    assert relative_error(*found) < 1e-4


@two_ranks
def test_two_ranks_find_the_plan_of_one():
    found = []
    for comm in (MPI.COMM_SELF, WORLD):
        doubt = fv.Unknown("flow.conductivity", prior=fv.Prior(0.2))
        optimum = fv.optimize(pumping.aquifer(3, comm=comm), PUMPS, HEADS, unknowns=[doubt], draws=5)
        found.append(list(optimum.values.values()))
    assert relative_error(*found) < 1e-6
