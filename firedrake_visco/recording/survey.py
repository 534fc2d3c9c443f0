"""A simulation's prediction of given observations, with its tangent and adjoint."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from torch import Tensor

from firedrake_visco.errors import InputError
from firedrake_visco.data.observations import Observations
from firedrake_visco.materials.properties import Property
from firedrake_visco.geometry.neighbours import Graph, neighbours
from firedrake_visco.stepping.loop import TimeLoop
from firedrake_visco.recording.probe import Probe, quantities_of

MOST_CARRIED_BYTES = 2e9


class Survey:
    """Sensors at any points and times. Between steps the fields are taken to be linear in time."""

    def __init__(self, loop: TimeLoop, observations: Observations, share: float) -> None:
        self.loop, self.observations, self.comm = loop, observations, loop.model.mesh.comm
        self.parameters = loop.model.inputs.parameters
        self.material, self.lengths, self.reach = loop.material, loop.lengths, loop.reach
        rows, weights, times, points, quantities = _terms(observations)
        known = quantities_of(loop.model)
        if missing := sorted(set(quantities) - set(known)):
            raise InputError(
                f"{observations.source} has {', '.join(missing)}, which this model does not compute. "
                f"Choose among {', '.join(known)} with `use`."
            )
        places, place = np.unique(points, axis=0, return_inverse=True)
        self._probe = Probe(loop.model, places, {known[name] for name in set(quantities)}, observations.source)
        names = np.array(self._probe.quantities)
        column = place * len(names) + (quantities[:, None] == names).argmax(axis=1)
        earlier, towards = _bracket(loop.times, times, observations.source)
        width = len(places) * len(names)
        entries = np.concatenate([weights * (1 - towards), weights * towards])
        columns = np.concatenate([earlier * width + column, (earlier + 1) * width + column])
        shape = (len(observations), len(loop.times) * width)
        self._pick = scipy.sparse.csr_array((entries, (np.tile(rows, 2), columns)), shape)
        self._trajectory = loop.new_trajectory(share)

    def neighbours(self, quantity: Property) -> Graph:
        """The graph of the cells or layers on which a property is given."""
        return neighbours(self.loop.model.mesh, quantity)

    def predict(self, keep: bool = True) -> np.ndarray:
        """What the sensors would report. With `keep`, the run is stored for `tangent` and `adjoint`."""
        readings = np.zeros((len(self.loop.times), self._probe.size))
        self.loop.forward(
            lambda level: self._probe.read(level.state.history[0], readings[level.number]),
            self._trajectory if keep else None,
        )
        self.reach = self.loop.reach
        return self._pick @ self._probe.combine(readings).ravel()

    def tangent(self, parameters: Sequence[Tensor], directions: np.ndarray) -> np.ndarray:
        """The last prediction's change along each of (count, size) `directions`, as (count, observations)."""
        return np.vstack([self._tangent(parameters, part) for part in self._portions(directions)])

    def adjoint(self, parameters: Sequence[Tensor], cotangent: np.ndarray) -> np.ndarray:
        """The gradient of the last prediction's product with `cotangent`, or with each of its rows."""
        if cotangent.ndim == 1:
            return self._adjoint(parameters, cotangent)
        return np.vstack([self._adjoint(parameters, part) for part in self._portions(cotangent)])

    def _portions(self, rows: np.ndarray) -> list[np.ndarray]:
        """Each row carries a few states through a sweep, which must fit in memory too."""
        footprint = self.loop.footprint
        most = max(int(min(footprint.budget, MOST_CARRIED_BYTES) / footprint.carried), 1)
        return [rows[first : first + most] for first in range(0, len(rows), most)]

    def _tangent(self, parameters: Sequence[Tensor], directions: np.ndarray) -> np.ndarray:
        readings = np.zeros((len(directions), len(self.loop.times), self._probe.size))
        self.loop.tangent(
            self._trajectory,
            parameters,
            directions,
            lambda number, change: self._probe.read(change, readings[:, number]),
        )
        return (self._pick @ self._probe.combine(readings).reshape(len(directions), -1).T).T

    def _adjoint(self, parameters: Sequence[Tensor], cotangent: np.ndarray) -> np.ndarray:
        batch = cotangent.shape[:-1]
        forces = self._probe.split((cotangent @ self._pick).reshape(*batch, len(self.loop.times), -1))
        return self.loop.adjoint(
            self._trajectory, parameters, lambda number, onto: self._probe.spread(forces[..., number, :], onto), batch
        )


def _terms(observed: Observations) -> list[np.ndarray]:
    """Each observation as a sum of terms: its row, then the weight, time, point and quantity of each term."""
    rows, quantities = np.arange(len(observed)), np.asarray(observed.quantities, dtype=str)
    along_sight = quantities == "los"
    parts = [(rows[~along_sight], np.ones((~along_sight).sum()), quantities[~along_sight])]
    if along_sight.any():
        if observed.directions is None or not observed.directions[along_sight].any(axis=1).all():
            raise InputError(f'{observed.source}: each "los" value needs its direction towards the satellite.')
        for axis, weights in zip("xyz", observed.directions[along_sight].T, strict=False):
            parts.append((rows[along_sight], weights, np.full(len(weights), f"u{axis}")))
    rows, weights, quantities = map(np.concatenate, zip(*parts, strict=True))
    # A series that is relative to a date or to a point has the model's value there taken off.
    times = [(1, observed.times), (-1, observed.reference_times)]
    points = [(1, observed.points), (-1, observed.reference_points)]
    terms = [
        (rows[kept], time_sign * point_sign * weights[kept], when[rows][kept], where[rows][kept], quantities[kept])
        for time_sign, when in times
        for point_sign, where in points
        if when is not None and where is not None
        for kept in [np.isfinite(when[rows]) & np.isfinite(where[rows]).all(axis=1)]
    ]
    return [np.concatenate(column) for column in zip(*terms, strict=True)]


def _bracket(levels: np.ndarray, times: np.ndarray, source: str) -> tuple[np.ndarray, np.ndarray]:
    """The level before each time, and how far the time lies towards the next."""
    slack = 1e-11 * np.abs(levels).max()
    if (outside := (times < levels[0] - slack) | (times > levels[-1] + slack)).any():
        time = times[outside][0]
        day = f" (day {time / 86400:.6g})" * bool(abs(time) > 86400)
        raise InputError(
            f"{source} has the time {time:.8g} s{day}, but the run goes from {levels[0]:.8g} to "
            f"{levels[-1]:.8g} s. Lengthen the run, or leave those rows out."
        )
    # A time that is a level but for its printed digits must not fall beyond a jump there.
    earlier = np.clip(np.searchsorted(levels, times - slack) - 1, 0, len(levels) - 2)
    return earlier, np.clip((times - levels[earlier]) / np.diff(levels)[earlier], 0, 1)
