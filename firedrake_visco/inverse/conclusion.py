"""From a finished search to an estimate, with its uncertainty and its warnings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special

from firedrake_visco.inverse.estimate import NOT_CONVERGED, Estimate, Fit, findings
from firedrake_visco.objective.ensemble import Concurrent
from firedrake_visco.optimizers.monitor import Stop
from firedrake_visco.optimizers.search import Search
from firedrake_visco.uncertainty import diagnosis
from firedrake_visco.uncertainty.posterior import posterior

# Below this misfit the residuals are round-off, whose pattern means nothing.
EXACT_FIT = 1e-6


def conclude(
    search: Search,
    stop: Stop,
    optimizer: str,
    uncertainty: bool,
    experiments: Sequence[Any],
    simulations: Sequence[Any],
) -> Estimate:
    """The objective must have been last evaluated at the search's best point."""
    objective, scaling, weights, monitor = search.objective, search.scaling, search.weights, search.monitor
    warnings = [] if stop.converged else [f"{NOT_CONVERGED}: {stop.reason}. This is the best fit so far."]
    spread, freedom = posterior(objective) if uncertainty else None, 1e9
    if spread is not None and not weights.all_stated and (freedom := spread.informative - spread.determined) < 1:
        spread = replace(spread, undetermined=np.ones(scaling.size, dtype=bool))
        warnings.append("The data are too few to show their own noise. State it, to get standard deviations.")
    if spread is not None:
        warnings += diagnosis.undetermined(scaling, spread)
    warnings += diagnosis.on_bounds(scaling, monitor.point)
    fits = list(
        map(Fit, (item.observations for item in experiments), objective.predictions, weights.split(weights.sigma))
    )
    for fit, weighted in zip(fits, objective.loss.residuals[1:] * (monitor.history[-1] > EXACT_FIT), strict=False):
        # A slip in the data is the likeliest cause of all else.
        warnings[not stop.converged : 0] = diagnosis.slips(*fit[:2], weighted, weights.all_stated)
        warnings += diagnosis.poor_fit(fit.observed, weighted, weights.all_stated)
    if isinstance(experiments[0], Concurrent):
        fits = [
            Fit(fits[0].observed.select(rows), fits[0].predicted[rows], fits[0].sigma[rows])
            for rows in experiments[0].rows
        ]
    found, factor = findings(scaling, monitor.point, spread, scipy.special.stdtrit(max(freedom, 1), 0.975))
    priors = {item.key: size for item, size in zip(scaling.variables, search.priors.spreads(), strict=True) if size}
    verdict = stop.converged, stop.reason, optimizer, objective.evaluations, monitor.history, 0.0, warnings
    return Estimate(*verdict, fits, priors, found, simulations, factor)
