"""Estimates the hyperparameters of a data set's noise covariance, by their marginal likelihood.

The unknowns and the terms are integrated out, as in restricted maximum likelihood (Patterson and Thompson, 1971). A fit
takes up the slowest part of an error, so its residuals alone would make that part look too small.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from firedrake_visco.errors import InputError
from firedrake_visco.files.data.error_model import CORRELATION_TIMES, FIT
from firedrake_visco.inverse.covariance.data_set import DataSet, Hyperparameters
from firedrake_visco.inverse.covariance.terms import Regression
from firedrake_visco.inverse.covariance.whitening import filtered

# Parts that nobody asked for are kept if they raise twice the logarithm of the likelihood by more than this. White
# noise does so in about one data set of twenty.
MIN_GAIN = 4.0
# They need at least so many values, and so many of one gauge for those in time.
MIN_VALUES = 20
MIN_DATES = 5
# More rows tell little more of a few hyperparameters, so some of the gauges stand for all.
MAX_ROWS = 30_000
# A smooth residual has no white noise at all. It is given at least this share of its size.
MIN_WHITE_SHARE = 0.003
# A record says little of these parts, and is often likeliest without them. Yet they rule a long forecast. So a prior
# keeps each about one of its standard errors away from zero (Chung, Rabe-Hesketh, Dorie, Gelman and Liu, 2013).
SLOW = ("random_walk", "drift")
# In median changes from one value to the next, each about one standard deviation of white noise.
SPIKE = 4
IN_TIME = ("flicker", "random_walk", "drift")


class CovarianceEstimate(NamedTuple):
    """The errors of a data set: the factor on its white noise, the other parts, and the gain over what it had."""

    factor: float
    hyperparameters: dict[str, float]
    gain: float


def parts_to_fit(data: DataSet, is_stated: bool, is_default: bool) -> list[str]:
    """The hyperparameters that are left open. `is_default` fits all, where the user has said nothing."""
    errors = data.errors
    parts = [name for name in errors.named_parts if getattr(errors, name) == FIT]
    if errors.correlated and len(data.rows) < MIN_VALUES:
        raise InputError(
            f"{data.observed.source} has {len(data.rows)} values of {data.quantity} to fit, but correlated errors show "
            f"only in {MIN_VALUES} or more. State their sizes, or leave out correlated."
        )
    is_wanted = errors.correlated or (errors.correlated is None and is_default and not is_stated)
    if not errors.named_parts and is_wanted and len(data.rows) >= MIN_VALUES:
        parts += IN_TIME if np.bincount(data.gauges).max() >= MIN_DATES else []
        parts += ["atmosphere"] if data.is_track else []
    for part, time in CORRELATION_TIMES.items():
        if getattr(errors, part) is not None and getattr(errors, time) is None:
            parts.append(time)
    if "atmosphere" in parts and data.is_track and errors.length is None:
        parts.append("roughness")
    has_reference_point = data.observed.reference_points is not None
    if (parts or errors.named_parts) and data.is_track and not errors.ramps and has_reference_point:
        parts.append("level")
    if errors.white == FIT or (not is_stated and (parts or errors.named_parts)):
        parts.append("white")
    return parts


def stated_hyperparameters(data: DataSet) -> dict[str, float]:
    """Those that the user has given."""
    times = {name: time for name in CORRELATION_TIMES.values() if (time := getattr(data.errors, name)) is not None}
    return data.errors.stated_sizes(data.quantity, data.observed.source) | times


def estimate_covariance(
    data: DataSet,
    parts: list[str],
    sigma: np.ndarray,
    present: Hyperparameters,
    columns: np.ndarray,
    others: np.ndarray,
    spikes: np.ndarray | None = None,
    is_correlated: bool = False,
) -> CovarianceEstimate:
    """Find the likeliest hyperparameters of the `parts`.

    Args:
        data: The data set.
        parts: The names of those to estimate.
        sigma, present: Its white noise and its other hyperparameters so far.
        columns: (rows, unknowns + 1): the prediction's Jacobian, which may have no columns, and then the residual.
        others: The matrix of the products of those columns over the whitened priors and all other data.
        spikes: (rows,), what outliers add to the residual. Each gets a white noise of its own size.
        is_correlated: Whether other rows have shown that the errors are correlated, so that these need not.
    """
    spikes = np.zeros(len(sigma)) if spikes is None else spikes
    stated = stated_hyperparameters(data)
    guesses = _guesses(data, sigma, columns[:, -1] - spikes)
    likelihood = _Likelihood(data, sigma, stated | dict.fromkeys(parts, 1.0), columns, others, spikes)

    def deviance(logarithms: np.ndarray, names: list[str], avoids_zero: bool) -> float:
        values = {name: guesses[name] * np.exp(value) for name, value in zip(names, logarithms, strict=True)}
        prior = -2 * logarithms[np.isin(names, SLOW)].sum() * avoids_zero
        return likelihood.deviance(values.pop("white", 1.0), stated | values) + prior

    def minimum(names: list[str], start: np.ndarray, avoids_zero: bool = False) -> tuple[float, dict[str, float]]:
        if not names:
            return deviance(start, names, False), {}
        bounds = [_bounds(name, guesses) for name in names]
        start = np.clip(start, *np.transpose(bounds))
        size = max(abs(deviance(start, names, avoids_zero)), 1)
        options = {"eps": 1e-4, "gtol": 0.01, "ftol": 1e-3 / size, "maxiter": 60}
        found = scipy.optimize.minimize(
            deviance, start, (names, avoids_zero), "L-BFGS-B", bounds=bounds, options=options
        )
        return found.fun, {name: float(guesses[name] * np.exp(x)) for name, x in zip(names, found.x, strict=True)}

    so_far = {"white": 1.0, **present} if present else {}
    logarithms = np.array([np.log(so_far.get(name, guesses[name]) / guesses[name] + 1e-30) for name in parts])
    # A part that had faded away starts where the likelihood feels it again.
    start = np.maximum(logarithms, -4)
    if not (present or data.errors.named_parts or is_correlated) and parts != ["white"]:
        white = [name for name in parts if name == "white"]
        independent, factor = minimum(white, np.zeros(len(white)))
        if independent - minimum(parts, start)[0] < MIN_GAIN:
            return CovarianceEstimate(factor.get("white", 1.0), {}, 0.0)
    best, values = minimum(parts, start, avoids_zero=True)
    gain = np.inf
    if present:
        gain = deviance(logarithms, parts, avoids_zero=True) - best
    elif parts == ["white"]:
        gain = likelihood.deviance(1.0, stated) - best
    return CovarianceEstimate(values.pop("white", 1.0), stated | values, gain)


def serial_correlation(earlier: np.ndarray, later: np.ndarray) -> float:
    """Of misfits and those that follow them; zero where it is small, or could be chance."""
    if len(later) < MIN_VALUES:
        return 0.0
    correlation = float(later @ earlier / (np.linalg.norm(later) * np.linalg.norm(earlier) or 1.0))
    # By chance alone, its standard deviation is 1 / √n.
    return correlation if correlation > 0.2 + 3 / np.sqrt(len(later)) else 0.0


def spikes_in(residual: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """How far each outlier of a data set stands from the median of its neighbours in time; zero for the others."""
    excess = residual - scipy.ndimage.median_filter(residual, 5, mode="mirror")
    change = np.median(np.abs(np.diff(residual)) / sigma[1:]) if len(residual) > 1 else np.inf
    return np.where(np.abs(excess) > SPIKE * change * sigma, excess, 0)


def _guesses(data: DataSet, sigma: np.ndarray, residual: np.ndarray) -> dict[str, float]:
    """Values at which each part would explain a fair share of the residual. That of "white" is a factor."""
    means = np.bincount(data.gauges, residual) / np.bincount(data.gauges)
    changes = np.diff(residual / sigma)[np.diff(data.gauges) == 0]
    size = float(np.sqrt(np.mean((residual - means[data.gauges] * (len(changes) > 0)) ** 2))) or 1e-30
    least = MIN_WHITE_SHARE * size / np.sqrt(np.mean(sigma**2))
    white = np.sqrt(np.mean(changes**2) / 2) if len(changes) else least / MIN_WHITE_SHARE
    interval, span = data.spacing
    spans = span / data.errors.per
    return {
        "white": max(0.7 * white, least),
        "least white": least,
        "flicker": size / 4,
        "autoregressive": size / 2,
        "correlation_time": np.sqrt(interval * span),
        "random_walk": size / 2 / np.sqrt(spans),
        "drift": size / spans**1.5,
        "proportional": 0.3,
        "proportional_time": np.sqrt(interval * span),
        "atmosphere": size / 2,
        "level": size / 4,
        "roughness": 1.0,
    }


def _bounds(name: str, guesses: Mapping[str, float]) -> tuple[float, float]:
    """Of the logarithm of a size over its guess."""
    if name == "white":
        return np.log(guesses["least white"] / guesses["white"]), 6
    return (-1.2, 0.7) if name == "roughness" else (-10, 8)


class _Likelihood:
    """The arguments are those of `estimate_covariance`. `widest` names every part that may be tried."""

    def __init__(
        self,
        data: DataSet,
        sigma: np.ndarray,
        widest: Hyperparameters,
        columns: np.ndarray,
        others: np.ndarray,
        spikes: np.ndarray,
    ) -> None:
        self._data = data
        self._others = others
        self._scenes = data.scenes(widest, sigma)
        gauges = len(data.first_rows)
        stride = -(-len(data.rows) // MAX_ROWS)
        is_chosen = np.arange(gauges) % stride == 0
        if self._scenes is not None:
            # The atmosphere's few modes hold nearly all that is known of it, and of the unknowns.
            is_chosen[: self._scenes.count] = True
            if data.errors.ramps:
                is_chosen[: self._scenes.planes] = False
            columns = self._scenes.to_modes(columns)
        rows = np.flatnonzero(is_chosen[data.gauges])
        self._modes = data.gauges[rows]
        self._series = data.series(self._scenes).select(rows)
        self._columns = columns[rows]
        self._spike_variances = spikes[rows] ** 2
        self._sigma = sigma[rows] if self._scenes is None else np.sqrt(np.mean(sigma**2, keepdims=True))

    def deviance(self, factor: float, hyperparameters: Hyperparameters) -> float:
        """Less twice the logarithm of the marginal likelihood, up to a constant."""
        white = self._data.white_variances(factor * self._sigma, hyperparameters, self._scenes)
        if self._scenes is not None:
            white = white[self._modes]
        found, terms = filtered(self._data, self._series, white + self._spike_variances, hyperparameters)
        weights = found.variances**-0.5
        regression = Regression(*terms, self._series.gauges, weights)
        whitened = weights[:, None] * regression.remainder(found.innovations(self._columns))
        products = whitened.T @ whitened + self._others
        # Scaled to a unit diagonal and raised a little, it stays positive definite in round-off.
        units = np.sqrt(np.diag(products)) + 1e-150
        root = np.diag(np.linalg.cholesky(products / np.outer(units, units) + 1e-12 * np.eye(len(units)))) * units
        return float(
            np.log(found.variances).sum() + regression.log_determinant + 2 * np.log(root[:-1]).sum() + root[-1] ** 2
        )
