"""Keeps Newton's corrections of a saturation from leaping or cycling."""

import numpy as np

from firedrake_visco.models.fields import Limiter

# A cell whose correction turns round may go this share as far as it just did, and regains its reach by the factor.
SHRINKING = 0.5
REGAINING = 1.5
# The least reach, as a share of the limiter's, of a cell that is not cycling. It keeps convergence quadratic.
FREE_SHARE = 0.05
# A cell is cycling if its correction turns round, and is at most this many times the last.
CYCLING = 10


class Damping:
    """Appleyard's chop, with a reach for each cell, through the iterations of one step, from these `values`.

    Attributes:
        has_advanced: Whether the last correction took some cell well beyond any value that it had had.
    """

    def __init__(self, limiter: Limiter, values: np.ndarray) -> None:
        self._highest = values
        self.has_advanced = False
        self._limiter = limiter
        self._reach: np.ndarray | float = limiter.max_change
        self._last: np.ndarray | float = 0.0

    def __call__(self, correction: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What may be taken off `values` in place of `correction`."""
        low, high, most = self._limiter
        has_turned = correction * self._last < 0
        is_cycling = has_turned & (np.abs(correction) < CYCLING * np.abs(self._last))
        reach = np.where(has_turned, SHRINKING * np.abs(self._last), REGAINING * self._reach)
        self._reach = reach.clip(np.where(is_cycling, 0, FREE_SHARE * most), most)
        self._last = correction.clip(-self._reach, self._reach).clip(values - high, values - low)
        self.has_advanced = bool((values - self._last > self._highest + most / 2).any())
        self._highest = np.maximum(self._highest, values - self._last)
        return self._last
