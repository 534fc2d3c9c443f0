"""Small dense matrices applied point by point, where many points share one matrix.

They are in C because NumPy must gather the points of each matrix first, which makes a gradient in layered rock several
times slower: see `python -m benchmarks own_code`.
"""

import ctypes
import sysconfig
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from pyop2.compilation import load

Pair = tuple[Any, Any]
# Holds the interpreter's lock, and raises what the C sets.
_PROTOTYPE = ctypes.PYFUNCTYPE(None, ctypes.py_object, ctypes.c_long)


class PointMatrices:
    """Point p takes the square matrix `table[rows[p]]`.

    The vector at a point is a pair of parts, of the given `sizes`, kept in separate contiguous arrays of
    (points, size). A part that is None is zero.
    """

    def __init__(self, rows: np.ndarray, sizes: tuple[int, int], comm: MPI.Comm) -> None:
        source = f"#define FIRST {sizes[0]}\n#define SECOND {sizes[1]}\n{Path(__file__).with_suffix('.c').read_text()}"
        library = load(source, "c", cppargs=[f"-I{sysconfig.get_path('include')}"], comm=comm)
        self._multiply, self._add_outer = (_PROTOTYPE((name, library)) for name in ("multiply", "add_outer"))
        self._rows = np.ascontiguousarray(rows, dtype=np.intc)
        self._shapes = [(len(rows), size) for size in sizes]

    def multiply(self, table: np.ndarray, vector: Pair, wanted: tuple[bool, bool] = (True, True)) -> Pair:
        """Each point's row vector times its matrix; only the `wanted` parts. Vectors may have a leading axis."""
        batch = (vector[1] if vector[0] is None else vector[0]).shape[:-2]
        first = np.empty(batch + self._shapes[0]) if wanted[0] else None
        second = np.empty(batch + self._shapes[1]) if wanted[1] else None
        self._multiply((self._rows, table, *vector, first, second), 0)
        return first, second

    def add_products(self, tables: np.ndarray, vector: Pair, onto: Pair) -> None:
        """Multiply one vector by each of several tables, and add the results along the leading axis of `onto`."""
        self._multiply((self._rows, tables, *vector, *onto), tables[0].size)

    def add_outer(self, table: np.ndarray, left: Pair, right: Pair) -> None:
        """Add each point's outer product of `left` and `right` to its matrix. No part may be None.

        With a leading axis on `right`, there is a table for each place along it.
        """
        self._add_outer((self._rows, table, *left, *right), table.ndim > 3 and table[0].size)
