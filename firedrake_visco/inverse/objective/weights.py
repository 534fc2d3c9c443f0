"""How much each observation is to be believed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from firedrake_visco.common.observables import OBSERVABLES
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.error_model import FIT
from firedrake_visco.files.data.observations import Observations
from firedrake_visco.inverse.covariance.data_set import DataSet, split_into_sets
from firedrake_visco.inverse.covariance.hyperparameters import (
    estimate_covariance,
    parts_to_fit,
    serial_correlation,
    spikes_in,
    stated_hyperparameters,
)
from firedrake_visco.inverse.covariance.penalty import WhitenedPenalty
from firedrake_visco.inverse.covariance.whitening import Whitening
from firedrake_visco.inverse.objective.loss import Penalty
from firedrake_visco.inverse.objective.noise import Noise, stated_noise

# In standard deviations. It keeps 95 % of least squares' efficiency on Gaussian noise.
ROBUST_CORNER = 1.29
# With relative noise, a value smaller than this share of its kind's size would count without limit.
MIN_SHARE = 1e-3
# The standard deviation of Gaussian noise over the median of its absolute values.
DEVIATION_OVER_MEDIAN = 1.4826
# New hyperparameters call for another search if they raise twice the log likelihood by more than this.
MIN_GAIN_OF_ROUND = 0.5
# A lab record is smooth between its changes of load, so its slow errors are estimated on so many rows. It gets no
# drift: the kinks would give one that strays many times further than the misfit does.
THINNED_ROWS = 60


@dataclass(frozen=True)
class LinearizedFit:
    """The misfit near the best point. With many unknowns it has the residual alone, and no Jacobian.

    Attributes:
        columns: (observations, unknowns + 1): the prediction's Jacobian, and the prediction less the data.
        whitened: The same as the loss has them.
        priors: The matrix of the products of the priors' such columns.
    """

    columns: np.ndarray
    whitened: np.ndarray
    priors: np.ndarray

    def products_without(self, rows: np.ndarray) -> np.ndarray:
        """The matrix of the products of the whitened columns, over the priors and all data but these rows."""
        if len(rows) == len(self.whitened):
            return self.priors
        return self._products - self.whitened[rows].T @ self.whitened[rows]

    @cached_property
    def _products(self) -> np.ndarray:
        return self.priors + self.whitened.T @ self.whitened


def kinds_of(observations: Observations) -> np.ndarray:
    """Each observation's kind. All displacements are of one, as they share a unit."""
    names, numbers = np.unique(observations.quantities, return_inverse=True)
    return np.array([_kind_of(name) for name in names], dtype=str)[numbers]


def _kind_of(quantity: str) -> str:
    if quantity not in OBSERVABLES:
        # A sample's axial and radial readings share their unit too, and its two moduli come weighted alike.
        return re.sub("^(axial|radial|storage|loss)_", "", quantity)
    return OBSERVABLES[quantity].kind or quantity


class Weights:
    """The errors of every observation of every experiment, end to end.

    Args:
        observations: Each experiment's.
        noise: What the user says of all.
        sets: For each experiment, those of the experiments that it stands for. By default itself.

    Attributes:
        sigma, widening: The standard deviations of the white noise, and of the model's own error.
        coherence: The factor on the latter in the loss, since that error does not average out as noise does.
        data_sets: The observations by quantity, track and errors, once `split_into_sets` has been called.
        hyperparameters: For each data set whose errors are correlated, their other parts.
        spikes: Under a robust loss, the size of each outlier. In those sets it adds to the white noise.
        count: The number of observations, less those that the linear terms use up.
        scale: The root mean square of each observation's kind, so that pascals do not drown metres.
            It leaves out what the linear terms explain, as a gauge's zero is arbitrary.
        estimated: Which observations have no stated noise.
        all_stated: Whether there are none of those.
        corner: Beyond so many deviations, the loss grows only linearly.
    """

    def __init__(
        self, observations: Sequence[Observations], noise: Noise, sets: Sequence[Sequence[Observations]] = ()
    ) -> None:
        self.noise = noise
        self._ends = np.cumsum([len(part) for part in observations])[:-1]
        self._stated = np.concatenate([stated_noise(part, noise) for part in observations])
        self.values = np.concatenate([part.values for part in observations])
        if not len(self.values) or not np.isfinite(self.values).all():
            raise InputError(f"{observations[0].source} must have at least one value, and only finite ones.")
        self._sets = [part for group in sets for part in group] or list(observations)
        self.data_sets: list[DataSet] = []
        if any(array is not None for part in self._sets for array in (part.offsets, part.stretches, part.errors)):
            self.split_into_sets()
        self.hyperparameters: dict[DataSet, dict[str, float]] = {}
        # For each data set whose white noise is a hyperparameter, the factor on the stated noise or on the scale.
        self._factors: dict[DataSet, float] = {}
        signal, self._used_up = self._without_terms()
        self.count = len(self.values) - round(self._used_up.sum())
        if self.count < 1:
            raise InputError(
                f"{observations[0].source} has one value for each gauge to fit, and the gauge's offset takes that up. "
                "Fit a longer span, or remove the offset."
            )
        kinds = np.concatenate([kinds_of(part) for part in observations])
        self._kinds = {str(kind): kinds == kind for kind in np.unique(kinds)}
        self.scale = self._scale(signal)
        self.estimated = (self._stated == 0) & (noise.relative is None)
        self.all_stated = not self.estimated.any()
        self.sigma = np.where(self.estimated, self.scale, np.hypot(self._stated, (noise.relative or 0) * self.scale))
        self.corner = np.inf
        self.spikes = np.zeros(len(self.values))
        self.widening = np.zeros(len(self.values))
        self.coherence = 1.0
        self._unscaled = self.sigma
        for data in self.data_sets:
            if not self.parts_to_fit(data, is_default=False) and (hyperparameters := stated_hyperparameters(data)):
                self.hyperparameters[data] = hyperparameters

    @property
    def deviations(self) -> np.ndarray:
        """What the loss divides each misfit by, apart from errors that are correlated."""
        return np.hypot(self.sigma, self.coherence * self.widening)

    def split_into_sets(self) -> None:
        """Sort the observations into data sets. Plain ones of stated noise do without, as it takes a while."""
        if self.data_sets:
            return
        start = 0
        for part in self._sets:
            for rows, errors, track in split_into_sets(part):
                self.data_sets.append(DataSet(part.select(rows), start + rows, errors, track))
            start += len(part)

    def whitenings(self, start: int = 0, end: float = np.inf) -> list[Whitening]:
        """Of the data sets in these rows, if the observations have been split into any."""
        chosen = [data for data in self.data_sets if start <= data.rows[0] < end]
        return [Whitening(data, self.white_of(data), self.hyperparameters.get(data, {})) for data in chosen]

    def white_of(self, data: DataSet) -> np.ndarray:
        """The standard deviation of a data set's white noise, with the `spikes` if its errors are correlated."""
        white = np.hypot(self.sigma[data.rows], self.coherence * self.widening[data.rows])
        return np.hypot(white, self.spikes[data.rows] if self.hyperparameters.get(data) else 0)

    def penalties(self) -> list[Penalty | WhitenedPenalty]:
        """One for each experiment."""
        found: list[Penalty | WhitenedPenalty] = []
        deviations = self.split(self.deviations)
        for start, sigma, values in zip([0, *self._ends], deviations, self.split(self.values), strict=True):
            parts = self.whitenings(start, start + len(values))
            if all(part.is_plain for part in parts):
                found.append(Penalty(scipy.sparse.diags_array(1 / sigma, format="csr"), values, self.corner))
            else:
                found.append(WhitenedPenalty(parts, start, values, self.corner))
        return found

    @property
    def has_proportional(self) -> bool:
        """Whether some errors are in proportion to the model's motion. They are zero until `follow` is called."""
        return any(data.errors.proportional is not None for data in self.data_sets)

    def follow(self, predicted: np.ndarray) -> None:
        """Let the proportional errors follow the motion of this prediction."""
        for data in self.data_sets:
            data.model = predicted[data.rows]

    def parts_to_fit(self, data: DataSet, is_default: bool) -> list[str]:
        """A data set's hyperparameters that are left open. With `is_default`, also those not asked for."""
        return parts_to_fit(data, not self.estimated[data.rows].any(), is_default and not self.noise.independent)

    def has_free_hyperparameters(self, is_default: bool) -> bool:
        """Whether some are to be estimated by their likelihood. With `is_default`, also those not asked for."""
        if is_default and not self.noise.independent and not self.all_stated:
            self.split_into_sets()
        return any(self.parts_to_fit(data, is_default) for data in self.data_sets)

    def estimate_covariance(self, fit: LinearizedFit, is_default: bool, is_lab: bool = False) -> bool:
        """Estimate each data set's hyperparameters, and say whether they have changed by enough to matter.

        Args:
            fit: At the best point so far.
            is_default: As in `has_free_hyperparameters`.
            is_lab: Whether the sets are lab records, whose slow errors alone matter.
        """
        has_changed = False
        columns = fit.columns
        self.sigma = self.sigma.copy()
        self._find_outliers(columns[:, -1])
        for data in self.data_sets:
            parts = self.parts_to_fit(data, is_default)
            if not parts:
                continue
            rows = data.rows
            others = fit.products_without(rows)
            present = self.hyperparameters.get(data, {})
            sample = data
            if is_lab:
                parts = [name for name in parts if name != "drift"]
            if is_lab and len(rows) > THINNED_ROWS:
                chosen = np.unique(np.linspace(0, len(rows) - 1, THINNED_ROWS).astype(int))
                sample = DataSet(data.observed.select(chosen), rows[chosen], data.errors)
                # A law of its own could follow one record of a campaign, and hide how the common law misses it.
                others = others if len(self._ends) else fit.priors
            own = sample.rows
            is_correlated = is_lab and serial_correlation(columns[rows[:-1], -1], columns[rows[1:], -1]) > 0
            found = estimate_covariance(
                sample, parts, self.sigma[own], present, columns[own], others, self.spikes[own], is_correlated
            )
            if found.hyperparameters or data.errors.white == FIT:
                self.sigma[rows] *= found.factor
                self._factors[data] = float(self.sigma[rows[0]] / self._unscaled[rows[0]])
                self.hyperparameters[data] = found.hyperparameters
                has_changed |= found.gain > MIN_GAIN_OF_ROUND
        return has_changed

    @property
    def state(self) -> list[tuple[int, float, dict[str, float]]]:
        """The hyperparameters that were found, as plain numbers."""
        return [
            (number, self._factors[data], self.hyperparameters[data])
            for number, data in enumerate(self.data_sets)
            if data in self._factors
        ]

    @state.setter
    def state(self, saved: list[tuple[int, float, dict[str, float]]]) -> None:
        for data in self._factors:
            del self.hyperparameters[data]
        if saved:
            self.split_into_sets()
        self._factors = {self.data_sets[number]: factor for number, factor, _ in saved}
        self.hyperparameters |= {self.data_sets[number]: hyperparameters for number, _, hyperparameters in saved}

    def identity(self) -> list[np.ndarray]:
        """What tells these data from others, in a checkpoint."""
        return [self.values, *([np.array([self.count])] if self.count < len(self.values) else [])]

    def log_determinant(self) -> float:
        """Of the covariance of all the observations."""
        parts = self.whitenings()
        return sum(part.log_determinant for part in parts) if parts else 2 * float(np.log(self.deviations).sum())

    def split(self, whole: np.ndarray) -> list[np.ndarray]:
        """Each experiment's share."""
        return np.split(whole, self._ends)

    def misfit(self, readings: np.ndarray) -> float:
        """The root mean square of the misfit, as a share of the data's."""
        return float(np.sqrt(np.mean(((readings - self.values) / self.scale) ** 2)))

    def update(self, predicted: np.ndarray, fitted: int, readings: np.ndarray) -> bool:
        """Estimate the noise from a fit of that many unknowns, and say whether the relative weights moved.

        `readings` are the model's `predicted` values with the linear terms added.
        """
        previous_sigma = self.sigma
        previous_corner = self.corner
        # The part of each misfit that the noise is to answer for.
        misfits = np.abs(readings - self.values) * self.sigma / np.hypot(self.sigma, self.widening)
        self.sigma = self._combined(self._stated, predicted, self.scale)
        self._unscaled = np.where(self.estimated, self.scale, self.sigma)
        for data, factor in self._factors.items():
            self.sigma[data.rows] = factor * self._unscaled[data.rows]
        for members in self._kinds.values():
            rows = members & self._pooled
            if not rows.any():
                continue
            terms = round(self._used_up[rows].sum())
            # Values that the terms take up entirely show no noise, and any weight gives them the same fit.
            level = self.scale[rows]
            if terms < rows.sum():
                level = self._level(misfits[rows], terms, fitted)
            # Exact data still carry the round-off of a run.
            self.sigma[rows] = np.maximum(level, 1e-12 * self.scale[rows])
        self.corner = ROBUST_CORNER if self.noise.robust else np.inf
        self._find_outliers(predicted - self.values)
        log_ratios = np.log(self.sigma / previous_sigma)
        # A common factor on all deviations moves the best fit only if the loss is robust.
        moved = np.abs(log_ratios).max() if self.noise.robust else np.ptp(log_ratios)
        return self.misfit(readings) > 1e-9 and (self.corner != previous_corner or moved > 0.05)

    def sigma_of(self, others: Observations, predicted: np.ndarray) -> np.ndarray:
        """The noise of observations that were not fitted: as stated, or as estimated for their kind, or else NaN."""
        kinds = kinds_of(others)
        scale = np.zeros(len(others))
        level = np.full(len(others), np.nan)
        for kind, members in self._kinds.items():
            scale[kinds == kind] = self.scale[members][0]
            rows = members & self._pooled
            if rows.any():
                level[kinds == kind] = self.sigma[rows][0]
        stated = stated_noise(others, self.noise)
        is_estimated = (stated == 0) & (self.noise.relative is None)
        return np.where(is_estimated, level, self._combined(stated, predicted, scale))

    def white_for(self, data: DataSet, others: Observations, predicted: np.ndarray) -> np.ndarray:
        """As `sigma_of`, for more observations of a data set."""
        if data not in self._factors:
            return self.sigma_of(others, predicted)
        if self.estimated[data.rows].all():
            return np.full(len(others), self.sigma[data.rows[0]])
        return self._factors[data] * self.sigma_of(others, predicted)

    @property
    def _pooled(self) -> np.ndarray:
        """Which observations take the level of noise that their kind's residuals show."""
        pooled = self.estimated.copy()
        for data in self._factors:
            pooled[data.rows] = False
        return pooled

    def _find_outliers(self, misfit: np.ndarray) -> None:
        """A robust loss alone would let the filter carry an outlier on to the values after it."""
        if not self.noise.robust:
            return
        self.spikes = np.zeros(len(misfit))
        # A track's modes share one noise, so there a single value cannot be given less weight.
        for rows in (data.rows for data in self.data_sets if not data.is_track):
            self.spikes[rows] = spikes_in(misfit[rows], self.sigma[rows])

    def _without_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """What the terms leave of the values, and the share of each value that they use up."""
        signal = self.values.astype(float)
        used_up = np.zeros(len(signal))
        for data in self.data_sets:
            plain = Whitening(data, np.ones(len(data.rows)), {})
            signal[data.rows] -= plain.explained(signal[data.rows, None])[:, 0]
            used_up[data.rows] = plain.used_up
            data.forget_scenes()
        return signal, used_up

    def _combined(self, stated: np.ndarray, predicted: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Relative noise follows the prediction: following the noisy data would bias the fit towards zero."""
        size = np.maximum(np.abs(predicted), MIN_SHARE * scale)
        return np.hypot(stated, (self.noise.relative or 0) * size)

    def _level(self, misfits: np.ndarray, terms: int, fitted: int) -> float:
        """The noise behind one kind's absolute `misfits` r: σ² = mean(r²) / the share that the fit leaves free.

        The fit uses up the kind's own linear `terms`, and its share of the `fitted` unknowns.
        """
        left_by_terms = 1 - terms / len(misfits)
        if self.noise.robust:
            return DEVIATION_OVER_MEDIAN * float(np.median(misfits)) / np.sqrt(left_by_terms)
        left_free = max(left_by_terms * (1 - fitted / self.count), 1 / len(self.values))
        return float(np.sqrt(np.mean(misfits**2) / left_free))

    def _scale(self, signal: np.ndarray) -> np.ndarray:
        scale = np.ones(len(signal))
        for members in self._kinds.values():
            signal_size = np.sqrt(np.mean(signal[members] ** 2))
            whole_size = np.sqrt(np.mean(self.values[members] ** 2))
            # Of level readings, the linear terms leave only round-off.
            if signal_size > 1e-12 * whole_size:
                scale[members] = signal_size
            elif whole_size > 0:
                scale[members] = whole_size
        return scale
