"""What the models with one and with two pore fluids share."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
import torch
import ufl
from torch import Tensor
from ufl.core.expr import Expr

from firedrake_visco.errors import InputError
from firedrake_visco.meshes.mesh import Mesh
from firedrake_visco.models.boundaries import Boundaries, Inflow, PorePressure, conditions
from firedrake_visco.flow.completions import Completions, needs_unknown_pressure
from firedrake_visco.geometry.faces import Faces, Potential
from firedrake_visco.models.history import Interval
from firedrake_visco.models.model import Model, Prescribed
from firedrake_visco.flow.pores import Fluid, PoreSpace
from firedrake_visco.geometry.sites import Sites
from firedrake_visco.rock.skeleton import MECHANICAL, Dilatation, Skeleton, displacement_space
from firedrake_visco.flow.wells import Well
from tsfc_kernels import Kernel


class PorousModel(Model):
    """Rock with one pressure in each cell. Without a material it is rigid.

    The fluids' balances are volumes gained in a step. They enter the residual with a minus sign, which makes
    the Jacobian of one fluid symmetric. A subclass sets `well_rates` and `well_pressure` too.

    Attributes:
        pressure: Its excess over the initial, hydrostatic one, at the step's end.
    """

    well_rates: dict[str, Expr]
    well_pressure: Expr

    def __init__(
        self,
        mesh: Mesh,
        material: torch.nn.Module | None,
        pores: PoreSpace,
        phases: Sequence[str],
        *,
        boundaries: Boundaries,
        wells: Mapping[str, Well],
        weight: float,
        initial_pressure: float | None,
        stabilization: bool,
        body_force: Any,
        degree: int | None,
        dilatation: Dilatation | None,
    ) -> None:
        cells = Sites(mesh)
        spaces = {} if material is None else {"displacement": displacement_space(mesh, degree)}
        spaces |= {name: cells.space() for name in ("pressure", "saturation")[: len(phases)]}
        if not mesh.is_grid or pores.permeability.rank == 2:
            spaces |= {f"{phase}_gradient": cells.space((mesh.dimension,)) for phase in phases}
        if any(map(needs_unknown_pressure, wells.values())):
            spaces["wells"] = cells.space()
        super().__init__(mesh, spaces)
        self._refuse(boundaries, (PorePressure, Inflow, *(MECHANICAL if material is not None else ())))
        self.pores, self._boundaries, self._stabilization, inputs = (pores, boundaries, stabilization, self.inputs)
        self.end = {name: self.start[name] + self.change[name] for name in spaces}
        self._top_pressure, self._weight = (0.0, 0.0) if initial_pressure is None else (initial_pressure, weight)

        permeability = self._permeability()
        self.faces = Faces(mesh, inputs.function(cells.space((mesh.dimension,) * 2), lambda _: permeability()))
        self.height = self.faces.centroid[mesh.dimension - 1]
        self.pressure = self.end["pressure"] - self.hydrostatic(self.height)
        modulus = inputs.in_cells("flow.biot_modulus", pores.biot_modulus)
        self.storage = inputs.function(cells.space(), lambda _: 1 / modulus())
        self.porosity = None if pores.porosity is None else inputs.cellwise("flow.porosity", pores.porosity)
        if material is not None:
            self.skeleton = Skeleton(self, material, boundaries, body_force, dilatation)
            self.skeleton.check_held()
            self.biot_coefficient = inputs.cellwise("flow.biot_coefficient", pores.biot_coefficient)
        if wells:
            self.wells = Completions(inputs, wells, self.faces.volumes, permeability, self.hydrostatic)
        self.fed = self._on_boundaries(Inflow)
        rest = self.hydrostatic(firedrake.SpatialCoordinate(mesh.domain)[mesh.dimension - 1])
        self.drained = [(ds, pressure - rest) for ds, pressure in self._on_boundaries(PorePressure)]

    def hydrostatic(self, height: Any) -> Any:
        """The pressure at rest, for a number, an array or UFL."""
        if not self._weight:
            return self._top_pressure
        return self._top_pressure + self._weight * (float(self.mesh.bounds[1, -1]) - height)

    def initial_fields(self) -> np.ndarray:
        """At rest, in hydrostatic equilibrium."""
        fields = super().initial_fields()
        fields[self.fields["pressure"]] = self.hydrostatic(self.faces.centroid.dat.data_ro[:, -1])
        return fields

    def potential(self, phase: str, value: Expr) -> Potential:
        """`value`, with the phase's gradient field if the mesh needs one."""
        return Potential(value, self.end.get(f"{phase}_gradient"))

    def fluid_properties(self, key: str, fluid: Fluid) -> tuple[Expr, Expr]:
        """A fluid's mobility at full saturation, for each unit of permeability; and its compressibility."""
        viscosity, factor, compressibility = (
            self.inputs.cellwise(f"{key}.{name}", getattr(fluid, name))
            for name in ("viscosity", "formation_volume_factor", "compressibility")
        )
        return 1 / (viscosity * factor), compressibility

    def equilibrium(self, pressure: Expr) -> ufl.Form | int:
        """The balance of forces, with `pressure` in the pores."""
        if self.skeleton is None:
            return 0
        pushing = self.biot_coefficient * pressure * ufl.div(self.test["displacement"])
        return self.skeleton.imbalance() - pushing * self.skeleton.operator.dx

    def stabilizing_flux(self) -> Expr | None:
        """A small exchange between cells whose pressures change unequally, which damps the checkerboard."""
        if self.skeleton is None or not self._stabilization:
            return None
        law, points = self.skeleton.operator.law, self.skeleton.operator.points
        owners, shares = (
            torch.from_numpy(points.cells),
            torch.from_numpy(points.weights / self.faces.volumes[points.cells]),
        )

        def constrained_modulus(_: Interval) -> Tensor:
            at_points = law.elastic_stress(law.identity(law.components)[0])[:, 0].cpu()
            return shares.new_zeros(len(self.faces.volumes)).index_add(0, owners, shares * at_points)

        modulus = self.inputs.function(self.inputs.cells.space(), constrained_modulus)
        return ufl.avg(self.faces.depth * self.biot_coefficient**2 / modulus) / 2 * ufl.jump(self.change["pressure"])

    def fixed_stress(self, tangent: firedrake.Function) -> ufl.Form | None:
        """The storage of the rock itself, b² over its drained bulk modulus."""
        if self.skeleton is None:
            return None
        axes = range(self.mesh.dimension)
        bulk = sum(tangent[row, column] for row in axes for column in axes) / len(axes) ** 2
        return -(self.biot_coefficient**2) / bulk * self.test["pressure"] * self.skeleton.operator.dx

    def seal(self, supply: ufl.Form | int, compressible: bool) -> None:
        """If nothing fixes the level of the pressure, hold it in one cell, and have `check` watch the `supply`."""
        self._supply, mesh = None, self.mesh
        controlled = self.wells and not all(well.by_rate for well in self.wells.wells.values())
        if self.drained or controlled or compressible or self.pores.biot_modulus.isfinite().any() or self._can_swell():
            return
        self.prescribed.append(Prescribed("pressure", np.flatnonzero(mesh.cell_numbers == 0)))
        self._supply = Kernel(supply) if supply != 0 else None

    def check(self, intervals: Sequence[Interval]) -> None:
        """A sealed body that cannot store fluid must lose as much as it gains."""
        if self._supply is None:
            return
        for interval in intervals:
            self.inputs.apply(interval)
            parts = self._supply()
            net, gross = self.mesh.comm.allreduce(np.array([parts.sum(), np.abs(parts).sum()]))
            if abs(net) > 1e-9 * gross:
                raise InputError(
                    f"At t = {interval.end:.6g} s the net injection is {net * self.mesh.thickness:.6g} m³/s, but "
                    "the body is sealed, cannot change its volume, and holds only incompressible matter. Balance "
                    "the rates, or give a boundary a pressure, or give flow.biot_modulus."
                )

    def well_readings(self) -> np.ndarray:
        """(wells, 1 + phases): each well's pressure at its datum and its rates, from the model's functions."""
        assert self.wells is not None
        pressure, *rates = (self.wells.totals(kernel()) for kernel in self._well_kernels)
        datum = np.array([self.hydrostatic(well.ends[0, -1]) for well in self.wells.wells.values()])
        return np.column_stack(
            [datum + pressure / self.wells.totals(self.faces.volumes), *(self.mesh.thickness * np.array(rates))]
        )

    def bore_pressure(self, wells: Completions) -> Expr:
        """The excess pressure at each well's datum, in its cells."""
        return wells.held + self.end.get("wells", 0)

    def reported_pressure(self, wells: Completions, mobility: Expr) -> Expr:
        """Like `bore_pressure`, but also for the wells whose rate goes straight into a cell."""
        needed = self.pressure + wells.direct / ufl.conditional(wells.index > 0, wells.index * mobility, 1)
        return ufl.conditional(wells.connection > 0, self.bore_pressure(wells), needed)

    @cached_property
    def _well_kernels(self) -> list[Kernel]:
        test = firedrake.TestFunction(self.inputs.cells.space())
        return [Kernel(value * test * self.faces.dx) for value in (self.well_pressure, *self.well_rates.values())]

    def _permeability(self) -> Callable[[], Tensor]:
        quantity, dimension = self.pores.permeability, self.mesh.dimension
        values = self.inputs.in_cells("flow.permeability", quantity)
        if quantity.rank and quantity.shape[-1] != dimension:
            raise InputError(
                f"flow.permeability has {quantity.shape[-1]} components, but {self.mesh.name} is {dimension}D."
            )
        if quantity.rank == 2:
            return lambda: (values() + values().mT) / 2
        return lambda: torch.diag_embed(values() if quantity.rank else values()[:, None].expand(-1, dimension))

    def _on_boundaries(self, kind: type) -> list[tuple[Any, Expr]]:
        return [
            (self.faces.ds(markers), self.inputs.load(key, condition.value, condition.history, ()))
            for key, markers, condition in conditions(self.mesh, self._boundaries, (kind,))
        ]

    def _can_swell(self) -> bool:
        """Whether a uniform pressure pushes on any displacement that is free."""
        if self.skeleton is None:
            return False
        self.inputs.apply(Interval(0.0, 1.0, 1.0))
        swelling = ufl.div(firedrake.TestFunction(self.spaces["displacement"]))
        forces = np.abs(Kernel(self.biot_coefficient * swelling * self.skeleton.operator.dx)())
        total = self.mesh.comm.allreduce(forces.sum())
        for item in self.prescribed:
            forces[item.numbers] = 0
        return self.mesh.comm.allreduce(forces.sum()) > 1e-8 * total
