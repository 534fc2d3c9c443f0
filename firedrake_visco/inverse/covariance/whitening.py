"""A data set's noise covariance at given hyperparameters, as a map that makes them independent and of size one."""

from copy import copy

import numpy as np

from firedrake_visco.inverse.covariance.data_set import DataSet, Hyperparameters, Series
from firedrake_visco.inverse.covariance.kalman import Filter
from firedrake_visco.inverse.covariance.terms import Regression


class Whitening:
    """Rotates a track into its modes, takes innovations in time, takes the terms out, and weights what is left.

    Columns are (rows, count), in the data set's order.

    Args:
        data: The data set.
        sigma: (rows,), the standard deviation of its white noise.
        hyperparameters: Of its other errors. Without any, they are independent.
    """

    def __init__(self, data: DataSet, sigma: np.ndarray, hyperparameters: Hyperparameters) -> None:
        self.data = data
        self.hyperparameters = hyperparameters
        self.scenes = data.scenes(hyperparameters, sigma)
        white = data.white_variances(sigma, hyperparameters, self.scenes)
        series = data.series(self.scenes)
        self._filter, self._terms = filtered(
            data, series, white if self.scenes is None else white[series.gauges], hyperparameters
        )
        self.regression = Regression(*self._terms, data.gauges, ~data.is_missing / np.sqrt(self._filter.variances))
        self._is_ramp = np.zeros(len(sigma), dtype=bool)
        if self.scenes is not None and data.errors.ramps:
            self._is_ramp = data.gauges < self.scenes.planes

    @property
    def used_up(self) -> np.ndarray:
        """(rows,): the share of each value that the terms and the ramps take."""
        gauges = self.data.gauges
        shares = (self.regression.ranks / np.bincount(gauges))[gauges] + self.regression.shared_rank / len(gauges)
        return np.where(self._is_ramp, 1, shares)

    @property
    def is_plain(self) -> bool:
        """Whether it only divides by the white noise."""
        return not (self.hyperparameters or self.data.terms.labels or self.scenes)

    @property
    def log_determinant(self) -> float:
        """Of the covariance, and of the terms' normal equations."""
        return float(np.log(self._filter.variances[~self._is_ramp]).sum() + self.regression.log_determinant)

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        """Whitened."""
        return self.regression.weights[:, None] * self.regression.remainder(self.innovations(columns))

    def transposed(self, columns: np.ndarray) -> np.ndarray:
        """The transpose of whitening."""
        # Taking the terms out is symmetric among weighted values.
        weights = self.regression.weights[:, None]
        earlier = self._filter.transposed(weights**2 * self.regression.remainder(columns / weights))
        return earlier if self.scenes is None else self.scenes.to_modes_transposed(earlier)

    def root_transposed(self, columns: np.ndarray) -> np.ndarray:
        """For a set without scenes: Rᵀ times the columns, where R Rᵀ is the covariance."""
        return self._filter.root_transposed(columns)

    def innovations(self, columns: np.ndarray) -> np.ndarray:
        """What each gauge's or mode's earlier rows do not predict."""
        return self._filter.innovations(columns if self.scenes is None else self.scenes.to_modes(columns))

    def damped(self, factors: np.ndarray) -> "Whitening":
        """With each row's weight multiplied by its factor."""
        other = copy(self)
        other.regression = Regression(*self._terms, self.data.gauges, factors * self.regression.weights)
        return other

    def explained(self, columns: np.ndarray) -> np.ndarray:
        """The terms and the ramps that fit the columns best."""
        total = self.fitted_terms(columns)
        return total + self.ramps(columns - total)

    def fitted_terms(self, columns: np.ndarray, only: str | None = None) -> np.ndarray:
        """The terms that fit the columns best, in the missing rows too; or `only` those of one kind."""
        terms = self.data.terms
        is_wanted = np.array([only in (None, label["term"]) for label in terms.labels])
        if not is_wanted.any():
            return np.zeros(columns.shape)
        own, shared = self.coefficients(columns)
        wants_own, wants_shared = np.split(is_wanted, [terms.own.shape[1]])
        by_gauge = np.einsum("rt,rtc->rc", terms.own * wants_own, own[self.data.gauges])
        return by_gauge + (terms.shared * wants_shared) @ shared

    def ramps(self, columns: np.ndarray) -> np.ndarray:
        """The planes that fit each date of the columns best; zero without ramps."""
        if self.scenes is None or not self._is_ramp.any():
            return np.zeros(columns.shape)
        return self.scenes.to_points(self._is_ramp[:, None] * self.scenes.to_modes(columns))

    def coefficients(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the terms that fit the columns best: (gauges, own terms, count), and (shared terms, count)."""
        own, shared = self.regression.coefficients(self.innovations(columns))
        return (own if self.scenes is None else self.scenes.to_points(own)), shared

    def coefficient_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """(gauges, own terms) and (shared terms,), from the errors alone."""
        own, shared = self.regression.coefficient_variances()
        return self._at_points(own, self._is_ramp[self.data.first_rows]), shared

    def unpredicted(self, columns: np.ndarray) -> np.ndarray:
        """In the missing rows, what the other rows and the terms do not predict of the columns. Ramps are left out."""
        remainder = ~self._is_ramp[:, None] * self.regression.remainder(self.innovations(columns))
        return (remainder if self.scenes is None else self.scenes.to_points(remainder))[self.data.is_missing]

    def unpredicted_variances(self) -> np.ndarray:
        """The variance of that for the errors; NaN in a row that holds a term which the others do not determine."""
        missing = np.flatnonzero(self.data.is_missing)
        variances = self._filter.variances[missing] + self.regression.fit_variances(missing)
        return self._at_points(variances, self._is_ramp[missing])

    def _at_points(self, variances: np.ndarray, is_ramp: np.ndarray) -> np.ndarray:
        if self.scenes is None or not variances.size:
            return variances
        variances = variances.copy()
        variances[is_ramp] = 0
        return self.scenes.variances_at_points(variances)


def filtered(
    data: DataSet, series: Series, white: np.ndarray, hyperparameters: Hyperparameters
) -> tuple[Filter, tuple[np.ndarray, np.ndarray]]:
    """The filter of some of a data set's series, and the innovations of their own and their shared terms."""
    process = data.process(hyperparameters)
    waves = process.wave_variances[:-1] if process.has_factor else process.wave_variances
    # Independent errors know nothing of a reference date.
    shared = series.reference_shares * (white + sum(waves)) * bool(hyperparameters)
    found = Filter(series.timeline, process, white, shared)
    return found, (found.innovations(series.own), found.innovations(series.shared))
