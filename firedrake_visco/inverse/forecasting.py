"""What a future takes over from the fit: the estimates, and for each sensor the gauge that it is."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from firedrake_visco.common.keys import is_load, is_weight
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.observations.data import Observations
from firedrake_visco.inverse.covariance.data_set import DataSet
from firedrake_visco.inverse.covariance.gauges import gauge_numbers
from firedrake_visco.inverse.explanation import Explanation, Prediction, Span, plain_prediction
from firedrake_visco.inverse.objective.sharing import Copies
from firedrake_visco.inverse.objective.unknowns import Variable
from firedrake_visco.models.materials.learned import Learned

if TYPE_CHECKING:
    from firedrake_visco.models.recording.simulation import Simulation

# A sensor is at a gauge's place within this share of the mesh's size; within the second if it has the gauge's name.
SAME_PLACE = 1e-7
SAME_NAMED_PLACE = 1e-3
# A future whose past differs from the fit's by more than this share is another experiment, with errors of its own.
MAX_OTHER_PAST = 0.2
# What a sensor takes over from its gauge's latest reading, and what stands for that where it has no gauge.
_INHERITED = {"offsets": False, "stretches": "", "reference_times": np.nan, "reference_points": np.nan}

logger = logging.getLogger("firedrake_visco")


def copies_for_forecast(variables: Sequence[Variable], laws: Iterable[Learned], simulation: "Simulation") -> Copies:
    """The simulation's parameters that follow these unknowns. A simulation that has none of them is refused."""
    _check_has_unknowns(variables, simulation)
    own = simulation.parameters
    shared = set(own.values())
    for variable in variables:
        is_of_the_rock = not (
            is_load(variable.key) or is_weight(variable.key) or variable.key.startswith(("experiments.", "mesh_error."))
        )
        if is_of_the_rock and variable.key not in own and variable.parameter not in shared:
            logger.warning("There is no parameter %s to take that estimate, which so plays no part.", variable.key)
    return Copies(variables, laws, own, simulation._loop.ranges, simulation._own_settings, is_forecast=True)


def check_forecast(variables: Sequence[Variable], simulation: "Simulation") -> None:
    """Refuse a simulation that has no sensors, or none of the unknowns."""
    _check_has_unknowns(variables, simulation)
    if simulation._gauges is None:
        raise InputError("The simulation to forecast has no sensors. Give it some.")


def _check_has_unknowns(variables: Sequence[Variable], simulation: "Simulation") -> None:
    own = simulation.parameters
    shared = set(own.values())
    if not any(variable.key in own or variable.parameter in shared for variable in variables):
        raise InputError("The simulation to forecast has none of the unknowns. Give it parameters of their keys.")


class Match(NamedTuple):
    """A gauge at a sensor's place. Of several, the sensor is the one whose match compares greatest.

    Attributes:
        has_name: Whether it has the sensor's name.
        has_same_past: Whether the future does there about what the fit did.
        last_time: That of its latest reading, in s.
        nearness: The greatest difference between the future and the fit there, negated.
        data_set, gauge: Which set it is in, counted over all experiments, and its number in that set.
    """

    has_name: bool
    has_same_past: bool
    last_time: float
    nearness: float
    data_set: int
    gauge: int


class Matches:
    """Finds which gauge each sensor of a future is, among those of all experiments.

    Args:
        sensors: The future's run, at every sensor and time.
        explanations: The fit of each experiment.
        bounds: (2, dimension), the corners of the future's mesh in m.

    Attributes:
        as_gauges: The sensors, each with its gauge's unknown zero, latest stretch, and reference date and point.
        has_references: Whether any has such a reference, so that it reads other values than the run gave.
        unobserved: The sensors' quantities that no data show.
    """

    def __init__(self, sensors: Observations, explanations: Sequence[Explanation], bounds: np.ndarray) -> None:
        self._sensors = sensors
        self._sets = [(item, part) for item in explanations for part in item.data_sets()]
        self._numbers = gauge_numbers(sensors)
        # Each sensor's rows, in the order of time.
        self._rows = np.split(np.argsort(self._numbers, kind="stable"), np.cumsum(np.bincount(self._numbers))[:-1])
        self._matches: dict[int, Match] = {}
        size = float(np.linalg.norm(bounds[1] - bounds[0]))
        for number in range(len(self._sets)):
            for sensor, match in self._candidates(number, size):
                self._matches[sensor] = max(match, self._matches.get(sensor, match))
        self.as_gauges = self._with_inherited()
        references = (self.as_gauges.reference_times, self.as_gauges.reference_points)
        self.has_references = any(values is not None and np.isfinite(values).any() for values in references)
        observed = {part.data.quantity for _, part in self._sets}
        self.unobserved = sorted(set(np.unique(sensors.quantities).tolist()) - observed)

    def predict(self, future: Span) -> Prediction:
        """What the sensors will read. One that is no gauge has the errors of its quantity's first data set."""
        future = replace(future, observed=self.as_gauges)
        found = plain_prediction(future, 0.0)
        owners = np.full(len(self._numbers), -1)
        for number, (_, part) in reversed(list(enumerate(self._sets))):
            if self._is_alike(part.data):
                owners[self._sensors.quantities == part.data.quantity] = number
        gauges = np.full(len(owners), -1)
        goes_on = np.zeros(len(owners), dtype=bool)
        for sensor, match in self._matches.items():
            rows = self._rows[sensor]
            owners[rows] = match.data_set
            gauges[rows] = match.gauge
            goes_on[rows] = match.has_same_past
        for number, (explanation, part) in enumerate(self._sets):
            rows = np.flatnonzero((owners == number) & (gauges >= 0))
            if len(rows):
                found.put(rows, explanation.forecast(part, future.select(rows), gauges[rows]))
            # The gauge's terms hold in any future. Its slow errors are those of the fit's past alone.
            rows = np.flatnonzero((owners == number) & ~goes_on)
            if len(rows):
                afresh = replace(future.select(rows), observed=self._sensors.select(rows))
                alone = explanation.forecast(part, afresh, len(part.data.first_rows) + self._numbers[rows])
                found.readings[rows] = future.model[rows] + found.terms[rows]
                found.sigma[rows] = np.where(gauges[rows] >= 0, np.maximum(alone.sigma, found.sigma[rows]), alone.sigma)
                found.noise[rows] = alone.noise
                found.changes[rows] = alone.changes
        return found

    def changed_past(self, model: np.ndarray, sigma: np.ndarray) -> Iterator[str]:
        """For a future with longer steps: a warning if its `model` misses the fit's by more than its band."""
        worst = 0.0
        for sensor, match in self._matches.items():
            rows = self._rows[sensor]
            is_past, differences = self._differences(match.data_set, match.gauge, rows, model)
            band = sigma[rows[is_past]]
            worst = max(worst, np.max(np.abs(differences) / np.where(band > 0, band, np.inf), initial=0))
        if worst > 2:
            yield (
                f"It takes longer steps than the fit, and misses the fit's own past by up to {worst:.3g} times its "
                "standard deviation. Unless it is meant to have another past, give it the fit's steps."
            )

    def _is_alike(self, data: DataSet) -> bool:
        return data.observed.points.shape[1] == self._sensors.points.shape[1]

    def _candidates(self, number: int, size: float) -> Iterator[tuple[int, Match]]:
        """Each sensor with each gauge of one data set that stands at its place."""
        explanation, part = self._sets[number]
        data = part.data
        sensors = self._sensors.select(np.array([rows[0] for rows in self._rows]))
        chosen = np.flatnonzero(sensors.quantities == data.quantity)
        if not len(chosen) or not self._is_alike(data):
            return
        gauges = data.observed.select(data.first_rows)
        places = _places(gauges)
        own_places = _places(sensors)
        nearby = scipy.spatial.KDTree(places).query_ball_point(own_places[chosen], SAME_NAMED_PLACE * size)
        model = explanation.model_of(data)
        for sensor, near in zip(chosen.tolist(), nearby, strict=True):
            for gauge in near:
                has_name = _name(sensors, sensor) == _name(gauges, gauge) != ""
                if has_name or np.linalg.norm(places[gauge] - own_places[sensor]) <= SAME_PLACE * size:
                    rows = _rows_of(data, gauge)
                    _, differences = self._differences(number, gauge, self._rows[sensor], self._sensors.values)
                    # A reference date shifts all of a gauge's values alike.
                    change = np.ptp(differences) if len(differences) else 0.0
                    has_same_past = bool(change <= MAX_OTHER_PAST * np.abs(model[rows]).max())
                    nearness = -float(np.abs(differences).max(initial=0))
                    last_time = float(data.observed.times[rows][-1])
                    yield sensor, Match(has_name, has_same_past, last_time, nearness, number, gauge)

    def _differences(
        self, number: int, gauge: int, rows: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which of a sensor's `rows` lie within a gauge's record, and there the future's `values` less the fit's."""
        explanation, part = self._sets[number]
        own = _rows_of(part.data, gauge)
        record = (part.data.observed.times[own], explanation.model_of(part.data)[own])
        run = (self._sensors.times[rows], values[rows])
        is_past = (run[0] >= record[0][0]) & (run[0] <= record[0][-1])
        # Only the denser of the two series can be interpolated, so they are compared where the other has values.
        is_covered = record[0] <= run[0][-1]
        times = run[0][is_past]
        if is_covered.sum() >= is_past.sum():
            return is_past, run[1][is_past] - np.interp(times, *record)
        at_readings = np.interp(record[0][is_covered], *run) - record[1][is_covered]
        return is_past, np.interp(times, record[0][is_covered], at_readings)

    def _with_inherited(self) -> Observations:
        inherited: dict[str, np.ndarray] = {}
        for name, blank in _INHERITED.items():
            for sensor, match in self._matches.items():
                data = self._sets[match.data_set][1].data
                values = getattr(data.observed, name)
                if values is None:
                    continue
                if name not in inherited:
                    kind = object if name == "stretches" else values.dtype
                    inherited[name] = np.full((len(self._sensors), *values.shape[1:]), blank, dtype=kind)
                inherited[name][self._rows[sensor]] = values[_rows_of(data, match.gauge)][-1]
        if "stretches" in inherited:
            inherited["stretches"] = inherited["stretches"].astype(str)
        return replace(self._sensors, **inherited)  # type: ignore[arg-type]


def _rows_of(data: DataSet, gauge: int) -> slice:
    return slice(*np.searchsorted(data.gauges, [gauge, gauge + 1]))


def _places(gauges: Observations) -> np.ndarray:
    """Each one's position and its other end. Without another end, the position stands for that too."""
    ends = gauges.points if gauges.ends is None else np.where(np.isnan(gauges.ends), gauges.points, gauges.ends)
    return np.hstack([gauges.points, ends])


def _name(gauges: Observations, row: int) -> str:
    return "" if gauges.stations is None else str(gauges.stations[row])
