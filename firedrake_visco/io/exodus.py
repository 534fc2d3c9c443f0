"""Writes fields over time as Exodus II, which ParaView opens."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Self

import numpy as np
from firedrake import Function
from numpy.typing import NDArray

from firedrake_visco.errors import InputError
from firedrake_visco.io.elements import number_elements
from firedrake_visco.io.exodus_file import NAME_BYTES, Columns, ExodusFile
from firedrake_visco.io.mesh import Mesh
from firedrake_visco.io.ranks import on_first_rank
from firedrake_visco.storage import FilePath, writing

# Readers join variables with these endings into one vector or tensor. They know xz only as zx.
_ENDINGS = {
    (): ("",),
    (2,): ("_x", "_y", "_z"),
    (3,): ("_x", "_y", "_z"),
    (6,): ("_xx", "_yy", "_zz", "_xy", "_yz", "_zx"),
}


class ExodusWriter:
    """An Exodus file that is complete after every `write`. All ranks must use it together.

    Nodes and cells are sorted by position, so the file does not depend on the number of ranks.
    With a `count`, that many times of an existing file are kept, and writing goes on after them.
    """

    def __init__(self, path: FilePath, mesh: Mesh, degree: int = 1, count: int = 0) -> None:
        if degree not in (1, 2):
            raise InputError(f"{path}: elements of degree {degree} cannot be written. Use degree 1 or 2.")
        self._path = Path(path)
        self._comm = mesh.comm
        self._degree, self.count = degree, count
        elements = number_elements(mesh, degree)
        self._node_numbers = self._gather(elements.node_numbers)
        self._cell_numbers = self._gather(mesh.cell_numbers)
        connectivity = self._gather(elements.connectivity)

        def create() -> None:
            cells = _merge(connectivity, self._cell_numbers)
            self._file = ExodusFile(self._path, elements.kind, elements.points, cells, count)

        self._on_first_rank(create)

    def write(self, time: float, nodal: Mapping[str, Function], cells: Mapping[str, NDArray]) -> None:
        """Add one time. Every time has the same fields.

        Args:
            time: In seconds.
            nodal: Scalar or vector CG functions of the writer's degree.
            cells: Arrays over the owned DG0 degrees of freedom: (cells,), or (cells, 6) for a symmetric
                tensor's true components xx, yy, zz, xy, yz, xz.
        """
        nodal_parts = self._gather({name: field.dat.data_ro for name, field in nodal.items()})
        cell_parts = self._gather({name: np.asarray(values) for name, values in cells.items()})

        def append() -> None:
            at_nodes = self._columns(nodal_parts, self._node_numbers, f"node of degree {self._degree}")
            self._file.append(time, at_nodes, self._columns(cell_parts, self._cell_numbers, "cell"))

        self._on_first_rank(append)
        self.count += 1

    def close(self) -> None:
        """Release the file. Unlike the other methods this waits for no rank, so it is safe after an error."""
        if self._comm.rank == 0:
            self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _columns(self, parts: list[Columns], numbers: list[NDArray], place: str) -> Columns:
        """Join the ranks' shares of each field, and split it into its named components."""
        columns: Columns = {}
        for name in parts[0]:
            shares = [part[name] for part in parts]
            shape = shares[0].shape[1:]
            expected = [(len(rows), *shape) for rows in numbers]
            if shape not in _ENDINGS or [share.shape for share in shares] != expected:
                raise InputError(
                    f'{self._path}: the field "{name}" has the shape {shares[0].shape}. '
                    f"Give one scalar, vector or six tensor components for each {place}."
                )
            if len(name.encode()) + len("_xx") >= NAME_BYTES:
                raise InputError(f'{self._path}: the name "{name}" is too long for Exodus. Shorten it.')
            values = _merge(shares, numbers)
            components = [*values.reshape(len(values), -1).T, np.zeros(len(values))]  # z is 0 in 2D
            columns.update(zip((name + ending for ending in _ENDINGS[shape]), components, strict=False))
        return columns

    def _gather(self, share: object) -> list:
        """Every rank's share on rank 0, and none elsewhere."""
        return self._comm.gather(share) or []

    def _on_first_rank(self, action: Callable[[], None]) -> None:
        with writing(self._path, (OSError, RuntimeError)):  # netCDF reports a failed write as either
            on_first_rank(self._comm, action)


def _merge(shares: list[NDArray], numbers: list[NDArray]) -> NDArray:
    values = np.concatenate(shares)
    merged = np.empty_like(values)
    merged[np.concatenate(numbers)] = values
    return merged
