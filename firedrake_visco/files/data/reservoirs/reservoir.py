"""A reservoir from a simulator's model or from maps: its cells, their properties, and their pressures over time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from firedrake_visco.common.storage import FilePath
from firedrake_visco.errors import InputError, suggest
from firedrake_visco.files.data.accounts import record
from firedrake_visco.files.data.reservoirs import keywords
from firedrake_visco.files.data.reservoirs.binary import check_same_grid, first_arrays, init_beside
from firedrake_visco.files.data.reservoirs.corners import volumes_of
from firedrake_visco.files.data.reservoirs.grids import Grid, as_simulated, read_deck_grid, read_egrid
from firedrake_visco.files.data.reservoirs.maps import is_map, read_map_grid, read_map_reports
from firedrake_visco.files.data.reservoirs.reports import Reports, read_reports


class Reservoir:
    """The active cells of a simulator's grid or of a map, in its own order, as `read_reservoir` returns them.

    Attributes:
        path: The grid's file.
        shape: The numbers of cells along i, j and k, active or not.
        indices: (cells, 3), each cell's i, j and k from zero. The top layer has k = 0.
        corners: (cells, 8, 3) in map coordinates and m, with z up: the depths are −z. The four of a cell's top come
            first, and i runs fastest.
        volumes: (cells,) in m³, of rock and pores together.
    """

    def __init__(self, path: Path, grid: Grid) -> None:
        self.path = path
        self.shape = grid.shape
        self.indices = grid.indices
        self.corners = grid.corners
        self._values = grid.values
        self._is_corner_point = grid.is_corner_point
        if not np.isfinite(self.corners).all():
            raise InputError(f"{path}: a cell's corner has no position, or no finite one. Export the grid again.")
        self.volumes = volumes_of(self.corners)
        if not self.volumes.any():
            raise InputError(f"{path}: no active cell has a volume. Check ACTNUM and PORO.")

    def read_property(self, keyword: str, path: FilePath | None = None) -> np.ndarray:
        """A property of the active cells.

        Args:
            keyword: "PERMX", "PERMY", "PERMZ", "PORO", "NTG", or the numbers of regions, such as "FIPNUM".
            path: The simulator's INIT file. By default the deck itself, or the INIT file beside an EGRID file.

        Returns:
            (cells,) in m², as a fraction, or as whole numbers.
        """
        keyword = keyword.upper()
        is_whole = keywords.is_whole_number(keyword)
        if not is_whole:
            keywords.known_keyword(keyword, [*keywords.PROPERTIES, "FIPNUM", "SATNUM"], self.path)
        if path is None and self._values is not None:
            source = self.path
            numbers = np.ravel_multi_index(tuple(self.indices.T), self.shape, order="F")
            values = self._values[keyword][np.searchsorted(self._values.active, numbers)]
        else:
            source = self._init_file(keyword) if path is None else Path(path)
            values = self._from_init(keyword, source)
        record(keywords.property_account(source, keyword, len(values), self.shape))
        if is_whole:
            return values.astype(int)
        return keywords.property_in_si(keyword, values.astype(float), self.indices, source)

    def read_pressures(self, path: FilePath | Sequence[FilePath], **options: Any) -> Reports:
        """The pressures of the active cells at each of the simulator's reports, or at each date of some maps.

        Args:
            path: A unified restart file, such as CASE.UNRST; or one of the numbered ones, such as CASE.X0000, for all
                of them. They may be formatted, and in any of the simulator's systems of units. A list names a run
                and its restarts, each of which takes over from its own first report. Or maps, which are read over
                the middle of each cell: a table of `x`, `y` and a column for each date; or rasters, with a date such as
                2024-01-31 in each band's description or in each file's name.
            **options: For maps, those of a table, such as `units={"pressure": "bar"}`.

        Returns:
            Reports with the `times` in s since the first, the (reports, cells) `pressures` in Pa, and the `dates`.
        """
        paths: Sequence[Any] = path if isinstance(path, list | tuple) else [path]
        if any(map(is_map, paths)):
            return read_map_reports(paths, self.corners, options)
        if options:
            raise InputError(f'{path}: a simulator\'s file takes no options. Remove "{next(iter(options))}".')
        return read_reports(path, self)

    def _init_file(self, keyword: str) -> Path:
        if is_map(self.path):
            raise InputError(f"{self.path} is a map, which has no {keyword}. That needs a simulator's grid.")
        if file := init_beside(self.path):
            return file
        raise InputError(
            f"{self.path} has no {keyword}, and there is no {self.path.stem}.INIT beside it. "
            "Put the simulator's INIT file there, or use the deck."
        )

    def _from_init(self, keyword: str, path: Path) -> np.ndarray:
        arrays = first_arrays(path, ("INTEHEAD", keyword))
        if "INTEHEAD" not in arrays:
            raise InputError(f"{path}: this is no INIT file, as it has no INTEHEAD. Check the path.")
        check_same_grid(path, arrays["INTEHEAD"], self)
        if len(arrays.get(keyword, ())) != len(self.indices):
            raise InputError(f"{path}: there is no {keyword} for each active cell. {suggest(keyword, arrays)}")
        return arrays[keyword]


def read_reservoir(
    path: FilePath,
    units: str | Mapping[str, str] | None = None,
    *,
    depth: FilePath | ArrayLike | None = None,
    thickness: float | None = None,
    **options: Any,
) -> Reservoir:
    """Read a reservoir simulator's grid, with its faults, its inactive cells and its map axes; or a reservoir's map.

    Local refinements, coarsened cells, dual porosity and radial grids are refused. A map gives one layer of cells.

    Args:
        path: An EGRID file, a GRDECL file or a whole deck, of corner-point or block-centred cells. Cells that have no
            pore volume in the INIT file beside an EGRID file are inactive. Or a map: a table of `x`, `y`, `thickness`
            and `depth` for the centres of equal cells, or a raster of the thickness.
        units: For a simulator's file that does not say, "METRIC" or "FIELD". For a map, a unit for any of its columns,
            such as `{"thickness": "ft"}`.
        depth: For a map without that column, the depth of the reservoir's top in m; or a raster or a table of it; or
            (points, 3) on the top, with z up.
        thickness: For a map without that column, the thickness in m. A raster then holds the depth of the top.
        **options: For a map, those of a table, such as `columns` and `missing`.

    Returns:
        A reservoir, with the `corners`, `indices` and `volumes` of its active cells, and with `read_property` and
        `read_pressures`.

    Example:
        >>> _ = Path("BOX.DATA").write_text('''
        ... RUNSPEC
        ... DIMENS
        ... 2 1 1 /
        ... GRID
        ... DXV
        ... 100 300 /
        ... DYV
        ... 100 /
        ... DZV
        ... 10 /
        ... TOPS
        ... 2*1500 /
        ... PORO
        ... 0.2 0.3 /
        ... ''')
        >>> reservoir = fv.read_reservoir("BOX.DATA")
        >>> reservoir.volumes.round().tolist(), reservoir.read_property("PORO").tolist()
        ([100000.0, 300000.0], [0.2, 0.3])
    """
    file = Path(path)
    if is_map(file):
        if isinstance(units, str):
            raise InputError(
                f'{file}: a map has no system of units. Give options such as units = {{ thickness = "ft" }}.'
            )
        grid = read_map_grid(file, depth, thickness, options | ({"units": units} if units else {}))
    elif depth is not None or thickness is not None or options or not isinstance(units, str | None):
        raise InputError(f"{file}: depth, thickness and options belong to a map, and this is a simulator's grid.")
    else:
        grid = _simulators_grid(file, units)
    reservoir = Reservoir(file, grid)
    corners = grid.corners.reshape(-1, 3)
    spans = (
        f"{axis} from {values.min():.0f} to {values.max():.0f}" for axis, values in zip("xyz", corners.T, strict=True)
    )
    account = replace(
        grid.account,
        counts={"cells": len(grid.indices)},
        skipped=grid.account.skipped if is_map(file) else keywords.inactive_cells(len(grid.indices), grid.shape),
        notes=[*grid.account.notes, f"it spans {', '.join(spans)} m"],
    )
    record(account)
    return reservoir


def _simulators_grid(file: Path, units: str | None) -> Grid:
    if units is not None:
        units = keywords.known_keyword(units, list(keywords.UNIT_SYSTEMS), file)
    ending = file.suffix.upper()
    if ending in (".GRID", ".FGRID", ".INIT", ".FINIT", ".UNRST", ".FUNRST"):
        raise InputError(f"{file}: the grid is not read from a file of this kind. Give the EGRID file, or the deck.")
    return (
        as_simulated(read_egrid(file, units), file) if ending in (".EGRID", ".FEGRID") else read_deck_grid(file, units)
    )
