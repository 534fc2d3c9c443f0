"""One nonlinear program for SciPy's SLSQP: the goal, some of the limits' rows, and the rates of change."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

from firedrake_visco.errors import SolverError
from firedrake_visco.inverse.plans.decisions import Decisions
from firedrake_visco.inverse.plans.goals import Goal
from firedrake_visco.inverse.plans.limits import Limits
from firedrake_visco.inverse.plans.margins import Margins, Slopes
from firedrake_visco.inverse.plans.outlook import Outlook

# A share of a limit's allowance, and of what the goal gains from a whole allowance.
TOLERANCE = 1e-4
# Of that gain, the least that three more iterations, or one more program, must bring. With many short periods, the goal
# can creep on for dozens of iterations.
LEAST_GAIN = 5e-4
# A plan keeps the limits if it passes none by more than this share of its allowance.
KEPT = 1e-3
# SLSQP takes the curvature as one until it has learned it. Most plans are nearly linear programs, whose steps are far
# longer than that would allow, so the goal is made steep.
STEEPNESS = 5.0
# What a plan on which the solver fails counts as, so that the line search backs away from it.
FAILURE = 1e3
# The penalty on passing a limit is this many times the sum of the multipliers.
PENALTY = 3.0
# The half width, in units, of the box within which the limits' prices are found.
PRICE_BOX = 0.01

# The lowest and the highest plan.
Box = tuple[np.ndarray, np.ndarray]


class Sensitivities:
    """The derivatives of the goal and of some rows by the plan, on the likeliest rock. The last are kept."""

    def __init__(self, outlook: Outlook, limits: Limits, goal: Goal) -> None:
        self.outlook = outlook
        self.goal = goal
        self._limits = limits
        self._last: tuple[bytes, np.ndarray, np.ndarray] | None = None

    def __call__(self, plan: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The goal's, as (plan,); and those of the rows as shares of their allowances, as (rows, plan)."""
        state = plan.tobytes() + rows.tobytes()
        if self._last is None or self._last[0] != state:
            goal = self.goal(self.outlook.readings(plan))
            weights = scipy.sparse.vstack([scipy.sparse.csr_array(goal.by_readings[None]), self._limits.weights[rows]])
            found = self.outlook.by_plan(scipy.sparse.csr_array(weights))
            if not np.isfinite(found).all():
                raise SolverError("The derivatives by the plan are not finite.")
            self._last = (state, found[0] + goal.by_plan, found[1:] / self._limits.allowances[rows, None])
        return self._last[1:]


class Ramps:
    """The rates of change, as rows of `matrix @ plan ≤ bounds`. Each is a share of its decision's unit."""

    def __init__(self, decisions: Decisions, units: np.ndarray) -> None:
        parts = [item.ramps() for item in decisions.freed]
        self.keys = [item.key for item, (_, bounds) in zip(decisions.freed, parts, strict=True) for _ in bounds]
        matrix = scipy.linalg.block_diag(*(matrix for matrix, _ in parts))
        scales = np.abs(matrix * units).max(axis=1)
        self.matrix = matrix / scales[:, None]
        self.bounds = np.concatenate([bounds for _, bounds in parts]) / scales

    def slack(self, plan: np.ndarray) -> np.ndarray:
        """What each leaves to its bound."""
        return self.bounds - self.matrix @ plan


class _Settled(Exception):  # noqa: N818
    """Ends SLSQP, whose own test of convergence knows nothing of our scales."""


class Program:
    """Its variables are the plan in `units`, within a `box`.

    Args:
        margins, slopes: The limits at the plan that it starts from, and how their margins follow the plan.
        on_iterate: Is called with each plan that SLSQP accepts. It says whether to stop.
    """

    def __init__(
        self,
        sensitivities: Sensitivities,
        margins: Margins,
        slopes: Slopes,
        ramps: Ramps,
        units: np.ndarray,
        box: Box,
        on_iterate: Callable[[np.ndarray], bool],
    ) -> None:
        self._sensitivities = sensitivities
        self._margins = margins
        self._slopes = slopes
        self._ramps = ramps
        self._units = units
        self._box = box
        self._on_iterate = on_iterate
        self._accepted = margins.plan
        # Where the derivatives were last taken.
        self._linearized = margins.plan
        gradient = np.abs(sensitivities(margins.plan, slopes.rows)[0] * units)
        self._goal_unit = gradient.max() or 1.0
        self._whole_gain = gradient.sum() / self._goal_unit
        self.failure: SolverError | None = None
        # The last plan that was run, with its goal and the slacks of its rows; None for those if the solver failed.
        self._run: tuple[bytes, float, np.ndarray | None] = (b"", 0.0, None)
        self._jacobian: tuple[bytes, np.ndarray, np.ndarray] | None = None
        self._first_goal = self.values(margins.plan)[0]

    def values(self, plan: np.ndarray) -> tuple[float, np.ndarray]:
        """The scaled goal, which is to rise; and the slack of the rows, and then of the rates of change."""
        goal, slacks = self._evaluated(plan)
        if slacks is None:
            return -(FAILURE**2), np.full(len(self._slopes.rows) + len(self._ramps.bounds), -FAILURE)
        return goal, np.append(slacks.min(axis=0), self._ramps.slack(plan))

    def derivatives(self, plan: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the `values` by the variables."""
        if self._jacobian is None or self._jacobian[0] != plan.tobytes():
            self._linearized = plan
            gradient, by_plan = self._sensitivities(plan, self._slopes.rows)
            slacks = self._evaluated(plan)[1]
            assert slacks is not None
            of_slacks = self._margins.slack_by_plan(plan, self._slopes, by_plan)
            of_least = of_slacks[slacks.argmin(axis=0), np.arange(len(by_plan))]
            gradient = self._sensitivities.goal.sign * gradient * self._units / self._goal_unit
            self._jacobian = (plan.tobytes(), gradient, np.vstack([of_least, -self._ramps.matrix]) * self._units)
        return self._jacobian[1:]

    def _evaluated(self, plan: np.ndarray) -> tuple[float, np.ndarray | None]:
        if self._run[0] != plan.tobytes():
            goal = self._sensitivities.goal
            try:
                value = goal.sign * goal(self._sensitivities.outlook.readings(plan)).value / self._goal_unit
                slacks = self._margins.slack_under(plan, self._slopes)
            except SolverError as error:
                self.failure = error
                self._run = (plan.tobytes(), 0.0, None)
            else:
                self._run = (plan.tobytes(), value, np.nan_to_num(slacks, nan=-FAILURE, neginf=-FAILURE))
        return self._run[1:]

    def solve(self, has_missed: bool, may_go_on: Callable[[], bool]) -> tuple[np.ndarray, bool]:
        """The best plan; or else, with True, the one that passes the worst limit by the least.

        It first looks for any plan within the limits if their linearizations conflict, or the last one `has_missed`.
        """
        linear = self._linear_program(self._accepted, self.values(self._accepted)[1], self._box)
        if has_missed or linear.status != 0:
            safest = self._minimize(0.0, 1.0)
            is_stuck = self.values(safest)[1].min(initial=0) < -KEPT
            if is_stuck or not may_go_on():
                return safest, is_stuck
        multipliers = -linear.ineqlin.marginals.sum() if linear.status == 0 else PENALTY * self._whole_gain
        return self._minimize(1.0, PENALTY * max(multipliers, self._whole_gain)), False

    def prices(self, plan: np.ndarray, slack: np.ndarray, bounds: Box) -> tuple[np.ndarray, float]:
        """What the goal gains in SI from each row's slack; and the share of its gradient that no limit holds back."""
        reach = PRICE_BOX * self._units
        box = (np.maximum(bounds[0], plan - reach), np.minimum(bounds[1], plan + reach))
        found = self._linear_program(plan, np.where(slack < KEPT, 0, slack), box)
        if found.status != 0:
            return np.full(len(slack), np.nan), 0.0
        return -found.ineqlin.marginals * self._goal_unit, -found.fun / (PRICE_BOX * self._whole_gain or 1.0)

    def has_gained(self, plan: np.ndarray) -> bool:
        """Whether the goal under that plan differs from the one at the start."""
        return abs(self.values(plan)[0] - self._first_goal) > LEAST_GAIN * self._whole_gain

    def _linear_program(self, plan: np.ndarray, slack: np.ndarray, box: Box) -> scipy.optimize.OptimizeResult:
        gradient, jacobian = self.derivatives(self._linearized)
        bounds = np.column_stack([(end - plan) / self._units for end in box])
        return scipy.optimize.linprog(-gradient, -jacobian, slack, bounds=bounds)

    def _minimize(self, goal_weight: float, penalty: float) -> np.ndarray:
        """Maximize the goal less a `penalty` on the excess, which is one more variable that all the rows gain.

        So the start is feasible. From any other, SLSQP's merit function is flat along the step of a linear program.
        """
        first = self._accepted
        scale = goal_weight * self._whole_gain or 1.0
        # At each point that was accepted, and how many have been tried since.
        losses: list[float] = []
        trials = 0

        def plan_at(point: np.ndarray) -> np.ndarray:
            return (first + point[:-1] * self._units).clip(*self._box)

        def loss(point: np.ndarray) -> float:
            return penalty * point[-1] - goal_weight * self.values(plan_at(point))[0]

        def objective(point: np.ndarray) -> float:
            nonlocal trials
            trials += 1
            step = np.abs((plan_at(point) - self._accepted) / self._units).max()
            # At the solution, SLSQP would search along a step of round-off for ten runs.
            if losses and 0 < step < (TOLERANCE / 10 if trials == 1 else 10 * TOLERANCE):
                raise _Settled
            return STEEPNESS * loss(point)

        def slack(point: np.ndarray) -> np.ndarray:
            return self.values(plan_at(point))[1] + point[-1]

        def gradient(point: np.ndarray) -> np.ndarray:
            # SLSQP asks for derivatives at each point that it accepts.
            nonlocal trials
            trials = 0
            worst = slack(point).min(initial=0)
            if self._evaluated(plan_at(point))[1] is None:
                raise _Settled
            self._accepted = plan = plan_at(point)
            losses.append(loss(point))
            if len(losses) > 1:
                has_stopped = abs(losses[-1] - losses[-2]) < TOLERANCE / 10 * scale
                is_creeping = len(losses) > 3 and np.ptp(losses[-4:]) < LEAST_GAIN * scale
                has_settled = (has_stopped or is_creeping) and worst > -TOLERANCE / 2
                is_safe = not goal_weight and worst - point[-1] > -TOLERANCE / 10
                if self._on_iterate(plan) or has_settled or is_safe:
                    raise _Settled
            return STEEPNESS * np.append(-goal_weight * self.derivatives(plan)[0], penalty)

        def jacobian(point: np.ndarray) -> np.ndarray:
            by_plan = self.derivatives(plan_at(point))[1]
            return np.column_stack([by_plan, np.ones(len(by_plan))])

        first_slack = self.values(first)[1]
        excess = -first_slack.min(initial=0)
        lower, upper = ((end - first) / self._units for end in self._box)
        with suppress(_Settled):
            found = scipy.optimize.minimize(
                objective,
                np.append(np.zeros(len(first)), excess),
                jac=gradient,
                method="SLSQP",
                bounds=scipy.optimize.Bounds(np.append(lower, 0), np.append(upper, excess)),
                constraints=[{"type": "ineq", "fun": slack, "jac": jacobian}] if len(first_slack) else [],
                options={"maxiter": 10_000, "ftol": TOLERANCE / 100},
            )
            if found.success:
                self._accepted = plan_at(found.x)
        return self._accepted
