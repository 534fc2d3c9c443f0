"""The Laplace approximation of what the data leave open, in the scaled unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from firedrake_visco.objective.linear_terms import Projection, terms_in
from firedrake_visco.objective.objective import Objective
from firedrake_visco.objective.priors import LOOSE_SPREAD, Precision

MAX_EXACT_UNKNOWNS = 200
HIGHEST_RANK = 120
SAMPLES = 1000
# Below this share of the strongest, a sensitivity is the solvers' round-off.
NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Posterior:
    """The covariance is `factor @ factor.T`. Where nothing bounds an unknown, a loose prior stands in.

    Attributes:
        blind: (unknowns, combinations) that neither data nor priors pin down to within a factor of e.
        undetermined: Which unknowns have no meaningful standard deviation.
        determined: How many combinations the data tell more about than the priors.
        informative: How many observations respond to the unknowns at all, less those that linear terms use up.
        complete: False if the low rank ran out, so that the deviations are upper bounds.
    """

    factor: np.ndarray
    blind: np.ndarray
    undetermined: np.ndarray
    determined: int
    informative: int
    complete: bool = True


def posterior(objective: Objective) -> Posterior:
    """At the point where the objective was last evaluated."""
    return (_exact if objective.scaling.size <= MAX_EXACT_UNKNOWNS else _low_rank)(objective)


def with_valley(spread: Posterior, moves: Sequence[np.ndarray]) -> Posterior:
    """`moves` lead from the best point to others that fit as well.

    A search can slide along a valley to where some far effect fits a little of the noise. The curvature there promises
    a precision that the valley belies.
    """
    deviations = np.linalg.norm(spread.factor, axis=1)
    for move in moves:
        is_belied = (np.abs(move) > np.maximum(1, 10 * deviations)) & ~spread.undetermined
        if is_belied.any():
            members = np.abs(move) > np.maximum(0.05 * np.abs(move).max(), 3 * deviations)
            blind = np.column_stack([spread.blind, move / np.linalg.norm(move)])
            return replace(spread, blind=blind, undetermined=spread.undetermined | members)
    return spread


def _exact(objective: Objective) -> Posterior:
    size = objective.scaling.size
    priors = objective.loss.matrices[0].shape[0]
    matrix = objective.jvp()
    _, strengths, directions = np.linalg.svd(np.linalg.qr(np.vstack([matrix, np.zeros((size, size))]), mode="r"))
    unfelt = strengths <= NEGLIGIBLE * strengths[0]
    deviations = np.where(unfelt, np.inf, 1 / np.maximum(strengths, 1e-300))
    bare = np.abs(matrix[:priors]).sum(axis=0) == 0
    blind = (deviations > 1) & (np.square(directions[:, bare]).sum(axis=1) > 0.5)
    spread = np.linalg.norm(directions[~unfelt] * deviations[~unfelt, None], axis=0)
    undetermined = bare & ((np.linalg.norm(directions[unfelt], axis=0) > 1e-3) | (spread > 1))
    factor = directions.T * np.where(unfelt, LOOSE_SPREAD, deviations)
    responses = np.abs(matrix[priors:]).max(axis=1)
    determined = np.linalg.svd(matrix[priors:] @ factor, compute_uv=False) ** 2 > 0.5
    informative = _informative(objective, responses > 1e-12 * responses.max())
    return Posterior(
        factor, directions[blind].T, undetermined, int(min(determined.sum(), size - blind.sum())), informative
    )


def _low_rank(objective: Objective) -> Posterior:
    """Lanczos finds the directions in which the data outweigh the prior; samples of the prior shrink along them."""
    priors = objective.loss.matrices[0]
    size = objective.scaling.size
    random = np.random.default_rng(0)
    precision = Precision(priors)
    basis = np.zeros((size, 0))
    images = np.zeros((size, 0))
    vector = precision.solve(precision.root.T @ random.standard_normal(precision.root.shape[0]))
    complete = False
    while not complete and basis.shape[1] < HIGHEST_RANK:
        for _ in range(2):
            vector = vector - basis @ (basis.T @ (precision.matrix @ vector))
        vector /= np.sqrt(vector @ (precision.matrix @ vector))
        image = objective.curvature(vector) - priors.T @ (priors @ vector)
        basis = np.column_stack([basis, vector])
        images = np.column_stack([images, image])
        ratios, mixtures = scipy.linalg.eigh(basis.T @ images)
        vector = precision.solve(image) if image.any() else random.standard_normal(size)
        complete = (ratios < max(0.1, 1e-13 * ratios[-1])).sum() >= 4
    directions = basis @ mixtures
    ratios = np.maximum(ratios, 0)
    samples = precision.solve(precision.root.T @ random.standard_normal((precision.root.shape[0], SAMPLES)))
    samples -= directions * (1 - 1 / np.sqrt(1 + ratios)) @ (directions.T @ (precision.matrix @ samples))
    factor = samples / np.sqrt(SAMPLES)
    undetermined = (abs(priors).sum(axis=0) == 0) & (np.linalg.norm(factor, axis=1) > 1)
    informative = _informative(objective, np.ones(sum(map(len, objective.predictions)), dtype=bool))
    return Posterior(factor, np.zeros((size, 0)), undetermined, int((ratios > 1).sum()), informative, complete)


def _informative(objective: Objective, responds: np.ndarray) -> int:
    """How many independent numbers the observations in the mask `responds` hold."""
    ends = np.cumsum([len(prediction) for prediction in objective.predictions])[:-1]
    pairs = zip(objective.loss.matrices[1:], np.split(responds, ends), strict=True)
    used = sum(terms_in(matrix.regression.matrix, rows) for matrix, rows in pairs if isinstance(matrix, Projection))
    return int(responds.sum()) - used
