"""The best fit, set by set: the model, the terms beside it, and what both say of other observations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from firedrake_visco.covariance.data_set import DataSet, split_into_sets
from firedrake_visco.covariance.gauges import gauge_numbers
from firedrake_visco.covariance.penalty import robust_fit
from firedrake_visco.covariance.whitening import Whitening
from firedrake_visco.data.observations.data import Observations, join_observations
from firedrake_visco.objective.weights import Weights

# A forecast whose past differs from the fit's by more than this share is another experiment, and goes on from no data.
MAX_OTHER_PAST = 0.2


@dataclass(frozen=True)
class Span:
    """Observations and the model's prediction of them.

    Attributes:
        changes: (observations, directions): how that moves along the posterior's factor. Without uncertainty there
            are no directions.
    """

    observed: Observations
    model: np.ndarray
    changes: np.ndarray


class Explanation:
    """One experiment's observations as the model, plus terms, plus errors. They begin at the row `start` of all."""

    def __init__(self, fitted: Span, start: int, weights: Weights) -> None:
        self.fitted = fitted
        self._start = start
        self._weights = weights
        self.sigma = weights.sigma[start : start + len(fitted.observed)]
        self._misfit = fitted.observed.values - fitted.model
        self._parts: list[tuple[Whitening, np.ndarray]] = []
        self._damping = np.ones(len(self._misfit))
        for part in weights.whitenings(start, start + len(fitted.observed)):
            rows = part.data.rows - start
            damped, self._damping[rows] = robust_fit(part, self._misfit[rows], weights.corner)
            self._parts.append((damped, rows))
        self.readings = fitted.model + self._explained(self._misfit)

    def without_terms(self) -> tuple[Observations, np.ndarray]:
        """The data and the model, each without what the terms could explain of it."""
        observed = self.fitted.observed
        values = observed.values - self._explained(observed.values)
        return replace(observed, values=values), self.fitted.model - self._explained(self.fitted.model)

    def errors(self) -> Iterator[dict[str, Any]]:
        """The sizes of each data set's errors, where they are correlated."""
        for part, rows in self._parts:
            sizes = self._weights.sizes.get(part.data)
            if sizes:
                white = float(np.sqrt(np.mean(self.sigma[rows] ** 2)))
                yield _set_of(part.data) | {"white": white, **sizes, "per": part.data.errors.per}

    def terms(self, has_uncertainty: bool) -> list[dict[str, Any]]:
        """Each coefficient that the data determine, and the size of each track's ramps, in the order of the data."""
        return [term for _, term in sorted(self._terms(has_uncertainty), key=lambda pair: pair[0])]

    def _terms(self, has_uncertainty: bool) -> Iterator[tuple[int, dict[str, Any]]]:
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

    def held_out(self, later: Span) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The later values' prediction, the deviation of their difference from it, and which can be predicted."""
        predicted = later.model.copy()
        noise = self._weights.sigma_of(later.observed, later.model)
        sigma = np.sqrt(noise**2 + np.square(later.changes).sum(axis=1))
        is_known = np.ones(len(predicted), dtype=bool)
        if all(part.is_plain for part, _ in self._parts) and later.observed.offsets is None:
            return predicted, sigma, is_known
        for rows, errors, track in split_into_sets(later.observed):
            own = later.observed.select(rows)
            key = (own.quantities[0], errors, track)
            part = next(
                (part for part, _ in self._parts if (part.data.quantity, part.data.errors, part.data.track) == key),
                None,
            )
            if part is None:
                is_known[rows] = own.offsets is None or ~own.offsets
                continue
            joined = join_observations([part.data.observed, own])
            span = Span(own, later.model[rows], later.changes[rows])
            white = self._weights.white_for(part.data, own, span.model)
            has_noise = np.isfinite(white)
            white = np.where(has_noise, white, self.sigma[part.data.rows[0] - self._start])
            predicted[rows], deviations = self._conditioned(part, joined, gauge_numbers(joined), span, white, True)
            sigma[rows] = np.where(has_noise, deviations, np.nan)
            is_known[rows] = np.isfinite(deviations)
        return predicted, sigma, is_known

    def forecast(self, future: Span, quantity: str) -> tuple[np.ndarray, np.ndarray] | None:
        """What sensors of one quantity will read, and its deviation; None if these data have no such quantity.

        A sensor at the place of a gauge goes on from that gauge's latest data, with its terms.
        """
        self._weights.split_into_sets()
        parts = [
            part
            for part in self._weights.whitenings(self._start, self._start + len(self.sigma))
            if part.data.quantity == quantity
        ]
        if not parts:
            return None
        if all(part.is_plain for part in parts):
            white = np.median(self.sigma[self.fitted.observed.quantities == quantity])
            own = self._weights.sigma_of(future.observed, future.model)
            return future.model, np.sqrt(np.where(own > 0, own, white) ** 2 + np.square(future.changes).sum(axis=1))
        places = [self._continued_gauges(part.data, future) for part in parts]
        matches = [np.isin(numbers[-len(future.model) :], numbers[: -len(future.model)]) for numbers in places]
        predicted = future.model.copy()
        sigma = np.zeros(len(predicted))
        # Sensors elsewhere take the errors of the first set.
        owners = np.argmax(matches, axis=0)
        for number, part in enumerate(parts):
            rows = np.flatnonzero(owners == number)
            if not len(rows):
                continue
            count = len(part.data.rows)
            gauges = np.concatenate([places[number][:count], places[number][count:][rows]])
            sensors = _like_latest(part.data.observed, future.observed.select(rows), gauges)
            noise = np.full(len(rows), np.median(self.sigma[part.data.rows - self._start]))
            span = Span(sensors, future.model[rows], future.changes[rows])
            joined = join_observations([part.data.observed, sensors])
            mean, sigma[rows] = self._conditioned(part, joined, gauges, span, noise, False)
            # A gauge elsewhere has terms that nothing has told. It is forecast without them.
            predicted[rows] = np.where(matches[number][rows], mean, span.model)
        return predicted, sigma

    def _continued_gauges(self, data: DataSet, future: Span) -> np.ndarray:
        """The gauges of a data set and then of the sensors. A sensor is a gauge if it has its place and its past."""
        numbers = gauge_numbers(replace(join_observations([data.observed, future.observed]), stations=None)).copy()
        fitted, sensors = np.split(numbers, [len(data.rows)])
        model = self.fitted.model[data.rows - self._start]
        unused = numbers.max() + 1
        for gauge in np.intersect1d(fitted, sensors):
            own = np.flatnonzero(sensors == gauge)
            past = (fitted == gauge) & (data.observed.times <= future.observed.times[own].max())
            again = np.interp(data.observed.times[past], future.observed.times[own], future.model[own])
            if past.any() and np.ptp(again - model[past]) > MAX_OTHER_PAST * np.abs(model[past]).max():
                sensors[own] += unused
        return numbers

    def _conditioned(
        self,
        part: Whitening,
        joined: Observations,
        gauges: np.ndarray,
        later: Span,
        noise: np.ndarray,
        is_observed: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The later readings given the earlier ones, and their deviations from the errors and the unknowns."""
        earlier = part.data.rows - self._start
        count = len(earlier)
        sizes = self._weights.sizes.get(part.data, {})
        errors = part.data.errors
        if not is_observed:
            # No ramp belongs to a forecast. Its seasons and steps are those of the gauges that have data.
            errors = replace(errors, ramps=False)
        positions = np.arange(len(joined))
        data = DataSet(joined, positions, errors, part.data.track, positions >= count, gauges)
        if not is_observed:
            has_data = np.bincount(data.gauges, ~data.is_missing)[data.gauges] > 0
            data.terms.own[~has_data] = 0
            # Nor can a step that is yet to come be forecast.
            data.terms.own[:, ~data.terms.own[~data.is_missing].any(axis=0)] = 0
        sigma = np.hypot(self.sigma[earlier], self._weights.spikes[part.data.rows] if sizes else 0)
        whitening = Whitening(data, np.concatenate([sigma, noise])[data.rows], sizes)
        whitening = whitening.damped(np.concatenate([self._damping[earlier], np.ones(len(noise))])[data.rows])
        misfit = self._misfit[earlier]
        if part.scenes is not None and whitening.scenes is None:
            misfit = misfit - part.ramps(misfit[:, None])[:, 0]
        columns = np.block(
            [[misfit[:, None], self.fitted.changes[earlier]], [np.zeros((len(noise), 1)), later.changes]]
        )
        order = np.argsort(data.rows[data.is_missing])
        unpredicted = whitening.unpredicted(columns[data.rows])[order]
        mean = later.model - unpredicted[:, 0]
        if is_observed and errors.ramps:
            # A later date's ramp is as unknown as an earlier one's, and is fitted to that date.
            left = np.concatenate([np.zeros(count), later.observed.values - mean])
            mean = mean + whitening.ramps(left[data.rows, None])[data.is_missing][order, 0]
        return mean, np.sqrt(whitening.unpredicted_variances()[order] + np.square(unpredicted[:, 1:]).sum(axis=1))

    def _explained(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros(len(values))
        for part, rows in self._parts:
            total[rows] = part.explained(values[rows, None])[:, 0]
        return total


def _like_latest(observed: Observations, sensors: Observations, gauges: np.ndarray) -> Observations:
    """The sensors, each with the offset and the stretch of the latest value of the gauge at its place."""
    latest = np.full(gauges.max() + 1, -1)
    latest[gauges[: len(observed)]] = np.arange(len(observed))
    rows = latest[gauges[len(observed) :]]
    copied: dict[str, Any] = {}
    for name, blank in (("offsets", False), ("stretches", ""), ("reference_times", np.nan)):
        if getattr(observed, name) is not None:
            copied[name] = np.where(rows >= 0, getattr(observed, name)[rows], blank)
    return replace(sensors, **copied)


def spans_of(sets: Sequence[Observations], model: np.ndarray, changes: np.ndarray) -> list[Span]:
    """Several experiments' observations, from what stands end to end."""
    ends = np.cumsum([len(part) for part in sets])[:-1]
    return list(map(Span, sets, np.split(model, ends), np.split(changes, ends)))


def _set_of(data: DataSet) -> dict[str, Any]:
    """What tells a data set from others."""
    return {"quantity": data.quantity} | ({"track": data.track} if data.track else {})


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
