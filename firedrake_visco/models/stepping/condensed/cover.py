"""The elastic rock around a reservoir, reduced to its stiffness on the reservoir's nodes."""

from copy import copy
from typing import Self

import numpy as np
import scipy.linalg
import scipy.sparse

from firedrake_visco.common.history import Interval
from firedrake_visco.models.stepping.compiled_step import CompiledStep
from firedrake_visco.models.stepping.condensed.reservoir import Reservoir
from firedrake_visco.models.stepping.condensed.sources import loads_of_moduli
from tsfc_kernels import boundary_nodes

# A motion that the others give to within this share of its energy is dropped.
LEAST_NOVELTY = 1e-7


class Cover:
    """Galerkin's method keeps the reservoir's nodes, and lets all others move as a blend of a few motions.

    Those are the whole model's answers to (count, size) `loads` on the reservoir's nodes. Their amplitudes are
    eliminated, which leaves the stiffness `clamped` − `release` `release`ᵀ. It is exact for blends of those motions.

    Args:
        step: The whole model's, within a sweep. The motions are taken with the Jacobian at the start of `interval`.
        pressures: Some loads whose answers are to have exact derivatives by the reservoir's stiffness too.

    Attributes:
        clamped: The sparse stiffness of the cells next to the reservoir, with their other nodes held.
        release: (size, motions).
    """

    def __init__(
        self, step: CompiledStep, reservoir: Reservoir, interval: Interval, loads: np.ndarray, pressures: np.ndarray
    ) -> None:
        self._solver = step.solver
        self._reservoir = reservoir
        mesh = step.model.mesh
        nodes = boundary_nodes(step.model.space, mesh.boundary("top"))
        self._ground = (mesh.dimension * nodes[:, None] + np.arange(mesh.dimension)).ravel()
        rest = step.rest()
        step.trial_residual(rest, interval, np.zeros_like(rest.history[0]))
        tangents = step.tangent_stiffness.at_points()[reservoir.points]
        # The many loads go first, so that the solver chooses its method for them.
        motions = self._solver.solve(reservoir.spread(np.vstack([loads, pressures])))
        of_moduli = loads_of_moduli(reservoir, tangents, reservoir.gather(motions[len(loads) :]))
        self._scale: np.ndarray | None = None
        inner = reservoir.stiffness(tangents)
        self.clamped = self._block() - inner
        self.clamped.data[np.abs(self.clamped.data) < 1e-12 * np.abs(inner.data).max()] = 0
        self.clamped.eliminate_zeros()
        # The motions in blocks, as they came; and each one's values and forces at the reservoir's nodes.
        self._motions: list[np.ndarray] = []
        self._at_nodes = np.zeros((0, reservoir.size))
        self._pulls = np.zeros((0, reservoir.size))
        self._add(motions[: len(loads)], loads)
        self._add(self._solver.solve(reservoir.spread(of_moduli), stale=True), of_moduli)

    def force(self, fields: np.ndarray) -> np.ndarray:
        """What it takes to move the reservoir's nodes so against the cover."""
        return (self.clamped @ fields.T).T - fields @ self.release @ self.release.T

    def motions_at(self, entries: np.ndarray) -> np.ndarray:
        """(motions, entries): how these owned degrees of freedom of the cover follow `fields @ release`."""
        return self._blends.T @ np.vstack([block[:, entries] for block in self._motions])

    def balanced(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the reservoir's (count, size) `fields`, the whole model's, by one solve each; and the loads for those.

        The loads are what would move the reservoir so in this cover. So the whole model's answer is the same motion
        if the cover is exact, and else a better one.
        """
        loads = (self._block() @ fields.T).T - fields @ self.release @ self.release.T
        return self._solver.solve(self._reservoir.spread(loads), stale=True), loads

    def ground_error(self, fields: np.ndarray, balanced: np.ndarray) -> tuple[float, float]:
        """In m: the most by which the ground's motion differs from the `balanced` one, and the latter's peak."""
        expected = balanced[:, self._ground]
        found = fields @ self.release @ self.motions_at(self._ground)
        sizes = [np.abs(found - expected).max(initial=0), np.abs(expected).max(initial=0)]
        error, peak = np.max(self._reservoir.comm.allgather(sizes), axis=0)
        return float(error), float(peak)

    def enriched(self, motions: np.ndarray, loads: np.ndarray) -> Self:
        """Another cover, which also has these results of `balanced`."""
        cover = copy(self)
        cover._add(motions, loads)
        return cover

    def _add(self, motions: np.ndarray, loads: np.ndarray) -> None:
        at_nodes = self._reservoir.gather(motions)
        self._motions = [*self._motions, motions]
        self._at_nodes = np.vstack([self._at_nodes, at_nodes])
        # The cover is in balance in each motion, so its own nodes put just this on the reservoir's.
        self._pulls = np.vstack([self._pulls, (self._block() @ at_nodes.T).T - loads])
        energy = self._at_nodes @ self._pulls.T
        sizes = np.sqrt(np.maximum(np.diag(energy), np.finfo(float).tiny))
        shares, blends = scipy.linalg.eigh((energy + energy.T) / 2 / np.outer(sizes, sizes))
        is_kept = shares > LEAST_NOVELTY
        self._blends = blends[:, is_kept] / sizes[:, None] / np.sqrt(shares[is_kept])
        self.release = self._pulls.T @ self._blends

    def _block(self) -> scipy.sparse.csr_array:
        """The rows and columns of the reservoir's nodes in the Jacobian that the solver has, in SI, on every rank."""
        jacobian = self._solver.jacobian
        # A run on the whole mesh may have assembled another one since.
        if jacobian.scale is not self._scale:
            self._scale = jacobian.scale
            reservoir = self._reservoir
            starts, columns, entries = jacobian.matrix.getValuesCSR()
            own = scipy.sparse.csr_array((entries, columns, starts), (len(starts) - 1, jacobian.matrix.getSize()[1]))
            scaled = scipy.sparse.vstack(reservoir.comm.allgather(own[reservoir.owned][:, reservoir.rows]))
            inverse = scipy.sparse.diags_array(1 / reservoir.gather(jacobian.scale))
            self._in_si = scipy.sparse.csr_array(inverse @ scaled @ inverse)
        return self._in_si
