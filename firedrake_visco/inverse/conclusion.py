"""From a finished search to an estimate, with its uncertainty and its warnings."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from pathlib import PurePath

import numpy as np
import scipy.special
from torch import Tensor

from firedrake_visco.inverse.estimate import Estimate, Fit, Motion, NotConverged, findings, forecast_directions
from firedrake_visco.inverse.explanation import Explanation, Prediction, Span, spans_of
from firedrake_visco.inverse.objective.experiment import Experiment, sets_of
from firedrake_visco.inverse.objective.withholding import Withholding
from firedrake_visco.inverse.optimizers.monitor import Stop
from firedrake_visco.inverse.optimizers.search import EXACT_FIT, Search
from firedrake_visco.inverse.uncertainty import diagnosis, outliers
from firedrake_visco.inverse.uncertainty.lack_of_fit import lack_of_fit
from firedrake_visco.inverse.uncertainty.posterior import (
    MAX_EXACT_UNKNOWNS,
    Posterior,
    laplace_posterior,
    log_evidence,
    widened,
    with_valley,
)
from firedrake_visco.inverse.validation import motion_of, scores

# Another minimum is a rival if its loss is less than this much higher, and it lies this many deviations away.
RIVAL_LOSS = 3.0
RIVAL_DISTANCE = 3.0
# With so many degrees of freedom, Student's t is the normal distribution.
FREEDOM_OF_STATED_NOISE = 1e9


def conclude(
    search: Search,
    stop: Stop,
    optimizer: str,
    uncertainty: bool,
    experiments: Sequence[Experiment],
    simulations: Sequence[object],
    network_weights: set[Tensor],
    other_minima: Sequence[np.ndarray] = (),
    only_widens: bool = False,
) -> Estimate:
    """With `only_widens`, the noise covariance is estimated now, for the uncertainty alone."""
    scaling = search.scaling
    monitor = search.monitor
    losses = [search.objective.attempt(point) for point in other_minima]
    best_loss = search.objective.evaluate(monitor.point)
    alike = [point for point, loss in zip(other_minima, losses, strict=True) if loss < best_loss + RIVAL_LOSS]
    evidence = None
    posterior = None
    # The degrees of freedom from which the noise is known.
    freedom = FREEDOM_OF_STATED_NOISE
    open_questions: list[str] = []
    if uncertainty:
        moves = [other.point - monitor.point for other in monitor.equal_fits]
        posterior = with_valley(laplace_posterior(search.objective), moves)
        evidence = log_evidence(search.objective, search.weights)
    has_proportional = search.weights.has_proportional
    if has_proportional:
        # In the fit, this part would let the model stray from the record just where it moves most.
        search.weights.follow(np.concatenate(search.objective.predictions))
        search.estimate_covariance(is_default=False)
    if posterior is not None:
        if has_proportional and scaling.size > MAX_EXACT_UNKNOWNS:
            open_questions.append("With so many unknowns, their intervals leave out the proportional error.")
        elif has_proportional or (only_widens and search.estimate_covariance(is_default=True, is_lab=True)):
            posterior = widened(posterior, search.objective, search.weights)
        if not search.weights.all_stated:
            freedom = posterior.informative - posterior.determined
        if freedom < 1:
            posterior = replace(posterior, undetermined=np.ones(scaling.size, dtype=bool))
            open_questions.append("The data are too few to show their own noise. State it, to get standard deviations.")
        open_questions += diagnosis.undetermined(scaling, posterior, network_weights)
    open_questions += diagnosis.on_bounds(scaling, monitor.point)
    quantile = scipy.special.stdtrit(max(freedom, 1), 0.975)
    rivals = _rivals(alike, monitor.point, posterior)
    found, factor = findings(scaling, monitor.point, posterior, quantile)
    if factor is not None:
        open_questions += [
            diagnosis.rival(scaling, monitor.point, point, np.linalg.norm(factor, axis=0)) for point in rivals
        ]
        # Derivatives are taken where the scaling was last called.
        scaling(monitor.point)

    explanations, later = _explain(search, experiments, factor)
    fits = [Fit(item.fitted.observed, item.readings, item.sigma) for item in explanations]
    held_out, motions, unpredicted = _held_out(explanations, later)

    # In a lab fit, correlated errors change only the intervals. So they do not matter to one that gives none.
    data_errors, poor_fits = _misfit_warnings(search, stop, explanations, uncertainty or not only_widens)
    # A network has the freedom to fit whatever these tests look for, and a lab fit estimates its errors differently.
    if uncertainty and not (network_weights or only_widens or data_errors) and _shows_errors(search, stop):
        poor_fits = [*_lack_of_fit(search), *poor_fits]
    poor_fits += search.mesh_error.warnings()
    data_errors += diagnosis.mixed_units(search.weights.noise.absolute, [fit.observed for fit in fits])
    # An error in the data is the likeliest cause of all else.
    warnings = (
        data_errors + open_questions + poor_fits + unpredicted + list(diagnosis.unseen_waves(search.weights.data_sets))
    )
    if not stop.converged:
        warnings.insert(0, NotConverged(f"The inversion did not converge: {stop.reason}. This is the best fit so far."))

    # An ensemble's group keeps the sets of its own experiments.
    own = getattr(experiments[0], "own_sets", slice(None))
    terms = []
    errors = []
    for index, item in enumerate(explanations[own]):
        terms += [{"experiment": index} | term for term in item.terms(has_uncertainty=uncertainty and freedom >= 1)]
        errors += [{"experiment": index} | hyperparameters for hyperparameters in item.errors()]
    offsets = [
        {key: value for key, value in term.items() if key != "term"} for term in terms if term["term"] == "offset"
    ]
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
        _scaling=scaling,
        _point=monitor.point.copy(),
        _spread=factor,
        _posterior=posterior,
        _fit_has_warnings=bool(warnings),
        _explanations=explanations,
        _motions=motions[own],
        _mesh_error=copy(search.mesh_error) if search.mesh_error.is_on else None,
        _is_robust=search.weights.noise.robust,
        offsets=offsets,
        terms=[term for term in terms if term["term"] != "offset"],
        errors=errors,
        log_evidence=evidence,
        rivals=[{key: values.tolist() for key, values in scaling.values_at(point).items()} for point in rivals],
        held_out=held_out[own],
        validation=scores(motions),
    )


def _rivals(alike: Sequence[np.ndarray], best: np.ndarray, posterior: Posterior | None) -> list[np.ndarray]:
    """Those of the points that lie far from the best one, and from one another, in what the data determine."""
    if posterior is None:
        return []
    reach = RIVAL_DISTANCE * np.linalg.norm(posterior.factor, axis=1) + 1e-3
    distinct = [best]
    for point in alike:
        if all(((np.abs(point - other) > reach) & ~posterior.undetermined).any() for other in distinct):
            distinct.append(point)
    return distinct[1:]


def _explain(
    search: Search, experiments: Sequence[Experiment], factor: np.ndarray | None
) -> tuple[list[Explanation], list[Span]]:
    """One for each set of observations, of all groups; and each set's later span, if any are held out."""
    directions = np.zeros((0, 0)) if factor is None else forecast_directions(factor)
    found: list[Explanation] = []
    later: list[Span] = []
    start = 0
    for experiment, model in zip(experiments, search.objective.predictions, strict=True):
        split = experiment if isinstance(experiment, Withholding) and experiment.is_validated else None
        full = split.inner if split else experiment
        # Independent errors without terms carry nothing from the fitted values to others.
        changes = np.broadcast_to(0.0, (len(full.observations), len(directions)))
        is_plain = all(part.is_plain for part in search.weights.whitenings(start, start + len(model)))
        if len(directions) and (not is_plain or (split and split.is_held_out.any())):
            changes = full.tangent(search.scaling.parameters, directions).T
        if split:
            spans = spans_of(split.validation_sets, split.held_out_prediction, changes[split.is_held_out])
            widening = search.mesh_error.widening(search.mesh_error.changes_of(full))[split.is_held_out]
            parts = np.split(widening, np.cumsum([len(span.model) for span in spans])[:-1])
            later += [replace(span, widening=part) for span, part in zip(spans, parts, strict=True)]
            changes = changes[~split.is_held_out]
        for span in spans_of(sets_of(experiment), model, changes):
            found.append(Explanation(span, start, search.weights))
            start += len(span.model)
    return found, later


def _shows_errors(search: Search, stop: Stop) -> bool:
    """Whether the residuals say anything of the data: they are not round-off, nor left by runs that failed."""
    return search.monitor.history[-1] > EXACT_FIT and not stop.blocked


def _lack_of_fit(search: Search) -> list[str]:
    """Only errors that were fitted can hide a wrong model. Stated ones show it as a misfit that is too large."""
    if not search.weights.has_free_hyperparameters(is_default=True):
        return []
    return list(lack_of_fit(search.weights, search.linearized()))


def _misfit_warnings(
    search: Search, stop: Stop, explanations: Sequence[Explanation], correlation_matters: bool
) -> tuple[list[str], list[str]]:
    """Signs that the data were misread, and signs that the model or the noise is not as assumed."""
    data_errors: list[str] = []
    poor_fits: list[str] = []
    if not _shows_errors(search, stop):
        return data_errors, poor_fits
    weights = search.weights
    residuals = np.concatenate(search.objective.loss.residuals[1:])
    if weights.has_proportional:
        pairs = zip(weights.penalties(), search.objective.predictions, strict=True)
        residuals = np.concatenate([penalty.evaluate(prediction)[2] for penalty, prediction in pairs])
    ends = np.cumsum([len(item.fitted.observed) for item in explanations])[:-1]
    for item, weighted, scale in zip(
        explanations, np.split(residuals, ends), np.split(weights.scale, ends), strict=True
    ):
        if not len(weighted):
            continue
        misfits = item.fitted.observed.values - item.readings
        is_outlier = outliers.outliers_in(item.fitted.observed, misfits)
        if weights.all_stated:
            # Data that have moved before the model starts get a warning of their own.
            is_outlier &= (item.fitted.observed.times != 0) | (item.readings != 0)
        data_errors += outliers.named(item.fitted.observed, misfits, is_outlier, weights.noise.robust)
        kept = ~is_outlier
        observed, predicted = item.without_terms()
        data_errors += diagnosis.data_errors(observed.select(kept), predicted[kept], weighted[kept], weights.all_stated)
        poor_fits += diagnosis.poor_fit(weighted[kept], observed.source, weights.all_stated)
        if correlation_matters and not any(item.errors()):
            poor_fits += diagnosis.correlated_misfits(observed.select(kept), weighted[kept])
        if any(hyperparameters.get("drift") for hyperparameters in item.errors()):
            misfit = float(np.sqrt(np.mean((misfits / scale) ** 2)))
            poor_fits += diagnosis.strays(observed.select(kept), predicted[kept], misfit)
    return data_errors, poor_fits


def _held_out(explanations: Sequence[Explanation], later: Sequence[Span]) -> tuple[list[Fit], list[Motion], list[str]]:
    """Each set's later values, if any are held out; its motion; and a warning for values that cannot be predicted."""
    if not later:
        nothing = Prediction(*np.zeros((len(Prediction._fields), 0)))
        return [], [motion_of(item, item.fitted.observed.select(slice(0)), nothing) for item in explanations], []
    fits = []
    motions = []
    warnings = []
    for item, span in zip(explanations, later, strict=True):
        prediction, is_known = item.held_out(span)
        prediction = prediction._replace(sigma=np.hypot(prediction.sigma, span.widening))
        prediction = Prediction(*(values[is_known] for values in prediction))
        observed = span.observed.select(is_known)
        fits.append(Fit(observed, prediction.readings, prediction.sigma))
        motions.append(motion_of(item, observed, prediction))
        if left_out := int((~is_known).sum()):
            warnings.append(
                f"The validation leaves out {left_out:,} of the values in {PurePath(observed.source).name}: "
                "their gauge has an unknown offset, and no earlier value to give it."
            )
    return fits, motions, warnings
