"""Tests whether errors that were fitted to the residuals have swallowed a fault of the model.

Slow errors can mimic any smooth misfit of one gauge. But they are independent between gauges, start from zero, and know
nothing of the loads. A fault of the model does not keep to that. So each likely fault is added to the fit as a few
linear terms, the covariance is fitted beside them, and a χ² test says whether the terms are needed (Wald, 1943). A
further test holds the estimates against those with independent errors (Hausman, 1978). None of this takes a run.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
import scipy.special

from firedrake_visco.inverse.covariance.data_set import DataSet
from firedrake_visco.inverse.covariance.hyperparameters import estimate_covariance
from firedrake_visco.inverse.covariance.whitening import Whitening
from firedrake_visco.inverse.objective.weights import LinearizedFit, Weights

# A test speaks if chance alone gives its result this seldom, in any of the data sets.
SIGNIFICANCE = 0.01
# The fault must also move some estimate by so many of its standard deviations.
MIN_SHIFT = 1.0
# The times of the transients that the law may lack, as shares of the record's length.
TRANSIENT_TIMES = (0.03, 0.1, 0.3)

# A fault whose surprise is within so much of the greatest is named too. A fast transient looks much like a delay.
CLOSE = 6.0

# The most general comes first, and is named first.
_CAUSES = {
    "law": "the law, such as a transient creep that it lacks. Try other laws, and rank them with visco compare.",
    "offsets": "offsets: the gauges do not read zero at rest. Set offset = true for these data.",
    "timing": "the timing: the data {} the model by about {}. Check time.start, and the dates of loads and data.",
}


class Fault(NamedTuple):
    """A way in which the model may be wrong: the data set with any further terms, and further (rows, count) columns."""

    cause: str
    data: DataSet
    columns: np.ndarray


class Verdict(NamedTuple):
    """The test of a fault.

    Attributes:
        surprise: Minus the logarithm of the chance that a right model gains as much by it.
        shift: The most that it moves an estimate, in standard deviations. Infinite without a Jacobian.
        coefficients: Those of its columns.
    """

    surprise: float
    shift: float
    cause: str
    coefficients: np.ndarray

    def speaks(self, tests: int) -> bool:
        """Whether it is significant among so many tests, and matters."""
        return self.surprise > -np.log(SIGNIFICANCE / tests) and self.shift > MIN_SHIFT


def lack_of_fit(weights: Weights, fit: LinearizedFit) -> Iterator[str]:
    """A warning for each data set with fitted errors whose residuals contradict them."""
    sets = [data for data in weights.data_sets if weights.parts_to_fit(data, is_default=True)]
    for data in sets:
        tests = _Tests(data, weights, fit)
        model = fit.columns[data.rows, -1] + data.observed.values
        verdicts = [tests.of_fault(fault) for fault in _faults(data, model)]
        against_independent = tests.against_independent_errors()
        signs = []
        if any(verdict.speaks(len(sets)) for verdict in verdicts):
            signs.append("the residuals have a pattern that the fitted errors cannot make")
        if against_independent.speaks(len(sets)):
            signs.append(f"independent errors would move an estimate by {against_independent.shift:.2g} deviations")
        if signs:
            yield (
                f"The model lacks something that {data.track or data.quantity} in "
                f"{PurePath(data.observed.source).name} shows: {', and '.join(signs)}. The intervals leave that out, "
                f"and may miss the truth. The likely cause is {' Or else it is '.join(_causes(verdicts))}"
            )


def _causes(verdicts: list[Verdict]) -> Iterator[str]:
    """The fault that explains the most, and any that is significant and explains about as much; with their remedies."""
    greatest = max(verdict.surprise for verdict in verdicts)
    least = max(greatest - CLOSE, min(greatest, -np.log(SIGNIFICANCE)))
    likely = {verdict.cause: verdict for verdict in verdicts if verdict.surprise >= least}
    for cause, words in _CAUSES.items():
        if cause == "timing" and cause in likely:
            (delay,) = likely[cause].coefficients
            span = f"{abs(delay) / 86400:.0f} days" if abs(delay) > 2 * 86400 else f"{abs(delay):.3g} s"
            yield words.format("lag" if delay > 0 else "lead", span)
        elif cause in likely:
            yield words


def _faults(data: DataSet, model: np.ndarray) -> Iterator[Fault]:
    """Each is built from the model's own series at the gauges."""
    observed = data.observed
    if (observed.offsets is None or not observed.offsets.all()) and not data.is_track:
        with_offsets = DataSet(replace(observed, offsets=np.ones(len(observed), dtype=bool)), data.rows, data.errors)
        with_offsets.model = data.model
        yield Fault("offsets", with_offsets, np.zeros((len(model), 0)))
    rates = _rates(data, model)
    # Data that are late by a time T are the model less T times its rate.
    yield Fault("timing", data, -rates[:, None])
    yield Fault("law", data, _transients(data, model))


def _rates(data: DataSet, model: np.ndarray) -> np.ndarray:
    """The model's rate before each reading; before a gauge's first, that after it."""
    intervals = np.diff(data.observed.times, prepend=0)
    rates = np.diff(model, prepend=0) / np.where(intervals > 0, intervals, np.inf)
    following = np.minimum(data.first_rows + 1, len(model) - 1)
    rates[data.first_rows] = np.where(np.bincount(data.gauges) > 1, rates[following], 0)
    return rates


def _transients(data: DataSet, model: np.ndarray) -> np.ndarray:
    """(rows, times): how far a Kelvin element would trail the model, which is taken as linear between the readings."""
    times = data.observed.times
    relaxation_times = data.spacing[1] * np.array(TRANSIENT_TIMES)
    intervals = np.diff(times, prepend=0)
    changes = np.diff(model, prepend=0)
    intervals[data.first_rows] = np.maximum(times[data.first_rows], 0)
    changes[data.first_rows] = model[data.first_rows]
    ratios = intervals[:, None] / relaxation_times
    trailing = changes[:, None] * scipy.special.exprel(-ratios)
    decays = np.exp(-ratios)
    # All gauges step through their readings together.
    counts = np.bincount(data.gauges)
    for step in range(1, counts.max()):
        rows = data.first_rows[counts > step] + step
        trailing[rows] += decays[rows] * trailing[rows - 1]
    return trailing


class _Tests:
    """Those of one data set. The unknowns are free to move, as far as the priors and the other data let them."""

    def __init__(self, data: DataSet, weights: Weights, fit: LinearizedFit) -> None:
        self._data = data
        self._parts = weights.parts_to_fit(data, is_default=True)
        self._sigma = weights.sigma[data.rows]
        self._hyperparameters = weights.hyperparameters.get(data, {})
        self._spikes = weights.spikes[data.rows]
        self._columns = fit.columns[data.rows]
        self._others = fit.products_without(data.rows)
        self._whitening = Whitening(data, np.hypot(self._sigma, self._spikes), self._hyperparameters)
        products = _products(self._whitening(self._columns)) + self._others
        self._deviations = np.sqrt(np.diag(np.linalg.inv(products[:-1, :-1])))

    def of_fault(self, fault: Fault) -> Verdict:
        """What the fit gains by its terms, under a covariance that is estimated beside them."""
        columns, others = self._widened(fault.columns)
        found = estimate_covariance(
            fault.data, self._parts, self._sigma, self._hyperparameters, columns, others, self._spikes
        )
        sigma = np.hypot(found.factor * self._sigma, self._spikes)
        without = Whitening(self._data, sigma, found.hyperparameters)
        whitening = without if fault.data is self._data else Whitening(fault.data, sigma, found.hyperparameters)
        further_terms = round(whitening.used_up.sum() - without.used_up.sum())
        return self._verdict(fault.cause, without(self._columns), whitening(columns), others, further_terms)

    def against_independent_errors(self) -> Verdict:
        """Whether the two estimates differ by more than the fitted errors allow.

        With the covariance C, the Jacobian J and the white noise's weights W, that is the test of the columns C W J.
        """
        if not self._hyperparameters or self._whitening.scenes is not None or not len(self._deviations):
            return Verdict(0.0, 0.0, "", np.zeros(0))
        sigma = np.hypot(self._sigma, self._spikes)
        independent = Whitening(self._data, sigma, {})
        gains = independent.transposed(independent(self._columns[:, :-1]))
        without = self._whitening(self._columns)
        whitened = np.column_stack([without[:, :-1], self._whitening.root_transposed(gains), without[:, -1]])
        verdict = self._verdict("", without, whitened, self._widened(gains)[1], 0)
        moves = _least_squares(_products(independent(self._columns)) + self._others)[1]
        return verdict._replace(shift=float(np.max(np.abs(moves) / self._deviations)))

    def _widened(self, further: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns with `further` ones before the residual; and the others' products, with zeros for those."""
        places = [len(self._deviations)] * further.shape[1]
        others = np.insert(np.insert(self._others, places, 0, axis=0), places, 0, axis=1)
        return np.column_stack([self._columns[:, :-1], further, self._columns[:, -1]]), others

    def _verdict(
        self, cause: str, without: np.ndarray, whitened: np.ndarray, others: np.ndarray, further_terms: int
    ) -> Verdict:
        """From the whitened columns `without` and with the fault."""
        before, _, rank_before = _least_squares(_products(without) + self._others)
        after, moves, rank = _least_squares(_products(whitened) + others)
        freedom = rank - rank_before + further_terms
        unknowns, coefficients = np.split(moves, [len(self._deviations)])
        if cause == "timing" and abs(coefficients[0]) < self._data.spacing[0] / 2:
            cause = "law"  # no date is wrong by less than half the time between readings
        if freedom < 1 or after >= before:
            return Verdict(0.0, 0.0, cause, coefficients)
        chance = scipy.special.chdtrc(freedom, before - after)
        # Far out the chance underflows, and its logarithm is about half the gain.
        surprise = -np.log(chance) if chance > 1e-300 else max((before - after) / 2, 700)
        shift = np.max(np.abs(unknowns) / self._deviations) if len(unknowns) else np.inf
        return Verdict(float(surprise), float(shift), cause, coefficients)


def _products(columns: np.ndarray) -> np.ndarray:
    return columns.T @ columns


def _least_squares(products: np.ndarray) -> tuple[float, np.ndarray, int]:
    """From the products of columns and, last, a residual: the least sum of squares, the steps to it, and the rank."""
    units = np.sqrt(np.diag(products)[:-1]) + 1e-150
    normal = products[:-1, :-1] / np.outer(units, units)
    gradient = products[:-1, -1] / units
    if not len(units):
        return float(products[-1, -1]), gradient, 0
    steps, _, rank, _ = np.linalg.lstsq(normal, -gradient, rcond=1e-10)
    return float(products[-1, -1] + gradient @ steps), steps / units, int(rank)
