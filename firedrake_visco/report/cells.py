"""Cell by cell values of the whole mesh, brought to the first rank for drawing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from firedrake_visco.report.estimates import true_values, variation_of
from firedrake_visco.report.outcome import Outcome
from firedrake_visco.runtime.scattered import Scattered


@dataclass(frozen=True)
class Cells:
    """In the order of the mesh's `cell_centers`.

    Attributes:
        corners: (cells, corners, dimension).
        fields: The last time's, as means over each cell.
        unknowns: For each that varies by cell or Gauss point, its values, deviations and truth,
            as (cells, 3, entries).
        wells: The ends of each.
        is_radial: Whether the first coordinate is a radius.
    """

    corners: np.ndarray
    fields: dict[str, np.ndarray]
    unknowns: dict[str, np.ndarray]
    wells: dict[str, np.ndarray]
    is_radial: bool = False


def gather_cells(outcome: Outcome) -> dict[int, Cells]:
    """For each simulation, by its index. All ranks must call this; only the first gets anything."""
    gathered = {}
    for index, simulation in outcome.simulations.items():
        model = simulation.model
        mesh = simulation.model.mesh
        corners = _gather(mesh, _in_cells(mesh, mesh.domain.coordinates))
        fields = {name: _gather(mesh, part) for name, part in _fields(mesh, outcome.runs[index].final).items()}
        unknowns = {key: _gather(mesh, part) for key, part in _unknowns(model, outcome).items()}
        wells = {name: well.ends for name, well in model.wells.items()}
        if mesh.comm.rank == 0:
            gathered[index] = Cells(corners, fields, unknowns, wells, model.geometry.is_radial)
    return gathered


def _fields(mesh: Any, final: Any) -> dict[str, np.ndarray]:
    nodal, cells = final.for_paraview()
    fields = {name: cells[name] for name in ("saturation", "pressure") if name in cells}
    if nodal:
        motion = _in_cells(mesh, nodal["displacement"]).mean(axis=1)
        if not fields:
            normal = cells["stress"][:, :3]
            shear = cells["stress"][:, 3:]
            fields["von_mises"] = np.sqrt(4.5 * normal.var(axis=1) + 3 * (shear**2).sum(axis=1))
            fields |= {"ux": motion[:, 0]} if mesh.dimension > 1 else {}
        fields["uplift"] = motion[:, -1]
    return fields


def _unknowns(model: Any, outcome: Outcome) -> dict[str, np.ndarray]:
    found = {}
    own = set(model.inputs.parameters.values())
    for finding in outcome.findings:
        parameter = finding.variable.parameter
        if parameter in own and (variation := variation_of(finding)) in ("cells", "points"):
            parts = (finding.values, finding.deviations, true_values(finding, outcome.truth))
            table = np.stack([part.reshape(len(parameter), -1) for part in parts], axis=1)
            if variation == "cells":
                found[finding.variable.key] = table[model.mesh.cell_numbers]
            else:
                found[finding.variable.key] = model.gauss().cell_means(table[model.gauss().order[1]])
    return found


def _in_cells(mesh: Any, function: Any) -> np.ndarray:
    """(owned cells, nodes of a cell, components)."""
    return function.dat.data_ro_with_halos.reshape(-1, mesh.dimension)[mesh.nodes_of_cells(function.function_space())]


def _gather(mesh: Any, owned: np.ndarray) -> np.ndarray:
    return Scattered(mesh.comm, mesh.cell_numbers, owned).whole()
