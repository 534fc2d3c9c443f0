"""The plume as it is seen from above."""

from typing import TYPE_CHECKING

import contourpy
import numpy as np

if TYPE_CHECKING:
    # Reports import this module, and must not load Firedrake.
    from firedrake_visco.models.meshes.mesh import Mesh

# A cell belongs to the plume above this saturation.
PLUME_SATURATION = 0.05
# Where the cells' sides stand in no lattice, a footprint is drawn on one with this many lines along each axis.
MAX_LINES = 1000


class Plume:
    """Its footprint is the union of the boxes around its cells, in plan.

    Attributes:
        columns: Those of the tables "plume" and, in 3D, "outline".
    """

    def __init__(self, mesh: "Mesh") -> None:
        self._mesh = mesh
        coordinates = mesh.domain.coordinates
        positions = coordinates.dat.data_ro_with_halos.reshape(-1, mesh.dimension)
        corners = positions[mesh.nodes_of_cells(coordinates.function_space()), :-1]
        # (owned cells, 2, axes of the plan)
        self._boxes = np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1)
        self.columns: dict[str, list[str]] = {}
        if mesh.dimension > 1:
            self.columns["plume"] = ["area", *(f"{axis}_{end}" for axis in mesh.axes[:-1] for end in ("min", "max"))]
        if mesh.dimension == 3:
            self.columns["outline"] = ["ring", "x", "y"]

    def read(self, saturation: np.ndarray) -> dict[str, np.ndarray]:
        """The rows of each table, for the `saturation` in the owned cells. An empty plume's ends are NaN."""
        mesh = self._mesh
        if not self.columns:
            return {}
        boxes = np.concatenate(mesh.comm.allgather(self._boxes[saturation > PLUME_SATURATION]))
        if not len(boxes):
            empty = {"plume": np.array([[0.0, *[np.nan] * 2 * (mesh.dimension - 1)]]), "outline": np.zeros((0, 3))}
            return {name: empty[name] for name in self.columns}
        lines, is_covered = _footprint(boxes)
        ends = [end for places in lines for end in places[[0, -1]]]
        if mesh.dimension == 2:
            areas = np.diff(np.pi * lines[0] ** 2 if mesh.geometry == "axisymmetric" else mesh.thickness * lines[0])
            return {"plume": np.array([[areas @ is_covered, *ends]])}
        area = np.diff(lines[0]) @ is_covered @ np.diff(lines[1])
        return {"plume": np.array([[area, *ends]]), "outline": _rings(lines, is_covered)}


def _footprint(boxes: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The lines of a lattice along each axis, and which of its cells some box covers."""
    lines = [np.unique(sides) for sides in boxes.T]
    lines = [part if len(part) <= MAX_LINES else np.linspace(part[0], part[-1], MAX_LINES) for part in lines]
    places = [np.searchsorted((part[1:] + part[:-1]) / 2, sides) for part, sides in zip(lines, boxes.T, strict=True)]
    # Each box marks its corners with signs, whose running sums are 1 within it.
    marks = np.zeros([len(part) for part in lines])
    for corner in np.ndindex((2,) * len(lines)):
        np.add.at(marks, tuple(place[end] for place, end in zip(places, corner, strict=True)), (-1) ** sum(corner))
    for axis in range(len(lines)):
        marks = marks.cumsum(axis=axis)
    return lines, marks[(slice(-1),) * len(lines)] > 0


def _rings(lines: list[np.ndarray], is_covered: np.ndarray) -> np.ndarray:
    """(corners, 3): the number of a closed ring, x and y. A hole has a ring of its own."""
    # Each line is doubled, so that the contour between a covered cell and another lies on it.
    x, y = (np.repeat(part, 2) for part in lines)
    heights = np.pad(is_covered.repeat(2, axis=0).repeat(2, axis=1), 1).T.astype(float)
    rows = []
    for number, ring in enumerate(contourpy.contour_generator(x, y, heights).lines(0.5), start=1):
        corners = np.asarray(ring)
        corners = corners[np.append(True, np.diff(corners, axis=0).any(axis=1))]
        rows.append(np.column_stack([np.full(len(corners), number), corners]))
    return np.vstack(rows)
