"""InSAR time series in MintPy's HDF5 files."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from datetime import date

import numpy as np

from firedrake_visco.data.geodetic.frame import WGS84, Frame, line_of_sight
from firedrake_visco.data.geodetic.hdf5 import Hdf5File, open_hdf5
from firedrake_visco.data.geodetic.scatterers import Block, Scatterers
from firedrake_visco.data.geodetic.track import BLOCK_VALUES, Track
from firedrake_visco.data.geodetic.trends import scatter
from firedrake_visco.data.observations.data import NoiseLevels, Observations
from firedrake_visco.data.tables.dates import instant_of, time_zero
from firedrake_visco.data.units import conversion_factor
from firedrake_visco.errors import InputError
from firedrake_visco.storage import FilePath

_MIN_DEVIATION = 0.05e-3  # in m, so that no smooth series passes for an exact one

logger = logging.getLogger("firedrake_visco")


def read_mintpy(
    path: FilePath,
    *,
    geometry_file: FilePath,
    crs: str | int,
    mask_file: FilePath | None = None,
    origin: Sequence[float] = (0.0, 0.0),
    surface: float | None = None,
    geoid: float | None = None,
    start: str | date | None = None,
    bounds: Sequence[Sequence[float]] | None = None,
    spacing: float | None = None,
    cell_size: float | None = None,
    max_points: int | None = None,
    reference_point: Sequence[float] | None = None,
    noise: NoiseLevels | None = None,
) -> Observations:
    """Read a MintPy time series, geocoded or in radar coordinates, as motion towards the satellite, for a 3D mesh.

    Each series is relative to the first date from `start` on, and to the file's reference pixel. Standard deviations
    come from its scatter about a smooth curve. Pixels in water or shadow, and those that are zero throughout, are
    dropped.

    Args:
        path: Such as `timeseries.h5` or `geo_timeseries_ERA5_demErr.h5`.
        geometry_file: The geometry on the same grid, such as `geometryGeo.h5`.
        crs: The mesh's map projection, such as "EPSG:32633".
        mask_file: The pixels to keep, such as `maskTempCoh.h5`.
        origin: The easting, the northing and optionally the height of the mesh's origin, in m.
        surface: The z of a flat ground surface in m. By default each pixel keeps its own height.
        geoid: The height of sea level above the ellipsoid in m, for a mesh whose heights count from sea level.
        start: The date of time zero; earlier dates are dropped. By default the file's earliest, with a warning.
        bounds: `[[x0, x1], [y0, y1]]` in the mesh, in m. Other pixels are dropped.
        spacing: Keeps only the least noisy pixel in each square of this side, in m.
        cell_size: Averages the pixels in each square of this side, in m.
        max_points: Averages them in a quadtree of at most so many cells, none smaller than `cell_size`.
        reference_point: `[x, y]` in the mesh, in m. The nearest pixel, or with averaging a cell's worth of them,
            takes the reference pixel's place.
        noise: A standard deviation for each value that is returned: in m, or a string with a unit.

    Returns:
        `Observations` of "los" in m, for each point and each date after the first.

    Example:
        One pixel, seen from the west, that moves 4 mm towards the satellite:

        >>> import h5py
        >>> grid = {"X_FIRST": 499_950, "Y_FIRST": 50, "X_STEP": 100, "Y_STEP": -100, "EPSG": 32633}
        >>> with h5py.File("timeseries.h5", "w") as file:
        ...     file.update(timeseries=[[[0.0]], [[0.004]]], date=[b"20200101", b"20200113"])
        ...     file.attrs.update(grid)
        >>> with h5py.File("geometryGeo.h5", "w") as file:
        ...     file.update(height=[[20.0]], incidenceAngle=[[30.0]], azimuthAngle=[[90.0]])
        >>> track = fv.read_mintpy("timeseries.h5", geometry_file="geometryGeo.h5", crs=32633, start="2020-01-01")
        >>> track.values.tolist(), track.points.tolist(), track.directions[0, [0, 2]].round(3).tolist()
        ([0.004], [[500000.0, 0.0, 20.0]], [-0.5, 0.866])
    """
    frame = Frame(path, crs, origin, surface, geoid)
    track = Track(
        path,
        frame,
        bounds=bounds,
        spacing=spacing,
        cell_size=cell_size,
        max_points=max_points,
        reference_point=reference_point,
        noise=noise,
    )
    with ExitStack() as stack:
        series = stack.enter_context(open_hdf5(path))
        geometry = stack.enter_context(open_hdf5(geometry_file))
        mask = None if mask_file is None else stack.enter_context(open_hdf5(mask_file))
        product = _Product(series, geometry, mask, frame, start)
        own_reference = product.reference_pixel(track) if reference_point is None else None
        observations = track.observations(product.times, product.blocks(), own_reference)
    if observations.sigma is None:
        logger.warning('%s: there are too few dates to measure the noise. Set "noise", or a fit estimates it.', path)
    return observations


class _Product:
    """A time series with its geometry and mask.

    Attributes:
        times: Of its dates from time zero on, rising, in s.
    """

    def __init__(
        self, series: Hdf5File, geometry: Hdf5File, mask: Hdf5File | None, frame: Frame, start: str | date | None
    ) -> None:
        self._series = series
        self._geometry = geometry
        self._mask = mask
        self._frame = frame
        shape = series.shape("timeseries")
        if len(shape) != 3 or shape[:1] != series.shape("date"):
            raise InputError(f'{series.path}: "timeseries" does not hold one image for each "date". Write it again.')
        self._shape = shape[1:]
        self._grid = series.grid()
        self._system = WGS84 if self._grid is None else _system(series, self._grid)
        self._check_grid(geometry, "incidenceAngle")
        if mask is not None:
            self._check_grid(mask, "mask")
        try:
            self._to_metres = conversion_factor(series.text("UNIT") or "m", "m")
        except InputError as error:
            raise InputError(f"{series.path}: the attribute UNIT: {error} Give a series of displacements.") from None
        self.times, self._dates = _dates(series, start)

    def blocks(self) -> Iterator[Block]:
        height, width = self._shape
        count = 1 + BLOCK_VALUES // (width * self._series.shape("date")[0] + 1)
        for first in range(0, height, count):
            rows = slice(first, min(first + count, height))
            images = self._series.read("timeseries", slice(None), rows)
            stored = images.reshape(len(images), -1).T
            x, y, heights = self._positions(rows)
            incidence = self._layer("incidenceAngle", rows)
            directions = line_of_sight(incidence, self._azimuth(rows))
            no_data = self._series.number("NO_DATA_VALUE")
            is_gap = ~np.isfinite(stored)
            if no_data:  # zero is also every pixel's value on the reference date
                is_gap |= stored == no_data
            series = np.where(is_gap, np.nan, stored)[:, self._dates].astype(float)
            # MintPy fills with zeros where it has no data or no geometry.
            kept = ((stored != 0) & ~is_gap).any(axis=1) & (incidence != 0) & self._unmasked(rows)
            kept &= np.isfinite(np.column_stack([x, y, heights, directions, series[:, 0]])).all(axis=1)
            if not kept.any():
                continue
            if not ((incidence[kept] > 2) & (incidence[kept] < 90)).all():
                raise InputError(f'{self._geometry.path}: "incidenceAngle" is not in degrees below 90. Correct it.')
            series = self._to_metres * (series[kept] - series[kept, :1])
            points = self._frame.points(x[kept], y[kept], heights[kept], self._system)
            # A difference has the variance of both dates.
            variance = 2 * np.maximum(scatter(self.times, series), _MIN_DEVIATION**2)
            yield Scatterers(points, directions[kept], variance, np.full(len(points), np.nan)), series

    def reference_pixel(self, track: Track) -> np.ndarray | None:
        """The (3,) point in the mesh that the series are relative to, if the model can be read there."""
        row = self._series.number("REF_Y")
        column = self._series.number("REF_X")
        if row is not None and column is not None and 0 <= row < self._shape[0] and 0 <= column < self._shape[1]:
            x, y, heights = (array[[int(column)]] for array in self._positions(slice(int(row), int(row) + 1)))
            if np.isfinite([x, y, heights]).all():
                point = self._frame.points(x, y, heights, self._system)
                if track.contains(point).all():
                    return point[0]
        logger.warning(
            '%s: its reference pixel is not known, or is outside "bounds", so it is taken to be still. '
            'If it may move, set "reference_point".',
            self._series.path,
        )
        return None

    def _check_grid(self, other: Hdf5File, name: str) -> None:
        own = self._grid
        grid = other.grid()
        is_shifted = False
        if own is not None and grid is not None:
            # How far apart the grids' first and last corners are, in pixels.
            first = (grid[:2] - own[:2]) / own[2:]
            last = first + (grid[2:] / own[2:] - 1) * self._shape[::-1]
            is_shifted = np.abs([first, last]).max() > 0.6
        if other.shape(name) != self._shape or is_shifted:
            raise InputError(
                f"{other.path} is not on the grid of {self._series.path}, which has {self._shape[0]} by "
                f"{self._shape[1]} pixels. Give the file that was geocoded and cut with that series."
            )

    def _layer(self, name: str, rows: slice) -> np.ndarray:
        self._check_grid(self._geometry, name)
        return self._geometry.read(name, rows).ravel().astype(float)

    def _positions(self, rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the pixels' centres: two coordinates in the file's system, and the height above the ellipsoid."""
        if self._grid is None:
            x = self._layer("longitude", rows)
            y = self._layer("latitude", rows)
            x[(x == 0) & (y == 0)] = np.nan
        else:
            x_first, y_first, x_step, y_step = self._grid
            lines, columns = np.mgrid[rows, : self._shape[1]].reshape(2, -1)
            x = x_first + x_step * (columns + 0.5)
            y = y_first + y_step * (lines + 0.5)
        if self._frame.surface is not None:
            return x, y, np.zeros(len(x))
        heights = self._layer("height", rows)
        # Elevation models mark their voids with such values as -32768.
        return x, y, np.where(heights < -1000, np.nan, heights)

    def _azimuth(self, rows: slice) -> np.ndarray:
        """From the ground to the satellite, in degrees anticlockwise from north."""
        if "azimuthAngle" in self._geometry:
            return self._layer("azimuthAngle", rows)
        heading = self._series.number("HEADING")
        if heading is None:
            raise InputError(
                f'{self._geometry.path} has no "azimuthAngle", and {self._series.path} no attribute HEADING. Add one.'
            )
        looks_left = self._series.number("ANTENNA_SIDE") == 1
        return np.full((rows.stop - rows.start) * self._shape[1], (-90 if looks_left else 90) - heading)

    def _unmasked(self, rows: slice) -> np.ndarray:
        kept = np.ones((rows.stop - rows.start) * self._shape[1], dtype=bool)
        if "waterMask" in self._geometry:
            kept &= self._layer("waterMask", rows) != 0  # true on land
        if "shadowMask" in self._geometry:
            kept &= self._layer("shadowMask", rows) == 0
        if self._mask is not None:
            kept &= self._mask.read("mask", rows).ravel() > 0
        return kept


def _system(series: Hdf5File, grid: np.ndarray) -> str:
    """The coordinate system of a geocoded file."""
    code = series.text("EPSG")
    zone = series.text("UTM_ZONE")
    if code is not None:
        return f"EPSG:{code.removesuffix('.0')}"
    if zone is not None and zone[:-1].isdecimal() and zone[-1].upper() in "NS":
        return f"EPSG:{(32600 if zone[-1].upper() == 'N' else 32700) + int(zone[:-1])}"
    if (series.text("X_UNIT") or "degrees").lower().startswith("deg") and abs(grid[1]) <= 90:
        return WGS84
    raise InputError(f"{series.path}: its grid is not in degrees, and has no projection. Add the attribute EPSG.")


def _dates(series: Hdf5File, start: str | date | None) -> tuple[np.ndarray, np.ndarray]:
    """Rising times from zero on, and the image of each."""
    names = [name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in series.read("date")]
    instants = [instant_of(name) for name in names]
    if None in instants or len(set(instants)) < len(instants) or not instants:
        raise InputError(f'{series.path}: "date" must hold each date once, written like 20240131. Correct it.')
    times = np.array(instants, dtype=float)
    times = (times - time_zero(times, start, series.path)) / 1e6
    images = np.argsort(times)
    images = images[times[images] >= 0]
    if len(images) < 2:
        raise InputError(f'{series.path}: it has fewer than two dates from "start" on. Check both.')
    return times[images], images
