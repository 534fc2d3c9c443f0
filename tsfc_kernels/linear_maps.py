"""A form with a test and a trial function as a map between vectors: stored, or applied by a kernel."""

from functools import cached_property
from typing import Protocol

import firedrake
import numpy as np
from ufl import Form

from tsfc_kernels.kernels import Kernel, MatrixKernel
from tsfc_kernels.matrices import Matrix
from tsfc_kernels.values import Values, Watch

MANY_VECTORS = 64
# Of either space, on a rank.
MAX_ASSEMBLED_SIZE = 50_000


class LinearMap(Protocol):
    """From the trial space to the test space. Vectors may have a leading axis. A product holds until the next."""

    def refresh(self) -> None:
        """Catch up with the form's coefficients."""

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        """The product with `vector`."""

    def transposed(self, vector: np.ndarray) -> np.ndarray:
        """The transpose's product with `vector`."""


class SparseMap:
    """Stored as a matrix: the fastest, where the coefficients seldom change."""

    def __init__(self, form: Form) -> None:
        self._form = form
        self._watch = Watch(form)
        self._matrix: Matrix | None = None

    def refresh(self) -> None:
        """Drop the matrix if a coefficient has changed. It is assembled when next needed."""
        if self._watch.changed():
            self._matrix = None

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        """The product with `vector`."""
        return (self._matrix or self._assemble()).times(vector)

    def transposed(self, vector: np.ndarray) -> np.ndarray:
        """The transpose's product with `vector`."""
        return (self._matrix or self._assemble()).transposed(vector)

    @cached_property
    def _kernel(self) -> MatrixKernel:
        return MatrixKernel(self._form)

    def _assemble(self) -> Matrix:
        self._watch.changed()
        self._matrix = Matrix(self._kernel())
        return self._matrix


class KernelMap:
    """Applied cell by cell: takes no memory, and always sees the current coefficients.

    Only for many vectors at once is a small one assembled, as that costs no more than a few products.
    """

    def __init__(self, form: Form) -> None:
        self._form = form

    def refresh(self) -> None:
        """Nothing is stored."""

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        """The product with `vector`."""
        if vector.ndim > 1 and len(vector) >= MANY_VECTORS and self._stored is not None:
            return self._stored._assemble().times(vector)
        return self._forward(vector)

    def transposed(self, vector: np.ndarray) -> np.ndarray:
        """The transpose's product with `vector`."""
        return self._backward(vector)

    def add_to(self, onto: np.ndarray, vector: np.ndarray) -> None:
        """Add the product with one `vector` onto another, which is contiguous."""
        self._forward.operand.set(vector)
        self._forward.kernel.add_to(onto)

    @cached_property
    def _stored(self) -> SparseMap | None:
        spaces = [argument.function_space() for argument in self._form.arguments()]
        is_small = all(space.dim() <= MAX_ASSEMBLED_SIZE * space.comm.size for space in spaces)
        return SparseMap(self._form) if is_small else None

    @cached_property
    def _forward(self) -> "_Action":
        return _Action(self._form)

    @cached_property
    def _backward(self) -> "_Action":
        return _Action(firedrake.adjoint(self._form))


class _Action:
    def __init__(self, form: Form) -> None:
        operand = firedrake.Function(form.arguments()[1].function_space())
        self.operand = Values(operand)
        self.kernel = Kernel(firedrake.action(form, operand))

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        if vector.ndim > 1:
            return np.array([self(row) for row in vector])
        self.operand.set(vector)
        return self.kernel()
