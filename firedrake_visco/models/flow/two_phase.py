"""Rock of any law with two fluids, one injected and one resident; and their wells."""

from collections.abc import Mapping

import firedrake
import ufl

from firedrake_visco.errors import InputError
from firedrake_visco.models.conditions import Boundaries
from firedrake_visco.models.flow.completions import Completions
from firedrake_visco.models.flow.phases import Conditions
from firedrake_visco.models.flow.pores import Fluid, PoreSpace
from firedrake_visco.models.flow.porous import hydrostatics_of
from firedrake_visco.models.flow.porous_model import PorousModel
from firedrake_visco.models.flow.saturation_laws import Curve
from firedrake_visco.models.flow.two_fluids import TwoFluids
from firedrake_visco.models.flow.wells import Well
from firedrake_visco.models.heat import Heat
from firedrake_visco.models.materials.properties import FINITE, FRACTION, KELVINS, Property, Regions, Value
from firedrake_visco.models.materials.relaxation import Integrator
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.pressure import Pressures
from firedrake_visco.models.rock.initial_stress import InitialStress
from firedrake_visco.models.rock.momentum import Dilatation, Force, Momentum
from firedrake_visco.models.scalar_field import ScalarField
from firedrake_visco.models.stress.placement import Material


class TwoPhase(PorousModel):
    """(Φ Sᵢ dᵢ)′ + div(dᵢ vᵢ) = qᵢ for each fluid, upwinded and fully implicit, with the balance of forces.

    d is a fluid's density over its reference one, so each balance is one of mass. [Storing CO₂](co2.md) has the method.

    The fields are the resident fluid's pressure and the injected fluid's saturation. Heads, conductivities and the
    state of rest are the resident fluid's.

    Args:
        mesh: The body.
        material: A law, `Regions` of laws, or None for rigid rock.
        pores: A `PoreSpace`: how the rock passes and stores fluid.
        injected, resident: A `Fluid` each.
        initial_saturation: That of the injected fluid. A cap of it that lies on the resident fluid starts at rest.
        capillary_pressure: A `Curve` of the injected fluid's pressure less the resident one's, in Pa; or `Regions` of
            such curves.
        boundaries: For each boundary's name, a condition or a list of them.
        wells: Each `Well` by its name.
        gravity: In m/s².
        initial_pressure: In Pa at the mesh's top. Without it or `initial_head`, pressures and heads are changes.
        stabilization: Damps a checkerboard in the pressure.
        body_force: A vector in N/m³, or a `BodyForce`.
        degree: Of the displacement, 1 or 2. By default 2 on triangles and tetrahedra, and otherwise 1.
        dilatation: "mean" gives each cell one change of volume, which prevents locking; "pointwise" does not.
        pressure: For each region's name, the `PressureChange` or the `Head` that holds throughout it.
        initial_head: In m, in place of `initial_pressure`.
        integrator: The flow's rule in time, "backward-euler" or "second-order".
        fields: Each `ScalarField` of your own, by its name.
        initial_stress: An `InitialStress`. Without one, the rock starts with none.
        heat: A `Heat`, to solve for the temperature too.
        temperature: Without `heat`, that of fluids of a `kind`, in K. It may vary in space.
        dissolution: Whether CO₂ dissolves in the brine. The field "dissolved" is then its mass fraction there.
        contact: The height in m at which the two fluids have one pressure at rest. The saturation then follows from the
            capillary pressure, up to `initial_saturation`.

    Example:
        A litre enters a cubic metre of rock with a porosity of 0.2, and so fills 0.005 of its pores.

        >>> pores = fv.PoreSpace(permeability=1e-12, porosity=0.2)
        >>> gas, brine = fv.Fluid(viscosity=5e-5), fv.Fluid(viscosity=1e-3)
        >>> sides = {"bottom": fv.Inflow(1e-9), "top": fv.PressureChange(0.0)}
        >>> model = fv.TwoPhase(fv.grid([1.0], [4], geometry="column"), None, pores, gas, brine, boundaries=sides)
        >>> float(fv.Simulation(model, [0, 1e6]).run().final["saturation"].dat.data_ro.mean().round(6))
        0.005
    """

    can_be_symmetric = False

    def __init__(
        self,
        mesh: Mesh,
        material: Material | None,
        pores: PoreSpace,
        injected: Fluid,
        resident: Fluid,
        *,
        boundaries: Boundaries | None = None,
        wells: Mapping[str, Well] | None = None,
        gravity: float = 0.0,
        initial_pressure: float | None = None,
        initial_saturation: Value = 0.0,
        capillary_pressure: Curve | Regions | None = None,
        stabilization: bool = True,
        body_force: Force | None = None,
        degree: int | None = None,
        dilatation: Dilatation | None = None,
        pressure: Pressures | None = None,
        initial_head: float | None = None,
        integrator: Integrator = "backward-euler",
        fields: Mapping[str, ScalarField] | None = None,
        initial_stress: InitialStress | None = None,
        heat: Heat | None = None,
        temperature: Value | None = None,
        dissolution: bool = False,
        contact: float | None = None,
    ) -> None:
        if pores.porosity is None:
            raise InputError("Two fluids need flow.porosity.")
        if heat is not None and temperature is not None:
            raise InputError("With [heat], the fluids have the solved temperature. Remove flow.temperature.")
        saturation = Property(initial_saturation, "initial_saturation", "", FRACTION)
        if contact is not None and not (gravity and saturation.any()):
            raise InputError("flow.contact needs model.gravity, and an initial_saturation as the most that rock holds.")
        fluids = {"fluid.injected": injected, "fluid.resident": resident}
        has_pressure = initial_pressure is not None or initial_head is not None
        _check_fluids(fluids, gravity, has_pressure, heat is not None or temperature is not None, dissolution)
        boundaries = boundaries or {}
        flow = TwoFluids(
            pores,
            fluids,
            boundaries,
            pressure or {},
            hydrostatics_of(mesh, resident, gravity, initial_pressure, initial_head),
            stabilization,
            gravity,
            saturation,
            capillary_pressure,
            heat if temperature is None else Property(temperature, "temperature", "K", KELVINS),
            dissolution,
            None if contact is None else Property(contact, "contact", "m", FINITE).item(),
            next((float(well.ends[:, -1].max()) for well in (wells or {}).values()), None),
        )
        momentum = Momentum(material, boundaries, body_force, degree, dilatation, initial_stress, gravity)
        super().__init__(mesh, TwoFluidWells(wells or {}, flow), momentum, heat, integrator, fields)
        has_no_kind = injected.kind is None and resident.kind is None
        self.note_idle("flow.temperature", temperature is not None and has_no_kind, "no fluid has a kind")
        is_counted = any(well.control in ("mass_rate", "standard_rate") for well in (wells or {}).values())
        is_weightless = injected.density and not (gravity or heat or is_counted)
        self.note_idle("fluid.injected.density", is_weightless and has_no_kind, "there is no model.gravity")


def _check_fluids(
    fluids: Mapping[str, Fluid], gravity: float, has_pressure: bool, has_temperature: bool, dissolution: bool
) -> None:
    injected, resident = fluids.values()
    for key, fluid in fluids.items():
        if fluid.kind is None:
            fluid.weight(gravity)
        elif not has_pressure:
            raise InputError(f"{key}.kind needs the absolute pressure. Give flow.initial_pressure.")
        elif not has_temperature:
            raise InputError(f"{key}.kind needs a temperature. Give flow.temperature, or [heat].")
    if resident.kind == "co2":
        raise InputError('fluid.resident cannot be of the kind "co2". Make CO₂ the injected fluid.')
    if resident.has_hysteresis:
        raise InputError("Only the injected fluid has hysteresis. Remove fluid.resident.relative_permeability.trapped.")
    if dissolution and (injected.kind, resident.kind) != ("co2", "brine"):
        raise InputError('flow.dissolution needs an injected fluid of the kind "co2", and a resident one of "brine".')


class TwoFluidWells(Completions):
    """Each well flows one way only. An injector is full of the injected fluid; a producer, of the rock's at rest."""

    flow: TwoFluids
    is_one_way = True

    def add_terms(self) -> None:
        model = self.model
        flow = self.flow
        injected, _ = flow.phases
        injects = self.direction > 0
        at_datum = self.by_well(lambda well, _: self.at_rest[well] + flow.unstated_pressure(well.ends[0, -1]), [False])
        bore = Conditions(at_datum + self.driving_pressure, flow.rest.temperature)
        if model.expansion:
            bore = bore._replace(temperature=model.well_temperature, warming=model.well_temperature - bore.temperature)
        in_bore = injected.density(bore)
        depth = self.by_well(lambda well, _: well.ends[0, -1], [False]) - flow.height
        head = at_datum - flow.rest.pressure + firedrake.Constant(flow.gravity) * injected.mass * in_bore * depth
        drop = self.driving_pressure - flow.pressure + ufl.conditional(injects, head, 0)
        # Simpson's mean of the density makes the flow of a compressible fluid right for a large drop too.
        in_rock = flow.densities[injected]
        entering = flow.densities | {injected: (in_bore + 4 * ufl.sqrt(in_bore * in_rock) + in_rock) / 6}
        is_entering = ufl.conditional(self.connection > 0, drop, self.direction) > 0
        amounts = {
            phase: ufl.conditional(
                is_entering,
                ufl.conditional(injects, float(phase is injected), float(phase is not injected)) * entering[phase],
                flow.leaving(phase),
            )
            for phase in flow.phases
        }
        # What a well's control counts of each cubic metre that passes.
        measures = {phase: self.measure_of(phase.key, phase.reference_density) for phase in flow.phases}
        counted = sum(measures[phase] * amounts[phase] for phase in flow.phases)
        passing = self.direct / counted + self.connection * flow.total_mobility * self.opened(drop)
        rates = dict.fromkeys(flow.phases, 0)
        for phase, amount in amounts.items():
            flow.note_inlet(phase.key, "wells", amount * passing, flow.faces.dx)
            for fluid, rate in flow.fluids_in(phase, amount * passing).items():
                rates[fluid] += rate
        for fluid, rate in rates.items():
            self.add_rate(f"{fluid.name}_rate", rate, flow.tests[fluid])
        self.add_control(drop, flow.total_mobility, counted, measures[injected])
