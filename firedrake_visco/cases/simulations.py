"""Builds the simulations of a case. Experiments share every part whose table they leave as it is."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import firedrake_visco as fv
from firedrake_visco.cases import causes, grids, parts, schema
from firedrake_visco.cases.physics import check_keys
from firedrake_visco.cases.source import Source
from firedrake_visco.constants import GRAVITY, WATER_DENSITY
from firedrake_visco.errors import InputError
from firedrake_visco.geometry.sites import Sites
from firedrake_visco.materials.learned import Learned
from firedrake_visco.materials.properties import FRACTION, NON_NEGATIVE
from firedrake_visco.meshes.refinement import refined

_MODEL_KEYS_UNDER_FLOW = ("stabilization", "initial_pressure", "initial_head", "initial_saturation", "integrator")


class Builder:
    """Keeps what it has built, so that experiments share their mesh and their parameters.

    It can build a case more finely than it is written: with each step, or each cell, cut in two.
    """

    def __init__(self, source: Source, comm: Any, halves_steps: bool = False, halves_cells: bool = False) -> None:
        self._source = source
        self._comm = comm
        self._halves_steps = halves_steps
        self._halves_cells = halves_cells
        self._built: list[tuple[str, Any, Any]] = []

    def like(self, coarse: Any, case: schema.Case) -> Any:
        """The simulation of an experiment, with the values that its `coarse` one has now."""
        fine = self.simulation(case)
        for key, parameter in fine.parameters.items():
            values = coarse.parameters[key].data
            variation = getattr(parameter, "variation", "uniform")
            if self._halves_cells and variation == "points":
                raise self._source.error(
                    key, "a property by Gauss point has no values on a finer mesh. Give it by cell."
                )
            parameter.data.copy_(values[fine.model.mesh.parents] if variation == "cells" else values)
        for key, law in fine.model.laws.items():
            if isinstance(law, Learned):
                law.training_state = coarse.model.laws[key].training_state
        return fine

    def simulation(self, case: schema.Case) -> Any:
        """The simulation of one experiment."""
        source = self._source
        check_keys(case, source)
        with source.at("time"):
            times = grids.times_of(case.time)
        if self._halves_steps:
            times = np.sort([*times, *(times[1:] + times[:-1]) / 2])
        with source.at("solver"):
            solver = fv.Solver(**case.solver.given())
        with source.at("sensors"):
            sensors = case.sensors and list(map(parts.sensors_of, case.sensors))
        mesh = self._part("mesh", (case.mesh, case.regions), lambda: self._mesh(case))
        for table in case.sensors or ():
            if table.on is not None:
                with source.at("sensors.on"):
                    mesh.boundary(table.on)
        with source.at(""):
            return fv.Simulation(self._model(case, mesh), times, sensors or None, solver)

    def _part(self, key: str, table: Any, build: Callable[[], Any]) -> Any:
        for known_key, known_table, part in self._built:
            if (known_key, known_table) == (key, table):
                return part
        with self._source.at(key):
            self._built.append((key, table, build()))
        return self._built[-1][2]

    def _mesh(self, case: schema.Case) -> Any:
        mesh = grids.mesh_of(case.mesh, self._source, self._comm)
        for name, box in case.regions.items():
            with self._source.at(f"regions.{name}"):
                mesh.add_region(name, **box.given())
        if not self._halves_cells:
            return mesh
        fine = refined(mesh)
        found, cells = Sites(mesh).locate(fine.cell_centers)
        fine.parents = mesh.comm.allreduce(np.bincount(found, mesh.cell_numbers[cells], len(fine.cell_centers))).astype(
            int
        )
        fine.regions = {name: inside[fine.parents] for name, inside in mesh.regions.items()}
        return fine

    def _model(self, case: Any, mesh: Any) -> Any:
        laws = {
            name: self._part(key, table, partial(parts.material_of, table, case, mesh))
            for name, (key, table) in _material_tables(case).items()
        }
        material = laws if case.materials else laws.get("default")
        boundaries = {
            name: self._part(f"boundary.{name}", table, partial(causes.conditions_of, table))
            for name, table in case.boundary.items()
        }
        for name, table in case.boundary.items():
            if table.displacement and _listed_axes(self._source, name) not in (0, mesh.dimension):
                raise self._source.error(
                    f"boundary.{name}.displacement", f"give {mesh.dimension} components, as the mesh has."
                )
        options = parts.values_of(case.model, case, mesh, "physics", "damping") | {"boundaries": boundaries}
        options["pressure"] = {
            name: self._part(f"pressure.{name}", table, partial(causes.pressure_of, table))
            for name, table in case.pressure.items()
        }
        if "body_force" in options:
            options["body_force"] = self._part(
                "model.body_force", case.model.body_force, lambda: fv.BodyForce(options["body_force"])
            )
        if case.model.physics not in ("solid", "dynamic"):
            return self._porous(case, mesh, material, options)
        options.pop("gravity", None)
        options |= self._pore_fluid(case, mesh, case.model.gravity or 0.0)
        if case.model.physics == "solid":
            return fv.Solid(mesh, material, **options)
        return fv.DynamicSolid(mesh, material, **options, **self._inertia(case, mesh))

    def _pore_fluid(self, case: Any, mesh: Any, gravity: float) -> dict[str, Any]:
        """What prescribed pressures need where no flow is solved."""
        if not case.pressure:
            return {}
        flow = case.flow or schema.Flow()
        density = case.fluid.density if case.fluid and case.fluid.density is not None else WATER_DENSITY
        weight = density * (gravity or GRAVITY)
        head = flow.initial_head
        if weight <= 0:
            raise self._source.error("fluid.density", f"this must be positive, but is {density:g}.")
        if flow.initial_pressure is not None:
            if head is not None:
                raise self._source.error("flow", "give either initial_pressure or initial_head.")
            head = mesh.bounds[1, -1] + flow.initial_pressure / weight

        def coefficient() -> Any:
            return fv.Property(
                parts.values_of(flow, case, mesh).get("biot_coefficient", 1.0), "biot_coefficient", "", FRACTION
            )

        biot_coefficient = self._part("flow.biot_coefficient", flow.biot_coefficient, coefficient)
        return {"biot_coefficient": biot_coefficient, "fluid_weight": weight, "initial_head": head}

    def _inertia(self, case: Any, mesh: Any) -> dict[str, Any]:
        tables = {name: table for name, (_, table) in _material_tables(case).items()}
        densities = {name: parts.values_of(table, case, mesh)["density"] for name, table in tables.items()}
        given = {name: table.density for name, table in tables.items()}
        found = {"density": self._part("material", given, lambda: _joined_density(densities))}
        for key, value in parts.values_of(case.model.damping or schema.Damping(), case, mesh).items():
            unit = {"mass": "1/s", "stiffness": "s"}[key]
            table = getattr(case.model.damping, key)
            found[f"{key}_damping"] = self._part(
                f"model.damping.{key}", table, partial(fv.Property, value, key, unit, NON_NEGATIVE)
            )
        return found

    def _porous(self, case: Any, mesh: Any, material: Any, options: dict[str, Any]) -> Any:
        with self._source.at("flow"):
            values = parts.values_of(case.flow, case, mesh, "capillary_pressure", "saturation_table")
            *curves, capillary = parts.saturation_curves(case.flow)
        options |= {key: values.pop(key) for key in _MODEL_KEYS_UNDER_FLOW if key in values}
        pores = self._part("flow", case.flow, lambda: fv.PoreSpace(**values))
        options["wells"] = {
            name: self._part(f"wells.{name}", table, partial(causes.well_of, table))
            for name, table in case.wells.items()
        }

        def fluid(key: str, table: schema.Fluid, curve: Any = None) -> Any:
            return self._part(
                key, (table, case.flow.saturation_table), lambda: parts.fluid_of(table, case, mesh, curve)
            )

        if case.model.physics == "single-phase":
            return fv.SinglePhase(mesh, material, pores, fluid("fluid", case.fluid or schema.Fluid()), **options)
        fluids = [
            fluid(f"fluid.{name}", getattr(case.fluid, name), curve)
            for name, curve in zip(("injected", "resident"), curves, strict=True)
        ]
        return fv.TwoPhase(mesh, material, pores, *fluids, capillary_pressure=capillary, **options)


def _material_tables(case: schema.Case) -> dict[str, tuple[str, schema.Material]]:
    """By region, each law's key and table."""
    tables = {"default": ("material", case.material)} if case.material else {}
    return tables | {name: (f"materials.{name}", table) for name, table in case.materials.items()}


def _joined_density(densities: dict[str, Any]) -> Any:
    """The densities of several laws as one property."""
    if list(densities) == ["default"]:
        return fv.Property(densities["default"], "density", "kg/m^3")
    if not all(isinstance(density, float) for density in densities.values()):
        raise InputError("density must be one number for each law, where there are several laws.")
    return fv.Property(fv.Regions(densities), "density", "kg/m^3")


def _listed_axes(source: Source, name: str) -> int:
    """How many components a boundary's displacement has, if it is written as a list."""
    written = source.table.get("boundary", {}).get(name, {}).get("displacement")
    return len(written) if isinstance(written, list) else 0
