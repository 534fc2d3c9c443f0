"""Cell by cell values of the whole mesh, brought to the first rank for drawing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from firedrake_visco.common.autograd import to_array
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
        window: In such a mesh, the (2, 3) corners of the box that is drawn, as the rest only stands for a half-space.
        ground: In such a mesh, x, y and the last uplift of the ground's vertices, as (vertices, 3) in m.
        compressibility: In such a mesh, each of the reservoir's cells' elastic one in 1/Pa, and NaN in the others.
    """

    corners: np.ndarray
    fields: dict[str, np.ndarray]
    unknowns: dict[str, np.ndarray]
    wells: dict[str, np.ndarray]
    is_radial: bool = False
    pillars: np.ndarray | None = None
    window: np.ndarray | None = None
    ground: np.ndarray | None = None
    compressibility: np.ndarray | None = None

    def select(self, mask: np.ndarray) -> Cells:
        """Only some of the cells."""
        return replace(
            self,
            corners=self.corners[mask],
            fields={name: values[mask] for name, values in self.fields.items()},
            unknowns={key: table[mask] for key, table in self.unknowns.items()},
            pillars=None if self.pillars is None else self.pillars[mask],
            compressibility=None if self.compressibility is None else self.compressibility[mask],
        )

    def overlap(self, box: np.ndarray) -> np.ndarray:
        """The mask of the cells that may reach into the box with these two corners."""
        return ((self.corners.max(axis=1) > box[0]) & (self.corners.min(axis=1) < box[1])).all(axis=1)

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
        of_field = {} if mesh.coupling is None else _of_field(model, outcome.runs[index].final)
        if mesh.comm.rank == 0:
            gathered[index] = Cells(corners, fields, unknowns, wells, model.geometry.is_radial, **of_field)
    return gathered


def _of_field(model: Model, final: Snapshot) -> dict[str, np.ndarray]:
    """What `Cells` has besides in a mesh around a reservoir, whose bowl ends within about twice its depth."""
    from tsfc_kernels import Values, point_matrix

    mesh = model.mesh
    own = mesh.coupling.reservoir.corners.reshape(-1, 3)
    top = mesh.bounds[1, 2]
    depth = top - own[:, 2].min()
    window = np.array([own.min(axis=0) - depth * np.array([2, 2, 1]), [*own.max(axis=0)[:2] + 2 * depth, top]])
    found = {"pillars": mesh.coupling.columns, "window": window}
    if model.operator is None:
        return found
    displacement = final["displacement"]
    vertices = mesh.vertices_on("top").copy()
    matrix, rows = point_matrix(displacement.function_space(), vertices)
    vertices[:, 2] = mesh.comm.allreduce(np.bincount(rows, matrix(Values(displacement).get())[2::3], len(vertices)))
    law = model.operator.law
    moduli = to_array(law.elastic_stress(law.identity(6)[2])[:, 2])
    is_reservoir = mesh.regions["reservoir"][mesh.cell_numbers]
    compressibility = np.where(is_reservoir, 1 / model.gauss().cell_means(moduli), np.nan)
    return found | {"ground": vertices, "compressibility": _gather(mesh, compressibility)}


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
