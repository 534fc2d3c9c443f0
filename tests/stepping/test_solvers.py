"""The field split against the direct solver, and the options that override it."""

import numpy as np
import pytest
import torch

import firedrake_visco as fv
from benchmarks.field_split import block
from firedrake_visco.solvers import recipes
from tests.inverse.test_flow_gradients import aquifer, maxwell
from tests.models.test_two_phase import reservoir
from tests.support import both_ranks, creeping_column, relative_error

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


@both_ranks
@pytest.mark.parametrize(
    ("name", "method"),
    [(name, "field-split") for name in SIMULATIONS] + [("wells", "sequential"), ("two fluids", "sequential")],
)
def test_values_and_gradients_equal_the_direct_solvers(name, method):
    found, expected = (value_and_gradient(SIMULATIONS[name](fv.Solver(choice))) for choice in (method, "direct"))
    assert max(map(relative_error, found, expected)) < 1e-6


@both_ranks
@pytest.mark.parametrize(("permeability", "limit"), [(1e-14, 13), (fv.Layers([1e-13, 1e-19, 1e-13, 1e-19]), 18)])
def test_the_split_needs_few_iterations_in_si_units(permeability, limit):
    assert 1 < block(10, permeability).run().linear_iterations <= limit


@both_ranks
def test_options_override_the_recipe():
    def iterations(**petsc):
        return aquifer(maxwell(), 1.0, fv.Solver("field-split", petsc)).run().linear_iterations

    assert iterations(pc_type="lu") == 1 < iterations(ksp_rtol=1e-2) < iterations()
    with pytest.raises(fv.SolverError, match="DIVERGED_MAX_IT"):
        iterations(ksp_max_it=1)
    with pytest.raises(fv.InputError, match="PETSc refused the solver's options"):
        iterations(ksp_type="nonsense")


@both_ranks
def test_a_linear_law_factorizes_once_for_each_length_of_step():
    _, simulation = creeping_column()
    uneven = fv.Simulation(simulation.model, [0, 1, 2, 3, 5, 7, 9])
    uneven.run()
    assert uneven._loop.step.tally.setups == 2


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu_is_refused():
    with pytest.raises(fv.InputError, match="PyTorch finds no GPU"):
        fv.Solver(device="cuda")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("method", ["direct", "field-split"])
def test_a_gpu_gives_the_hosts_values_and_gradients(method):
    found, expected = (
        value_and_gradient(SIMULATIONS["wells"](fv.Solver(method, device=device))) for device in ("cuda", "cpu")
    )
    assert max(map(relative_error, found, expected)) < 1e-6


def test_a_model_too_large_for_the_machine_is_refused(monkeypatch):
    model = creeping_column()[1].model
    monkeypatch.setattr("firedrake_visco.runtime.machine.memory_of", lambda _: 1e8)
    with pytest.raises(fv.InputError, match=r"needs about 0.7 GB of memory, and there are 0.1 GB. Use fewer cells"):
        fv.Simulation(model, np.arange(2))


def test_a_fault_in_the_recipe_is_not_blamed_on_the_users_options(monkeypatch):
    monkeypatch.setattr(recipes, "direct", lambda *_: {"pc_type": "nonsense"})
    with pytest.raises(fv.SolverError, match="could not set up the solver"):
        creeping_column()[1].run()


def test_dry_rock_is_factorized_by_nodes_whatever_else_is_on_the_command_line():
    """PETSc has read pytest's flags."""
    by_nodes, plain = (creeping_column(solver=solver)[1] for solver in (None, fv.Solver(petsc={"pc_type": "lu"})))
    assert relative_error(by_nodes.run().sensors.values, plain.run().sensors.values) < 1e-12
    assert [run._loop.step.solver._format for run in (by_nodes, plain)] == ["baij", None]
