"""What the data hold besides the model, and depend on linearly: the unknown zero of a gauge.

    observed = model + design @ coefficients + noise

The coefficients are a weighted least-squares fit to what the model leaves, so no optimizer needs to move them.
That is variable projection (Golub and Pereyra, 1973).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from firedrake_visco.data.observations import Observations
from firedrake_visco.objective.gauges import gauge_numbers
from firedrake_visco.objective.loss import Penalty, robust_damping

MAX_REWEIGHTINGS = 200


def offset_columns(observations: Observations) -> Any:
    """(observations, gauges whose zero is unknown): one in the rows of each gauge."""
    if observations.offsets is None or not observations.offsets.any():
        return scipy.sparse.csr_array((len(observations), 0))
    rows = np.flatnonzero(observations.offsets)
    gauges = gauge_numbers(observations.select(rows))
    shape = (len(observations), gauges.max() + 1)
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, gauges)), shape=shape)


# Each kind of term gives its own sparse columns, in an order that rows added at the end do not change.
TERMS: dict[str, Callable[[Observations], Any]] = {"offsets": offset_columns}


@dataclass(frozen=True)
class Design:
    """The linear terms of some observations.

    Attributes:
        matrix: Sparse, (observations, coefficients).
        kinds: For each coefficient, its key in `TERMS`.
    """

    matrix: Any
    kinds: np.ndarray


def design_of(observations: Observations) -> Design:
    """All the terms that one experiment's observations ask for."""
    blocks = [columns(observations) for columns in TERMS.values()]
    kinds = np.repeat(list(TERMS), [block.shape[1] for block in blocks])
    return Design(scipy.sparse.hstack(blocks, format="csr"), kinds)


def joint_matrix(sets: Sequence[Observations]) -> Any:
    """The design matrix of several experiments end to end. Each has coefficients of its own."""
    return scipy.sparse.block_diag([design_of(part).matrix for part in sets], format="csr")


def terms_in(matrix: Any, rows: np.ndarray) -> int:
    """How many columns of a design matrix reach into the `rows` of a mask."""
    return len(np.unique(matrix[rows].indices)) if matrix.shape[1] else 0


class Regression:
    """Weighted least squares: coefficients = (Aᵀ W² A)⁻¹ Aᵀ W² values.

    Attributes:
        matrix: The design matrix A, sparse, as (rows, coefficients).
        weights: The diagonal of W: one over each row's standard deviation.
    """

    def __init__(self, matrix: Any, weights: np.ndarray) -> None:
        self.matrix = matrix
        self.weights = weights
        self._weighted = (scipy.sparse.diags_array(weights**2) @ matrix).T.tocsr()

    @cached_property
    def covariance(self) -> Any:
        """(Aᵀ W² A)⁻¹, that of the coefficients from the noise alone. It is sparse, as gauges share no terms."""
        normal = (self._weighted @ self.matrix).tocsc()
        is_diagonal = normal.nnz == normal.shape[0]
        if is_diagonal:
            return scipy.sparse.diags_array(1 / normal.diagonal(), format="csr")
        return scipy.sparse.linalg.inv(normal).tocsr()

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The best fit to (rows,) or (rows, count) `values`."""
        return self.covariance @ (self._weighted @ values)

    def remainder(self, values: np.ndarray) -> np.ndarray:
        """What the terms cannot explain of `values`."""
        return values - self.matrix @ self.coefficients(values)


class Projection(scipy.sparse.linalg.LinearOperator):
    """W (1 - A (Aᵀ W² A)⁻¹ Aᵀ W²): takes the linear terms out of a change of the prediction, and weights the rest."""

    def __init__(self, regression: Regression) -> None:
        super().__init__(float, (len(regression.weights), len(regression.weights)))
        self.regression = regression

    def _matmat(self, changes: np.ndarray) -> np.ndarray:
        return self.regression.weights[:, None] * self.regression.remainder(changes)

    def _rmatmat(self, residuals: np.ndarray) -> np.ndarray:
        # The projection is symmetric in the weighted residuals.
        weights = self.regression.weights[:, None]
        return weights**2 * self.regression.remainder(residuals / weights)

    def _rmatvec(self, residual: np.ndarray) -> np.ndarray:
        return self._rmatmat(residual.reshape(-1, 1))


def best_terms(regression: Regression, misfits: np.ndarray, corner: float) -> tuple[Regression, np.ndarray]:
    """The coefficients that best explain `misfits`, data less model, and the regression that gives them.

    With a finite `corner` the loss is robust, and they come from iteratively reweighted least squares.
    """
    weights = regression.weights
    coefficients = regression.coefficients(misfits)
    if not np.isfinite(corner):
        return regression, coefficients
    for _ in range(MAX_REWEIGHTINGS):
        residual = weights * (misfits - regression.matrix @ coefficients)
        regression = Regression(regression.matrix, weights * robust_damping(residual, corner))
        before = coefficients
        coefficients = regression.coefficients(misfits)
        change = np.abs(weights * (regression.matrix @ (coefficients - before))).max()
        if change <= 1e-10 or np.isnan(change):
            break
    return regression, coefficients


class ProjectedPenalty:
    """A `Penalty` on one experiment's misfit, at the best coefficients of its linear terms.

    At their best the loss does not change with them, so its gradient needs no derivative of them.
    """

    def __init__(self, plain: Penalty, matrix: Any) -> None:
        self._plain = plain
        self._regression = Regression(matrix, plain.matrix.diagonal())

    def evaluate(self, prediction: np.ndarray) -> tuple[float, Any, np.ndarray]:
        """The value, and a matrix and residual whose least squares share its gradient there."""
        regression, terms = self._fit(prediction)
        value, _, residual = self._plain.evaluate(prediction + terms)
        return value, Projection(regression), residual

    def completed(self, prediction: np.ndarray) -> np.ndarray:
        """The model's `prediction` with the terms added."""
        _, terms = self._fit(prediction)
        return prediction + terms

    def _fit(self, prediction: np.ndarray) -> tuple[Regression, np.ndarray]:
        misfits = self._plain.center - prediction
        regression, coefficients = best_terms(self._regression, misfits, float(self._plain.corner))
        return regression, regression.matrix @ coefficients
