"""Keeps Newton's corrections of a saturation from leaping or cycling."""

import numpy as np

from firedrake_visco.models.fields import Limiter

# A cell whose correction turns round may go this share as far as it just did, and regains its reach by the factor.
SHRINKING = 0.5
REGAINING = 1.5
# A correction below this share of the limiter's is left alone, so the last iterations converge quadratically.
FREE_SHARE = 0.05


class Damping:
    """Appleyard's chop, with a reach for each cell, through the iterations of one step."""

    def __init__(self, limiter: Limiter) -> None:
        self._limiter = limiter
        self._reach: np.ndarray | float = limiter.max_change
        self._last: np.ndarray | float = 0.0

    def __call__(self, correction: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What may be taken off `values` in place of `correction`."""
        low, high, most = self._limiter
        has_turned = correction * self._last < 0
        reach = np.where(has_turned, SHRINKING * np.abs(self._last), REGAINING * self._reach)
        self._reach = reach.clip(FREE_SHARE * most, most)
        self._last = correction.clip(-self._reach, self._reach).clip(values - high, values - low)
        return self._last
