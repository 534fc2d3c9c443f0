"""The error of cells and steps in the likelihood, the prior of a network's weights, its band and its formula."""

import json
from dataclasses import replace

import firedrake
import numpy as np
import pytest
from firedrake import COMM_WORLD, Ensemble

import firedrake_visco as fv
from firedrake_visco.common.runtime import machine
from firedrake_visco.inverse.covariance.roughness import are_noisy
from firedrake_visco.models.geometry.remeshing import coarsened, refined
from firedrake_visco.models.recording.discretization import Refinements
from tests.support import both_ranks, long_on_two, relative_error, two_ranks, write

SPRING = {"young_modulus": 10e9, "poisson_ratio": 0.25}
PORES = {"biot_modulus": 1e10}
NOISE = fv.Noise(absolute=2e-6)


def terzaghi(permeability=1e-16, cells=4, steps=8, comm=COMM_WORLD):
    """So coarse that its settlement errs by many times the noise."""
    model = fv.SinglePhase(
        fv.grid([20.0], [cells], geometry="column", comm=comm),
        fv.Elastic(**SPRING),
        fv.PoreSpace(permeability=permeability, **PORES),
        fv.Fluid(viscosity=1e-3),
        boundaries={"bottom": fv.Fixed(), "top": [fv.NormalPressure(1e6), fv.PressureChange(0.0)]},
        stabilization=False,
    )
    return fv.Simulation(model, np.linspace(0, 4e5, steps + 1), fv.Sensors("top", ["uz"]))


def exact_settlement(times):
    """Terzaghi's series, for a constrained modulus of 12 GPa."""
    storage = 1 / 1e10 + 1 / 12e9
    odd = np.pi / 2 * np.arange(1, 400, 2)[:, None]
    undrained = (2 / odd**2 * np.exp(-(odd**2) * 1e-13 / storage * times / 20**2)).sum(axis=0)
    return -20 * 1e6 / 12e9 * (1 - undrained / (12e9 * storage))


def measured(simulation):
    sensors = simulation.run().sensors
    sensors = sensors.select(sensors.times > 0)
    return NOISE.add_to(replace(sensors, values=exact_settlement(sensors.times)))


def permeability_of(simulation, data, mesh_error):
    estimate = fv.InverseProblem(simulation, data, ["flow.permeability"], NOISE, mesh_error=mesh_error).solve()
    return estimate.values["flow.permeability"] / 1e-16, estimate.standard_deviations["flow.permeability"] / 1e-16


@both_ranks
def test_a_coarse_model_finds_the_permeability_of_the_closed_form():
    data = measured(terzaghi())
    biased, deviation = permeability_of(terzaghi(), data, mesh_error=False)
    assert abs(biased - 1) > 8 * deviation
    found, deviation = permeability_of(terzaghi(), data, mesh_error=True)
    assert abs(found - 1) < min(2 * deviation, abs(biased - 1) / 2)


@two_ranks
def test_groups_of_ranks_find_what_one_group_does():
    ensemble = Ensemble(COMM_WORLD, 1)
    together = [terzaghi(steps=steps) for steps in (8, 12)]
    data = list(map(measured, together))
    own = terzaghi(steps=(8, 12)[COMM_WORLD.rank], comm=ensemble.comm)
    apart = fv.InverseProblem(own, data[COMM_WORLD.rank], ["flow.permeability"], NOISE, ensemble, mesh_error=True)
    expected = fv.InverseProblem(together, data, ["flow.permeability"], NOISE, mesh_error=True).solve().values
    assert apart.solve().values == pytest.approx(expected, rel=1e-5, abs=0)


def test_data_of_the_same_mesh_lose_nothing():
    simulation = terzaghi(steps=40)
    data = NOISE.add_to(simulation.run().sensors)
    estimate = fv.InverseProblem(simulation, data, ["flow.permeability"], NOISE, mesh_error=True).solve()
    assert estimate.values["flow.permeability"] == pytest.approx(1e-16, rel=0.02)
    assert estimate.values["mesh_error.cells"] == pytest.approx(0, abs=0.3)


def test_the_gradient_has_the_corrections_share():
    problem = fv.InverseProblem(terzaghi(), measured(terzaghi()), ["flow.permeability"], NOISE, mesh_error=True)
    problem.solve(max_iterations=0, uncertainty=False)
    assert problem._search.scaling.size == 3
    assert problem.taylor_rate() > 1.9


def test_held_out_values_and_forecasts_are_corrected_too():
    simulation = terzaghi(steps=16)
    data = measured(simulation)
    options = {"mesh_error": True, "validation_after": 2e5}
    estimate = fv.InverseProblem(simulation, data, ["flow.permeability"], NOISE, **options).solve()
    forecast = estimate.forecast(terzaghi(steps=16))
    misses = np.abs(forecast.values - exact_settlement(forecast.times))[1:]
    assert (misses < 3 * forecast.sigma[1:]).all()
    assert forecast.values[9:] == pytest.approx(estimate.held_out[0].predicted, rel=1e-4)
    assert not estimate.warnings


def test_a_search_goes_on_from_its_checkpoint(tmp_path):
    def solved(iterations, resume):
        problem = fv.InverseProblem(terzaghi(3e-16), data, ["flow.permeability"], NOISE, mesh_error=True)
        return problem.solve(max_iterations=iterations, checkpoint=fv.Checkpoint(tmp_path / "saved", resume=resume))

    data = measured(terzaghi())
    whole = solved(100, resume=False)
    solved(2, resume=False)
    key = "flow.permeability"
    assert solved(100, resume=True).values[key] == pytest.approx(whole.values[key], abs=whole.standard_deviations[key])


def two_beds(cells, sides):
    mesh = fv.grid([2, 1], [cells, cells])
    mesh.add_region("cap", y=[0.5, 1])
    moduli = 1 + (mesh.cell_centers[:, 0] > 1)[mesh.regions["cap"]]
    laws = {"default": fv.Elastic(lame=1, shear_modulus=3), "cap": fv.Elastic(lame=1, shear_modulus=fv.Cells(moduli))}
    return fv.Simulation(fv.Solid(mesh, laws, boundaries=sides), [0, 1], "top")


@long_on_two
def test_the_refined_model_is_the_one_that_a_user_would_build():
    sides = {"bottom": fv.Fixed(), "top": [fv.Traction([0.1, -0.2])]}
    coarse = two_beds(2, sides)
    sensors = coarse.run().sensors
    expected = two_beds(4, sides).predict(sensors).values
    # A script's next experiment must not reach back into this one.
    sides["top"][0] = fv.Traction([0, 0])
    changes = Refinements(coarse, sensors).changes(sensors.values)
    assert relative_error(sensors.values + changes[:, 0], expected) < 1e-10


def test_a_grid_that_is_too_large_to_refine_is_coarsened(monkeypatch):
    def refuse(*_):
        raise fv.InputError("too large")

    simulation = terzaghi(cells=16, steps=64)
    sensors = simulation.run().sensors
    sensors = sensors.select(sensors.times > 1e5)
    by_refining = Refinements(simulation, sensors).changes(sensors.values)[:, 0]
    monkeypatch.setattr(machine, "check_fits", refuse)
    # The error is of second order, and is taken to lie between that and the first.
    assert Refinements(simulation, sensors).changes(sensors.values)[:, 0] == pytest.approx(1.5 * by_refining, rel=0.1)


def test_coarsening_keeps_the_lines_that_bound_a_region():
    mesh = fv.grid([4, 5], [4, 5])
    mesh.add_region("bed", y=[1, 2])
    assert [edges.tolist() for edges in coarsened(mesh).edges] == [[0, 2, 4], [0, 1, 2, 4, 5]]


def test_a_model_that_cannot_be_refined_says_why():
    mesh = fv.grid([1.0], [2], geometry="column")
    model = fv.Solid(mesh, fv.Elastic(lame=1, shear_modulus=fv.Points([1, 2, 3, 4])), boundaries={"bottom": fv.Fixed()})
    simulation = fv.Simulation(model, [0, 1], "top")
    with pytest.raises(fv.InputError, match=r"cells cannot be estimated: material.shear_modulus is given by Gauss"):
        fv.InverseProblem(simulation, simulation.run().sensors, ["material.lame"], mesh_error=True)


def test_noise_is_told_from_a_smooth_curve():
    clean = terzaghi(steps=40).run().sensors
    assert not are_noisy([clean])
    assert all(are_noisy([NOISE.add_to(clean, seed)]) for seed in range(3))


def sheared(law, stress, cells=1):
    """Simple shear under a load that grows: the top moves by τ / G + ∫ φ τ dt."""
    sides = {"bottom": fv.Fixed(), "top": fv.Traction([stress, 0], history=fv.History([0, 1e8], [0, 1]))}
    sides |= dict.fromkeys(("left", "right"), fv.Displacement(y=0))
    model = fv.Solid(fv.grid([1, 1], [1, cells]), law, boundaries=sides)
    return fv.Simulation(model, np.linspace(0, 1e8, 21), fv.Sensors([[0.5, 1]], ["ux", "stress_xy"]))


def cubic_creep_data(stress):
    """φ = (q / 2 MPa)² / 1e17, with q = √3 τ."""
    sensors = sheared(fv.Elastic(**SPRING), stress).run().sensors
    sensors = sensors.select((sensors.quantities == "ux") & (sensors.times > 0))
    creep = 3 * stress**3 / 2e6**2 / 1e17 * sensors.times**4 / 4 / 1e8**3
    return fv.Noise(relative=0.01).add_to(replace(sensors, values=sensors.values + creep), seed=int(stress))


@pytest.fixture(scope="module")
def trained():
    law = fv.Neural(fv.Maxwell(**SPRING, viscosity=2e17), hidden=[8, 8])
    simulations = [sheared(law, stress) for stress in (1e6, 2e6)]
    data = [cubic_creep_data(stress) for stress in (1e6, 2e6)]
    problem = fv.InverseProblem(simulations, data, [law.classical.viscosity, law.network], fv.Noise(relative=0.01))
    return law, problem, problem.solve()


def test_the_band_holds_the_true_fluidity_and_says_where_the_data_end(trained):
    _, _, estimate = trained
    stress = np.array([1.5e6, 2e6, 3e6, 6e6])
    band = estimate.fluidity(stress)
    true = (stress / 2e6) ** 2 / 1e17
    assert band.is_informed.tolist() == [True, True, True, False]
    assert ((band.low < true) & (true < band.high))[:3].all()
    assert (band.high / band.low)[1] < 1.4 < (band.high / band.low)[3]


def test_a_forecast_of_the_stress_carries_the_laws_doubt(trained):
    """Held at a strain, the shear stress follows τ′ = −G φ τ."""
    law, _, estimate = trained
    sides = {"bottom": fv.Fixed(), "top": fv.Displacement(x=1.5e6 / 4e9, y=0)}
    sides |= dict.fromkeys(("left", "right"), fv.Displacement(y=0))
    model = fv.Solid(fv.grid([1, 1], [1, 1]), law, boundaries=sides)
    forecast = estimate.forecast(fv.Simulation(model, np.linspace(0, 4e7, 21), fv.Sensors([[0.5, 0.5]], ["stress_xy"])))
    exact = (1.5e6**-2 + 2 * 4e9 * 3 / 2e6**2 / 1e17 * 4e7) ** -0.5
    assert abs(forecast.values[-1] - exact) < 2 * forecast.sigma[-1] < 0.05 * exact


@pytest.mark.long
def test_a_network_that_learned_a_power_law_gives_its_formula(trained, tmp_path):
    law, problem, estimate = trained
    weights = law.network.bypass.detach().clone()
    formula = problem.formula()
    assert formula.name == "power-law creep"
    assert formula.law.exponent.item() == pytest.approx(3, rel=0.1)
    at_2_megapascals = formula.law.viscosity * (formula.law.reference_stress / 2e6) ** (formula.law.exponent - 1)
    assert at_2_megapascals.item() == pytest.approx(1e17, rel=0.1)
    assert (law.network.bypass == weights).all()
    fv.write_results(estimate, tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["formula"]["name"] == formula.name
    report = (tmp_path / "report.html").read_text()
    assert formula.verdict in report
    assert "with its 95 % band" in report


COARSE = """
mesh = { geometry = "column", size = [20], cells = [4] }
model.physics = "single-phase"
time = { end = 4e5, steps = 8 }
material = { law = "elastic", young_modulus = "10 GPa", poisson_ratio = 0.25 }
flow = { permeability = 2e-16, biot_modulus = 1e10, stabilization = false }
fluid.viscosity = 1e-3
boundary = { bottom.roller = true, top = { normal_pressure = 1e6, pressure_change = 0 } }
observations = { file = "gauge.csv", at = [20], noise = 2e-6 }
unknowns.flow.permeability = {}
inversion.mesh_error = true
"""


def test_a_case_file_asks_for_it(tmp_path):
    times = np.linspace(5e4, 4e5, 8)
    write(tmp_path / "gauge.csv", "time,uz\n" + "\n".join(map("{},{}".format, times, exact_settlement(times))))
    estimate = fv.Case(write(tmp_path / "case.toml", COARSE)).solve()
    assert estimate.values["flow.permeability"] == pytest.approx(1e-16, rel=0.04)


def test_a_wrong_law_is_not_hidden_by_the_widening():
    data = measured(terzaghi())
    data = replace(data, values=data.values * (1 + 0.2 * np.cos(data.times / 5e4)))
    estimate = fv.InverseProblem(terzaghi(), data, ["flow.permeability"], NOISE, mesh_error=True).solve()
    assert any("larger than the noise and the error of the cells" in warning for warning in estimate.warnings)


@both_ranks
@pytest.mark.parametrize("simplices", [False, True])
def test_a_mesh_that_was_moved_is_refined_as_it_now_lies(simplices):
    mesh = fv.grid([4.0, 2.0], [4, 2], simplices=simplices)
    mesh.add_region("left", x=[0, 1])
    positions = mesh.domain.coordinates.dat.data_with_halos
    positions[:, 1] *= 1 + positions[:, 0] / 4
    mesh.update()
    fine = refined(mesh)
    assert firedrake.assemble(1 * firedrake.dx(fine.domain)) == pytest.approx(4 * (2 + 4) / 2)
    np.testing.assert_array_equal(fine.regions["left"], fine.cell_centers[:, 0] < 1)


@two_ranks
def test_a_rank_without_cells_takes_part_in_refining():
    mesh = fv.Mesh(firedrake.RectangleMesh(1, 1, 4.0, 2.0, quadrilateral=True))
    assert sorted(mesh.comm.allgather(len(mesh.cell_numbers))) == [0, 1]
    np.testing.assert_allclose(refined(mesh).cell_centers, [[1, 0.5], [3, 0.5], [1, 1.5], [3, 1.5]])
