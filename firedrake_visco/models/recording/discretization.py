"""How far a simulation's predictions would move with smaller cells, and with shorter steps."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from firedrake_visco.errors import InputError
from firedrake_visco.files.data.observations import Observations

if TYPE_CHECKING:
    from firedrake_visco.models.recording.simulation import Simulation

SOURCES = ("cells", "steps")
# By Richardson extrapolation, an error of order p is 2^p / (2^p - 1) times its change on halving: 2 at first order,
# and 4/3 at second. This lies between.
ERROR_OVER_CHANGE = 1.6
# At that order, the change on halving the cells over the change on doubling them.
HALVING_OVER_DOUBLING = 1 / ERROR_OVER_CHANGE - 1
LEAST_TOLERANCE = 1e-8


class Refinements:
    """A simulation's variants with its cells, and with its steps, cut in two. They follow its parameters.

    Attributes:
        obstacles: For each of the `SOURCES` whose error cannot be estimated, why.
    """

    def __init__(self, simulation: Simulation, observations: Observations) -> None:
        self._simulation = simulation
        self._observations = observations
        self.obstacles: dict[str, str] = {}
        self._variants: dict[str, tuple[Simulation, float]] = {}
        for source, build in zip(SOURCES, (_with_other_cells, _with_halved_steps), strict=True):
            try:
                self._variants[source] = build(simulation)
            except InputError as error:
                self.obstacles[source] = f"The error of the {source} cannot be estimated: {error}"

    def changes(self, prediction: np.ndarray) -> np.ndarray:
        """(observations, sources): what halving would add to the simulation's present `prediction` of them."""
        found = np.zeros((len(prediction), len(SOURCES)))
        for source, (variant, factor) in self._variants.items():
            for key, parameter in variant.parameters.items():
                parameter.data.copy_(self._simulation.parameters[key].data)
            found[:, SOURCES.index(source)] = factor * (variant.predict(self._observations).values - prediction)
        return found


def _with_other_cells(simulation: Simulation) -> tuple[Simulation, float]:
    """With the factor that turns its change into that of halving. A grid that is too large to refine is coarsened."""
    # A lab fit reads this file, and does without Firedrake and MPI.
    from firedrake_visco.common.runtime.machine import check_fits
    from firedrake_visco.models.geometry.remeshing import coarsened, refined

    mesh = simulation.model.mesh
    for key, parameter in simulation.parameters.items():
        if getattr(parameter, "variation", "") == "points":
            raise InputError(f"{key} is given by Gauss point, and has no values on another mesh. Give it by cell.")
    try:
        needed = 2**mesh.dimension * simulation._loop.footprint.mesh + simulation._loop.footprint.run
        check_fits(needed, mesh.comm, "A mesh twice as fine", "Use fewer cells, or more machines.")
    except InputError:
        if not mesh.edges:
            raise
        return simulation._variant(simulation.model.rebuilt({mesh: coarsened(mesh)})), HALVING_OVER_DOUBLING
    return simulation._variant(simulation.model.rebuilt({mesh: refined(mesh)})), 1.0


def _with_halved_steps(simulation: Simulation) -> tuple[Simulation, float]:
    for key, law in simulation.model.laws.items():
        if getattr(law, "depends_on_step", False):
            raise InputError(f"the law under {key} holds at one length of step alone.")
    if control := simulation._step_control:
        return simulation._variant(simulation.model, tolerance=max(control.tolerance / 4, LEAST_TOLERANCE)), 1.0
    times = simulation.times
    return simulation._variant(simulation.model, np.union1d(times, (times[1:] + times[:-1]) / 2)), 1.0
