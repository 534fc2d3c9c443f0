"""A fluid's algebraic multigrid for a GPU.

There PETSc 3.26 computes wrong coarse matrices from a filtered interpolation, and without the filter the coarser
levels of thin cells fill up. So GAMG finds the levels on the host, and a plain multigrid cycles on copies of them.
"""

from firedrake.petsc import PETSc

from firedrake_visco.models.solvers.devices import Copies


class CopiedCycle:
    """Takes over a `preconditioner` of the type "gamg" that is not set up yet, with its matrix and its options."""

    def __init__(self, preconditioner: PETSc.PC, device_format: str) -> None:
        self._cycle = preconditioner
        self._device_format = device_format
        self._matrix = matrix = preconditioner.getOperators()[1]
        self._on_host = PETSc.Mat().createAIJ(matrix.getSizes(), csr=matrix.getValuesCSR(), comm=matrix.comm)
        self._on_host.setNearNullSpace(matrix.getNearNullSpace())
        self._gamg = PETSc.PC().create(matrix.comm)
        self._gamg.setOptionsPrefix(preconditioner.getOptionsPrefix())
        self._gamg.setOperators(self._on_host)
        self._gamg.setFromOptions()
        self._levels: list[PETSc.Mat] = []

    def update(self) -> None:
        """Catch up with the matrix."""
        # A block of a split may keep other ranks' columns in which it has no entry, so the two are not laid out alike.
        self._matrix.copy(self._on_host, PETSc.Mat.Structure.SUBSET)
        self._gamg.setUp()
        # From the coarsest to the finest. GAMG may refill its matrices, or make new ones.
        levels = [self._gamg.getMGSmoother(number).getOperators()[0] for number in range(self._gamg.getMGLevels())]
        if levels != self._levels:
            self._levels = levels
            self._build()
        for number, level in enumerate(levels[:-1]):
            # The coarsest level is factorized on the host.
            self._cycle.getMGSmoother(number).setOperators(self._copies.update(level) if number else level)

    def _build(self) -> None:
        self._copies = Copies(self._device_format)
        # A change of type drops the old levels.
        self._cycle.setType("none")
        self._cycle.setType("mg")
        self._cycle.setMGLevels(len(self._levels))
        self._cycle.setMGType(self._gamg.getMGType())
        for number in range(1, len(self._levels)):
            self._cycle.setMGInterpolation(number, self._copies.update(self._gamg.getMGInterpolation(number)))
        # A single level is only smoothed.
        for number in range(1, len(self._levels)) or [0]:
            original = self._gamg.getMGSmoother(number)
            smoother = self._cycle.getMGSmoother(number)
            smoother.setType(original.getType())
            smoother.setTolerances(max_it=original.max_it)
            smoother.getPC().setType(original.getPC().getType())
        suit_coarsest_vectors(self._cycle)


def suit_coarsest_vectors(cycle: PETSc.PC) -> None:
    """A multigrid's coarsest matrix may be on the host, but its vectors must be where its interpolation is."""
    if cycle.getMGLevels() > 1:
        interpolation = cycle.getMGInterpolation(1)
        cycle.setMGRhs(0, interpolation.createVecRight())
        cycle.setMGX(0, interpolation.createVecRight())
