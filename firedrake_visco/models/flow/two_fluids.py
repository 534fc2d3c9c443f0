"""The balances of the masses of two fluids, of which one may dissolve in the other."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import firedrake
import numpy as np
import ufl
from ufl.core.expr import Expr

from firedrake_visco.common.autograd import to_array
from firedrake_visco.common.history import Interval
from firedrake_visco.errors import InputError, SolverError
from firedrake_visco.models.fields import Block, Field, Limiter
from firedrake_visco.models.flow.equilibrium import Equilibrium
from firedrake_visco.models.flow.fluid_states import check_in_tables, check_not_boiling
from firedrake_visco.models.flow.phases import Conditions, Phase
from firedrake_visco.models.flow.porous import PoreFlow
from firedrake_visco.models.flow.saturation_laws import ByRegion, Curve
from firedrake_visco.models.geometry.geometry import Measure
from firedrake_visco.models.geometry.sites import Sites, place_of_largest
from firedrake_visco.models.heat import Heat
from firedrake_visco.models.materials.properties import Property
from firedrake_visco.models.part import Stream
from tsfc_kernels import Values

TRANSPORT_BLOCK = Block(3, "saturation", "transport")
# A larger Newton correction could leap across the bend of the fractional flow.
SATURATION_LIMITER = Limiter(0, 1, max_change=0.2)
# Gas that dissolves wholly is found by a saturation that falls below zero on the way.
VANISHING_LIMITER = SATURATION_LIMITER._replace(low=-0.01)
DISSOLVED_LIMITER = Limiter(0, 0.2, max_change=0.05)
# The injected fluid counts as present above this saturation.
TRACE = 1e-4
# With a real fluid, a Newton correction of the pressure stays within this share of the reference pressure.
REACH_OF_PRESSURE = 0.3
# Where nothing is compressible, the resident fluid's relative permeability is at least this times its saturation.
SEEPAGE = 1e-8

Fields = Mapping[str, Expr]


@dataclass(eq=False)
class TwoFluids(PoreFlow):
    """The terms of −(Δ(Φ S d) + Δt div(d v) − Δt q), with Φ the pore volume and d the density over its reference.

    The pressure's row is the sum of both balances, which leaves the saturation off its diagonal.

    Args:
        temperature: The model's `Heat`, or the fluids' fixed temperature, or None.
        reference_height: Where stated densities hold. By default the top of the initial saturation, or of the mesh.

    Attributes:
        phases: The injected fluid, and then the resident one.
        total_mobility: That of both, at the step's end.
    """

    gravity: float
    initial_saturation: Property
    capillary_pressure: object
    temperature: Heat | Property | None
    dissolution: bool
    contact: float | None
    reference_height: float | None

    def further_fields(self, cells: Sites) -> dict[str, Field]:
        def field(name: str, limiter: Limiter | None) -> Field:
            return Field(cells.space(), "", TRANSPORT_BLOCK, lambda: self._at_rest[name], limiter)

        fields = {"saturation": field("saturation", VANISHING_LIMITER if self.dissolution else SATURATION_LIMITER)}
        if self.dissolution:
            fields["dissolved"] = field("dissolved", DISSOLVED_LIMITER)
        if self.fluids["fluid.injected"].has_hysteresis:
            fields["greatest_saturation"] = field("saturation", Limiter(-1, 2, max_change=1))
        return fields

    def reach(self) -> float:
        """The change of pressure in Pa over which the fluids' densities are roughly linear."""
        if any("density" in fluid.tables for fluid in self.fluids.values()):
            return REACH_OF_PRESSURE * self._equilibrium.reference[0]
        largest = max(fluid.compressibility.max().item() for fluid in self.fluids.values())
        return 1 / largest if largest else np.inf

    def declare(self) -> None:
        model = self.model
        inputs = model.inputs
        mesh = model.mesh
        saturation = to_array(inputs.in_cells(None, self.initial_saturation)())
        centers = mesh.cell_centers[mesh.cell_numbers, -1]
        height = self.reference_height
        if height is None:
            tops = (centers + mesh.cell_extents[:, -1] / 2)[saturation > 0]
            height = max(mesh.comm.allgather(tops.max(initial=-np.inf)))
        height = float(np.clip(height, *mesh.bounds[:, -1]) if np.isfinite(height) else mesh.bounds[1, -1])
        resident = self.fluids["fluid.resident"]
        top_pressure = self.hydrostatics.top_pressure
        self._equilibrium = Equilibrium(mesh, resident, self.gravity, self._temperatures(centers), top_pressure, height)
        reference = self._equilibrium.reference
        has_heat = isinstance(self.temperature, Heat)
        self.phases = [Phase(inputs, key[6:], fluid, reference, has_heat) for key, fluid in self.fluids.items()]
        if self.hydrostatics.is_absolute and self.gravity:
            column = self._equilibrium.column
            weight = self.gravity * self.phases[1].reference_density
            self.hydrostatics = replace(
                self.hydrostatics, fluid_weight=weight, gradient=column.gradient, bends=column.bends
            )
        self._capillary = None
        if self.capillary_pressure is not None:
            self._capillary = ByRegion(inputs, "flow.capillary_pressure", self.capillary_pressure, (Curve,))
        self._at_rest = {"saturation": saturation}
        super().declare()

    def pressure_at_rest(self, heights: np.ndarray) -> np.ndarray:
        """Where the resident fluid cannot move, it follows the injected one's."""
        cells = self.model.inputs.cells
        self._column = cells.function(self._equilibrium.column.pressure(heights) + 0 * heights)
        self._temperature_at_rest = cells.function(self._temperatures(heights))
        self._excess_at_rest = cells.function(0 * heights)
        self._at_rest["dissolved"] = 0 * heights
        self._saturation_at_rest = saturation = cells.function(self._at_rest["saturation"])
        self.model.inputs.apply(Interval(0.0, 1.0, 1.0))
        self._check_residuals()
        self._pores = self.in_cells(self.porosity)() * self.faces.volumes
        self.model.imbalance = self._imbalance
        if self.model.mesh.comm.allreduce(int(self._at_rest["saturation"].any())):
            self._settle(heights)
        self.rest = Conditions(self._column + self._excess_at_rest, self._temperature_at_rest)
        if self.dissolution:
            solubility = self.in_cells(self.phases[1].solubility(self.rest))()
            self._at_rest["dissolved"] = np.where(self._at_rest["saturation"] > 0, solubility, 0)
        self._on_rock_at_rest = saturation * self.capillary(saturation)
        return super().pressure_at_rest(heights) + Values(self._excess_at_rest).get()

    def add_balances(self) -> None:
        model = self.model
        end = model.end
        injected, resident = self.phases
        self._states = {phase: self.conditions(phase, end, self.pressure) for phase in self.phases}
        self.densities = {phase: phase.density(state) for phase, state in self._states.items()}
        self._fluidities = {phase: phase.fluidity(state) for phase, state in self._states.items()}
        self.mobilities = {
            phase: self._fluidities[phase]
            * phase.relative_permeability(phase.share(end["saturation"]), other.relative_permeability, greatest)
            for phase, other, greatest in (
                (injected, resident, model.start.get("greatest_saturation")),
                (resident, injected, None),
            )
        }
        if self.gravity and not model.operator and not self.can_store:
            # A cap that the resident fluid could not enter or leave would have no level of pressure.
            self.mobilities[resident] += SEEPAGE * self._fluidities[resident] * resident.share(end["saturation"])
        self.total_mobility = sum(self.mobilities.values())
        self._weight_at_rest = resident.mass * resident.density(self.rest._replace(pressure=self._column))
        self.tests = {injected: model.test["pressure"] + self._add_solubility(), resident: model.test["pressure"]}
        for phase in self.phases:
            gain = model.rule.gain(partial(self.held, phase))
            model.declare_term("storage", -gain * self.tests[phase] * self.faces.dx)
            self._add_darcy(phase)
        if self.stabilization and model.operator:
            self._add_stabilization()
        if "greatest_saturation" in end:
            greatest = model.start["greatest_saturation"]
            lag = end["greatest_saturation"] - ufl.conditional(
                end["saturation"] < greatest, greatest, end["saturation"]
            )
            model.declare_term("hysteresis", -lag * model.test["greatest_saturation"] * self.faces.dx)

    def conditions(self, phase: Phase, fields: Fields, change: Expr | None = None) -> Conditions:
        """Those of a phase with these `fields`. The pressure's `change` since rest may be given, for its digits."""
        pressure = self.rest.pressure + (fields["pressure"] - self.initial_pressure if change is None else change)
        temperature = fields["temperature"] if self.model.expansion else self.rest.temperature
        warming = self.model.expansion.rise(fields) if self.model.expansion else 0
        if phase.name == "injected":
            return Conditions(pressure + self.capillary(fields["saturation"]), temperature, warming)
        return Conditions(pressure, temperature, warming, fields["dissolved"] if self.dissolution else None)

    def unstated_pressure(self, height: float) -> float:
        """What densities feel at a height beyond the pressure that is shown, which may be a mere change."""
        return self._equilibrium.column.pressure(height) - self.hydrostatics.pressure(height)

    def capillary(self, saturation: Expr) -> Expr:
        """The injected fluid's pressure less the resident one's."""
        return 0 if self._capillary is None else self._capillary.select(lambda _, curve: curve(saturation))

    def content(self, phase: Phase, fields: Fields) -> Expr:
        """The amount of a phase in a unit of rock, with what is dissolved in it."""
        density = phase.density(self.conditions(phase, fields))
        return self._pore_volume(fields) * phase.share(fields["saturation"]) * density

    def makeup(self, phase: Phase, fields: Fields) -> dict[Phase, Expr]:
        """The amount of each fluid in a unit of a phase's."""
        injected, resident = self.phases
        if phase is injected or not self.dissolution:
            return {phase: ufl.as_ufl(1)}
        return {resident: 1 - fields["dissolved"], injected: fields["dissolved"] * resident.mass / injected.mass}

    def held(self, fluid: Phase, fields: Fields) -> Expr:
        """The amount of a fluid in a unit of rock, in whichever phase."""
        return sum(self.makeup(phase, fields).get(fluid, 0) * self.content(phase, fields) for phase in self.phases)

    def leaving(self, phase: Phase) -> Expr:
        """The amount of a phase in each cubic metre that is drawn from a cell."""
        return self.mobilities[phase] / self.total_mobility * self.densities[phase]

    def fluids_in(self, phase: Phase, rate: Expr) -> dict[Phase, Expr]:
        """Each fluid's rate, where a phase enters a cell at `rate`. What enters is pure."""
        makeup = self.makeup(phase, self.model.end)
        if len(makeup) == 1:
            return {phase: rate}
        return {fluid: ufl.conditional(rate > 0, float(fluid is phase), part) * rate for fluid, part in makeup.items()}

    def pressure_on_rock(self) -> Expr:
        """The two fluids' pressures, weighted by their saturations."""
        saturation = self.model.end["saturation"]
        return self.pressure + saturation * self.capillary(saturation) - self._on_rock_at_rest

    def excess_on_rock(self) -> np.ndarray:
        """That of a cap."""
        return self.in_cells(self._excess_at_rest + self._on_rock_at_rest)()

    def resident_mobility(self) -> Expr:
        """At full saturation."""
        return self._fluidities[self.phases[1]]

    def outflow_form(self, key: str, ds: Measure, outside: Expr, resistance: Expr | None) -> ufl.Form:
        """Each fluid leaves by its own potential. What lies beyond a drained boundary is resident fluid."""
        rate = 0
        for phase in self.phases:
            potential = self.potential(phase.name, self.pressure + self._excess_at_rest)
            beyond = outside + self._buoyancy(phase) * (self.model.geometry.height - self.height)
            outflow = self.faces.outflow(potential, beyond, resistance)
            entering = self._fluidities[phase] if phase.name == "resident" else 0
            leaving = ufl.conditional(outflow >= 0, self.mobilities[phase], entering) * self.densities[phase] * outflow
            rate -= self._entering(phase, key, -leaving, ds)
            if potential.gradient is not None:
                rate += self.faces.gradient_drained(potential, self._gradient_test(phase), beyond, resistance)
        return rate * ds

    def inflow_form(self, key: str, ds: Measure, inflow: Expr) -> ufl.Form:
        """What enters is the injected fluid. What leaves is each in proportion to its mobility."""
        rate = 0
        for phase in self.phases:
            drawn = self.leaving(phase) / sum(map(self.leaving, self.phases))
            share = ufl.conditional(inflow >= 0, float(phase.name == "injected"), drawn)
            rate -= self._entering(phase, key, share * inflow, ds)
            if f"{phase.name}_gradient" in self.model.fields:
                rate += self.faces.gradient_inflow(self._gradient_test(phase), inflow / self.total_mobility)
        return rate * ds

    def check_own_term(self, name: str, form: ufl.Form) -> None:
        """Where the gas has vanished, the saturation's row is no balance."""
        super().check_own_term(name, form)
        if self.dissolution and any(self.model.is_tested(field, form) for field in ("saturation", "dissolved")):
            raise InputError(f'The term "{name}" is in the balance of CO₂, so it needs dissolution to be off.')

    def check_state(self) -> None:
        """The equations have solutions with negative pore volume, and beyond the fluids' tables, too."""
        mesh = self.model.mesh
        volumes, *states = self._state_in_cells().T
        if mesh.comm.allreduce(int((volumes <= 0).any())):
            place = place_of_largest(mesh, -volumes)[1]
            raise SolverError(f"the pores close at {place}, as more fluid is drawn than can flow there")
        if not states:
            return
        saturation, dissolved, temperature, of_injected, of_resident, *before = states
        injected, resident = (phase.fluid for phase in self.phases)
        check_in_tables(mesh, resident, of_resident, temperature, np.full(len(volumes), True), dissolved > TRACE)
        check_in_tables(mesh, injected, of_injected, temperature, saturation > TRACE)
        if injected.kind == "co2" and injected.density is None:
            was_there, *state = before
            earlier = (np.where(was_there > TRACE, value, np.nan) for value in state)
            check_not_boiling(mesh, saturation > TRACE, (of_injected, temperature), (*earlier,))

    def _imbalance(self, residual: np.ndarray, fields: np.ndarray, scale: np.ndarray) -> tuple[float, float]:
        """What a cell lacks, over what it holds and passes; and what a whole fluid lacks, over the injected one."""
        model = self.model
        rows = {name: residual[part] for name, part in model.slices.items()}
        is_free = True if self.held_cells is None else ~self.held_cells
        own = [name for name in ("saturation", "dissolved") if name in rows]
        balances = np.array([rows["pressure"], sum(rows[name] for name in own)]) * is_free
        present = sum(fields[model.slices[name]] for name in own) @ self._pores
        capacities = self._pores + scale[model.slices["saturation"]] ** -2
        sums = [*balances.sum(axis=1), np.sum(rows.get("wells", 0)), present]
        mesh = model.mesh
        shares = mesh.comm.allgather(np.abs(balances / capacities).max(initial=0))
        *lacking, present = mesh.comm.allreduce(np.array(sums))
        return float(np.max(shares)), float(np.abs(lacking).max() / present) if present > 0 else 0.0

    @cached_property
    def _state_in_cells(self) -> Callable[[], np.ndarray]:
        start = self.model.start
        end = self.model.end
        values = [self._pore_volume(end)]
        if any(phase.fluid.kind for phase in self.phases):
            injected, resident = self._states.values()
            before = self.conditions(self.phases[0], start)
            values += [end["saturation"], resident.dissolved or 0, injected.temperature, injected.pressure]
            values += [resident.pressure, start["saturation"], before.pressure, before.temperature]
        return self.in_cells(ufl.as_vector(values))

    def _add_solubility(self) -> Expr:
        """Either the brine is saturated, or there is no gas. Gives the row that is left for the balance of CO₂."""
        test = self.model.test
        if not self.dissolution:
            return test["saturation"]
        end = self.model.end
        resident = self.phases[1]
        shortfall = 1 - end["dissolved"] / resident.solubility(self._states[resident])
        has_gas = shortfall < end["saturation"]
        # Each equation takes the row of the field that it decides, so no diagonal is zero.
        condition = ufl.conditional(has_gas, shortfall * test["dissolved"], -end["saturation"] * test["saturation"])
        self.model.declare_term("solubility", condition * self.faces.dx)
        return ufl.conditional(has_gas, test["saturation"], test["dissolved"])

    def _add_darcy(self, phase: Phase) -> None:
        """v = −k kᵣ (∇p − ρ g) / (B μ) between cells, with kᵣ / μ from upstream and the mean of the two densities."""
        model = self.model
        faces = self.faces
        height = self.height
        if self.prescribed is not None:
            # Such a cell does not resist the flow, so its potential is that at the face.
            height = height + self.prescribed * (model.geometry.height - height)
        excess = self.pressure + self._excess_at_rest
        if phase.name == "injected":
            excess += self.capillary(model.end["saturation"])
        potential = self.potential(phase.name, excess)._replace(fall=ufl.avg(self._buoyancy(phase)) * ufl.jump(height))
        drive = faces.flux(potential)
        flux = _upstream(self.mobilities[phase], drive) * _mean(self.densities[phase]) * drive
        form = self._crossing(phase, flux, drive) * faces.dS
        if potential.gradient is not None:
            form += faces.gradient_inside(potential, self._gradient_test(phase))
        model.declare_term("darcy", -model.rule.dt * form)
        # Under backward Euler, what the fluid carries is conserved with its amount at the step's start.
        fields = model.start if model.rule.before is None else model.end
        volume = self.porosity * phase.share(fields["saturation"])
        stream = Stream(phase.key, phase.fluid, phase.name == "resident", volume, flux, faces.dS)
        stream.amount = self.content(phase, fields)
        stream.density = phase.reference_density
        if "enthalpy" in phase.fluid.tables:
            stream.enthalpy = partial(self._enthalpy, phase)
            stream.work = volume * model.rule.gain(lambda fields: self.conditions(phase, fields).pressure)
        model.streams.append(stream)

    def _add_stabilization(self) -> None:
        exchange = self.stabilizing_exchange()
        if self._capillary is not None and len(self._capillary.laws) > 1:
            # It would carry the injected fluid into a seal.
            exchange *= ufl.conditional(abs(ufl.jump(self._capillary.number)) < 0.5, 1, 0)
        for phase in self.phases:
            crossing = self._crossing(phase, _upstream(self.leaving(phase), exchange) * exchange, exchange)
            self.model.declare_term("stabilization", -crossing * self.faces.dS)

    def _crossing(self, phase: Phase, flux: Expr, drive: Expr) -> Expr:
        """What a phase's `flux` across a face takes from the fluids' balances."""
        makeup = self.makeup(phase, self.model.end).items()
        return sum(_upstream(part, drive) * flux * ufl.jump(self.tests[fluid]) for fluid, part in makeup)

    def _entering(self, phase: Phase, key: str, rate: Expr, measure: Measure) -> Expr:
        """What a phase that enters at `rate` adds to the fluids' balances."""
        self.note_inlet(phase.key, key, rate, measure)
        return sum(part * self.tests[fluid] for fluid, part in self.fluids_in(phase, rate).items())

    def _buoyancy(self, phase: Phase) -> Expr:
        """A phase's weight less that of the column at rest, in N/m³. So rest is exact on any mesh."""
        if not self.gravity:
            return ufl.zero()
        return firedrake.Constant(self.gravity) * (phase.mass * self.densities[phase] - self._weight_at_rest)

    def _enthalpy(self, phase: Phase, fields: Fields) -> Expr:
        """With the energy of its height."""
        lifting = firedrake.Constant(self.gravity) * phase.mass * self.height
        return phase.enthalpy(self.conditions(phase, fields)) + lifting

    def _gradient_test(self, phase: Phase) -> Expr:
        return self._fluidities[phase] * self.model.test[f"{phase.name}_gradient"]

    def _pore_volume(self, fields: Fields) -> Expr:
        """For each unit of the rock's initial volume."""
        volume = self.porosity + self.storage * (fields["pressure"] - self.initial_pressure)
        if self.model.operator is None:
            return volume
        if self.model.expansion:
            volume -= self.pore_shrinkage() * self.model.expansion.rise(fields)
        geometry = self.model.geometry
        swelling = geometry.divergence(fields["displacement"])
        is_box = geometry.mesh.is_grid and geometry.mesh._top is None and not geometry.is_radial
        # In a box with nodes at its corners alone, the value at the centre is the mean, and is far cheaper.
        if not is_box or self.model.fields["displacement"].degree > 1:
            swelling = geometry.cell_mean(swelling)
        return volume + self.biot_coefficient * (ufl.exp(swelling) - 1)

    def _temperatures(self, heights: np.ndarray) -> np.ndarray:
        """At rest, in the owned cells, which have those heights. Zero if no fluid needs one."""
        if isinstance(self.temperature, Heat):
            return self.temperature._at_rest(self.model.inputs, heights)
        if self.temperature is None:
            return np.zeros_like(heights)
        return to_array(self.model.inputs.in_cells(None, self.temperature)())

    def _settle(self, heights: np.ndarray) -> None:
        """Find the saturation and the pressure of the injected fluid that is there at rest."""
        injected, resident = self.phases
        saturation = Values(self._saturation_at_rest)
        share = 1 - self._saturation_at_rest
        movement = resident.relative_permeability(share, injected.relative_permeability)
        in_cells = self.in_cells(ufl.as_vector([self.capillary(self._saturation_at_rest), movement]))

        def capillary(values: np.ndarray) -> np.ndarray:
            saturation.set(values)
            return in_cells()[:, 0]

        given = self._at_rest["saturation"]
        if self.contact is not None:
            given, lift = self._equilibrium.above_contact(injected.fluid, heights, self.contact, given, capillary)
        else:
            is_light = injected.reference_density < resident.reference_density
            lift = self._equilibrium.of_caps(injected.fluid, is_light, heights, given > 0, capillary(given))
        self._at_rest["saturation"] = given
        excess = lift - capillary(given)
        is_stuck = (in_cells()[:, 1] < 1e-12) & (given > 0)
        Values(self._excess_at_rest).set(np.where(is_stuck & bool(self.gravity), excess, 0))

    def _check_residuals(self) -> None:
        injected, resident = (phase.relative_permeability for phase in self.phases)
        left = 1 - resident.immobile()
        margins = [1 - injected.residual - resident.residual, left - injected.greatest_trapped()]
        margins.append(injected.greatest_trapped() - injected.immobile() + 1e-12)
        faults = (
            "The two residual saturations add up to 1 or more, so that neither fluid could move.",
            "fluid.injected.relative_permeability.trapped must be less than 1 less the resident fluid's residual.",
            "fluid.injected.relative_permeability.trapped must be at least that fluid's residual saturation.",
        )
        count = len(faults) if self.fluids["fluid.injected"].has_hysteresis else 1
        for fault, margin in zip(faults[:count], self.in_cells(ufl.as_vector(margins))().T, strict=False):
            if self.model.mesh.comm.allreduce(int((margin <= 1e-13).any())):
                raise InputError(fault)


def _upstream(carried: Expr, drive: Expr) -> Expr:
    """What has no cell of its own, such as a number, is the same on both sides."""
    return carried if carried._ufl_is_literal_ else ufl.conditional(drive > 0, carried("+"), carried("-"))


def _mean(value: Expr) -> Expr:
    return value if value._ufl_is_literal_ else ufl.avg(value)
