"""Writes fields over time as Exodus II, which ParaView opens."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from firedrake import Function
from numpy.typing import NDArray

from firedrake_visco.errors import InputError
from firedrake_visco.meshes.mesh import Mesh
from firedrake_visco.output.elements import as_3d, number_elements
from firedrake_visco.output.exodus_file import IN_CELLS, NAME_BYTES, ON_NODES, Block, ExodusFile
from firedrake_visco.runtime.ranks import on_first_rank, together
from firedrake_visco.runtime.scattered import Scattered, write_on_first_rank
from firedrake_visco.storage import FilePath, writing

# Readers join variables with these endings into one vector or tensor. They know xz only as zx.
_ENDINGS = {
    (): ("",),
    (3,): ("_x", "_y", "_z"),
    (6,): ("_xx", "_yy", "_zz", "_xy", "_yz", "_zx"),
}
# netCDF reports a failed write as either.
_WRITE_ERRORS = (OSError, RuntimeError)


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

        with writing(self._path, _WRITE_ERRORS):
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
        node = f"node of degree {self._degree}"
        node_columns = together(self._comm, lambda: self._columns(at_nodes, self._node_numbers, node))
        cell_columns = together(self._comm, lambda: self._columns(cells, self._cell_numbers, "cell"))
        names = [list(node_columns), list(cell_columns)]

        arrays = []
        for name, values in node_columns.items():
            arrays.append((ON_NODES, name, Scattered(self._comm, self._node_numbers, values)))
        for name, values in cell_columns.items():
            arrays.append((IN_CELLS, name, Scattered(self._comm, self._cell_numbers, values)))

        def gather_blocks() -> Iterator[Block]:
            for location, name, array in arrays:
                for values in array:
                    yield Block(location, name, values)

        with writing(self._path, _WRITE_ERRORS):
            write_on_first_rank(self._comm, gather_blocks(), lambda blocks: self._file.append(time, names, blocks))
        self.count += 1

    def close(self) -> None:
        """Release the file. Unlike the other methods this waits for no rank, so it is safe after an error."""
        if self._comm.rank == 0:
            self._file.close()

    def _columns(self, fields: Mapping[str, NDArray], numbers: NDArray, place: str) -> dict[str, NDArray]:
        """Split this rank's share of each field into its named components."""
        columns: dict[str, NDArray] = {}
        for name, values in fields.items():
            shape = values.shape[1:]
            if shape not in _ENDINGS or len(values) != len(numbers):
                raise InputError(
                    f'{self._path}: the field "{name}" has the shape {values.shape}. '
                    f"Give one scalar, vector or six tensor components for each {place}."
                )
            if len(name.encode()) + len("_xx") >= NAME_BYTES:
                raise InputError(f'{self._path}: the name "{name}" is too long for Exodus. Shorten it.')
            components = values.T if shape else [values]
            for ending, component in zip(_ENDINGS[shape], components, strict=True):
                columns[name + ending] = component
        return columns


def _nodal_values(field: Function) -> NDArray:
    values = field.dat.data_ro.reshape(-1, *field.ufl_shape)
    return as_3d(values) if field.ufl_shape in ((1,), (2,)) else values
