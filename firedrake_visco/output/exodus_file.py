"""The layout of an Exodus II file in netCDF, for one block of elements."""

from collections import Counter
from collections.abc import Collection, Iterable
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np
from numpy.typing import NDArray

from firedrake_visco.errors import InputError
from firedrake_visco.storage import write_whole

FORMAT_VERSION = 1
NAME_BYTES = 256
# Where a variable lives. These index every pair below.
ON_NODES = 0
IN_CELLS = 1
# The netCDF names of the numbered variables.
_VALUES = ("vals_nod_var{}", "vals_elem_var{}eb1")


class Block(NamedTuple):
    """The next values of one variable."""

    location: int  # ON_NODES or IN_CELLS
    name: str
    values: NDArray


class ExodusFile:
    """A file on one rank. It is classic netCDF, whose count of times grows only once a time is whole."""

    def __init__(self, path: Path, kind: str, points: NDArray, cells: NDArray, count: int = 0) -> None:
        self._path = path
        self._kind = kind
        self._points = points
        self._cells = cells
        self._dataset: netCDF4.Dataset | None = None
        self._names: list[list[str]] | None = None
        self._count = count
        # Those of a file that goes on. One from an earlier release has fewer, and keeps to them.
        self._stored: list[list[str]] | None = None
        if not count:
            self._start([], [])
        elif _times_in(path) < count:
            raise InputError(f"{path} lacks times that the checkpoint counts on. Start again, without resuming.")
        else:
            self._stored = _names_in(path)

    def append(self, time: float, names: list[list[str]], blocks: Iterable[Block]) -> None:
        """Add a time. `names` holds two lists: the variables on nodes, and those in cells."""
        if self._stored is not None and all(set(old) <= set(new) for old, new in zip(self._stored, names, strict=True)):
            names = self._stored
            blocks = (block for block in blocks if block.name in names[block.location])
        nodal, cells = names
        if self._names is None:
            if not self._count:
                self._start(nodal, cells)
            self._names = self._stored or names
        if set(nodal) != set(self._names[ON_NODES]) or set(cells) != set(self._names[IN_CELLS]):
            raise InputError(
                f"{self._path}: the fields at time {time:g} differ from the first time's. "
                f"Write the same ones each time: {', '.join(chain(*self._names))}."
            )
        # Claiming the room first lets a full disk fail here, and not halfway through a time.
        numbers_per_time = 1 + len(nodal) * len(self._points) + len(cells) * len(self._cells)
        with self._path.open("ab") as file:
            file.write(bytes(8 * numbers_per_time))
        if self._dataset is None:
            self._dataset = netCDF4.Dataset(self._path.absolute(), "a")
            self._dataset.set_fill_off()
            self._dataset.set_auto_maskandscale(False)
        filled = Counter[str]()
        for location, name, values in blocks:
            number = self._names[location].index(name) + 1
            variable = _VALUES[location].format(number)
            start = filled[variable]
            self._dataset[variable][self._count, start : start + len(values)] = values
            filled[variable] += len(values)
        self._dataset["time_whole"][self._count] = time
        self._dataset.sync()
        self._count += 1

    def close(self) -> None:
        if self._dataset is not None:
            self._dataset.close()
            self._dataset = None

    def _start(self, nodal: Collection[str], cells: Collection[str]) -> None:
        """Write the mesh and the names of the variables, with no times yet.

        It is put together in memory, as netCDF shifts all data for each variable that is added.
        """
        dataset = netCDF4.Dataset("start", "w", format="NETCDF3_64BIT_OFFSET", memory=0)
        _describe(dataset)
        _add_mesh(dataset, self._kind, self._points, self._cells)
        _add_variables(dataset, nodal, "nod", _VALUES[ON_NODES], "num_nodes")
        _add_variables(dataset, cells, "elem", _VALUES[IN_CELLS], "num_el_in_blk1")
        write_whole(self._path, [dataset.close()])


def _times_in(path: Path) -> int:
    try:
        with netCDF4.Dataset(path.absolute()) as dataset:
            return len(dataset.dimensions["time_step"])
    except (OSError, KeyError):
        return 0


def _names_in(path: Path) -> list[list[str]]:
    with netCDF4.Dataset(path.absolute()) as dataset:
        dataset.set_auto_maskandscale(False)
        keys = ("name_nod_var", "name_elem_var")
        return [netCDF4.chartostring(dataset[key][:]).tolist() if key in dataset.variables else [] for key in keys]


def _describe(dataset: netCDF4.Dataset) -> None:
    dataset.setncatts(
        {
            "title": "firedrake-visco",
            "firedrake_visco_format": np.int32(FORMAT_VERSION),
            "api_version": np.float32(8.03),
            "version": np.float32(8.03),
            "floating_point_word_size": np.int32(8),
            "file_size": np.int32(1),  # one netCDF variable for each coordinate and each nodal field
            "maximum_name_length": np.int32(NAME_BYTES - 1),
        }
    )
    dataset.createDimension("len_name", NAME_BYTES)
    dataset.createDimension("time_step", None)
    dataset.createVariable("time_whole", "f8", ("time_step",))


def _add_mesh(dataset: netCDF4.Dataset, kind: str, points: NDArray, cells: NDArray) -> None:
    sizes = {
        "num_dim": points.shape[1],
        "num_nodes": len(points),
        "num_elem": len(cells),
        "num_el_blk": 1,
        "num_el_in_blk1": len(cells),
        "num_nod_per_el1": cells.shape[1],
    }
    for name, size in sizes.items():
        dataset.createDimension(name, size)
    axes = "xyz"[: points.shape[1]]
    _add_names(dataset, "coor_names", "num_dim", axes)
    for axis, values in zip(axes, points.T, strict=True):
        dataset.createVariable(f"coord{axis}", "f8", ("num_nodes",))[:] = values
    _add_names(dataset, "eb_names", "num_el_blk", ["body"])
    dataset.createVariable("eb_status", "i4", ("num_el_blk",))[:] = 1
    identifiers = dataset.createVariable("eb_prop1", "i4", ("num_el_blk",))
    identifiers.setncattr("name", "ID")
    identifiers[:] = 1
    connectivity = dataset.createVariable("connect1", "i4", ("num_el_in_blk1", "num_nod_per_el1"))
    connectivity.setncattr("elem_type", kind)
    connectivity[:] = cells + 1


def _add_variables(dataset: netCDF4.Dataset, names: Collection[str], owner: str, pattern: str, dimension: str) -> None:
    """Declare the variables of one `owner`, which is Exodus's word for nodes or for elements."""
    if not names:  # a dimension of size 0 would be a second unlimited one
        return
    dataset.createDimension(f"num_{owner}_var", len(names))
    _add_names(dataset, f"name_{owner}_var", f"num_{owner}_var", names)
    for number in range(1, len(names) + 1):
        dataset.createVariable(pattern.format(number), "f8", ("time_step", dimension))


def _add_names(dataset: netCDF4.Dataset, variable: str, dimension: str, names: Collection[str]) -> None:
    letters = np.array([name.encode() for name in names], dtype=f"S{NAME_BYTES}").view("S1")
    dataset.createVariable(variable, "S1", (dimension, "len_name"))[:] = letters.reshape(-1, NAME_BYTES)
