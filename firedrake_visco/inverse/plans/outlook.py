"""What gauges will read under a plan: on the likeliest rock, and on any other that the posterior allows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from firedrake_visco.common.autograd import assign, flatten
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.observations.data import Observations
from firedrake_visco.inverse.estimate import MAX_FORECAST_DIRECTIONS, Estimate, forecast_directions
from firedrake_visco.inverse.explanation import Span, plain_prediction
from firedrake_visco.inverse.forecasting import Matches
from firedrake_visco.inverse.objective.experiment import Experiment
from firedrake_visco.inverse.objective.mesh_error import Corrected
from firedrake_visco.inverse.objective.priors import Precision
from firedrake_visco.inverse.objective.regularization import Regularization
from firedrake_visco.inverse.objective.sharing import Copies, Synchronized
from firedrake_visco.inverse.objective.unknowns import Scaling, Target
from firedrake_visco.inverse.plans.decisions import Decisions
from firedrake_visco.models.recording.observation_operator import ADJOINT_COST

# The most numbers that one tangent sweep may return.
MAX_ENTRIES = 30_000_000
# A drawn unknown is at most e to this power from the estimate. One that nothing determines would break the solver.
MAX_MOVE = 6.0


class Band(NamedTuple):
    """What is known of the readings under one plan, beside the model's own values. Each has a row for each reading.

    Attributes:
        shift: What the gauges' latest data add to the model. Their offsets and other terms move no rock.
        changes: (readings, directions): how the readings move along the posterior's factor.
        anchored: The part of the model's own changes that the latest data take away from those.
        error: The standard deviation of the model's error. The instruments' white noise is no part of it.
    """

    shift: np.ndarray
    changes: np.ndarray
    anchored: np.ndarray
    error: np.ndarray


class Outlook:
    """Runs the simulation of the `decisions`. The rock is that of an `estimate`, or of `unknowns` with priors.

    Attributes:
        directions: How many the posterior's factor has. Without any, the rock is taken as known.
        runs: How many it has made.
    """

    def __init__(
        self, decisions: Decisions, observations: Observations, estimate: Estimate | None, unknowns: Sequence[Target]
    ) -> None:
        self._decisions = decisions
        self._simulation = simulation = decisions.simulation
        self._estimate = estimate
        self._copies = Copies([], [], {}, [])
        self._scaling: Scaling | None = None
        if estimate is not None:
            self._scaling = estimate._scaling
        elif unknowns:
            self._scaling = Scaling(unknowns, simulation.parameters)
        decisions.check_known(self._scaling.keys if self._scaling else ())
        if estimate is not None:
            self._copies = estimate._hand_to(simulation)
        decisions.assign(decisions.guess)
        simulation._condensation.expect(self._scaling.keys if self._scaling else ())
        self._operator: Experiment = simulation.experiment(observations)
        self.warnings: list[str] = []
        self.runs = 0
        self._take_posterior()
        self._take_errors(observations)
        # The plan and the draw of the stored run, and its readings.
        self._last: tuple[bytes, np.ndarray] | None = None

    def readings(self, plan: np.ndarray, draw: np.ndarray | None = None, keep: bool = True) -> np.ndarray:
        """The model's, on the likeliest rock or on the one at a `draw` along the posterior's factor."""
        state = plan.tobytes() + (b"" if draw is None else draw.tobytes())
        self.hold(plan, draw)
        if self._last is None or self._last[0] != state:
            self._last = None
            self.runs += 1
            found = self._experiment.predict(keep)
            if not keep:
                return found
            self._last = (state, found)
        return self._last[1]

    def hold(self, plan: np.ndarray, draw: np.ndarray | None = None) -> None:
        """Give the simulation a plan and a rock."""
        self._decisions.assign(plan)
        if scaling := self._scaling:
            values = self._likeliest
            if draw is not None:
                moved = self._point + (draw @ self._factor).clip(-MAX_MOVE, MAX_MOVE)
                values = scaling(moved.clip(scaling.lower, scaling.upper))
            assign(scaling.parameters, values)
            self._copies.synchronize()

    def let_go(self) -> None:
        """After a search that has failed, give the simulation its guess and the likeliest rock again."""
        self.hold(self._decisions.guess)

    def by_plan(self, weights: scipy.sparse.csr_array) -> np.ndarray:
        """The derivatives of `weights @ readings` by the plan in the last run, by the cheaper of the two sweeps."""
        parameters = self._decisions.parameters
        places = self._decisions.places
        is_read = np.diff(weights.indptr) > 0
        found = np.zeros((weights.shape[0], len(places)))
        if ADJOINT_COST * is_read.sum() < len(places):
            found[is_read] = self._operator.adjoint(parameters, weights[is_read].toarray())[:, places]
            return found
        directions = np.eye(sum(parameter.numel() for parameter in parameters))[places]
        most = max(MAX_ENTRIES // weights.shape[1], 1)
        for first in range(0, len(places), most):
            part = slice(first, first + most)
            found[:, part] = weights @ self._operator.tangent(parameters, directions[part]).T
        return found

    def band(self, plan: np.ndarray, with_rock: bool) -> Band:
        """Under that plan. Unless `with_rock`, the likeliest rock is taken as certain."""
        self.hold(plan)
        if self._simulation._update_steps():
            self._last = None
        future = Span(self._operator.observations, self.readings(plan), np.zeros((len(self._operator.observations), 0)))
        if with_rock and self._scaling and self.directions:
            changes = Synchronized(self._experiment, self._copies).tangent(self._scaling.parameters, self._in_si)
            future = replace(future, changes=changes.T)
        if self._matches is None:
            found = plain_prediction(future, 0.0)
        else:
            # The fit's own readings have changes along every direction, so the future's must too.
            padded = np.zeros((len(future.model), self.directions)) if not with_rock else future.changes
            found = self._matches.predict(replace(future, changes=padded))
        variances = found.sigma**2 - found.noise**2 - np.square(found.changes).sum(axis=1)
        error = np.sqrt(np.where(variances > 1e-12 * found.sigma**2, variances, 0))
        if isinstance(self._experiment, Corrected):
            assert self._estimate and self._estimate._mesh_error
            error = np.hypot(error, self._estimate._mesh_error.widening(self._experiment.changes))
        # Where a gauge's zero is unknown, or is another date or point, its data do not anchor the motion since rest.
        is_anchored = (found.terms == 0) & (self._matches is None or not self._matches.has_references)
        changes = np.where(is_anchored[:, None], found.changes[:, : future.changes.shape[1]], future.changes)
        return Band(found.readings - found.terms - future.model, changes, future.changes - changes, error)

    def refresh_mesh_error(self, plan: np.ndarray) -> bool:
        """Take the error of the cells and steps under this plan. Says whether the fit has allowed for any."""
        if not isinstance(self._experiment, Corrected):
            return False
        self.hold(plan)
        self._last = None
        self._experiment.refresh()
        return True

    def _take_posterior(self) -> None:
        """The likeliest rock, and the posterior's factor as (directions, unknowns): scaled, and in SI."""
        scaling = self._scaling
        self.directions = 0
        if scaling is None:
            return
        estimate = self._estimate
        self._likeliest = flatten(scaling.parameters)
        if estimate is None:
            self._point = np.zeros(scaling.size)
            factor = _prior_factor(scaling, self._operator)
        elif estimate._posterior is None:
            self.warnings.append("The fit has no uncertainty, so the plan takes the rock as known.")
            return
        else:
            self._point = estimate._point
            factor = estimate._posterior.factor
        self._factor = forecast_directions(factor.T)
        self.directions = len(self._factor)
        scaling(self._point)
        self._in_si = scaling.jvp(self._factor)

    def _take_errors(self, observations: Observations) -> None:
        """As in a forecast, a reading at the place of one of the fit's gauges goes on from that gauge's data."""
        self._matches = None
        self._experiment = self._operator
        estimate = self._estimate
        if estimate is None:
            return
        simulation = self._simulation
        self.runs += 1
        sensors = replace(observations, values=self._operator.predict(keep=False))
        self._matches = Matches(sensors, estimate._explanations, simulation.model.mesh.bounds)
        if estimate._mesh_error:
            self._experiment = corrected = Corrected(self._operator, simulation, estimate._mesh_error)
            self.warnings += corrected.obstacles


def last_data(estimate: Estimate | None) -> float:
    """The time of the last reading in the field that a fit had, held-out ones too."""
    if estimate is None:
        return -np.inf
    in_field = [number for number, item in enumerate(estimate._simulations) if hasattr(item, "model")]
    fits = [fits[number] for fits in (estimate.fits, estimate.held_out) if fits for number in in_field]
    return max((fit.observed.times.max(initial=-np.inf) for fit in fits), default=-np.inf)


def _prior_factor(scaling: Scaling, experiment: Experiment) -> np.ndarray:
    """F as (unknowns, directions), where F Fᵀ is the covariance of the priors."""
    for variable in scaling.variables:
        if variable.prior is None or variable.prior.spread is None:
            raise InputError(f"unknowns.{variable.key}: without data, its doubt is its prior's. Give it a spread.")
    precision = Precision(Regularization(scaling, [experiment]).penalty().matrix)
    if precision.root.shape[0] <= MAX_FORECAST_DIRECTIONS:
        return precision.solve(precision.root.T.toarray())
    return precision.samples(np.random.default_rng(0), MAX_FORECAST_DIRECTIONS) / np.sqrt(MAX_FORECAST_DIRECTIONS)
