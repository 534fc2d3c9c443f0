"""Holds a GPU against the host, on a synthetic cube of rock with each kind of law and of solver."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

import firedrake_visco as fv
from firedrake_visco.common.constants import YEAR
from firedrake_visco.models.materials.learned import Learned, TrainingRange
from firedrake_visco.models.model import Model
from firedrake_visco.models.recording.simulation import Simulation
from firedrake_visco.models.solvers.recipes import Method

# The field split's own tolerance leaves about a hundredth of this.
MAX_DIFFERENCE = 1e-6
# Along each edge of the cube, in the run that only compiles.
FEWEST_CELLS = 3
MAXWELL = {"young_modulus": 1e10, "poisson_ratio": 0.25, "viscosity": 1e17}
POWER_LAW = MAXWELL | {"exponent": 3, "reference_stress": 1e6}


class Outcome(NamedTuple):
    """Of a run and an adjoint sweep, which together take the `seconds`.

    Attributes:
        iterations: The mean over the run's linear solves.
        was_rescued: Whether a factorization took over from a field split that failed.
    """

    readings: np.ndarray
    gradient: np.ndarray
    seconds: float
    iterations: float
    was_rescued: bool

    def difference(self, expected: "Outcome") -> float:
        """The larger error of the readings and of the gradient, each as a share of its peak."""
        pairs = ((self.readings, expected.readings), (self.gradient, expected.gradient))
        return float(np.max([np.abs(found - right).max() / np.abs(right).max() for found, right in pairs]))


class Check(NamedTuple):
    """What builds a model from the number of `cells` along the cube's edge, and the `method` that solves it."""

    build: Callable[[int], Model]
    method: Method
    cells: int

    def outcome(self, device: str, cells: int | None = None) -> Outcome:
        """For a year in three steps."""
        solver = fv.Solver(self.method, device=device)
        model = self.build(cells or self.cells)
        return outcome_of(fv.Simulation(model, np.linspace(0, YEAR, 4), fv.Sensors("top", ["uz"]), solver))


def outcome_of(simulation: Simulation) -> Outcome:
    """The gradient is that of half the readings' squares, by a network's skip connection or else by the viscosity."""
    result = simulation.run()
    experiment = simulation.experiment(result.sensors)
    readings = experiment.predict()
    unknown = simulation.parameters.get("material.network.bypass")
    unknown = simulation.parameters["material.viscosity"] if unknown is None else unknown
    began = time.perf_counter()
    gradient = experiment.adjoint([unknown], readings)
    seconds = result.seconds + time.perf_counter() - began
    was_rescued = bool(simulation._loop.step.statistics.rescued_from)
    return Outcome(readings, gradient, seconds, result.linear_iterations, was_rescued)


def compare(check: Check, device: str) -> tuple[Outcome, Outcome]:
    """On the device, and on the host. A smaller model goes first, so that the times hold no compiling or loading."""
    check.outcome(device, FEWEST_CELLS)
    return check.outcome(device), check.outcome("cpu")


def dry(law: Callable[[], torch.nn.Module], cells: int, simplices: bool = False) -> Model:
    """The cube is pressed and sheared."""
    boundaries = {"bottom": fv.Fixed(), "top": fv.Traction([2e5, 0, -1e6])}
    mesh = fv.grid([1000] * 3, [cells] * 3, simplices=simplices)
    return fv.Solid(mesh, law(), boundaries=boundaries)


def wet(cells: int, fluids: int = 1) -> Model:
    """A well injects water or gas into the cube's middle."""
    mesh = fv.grid([1000] * 3, [cells] * 3)
    rock = fv.Maxwell(**MAXWELL)
    pores = fv.PoreSpace(permeability=1e-14, porosity=0.2 if fluids == 2 else None, biot_modulus=1e10)
    water = fv.Fluid(viscosity=1e-3)
    settings: dict[str, Any] = {
        "boundaries": {"bottom": fv.Fixed(), "top": fv.PorePressure(0)},
        "wells": {"injector": fv.Well([480, 480, 480], rate=2e-3)},
    }
    if fluids == 1:
        return fv.SinglePhase(mesh, rock, pores, water, **settings)
    return fv.TwoPhase(mesh, rock, pores, fv.Fluid(viscosity=6e-5), water, **settings)


def as_if_trained(law: Learned) -> Learned:
    """An untrained network gives zero, which would hide its errors."""
    law.scales = TrainingRange(2e6, 2e6, 2e6, 1e-3, 2e6, YEAR)
    law.network.bypass.data += 0.1
    law.network.weights[-1].data += 0.01
    return law


def _maxwell() -> torch.nn.Module:
    return fv.Maxwell(**MAXWELL)


def _power_law() -> torch.nn.Module:
    return fv.PowerLaw(**POWER_LAW)


def _neural_creep() -> Learned:
    return as_if_trained(fv.NeuralCreep(fv.preset("steady-creep", **POWER_LAW)))


def _neural() -> Learned:
    return as_if_trained(fv.Neural(fv.Maxwell(**MAXWELL)))


def _neural_stress() -> Learned:
    return as_if_trained(fv.NeuralStress(1e10 * np.eye(6)))


CHECKS = {
    "Maxwell, field split": Check(partial(dry, _maxwell), "field-split", 24),
    "Power law, field split": Check(partial(dry, _power_law), "field-split", 12),
    "NeuralCreep in series, field split": Check(partial(dry, _neural_creep), "field-split", 8),
    "Neural, field split": Check(partial(dry, _neural), "field-split", 16),
    "NeuralStress, direct": Check(partial(dry, _neural_stress), "direct", 12),
    "Tetrahedra of degree 2, field split": Check(partial(dry, _maxwell, simplices=True), "field-split", 10),
    "One fluid, field split": Check(wet, "field-split", 20),
    "One fluid, sequential": Check(wet, "sequential", 8),
    "Two fluids, field split": Check(partial(wet, fluids=2), "field-split", 12),
}
