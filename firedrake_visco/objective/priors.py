"""What is believed of the unknowns before the data: closeness to the guess, smoothness, or few edges.

All of them act on the scaled unknowns, so for a positive property on its logarithm.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from firedrake_visco.errors import InputError

# An unknown with no prior is taken to lie within about e**3 of its guess, where some spread must be assumed.
LOOSE_SPREAD = 3.0


@dataclass(frozen=True)
class Prior:
    """Each value lies near its guess, with the standard deviation `spread`.

    A spread of 0.1 is about 10 %. Without one, the smallest that explains the data to within their noise is chosen.
    """

    spread: float | None = None
    # The penalty falls with this power of the spread.
    power: ClassVar[int] = 2

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not 0 < value < np.inf:
                raise InputError(f"A prior's {name} must be positive, but is {value:g}.")

    def terms(self, size: int, graph: Any) -> tuple[Any, np.ndarray]:
        """The matrix and the corners of the penalty at a spread of one. `graph()` gives the cells."""
        return scipy.sparse.eye_array(size), np.full(size, np.inf)


@dataclass(frozen=True)
class Smoothness(Prior):
    """A Matérn field about the guess, whose values are alike over `length`; by default a fifth of the mesh."""

    length: float | None = None

    def terms(self, size: int, graph: Any) -> tuple[Any, np.ndarray]:
        """The root of the precision, (1 - Δ / κ²), scaled for a variance of one far from the boundary."""
        differences, areas, distances, volumes, dimension = graph()
        length = self.length or volumes.sum() ** (1 / dimension) / 5
        kappa = np.sqrt(8 * (2 - dimension / 2)) / length
        variance = kappa**dimension / (4, 4 * np.pi, 8 * np.pi)[dimension - 1]
        laplacian = differences.T @ scipy.sparse.diags_array(areas / distances) @ differences
        operator = scipy.sparse.diags_array(volumes) + laplacian / kappa**2
        return scipy.sparse.diags_array(np.sqrt(variance / volumes)) @ operator, np.full(size, np.inf)


@dataclass(frozen=True)
class TotalVariation(Prior):
    """Few and sharp edges: a jump of `spread` across the whole mesh costs as much as one standard deviation."""

    power: ClassVar[int] = 1

    def terms(self, size: int, graph: Any) -> tuple[Any, np.ndarray]:
        """The area of each face times its jump, rounded off below a slope of 0.3 across the mesh."""
        differences, areas, distances, volumes, dimension = graph()
        extent = volumes.sum() ** (1 / dimension)
        rounding = 0.3 * distances / extent
        weights = np.sqrt(areas / extent ** (dimension - 1) / rounding)
        # Jumps say nothing of the level, which is tied loosely to the guess.
        level = scipy.sparse.diags_array(np.sqrt(volumes / volumes.sum()) / LOOSE_SPREAD)
        matrix = scipy.sparse.vstack([scipy.sparse.diags_array(weights) @ differences, level])
        return matrix, np.concatenate([weights * rounding, np.full(size, np.inf)])


class Precision:
    """The inverse covariance that a penalty's `matrix` stands for, with a loose prior where it has none."""

    def __init__(self, matrix: Any) -> None:
        bare = np.flatnonzero(abs(matrix).sum(axis=0) == 0)
        loose = scipy.sparse.eye_array(matrix.shape[1], format="csr")[bare] / LOOSE_SPREAD
        self.root = scipy.sparse.vstack([matrix, loose], format="csr")
        self.matrix = (self.root.T @ self.root).tocsc()
        settings = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        self.solve = scipy.sparse.linalg.splu(self.matrix, **settings).solve
