"""The faults that a user names, and their checks against a mesh."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from firedrake_visco.common.observables import FAULT_STRESS
from firedrake_visco.common.storage import FilePath
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.reservoirs.faults import (
    LEAST_THROW,
    FaultPoints,
    given_fault_points,
    read_fault_points,
    throws_in,
)
from firedrake_visco.models.materials.properties import Property
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.model import Model
from firedrake_visco.models.recording.failure import MohrCoulomb

NO_FAULTS = f'"{FAULT_STRESS}" needs faults. Add [faults], or in a script faults=Faults(...).'


class Faults:
    """Faults that offset the reservoir of a mesh from `mesh_around`. They are judged, and change no run.

    Each point on them gets [the change of its Coulomb stress](faults.md): the greatest mean over a patch of the
    fault's height, for normal slip. Sensors read it as "fault_coulomb_stress_change".

    Args:
        points: The file of a table, or its columns by name: `x`, `y`, the `depth` of the higher side's top, `thickness`
            and `throw`, in m; `dip` and `dip_direction`, in degrees; and optionally `fault`, for names. By default
            they are the throws of the reservoir's corner-point grid.
        friction: The tangent of the friction angle.
        patch: The height in m over which the stress is averaged.
        **options: For a file, those of a table, such as `columns` and `units`.

    Example:
        A fault with a throw of 75 m is loaded as the pressure falls by 25 MPa, and one without a throw is relieved.

        >>> lines = ["DIMENS", "1 1 1 /", "METRIC", "DX", "9000 /", "DY", "9000 /", "DZ", "225 /", "TOPS", "2900 /"]
        >>> _ = Path("BOX.DATA").write_text("\\n".join(lines))
        >>> mesh = fv.mesh_around(fv.read_reservoir("BOX.DATA"), cell_size=1500)
        >>> rock = fv.Elastic(young_modulus=14e9, poisson_ratio=0.25)
        >>> model = fv.Solid(mesh, rock, pressure={"reservoir": fv.PressureChange(-25e6)})
        >>> place = {"x": 4500, "y": [4000, 5000], "depth": 2900, "thickness": 225}
        >>> faults = fv.Faults(place | {"throw": [75, 0], "dip": 90, "dip_direction": 90})
        >>> result = fv.Simulation(model, [0, 1], faults=faults).run()
        >>> (result.faults["coulomb_stress_change"] / 1e6).round().tolist()
        [1.0, -5.0]
    """

    def __init__(
        self,
        points: FilePath | Mapping[str, ArrayLike] | None = None,
        *,
        friction: float = 0.6,
        patch: float = 40.0,
        **options: Any,
    ) -> None:
        self.friction = MohrCoulomb(friction).friction
        self.patch = Property(patch, "patch", "m").item()
        self._source = "faults"
        self._points: FaultPoints | None = None
        if points is not None and not hasattr(points, "keys"):
            self._source = f"{points}"
            self._points = read_fault_points(points, **options)
        elif options:
            raise InputError(f'faults: the option "{next(iter(options))}" belongs to a file. Give one, or remove it.')
        elif points is not None:
            self._points = given_fault_points(dict(points))  # type: ignore[arg-type]

    def _points_on(self, mesh: Mesh) -> FaultPoints:
        """The points, once they are known to lie in this mesh's reservoir."""
        if mesh.coupling is None:
            raise InputError("faults: they need a mesh around a reservoir. Use mesh.around.")
        reservoir = mesh.coupling.reservoir
        if self._points is not None:
            _check_in_field(self._points, reservoir, self._source)
            return self._points
        points = throws_in(reservoir)
        if not len(points.x):
            reason = f"has no throw of {LEAST_THROW:g} m or more between its active cells"
            if not reservoir._is_corner_point:
                reason = "is no corner-point grid, so it shows no throws"
            raise InputError(f"faults: {reservoir.path} {reason}. Give a file of points on the faults.")
        return points


def faults_of(
    model: Model, given: Faults | None, limit: MohrCoulomb | None
) -> tuple[Faults | None, FaultPoints | None]:
    """A simulation's faults, with their points. To judge failure in a grid with throws is to ask for those."""
    if given is None:
        if not isinstance(limit, MohrCoulomb) or not has_throws(model.mesh, None):
            return None, None
        given = Faults(friction=limit.friction)
    if not isinstance(given, Faults):
        raise InputError(f"faults is {given!r}. Give a Faults.")
    model.gauss()
    return given, given._points_on(model.mesh)


def has_throws(mesh: Mesh, points: FaultPoints | None) -> bool:
    """Whether the faults' points, or the grid that the mesh was built around, have a throw."""
    if points is not None and points.throw.max() >= LEAST_THROW:
        return True
    return mesh.coupling is not None and len(throws_in(mesh.coupling.reservoir).x) > 0


def _check_in_field(points: FaultPoints, reservoir: Any, source: str) -> None:
    """A point may lie a cell beyond the reservoir's rim, and miss its depth by as much as a map of one depth does."""
    corners = reservoir.corners[reservoir.volumes > 0]
    centres = corners.mean(axis=1)
    places = points.positions
    tree = KDTree(centres[:, :2])
    distances, nearest = tree.query(places[:, :2])
    reach = np.linalg.norm(np.ptp(corners[..., :2], axis=1), axis=1).max()
    if (is_outside := distances > reach).any():
        first = int(is_outside.argmax())
        low, high = np.quantile(corners[..., :2], [0, 1], axis=(0, 1))
        remedy = "Remove them, or extend the reservoir."
        if np.mean(tree.query(places[:, 1::-1])[0] <= reach) > 0.9:
            remedy = "Their x and y seem swapped: in a map projection, x is the easting."
        elif is_outside.all():
            remedy = "Give them in the reservoir's map projection, in metres."
        raise InputError(
            f"{source}: {is_outside.sum():,} of {len(places):,} points lie outside the field, such as that of the "
            f'fault "{points.fault[first]}" at ({points.x[first]:.8g}, {points.y[first]:.8g}). The reservoir has x '
            f"from {low[0]:.0f} to {high[0]:.0f} and y from {low[1]:.0f} to {high[1]:.0f} m. {remedy}"
        )
    own_depths = -centres[nearest, 2]
    slack = 0.3 * np.abs(own_depths) + points.thickness + points.throw
    if (is_elsewhere := np.abs(-places[:, 2] - own_depths) > slack).any():
        first = int(is_elsewhere.argmax())
        raise InputError(
            f'{source}: the fault "{points.fault[first]}" has a depth of {points.depth[first]:.6g} m at '
            f"({points.x[first]:.8g}, {points.y[first]:.8g}), but the reservoir lies {own_depths[first]:.0f} m deep "
            "there. Give the depth of the reservoir's top on the higher side, positive down and with its unit."
        )
