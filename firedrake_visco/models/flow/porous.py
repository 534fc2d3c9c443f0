"""The balance of the pore fluids' mass: what is the same with one fluid and with two."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import firedrake
import numpy as np
import ufl
from ufl.core.expr import Expr

from firedrake_visco.common.autograd import to_array
from firedrake_visco.common.constants import WATER_WEIGHT
from firedrake_visco.common.history import Interval, describe_time
from firedrake_visco.errors import InputError
from firedrake_visco.models.conditions import Boundaries, PorePressure, conditions
from firedrake_visco.models.constraints import Prescribed
from firedrake_visco.models.fields import Block, Field, Variable
from firedrake_visco.models.flow.pore_inputs import PoreInputs
from firedrake_visco.models.flow.pores import Fluid, PoreSpace
from firedrake_visco.models.flow.sealing import can_swell, check_supplies
from firedrake_visco.models.flow.stabilization import exchange_coefficient
from firedrake_visco.models.geometry.faces import Faces, Potential
from firedrake_visco.models.geometry.geometry import Measure
from firedrake_visco.models.geometry.sites import Sites, place_of_largest
from firedrake_visco.models.hydrostatics import Hydrostatics
from firedrake_visco.models.materials.contract import has_strength
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.part import Inlet, Part
from firedrake_visco.models.pressure import Pressures, load_rock, prescribed_cells, prescribed_excess
from tsfc_kernels import Kernel, Values

PRESSURE_BLOCK = Block(1, "pressure", "diffusive")
GRADIENT_BLOCK = Block(2, "gradient", "local")
# The least bulk modulus that the solvers take yielding rock to have, as a share of its elastic stiffness.
MIN_BULK_SHARE = 1e-4
# In 1/m: the most that water and grains alone store, in pores that fill the rock.
LARGEST_FLUID_STORAGE = 5e-10 * WATER_WEIGHT


def hydrostatics_of(
    mesh: Mesh, fluid: Fluid, gravity: float, initial_pressure: float | None, initial_head: float | None
) -> Hydrostatics:
    """The state of rest of the fluid that fills the pores."""
    mesh.update()
    top = float(mesh.bounds[1, -1])
    weight = fluid.head_weight(gravity)
    if initial_pressure is None:
        return Hydrostatics.under_head(initial_head, top, weight)
    if initial_head is not None:
        raise InputError("Give either initial_pressure or initial_head.")
    return Hydrostatics(weight, top + initial_pressure / weight, top, initial_pressure, fluid.weight(gravity), True)


@dataclass(eq=False)
class PoreFlow(Part):
    """One pressure in each cell. Without a part for the momentum, the rock is rigid.

    The fluids' balances are volumes gained in a step. They enter the residual with a minus sign, which makes
    the Jacobian of one fluid symmetric. A subclass adds their terms, and the fluxes through open boundaries.

    Args:
        fluids: By their keys in a case file, with the one that fills the pores at rest last.
        pressures: Those that are prescribed in regions.

    Attributes:
        initial_pressure, pressure: That at rest, and its change since then at the step's end.
        storage: 1 / M in each cell.
        held_cells, prescribed: The owned cells whose pressure is given, as a mask and in UFL; None if there are none.
        supplies: The rates of inflow that are given, as forms.
        is_drained: Whether a side, a region or a well sets the level of the pressure.
    """

    pores: PoreSpace
    fluids: Mapping[str, Fluid]
    boundaries: Boundaries
    pressures: Pressures
    hydrostatics: Hydrostatics
    stabilization: bool
    reach: ClassVar[Callable[..., float] | None] = None

    def fields(self, mesh: Mesh) -> dict[str, Field]:
        cells = Sites(mesh)
        fields = {"pressure": Field(cells.space(), "Pa", PRESSURE_BLOCK, lambda: self.at_rest, reach=self.reach)}
        fields |= self.further_fields(cells)
        self._has_gradients = not mesh.is_grid or self.pores.transport.rank == 2
        if self._has_gradients:
            gradient = Field(cells.space((mesh.dimension,)), "Pa/m", GRADIENT_BLOCK, is_shown=False)
            fields |= {f"{key.rpartition('.')[2]}_gradient": gradient for key in self.fluids}
        self._field_names = list(fields)
        return fields

    def declare(self) -> None:
        model = self.model
        inputs = model.inputs
        pores = self.pores
        model.hydrostatics = hydrostatics = self.hydrostatics
        self.supplies: list[ufl.Form] = []
        self.is_drained = False
        self._is_sealed = False
        self.pore_inputs = PoreInputs(inputs, pores, list(self.fluids.values())[-1], hydrostatics.fluid_weight)
        matrices = inputs.cells.space((model.mesh.dimension,) * 2)
        permeability = inputs.function(matrices, lambda _: self.pore_inputs.permeability())
        self.held_cells = prescribed_cells(model.mesh, self.pressures) if self.pressures else None
        self.prescribed = None if self.held_cells is None else inputs.cells.function(self.held_cells)
        self.faces = Faces(model.geometry, permeability, self._has_gradients, self.prescribed)
        self.height = model.geometry.up(self.faces.centroid)
        self.porosity: Expr = 0 if pores.porosity is None else inputs.cellwise("flow.porosity", pores.porosity)
        self.heights = Values(self.faces.centroid).get().reshape(-1, model.mesh.dimension)[:, -1]
        self.at_rest = self.pressure_at_rest(self.heights)
        self.initial_pressure = inputs.cells.function(self.at_rest)
        self.pressure = (model.start["pressure"] - self.initial_pressure) + model.change["pressure"]
        model.variables["head"] = Variable(self.pressure / hydrostatics.fluid_weight, hydrostatics.head)
        self.storage = inputs.function(inputs.cells.space(), lambda _: self.pore_inputs.storage())

    def add_terms(self) -> None:
        model = self.model
        pores = self.pores
        self.biot_coefficient: Expr = 0
        if model.operator:
            self.biot_coefficient = model.inputs.cellwise("flow.biot_coefficient", pores.biot_coefficient)
        self.note_if_rigid("flow.biot_coefficient", (pores.biot_coefficient != 1).any())
        self.note_if_rigid("flow.stabilization", not self.stabilization)
        if model.expansion and pores.porosity is None:
            raise InputError("With heat, the pore fluid's share of the rock matters. Give flow.porosity.")
        for key, fluid in self.fluids.items():
            for name, is_given in (("heat_capacity", fluid.heat_capacity), ("expansion", fluid.expansion.any())):
                model.note_idle(f"{key}.{name}", is_given and not model.expansion, "the model has no heat")
        if self.held_cells is not None:
            self._prescribe(self.held_cells)
        self.add_balances()
        model.add_loads(self, self.boundaries, "pressure")
        if model.operator:
            load_rock(model, pores.biot_coefficient, self.biot_coefficient, self.pressure_on_rock())
        if model.prestress:
            model.prestress.pore_pressure += self.excess_on_rock()[model.gauss().cells]
        self._seal()

    @property
    def can_store(self) -> bool:
        """Whether the pores take up fluid at a fixed strain."""
        return self.pores.stores or any(fluid.is_compressible for fluid in self.fluids.values())

    def further_fields(self, cells: Sites) -> dict[str, Field]:
        """Those that follow the pressure."""
        return {}

    def add_balances(self) -> None:
        """Add each fluid's terms within the body, and its stream to the model's."""
        raise NotImplementedError

    def outflow_form(self, key: str, ds: Measure, outside: Expr, resistance: Expr | None) -> ufl.Form:
        """The rate at which cells lose fluid through the drained boundary under `key`."""
        raise NotImplementedError

    def inflow_form(self, key: str, ds: Measure, inflow: Expr) -> ufl.Form:
        """The same where the flux is given."""
        raise NotImplementedError

    def resident_mobility(self) -> Expr:
        """That of the fluid which fills the pores at rest."""
        raise NotImplementedError

    def pressure_on_rock(self) -> Expr:
        """The change since rest of the pressure that the grains feel."""
        return self.pressure

    def pressure_at_rest(self, heights: np.ndarray) -> np.ndarray:
        """In the owned cells, which have those heights."""
        return self.hydrostatics.pressure(heights) + np.zeros_like(heights)

    def excess_on_rock(self) -> np.ndarray:
        """In the owned cells, how far the pressure that the grains feel at rest is above the hydrostatic one."""
        return np.zeros_like(self.at_rest)

    def in_cells(self, expression: Expr) -> Callable[[], np.ndarray]:
        """Gives the mean of a number or a vector over each owned cell, for the values that it reads at the time."""
        shape = expression.ufl_shape
        kernel = Kernel(
            ufl.inner(expression, firedrake.TestFunction(self.model.inputs.cells.space(shape))) * self.faces.dx
        )
        return lambda: (kernel().reshape(-1, *shape).T / self.faces.volumes).T

    def review(self, fields: np.ndarray, interval: Interval) -> dict[str, str]:
        """No fluid has an absolute pressure below zero."""
        if not self.hydrostatics.top_pressure > 0 or not self.hydrostatics.is_absolute:
            return {}
        pressure = fields[self.model.slices["pressure"]]
        if not self.model.mesh.comm.allreduce(int((pressure < 0).any())):
            return {}
        depth, place = place_of_largest(self.model.mesh, -pressure)
        return {
            "suction": f"At t = {describe_time(interval.end)} the absolute pressure is {-depth:.3g} Pa at {place}, "
            "below zero, so the rock cannot give what is drawn from it. Draw less, or give the wells a pressure_limit."
        }

    def note_if_rigid(self, key: str, is_given: object) -> None:
        """For what only rock with a law can use."""
        self.model.note_idle(key, self.model.operator is None and is_given, "rock without a material is rigid")

    def note_inlet(self, fluid: str, key: str, rate: Expr, measure: Measure) -> None:
        """Tell what the `fluid` under that key carries where it enters."""
        stream = next(stream for stream in self.model.streams if stream.key == fluid)
        stream.inlets.append(Inlet(key, rate, measure))

    def drainage_term(self, boundary: str, outside: Expr, resistance: Expr | None = None) -> ufl.Form:
        """The term of a boundary that is open to the excess pressure `outside`, through a layer of that resistance."""
        self.is_drained = True
        if resistance is not None:
            # From the layer's thickness over its conductivity to that over its permeability.
            resistance = resistance * self.hydrostatics.fluid_weight * self.resident_mobility()
        ds = self.faces.ds(self.model.mesh.boundary(boundary))
        return -self.model.rule.dt * self.outflow_form(f"boundary.{boundary}", ds, outside, resistance)

    def inflow_term(self, boundary: str, inflow: Expr) -> ufl.Form:
        """The term of a boundary with a given flux."""
        ds = self.faces.ds(self.model.mesh.boundary(boundary))
        self.supplies.append(inflow * self.model.test["pressure"] * ds)
        return -self.model.rule.dt * self.inflow_form(f"boundary.{boundary}", ds, inflow)

    def pore_shrinkage(self) -> Expr:
        """3 α (b − φ): the pore volume that the grains' expansion takes at a fixed strain (Coussy, 2004)."""
        assert self.model.expansion is not None
        return (
            3 * self.model.expansion.coefficient * (self.biot_coefficient - self.porosity) if self.model.operator else 0
        )

    def potential(self, phase: str, value: Expr) -> Potential:
        """`value`, with the phase's gradient field if the mesh needs one."""
        return Potential(value, self.model.end.get(f"{phase}_gradient"))

    def stabilizing_exchange(self) -> Expr:
        """The volume that the stabilization moves across each unit of a face's area in a step."""
        pores = self.pores
        variations: list[object] = [pores.transport, pores.capacity, pores.biot_coefficient, pores.porosity]
        variations += [value for law in self.model.laws.values() for value in law.parameters()]
        is_uniform = len(self.model.laws) == 1 and all(
            getattr(item, "variation", "uniform") == "uniform" for item in variations
        )
        coefficient = exchange_coefficient(
            self.model, self.faces, self.biot_coefficient, None if is_uniform else self.pore_inputs.character()
        )
        if self.prescribed is not None:
            coefficient *= (1 - self.prescribed("+")) * (1 - self.prescribed("-"))
        return coefficient * ufl.jump(self.model.rule.change("pressure"))

    def fixed_stress(self, tangent: Expr) -> ufl.Form | None:
        """The storage of the rock itself, b² / K with its drained bulk modulus (Kim, Tchelepi and Juanes, 2011)."""
        if self.model.operator is None:
            return None
        axes = [2] if self.model.mesh.dimension == 1 else range(self.model.mesh.dimension)
        bulk = sum(tangent[row, column] for row in axes for column in axes) / len(axes) ** 2
        if any(map(has_strength, self.model.laws.values())):
            # Rock at its limit may have no stiffness left. This term only guides the solvers, so a floor does no harm.
            stiffness = to_array(self.model.operator.law.elastic_stiffness())[:, 0, 0]
            least = min(self.model.mesh.comm.allgather(stiffness.min(initial=np.inf)))
            bulk = ufl.max_value(bulk, firedrake.Constant(MIN_BULK_SHARE * least))
        return -(self.biot_coefficient**2) / bulk * self.model.test["pressure"] * self.model.operator.dx

    def allows_sudden_steps(self) -> bool:
        """The rule in time starts afresh at a jump instead."""
        return False

    def check(self, intervals: list[Interval]) -> None:
        """A sealed body that cannot store fluid must lose as much as it gains."""
        if self._is_sealed and self.supplies:
            check_supplies(self.model, self.supplies, intervals)

    def check_own_term(self, name: str, form: ufl.Form) -> None:
        """A term in a fluid's balance is a volume for one step, and may set the level of the pressure."""
        if not any(
            self.model.is_tested(field, form) for field in ("pressure", "saturation") if field in self.model.fields
        ):
            return
        if self.model.rule.before is not None:
            raise InputError(f'The term "{name}" is in a fluid\'s balance, so it needs integrator="backward-euler".')
        if self._is_sealed:
            raise InputError(
                f'The term "{name}" is in the balance of a sealed body that can store no fluid, whose pressure is '
                "held in one cell. Give the pores a biot_modulus, or a boundary a pressure."
            )

    def warnings(self, times: np.ndarray) -> list[str]:
        """Of storage that is counted twice, and of a side that is not hydrostatic."""
        found = []
        storage = self.pores.specific_storage
        if self.model.operator and storage is not None and (largest := storage.max().item()) > LARGEST_FLUID_STORAGE:
            found.append(
                f"flow.specific_storage is {largest:.3g} /m, more than water can store. The material adds the storage "
                "of the skeleton, so give only that of water and grains, or the skeleton counts twice."
            )
        for key, name, load in conditions(self.model.mesh, self.boundaries, PorePressure):
            is_uniform = load.gradient is None and getattr(load.value, "variation", None) == "uniform"
            height = np.ptp(self.model.mesh.vertices_on(name)[:, -1]) if self.hydrostatics.gradient else 0
            if is_uniform and height > 1e-6 * np.ptp(self.model.mesh.bounds[:, -1]):
                found.append(
                    f"{key} is the same over a height of {height:.4g} m, where the pressure at rest differs by "
                    f"{height * self.hydrostatics.gradient:.3g} Pa, so it drives a flow. "
                    "For a side that stays hydrostatic, give pressure_change = 0."
                )
        return found

    def _prescribe(self, held: np.ndarray) -> None:
        """Hold the fluids of these cells: the pressure at its given value, and all else as it is at rest."""
        for name, well in self.model.wells.items():
            if self.model.mesh.comm.allreduce(int(held[well.cells].any())):
                raise InputError(f"wells.{name} lies in a region whose pressure is prescribed, so it would do nothing.")
        self.is_drained = True
        cells = np.flatnonzero(held)
        excess = prescribed_excess(self.model, self.pressures, differentiable=False)
        test = firedrake.TestFunction(self.model.inputs.cells.space())
        integrals = excess * test * self.model.geometry.dx(self.faces.degree)
        totals = Kernel(integrals)
        at_rest = self.at_rest[cells]
        volumes = self.faces.volumes[cells]
        means = None
        if any(given.is_free for given in self.pressures.values()):
            per_volume = self.model.inputs.cells.function(1 / self.faces.volumes)
            means = per_volume * excess * test * self.model.geometry.dx(self.faces.degree)
        self.model.constraints.prescribed.append(
            Prescribed("pressure", cells, lambda: at_rest + totals()[cells] / volumes, means)
        )
        for name in self._field_names[1:]:
            size = self.model.fields[name].space.block_size
            self.model.constraints.prescribed.append(
                Prescribed(name, (size * cells[:, None] + np.arange(size)).ravel())
            )

    def _seal(self) -> None:
        """If nothing fixes the level of the pressure, hold it in one cell, and have `check` watch the supply."""
        model = self.model
        if self.is_drained or self.can_store:
            return
        if model.operator is not None and can_swell(model, self.biot_coefficient):
            return
        if model.expansion and (model.operator or any(fluid.expansion.any() for fluid in self.fluids.values())):
            raise InputError(
                "The body is sealed, cannot change its volume, and holds only incompressible matter, so heat has no "
                "room to expand it. Give a boundary a pressure, or give flow.biot_modulus."
            )
        model.constraints.prescribed.append(Prescribed("pressure", np.flatnonzero(model.mesh.cell_numbers == 0)))
        self._is_sealed = True
