"""Solves with a step's Jacobian, and with its transpose."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake.petsc import PETSc

from firedrake_visco.errors import InputError, SolverError
from firedrake_visco.models.model import Model
from firedrake_visco.solvers import recipes
from firedrake_visco.solvers.jacobian import Jacobian
from firedrake_visco.solvers.splitting import Splitting
from firedrake_visco.solvers.tangent import Tangent

_PREFIX = "visco_"


class Kind(NamedTuple):
    """What decides a solver's recipe. It can change within a run."""

    transposed: bool
    symmetric: bool = False
    needs_pivoting: bool = False


class _Ready(NamedTuple):
    solver: PETSc.KSP
    preconditioner: PETSc.PC


class LinearSolver:
    """Factorizes, or builds its multigrid, only when the Jacobian has changed. Prescribed unknowns come out zero."""

    def __init__(
        self, model: Model, form: ufl.Form, tangent: Tangent | None, settings: recipes.Solver, constant: bool
    ) -> None:
        self._constant = constant
        self._model, self._overrides, self.method = model, settings.overrides(), settings.method_for(model)
        self.jacobian = Jacobian(model, form, tangent, positive=self.method != "direct")
        self._blocks = recipes.blocks_of(model, self.method)
        self._splitting = Splitting(model, self.jacobian, self._blocks)
        on_gpu = settings.device == "cuda" and self.method == "field-split" and PETSc.Sys.hasExternalPackage("cuda")
        self._format = "aijcusparse" if on_gpu else "baij" if self._takes_blocks() else None
        self._solution, self._right = self.jacobian.matrix.createVecs()
        if on_gpu:
            self._solution.setType("cuda")
            self._right.setType("cuda")
        self._solvers: dict[Kind, PETSc.KSP] = {}
        # The solver that is set up for the Jacobian, under False, and for its transpose, under True.
        self._ready: dict[bool, _Ready] = {}
        self.solves = self.iterations = self.setups = 0
        self._factorized = False

    def solve(
        self, right: np.ndarray, *, transposed: bool = False, stale: bool = False, once: bool = False
    ) -> np.ndarray:
        """The solution for one right-hand side, or for each along a leading axis.

        With `stale`, the last Jacobian is used as it is. With `once`, one pass of the preconditioner is.
        """
        if not stale and self.jacobian.refresh():
            self._ready.clear()
        transposed = transposed and not self.jacobian.is_symmetric()
        if right.ndim > 1:
            return np.array([self.solve(row, transposed=transposed, stale=True) for row in right])
        self._right.setArray(self.jacobian.right_side(right, transposed))
        # A factorization serves its transpose too.
        separate = transposed and self.method != "direct"
        if separate in self._ready:
            self._apply(self._ready[separate], transposed, once or self._factorized)
        else:
            kind = self._kind(separate)
            # Parts of a preconditioner read their options as late as their first use.
            with self._options(kind):
                self._apply(ready := self._set_up(kind), transposed, once)
            # Once a factorization has proved sound, going through its KSP would double a small solve's time.
            self._factorized = self.method == "direct" and ready.solver.getType() == "preonly"
        return self.jacobian.solution(self._solution.getArray(readonly=True), transposed)

    def _takes_blocks(self) -> bool:
        """PETSc's LU of dry rock is fastest on one small dense block for each pair of nodes."""
        alone = self.method == "direct" and self._model.mesh.comm.size == 1 and not self._overrides
        return alone and self.jacobian.matrix.getBlockSize() > 1 and recipes.is_small(self._model)

    def _kind(self, transposed: bool) -> Kind:
        if self.method != "direct":
            return Kind(transposed)
        symmetric = self._model.can_be_symmetric and not self._format and self.jacobian.is_symmetric()
        return Kind(False, symmetric, self.jacobian.has_weak_diagonal())

    def _set_up(self, kind: Kind) -> _Ready:
        matrix, first = self.jacobian.matrix, kind not in self._solvers
        if first:
            self._solvers[kind] = PETSc.KSP().create(self._model.mesh.comm)
            self._solvers[kind].setOptionsPrefix(_PREFIX)
        solver = self._solvers[kind]
        if kind.transposed:
            matrix = matrix.transpose(PETSc.Mat() if first else solver.getOperators()[0])
        elif self._format:
            matrix = matrix.copy(None if first else solver.getOperators()[0], PETSc.Mat.Structure.SUBSET)
        if self._format and first:
            matrix.convert(self._format)
        solver.setOperators(matrix)
        if first:
            solver.setFromOptions()
            self._splitting.declare(solver.getPC())
        if self.method != "direct":
            self._splitting.adjust(solver.getPC())
        self.setups += 1
        self._ready[kind.transposed] = _Ready(solver, solver.getPC())
        return self._ready[kind.transposed]

    def _apply(self, ready: _Ready, transposed: bool, once: bool) -> None:
        self.solves += 1
        (solver, preconditioner), transposed = ready, transposed and self.method == "direct"
        if once:
            (preconditioner.applyTranspose if transposed else preconditioner.apply)(self._right, self._solution)
            self.iterations += 1
            return
        (solver.solveTranspose if transposed else solver.solve)(self._right, self._solution)
        self.iterations += solver.getIterationNumber()
        if (reason := solver.getConvergedReason()) < 0:
            self._ready.clear()
            name = next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
            raise SolverError(f"the linear solver failed with {name}")

    @contextmanager
    def _options(self, kind: Kind) -> Iterator[None]:
        first = kind not in self._solvers
        options, database = self._recipe(kind) if first else {}, PETSc.Options(_PREFIX)
        for key, value in options.items():
            database[key] = value
        try:
            yield
        except PETSc.Error as error:
            cause = str(error).strip().splitlines()[-1].partition("] ")[2]
            if first and self._overrides:
                raise InputError(f"PETSc refused the solver's options: {cause}") from None
            raise SolverError(f"PETSc could not set up the solver: {cause}") from None
        finally:
            for key in options:
                del database[key]

    def _recipe(self, kind: Kind) -> Mapping[str, Any]:
        if self.method == "direct":
            recipe = recipes.direct(self._model, kind.symmetric, kind.needs_pivoting)
        else:
            recipe = recipes.split(self._model, list(self._blocks), self.method == "sequential", self._constant)
        options = recipe | self._overrides
        # PETSc has no name for starting from zero.
        return {key: value for key, value in options.items() if (key, value) != ("ksp_guess_type", "none")}
