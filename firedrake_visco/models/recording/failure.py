"""What a stress means for a caprock or a fault."""

import math
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from firedrake_visco.errors import InputError
from firedrake_visco.models.materials.properties import FINITE, NON_NEGATIVE, Property

# Where each entry of a matrix is among the components xx, yy, zz, xy, yz, xz.
_AS_MATRIX = torch.tensor([[0, 3, 5], [3, 1, 4], [5, 4, 2]])

Array = TypeVar("Array", np.ndarray, Tensor)


class MohrCoulomb:
    """The limit |τ| = c + μ (σₙ − p), with σₙ the total compression on a plane. It is judged, and changes no run.

    Its measures take the whole pore pressure, whatever the Biot coefficient.

    Args:
        friction: μ, the tangent of the friction angle; about 0.6 for most rock.
        cohesion: c in Pa.
        normal: That of a plane such as a fault, along the mesh's axes. A column takes x, y and z.
        slip: The direction in which the side that the normal points to would slip. By default any.

    Example:
        Rock under 30 and 10 MPa touches the limit of a friction angle of 30°.

        >>> limit = fv.MohrCoulomb(friction=np.tan(np.radians(30)))
        >>> limit.nearness(np.array([[-10e6, -10e6, -30e6, 0, 0, 0]])).round(9)
        array([1.])
    """

    def __init__(
        self, friction: float, cohesion: float = 0.0, *, normal: ArrayLike | None = None, slip: ArrayLike | None = None
    ) -> None:
        self.friction = Property(friction, "friction", "", NON_NEGATIVE).item()
        if self.friction > 3:
            raise InputError(f"friction is {self.friction:g}, but it is a coefficient such as 0.6, and no angle.")
        self.cohesion = Property(cohesion, "cohesion", "Pa", NON_NEGATIVE).item()
        self.normal = None if normal is None else _direction(normal, "normal")
        self.slip = None if slip is None else _direction(slip, "slip")
        if self.slip is not None and (self.normal is None or abs(self.slip @ self.normal) > 0.01):
            raise InputError("slip is a direction within the plane, so it needs a normal at right angles to it.")

    def nearness(self, stress: np.ndarray) -> np.ndarray:
        """How near the worst plane is to the limit: the radius of Mohr's circle over the largest that it could have.

        Args:
            stress: (points, 6), as a snapshot's `terzaghi_stress`.

        Returns:
            (points,): 0 for an isotropic compression, and 1 at the limit. It is infinite in a tension beyond c / μ.
        """
        return self._nearness(torch.tensor(np.asarray(stress, dtype=float))).numpy()

    def margin(self, stress: np.ndarray) -> np.ndarray:
        """How much further the pore pressure may rise, at this total stress, before the rock slips or opens.

        Args:
            stress: (points, 6), as a snapshot's `terzaghi_stress`.

        Returns:
            (points,), in Pa: for the worst plane, in shear or in tension. It is negative beyond the limit.
        """
        return self._margin(torch.tensor(np.asarray(stress, dtype=float))).numpy()

    def coulomb_stress(self, stress: np.ndarray) -> np.ndarray:
        """τ − μ (σₙ − p) on the plane. A rise brings it nearer to slipping (King, Stein and Lin, 1994).

        Args:
            stress: (points, 6), as a snapshot's `terzaghi_stress`.

        Returns:
            (points,), in Pa. τ is along `slip`, or else the size of the shear.
        """
        if self.normal is None:
            raise InputError("The Coulomb stress belongs to a plane. Give its normal.")
        return self._coulomb(torch.tensor(np.asarray(stress, dtype=float))).numpy()

    def _nearness(self, stress: Tensor) -> Tensor:
        principal = torch.linalg.eigvalsh(stress[:, _AS_MATRIX])
        radius = (principal[:, 2] - principal[:, 0]) / 2
        compression = -(principal[:, 2] + principal[:, 0]) / 2
        largest = (self.cohesion + self.friction * compression) / math.hypot(1, self.friction)
        return torch.where(largest > 0, radius / largest, math.inf)

    def _margin(self, stress: Tensor) -> Tensor:
        principal = torch.linalg.eigvalsh(stress[:, _AS_MATRIX])
        radius = (principal[:, 2] - principal[:, 0]) / 2
        # Without friction, the pressure does not bring rock nearer to slipping.
        needed = (radius * math.hypot(1, self.friction) - self.cohesion) / max(self.friction, 1e-9)
        return -principal[:, 2] + (radius - needed).clamp(max=0)

    def _coulomb(self, stress: Tensor) -> Tensor:
        normal = torch.tensor(self.normal)
        traction = stress[:, _AS_MATRIX] @ normal
        tension = traction @ normal
        shear = traction - torch.outer(tension, normal)
        size = shear.norm(dim=1) if self.slip is None else shear @ torch.tensor(self.slip)
        return size + self.friction * tension


def mean_stress(stress: Array) -> Array:
    """tr σ / 3, from (..., 6)."""
    return _sum_of_three(stress[..., :3]) / 3


def von_mises_stress(stress: Array) -> Array:
    """√(3/2 s : s), from (..., 6)."""
    normal = stress[..., :3] - mean_stress(stress)[..., None]
    return (1.5 * _sum_of_three(normal**2) + 3 * _sum_of_three(stress[..., 3:] ** 2)) ** 0.5


def _sum_of_three(values: Array) -> Array:
    """NumPy's own sum is several times slower along so short an axis."""
    return values[..., 0] + values[..., 1] + values[..., 2]


def _direction(given: ArrayLike, label: str) -> np.ndarray:
    """A unit vector along x, y and z."""
    vector = np.array(Property(given, label, "", FINITE, rank=1).value)
    if len(vector) not in (2, 3) or not vector.any():
        raise InputError(f"{label} must be a direction, with two components or three.")
    return np.pad(vector, (0, 3 - len(vector))) / np.linalg.norm(vector)
