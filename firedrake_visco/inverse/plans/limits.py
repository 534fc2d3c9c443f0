"""The limits that a plan must keep, as rows: one for each side of a threshold, place and time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

from firedrake_visco.common.history import describe_time
from firedrake_visco.common.observables import FAULT_STRESS, Sampling
from firedrake_visco.errors import InputError, suggest
from firedrake_visco.files.data.observations.data import Observations, join_observations
from firedrake_visco.inverse.covariance.gauges import gauge_numbers
from firedrake_visco.models.recording.sensors import Sensors, gauges_of

if TYPE_CHECKING:
    from firedrake_visco.models.recording.simulation import Simulation


@dataclass(frozen=True)
class Threshold:
    """A value that a quantity must not pass under a plan, at any of its places and at any of the simulation's times.

    Its places are by default the simulation's sensors of that quantity. Without any, they are all the wells for a
    well's quantity, all the faults' points for their stress, or else the points of the other sensors.

    Args:
        quantity: Any that a sensor can report, such as `"uz"`, `"bottom_hole_pressure"` or `"pressure_margin"`.
        below, above: In SI. The threshold is passed if the quantity falls below the first, or rises above the second.
        rate: Whether it holds for the quantity's change in a second, from one of the simulation's times to the next.
        region: The name of a region, in every cell of which it holds.
        on: The name of a boundary, at every vertex of which it holds; for `"cavity_volume"`, the cavity's wall.
        stations: The names of those sensors or wells at which alone it holds.
        confidence: Its own, in place of the plan's.
        name: What results call it. By default that is the quantity.

    Example:
        The ground may sink by no more than 5 mm in a year:

        >>> fv.Threshold("uz", below=-0.005 / 3.15e7, rate=True, on="top").label
        'uz'
    """

    quantity: str
    _: KW_ONLY
    below: float | None = None
    above: float | None = None
    rate: bool = False
    region: str | None = None
    on: str | None = None
    stations: Sequence[str] | None = None
    confidence: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        sides = [value for value in (self.below, self.above) if value is not None]
        if not sides or not np.isfinite(sides).all() or (np.diff(sides) <= 0).any():
            raise InputError(f"thresholds.{self.label}: give below or above. With both, below must be the smaller.")
        if [self.region, self.on, self.stations].count(None) < 2:
            raise InputError(f"thresholds.{self.label}: give only one of region, on and stations.")
        if self.confidence is not None:
            check_confidence(self.confidence, f"thresholds.{self.label}.confidence")

    @property
    def label(self) -> str:
        """Its name in results."""
        return self.name or self.quantity


def check_confidence(confidence: float, key: str) -> None:
    """Refuse one that is no probability, or with which a limit is more likely passed than kept."""
    if not 0.5 <= confidence < 1:
        raise InputError(f"{key} is {confidence:g}, but must be at least 0.5 and below 1, such as 0.95.")


class Readings:
    """Some gauges at all of a simulation's times. A vector of them runs through the gauges within each time.

    Attributes:
        numbers: For each of the given sets of gauges, their numbers. A gauge that several sets have is read once.
        gauges: The distinct ones.
        observations: Those at each time.
    """

    def __init__(self, sets: Sequence[Observations], times: np.ndarray) -> None:
        joined = join_observations(sets)
        numbers = gauge_numbers(joined)
        self.numbers = np.split(numbers, np.cumsum([len(part) for part in sets])[:-1])
        self.gauges = joined.select(np.unique(numbers, return_index=True)[1])
        self.times = times
        count = len(self.gauges)
        repeated = self.gauges.select(np.tile(np.arange(count), len(times)))
        self.observations = replace(repeated, times=times.repeat(count), source="thresholds")

    def places(self, gauges: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Where the readings of those gauges at those times are in a vector, as (levels, gauges)."""
        return levels[:, None] * len(self.gauges) + gauges


class Limit(NamedTuple):
    """One side of a threshold.

    Attributes:
        side, value, unit: "below" or "above"; the value that must not be passed; and its SI unit.
        gauges: The numbers of its places among the readings.
        rows: Its part of all the rows. They run through the gauges within each time.
    """

    threshold: Threshold
    side: str
    value: float
    unit: str
    gauges: np.ndarray
    rows: slice

    @property
    def sign(self) -> int:
        """That of a change towards it."""
        return 1 if self.side == "above" else -1

    def __str__(self) -> str:
        what = f"the rate of {self.threshold.quantity}" if self.threshold.rate else self.threshold.quantity
        return f"thresholds.{self.threshold.label} ({what} {self.side} {self.value:.4g} {self.unit}".rstrip() + ")"


class Limits:
    """The rows `weights @ readings ≤ bounds`, at the times whose numbers are the `levels`.

    Args:
        numbers: For each threshold, the numbers of its gauges among the `readings`.
        confidence: That of the thresholds that state none.

    Attributes:
        items: Each side of each threshold.
        quantiles: For each row, by how many standard deviations it must stay within its bound.
        allowances: For each row, the distance of its limit from the state at rest. Slacks are shares of it.
    """

    def __init__(
        self,
        thresholds: Sequence[Threshold],
        readings: Readings,
        numbers: Sequence[np.ndarray],
        simulation: Simulation,
        levels: np.ndarray,
        confidence: float,
    ) -> None:
        self._readings = readings
        times = readings.times
        self.levels = levels
        self.items: list[Limit] = []
        blocks = [scipy.sparse.csr_array((0, len(readings.observations)))]
        count = 0
        for threshold, gauges in zip(thresholds, numbers, strict=True):
            weights = self._picking(gauges, self.levels)
            unit = simulation.model.observables[threshold.quantity].unit
            if threshold.rate:
                durations = np.diff(times)[self.levels - 1].repeat(len(gauges))
                weights = scipy.sparse.diags_array(1 / durations) @ (weights - self._picking(gauges, self.levels - 1))
                unit = f"{unit or 1}/s"
            for side, value in (("below", threshold.below), ("above", threshold.above)):
                if value is not None:
                    rows = slice(count, count := count + weights.shape[0])
                    self.items.append(Limit(threshold, side, float(value), unit, gauges, rows))
                    blocks.append(self.items[-1].sign * weights)
        self.weights = scipy.sparse.csr_array(scipy.sparse.vstack(blocks))
        self.bounds = self._by_row([item.sign * item.value for item in self.items])
        self.quantiles = self._by_row(
            [scipy.special.ndtri(item.threshold.confidence or confidence) for item in self.items]
        )
        self.allowances = np.ones(count)

    def measure(self, readings: np.ndarray) -> None:
        """Take the allowances from the `readings` of a run."""
        values = self.weights @ readings
        for item in self.items:
            at_rest = 0.0 if item.threshold.rate else item.sign * readings[item.gauges]
            allowance = np.abs(item.sign * item.value - at_rest).min()
            change = np.abs(values[item.rows].reshape(len(self.levels), -1) - at_rest).max()
            if not np.isfinite([allowance, change]).all():
                raise InputError(f"{item}: the quantity is not finite under the guess. Give a more cautious one.")
            # A limit may be the very state at rest, as that the ground must not rise.
            self.allowances[item.rows] = allowance if allowance > 1e-6 * change else change or 1.0

    def deviations(self, of_readings: np.ndarray) -> np.ndarray:
        """The rows' standard deviations, for errors of the readings that grow by independent steps."""
        return np.sqrt(np.abs((self.weights * abs(self.weights)) @ of_readings**2))

    def limit_of(self, row: int) -> Limit:
        """The one that has this row."""
        return next(item for item in self.items if row < item.rows.stop)

    def place_of(self, row: int) -> dict[str, object]:
        """The time and the position of a row, and its station if it has one."""
        item = self.limit_of(row)
        level, gauge = divmod(row - item.rows.start, len(item.gauges))
        found = self._readings.gauges.select(item.gauges[gauge : gauge + 1])
        place: dict[str, object] = {"time": float(self._readings.times[self.levels[level]])}
        if found.stations is not None and found.stations[0]:
            place["station"] = str(found.stations[0])
        return place | {"position": found.points[0].tolist()}

    def describe(self, row: int) -> str:
        """A row's limit, place and time, in words."""
        place: dict = self.place_of(row)
        where = place.get("station") or f"({', '.join(f'{number:g}' for number in place['position'])})"
        return f"{self.limit_of(row)} at {where} and t = {describe_time(place['time'])}"

    def _picking(self, gauges: np.ndarray, levels: np.ndarray) -> scipy.sparse.csr_array:
        columns = self._readings.places(gauges, levels).ravel()
        return scipy.sparse.eye_array(len(self._readings.observations), format="csr")[columns]

    def _by_row(self, values: Sequence[float]) -> np.ndarray:
        return np.repeat(np.array(values, dtype=float), [item.rows.stop - item.rows.start for item in self.items] or 0)


def gauges_for(threshold: Threshold, simulation: Simulation, key: str) -> Observations:
    """The places at which a threshold holds. `key` begins the message of a refusal."""
    try:
        gauges = _all_gauges(threshold, simulation)
        return gauges if threshold.stations is None else gauges.select(np.array([*_rows_of(threshold, gauges)]))
    except InputError as error:
        raise InputError(f"{key}: {str(error).removeprefix('sensors: ')}") from None


def _all_gauges(threshold: Threshold, simulation: Simulation) -> Observations:
    model = simulation.model
    mesh = model.mesh
    quantity = threshold.quantity
    if quantity not in model.observables:
        raise InputError(f'this model does not compute "{quantity}". {suggest(quantity, model.observables)}')
    signal = model.observables[quantity].signal
    is_of_wells = signal.sampling in (Sampling.WELL_MEAN, Sampling.WELL_TOTAL)
    own = simulation._gauges
    at: object = threshold.on
    if is_of_wells and (threshold.on or threshold.region):
        raise InputError(f"{quantity} belongs to wells. Choose among them with stations.")
    if threshold.region is not None:
        if threshold.region not in mesh.regions:
            raise InputError(
                f'{mesh.name} has no region "{threshold.region}". {suggest(threshold.region, mesh.regions)}'
            )
        at = mesh.cell_centers[mesh.regions[threshold.region]]
    elif at is None and own is not None and quantity in own.quantities:
        return own.select(own.quantities == quantity)
    elif at is None and signal.is_at_points and quantity != FAULT_STRESS:
        is_point = [] if own is None else [model.observables[name].signal.is_at_points for name in own.quantities]
        if own is None or not any(is_point):
            raise InputError(f"no sensor reports {quantity}. Add sensors, or give the threshold a region or a side.")
        points = own.select(np.array(is_point))
        return replace(points, quantities=np.full(len(points), quantity))
    faults = simulation._stresses._fault_points
    return gauges_of(model, Sensors(at, [quantity]), None if faults is None else faults.positions)  # type: ignore[arg-type]


def _rows_of(threshold: Threshold, gauges: Observations) -> Iterator[int]:
    names = [] if gauges.stations is None else gauges.stations.tolist()
    stations = [threshold.stations] if isinstance(threshold.stations, str) else threshold.stations
    for station in stations or [""]:
        if not station or station not in names:
            raise InputError(f'"{station}" does not report {threshold.quantity}. {suggest(station, names)}')
        yield from (row for row, name in enumerate(names) if name == station)
