"""The search for a plan: programs for SLSQP, each with margins from the plan that the last one found."""

from collections.abc import Callable, Sequence

import numpy as np

from firedrake_visco.errors import InputError, SolverError, list_briefly
from firedrake_visco.inverse.plans.decisions import Decisions
from firedrake_visco.inverse.plans.goals import Goal
from firedrake_visco.inverse.plans.limits import Limits
from firedrake_visco.inverse.plans.margins import NEAR, Critical, Margins, Slopes
from firedrake_visco.inverse.plans.outlook import Outlook
from firedrake_visco.inverse.plans.program import KEPT, TOLERANCE, Box, Program, Ramps, Sensitivities
from firedrake_visco.inverse.plans.region import Region, are_same
from firedrake_visco.inverse.plans.wells import responsive_guess

MAX_ROUNDS = 30
# A program has the rows that are nearest to their bounds. Each later one has so many more, if others were passed.
WORKING_ROWS = 1000
# The margins' curvature and slopes are taken anew once they have changed by this share.
LARGEST_CHANGE = 0.1
# A well along a line is shut at a rate of zero, and has other derivatives there. So it stays this many units open.
LEAST_RATE = 1e-5
RESCUES = 3
# At the best plan, the limits hold back all but this share of the goal's gradient.
FLAT = 0.01


class PlanSearch:
    """Finds the best plan on the likeliest rock, and from there the best one under the doubt about it.

    Attributes:
        best: The margins of the best plan so far that is known to keep the limits with their confidence; or None.
        goal_if_known: The goal under the best plan for rock that is known; None until that is found.
        prices: For each row under the last plan, what the goal would gain from a whole further allowance.
        report: Is called after each iteration, with their number and a note.
        iterations, evaluations, seconds: What it has taken.
    """

    def __init__(
        self,
        decisions: Decisions,
        outlook: Outlook,
        limits: Limits,
        goal: Goal,
        max_iterations: int,
    ) -> None:
        self._decisions = decisions
        self._outlook = outlook
        self._limits = limits
        self._goal = goal
        self.max_iterations = max_iterations
        self.report: Callable[[int, str], None] = lambda *_: None
        self._sensitivities = Sensitivities(outlook, limits, goal)
        self._curvature: np.ndarray | None = None
        self._rows = np.zeros(0, dtype=int)
        self._critical: list[Critical] = []
        # These are set as the search begins.
        self._ramps: Ramps | None = None
        self._slopes: Slopes
        self._units = np.zeros(len(decisions.guess))
        self._lower = decisions.lower.copy()
        self._upper = decisions.upper.copy()
        self._latest = decisions.guess
        self._best_goal = -np.inf
        # The margins under the plan at which their curvature and their slopes were last taken.
        self._measured_margins: Margins | None = None
        self._felt = np.zeros((outlook.directions, outlook.directions))
        self.best: Margins | None = None
        self.goal_if_known: float | None = None
        self.prices = np.full(len(limits.bounds), np.nan)
        self.iterations = 0
        self.evaluations = 0
        self.seconds = 0.0
        self.warnings: list[str] = []

    def run(self) -> str | None:
        """Search. Returns why it stopped short, if it did."""
        self._begin()
        stages = (False, True) if self._outlook.directions else (False,)
        for with_rock in stages:
            reason = self._search(with_rock)
            if reason and (with_rock == stages[-1] or self.iterations >= self.max_iterations):
                return reason
            if not with_rock and not reason:
                self.goal_if_known = self.value_of(self._latest)
        return None

    def widen(self, critical: Sequence[Critical]) -> str | None:
        """Search again, for a plan that also keeps the limits on those rocks."""
        self._critical += critical
        self.best = None
        self._best_goal = -np.inf
        return self._search(with_rock=True)

    def rescue(self) -> None:
        """After a search that stopped short, draw its last plan back towards one within the limits, until it is too."""
        if self._ramps is None:
            return
        decisions = self._decisions
        latest = self._assess(self._latest, True)
        if self._curvature is None:
            self._measure_curvature(latest)
        for plan in (decisions.guess, self._idle_plan()):
            if self._keep(latest) or self.best:
                break
            self._keep(self._assess(plan, True))
        anchor = self.best
        for _ in range(RESCUES):
            if anchor is None or self._keep(latest):
                return
            near = np.maximum(self._slack_of(anchor), 0)
            far = self._slack_of(latest)
            share = np.min(near[far < 0] / (near - far)[far < 0])
            latest = self._assess(anchor.plan + 0.99 * share * (latest.plan - anchor.plan), True)
        self._keep(latest)

    def value_of(self, plan: np.ndarray) -> float:
        """The goal under that plan, on the likeliest rock."""
        return self._goal(self._outlook.readings(plan)).value

    def _begin(self) -> None:
        """Choose each decision's unit: the change of all its entries that uses up the allowance of some limit."""
        decisions = self._decisions
        guess = responsive_guess(decisions)
        self._outlook.refresh_mesh_error(guess)
        self._limits.measure(self._outlook.readings(guess))
        self._add_rows(self._assess(guess, False))
        gradient, by_plan = self._sensitivities(guess, self._rows)
        if not gradient.any():
            raise InputError(f"The goal, {self._goal.name}, does not change with {self._keys()} under the guess.")
        for item, part in zip(decisions.freed, decisions.slices, strict=True):
            response = np.abs(by_plan[:, part]).sum(axis=1).max(initial=0)
            span = np.max(item.upper - item.lower)
            size = span if np.isfinite(span) else 10 * np.abs(item.all_values).max() or np.inf
            unit = size
            if response:
                # A weak response may be far from linear, but a tiny guess says nothing of the scale.
                unit = min(max(size, 1e-3 / response), 1 / response, span)
            self._units[part] = unit
            if unit == np.inf:
                raise InputError(f"Nothing bounds {item.key}: no limit responds to it. Give it bounds.")
            if getattr(item.driver, "shares_a_rate", False):
                self._lower[part][item.lower == 0] = LEAST_RATE * unit
                self._upper[part][item.upper == 0] = -LEAST_RATE * unit
        self._ramps = Ramps(decisions, self._units)
        self._latest = guess.clip(self._lower, self._upper)

    def _search(self, with_rock: bool) -> str | None:
        """Until a program's plan has the margins that the program took it to have."""
        margins = self._assess(self._latest, with_rock)
        self._measured_margins = None
        region = Region(self._lower, self._upper, self._units)
        idle = self._idle_plan().clip(self._lower, self._upper)
        # The plan that came nearest to the limits from the first start, if that could not meet them.
        nearest = None
        has_missed = False
        is_stale = False
        for _ in range(MAX_ROUNDS):
            margins = self._prepared(margins, with_rock, is_stale)
            earlier_excess = -self._least_slack(margins)
            program = self._program(margins, region.box(margins.plan, earlier_excess))
            plan, is_stuck = program.solve(has_missed, lambda: self.iterations < self.max_iterations)
            self._latest = plan
            expected = program.values(plan)[1]
            has_missed = expected.min(initial=0) < -KEPT
            margins = self._assess(plan, with_rock)
            if self.iterations >= self.max_iterations:
                return f"it has taken all of its {self.max_iterations} iterations"
            if (is_held := region.holds_back(plan)).any():
                if region.widen():
                    continue
                if not is_stuck:
                    raise self._unbounded(is_held)
            if is_stuck and -expected.min() > 0.99 * earlier_excess:
                if nearest is not None or np.array_equal(plan, idle):
                    raise self._infeasible(max(nearest or margins, margins, key=self._least_slack), with_rock)
                # A well at its pressure limit does not feel its rate, so another start may get further.
                nearest = margins
                margins = self._assess(idle, with_rock)
                continue
            slack = margins.slack[self._rows]
            errors = slack - expected[: len(slack)]
            mismatch = max(-errors[slack < 0].min(initial=0), errors[expected[: len(slack)] < KEPT].max(initial=0))
            if mismatch < TOLERANCE and self._least_slack(margins) > -TOLERANCE:
                is_beaten = self._take_prices(program, margins) >= FLAT
                # Where rock begins to yield, the derivatives promise more than any step gains, however short.
                if not is_beaten or not (program.has_gained(plan) or region.narrow()):
                    if with_rock or not self._outlook.directions:
                        self.best = self._shut_wells(margins)
                        self._best_goal = np.inf
                    failure = program.failure if is_beaten else None
                    return f"the model fails beyond this plan. {failure}".rstrip(".") if failure else None
            is_stale = mismatch > KEPT
            region.heed(plan, mismatch)
        return f"the margins had not settled after {MAX_ROUNDS} rounds"

    def _prepared(self, margins: Margins, with_rock: bool, is_stale: bool) -> Margins:
        """Take the rows, the mesh's error, the curvature and the slopes anew, unless they still suit that plan."""
        has_new_rows = self._add_rows(margins)
        earlier = self._measured_margins
        if earlier is None or is_stale or has_new_rows or _have_changed(earlier, margins):
            if self._outlook.refresh_mesh_error(margins.plan):
                margins = self._assess(margins.plan, with_rock)
            # The run of this plan is still stored, and those on other rocks will replace it.
            by_plan = self._sensitivities(margins.plan, self._rows)[1]
            felt = margins.felt_directions(earlier)
            if with_rock:
                self._measure_curvature(margins)
                # Directions that earlier plans have felt stay, or the search could swing between two plans.
                self._felt = felt = self._felt + felt
            self._slopes = margins.slopes(self._rows, by_plan, felt)
            self._measured_margins = margins
        if with_rock or not self._outlook.directions:
            self._keep(margins)
        return margins

    def _program(self, margins: Margins, box: Box) -> Program:
        assert self._ramps is not None
        return Program(self._sensitivities, margins, self._slopes, self._ramps, self._units, box, self._accept)

    def _take_prices(self, program: Program, margins: Margins) -> float:
        """Returns the share of the goal's gradient that no limit holds back."""
        slack = np.append(margins.slack[self._rows], self._slack_of(margins)[len(margins.room) :])
        prices, free_slope = program.prices(margins.plan, slack, (self._lower, self._upper))
        self.prices[:] = 0
        self.prices[self._rows] = prices[: len(self._rows)]
        return free_slope

    def _measure_curvature(self, margins: Margins) -> None:
        margins.measure_curvature()
        self._curvature = margins.curvature
        self.warnings = margins.warnings

    def _assess(self, plan: np.ndarray, with_rock: bool) -> Margins:
        return Margins(self._outlook, self._limits, plan, with_rock, self._curvature, self._critical)

    def _accept(self, plan: np.ndarray) -> bool:
        self._latest = plan
        self.iterations += 1
        self.report(self.iterations, f"{self._goal.name} {self.value_of(plan):.5g}")
        return self.iterations >= self.max_iterations

    def _slack_of(self, margins: Margins) -> np.ndarray:
        """That of all the rows, and then of the rates of change."""
        assert self._ramps is not None
        return np.nan_to_num(np.append(margins.slack, self._ramps.slack(margins.plan)), nan=-np.inf)

    def _least_slack(self, margins: Margins) -> float:
        return float(self._slack_of(margins).min(initial=0))

    def _idle_plan(self) -> np.ndarray:
        """The guess, with the wells' rates as low as their bounds allow."""
        decisions = self._decisions
        plan = decisions.guess.copy()
        for item, part in zip(decisions.freed, decisions.slices, strict=True):
            if getattr(item.driver, "by_rate", False):
                plan[part] = 0
        return plan.clip(decisions.lower, decisions.upper)

    def _keep(self, margins: Margins) -> bool:
        """Say whether a plan keeps the limits, and remember it if it is the best that does."""
        if self._least_slack(margins) < -KEPT:
            return False
        self._decisions.assign(margins.plan)
        value = self._goal.sign * self._goal(margins.readings).value
        if value > self._best_goal:
            self._best_goal = value
            self.best = margins
        return True

    def _add_rows(self, margins: Margins) -> bool:
        """Say whether the programs get more rows. Each limit gets its share, and each time its tightest places."""
        slack = margins.slack
        is_new = ~np.isin(np.arange(len(slack)), self._rows)
        if not is_new.any() or (len(self._rows) and slack[is_new].min() > -TOLERANCE):
            return False
        times = len(self._limits.levels)
        most = max(WORKING_ROWS // len(self._limits.items) // times, 1)
        found = [self._rows]
        for item in self._limits.items:
            # Rounding keeps the choice among equal places the same on any number of ranks.
            by_time = np.where(is_new, slack.round(7), np.inf)[item.rows].reshape(times, -1)
            places = np.argsort(by_time, axis=1, kind="stable")[:, :most]
            found.append(item.rows.start + (places + by_time.shape[1] * np.arange(times)[:, None]).ravel())
        self._rows = np.unique(np.concatenate(found))
        return True

    def _shut_wells(self, margins: Margins) -> Margins:
        """With the values that rest on a bound put exactly there, if the limits allow."""
        plan = margins.plan
        for inner, bound in ((self._lower, self._decisions.lower), (self._upper, self._decisions.upper)):
            plan = np.where(are_same(margins.plan, inner, self._units), bound, plan)
        if np.array_equal(plan, margins.plan):
            return margins
        try:
            rounded = self._assess(plan, True)
        except SolverError:
            return margins
        return rounded if self._least_slack(rounded) > -KEPT else margins

    def _keys(self) -> str:
        return ", ".join(item.key for item in self._decisions.freed)

    def _unbounded(self, is_held: np.ndarray) -> InputError:
        labels = [label for label, held in zip(self._decisions.labels(), is_held, strict=True) if held]
        return InputError(
            f"Nothing bounds the goal, {self._goal.name}: no limit stops {list_briefly(labels, 4)}. Add a threshold "
            "that does, or give bounds. The last values of a plan may also act too late for the run to show it. "
            f"{' '.join(self._decisions.warnings())}".rstrip()
        )

    def _infeasible(self, margins: Margins, with_rock: bool) -> InputError:
        assert self._ramps is not None
        slack = self._slack_of(margins)
        is_worst = slack < min(0.98 * slack.min(), -TOLERANCE)
        causes = []
        for item in self._limits.items:
            if is_worst[item.rows].any():
                row = item.rows.start + int(slack[item.rows].argmin())
                excess = -slack[row] * self._limits.allowances[row]
                causes.append(f"{self._limits.describe(row)}, by {excess:.3g} {item.unit}".rstrip())
        keys = dict.fromkeys(np.array(self._ramps.keys)[is_worst[len(margins.room) :]])
        causes += [f"the rate of change of {key}" for key in keys]
        remedy = "Loosen that, or the bounds."
        if with_rock:
            remedy = "On the likeliest rock a plan would keep them, so a lower confidence or more data may do."
        return InputError(
            f"No plan keeps the limits. The one that comes nearest passes {'; and '.join(causes)}. {remedy}"
        )


def _have_changed(earlier: Margins, later: Margins) -> bool:
    """Whether the rows that are near their bounds have other standard deviations by now, or other values."""
    rows = later.slack < NEAR + later.room - later.slack
    sigma = np.abs(later.sigma - earlier.sigma)[rows] > LARGEST_CHANGE * later.sigma[rows] + TOLERANCE
    return bool(sigma.any() or (np.abs(later.room - earlier.room)[rows] > 2 * LARGEST_CHANGE).any())
