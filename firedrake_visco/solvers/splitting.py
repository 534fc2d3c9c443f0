"""Tells a PETSc field split what its options cannot: the blocks, their smooth modes, and the fixed stress."""

import numpy as np
from firedrake.petsc import PETSc

from firedrake_visco.models.fields import Block
from firedrake_visco.models.model import Model
from firedrake_visco.solvers.jacobian import Jacobian


class Splitting:
    """`blocks` names the fields of each block."""

    def __init__(self, model: Model, jacobian: Jacobian, blocks: dict[Block, list[str]]) -> None:
        self._model = model
        self._jacobian = jacobian
        self._blocks = blocks
        size = jacobian.matrix.getLocalSize()[0]
        # A field of groups is shorter in the matrix than in the model, or, on the last rank, perhaps longer.
        ranges = {
            name: np.arange(part.start, size if model.fields[name].groups else part.stop)
            for name, part in model.slices.items()
        }
        self._numbers = {block: np.concatenate([ranges[name] for name in names]) for block, names in blocks.items()}
        self._built: dict[int, int] = {}

    def declare(self, preconditioner: PETSc.PC) -> None:
        """Name the blocks, before the first set-up."""
        if preconditioner.getType() != "fieldsplit":
            return
        first = self._jacobian.matrix.getOwnershipRange()[0]
        for block, numbers in self._numbers.items():
            indices = PETSc.IS().createGeneral((first + numbers).astype(PETSc.IntType), self._model.mesh.comm)
            indices.setBlockSize(self._model.mesh.dimension if block.kind == "elastic" else 1)
            preconditioner.setFieldSplitIS((block.name, indices))

    def adjust(self, preconditioner: PETSc.PC) -> None:
        """Finish a set-up. Only the split's own copies of the blocks are changed, so the equations stay exact."""
        if preconditioner.getType() != "fieldsplit":
            if len(self._blocks) == 1:
                self._set_smooth_modes(preconditioner.getOperators()[1], next(iter(self._blocks)))
            return
        preconditioner.setUp()
        for (block, numbers), solver in zip(self._numbers.items(), preconditioner.getFieldSplitSubKSP(), strict=True):
            matrix = solver.getOperators()[1]
            if block.kind == "diffusive":
                matrix.setDiagonal(_vector(matrix, self._jacobian.shift[numbers]), PETSc.InsertMode.ADD)
            self._set_smooth_modes(matrix, block)
            if block.kind == "elastic":
                # While only the fluids change, the rock's multigrid or factorization stays as it is.
                version = self._jacobian.assembly.rock_version
                solver.getPC().setReusePreconditioner(self._built.get(solver.handle) == version)
                self._built[solver.handle] = version

    def _set_smooth_modes(self, matrix: PETSc.Mat, block: Block) -> None:
        """Multigrid must keep the rigid motions of the rock, and a uniform pressure."""
        if block.kind == "local" or matrix.getNearNullSpace().handle:
            return
        name = self._blocks[block][0]
        given = self._model.fields[name].smooth_modes
        shapes = [self._model.constraints.rotated(name, shape) for shape in given()] if given else [np.ones(1)]
        modes: list[PETSc.Vec] = []
        for shape in shapes:
            mode = _vector(matrix, shape / self._jacobian.unit[self._numbers[block]])
            for earlier in modes:
                mode.axpy(-mode.dot(earlier), earlier)
            mode.normalize()
            modes.append(mode)
        matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=modes, comm=self._model.mesh.comm))


def _vector(matrix: PETSc.Mat, values: np.ndarray) -> PETSc.Vec:
    vector = matrix.createVecLeft()
    vector.array[:] = values
    return vector
