"""Solves with a step's Jacobian and with its transpose, by one method."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from firedrake_visco.errors import InputError, SolverError
from firedrake_visco.models.solvers import devices, recipes
from firedrake_visco.models.solvers.coarsening import Coarsening
from firedrake_visco.models.solvers.jacobian import Jacobian
from firedrake_visco.models.solvers.options import petsc_options
from firedrake_visco.models.solvers.splitting import Splitting
from firedrake_visco.models.system import System

_PREFIX = "visco_"
# MUMPS takes so many right-hand sides in one pass over its factors.
BATCH = 64
# The share of a right-hand side that a solve with a user's options may leave.
LARGEST_REMAINDER = 1e-3
_VIEWERS = ("monitor", "view", "converged_reason", "converged_rate", "true_residual", "singular_value", "monitor_short")
# cuSPARSE's work space for GAMG's products of matrices can fill a GPU. These options take no prefix.
_PRODUCTS_ON_HOST = {"matptap_backend_cpu": True, "matmatmult_backend_cpu": True}


class Kind(NamedTuple):
    """What decides a solver's recipe. It can change within a run."""

    transposed: bool
    symmetric: bool = False
    needs_pivoting: bool = False


class _Ready(NamedTuple):
    solver: PETSc.KSP
    preconditioner: PETSc.PC


@dataclass
class SolverStatistics:
    """What a run's linear solvers have done, with the user's `overrides` of the `method`'s recipe.

    `rescued_from` is the last failure that a factorization has made good.
    """

    method: recipes.Method
    overrides: Mapping[str, Any]
    solves: int = 0
    iterations: int = 0
    setups: int = 0
    rescued_from: str = ""
    used_options: set[str] = field(default_factory=set)

    def warnings(self) -> list[str]:
        """Of options that PETSc has never asked for, and of a method that was asked for in vain."""
        found = []
        unused = [key for key in self.overrides if key not in self.used_options]
        if unused and self.setups:
            found.append(
                f'PETSc made no use of {", ".join(unused)} with the method "{self.method}". Check the spelling.'
            )
        if self.rescued_from:
            found.append(
                f"In the field split {self.rescued_from}, so a factorization took over. The results hold; "
                'solver.method = "direct" would save the attempt.'
            )
        return found


class PetscSolver:
    """Keeps its factorization or its preconditioner until it is told to `forget` them.

    Attributes:
        max_iterations: In place of the recipe's, if set.
    """

    max_iterations: int | None = None

    def __init__(
        self,
        system: System,
        jacobian: Jacobian,
        settings: recipes.Solver,
        method: recipes.Method,
        statistics: SolverStatistics,
        constant: bool = False,
        steps_vary: bool = False,
    ) -> None:
        self._statistics = statistics
        self._constant = constant
        # Testing a small matrix for symmetry costs more than one Cholesky factorization saves.
        is_brief = steps_vary and recipes.is_small(system) and method == "direct"
        self._tests_symmetry = not is_brief
        self._system = system
        self._overrides = settings.overrides()
        self.method = method
        self.jacobian = jacobian
        device_format = devices.matrix_format(settings.device) if method == "field-split" else None
        self._is_for_gpu = device_format is not None
        self._blocks = recipes.blocks_of(system, method, self._overrides)
        self._coarsening = self._rock_coarsening()
        self._splitting = Splitting(system, jacobian, self._blocks, self._coarsening, device_format)
        self._format = "baij" if self._takes_blocks() else device_format
        self._copies = devices.Copies(self._format)
        self._takes_batches = method == "direct" and not recipes.is_small(system) and not self._overrides
        self._solution, self._right = jacobian.matrix.createVecs()
        if device_format == "aijcusparse":
            self._solution.setType("cuda")
            self._right.setType("cuda")
        self._solvers: dict[Kind, PETSc.KSP] = {}
        # The solver that is set up for the Jacobian, under False, and for its transpose, under True.
        self._ready: dict[bool, _Ready] = {}
        self._factorized = False
        self._largest_load = {False: 0.0, True: 0.0}
        self._transposes: dict[Kind, PETSc.Mat] = {}

    def forget(self) -> None:
        """The Jacobian has changed."""
        self._ready.clear()

    def solve(self, right: np.ndarray, transposed: bool, once: bool, tolerance: float | None) -> np.ndarray:
        """As `LinearSolver.solve`."""
        transposed = transposed and not (self._tests_symmetry and self.jacobian.is_symmetric())
        if right.ndim > 1:
            return self._solve_several(right, transposed)
        self._right.setArray(self.jacobian.right_side(right, transposed))
        # A factorization serves its transpose too.
        separate = transposed and self.method != "direct"
        if separate in self._ready:
            self._apply(self._ready[separate], transposed, once or self._factorized, tolerance)
        else:
            kind = self._kind(separate)
            # Parts of a preconditioner read their options as late as their first use.
            with self._options(kind):
                ready = self._set_up(kind)
                self._apply(ready, transposed, once, tolerance)
            # Once a factorization has proved sound, going through its KSP would double a small solve's time.
            self._factorized = self.method == "direct" and ready.solver.getType() == "preonly"
        if self._overrides and not once:
            self._check_solution(self._ready[separate].solver, transposed)
        return self.jacobian.solution(self._solution.getArray(readonly=True), transposed)

    def _solve_several(self, rights: np.ndarray, transposed: bool) -> np.ndarray:
        if not self._takes_batches or len(rights) < 3:
            return np.array([self.solve(row, transposed, False, None) for row in rights])
        # The first one factorizes, and shows any failure.
        solutions = [self.solve(rights[0], transposed, False, None)]
        solver = self._ready[False].solver
        for start in range(1, len(rights), BATCH):
            rows = [self.jacobian.right_side(row, transposed) for row in rights[start : start + BATCH]]
            sizes = (self._right.sizes, (None, len(rows)))
            block = PETSc.Mat().createDense(sizes, array=np.array(rows).T, comm=self._right.comm)
            solved = block.duplicate()
            (solver.matSolveTranspose if transposed else solver.matSolve)(block, solved)
            solutions += [self.jacobian.solution(column, transposed) for column in solved.getDenseArray().T]
            self._statistics.solves += len(rows)
            self._statistics.iterations += len(rows)
            block.destroy()
            solved.destroy()
        return np.array(solutions)

    def _rock_coarsening(self) -> Coarsening | None:
        if self.method != "field-split" or not recipes.leaves_rock_open(self._overrides, list(self._blocks)):
            return None
        field = next(item for item in self._system.fields.values() if item.block.kind == "elastic")
        coarsening = Coarsening(self._system.mesh, field.space)
        return coarsening if coarsening.is_possible else None

    def _check_solution(self, solver: PETSc.KSP, transposed: bool) -> None:
        """A user's options may stop before the equations are solved, and PETSc still reports success.

        Every solve is checked, as the first may have had no load, or an easy one.
        """
        matrix = solver.getOperators()[0]
        left = self._right.duplicate()
        (matrix.multTranspose if transposed and self.method == "direct" else matrix.mult)(self._solution, left)
        left.axpy(-1, self._right)
        load = self._right.norm()
        self._largest_load[transposed] = max(self._largest_load[transposed], load)
        relative_tolerance, absolute_tolerance, *_ = solver.getTolerances()
        # Under a steady load, a step has only the last one's remainder to solve for, which ksp_atol may rightly leave.
        negligible = min(absolute_tolerance, LARGEST_REMAINDER * self._largest_load[transposed])
        if left.norm() > max(LARGEST_REMAINDER * load, 10 * relative_tolerance * load, negligible):
            raise InputError(
                f"solver.petsc: with {', '.join(self._overrides)} the linear solver leaves "
                f"{100 * left.norm() / load:.3g} % of the residual. "
                'Keep an iterative ksp_type, or use pc_type = "lu".'
            )

    def _takes_blocks(self) -> bool:
        """PETSc's LU of dry rock is fastest on one small dense block for each pair of nodes."""
        alone = self.method == "direct" and self._system.mesh.comm.size == 1 and not self._overrides
        return alone and self.jacobian.matrix.getBlockSize() > 1 and recipes.is_small(self._system)

    def _kind(self, transposed: bool) -> Kind:
        if self.method != "direct":
            return Kind(transposed)
        symmetric = (
            self._system.can_be_symmetric and self._tests_symmetry and not self._format and self.jacobian.is_symmetric()
        )
        return Kind(False, symmetric, self.jacobian.has_weak_diagonal())

    def _set_up(self, kind: Kind) -> _Ready:
        matrix = self.jacobian.matrix
        first = kind not in self._solvers
        if first:
            self._solvers[kind] = PETSc.KSP().create(self._system.mesh.comm)
            self._solvers[kind].setOptionsPrefix(_PREFIX)
        solver = self._solvers[kind]
        if kind.transposed:
            # Transposing straight into a matrix of another format would leave its own copy of the entries stale.
            matrix = self._transposes[kind] = matrix.transpose(PETSc.Mat() if first else self._transposes[kind])
        operator = self._copies.update(matrix)
        if self._takes_batches and kind.symmetric and self._system.mesh.comm.size == 1:
            pruned = self.jacobian.pruned()
            operator = pruned if first else pruned.copy(solver.getOperators()[0], PETSc.Mat.Structure.SAME)
        solver.setOperators(operator)
        if first:
            solver.setFromOptions()
            self._splitting.declare(solver.getPC())
        if self.method != "direct":
            self._splitting.adjust(solver.getPC(), matrix, kind.transposed)
        self._statistics.setups += 1
        self._ready[kind.transposed] = _Ready(solver, solver.getPC())
        return self._ready[kind.transposed]

    def _apply(self, ready: _Ready, transposed: bool, once: bool, tolerance: float | None) -> None:
        self._statistics.solves += 1
        (solver, preconditioner) = ready
        transposed = transposed and self.method == "direct"
        if once:
            (preconditioner.applyTranspose if transposed else preconditioner.apply)(self._right, self._solution)
            self._statistics.iterations += 1
            return
        if self.method == "field-split" and "ksp_rtol" not in self._overrides:
            solver.setTolerances(rtol=tolerance or recipes.KRYLOV["ksp_rtol"], max_it=self.max_iterations)
        (solver.solveTranspose if transposed else solver.solve)(self._right, self._solution)
        self._statistics.iterations += solver.getIterationNumber()
        if (reason := solver.getConvergedReason()) < 0:
            self._ready.clear()
            name = next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
            raise SolverError(f"the linear solver failed with {name}")

    @contextmanager
    def _options(self, kind: Kind) -> Iterator[None]:
        first = kind not in self._solvers
        options = self._recipe(kind) if first else {}
        general = _PRODUCTS_ON_HOST if self._is_for_gpu else {}
        with petsc_options(options, _PREFIX) as database, petsc_options(general):
            try:
                yield
            except PETSc.Error as error:
                cause = str(error).strip().splitlines()[-1].partition("] ")[2]
                if first and self._overrides:
                    raise InputError(f"PETSc refused the solver's options: {cause}") from None
                raise SolverError(f"PETSc could not set up the solver: {cause}") from None
            finally:
                self._statistics.used_options |= {key for key in options if database.used(key)}

    def _recipe(self, kind: Kind) -> Mapping[str, Any]:
        if self.method == "direct":
            recipe = recipes.direct(self._system, kind.symmetric, kind.needs_pivoting)
        else:
            is_exact = self.method == "sequential"
            is_geometric = self._coarsening is not None
            recipe = recipes.split(self._system, list(self._blocks), is_exact, self._constant, is_geometric)
        options = recipe | self._overrides
        # PETSc has no name for starting from zero, and takes the value of a monitor for the name of a viewer.
        dropped = {key for key, value in options.items() if (key, value) == ("ksp_guess_type", "none")}
        viewers = {key for key in options if key.endswith(_VIEWERS) and isinstance(options[key], bool)}
        dropped |= {key for key in viewers if not options[key]}
        self._statistics.used_options |= dropped
        return {key: None if key in viewers else value for key, value in options.items() if key not in dropped}
