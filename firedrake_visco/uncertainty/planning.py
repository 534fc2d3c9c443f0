"""Where to put sensors, before any are installed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from firedrake_visco.data.observations.data import chosen_quantities
from firedrake_visco.errors import InputError
from firedrake_visco.objective.noise import Noise, Weights
from firedrake_visco.objective.priors import Precision
from firedrake_visco.objective.regularization import Regularization
from firedrake_visco.objective.unknowns import Scaling
from firedrake_visco.uncertainty.posterior import MAX_EXACT_UNKNOWNS


@dataclass(frozen=True)
class Plan:
    """`points` are the chosen sensors. Variances are means over the scaled unknowns: 0.01 is a spread of 10 %."""

    points: np.ndarray
    variance: float
    variance_with_all: float


def choose_sensors(
    simulation: Any, unknowns: Sequence[Any], count: int, noise: Noise, use: Sequence[str] | None = None
) -> Plan:
    """The `count` of the simulation's sensors that leave the least variance, if the current values are near the truth.

    Each sensor reports the quantities in `use`, at every time.
    """
    expected = simulation.run().sensors
    present = list(dict.fromkeys(expected.quantities))
    expected = expected.select(np.isin(expected.quantities, chosen_quantities(use, present, "sensors")))
    candidates, owner = np.unique(expected.points, axis=0, return_inverse=True)
    if not 0 < count <= len(candidates):
        raise InputError(f"There are {len(candidates)} sensors to choose from, so {count} cannot be chosen.")
    experiment = simulation.experiment(expected)
    weights = Weights([expected], noise)
    scaling = Scaling(unknowns, experiment.parameters)
    if not weights.all_stated:
        raise InputError("Planning needs the sensors' noise. Give an absolute or a relative level.")
    weights.update(experiment.predict(), 0)
    scaling(np.zeros(scaling.size))
    directions = _prior_directions(Precision(Regularization(scaling, [experiment]).penalty().matrix), scaling.size)
    responses = experiment.tangent(scaling.parameters, scaling.jvp(directions)) / weights.sigma
    information = np.array(
        [responses[:, owner == place] @ responses[:, owner == place].T for place in range(len(candidates))]
    )
    metric = directions @ directions.T / scaling.size

    def variances(chosen: list[int], added: Any) -> np.ndarray:
        precision = np.eye(len(metric)) + information[chosen].sum(axis=0) + added
        return np.einsum("...ii", np.linalg.solve(precision, np.broadcast_to(metric, precision.shape)))

    # Add the best sensor in turn; then swap each for a better one, until none is.
    chosen: list[int] = []
    for _ in range(10):
        before = set(chosen)
        for slot in range(count):
            others = chosen[:slot] + chosen[slot + 1 :]
            scores = variances(others, information)
            scores[others] = np.inf
            chosen[slot : slot + 1] = [int(scores.argmin())]
        if set(chosen) == before:
            break
    return Plan(candidates[chosen], float(variances(chosen, 0)), float(variances([], information.sum(axis=0))))


def _prior_directions(precision: Precision, size: int) -> np.ndarray:
    """(directions, unknowns) whose independent unit weights make the prior: exactly, or for a field by samples."""
    if size <= MAX_EXACT_UNKNOWNS:
        return np.linalg.inv(np.linalg.cholesky(precision.matrix.toarray()))
    noise = np.random.default_rng(0).standard_normal((precision.root.shape[0], 100))
    return precision.solve(precision.root.T @ noise).T / 10
