"""One nonlinear program for SciPy's SLSQP: the goal, some of the limits' rows, and the rates of change."""

from collections.abc import Callable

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
# SLSQP takes the curvature as one until it has learned it. Most plans are nearly linear programs, whose steps are far
# longer than that would allow, so the goal is made steep.
STEEPNESS = 100.0
# What a plan on which the solver fails counts as, so that the line search backs away from it.
FAILURE = 1e3
# The half width, in units, of the box within which the limits' prices are found.
PRICE_BOX = 0.01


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
    """Its variables are the plan in `units`, between the plans `lower` and `upper`.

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
        box: tuple[np.ndarray, np.ndarray],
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

    def values(self, plan: np.ndarray) -> tuple[float, np.ndarray]:
        """The scaled goal, which is to rise; and the slack of the rows, and then of the rates of change."""
        try:
            readings = self._sensitivities.outlook.readings(plan)
        except SolverError as error:
            self.failure = error
            return -(FAILURE**2), np.full(len(self._slopes.rows) + len(self._ramps.bounds), -FAILURE)
        goal = self._sensitivities.goal
        slack = self._margins.slack_under(plan, readings, self._slopes)[0]
        slack = np.nan_to_num(slack, nan=-FAILURE, neginf=-FAILURE)
        return goal.sign * goal(readings).value / self._goal_unit, np.append(slack, self._ramps.slack(plan))

    def derivatives(self, plan: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the `values` by the variables."""
        self._linearized = plan
        gradient, by_plan = self._sensitivities(plan, self._slopes.rows)
        of_margins = self._margins.slack_under(plan, self._margins.readings, self._slopes)[1]
        jacobian = -np.vstack([by_plan + of_margins, self._ramps.matrix]) * self._units
        return self._sensitivities.goal.sign * gradient * self._units / self._goal_unit, jacobian

    def seems_feasible(self) -> bool:
        """Whether its linearization at the start is."""
        plan = self._margins.plan
        slack = self.values(plan)[1]
        return slack.min(initial=0) >= 0 or self._linear_program(plan, slack, np.inf).status == 0

    def best_plan(self) -> np.ndarray:
        """The one with the greatest goal, from the last one that was accepted."""

        def loss(plan: np.ndarray, _excess: np.ndarray) -> float:
            return -self.values(plan)[0]

        return self._solve(loss, lambda gradient: -gradient, np.zeros(0), self._whole_gain)

    def safest_plan(self) -> np.ndarray:
        """One within the limits; or else the one that passes the worst of them by the least."""
        excess = -self.values(self._accepted)[1].min(keepdims=True)
        return self._solve(lambda _, excess: excess[0], lambda gradient: np.append(0 * gradient, 1), excess, 1.0)

    def prices(self, plan: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """The Lagrange multipliers: what the goal gains in SI for each unit of a row's slack."""
        slack = np.where(slack < 10 * TOLERANCE, 0, slack)
        found = self._linear_program(plan, slack, PRICE_BOX)
        return -found.ineqlin.marginals * self._goal_unit if found.status == 0 else np.full(len(slack), np.nan)

    def _linear_program(self, plan: np.ndarray, slack: np.ndarray, reach: float) -> scipy.optimize.OptimizeResult:
        gradient, jacobian = self.derivatives(self._linearized)
        bounds = np.column_stack([(end - plan) / self._units for end in self._box]).clip(-reach, reach)
        return scipy.optimize.linprog(-gradient, -jacobian, slack, bounds=bounds)

    def _solve(
        self,
        loss: Callable[[np.ndarray, np.ndarray], float],
        slope: Callable[[np.ndarray], np.ndarray],
        excess: np.ndarray,
        scale: float,
    ) -> np.ndarray:
        """Minimize a `loss` of the plan and of an `excess`. That has one entry, which all rows gain, or none."""
        first = self._accepted
        count = len(first)
        losses: list[float] = []

        def split(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return (first + point[:count] * self._units).clip(*self._box), point[count:]

        def slack(point: np.ndarray) -> np.ndarray:
            plan, excess = split(point)
            return self.values(plan)[1] + excess.sum()

        def objective(point: np.ndarray) -> float:
            plan, excess = split(point)
            step = np.abs((plan - self._accepted) / self._units).max()
            # At the solution, SLSQP would search along a step of round-off for ten runs.
            if losses and 0 < step < TOLERANCE / 10:
                raise _Settled
            return STEEPNESS * loss(plan, excess)

        def gradient(point: np.ndarray) -> np.ndarray:
            # SLSQP asks for derivatives at each point that it accepts.
            plan, excess = split(point)
            worst = slack(point).min(initial=0)
            if worst <= -FAILURE / 2 and losses:
                raise _Settled
            self._accepted = plan
            losses.append(loss(plan, excess))
            if len(losses) > 1:
                has_settled = abs(losses[-1] - losses[-2]) < TOLERANCE / 10 * scale and worst > -TOLERANCE / 10
                is_safe = len(excess) and worst - excess[0] > -TOLERANCE / 10
                if self._on_iterate(plan) or has_settled or is_safe:
                    raise _Settled
            return STEEPNESS * slope(self.derivatives(plan)[0])

        def jacobian(point: np.ndarray) -> np.ndarray:
            by_plan = self.derivatives(split(point)[0])[1]
            return np.hstack([by_plan, np.ones((len(by_plan), len(excess)))])

        lower, upper = ((end - first) / self._units for end in self._box)
        bounds = scipy.optimize.Bounds(np.append(lower, 0 * excess), np.append(upper, excess + FAILURE))
        has_rows = len(self._slopes.rows) + len(self._ramps.bounds) > 0
        try:
            found = scipy.optimize.minimize(
                objective,
                np.append(np.zeros(count), excess),
                jac=gradient,
                method="SLSQP",
                bounds=bounds,
                constraints=[{"type": "ineq", "fun": slack, "jac": jacobian}] * has_rows,
                options={"maxiter": 10_000, "ftol": TOLERANCE / 100},
            )
            if found.success:
                self._accepted = split(found.x)[0]
        except _Settled:
            pass
        return self._accepted
