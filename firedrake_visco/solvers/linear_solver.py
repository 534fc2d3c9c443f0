"""Solves with a step's Jacobian, and with its transpose."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from firedrake_visco.errors import InputError, SolverError
from firedrake_visco.models.model import Model
from firedrake_visco.solvers import recipes
from firedrake_visco.solvers.assembly import Assembly
from firedrake_visco.solvers.jacobian import Jacobian
from firedrake_visco.solvers.splitting import Splitting

_PREFIX = "visco_"
_VIEWERS = ("monitor", "view", "converged_reason", "converged_rate", "true_residual", "singular_value", "monitor_short")


class Kind(NamedTuple):
    """What decides a solver's recipe. It can change within a run."""

    transposed: bool
    symmetric: bool = False
    needs_pivoting: bool = False


class _Ready(NamedTuple):
    solver: PETSc.KSP
    preconditioner: PETSc.PC


@dataclass
class Tally:
    """What a run's linear solvers have done, with the user's `overrides` of the `method`'s recipe."""

    method: recipes.Method
    overrides: Mapping[str, Any]
    solves: int = 0
    iterations: int = 0
    setups: int = 0
    used_options: set[str] = field(default_factory=set)

    def warnings(self) -> list[str]:
        """One if PETSc has never asked for some of the user's options."""
        unused = [key for key in self.overrides if key not in self.used_options]
        if not unused or not self.setups:
            return []
        return [f'PETSc made no use of {", ".join(unused)} with the method "{self.method}". Check the spelling.']


class LinearSolver:
    """Factorizes, or builds its multigrid, only when the Jacobian has changed. What is prescribed comes out zero."""

    def __init__(
        self,
        model: Model,
        assembly: Assembly,
        settings: recipes.Solver,
        tally: Tally,
        constant: bool = False,
        steps_vary: bool = False,
    ) -> None:
        self._tally = tally
        self._constant = constant
        # Testing a small matrix for symmetry costs more than one Cholesky factorization saves.
        is_brief = steps_vary and recipes.is_small(model) and settings.method_for(model) == "direct"
        self._tests_symmetry = not is_brief
        self._model = model
        self._overrides = settings.overrides()
        self.method = settings.method_for(model)
        self.jacobian = Jacobian(model, assembly, positive=self.method != "direct")
        self._blocks = recipes.blocks_of(model, self.method)
        self._splitting = Splitting(model, self.jacobian, self._blocks)
        on_gpu = settings.device == "cuda" and self.method == "field-split" and PETSc.Sys.hasExternalPackage("cuda")
        self._format = "baij" if self._takes_blocks() else None
        self._solution, self._right = self.jacobian.matrix.createVecs()
        if on_gpu:
            self._format = "aijcusparse"
            self._solution.setType("cuda")
            self._right.setType("cuda")
        self._solvers: dict[Kind, PETSc.KSP] = {}
        # The solver that is set up for the Jacobian, under False, and for its transpose, under True.
        self._ready: dict[bool, _Ready] = {}
        self._factorized = False
        self._transposes: dict[Kind, PETSc.Mat] = {}

    def solve(
        self, right: np.ndarray, *, transposed: bool = False, stale: bool = False, once: bool = False
    ) -> np.ndarray:
        """The solution for one right-hand side, or for each along a leading axis.

        With `stale`, the last Jacobian is used as it is. With `once`, one pass of the preconditioner is.
        """
        if not stale and self.jacobian.refresh():
            self._ready.clear()
        transposed = transposed and not (self._tests_symmetry and self.jacobian.is_symmetric())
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
                ready = self._set_up(kind)
                self._apply(ready, transposed, once)
            if self._overrides and not once:
                self._check_solution(ready, transposed)
            # Once a factorization has proved sound, going through its KSP would double a small solve's time.
            self._factorized = self.method == "direct" and ready.solver.getType() == "preonly"
        return self.jacobian.solution(self._solution.getArray(readonly=True), transposed)

    def _check_solution(self, ready: _Ready, transposed: bool) -> None:
        """A user's options may stop before the equations are solved, and PETSc still reports success."""
        matrix = ready.solver.getOperators()[0]
        left = self._right.duplicate()
        (matrix.multTranspose if transposed and self.method == "direct" else matrix.mult)(self._solution, left)
        left.axpy(-1, self._right)
        if left.norm() > max(1e-3, 10 * ready.solver.getTolerances()[0]) * self._right.norm():
            raise InputError(
                f"solver.petsc: with {', '.join(self._overrides)} the linear solver leaves "
                f"{100 * left.norm() / self._right.norm():.2g} % of the residual. "
                'Keep an iterative ksp_type, or use pc_type = "lu".'
            )

    def _takes_blocks(self) -> bool:
        """PETSc's LU of dry rock is fastest on one small dense block for each pair of nodes."""
        alone = self.method == "direct" and self._model.mesh.comm.size == 1 and not self._overrides
        return alone and self.jacobian.matrix.getBlockSize() > 1 and recipes.is_small(self._model)

    def _kind(self, transposed: bool) -> Kind:
        if self.method != "direct":
            return Kind(transposed)
        symmetric = (
            self._model.can_be_symmetric and self._tests_symmetry and not self._format and self.jacobian.is_symmetric()
        )
        return Kind(False, symmetric, self.jacobian.has_weak_diagonal())

    def _set_up(self, kind: Kind) -> _Ready:
        matrix = self.jacobian.matrix
        first = kind not in self._solvers
        if first:
            self._solvers[kind] = PETSc.KSP().create(self._model.mesh.comm)
            self._solvers[kind].setOptionsPrefix(_PREFIX)
        solver = self._solvers[kind]
        if kind.transposed:
            # Transposing straight into a matrix of another format would leave its own copy of the entries stale.
            matrix = self._transposes[kind] = matrix.transpose(PETSc.Mat() if first else self._transposes[kind])
        if self._format:
            matrix = matrix.copy(None if first else solver.getOperators()[0], PETSc.Mat.Structure.SUBSET)
        if self._format and first:
            matrix.convert(self._format)
        solver.setOperators(matrix)
        if first:
            solver.setFromOptions()
            self._splitting.declare(solver.getPC())
        if self.method != "direct":
            self._splitting.adjust(solver.getPC())
        self._tally.setups += 1
        self._ready[kind.transposed] = _Ready(solver, solver.getPC())
        return self._ready[kind.transposed]

    def _apply(self, ready: _Ready, transposed: bool, once: bool) -> None:
        self._tally.solves += 1
        (solver, preconditioner) = ready
        transposed = transposed and self.method == "direct"
        if once:
            (preconditioner.applyTranspose if transposed else preconditioner.apply)(self._right, self._solution)
            self._tally.iterations += 1
            return
        (solver.solveTranspose if transposed else solver.solve)(self._right, self._solution)
        self._tally.iterations += solver.getIterationNumber()
        if (reason := solver.getConvergedReason()) < 0:
            self._ready.clear()
            name = next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
            raise SolverError(f"the linear solver failed with {name}")

    @contextmanager
    def _options(self, kind: Kind) -> Iterator[None]:
        first = kind not in self._solvers
        options = self._recipe(kind) if first else {}
        database = PETSc.Options(_PREFIX)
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
            self._tally.used_options |= {key for key in options if database.used(key)}
            for key in options:
                del database[key]

    def _recipe(self, kind: Kind) -> Mapping[str, Any]:
        if self.method == "direct":
            recipe = recipes.direct(self._model, kind.symmetric, kind.needs_pivoting)
        else:
            recipe = recipes.split(self._model, list(self._blocks), self.method == "sequential", self._constant)
        options = recipe | self._overrides
        # PETSc has no name for starting from zero, and takes the value of a monitor for the name of a viewer.
        dropped = {key for key, value in options.items() if (key, value) == ("ksp_guess_type", "none")}
        viewers = {key for key in options if key.endswith(_VIEWERS) and isinstance(options[key], bool)}
        dropped |= {key for key in viewers if not options[key]}
        self._tally.used_options |= dropped
        return {key: None if key in viewers else value for key, value in options.items() if key not in dropped}
