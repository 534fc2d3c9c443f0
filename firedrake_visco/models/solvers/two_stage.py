"""The preconditioner of reservoir simulators for two fluids: the pressure by multigrid, and then all by ILU."""

import numpy as np
from firedrake.petsc import PETSc

from firedrake_visco.models.solvers.copied_cycle import CopiedCycle
from firedrake_visco.models.solvers.smooth_modes import set_smooth_modes

# The multigrid is kept for this many passes, unless a diagonal entry changes by the factor.
MAX_PASSES = 100
MAX_DRIFT = 5.0


class TwoStage:
    """The constrained pressure residual method (Wallis, 1983). It makes itself the Python type of `outer`.

    The pressure's rows are the sum of the fluids' balances, so they hardly feel the saturation. In the transpose the
    columns are, so there the two stages change places. They read PETSc's options under `pressure_` and `all_`.

    Args:
        pressures: The places of the pressures among this rank's rows.
        unit: What the matrix's rows and columns were multiplied by.
        device_format: That of the matrix, if it is a copy for a GPU.
    """

    def __init__(
        self, outer: PETSc.PC, pressures: np.ndarray, unit: np.ndarray, is_transposed: bool, device_format: str | None
    ) -> None:
        self._pressures = pressures
        self._is_transposed = is_transposed
        self._matrix = matrix = outer.getOperators()[1]
        numbers = matrix.getOwnershipRange()[0] + pressures
        self._indices = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), matrix.comm)
        self._block = matrix.createSubMatrix(self._indices, self._indices)
        self._block_right, self._block_solution = self._block.createVecs()
        self._remainder, self._addition = matrix.createVecs()
        self._to_block = PETSc.Scatter().create(self._remainder, self._indices, self._block_right, None)
        # The block is always scaled back to this unit, so its smooth mode and its coarse levels can stay.
        self._first_unit = unit[pressures]
        self._rescaling = np.ones(len(pressures))
        self._factors = self._block.createVecLeft()
        set_smooth_modes(self._block, [1 / self._first_unit])
        self._passes = MAX_PASSES
        self._multigrid = PETSc.PC().create(matrix.comm)
        self._smoother = PETSc.PC().create(matrix.comm)
        for stage, name, operator in ((self._multigrid, "pressure", self._block), (self._smoother, "all", matrix)):
            stage.setOptionsPrefix(f"{outer.getOptionsPrefix()}{name}_")
            stage.setOperators(operator)
            stage.setFromOptions()
        self._copied_cycle = None
        if device_format and self._multigrid.getType() == "gamg":
            self._copied_cycle = CopiedCycle(self._multigrid, device_format)
        outer.setType("python")
        outer.setPythonContext(self)

    def update(self, unit: np.ndarray) -> None:
        """The matrix has changed, and is now in this `unit`."""
        rescaling = self._first_unit / unit[self._pressures]
        drift = 2 * np.abs(np.log(rescaling / self._rescaling)).max(initial=0)
        if self._passes >= MAX_PASSES or self._matrix.comm.tompi4py().allreduce(int(drift > np.log(MAX_DRIFT))):
            self._rescaling = rescaling
            self._passes = 0
            self._matrix.createSubMatrix(self._indices, self._indices, self._block)
            self._factors.setArray(self._rescaling)
            self._block.diagonalScale(self._factors, self._factors)
            if self._copied_cycle:
                self._copied_cycle.update()
            self._multigrid.setUp()
        self._smoother.setUp()

    def apply(self, _: PETSc.PC, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """One pass of both stages."""
        self._passes += 1
        stages = [self._solve_pressure, self._smoother.apply]
        first, second = reversed(stages) if self._is_transposed else stages
        first(right, solution)
        self._matrix.mult(solution, self._remainder)
        self._remainder.aypx(-1, right)
        second(self._remainder, self._addition)
        solution.axpy(1, self._addition)

    def _solve_pressure(self, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """PETSc's own operations leave the vectors where they are, on a GPU too."""
        self._to_block.scatter(right, self._block_right)
        self._block_right.pointwiseMult(self._block_right, self._factors)
        self._multigrid.apply(self._block_right, self._block_solution)
        self._block_solution.pointwiseMult(self._block_solution, self._factors)
        solution.zeroEntries()
        self._to_block.scatter(self._block_solution, solution, mode=PETSc.ScatterMode.REVERSE)
