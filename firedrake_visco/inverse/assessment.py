"""How near a learned model comes to a known truth."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from firedrake_visco.autograd import to_array
from firedrake_visco.errors import InputError
from firedrake_visco.inverse.estimate import Fit
from firedrake_visco.materials.mandel import SHEAR_SCALE, deviator
from firedrake_visco.runtime.scattered import Scattered


@dataclass(frozen=True)
class Assessment:
    """`errors` holds shares of the true peak, at their largest over space and time, and `fit` the sensors' series.

    There is one error for each quantity at the sensors, and one for the "stress" in the plane of the model.
    Between two Maxwell laws, "fluidity" is the median relative error of 1 / viscosity over the true stresses.
    """

    errors: dict[str, float]
    fit: Fit


def assess(learned: Any, truth: Any) -> Assessment:
    """Compare two simulations that differ only in what was learned.

    On a load of the training this is a test of reproduction, and on another a train-test. The fluidity is direct.
    """
    if not np.array_equal(learned.times, truth.times):
        raise InputError("The two simulations to compare must have the same times.")
    (found, stress) = _run(learned)
    (expected, true_stress) = _run(truth)
    if stress.shape != true_stress.shape or not np.array_equal(found.points, expected.points):
        raise InputError("The two simulations to compare must have the same mesh and sensors.")
    errors = {
        str(name): float(
            np.abs(found.values - expected.values)[rows].max() / (np.abs(expected.values[rows]).max() or 1.0)
        )
        for name in dict.fromkeys(expected.quantities)
        for rows in [expected.quantities == name]
    }
    felt = [0, 1, 3] if truth.model.mesh.dimension == 2 else slice(None)
    errors["stress"] = float(np.abs(stress - true_stress)[..., felt].max() / np.abs(true_stress[..., felt]).max())
    materials = [simulation.model.operator.law.material for simulation in (learned, truth)]
    if all(getattr(getattr(material, "classical", material), "branch_count", 0) == 1 for material in materials):
        ratios = _fluidities(learned, true_stress[:, 1:]) / _fluidities(truth, true_stress[:, 1:])
        errors["fluidity"] = float(np.nanmedian(np.abs(ratios - 1)))
    return Assessment(errors, Fit(expected, found.values, np.ones(len(expected))))


def _run(simulation: Any) -> tuple[Any, np.ndarray]:
    stresses: list[np.ndarray] = []
    sensors = simulation.run(visit=lambda snapshot: stresses.append(snapshot.stress)).sensors
    return sensors, _everywhere(simulation, np.stack(stresses, axis=1))


def _everywhere(simulation: Any, own: np.ndarray) -> np.ndarray:
    """All ranks' (points, ...) values in one order. Two equal meshes need not be shared among the ranks alike."""
    scattered = Scattered(simulation.comm, simulation.model.gauss().order[1], own)
    return simulation.comm.bcast(scattered.whole())


def _fluidities(simulation: Any, stresses: np.ndarray) -> np.ndarray:
    """(points, times), from the stresses there."""
    law = simulation.model.operator.law
    own = stresses[simulation.model.gauss().order[1]]
    return _everywhere(simulation, np.stack([_fluidity(law, stress) for stress in own.swapaxes(0, 1)], axis=1))


def _fluidity(law: Any, stress: np.ndarray) -> np.ndarray:
    """From the first instant of relaxation, whose rate is the shear modulus times the fluidity."""
    state = torch.from_numpy(stress * SHEAR_SCALE)[:, : law.components]
    instant = torch.full_like(state[:, :1], 1e-30, requires_grad=True)
    with torch.enable_grad():
        (loss,) = torch.autograd.grad((law.step(0 * state, state, instant)[0] * deviator(state)).sum(), instant)
    modulus = law.elastic_stress(law.identity(law.components)[3])[:, 3] / 2
    with np.errstate(invalid="ignore"):
        return to_array(-loss[:, 0] / modulus) / to_array(deviator(state).square().sum(dim=1))
