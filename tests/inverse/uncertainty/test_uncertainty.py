"""Standard deviations, intervals, diagnoses and plans, against finite differences and repeated trials."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse.linalg

import firedrake_visco as fv
from firedrake_visco.inverse.uncertainty import posterior
from firedrake_visco.models.geometry.neighbours import neighbours
from problems import soft_body
from tests.models.flow.test_flow_gradients import aquifer, maxwell
from tests.support import both_ranks, creeping_column, long_on_two, on_two

TRUTH, NOISE = np.array([1.0, 2.0]), fv.Noise(absolute=0.005)


def after_start(simulation):
    sensors = simulation.run().sensors
    return sensors.select(sensors.times > 0)


def finite_differences(parameter, simulation):
    """(observations, entries): the derivative by each entry's logarithm."""
    values, columns = parameter.data.view(-1), []
    for entry, value in enumerate(values.tolist()):
        ends = []
        for factor in (np.exp(1e-5), np.exp(-1e-5), 1):
            values[entry] = value * factor
            ends.append(after_start(simulation).values)
        columns.append((ends[0] - ends[1]) / 2e-5)
    return np.transpose(columns)


@both_ranks
def test_deviations_correlations_and_bands_match_finite_differences():
    rock, simulation = creeping_column()
    clean = after_start(simulation)
    sigma = np.linspace(0.002, 0.008, len(clean))
    estimate = fv.InverseProblem(simulation, replace(NOISE.add_to(clean), sigma=sigma), [rock.viscosity]).solve()
    weighted = finite_differences(rock.viscosity, simulation) / sigma[:, None]
    covariance = np.linalg.inv(weighted.T @ weighted)
    spreads = np.sqrt(np.diag(covariance))
    assert estimate.standard_deviations["material.viscosity"]["layers"] == pytest.approx(
        spreads * rock.viscosity.value["layers"], rel=1e-6
    )
    assert estimate.correlations()[1] == pytest.approx(covariance / np.outer(spreads, spreads), abs=1e-6)
    future = fv.Simulation(simulation.model, [0, 3, 6], [[0.2, 0.9]])
    responses = finite_differences(rock.viscosity, future)
    band = np.sqrt(np.diag(responses @ covariance @ responses.T))
    assert estimate.forecast(future, errors=False).sigma[2:] == pytest.approx(band, rel=1e-6)
    noise = [np.median(sigma[clean.quantities == name]) for name in ("ux", "uy")]
    assert estimate.forecast(future).sigma[2:] == pytest.approx(np.hypot(band, np.tile(noise, 2)), rel=1e-6)


def coverage(made, assumed, trials):
    rock, simulation = creeping_column(steps=4)
    clean, held = after_start(simulation), 0
    for seed in range(trials):
        rock.viscosity.data[:] = 1.5
        low, high = (
            fv.InverseProblem(simulation, made.add_to(clean, seed), [rock.viscosity], assumed)
            .solve()
            .intervals["material.viscosity"]
        )
        held += (low["layers"] <= TRUTH) & (high["layers"] >= TRUTH)
    return held / trials


def test_intervals_mostly_hold_the_truth_in_a_few_trials():
    """Honest 95 % intervals miss more than three times in twenty with a chance of 1.6 %."""
    assert (coverage(NOISE, NOISE, 20) >= 0.85).all()


@pytest.mark.long
@pytest.mark.parametrize("assumed", [NOISE, None], ids=["stated", "estimated"])
def test_intervals_hold_the_truth_as_often_as_they_say(assumed):
    assert coverage(NOISE, assumed, 200) == pytest.approx([0.95, 0.95], abs=0.04)


def test_relative_noise_does_not_bias_the_fit():
    rock, simulation = creeping_column(steps=400)
    noise, clean = fv.Noise(relative=0.3), after_start(simulation)
    estimate = fv.InverseProblem(simulation, noise.add_to(clean), [rock.viscosity], noise).solve()
    misses = np.abs(np.array(rock.viscosity.value["layers"]) - TRUTH)
    assert (misses < 3 * np.array(estimate.standard_deviations["material.viscosity"]["layers"])).all()
    # Weights that followed the noisy data would shrink the fit by about twice the variance, 18 %.
    assert estimate.fits[0].predicted.sum() == pytest.approx(clean.values.sum(), rel=0.03)


def test_a_robust_loss_shrugs_off_outliers():
    def error(robust):
        rock, simulation = creeping_column(steps=30)
        noisy = NOISE.add_to(after_start(simulation))
        noisy.values[::12] += 1.0
        fv.InverseProblem(simulation, noisy, [rock.viscosity], fv.Noise(robust=robust)).solve()
        return np.abs(rock.viscosity.value["layers"] / TRUTH - 1).max()

    assert error(True) < error(False) / 10


@long_on_two
def test_pascals_do_not_drown_metres():
    """The viscosity acts on the motion alone, whose numbers are a billionth of the pressures'."""

    def consolidation(viscosity, permeability):
        rock, pores = (
            fv.Maxwell(lame=1e10, shear_modulus=1e10, viscosity=viscosity),
            fv.PoreSpace(permeability=permeability, biot_coefficient=0, biot_modulus=1e9),
        )
        boundaries = {"bottom": fv.Fixed(), "top": [fv.Traction([1e6, 0]), fv.PorePressure(1e6)]}
        return fv.Simulation(
            fv.SinglePhase(fv.grid([1, 1], [2, 4]), rock, pores, fv.Fluid(viscosity=1e-3), boundaries=boundaries),
            [0, 1, 2],
            [[0.4, 0.9]],
        )

    estimate = fv.InverseProblem(
        consolidation(3e10, 3e-13), after_start(consolidation(1e10, 1e-13)), ["material.viscosity", "flow.permeability"]
    ).solve("l-bfgs-b")
    assert list(estimate.values.values()) == pytest.approx([1e10, 1e-13], rel=1e-6, abs=0)


@long_on_two
def test_an_undetermined_combination_is_named():
    simulation = aquifer(maxwell(), 1.0)
    estimate = fv.InverseProblem(
        simulation,
        NOISE.add_to(after_start(simulation)),
        ["flow.permeability", "fluid.viscosity", "material.lame"],
        NOISE,
    ).solve()
    assert (
        "The data do not determine flow.permeability and fluid.viscosity separately, but at most their ratio."
        in estimate.warnings
    )
    assert [deviation is None for deviation in estimate.standard_deviations.values()] == [True, True, False]


def test_too_few_data_and_an_unfelt_unknown_show_no_precision():
    rock, simulation = creeping_column()
    estimate = fv.InverseProblem(simulation, after_start(simulation).select([-2]), [rock.viscosity]).solve()
    assert estimate.standard_deviations == {"material.viscosity": {"layers": [None, None]}}
    assert any("no more informative data (1) than unknowns (2)" in warning for warning in estimate.warnings)

    rock = fv.PowerLaw(
        lame=2.0, shear_modulus=1.0, viscosity=1.0, exponent=1.0, reference_stress=1.0, integrator="backward-euler"
    )
    sides = {"bottom": fv.Fixed(), "top": fv.Traction([0.1, -0.05])}
    simulation = fv.Simulation(fv.Solid(simulation.model.mesh, rock, boundaries=sides), [0, 1], "top")
    estimate = fv.InverseProblem(
        simulation, NOISE.add_to(after_start(simulation)), [rock.viscosity, rock.reference_stress], NOISE
    ).solve()
    assert estimate.standard_deviations["material.reference_stress"] is None
    assert any("material.reference_stress: the sensors feel it too little" in warning for warning in estimate.warnings)


def test_a_misfit_beyond_the_noise_is_flagged():
    rock, simulation = creeping_column(steps=30)
    clean = after_start(simulation)
    warnings = (
        fv.InverseProblem(
            simulation, replace(clean, values=clean.values + 0.05 * np.sin(3 * clean.times)), [rock.viscosity], NOISE
        )
        .solve()
        .warnings
    )
    assert "times the stated noise" in warnings[0]
    assert "follow one another in time" in warnings[1]


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda data: {"values": 1000 * data.values}, "Check its units"),
        (lambda data: {"values": -data.values}, "opposite signs"),
        (lambda data: {"points": data.points * [1, 0]}, "on a fixed side"),
        (lambda data: {"times": data.times - data.times.min()}, "at rest at time zero"),
    ],
)
def test_a_slip_in_the_data_is_named_first(slip, words):
    rock, simulation = creeping_column()
    data = (sensors := simulation.run().sensors).select(sensors.times > 0)
    unknown = fv.Unknown(rock.viscosity, bounds=(0.5, 3))
    estimate = fv.InverseProblem(simulation, replace(data, **slip(data)), [unknown], fv.Noise(1e-3)).solve()
    assert words in estimate.warnings[not estimate.converged]
    estimate.forecast(simulation)
    assert "band rests on the same fit" in estimate.warnings[-1]


@both_ranks
@pytest.mark.parametrize("cells", [30, 60])
def test_priors_do_not_depend_on_the_mesh(cells):
    mesh = fv.grid([3, 3], [cells, cells])
    graph = neighbours(mesh, fv.Property(fv.Cells(np.ones(cells**2))))
    root, _ = fv.Smoothness(length=1.0).terms(cells**2, lambda: graph)
    middle = np.arange(cells**2) == np.linalg.norm(mesh.cell_centers - 1.5, axis=1).argmin()
    assert np.sum(scipy.sparse.linalg.spsolve(root.T.tocsc(), middle * 1.0) ** 2) == pytest.approx(1, abs=0.06)
    matrix, corners = fv.TotalVariation().terms(cells**2, lambda: graph)
    step = (mesh.cell_centers[:, 0] > 1.5) * 1.0
    assert np.abs(matrix @ step)[np.isfinite(corners)] @ corners[np.isfinite(corners)] == pytest.approx(1)


@long_on_two
def test_the_low_rank_posterior_agrees_with_the_exact_one(monkeypatch):
    mesh = fv.grid([1000, 1000], [10, 10])
    rock = fv.Elastic(young_modulus=fv.Cells(np.full(100, 1e10)), poisson_ratio=0.25)
    simulations = list(soft_body.loadings(mesh, rock))[:2]
    problem = fv.InverseProblem(
        simulations,
        [after_start(item) for item in simulations],
        [fv.Unknown(rock.young_modulus, prior=fv.Smoothness(0.5))],
        fv.Noise(1e-3),
    )
    exact = problem.solve().standard_deviations["material.young_modulus"]["cells"]
    monkeypatch.setattr(posterior, "MAX_EXACT_UNKNOWNS", 0)
    assert problem.solve().standard_deviations["material.young_modulus"]["cells"] == pytest.approx(exact, rel=0.1)
    assert np.min(exact) < 0.5 * 0.5e10, "the data should halve the prior's spread somewhere"


@pytest.mark.long
@pytest.mark.parametrize("prior", ["smooth", on_two("total-variation")])
def test_a_buried_soft_body_is_found(prior, monkeypatch):
    monkeypatch.setattr(soft_body, "NOISE", fv.Noise(3e-4))
    estimate, center = soft_body.invert(20, prior, data_cells=30)
    assert estimate.converged
    assert np.linalg.norm(center - soft_body.BODY) < soft_body.RADIUS / 2


@both_ranks
def test_chosen_sensors_beat_random_layouts():
    candidates = np.random.default_rng(0).uniform(size=(40, 2))
    rock, simulation = creeping_column((1.0, 2.0, 0.5, 1.5), sensors=candidates)
    plan = fv.choose_sensors(simulation, [rock.viscosity], 4, NOISE)
    responses = finite_differences(rock.viscosity, simulation).reshape(8, 40, 2, 4) / 0.005

    def variance(chosen):
        rows = responses[:, chosen].reshape(-1, 4)
        return np.trace(np.linalg.inv(rows.T @ rows + np.eye(4) / 9)) / 4

    ours = variance([np.linalg.norm(candidates - point, axis=1).argmin() for point in plan.points])
    assert plan.variance == pytest.approx(ours, rel=1e-5)
    assert all(ours < variance(np.random.default_rng(seed).choice(40, 4, replace=False)) for seed in range(100))


@pytest.mark.long
def test_an_injection_signal_added_to_real_satellite_data_is_recovered_or_flagged(shared_data):
    real = fv.read_egms(next((shared_data / "insar").glob("EGMS_L2b_*.zip")), spacing=400, surface=1500.0, noise="3 mm")
    corner = np.append(real.points[:, :2].min(axis=0) - 500, 0)
    real, size = (
        replace(real, points=real.points - corner),
        np.append(np.ptp(real.points[:, :2], axis=0) + 1000, 1500),
    )
    well = fv.Well(size * [0.5, 0.5, 0.3], rate=0.02)
    model = fv.SinglePhase(
        fv.grid(size, [6, 6, 3]),
        fv.Elastic(young_modulus=5e9, poisson_ratio=0.25),
        fv.PoreSpace(permeability=1e-16, biot_modulus=1e10),
        fv.Fluid(viscosity=1e-3),
        boundaries={"bottom": fv.Fixed(), "top": fv.PorePressure(0)},
        wells={"injector": well},
    )
    simulation = fv.Simulation(model, np.linspace(0, real.times.max(), 11))
    signal = simulation.predict(real)
    well.value.data *= 2
    estimate = fv.InverseProblem(simulation, replace(real, values=real.values + signal.values), [well.value]).solve()
    assert well.value.item() == pytest.approx(0.02, rel=0.25)
    # The ground's own motion is no independent noise, and the user must be told.
    assert any("intervals are too narrow" in warning for warning in estimate.warnings)

    estimate = fv.InverseProblem(simulation, fv.Noise().add_to(signal), [well.value]).solve()
    assert abs(well.value.item() - 0.02) < 3 * estimate.standard_deviations["wells.injector.rate"] < 0.002
    assert not estimate.warnings


@both_ranks
@pytest.mark.parametrize("cells", [80, 240])
def test_many_unknowns_with_few_readings_get_their_exact_posterior(cells):
    """A column's shortening above a height is the sum of its layers', so the Jacobian is known."""
    rock = fv.Elastic(uniaxial_compressibility=fv.Layers([1e-10] * cells), poisson_ratio=0.25)
    boundaries = {"bottom": fv.Fixed(), "top": fv.NormalPressure(1e6)}
    model = fv.Solid(fv.grid([float(cells)], [cells], geometry="column"), rock, boundaries=boundaries)
    heights = np.array([0.25, 0.5, 1]) * cells
    observed = fv.Observations(np.ones(3), heights[:, None], np.full(3, "uz"), -1e-4 * heights * [1.3, 1.0, 1.1])
    unknown = fv.Unknown(rock.uniaxial_compressibility, prior=fv.Prior(0.5))
    estimate = fv.InverseProblem(fv.Simulation(model, [0, 1]), observed, [unknown], fv.Noise(1e-4)).solve()
    values = np.array(rock.uniaxial_compressibility.value["layers"])
    jacobian = -1e6 * values * (np.arange(cells)[::-1] < heights[:, None]) / 1e-4
    misfit = jacobian.sum(axis=1) - observed.values / 1e-4
    gradient = jacobian.T @ misfit + np.log(values / 1e-10) / 0.5**2
    covariance = np.linalg.inv(jacobian.T @ jacobian + np.eye(cells) / 0.5**2)
    assert gradient @ covariance @ gradient < 0.5
    (deviations,) = estimate.standard_deviations.values()
    np.testing.assert_allclose(deviations["layers"], values * np.sqrt(np.diag(covariance)), rtol=1e-7)
