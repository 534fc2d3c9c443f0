"""Heat: conduction, transport by the pore fluids, and the expansion that it causes."""

from collections.abc import Mapping

import firedrake
import numpy as np
import ufl
from ufl.core.expr import Expr

from firedrake_visco.common.autograd import to_array
from firedrake_visco.common.constants import WATER_DENSITY, WATER_HEAT_CAPACITY
from firedrake_visco.common.observables import expect
from firedrake_visco.errors import InputError
from firedrake_visco.models.conditions import Boundaries, Formula, HeatSource, Temperature, conditions
from firedrake_visco.models.fields import Block, Field
from firedrake_visco.models.geometry.faces import Faces, Potential
from firedrake_visco.models.geometry.sites import Sites
from firedrake_visco.models.inputs import Inputs
from firedrake_visco.models.materials.properties import FINITE, KELVINS, Property, Range, Value
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.part import Expansion, Part, Stream
from tsfc_kernels import Values

# A field split solves for heat first, since all else feels it.
BLOCK = Block(-3, "temperature", "diffusive", "heat")
GRADIENT_BLOCK = Block(-2, "temperature_gradient", "local", "heat")
# In J/m³/K. A number below this is a specific heat, for each kilogram.
LEAST_CAPACITY = 1e4
EXPANSIONS = Range("a linear expansion in 1/K, such as 1e-5", -0.01, 0.01)


class Heat:
    """The balance of heat, for any model: C T′ + Σ ρᵢ cᵢ vᵢ · ∇T − div(λ ∇T) = q.

    C is (1 − φ) times the solid's capacity, plus ρᵢ cᵢ for the volume of each pore fluid, whose Darcy flux is vᵢ. The
    strain α (T − T₀) is taken off before a law sees it, and a law that reads the temperature gets the solved one. A
    side without a `Temperature` is insulated. [The manual](heat.md) has the method and its limits.

    Args:
        conductivity: λ of the rock with its fluids, in W/m/K.
        capacity: That of the solid, in J/m³/K: its density times its specific heat.
        initial: T₀ in K. It may vary in space, and such differences then even out. It cannot be an unknown.
        expansion: α, the solid's linear expansion, in 1/K.
        gradient: The geothermal gradient in K/m, by which T₀ grows with depth. It is at rest, as the sides go on
            passing its flow of heat.
        level: With a gradient, the height in m at which T₀ is `initial`. By default it is the mesh's top.
        source: q in W/m³. It may vary in space, or be a function `source(x, t)` that returns UFL.

    Attributes:
        conductivity, capacity, expansion: Each as a `Property`, which may vary in space and can be an unknown.

    Example:
        A column that cannot spread sideways warms by 10 K, and rises by its height times α ΔT (1 + ν) / (1 − ν).

        >>> heat = fv.Heat(conductivity=2.5, capacity=2e6, initial=300.0, expansion=1e-5)
        >>> rock = fv.Elastic(young_modulus=10e9, poisson_ratio=0.25)
        >>> sides = {"bottom": fv.Fixed(), "top": fv.Temperature(310.0)}
        >>> model = fv.Solid(fv.grid([60.0], [4], geometry="column"), rock, boundaries=sides, heat=heat)
        >>> fv.Simulation(model, [0, 1e20], "top").run().sensors.values[-2:].round(6).tolist()
        [0.01, 310.0]
    """

    def __init__(
        self,
        *,
        conductivity: Value,
        capacity: Value,
        initial: Value,
        expansion: Value = 0.0,
        gradient: float = 0.0,
        level: float | None = None,
        source: Value | Formula | None = None,
    ) -> None:
        self.conductivity = Property(conductivity, "conductivity", "W/(m*K)")
        self.capacity = Property(capacity, "capacity", "J/(m^3*K)")
        if self.capacity.min() < LEAST_CAPACITY:
            raise InputError(
                f"capacity is {self.capacity.min():g} J/m³/K, which looks like a specific heat. Multiply it by the "
                "density of the solid."
            )
        self.expansion = Property(expansion, "expansion", "1/K", EXPANSIONS)
        self.initial = Property(initial, "initial", "K", KELVINS)
        self.gradient = Property(gradient, "gradient", "K/m", Range("in K/m, such as 0.03", -1, 1)).item()
        self.level = None if level is None else Property(level, "level", "m", FINITE).item()
        self.source = None if source is None else HeatSource(source)
        expect("temperature")

    def _geotherm(self, mesh: Mesh, heights: np.ndarray) -> np.ndarray:
        return self.gradient * ((mesh.bounds[1, -1] if self.level is None else self.level) - heights)

    def _at_rest(self, inputs: Inputs, heights: np.ndarray) -> np.ndarray:
        """T₀ in the owned cells, which have those heights."""
        return to_array(inputs.in_cells(None, self.initial)()) + self._geotherm(inputs.mesh, heights)


class HeatBalance(Part):
    """One temperature in each cell. Its equation is the heat in J that a step stores, less that which enters.

    Args:
        injected: The temperature of what each well injects, by the well's name, where it has one.
    """

    def __init__(self, heat: Heat, boundaries: Boundaries, injected: Mapping[str, Property]) -> None:
        if not isinstance(heat, Heat):
            raise InputError(f"heat is {heat!r}. Give a Heat.")
        self._heat = heat
        self._boundaries = boundaries
        self._injected = injected
        self._capacities: dict[str, Expr] = {}

    def fields(self, mesh: Mesh) -> dict[str, Field]:
        cells = Sites(mesh)
        fields = {"temperature": Field(cells.space(), "K", BLOCK, lambda: self._initial, is_judged_alone=True)}
        if not mesh.is_grid:
            space = cells.space((mesh.dimension,))
            fields["temperature_gradient"] = Field(space, "K/m", GRADIENT_BLOCK, is_shown=False)
        return fields

    def declare(self) -> None:
        model = self.model
        heat = self._heat
        mesh = model.mesh
        conductivity = model.inputs.cellwise("heat.conductivity", heat.conductivity) * ufl.Identity(mesh.dimension)
        self._faces = Faces(model.geometry, conductivity, not mesh.is_grid, None)
        heights = Values(self._faces.centroid).get().reshape(-1, mesh.dimension)[:, -1]
        self._initial = heat._at_rest(model.inputs, heights)
        self._at_rest = model.inputs.cells.function(self._initial)
        # Conduction acts on the excess over this, which keeps the geotherm at rest, and the excess's digits.
        self._reference = model.inputs.cells.function(heat.initial.min().item() + heat._geotherm(mesh, heights))
        coefficient = model.inputs.cellwise("heat.expansion", heat.expansion)
        model.expansion = Expansion("temperature", self._at_rest, coefficient)
        model.can_be_symmetric = False
        model.well_temperature = self._well_temperature()

    def add_terms(self) -> None:
        model = self.model
        test = model.test["temperature"]
        faces = self._faces
        solid = 1 - sum(stream.volume for stream in model.streams)
        capacity = solid * model.inputs.cellwise("heat.capacity", self._heat.capacity)
        entering = self._add_conduction() | {"wells": model.well_temperature}
        for stream in model.streams:
            model.declare_term("heat transport", model.rule.dt * self._transport(stream, entering))
            amount = stream.volume if stream.amount is None else stream.amount
            if stream.enthalpy is None:
                capacity += amount * self._capacity_of(stream)
                continue
            gain = model.rule.gain(stream.enthalpy)
            model.declare_term("heat capacity", (amount * gain - stream.work) * test * faces.dx)
        model.declare_term("heat capacity", capacity * model.rule.change("temperature") * test * faces.dx)
        if self._heat.source is not None:
            source = model.inputs.load("heat.source", self._heat.source)
            model.declare_term("heat.source", -model.rule.dt * source * test * model.geometry.dx(3))

    def _add_conduction(self) -> dict[str, Expr]:
        """Fourier's law between cells and to the sides. Gives each side's temperature, by the side's key."""
        model = self.model
        faces = self._faces
        test = model.test["temperature"]
        gradient_test = model.test.get("temperature_gradient")
        excess = (model.start["temperature"] - self._reference) + model.change["temperature"]
        potential = Potential(excess, model.end.get("temperature_gradient"))
        form = faces.flux(potential) * ufl.jump(test) * faces.dS
        if gradient_test is not None:
            form += faces.gradient_inside(potential, gradient_test)
        depth = model.geometry.up(faces.centroid) - model.geometry.height
        reference_on_face = self._reference + firedrake.Constant(self._heat.gradient) * depth
        sides = {}
        for key, name, load in conditions(model.mesh, self._boundaries, Temperature):
            model.geometry.check_has_area(key, name)
            if f"boundary.{name}" in sides:
                raise InputError(f"{key} is given twice. Keep one.")
            sides[f"boundary.{name}"] = temperature = model.inputs.load(key, load)
            rate = faces.outflow(potential, temperature - reference_on_face) * test
            if gradient_test is not None:
                rate += faces.gradient_drained(potential, gradient_test, temperature - reference_on_face, None)
            form += rate * faces.ds(model.mesh.boundary(name))
        model.declare_term("conduction", model.rule.dt * form)
        return sides

    def _well_temperature(self) -> Expr:
        """In each well's cells, the temperature of what it injects."""
        inputs = self.model.inputs
        temperature = self._at_rest
        for name, given in self._injected.items():
            is_in_well = np.isin(inputs.cells.cells, self.model.wells[name].cells)
            injected = inputs.cellwise(f"wells.{name}.temperature", given)
            temperature = temperature + inputs.cells.function(is_in_well) * (injected - self._at_rest)
        return temperature

    def _transport(self, stream: Stream, entering: Mapping[str, Expr]) -> ufl.Form:
        """Fluid that enters a cell must be brought to its temperature. Fluid that leaves changes nothing there.

        That is the upwinded balance less the fluid's own, so it conserves heat, and keeps a uniform temperature.
        """
        start = self.model.start["temperature"]
        change = self.model.change["temperature"]
        test = self.model.test["temperature"]
        downstream_test = ufl.conditional(stream.flux > 0, test("-"), test("+"))
        if stream.enthalpy is None:
            capacity = self._capacity_of(stream)
            across = ufl.avg(capacity) * (ufl.jump(start) + ufl.jump(change))
        else:
            own = stream.enthalpy(self.model.end)
            across = ufl.jump(own)
        form = -stream.flux * across * downstream_test * stream.faces
        for key, rate, measure in stream.inlets:
            outside = entering.get(key, self._at_rest)
            if stream.enthalpy is None:
                warming = capacity * ((start - outside) + change)
            else:
                warming = own - stream.enthalpy(self.model.end | {"temperature": outside})
            form += ufl.conditional(rate > 0, rate, 0) * warming * test * measure
        return form

    def _capacity_of(self, stream: Stream) -> Expr:
        """ρ c in J/m³/K. Water stands in for what the resident fluid leaves unsaid."""
        fluid = stream.fluid
        if stream.key not in self._capacities:
            density = stream.density or fluid.density
            if not stream.is_resident and (fluid.heat_capacity is None or density is None):
                raise InputError(f"With heat, {stream.key} needs a density and a heat_capacity.")
            specific = Property(WATER_HEAT_CAPACITY, "heat_capacity", "J/(kg*K)")
            specific = specific if fluid.heat_capacity is None else fluid.heat_capacity
            in_cells = self.model.inputs.cellwise(f"{stream.key}.heat_capacity", specific)
            self._capacities[stream.key] = firedrake.Constant(density or WATER_DENSITY) * in_cells
        return self._capacities[stream.key]


def heat_parts(heat: Heat | None, boundaries: Boundaries, injected: Mapping[str, Property] | None = None) -> list[Part]:
    """The balance of heat, if a model has one."""
    if heat is not None:
        return [HeatBalance(heat, boundaries, injected or {})]
    for name in injected or ():
        raise InputError(
            f"wells.{name}.temperature needs a model with heat. Add [heat], or in a script heat=Heat(...)."
        )
    return []
