"""Solves with a step's Jacobian, by the method that the work calls for."""

from functools import cached_property

import numpy as np

from firedrake_visco.common.runtime.machine import memory_of
from firedrake_visco.errors import SolverError
from firedrake_visco.models.solvers import recipes
from firedrake_visco.models.solvers.assembly import Assembly
from firedrake_visco.models.solvers.band_solver import BandSolver, narrow_band
from firedrake_visco.models.solvers.jacobian import Jacobian
from firedrake_visco.models.solvers.petsc_solver import PetscSolver, SolverStatistics
from firedrake_visco.models.system import System

# The share of the memory that a factorization may take to save time, and to save the run.
MEMORY_FOR_SPEED = 0.25
MEMORY_FOR_RESCUE = 0.8
# Until a solve has shown its own.
USUAL_ITERATIONS = 12


class LinearSolver:
    """Factorizes, or builds its multigrid, only when the Jacobian has changed. What is prescribed comes out zero.

    A field split gives way to a factorization when it fails. If the user has left the method open, it also does once
    it has spent as much on one matrix as that would cost. So it takes at most about twice the better method's time.

    Attributes:
        method: The one to start from.
    """

    def __init__(
        self,
        system: System,
        assembly: Assembly,
        settings: recipes.Solver,
        statistics: SolverStatistics,
        constant: bool = False,
        steps_vary: bool = False,
    ) -> None:
        self._system = system
        self._settings = settings
        self._statistics = statistics
        self.method = settings.method_for(system)
        self.jacobian = Jacobian(system, assembly, positive=self.method != "direct")
        self._first = PetscSolver(system, self.jacobian, settings, self.method, statistics, constant, steps_vary)
        self._current: PetscSolver | BandSolver = self._first
        # The first matrix shows whether it has a band.
        self._may_have_band = self.method == "direct" and recipes.is_small(system) and not settings.overrides()
        self._may_rescue = False
        self._may_choose = False
        # A user's own options are never set aside.
        if self.method == "field-split" and not settings.overrides():
            share = recipes.factor_bytes(system.space.dim(), system.mesh.dimension) / memory_of(system.mesh.comm)
            self._may_rescue = share < MEMORY_FOR_RESCUE
            self._may_choose = share < MEMORY_FOR_SPEED and settings.method == "auto" and settings.device == "cpu"
        self._factorization_cost = recipes.factorization_cost(system)
        if self._may_choose:
            self._first.max_iterations = int(np.clip(self._factorization_cost, 100, 2000))
        # In iterations: what the present matrix has taken, or would have, and what a whole solve takes.
        self._spent = 0
        self._usual = USUAL_ITERATIONS
        self._failures = 0
        self._matrices_to_factorize = 0

    @property
    def is_exact(self) -> bool:
        """Whether the present method ignores a `tolerance`."""
        return self._current.method != "field-split"

    def solve(
        self,
        right: np.ndarray,
        *,
        transposed: bool = False,
        stale: bool = False,
        once: bool = False,
        tolerance: float | None = None,
    ) -> np.ndarray:
        """The solution for one right-hand side, or for each along a leading axis.

        With `stale`, the last Jacobian is used as it is. With `once`, one pass of the preconditioner is. A `tolerance`
        is the share of the residual that an iteration may leave, in place of the recipe's.
        """
        if not stale and self.jacobian.refresh():
            self._begin_matrix()
        if not self._may_rescue:
            return self._current.solve(right, transposed, once, tolerance)
        count = len(right) if right.ndim > 1 else 1
        if self._may_choose and self._spent + (count - 1) * self._usual > self._factorization_cost:
            self._use(self._direct)
        if self._current is self._first:
            before = self._statistics.iterations
            try:
                solution = self._first.solve(right, transposed, once, tolerance)
            except SolverError as error:
                self._use(self._direct)
                # If this fails too, the matrix is at fault, and not the split.
                solution = self._direct.solve(right, transposed, once, None)
                self._rescue(error)
                return solution
            else:
                taken = self._statistics.iterations - before
                self._spent += taken
                if tolerance is None:
                    self._usual = max(taken // count, 1)
                return solution
        self._spent += count * self._usual
        return self._direct.solve(right, transposed, once, None)

    @cached_property
    def _direct(self) -> PetscSolver:
        return PetscSolver(self._system, self.jacobian, self._settings, "direct", self._statistics)

    def _begin_matrix(self) -> None:
        """A new matrix is taken to serve as many solves as the last one did."""
        self._current.forget()
        if self._may_have_band:
            self._may_have_band = False
            if band := narrow_band(self._system, self.jacobian):
                self._current = BandSolver(band, self.jacobian, self._statistics)
        if not self._may_rescue:
            return
        has_paid = self._may_choose and self._spent > self._factorization_cost
        self._use(self._direct if has_paid or self._matrices_to_factorize > 0 else self._first)
        self._matrices_to_factorize -= 1
        self._spent = 0

    def _rescue(self, error: SolverError) -> None:
        """One bad iterate of Newton's method may be the cause, so the split is tried again, ever more seldom."""
        self._failures += 1
        self._matrices_to_factorize = 4**self._failures
        self._statistics.rescued_from = str(error)

    def _use(self, solver: PetscSolver) -> None:
        if solver is not self._current:
            self._current = solver
            self.jacobian.set_positive(solver.method != "direct")
            solver.forget()
