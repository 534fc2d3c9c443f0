"""Rock of any law with two immiscible fluids: one injected, and one resident."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import firedrake
import numpy as np
import torch
import ufl
from ufl.core.expr import Expr

from firedrake_visco.autograd import to_array
from firedrake_visco.errors import InputError, SolverError
from firedrake_visco.meshes.mesh import Mesh
from firedrake_visco.materials.properties import Property, Range, Value
from firedrake_visco.models.boundaries import Boundaries
from firedrake_visco.flow.pores import Fluid, PoreSpace
from firedrake_visco.flow.porous import PorousModel
from firedrake_visco.flow.saturation_laws import Corey, Curve, corey
from firedrake_visco.rock.skeleton import Dilatation
from firedrake_visco.flow.wells import Well
from tsfc_kernels import Kernel, Values

# What a well lets through the wrong way. Without it, a well with no open cell would have no pressure.
BACKFLOW = 1e-11


class Phase(NamedTuple):
    """One fluid at the step's end, in each cell. `lift` is what its potential has over the pressure."""

    name: str
    saturation: Expr
    start_saturation: Expr
    mobility: Expr
    full_mobility: Expr
    compressibility: Expr | None
    lift: Any


class TwoPhase(PorousModel):
    """The fields are the resident fluid's pressure and the injected fluid's saturation.

    Pressures are changes from the resident fluid's hydrostatic state, unless `initial_pressure` gives the
    one at the mesh's top. `capillary_pressure` is the injected fluid's pressure less the resident one's.
    """

    can_be_symmetric = False

    def __init__(
        self,
        mesh: Mesh,
        material: torch.nn.Module | None,
        pores: PoreSpace,
        injected: Fluid,
        resident: Fluid,
        *,
        boundaries: Boundaries | None = None,
        wells: Mapping[str, Well] | None = None,
        gravity: float = 0.0,
        initial_pressure: float | None = None,
        initial_saturation: Value = 0.0,
        capillary_pressure: Curve | None = None,
        stabilization: bool = True,
        body_force: Any = None,
        degree: int | None = None,
        dilatation: Dilatation | None = None,
    ) -> None:
        if pores.porosity is None:
            raise InputError("Two fluids need flow.porosity.")
        super().__init__(
            mesh,
            material,
            pores,
            ["injected", "resident"],
            boundaries=boundaries or {},
            wells=wells or {},
            weight=resident.weight(gravity),
            initial_pressure=initial_pressure,
            stabilization=stabilization,
            body_force=body_force,
            degree=degree,
            dilatation=dilatation,
        )
        self._initial_saturation = self._fixed_saturation(initial_saturation)
        self._buoyancy = firedrake.Constant(injected.weight(gravity) - resident.weight(gravity))
        self._capillary = capillary_pressure or (lambda _: 0)
        self._phases = self._describe({"injected": injected, "resident": resident})
        self._total_mobility = sum(phase.mobility for phase in self._phases)
        self._exchange = self.stabilizing_flux()
        well_equation = self._open_wells()

        # The pressure's row is the sum of both balances, which leaves the saturation off its diagonal.
        tests = (self.test["pressure"] + self.test["saturation"], self.test["pressure"])
        balances = sum(self._balance(phase, test) for phase, test in zip(self._phases, tests, strict=True))
        suction = [part * self._capillary(part) for part in (self.end["saturation"], self._initial_saturation)]
        self.residual = (
            self.equilibrium(self.pressure + suction[0] - suction[1]) - balances - self.inputs.dt * well_equation
        )
        supply = [inflow * self.test["pressure"] * ds for ds, inflow in self.fed]
        if self.wells:
            supply.append((self.wells.direct + self.wells.target) * self.test["pressure"] * self.faces.dx)
        self.seal(sum(supply), any(phase.compressibility is not None for phase in self._phases))

    def initial_fields(self) -> np.ndarray:
        """With the initial saturation."""
        fields = super().initial_fields()
        fields[self.fields["saturation"]] = Values(self._initial_saturation).get()
        return fields

    def check_state(self) -> None:
        """The equations have solutions with negative pore volume, too."""
        volumes = self._pore_volumes()
        if self.mesh.comm.allreduce(int((volumes <= 0).any())):
            place = self.place_of_largest(-volumes)[1]
            raise SolverError(f"the pores close at {place}, as more fluid is drawn than can flow there")

    @cached_property
    def _pore_volumes(self) -> Kernel:
        test = firedrake.TestFunction(self.inputs.cells.space())
        return Kernel(self._pore_volume(self.end, self.pressure) * test * self.faces.dx)

    def _balance(self, phase: Phase, test: Expr) -> ufl.Form:
        """The volume of one fluid that a cell gains in a step, beyond what flows in."""
        faces, dt, potential = (
            self.faces,
            self.inputs.dt,
            self.potential(phase.name, self.pressure + phase.lift(self.height)),
        )
        start_pressure, density = self.pressure - self.change["pressure"], _density(phase, self.pressure)
        held = self._pore_volume(self.end, self.pressure) * phase.saturation * density
        held_before = (
            self._pore_volume(self.start, start_pressure) * phase.start_saturation * _density(phase, start_pressure)
        )
        source = self.well_rates[f"{phase.name}_rate"] if self.wells else 0
        form = (held - held_before - dt * source) * test * faces.dx

        crossing = dt * _upwind(phase.mobility * density, faces.flux(potential))
        if self._exchange is not None:
            crossing += _upwind(phase.mobility * density / self._total_mobility, self._exchange)
        form += crossing * ufl.jump(test) * faces.dS

        height = firedrake.SpatialCoordinate(self.mesh.domain)[self.mesh.dimension - 1]
        drained = [(ds, outside + phase.lift(height)) for ds, outside in self.drained]
        # What lies beyond a drained boundary is resident fluid.
        entering = phase.full_mobility * density if phase.name == "resident" else 0
        for ds, outside in drained:
            outflow = faces.outflow(potential, outside)
            form += dt * ufl.conditional(outflow >= 0, phase.mobility * density, entering) * outflow * test * ds
        for ds, inflow in self.fed:
            form -= dt * self._share(phase, inflow >= 0) * inflow * test * ds
        if potential.gradient is not None:
            fed = [(ds, inflow / self._total_mobility) for ds, inflow in self.fed]
            form += dt * faces.gradient_equations(
                potential, phase.full_mobility * self.test[f"{phase.name}_gradient"], drained, fed
            )
        return form

    def _pore_volume(self, fields: Mapping[str, Expr], pressure: Expr) -> Expr:
        """For each unit of the rock's initial volume."""
        volume = self.porosity + self.storage * pressure
        if self.skeleton is None:
            return volume
        return volume + self.biot_coefficient * (ufl.exp(ufl.cell_avg(ufl.div(fields["displacement"]))) - 1)

    def _share(self, phase: Phase, entering: Any) -> Expr:
        """What enters is the injected fluid; what leaves is each fluid in proportion to its mobility."""
        return ufl.conditional(entering, float(phase.name == "injected"), phase.mobility / self._total_mobility)

    def _open_wells(self) -> Any:
        """Set the wells' rates, and give the condition that those of a completion add up to its rate."""
        if (wells := self.wells) is None:
            return 0
        injects = wells.by_well(wells.injects) > 0.5
        above_datum = self.height - wells.by_well(lambda well, _: well.ends[0, -1])
        # An injector is full of the injected fluid, and a producer of the resident one.
        drop = self.bore_pressure(wells) - self.pressure - ufl.conditional(injects, self._buoyancy * above_datum, 0)
        allowed = ufl.conditional(ufl.conditional(injects, drop, -drop) >= 0, 1, BACKFLOW)
        driven = wells.connection * self._total_mobility * allowed * drop
        self.well_rates = {
            f"{phase.name}_rate": self._share(phase, injects) * (wells.direct + driven) for phase in self._phases
        }
        self.well_pressure = self.reported_pressure(wells, self._total_mobility)
        return (driven - wells.target) * self.test["wells"] * self.faces.dx if "wells" in self.test else 0

    def _describe(self, fluids: Mapping[str, Fluid]) -> list[Phase]:
        laws = {name: fluid.relative_permeability for name, fluid in fluids.items()}
        if sum(law.residual.max().item() for law in laws.values() if isinstance(law, Corey)) >= 1:
            raise InputError("The two residual saturations add up to 1 or more, so that neither fluid could move.")

        def part(name: str, attribute: str) -> Any:
            if not isinstance(laws[name], Corey):
                return 0
            return self.inputs.cellwise(
                f"fluid.{name}.relative_permeability.{attribute}", getattr(laws[name], attribute)
            )

        residuals, phases = {name: part(name, "residual") for name in fluids}, []
        end, start = self.end["saturation"], self.start["saturation"]
        shares = {"injected": (end, start), "resident": (1 - end, 1 - start)}
        lifts = {"injected": lambda height: self._capillary(end) + self._buoyancy * height, "resident": lambda _: 0}
        for (name, fluid), other in zip(fluids.items(), reversed(list(fluids)), strict=True):
            mobility, compressibility = self.fluid_properties(f"fluid.{name}", fluid)
            if isinstance(law := laws[name], Corey):
                relative = part(name, "end_point") * corey(
                    shares[name][0], part(name, "exponent"), residuals[name], residuals[other]
                )
            elif law.values[0] == 0 < law.values[-1]:
                relative = law(shares[name][0])
            else:
                raise InputError(f"The relative permeability of the {name} fluid must start at 0, and rise.")
            if not fluid.compressibility.any():
                # Leaving the exponentials out makes every kernel faster, but then nothing can depend on it.
                compressibility = None
                del self.inputs.parameters[f"fluid.{name}.compressibility"]
            phases.append(Phase(name, *shares[name], relative * mobility, mobility, compressibility, lifts[name]))
        return phases

    def _fixed_saturation(self, value: Value) -> firedrake.Function:
        """The initial state is given, so it cannot be an unknown."""
        quantity = Property(value, "initial_saturation", "", Range("from 0 to 1", 0, 1, True, True))
        function = firedrake.Function(self.inputs.cells.space())
        Values(function).set(to_array(self.inputs.in_cells("initial_saturation", quantity)()))
        del self.inputs.parameters["initial_saturation"]
        return function


def _density(phase: Phase, pressure: Expr) -> Expr:
    """As a multiple of the initial density."""
    return ufl.as_ufl(1) if phase.compressibility is None else ufl.exp(phase.compressibility * pressure)


def _upwind(carried: Expr, flux: Expr) -> Expr:
    return ufl.conditional(flux > 0, carried("+"), carried("-")) * flux
