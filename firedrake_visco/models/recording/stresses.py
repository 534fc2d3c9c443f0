"""The stresses that follow from a law's: with the initial one, and with the pore pressure."""

import logging
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import firedrake
import numpy as np
import ufl

from firedrake_visco.common.autograd import to_array
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.reservoirs.faults import FaultPoints
from firedrake_visco.models.materials.mandel import SHEAR_SCALE
from firedrake_visco.models.recording import own_stress
from firedrake_visco.models.recording.failure import MohrCoulomb, mean_stress, von_mises_stress
from firedrake_visco.models.recording.faults.columns import Columns
from firedrake_visco.models.recording.faults.faults import Faults, has_throws
from firedrake_visco.models.recording.faults.stress import FaultStress
from firedrake_visco.models.stepping.loop import TimeLevel, TimeLoop
from tsfc_kernels import Kernel, Values

if TYPE_CHECKING:
    from firedrake_visco.models.recording.faults.reader import ColumnReader

logger = logging.getLogger("firedrake_visco")

# The Biot coefficient and the pressure, each (points, 1).
Pores = tuple[np.ndarray, np.ndarray]


class Stresses:
    """All are (points, 6) tensor components at this rank's Gauss points. The `limit` is what output judges them by."""

    def __init__(
        self,
        loop: TimeLoop,
        limit: MohrCoulomb | None,
        faults: Faults | None = None,
        fault_points: FaultPoints | None = None,
    ) -> None:
        self.loop = loop
        self._model = loop.model
        self.limit = limit
        self.faults = faults
        self._fault_points = fault_points
        self.column_reader: ColumnReader | None = None
        self._own_terms = own_stress.stress_terms(self._model)
        self.warnings = [warning for term in self._own_terms for warning in own_stress.law_warnings(self._model, term)]
        self._has_warned_of_omission = False
        if limit is None:
            return
        if not isinstance(limit, MohrCoulomb):
            raise InputError(f"limit is {limit!r}. Give a MohrCoulomb.")
        self._model.gauss()
        self.warnings += self._omissions("nearness_to_failure and coulomb_stress_change")
        if self._model.prestress is None and limit.normal is None:
            raise InputError("The nearness to a Mohr-Coulomb limit needs an initial stress. Give one, or a normal.")
        if self._model.prestress is None and limit.cohesion:
            self.warnings.append("mohr_coulomb.cohesion has no effect, as there is no initial stress. Remove it.")

    @cached_property
    def fault_stress(self) -> FaultStress:
        """For all the points of the `faults`."""
        assert self.faults is not None and self._fault_points is not None
        return FaultStress(self._fault_points, Columns(self._model), self.faults.friction, self.faults.patch)

    @cached_property
    def misses_throws(self) -> bool:
        """Whether there are throws, which the stress in the cells does not show."""
        return has_throws(self._model.mesh, self._fault_points)

    def warn_of_omission(self) -> None:
        """Say once, to a user who reads the whole stress, that it lacks the stresses of their own terms."""
        if not self._has_warned_of_omission and self._model.mesh.comm.rank == 0:
            for warning in self._omissions("total_stress and terzaghi_stress"):
                logger.warning(warning)
        self._has_warned_of_omission = True

    def effective(self, level: TimeLevel | None) -> np.ndarray:
        """The law's stress, with the initial one. A level of None is rest."""
        prestress = self._model.prestress
        if level is None or level.number == 0 or level.stress is None:
            if prestress is None:
                return np.zeros((len(self._model.gauss().cells), 6))
            return as_tensor(to_array(prestress.effective()))
        return self._with_initial(level.stress)

    def in_cells(self, levels: Sequence[TimeLevel], pores: Sequence[Pores]) -> dict[str, np.ndarray]:
        """Each cell's mean stress, and what that means, as (cells, levels, ...) by their names in `fields.exo`.

        The level at rest must come alone. `pores` has the `pore_pressure` of each level.
        """
        means = self._model.gauss().cell_means
        if len(levels) == 1:
            effective = self.effective(levels[0])[:, None]
        else:
            effective = self._with_initial(np.array([level.stress for level in levels])).swapaxes(0, 1)
        coefficient, pressure = (np.array(part).swapaxes(0, 1) for part in zip(*pores, strict=True))
        stress = means(effective)
        found = {"stress": stress, "mean_stress": mean_stress(stress), "von_mises_stress": von_mises_stress(stress)}
        if self._model.pore_pressure is not None:
            found["total_stress"] = means(_total(effective, coefficient, pressure))
        if self.limit is None:
            return found
        terzaghi = means(_terzaghi(effective, coefficient, pressure)).reshape(-1, 6)
        if self._model.prestress is not None:
            found["nearness_to_failure"] = self.limit.nearness(terzaghi).reshape(-1, len(levels))
            if self._model.pore_pressure is not None:
                found["pressure_margin"] = self.limit.margin(terzaghi).reshape(-1, len(levels))
        if self.limit.normal is not None:
            at_rest = self.limit.coulomb_stress(means(self.terzaghi(None)))[:, None]
            found["coulomb_stress_change"] = self.limit.coulomb_stress(terzaghi).reshape(-1, len(levels)) - at_rest
        return found

    def pore_pressure(self, level: TimeLevel | None) -> Pores:
        """The Biot coefficient and the pressure, each (points, 1). Without an initial stress, that is its change."""
        model = self._model
        points = model.gauss()
        if model.pore_pressure is None or level is None or level.number == 0:
            if model.prestress is None or model.prestress.biot_coefficient is None:
                return np.zeros((len(points.cells), 1)), np.zeros((len(points.cells), 1))
            return to_array(model.prestress.biot_coefficient())[:, None], model.prestress.pore_pressure[:, None]
        kernel, fields = self._pore_kernel
        self.loop.step.inputs.enter(level.interval or self.loop.intervals[level.number - 1])
        fields.set(level.state.history[0])
        coefficient, pressure = (kernel().reshape(-1, 2) / points.weights[:, None]).T
        if model.prestress is not None:
            pressure = pressure + model.prestress.pore_pressure
        return coefficient[:, None], pressure[:, None]

    def total(self, level: TimeLevel | None) -> np.ndarray:
        """σ′ − b p I."""
        return _total(self.effective(level), *self.pore_pressure(level))

    def terzaghi(self, level: TimeLevel | None) -> np.ndarray:
        """The total stress plus p I, which decides whether rock fails."""
        return _terzaghi(self.effective(level), *self.pore_pressure(level))

    def _with_initial(self, stress: np.ndarray) -> np.ndarray:
        """From a law's (..., points, components) in Mandel notation."""
        prestress = self._model.prestress
        return as_tensor(stress if prestress is None else stress + to_array(prestress.effective() - prestress.seen()))

    def _omissions(self, results: str) -> list[str]:
        return [own_stress.omission_warning(term, results) for term in self._own_terms]

    @cached_property
    def _pore_kernel(self) -> tuple[Kernel, Values]:
        model = self._model
        points = model.gauss()
        # A function of its own leaves the model's as the step has placed them.
        fields = firedrake.Function(model.space)
        form = ufl.dot(ufl.as_vector(model.pore_pressure), firedrake.TestFunction(points.space((2,)))) * points.dx
        return Kernel(model.with_fields(form, fields)), Values(fields)


_IDENTITY = np.array([1.0, 1, 1, 0, 0, 0])


def _total(effective: np.ndarray, coefficient: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    return effective - coefficient * pressure * _IDENTITY


def _terzaghi(effective: np.ndarray, coefficient: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    return effective + (1 - coefficient) * pressure * _IDENTITY


def as_tensor(mandel: np.ndarray) -> np.ndarray:
    """From (..., components) in Mandel notation to (..., 6) tensor components."""
    tensor = np.zeros((*mandel.shape[:-1], 6))
    for component in range(mandel.shape[-1]):
        tensor[..., component] = mandel[..., component] / SHEAR_SCALE[component]
    return tensor
