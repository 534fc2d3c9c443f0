"""How far one program may move a plan."""

import numpy as np

from firedrake_visco.inverse.plans.program import TOLERANCE

# In units: the first reach; by what it grows while the plan rests on it; and beyond which nothing bounds the plan.
FIRST_REACH = 5.0
GROWTH = 4.0
MAX_REACH = 1e5
# Where the margins' error does not fall to this share in a round, the next step may be only this share of the last.
SHRINKAGE = 0.5
# The reach for another try, where long steps have failed.
NARROW_REACH = 0.02


class Region:
    """A box about the plan, within the bounds `lower` and `upper`. It keeps the solver from wild plans."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, units: np.ndarray) -> None:
        self._lower = lower
        self._upper = upper
        self._units = units
        self._reach = FIRST_REACH
        self._has_shrunk = False
        self._mismatch = np.inf

    def box(self, plan: np.ndarray, excess: float) -> tuple[np.ndarray, np.ndarray]:
        """Its two corners. It has room to undo the `excess` by which the plan passes its worst limit."""
        self._centre = plan
        self._widths = (self._reach + 2 * excess) * self._units
        self._ends = (np.maximum(self._lower, plan - self._widths), np.minimum(self._upper, plan + self._widths))
        return self._ends

    def holds_back(self, plan: np.ndarray) -> np.ndarray:
        """Which of a plan's entries rest on a side of the last box that stands for no bound at all."""
        lower, upper = self._ends
        is_low = are_same(plan, lower, self._widths) & (lower > self._lower)
        is_high = are_same(plan, upper, self._widths) & (upper < self._upper)
        return (is_low | is_high) & (not self._has_shrunk)

    def widen(self) -> bool:
        """Says whether it may."""
        self._reach *= GROWTH
        return self._reach <= MAX_REACH

    def narrow(self) -> bool:
        """Says whether it was wider."""
        was_wider = self._reach > NARROW_REACH
        self._reach = min(self._reach, NARROW_REACH)
        self._has_shrunk = True
        return was_wider

    def heed(self, plan: np.ndarray, mismatch: float) -> None:
        """Shrink if the margins under the last box's plan miss those expected by about as much as before.

        Grow again if they do not miss, and the plan has gone as far as it could.
        """
        step = np.abs((plan - self._centre) / self._units).max()
        if mismatch > max(SHRINKAGE * self._mismatch, TOLERANCE):
            self._reach = SHRINKAGE * step
            self._has_shrunk = True
        elif mismatch <= TOLERANCE and step > 0.99 * self._reach:
            self._reach /= SHRINKAGE
        self._mismatch = mismatch if mismatch > TOLERANCE else np.inf


def are_same(plan: np.ndarray, ends: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Which entries are at those ends, but for round-off."""
    return np.abs(plan - ends) < 1e-6 * scales
