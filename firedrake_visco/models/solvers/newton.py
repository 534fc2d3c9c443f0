"""Newton's method for the increment of one step."""

import math
from collections.abc import Callable

import numpy as np

from firedrake_visco.common.runtime.ranks import total_over
from firedrake_visco.errors import SolverError
from firedrake_visco.models.geometry.sites import place_of_largest
from firedrake_visco.models.solvers.damping import Damping
from firedrake_visco.models.solvers.linear_solver import LinearSolver
from firedrake_visco.models.system import System

MAX_ITERATIONS = 40
MAX_SEQUENTIAL_ITERATIONS = 2000
# A factorization is kept for as long as it shrinks the correction by this much in each iteration.
CHORD_CONTRACTION = 0.05
# Near its end, the sequential method converges no faster with a new one.
SEQUENTIAL_CONTRACTION = 0.9
# A field that is smaller than this share of all is noise, and would never settle.
ROUND_OFF = 1e-15
# The most and the least of its residual that an iterative solve may leave.
MAX_FORCING = 0.02
MIN_FORCING = 1e-8
# Such a solve keeps its Jacobian until the fields have moved by this share.
MAX_DRIFT = 1e-3
# Where such solves serve a model that can weigh its masses, these are held to the tolerance. The fields, and each
# cell's balance, then need only come within this factor of it.
LEEWAY = 1000
# Corrections that bounds cut to this share lead nowhere.
STUCK = 1e-3


class Newton:
    """With the method "sequential", each iteration is one fixed-stress pass in place of a whole solve."""

    def __init__(self, system: System, solver: LinearSolver, tolerance: float) -> None:
        self._solver = solver
        self._tolerance = tolerance
        self._comm = system.mesh.comm
        self._system = system
        self._limited = [(system.slices[name], item.limiter) for name, item in system.fields.items() if item.limiter]
        alone = [system.slices[name] for name, item in system.fields.items() if item.is_judged_alone]
        # For the pooled fields and then for each other one, a one at each degree of freedom that counts.
        pooled = [part for part in system.slices.values() if part not in alone]
        size = max(part.stop for part in system.slices.values())
        self._measured = [np.zeros(size) for _ in range(1 + len(alone))]
        for counted, parts in zip(self._measured, [pooled, *([part] for part in alone)], strict=True):
            for part in parts:
                counted[part] = all(part != limited for limited, _ in self._limited)
        self._sequential = solver.method == "sequential"
        self._searches = system.has_nonlinear_law
        # An iteration of a nonlinear law costs more than its factorization.
        self._chords = not self._searches
        self._aim = tolerance if system.imbalance is None else 0.1 * LEEWAY * tolerance
        # A correction that is cut to size need not be exact.
        self._max_forcing = 5 * MAX_FORCING if self._limited else MAX_FORCING

    def __call__(
        self,
        residual_of: Callable[[np.ndarray], np.ndarray],
        fields: np.ndarray,
        increment: np.ndarray,
        residual: np.ndarray,
    ) -> np.ndarray:
        """The increment of `fields` at which `residual_of` it vanishes, from a first `increment` and its `residual`."""
        last = 0.0
        if (change := self._system.mend(fields + increment)) is not None:
            increment = increment + change
            residual = residual_of(increment)
        self._last_residual = residual
        self._drift = np.inf
        dampings = [Damping(limiter, fields[part]) for part, limiter in self._limited]
        reaches = [
            (self._system.slices[name], item.reach()) for name, item in self._system.fields.items() if item.reach
        ]
        remaining = MAX_SEQUENTIAL_ITERATIONS if self._sequential else MAX_ITERATIONS
        while remaining > 0:
            self._solver.jacobian.least_storage = self._least_storage(residual)
            try:
                if self._solver.is_exact:
                    correction, size = self._correction(residual, fields, increment, last)
                    forcing = 0.0
                else:
                    correction, size, forcing = self._inexact_correction(residual, fields, increment, last)
            finally:
                self._solver.jacobian.least_storage = None
            self._last_residual = residual
            if not math.isfinite(size):
                raise SolverError("the residual is no longer finite")
            wanted = correction.copy()
            has_advanced = self._damp(correction, fields + increment, dampings)
            for part, reach in reaches:
                correction[part] = correction[part].clip(-reach, reach)
            # A front moves by at most one cell in an iteration. Among a well's small cells no shorter step avoids that.
            remaining -= 0 if has_advanced else 1
            # If the corrections go on shrinking as they just did, this is their sum.
            left = size**2 / (last - size) if size < 0.99 * last else size
            error = max(left, forcing * size)
            if (error if self._system.imbalance is None else size) <= self._tolerance:
                return increment - correction
            if self._limited and size > 0.01 and self._size(correction, fields, increment) < STUCK * min(size, 1):
                break
            if (change := self._system.mend(fields + increment - correction)) is not None:
                correction = correction - change
            increment, residual = self._search(residual_of, increment, correction, residual)
            if self._are_masses_kept(residual, fields + increment, error, size, last):
                return increment
            last = size
        place = ""
        if self._limited:
            part, _ = self._limited[0]
            place = f", most of all at {place_of_largest(self._system.mesh, np.abs(wanted[part]))[1]}"
        raise SolverError(f"Newton's method did not converge, but still changed the fields by {size:.1g}{place}")

    def _damp(self, correction: np.ndarray, fields: np.ndarray, dampings: list[Damping]) -> bool:
        """Cut the limited fields' `correction` in place, and say whether a front has entered a new cell."""
        for (part, _), damping in zip(self._limited, dampings, strict=True):
            correction[part] = damping(correction[part], fields[part])
        return bool(dampings and self._comm.allreduce(int(any(damping.has_advanced for damping in dampings))))

    def _are_masses_kept(
        self, residual: np.ndarray, fields: np.ndarray, error: float, size: float, last: float
    ) -> bool:
        """The test of convergence for a model that can weigh its masses, after corrections of `last` and of `size`."""
        if self._system.imbalance is None:
            return False
        # A factorization's iterations are cheap, and stop early only where round-off stalls them.
        is_near = error <= (1 if self._solver.is_exact and size < last / 3 else LEEWAY) * self._tolerance
        is_stalled = size > last / 3 > 0
        if not (is_near or is_stalled):
            return False
        of_cell, of_all = self._system.imbalance(residual, fields, self._solver.jacobian.scale)
        # Fields that are mere noise never settle, but nothing is left to solve for.
        is_noise = of_cell < 10 * ROUND_OFF and not self._searches
        return (is_near or is_noise) and of_cell <= LEEWAY * self._tolerance and of_all <= self._tolerance

    def _least_storage(self, residual: np.ndarray) -> np.ndarray | None:
        """The storage with which a cell's own residual would move it by twice the limiter's change.

        A cut after the solve would leave the pressure answering a change of the saturation that never happens.
        """
        if not self._limited:
            return None
        least = np.zeros_like(residual)
        for part, limiter in self._limited:
            least[part] = np.abs(residual[part]) / (2 * limiter.max_change)
        return least

    def _correction(
        self, residual: np.ndarray, fields: np.ndarray, increment: np.ndarray, last: float
    ) -> tuple[np.ndarray, float]:
        """The next correction and its size: with the old Jacobian, if that still shrinks the `last` size enough."""
        if last and self._chords:
            correction = self._solver.solve(residual, stale=True, once=self._sequential)
            size = self._size(correction, fields, increment)
            contraction = SEQUENTIAL_CONTRACTION if self._sequential and last < 1e-3 else CHORD_CONTRACTION
            if size < contraction * last:
                return correction, size
        correction = self._solver.solve(residual, once=self._sequential)
        return correction, self._size(correction, fields, increment)

    def _inexact_correction(
        self, residual: np.ndarray, fields: np.ndarray, increment: np.ndarray, last: float
    ) -> tuple[np.ndarray, float, float]:
        """The next correction, its size, and the share of it that may be wrong.

        A solve need not be more exact than the linearization is (Eisenstat and Walker, 1996), or than the tolerance.
        """
        forcing = self._max_forcing
        is_stale = False
        if last:
            contraction = self.norm(residual) / (self.norm(self._last_residual) or 1.0)
            expected = max(last * contraction, self._aim / 100)
            is_stale = self._drift < MAX_DRIFT and contraction < CHORD_CONTRACTION
            wanted = max(self._drift if is_stale else expected, 0.1 * self._aim / expected)
            forcing = float(np.clip(np.nan_to_num(wanted), MIN_FORCING, self._max_forcing))
        correction = self._solver.solve(residual, stale=is_stale, tolerance=forcing)
        size = self._size(correction, fields, increment)
        self._drift = size + (self._drift if is_stale else 0)
        return correction, size, forcing

    def norm(self, residual: np.ndarray) -> float:
        """In the last Jacobian's measure."""
        return float(np.sqrt(self._comm.allreduce(np.square(self._solver.jacobian.weighed(residual)).sum())))

    def _size(self, correction: np.ndarray, fields: np.ndarray, increment: np.ndarray) -> float:
        """As a share of the fields, in the Jacobian's own measure; or of a limited field's range, if that is more.

        A field whose equation has units of its own, as a user's may, is measured against itself alone.
        """
        scale = self._solver.jacobian.scale
        divisor = np.where(scale > 0, scale, np.inf)
        vectors = (correction, fields, fields + increment - correction)
        # For the pooled fields and then for each other one: the correction, and the fields before and after.
        sums = [_squared_norms(vectors, counted / divisor) for counted in self._measured]
        sums[0][1] += self._system.squared_floor(scale)
        all_norms = np.sqrt(total_over(self._comm, np.array(sums))).tolist()
        if not math.isfinite(sum(map(sum, all_norms))):
            return math.nan
        least = ROUND_OFF * max(map(max, all_norms))
        shares = [norms[0] / max(norms) for norms in all_norms if norms[0] and max(norms) >= least]
        for part, limiter in self._limited:
            shares += self._comm.allgather(
                float(np.abs(correction[part]).max(initial=0) / (limiter.high - limiter.low))
            )
        return max(shares, default=0.0)

    def _search(
        self,
        residual_of: Callable[[np.ndarray], np.ndarray],
        increment: np.ndarray,
        correction: np.ndarray,
        residual: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The correction's work on the residual falls to zero at the best length. Back off if far beyond it."""
        slope = self._work(correction, residual) if self._searches and not self._limited else 0
        length = 1.0
        trial = increment - correction
        residual = residual_of(trial)
        while slope > 0 and length > 1e-3 and not self._work(correction, residual) > -slope / 2:
            length /= 2
            trial = increment - length * correction
            residual = residual_of(trial)
        return trial, residual

    def _work(self, correction: np.ndarray, residual: np.ndarray) -> float:
        return total_over(self._comm, float(correction.dot(residual)))


def _squared_norms(vectors: tuple[np.ndarray, ...], weights: np.ndarray) -> list[float]:
    weighted = [vector * weights for vector in vectors]
    return [vector.dot(vector) for vector in weighted]
