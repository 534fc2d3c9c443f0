"""Writes fields over time as Exodus II, which ParaView opens."""

from collections.abc import Mapping
from pathlib import Path

from firedrake import Function
from numpy.typing import NDArray

from firedrake_visco.errors import InputError
from firedrake_visco.meshes.mesh import Mesh
from firedrake_visco.output.elements import in_space, number_elements
from firedrake_visco.output.exodus_file import NAME_BYTES, ExodusFile
from firedrake_visco.runtime.ranks import on_first_rank, together
from firedrake_visco.runtime.scattered import Scattered, funnel
from firedrake_visco.storage import FilePath, writing

# Readers join variables with these endings into one vector or tensor. They know xz only as zx.
_ENDINGS = {
    (): ("",),
    (3,): ("_x", "_y", "_z"),
    (6,): ("_xx", "_yy", "_zz", "_xy", "_yz", "_zx"),
}
# netCDF reports a failed write as either.
_REFUSALS = (OSError, RuntimeError)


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
        self._degree = degree
        self.count = count
        elements = number_elements(mesh, degree)
        self._node_numbers = elements.node_numbers
        self._cell_numbers = mesh.cell_numbers
        cells = Scattered(self._comm, mesh.cell_numbers, elements.connectivity).whole()

        def create() -> None:
            self._file = ExodusFile(self._path, elements.kind, elements.points, cells, count)

        with writing(self._path, _REFUSALS):
            on_first_rank(self._comm, create)

    def write(self, time: float, nodal: Mapping[str, Function], cells: Mapping[str, NDArray]) -> None:
        """Add one time. Every time has the same fields.

        Args:
            time: In seconds.
            nodal: Scalar or vector CG functions of the writer's degree.
            cells: Arrays over the owned DG0 degrees of freedom: (cells,), or (cells, 6) for a symmetric
                tensor's true components xx, yy, zz, xy, yz, xz.
        """
        at_nodes = {name: _nodal_values(field) for name, field in nodal.items()}
        parts = [(at_nodes, self._node_numbers, f"node of degree {self._degree}"), (cells, self._cell_numbers, "cell")]
        columns = together(self._comm, lambda: [self._columns(*part) for part in parts])
        arrays = [
            (index, name, Scattered(self._comm, numbers, values))
            for index, (_, numbers, _) in enumerate(parts)
            for name, values in columns[index].items()
        ]
        blocks = ((index, name, block) for index, name, array in arrays for block in array)
        with writing(self._path, _REFUSALS):
            funnel(self._comm, blocks, lambda blocks: self._file.append(time, list(map(list, columns)), blocks))
        self.count += 1

    def close(self) -> None:
        """Release the file. Unlike the other methods this waits for no rank, so it is safe after an error."""
        if self._comm.rank == 0:
            self._file.close()

    def _columns(self, fields: Mapping[str, NDArray], numbers: NDArray, place: str) -> dict[str, NDArray]:
        """Split this rank's share of each field into its named components."""
        columns: dict[str, NDArray] = {}
        for name, values in fields.items():
            if (shape := values.shape[1:]) not in _ENDINGS or len(values) != len(numbers):
                raise InputError(
                    f'{self._path}: the field "{name}" has the shape {values.shape}. '
                    f"Give one scalar, vector or six tensor components for each {place}."
                )
            if len(name.encode()) + len("_xx") >= NAME_BYTES:
                raise InputError(f'{self._path}: the name "{name}" is too long for Exodus. Shorten it.')
            components = values.T if shape else [values]
            columns.update(zip((name + ending for ending in _ENDINGS[shape]), components, strict=True))
        return columns


def _nodal_values(field: Function) -> NDArray:
    values = field.dat.data_ro.reshape(-1, *field.ufl_shape)
    return in_space(values) if field.ufl_shape in ((1,), (2,)) else values
