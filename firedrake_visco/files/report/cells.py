"""Cell by cell values of the whole mesh, brought to the first rank for drawing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from firedrake_visco.common.runtime.scattered import Scattered
from firedrake_visco.files.report.estimates import true_values, variation_of
from firedrake_visco.files.report.outcome import Outcome
from firedrake_visco.models.materials.properties import Property

if TYPE_CHECKING:
    import firedrake

    from firedrake_visco.models.meshes.mesh import Mesh
    from firedrake_visco.models.model import Model
    from firedrake_visco.models.recording.snapshot import Snapshot


@dataclass(frozen=True)
class Cells:
    """In the order of the mesh's `cell_centers`.

    Attributes:
        corners: (cells, corners, dimension), in m.
        fields: The last time's, as (cells,) means.
        unknowns: For each that varies by cell or Gauss point, its values, deviations and truth,
            as (cells, 3, entries).
        wells: The two ends of each, as (2, dimension).
        is_radial: Whether the first coordinate is a radius.
        pillars: In a mesh around a reservoir, the vertical stack that each cell is in.
        is_near: In such a mesh, the cells that are worth drawing, as the rest only stands for a half-space.
    """

    corners: np.ndarray
    fields: dict[str, np.ndarray]
    unknowns: dict[str, np.ndarray]
    wells: dict[str, np.ndarray]
    is_radial: bool = False
    pillars: np.ndarray | None = None
    is_near: np.ndarray | None = None

    def select(self, mask: np.ndarray) -> Cells:
        """Only some of the cells."""
        return replace(
            self,
            corners=self.corners[mask],
            fields={name: values[mask] for name, values in self.fields.items()},
            unknowns={key: table[mask] for key, table in self.unknowns.items()},
            pillars=None if self.pillars is None else self.pillars[mask],
            is_near=None,
        )

    @property
    def dimension(self) -> int:
        """That of the mesh."""
        return self.corners.shape[2]


def gather_cells(outcome: Outcome) -> dict[int, Cells]:
    """For each simulation, by its index. All ranks must call this; only the first gets anything."""
    gathered = {}
    for index, simulation in outcome.simulations.items():
        model = simulation.model
        mesh = model.mesh
        corners = _gather(mesh, _in_cells(mesh, mesh.domain.coordinates))
        fields = {name: _gather(mesh, part) for name, part in _fields(model, outcome.runs[index].final).items()}
        unknowns = {key: _gather(mesh, part) for key, part in _unknowns(model, outcome).items()}
        wells = {name: well.ends for name, well in model.wells.items()}
        if mesh.comm.rank == 0:
            gathered[index] = Cells(corners, fields, unknowns, wells, model.geometry.is_radial)
            if mesh.coupling is not None:
                gathered[index] = replace(gathered[index], pillars=mesh.coupling.columns, is_near=_is_near(mesh))
    return gathered


def _is_near(mesh: Mesh) -> np.ndarray:
    """The bowl over a reservoir ends within about twice its depth."""
    own = mesh.cell_centers[mesh.regions["reservoir"]]
    depth = mesh.bounds[1, 2] - own[:, 2].min()
    distances, _ = KDTree(own[:, :2]).query(mesh.cell_centers[:, :2])
    return (distances < 2.5 * depth) & (mesh.cell_centers[:, 2] > own[:, 2].min() - depth)


def _fields(model: Model, final: Snapshot) -> dict[str, np.ndarray]:
    """What is drawn of the last state, as (owned cells,) means. Stress and ux are drawn only if there is no fluid."""
    nodal, cells = final.for_paraview()
    fields: dict[str, np.ndarray] = {name: cells[name] for name in ("saturation", "pressure") if name in cells}
    if "dissolved" in cells and "dissolved" not in model.own_fields:
        fields["dissolved"] = cells["dissolved"]
    has_fluid = bool(fields)
    if "saturation" in model.fields and model.hydrostatics.gradient:
        # The weight of the fluid would hide what the wells do.
        fields["pressure_change"] = fields.pop("pressure") - model.initial_fields()[model.slices["pressure"]]
    if model.expansion:
        fields["temperature_change"] = cells["temperature"] - model.initial_fields()[model.slices["temperature"]]
    if not nodal:
        return fields
    mesh = model.mesh
    displacement = _in_cells(mesh, final["displacement"]).mean(axis=1)
    if not has_fluid:
        fields["von_mises"] = cells["von_mises_stress"]
        if mesh.dimension > 1:
            fields["ux"] = displacement[:, 0]
    fields["uplift"] = displacement[:, -1]
    return fields


def _unknowns(model: Model, outcome: Outcome) -> dict[str, np.ndarray]:
    """The model's unknown fields, as (owned cells, 3, entries): values, standard deviations and truth."""
    found = {}
    parameters = set(model.inputs.parameters.values())
    for finding in outcome.findings:
        parameter = finding.variable.parameter
        variation = variation_of(finding)
        if not isinstance(parameter, Property) or parameter not in parameters or variation not in ("cells", "points"):
            continue
        parts = (finding.values, finding.deviations, true_values(finding, outcome.truth))
        table = np.stack([part.reshape(len(parameter), -1) for part in parts], axis=1)
        if variation == "cells":
            in_mesh = np.full((len(model.mesh.cell_centers), *table.shape[1:]), np.nan)
            in_mesh[model.cells_with(parameter)] = table
            found[finding.variable.key] = in_mesh[model.mesh.cell_numbers]
        else:
            found[finding.variable.key] = model.gauss().cell_means(table[model.gauss().order[1]])
    return found


def _in_cells(mesh: Mesh, function: firedrake.Function) -> np.ndarray:
    """(owned cells, nodes of a cell, components)."""
    at_nodes = function.dat.data_ro_with_halos.reshape(-1, mesh.dimension)
    return at_nodes[mesh.nodes_of_cells(function.function_space())]


def _gather(mesh: Mesh, owned: np.ndarray) -> np.ndarray:
    return Scattered(mesh.comm, mesh.cell_numbers, owned).whole()
