"""How much each observation is to be believed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from firedrake_visco.data.observations import Observations
from firedrake_visco.data.observations.data import with_noise
from firedrake_visco.errors import InputError
from firedrake_visco.objective.linear_terms import ProjectedPenalty, Regression, terms_in
from firedrake_visco.objective.loss import Penalty
from firedrake_visco.observables import OBSERVABLES

# In standard deviations. It keeps 95 % of least squares' efficiency on Gaussian noise.
ROBUST_CORNER = 1.29
# With relative noise, a value smaller than this share of its kind's size would count without limit.
MIN_SHARE = 1e-3
# The standard deviation of Gaussian noise over the median of its absolute values.
DEVIATION_OVER_MEDIAN = 1.4826


@dataclass(frozen=True)
class Noise:
    """Independent Gaussian noise on the observations: σ² = absolute² + (relative × prediction)².

    Where nothing gives a level, an inversion estimates it from the residuals: one for all displacements, one for
    tilts, and one for each other quantity.

    Args:
        absolute: The standard deviation in SI: one level, or a mapping with one for each quantity. It overrides the
            observations' own `sigma`, which holds otherwise.
        relative: The standard deviation as a share of the predicted value.
        robust: Whether the loss grows only linearly beyond about 1.3 σ, so that outliers lose their pull.

    Example:
        >>> count = 10_000
        >>> clean = fv.Observations(np.ones(count), np.zeros((count, 1)), np.full(count, "uz"), np.ones(count))
        >>> noisy = fv.Noise(absolute=0.03, relative=0.04).add_to(clean)
        >>> round(float(noisy.values.std()), 2)
        0.05
    """

    absolute: float | Mapping[str, float] | None = None
    relative: float | None = None
    robust: bool = False

    def __post_init__(self) -> None:
        if self.relative is not None and not 0 < self.relative < np.inf:
            raise InputError(f"The relative noise must be positive, but is {self.relative:g}.")

    def add_to(self, clean: Observations, seed: int = 0) -> Observations:
        """Make synthetic data, by adding a draw of this noise.

        Args:
            clean: `Observations` without noise, such as a run's `sensors`.
            seed: Of the random numbers. The same seed gives the same draw.

        Returns:
            New `Observations`, which differ only in their `values`.
        """
        sigma = np.hypot(_stated_noise(clean, self), (self.relative or 0.0) * clean.values)
        draw = np.random.default_rng(seed).standard_normal(len(clean))
        return replace(clean, values=clean.values + sigma * draw)


def _stated_noise(observations: Observations, noise: Noise) -> np.ndarray:
    """Each observation's absolute noise; zero where none is stated."""
    sigma = with_noise(observations, noise.absolute).sigma
    return np.zeros(len(observations)) if sigma is None else sigma


def kinds_of(observations: Observations) -> np.ndarray:
    """Each observation's kind. All displacements are of one, as they share a unit."""
    names, numbers = np.unique(observations.quantities, return_inverse=True)
    return np.array([_kind_of(name) for name in names], dtype=str)[numbers]


def _kind_of(quantity: str) -> str:
    if quantity not in OBSERVABLES:
        # A sample's axial and radial readings share their unit too.
        return quantity.removeprefix("axial_").removeprefix("radial_")
    return OBSERVABLES[quantity].kind or quantity


class Weights:
    """A standard deviation for every observation of every experiment, end to end.

    Attributes:
        designs: Each experiment's matrix of linear terms. By default there are none.
        count: The number of observations, less those that the linear terms use up.
        scale: The root mean square of each observation's kind, so that pascals do not drown metres.
            It leaves out what the linear terms explain, as a gauge's zero is arbitrary.
        estimated: Which observations have no stated noise.
        all_stated: Whether there are none of those.
        corner: Beyond so many deviations, the loss grows only linearly.
    """

    def __init__(self, observations: Sequence[Observations], noise: Noise, designs: Sequence[Any] = ()) -> None:
        self.noise = noise
        self._ends = np.cumsum([len(part) for part in observations])[:-1]
        self._stated = np.concatenate([_stated_noise(part, noise) for part in observations])
        self.values = np.concatenate([part.values for part in observations])
        if not len(self.values) or not np.isfinite(self.values).all():
            raise InputError(f"{observations[0].source} must have at least one value, and only finite ones.")
        self.designs = designs or [scipy.sparse.csr_array((len(part), 0)) for part in observations]
        self._terms = scipy.sparse.block_diag(self.designs, format="csr")
        self.count = len(self.values) - self._terms.shape[1]
        if self.count < 1:
            raise InputError(
                f"{observations[0].source} has one value for each gauge to fit, and the gauge's offset takes that up. "
                "Fit a longer span, or remove the offset."
            )
        kinds = np.concatenate([kinds_of(part) for part in observations])
        self._kinds = {str(kind): kinds == kind for kind in np.unique(kinds)}
        self.scale = self._scale()
        self.estimated = (self._stated == 0) & (noise.relative is None)
        self.all_stated = not self.estimated.any()
        self.sigma = np.where(self.estimated, self.scale, np.hypot(self._stated, (noise.relative or 0) * self.scale))
        self.corner = np.inf

    def penalties(self) -> list[Penalty | ProjectedPenalty]:
        """One for each experiment."""
        found: list[Penalty | ProjectedPenalty] = []
        for sigma, values, design in zip(self.split(self.sigma), self.split(self.values), self.designs, strict=True):
            plain = Penalty(scipy.sparse.diags_array(1 / sigma, format="csr"), values, self.corner)
            found.append(ProjectedPenalty(plain, design) if design.shape[1] else plain)
        return found

    def split(self, whole: np.ndarray) -> list[np.ndarray]:
        """Each experiment's share."""
        return np.split(whole, self._ends)

    def misfit(self, readings: np.ndarray) -> float:
        """The root mean square of the misfit, as a share of the data's."""
        return float(np.sqrt(np.mean(((readings - self.values) / self.scale) ** 2)))

    def update(self, predicted: np.ndarray, fitted: int, readings: np.ndarray | None = None) -> bool:
        """Estimate the noise from a fit of that many unknowns, and say whether the relative weights moved.

        `readings` are the model's `predicted` values with the linear terms added.
        """
        if readings is None:
            readings = predicted
        previous_sigma = self.sigma
        previous_corner = self.corner
        self.sigma = self._combined(self._stated, predicted, self.scale)
        for members in self._kinds.values():
            rows = members & self.estimated
            if not rows.any():
                continue
            terms = terms_in(self._terms, rows)
            # Values that the terms take up entirely show no noise, and any weight gives them the same fit.
            level = self.scale[rows]
            if terms < rows.sum():
                level = self._level(np.abs(readings - self.values)[rows], terms, fitted)
            # Exact data still carry the round-off of a run.
            self.sigma[rows] = np.maximum(level, 1e-12 * self.scale[rows])
        self.corner = ROBUST_CORNER if self.noise.robust else np.inf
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
            rows = members & self.estimated
            if rows.any():
                level[kinds == kind] = self.sigma[rows][0]
        stated = _stated_noise(others, self.noise)
        is_estimated = (stated == 0) & (self.noise.relative is None)
        return np.where(is_estimated, level, self._combined(stated, predicted, scale))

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

    def _scale(self) -> np.ndarray:
        signal = self.values
        if self._terms.shape[1]:
            signal = Regression(self._terms, np.ones(len(signal))).remainder(signal)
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
