"""How far each limit's row must stay within its bound, for the doubt about the rock and for the model's error.

A row with the mean m and the standard deviation σ holds with the stated confidence if m + z σ stays within its bound.
The rock's part of σ comes from the tangent along the posterior's factor. Runs on the rock at which the limits are
likeliest to be passed correct it for the model's curvature, as in Du and Chen's sequential reliability analysis (2004).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from firedrake_visco.errors import SolverError
from firedrake_visco.inverse.plans.limits import Limits
from firedrake_visco.inverse.plans.outlook import Outlook

# A row is near its bound within this share of its allowance, and this share of its margin.
NEAR = 0.02
NEAR_MARGIN = 0.5
MAX_DESIGN_POINTS = 4
# The cosines between two rows' directions at which one run serves for both, and below which it says nothing.
SAME_DIRECTION = 0.98
OTHER_DIRECTION = 0.7
# A response that turns back on its way to the design point must not lose its margin.
LEAST_CURVATURE = 0.3
# The change of σ with the plan is followed along all directions of a posterior that has so few. Of any other, it is
# followed along those that hold this share of the limits' variance, up to so many.
ALL_DIRECTIONS = 2
MAIN_SHARE = 0.95
MAX_DIRECTIONS = 8
# The step of that finite difference, in standard deviations.
STEP = 0.05


class Slopes(NamedTuple):
    """For some `rows`, how their changes along the (directions, few) `basis` grow with the plan: (rows, few, plan)."""

    rows: np.ndarray
    basis: np.ndarray
    by_plan: np.ndarray


class Critical(NamedTuple):
    """A drawn `rock`, with an `error` of the model in standard deviations, on which some `rows` must hold too."""

    rock: np.ndarray
    error: float
    rows: slice


class Margins:
    """The rows under one plan, each as a share of its allowance.

    Args:
        with_rock: Whether the doubt about the rock counts.
        critical: Where the tangent has proved a poor guide, the draws that stand for the limits' quantiles.

    Attributes:
        readings: The model's.
        room: What each row leaves to its bound, on the likeliest rock.
        changes: (rows, directions): how the rows move along the posterior's factor.
        error: The standard deviation of the model's error.
        curvature: The factor on the rock's part of σ.
    """

    def __init__(
        self,
        outlook: Outlook,
        limits: Limits,
        plan: np.ndarray,
        with_rock: bool,
        curvature: np.ndarray | None,
        critical: Sequence[Critical] = (),
    ) -> None:
        self._outlook = outlook
        self._limits = limits
        self.plan = plan
        band = outlook.band(plan, with_rock)
        self.readings = outlook.readings(plan)
        scale = 1 / limits.allowances
        self._weights = (limits.weights * scale[:, None]).tocsr()
        self._bounds = limits.bounds * scale - self._weights @ band.shift
        self._anchored = self._weights @ band.anchored
        self.room = self._bounds - self._weights @ self.readings
        self.changes = self._weights @ band.changes
        self.error = limits.deviations(band.error) * scale
        self._variances = np.square(self.changes).sum(axis=1)
        self.curvature = np.ones(len(scale)) if curvature is None else curvature
        self._critical = critical
        self._critical_slack = np.min([np.full(len(scale), np.inf), *self._slacks_on_critical(plan)], axis=0)
        self.warnings: list[str] = []

    @property
    def sigma(self) -> np.ndarray:
        """The rows' standard deviations; or on a critical rock, those that would give its margin."""
        sigma = np.sqrt(self.curvature**2 * self._variances + self.error**2)
        return np.fmax(sigma, (self.room - self._critical_slack) / np.maximum(self._limits.quantiles, 0.1))

    @property
    def slack(self) -> np.ndarray:
        """What each row leaves to its bound beyond its margin. It is negative where the limit is not kept."""
        sigma = np.sqrt(self.curvature**2 * self._variances + self.error**2)
        return np.minimum(self.room - self._limits.quantiles * sigma, self._critical_slack)

    def room_on(self, draw: np.ndarray, plan: np.ndarray | None = None) -> np.ndarray:
        """As `room`, from a run on the rock at a `draw` along the posterior's factor; under another `plan` too."""
        readings = self._outlook.readings(self.plan if plan is None else plan, draw, keep=False)
        return self._bounds - self._weights @ readings + self._anchored @ draw

    def near_rows(self) -> np.ndarray:
        """Those that bind or nearly do, and that the rock moves."""
        slack = self.slack
        # Under a plan that keeps well clear of all, the tightest are about to bind.
        is_near = slack - max(slack.min(initial=np.inf), 0) < NEAR + NEAR_MARGIN * (self.room - slack)
        return np.flatnonzero(is_near & (self._variances > 1e-12))

    def measure_curvature(self) -> None:
        """Run on the design points of the rows that are near their bounds."""
        sizes = np.sqrt(self._variances)
        units = self.changes / np.maximum(sizes, 1e-300)[:, None]
        left = self.near_rows()
        left = left[self._limits.quantiles[left] > 0]
        closest = np.full(len(sizes), OTHER_DIRECTION)
        curvature = np.ones(len(sizes))
        for _ in range(MAX_DESIGN_POINTS):
            if not len(left):
                break
            # Round-off must not choose among equal rows, or the plan would depend on the ranks.
            row = left[np.argmax(sizes[left] >= 0.999 * sizes[left].max())]
            draw = self._limits.quantiles[row] * self.changes[row] / np.hypot(sizes[row], self.error[row])
            cosines = units @ units[row]
            left = left[cosines[left] < SAME_DIRECTION]
            try:
                rise = self.room - self.room_on(draw)
            except SolverError as error:
                self.warnings.append(
                    f"The margin of {self._limits.limit_of(row)} is a linear one, as the run on the rock that would "
                    f"pass it failed. {error}"
                )
                continue
            is_served = (cosines > closest) & (sizes > 1e-6) & np.isfinite(rise)
            curvature[is_served] = np.maximum(rise[is_served] / (self.changes[is_served] @ draw), LEAST_CURVATURE)
            closest[is_served] = cosines[is_served]
        self.curvature = curvature

    def felt_directions(self, earlier: "Margins | None") -> np.ndarray:
        """The mean of u uᵀ over the rows near their bounds, where u is a row's direction in the posterior.

        The direction in which the rows have turned since an `earlier` plan counts as much.
        """
        near = self.near_rows()
        parts = [self.changes[near], *([] if earlier is None else [(self.changes - earlier.changes)[near]])]
        return np.sum([part.T @ part / (np.square(part).sum() or 1.0) for part in parts], axis=0)

    def slopes(self, rows: np.ndarray, by_plan: np.ndarray, felt: np.ndarray) -> Slopes:
        """From the derivatives of those `rows` by the plan: `by_plan` on the likeliest rock, and those on others.

        The others lie along the leading eigenvectors of `felt`; or along every direction, if there are few.
        """
        basis = np.eye(len(felt))
        if len(felt) > ALL_DIRECTIONS:
            variances, vectors = np.linalg.eigh(felt)
            is_needed = np.cumsum(variances) > (1 - MAIN_SHARE) * variances.sum()
            basis = vectors[:, is_needed][:, -MAX_DIRECTIONS:]
            # An eigenvector's sign must not depend on the ranks.
            basis = basis * np.where(np.arange(1, len(felt) + 1) @ basis < 0, -1, 1)
        found = np.zeros((len(rows), basis.shape[1], len(self.plan)))
        for number, direction in enumerate(basis.T):
            self._outlook.readings(self.plan, STEP * direction)
            found[:, number] = (self._outlook.by_plan(self._weights[rows]) - by_plan) / STEP
        return Slopes(rows, basis, found)

    def slack_under(self, plan: np.ndarray, slopes: Slopes) -> np.ndarray:
        """That of the slopes' rows under another plan: with their margins, and then on each critical rock."""
        rows = slopes.rows
        room = self._bounds[rows] - self._weights[rows] @ self._outlook.readings(plan)
        slack = room - self._margins_under(plan, slopes)[0]
        return np.array([slack, *(others[rows] for others in self._slacks_on_critical(plan))])

    def slack_by_plan(self, plan: np.ndarray, slopes: Slopes, by_plan: np.ndarray) -> np.ndarray:
        """The derivatives of those slacks, from the rows' own on the likeliest rock."""
        found = [-by_plan - self._margins_under(plan, slopes)[1]]
        for critical in self._critical:
            self._outlook.readings(plan, critical.rock)
            found.append(-self._outlook.by_plan(self._weights[slopes.rows]))
        return np.array(found)

    def _margins_under(self, plan: np.ndarray, slopes: Slopes) -> tuple[np.ndarray, np.ndarray]:
        """With their derivatives. The rows' changes along the basis are taken as linear, as they are in linear rock."""
        rows = slopes.rows
        before = self.changes[rows] @ slopes.basis
        along = before + slopes.by_plan @ (plan - self.plan)
        variances = np.maximum(self._variances[rows] + np.sum(along**2 - before**2, axis=1), 0)
        factors = self.curvature[rows] ** 2
        sigma = np.sqrt(factors * variances + self.error[rows] ** 2 + 1e-18)
        quantiles = self._limits.quantiles[rows]
        return quantiles * sigma, np.einsum("r,rd,rdp->rp", quantiles * factors / sigma, along, slopes.by_plan)

    def _slacks_on_critical(self, plan: np.ndarray) -> Iterator[np.ndarray]:
        for rock, error, rows in self._critical:
            slack = np.full(len(self.room), np.inf)
            slack[rows] = (self.room_on(rock, plan) - error * self.error)[rows]
            yield slack
