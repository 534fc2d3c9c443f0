"""Builds the simulations of a case. Experiments share every part whose table they leave as it is."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np
from mpi4py.MPI import Comm

import firedrake_visco as fv
from firedrake_visco.cases import curves, grids, loads, parts, reservoirs, schema, sizes
from firedrake_visco.cases.physics import check_keys, material_tables, weighs_by_laws
from firedrake_visco.cases.source import Source, written_value
from firedrake_visco.cases.validation import Checked
from firedrake_visco.cases.written_units import check_gas_rates
from firedrake_visco.common.constants import GRAVITY, WATER_DENSITY
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.reservoirs.reports import Reports
from firedrake_visco.models.conditions import Load
from firedrake_visco.models.flow.pores import Fluid
from firedrake_visco.models.materials.properties import FRACTION, NON_NEGATIVE, Property, Value
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.model import Model
from firedrake_visco.models.recording.simulation import Simulation
from firedrake_visco.models.rock.initial_stress import InitialStress

_MODEL_KEYS_UNDER_FLOW = (
    *("stabilization", "initial_pressure", "initial_head", "initial_saturation", "integrator"),
    *("temperature", "dissolution", "contact"),
)
Built = TypeVar("Built")


class Builder:
    """Keeps what it has built, so that experiments share their mesh and their parameters."""

    def __init__(self, source: Source, comm: Comm) -> None:
        self._source = source
        self._comm = comm
        # The key, the table and the object of each part.
        self._built: list[tuple[str, object, Any]] = []
        self._unshared: Mapping[str, object] = {}

    def simulation(
        self, case: schema.Case, written: Mapping[str, object], unshared: Mapping[str, object] | None = None
    ) -> Simulation:
        """The simulation of one experiment. `written` is the table that `case` was checked from.

        The parts of its model that the table `unshared` writes to are built anew, even if they equal earlier ones.
        """
        self._unshared = {key: table for key, table in (unshared or {}).items() if key != "mesh"}
        source = self._source
        check_keys(case, source)
        reports = self._reports(case)
        with source.at("time"):
            times = grids.times_of(case.time, lambda: loads.times_in_files(case) if reports is None else reports.times)
        tolerance = case.time.tolerance if case.time else None
        with source.at("solver"):
            solver = fv.Solver(**case.solver.given())
        if cells := sizes.planned_cells(case.mesh):
            with source.at("mesh"):
                sizes.check_cells(case, cells, solver, self._comm)
        mesh = self._shared_mesh(case)
        with source.at("mesh"):
            sizes.check_cells(case, sizes.cells_of(mesh), solver, self._comm)
        with source.at("sensors"):
            sensors = [parts.sensors_of(table, mesh) for table in case.sensors or ()]
        for table in case.sensors or ():
            if table.on is not None:
                with source.at("sensors.on"):
                    mesh.boundary(table.on)
        self._check_displacements(case, written, mesh)
        with source.at("mohr_coulomb"):
            limit = None if case.mohr_coulomb is None else fv.MohrCoulomb(**case.mohr_coulomb.given())
        faults = self._part("faults", (case.faults, case.mohr_coulomb), partial(reservoirs.faults_of, case))
        with source.at(""):
            model = self._model(case, mesh, times)
            options: dict[str, Any] = {"limit": limit, "faults": faults, "step_tolerance": tolerance}
            simulation = fv.Simulation(model, times, sensors or None, solver, **options)
        check_gas_rates(case, written, source)
        with source.at("sensors"):
            sizes.check_table(simulation)
        return simulation

    def _part(self, key: str, table: object, build: Callable[[], Built]) -> Built:
        """What `build` makes of the `table` under `key`, or what an earlier experiment made of an equal one."""
        is_shared = written_value(self._unshared, key) is None
        for known_key, known_table, part in self._built if is_shared else ():
            if known_key == key and known_table == table:
                return part
        with self._source.at(key):
            part = build()
        if is_shared:
            self._built.append((key, table, part))
        return part

    def _named_parts(
        self, key: str, tables: Mapping[str, Checked], build: Callable[[Checked], Built]
    ) -> dict[str, Built]:
        """A part for each of the tables [KEY.NAME], by its name."""
        return {name: self._part(f"{key}.{name}", table, partial(build, table)) for name, table in tables.items()}

    def _shared_mesh(self, case: schema.Case) -> Mesh:
        return self._part("mesh", (case.mesh, case.regions), lambda: self._mesh(case))

    def _reports(self, case: schema.Case) -> Reports | None:
        """A simulator's pressures over time, if the case has any."""
        file = reservoirs.restart_file(case, self._source)
        if file is None:
            return None
        reservoir = self._shared_mesh(case).coupling.reservoir
        options = case.pressure["reservoir"].options
        read = partial(reservoir.read_pressures, file, **options)
        return self._part("pressure.reservoir.file", (file, options, case.mesh), read)

    def _pressure(self, case: schema.Case, mesh: Mesh, times: np.ndarray, table: schema.RegionPressure) -> Load:
        factor = parts.values_of(table, case, mesh, without=("change", "head", "history")).get("factor", 1.0)
        return loads.pressure_of(times, table, self._reports(case), factor)

    def _mesh(self, case: schema.Case) -> Mesh:
        mesh = grids.mesh_of(case.mesh, self._source, self._comm)
        for name, box in case.regions.items():
            with self._source.at(f"regions.{name}"):
                mesh.add_region(name, **box.given())
        return mesh

    def _check_displacements(self, case: schema.Case, written: Mapping[str, object], mesh: Mesh) -> None:
        """A list stands for every axis, so one that is too short must not leave the others free."""
        for name in case.boundary:
            key = f"boundary.{name}.displacement"
            components = written_value(written, key)
            if isinstance(components, list) and len(components) != mesh.dimension:
                raise self._source.error(key, f"give {mesh.dimension} components, as the mesh has.")

    def _model(self, case: schema.Case, mesh: Mesh, times: np.ndarray) -> Model:
        laws = {
            region: self._part(
                key, table, partial(parts.material_of, table, case, mesh, _own_cells(case, mesh, region))
            )
            for region, (key, table) in material_tables(case).items()
        }
        material = laws if case.materials else laws.get("default")
        boundaries = self._named_parts("boundary", case.boundary, partial(loads.conditions_of, times))
        options = parts.values_of(case.model, case, mesh, without=("physics", "damping"))
        options["boundaries"] = boundaries
        options["pressure"] = self._named_parts("pressure", case.pressure, partial(self._pressure, case, mesh, times))
        if case.initial_stress is not None:
            densities = [table.density for _, table in material_tables(case).values()]
            tables = (case.initial_stress, densities, case.model.gravity)
            build = partial(_initial_stress, case.initial_stress, case, mesh)
            options["initial_stress"] = self._part("initial_stress", tables, build)
        if case.heat is not None:
            options["heat"] = self._part("heat", case.heat, partial(parts.heat_of, case.heat, case, mesh))
        if "body_force" in options:
            build = partial(fv.BodyForce, options["body_force"])
            options["body_force"] = self._part("model.body_force", case.model.body_force, build)
        if case.model.physics not in ("solid", "dynamic"):
            return self._porous(case, mesh, times, material, options)
        # Without flow, gravity only enters the fluid's weight and the initial stress.
        options.pop("gravity", None)
        if case.pressure:
            options |= self._pore_fluid(case, mesh)
        if case.model.physics == "solid":
            return fv.Solid(mesh, material, **options)
        return fv.DynamicSolid(mesh, material, **options, **self._inertia(case, mesh))

    def _pore_fluid(self, case: schema.Case, mesh: Mesh) -> dict[str, object]:
        """What prescribed pressures need where no flow is solved."""
        flow = case.flow or schema.Flow()
        density = case.fluid.density if case.fluid and case.fluid.density is not None else WATER_DENSITY
        weight = density * (case.model.gravity or GRAVITY)
        if weight <= 0:
            raise self._source.error("fluid.density", f"this must be positive, but is {density:g}.")
        head = flow.initial_head
        if flow.initial_pressure is not None:
            if head is not None:
                raise self._source.error("flow", "give either initial_pressure or initial_head.")
            # h = z + p / (ρ g), at the mesh's top.
            head = mesh.bounds[1, -1] + flow.initial_pressure / weight

        def coefficient() -> Property:
            value = parts.values_of(flow, case, mesh).get("biot_coefficient", 1.0)
            return fv.Property(value, "biot_coefficient", "", FRACTION)

        biot_coefficient = self._part("flow.biot_coefficient", flow.biot_coefficient, coefficient)
        return {"biot_coefficient": biot_coefficient, "fluid_weight": weight, "initial_head": head}

    def _inertia(self, case: schema.Case, mesh: Mesh) -> dict[str, object]:
        """The density and the Rayleigh damping, as arguments of `DynamicSolid`."""
        given = {region: table.density for region, (_, table) in material_tables(case).items()}
        key = "materials" if case.materials else "material"
        found: dict[str, object] = {"density": self._part(key, given, partial(_joined_density, _densities(case, mesh)))}
        damping = case.model.damping or schema.Damping()
        for name, value in parts.values_of(damping, case, mesh).items():
            unit = {"mass": "1/s", "stiffness": "s"}[name]
            build = partial(fv.Property, value, name, unit, NON_NEGATIVE)
            found[f"{name}_damping"] = self._part(f"model.damping.{name}", getattr(damping, name), build)
        return found

    def _porous(
        self, case: schema.Case, mesh: Mesh, times: np.ndarray, material: object, options: dict[str, object]
    ) -> Model:
        assert case.flow is not None
        saturation_table = case.flow.saturation_table
        with self._source.at("flow"):
            values = parts.values_of(case.flow, case, mesh, without=("capillary_pressure", "saturation_table"))
            injected_curve, resident_curve, capillary = curves.of_flow(case.flow)
        for key in _MODEL_KEYS_UNDER_FLOW:
            if key in values:
                options[key] = values.pop(key)
        pores = self._part("flow", case.flow, lambda: fv.PoreSpace(**values))
        options["wells"] = self._named_parts("wells", case.wells, partial(loads.well_of, times))

        def fluid(key: str, table: schema.Fluid, curve: curves.Curves = None) -> Fluid:
            build = partial(parts.fluid_of, table, case, mesh, curve)
            return self._part(key, (table, saturation_table), build)

        if case.model.physics == "single-phase":
            return fv.SinglePhase(mesh, material, pores, fluid("fluid", case.fluid or schema.Fluid()), **options)
        assert case.fluid and case.fluid.injected and case.fluid.resident
        injected = fluid("fluid.injected", case.fluid.injected, injected_curve)
        resident = fluid("fluid.resident", case.fluid.resident, resident_curve)
        return fv.TwoPhase(mesh, material, pores, injected, resident, capillary_pressure=capillary, **options)


def _initial_stress(table: schema.InitialStress, case: schema.Case, mesh: Mesh) -> InitialStress:
    values = parts.values_of(table, case, mesh)
    laws = material_tables(case).values()
    if weighs_by_laws(case) and any(law.density is not None for _, law in laws):
        if missing := [key for key, law in laws if law.density is None]:
            raise InputError(f"[{missing[0]}] has no density. Give each law one, or give it here.")
        values["density"] = _joined_density(_densities(case, mesh))
    return fv.InitialStress(**values, gravity=case.model.gravity or None)


def _densities(case: schema.Case, mesh: Mesh) -> dict[str, Value]:
    """That of each law, by its region."""
    return {region: parts.values_of(law, case, mesh)["density"] for region, (_, law) in material_tables(case).items()}


def _own_cells(case: schema.Case, mesh: Mesh, region: str) -> np.ndarray | None:
    """Around a reservoir, a field in a region's law has values in that law's cells alone. Else this is None."""
    if mesh.coupling is None or region not in mesh.regions:
        return None
    names = list(case.materials)
    later = [mesh.regions[name] for name in names[names.index(region) + 1 :] if name in mesh.regions]
    return mesh.regions[region] & ~np.any(later, axis=0)


def _joined_density(densities: dict[str, Value]) -> Property:
    """The densities of several laws as one property."""
    if list(densities) == ["default"]:
        return fv.Property(densities["default"], "density", "kg/m^3")
    if not all(isinstance(density, float) for density in densities.values()):
        raise InputError("density must be one number for each law, where there are several laws.")
    return fv.Property(fv.Regions(densities), "density", "kg/m^3")
