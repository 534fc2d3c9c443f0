"""The GPU's recipe, on the host and on a GPU if there is one; and the command that checks a GPU."""

import re
from collections import Counter
from functools import cache

import numpy as np
import pytest
import torch
from firedrake.petsc import PETSc
from typer.testing import CliRunner

import firedrake_visco as fv
from benchmarks import gpu, layered
from firedrake_visco.cases import devices as checks
from firedrake_visco.cases.devices import CHECKS
from firedrake_visco.cli import app
from firedrake_visco.models.solvers import coarsening, devices, recipes
from tests.models.test_own_terms import wet, with_reaction
from tests.support import both_ranks, needs_gpu, quick_only, relative_error

each_device = pytest.mark.parametrize("device", ["cuda-on-cpu", pytest.param("cuda", marks=needs_gpu)])
needs_cuda_petsc = pytest.mark.skipif(not devices.petsc_has_cuda(), reason="needs a PETSc with CUDA")
SHEARED = {"bottom": fv.Fixed(), "top": fv.Traction([0.1, -0.05])}
CONSTANTS = {"lame": 2.0, "shear_modulus": 1.0, "viscosity": 0.4}


@pytest.fixture
def three_levels(monkeypatch):
    """Even on a small mesh."""
    monkeypatch.setattr(coarsening, "MIN_NODES", 30)


@pytest.mark.long
@both_ranks
@each_device
@pytest.mark.parametrize("name", CHECKS)
def test_values_and_gradients_equal_the_hosts_direct_solvers(three_levels, name, device):
    found = CHECKS[name].outcome(device, cells=5)
    assert not found.was_rescued
    assert found.difference(CHECKS[name]._replace(method="direct").outcome("cpu", cells=5)) < 1e-6


@pytest.mark.long
@both_ranks
@each_device
@pytest.mark.parametrize("name", layered.SITES)
def test_a_layered_site_takes_at_most_twice_the_hosts_iterations(name, device):
    width, viscosity, *_ = layered.SITES[name]
    site = layered.site(width, viscosity, (12, 12, 12))
    assert gpu.iterations(site, device) <= 2 * gpu.iterations(site, "cpu")


@pytest.mark.long
@each_device
@pytest.mark.parametrize("degree", [1, 2])
def test_gamg_serves_tetrahedra(monkeypatch, degree, device):
    """At degree 1 it is the whole cycle, as the pillars are crooked. At degree 2 it lies below the cells' corners."""
    monkeypatch.setitem(recipes.MAX_DIRECT_SIZE, 3, 0)
    monkeypatch.setattr(coarsening, "number_distinct", lambda positions: np.arange(len(positions)))
    boundaries = {"bottom": fv.Fixed(), "top": fv.Traction([0.1, 0, -0.05])}
    mesh = fv.grid([1, 1, 1], [6] * 3, simplices=True)
    model = fv.Solid(mesh, fv.Maxwell(**CONSTANTS), boundaries=boundaries, degree=degree)
    solvers = (fv.Solver("field-split", device=device), fv.Solver("direct"))
    found, expected = (fv.Simulation(model, [0, 1, 3], "top", solver).run() for solver in solvers)
    assert 1 < found.linear_iterations < 40 and not found.warnings
    assert relative_error(found.sensors.values, expected.sensors.values) < 1e-6


@needs_gpu
def test_a_gpus_multigrid_takes_a_field_with_prescribed_values():
    """A filter of the interpolation would drop their rows, which leaves a coarse matrix without a diagonal."""
    found, expected = (with_reaction(wet, method="field-split", device=device).run() for device in ("cuda", "cpu"))
    assert not found.warnings
    assert relative_error(found.sensors.values, expected.sensors.values) < 1e-7


@pytest.mark.long
def test_no_copy_of_a_level_goes_stale(monkeypatch, three_levels):
    """As a GPU's format does, "aijcrl" multiplies with entries of its own. The power law changes every matrix."""

    def gradient_and_iterations(device):
        law = fv.PowerLaw(**CONSTANTS, exponent=3, reference_stress=0.2)
        model = fv.Solid(fv.grid([1, 1], [16, 4]), law, boundaries=SHEARED)
        simulation = fv.Simulation(model, [0, 1, 9], "top", fv.Solver("field-split", device=device))
        experiment = simulation.experiment(simulation.run().sensors)
        gradient = experiment.adjoint([law.viscosity, law.exponent], experiment.predict())
        return gradient, simulation._loop.step.statistics.iterations

    expected, expected_iterations = gradient_and_iterations("cpu")
    monkeypatch.setattr(devices, "matrix_format", lambda _: "aijcrl")
    found, iterations = gradient_and_iterations("cuda-on-cpu")
    assert found == pytest.approx(expected, rel=1e-8)
    assert iterations == expected_iterations


@pytest.mark.long
@both_ranks
@each_device
@pytest.mark.parametrize("fluids", [1, 2])
def test_a_fluids_cycle_on_copies_takes_the_hosts_iterations(fluids, device):
    """The steps grow, so every level changes."""
    simulation = fv.Simulation(checks.wet(10, fluids), [0, 1e3, 1e5, 1e7])
    assert gpu.iterations(simulation, device) == pytest.approx(gpu.iterations(simulation, "cpu"), rel=0.05)


def maxwell_run(times, device, **petsc):
    model = fv.Solid(fv.grid([1, 1], [16, 4]), fv.Maxwell(**CONSTANTS), boundaries=SHEARED)
    return fv.Simulation(model, times, solver=fv.Solver("field-split", petsc, device=device)).run()


@pytest.mark.parametrize(("times", "lengths"), [([0, 1, 2, 3, 4], 2), ([0, 1, 2, 12, 22], 3)])
def test_the_jacobian_is_copied_once_for_each_length_of_step(monkeypatch, three_levels, times, lengths):
    """The load comes on in a short step of its own."""
    copied = Counter()
    update = devices.Copies.update
    monkeypatch.setattr(devices.Copies, "update", lambda *given: copied.update([given[1].size]) or update(*given))
    size = maxwell_run(times, "cuda-on-cpu").degrees_of_freedom
    squares = {rows: count for (rows, columns), count in copied.items() if rows == columns}
    assert size in squares and len(squares) > 1
    assert set(squares.values()) == {lengths}


@needs_gpu
@needs_cuda_petsc
def test_an_iteration_moves_no_matrix_and_only_the_coarsest_vector(three_levels):
    """PETSc's own log counts what passes between the host and the GPU."""
    PETSc.Log.begin()
    events = [PETSc.Log.Event(name) for name in ("MatCUSPARSCopyTo", "VecCUDACopyTo", "VecCUDACopyFrom")]

    def transfers_and_iterations(tolerance):
        before = [event.getPerfInfo(PETSc.Log.Stage("Forward"))["count"] for event in events]
        # The load comes on in a short step of its own, so there are two solves.
        iterations = 2 * maxwell_run([0, 1], "cuda", ksp_rtol=tolerance).linear_iterations
        after = [event.getPerfInfo(PETSc.Log.Stage("Forward"))["count"] for event in events]
        return np.array([*np.subtract(after, before), iterations])

    rough = transfers_and_iterations(1e-4)
    matrices, sent, fetched, iterations = transfers_and_iterations(1e-12) - rough
    assert rough.all() and iterations > 0
    assert (matrices, sent, fetched) == (0, iterations, iterations)


class OwnNetwork(torch.nn.Module):
    """Elastic, with a small correction from a layer of PyTorch's."""

    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(4, 4, bias=False)
        torch.nn.init.constant_(self.layer.weight, 0.02)

    def step(self, strain_increment, state, dt):
        stress = state + strain_increment + torch.tanh(self.layer(strain_increment))
        return stress, stress


LAWS = {
    "linear": (lambda: fv.Maxwell(**CONSTANTS), "TabulatedResponse", False),
    "compiled": (lambda: fv.PowerLaw(**CONSTANTS, exponent=3, reference_stress=0.2), "KernelResponse", False),
    "compiled network": (lambda: fv.NeuralCreep(fv.preset("steady-creep", **CONSTANTS)), "KernelResponse", False),
    "network": (lambda: fv.Neural(fv.Maxwell(**CONSTANTS | {"viscosity": fv.Layers([1, 2])})), "AffineResponse", True),
    "own network": (OwnNetwork, "Response", True),
}


@each_device
@pytest.mark.parametrize("name", quick_only(LAWS, "linear", "network"))
def test_only_networks_in_pytorch_go_to_the_device(name, device):
    new_law, response_type, is_moved = LAWS[name]
    law = new_law()
    model = fv.Solid(fv.grid([1, 1], [2, 4]), law, boundaries=SHEARED)
    simulations = [fv.Simulation(model, [0, 1, 2], "top", fv.Solver(device=choice)) for choice in (device, "cpu")]
    found, expected = (simulation.run().sensors.values for simulation in simulations)
    assert relative_error(found, expected) < 1e-10
    response = simulations[0]._loop.step.response
    assert type(response).__name__ == response_type
    assert response._law.device == (devices.torch_device(device) if is_moved else None)
    assert all(parameter.is_cpu for parameter in law.parameters())


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu_is_refused():
    with pytest.raises(fv.InputError, match="PyTorch finds no GPU"):
        fv.Solver(device="cuda")


@cache
def on_the_host(method):
    model = fv.Solid(fv.grid([1, 1], [16, 4]), fv.Maxwell(**CONSTANTS), boundaries=SHEARED)
    return checks.outcome_of(fv.Simulation(model, [0, 1], fv.Sensors("top", ["uy"]), fv.Solver(method)))


def check_a_stand_in(monkeypatch, **faults):
    """`visco check-gpu` on a "GPU" that is the host with the other method, and that has `faults` in one model."""

    def outcome(check, device, cells=None):
        if device == "cpu":
            return on_the_host("direct")._replace(seconds=7)
        found = on_the_host("field-split")._replace(seconds=5)
        changes = {name: fault(getattr(found, name)) for name, fault in faults.items()}
        return found._replace(**changes) if check is CHECKS["Neural, field split"] else found

    monkeypatch.setattr(devices, "why_no_gpu", lambda: None)
    monkeypatch.setattr(checks.Check, "outcome", outcome)
    result = CliRunner().invoke(app, ["check-gpu"])
    return result, {name: float(share) for name, share in re.findall(r"(.*?) +(\S+) +5.00 +7.00", result.stdout)}


def test_the_check_of_a_gpu_passes_one_that_differs_by_the_solvers_tolerance(monkeypatch):
    result, shares = check_a_stand_in(monkeypatch)
    assert (result.exit_code, list(shares)) == (0, list(CHECKS))
    assert all(0 < share < 1e-6 for share in shares.values())


@pytest.mark.parametrize("share", [1e-5, 1e-3, np.nan])
@pytest.mark.parametrize("faulty", ["readings", "gradient"])
def test_the_check_of_a_gpu_measures_a_fault_and_fails(monkeypatch, faulty, share):
    result, shares = check_a_stand_in(monkeypatch, **{faulty: lambda values: (1 + share) * values})
    assert result.exit_code == 3 and 'results of the host for "Neural, field split".' in result.stderr
    assert shares.pop("Neural, field split") == pytest.approx(share, nan_ok=True)
    assert np.max([*shares.values()]) < 1e-6


def test_the_check_of_a_gpu_fails_where_the_host_had_to_take_over(monkeypatch):
    result, _ = check_a_stand_in(monkeypatch, was_rescued=lambda _: True)
    assert result.exit_code == 3


@pytest.mark.parametrize(("version", "remedy"), [(None, "CUDA=1"), ("13.0", "driver for CUDA 13.0")])
def test_a_missing_gpu_is_told_from_a_missing_build(monkeypatch, version, remedy):
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    monkeypatch.setattr("torch.version.cuda", version)
    result = CliRunner().invoke(app, ["check-gpu"])
    assert result.exit_code == 2
    assert remedy in result.stderr
