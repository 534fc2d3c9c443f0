"""The solvers' degrees of freedom where they are not the model's: turned at inclined supports, or one a group."""

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from firedrake_visco.models.system import System
from tsfc_kernels import petsc_matrix


def basis_of(system: System) -> PETSc.Mat | None:
    """The matrix from the solvers' degrees of freedom to the model's, or None if they are the same.

    The last rank holds those of the groups.
    """
    comm = system.mesh.comm
    frames = system.constraints.frames
    last_name, last = list(system.fields.items())[-1]
    if frames is None and last.groups is None:
        return None
    size = system.slices[last_name].stop
    kept = system.slices[last_name].start if last.groups else size
    counts = comm.allgather(kept)
    first = sum(counts[: comm.rank])
    plain = np.ones(kept, dtype=bool)
    # Each part is rows, columns and entries.
    parts = []
    if frames:
        numbers = system.slices[frames.field].start + frames.numbers
        plain[numbers] = False
        rows, columns = np.broadcast_arrays(numbers[:, :, None], first + numbers[:, None, :])
        parts.append((rows.ravel(), columns.ravel(), frames.directions.ravel()))
    parts.append((np.flatnonzero(plain), first + np.flatnonzero(plain), np.ones(plain.sum())))
    group_count = 0
    if last.groups:
        groups = last.groups()
        cells = np.flatnonzero(groups >= 0)
        known = np.unique(np.concatenate(comm.allgather(np.unique(groups[cells]))))
        parts.append((kept + cells, sum(counts) + np.searchsorted(known, groups[cells]), np.ones(len(cells))))
        group_count = len(known)
    rows, columns, entries = map(np.concatenate, zip(*parts, strict=True))
    local = scipy.sparse.csr_array((entries, (rows, columns)), (size, sum(counts) + group_count))
    own_groups = group_count if comm.rank == comm.size - 1 else 0
    sizes = ((size, None), (kept + own_groups, None))
    return petsc_matrix(local, sizes, comm, last.space.block_size if len(system.fields) == 1 else 1)
