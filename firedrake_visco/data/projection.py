"""From positions and directions on the Earth to those of a mesh."""

from collections.abc import Sequence

import numpy as np

from firedrake_visco.errors import InputError
from firedrake_visco.storage import FilePath


def project(
    longitude: np.ndarray, latitude: np.ndarray, crs: str | int, path: FilePath
) -> tuple[np.ndarray, np.ndarray]:
    """Map positions (n, 2) in metres, and the rotations (n, 3, 3) from east, north, up to the map's axes."""
    import pyproj

    try:
        system = pyproj.CRS(crs)
        transformer = pyproj.Transformer.from_crs("EPSG:4326", system, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f'{path}: "{crs}" is no known map projection. Set "crs" like "EPSG:32633".') from None
    if not system.is_projected:
        raise InputError(f'{path}: "{crs}" is not a map projection. Set "crs" to one, such as a UTM zone.')

    def on_map(azimuth: float, distance: float) -> np.ndarray:
        """The map positions after a step of `distance` m, at `azimuth` degrees clockwise from north."""
        azimuths = [azimuth] * len(longitude)
        distances = [distance] * len(longitude)
        ellipsoid = pyproj.Geod(ellps="WGS84")
        new_longitude, new_latitude, _ = ellipsoid.fwd(longitude.tolist(), latitude.tolist(), azimuths, distances)
        positions = np.column_stack(transformer.transform(new_longitude, new_latitude))
        if not np.isfinite(positions).all():
            raise InputError(f'{path}: some points lie outside the projection "{crs}". Check them and "crs".')
        return positions * system.axis_info[0].unit_conversion_factor

    positions = on_map(0, 0)
    east = on_map(90, 1) - positions
    north = on_map(0, 1) - positions
    jacobians = np.stack([east, north], axis=2)  # (n, 2, 2)
    # A map turns and stretches a step, but only the turn applies to a displacement.
    # It is the rotation of the polar decomposition: R = U Vᵀ, where J = U Σ Vᵀ.
    left, _, right = np.linalg.svd(jacobians)
    rotations = np.tile(np.eye(3), (len(positions), 1, 1))
    rotations[:, :2, :2] = left @ right
    return positions, rotations


def mesh_points(
    positions: np.ndarray, heights: np.ndarray, origin: Sequence[float], surface: float | None, path: FilePath
) -> np.ndarray:
    """Points (n, 3) relative to `origin`, at their own heights or all at z = `surface`."""
    if len(origin) not in (2, 3):
        raise InputError(f'{path}: "origin" needs an easting, a northing and optionally a height.')
    if len(origin) == 2:
        origin = [*origin, 0.0]
    points = np.column_stack([positions, heights]) - list(origin)
    if surface is not None:
        points[:, 2] = surface
    return points
