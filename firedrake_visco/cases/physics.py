"""Which of a case's keys each physics needs, and which it has no use for."""

import logging
from collections.abc import Iterator
from typing import Any

from firedrake_visco.cases import schema
from firedrake_visco.cases.source import Source

logger = logging.getLogger("firedrake_visco")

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
_REFUSED = {
    "solid": _FLOW_KEYS | _DYNAMIC_KEYS,
    "dynamic": _FLOW_KEYS,
    "single-phase": _DYNAMIC_KEYS | _TWO_PHASE_KEYS | {"fluid.relative_permeability"},
    "two-phase": _DYNAMIC_KEYS | _ONE_FLUID_KEYS,
}
# What prescribed pressures use where no flow is solved.
_PRESSURE_KEYS = {"flow": {"biot_coefficient", "initial_pressure", "initial_head"}, "fluid": {"density"}}


def check_keys(case: schema.Case, source: Source) -> None:
    """Refuse a key that the physics cannot use, and the lack of one that it needs."""
    physics = case.model.physics
    is_dry = physics in ("solid", "dynamic")
    refused = _REFUSED[physics]
    if is_dry and case.pressure:
        refused = refused - {*_PRESSURE_KEYS, "model.gravity"}
        for name, used in _PRESSURE_KEYS.items():
            for key in getattr(case, name).given(*used) if getattr(case, name) else ():
                logger.warning(source.error(f"{name}.{key}", f'model.physics is "{physics}", so this has no effect.'))
    for key, reason in _idle(case):
        logger.warning(source.error(key, f"this has no effect, as {reason}. Remove it."))
    for key in sorted(refused):
        if _is_given(case, key):
            raise source.error(key, f'model.physics is "{physics}", which has no use for this. Remove one.')
    for key in _needed(case):
        if not _is_given(case, key):
            raise source.error(key, f'this is missing, and the physics "{physics}" needs it.')


def _idle(case: schema.Case) -> Iterator[tuple[str, str]]:
    """The keys that never reach a model, each with the reason. A model warns of those that it has no use for."""
    laws = {"material": case.material} | {f"materials.{name}": law for name, law in case.materials.items()}
    for key, law in laws.items():
        if law and law.density is not None and case.model.physics != "dynamic":
            yield f"{key}.density", "it is only an inertia, and the rock's weight is a model.body_force"
        if law and law.law == "neural-stress" and _is_given(law, "network.isotropic"):
            yield f"{key}.network.isotropic", "this network sees every component"
    for name, side in case.boundary.items():
        moves = side.displacement is not None and any(side.displacement.given().values())
        if side.history and not moves and not side.given("history", "roller", "displacement"):
            yield f"boundary.{name}.history", "this side has no load for it to multiply"
    if _is_given(case, "fluid.viscosity") and _is_given(case, "flow.conductivity"):
        yield "fluid.viscosity", "it is part of flow.conductivity"
    for table in case.sensors or ():
        if table.options and table.file is None:
            yield "sensors.options", "they belong to a file"


def _needed(case: schema.Case) -> list[str]:
    laws = [f"materials.{name}" for name in case.materials] + ["material"] * bool(case.material or not case.materials)
    # A conductivity says all that the flow of one fluid needs of it.
    transport = ["flow"] if _is_given(case, "flow.conductivity") else ["flow", "flow.permeability", "fluid"]
    return {
        "solid": laws,
        "dynamic": laws + [f"{law}.density" for law in laws],
        "single-phase": transport,
        "two-phase": [*transport[:2], "fluid.injected", "fluid.resident"],
    }[case.model.physics]


def _is_given(table: Any, key: str) -> bool:
    if isinstance(table, dict):
        name = next((name for name in table if f"{key}.".startswith(f"{name}.")), None)
        return name is not None and (name == key or _is_given(table[name], key[len(name) + 1 :]))
    first, _, rest = key.partition(".")
    return first in table.given() and (not rest or _is_given(getattr(table, first), rest))
