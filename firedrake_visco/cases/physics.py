"""Which of a case's keys each physics needs, and which it has no use for."""

import logging
from collections.abc import Iterator

from firedrake_visco.cases import schema
from firedrake_visco.cases.source import Source
from firedrake_visco.common.keys import is_under

logger = logging.getLogger("firedrake_visco")

_FLOW_KEYS = {"flow", "fluid", "wells", "model.gravity"}
_TWO_PHASE_KEYS = {
    "fluid.injected",
    "fluid.resident",
    "flow.initial_saturation",
    "flow.capillary_pressure",
    "flow.saturation_table",
    "flow.temperature",
    "flow.dissolution",
    "flow.contact",
}
_DYNAMIC_KEYS = {"model.damping", "model.spectral_radius"}
_ONE_FLUID_KEYS = {f"fluid.{key}" for key in schema.Fluid.model_fields}
_REFUSED = {
    "solid": _FLOW_KEYS | _DYNAMIC_KEYS,
    "dynamic": _FLOW_KEYS,
    "single-phase": _DYNAMIC_KEYS | _TWO_PHASE_KEYS | {"fluid.relative_permeability", "fluid.kind", "fluid.salinity"},
    "two-phase": _DYNAMIC_KEYS | _ONE_FLUID_KEYS,
}
# What prescribed pressures use where no flow is solved.
_PRESSURE_KEYS = {"flow": {"biot_coefficient", "initial_pressure", "initial_head"}, "fluid": {"density"}}


def check_keys(case: schema.Case, source: Source) -> None:
    """Warn of keys that have no effect. Refuse one that the physics cannot use, and the lack of one that it needs."""
    physics = case.model.physics
    for key, warning in _idle(case):
        logger.warning(source.error(key, warning))
    for key in sorted(_refused(case)):
        if _is_given(case, key):
            raise source.error(key, f'model.physics is "{physics}", which has no use for this. Remove one.')
    for key in _needed(case):
        if not _is_given(case, key):
            raise source.error(key, f'this is missing, and the physics "{physics}" needs it.')


def material_tables(case: schema.Case) -> dict[str, tuple[str, schema.Material]]:
    """By region, each law's key and table."""
    tables = {}
    if case.material is not None:
        tables["default"] = ("material", case.material)
    for region, table in case.materials.items():
        tables[region] = (f"materials.{region}", table)
    return tables


def weighs_by_laws(case: schema.Case) -> bool:
    """Whether the initial stress takes the densities of the laws' tables, for lack of its own."""
    return case.initial_stress is not None and case.initial_stress.density is None


def _has_weight(case: schema.Case) -> bool:
    if case.initial_stress is None:
        return False
    return not weighs_by_laws(case) or any(law.density is not None for _, law in material_tables(case).values())


def _has_pressure_without_flow(case: schema.Case) -> bool:
    return case.model.physics in ("solid", "dynamic") and bool(case.pressure)


def _idle(case: schema.Case) -> Iterator[tuple[str, str]]:
    """The keys that never reach a model, each with its warning. A model warns of those that it has no use for."""

    def because(reason: str) -> str:
        return f"this has no effect, as {reason}. Remove it."

    if _has_pressure_without_flow(case):
        for name, used in _PRESSURE_KEYS.items():
            if _is_given(case, name):
                for key in getattr(case, name).given_except(*used):
                    yield f"{name}.{key}", f'model.physics is "{case.model.physics}", so this has no effect.'
    if case.material is not None and "default" in case.materials:
        yield "material", because("materials.default covers the same cells")
    for key, law in material_tables(case).values():
        if law.density is not None and case.model.physics != "dynamic" and not weighs_by_laws(case):
            yield f"{key}.density", because("it is only an inertia, or the weight in an [initial_stress]")
        if law.law == "neural-stress" and _is_given(law, "network.isotropic"):
            yield f"{key}.network.isotropic", because("this network sees every component")
    for name, side in case.boundary.items():
        moves = side.displacement is not None and any(side.displacement.given().values())
        has_load = bool(side.given_except("history", "roller", "displacement", "absolute", "excavation", "temperature"))
        if side.history is not None and not moves and not has_load:
            yield f"boundary.{name}.history", because("this side has no load for it to multiply")
    if _is_given(case, "fluid.viscosity") and _is_given(case, "flow.conductivity"):
        yield "fluid.viscosity", because("it is part of flow.conductivity")
    for table in case.sensors or ():
        if table.options and table.file is None:
            yield "sensors.options", because("they belong to a file")


def _refused(case: schema.Case) -> set[str]:
    refused = _REFUSED[case.model.physics]
    if _has_pressure_without_flow(case):
        return refused - {*_PRESSURE_KEYS, "model.gravity"}
    return refused - {"model.gravity"} if _has_weight(case) else refused


def _needed(case: schema.Case) -> list[str]:
    physics = case.model.physics
    if physics in ("solid", "dynamic"):
        laws = [key for key, _ in material_tables(case).values()] or ["material"]
        densities = [f"{law}.density" for law in sorted(laws, key=lambda key: key == "material")]
        return laws + densities if physics == "dynamic" else laws
    has_conductivity = _is_given(case, "flow.conductivity")
    flow = ["flow"] if has_conductivity else ["flow", "flow.permeability"]
    if physics == "two-phase":
        return [*flow, "fluid.injected", "fluid.resident"]
    # A conductivity says all that the flow of one fluid needs of it.
    return flow if has_conductivity else [*flow, "fluid"]


def _is_given(table: schema.Table | dict[str, schema.Table], key: str) -> bool:
    """Whether the file sets a dotted key within a table of the schema."""
    entries = table if isinstance(table, dict) else table.given()
    if key in entries:
        return True
    # The key is not split at its dots, since a region's name may hold some.
    return any(_is_given(entry, key.removeprefix(f"{name}.")) for name, entry in entries.items() if is_under(key, name))
