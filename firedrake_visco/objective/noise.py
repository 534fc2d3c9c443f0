"""How much each observation is to be believed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from firedrake_visco.data.observations import Observations
from firedrake_visco.data.observations.data import with_noise
from firedrake_visco.errors import InputError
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
        scale: The root mean square of each observation's kind, so that pascals do not drown metres.
        estimated: Which observations have no stated noise.
        all_stated: Whether there are none of those.
    """

    def __init__(self, observations: Sequence[Observations], noise: Noise) -> None:
        self.noise, self._ends = noise, np.cumsum([len(part) for part in observations])[:-1]
        stated = [with_noise(part, noise.absolute).sigma for part in observations]
        self.values = np.concatenate([part.values for part in observations])
        self._stated = np.concatenate(
            [np.zeros(len(part)) if sigma is None else sigma for part, sigma in zip(observations, stated, strict=True)]
        )
        if not len(self.values) or not np.isfinite(self.values).all():
            raise InputError(f"{observations[0].source} must have at least one value, and only finite ones.")
        kinds = np.concatenate([kinds_of(part) for part in observations])
        self._kinds = [kinds == kind for kind in np.unique(kinds)]
        self.scale = np.ones(len(kinds))
        for members in self._kinds:
            self.scale[members] = np.sqrt(np.mean(self.values[members] ** 2)) or 1.0
        self.estimated = (self._stated == 0) & (noise.relative is None)
        self.all_stated = not self.estimated.any()
        self.sigma = np.where(self.estimated, self.scale, np.hypot(self._stated, (noise.relative or 0) * self.scale))
        self._corner = np.inf

    def penalties(self) -> list[Penalty]:
        """One for each experiment."""
        parts = zip(self.split(self.sigma), self.split(self.values), strict=True)
        return [
            Penalty(scipy.sparse.diags_array(1 / sigma, format="csr"), values, self._corner) for sigma, values in parts
        ]

    def split(self, whole: np.ndarray) -> list[np.ndarray]:
        """Each experiment's share."""
        return np.split(whole, self._ends)

    def misfit(self, predicted: np.ndarray) -> float:
        """The root mean square of the misfit, as a share of the data's."""
        return float(np.sqrt(np.mean(((predicted - self.values) / self.scale) ** 2)))

    def update(self, predicted: np.ndarray, fitted: int) -> bool:
        """Learn from a fit of that many unknowns, and say whether the observations' relative weights moved.

        Relative noise follows the prediction: following the noisy data would bias the fit towards zero.
        """
        before, corner = self.sigma, self._corner
        sizes = np.maximum(np.abs(predicted), SMALLEST_SHARE * self.scale)
        self.sigma = np.hypot(self._stated, (self.noise.relative or 0) * sizes)
        freedom = max(1 - fitted / len(predicted), 1 / len(predicted))
        for members in self._kinds:
            if (unknown := members & self.estimated).any():
                misses = np.abs(predicted - self.values)[unknown]
                level = 1.4826 * np.median(misses) if self.noise.robust else np.sqrt(np.mean(misses**2) / freedom)
                # Exact data still carry the round-off of a run.
                self.sigma[unknown] = np.maximum(level, 1e-12 * self.scale[unknown])
        self._corner = ROBUST_CORNER if self.noise.robust else np.inf
        ratios = np.log(self.sigma / before)
        moved = np.abs(ratios).max() if self.noise.robust else np.ptp(ratios)
        return self.misfit(predicted) > 1e-9 and (corner != self._corner or moved > 0.05)
