"""Synthetic data from a case, to try an inversion on before there are real ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from firedrake_visco.autograd import assign
from firedrake_visco.cases.case import Case
from firedrake_visco.data.observations.data import chosen_quantities, with_noise
from firedrake_visco.errors import InputError
from firedrake_visco.keys import is_weight
from firedrake_visco.objective.noise import Noise
from firedrake_visco.objective.unknowns import Scaling

# Where the search starts if the case's own values are the truth: this far off in each scaled unknown.
OFFSET = 0.3


def rehearsal(
    case: Case, truth: Case | None, noise: Noise, use: list[str] | None, seed: int
) -> tuple[Any, dict[str, Any]]:
    """The inverse problem on noisy data at the sensors of `truth`, and the true values of its unknowns."""
    if noise.absolute is None and noise.relative is None:
        raise InputError("A rehearsal needs a noise level. Give --noise or --relative-noise.")
    source, data = truth or case, []
    scaling = Scaling(case.unknowns(), case.parameters)
    for number, simulation in enumerate(source.simulations):
        if not len(clean := simulation.run().sensors):
            raise source._source.error("sensors", "this is missing, and a rehearsal takes its data there.")
        used = chosen_quantities(use, list(dict.fromkeys(clean.quantities)), "sensors")
        clean = clean.select(np.isin(clean.quantities, used) & (clean.times > simulation.times[0]))
        data.append(replace(with_noise(noise.add_to(clean, seed + number), noise.absolute), source="synthetic data"))
    known = source.parameters
    values = {
        item.key: known[item.key].value
        for item in scaling.variables
        if hasattr(known.get(item.key), "value") and known[item.key].shape == item.parameter.shape
    }
    if truth is None:
        start = np.random.default_rng(seed).choice([-OFFSET, OFFSET], scaling.size) * _moved(scaling)
        assign(
            scaling.parameters,
            scaling(np.clip(start, 0.9 * np.maximum(scaling.lower, -1), 0.9 * np.minimum(scaling.upper, 1))),
        )
    return case.problem(data, replace(noise, absolute=None)), values


def _moved(scaling: Scaling) -> np.ndarray:
    """A prior is centred on the guess, so an unknown that has one stays where it is."""
    return np.concatenate(
        [np.full(item.size, item.prior is None and not is_weight(item.key)) for item in scaling.variables]
    )
