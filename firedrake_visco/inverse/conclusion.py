"""From a finished search to an estimate, with its uncertainty and its warnings."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np
import scipy.special
from torch import Tensor

from firedrake_visco.inverse.estimate import Estimate, Fit, NotConverged, findings
from firedrake_visco.inverse.explanation import Explanation, explain
from firedrake_visco.inverse.validation import scores
from firedrake_visco.objective.withholding import Withholding
from firedrake_visco.optimizers.monitor import Stop
from firedrake_visco.optimizers.search import Search
from firedrake_visco.uncertainty import diagnosis
from firedrake_visco.uncertainty.posterior import laplace_posterior, with_valley

# Below this misfit the residuals are round-off, whose pattern means nothing.
EXACT_FIT = 1e-6
# With so many degrees of freedom, Student's t is the normal distribution.
FREEDOM_OF_STATED_NOISE = 1e9


def conclude(
    search: Search,
    stop: Stop,
    optimizer: str,
    uncertainty: bool,
    experiments: Sequence[Any],
    simulations: Sequence[Any],
    network_weights: set[Tensor],
) -> Estimate:
    """The objective must have been last evaluated at the search's best point."""
    scaling = search.scaling
    monitor = search.monitor
    posterior = None
    # The degrees of freedom from which the noise is known.
    freedom = FREEDOM_OF_STATED_NOISE
    open_questions: list[str] = []
    if uncertainty:
        moves = [other.point - monitor.point for other in monitor.equal_fits]
        posterior = with_valley(laplace_posterior(search.objective), moves)
        if not search.weights.all_stated:
            freedom = posterior.informative - posterior.determined
        if freedom < 1:
            posterior = replace(posterior, undetermined=np.ones(scaling.size, dtype=bool))
            open_questions.append("The data are too few to show their own noise. State it, to get standard deviations.")
        open_questions += diagnosis.undetermined(scaling, posterior, network_weights)
    open_questions += diagnosis.on_bounds(scaling, monitor.point)
    quantile = scipy.special.stdtrit(max(freedom, 1), 0.975)
    found, factor = findings(scaling, monitor.point, posterior, quantile)

    explanations = explain(search, experiments, factor)
    fits = [item.fit for item in explanations]
    held_out: list[Fit] = []
    unpredicted: list[str] = []
    if isinstance(experiments[0], Withholding):
        held_out, unpredicted = _held_out(explanations)

    data_errors, poor_fits = _misfit_warnings(search, stop, explanations)
    data_errors += diagnosis.mixed_units(search.weights.noise.absolute, [fit.observed for fit in fits])
    # An error in the data is the likeliest cause of all else.
    warnings = data_errors + open_questions + poor_fits + unpredicted
    if not stop.converged:
        warnings.insert(0, NotConverged(f"The inversion did not converge: {stop.reason}. This is the best fit so far."))

    # An ensemble's group keeps the sets of its own experiments.
    own = getattr(experiments[0], "own_sets", slice(None))
    offsets = []
    for index, item in enumerate(explanations[own]):
        for offset in item.offsets(has_uncertainty=uncertainty and freedom >= 1):
            offsets.append({"experiment": index} | offset)
    spreads = zip(scaling.keys, search.priors.spreads(), strict=True)
    return Estimate(
        converged=stop.converged,
        reason=stop.reason,
        optimizer=optimizer,
        evaluations=search.objective.evaluations,
        history=monitor.history,
        seconds=0.0,
        warnings=warnings,
        fits=fits[own],
        prior_spreads={key: spread for key, spread in spreads if spread},
        _findings=found,
        _simulations=simulations,
        _spread=factor,
        _posterior=posterior,
        _fit_has_warnings=bool(warnings),
        offsets=offsets,
        held_out=held_out[own],
        validation=scores(fits, held_out),
    )


def _misfit_warnings(search: Search, stop: Stop, explanations: Sequence[Explanation]) -> tuple[list[str], list[str]]:
    """Signs that the data were misread, and signs that the model or the noise is not as assumed."""
    data_errors: list[str] = []
    poor_fits: list[str] = []
    # Where failing runs ended the search, the misfit says nothing about the data.
    if search.monitor.history[-1] <= EXACT_FIT or stop.blocked:
        return data_errors, poor_fits
    residuals = np.concatenate(search.objective.loss.residuals[1:])
    ends = np.cumsum([len(item.fit.observed) for item in explanations])[:-1]
    for item, weighted in zip(explanations, np.split(residuals, ends), strict=True):
        if len(weighted):
            observed, predicted = item.without_terms()
            data_errors += diagnosis.data_errors(observed, predicted, weighted, search.weights.all_stated)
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
