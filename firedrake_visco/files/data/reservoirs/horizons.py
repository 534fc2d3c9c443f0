"""The top of a layer, from a raster or a table of points, whose vertical coordinate may be a depth or a height."""

from dataclasses import replace

import numpy as np

from firedrake_visco.common.storage import FilePath
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.accounts import record
from firedrake_visco.files.data.observations.positions import vectors
from firedrake_visco.files.data.observations.roles import AXIS_ROLES
from firedrake_visco.files.data.observations.sensors import choose_by_order
from firedrake_visco.files.data.reservoirs.rasters import is_raster, read_raster
from firedrake_visco.files.data.tables import read_table
from firedrake_visco.files.data.tables.account import account_of
from firedrake_visco.files.data.tables.table import Columns

_HEIGHTS = ("elevation", "height", "altitude")
_DEPTHS = ("depth", "tvdss")


def read_horizon(
    path: FilePath, ground: float, positive: str | None = None, *, columns: Columns | None = None, **options: object
) -> np.ndarray:
    """(points, 3) in m with z up, from a raster, or from a table of x, y and a depth or a height.

    Args:
        ground: The height of the ground in m above the datum.
        positive: "up" or "down". By default the column's name says which, or else the place of the ground.
    """
    if is_raster(path):
        raster = read_raster(path, "z", "m", options if columns is None else {"columns": columns})
        points, name, account = np.hstack([raster.centers, raster.values]), "z", raster.account
    else:
        table = read_table(path, {**AXIS_ROLES, "z": (*_HEIGHTS, *_DEPTHS), "station": ()}, columns, **options)
        choose_by_order(table)
        column = table.find("z")
        if column is None:
            raise InputError(
                f"{path}: a horizon needs the columns x, y and z, elevation or depth. {table.contents('z')}"
            )
        points = vectors(table, "", "xyz")
        table.refuse_markers(column)
        points = points[table.complete_rows(points, reason="a gap")]
        name, account = table.names[column], account_of(table, "", {})
    if (positive or _positive_way(path, name, points[:, 2], ground)) == "down":
        points[:, 2] *= -1
        sign = "the third coordinate is a depth, positive down, and was turned"
    else:
        sign = "the third coordinate is a height, positive up"
    notes = [*account.notes, f"it lies between z = {points[:, 2].min():.6g} and {points[:, 2].max():.6g} m"]
    record(replace(account, content="a horizon", counts={"points": len(points)}, sign=sign, notes=notes))
    return points


def _positive_way(path: FilePath, name: str, values: np.ndarray, ground: float) -> str:
    """The way, "up" or "down", in which the `values` of a column of this name grow."""
    remedy = 'set "positive" beside "file": to "up" for heights, or to "down" for depths.'
    if name in _HEIGHTS:
        if values.mean() > ground:
            raise InputError(
                f'{path}: its column "{name}" is {values.mean():.6g} m on average, which is above the ground at '
                f"{ground:g} m. Correct mesh.ground; or, if the name misleads, {remedy}"
            )
        return "up"
    if name in _DEPTHS:
        # Some programs write depths below the datum as negative numbers.
        return "up" if values.max() <= 0 and -values.mean() > ground else "down"
    if values.max() <= 0:
        return "up"
    if values.min() >= 0 and values.mean() > ground:
        return "down"
    raise InputError(
        f"{path}: z goes from {values.min():.6g} to {values.max():.6g} m, and with the ground at {ground:g} m it may "
        f'be a height or a depth. Name the column "elevation" or "depth"; or {remedy}'
    )
