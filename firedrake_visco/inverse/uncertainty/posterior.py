"""The Laplace approximation of the posterior, in the scaled unknowns.

Its covariance is (JᵀJ)⁻¹, where J is the Jacobian of the weighted residuals, priors included, at the best fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.special

from firedrake_visco.inverse.covariance.hyperparameters import MIN_GAIN
from firedrake_visco.inverse.covariance.penalty import Whitener
from firedrake_visco.inverse.objective.objective import Objective
from firedrake_visco.inverse.objective.priors import LOOSE_DEVIATION, Precision
from firedrake_visco.inverse.objective.weights import Weights

MAX_EXACT_UNKNOWNS = 200
MAX_RANK = 120
SAMPLES = 1000
MAX_ROOT_ENTRIES = 3e7
# Below this share of the strongest, a sensitivity is the solvers' round-off.
NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Posterior:
    """A Gaussian about the best fit. Where nothing bounds an unknown, a loose prior stands in.

    Attributes:
        factor: (unknowns, directions). The covariance is `factor @ factor.T`.
        null_space: (unknowns, combinations) that neither data nor priors pin down to within a factor of e.
        undetermined: Which unknowns have no meaningful standard deviation.
        determined: How many combinations the data tell more about than the priors.
        informative: How many observations respond to the unknowns at all, less those that linear terms use up.
        complete: False if the low rank ran out, so that the deviations are upper bounds.
    """

    factor: np.ndarray
    null_space: np.ndarray
    undetermined: np.ndarray
    determined: int
    informative: int
    complete: bool = True


def laplace_posterior(objective: Objective) -> Posterior:
    """At the point where the objective was last evaluated."""
    if objective.scaling.size <= MAX_EXACT_UNKNOWNS:
        return _exact(objective)
    return _low_rank(objective)


def log_evidence(objective: Objective, weights: Weights) -> float | None:
    """The logarithm of the likelihood over the priors, by Laplace's method. None for many unknowns."""
    if objective.scaling.size > MAX_EXACT_UNKNOWNS:
        return None
    assert objective.point is not None
    prior_root = Precision(objective.loss.matrices[0]).root.toarray()
    loose_rows = prior_root[objective.loss.matrices[0].shape[0] :]
    loss = objective.evaluate(objective.point) + np.sum((loose_rows @ objective.point) ** 2) / 2

    def log_volume(root: np.ndarray) -> float:
        return -float(np.log(np.abs(np.diag(np.linalg.qr(root, mode="r")))).sum())

    occam = log_volume(np.vstack([objective.jvp(), loose_rows])) - log_volume(prior_root)
    # Hyperparameters that were fitted cost as much as they had to gain to be kept.
    cost = MIN_GAIN / 2 * len(weights.state)
    # The integral of exp(-loss) over one residual, which makes it a density.
    corner = weights.corner
    area = 2 * corner * scipy.special.k1e(corner**2) if np.isfinite(corner) else np.sqrt(2 * np.pi)
    return float(occam - loss - cost - weights.log_determinant() / 2 - weights.count * np.log(area))


def widened(posterior: Posterior, objective: Objective, weights: Weights) -> Posterior:
    """For a fit that left some of the errors out, its scatter under all that `weights` has now.

    The fit's error is a linear map G of the data's, so its covariance is G C Gᵀ: the sandwich of Huber (1967).
    """
    factor = posterior.factor
    changes = objective.jvp() @ factor
    priors, *data = objective.loss.split(changes)
    gains = np.vstack([matrix.T @ rows for matrix, rows in zip(objective.loss.matrices[1:], data, strict=True)])
    whitened = np.vstack(data)
    # The fit has had all the errors of a track.
    roots = [
        whitened[part.data.rows] if part.scenes else part.root_transposed(gains[part.data.rows])
        for part in weights.whitenings()
    ]
    # What neither data nor priors hold keeps its loose deviation.
    unheld = np.eye(len(factor)) - changes.T @ changes
    triangular = np.asarray(np.linalg.qr(np.vstack([priors, unheld, *roots]), mode="r"))
    return replace(posterior, factor=factor @ triangular.T)


def with_valley(posterior: Posterior, moves: Sequence[np.ndarray]) -> Posterior:
    """Mark as undetermined what one of the `moves` changes by far more than its standard deviation.

    The moves lead from the best point to others that fit as well. A search can slide along a flat valley to where some
    far effect fits a little of the noise, and the curvature there says nothing of the valley's length.
    """
    deviations = np.linalg.norm(posterior.factor, axis=1)
    for move in moves:
        is_contradicted = (np.abs(move) > np.maximum(1, 10 * deviations)) & ~posterior.undetermined
        if is_contradicted.any():
            members = np.abs(move) > np.maximum(0.05 * np.abs(move).max(), 3 * deviations)
            null_space = np.column_stack([posterior.null_space, move / np.linalg.norm(move)])
            return replace(posterior, null_space=null_space, undetermined=posterior.undetermined | members)
    return posterior


def _exact(objective: Objective) -> Posterior:
    """From J = U Σ Vᵀ: along each row of Vᵀ, the standard deviation is one over its singular value."""
    size = objective.scaling.size
    jacobian = objective.jvp()
    prior_rows, data_rows = np.split(jacobian, [objective.loss.matrices[0].shape[0]])
    # The rows of zeros give all the directions even if there are fewer residuals than unknowns.
    triangular = np.linalg.qr(np.vstack([jacobian, np.zeros((size, size))]), mode="r")
    _, singular_values, directions = np.linalg.svd(triangular)
    is_negligible = singular_values <= NEGLIGIBLE * singular_values[0]
    along_directions = np.where(is_negligible, np.inf, 1 / np.maximum(singular_values, 1e-300))
    factor = directions.T * np.where(is_negligible, LOOSE_DEVIATION, along_directions)

    lacks_prior = np.abs(prior_rows).sum(axis=0) == 0
    mostly_lacks_prior = np.square(directions[:, lacks_prior]).sum(axis=1) > 0.5
    is_null = (along_directions > 1) & mostly_lacks_prior
    is_unbounded = np.linalg.norm(directions[is_negligible], axis=0) > 1e-3
    deviations = np.linalg.norm(factor[:, ~is_negligible], axis=1)
    undetermined = lacks_prior & (is_unbounded | (deviations > 1))

    # Along each of their own directions, the data's share of the posterior's precision.
    data_shares = np.linalg.svd(data_rows @ factor, compute_uv=False) ** 2
    determined = int(min((data_shares > 0.5).sum(), size - is_null.sum()))
    responses = np.abs(data_rows).max(axis=1)
    informative = _informative(objective, responses > 1e-12 * responses.max())
    return Posterior(factor, directions[is_null].T, undetermined, determined, informative)


def _low_rank(objective: Objective) -> Posterior:
    """Samples of the prior, shrunk where the data outweigh it (Bui-Thanh, Ghattas, Martin and Stadler, 2013).

    For each eigenpair H v = λ P v of the data's Hessian H and the prior's precision P, a sample's part along v is
    multiplied by 1 / √(1 + λ). With few readings all the eigenpairs are known, and a whole root of the prior's
    covariance takes the samples' place. The posterior is then exact.
    """
    size = objective.scaling.size
    prior_root = objective.loss.matrices[0]
    precision = objective.prior_precision()
    random = np.random.default_rng(0)
    if objective.has_few_readings:
        eigenvalues, eigenvectors = _from_readings(objective, precision)
        complete = True
    else:
        eigenvalues, eigenvectors, complete = _lanczos(objective, precision, random)
    if objective.has_few_readings and size * precision.root.shape[0] <= MAX_ROOT_ENTRIES:
        factor = precision.mixed_root(random)
    else:
        factor = precision.samples(random, SAMPLES) / np.sqrt(SAMPLES)
    shrinkage = 1 - 1 / np.sqrt(1 + eigenvalues)
    factor -= (eigenvectors * shrinkage) @ ((precision.matrix @ eigenvectors).T @ factor)
    lacks_prior = abs(prior_root).sum(axis=0) == 0
    undetermined = lacks_prior & (np.linalg.norm(factor, axis=1) > 1)
    count = sum(len(prediction) for prediction in objective.predictions)
    informative = _informative(objective, np.ones(count, dtype=bool))
    return Posterior(factor, np.zeros((size, 0)), undetermined, int((eigenvalues > 1).sum()), informative, complete)


def _from_readings(objective: Objective, precision: Precision) -> tuple[np.ndarray, np.ndarray]:
    """As `_lanczos`, for all λ that are not zero. With H = Dᵀ D, they are those of the small matrix D P⁻¹ Dᵀ."""
    pairs = zip(objective.loss.matrices[1:], objective.jacobians(), strict=True)
    rows = np.vstack([matrix @ jacobian for matrix, jacobian in pairs])
    representers = precision.solve(rows.T)
    eigenvalues, blends = scipy.linalg.eigh(rows @ representers)
    is_felt = eigenvalues > NEGLIGIBLE**2 * max(eigenvalues[-1], 1)
    return eigenvalues[is_felt], representers @ blends[:, is_felt] / np.sqrt(eigenvalues[is_felt])


def _lanczos(
    objective: Objective, precision: Precision, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The largest λ of H v = λ P v; their (unknowns, rank) vectors, with vᵀ P v = 1; and whether the rest are small."""
    size = objective.scaling.size
    prior_root = objective.loss.matrices[0]
    basis = np.zeros((size, 0))
    actions = np.zeros((size, 0))
    vector = precision.samples(random, 1)[:, 0]
    complete = False
    while not complete and basis.shape[1] < MAX_RANK:
        # A second pass of Gram-Schmidt removes the round-off of the first.
        for _ in range(2):
            vector = vector - basis @ (basis.T @ (precision.matrix @ vector))
        vector /= np.sqrt(vector @ (precision.matrix @ vector))
        action = objective.hessian_action(vector) - prior_root.T @ (prior_root @ vector)
        basis = np.column_stack([basis, vector])
        actions = np.column_stack([actions, action])
        eigenvalues, eigenvectors = scipy.linalg.eigh(basis.T @ actions)
        vector = precision.solve(action) if action.any() else random.standard_normal(size)
        is_small = eigenvalues < max(0.1, 1e-13 * eigenvalues[-1])
        complete = bool(is_small.sum() >= 4)
    return np.maximum(eigenvalues, 0), basis @ eigenvectors, complete


def _informative(objective: Objective, responds: np.ndarray) -> int:
    """How many independent numbers the observations in the mask `responds` hold."""
    ends = np.cumsum([len(prediction) for prediction in objective.predictions])[:-1]
    count = int(responds.sum())
    for matrix, rows in zip(objective.loss.matrices[1:], np.split(responds, ends), strict=True):
        if isinstance(matrix, Whitener):
            count -= round(sum(part.used_up @ rows[own] for part, own in matrix.parts))
    return count
