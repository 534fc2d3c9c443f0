"""Observations that share one description of their errors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firedrake_visco.errors import InputError
from firedrake_visco.files.data.error_model import Errors
from firedrake_visco.files.data.geodetic.names import tracks_in
from firedrake_visco.files.data.observations import Observations
from firedrake_visco.inverse.covariance.gauges import gauge_numbers
from firedrake_visco.inverse.covariance.kalman import Process, Timeline
from firedrake_visco.inverse.covariance.scenes import Scenes
from firedrake_visco.inverse.covariance.terms import terms_of

# Where none are attached.
DEFAULT_ERRORS = Errors()
# Fewer points of one date do not show an atmosphere.
MIN_SCENE_POINTS = 8
MAX_FLICKER_WAVES = 6
# A variance so many times that of the noise leaves a value as good as free.
FREE = 1e8

# The parts of an error by the names of `Errors`, in SI. Beside those: "roughness", the power to which the atmosphere's
# spectrum is raised; and "level", the deviation of what all points of one date share.
Hyperparameters = Mapping[str, float]


def split_into_sets(observed: Observations) -> Iterator[tuple[np.ndarray, Errors, str]]:
    """The rows of each quantity of each track that have the same `Errors`; those errors; and the track's name."""
    import pandas as pd

    keys = pd.factorize(observed.quantities)[0]
    tracks = np.zeros(len(observed), dtype=int)
    names = [""]
    for name, rows in tracks_in(observed).items():
        tracks[rows] = len(names)
        names.append(name)
    keys = keys * len(names) + tracks
    if observed.errors is not None:
        keys = keys + (keys.max(initial=0) + 1) * (pd.factorize(observed.errors)[0] + 1)
    for key in pd.unique(keys):
        rows = np.flatnonzero(keys == key)
        errors = None if observed.errors is None else observed.errors[rows[0]]
        yield rows, errors or DEFAULT_ERRORS, names[tracks[rows[0]]]


@dataclass(frozen=True)
class Series:
    """Gauges in time; or, in a track, its spatial modes. All arrays have the rows along their first axis.

    Attributes:
        timeline: Their times.
        gauges: Each row's gauge or mode, rising from zero.
        own, shared: The columns of their `Terms`.
        reference_shares: In a gauge's first row, the variance of its reference date's error over that of its own.
    """

    timeline: Timeline
    gauges: np.ndarray
    own: np.ndarray
    shared: np.ndarray
    reference_shares: np.ndarray

    def select(self, rows: np.ndarray) -> "Series":
        """Whole gauges."""
        timeline = Timeline(*(array[rows] for array in self.timeline))
        gauges = np.cumsum(timeline.is_first) - 1
        return Series(timeline, gauges, self.own[rows], self.shared[rows], self.reference_shares[rows])


class DataSet:
    """Its arrays have the rows gauge by gauge, and each gauge in the order of time.

    Args:
        observed: All of one quantity.
        rows: Where they stand among other observations.
        errors: What the user has said of them.
        track: The name of their track, if any.
        is_missing: Which have no value, and are only to be predicted. Those come after others of the same time.
        gauges: Each one's gauge, if not as `gauge_numbers` has it.

    Attributes:
        observed, rows: The same, sorted.
        model: The model's values, whose changes a proportional error follows. They are zero until a fit has given them.
    """

    def __init__(
        self,
        observed: Observations,
        rows: np.ndarray,
        errors: Errors,
        track: str = "",
        is_missing: np.ndarray | None = None,
        gauges: np.ndarray | None = None,
    ) -> None:
        gauges = gauge_numbers(observed) if gauges is None else gauges
        is_missing = np.zeros(len(observed), dtype=bool) if is_missing is None else is_missing
        order = np.lexsort([is_missing, observed.times, gauges])
        self.observed = observed.select(order)
        self.rows = rows[order]
        self.errors = errors
        self.track = track
        self.quantity = str(observed.quantities[0])
        self.is_missing = is_missing[order]
        self._is_first = np.diff(gauges[order], prepend=-1) != 0
        self.gauges = np.cumsum(self._is_first) - 1
        self.first_rows = np.flatnonzero(self._is_first)
        self.terms = terms_of(self.observed, errors, self.gauges, self.is_missing)
        self.model = np.zeros(len(order))
        self._scenes: dict[bool, Scenes] = {}
        needs_scenes = errors.ramps or errors.atmosphere is not None
        if needs_scenes and not self.is_track and not is_missing.any():
            raise InputError(
                f"{observed.source}: ramps and an atmosphere need {MIN_SCENE_POINTS} or more points, each with a value "
                "on every date of its track. Leave out the points with gaps, and attach the errors to each track."
            )
        if errors.proportional is not None and not is_missing.any() and self.is_track:
            raise InputError(
                f"{observed.source}: a proportional error is for single gauges, but these are the points of a track. "
                "Take a drift for them."
            )

    @cached_property
    def is_track(self) -> bool:
        """Whether many points were seen together on each date, by a satellite or from one reference point."""
        points = len(self.first_rows)
        references = self.observed.reference_points
        has_reference = references is not None and np.isfinite(references).all()
        is_asked_for = self.errors.ramps or self.errors.atmosphere is not None
        is_from_afar = self.quantity == "los" or bool(self.track) or has_reference or is_asked_for
        if points < MIN_SCENE_POINTS or len(self.rows) % points or not is_from_afar:
            return False
        alike = [self.observed.times, self._is_first, self.is_missing, self.terms.own]
        return all((by_point == by_point[0]).all() for by_point in (array.reshape(points, -1) for array in alike))

    @cached_property
    def spacing(self) -> tuple[float, float]:
        """The usual time between two values of a gauge, and the time that all of them span, in s."""
        times = self.observed.times[~self.is_missing]
        intervals = np.diff(times)[np.diff(self.gauges[~self.is_missing]) == 0]
        intervals = intervals[intervals > 0]
        return (float(np.median(intervals)), float(np.ptp(times))) if len(intervals) else (1.0, 1.0)

    def scenes(self, hyperparameters: Hyperparameters, sigma: np.ndarray) -> Scenes | None:
        """The rotation that these errors call for, if any. It keeps the points' relative noise of its first use."""
        has_atmosphere = "atmosphere" in hyperparameters
        if not self.is_track or not (self.errors.ramps or has_atmosphere or "level" in hyperparameters):
            return None
        if has_atmosphere not in self._scenes:
            by_point = np.sqrt(np.mean(sigma.reshape(len(self.first_rows), -1) ** 2, axis=1))
            points = self.observed.points[self.first_rows]
            horizontal = points[:, :-1] if points.shape[1] > 1 else points
            scales = by_point / np.sqrt(np.mean(by_point**2))
            self._scenes[has_atmosphere] = Scenes(
                horizontal, scales, self.errors.ramps, has_atmosphere, self.errors.length
            )
        return self._scenes[has_atmosphere]

    def forget_scenes(self) -> None:
        """Let the next use set the points' relative noise."""
        self._scenes.clear()

    def series(self, scenes: Scenes | None) -> Series:
        """The rows as the filter takes them."""
        times = self.observed.times.astype(float)
        references = self.observed.reference_times
        references = np.full(len(times), np.nan) if references is None else references
        # The model is right at rest, and a gauge is right on its reference date.
        origins = np.minimum(np.nan_to_num(references), times)
        intervals = np.where(self._is_first, times - origins, np.diff(times, prepend=0))
        motions = np.where(self._is_first, self.model, np.diff(self.model, prepend=0))
        # A value on the reference date itself says nothing but what that date's error is.
        holds_reference = np.bincount(self.gauges, (times <= references) & ~self.is_missing)[self.gauges] > 0
        shares = np.where(holds_reference, FREE, np.isfinite(references))
        shared = self.terms.shared if scenes is None else scenes.to_modes(self.terms.shared)
        is_anchor = self._is_first & ~self.is_missing & (self.observed.offsets is not None and self.observed.offsets)
        timeline = Timeline(intervals, motions, self._is_first, self.is_missing, is_anchor)
        return Series(timeline, self.gauges, self.terms.own, shared, shares)

    def process(self, hyperparameters: Hyperparameters) -> Process:
        """The parts that are correlated in time. Flicker is a sum of waves, one for each decade."""
        variances: list[float] = []
        times: list[float] = []
        if hyperparameters.get("flicker"):
            interval, span = self.spacing
            decades = max(np.log10(span / interval), 1)
            count = min(round(decades), MAX_FLICKER_WAVES)
            times += (interval * 10 ** (decades * np.arange(count) / count)).tolist()
            variances += [hyperparameters["flicker"] ** 2 * decades / count] * count
        if hyperparameters.get("autoregressive"):
            times.append(hyperparameters["correlation_time"])
            variances.append(hyperparameters["autoregressive"] ** 2)
        has_factor = bool(hyperparameters.get("proportional"))
        if has_factor:
            times.append(hyperparameters["proportional_time"])
            variances.append(hyperparameters["proportional"] ** 2)
        per = self.errors.per
        return Process(
            hyperparameters.get("random_walk", 0) ** 2 / per,
            3 * hyperparameters.get("drift", 0) ** 2 / per**3,
            variances,
            times,
            has_factor,
        )

    def white_variances(self, sigma: np.ndarray, hyperparameters: Hyperparameters, scenes: Scenes | None) -> np.ndarray:
        """What is independent in time. In a track it is one number for each mode."""
        if scenes is None:
            # Away from a track's own points, its atmosphere is just more noise.
            return sigma**2 + hyperparameters.get("atmosphere", 0) ** 2 + hyperparameters.get("level", 0) ** 2
        points = len(self.first_rows)
        atmosphere = hyperparameters.get("atmosphere", 0) ** 2
        white = sigma @ sigma / len(sigma)
        variances = np.full(points, white + atmosphere * scenes.leftover)
        if len(scenes.spectrum):
            spectrum = scenes.spectrum ** hyperparameters.get("roughness", 1)
            variances[scenes.planes : scenes.count] += atmosphere * spectrum * scenes.spectrum.sum() / spectrum.sum()
        variances[0] += atmosphere * scenes.level_variance + points * hyperparameters.get("level", 0) ** 2
        if self.errors.ramps:
            variances[: scenes.planes] = FREE * variances.max()
        return variances
