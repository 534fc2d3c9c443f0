"""Arrays whose rows lie on several ranks, brought to the first rank a block at a time."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from firedrake_visco.runtime.ranks import together

NUMBERS_IN_A_BLOCK = 2**20


class Scattered:
    """This rank's `values` are those `rows` of the whole array. All ranks must use it together."""

    def __init__(self, comm: Any, rows: np.ndarray, values: np.ndarray) -> None:
        self._comm = comm
        self._rows = rows
        self._values = values
        self.shape = (comm.allreduce(len(rows)), *values.shape[1:])

    def __iter__(self) -> Iterator[np.ndarray]:
        """The whole array in consecutive blocks. On the other ranks, each is empty."""
        length = max(NUMBERS_IN_A_BLOCK // max(math.prod(self.shape[1:]), 1), 1)
        for start in range(0, self.shape[0], length):
            inside = (start <= self._rows) & (self._rows < start + length)
            shares = self._comm.gather((self._rows[inside] - start, self._values[inside])) or []
            block = np.empty((sum(len(rows) for rows, _ in shares), *self.shape[1:]), self._values.dtype)
            for rows, values in shares:
                block[rows] = values
            yield block

    def whole(self) -> np.ndarray:
        """All the blocks at once."""
        return np.concatenate(list(self))


def funnel(comm: Any, blocks: Iterator[Any], write: Callable[[Iterator[Any]], None]) -> None:
    """The first rank writes `blocks` that all ranks make together. Its error is raised on every rank."""

    def work() -> None:
        try:
            if comm is None or comm.rank == 0:
                write(blocks)
        finally:
            # Even after an error, as the others are still sending theirs.
            deque(blocks, maxlen=0)

    together(comm, work)
