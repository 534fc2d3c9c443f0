"""What is doubtful about an answer, in plain words."""

from collections.abc import Iterator, Sequence
from numbers import Real
from pathlib import PurePath

import numpy as np
import scipy.linalg
from torch import Tensor

from firedrake_visco.common.observables import OBSERVABLES
from firedrake_visco.files.data.observations import Observations
from firedrake_visco.inverse.covariance.data_set import DataSet
from firedrake_visco.inverse.covariance.gauges import gauge_numbers
from firedrake_visco.inverse.covariance.hyperparameters import serial_correlation
from firedrake_visco.inverse.objective.unknowns import Scaling
from firedrake_visco.inverse.uncertainty.posterior import Posterior

# Longer lists are summed up.
MAX_COMBINATIONS = 8
MAX_NAMES = 7


def undetermined(scaling: Scaling, posterior: Posterior, network_weights: set[Tensor]) -> Iterator[str]:
    """The unknowns and combinations that the data leave open."""
    names = []
    for variable in scaling.variables:
        if variable.parameter in network_weights:
            # No data determine a network's weights one by one, nor need they.
            names += ["the network's weights"] * variable.size
        else:
            names += variable.scaled_labels()
    labels = np.array(names)
    logarithmic = np.concatenate([np.full(item.size, item.kind == "logarithmic") for item in scaling.variables])
    if posterior.informative <= scaling.size and posterior.undetermined.any():
        yield f"There are no more informative data ({posterior.informative}) than unknowns ({scaling.size})."
    combinations = _simplest(posterior.null_space)
    if len(combinations) > MAX_COMBINATIONS or (len(combinations) == 0 and posterior.undetermined.any()):
        yield (
            f"The data determine only {posterior.determined} combinations of the {scaling.size} unknowns, "
            f"and leave open {_listed(labels[posterior.undetermined])}."
        )
        return
    for combination in combinations:
        members = np.abs(combination) > 0.05 * np.abs(combination).max()
        yield _describe(list(labels[members]), combination[members], logarithmic[members].all())
    if not posterior.complete:
        yield "The data determine more patterns than were resolved, so the standard deviations are upper bounds."


def mixed_units(noise: object, observed: Sequence[Observations]) -> Iterator[str]:
    """One bare number as the noise of quantities that have different units."""
    quantities = np.concatenate([np.unique(part.quantities) for part in observed])
    names = sorted({name for name in quantities if name in OBSERVABLES})
    units = {OBSERVABLES[name].unit or "of a pure number" for name in names}
    if isinstance(noise, Real) and len(units) > 1:
        levels = [f"{noise:g} {unit}" for unit in sorted(units)]
        yield f"The noise {noise:g} is taken as {_listed(levels)}. Give one level for each of {_listed(names)}."


def on_bounds(scaling: Scaling, point: np.ndarray) -> Iterator[str]:
    """The unknowns that a bound holds back."""
    labels = scaling.labels()
    for side, resting in (("lower", point <= scaling.lower + 1e-9), ("upper", point >= scaling.upper - 1e-9)):
        if resting.any():
            yield f"The fit rests on the {side} bound of {_listed(labels[resting])}. The best fit may lie beyond it."


def rival(scaling: Scaling, best: np.ndarray, other: np.ndarray, deviations: np.ndarray) -> str:
    """A warning of another point that fits as well, by the unknowns that differ most."""
    is_free = np.concatenate([variable.free for variable in scaling.variables])
    names = np.concatenate([variable.labels() for variable in scaling.variables])
    ours, theirs = scaling(best), scaling(other)
    distances = np.abs(theirs - ours) / np.where(deviations > 0, deviations, np.inf)
    chosen = [entry for entry in np.argsort(-distances)[:3] if is_free[entry] and distances[entry] > 2]
    changes = [f"{names[entry]} is {theirs[entry]:.3g} and not {ours[entry]:.3g}" for entry in chosen]
    return f"Another answer fits about as well, where in SI {_listed(changes)}. The intervals leave it out."


def data_errors(
    observed: Observations, predicted: np.ndarray, weighted: np.ndarray, noise_is_stated: bool
) -> Iterator[str]:
    """Signs that the data were read in another unit, sign, place or time than they were meant.

    The data and the prediction come without their linear terms, so that a gauge's zero plays no part.
    """
    name = PurePath(observed.source).name
    size = np.linalg.norm(observed.values)
    beyond_noise = not noise_is_stated or np.mean(weighted**2) > 4
    is_unexplained = size > 0 and np.linalg.norm(predicted - observed.values) > 0.8 * size
    if beyond_noise and is_unexplained and not _is_weak_signal(observed.values, predicted):
        if not predicted.any():
            cause = "The model is zero at all its points. Are they on a fixed side? The last axis points up."
        elif predicted @ observed.values < -0.5 * size * np.linalg.norm(predicted):
            cause = "Data and model have opposite signs. Upward motion is positive."
        else:
            cause = "Check its units, as a column without one is SI; then its positions and its time zero."
        yield f"The fit explains almost nothing of {name}. {cause}"
    at_rest = (observed.times == 0) & (predicted == 0)
    if observed.offsets is not None:
        at_rest &= ~observed.offsets
    if noise_is_stated and at_rest.any() and np.mean(weighted[at_rest] ** 2) > 4 + 8 / np.sqrt(at_rest.sum()):
        yield (
            f"The model is at rest at time zero, but {name} is not. "
            "Set time.start to the date on which the loads begin, or give the data a reference_time."
        )


def poor_fit(weighted: np.ndarray, source: str, noise_is_stated: bool) -> Iterator[str]:
    """A warning if the misfits, as multiples of their stated noise, are too large."""
    size = np.sqrt(np.mean(weighted**2))
    # By chance alone, the mean of n squares has a standard deviation of √(2 / n).
    if noise_is_stated and size**2 > 1.2 + 4 * np.sqrt(2 / len(weighted)):
        yield (
            f"The misfit to {PurePath(source).name} is {size:.3g} times the stated noise. "
            "The model lacks something, or the noise is larger; either way the intervals are too narrow."
        )


def correlated_misfits(observed: Observations, weighted: np.ndarray) -> Iterator[str]:
    """A warning if the misfits, as multiples of their noise, are not independent."""
    gauges = gauge_numbers(observed)
    order = np.lexsort([observed.times, gauges])
    follows = np.diff(gauges[order]) == 0
    if correlation := serial_correlation(weighted[order][:-1][follows], weighted[order][1:][follows]):
        yield (
            f"The misfits to {PurePath(observed.source).name} follow one another in time "
            f"(correlation {correlation:.2f}), so they are not independent noise. The intervals are too narrow. "
            "To size such errors, set errors.correlated = true for these observations."
        )


def strays(observed: Observations, predicted: np.ndarray, misfit: float) -> Iterator[str]:
    """A warning if a drift stands in for much of the signal. Both are without their terms.

    `misfit` is that of these data, as `Estimate.history` defines it.
    """
    share = np.linalg.norm(observed.values - predicted) / (np.linalg.norm(observed.values) or 1.0)
    if share > 0.25:
        yield (
            f"The model alone has a misfit of {100 * misfit:.3g} % to {PurePath(observed.source).name}, and slow "
            "errors take that up. Forecasts allow for it, but the estimates rest on short changes. "
            "Compare them with those of independent errors."
        )


def unseen_waves(data_sets: Sequence[DataSet]) -> Iterator[str]:
    """The seasons that were asked for, and that the dates cannot show."""
    for data in data_sets:
        for wave, count in data.terms.unseen_waves.items():
            is_idle = wave == "yearly" and count == len(data.first_rows)
            yield (
                f"The {wave} wave is left out for {count:,} of the {len(data.first_rows):,} gauges of {data.quantity} "
                f"in {PurePath(data.observed.source).name}: their dates fall on too few parts of the year to show it."
                + (" So observations.errors.seasonal has no effect on them." if is_idle else "")
            )


def _is_weak_signal(values: np.ndarray, predicted: np.ndarray) -> bool:
    """Whether the model's motion is clearly in the data, and at about its own size, however much else they hold."""
    power = predicted @ predicted
    if not power:
        return False
    factor = predicted @ values / power
    deviation = np.sqrt(np.mean((values - factor * predicted) ** 2) / power)
    return bool(0.5 < factor < 2 and factor > 5 * deviation)


def _simplest(null_space: np.ndarray) -> np.ndarray:
    """The same space as (combinations, unknowns), mixed so that each combination has an unknown to itself."""
    if not null_space.size:
        return null_space.T
    _, _, order = scipy.linalg.qr(null_space.T, pivoting=True)
    pivots = np.sort(order[: null_space.shape[1]])
    return np.linalg.solve(null_space[pivots].T, null_space.T)


def _describe(names: list[str], shares: np.ndarray, logarithmic: bool) -> str:
    """A warning for one combination that the data leave open: these unknowns, changed in these `shares`."""
    if len(names) == 1:
        return f"The data do not determine {names[0]}: the sensors feel it too little, or not at all."
    shares = shares / shares[0]
    start = f"The data do not determine {_listed(names)} separately"
    if logarithmic and len(names) == 2 and abs(abs(shares[1]) - 1) < 0.05:
        combination = "ratio" if shares[1] > 0 else "product"
        return f"{start}, but at most their {combination}."
    proportions = " : ".join(f"{share:.2g}" for share in shares)
    return f"{start}: changing them together, in the proportions {proportions}, fits as well."


def _listed(given: Sequence[str] | np.ndarray) -> str:
    """The distinct names, as "a, b and c"."""
    names = list(dict.fromkeys(given))
    if len(names) > MAX_NAMES:
        shown = MAX_NAMES - 1
        names = [*names[:shown], f"{len(names) - shown} more"]
    if len(names) < 2:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]}"
