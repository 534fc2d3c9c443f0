"""Puts together the parts of a model with pore fluids."""

from collections.abc import Mapping

from firedrake_visco.models.flow.completions import Completions
from firedrake_visco.models.heat import Heat, heat_parts
from firedrake_visco.models.materials.relaxation import Integrator
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.model import Model
from firedrake_visco.models.rock.momentum import Momentum
from firedrake_visco.models.scalar_field import ScalarField
from firedrake_visco.models.time_rule import TimeRule


class PorousModel(Model):
    """The flow of the `completions`, its wells if it has any, heat, and the `momentum` unless the rock is rigid."""

    def __init__(
        self,
        mesh: Mesh,
        completions: Completions,
        momentum: Momentum,
        heat: Heat | None,
        integrator: Integrator,
        own_fields: Mapping[str, ScalarField] | None,
    ) -> None:
        self.flow = flow = completions.flow
        self.pores = flow.pores
        wells = completions.wells
        injected = {name: well.temperature for name, well in wells.items() if well.temperature is not None}
        parts = [flow, *([completions] if wells else []), *heat_parts(heat, flow.boundaries, injected)]
        if momentum.material is not None:
            parts.append(momentum)
        rule = TimeRule(integrator, [well.schedule.times for well in wells.values() if well.schedule])
        super().__init__(mesh, parts, rule, flow.boundaries, own_fields)
        flow.note_if_rigid("initial_stress", momentum.initial_stress is not None)
        flow.note_if_rigid("model.degree", momentum.given_degree)
        flow.note_if_rigid("model.dilatation", momentum.dilatation)
        flow.note_if_rigid("model.body_force", momentum.body_force is not None)
        flow.note_if_rigid("heat.expansion", heat is not None and heat.expansion.any())
        has_standard_rate = any(well.control == "standard_rate" for well in wells.values())
        for key, fluid in flow.fluids.items():
            is_idle = fluid.has_own_standard and not has_standard_rate
            self.note_idle(f"{key}.standard_density", is_idle, "no well has a standard_rate")
