"""Reads a model's fields at points."""

from collections.abc import Iterable

import numpy as np

from firedrake_visco.errors import InputError
from firedrake_visco.models.model import Model
from firedrake_visco.geometry.sites import check_inside, nudge
from tsfc_kernels import Matrix, point_matrix


def quantities_of(model: Model) -> dict[str, str]:
    """What a sensor can measure in this model, and the field behind each."""
    known = {f"u{axis}": "displacement" for axis in "xyz"[: model.mesh.dimension]}
    known |= {"pressure": "pressure", "saturation": "saturation"}
    return {quantity: field for quantity, field in known.items() if field in model.fields}


class Probe:
    """Each rank reads the points that lie in its cells. `combine` joins the readings when a sweep is over.

    Attributes:
        quantities: The columns of a combined reading, whose rows are the points.
    """

    def __init__(self, model: Model, points: np.ndarray, fields: Iterable[str], source: str) -> None:
        mesh, wanted = model.mesh, set(fields)
        if points.ndim != 2 or points.shape[1] != mesh.dimension or not np.isfinite(points).all():
            raise InputError(f"{source}: each sensor needs {mesh.dimension} coordinates, as {mesh.name} has.")
        owners = {quantity: field for quantity, field in quantities_of(model).items() if field in wanted}
        self.points, self.quantities, self._comm = points, list(owners), mesh.comm
        self._parts: list[tuple[slice, Matrix, slice]] = []
        places = np.zeros(0, dtype=int)
        for field in dict.fromkeys(owners.values()):
            matrix, found = point_matrix(model.spaces[field], points + nudge(mesh) * (field != "displacement"))
            check_inside(mesh, points, found, f"{source}: the sensor")
            columns = np.flatnonzero([owner == field for owner in owners.values()])
            mine = (found[:, None] * len(owners) + columns).ravel()
            self._parts.append((model.fields[field], matrix, slice(len(places), len(places) + len(mine))))
            places = np.concatenate([places, mine])
        self._places, self.size = places, len(places)

    def read(self, fields: np.ndarray, into: np.ndarray) -> None:
        """Write this rank's readings of `fields` `into` an array of (..., size)."""
        for field, matrix, rows in self._parts:
            into[..., rows] = matrix(fields[..., field])

    def spread(self, cotangent: np.ndarray, onto: np.ndarray) -> None:
        """The transpose of `read`, added `onto` the fields' cotangent."""
        for field, matrix, rows in self._parts:
            onto[..., field] += matrix.transposed(cotangent[..., rows])

    def combine(self, readings: np.ndarray) -> np.ndarray:
        """All ranks' (..., size) readings as (..., points * quantities), on every rank."""
        whole = np.zeros((*readings.shape[:-1], len(self.points) * len(self.quantities)))
        whole[..., self._places] = readings
        return self._comm.allreduce(whole) if self._comm.size > 1 else whole

    def split(self, whole: np.ndarray) -> np.ndarray:
        """This rank's share of an array shaped like a combined reading."""
        return whole[..., self._places]
