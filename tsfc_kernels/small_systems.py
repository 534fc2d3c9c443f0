"""Products and solves with matrices so small that PETSc's calls would take longer than their arithmetic.

They are in C because LAPACK's band solver calls BLAS for every row: see `python -m benchmarks own_code`.
"""

import ctypes
import sysconfig
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2.compilation import load
from scipy.sparse.csgraph import reverse_cuthill_mckee

from tsfc_kernels.c_function import c_type
from tsfc_kernels.c_loop import petsc_library

Product = Callable[[np.ndarray], np.ndarray]


def products_with(matrix: scipy.sparse.csr_array) -> tuple[Product, Product]:
    """The product with a copy of a `matrix`, and that with its transpose. Vectors may have a leading axis."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    # A row's entries are spread out, so that no sum waits for the one before.
    order = np.argsort(np.arange(matrix.nnz) - matrix.indptr[rows], kind="stable")
    places = [part[order].astype(ctypes.c_long) for part in (rows, matrix.indices)]
    shape = np.array(matrix.shape, dtype=ctypes.c_long)
    return (
        partial(_functions().multiply, *places, matrix.data[order], shape),
        partial(_functions().multiply, *places[::-1], matrix.data[order], shape[::-1].copy()),
    )


class Band:
    """LU with pivoting of an AIJ `matrix` on one rank, in an order that keeps its entries near the diagonal.

    The matrix may change its entries, but not their places.

    Attributes:
        width: The furthest that an entry then lies from the diagonal.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix
        starts, columns, _ = matrix.getValuesCSR()
        pattern = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), matrix.getSize())
        self._places = np.argsort(reverse_cuthill_mckee(pattern)).astype(ctypes.c_long)
        self.width = int(np.abs(self._places[columns] - np.repeat(self._places, np.diff(starts))).max(initial=0))
        self._factors: tuple[np.ndarray, ...] = ()

    def factorize(self) -> bool:
        """Take the matrix's current entries, and say whether it is regular. Its diagonal should be of size one."""
        if not self._factors:
            size = len(self._places)
            self._factors = (self._places, np.arange(size, dtype=ctypes.c_long), np.empty((size, 3 * self.width + 1)))
            self._solve = partial(_functions().solve, *self._factors, np.empty((size, 2)))
        return _functions().factorize(*self._factors, self._matrix.handle)

    def solve(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        """After `factorize`, the solution for one right-hand side, or for each along a leading axis."""
        return self._solve(right, transposed)


@cache
def _functions() -> Any:
    header = f"// For NumPy {np.__version__}\n#include <stdint.h>\ntypedef {c_type(PETSc.IntType)} Index;\n"
    flags = ["-O2", "-fno-fast-math", "-fno-tree-vectorize"]
    flags += [f"-I{folder}" for folder in (sysconfig.get_path("include"), np.get_include())]
    source = header + Path(__file__).with_suffix(".c").read_text()
    library = load(source, "c", cppargs=flags, ldargs=petsc_library(), comm=MPI.COMM_SELF)
    return ctypes.PYFUNCTYPE(ctypes.py_object)(("new_module", library))()
