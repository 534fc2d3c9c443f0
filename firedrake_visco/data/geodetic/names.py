"""The station names of a track's points, by which tracks are told apart once they are joined."""

import re
import zlib
from pathlib import Path

import numpy as np

from firedrake_visco.data.observations.data import Observations
from firedrake_visco.storage import FilePath

MAX_LABEL = 16  # every value carries its station's name, so it must be short
_POINT = re.compile(r"(\w+-[0-9a-f]{6}):\d+", re.ASCII)
_EGMS_NAME = re.compile(r"EGMS_L2[ab]_(\d+_\d+_IW\d)|EGMS_L3_(E\d+N\d+)_100km(_[UE])")


def point_names(path: FilePath, points: np.ndarray, directions: np.ndarray, series: np.ndarray) -> np.ndarray:
    """A name such as "022_0845_IW2-9c41d7:18" for each point: its track's name, and its number.

    A track is named after its file, with a checksum of what was read, since MintPy gives all files the same name.
    """
    stem = Path(path).stem
    if product := _EGMS_NAME.match(stem):
        stem = "".join(filter(None, product.groups()))
    label = re.sub(r"\W", "_", stem, flags=re.ASCII)[:MAX_LABEL]
    checksum = 0
    # Rounded, so that the last bits of another machine's arithmetic give the same name.
    for array in (points, 1e3 * directions, 1e6 * np.nan_to_num(series)):
        checksum = zlib.crc32(np.floor(array + 1 / np.pi).astype("<i8").tobytes(), checksum)
    return np.array([f"{label}-{checksum % 16**6:06x}:{number + 1}" for number in range(len(points))])


def track_of(station: str) -> str:
    """The name of the track that a station is a point of, or ""."""
    match = _POINT.fullmatch(station)
    return match[1] if match else ""


def track_rows(observations: Observations) -> dict[str, np.ndarray]:
    """The entries of each track, by its name, in the order of first appearance."""
    import pandas as pd

    if observations.stations is None:
        return {}
    stations, station_names = pd.factorize(observations.stations)
    tracks, track_names = pd.factorize(np.array([track_of(str(name)) for name in station_names], dtype=str))
    entries = tracks[stations]
    return {str(name): np.flatnonzero(entries == number) for number, name in enumerate(track_names) if name}
