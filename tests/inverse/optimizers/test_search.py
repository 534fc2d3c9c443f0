"""The search on data like a real site's, at its limit, and against runs that fail."""

import numpy as np
import pytest
import scipy.optimize

import firedrake_visco as fv
from firedrake_visco.common.autograd import flatten
from firedrake_visco.inverse.optimizers.search import OPTIMIZERS
from tests.support import WORLD, on_two, quick_only

YEARS = np.linspace(0, 7.1, 2600)
MODES = np.pi * np.arange(1, 40, 2)[:, None]


def compaction(storage, conductivity, elastic):
    """Terzaghi's bed, 40 years after its heads fell. Early on, only storage times conductivity counts."""
    left = (8 / MODES**2 * np.exp(-(MODES**2) * conductivity / storage * (40 + YEARS))).sum(axis=0)
    return storage * (1 - left) + elastic * (np.sin(2 * np.pi * YEARS) + YEARS)


class Bed:
    """Daily readings of that bed, with a slow wave that it cannot follow, and no stated noise."""

    comm, lengths = WORLD, np.ones(1)

    def __init__(self, guess=(1.0, 1e-3, 1e-3), fails=lambda values: False):
        self.ranges = {}
        self.parameters = dict(zip(("storage", "conductivity", "elastic"), map(fv.Property, guess), strict=True))
        values = compaction(4.0, 2e-3, 2e-5) + 1e-3 * np.sin(1.1 * YEARS + 2) + 2e-3 * (YEARS / 7 - 0.5) ** 2
        count, self._fails = len(YEARS), fails
        nowhere, quantities = np.zeros((count, 0)), np.full(count, "shortening")
        self.observations = fv.Observations(YEARS, nowhere, quantities, values, offsets=np.ones(count, dtype=bool))

    def experiment(self, observations, share):
        return self

    def neighbours(self, quantity):
        raise NotImplementedError

    def predict(self, keep=True):
        self._values = flatten(self.parameters.values())
        if self._fails(self._values):
            raise fv.SolverError("Newton's method diverged.")
        return compaction(*self._values)

    def tangent(self, parameters, directions):
        return directions @ self._jacobian()

    def adjoint(self, parameters, cotangent):
        return cotangent @ self._jacobian().T

    def _jacobian(self):
        return np.array([compaction(*self._values + 1e-30j * axis).imag / 1e-30 for axis in np.eye(3)])

    def problem(self, spread, noise=None):
        unknowns = [fv.Unknown(key, prior=fv.Prior(spread)) for key in self.parameters]
        return fv.InverseProblem(self, self.observations, unknowns, noise)


@pytest.mark.parametrize("spread", [0.5, 2.0])
@pytest.mark.parametrize("guess", [(1.0, 1e-3, 1e-3), (10.0, 1e-3, 1e-4), (2.0, 1e-2, 1e-3)])
def test_a_curved_valley_with_misfits_that_follow_one_another_takes_few_iterations(guess, spread):
    estimate = (bed := Bed(guess)).problem(spread, fv.Noise(independent=True)).solve()
    assert estimate.converged and estimate.iterations <= 20
    found, sigma = np.log(flatten(bed.parameters.values()) / guess), estimate.fits[0].sigma[0]

    def residuals(scaled):
        misses = compaction(*guess * np.exp(scaled)) - bed.observations.values
        return np.concatenate([scaled / spread, (misses - misses.mean()) / sigma])

    best = scipy.optimize.least_squares(residuals, found, "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15)
    assert np.linalg.norm(best.jac @ (best.x - found)) < 0.2, "in standard deviations"
    assert np.std(best.fun[3:]) == pytest.approx(1, abs=0.01)


def test_a_parameter_is_no_weight_for_having_the_word_network_in_its_key():
    bed = Bed()
    bed.parameters = {f"materials.network.{key}": value for key, value in bed.parameters.items()}
    problem = fv.InverseProblem(bed, bed.observations, list(bed.parameters), fv.Noise(1e3))
    assert "do not determine materials.network.storage" in " ".join(problem.solve(max_iterations=0).warnings)


@pytest.mark.parametrize("limit", [1, 2, 3])
def test_at_the_limit_the_reported_spread_is_the_one_in_the_loss(limit):
    problem = Bed().problem(None, fv.Noise(1e-4))
    estimate = problem.solve(max_iterations=limit)
    assert not estimate.converged
    penalty = problem._search.objective.loss.penalties[0]
    assert list(estimate.prior_spreads.values()) == pytest.approx(1 / penalty.matrix.diagonal())


@pytest.mark.parametrize("optimizer", quick_only(OPTIMIZERS, "gauss-newton", "l-bfgs-b"))
@pytest.mark.parametrize("room", [on_two(0.0), 0.2], ids=["at once", "on the way"])
def test_runs_that_keep_failing_are_named_and_the_data_are_not_blamed(optimizer, room):
    guess = np.array([0.1, 1e-4, 1e-5])
    bed = Bed(guess, fails=lambda values: np.abs(np.log(values / guess)).max() > room)
    estimate = fv.InverseProblem(bed, bed.observations, list(bed.parameters)).solve(optimizer, uncertainty=False)
    assert not estimate.converged
    (warning,) = estimate.warnings
    assert "the run kept failing" in warning and "Newton's method diverged" in warning


@pytest.mark.parametrize("limit", [2, 5])
def test_a_resumed_search_takes_the_steps_of_one_that_was_never_stopped(limit, tmp_path):
    def solve(**options):
        return Bed().problem(2.0, fv.Noise(1e-3, independent=True)).solve(uncertainty=False, **options)

    whole = solve()
    assert whole.iterations > limit
    solve(max_iterations=limit, checkpoint=fv.Checkpoint(tmp_path / "saved"))
    resumed = solve(checkpoint=fv.Checkpoint(tmp_path / "saved", resume=True))
    assert resumed.history == pytest.approx(whole.history, rel=1e-9, abs=0)
    assert resumed.values == pytest.approx(whole.values, rel=1e-9, abs=0)
