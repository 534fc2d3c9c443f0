"""How well held-out observations were predicted, beside the simplest forecast: a straight line."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from firedrake_visco.covariance.gauges import gauge_numbers_across
from firedrake_visco.data.observations import Observations
from firedrake_visco.inverse.estimate import Fit

# A 95 % band reaches so many standard deviations to each side.
REACH_95 = 1.96


def straight_line(fitted: Observations, later: Observations) -> np.ndarray:
    """At each `later` entry, the least-squares line through its gauge's `fitted` values.

    A gauge that was read at one time only stays level, and one that was never read gives NaN.
    """
    own, wanted = gauge_numbers_across(fitted, later)
    gauges = max(own.max(initial=-1), wanted.max(initial=-1)) + 1
    counts = np.bincount(own, minlength=gauges)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(own, values, gauges) / np.where(counts, counts, np.nan)

    # The line is level + slope (t - middle), with slope = cov(t, value) / var(t).
    middle = mean(fitted.times)
    level = mean(fitted.values)
    since = fitted.times - middle[own]
    variance = mean(since**2)
    # Equal times differ from their mean by round-off.
    has_slope = variance > (1e-12 * middle) ** 2
    slope = mean(since * (fitted.values - level[own])) / np.where(has_slope, variance, np.inf)
    return level[wanted] + slope[wanted] * (later.times - middle[wanted])


def scores(fits: Sequence[Fit], held_out: Sequence[Fit]) -> dict[str, dict[str, Any]]:
    """For each quantity that was held out, over all experiments. None stands for what cannot be told."""
    if not held_out:
        return {}
    fitted_names = np.concatenate([fit.observed.quantities for fit in fits])
    residuals = np.concatenate([fit.observed.values - fit.predicted for fit in fits])
    names = np.concatenate([fit.observed.quantities for fit in held_out])
    values = np.concatenate([fit.observed.values for fit in held_out])
    errors = values - np.concatenate([fit.predicted for fit in held_out])
    sigma = np.concatenate([fit.sigma for fit in held_out])
    lines = [straight_line(fit.observed, later.observed) for fit, later in zip(fits, held_out, strict=True)]
    line_errors = values - np.concatenate(lines)
    found = {}
    for name in np.unique(names):
        rows = names == name
        banded = rows & np.isfinite(sigma)
        is_in_band = np.abs(errors[banded]) <= REACH_95 * sigma[banded]
        found[str(name)] = {
            "count": int(rows.sum()),
            "fit_rms": root_mean_square(residuals[fitted_names == name]),
            "forecast_rms": root_mean_square(errors[rows]),
            "line_rms": root_mean_square(line_errors[rows]),
            "share_in_band": float(is_in_band.mean()) if len(is_in_band) else None,
        }
    return found


def root_mean_square(errors: np.ndarray) -> float | None:
    """Of those that are not NaN; None if there are none."""
    known = errors[~np.isnan(errors)]
    return float(np.sqrt(np.mean(known**2))) if len(known) else None
