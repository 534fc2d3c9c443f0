"""The few combinations of many unknowns that the data feel, followed from one iteration to the next."""

import numpy as np
import scipy.linalg

from firedrake_visco.objective.objective import Objective

# Patterns beyond those that the last step used, so that the subspace can turn and grow.
SPARE_PATTERNS = 10
MAX_PATTERNS = 150


class Subspace:
    """One step of block power iteration on the Jacobian for each basis. Its singular values fall fast.

    What is kept between iterations is the patterns of the residual, which turn far less than the directions do.
    The `separate` unknowns keep axes of their own, so that their bounds stay a box.
    """

    def __init__(self, objective: Objective, separate: np.ndarray) -> None:
        self._objective = objective
        self._separate = separate
        self._random = np.random.default_rng(0)
        self._patterns = self._fresh_patterns()

    def basis(self) -> np.ndarray:
        """(unknowns, directions), orthonormal. The separate unknowns' axes come first, and the gradient is in it."""
        count = self._separate.sum()
        felt = self._objective.vjp(np.column_stack([self._objective.residual, self._patterns]))
        directions = scipy.linalg.qr(felt[~self._separate], mode="economic")[0]
        basis = np.zeros((len(felt), count + directions.shape[1]))
        basis[self._separate, range(count)] = 1
        basis[~self._separate, count:] = directions
        return basis

    def follow(self, jacobian: np.ndarray, damping: float) -> None:
        """Keep the patterns of the last basis's `jacobian` that `damping` let through."""
        patterns, strengths, _ = np.linalg.svd(jacobian[:, self._separate.sum() :], full_matrices=False)
        count = min((strengths > damping).sum() + SPARE_PATTERNS, MAX_PATTERNS)
        self._patterns = np.column_stack([patterns, self._fresh_patterns()])[:, :count]

    def _fresh_patterns(self) -> np.ndarray:
        return self._random.standard_normal((len(self._objective.residual), SPARE_PATTERNS))
