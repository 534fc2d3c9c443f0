"""From a case's tables to properties, materials, fluids and sensors."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import firedrake_visco as fv
from firedrake_visco.cases import curves, schema
from firedrake_visco.common.constants import WATER_VISCOSITY
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.accounts import Account, record
from firedrake_visco.files.data.eclipse import read_cell_property
from firedrake_visco.files.data.observations import read_stations
from firedrake_visco.files.data.observations.positions import Surface
from firedrake_visco.files.data.reservoirs.maps import is_map
from firedrake_visco.models.flow.pores import Fluid
from firedrake_visco.models.geometry.sites import GaussPoints
from firedrake_visco.models.heat import Heat
from firedrake_visco.models.materials.catalog import classical_law, likeliest_law
from firedrake_visco.models.materials.own_laws import run_code
from firedrake_visco.models.materials.properties import Cells, from_plain
from firedrake_visco.models.materials.series.presets import PRESETS
from firedrake_visco.models.meshes.ground import ground_heights
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.recording.sensors import Sensors
from firedrake_visco.models.rock.momentum import displacement_field, gauss_degree

# The properties that are no scalars, with their tensor ranks.
_RANKS = {"stiffness": 2, "body_force": 1}
# The laws that the law "neural" can start from, with no memory and with one. Its keys say which.
_BRANCHED_LAWS = ("maxwell", "standard-linear-solid", "generalized-maxwell", "burgers")
_LAWS_IN_SERIES = ("in-series", *reversed(PRESETS))
# What a site may add to a law from a file.
_SITE_KEYS = ("temperature", "reference_temperature", "activation_energy")

logger = logging.getLogger("firedrake_visco")


def values_of(
    table: schema.Table, case: schema.Case, mesh: Mesh, without: Sequence[str] = (), within: np.ndarray | None = None
) -> dict[str, Any]:
    """The keys that a table sets, with each property as the library takes it. Fields begin `within` a mask of cells."""
    return {key: _property(key, value, case, mesh, within) for key, value in table.given_except(*without).items()}


def _property(key: str, value: object, case: schema.Case, mesh: Mesh, within: np.ndarray | None) -> object:
    if isinstance(value, list) and value and isinstance(value[0], schema.Table):
        return [values_of(item, case, mesh, within=within) for item in value]
    if not isinstance(value, dict):
        return value
    if "file" in value and "keyword" not in value:
        return _map_property(key, value, mesh, within)
    if "file" in value:
        return _keyword_property(key, value["file"], value["keyword"], mesh)
    if key == "temperature" and "gradient" in value:
        level = mesh.bounds[1, -1] if value["level"] is None else value["level"]
        return fv.Cells(value["value"] + value["gradient"] * (level - mesh.cell_centers[:, -1]))
    kind = next(iter(value))
    if kind not in ("cells", "points"):
        return from_plain(value)
    entries = np.array(value[kind], dtype=object)
    if entries.ndim == _RANKS.get(key, 0):
        # One value, to start a field from.
        count = len(mesh.cell_centers) if kind == "cells" else _count_points(case, mesh)
        if kind == "cells" and within is not None:
            count = int(within.sum())
        return from_plain({kind: np.broadcast_to(entries, (count, *entries.shape))})
    return from_plain(value)


def _map_property(key: str, table: dict[str, Any], mesh: Mesh, within: np.ndarray | None) -> Cells:
    """The values of a map over the centres of the cells. A table's column is by default named as the `key` is."""
    if mesh.dimension != 3 or not is_map(table["file"]):
        raise InputError(
            f"{key} comes from a map, which needs a 3D mesh and a raster or a table. A simulator's file is written "
            '{ file = "NAME", keyword = "PERMX" }.'
        )
    column = table.get("column", key)
    options = table.get("options", {}) | {"column": column}
    if "unit" in table:
        options["units"] = options.get("units", {}) | {column: table["unit"]}
    centers = mesh.cell_centers if within is None else mesh.cell_centers[within]
    return fv.Cells(fv.read_map(table["file"], centers, table["si_unit"], **options))


def _keyword_property(key: str, file: str, keyword: str | list[str], mesh: Mesh) -> Cells:
    """From a reservoir simulator's file. A list of keywords gives one value for each axis."""
    if not mesh.is_grid:
        raise InputError(f"{key} comes from a keyword file, which needs a built-in grid.")
    counts = [len(edges) - 1 for edges in mesh.edges]
    if mesh.dimension == 1:
        # A column is read as a section that is one cell wide.
        counts = [1, *counts]
    columns = [read_cell_property(file, name, counts) for name in np.ravel(keyword)]
    values = np.transpose(columns)
    return fv.Cells(values if isinstance(keyword, list) else values[:, 0])


def _count_points(case: schema.Case, mesh: Mesh) -> int:
    degree = gauss_degree(mesh, displacement_field(mesh, case.model.degree).degree)
    return int(mesh.comm.allreduce(len(GaussPoints(mesh, degree).cells)))


def material_of(
    table: schema.Material, case: schema.Case, mesh: Mesh, within: np.ndarray | None = None
) -> torch.nn.Module:
    """A classical law, a neural one that starts from it, or a law from a file."""
    values = values_of(table, case, mesh, without=("law", "density", "network"), within=within)
    if table.network is not None and table.law not in schema.NEURAL_LAWS:
        raise InputError(f'network belongs to a neural law, but the law is "{table.law}".')
    if table.law == "trained":
        return _trained_law(values, has_heat=case.heat is not None)
    if table.law in schema.NEURAL_LAWS:
        return _neural_law(table, values, mesh)
    return classical_law(table.law, values)


def _trained_law(values: dict[str, Any], has_heat: bool) -> torch.nn.Module:
    if "file" not in values or not set(values) <= {"file", "code", *_SITE_KEYS}:
        raise InputError(
            f'The law "trained" takes a file, and nothing else but code, density, {", ".join(_SITE_KEYS)}.'
        )
    file = values.pop("file")
    if "code" in values:
        run_code(Path(values.pop("code")))
    law = fv.load_law(file, **values)
    record(Account(file, "a law", notes=[f"its kind is {type(law).__name__}"]))
    classical = getattr(law, "classical", law)
    fitted_at = getattr(classical, "reference_temperature", None)
    if fitted_at is not None and "temperature" not in values and not has_heat:
        logger.warning("%s holds at %.0f K. For another temperature of the rock, give it.", file, fitted_at.max())
    return law


def _neural_law(table: schema.Material, values: dict[str, object], mesh: Mesh) -> torch.nn.Module:
    network = table.network or schema.Network()
    options = network.given_except("isotropic")
    if table.law == "neural-stress":
        return fv.NeuralStress(classical_law("anisotropic", values).stiffness, **options)
    classical = likeliest_law([*_BRANCHED_LAWS, *_LAWS_IN_SERIES], values)
    if table.law == "neural" and classical in _LAWS_IN_SERIES:
        if not network.isotropic:
            raise InputError("A network beside mechanisms in series is always isotropic. Remove network.isotropic.")
        return fv.NeuralCreep(classical_law(classical, values), **options)
    if table.law == "neural":
        is_isotropic = network.isotropic
    else:
        classical = "maxwell"
        is_isotropic = network.given().get("isotropic", False)
    # A column carries all six components of stress.
    dimension = 2 if mesh.dimension == 2 else 3
    return fv.Neural(classical_law(classical, values), dimension=None if is_isotropic else dimension, **options)


def fluid_of(table: schema.Fluid, case: schema.Case, mesh: Mesh, curve: curves.Curves = None) -> Fluid:
    """`curve` is a relative permeability from a saturation table."""
    is_water = case.model.physics == "single-phase" and case.flow is not None and case.flow.conductivity is not None
    values = {"viscosity": WATER_VISCOSITY} if is_water else {}
    values |= table.given_except("relative_permeability", "injected", "resident")
    law = curves.relative_permeability(table.relative_permeability, curve, lambda law: values_of(law, case, mesh))
    return fv.Fluid(**values, relative_permeability=law)


def heat_of(table: schema.Heat, case: schema.Case, mesh: Mesh) -> Heat:
    """A geothermal gradient goes to the balance as such, so that it is at rest."""
    initial = table.initial
    if isinstance(initial, dict) and "gradient" in initial:
        values = values_of(table, case, mesh, without=("initial",))
        return Heat(**values, initial=initial["value"], gradient=initial["gradient"], level=initial["level"])
    return Heat(**values_of(table, case, mesh))


def surface_of(mesh: Mesh) -> dict[str, Surface]:
    """The option that puts a table's stations on the ground, if they have no z and the mesh needs one."""
    return {"surface": partial(ground_heights, mesh)} if mesh.dimension == 3 else {}


def sensors_of(table: schema.Sensors, mesh: Mesh) -> Sensors:
    """On a boundary, at points, or at the stations of a file. The quantities of wells need none of these."""
    places = table.given_except("options", "quantities", "to")
    if len(places) > 1 or not (places or table.quantities):
        raise InputError("give one of on, points and file.")
    at = next(iter(places.values()), None)
    if table.file:
        options: dict[str, Any] = surface_of(mesh) | table.options
        points, names = read_stations(table.file, **options)
        at = points
        if names is not None and len(set(names)) == len(names):
            at = dict(zip(names, points, strict=True))
    return fv.Sensors(at, table.quantities, to=table.to)
