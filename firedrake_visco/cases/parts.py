"""From a case's tables to properties, materials, fluids and sensors."""

from typing import Any

import numpy as np
import torch

import firedrake_visco as fv
from firedrake_visco.cases import schema
from firedrake_visco.constants import WATER_VISCOSITY
from firedrake_visco.data.eclipse import read_cell_property, read_saturation_table
from firedrake_visco.data.observations import read_stations
from firedrake_visco.errors import InputError
from firedrake_visco.geometry.sites import GaussPoints
from firedrake_visco.materials.catalog import classical_law
from firedrake_visco.materials.properties import from_plain
from firedrake_visco.rock.skeleton import displacement_field, gauss_degree

_RANKS = {"stiffness": 2, "body_force": 1}


def values_of(table: schema.Table, case: schema.Case, mesh: Any, *without: str) -> dict[str, Any]:
    """The keys that a table sets, with each property as the library takes it."""
    return {key: _property(key, value, case, mesh) for key, value in table.given(*without).items()}


def _property(key: str, value: Any, case: schema.Case, mesh: Any) -> Any:
    if isinstance(value, list) and value and isinstance(value[0], schema.Table):
        return [values_of(item, case, mesh) for item in value]
    if not isinstance(value, dict):
        return value
    if "file" in value:
        if not mesh.is_grid:
            raise InputError(f"{key} comes from a keyword file, which needs a built-in grid.")
        names = np.ravel(value["keyword"])
        counts = [1] * (mesh.dimension == 1) + [
            (len(edges) - 1) // (1 if isinstance(mesh.parents, slice) else 2) for edges in mesh.edges
        ]
        columns = np.transpose([read_cell_property(value["file"], name, counts) for name in names])[mesh.parents]
        return fv.Cells(columns if isinstance(value["keyword"], list) else columns[:, 0])
    (kind, entries) = next(iter(value.items()))
    rank = _RANKS.get(key, 0)
    if kind in ("cells", "points") and np.array(entries, dtype=object).ndim == rank:
        # One value, to start a field from.
        count = len(mesh.cell_centers) if kind == "cells" else _count_points(case, mesh)
        value = {
            kind: np.broadcast_to(np.array(entries, dtype=object), (count, *np.array(entries, dtype=object).shape))
        }
    elif kind == "cells" and not isinstance(mesh.parents, slice):
        value = {kind: np.array(entries)[mesh.parents]}
    return from_plain(value)


def _count_points(case: schema.Case, mesh: Any) -> int:
    degree = gauss_degree(mesh, displacement_field(mesh, case.model.degree).degree)
    return int(mesh.comm.allreduce(len(GaussPoints(mesh, degree).cells)))


def material_of(table: schema.Material, case: schema.Case, mesh: Any) -> torch.nn.Module:
    """A classical law, a neural one that starts from it, or a law from a file."""
    values = values_of(table, case, mesh, "law", "density", "network")
    if table.network is not None and not table.law.startswith("neural"):
        raise InputError(f'network belongs to a neural law, but the law is "{table.law}".')
    if table.law == "trained":
        if set(values) != {"file"}:
            raise InputError('The law "trained" takes a file, and nothing else but density.')
        return fv.load_law(values["file"])
    if not table.law.startswith("neural"):
        return classical_law(table.law, values)
    network = table.network or schema.Network()
    options = network.given("isotropic")
    if table.law == "neural-stress":
        return fv.NeuralStress(classical_law("anisotropic", values).stiffness, **options)
    kinds = {"branches": "generalized-maxwell", "branch_modulus": "standard-linear-solid", "kelvin_modulus": "burgers"}
    start = next((law for key, law in kinds.items() if key in values and table.law == "neural"), "maxwell")
    isotropic = network.isotropic and (table.law == "neural" or "isotropic" in network.given())
    # A column carries all six components of stress.
    dimension = 2 if mesh.dimension == 2 else 3
    return fv.Neural(classical_law(start, values), dimension=None if isotropic else dimension, **options)


def fluid_of(table: schema.Fluid, case: schema.Case, mesh: Any, curve: Any = None) -> Any:
    """`curve` is a relative permeability from a saturation table."""
    is_water = case.model.physics == "single-phase" and case.flow is not None and case.flow.conductivity is not None
    if table.viscosity is None and not is_water:
        raise InputError("viscosity is missing. Add it.")
    if (law := table.relative_permeability) is not None:
        listed = {"saturation", "values"} & set(law.given())
        if curve is not None or (listed and set(law.given()) != {"saturation", "values"}):
            raise InputError(
                "relative_permeability is a Corey law, or saturation and values, or flow.saturation_table."
            )
        curve = fv.Curve(**law.given()) if listed else fv.Corey(**values_of(law, case, mesh))
    values = {"viscosity": WATER_VISCOSITY} | table.given("relative_permeability", "injected", "resident")
    return fv.Fluid(**values, relative_permeability=curve)


def saturation_curves(table: schema.Flow) -> tuple[Any, Any, Any]:
    """The injected and the resident fluid's relative permeability, and the capillary pressure; each may be None."""
    capillary = table.capillary_pressure and fv.Curve(**table.capillary_pressure.given())
    if (file := table.saturation_table) is None:
        return None, None, capillary
    saturation, injected, resident, pressure = read_saturation_table(file.file, file.keyword, file.units)
    if capillary is None and pressure.any():
        # SWOF lists the resident oil's pressure less the injected water's.
        capillary = fv.Curve(saturation, -pressure if file.keyword.upper() == "SWOF" else pressure)
    return fv.Curve(saturation, injected), fv.Curve(1 - saturation[::-1], resident[::-1]), capillary


def sensors_of(table: schema.Sensors) -> Any:
    """On a boundary, at points, or at the stations of a file. The quantities of wells need none of these."""
    places = table.given("options", "quantities", "to")
    if len(places) > 1 or not (places or table.quantities):
        raise InputError("give one of on, points and file.")
    at = next(iter(places.values()), None)
    if table.file:
        points, names = read_stations(table.file, **table.options)
        at = points
        if names is not None and len(set(names)) == len(names):
            at = dict(zip(names, points, strict=True))
    return fv.Sensors(at, table.quantities, to=table.to)
