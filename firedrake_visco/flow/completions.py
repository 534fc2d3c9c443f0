"""Wells on a mesh: the cells that they reach, and Peaceman's index for each."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from ufl.core.expr import Expr

from firedrake_visco.errors import InputError
from firedrake_visco.models.history import Interval
from firedrake_visco.models.inputs import Inputs
from firedrake_visco.geometry.sites import Sites, check_inside
from firedrake_visco.flow.wells import Well

# A completion's length in each cell is counted in this many pieces, a number with many divisors.
PIECES = 5040


def needs_unknown_pressure(well: Well) -> bool:
    """A rate that is shared among cells needs the pressure in the well as an unknown."""
    return well.by_rate and len(well.ends) == 2


class Completions:
    """The wells' share of a model's inputs. Rates and indices are for each unit of the cell's volume.

    Attributes:
        owner: For each owned cell, the number of the well in it, or -1.
        ties: Like `owner`, for the wells whose pressure is an unknown.
        index: Peaceman's well index.
        direct: The rate of the wells at a point, which goes straight into their cell.
        connection: The index where a pressure drives the flow, and zero elsewhere.
        target: The rate of the wells whose pressure is an unknown, spread over their cells.
        held: The pressure of the wells under pressure control, above the initial one at their datum.
    """

    def __init__(
        self,
        inputs: Inputs,
        wells: Mapping[str, Well],
        volumes: np.ndarray,
        permeability: Callable[[], Tensor],
        initial_pressure: Callable[[Any], Any],
    ) -> None:
        self._inputs, self._mesh, self.wells, self.volumes = inputs, inputs.mesh, dict(wells), volumes
        self.owner, self._lengths = np.full(len(volumes), -1), np.zeros(len(volumes))
        for number, (name, well) in enumerate(wells.items()):
            self._place(number, name, well)
            inputs.parameters[f"wells.{name}.{well.control}"] = well.value
        listed = list(wells.values())
        self.ties = np.where(self.spread([needs_unknown_pressure(well) for well in listed]), self.owner, -1)
        self._initial = {well: initial_pressure(well.ends[0, -1]) for well in listed}
        self._follows = "time" if any(well.schedule for well in listed) else "parameters"
        self._permeability, sizes = permeability, self.totals(volumes)
        self._index()
        density = {well: 1 / (size * self._mesh.thickness) for well, size in zip(listed, sizes, strict=True)}

        def rates(tied: bool) -> Expr:
            return self.by_well(
                lambda well, step: (
                    well.mean(step) * density[well] * (well.by_rate and needs_unknown_pressure(well) == tied)
                )
            )

        self.direct, self.target = rates(False), rates(True)
        self.index = inputs.function(inputs.cells.space(), lambda _: self._index())
        self.connection = self.index * self.by_well(
            lambda well, step: needs_unknown_pressure(well) if well.by_rate else well.openness(step)
        )
        self.held = self.by_well(lambda well, step: 0.0 if well.by_rate else well.mean(step) - self._initial[well])

    def by_well(self, value: Callable[[Well, Interval], Any]) -> Expr:
        """A function that is `value(well, step)` in each well's cells, and zero elsewhere."""

        def compute(interval: Interval) -> Tensor:
            values = [value(well, interval) for well in self.wells.values()]
            return torch.stack([torch.as_tensor(item, dtype=torch.float64) for item in (*values, 0.0)])[self.owner]

        return self._inputs.function(self._inputs.cells.space(), compute, self._follows)

    def injects(self, well: Well, interval: Interval) -> bool:
        """Whether fluid may only enter the rock, as opposed to only leave it."""
        if well.by_rate:
            return well.mean(interval).item() >= 0
        return well.mean(interval).item() > self._initial[well] if well.injects is None else well.injects

    def spread(self, values: Any) -> np.ndarray:
        """One value for each well as one for each owned cell."""
        return np.append(values, 0)[self.owner]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """The sum of one value for each owned cell over each well."""
        return self._mesh.comm.allreduce(np.bincount(self.owner + 1, values, len(self.wells) + 1)[1:])

    def _place(self, number: int, name: str, well: Well) -> None:
        mesh = self._mesh
        if well.ends.shape[1] != mesh.dimension:
            raise InputError(f"wells.{name}: a point needs {mesh.dimension} coordinates, as {mesh.name} has.")
        count = PIECES if len(well.ends) == 2 else 1
        points = well.ends[0] + np.outer((np.arange(count) + 0.5) / count, well.ends[-1] - well.ends[0])
        found, cells = Sites(mesh).locate(points)
        check_inside(mesh, points, found, f"wells.{name}: the well")
        if (other := max(mesh.comm.allgather(self.owner[cells].max(initial=-1)))) >= 0:
            raise InputError(
                f'wells.{name} shares a cell with "{list(self.wells)[other]}". Move one, or refine the mesh.'
            )
        self.owner[cells] = number
        np.add.at(self._lengths, cells, np.linalg.norm(well.ends[-1] - well.ends[0]) / count)

    def _index(self) -> Tensor:
        """A point in 2D is a well out of the plane; in 3D, a vertical one through its cell."""
        mesh, cells = self._mesh, np.flatnonzero(self.owner >= 0)
        wells, flat = [list(self.wells.values())[number] for number in self.owner[cells]], mesh.dimension == 2
        # Any cell counts as a box of its own proportions and volume.
        sizes = mesh.cell_extents[cells]
        sizes = sizes * (self.volumes[cells] / sizes.prod(axis=1))[:, None] ** (1 / mesh.dimension)
        sizes = np.pad(sizes, [(0, 0), (0, flat)], constant_values=mesh.thickness)
        axis = np.array([np.ptp(well.ends, axis=0).argmax() if len(well.ends) == 2 else 2 for well in wells], dtype=int)
        rows, across = np.arange(len(cells))[:, None], (axis[:, None] + [1, 2]) % 3
        diagonal = self._permeability()[cells].diagonal(dim1=1, dim2=2)[:, [0, 1, 0 if flat else 2]]
        permeability, widths = diagonal[rows, across], torch.from_numpy(sizes[rows, across])
        reach = 0.28 * (widths.square() / permeability).sum(dim=1).sqrt() / permeability.rsqrt().sum(dim=1)
        radius = [
            well.radius or min(0.1, 0.01 * width.norm().item()) for well, width in zip(wells, widths, strict=True)
        ]
        resistance = torch.log(reach / torch.tensor(radius, dtype=torch.float64)) + torch.from_numpy(
            self.spread([well.skin for well in self.wells.values()])[cells]
        )
        if (worst := max(mesh.comm.allgather(self.owner[cells][(resistance <= 0).numpy()].max(initial=-1)))) >= 0:
            raise InputError(
                f"wells.{list(self.wells)[worst]} is too wide for its cells. Give a smaller radius, or more skin."
            )
        lengths = np.where(self._lengths[cells] > 0, self._lengths[cells], sizes[:, 2])
        share = torch.from_numpy(lengths / (self.volumes[cells] * mesh.thickness))
        index = 2 * np.pi * permeability.prod(dim=1).sqrt() * share / resistance
        return index.new_zeros(len(self.owner)).index_put((torch.from_numpy(cells),), index)
