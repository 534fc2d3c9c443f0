"""What a model will take of memory. benchmarks/scaling.py compares the estimate with a measurement."""

from typing import NamedTuple

from firedrake_visco.meshes.grid import BYTES_TO_BUILD_A_CELL
from firedrake_visco.models.model import Model
from firedrake_visco.runtime.machine import check_fits, memory_of
from firedrake_visco.solvers.recipes import Solver, factor_bytes
from tsfc_kernels import cell_nodes

BYTES_FOR_A_RANK = 0.7e9
# The Jacobian, the split's copy of its blocks, and multigrid.
BYTES_FOR_AN_ENTRY = 45
KRYLOV_VECTORS = 100


class Footprint(NamedTuple):
    """In bytes over all ranks.

    Attributes:
        run: A forward run.
        step, budget: One step kept for the adjoint, and the most for all such steps.
        carried: Each direction of a tangent, or each loss of an adjoint.
    """

    run: float
    step: float
    budget: float
    carried: float


def footprint(model: Model, solver: Solver) -> Footprint:
    """The estimate. Refuses a model whose forward run alone would not fit."""
    mesh = model.mesh
    size = model.space.dim()
    law = model.operator.law if model.operator else None
    points = mesh.comm.allreduce(law.count) if law else 0
    components = law.components if law else 0
    state = law.state_size if law else 0
    in_a_cell = sum(cell_nodes(item.space).shape[1] * int(item.space.block_size) for item in model.fields.values())
    # Neighbouring cells share about half of the entries of their matrices.
    entries = len(mesh.cell_centers) * (in_a_cell**2 / 2 + 2 * mesh.dimension * (len(model.fields) - 1) ** 2)
    factors = 0.0
    if solver.method_for(model) != "field-split":
        factors = factor_bytes(size, mesh.dimension)
    # A law that is called in every step holds its intermediate values for autograd.
    is_tabulated = law is not None and law.linearity == "linear"
    graph = 1 if is_tabulated else 10
    tangent = 0 if is_tabulated else components**2
    at_points = points * (tangent + 8 * (components + state)) * graph
    run = (
        BYTES_FOR_A_RANK * mesh.comm.size
        + BYTES_TO_BUILD_A_CELL * len(mesh.cell_centers)
        + BYTES_FOR_AN_ENTRY * entries
    )
    run += factors + 8 * (KRYLOV_VECTORS * size + at_points)
    remedy = 'Use fewer cells, degree 1, the method "field-split", or more machines.'
    check_fits(run, mesh.comm, f"A model of {size:,} degrees of freedom", remedy)
    # Each array that Python keeps costs a little beyond its numbers.
    step = 8 * (size * (len(model.history) + 1) + points * (components + state)) + 1000 * mesh.comm.size
    return Footprint(run, step, solver.memory or (memory_of(mesh.comm) - run) / 2, (2 + graph) * step)
