"""Tells a PETSc field split what its options cannot: the blocks, their smooth modes, and the fixed stress."""

import numpy as np
from firedrake.petsc import PETSc

from firedrake_visco.models.fields import Block
from firedrake_visco.models.solvers.coarsening import Coarsening
from firedrake_visco.models.solvers.copied_cycle import CopiedCycle
from firedrake_visco.models.solvers.jacobian import Jacobian
from firedrake_visco.models.solvers.multigrid import Multigrid
from firedrake_visco.models.solvers.smooth_modes import set_smooth_modes, smooth_shapes, vector_for
from firedrake_visco.models.solvers.two_stage import TwoStage
from firedrake_visco.models.system import System


class Splitting:
    """`blocks` names the fields of each block. With a `coarsening`, the rock gets a `Multigrid` on it.

    With a `device_format`, the split works on a copy of the Jacobian in that format.
    """

    def __init__(
        self,
        system: System,
        jacobian: Jacobian,
        blocks: dict[Block, list[str]],
        coarsening: Coarsening | None,
        device_format: str | None,
    ) -> None:
        self._device_format = device_format
        self._coarsening = coarsening
        self._multigrids: dict[int, Multigrid] = {}
        self._system = system
        self._jacobian = jacobian
        self._blocks = blocks
        size = jacobian.matrix.getLocalSize()[0]
        # A field of groups is shorter in the matrix than in the model, or, on the last rank, perhaps longer.
        ranges = {
            name: np.arange(part.start, size if system.fields[name].groups else part.stop)
            for name, part in system.slices.items()
        }
        self._numbers = {block: np.concatenate([ranges[name] for name in names]) for block, names in blocks.items()}
        self._ranges = ranges
        self._stages: dict[int, TwoStage] = {}
        self._built: dict[int, int] = {}
        self._cycles: dict[int, CopiedCycle] = {}
        self._rocks_on_host: dict[int, PETSc.Mat] = {}

    def declare(self, preconditioner: PETSc.PC) -> None:
        """Name the blocks, before the first set-up."""
        if preconditioner.getType() != "fieldsplit":
            return
        for block in self._blocks:
            preconditioner.setFieldSplitIS((block.name, self._indices(block)))

    def adjust(self, preconditioner: PETSc.PC, whole: PETSc.Mat, is_transposed: bool) -> None:
        """Finish a set-up for the host's matrix `whole`.

        Only the split's own copies of the blocks are changed, so the equations stay exact.
        """
        if preconditioner.getType() != "fieldsplit":
            if len(self._blocks) == 1:
                self._adjust_block(preconditioner, next(iter(self._blocks)), whole, is_transposed)
            return
        preconditioner.setUp()
        for (block, numbers), solver in zip(self._numbers.items(), preconditioner.getFieldSplitSubKSP(), strict=True):
            inner = solver.getPC()
            if block.kind in ("diffusive", "two-stage"):
                matrix = inner.getOperators()[1]
                matrix.setDiagonal(vector_for(matrix, self._jacobian.shift[numbers]), PETSc.InsertMode.ADD)
            if block.kind == "elastic":
                # While only the fluids change, the rock's multigrid or factorization stays as it is.
                version = self._jacobian.assembly.rock_version
                is_current = self._built.get(inner.handle) == version
                inner.setReusePreconditioner(is_current)
                self._built[inner.handle] = version
                if is_current:
                    continue
            self._adjust_block(inner, block, whole, is_transposed)

    def _indices(self, block: Block) -> PETSc.IS:
        numbers = self._jacobian.matrix.getOwnershipRange()[0] + self._numbers[block]
        indices = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), self._system.mesh.comm)
        indices.setBlockSize(self._system.mesh.dimension if block.kind == "elastic" else 1)
        return indices

    def _rock_on_host(self, block: Block, whole: PETSc.Mat) -> PETSc.Mat:
        if len(self._blocks) == 1:
            return whole
        indices = self._indices(block)
        rock = whole.createSubMatrix(indices, indices, self._rocks_on_host.get(whole.handle))
        self._rocks_on_host[whole.handle] = rock
        return rock

    def _adjust_block(self, preconditioner: PETSc.PC, block: Block, whole: PETSc.Mat, is_transposed: bool) -> None:
        matrix = preconditioner.getOperators()[1]
        name = self._blocks[block][0]
        if block.kind == "elastic" and self._coarsening:
            if preconditioner.handle not in self._multigrids:
                self._multigrids[preconditioner.handle] = Multigrid(
                    self._system, name, self._jacobian, self._coarsening, self._device_format
                )
            on_host = self._rock_on_host(block, whole) if self._device_format else matrix
            self._multigrids[preconditioner.handle].update(preconditioner, matrix, on_host)
        elif block.kind == "two-stage":
            unit = self._jacobian.unit[self._numbers[block]]
            if preconditioner.handle not in self._stages:
                fields = self._system.fields
                rows = [self._ranges[name] for name in self._blocks[block] if fields[name].block.kind == "diffusive"]
                pressures = np.flatnonzero(np.isin(self._numbers[block], np.concatenate(rows)))
                self._stages[preconditioner.handle] = TwoStage(
                    preconditioner, pressures, unit, is_transposed, self._device_format
                )
            self._stages[preconditioner.handle].update(unit)
        elif block.kind in ("elastic", "diffusive") and not matrix.getNearNullSpace().handle:
            unit = self._jacobian.unit[self._numbers[block]]
            set_smooth_modes(matrix, [shape / unit for shape in smooth_shapes(self._system, name)])
        if block.kind == "diffusive" and self._device_format and preconditioner.getType() == "gamg":
            self._cycles[preconditioner.handle] = CopiedCycle(preconditioner, self._device_format)
        if preconditioner.handle in self._cycles:
            self._cycles[preconditioner.handle].update()
