"""The best fit, set by set: the model, the linear terms beside it, and what both say of later observations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from firedrake_visco.data.observations.data import Observations, join_observations
from firedrake_visco.inverse.estimate import Fit, forecast_directions
from firedrake_visco.objective.experiment import sets_of
from firedrake_visco.objective.linear_terms import Regression, best_terms, design_of
from firedrake_visco.objective.noise import Weights
from firedrake_visco.objective.withholding import Withholding
from firedrake_visco.optimizers.search import Search


@dataclass(frozen=True)
class Span:
    """Observations and the model's prediction of them.

    Attributes:
        changes: (observations, directions): how that moves along the posterior's factor. Without uncertainty,
            and where nothing needs them, there are no directions.
    """

    observed: Observations
    model: np.ndarray
    changes: np.ndarray


class Explanation:
    """One set of observations as the model plus its linear terms. `sigma` is the noise of the `fitted` span."""

    def __init__(self, fitted: Span, later: Span | None, sigma: np.ndarray, weights: Weights) -> None:
        self._fitted = fitted
        self._later = later
        self._weights = weights
        self._design = design_of(fitted.observed)
        self._regression: Regression | None = None
        self._coefficients = np.zeros(0)
        if len(self._design.kinds):
            regression = Regression(self._design.matrix, 1 / sigma)
            misfits = fitted.observed.values - fitted.model
            self._regression, self._coefficients = best_terms(regression, misfits, weights.corner)
        self.fit = Fit(fitted.observed, fitted.model + self._design.matrix @ self._coefficients, sigma)

    def without_terms(self) -> tuple[Observations, np.ndarray]:
        """The data and the model, each without what the linear terms could explain of it."""
        observed = self._fitted.observed
        model = self._fitted.model
        if self._regression is None:
            return observed, model
        return replace(observed, values=self._regression.remainder(observed.values)), self._regression.remainder(model)

    def offsets(self, has_uncertainty: bool) -> Iterator[dict[str, Any]]:
        """Each gauge whose zero was fitted, with what it reads where the model is zero."""
        if self._regression is None:
            return
        # The noise's part, and that of the unknowns' uncertainty.
        variances = self._regression.covariance.diagonal() + np.square(self._coefficient_changes).sum(axis=1)
        columns = self._design.matrix.tocsc()
        for column in np.flatnonzero(self._design.kinds == "offsets"):
            first_row = columns.indices[columns.indptr[column]]
            yield _gauge(self._fitted.observed, first_row) | {
                "value": float(self._coefficients[column]),
                "standard_deviation": float(np.sqrt(variances[column])) if has_uncertainty else None,
            }

    def held_out(self) -> tuple[Fit, int]:
        """The later values' prediction, and how many were left out for want of an earlier value to give their terms.

        Its `sigma` adds three independent parts in squares: the later value's own noise, the noise in the terms'
        coefficients, and the parameters' uncertainty, less what those coefficients take up of it.
        """
        assert self._later is not None
        later = self._later
        design = design_of(join_observations([self._fitted.observed, later.observed]))
        count = len(self._fitted.observed)
        fitted_rows = design.matrix[:count]
        later_rows = design.matrix[count:]
        # A later value is known if the fit has given all the coefficients in its row.
        is_fitted = abs(fitted_rows).sum(axis=0) > 0
        is_known = abs(later_rows[:, ~is_fitted]).sum(axis=1) == 0
        terms = later_rows[:, is_fitted]
        variance = self._weights.sigma_of(later.observed, later.model) ** 2
        changes = later.changes
        if self._regression is not None:
            variance += (terms @ self._regression.covariance).multiply(terms).sum(axis=1)
            changes = changes - terms @ self._coefficient_changes
        sigma = np.sqrt(variance + np.square(changes).sum(axis=1))
        predicted = later.model + terms @ self._coefficients
        return Fit(later.observed.select(is_known), predicted[is_known], sigma[is_known]), int((~is_known).sum())

    @cached_property
    def _coefficient_changes(self) -> np.ndarray:
        """(coefficients, directions): how much of the model's change along the posterior's factor they take up."""
        assert self._regression is not None
        return self._regression.coefficients(self._fitted.changes)


def explain(search: Search, experiments: Sequence[Any], factor: np.ndarray | None) -> list[Explanation]:
    """One for each set of observations, of all groups. `factor` is the posterior's in SI, as (directions, values)."""
    weights = search.weights
    found = []
    parts = zip(experiments, search.objective.predictions, weights.split(weights.sigma), weights.designs, strict=True)
    for experiment, model, sigma, design in parts:
        is_split = isinstance(experiment, Withholding)
        whole = experiment.whole if is_split else experiment
        changes = np.zeros((len(whole.observations), 0))
        has_terms = design.shape[1] > 0
        has_later_values = is_split and experiment.is_later.any()
        if factor is not None and (has_terms or has_later_values):
            changes = whole.tangent(search.scaling.parameters, forecast_directions(factor)).T
        sets = sets_of(experiment)
        later: Sequence[Span | None] = [None] * len(sets)
        if is_split:
            later = _spans(experiment.later_sets, experiment.later_prediction, changes[experiment.is_later])
            changes = changes[~experiment.is_later]
        fitted = _spans(sets, model, changes)
        for fitted_span, later_span, own_sigma in zip(fitted, later, _by_set(sets, sigma), strict=True):
            found.append(Explanation(fitted_span, later_span, own_sigma, weights))
    return found


def _spans(sets: Sequence[Observations], model: np.ndarray, changes: np.ndarray) -> list[Span]:
    return list(map(Span, sets, _by_set(sets, model), _by_set(sets, changes)))


def _by_set(sets: Sequence[Observations], rows: np.ndarray) -> list[np.ndarray]:
    return np.split(rows, np.cumsum([len(part) for part in sets])[:-1])


def _gauge(observed: Observations, row: int) -> dict[str, Any]:
    """What tells the gauge of that row from others."""
    gauge: dict[str, Any] = {"quantity": str(observed.quantities[row])}
    if observed.stations is not None and observed.stations[row]:
        gauge["station"] = str(observed.stations[row])
    gauge["position"] = observed.points[row].tolist()
    if observed.ends is not None and np.isfinite(observed.ends[row]).all():
        gauge["to"] = observed.ends[row].tolist()
    if observed.directions is not None and np.nan_to_num(observed.directions[row]).any():
        gauge["direction"] = observed.directions[row].tolist()
    return gauge
