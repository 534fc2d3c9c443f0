"""A material tested on a lab record: one point in simple shear, with no mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from firedrake_visco.autograd import Linearization, differentiating, flatten, to_array, unflatten
from firedrake_visco.data.observations import Observations
from firedrake_visco.data.records import Record
from firedrake_visco.errors import InputError
from firedrake_visco.materials.contract import PointLaw
from firedrake_visco.materials.instrument import WithInertia
from firedrake_visco.materials.learned import Learned, Reach
from firedrake_visco.materials.neural import NeuralStress
from firedrake_visco.materials.paths import follow
from firedrake_visco.materials.properties import Property


@dataclass(frozen=True)
class LabTest:
    """Predicts a record's stress from its strain or, as in a creep test, its strain from its stress.

    With `one_step`, each row is predicted from the measured row before it. That suits `NeuralStress` alone.
    `inertia` is the instrument's, as stress for each unit of the strain's acceleration.
    """

    material: torch.nn.Module
    predict: Literal["stress", "strain"] = "stress"
    one_step: bool = False
    inertia: float | Property | None = None

    def __post_init__(self) -> None:
        if self.predict not in ("stress", "strain"):
            raise InputError(f'predict must be "stress" or "strain", not "{self.predict}".')
        if self.one_step and (not isinstance(self.material, NeuralStress) or self.predict != "stress"):
            raise InputError("one_step predicts stress, with a law whose state is the measured stress and strain.")

    def run(self, record: Record) -> np.ndarray:
        """The prediction at each of the record's times."""
        return self.experiment(record).predict(keep=False)

    def experiment(self, record: Record, share: float = 1.0) -> "LabExperiment":
        """This test's prediction of `record`, as an inversion needs it. It takes no `share` of memory to speak of."""
        return LabExperiment(self, record)


def _began_earlier(times: np.ndarray, load: np.ndarray) -> bool:
    is_level = np.ptp(load[:3]) < 0.01 * abs(load[0]) and abs(load[0]) > 0.05 * np.abs(load).max()
    return bool(is_level and 0 < times[0] < 0.1 * np.ptp(times))


class LabExperiment:
    """The sample is at rest one interval before the first row, or at time zero if that is nearer.

    A stress that is there at time zero is applied suddenly. So is a load that is level from the first row on, if that
    row comes soon after time zero: the instrument missed the beginning.
    """

    comm: Any = None

    def __init__(self, test: LabTest, record: Record) -> None:
        self._law = PointLaw(test.material, 1, 1)
        self._predict = test.predict
        self.parameters = {f"material.{name}": value for name, value in test.material.named_parameters()}
        if varying := [
            key for key, value in self.parameters.items() if getattr(value, "variation", "uniform") != "uniform"
        ]:
            raise InputError(f"{varying[0]} varies in space, but a lab sample is one point. Give one value.")
        given, wanted = (record.strain, record.stress) if test.predict == "stress" else (record.stress, record.strain)
        lengths = np.diff(record.times)
        first = record.times[0] if 0 < record.times[0] < lengths[0] else lengths[0]
        first *= 1e-6 if test.predict == "strain" and record.times[0] == 0 else 1
        self._rows = np.arange(len(record))
        if test.inertia is not None:
            self.parameters["instrument.inertia"] = inertia = Property(test.inertia, "inertia", "Pa*s^2")
            self._law = PointLaw(WithInertia(self._law, inertia), 1, 1)
            # The ringing needs shorter steps than the rows of a creep test, which spread out with time.
            parts = np.ceil(lengths / np.maximum(lengths.min(), 0.01 * (record.times[1:] - record.times[0]))).astype(
                int
            )
            lengths = np.repeat(lengths / parts, parts)
            self._rows = np.append(0, np.cumsum(parts))
            given = np.interp(np.arange(len(lengths) + 1), self._rows, given)
        self.lengths = np.array([first, *lengths])
        if test.inertia is None and not test.one_step and _began_earlier(record.times, given):
            self.lengths = np.array([1e-8 * record.times[0], record.times[0], *lengths])
            given = np.append(given[0], given)
            self._rows = self._rows + 1
        self._given = torch.tensor(given)[:, None]
        reach = Reach.of(record.stress[:, None], record.strain)
        self.reaches = {test.material: reach} if isinstance(test.material, Learned) else {}
        rows = torch.tensor(np.column_stack([record.stress, record.strain]))
        self._before = torch.cat([0 * rows[:1], rows[:-1]]) if test.one_step else None
        quantities = np.full(len(wanted), test.predict)
        nowhere = np.zeros((len(wanted), 0))
        self.observations = Observations(record.times, nowhere, quantities, wanted, source=record.source)

    def neighbours(self, quantity: Any) -> Any:
        """There are none."""
        raise InputError("a lab sample is one point, so nothing in it can be smooth. Use a plain prior.")

    def predict(self, keep: bool = True) -> np.ndarray:
        """One value for each row."""
        parameters = list(self.parameters.values())
        with differentiating(parameters if keep else [], parameters):
            if self._before is None:
                self._prediction = follow(self._law, torch.from_numpy(self.lengths), self._given, self._predict)[
                    self._rows, 0
                ]
            else:
                self._prediction = self._law.step(self._given - self._before[:, 1:], self._before, self.lengths[-1])[0][
                    :, 0
                ]
        return to_array(self._prediction)

    def tangent(self, parameters: Sequence[Tensor], directions: np.ndarray) -> np.ndarray:
        """The last prediction's change along each of the `directions`."""
        with differentiating(parameters, []):
            return Linearization([self._prediction], parameters).jvp(unflatten(directions, parameters))[0]

    def adjoint(self, parameters: Sequence[Tensor], cotangent: np.ndarray) -> np.ndarray:
        """The gradient of the last prediction's product with `cotangent`, or with each of its rows."""
        with differentiating(parameters, []):
            return flatten(Linearization([self._prediction], parameters).vjp([cotangent]), cotangent.shape[:-1])
