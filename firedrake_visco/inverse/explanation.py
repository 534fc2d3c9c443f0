"""The best fit, set by set: the model, the terms beside it, and what both say of other observations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from firedrake_visco.files.data.observations.data import Observations, join_observations
from firedrake_visco.inverse.covariance.data_set import DataSet, split_into_sets
from firedrake_visco.inverse.covariance.gauges import gauge_numbers
from firedrake_visco.inverse.covariance.penalty import robust_fit
from firedrake_visco.inverse.covariance.whitening import Whitening, filtered
from firedrake_visco.inverse.objective.weights import Weights


@dataclass(frozen=True)
class Span:
    """Observations and the model's prediction of them.

    Attributes:
        changes: (observations, directions): how that moves along the posterior's factor. Without uncertainty there
            are no directions.
        widening: The standard deviation of the model's own error, for each or for all.
    """

    observed: Observations
    model: np.ndarray
    changes: np.ndarray
    widening: np.ndarray | float = 0.0

    def select(self, rows: np.ndarray) -> "Span":
        """Some of its observations."""
        return Span(self.observed.select(rows), self.model[rows], self.changes[rows])


class Prediction(NamedTuple):
    """What instruments are expected to read. Each is (observations,), in SI.

    Attributes:
        readings: The model, the terms, and what the earlier data tell of the errors.
        sigma: The standard deviation of a real reading less that.
        terms: The part of the readings that is terms and ramps.
        splices: The part of those that is the offsets of stretches.
        noise: The part of `sigma` that is the instrument's white noise.
        changes: (observations, directions): how the readings move along the posterior's factor.
    """

    readings: np.ndarray
    sigma: np.ndarray
    terms: np.ndarray
    splices: np.ndarray
    noise: np.ndarray
    changes: np.ndarray

    def put(self, rows: np.ndarray, part: "Prediction") -> None:
        """Set these rows to those of another prediction."""
        for whole, values in zip(self, part, strict=True):
            whole[rows] = values


class Explanation:
    """One experiment's observations as the model, plus terms, plus errors. They begin at the row `start` of all.

    Attributes:
        readings: The model with the terms.
        sigma: The standard deviation of the white noise.
    """

    def __init__(self, fitted: Span, start: int, weights: Weights) -> None:
        self.fitted = fitted
        self._start = start
        self._weights = weights
        self.sigma = weights.sigma[start : start + len(fitted.observed)]
        self._misfit = fitted.observed.values - fitted.model
        parts = weights.whitenings(start, start + len(fitted.observed))
        self._whitener, self._damping = robust_fit(parts, start, self._misfit, weights.corner)
        self._parts = self._whitener.parts
        self.readings = fitted.model + self._whitener.explained(self._misfit)

    def without_terms(self) -> tuple[Observations, np.ndarray]:
        """The data and the model, each without what the terms could explain of it."""
        observed = self.fitted.observed
        values = observed.values - self._whitener.explained(observed.values)
        return replace(observed, values=values), self.fitted.model - self._whitener.explained(self.fitted.model)

    def splices(self) -> np.ndarray:
        """The part of the `readings` that is the offsets of stretches."""
        return self._whitener.by_set(partial(Whitening.fitted_terms, only="stretch"), self._misfit[:, None])[:, 0]

    def is_starting_point(self) -> np.ndarray:
        """Which of the data a forecast starts from.

        The filter moves its level by a share of each new reading's surprise, its gain. So it remembers about one over
        that many readings of a gauge: the last alone if the errors wander far between readings, and all if they are
        independent.
        """
        chosen = np.ones(len(self._misfit), dtype=bool)
        for part, rows in self._parts:
            data = part.data
            if hyperparameters := part.hyperparameters:
                white = data.white_variances(self.sigma[rows], hyperparameters, None)
                last_rows = (np.append(data.first_rows[1:], len(rows)) - 1)[data.gauges]
                gains = (1 - white / filtered(data, data.series(None), white, hyperparameters)[0].variances)[last_rows]
                chosen[rows] = (last_rows - np.arange(len(rows)) + 1) * gains <= 1
        return chosen

    def errors(self) -> Iterator[dict[str, object]]:
        """The hyperparameters of each data set whose errors are correlated."""
        for part, rows in self._parts:
            if part.hyperparameters:
                white = float(np.sqrt(np.mean(self.sigma[rows] ** 2)))
                yield _set_of(part.data) | {"white": white, **part.hyperparameters, "per": part.data.errors.per}

    def terms(self, has_uncertainty: bool) -> list[dict[str, object]]:
        """Each coefficient that the data determine, and the size of each track's ramps, in the order of the data."""
        return [term for _, term in sorted(self._terms(has_uncertainty), key=lambda pair: pair[0])]

    def _terms(self, has_uncertainty: bool) -> Iterator[tuple[int, dict[str, object]]]:
        """Each with the first row of its gauge."""
        for part, rows in self._parts:
            data = part.data
            if part.scenes is not None and data.errors.ramps:
                size = float(np.sqrt(np.mean(part.ramps(self._misfit[rows, None]) ** 2)))
                yield -1, {"term": "ramps"} | _set_of(data) | {"value": size, "standard_deviation": None}
            if not data.terms.labels:
                continue
            fits = part.coefficients(np.column_stack([self._misfit[rows], self.fitted.changes[rows]]))
            for coefficients, variances in zip(fits, part.coefficient_variances(), strict=True):
                # The errors' part, and that of the unknowns' uncertainty.
                deviations = np.sqrt(variances + np.square(coefficients[..., 1:]).sum(axis=-1))
                for *gauge, term in np.argwhere(np.isfinite(deviations)).tolist():
                    label = data.terms.labels[term if gauge else data.terms.own.shape[1] + term]
                    place = _gauge(data.observed, data.first_rows[gauge[0]]) if gauge else _set_of(data)
                    deviation = float(deviations[*gauge, term]) if has_uncertainty else None
                    value = {"value": float(coefficients[*gauge, term, 0]), "standard_deviation": deviation}
                    yield (rows[data.first_rows[gauge[0]]] if gauge else -1), label | place | value

    def held_out(self, later: Span) -> tuple[Prediction, np.ndarray]:
        """The prediction of later values, and which of them can be predicted."""
        noise = self._weights.sigma_of(later.observed, later.model)
        found = plain_prediction(later, noise)
        is_known = np.ones(len(later.model), dtype=bool)
        if all(part.is_plain for part, _ in self._parts) and later.observed.offsets is None:
            return found, is_known
        parts = {(part.data.quantity, part.data.errors, part.data.track): part for part, _ in self._parts}
        for rows, errors, track in split_into_sets(later.observed):
            span = later.select(rows)
            own = span.observed
            part = parts.get((own.quantities[0], errors, track))
            if part is None:
                is_known[rows] = own.offsets is None or ~own.offsets
                continue
            white = self._weights.white_for(part.data, own, span.model)
            has_noise = np.isfinite(white)
            white = np.where(has_noise, white, self.sigma[part.data.rows[0] - self._start])
            joined = join_observations([part.data.observed, own])
            prediction = self._conditioned(part, joined, gauge_numbers(joined), span, white, is_observed=True)
            found.put(rows, prediction._replace(sigma=np.where(has_noise, prediction.sigma, np.nan)))
            is_known[rows] = np.isfinite(prediction.sigma)
        return found, is_known

    def data_sets(self) -> list[Whitening]:
        """Each with its errors. Plain data are sorted into sets only now."""
        self._weights.split_into_sets()
        return self._weights.whitenings(self._start, self._start + len(self.sigma))

    def model_of(self, data: DataSet) -> np.ndarray:
        """The model's values for one of its data sets, in that set's order."""
        return self.fitted.model[data.rows - self._start]

    def forecast(self, part: Whitening, future: Span, gauges: np.ndarray) -> Prediction:
        """What sensors will read that have the errors of one of the `data_sets`.

        `gauges` has each row's gauge in that set. A sensor that is none of them has a number beyond theirs.
        """
        noise = np.full(len(gauges), np.median(self.sigma[part.data.rows - self._start]))
        if part.is_plain:
            own = self._weights.sigma_of(future.observed, future.model)
            return plain_prediction(future, np.where(own > 0, own, noise))
        joined = join_observations([part.data.observed, future.observed])
        return self._conditioned(part, joined, np.append(part.data.gauges, gauges), future, noise, is_observed=False)

    def _conditioned(
        self,
        part: Whitening,
        joined: Observations,
        gauges: np.ndarray,
        later: Span,
        noise: np.ndarray,
        is_observed: bool,
    ) -> Prediction:
        """The later readings given the earlier ones, with their deviations from the errors and the unknowns."""
        earlier = part.data.rows - self._start
        count = len(earlier)
        errors = part.data.errors
        if not is_observed:
            # No ramp belongs to a forecast. Its seasons and steps are those of the gauges that have data.
            errors = replace(errors, ramps=False)
        positions = np.arange(len(joined))
        data = DataSet(joined, positions, errors, part.data.track, positions >= count, gauges)
        if errors.proportional is not None:
            data.model = _on_fitted_path(data, np.append(self.fitted.model[earlier], later.model)[data.rows])
        if not is_observed:
            has_data = np.bincount(data.gauges, ~data.is_missing)[data.gauges] > 0
            data.terms.own[~has_data] = 0
            # Nor can a step that is yet to come be forecast.
            data.terms.own[:, ~data.terms.own[~data.is_missing].any(axis=0)] = 0
        sigma = self._weights.white_of(part.data)
        whitening = Whitening(data, np.concatenate([sigma, noise])[data.rows], part.hyperparameters)
        whitening = whitening.damped(np.concatenate([self._damping[earlier], np.ones(len(noise))])[data.rows])
        misfit = self._misfit[earlier]
        if part.scenes is not None and whitening.scenes is None:
            misfit = misfit - part.ramps(misfit[:, None])[:, 0]
        columns = np.block(
            [[misfit[:, None], self.fitted.changes[earlier]], [np.zeros((len(noise), 1)), later.changes]]
        )
        order = np.argsort(data.rows[data.is_missing])
        unpredicted = whitening.unpredicted(columns[data.rows])[order]
        readings = later.model - unpredicted[:, 0]
        terms, splices = (
            whitening.fitted_terms(columns[data.rows, :1], only)[data.is_missing][order, 0]
            for only in (None, "stretch")
        )
        if is_observed and errors.ramps:
            # A later date's ramp is as unknown as an earlier one's, and is fitted to that date.
            left = np.concatenate([np.zeros(count), later.observed.values - readings])
            ramps = whitening.ramps(left[data.rows, None])[data.is_missing][order, 0]
            readings = readings + ramps
            terms = terms + ramps
        variances = whitening.unpredicted_variances()[order] + np.square(unpredicted[:, 1:]).sum(axis=1)
        return Prediction(readings, np.sqrt(variances), terms, splices, noise, unpredicted[:, 1:])


def _on_fitted_path(data: DataSet, model: np.ndarray) -> np.ndarray:
    """The rows' `model` as one path: the fit's up to a gauge's last reading, and then the future's changes.

    A future's past may differ from the fit's, and the way to and fro between the two is no motion.
    """
    path = model.copy()
    times = data.observed.times
    for rows in np.split(np.arange(len(model)), data.first_rows[1:]):
        read = rows[~data.is_missing[rows]]
        future = rows[data.is_missing[rows]]
        if len(read) and len(future) and times[future[0]] <= times[read[-1]]:
            last = times[read[-1]]
            onward = model[future] - np.interp(last, times[future], model[future]) + model[read[-1]]
            past = np.interp(times[future], times[read], model[read])
            path[future] = np.select(
                [times[future] > last, times[future] >= times[read[0]]], [onward, past], model[future]
            )
    return path


def plain_prediction(span: Span, noise: np.ndarray | float) -> Prediction:
    """The model alone, with independent `noise`."""
    sigma = np.sqrt(noise**2 + np.square(span.changes).sum(axis=1))
    terms, splices, white = np.zeros((3, len(sigma)))
    return Prediction(span.model.copy(), sigma, terms, splices, white + noise, span.changes.copy())


def spans_of(sets: Sequence[Observations], model: np.ndarray, changes: np.ndarray) -> list[Span]:
    """Several experiments' observations, from what stands end to end."""
    ends = np.cumsum([len(part) for part in sets])[:-1]
    return list(map(Span, sets, np.split(model, ends), np.split(changes, ends)))


def _set_of(data: DataSet) -> dict[str, object]:
    """What tells a data set from others."""
    return {"quantity": data.quantity} | ({"track": data.track} if data.track else {})


def _gauge(observed: Observations, row: int) -> dict[str, object]:
    """What tells the gauge of that row from others."""
    gauge: dict[str, object] = {"quantity": str(observed.quantities[row])}
    if observed.stations is not None and observed.stations[row]:
        gauge["station"] = str(observed.stations[row])
    gauge["position"] = observed.points[row].tolist()
    if observed.ends is not None and np.isfinite(observed.ends[row]).all():
        gauge["to"] = observed.ends[row].tolist()
    if observed.directions is not None and np.nan_to_num(observed.directions[row]).any():
        gauge["direction"] = observed.directions[row].tolist()
    return gauge
