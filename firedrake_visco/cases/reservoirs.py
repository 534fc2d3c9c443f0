"""From a case's tables to the mesh around a reservoir, and to its simulator's pressures."""

from typing import Any

import firedrake_visco as fv
from firedrake_visco.cases import schema
from firedrake_visco.cases.source import Source
from firedrake_visco.errors import InputError

MESH_KEYS = ("around", "units", "cell_size", "reservoir_layers", "layers", "compartments", "ground")


def mesh_of(table: schema.Mesh, source: Source, comm: Any) -> Any:
    """The rock around the grid that the table names."""
    if misplaced := list(table.given_except(*MESH_KEYS)):
        raise source.error(f"mesh.{misplaced[0]}", "mesh.around has no use for this. Remove one.")
    with source.at("mesh.around"):
        reservoir = fv.read_reservoir(table.around, table.units)
    layers = {}
    for name, horizon in table.layers.items():
        with source.at(f"mesh.layers.{name}"):
            layers[name] = _top_of(horizon)
    return fv.mesh_around(reservoir, **table.given_except("around", "units", "layers"), layers=layers, comm=comm)


def restart_file(case: schema.Case, source: Source) -> str | None:
    """The simulator's file of pressures, if the case names one."""
    files = {name: table.file for name, table in case.pressure.items() if table.file is not None}
    for name in files:
        if case.mesh.around is None or name != "reservoir":
            message = "a simulator's file needs mesh.around, and belongs under [pressure.reservoir]."
            raise source.error(f"pressure.{name}.file", f"{message} For a series in time, write change.file.")
    return files.get("reservoir")


def _top_of(table: schema.Horizon) -> Any:
    """A depth, or points with z up."""
    if set(table.given()) == {"depth"}:
        return table.depth
    if table.file is None or table.depth is not None:
        raise InputError("give either the depth of the layer's top, or a file of points on it.")
    points = fv.read_points(table.file, **table.options)
    if points.shape[1] != 3:
        raise InputError(f"{table.file}: a horizon needs the columns x, y and z.")
    # Horizons are exported with either sign. One that lies wholly below the datum shows which.
    if points[:, 2].min() < 0 < points[:, 2].max():
        raise InputError(
            f"{table.file}: z has both signs, so it may be a depth or a height. Cut it to below the datum."
        )
    points[:, 2] = -abs(points[:, 2])
    return points
