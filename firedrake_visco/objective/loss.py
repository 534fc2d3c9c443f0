"""The loss: penalties on the misfits, and on the unknowns themselves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse


def robust_damping(residual: np.ndarray, corner: np.ndarray | float) -> np.ndarray:
    """The factor on each row with which least squares has the robust loss's gradient."""
    return (1 + (residual / corner) ** 2) ** -0.25


@dataclass(frozen=True)
class Penalty:
    """Half the sum of squares of `matrix @ (x - center)`. Beyond `corner`, a term grows only linearly."""

    matrix: Any
    center: np.ndarray | float = 0.0
    corner: np.ndarray | float = np.inf

    def evaluate(self, vector: np.ndarray) -> tuple[float, Any, np.ndarray]:
        """The value, and a matrix and residual whose least squares share its gradient there."""
        residual = self.matrix @ (vector - self.center)
        if np.isinf(self.corner).all():
            return float(residual @ residual) / 2, self.matrix, residual
        damping = robust_damping(residual, self.corner)
        value = float(np.sum(residual**2 / (1 + damping**-2)))
        return value, scipy.sparse.diags_array(damping) @ self.matrix, damping * residual

    def completed(self, prediction: np.ndarray) -> np.ndarray:
        """What is compared with the data: here the `prediction` as it is."""
        return prediction


class Loss:
    """One penalty for the scaled unknowns, then one for each experiment's prediction.

    Attributes:
        matrices, residuals: The penalties as least squares, at the last evaluation.
    """

    def __init__(self, penalties: Sequence[Any]) -> None:
        self.penalties = list(penalties)

    def __call__(self, *vectors: np.ndarray) -> float:
        """The sum of the penalties."""
        self.vectors = vectors
        parts = [penalty.evaluate(vector) for penalty, vector in zip(self.penalties, vectors, strict=True)]
        values, self.matrices, self.residuals = zip(*parts, strict=True)
        return sum(values)

    def jvp(self, *changes: np.ndarray) -> np.ndarray:
        """The loss's change along each direction."""
        return sum(map(np.matmul, changes, self.vjp(np.ones(()))), np.zeros(1))

    def vjp(self, cotangent: np.ndarray) -> list[np.ndarray]:
        """The derivative by each vector."""
        return [
            cotangent * (matrix.T @ residual) for matrix, residual in zip(self.matrices, self.residuals, strict=True)
        ]

    def curvature(self, *changes: np.ndarray) -> list[np.ndarray]:
        """The least squares' second derivative by each vector, times its change."""
        return [matrix.T @ (matrix @ change) for matrix, change in zip(self.matrices, changes, strict=True)]
