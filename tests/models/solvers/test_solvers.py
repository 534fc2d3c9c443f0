"""The field split against the direct solver, and the options that override it."""

import numpy as np
import pytest
from mpi4py import MPI

import firedrake_visco as fv
from benchmarks import layered
from benchmarks.field_split import block
from firedrake_visco.models.solvers import linear_solver, recipes
from tests.models.flow.test_flow_gradients import aquifer, maxwell
from tests.models.flow.test_two_phase import reservoir
from tests.support import (
    WORLD,
    adjoint_mismatch,
    both_ranks,
    creeping_column,
    l2_error,
    long_case,
    long_on_two,
    on_two,
    quarter_ring,
    quick_only,
    relative_error,
    series,
    two_ranks,
    worst_error,
)

SIMULATIONS = {
    "solid": lambda solver: creeping_column(solver=solver)[1],
    "wells": lambda solver: aquifer(maxwell(), 1.0, solver),
    "tensor": lambda solver: aquifer(maxwell(), [[1, 0.3], [0.3, 0.6]], solver),
    "two fluids": lambda solver: fv.Simulation(reservoir(initial_saturation=0.1), [0, 2e5, 8e5], [[30, 40]], solver),
}


def value_and_gradient(simulation):
    sensors = simulation.run().sensors
    experiment = simulation.experiment(sensors.select(sensors.quantities == "uy"))
    predicted = experiment.predict()
    return predicted, experiment.adjoint([simulation.parameters["material.viscosity"]], predicted)


@two_ranks
@pytest.mark.parametrize(
    ("name", "method"),
    quick_only(
        [(name, "field-split") for name in SIMULATIONS] + [("wells", "sequential"), ("two fluids", "sequential")],
        ("wells", "field-split"),
        ("wells", "sequential"),
    ),
)
def test_values_and_gradients_equal_the_direct_solvers(name, method):
    found, expected = (value_and_gradient(SIMULATIONS[name](fv.Solver(choice))) for choice in (method, "direct"))
    assert worst_error(found, expected) < 1e-6


@pytest.mark.parametrize(
    ("permeability", "limit"), [(1e-14, 13), long_case(fv.Layers([1e-13, 1e-19, 1e-13, 1e-19]), 18, ranks=2)]
)
def test_the_split_needs_few_iterations_in_si_units(permeability, limit):
    assert 1 < block(10, permeability).run().linear_iterations <= limit


@pytest.mark.long
@pytest.mark.parametrize("cells", [14, on_two(15)])
def test_an_even_number_of_nodes_coarsens_as_well_as_an_odd_one(cells):
    assert 1 < block(cells, 1e-14, steps=1).run().linear_iterations <= 10


def two_runs(simulation):
    """By the field split, and by a factorization."""
    model = simulation.model
    return [fv.Simulation(model, simulation.times, solver=fv.Solver(name)).run() for name in ("field-split", "direct")]


@pytest.mark.long
@pytest.mark.parametrize(
    ("width", "viscosity", "limit"),
    [(200_000, 1e19, 20), on_two(20_000, 1e14, 30), (2000, 1e14, 30)],
    ids=layered.SITES,
)
def test_thin_cells_and_a_soft_layer_need_few_iterations(width, viscosity, limit):
    """The first has cells 200 times as wide as thick."""
    found, exact = two_runs(layered.site(width, viscosity, (12, 12, 8 if viscosity < 1e15 else 24)))
    assert 1 < found.linear_iterations <= limit
    assert layered.difference(found, exact) < 1e-6
    assert not found.warnings


@pytest.mark.long
def test_the_pressures_coarser_levels_stay_sound_on_a_soft_site():
    """With the interpolation filtered alike on all levels, this site took over 200 iterations."""
    width, viscosity, cells, _ = layered.SITES["soft_layer"]
    assert 1 < layered.site(width, viscosity, cells, fv.Solver("field-split")).run().linear_iterations <= 15


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, on_two(7)])
def test_a_random_layered_site(seed):
    found, exact = two_runs(layered.random_site(seed, None, (8, 8, 12)))
    assert found.linear_iterations < 100
    assert layered.difference(found, exact) < 1e-5


@both_ranks
@pytest.mark.parametrize("simplices", [False, True], ids=["algebraic", "by degree"])
def test_multigrid_keeps_to_inclined_rollers(simplices):
    rock = fv.Maxwell(lame=2.0, shear_modulus=1.0, viscosity=1.0)
    boundaries = {"right": fv.Roller(), "bottom": fv.Roller(), "top": fv.Roller(), "left": fv.NormalPressure(1e-3)}
    model = fv.Solid(quarter_ring(16, simplices=simplices), rock, boundaries=boundaries)
    found, exact = two_runs(fv.Simulation(model, [0, 1]))
    assert 1 < found.linear_iterations < 30
    assert l2_error(found.final["displacement"], exact.final["displacement"]) < 1e-9


@long_on_two
def test_inexact_newton_reaches_the_direct_solvers_answer_and_gradient():
    def cavity(method):
        salt = fv.PowerLaw(lame=2.0, shear_modulus=1.0, viscosity=1.0, exponent=4, reference_stress=1e-3)
        boundaries = {"bottom": fv.Roller(), "top": fv.Roller(), "left": fv.NormalPressure(-1e-3)}
        model = fv.Solid(quarter_ring(8, simplices=True), salt, boundaries=boundaries)
        return fv.Simulation(model, np.linspace(0, 20, 9), [[0.5, 1.0]], fv.Solver(method))

    found, expected = (value_and_gradient(cavity(method)) for method in ("field-split", "direct"))
    assert worst_error(found, expected) < 1e-7


@long_on_two
def test_a_factorization_takes_over_from_a_split_that_fails(monkeypatch):
    monkeypatch.setitem(recipes.KRYLOV, "ksp_max_it", 2)
    simulation = aquifer(maxwell(), 1.0, fv.Solver("field-split"))
    found = value_and_gradient(simulation)
    assert worst_error(found, value_and_gradient(aquifer(maxwell(), 1.0, fv.Solver("direct")))) < 1e-9
    assert any("a factorization took over" in warning for warning in simulation.run().warnings)

    monkeypatch.setattr(linear_solver, "memory_of", lambda _: 1.0)
    with pytest.raises(fv.SolverError, match="DIVERGED_MAX_IT"):
        aquifer(maxwell(), 1.0, fv.Solver("field-split")).run()


@long_on_two
def test_a_matrix_that_serves_many_solves_is_factorized(monkeypatch):
    monkeypatch.setitem(recipes.MAX_DIRECT_SIZE, 3, 0)
    monkeypatch.setattr(recipes, "factorization_cost", lambda _: 40)
    short, long = (block(6, 1e-14, solver=fv.Solver(), steps=steps).run() for steps in (2, 60))
    assert short.linear_iterations > 5
    # The split's share, and then one for each step.
    assert long.linear_iterations < (40 + 15 + 60) / 60
    exact = block(6, 1e-14, solver=fv.Solver("direct"), steps=60).run()
    assert relative_error(series(long.sensors, "uz"), series(exact.sensors, "uz")) < 1e-7


@long_on_two
def test_many_right_hand_sides_at_once(monkeypatch):
    monkeypatch.setitem(recipes.MAX_PLAIN_SIZE, 2, 0)
    simulation = aquifer(maxwell(), 1.0, fv.Solver("direct"))
    assert adjoint_mismatch(simulation, list(simulation.parameters.values())[:3], count=4) < 1e-9


@long_on_two
def test_options_for_gamg_still_reach_it():
    solver = fv.Solver("field-split", {"fieldsplit_displacement_pc_gamg_threshold": 0.02})
    assert not block(6, 1e-14, solver=solver).run().warnings


@long_on_two
def test_options_override_the_recipe():
    def iterations(**petsc):
        return aquifer(maxwell(), 1.0, fv.Solver("field-split", petsc)).run().linear_iterations

    assert iterations(pc_type="lu") == 1 < iterations(ksp_rtol=1e-2) < iterations()
    with pytest.raises(fv.SolverError, match="DIVERGED_MAX_IT"):
        iterations(ksp_max_it=1)
    with pytest.raises(fv.InputError, match="PETSc refused the solver's options"):
        iterations(ksp_type="nonsense")


@long_on_two
def test_a_linear_law_factorizes_once_for_each_length_of_step():
    _, simulation = creeping_column()
    uneven = fv.Simulation(simulation.model, [0, 1, 2, 3, 5, 7, 9])
    uneven.run()
    assert uneven._loop.step.statistics.setups == 2


def test_a_model_too_large_for_the_machine_is_refused(monkeypatch):
    model = creeping_column()[1].model
    monkeypatch.setattr("firedrake_visco.common.runtime.machine.memory_of", lambda _: 1e8)
    with pytest.raises(fv.InputError, match=r"needs about 0.7 GB of memory, and there are 0.1 GB. Use fewer cells"):
        fv.Simulation(model, np.arange(2))


def test_a_fault_in_the_recipe_is_not_blamed_on_the_users_options(monkeypatch):
    monkeypatch.setattr(recipes, "direct", lambda *_: {"pc_type": "nonsense"})
    with pytest.raises(fv.SolverError, match="could not set up the solver"):
        creeping_column()[1].run()


@pytest.mark.parametrize("ranks", [1, on_two(2)])
def test_a_column_of_clay_in_a_band_agrees_with_petscs_factorization(ranks):
    """On two ranks there is no band, and each rank compares with a column of its own."""

    def clay(comm, solver=None):
        mesh = fv.grid([10.0], [12], geometry="column", comm=comm)
        mesh.add_region("sand", z=[9, 10])
        law = fv.preset(
            "preconsolidated", skeletal_storage=1e-5, poisson_ratio=0.3, virgin_modulus=2e7, preconsolidation=5e4
        )
        head = fv.Head(fv.History([0, 1e8, 2e8, 3e8], [0, -20, -5, -30]))
        pores = fv.PoreSpace(conductivity=1e-10)
        model = fv.SinglePhase(
            mesh, law, pores, fv.Fluid(viscosity=1e-3), boundaries={"bottom": fv.Fixed()}, pressure={"sand": head}
        )
        simulation = fv.Simulation(model, np.linspace(0, 3e8, 10), "top", solver)
        sensors = simulation.run().sensors
        experiment = simulation.experiment(sensors.select(sensors.quantities == "uz"))
        parameters = [simulation.parameters[key] for key in ("flow.conductivity", "material.virgin_modulus")]
        predicted = experiment.predict()
        directions = np.diag([parameter.item() for parameter in parameters])
        answers = (
            predicted,
            experiment.tangent(parameters, directions),
            directions @ experiment.adjoint(parameters, predicted),
        )
        return type(simulation._loop.step.solver._current).__name__, answers

    kind, found = clay(MPI.COMM_SELF)
    other_kind, expected = clay(WORLD, fv.Solver(petsc={"pc_type": "lu"}) if ranks == 1 else None)
    assert (kind, other_kind) == ("BandSolver", "PetscSolver")
    for ours, other in zip(found, expected, strict=True):
        assert relative_error(ours, other) < 1e-8


def test_dry_rock_is_factorized_by_nodes_whatever_else_is_on_the_command_line():
    """PETSc has read pytest's flags."""
    by_nodes, plain = (creeping_column(solver=solver)[1] for solver in (None, fv.Solver(petsc={"pc_type": "lu"})))
    assert relative_error(by_nodes.run().sensors.values, plain.run().sensors.values) < 1e-12
    assert [run._loop.step.solver._first._format for run in (by_nodes, plain)] == ["baij", None]
