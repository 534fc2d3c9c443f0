"""Whitens errors that are Markov in time, at a cost that is linear in the data (Kalman, 1960; Harvey, 1989)."""

import ctypes
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firedrake_visco.common import compiler


class Timeline(NamedTuple):
    """The rows of some gauges, one gauge after another and each in the order of time. All arrays are (rows,).

    Attributes:
        intervals: The time in s since the row before; in a gauge's first row, since its error was zero.
        motions: The change of the model's value in that time.
        is_first: Which rows begin a gauge.
        is_missing: Which rows have no value, and are only to be predicted.
        is_anchor: The first rows of gauges with an unknown offset, which takes up their error so far.
    """

    intervals: np.ndarray
    motions: np.ndarray
    is_first: np.ndarray
    is_missing: np.ndarray
    is_anchor: np.ndarray


class Process(NamedTuple):
    """The part of an error that is correlated in time.

    Attributes:
        walk: The variance that the level gains in a second.
        drift: The variance that its rate gains in a second.
        wave_variances, wave_times: Of each autoregressive part: its variance, and its correlation time in s.
        has_factor: Whether the last of those is a factor on the model's motion, and their product adds to the level.
    """

    walk: float = 0.0
    drift: float = 0.0
    wave_variances: Sequence[float] = ()
    wave_times: Sequence[float] = ()
    has_factor: bool = False


class Filter:
    """The covariance as L S Lᵀ, where L is unit lower triangular and S is the diagonal of `variances`.

    Args:
        timeline, process: The rows, and what correlates them.
        white: (rows,), the variance of each row's own noise.
        shared: (rows,), in each gauge's first row the variance of an error that all its rows share.
    """

    def __init__(self, timeline: Timeline, process: Process, white: np.ndarray, shared: np.ndarray) -> None:
        self.variances = white
        self._is_diagonal = not (process.walk or process.drift or len(process.wave_times) or shared.any())
        if self._is_diagonal:
            return
        self._sizes = (len(white), len(process.wave_times), process.has_factor)
        self._intervals = timeline.intervals
        self._first_levels = np.where(timeline.is_first, shared, -1.0)
        self.variances = np.empty(len(white))
        self._gains = np.empty((len(white), len(process.wave_times) + 2))
        self._decays = np.empty((len(white), len(process.wave_times)))
        self._shifts = np.empty(len(white))
        rows = (self._intervals, timeline.motions, np.ascontiguousarray(white, dtype=float), self._first_levels)
        masks = (timeline.is_missing, timeline.is_anchor)
        waves = (np.array(process.wave_variances, dtype=float), np.array(process.wave_times, dtype=float))
        results = (self.variances, self._gains, self._decays, self._shifts)
        _call("gains_of", *self._sizes, *rows, *masks, float(process.walk), float(process.drift), *waves, *results)

    def innovations(self, columns: np.ndarray) -> np.ndarray:
        """L⁻¹ times (rows, count) `columns`."""
        return self._apply("innovate", columns)

    def transposed(self, columns: np.ndarray) -> np.ndarray:
        """L⁻ᵀ times them."""
        return self._apply("transposed", columns, False)

    def root_transposed(self, columns: np.ndarray) -> np.ndarray:
        """√S Lᵀ times them. The product of two results is that of the columns through the covariance."""
        return np.sqrt(self.variances)[:, None] * self._apply("transposed", columns, True)

    def _apply(self, name: str, columns: np.ndarray, *options: bool) -> np.ndarray:
        if self._is_diagonal:
            return columns
        values = np.array(columns, dtype=float, order="C")
        arrays = (self._intervals, self._first_levels, self._gains, self._decays, self._shifts)
        _call(name, *self._sizes, values.shape[1], *arrays, values, *options)
        return values


def _call(name: str, *arguments: np.ndarray | float) -> None:
    kinds: dict[type, type] = {bool: ctypes.c_bool, int: ctypes.c_long, float: ctypes.c_double}
    converted = [item.ctypes if isinstance(item, np.ndarray) else kinds[type(item)](item) for item in arguments]
    getattr(_library(), name)(*converted)


@cache
def _library() -> ctypes.CDLL:
    return compiler.load(Path(__file__).with_suffix(".hpp").read_text())
