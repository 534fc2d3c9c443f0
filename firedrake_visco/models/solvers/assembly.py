"""Where a Jacobian's entries come from: a compiled kernel, or Firedrake's own assembly."""

from collections.abc import Callable, Sequence
from typing import Protocol

import firedrake
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firedrake_visco.models.solvers.basis import basis_of
from firedrake_visco.models.stress.tangent import Tangent
from firedrake_visco.models.system import System
from tsfc_kernels import Kernel, MatrixKernel, Watch


class Assembly(Protocol):
    """Fills one `matrix`, which its user may overwrite.

    Attributes:
        basis: That of `basis_of`.
        is_reduced: Whether the matrix is in that basis already.
        fixed_stress: Gives what the diagonal would gain if the rock deformed under a fixed mean stress, if anything.
        rock_version: Goes up whenever the elastic block may have changed.
    """

    matrix: PETSc.Mat
    basis: PETSc.Mat | None
    is_reduced: bool
    fixed_stress: Callable[[], np.ndarray] | None
    rock_version: int

    def refresh(self) -> bool:
        """Assemble again unless nothing has changed, and say whether it did."""

    def moduli(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The tangent's bulk and shear modulus in each owned cell, if they are known."""


class CompiledAssembly:
    """Runs its kernel only when something that the `form` reads has been written to.

    What does not read the `changing` functions is assembled only when its own inputs change.
    """

    def __init__(
        self, system: System, form: ufl.Form, tangent: Tangent | None, changing: Sequence[firedrake.Function]
    ) -> None:
        self._tangent = tangent
        self.basis = basis_of(system)
        self._kernel = MatrixKernel(form, None if system.constraints.frames else self.basis, changing)
        self.is_reduced = self._kernel.is_merged
        self._watch = Watch(form)
        self.matrix = self._kernel.matrix
        self.rock_version = 0
        self.fixed_stress: Callable[[], np.ndarray] | None = None
        self._rock: Watch | None = None
        if tangent and (fixed_stress := system.fixed_stress(tangent.function)):
            self.fixed_stress = Kernel(fixed_stress)
            # With a pore fluid there is no inertia, so the elastic block is the material's tangent alone.
            self._rock = Watch(tangent.function)

    def refresh(self) -> bool:
        if self._tangent:
            self._tangent.share()
        if not self._watch.changed():
            return False
        self._kernel()
        if self._rock is None or self._rock.changed():
            self.rock_version += 1
        # The exchange of halos counts as writing.
        self._watch.changed()
        return True

    def moduli(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self._tangent.moduli() if self._tangent else None


class CopiedAssembly:
    """Copies the matrix that `assemble` returns."""

    is_reduced = False

    def __init__(self, system: System, assemble: Callable[[], PETSc.Mat], fixed_stress: np.ndarray | None) -> None:
        self.basis = basis_of(system)
        self._assemble = assemble
        self.matrix = assemble().copy()
        self.rock_version = 0
        self.fixed_stress: Callable[[], np.ndarray] | None = None if fixed_stress is None else fixed_stress.copy

    def refresh(self) -> bool:
        if self.rock_version > 0:
            self._assemble().copy(self.matrix)
        self.rock_version += 1
        return True

    def moduli(self) -> None:
        return None
