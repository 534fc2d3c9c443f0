"""Tells a PETSc field split what its options cannot: the blocks, their smooth modes, and the fixed stress."""

import numpy as np
from firedrake.petsc import PETSc

from firedrake_visco.models.model import Model
from firedrake_visco.rock.supports import rigid_motions
from firedrake_visco.solvers.jacobian import Jacobian


class Splitting:
    """`blocks` names the fields of each block."""

    def __init__(self, model: Model, jacobian: Jacobian, blocks: dict[str, list[str]]) -> None:
        self._model, self._jacobian, size = model, jacobian, jacobian.matrix.getLocalSize()[0]
        # The wells' field is shorter in the matrix than in the model, or, on the last rank, perhaps longer.
        ranges = {
            name: np.arange(part.start, size if name == "wells" else part.stop) for name, part in model.fields.items()
        }
        self.numbers = {name: np.concatenate([ranges[field] for field in fields]) for name, fields in blocks.items()}

        self._built: dict[int, int] = {}

    def declare(self, preconditioner: PETSc.PC) -> None:
        """Name the blocks, before the first set-up."""
        if preconditioner.getType() != "fieldsplit":
            return
        first = self._jacobian.matrix.getOwnershipRange()[0]
        for name, numbers in self.numbers.items():
            indices = PETSc.IS().createGeneral((first + numbers).astype(PETSc.IntType), self._model.mesh.comm)
            indices.setBlockSize(self._model.mesh.dimension if name == "displacement" else 1)
            preconditioner.setFieldSplitIS((name, indices))

    def adjust(self, preconditioner: PETSc.PC) -> None:
        """Finish a set-up. Only the split's own copies of the blocks are changed, so the equations stay exact."""
        if preconditioner.getType() != "fieldsplit":
            if len(self.numbers) == 1:
                self._set_smooth_modes(preconditioner.getOperators()[1], next(iter(self.numbers)))
            return
        preconditioner.setUp()
        for (name, numbers), solver in zip(self.numbers.items(), preconditioner.getFieldSplitSubKSP(), strict=True):
            block = solver.getOperators()[1]
            if name in ("pressure", "flow"):
                block.setDiagonal(_vector(block, self._jacobian.shift[numbers]), PETSc.InsertMode.ADD)
            self._set_smooth_modes(block, name)
            if name == "displacement":
                # While only the fluids change, the rock's multigrid or factorization stays as it is.
                solver.getPC().setReusePreconditioner(self._built.get(solver.handle) == self._jacobian.rock_version)
                self._built[solver.handle] = self._jacobian.rock_version

    def _set_smooth_modes(self, block: PETSc.Mat, name: str) -> None:
        """Multigrid must keep the rigid motions of the rock, and a uniform pressure."""
        if name not in ("displacement", "pressure") or block.getNearNullSpace().handle:
            return
        mesh, modes = self._model.mesh, list[PETSc.Vec]()
        for shape in rigid_motions(mesh, self._model.spaces[name]).values() if name == "displacement" else [1.0]:
            mode = _vector(block, shape / self._jacobian.unit[self.numbers[name]])
            for earlier in modes:
                mode.axpy(-mode.dot(earlier), earlier)
            mode.normalize()
            modes.append(mode)
        block.setNearNullSpace(PETSc.NullSpace().create(vectors=modes, comm=mesh.comm))


def _vector(matrix: PETSc.Mat, values: np.ndarray) -> PETSc.Vec:
    vector = matrix.createVecLeft()
    vector.array[:] = values
    return vector
