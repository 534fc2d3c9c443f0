"""A law's named variable in the cells that hold given points."""

import numpy as np

from firedrake_visco.common.history import Interval
from firedrake_visco.models.geometry.sites import check_inside
from firedrake_visco.models.model import Model
from firedrake_visco.models.stepping.step import Ends, StepRecord


class VariableReader:
    """Each cell's mean, which is linear in the laws' state. A law without that variable has zero."""

    def __init__(self, model: Model, name: str, points: np.ndarray, source: str) -> None:
        assert model.operator is not None
        self.rows, cells = model.inputs.cells.locate(points)
        check_inside(model.mesh, points, self.rows, f"{source}: the sensor")
        means = model.gauss().mean_matrix[cells]
        self._points = np.unique(means.indices)
        self._means = means[:, self._points].toarray()
        self._picks = model.operator.variables[name][self._points]

    def read(self, interval: Interval | None, ends: Ends) -> np.ndarray:
        return (ends.material[..., self._points, :] * self._picks).sum(axis=-1) @ self._means.T

    def jvp(self, record: StepRecord | None, changes: Ends) -> np.ndarray:
        return self.read(None, changes)

    def vjp(self, record: StepRecord | None, cotangent: np.ndarray, onto: Ends) -> None:
        onto.material[..., self._points, :] += (cotangent @ self._means)[..., None] * self._picks
