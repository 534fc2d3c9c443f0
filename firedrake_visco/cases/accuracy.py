"""How far a case's predictions and estimates would move with shorter steps and smaller cells."""

from typing import Any

import numpy as np

from firedrake_visco.cases.case import Case
from firedrake_visco.cases.simulations import Builder
from firedrake_visco.errors import InputError
from firedrake_visco.keys import is_weight

# An error of first order is twice its change on halving, and one of second order 4/3 of it. This lies between.
ERROR_OVER_CHANGE = 1.6


def accuracy(case: Case) -> dict[str, Any]:
    """At the observations, or else at the sensors. A case with unknowns is fitted first, and judged at its best fit."""
    has_data = all(settings.observations for settings in case._experiments)
    problem = case.problem() if has_data and case._unknowns else None
    estimate = problem and case.solve(problem, uncertainty=True)
    if estimate:
        data = [fit.observed for fit in estimate.fits]
        noise = [fit.sigma for fit in estimate.fits]
    else:
        data = case.observations() if has_data else [_sensors(case, item) for item in case.simulations]
        noise = [np.zeros(len(part)) if part.sigma is None else part.sigma for part in data]

    builders = [
        Builder(case._source, case.simulations[0].comm, **{finer: True}) for finer in ("halves_steps", "halves_cells")
    ]
    predicted = []
    errors = []
    for simulation, settings, observed in zip(case.simulations, case._experiments, data, strict=True):
        predicted.append(simulation.predict(observed).values)
        finer = [builder.like(simulation, settings).predict(observed).values for builder in builders]
        errors.append(ERROR_OVER_CHANGE * (predicted[-1] - np.array(finer)))
    quantities = np.concatenate([part.quantities for part in data])
    found = {
        "quantities": _by_quantity(quantities, np.concatenate(predicted), np.hstack(errors), np.concatenate(noise))
    }
    return found | ({"estimates": _shifts(problem, estimate, np.hstack(errors).sum(axis=0))} if estimate else {})


def _sensors(case: Case, simulation: Any) -> Any:
    if not len(sensors := simulation.run().sensors):
        raise case._source.error("sensors", "this is missing, and the accuracy is judged there or at observations.")
    return sensors.select(sensors.times > simulation.times[0])


def _by_quantity(quantities: np.ndarray, values: np.ndarray, errors: np.ndarray, noise: np.ndarray) -> dict[str, Any]:
    """The largest errors in SI, and their root mean square beside the noise where there is one."""
    found = {}
    for name in dict.fromkeys(quantities.tolist()):
        rows = quantities == name
        total = errors[:, rows].sum(axis=0)
        sigma = noise[rows]
        found[name] = {
            "peak": float(np.abs(values[rows]).max()),
            "step_error": float(np.abs(errors[0, rows]).max()),
            "mesh_error": float(np.abs(errors[1, rows]).max()),
            "error": float(np.abs(total).max()),
            "error_over_noise": float(np.sqrt(np.mean((total / sigma) ** 2))) if sigma.all() else None,
        }
    return found


def _shifts(problem: Any, estimate: Any, errors: np.ndarray) -> dict[str, float]:
    """For each unknown, the most that a model without these errors would move it, in standard deviations."""
    if estimate._posterior is None:
        raise InputError("The fit was interrupted, so there are no deviations to compare with.")
    objective = problem._search.objective
    factor = estimate._posterior.factor
    objective.evaluate(problem._search.monitor.point)
    priors, *matrices = objective.loss.matrices
    parts = np.split(errors, np.cumsum([len(part) for part in objective.predictions])[:-1])
    weighted = [matrix @ part for matrix, part in zip(matrices, parts, strict=True)]
    gradient = objective.vjp(np.concatenate([np.zeros(priors.shape[0]), *weighted])[:, None])[:, 0]
    shifts = np.abs(factor @ (factor.T @ gradient)) / np.linalg.norm(factor, axis=1)
    pairs = zip(objective.scaling.keys, objective.scaling.slices, strict=True)
    return {key: float(shifts[part].max()) for key, part in pairs if not is_weight(key)}
