"""From a case's tables to meshes, times, materials, fluids, boundaries and wells."""

from typing import Any

import numpy as np
import torch

import firedrake_visco as fv
from firedrake_visco.cases import schema
from firedrake_visco.errors import InputError
from firedrake_visco.data.eclipse import read_cell_property, read_saturation_table
from firedrake_visco.data.observations import read_points
from firedrake_visco.data.series import read_series
from firedrake_visco.materials.catalog import classical_law
from firedrake_visco.materials.properties import from_plain

_RANKS = {"stiffness": 2, "body_force": 1}


def mesh_of(table: schema.Mesh, comm: Any) -> Any:
    """A grid, or a Gmsh file."""
    if table.file is not None and not table.given("file", "thickness"):
        return fv.read_mesh(table.file, thickness=table.thickness, comm=comm)
    if table.file is not None or table.size is None or table.cells is None:
        raise InputError("give either file, or size and cells.")
    return fv.grid(**table.given(), comm=comm)


def times_of(table: schema.Time) -> np.ndarray:
    """From zero, with each step `growth` times as long as the one before."""
    if table.times is not None and not table.given("times", "start"):
        return np.array(table.times if table.times[:1] == [0] else [0, *table.times])
    if table.times is not None or table.end is None or table.steps is None:
        raise InputError("give either end and steps, or times.")
    if table.growth == 1:
        return np.linspace(0, table.end, table.steps + 1)
    if abs(table.steps * np.log10(table.growth)) > 12:
        raise InputError("growth makes the longest step over 1e12 times the shortest. Bring it nearer to 1.")
    ends = np.cumsum(table.growth ** np.arange(table.steps))
    return np.append(0, ends / ends[-1] * table.end)


def values_of(table: schema.Table, case: schema.Case, mesh: Any, *without: str) -> dict[str, Any]:
    """The keys that a table sets, with each property as the library takes it."""
    return {key: _property(key, value, case, mesh) for key, value in table.given(*without).items()}


def _property(key: str, value: Any, case: schema.Case, mesh: Any) -> Any:
    if isinstance(value, list) and value and isinstance(value[0], schema.Table):
        return [values_of(item, case, mesh) for item in value]
    if not isinstance(value, dict):
        return value
    if "file" in value:
        if not mesh.is_grid or case.mesh.cells is None:
            raise InputError(f"{key} comes from a keyword file, which needs a built-in grid.")
        names = np.ravel(value["keyword"])
        columns = np.transpose([read_cell_property(value["file"], name, case.mesh.cells) for name in names])
        return fv.Cells(columns if isinstance(value["keyword"], list) else columns[:, 0])
    (kind, entries), rank = next(iter(value.items())), _RANKS.get(key, 0)
    if kind in ("cells", "points") and np.array(entries, dtype=object).ndim == rank:
        # One value, to start a field from.
        count = len(mesh.cell_centers) * (1 if kind == "cells" else _points_in_a_cell(case, mesh))
        value = {
            kind: np.broadcast_to(np.array(entries, dtype=object), (count, *np.array(entries, dtype=object).shape))
        }
    return from_plain(value)


def _points_in_a_cell(case: schema.Case, mesh: Any) -> int:
    if mesh.domain.ufl_cell().is_simplex:
        return 1 if case.model.degree == 1 else mesh.dimension + 1
    return ((case.model.degree or 1) + 1) ** mesh.dimension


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
    return fv.Neural(classical_law(start, values), dimension=None if isotropic else mesh.dimension, **options)


def fluid_of(table: schema.Fluid, case: schema.Case, mesh: Any, curve: Any = None) -> Any:
    """`curve` is a relative permeability from a saturation table."""
    if table.viscosity is None:
        raise InputError("viscosity is missing. Add it.")
    if (law := table.relative_permeability) is not None:
        listed = {"saturation", "values"} & set(law.given())
        if curve is not None or (listed and set(law.given()) != {"saturation", "values"}):
            raise InputError(
                "relative_permeability is a Corey law, or saturation and values, or flow.saturation_table."
            )
        curve = fv.Curve(**law.given()) if listed else fv.Corey(**values_of(law, case, mesh))
    return fv.Fluid(**table.given("relative_permeability", "injected", "resident"), relative_permeability=curve)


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


def conditions_of(table: schema.Boundary) -> list[Any]:
    """All that one boundary's table asks for."""
    history = table.history and fv.History(*_series(table.history, ""))
    kinds = {
        "traction": fv.Traction,
        "normal_pressure": fv.NormalPressure,
        "pressure": fv.PorePressure,
        "inflow": fv.Inflow,
    }
    found = [kinds[key](value, history) for key, value in table.given().items() if key in kinds]
    if table.pressure is not None and table.inflow is not None:
        raise InputError("give either pressure or inflow.")
    if table.displacement is not None:
        found.append(fv.Displacement(**table.displacement.given(), history=history))
    return found + [fv.Roller()] * table.roller


def well_of(table: schema.Well) -> Any:
    """A well with a steady control, or a schedule."""
    values = table.given()
    if table.along is not None and len({len(point) for point in table.along}) != 1:
        raise InputError("along is two points, with the same number of coordinates.")
    for key, unit in (("rate", "m^3/s"), ("bottom_hole_pressure", "Pa")):
        if (series := values.get(key)) is not None:
            steady = set(series.given()) == {"values"} and len(series.values) == 1
            values[key] = series.values[0] if steady else fv.Schedule(*_series(series, unit))
    return fv.Well(**values)


def sensors_of(table: schema.Sensors) -> Any:
    """A boundary's name, or points."""
    if len(given := table.given("options")) != 1:
        raise InputError("give one of on, points and file.")
    return read_points(table.file, **table.options) if table.file else next(iter(given.values()))


def _series(table: schema.Series, unit: str) -> tuple[Any, Any]:
    if table.file is not None and not table.given("file", "options"):
        return read_series(table.file, unit, **table.options)
    if set(table.given()) != {"times", "values"}:
        raise InputError("a series in time has either times and values, or a file.")
    return table.times, table.values
