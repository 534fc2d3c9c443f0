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
    """A law at one point in simple shear, which predicts a lab record's stress from its strain, or the reverse.

    The sample starts from rest. The strain is the engineering shear strain, so only the law's response in shear counts.
    With a `Record`, a test goes to `InverseProblem` as a simulation does with its observations.

    Args:
        material: A law whose properties do not vary in space.
        predict: `"stress"`, or `"strain"` for a creep test.
        one_step: Predicts the stress of each row from the measured row before it. For `NeuralStress` only.
        inertia: The instrument's, in Pa s²: the stress for each unit of the strain's acceleration. A number, or a
            `Property`.

    Example:
        >>> # A Maxwell body under a held shear stress τ has the strain τ / G + τ t / η.
        >>> salt = fv.Maxwell(bulk_modulus=2e9, shear_modulus=1e9, viscosity=1e16)
        >>> creep = fv.Record(times=np.array([0, 1e7, 2e7]), strain=np.zeros(3), stress=np.full(3, 1e6))
        >>> fv.LabTest(salt, predict="strain").run(creep).round(6).tolist()
        [0.001, 0.002, 0.003]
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
        """Predict a record with the parameters' current values.

        Args:
            record: A `Record`, which gives the times and the quantity that is not predicted.

        Returns:
            (rows,): the shear stress in Pa, or the shear strain, at each of the record's times.
        """
        return self.experiment(record).predict(keep=False)

    def experiment(self, record: Record, share: float = 1.0) -> "LabExperiment":
        """This test's prediction of `record`, as an inversion needs it. It takes no `share` of memory to speak of."""
        return LabExperiment(self, record)


def _began_earlier(times: np.ndarray, load: np.ndarray) -> bool:
    """Whether the load is on and level from the first row, and that row comes soon after time zero."""
    is_on = abs(load[0]) > 0.05 * np.abs(load).max()
    is_level = np.ptp(load[:3]) < 0.01 * abs(load[0])
    starts_soon = 0 < times[0] < 0.1 * np.ptp(times)
    return bool(is_on and is_level and starts_soon)


def _time_steps(test: LabTest, times: np.ndarray, load: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps that take a sample from rest through a record's (rows,) `times` and prescribed `load`.

    Returns:
        Each step's length in s, the load at each step's end, and for each row the step that ends at it.
    """
    intervals = np.diff(times)
    rows = np.arange(len(times))
    if test.inertia is None and not test.one_step and _began_earlier(times, load):
        # A sudden step at time zero applies the load, and another holds it until the first row.
        lengths = np.array([1e-8 * times[0], times[0], *intervals])
        return lengths, np.append(load[0], load), rows + 1

    first_length = times[0] if 0 < times[0] < intervals[0] else intervals[0]
    if test.predict == "strain" and times[0] == 0:
        # A stress that is there at time zero is applied suddenly.
        first_length = 1e-6 * first_length
    if test.inertia is None:
        return np.array([first_length, *intervals]), load, rows

    # The ringing needs shorter steps than the rows of a creep test, which lie ever further apart.
    longest_steps = np.maximum(intervals.min(), 0.01 * (times[1:] - times[0]))
    substeps = np.ceil(intervals / longest_steps).astype(int)
    lengths = np.array([first_length, *np.repeat(intervals / substeps, substeps)])
    steps_at_rows = np.append(0, np.cumsum(substeps))
    return lengths, np.interp(np.arange(len(lengths)), steps_at_rows, load), steps_at_rows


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
        for key, parameter in self.parameters.items():
            if isinstance(parameter, Property) and parameter.variation != "uniform":
                raise InputError(f"{key} varies in space, but a lab sample is one point. Give one value.")
        if test.inertia is not None and test.one_step:
            raise InputError("one_step starts each step from the record, which lacks the speed that inertia needs.")
        if test.inertia is not None:
            inertia = Property(test.inertia, "inertia", "Pa*s^2")
            self.parameters["instrument.inertia"] = inertia
            self._law = PointLaw(WithInertia(self._law, inertia), 1, 1)

        load = record.strain if test.predict == "stress" else record.stress
        response = record.stress if test.predict == "stress" else record.strain
        self.lengths, load_by_step, self._steps_at_rows = _time_steps(test, record.times, load)
        self._load = torch.tensor(load_by_step)[:, None]

        self.reaches: dict[Any, Reach] = {}
        if isinstance(test.material, Learned):
            self.reaches[test.material] = Reach.of(record.stress[:, None], record.strain)
        # For one-step pairs, (rows, 2): the measured stress and strain of the row before, as a state of `NeuralStress`.
        self._measured_states: Tensor | None = None
        if test.one_step:
            measured = torch.tensor(np.column_stack([record.stress, record.strain]))
            self._measured_states = torch.cat([torch.zeros_like(measured[:1]), measured[:-1]])

        quantities = np.full(len(record), test.predict)
        no_points = np.zeros((len(record), 0))
        self.observations = Observations(record.times, no_points, quantities, response, source=record.source)

    def neighbours(self, quantity: Any) -> Any:
        """There are none."""
        raise InputError("a lab sample is one point, so nothing in it can be smooth. Use a plain prior.")

    def predict(self, keep: bool = True) -> np.ndarray:
        """One value for each row. With `keep`, `tangent` and `adjoint` can follow."""
        parameters = list(self.parameters.values())
        with differentiating(parameters if keep else [], parameters):
            if self._measured_states is None:
                by_step = follow(self._law, torch.from_numpy(self.lengths), self._load, self._predict)
                self._prediction = by_step[self._steps_at_rows, 0]
            else:
                strain_increments = self._load - self._measured_states[:, 1:]
                stress, _ = self._law.step(strain_increments, self._measured_states, self.lengths[-1])
                self._prediction = stress[:, 0]
        return to_array(self._prediction)

    def tangent(self, parameters: Sequence[Tensor], directions: np.ndarray) -> np.ndarray:
        """The last prediction's change along each of the `directions`."""
        with differentiating(parameters, []):
            return Linearization([self._prediction], parameters).jvp(unflatten(directions, parameters))[0]

    def adjoint(self, parameters: Sequence[Tensor], cotangent: np.ndarray) -> np.ndarray:
        """The gradient of the last prediction's product with `cotangent`, or with each of its rows."""
        with differentiating(parameters, []):
            gradients = Linearization([self._prediction], parameters).vjp([cotangent])
            return flatten(gradients, cotangent.shape[:-1])
