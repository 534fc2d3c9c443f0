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
SMALLEST_SHARE = 1e-3


@dataclass(frozen=True)
class Noise:
    """Gaussian noise: `absolute` (one level, or one by quantity) and `relative` to the value, combined.

    Observations keep their own `sigma` unless `absolute` is given. Where nothing gives a level, it is
    estimated from the residuals. With `robust`, outliers pull no harder than a misfit of about one deviation.
    """

    absolute: float | Mapping[str, float] | None = None
    relative: float | None = None
    robust: bool = False

    def __post_init__(self) -> None:
        if self.relative is not None and not 0 < self.relative < np.inf:
            raise InputError(f"The relative noise must be positive, but is {self.relative:g}.")

    def add_to(self, clean: Observations, seed: int = 0) -> Observations:
        """Synthetic observations: the `clean` ones with a draw of this noise."""
        sigma = with_noise(clean, self.absolute).sigma
        level = np.hypot(0.0 if sigma is None else sigma, (self.relative or 0.0) * clean.values)
        return replace(clean, values=clean.values + level * np.random.default_rng(seed).standard_normal(len(clean)))


def kinds_of(observations: Observations) -> np.ndarray:
    """Each observation's kind. All displacements are of one, as they share a unit."""
    names, numbers = np.unique(observations.quantities, return_inverse=True)
    kinds = [OBSERVABLES[name].kind or name if name in OBSERVABLES else name for name in names]
    return np.array(kinds, dtype=str)[numbers]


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
        self._stated = np.concatenate([self._stated_noise(part) for part in observations])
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
        self.scale = self._sizes()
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
        """Learn from a fit of that many unknowns, and say whether the observations' relative weights moved.

        `readings` are the model's `predicted` values with the linear terms added.
        """
        readings = predicted if readings is None else readings
        before = self.sigma
        corner = self.corner
        self.sigma = self._combined(self._stated, predicted, self.scale)
        for members in self._kinds.values():
            if (unknown := members & self.estimated).any():
                terms = terms_in(self._terms, unknown)
                # Values that the terms take up entirely show no noise, and any weight gives them the same fit.
                level = self.scale[unknown]
                if terms < unknown.sum():
                    level = self._level(np.abs(readings - self.values)[unknown], terms, fitted)
                # Exact data still carry the round-off of a run.
                self.sigma[unknown] = np.maximum(level, 1e-12 * self.scale[unknown])
        self.corner = ROBUST_CORNER if self.noise.robust else np.inf
        ratios = np.log(self.sigma / before)
        moved = np.abs(ratios).max() if self.noise.robust else np.ptp(ratios)
        return self.misfit(readings) > 1e-9 and (corner != self.corner or moved > 0.05)

    def sigma_of(self, others: Observations, predicted: np.ndarray) -> np.ndarray:
        """The noise of observations that were not fitted: as stated, or as estimated for their kind, or else NaN."""
        kinds = kinds_of(others)
        scale = np.zeros(len(others))
        level = np.full(len(others), np.nan)
        for kind, members in self._kinds.items():
            scale[kinds == kind] = self.scale[members][0]
            if (unknown := members & self.estimated).any():
                level[kinds == kind] = self.sigma[unknown][0]
        stated = self._stated_noise(others)
        return np.where((stated == 0) & (self.noise.relative is None), level, self._combined(stated, predicted, scale))

    def _stated_noise(self, observations: Observations) -> np.ndarray:
        """Zero where none is stated."""
        sigma = with_noise(observations, self.noise.absolute).sigma
        return np.zeros(len(observations)) if sigma is None else sigma

    def _combined(self, stated: np.ndarray, predicted: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Relative noise follows the prediction: following the noisy data would bias the fit towards zero."""
        return np.hypot(stated, (self.noise.relative or 0) * np.maximum(np.abs(predicted), SMALLEST_SHARE * scale))

    def _level(self, misses: np.ndarray, terms: int, fitted: int) -> float:
        """The noise behind one kind's `misses`. It has its own linear `terms`, and its share of the unknowns."""
        left = 1 - terms / len(misses)
        if self.noise.robust:
            return 1.4826 * float(np.median(misses)) / np.sqrt(left)
        freedom = max(left * (1 - fitted / self.count), 1 / len(self.values))
        return float(np.sqrt(np.mean(misses**2) / freedom))

    def _sizes(self) -> np.ndarray:
        signal = self.values
        if self._terms.shape[1]:
            signal = Regression(self._terms, np.ones(len(signal))).remainder(signal)
        scale = np.ones(len(signal))
        for members in self._kinds.values():
            size, whole = (np.sqrt(np.mean(values[members] ** 2)) for values in (signal, self.values))
            # Level readings leave only round-off.
            scale[members] = size if size > 1e-12 * whole else whole or 1.0
        return scale
