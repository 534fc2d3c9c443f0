"""Builds the simulations of a case. Experiments share every part whose table they leave as it is."""

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake_visco as fv
from firedrake_visco.cases import parts, schema
from firedrake_visco.cases.source import Source
from firedrake_visco.materials.properties import NON_NEGATIVE

_FLOW_KEYS = {"flow", "fluid", "wells", "model.gravity"}
_TWO_PHASE_KEYS = {
    "fluid.injected",
    "fluid.resident",
    "flow.initial_saturation",
    "flow.capillary_pressure",
    "flow.saturation_table",
}
_DYNAMIC_KEYS = {"model.damping", "model.spectral_radius"}
_ONE_FLUID_KEYS = {f"fluid.{key}" for key in schema.Fluid.model_fields}
# For each physics, the keys that it needs and those that it cannot use.
_KEYS = {
    "solid": ({"material"}, _FLOW_KEYS | _DYNAMIC_KEYS),
    "dynamic": ({"material", "material.density"}, _FLOW_KEYS),
    "single-phase": ({"flow", "fluid"}, _DYNAMIC_KEYS | _TWO_PHASE_KEYS | {"fluid.relative_permeability"}),
    "two-phase": ({"flow", "fluid.injected", "fluid.resident"}, _DYNAMIC_KEYS | _ONE_FLUID_KEYS),
}


class Builder:
    """Keeps what it has built, so that an unknown is the same object in every experiment."""

    def __init__(self, source: Source, comm: Any) -> None:
        self._source, self._comm, self._built = source, comm, list[tuple[str, Any, Any]]()

    def simulation(self, case: schema.Case) -> Any:
        """The simulation of one experiment."""
        source, physics = self._source, case.model.physics
        needed, refused = _KEYS[physics]
        for key in sorted(refused):
            if _is_given(case, key):
                raise source.error(key, f'model.physics is "{physics}", which has no use for this. Remove one.')
        for key in sorted(needed):
            if not _is_given(case, key):
                raise source.error(key, f'this is missing, and the physics "{physics}" needs it.')
        with source.at("time"):
            times = parts.times_of(case.time)
        with source.at("solver"):
            solver = fv.Solver(**case.solver.given())
        with source.at("sensors"):
            sensors = case.sensors and parts.sensors_of(case.sensors)
        mesh = self._part("mesh", (case.mesh, case.regions), lambda: self._mesh(case))
        if isinstance(sensors, str):
            with source.at("sensors.on"):
                mesh.boundary(sensors)
        with source.at(""):
            return fv.Simulation(self._model(case, mesh), times, sensors, solver)

    def _part(self, key: str, table: Any, build: Callable[[], Any]) -> Any:
        for known_key, known_table, part in self._built:
            if (known_key, known_table) == (key, table):
                return part
        with self._source.at(key):
            self._built.append((key, table, build()))
        return self._built[-1][2]

    def _mesh(self, case: schema.Case) -> Any:
        mesh = parts.mesh_of(case.mesh, self._comm)
        for name, box in case.regions.items():
            with self._source.at(f"regions.{name}"):
                mesh.add_region(name, **box.given())
        return mesh

    def _model(self, case: Any, mesh: Any) -> Any:
        material = case.material and self._part(
            "material", case.material, lambda: parts.material_of(case.material, case, mesh)
        )
        boundaries = {
            name: self._part(f"boundary.{name}", table, partial(parts.conditions_of, table))
            for name, table in case.boundary.items()
        }
        for name, table in case.boundary.items():
            if table.displacement and _listed_axes(self._source, name) not in (0, mesh.dimension):
                raise self._source.error(
                    f"boundary.{name}.displacement", f"give {mesh.dimension} components, as the mesh has."
                )
        options = parts.values_of(case.model, case, mesh, "physics", "damping") | {"boundaries": boundaries}
        if "body_force" in options:
            options["body_force"] = self._part(
                "model.body_force", case.model.body_force, lambda: fv.BodyForce(options["body_force"])
            )
        if case.model.physics == "solid":
            return fv.Solid(mesh, material, **options)
        if case.model.physics == "dynamic":
            return fv.DynamicSolid(mesh, material, **options, **self._inertia(case, mesh))
        return self._porous(case, mesh, material, options)

    def _inertia(self, case: Any, mesh: Any) -> dict[str, Any]:
        density = parts.values_of(case.material, case, mesh)["density"]
        found = {
            "density": self._part("material", case.material.density, lambda: fv.Property(density, "density", "kg/m^3"))
        }
        for key, value in parts.values_of(case.model.damping or schema.Damping(), case, mesh).items():
            unit, table = {"mass": "1/s", "stiffness": "s"}[key], getattr(case.model.damping, key)
            found[f"{key}_damping"] = self._part(
                f"model.damping.{key}", table, partial(fv.Property, value, key, unit, NON_NEGATIVE)
            )
        return found

    def _porous(self, case: Any, mesh: Any, material: Any, options: dict[str, Any]) -> Any:
        with self._source.at("flow"):
            values = parts.values_of(case.flow, case, mesh, "capillary_pressure", "saturation_table")
            *curves, capillary = parts.saturation_curves(case.flow)
        options |= {
            key: values.pop(key) for key in ("stabilization", "initial_pressure", "initial_saturation") if key in values
        }
        pores = self._part("flow", case.flow, lambda: fv.PoreSpace(**values))
        options["wells"] = {
            name: self._part(f"wells.{name}", table, partial(parts.well_of, table))
            for name, table in case.wells.items()
        }

        def fluid(key: str, table: schema.Fluid, curve: Any = None) -> Any:
            return self._part(
                key, (table, case.flow.saturation_table), lambda: parts.fluid_of(table, case, mesh, curve)
            )

        if case.model.physics == "single-phase":
            return fv.SinglePhase(mesh, material, pores, fluid("fluid", case.fluid), **options)
        fluids = [
            fluid(f"fluid.{name}", getattr(case.fluid, name), curve)
            for name, curve in zip(("injected", "resident"), curves, strict=True)
        ]
        return fv.TwoPhase(mesh, material, pores, *fluids, capillary_pressure=capillary, **options)


def _is_given(table: Any, key: str) -> bool:
    first, _, rest = key.partition(".")
    return first in table.given() and (not rest or _is_given(getattr(table, first), rest))


def _listed_axes(source: Source, name: str) -> int:
    """How many components a boundary's displacement has, if it is written as a list."""
    written = source.table.get("boundary", {}).get(name, {}).get("displacement")
    return len(written) if isinstance(written, list) else 0
