"""Newton's method for the increment of one step."""

from collections.abc import Callable

import numpy as np

from firedrake_visco.errors import SolverError
from firedrake_visco.models.model import Model
from firedrake_visco.solvers.linear_solver import LinearSolver

MOST_ITERATIONS = 40
MOST_SEQUENTIAL_ITERATIONS = 2000
LARGEST_SATURATION_CHANGE = 0.2
# A factorization is kept for as long as it shrinks the correction by this much in each iteration.
CHORD_CONTRACTION = 0.05


class Newton:
    """With the method "sequential", each iteration is one fixed-stress pass in place of a whole solve."""

    def __init__(self, model: Model, solver: LinearSolver, tolerance: float) -> None:
        self._solver, self._tolerance, self._comm = solver, tolerance, model.mesh.comm
        self._model, self._saturation = model, model.fields.get("saturation")
        self._sequential = solver.method == "sequential"
        self._searches = model.skeleton is not None and model.skeleton.operator.law.linearity == "nonlinear"
        # An iteration of a nonlinear law costs more than its factorization.
        self._chords = solver.method != "field-split" and not self._searches

    def __call__(
        self,
        residual: Callable[[np.ndarray], np.ndarray],
        fields: np.ndarray,
        increment: np.ndarray,
        imbalance: np.ndarray,
    ) -> np.ndarray:
        """The increment of `fields` at which `residual` vanishes, from a first `increment` and its `imbalance`."""
        last = 0.0
        for _ in range(MOST_SEQUENTIAL_ITERATIONS if self._sequential else MOST_ITERATIONS):
            for stale in (True, False) if last and self._chords else (False,):
                correction = self._solver.solve(imbalance, stale=stale, once=self._sequential)
                size = self._size(correction, fields, increment)
                if size < (0.9 if self._sequential and last < 1e-3 else CHORD_CONTRACTION) * last:
                    break
            if not np.isfinite(size):
                raise SolverError("the residual is no longer finite")
            self._limit(correction, fields, increment)
            # If the corrections go on shrinking as they just did, this is their sum.
            left = size**2 / (last - size) if size < 0.99 * last else size
            if left <= self._tolerance:
                return increment - correction
            increment, imbalance = self._search(residual, increment, correction, imbalance)
            last = size
        place = ""
        if self._saturation is not None:
            place = f", most of all at {self._model.place_of_largest(np.abs(correction[self._saturation]))[1]}"
        raise SolverError(f"Newton's method did not converge, but still changed the fields by {size:.1g}{place}")

    def _size(self, correction: np.ndarray, fields: np.ndarray, increment: np.ndarray) -> float:
        """As a share of the fields, in the Jacobian's own measure; or in saturation, if that is more."""
        scale = self._solver.jacobian.scale
        weights, change = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0), 0.0
        if self._saturation is not None:
            weights[self._saturation], change = 0, np.abs(correction[self._saturation]).max(initial=0)
        squares = np.square(np.array([correction, fields, fields + increment - correction]) * weights).sum(axis=1)
        *squares, changes = np.array(self._comm.allgather([*squares, change])).T
        size, before, after = np.sqrt(np.sum(squares, axis=1))
        return float(np.max([size and size / max(before, after, size), *changes]))

    def _limit(self, correction: np.ndarray, fields: np.ndarray, increment: np.ndarray) -> None:
        """Keep the saturation between 0 and 1, and from leaping across the bend of its fractional flow."""
        if (part := self._saturation) is not None:
            now = fields[part] + increment[part]
            correction[part] = np.clip(correction[part], -LARGEST_SATURATION_CHANGE, LARGEST_SATURATION_CHANGE).clip(
                now - 1, now
            )

    def _search(
        self,
        residual: Callable[[np.ndarray], np.ndarray],
        increment: np.ndarray,
        correction: np.ndarray,
        imbalance: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The correction's work on the imbalance falls to zero at the best length. Back off if far beyond it."""
        slope, length = (
            self._comm.allreduce(correction @ imbalance) if self._searches and not self._saturation else 0,
            1.0,
        )
        imbalance = residual(increment - correction)
        while slope > 0 and length > 1e-3 and not self._comm.allreduce(correction @ imbalance) > -slope / 2:
            length /= 2
            imbalance = residual(increment - length * correction)
        return increment - length * correction, imbalance
