"""Each law that a network may bring to a GPU, against the host: its values, its tangent and its derivatives."""

import numpy as np
import pytest
import torch

import firedrake_visco as fv
from firedrake_visco.common.autograd import flatten, to_array
from firedrake_visco.common.sweep import Sweep
from firedrake_visco.models.materials.contract import PointLaw
from firedrake_visco.models.materials.learned import TrainingRange
from firedrake_visco.models.stress.response import Response
from tests.support import needs_gpu

POINTS, STEP, PRESSURE, STRAIN = 50, 1e5, 1e7, 2e-3
SPRING = {"young_modulus": 1e10, "poisson_ratio": 0.25}
VISCOUS = SPRING | {"viscosity": 4e14}
KELVIN = {"kelvin_modulus": 1e9, "kelvin_viscosity": 1e14}


def trained(law):
    law.scales = law.trained_on = TrainingRange(PRESSURE, PRESSURE, PRESSURE, 3 * STRAIN, PRESSURE, 3 * STEP)
    law.network.bypass.data += 0.1
    return law


LAWS = {
    "elastic": lambda: fv.Elastic(**SPRING),
    "anisotropic": lambda: fv.Anisotropic(1e10 * (np.eye(6) + 0.1)),
    "maxwell": lambda: fv.Maxwell(**VISCOUS),
    "standard": lambda: fv.StandardLinearSolid(**VISCOUS, branch_modulus=3e9),
    "generalized": lambda: fv.GeneralizedMaxwell(**SPRING, branches=[fv.Branch(2e9, 4e14), fv.Branch(3e9, 1e14)]),
    "burgers": lambda: fv.Burgers(**VISCOUS, **KELVIN),
    "kelvin-voigt": lambda: fv.KelvinVoigt(**VISCOUS),
    "neural": lambda: trained(fv.Neural(fv.Maxwell(**VISCOUS))),
    "neural-stress": lambda: trained(fv.NeuralStress(1e10 * np.eye(6))),
}


def results_on(device, name):
    """Of three steps from a confined state, with each step's derivatives along random directions."""
    law, random = PointLaw(LAWS[name](), 6, POINTS).on(device), np.random.default_rng(0)
    state = np.zeros((POINTS, law.state_size))
    if law.takes_initial_stress:
        confined = np.tile(-PRESSURE * np.array([1, 1, 1, 0, 0, 0]), (POINTS, 1))
        state = to_array(law.initial_state(torch.as_tensor(confined, device=device)))
    parameters = list(law.requires_grad_().parameters())
    sizes = np.nan_to_num(flatten(parameters), posinf=0)
    sweep = Sweep(parameters, sizes * random.normal(size=(2, len(sizes))), batch=(2,))
    response = Response(law)
    response.restart(sweep)
    for _ in range(3):
        strain = STRAIN * random.normal(size=(POINTS, 6))
        response.begin(state, STEP)
        stress, state = response.evaluate(strain)
        yield from (stress, state, response.stiffness)
        response.linearize(strain)
        yield from response.jvp(None)
        yield response.vjp(random.normal(size=(2, *stress.shape)), random.normal(size=(2, *state.shape)))
    yield sweep.gradient * sizes


@needs_gpu
@pytest.mark.parametrize("name", LAWS)
def test_a_law_on_a_gpu_gives_the_hosts_values_and_derivatives(name):
    for found, expected in zip(results_on(torch.device("cuda"), name), results_on(None, name), strict=True):
        assert np.abs(found - expected).max() <= 1e-10 * np.abs(expected).max()
