"""From a finished search to an estimate, with its uncertainty and its warnings."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np
import scipy.special

from firedrake_visco.inverse.estimate import NOT_CONVERGED, Estimate, Fit, findings
from firedrake_visco.inverse.explanation import Explanation, explain
from firedrake_visco.inverse.validation import scores
from firedrake_visco.objective.withholding import Withholding
from firedrake_visco.optimizers.monitor import Stop
from firedrake_visco.optimizers.search import Search
from firedrake_visco.uncertainty import diagnosis
from firedrake_visco.uncertainty.posterior import MAX_EXACT_UNKNOWNS, posterior, with_valley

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
    objective = search.objective
    scaling = search.scaling
    monitor = search.monitor
    spread = posterior(objective) if uncertainty else None
    if spread is not None and scaling.size <= MAX_EXACT_UNKNOWNS:
        spread = with_valley(spread, [point - monitor.point for point, _ in monitor.rivals])
    freedom = 1e9
    open_questions = []
    if spread is not None and not search.weights.all_stated:
        freedom = spread.informative - spread.determined
        if freedom < 1:
            spread = replace(spread, undetermined=np.ones(scaling.size, dtype=bool))
            open_questions.append("The data are too few to show their own noise. State it, to get standard deviations.")
    if spread is not None:
        open_questions += diagnosis.undetermined(scaling, spread)
    open_questions += diagnosis.on_bounds(scaling, monitor.point)
    found, factor = findings(scaling, monitor.point, spread, scipy.special.stdtrit(max(freedom, 1), 0.975))

    explanations = explain(search, experiments, factor)
    fits = [item.fit for item in explanations]
    held_out, unpredicted = _held_out(explanations) if isinstance(experiments[0], Withholding) else ([], [])
    # Where failing runs ended the search, the misfit says nothing about the data.
    is_telling = monitor.history[-1] > EXACT_FIT and not stop.blocked
    data_errors, poor_fits = _doubts_of_data(search, explanations) if is_telling else ([], [])
    data_errors += diagnosis.mixed_units(search.weights.noise.absolute, [fit.observed for fit in fits])
    unfinished = [] if stop.converged else [f"{NOT_CONVERGED}: {stop.reason}. This is the best fit so far."]
    # An ensemble's group keeps the sets of its own experiments.
    own = getattr(experiments[0], "own_sets", slice(None))
    spreads = zip(scaling.keys, search.priors.spreads(), strict=True)
    return Estimate(
        converged=stop.converged,
        reason=stop.reason,
        optimizer=optimizer,
        evaluations=objective.evaluations,
        history=monitor.history,
        seconds=0.0,
        # An error in the data is the likeliest cause of all else.
        warnings=unfinished + data_errors + open_questions + poor_fits + unpredicted,
        fits=fits[own],
        prior_spreads={key: size for key, size in spreads if size},
        _findings=found,
        _simulations=simulations,
        _spread=factor,
        _posterior=spread,
        offsets=[
            {"experiment": index} | offset
            for index, item in enumerate(explanations[own])
            for offset in item.offsets(factor is not None and freedom >= 1)
        ],
        held_out=held_out[own],
        validation=scores(fits, held_out),
    )


def _doubts_of_data(search: Search, explanations: Sequence[Explanation]) -> tuple[list[str], list[str]]:
    """Signs that the data were misread, and signs that the model or the noise is not as assumed."""
    data_errors: list[str] = []
    poor_fits: list[str] = []
    residuals = np.concatenate(search.objective.loss.residuals[1:])
    ends = np.cumsum([len(item.fit.observed) for item in explanations])[:-1]
    for item, weighted in zip(explanations, np.split(residuals, ends), strict=True):
        if len(weighted):
            data_errors += diagnosis.data_errors(*item.without_terms(), weighted, search.weights.all_stated)
            poor_fits += diagnosis.poor_fit(item.fit.observed, weighted, search.weights.all_stated)
    return data_errors, poor_fits


def _held_out(explanations: Sequence[Explanation]) -> tuple[list[Fit], list[str]]:
    """Each set's later values, and a warning for those that cannot be predicted."""
    fits = []
    warnings = []
    for item in explanations:
        fit, left_out = item.held_out()
        fits.append(fit)
        if left_out:
            warnings.append(
                f"The validation leaves out {left_out:,} of the values in {PurePath(fit.observed.source).name}: "
                "their gauge has an unknown offset, and no earlier value to give it."
            )
    return fits, warnings
