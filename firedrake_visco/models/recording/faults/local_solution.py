"""The stress on a fault that offsets two long slabs in an unbounded rock, in plane strain and in closed form.

A slab has the horizontal stress S more than the rock around it. In elastic rock, S = −b Δp (1 − 2ν) / (1 − ν). With an
inelastic vertical shortening e, let A = S + G e / (1 − ν). If the slab lies between the depths a and b, a fault that
dips by θ feels at the depth d

    the shear     ± A L sin² θ + S I sin θ cos θ,
    the tension   ∓ A L sin θ cos θ + S I sin² θ.

Here L = ln |(d − a) / (d − b)| / 2π, I is a half where the slab touches the fault and zero elsewhere, and the upper
signs are those of the higher slab. L is infinite at the slab's corners, so only means over a patch have a meaning.
"""

import numpy as np

from firedrake_visco.files.data.reservoirs.faults import FaultPoints

# The patches that are tried: some at even steps, and others with these shares of their height above an inner corner.
_EVEN_STEPS = np.linspace(0, 1, 12)
_AROUND_CORNER = np.array([-1, -0.3, *(1 - np.cos(np.linspace(0, np.pi, 13))) / 2, 1.3, 2])
# Small arrays stay in the processor's cache.
_POINTS_AT_ONCE = 250


class LocalSolution:
    """Each patch's Coulomb stress is linear in six numbers: the higher slab's A, S and Δp, then the lower one's."""

    def __init__(self, points: FaultPoints, friction: float, patch: float) -> None:
        self._portions = [slice(first, first + _POINTS_AT_ONCE) for first in range(0, len(points.x), _POINTS_AT_ONCE)]
        self._factors = np.concatenate([_factors(points.select(rows), friction, patch) for rows in self._portions])

    def greatest(self, slabs: np.ndarray) -> np.ndarray:
        """The (points, times) stress of the worst patch, from the (points, 6, times) numbers."""
        return np.concatenate([(self._factors[rows] @ slabs[rows]).max(axis=1) for rows in self._portions])

    def slopes(self, slabs: np.ndarray) -> np.ndarray:
        """The (points, 6) derivatives of that stress, at the (points, 6, 1) numbers of one time."""
        worst = (self._factors @ slabs).argmax(axis=1, keepdims=True)
        return np.take_along_axis(self._factors, worst, axis=1)[:, 0]


def _factors(points: FaultPoints, friction: float, patch: float) -> np.ndarray:
    """(points, patches, 6). Depths count from the higher slab's top, and patches end at the lower one's base."""
    thickness, throw, dip = points.thickness[:, None], points.throw[:, None], np.radians(points.dip)[:, None]
    span = thickness + throw
    height = np.minimum(patch, span)
    tried = [(span - height) * _EVEN_STEPS, *(corner - height * _AROUND_CORNER for corner in (throw, thickness))]
    tops = np.hstack(tried).clip(0, span - height)
    bases = tops + height

    def logarithm(corner: np.ndarray | float) -> np.ndarray:
        """The mean of ln |d − corner|, but for a constant."""
        upper, lower = tops - corner, bases - corner
        return (lower * np.log(np.abs(lower) + 1e-300) - upper * np.log(np.abs(upper) + 1e-300)) / height

    def share(top: np.ndarray | float, base: np.ndarray) -> np.ndarray:
        return (np.minimum(bases, base) - np.maximum(tops, top)).clip(min=0) / height

    sine, cosine = np.sin(dip), np.cos(dip)
    sense = points.senses[:, None]
    of_logarithm = sine * (sense * sine - friction * cosine) / (2 * np.pi)
    of_touching = sine * (sense * cosine + friction * sine) / 2
    # Between the two slabs, the fault has the mean of their pressures.
    shared = share(throw, thickness) / 2
    found = []
    for sign, top, base in ((1, 0.0, thickness), (-1, throw, span)):
        touching = share(top, base)
        found.append(sign * of_logarithm * (logarithm(top) - logarithm(base)))
        found += [of_touching * touching, friction * (touching - shared)]
    return np.stack(found, axis=2)
