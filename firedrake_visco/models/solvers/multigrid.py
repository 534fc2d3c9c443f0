"""The rock's multigrid, on the levels of a `Coarsening`.

Thin cells tie a pillar's nodes together, so the smoother solves for whole pillars. Nearly incompressible rock has soft
motions that no coarser mesh can follow, so its nodes stay on every level, and the coarsest level's factorization takes
them exactly.
"""

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from firedrake_visco.common.runtime.machine import check_fits
from firedrake_visco.models.solvers import recipes
from firedrake_visco.models.solvers.coarsening import Coarsening, Level
from firedrake_visco.models.solvers.copied_cycle import suit_coarsest_vectors
from firedrake_visco.models.solvers.devices import Copies
from firedrake_visco.models.solvers.jacobian import Jacobian
from firedrake_visco.models.solvers.options import petsc_options
from firedrake_visco.models.solvers.smooth_modes import set_smooth_modes, smooth_shapes, vector_for
from firedrake_visco.models.solvers.smoothers import PillarSmoother, PointSmoother
from firedrake_visco.models.system import System
from tsfc_kernels import petsc_matrix

# The bulk over the shear modulus beyond which cells are kept. The second holds if the first would keep most of them.
INCOMPRESSIBLE = (30, 300)
# The coarser levels are computed again once a stiffness has changed by this factor.
MAX_CHANGE = 1.6
# On several ranks, PETSc's default takes a third longer to find a product's pattern. This takes no prefix.
LOCAL_PRODUCTS = {"matmatmult_via": "seqmpi"}


class Multigrid:
    """Sets up a PETSc preconditioner for the elastic `field`, whose rows come first in the Jacobian.

    The levels are computed on the host. With a `device_format`, the cycle runs on copies of them in that format.
    """

    # From each level to the one before; and the Jacobian's `unit` that the first of them is scaled for.
    _interpolations: list[PETSc.Mat]
    _unit: np.ndarray

    def __init__(
        self, system: System, field: str, jacobian: Jacobian, coarsening: Coarsening, device_format: str | None
    ) -> None:
        self._device_format = device_format
        self._system = system
        self._field = field
        self._jacobian = jacobian
        self._coarsening = coarsening
        self._comm = system.mesh.comm
        self._dimension = system.mesh.dimension
        self._is_kept: np.ndarray | None = None
        self._stiffness: np.ndarray | None = None

    def update(self, preconditioner: PETSc.PC, matrix: PETSc.Mat, on_host: PETSc.Mat) -> None:
        """Catch up with the Jacobian's elastic block, as the cycle has it and as it is `on_host`."""
        unit = self._jacobian.unit[self._system.slices[self._field]]
        moduli = self._jacobian.assembly.moduli()
        stiffness = np.concatenate([unit**-2, [] if moduli is None else moduli[1]])
        is_stale = self._stiffness is None or self._has_moved(stiffness / self._stiffness)
        if is_stale and self._needs_levels(is_kept := self._incompressible_nodes(moduli)):
            self._build(preconditioner, is_kept)
        # The coarser levels are in SI, so they hold however the Jacobian is scaled.
        self._interpolations[0].diagonalScale(vector_for(on_host, self._unit / unit))
        self._copies.update(self._interpolations[0])
        self._unit = unit.copy()
        self._smoothers[0].update(matrix)
        if is_stale:
            self._stiffness = stiffness
            self._coarsen(preconditioner, on_host)

    def _has_moved(self, ratios: np.ndarray) -> bool:
        is_close = (ratios < MAX_CHANGE) & (ratios > 1 / MAX_CHANGE)
        return bool(self._comm.allreduce(int(not is_close.all())))

    def _incompressible_nodes(self, moduli: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
        is_kept = np.zeros(self._coarsening.count, dtype=bool)
        if moduli is None:
            return is_kept
        bulk, shear = moduli
        for limit in INCOMPRESSIBLE:
            own = np.unique(self._coarsening.cell_nodes[bulk > limit * shear])
            is_kept[:] = False
            is_kept[np.concatenate(self._comm.allgather(own))] = True
            if is_kept.mean() < 0.6:
                break
        return is_kept

    def _needs_levels(self, is_kept: np.ndarray) -> bool:
        if self._is_kept is None:
            return True
        return bool((is_kept & ~self._is_kept).any() or is_kept.sum() < self._is_kept.sum() / 2)

    def _build(self, preconditioner: PETSc.PC, is_kept: np.ndarray) -> None:
        kept_size = self._dimension * int(is_kept.sum())
        what = f"The factorization of {kept_size:,} degrees of freedom of nearly incompressible rock"
        check_fits(recipes.factor_bytes(kept_size, self._dimension) / 2, self._comm, what, "Use fewer cells there.")
        self._is_kept = is_kept
        self._levels = self._coarsening.levels(is_kept)
        self._is_free = self._gathered(~np.isin(self._own_rows(), self._system.constraints.numbers(self._field)))
        self._unit = np.ones(len(self._own_rows()))
        self._matrices: list[PETSc.Mat] = []
        self._interpolations = []
        self._restrictions: list[PETSc.Mat] = []
        self._smoothers: list[PillarSmoother | PointSmoother] = []
        self._copies = Copies(self._device_format)
        # A change of type drops the old levels.
        preconditioner.setType("none")
        preconditioner.setType("mg")
        count = len(self._levels)
        preconditioner.setMGLevels(count + 1)
        nodes = np.arange(self._coarsening.count)
        for number, level in enumerate(self._levels):
            self._interpolations.append(self._interpolation(nodes, level))
            preconditioner.setMGInterpolation(count - number, self._copies.update(self._interpolations[-1]))
            solver = preconditioner.getMGSmoother(count - number)
            if self._coarsening.pillars is None:
                self._smoothers.append(PointSmoother(solver, is_for_gpu=self._device_format is not None))
            else:
                self._smoothers.append(PillarSmoother(solver, self._coarsening.pillars[nodes], self._dimension))
            nodes = level.nodes
        suit_coarsest_vectors(preconditioner)

    def _coarsen(self, preconditioner: PETSc.PC, matrix: PETSc.Mat) -> None:
        """Galerkin's products Pᵀ A P. As two plain products they take half the time of PETSc's own `ptap`."""
        is_first = not self._matrices
        for number, (level, interpolation) in enumerate(zip(self._levels, self._interpolations, strict=True)):
            if is_first:
                self._restrictions.append(interpolation.transpose(PETSc.Mat()))
                with petsc_options(LOCAL_PRODUCTS if self._comm.size > 1 else {}):
                    self._matrices.append(self._restrictions[number].matMatMult(matrix, interpolation))
            else:
                restriction = interpolation.transpose(self._restrictions[number])
                restriction.matMatMult(matrix, interpolation, result=self._matrices[number])
            matrix = self._matrices[number]
            # What is prescribed has empty rows. Small entries there would mislead the smoother's estimates.
            filling = matrix.getDiagonal().max()[1] * ~self._is_free[self._owned(level.nodes)]
            matrix.setDiagonal(vector_for(matrix, filling), PETSc.InsertMode.ADD)
            if number + 1 < len(self._smoothers):
                self._smoothers[number + 1].update(self._copies.update(matrix))
        solver = preconditioner.getMGCoarseSolve()
        is_algebraic = self._is_too_large_to_factorize(matrix)
        solver.setOperators(self._copies.update(matrix) if is_algebraic else matrix)
        if is_first:
            solver.setType("preonly")
            (self._use_gamg if is_algebraic else self._use_factorization)(solver.getPC())

    def _is_too_large_to_factorize(self, coarsest: PETSc.Mat) -> bool:
        assert self._is_kept is not None
        is_large = coarsest.getSize()[0] > recipes.MAX_DIRECT_SIZE[self._dimension]
        return is_large and self._coarsening.pillars is None and not self._is_kept.any()

    def _use_gamg(self, coarsest: PETSc.PC) -> None:
        nodes = self._owned(self._levels[-1].nodes) - self._coarsening.owned.start
        shapes = smooth_shapes(self._system, self._field)
        set_smooth_modes(coarsest.getOperators()[1], [shape.reshape(-1, self._dimension)[nodes] for shape in shapes])
        coarsest.setType("gamg")

    def _use_factorization(self, coarsest: PETSc.PC) -> None:
        coarsest.getOperators()[1].setOption(PETSc.Mat.Option.SPD, True)
        coarsest.setType("cholesky")
        package = recipes.factorizer(is_definite=True, ranks=self._comm.size)
        coarsest.setFactorSolverType(package)
        if package == "mumps":
            # MUMPS's default margin of workspace is too small for a flat layer that ranks share.
            coarsest.setFactorSetUpSolverType()
            coarsest.getFactorMatrix().setMumpsIcntl(14, recipes.MUMPS["mat_mumps_icntl_14"])

    def _interpolation(self, nodes: np.ndarray, level: Level) -> PETSc.Mat:
        """What is prescribed is zero on all levels."""
        rows = self._owned(nodes)
        columns = self._owned(level.nodes)
        weights = level.interpolation[np.searchsorted(nodes, rows)]
        local = scipy.sparse.kron(weights, scipy.sparse.eye_array(self._dimension), format="csr")
        if self._system.constraints.frames is not None:
            directions = self._directions()
            local = _block_diagonal(directions[rows]).T @ local @ _block_diagonal(directions[level.nodes])
        sizes = ((self._dimension * len(rows), None), (self._dimension * len(columns), None))
        matrix = petsc_matrix(scipy.sparse.csr_array(local), sizes, self._comm)
        matrix.setBlockSizes(self._dimension, self._dimension)
        right, left = matrix.createVecs()
        left.array[:] = self._is_free[rows].ravel()
        right.array[:] = self._is_free[columns].ravel()
        matrix.diagonalScale(left, right)
        return matrix

    def _directions(self) -> np.ndarray:
        """(nodes, dimension, dimension): those of each node's degrees of freedom, as columns."""
        frames = self._system.constraints.frames
        assert frames is not None
        own = np.tile(np.eye(self._dimension), (len(self._own_rows()) // self._dimension, 1, 1))
        own[frames.numbers[:, 0] // self._dimension] = frames.directions
        return np.concatenate(self._comm.allgather(own))

    def _own_rows(self) -> np.ndarray:
        owned = self._coarsening.owned
        return np.arange(self._dimension * (owned.stop - owned.start))

    def _owned(self, nodes: np.ndarray) -> np.ndarray:
        owned = self._coarsening.owned
        return nodes[(owned.start <= nodes) & (nodes < owned.stop)]

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.allgather(values)).reshape(-1, self._dimension)


def _block_diagonal(blocks: np.ndarray) -> scipy.sparse.csr_array:
    numbers = np.arange(len(blocks) + 1)
    size = blocks.shape[0] * blocks.shape[1]
    return scipy.sparse.bsr_array((blocks, numbers[:-1], numbers), (size, size)).tocsr()
