"""Biot's equations: rock of any law, with one pore fluid."""

from collections.abc import Mapping
from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr

from firedrake_visco.errors import InputError
from firedrake_visco.models.conditions import Boundaries, Formula
from firedrake_visco.models.flow.completions import Completions
from firedrake_visco.models.flow.pores import Fluid, PoreSpace
from firedrake_visco.models.flow.porous import PoreFlow, hydrostatics_of
from firedrake_visco.models.flow.porous_model import PorousModel
from firedrake_visco.models.flow.wells import Well
from firedrake_visco.models.geometry.geometry import Measure
from firedrake_visco.models.heat import Heat
from firedrake_visco.models.materials.relaxation import Integrator
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.part import Stream
from firedrake_visco.models.pressure import Pressures
from firedrake_visco.models.rock.initial_stress import InitialStress
from firedrake_visco.models.rock.momentum import Dilatation, Force, Momentum
from firedrake_visco.models.scalar_field import ScalarField
from firedrake_visco.models.stress.placement import Material


class SinglePhase(PorousModel):
    """div(σ − b p I) + f = 0 and (1/M + φ c) p′ + b tr ε′ − div(k ∇p / B μ) = q, after Biot (1941).

    Args:
        mesh: The body.
        material: A law, `Regions` of laws, or None for rigid rock.
        pores: A `PoreSpace`: how the rock passes and stores fluid.
        fluid: The `Fluid` that fills the pores.
        source: A function `source(x, t)` that returns q as UFL, in 1/s.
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

    Example:
        A sealed cubic metre of rigid rock gains a pressure of M times the volume that enters.

        >>> pores = fv.PoreSpace(permeability=1e-12, biot_modulus=1e9)
        >>> column = fv.grid([1.0], [4], geometry="column")
        >>> model = fv.SinglePhase(column, None, pores, fv.Fluid(viscosity=1e-3), boundaries={"top": fv.Inflow(1e-9)})
        >>> round(fv.Simulation(model, [0, 1e6], [[0.4]]).run().sensors.values[-1])
        1000000
    """

    def __init__(
        self,
        mesh: Mesh,
        material: Material | None,
        pores: PoreSpace,
        fluid: Fluid,
        *,
        boundaries: Boundaries | None = None,
        wells: Mapping[str, Well] | None = None,
        gravity: float = 0.0,
        initial_pressure: float | None = None,
        stabilization: bool = True,
        source: Formula | None = None,
        body_force: Force | None = None,
        degree: int | None = None,
        dilatation: Dilatation | None = None,
        pressure: Pressures | None = None,
        initial_head: float | None = None,
        integrator: Integrator = "backward-euler",
        fields: Mapping[str, ScalarField] | None = None,
        initial_stress: InitialStress | None = None,
        heat: Heat | None = None,
    ) -> None:
        if fluid.kind is not None or fluid.viscosity is None:
            raise InputError(
                'fluid.kind needs the physics "two-phase", even if nothing is injected. Or state its values.'
            )
        if fluid.viscosity.variation != "uniform" or fluid.formation_volume_factor.variation != "uniform":
            raise InputError(
                "A fluid has one viscosity and one formation volume factor. Vary the permeability instead."
            )
        boundaries = boundaries or {}
        at_rest = hydrostatics_of(mesh, fluid, gravity, initial_pressure, initial_head)
        flow = OneFluid(pores, {"fluid": fluid}, boundaries, pressure or {}, at_rest, stabilization, source)
        momentum = Momentum(material, boundaries, body_force, degree, dilatation, initial_stress, gravity)
        super().__init__(mesh, OneFluidWells(wells or {}, flow), momentum, heat, integrator, fields)


@dataclass(eq=False)
class OneFluid(PoreFlow):
    """The terms of −(Δp / M + b Δ(tr ε) − β ΔT + Δt div v − Δt q), each times the test function."""

    source: Formula | None

    def add_balances(self) -> None:
        model = self.model
        fluid = self.fluids["fluid"]
        has_porosity = self.pores.porosity is not None
        if fluid.compressibility.any() and not has_porosity:
            raise InputError("A compressible fluid needs flow.porosity.")
        is_idle = has_porosity and not fluid.compressibility.any() and not model.expansion
        model.note_idle("flow.porosity", is_idle, "the fluid is incompressible")
        model.note_idle("fluid.relative_permeability", fluid.has_own_curve, "there is one fluid")
        viscosity, factor, compressibility = (
            model.inputs.cellwise(f"fluid.{name}", getattr(fluid, name))
            for name in ("viscosity", "formation_volume_factor", "compressibility")
        )
        self.mobility = 1 / (viscosity * factor)
        self._potential = self.potential("fluid", self.pressure)

        test = model.test["pressure"]
        faces = self.faces
        rule = model.rule
        storage = self.storage + self.porosity * compressibility
        model.declare_term("storage", -storage * rule.change("pressure") * test * faces.dx)
        if model.operator is not None:
            swelling = model.divergence(rule.change("displacement"))
            model.declare_term("swelling", -self.biot_coefficient * swelling * test * model.operator.dx)
            if self.stabilization:
                model.declare_term("stabilization", -self.stabilizing_exchange() * ufl.jump(test) * faces.dS)
        if model.expansion:
            expelled = self.porosity * model.inputs.cellwise("fluid.expansion", fluid.expansion) + self.pore_shrinkage()
            model.declare_term("expansion", expelled * rule.change(model.expansion.field) * test * faces.dx)
        self._add_darcy()
        if self.source is not None:
            rate = model.inputs.formula("source", self.source)
            self.supplies.append(rate * test * model.geometry.dx(3))
            model.declare_term("source", rule.dt * self.supplies[-1])
            self.note_inlet("fluid", "source", rate, model.geometry.dx(3))

    def resident_mobility(self) -> Expr:
        """There is only one."""
        return self.mobility

    def outflow_form(self, key: str, ds: Measure, outside: Expr, resistance: Expr | None) -> ufl.Form:
        """Darcy's flux to the outside."""
        test = self.model.test
        outflow = self.faces.outflow(self._potential, outside, resistance)
        self.note_inlet("fluid", key, -self.mobility * outflow, ds)
        rate = outflow * test["pressure"]
        if self._potential.gradient is not None:
            rate += self.faces.gradient_drained(self._potential, test["fluid_gradient"], outside, resistance)
        return self.mobility * rate * ds

    def inflow_form(self, key: str, ds: Measure, inflow: Expr) -> ufl.Form:
        """The given flux."""
        self.note_inlet("fluid", key, inflow, ds)
        rate = -inflow * self.model.test["pressure"]
        if self._potential.gradient is not None:
            rate += self.faces.gradient_inflow(self.model.test["fluid_gradient"], inflow)
        return rate * ds

    def _add_darcy(self) -> None:
        """v = −k ∇p / (B μ) between cells."""
        model = self.model
        faces = self.faces
        flux = ufl.avg(self.mobility) * faces.flux(self._potential)
        form = flux * ufl.jump(model.test["pressure"]) * faces.dS
        if self._potential.gradient is not None:
            form += faces.gradient_inside(self._potential, self.mobility * model.test["fluid_gradient"])
        model.declare_term("darcy", -model.rule.dt * form)
        model.streams.append(Stream("fluid", self.fluids["fluid"], True, self.porosity, flux, faces.dS))


class OneFluidWells(Completions):
    """A well that was given a direction or a limit flows only one way."""

    flow: OneFluid

    def add_terms(self) -> None:
        flow = self.flow
        drop = self.driving_pressure - flow.pressure
        counted = self.measure_of("fluid", flow.fluids["fluid"].density)
        rate = self.direct / counted + self.connection * flow.mobility * self.opened(drop)
        flow.note_inlet("fluid", "wells", rate, flow.faces.dx)
        self.add_rate("rate", rate, self.model.test["pressure"])
        self.add_control(drop, flow.mobility, counted, counted)
