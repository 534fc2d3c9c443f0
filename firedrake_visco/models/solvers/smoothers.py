"""What damps the rough part of the error on one level of the rock's multigrid."""

import numpy as np
from firedrake.petsc import PETSc


class PointSmoother:
    """One symmetric sweep of Gauss-Seidel. That has no form for a GPU, where Chebyshev's iteration stands in."""

    def __init__(self, solver: PETSc.KSP, is_for_gpu: bool) -> None:
        self._solver = solver
        solver.setType("chebyshev" if is_for_gpu else "richardson")
        solver.setTolerances(max_it=3 if is_for_gpu else 1)
        solver.getPC().setType("jacobi" if is_for_gpu else "sor")

    def update(self, matrix: PETSc.Mat) -> None:
        """Take the level's matrix."""
        self._solver.setOperators(matrix)


class PillarSmoother:
    """Two Chebyshev iterations on an exact solve for each pillar. `pillars` has that of each of all ranks' nodes."""

    # Where the pillars' own entries lie among the level's, and where each of their rows starts.
    _places: np.ndarray
    _starts: np.ndarray

    def __init__(self, solver: PETSc.KSP, pillars: np.ndarray, dimension: int) -> None:
        self._solver = solver
        self._pillars = np.repeat(pillars, dimension).astype(np.int32)
        self._within: PETSc.Mat | None = None
        solver.setType("chebyshev")
        solver.setTolerances(max_it=2)
        # The mesh's partition may cut through pillars, so they are shared out anew, each to one rank.
        comm = solver.comm
        is_own = self._pillars.astype(int) * comm.size // (self._pillars.max() + 1) == comm.rank
        own = PETSc.IS().createGeneral(np.flatnonzero(is_own).astype(PETSc.IntType), PETSc.COMM_SELF)
        preconditioner = solver.getPC()
        preconditioner.setType("asm")
        preconditioner.setASMType(PETSc.PC.ASMType.BASIC)
        preconditioner.setASMOverlap(0)
        preconditioner.setASMLocalSubdomains(1, [own])

    def update(self, matrix: PETSc.Mat) -> None:
        """Take the level's matrix, and of it the entries that join two nodes of one pillar."""
        starts, columns, entries = matrix.getValuesCSR()
        if self._within is not None:
            self._within.setValuesCSR(self._starts, columns[self._places], entries[self._places])
            self._within.assemble()
            return
        own_pillars = self._pillars[slice(*matrix.getOwnershipRange())]
        self._places = np.flatnonzero(np.repeat(own_pillars, np.diff(starts)) == self._pillars[columns])
        self._starts = np.searchsorted(self._places, starts).astype(PETSc.IntType)
        csr = (self._starts, columns[self._places], entries[self._places])
        self._within = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
        # On a GPU this makes PETSc take cuSPARSE's triangular solves, which run through all pillars at once.
        self._within.convert(matrix.getType())
        self._solver.setOperators(matrix, self._within)
        preconditioner = self._solver.getPC()
        preconditioner.setUp()
        exact = preconditioner.getASMSubKSP()[0].getPC()
        exact.setType("lu")
        exact.setFactorOrdering("rcm")
