"""Wells as a part of a model: the cells that they reach, and their controls there."""

from collections.abc import Callable, Mapping
from functools import cached_property

import firedrake
import numpy as np
import torch
import ufl
from torch import Tensor
from ufl.core.expr import Expr

from firedrake_visco.common.history import Interval, describe_time
from firedrake_visco.errors import InputError, SolverError
from firedrake_visco.models.fields import Field, Variable
from firedrake_visco.models.flow.porous import PRESSURE_BLOCK, PoreFlow
from firedrake_visco.models.flow.well_index import RadialInflow
from firedrake_visco.models.flow.wells import Well
from firedrake_visco.models.geometry.sites import Sites, check_inside
from firedrake_visco.models.inputs import Follows
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.meshes.ordering import round_off
from firedrake_visco.models.model import WellCells
from firedrake_visco.models.part import Part
from tsfc_kernels import Values

# What a one-way well lets through the wrong way. A sealed body whose only well is closed needs it for a pressure.
BACKFLOW = 1e-11
# In Pa: more than the weight of the fluids within a cell could explain.
CLEAR_PRESSURE = 1e5


class Completions(Part):
    """q = WI λ (p_well − p) in each cell of a well. Rates and indices are for each unit of the cell's volume.

    A subclass says how the fluids share that rate.

    Attributes:
        owner: For each owned cell, the number of the well in it, or -1.
        groups: Like `owner`, for the wells whose pressure is an unknown.
        index: The well index.
        direct: The rate that goes straight into a cell, as that of a well at a point does.
        connection: The index where a pressure drives the flow, and zero elsewhere.
        idle: The index in a shut well whose pressure is an unknown, and zero elsewhere.
        target: The rate of the wells whose pressure is an unknown, spread over their cells.
        held: The pressure of the wells under pressure control, above the initial one at their datum.
        direction: 1 in a well that may only inject, -1 in one that may only produce, and otherwise zero.
        at_rest: By well, the pressure at rest at its datum.
        driving_pressure: The change of that in each well, in its cells.
    """

    # Whether all wells have a direction, and not only those that ask for one.
    is_one_way = False

    def __init__(self, wells: Mapping[str, Well], flow: PoreFlow) -> None:
        self.wells = dict(wells)
        self.flow = flow

    def fields(self, mesh: Mesh) -> dict[str, Field]:
        if not any(well.shares_a_rate for well in self.wells.values()):
            return {}
        return {"wells": Field(Sites(mesh).space(), "Pa", PRESSURE_BLOCK, groups=lambda: self.groups, is_shown=False)}

    def declare(self) -> None:
        model = self.model
        inputs = model.inputs
        wells = self.wells
        flow = self.flow
        faces = flow.faces
        self._permeability = flow.pore_inputs.permeability
        self.owner = np.full(len(faces.volumes), -1)
        self._lengths = np.zeros(len(faces.volumes))
        for number, (name, well) in enumerate(wells.items()):
            model.wells[name] = WellCells(well.ends, self._place(number, name, well))
            inputs.parameters[f"wells.{name}.{well.control}"] = well.value
            inputs.drivers[f"wells.{name}.{well.control}"] = well
            inputs.parameters[f"wells.{name}.skin"] = well.skin
            model.note_idle(f"wells.{name}.injects", well.by_rate and well.injects is not None, "a rate has its sign")
            for key, is_given in (("radius", well.radius), ("skin", well.skin.any())):
                is_idle = is_given and model.mesh.dimension == 1
                model.note_idle(f"wells.{name}.{key}", is_idle, "a well in a column shows its cell's pressure")
        listed = list(wells.values())
        self.groups = np.where(np.append([well.shares_a_rate for well in listed], False)[self.owner], self.owner, -1)
        self.at_rest = {well: self._pressure_at_rest(name, well) for name, well in wells.items()}
        for name, well in wells.items():
            self._check_pressures(name, well)

        self._cells = np.flatnonzero(self.owner >= 0)
        self._volumes = torch.from_numpy(faces.volumes[self._cells] * model.mesh.thickness)
        self._inflow = None
        if model.mesh.dimension > 1:
            self._inflow = RadialInflow(model.geometry, faces, listed, self.owner, self._lengths, self._permeability())
        self._index(InputError)
        self.index = inputs.function(inputs.cells.space(), lambda _: self._index(SolverError))

        volumes = model.mesh.comm.allreduce(np.bincount(self.owner + 1, faces.volumes, len(listed) + 1)[1:])
        densities = dict(zip(listed, 1 / (volumes * model.mesh.thickness), strict=True))
        self.direct = self.by_well(
            lambda well, step: well.mean(step) * densities[well] if well.by_rate and not well.openness(step) else 0.0
        )
        self.target = self.by_well(
            lambda well, step: well.mean(step) * densities[well] if well.shares_a_rate and well.openness(step) else 0.0,
            differs=[well.shares_a_rate for well in listed],
        )
        self.connection = self.index * self.by_well(
            lambda well, step: well.openness(step), differs=[well.shares_a_rate or not well.by_rate for well in listed]
        )
        self.idle = self.index * self.by_well(
            lambda well, step: well.shares_a_rate and not well.openness(step),
            differs=[well.shares_a_rate for well in listed],
        )
        self.held = self.by_well(
            lambda well, step: 0.0 if well.by_rate else well.mean(step) - self.at_rest[well],
            differs=[not well.by_rate for well in listed],
        )
        flow.is_drained |= any(well.sets_pressure for well in listed)
        self.direction: Expr = 0
        if self.is_one_way or any(well.has_direction for well in listed):
            self.direction = self.by_well(self.direction_of)
            self._backflow = self.by_well(lambda well, _: BACKFLOW * well.sets_pressure, [False])
        self._beyond_limit: Expr = ufl.zero()
        self.driving_pressure = self.held + model.end.get("wells", 0)
        if any(well.pressure_limit is not None for well in listed):
            self._add_limits()

    def opened(self, drop: Expr) -> Expr:
        """A drop of pressure from a well to its cell, with next to nothing of it against the well's direction."""
        return drop if self.direction == 0 else ufl.conditional(self.direction * drop >= 0, 1, self._backflow) * drop

    def measure_of(self, key: str, density: float | None) -> Expr:
        """What each well's control counts for a cubic metre of the fluid under `key`, which has that density."""
        is_by_volume = all(well.control not in ("mass_rate", "standard_rate") for well in self.wells.values())
        if density and (not is_by_volume or any(fluid.kind for fluid in self.flow.fluids.values())):
            self.model.well_densities[f"{key}_volume".removeprefix("fluid")[1:]] = density
        if is_by_volume:
            return 1
        standard = self.flow.fluids[key].standard_density
        measures = {}
        for name, well in self.wells.items():
            # An injector takes nothing of the resident fluid.
            is_counted = key != "fluid.resident" or (well.value < 0).any()
            needs = {
                "mass_rate": {"density": density},
                "standard_rate": {"density": density, "standard_density": standard},
            }
            for what, value in needs.get(well.control, {}).items() if is_counted else ():
                if not value:
                    raise InputError(f"wells.{name}.{well.control} needs {key}.{what}. Add it.")
            units = {"mass_rate": density or 1.0, "standard_rate": (density or 1.0) / (standard or 1.0)}
            measures[well] = units.get(well.control, 1.0) - 1
        return 1 + self.by_well(lambda well, _: measures[well], [False])

    def add_control(self, drop: Expr, mobility: Expr, counted: Expr, usual: Expr) -> None:
        """The rates that each `drop` drives add up to the well's. Declares the pressure that a gauge in it shows.

        Args:
            counted, usual: What a well's control counts for each cubic metre that passes; and about what that is.
        """
        model = self.model
        flow = self.flow
        pressure = flow.pressure
        flow.supplies.append((self.direct + self.target) / counted * model.test["pressure"] * flow.faces.dx)
        if "wells" in model.fields:
            passing = self.connection * mobility * (self.opened(drop) + self._beyond_limit)
            # As a volume, the equation weighs as much in the solvers as a cell's.
            balance = (counted * passing - self.target) / usual
            # A shut well passes nothing, and shows the mean of its cells' pressures, weighted by their indices.
            balance += self.idle * mobility * (model.end["wells"] - pressure)
            model.declare_term("well control", -model.rule.dt * balance * model.test["wells"] * flow.faces.dx)
        has_index = self.index > 0
        rise = ufl.conditional(has_index, self.direct, 0) / ufl.conditional(
            has_index, self.index * mobility * counted, 1
        )
        shown = ufl.conditional(self.connection + self.idle > 0, self.driving_pressure, pressure + rise)
        at_rest = {name: self.at_rest[well] for name, well in self.wells.items()}
        model.variables["bottom_hole_pressure"] = Variable(shown, at_rest)
        self._drive = ufl.conditional(abs(self._beyond_limit) > 0, 0, self.direction * drop)

    def add_rate(self, variable: str, rate: Expr, test: Expr) -> None:
        """Add a fluid's `rate` to its balance, and offer it to sensors as a `variable`."""
        self.model.variables[variable] = Variable(rate)
        self.model.declare_term("wells", self.model.rule.dt * rate * test * self.flow.faces.dx)

    def mend(self, fields: np.ndarray) -> np.ndarray | None:
        """Open all cells of a well that must take a rate and has none open. Its equation would have no slope."""
        if "wells" not in self.model.fields or self.direction == 0:
            return None
        best, worst = self._drives(fields)
        is_stuck = (best < 0) & [well.shares_a_rate for well in self.wells.values()]
        if not is_stuck.any():
            return None
        change = np.zeros_like(fields)
        shifts = np.append(np.where(is_stuck, -1.01 * worst, 0), 0)[self.owner]
        change[self.model.slices["wells"]] = shifts * Values(self.direction).get()
        return change

    def review(self, fields: np.ndarray, interval: Interval) -> dict[str, str]:
        """Refuse a well whose direction was guessed, if the rock stands against that guess when the well opens."""
        for number, (name, well) in enumerate(self.wells.items()):
            opening = -np.inf if well.schedule is None else well.schedule.times[0]
            is_opening = interval.start <= opening < interval.end
            if self._is_direction_guessed(well) and is_opening and self._drives(fields)[0][number] < -CLEAR_PRESSURE:
                guess = "an injector" if self.direction_of(well, interval) > 0 else "a producer"
                raise InputError(
                    f"wells.{name} is taken for {guess} by the initial pressure, but when it opens at t = "
                    f"{describe_time(opening)} the rock's would drive it the other way. Give injects."
                )
        return {}

    def by_well(self, value: Callable[[Well, Interval], float | Tensor], differs: list[bool] | None = None) -> Expr:
        """A function that is `value(well, step)` in each well's cells, and zero elsewhere.

        It is computed in each step only if it `differs` from one step to the next for some well with a schedule.
        """
        wells = list(self.wells.values())
        owner = torch.from_numpy(self.owner)

        def compute(interval: Interval) -> Tensor:
            values = [value(well, interval) for well in wells]
            return torch.stack([torch.as_tensor(item, dtype=torch.float64) for item in (*values, 0.0)])[owner]

        scheduled = np.array([well.schedule is not None for well in wells]) & (True if differs is None else differs)
        inputs = self.model.inputs
        follows = Follows.TIME if scheduled.any() else Follows.PARAMETERS
        return inputs.function(inputs.cells.space(), compute, follows)

    def direction_of(self, well: Well, interval: Interval) -> int:
        """1 if it may only inject in that step, -1 if it may only produce, and otherwise zero."""
        if not (self.is_one_way or well.has_direction):
            return 0
        if well.by_rate:
            return 1 if well.mean(interval).item() >= 0 else -1
        injects = (well.value > self.at_rest[well]).any() if well.injects is None else well.injects
        return 1 if injects else -1

    def _is_direction_guessed(self, well: Well) -> bool:
        return self.is_one_way and not well.by_rate and well.injects is None

    def _add_limits(self) -> None:
        """Beyond its limit, a well's unknown leaves the pressure there and takes from the rate instead.

        The well's equation then rises with the unknown at one slope on both sides, so Newton's method needs no switch.
        """

        def applies(well: Well, interval: Interval) -> bool:
            if well.pressure_limit is None or not well.openness(interval):
                return False
            is_cycled = well.value.min() < 0 < well.value.max()
            return not is_cycled or bool((well.pressure_limit > self.at_rest[well]) == (well.mean(interval) > 0))

        limit = self.by_well(
            lambda well, _: 0.0 if well.pressure_limit is None else well.pressure_limit - self.at_rest[well], [False]
        )
        beyond = self.driving_pressure - limit
        self._beyond_limit = ufl.conditional(self.by_well(applies) * self.direction * beyond > 0, beyond, 0)
        self.driving_pressure -= self._beyond_limit

    def _drives(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each well, the most and the least that drives one of its cells its own way. Both are 0 if it is shut."""
        values, in_cells = self._drive_kernel
        values.set(fields)
        drives = in_cells()[self._cells]
        extremes = np.full((2, len(self.wells)), -np.inf)
        for row, signed in zip(extremes, (drives, -drives), strict=True):
            np.maximum.at(row, self.owner[self._cells], signed)
        best, worst = np.max(self.model.mesh.comm.allgather(extremes), axis=0)
        return best, -worst

    @cached_property
    def _drive_kernel(self) -> tuple[Values, Callable[[], np.ndarray]]:
        # A function of its own leaves the model's as the step has placed them.
        fields = firedrake.Function(self.model.space)
        drive = ufl.conditional(self.connection > 0, self._drive, 0)
        return Values(fields), self.flow.in_cells(self.model.with_fields(drive, fields))

    def _pressure_at_rest(self, name: str, well: Well) -> float:
        """In a cap of gas, that of the well's cell nearest to the datum counts."""
        flow = self.flow
        datum = well.ends[0, -1]
        cells = self.model.wells[name].cells
        excess = flow.at_rest[cells] - flow.hydrostatics.pressure(flow.heights[cells])
        own = [*zip(np.abs(flow.heights[cells] - datum), excess, strict=True)]
        _, nearest = min(pair for pairs in self.model.mesh.comm.allgather(own) for pair in pairs)
        return float(flow.hydrostatics.pressure(datum) + nearest)

    def _check_pressures(self, name: str, well: Well) -> None:
        at_rest = self.at_rest[well]
        if well.pressure_limit is not None:
            self.model.inputs.parameters[f"wells.{name}.pressure_limit"] = well.pressure_limit
        if self._is_direction_guessed(well) and well.value.min() < at_rest < well.value.max():
            raise InputError(
                f"wells.{name}.bottom_hole_pressure lies on both sides of the initial {at_rest:.4g} Pa, so the well "
                "could be an injector or a producer. Give injects."
            )

    def _place(self, number: int, name: str, well: Well) -> np.ndarray:
        """Claim the cells that a well passes through."""
        mesh = self.model.mesh
        ends = self._ends(name, well)
        sites = self.model.inputs.cells
        if well.is_line:
            lengths, points, found = sites.lengths_along(ends)
            cells = np.flatnonzero(lengths)
            self._lengths += lengths
        else:
            points = ends
            found, cells = sites.locate(points)
        check_inside(mesh, points, found, f"wells.{name}: the well")
        if (other := max(mesh.comm.allgather(self.owner[cells].max(initial=-1)))) >= 0:
            raise InputError(
                f'wells.{name} shares a cell with "{list(self.wells)[other]}". Move one, or refine the mesh.'
            )
        self.owner[cells] = number
        return cells

    def _ends(self, name: str, well: Well) -> np.ndarray:
        """Where the well lies on the mesh."""
        mesh = self.model.mesh
        if well.ends.shape[1] != mesh.dimension:
            raise InputError(f"wells.{name}: a point needs {mesh.dimension} coordinates, as {mesh.name} has.")
        if mesh.dimension == 1 and (well.shares_a_rate or not well.by_rate):
            raise InputError(
                f"wells.{name}: a column has no sideways flow, so a well in it is a rate at a point, for each square "
                "metre. Give at and rate, or prescribe the pressure of a region."
            )
        if not self.model.geometry.is_radial:
            return well.ends
        inner = mesh.bounds[0, 0]
        radii = well.ends[:, 0]
        if radii.min() < 0:
            raise InputError(f"wells.{name} lies at x = {radii.min():g}, a negative radius. Put it at x = {inner:g}.")
        if radii.max() > inner * (1 + 1e-6) + round_off(mesh.bounds):
            raise InputError(
                f"wells.{name} lies at x = {radii.max():g}, which in axisymmetry is a ring. "
                f"Put it on the inner side, at x = {inner:g}."
            )
        return np.column_stack([np.full(len(radii), inner), well.ends[:, 1]])

    def _index(self, error: type[Exception]) -> Tensor:
        """Raises `error` if the skin outweighs the rock between a well and its cell."""
        mesh = self.model.mesh
        cells = self._cells
        index = torch.zeros(len(self.owner), dtype=torch.float64)
        if self._inflow is None:
            return index
        transmission, resistance = self._inflow(self._permeability()[cells])
        skins = torch.stack([well.skin for well in self.wells.values()])[self.owner[cells]]
        resistance = resistance + skins
        if (worst := max(mesh.comm.allgather(self.owner[cells][(resistance <= 0).numpy()].max(initial=-1)))) >= 0:
            name = list(self.wells)[worst]
            raise error(f"wells.{name} is too wide for its cells. Give a smaller radius, or more skin.")
        return index.index_put((torch.from_numpy(cells),), transmission / resistance / self._volumes)
