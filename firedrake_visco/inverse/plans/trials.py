"""Runs a plan on rocks drawn from the posterior, and counts those that pass a limit."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import scipy.special

from firedrake_visco.common.runtime.interrupts import Interrupted
from firedrake_visco.errors import SolverError
from firedrake_visco.inverse.plans.limits import Limits
from firedrake_visco.inverse.plans.margins import Critical, Margins
from firedrake_visco.inverse.plans.program import KEPT

# The draws contradict a confidence if so many would pass by chance less often than this.
UNLIKELY = 0.005


class Trials:
    """The full model on each rock, with one draw of the model's error for each limit.

    Attributes:
        count: The draws that have been run. None are, if nothing is in doubt.
    """

    def __init__(self, margins: Margins, limits: Limits) -> None:
        self._margins = margins
        self._limits = limits
        self.count = 0
        self._failures = 0
        # How many draws have passed each row, each limit, and any limit.
        self._by_row = np.zeros(len(margins.room))
        self._by_limit = np.zeros(len(limits.items))
        self._passing = 0
        # For each limit, each draw with the least room that it leaves there.
        self._draws: list[list[tuple[float, Critical]]] = [[] for _ in limits.items]

    def run(self, draws: int, seed: tuple[int, int], report: Callable[[int, str], None]) -> None:
        """Make so many draws. An interrupt leaves those that are done."""
        margins = self._margins
        items = self._limits.items
        if not margins.changes.shape[1] and not margins.error.any():
            return
        random = np.random.default_rng(seed)
        with suppress(Interrupted):
            for number in range(draws):
                rock = random.standard_normal(margins.changes.shape[1])
                errors = random.standard_normal(len(items))
                try:
                    room = margins.room_on(rock) if len(rock) else margins.room
                except SolverError:
                    self._failures += 1
                    continue
                is_passed = []
                for item, error, earlier in zip(items, errors, self._draws, strict=True):
                    left = np.nan_to_num(room[item.rows] - error * margins.error[item.rows], nan=-np.inf)
                    is_passed.append(left < -KEPT)
                    earlier.append((left.min(), Critical(rock, error, item.rows)))
                self.count += 1
                self._by_row += np.concatenate(is_passed)
                self._by_limit += [rows.any() for rows in is_passed]
                self._passing += any(rows.any() for rows in is_passed)
                report(number + 1, "")

    def share_passing(self) -> float | None:
        """That of the draws that pass some limit."""
        return self._passing / self.count if self.count else None

    def shares(self, number: int) -> dict[str, float | None]:
        """For one limit: the share of the draws that pass it anywhere, and the most that do at one place and time."""
        rows = self._limits.items[number].rows
        counts = {"share_passing": self._by_limit[number], "worst_share": self._by_row[rows].max()}
        return {name: float(count / self.count) if self.count else None for name, count in counts.items()}

    def critical(self) -> list[Critical]:
        """For each limit that the draws pass too often, the one of them that stands at its quantile."""
        found = []
        for number, allowed in self._contradicted():
            draws = sorted(self._draws[number], key=lambda pair: pair[0])
            found.append(draws[max(round(allowed * (self.count + 1)) - 1, 0)][1])
        return found

    def warnings(self) -> list[str]:
        """Of limits that the draws pass too often, and of draws that failed."""
        found = []
        for number, allowed in self._contradicted():
            item = self._limits.items[number]
            passing = self._by_row[item.rows].max()
            found.append(
                f"{passing:.0f} of {self.count} draws pass {item} at one place and time, where the confidence allows "
                f"{100 * allowed:.3g} %. The model is far from linear in the unknowns. Give more draws."
            )
        if self._failures:
            found.append(f"The solver failed on {self._failures} of the drawn rocks, which the shares leave out.")
        return found

    def _contradicted(self) -> Iterator[tuple[int, float]]:
        """The number of each limit that is passed more often than chance explains, and the share that may."""
        for number, item in enumerate(self._limits.items):
            passing = int(self._by_row[item.rows].max())
            allowed = scipy.special.ndtr(-self._limits.quantiles[item.rows.start])
            if passing and scipy.special.bdtrc(passing - 1, self.count, allowed) < UNLIKELY:
                yield number, allowed
