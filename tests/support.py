"""Helpers that several test modules share."""

from dataclasses import replace
from pathlib import Path

import firedrake
import numpy as np
import pytest
import torch
from mpi4py import MPI

import firedrake_visco as fv

WORLD = MPI.COMM_WORLD
EXAMPLES = Path(fv.__file__).parent / "examples"
REFERENCE = Path(__file__).parent / "reference"
both_ranks = pytest.mark.parallel([1, 2])
two_ranks = pytest.mark.parallel(2)
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def long_on_two(test):
    """It runs on one rank in `make test`, and on two in `make test-long`. Another test has its feature on two."""
    return pytest.mark.long_on_two(both_ranks(test))


def on_two(*values):
    """This case of a test runs on two ranks, and its other cases on one."""
    return pytest.param(*values, marks=two_ranks)


def long_case(*values, ranks=1):
    """This case of a test is left to `make test-long`."""
    return pytest.param(*values, marks=[pytest.mark.long, two_ranks] if ranks == 2 else pytest.mark.long)


def quick_only(cases, *quick):
    """The cases of a test, of which all but the `quick` ones are left to `make test-long`."""
    return [case if case in quick else long_case(*case if isinstance(case, tuple) else [case]) for case in cases]


def unless_refused(read, *arguments, **options):
    """What a reader returns, or None if it refuses its input."""
    try:
        return read(*arguments, **options)
    except fv.InputError:
        return None


def assert_some_are_read(found, at_least):
    """Of damaged files, with what `unless_refused` gave for each: a reader may neither refuse all nor take all."""
    refused = sum(result is None for result in found.values())
    assert at_least <= refused <= len(found) - at_least, f"{refused} of {len(found)} files were refused"


def convergence_rate(errors):
    """The order between the last two of errors that come from halving a step."""
    return float(np.log2(errors[-2] / errors[-1]))


def relative_error(found, expected):
    """The largest difference, as a share of the peak."""
    return float(np.abs(np.asarray(found) - expected).max() / np.abs(expected).max())


def worst_error(found, expected):
    """The largest `relative_error` of several pairs of arrays. Python's own `max` would drop a NaN."""
    return np.max([relative_error(*pair) for pair in zip(found, expected, strict=True)])


def series(sensors, quantity):
    """(times, sensors) values of one quantity of a run."""
    return sensors.values[sensors.quantities == quantity].reshape(len(np.unique(sensors.times)), -1)


def table_error(sensors, path):
    """Against a reference table of the ground's motion at eleven times."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    found = np.stack([series(sensors, "ux"), series(sensors, "uy")], axis=-1)
    return relative_error(found[:: (len(found) - 1) // 10].reshape(-1, 2), table[:, 3:])


def write(path, text):
    """Write a file that all ranks will read."""
    if WORLD.rank == 0:
        path.write_text(text)
    WORLD.barrier()
    return path


def creeping_column(viscosity=(1.0, 2.0), solver=None, steps=8, sensors=((0.5, 1.0), (0.5, 0.5)), comm=WORLD, load=1.0):
    """A small inverse problem's rock and simulation: Maxwell layers, sheared from the top."""
    rock = fv.Maxwell(lame=2.0, shear_modulus=1.0, viscosity=fv.Layers(viscosity), integrator="backward-euler")
    boundaries = {"bottom": fv.Fixed(), "top": fv.Traction([0.1 * load, -0.05 * load])}
    solid = fv.Solid(fv.grid([1, 1], [2, 4], comm=comm), rock, boundaries=boundaries)
    return rock, fv.Simulation(solid, np.linspace(0, 2, steps + 1), sensors, solver)


def skewed(cells, simplices, amount=0.06):
    """The unit square or cube, with its inside bent so that no cell is regular."""
    mesh = fv.grid([1] * len(cells), cells, simplices=simplices)
    positions = mesh.domain.coordinates.dat.data
    bulge = np.prod(np.sin(np.pi * positions), axis=1, keepdims=True)
    positions += amount * bulge * np.array([1.0, -1.6, 0.7])[: len(cells)]
    return fv.Mesh(mesh.domain, mesh.boundaries)


def l2_error(found, expected):
    dx = firedrake.dx(domain=found.function_space().mesh(), degree=6)
    return np.sqrt(firedrake.assemble(firedrake.inner(found - expected, found - expected) * dx))


def taylor_rate(simulation, unknowns, quantities=None, step=1e-3):
    """The Taylor rate against data that are the model's own, made a fifth larger."""
    own = simulation.run().sensors
    own = own if quantities is None else own.select(np.isin(own.quantities, quantities))
    observed = replace(own, values=1.2 * own.values)
    return fv.InverseProblem(simulation, observed, unknowns).taylor_rate(step)


def route_mismatch(build, unknowns):
    """How far `compiled=False` is from the compiled route, in readings and in a gradient. `build` takes a solver."""
    found = []
    for compiled in (True, False):
        simulation = build(fv.Solver(compiled=compiled))
        sensors = simulation.run().sensors
        problem = fv.InverseProblem(simulation, replace(sensors, values=1.2 * sensors.values), unknowns)
        problem.functional(np.zeros(problem._search.scaling.size))
        by_quantity = [series(sensors, name) for name in np.unique(sensors.quantities)]
        found.append([*by_quantity, np.asarray(problem.functional.derivative())])
    return worst_error(*found)


def adjoint_mismatch(simulation, parameters, count=2):
    """How far a tangent sweep is from being the transpose of adjoint sweeps, one of them alone and `count` at once."""
    experiment, random = simulation.experiment(simulation.run().sensors), np.random.default_rng(0)
    predicted = experiment.predict()
    values = np.concatenate([parameter.detach().numpy().ravel() for parameter in parameters])
    directions = values * random.uniform(size=(count, len(values)))
    weights = predicted * random.uniform(size=(count + 1, len(predicted)))
    gradients = np.vstack([experiment.adjoint(parameters, weights[0]), experiment.adjoint(parameters, weights[1:])])
    return relative_error(experiment.tangent(parameters, directions) @ weights.T, directions @ gradients.T)


class OwnMaxwell(torch.nn.Module):
    """A user's law: a plain module with plain parameters. It is taken as nonlinear, so autograd differentiates it."""

    linearity = "nonlinear"

    def __init__(self, bulk, shear, viscosity):
        super().__init__()
        self.constants = torch.nn.Parameter(torch.tensor([bulk, shear, viscosity], dtype=torch.float64))

    def step(self, strain_increment, state, dt):
        bulk, shear, viscosity = self.constants
        trial = state + fv.hooke(strain_increment, bulk, shear)
        stress = fv.spherical(trial) + fv.deviator(trial) / (1 + dt * shear / viscosity)
        return stress, stress


def mapped(mesh, function, **options):
    """A mesh whose (nodes, dimension) positions are moved by `function`. It keeps its boundaries' names."""
    positions = mesh.domain.coordinates.dat.data
    positions[:] = function(positions.copy())
    return fv.Mesh(mesh.domain, mesh.boundaries, **options)


def quarter_ring(cells, inner=1.0, outer=2.0, simplices=False, **options):
    """Its left side is the inner arc, its right the outer one, its bottom lies on y = 0 and its top on x = 0."""

    def bend(positions):
        radius, angle = inner + (outer - inner) * positions[:, 0], np.pi / 2 * positions[:, 1]
        return radius[:, None] * np.column_stack([np.sin(np.pi / 2 - angle), np.sin(angle)])

    return mapped(fv.grid([1, 1], [cells, cells], simplices=simplices), bend, **options)
