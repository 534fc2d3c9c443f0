"""From a case's tables to the mesh around a reservoir, to its pressures and to its faults."""

import numpy as np
from mpi4py.MPI import Comm

import firedrake_visco as fv
from firedrake_visco.cases import schema
from firedrake_visco.cases.source import Source
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.reservoirs.horizons import read_horizon
from firedrake_visco.files.data.reservoirs.maps import is_map
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.recording.faults.faults import Faults

_READERS_KEYS = ("around", "units", "depth", "options")
MESH_KEYS = (*_READERS_KEYS, "cell_size", "reservoir_layers", "layers", "compartments", "ground")


def mesh_of(table: schema.Mesh, source: Source, comm: Comm) -> Mesh:
    """The rock around the grid that the table names."""
    if misplaced := list(table.given_except(*MESH_KEYS, *(["thickness"] if is_map(table.around) else []))):
        raise source.error(f"mesh.{misplaced[0]}", "mesh.around has no use for this. Remove one.")
    with source.at("mesh.depth"):
        depth = None if table.depth is None else top_of(table.depth, table.ground)
    with source.at("mesh.around"):
        given = {"depth": depth, "thickness": table.given().get("thickness")} | (
            {"units": table.units} if table.units else {}
        )
        reservoir = fv.read_reservoir(table.around, **table.options | given)
    layers = {}
    for name, horizon in table.layers.items():
        with source.at(f"mesh.layers.{name}"):
            layers[name] = top_of(horizon, table.ground)
    return fv.mesh_around(
        reservoir, **table.given_except(*_READERS_KEYS, "thickness", "layers"), layers=layers, comm=comm
    )


def restart_file(case: schema.Case, source: Source) -> list[str] | None:
    """The simulator's files or the maps of pressures, if the case names any."""
    files = {name: table.file for name, table in case.pressure.items() if table.file is not None}
    for name in files:
        if case.mesh.around is None or name != "reservoir":
            message = (
                "a simulator's file or a map of pressures needs mesh.around, and belongs under [pressure.reservoir]."
            )
            raise source.error(f"pressure.{name}.file", f"{message} For a series in time, write change.file.")
    return files.get("reservoir")


def faults_of(case: schema.Case) -> Faults | None:
    """Without a friction of their own, they have that of [mohr_coulomb]."""
    if case.faults is None:
        return None
    given = case.faults.given_except("file", "options")
    if misplaced := sorted(case.faults.options.keys() & {"points", "friction", "patch"}):
        raise InputError(f'"{misplaced[0]}" is no option of the table. Remove it from options.')
    if case.mohr_coulomb is not None:
        given = {"friction": case.mohr_coulomb.friction} | given
    return fv.Faults(case.faults.file, **given, **case.faults.options)


def top_of(table: schema.Horizon, ground: float) -> float | np.ndarray:
    """A depth, or points with z up."""
    if table.depth is not None and not table.given_except("depth"):
        return table.depth
    if table.file is None or table.depth is not None:
        raise InputError("give either the depth of the layer's top, or a file of points on it.")
    if misplaced := sorted(table.options.keys() & {"ground", "positive"}):
        raise InputError(
            f'"{misplaced[0]}" is no option of the table. Put "positive" beside "file", "ground" in [mesh].'
        )
    return read_horizon(table.file, ground, table.positive, **table.options)
