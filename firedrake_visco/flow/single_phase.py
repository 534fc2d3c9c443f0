"""Biot's equations: rock of any law, with one pore fluid."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake
import torch
import ufl
from ufl.core.expr import Expr

from firedrake_visco.errors import InputError
from firedrake_visco.meshes.mesh import Mesh
from firedrake_visco.models.boundaries import Boundaries
from firedrake_visco.flow.pores import Fluid, PoreSpace
from firedrake_visco.flow.porous import PorousModel
from firedrake_visco.rock.skeleton import Dilatation
from firedrake_visco.flow.wells import Well


class SinglePhase(PorousModel):
    """Pressures are changes from a hydrostatic state, unless `initial_pressure` gives the one at the mesh's top.

    `source(x, t)` returns UFL for the volume of fluid added to each unit of volume in each second.
    """

    def __init__(
        self,
        mesh: Mesh,
        material: torch.nn.Module | None,
        pores: PoreSpace,
        fluid: Fluid,
        *,
        boundaries: Boundaries | None = None,
        wells: Mapping[str, Well] | None = None,
        gravity: float = 0.0,
        initial_pressure: float | None = None,
        stabilization: bool = True,
        source: Callable[[Any, Any], Any] | None = None,
        body_force: Any = None,
        degree: int | None = None,
        dilatation: Dilatation | None = None,
    ) -> None:
        super().__init__(
            mesh,
            material,
            pores,
            ["fluid"],
            boundaries=boundaries or {},
            wells=wells or {},
            weight=0.0 if initial_pressure is None else fluid.weight(gravity),
            initial_pressure=initial_pressure,
            stabilization=stabilization,
            body_force=body_force,
            degree=degree,
            dilatation=dilatation,
        )
        if fluid.viscosity.variation != "uniform" or fluid.formation_volume_factor.variation != "uniform":
            raise InputError(
                "A fluid has one viscosity and one formation volume factor. Vary the permeability instead."
            )
        mobility, compressibility = self.fluid_properties("fluid", fluid)
        if self.porosity is not None:
            self.storage = self.storage + self.porosity * compressibility
        elif fluid.compressibility.any():
            raise InputError("A compressible fluid needs flow.porosity.")
        supply = self._supply_form(source)
        flow = self._darcy(mobility) - supply + self._wells(mobility)
        self.residual = self.equilibrium(self.pressure) - self._gain() - self.inputs.dt * flow
        self.seal(
            supply + (self.wells.target * self.test["pressure"] * self.faces.dx if self.wells else 0),
            bool(fluid.compressibility.any()),
        )

    def _gain(self) -> ufl.Form:
        """The fluid that each cell takes up in a step."""
        test, faces = self.test["pressure"], self.faces
        gain = self.storage * self.change["pressure"] * test * faces.dx
        if self.skeleton is not None:
            gain += self.biot_coefficient * ufl.div(self.change["displacement"]) * test * self.skeleton.operator.dx
        exchange = self.stabilizing_flux()
        return gain if exchange is None else gain + exchange * ufl.jump(test) * faces.dS

    def _darcy(self, mobility: Expr) -> ufl.Form:
        test, faces, potential = self.test["pressure"], self.faces, self.potential("fluid", self.pressure)
        form = ufl.avg(mobility) * faces.flux(potential) * ufl.jump(test) * faces.dS
        for ds, outside in self.drained:
            form += mobility * faces.outflow(potential, outside) * test * ds
        if potential.gradient is not None:
            fed = [(ds, inflow / mobility) for ds, inflow in self.fed]
            form += faces.gradient_equations(potential, mobility * self.test["fluid_gradient"], self.drained, fed)
        return form

    def _supply_form(self, source: Callable[[Any, Any], Any] | None) -> Any:
        """The fluid that comes in whatever the pressure."""
        test = self.test["pressure"]
        forms = [inflow * test * ds for ds, inflow in self.fed]
        if source is not None:
            forms.append(self.inputs.load("source", source, None, ()) * test * firedrake.dx(degree=3))
        return sum(forms, self.wells.direct * test * self.faces.dx if self.wells else 0)

    def _wells(self, mobility: Expr) -> Any:
        """The flow that the pressure in a well drives, and the condition that it add up to the well's rate."""
        if (wells := self.wells) is None:
            return 0
        driven = wells.connection * mobility * (self.bore_pressure(wells) - self.pressure)
        self.well_rates, self.well_pressure = ({"rate": wells.direct + driven}, self.reported_pressure(wells, mobility))
        return ((driven - wells.target) * self.test.get("wells", 0) - driven * self.test["pressure"]) * self.faces.dx
