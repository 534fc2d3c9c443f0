"""Points on faults, from a table or from the throws of a corner-point grid."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from firedrake_visco.common.storage import FilePath
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.accounts import record
from firedrake_visco.files.data.observations.roles import AXIS_ROLES
from firedrake_visco.files.data.reservoirs.reservoir import Reservoir
from firedrake_visco.files.data.tables import read_table
from firedrake_visco.files.data.tables.account import account_of

# In m. A smaller step between two of a grid's columns is no fault.
LEAST_THROW = 1.0
# In degrees. Up to this dip a fault counts as upright, and a falling pressure drives its lower side further down.
_STEEPEST_NORMAL = 100
UNSEEN_THROWS = (
    "The mesh smooths the throws of faults away, so near one the stress in its cells is wrong, and may read as safer "
    "than it is"
)
_UNITS = dict.fromkeys(("x", "y", "depth", "thickness", "throw"), "m") | dict.fromkeys(("dip", "dip_direction"), "deg")
_ROLES = dict.fromkeys(_UNITS, ()) | {
    "x": AXIS_ROLES["x"],
    "y": AXIS_ROLES["y"],
    "depth": ("top", "top_depth", "tvdss"),
    "dip_direction": ("dip_azimuth",),
    "fault": ("name", "fault_name"),
}
# For some columns, which values are wrong and why.
_CHECKS = {
    "thickness": (lambda values: values <= 0, "is no thickness. Give a positive one"),
    "throw": (lambda values: values < 0, "is negative. Give the size of the throw, and the depth of the higher side"),
    "dip": (lambda values: (values <= 0) | (values >= 180), "is no dip. Give degrees from the horizontal"),
    "dip_direction": (lambda values: np.abs(values) > 360, "is no direction. Give degrees, clockwise from north"),
}


class FaultPoints(NamedTuple):
    """The columns of a table of faults, each (points,), in m and degrees. `fault` has the names.

    The lower side lies towards `dip_direction`. A dip beyond 90° is that of a reverse fault, which overhangs that side.
    """

    fault: np.ndarray
    x: np.ndarray
    y: np.ndarray
    depth: np.ndarray
    thickness: np.ndarray
    throw: np.ndarray
    dip: np.ndarray
    dip_direction: np.ndarray

    @property
    def positions(self) -> np.ndarray:
        """(points, 3) with z up, midway between the higher side's top and the lower side's base."""
        return np.column_stack([self.x, self.y, -self.depth - (self.thickness + self.throw) / 2])

    @property
    def directions(self) -> np.ndarray:
        """(points, 2) unit vectors on the map, towards the lower side."""
        angles = np.radians(self.dip_direction)
        return np.column_stack([np.sin(angles), np.cos(angles)])

    @property
    def senses(self) -> np.ndarray:
        """(points,): 1 where normal slip takes the lower side down, and −1 where it takes the higher one."""
        return np.where(self.dip > _STEEPEST_NORMAL, -1, 1)

    def select(self, rows: np.ndarray | slice) -> "FaultPoints":
        """Only some of the points."""
        return FaultPoints(*(column[rows] for column in self))


def read_fault_points(path: FilePath, columns: Any = None, **options: Any) -> FaultPoints:
    """From a table with a row for each point. Without a column of names, all are on one fault."""
    table = read_table(path, _ROLES, columns, **options)
    values = {}
    for role, unit in _UNITS.items():
        column = table.require(role)
        table.refuse_markers(column)
        values[role] = table.numbers(column, unit, role)
        if role in _CHECKS:
            is_wrong, problem = _CHECKS[role]
            table.refuse(is_wrong(values[role]), column, problem)
    named = table.find("fault")
    names = np.full(len(table.lines), "") if named is None else np.array(table.text(named).tolist())
    kept = table.complete_rows(*values.values(), reason="a gap")
    points = _checked(FaultPoints(names, **values).select(kept), f"{path}")
    counts = {"points": len(points.x), "faults": len(np.unique(points.fault))}
    sign = "depth is positive down; dip_direction is clockwise from north, and points to the lower side"
    record(account_of(table, "points on faults", counts, sign=sign))
    return points


def given_fault_points(columns: Mapping[str, ArrayLike]) -> FaultPoints:
    """From a script's columns, each of which may be one value for all the points."""
    if set(columns) - {"fault"} != set(_UNITS):
        raise InputError(f"faults: give the columns {', '.join(_UNITS)}, and no other but fault.")
    try:
        numbers = [np.array(columns[role], dtype=float, ndmin=1) for role in _UNITS]
        points = FaultPoints(*np.broadcast_arrays(np.array(columns.get("fault", ""), dtype=str), *numbers))
    except (TypeError, ValueError):
        raise InputError("faults: each column must be one number, or one for each point.") from None
    if points.x.ndim != 1 or not len(points.x) or not np.isfinite(points[1:]).all():
        raise InputError("faults: each column must be a list of one or more finite numbers.")
    for role, (is_wrong, problem) in _CHECKS.items():
        values = getattr(points, role)
        if is_wrong(values).any():
            raise InputError(f"faults: {role}: {values[is_wrong(values)][0]:g} {problem}.")
    return _checked(points, "faults")


def _checked(points: FaultPoints, source: str) -> FaultPoints:
    if points.dip.max() < 1.571:
        raise InputError(
            f"{source}: no dip exceeds {points.dip.max():.3g}, as if the angles were in radians. Give them in degrees."
        )
    return points._replace(fault=np.where(points.fault == "", "unnamed", points.fault))


def throws_in(reservoir: Reservoir) -> FaultPoints:
    """A point on each face between two active columns whose layers do not meet. Faces that touch are one fault.

    Maps and blocks have none, since their steps only stand for a slope.
    """
    if not reservoir._is_corner_point:
        return FaultPoints(np.zeros(0, dtype=str), *np.zeros((7, 0)))
    faces = [_offset_faces(reservoir, axis) for axis in (0, 1)]
    pillars, *columns = (np.concatenate(part, axis=-1) for part in zip(*faces, strict=True))
    count = (reservoir.shape[0] + 1) * (reservoir.shape[1] + 1)
    links = scipy.sparse.coo_array((np.ones(pillars.shape[1]), tuple(pillars)), (count, count))
    groups = connected_components(links, directed=False)[1][pillars[0]]
    numbers = np.unique(groups, return_inverse=True)[1]
    names = np.array([f"fault_{number + 1}" for number in numbers], dtype=str)
    points = FaultPoints(names, *columns).select(np.argsort(numbers, kind="stable"))
    return points.select(points.thickness > 0)


def _offset_faces(reservoir: Reservoir, axis: int) -> tuple[np.ndarray, ...]:
    """Between each column and the next along i or j: the two pillars' numbers, and the numbers of `FaultPoints`."""
    nx, ny, nz = reservoir.shape
    cells = np.full((nx + 1, ny + 1, nz), -1)
    solid = np.flatnonzero(reservoir.volumes > 0)
    cells[tuple(reservoir.indices[solid].T)] = solid
    # As (side, i, j, k). The last row is empty, so nothing wraps around.
    pairs = np.stack([cells, np.roll(cells, -1, axis)])
    # As (side, top or base, pillar): the corners of each side's cell that lie in the face.
    step = 1 + axis
    far_corners = np.array([[0, 3 - step], [4, 7 - step]])
    corners = np.stack([far_corners + step, far_corners])

    # A layer that is active on one side alone would look like a throw.
    i, j, k = np.nonzero((pairs >= 0).all(axis=0))
    near, far = (reservoir.corners[..., 2][pairs[side, i, j, k, None], corners[side].ravel()] for side in (0, 1))
    columns, face = np.unique(i * (ny + 1) + j, return_inverse=True)
    drops = np.bincount(face, (near - far).mean(axis=1), len(columns)) / np.bincount(face)
    i, j = np.divmod(columns[np.abs(drops) >= LEAST_THROW], ny + 1)
    drops = drops[np.abs(drops) >= LEAST_THROW]

    stacks = pairs[:, i, j]
    layers = np.stack([(stacks >= 0).argmax(axis=2), nz - 1 - (stacks[..., ::-1] >= 0).argmax(axis=2)], axis=2)
    outer_cells = np.take_along_axis(stacks, layers, axis=2)
    # As (faces, side, top or base, pillar, 3).
    ends = reservoir.corners[outer_cells[..., None], corners[:, None]].swapaxes(0, 1)
    thickness = np.abs(ends[:, :, 0] - ends[:, :, 1])[..., 2].mean(axis=(1, 2))
    middle = ends.mean(axis=(1, 2, 3))
    normal = np.cross(*(np.diff(ends, axis=along).mean(axis=(1, 2, 3)) for along in (2, 3)))
    centres = reservoir.corners[outer_cells].mean(axis=(2, 3)) - ends.mean(axis=(2, 3)).swapaxes(0, 1)
    # It must point into the lower side.
    normal *= np.sign(drops * ((centres[1] - centres[0]) * normal).sum(axis=1))[:, None]
    dip = np.degrees(np.arctan2(np.hypot(*normal[:, :2].T), normal[:, 2]))
    direction = np.degrees(np.arctan2(*normal[:, :2].T)) % 360
    throw = np.abs(drops)
    depth = -middle[:, 2] - (thickness + throw) / 2
    pillars = np.stack([(i + 1 - axis) * (ny + 1) + j + axis, (i + 1) * (ny + 1) + j + 1])
    return pillars, middle[:, 0], middle[:, 1], depth, thickness, throw, dip, direction
