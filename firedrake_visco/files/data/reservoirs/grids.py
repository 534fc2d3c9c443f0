"""A simulator's grid, from its EGRID file or from its deck."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firedrake_visco.errors import InputError
from firedrake_visco.files.data.accounts import Account
from firedrake_visco.files.data.reservoirs import corners
from firedrake_visco.files.data.reservoirs.binary import cells_with_pores, cut_short, first_arrays, init_beside, text_of
from firedrake_visco.files.data.reservoirs.deck import CellValues, Deck, Shape
from firedrake_visco.files.data.reservoirs.keywords import LENGTH_SYMBOLS, UNIT_SYSTEMS, indices_of, length_unit

logger = logging.getLogger("firedrake_visco")

_DUAL_POROSITY = "dual porosity, with two pressures in each place. Export a grid and pressures of one porosity"
_REFINED = "local grid refinements, which cannot be read. Export the global grid and its pressures alone"
_COARSENED = "coarsened cells, which cannot be read. Run it without COARSEN"
_RADIAL = 'a radial grid, which cannot be read. Use the geometry "axisymmetric"'
_EDITED = "edits of its corners, which cannot be read. Use the EGRID file that the simulator writes"
_REFUSED = {"DUALPORO": _DUAL_POROSITY, "DUALPERM": _DUAL_POROSITY, "COARSEN": _COARSENED, "CORSNUM": _COARSENED}
_REFUSED |= dict.fromkeys(("CARFIN", "RADFIN", "RADFIN4"), _REFINED) | dict.fromkeys(("RADIAL", "SPIDER"), _RADIAL)
_REFUSED |= dict.fromkeys(("ADDZCORN", "EQLZCORN", "DEPTHZ"), _EDITED)
_EGRID_ARRAYS = ("FILEHEAD", "MAPUNITS", "MAPAXES", "GRIDUNIT", "GRIDHEAD", "COORD", "ZCORN", "ACTNUM")
# Places in FILEHEAD and in GRIDHEAD.
_POROSITY_MODEL = 5
_IS_RADIAL = 26


class Grid(NamedTuple):
    """The active cells: (cells, 3) `indices` and (cells, 8, 3) `corners` on the map. A deck also has their `values`."""

    shape: Shape
    indices: np.ndarray
    corners: np.ndarray
    account: Account
    values: CellValues | None = None
    is_corner_point: bool = False

    def among(self, numbers: np.ndarray) -> "Grid":
        """With only those of its cells that have these numbers, counted from zero with i fastest."""
        kept = np.isin(np.ravel_multi_index(tuple(self.indices.T), self.shape, order="F"), numbers)
        return self._replace(indices=self.indices[kept], corners=self.corners[kept])


def read_egrid(path: Path, units: str | None) -> Grid:
    """The grid that a simulator wrote. `units` is the system of a file that does not say."""
    arrays = first_arrays(path, _EGRID_ARRAYS)
    if "FILEHEAD" not in arrays and "GRIDHEAD" not in arrays:
        raise InputError(f"{path}: this is no EGRID file, as it has no GRIDHEAD. Check the path.")
    for keyword in ("GRIDHEAD", "COORD", "ZCORN", "ENDGRID"):
        if keyword not in arrays:
            raise cut_short(path, f"before {keyword}")
    header = arrays["GRIDHEAD"]
    faults = {
        _REFINED: "LGR" in arrays,
        _COARSENED: "CORSNUM" in arrays,
        _DUAL_POROSITY: arrays.get("FILEHEAD", np.zeros(0))[_POROSITY_MODEL : _POROSITY_MODEL + 1].any(),
        _RADIAL: header[_IS_RADIAL : _IS_RADIAL + 1].any(),
    }
    for fault, is_present in faults.items():
        if is_present:
            raise InputError(f"{path}: the model has {fault}.")
    nx, ny, nz = header[1:4].tolist()
    shape = (nx, ny, nz)
    flags = arrays.get("ACTNUM")
    if flags is not None and len(flags) != math.prod(shape):
        raise cut_short(path, "at ACTNUM")
    indices = indices_of(np.arange(math.prod(shape)) if flags is None else np.flatnonzero(flags > 0), shape)
    local = corners.on_pillars(arrays["COORD"], arrays["ZCORN"], shape, indices, path)
    words = {name: [text_of(item) for item in arrays.get(name, ())] for name in ("GRIDUNIT", "MAPUNITS")}
    if units and words["GRIDUNIT"]:
        own = words["GRIDUNIT"][0]
        # The two kinds of foot differ by two parts in a million.
        if not math.isclose(length_unit(own, path), UNIT_SYSTEMS[units].length, rel_tol=1e-5):
            raise InputError(f'{path}: its GRIDUNIT is {own}, but "units" is {units}. Drop "units".')
    return Grid(
        shape, indices, *_in_metres_on_map(local, arrays.get("MAPAXES"), words, units, path), is_corner_point=True
    )


def as_simulated(grid: Grid, path: Path) -> Grid:
    """Without the cells that the INIT file beside it has no pores for. Intersect leaves those active in its EGRID."""
    init = init_beside(path)
    try:
        numbers = None if init is None else cells_with_pores(init, grid.shape)
    except InputError as error:
        logger.warning("%s Meanwhile all the active cells of %s are kept.", error, path)
        return grid
    if numbers is None or len(numbers) >= len(grid.indices):
        return grid
    fewer = grid.among(numbers)
    if len(fewer.indices) != len(numbers):  # it is another run's
        return grid
    note = f"the active cells are those with a PORV in {init}"
    return fewer._replace(account=replace(grid.account, notes=[*grid.account.notes, note]))


def read_deck_grid(path: Path, units: str | None) -> Grid:
    """The grid of a whole deck, or of a GRDECL file."""
    deck = Deck(path)
    for keyword, fault in _REFUSED.items():
        if keyword in deck:
            raise InputError(f"{path}: by {keyword}, the model has {fault}.")
    if "AQUNUM" in deck:
        logger.warning("%s: the cells of AQUNUM keep the grid's volumes, and not those of their aquifers.", path)
    system = deck.unit_system(units)
    shape = deck.shape()
    if shape is None:
        raise InputError(f"{path}: there is no DIMENS or SPECGRID. Give a whole deck, a GRDECL file or an EGRID file.")
    values = deck.cell_values(shape)
    indices = indices_of(values.active, shape)
    if deck.grid_file is not None:
        return _from_grid_file(deck.grid_file, shape, values)
    is_corner_point = "COORD" in deck or "ZCORN" in deck
    if is_corner_point:
        local = corners.on_pillars(deck.numbers("COORD"), deck.numbers("ZCORN"), shape, indices, path)
    else:
        sizes = np.stack([_block_sizes(deck, axis, shape) for axis in range(3)], axis=-1)
        local = corners.of_blocks(sizes, _block_tops(deck, sizes[..., 2]), indices)
    axes = deck.numbers("MAPAXES") if "MAPAXES" in deck else None
    with deck.reporting():
        words = {
            name: [item.get_str(0) for item in deck[name][0] if getattr(item, "__has_value")(0)] if name in deck else []
            for name in ("GRIDUNIT", "MAPUNITS")
        }
    return Grid(shape, indices, *_in_metres_on_map(local, axes, words, system, path), values, is_corner_point)


def _from_grid_file(file: Path, shape: Shape, values: CellValues) -> Grid:
    """A cell is active if both the file and the deck leave it so."""
    grid = read_egrid(file, None)
    if grid.shape != shape:
        raise InputError(f"{file}: its numbers of cells are not those of the deck that names it. Make them agree.")
    return grid.among(values.active)._replace(values=values)


def _in_metres_on_map(
    local: np.ndarray, axes: np.ndarray | None, words: dict[str, list[str]], system: str | None, path: Path
) -> tuple[np.ndarray, Account]:
    """`words` has the entries of GRIDUNIT and of MAPUNITS. The latter is the unit of MAPAXES alone."""
    units: dict[str, str] = {}
    assumed: dict[str, str] = {}
    if words["GRIDUNIT"]:
        metres = length_unit(words["GRIDUNIT"][0], path)
    else:
        if system is None:
            logger.warning('%s gives no unit, so its lengths are taken as metres. For feet, set units = "FIELD".', path)
        metres = UNIT_SYSTEMS[system or "METRIC"].length
    (units if words["GRIDUNIT"] or system else assumed)["lengths"] = LENGTH_SYMBOLS[metres]
    if axes is not None and (len(axes) != 6 or np.isnan(axes).any()):
        raise InputError(f"{path}: MAPAXES must have six numbers. Correct it.")
    is_on_map = "MAP" in [word.upper() for word in words["GRIDUNIT"][1:]]
    map_axes = None
    if axes is not None and not is_on_map:
        if not words["MAPUNITS"] and metres != 1 and axes[2:4].any():
            logger.warning("%s has no MAPUNITS, so its MAPAXES are taken as metres, unlike its grid.", path)
        map_metres = length_unit(words["MAPUNITS"][0], path) if words["MAPUNITS"] else 1.0
        (units if words["MAPUNITS"] else assumed)["MAPAXES"] = LENGTH_SYMBOLS[map_metres]
        map_axes = map_metres * axes.astype(float)
    sign = "depth is positive down, and was turned"
    account = Account(str(path), "a reservoir's grid", units=units, assumed_units=assumed, sign=sign)
    return corners.on_map(metres * local, map_axes, path), account


def _block_sizes(deck: Deck, axis: int, shape: Shape) -> np.ndarray:
    """(nz, ny, nx) from DXV or DX, or their like for another axis. A layer without values takes those above it."""
    name = f"D{'XYZ'[axis]}"
    if f"{name}V" in deck:
        along = deck.numbers(f"{name}V")
        if len(along) != shape[axis]:
            raise InputError(f"{deck.path}: {name}V has {len(along)} values, for {shape[axis]} cells. Correct it.")
        sizes = along[np.indices(shape[::-1])[2 - axis]]
    else:
        sizes = _by_layer(deck, name, shape[::-1])
        for layer in range(1, len(sizes)):
            sizes[layer] = np.where(np.isnan(sizes[layer]), sizes[layer - 1], sizes[layer])
    if not (sizes >= 0).all():
        raise InputError(f"{deck.path}: {name} is negative or missing in some cell. Correct it.")
    return sizes


def _block_tops(deck: Deck, thicknesses: np.ndarray) -> np.ndarray:
    """A layer without values begins where the one above it ends."""
    tops = _by_layer(deck, "TOPS", thicknesses.shape)
    for layer in range(1, len(tops)):
        tops[layer] = np.where(np.isnan(tops[layer]), tops[layer - 1] + thicknesses[layer - 1], tops[layer])
    return tops


def _by_layer(deck: Deck, keyword: str, shape: tuple[int, ...]) -> np.ndarray:
    """(nz, ny, nx), with NaN below the layers that the deck gives."""
    remedy = "Give it once for whole layers, or use the EGRID file that the simulator writes."
    if deck.names.count(keyword) > 1 or deck.edited([keyword]):
        raise InputError(f"{deck.path}: {keyword} is given in boxes, or edited. {remedy}")
    given = deck.numbers(keyword)
    layer = shape[1] * shape[2]
    if len(given) % layer or not 0 < len(given) <= math.prod(shape):
        raise InputError(f"{deck.path}: {keyword} has {len(given)} values, and a layer has {layer} cells. {remedy}")
    values = np.full(math.prod(shape), np.nan)
    values[: len(given)] = given
    return values.reshape(shape)
