"""The pixels of a raster that is a map of some quantity, in the map's own projection."""

import re
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firedrake_visco.common.storage import FilePath
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.accounts import Account
from firedrake_visco.files.data.files import check_is_file, read_bytes
from firedrake_visco.files.data.formats import RASTERS, ZMAP, format_of
from firedrake_visco.files.data.tables.markers import marker_rows
from firedrake_visco.files.data.tables.options import parse_options
from firedrake_visco.files.data.units import conversion_factor

# Rasters that their first bytes do not tell from other files.
_ENDINGS = (".img", ".bil", ".flt", ".ers", ".gxf", ".sdat", ".rst", ".jp2", ".zmap", ".asc", ".tif", ".tiff")


class Raster(NamedTuple):
    """The pixels that have a value: their (pixels, 2) `centers` in m, and their (pixels, bands) `values` in SI.

    The rows of `sides` are a pixel's two sides in m. `names` describes each band.
    """

    centers: np.ndarray
    sides: np.ndarray
    values: np.ndarray
    names: list[str]
    account: Account


def is_raster(path: FilePath) -> bool:
    """Whether the file is one for `read_raster`, and no table."""
    return Path(path).suffix.lower() in _ENDINGS or format_of(path) in RASTERS


def read_raster(path: FilePath, role: str, unit: str, given: Mapping[str, object], has_bands: bool = False) -> Raster:
    """Its values in `unit`. The `given` options are `missing`, and `units` with the unit under the name `role`."""
    import rasterio

    options = parse_options(given, path)
    if unused := sorted(given.keys() - {"units", "missing"}) + [f"units.{key}" for key in options.units if key != role]:
        raise InputError(f'{path}: a raster has no option "{unused[0]}". It takes "units.{role}" and "missing".')
    check_is_file(path)
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):  # of a missing place, which is refused below
        # A ZMAP header gives the outermost nodes, which GDAL would take for the outer edges of the pixels.
        stack.enter_context(rasterio.Env(ZMAP_PIXEL_IS_POINT="TRUE"))
        file = Path(path).absolute()
        if format_of(path) == ZMAP:
            # GDAL stops at stray white space, and at the remark that RMS and Petrel put below the header.
            lines = [line for line in read_bytes(path).splitlines() if not re.match(rb"\+ [A-Za-z]|\s*$", line)]
            file = stack.enter_context(rasterio.MemoryFile(b"".join(line.rstrip() + b"\n" for line in lines))).name
        try:
            raster = stack.enter_context(rasterio.open(file))
            if raster.count != 1 and not (has_bands and raster.count):
                raise InputError(f"{path}: the raster has {raster.count} bands. Write the {role} to a file of its own.")
            stored = raster.read(masked=True).astype(float).filled(np.nan).reshape(raster.count, -1).T
        except (OSError, rasterio.errors.RasterioError):
            raise InputError(f"{path}: the raster is damaged or cut short. Fetch or write it again.") from None
        if raster.transform.is_identity or (raster.crs and raster.crs.is_geographic):
            raise InputError(f"{path}: the raster is in degrees, or has no place on the map. Project it to metres.")
        metres = raster.crs.linear_units_factor[1] if raster.crs and raster.crs.is_projected else 1.0
        columns_and_rows = np.indices(raster.shape).reshape(2, -1).T[:, ::-1]
        placing = metres * np.reshape(raster.transform, (3, 3))[:2].T
        markers = [marker for marker in options.markers if not isinstance(marker, str)]
        stored[np.isin(stored, markers) | np.isin(stored, np.array(markers, dtype=np.float32))] = np.nan
        kept = np.isfinite(stored).any(axis=1)
        if not kept.any():
            raise InputError(f"{path}: no pixel has a value. Check that the export is complete.")
        written = stored[kept].ravel()
        if not isinstance(options.missing, list | tuple) and (is_marker := marker_rows(written)).any():
            marker = written[is_marker][0]
            raise InputError(
                f'{path}: {marker:g} looks like a marker of a gap. Set the option "missing" to [{marker}].'
            )
        if role not in options.units and len(set(raster.units)) > 1:
            raise InputError(f"{path}: the bands differ in their units, or some lack one. Give them all one unit.")
        stated = options.units.get(role) or raster.units[0]
        try:
            factor = conversion_factor(stated, unit) if stated else 1.0
        except InputError as error:
            raise InputError(f'{path}: {error} Set the option "units.{role}".') from None
        units, assumed = ({role: stated}, {}) if stated else ({}, {role: unit} if unit else {})
        return Raster(
            (columns_and_rows[kept] + 0.5) @ placing[:2] + placing[2],
            placing[:2],
            factor * (stored[kept] * raster.scales + raster.offsets),
            [name or "" for name in raster.descriptions],
            Account(str(path), "", units=units, assumed_units=assumed, counts={"cells": int(kept.sum())}),
        )
