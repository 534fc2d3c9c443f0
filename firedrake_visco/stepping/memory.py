"""What a model will take of memory. benchmarks/scaling.py compares the estimate with a measurement."""

from typing import NamedTuple

from firedrake_visco.meshes.grid import BYTES_TO_BUILD_A_CELL
from firedrake_visco.models.model import Model
from firedrake_visco.runtime.machine import check_fits, memory_of
from firedrake_visco.solvers.recipes import Solver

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
    unknowns = model.space.dim()
    law = model.operator and model.operator.law
    points, components, state = (mesh.comm.allreduce(law.count), law.components, law.state_size) if law else (0, 0, 0)
    in_a_cell = sum(item.space.cell_node_map().arity * int(item.space.block_size) for item in model.fields.values())
    # Neighbouring cells share about half of the entries of their matrices.
    entries = len(mesh.cell_centers) * (in_a_cell**2 / 2 + 2 * mesh.dimension * (len(model.fields) - 1) ** 2)
    factors = 0.0
    if solver.method_for(model) != "field-split":
        factors = 8 * {1: 8 * unknowns, 2: 8 * unknowns**1.23, 3: 12 * unknowns**1.42}[mesh.dimension]
    # A law that is called in every step holds its intermediate values for autograd.
    graph = 1 if law and law.linearity == "linear" else 10
    at_points = points * (components**2 * (graph > 1) + 8 * (components + state)) * graph
    run = (
        BYTES_FOR_A_RANK * mesh.comm.size
        + BYTES_TO_BUILD_A_CELL * len(mesh.cell_centers)
        + BYTES_FOR_AN_ENTRY * entries
    )
    run += factors + 8 * (KRYLOV_VECTORS * unknowns + at_points)
    remedy = 'Use fewer cells, degree 1, the method "field-split", or more machines.'
    check_fits(run, mesh.comm, f"A model of {unknowns:,} unknowns", remedy)
    # Each array that Python keeps costs a little beyond its numbers.
    step = 8 * (unknowns * (len(model.history) + 1) + points * (components + state)) + 1000 * mesh.comm.size
    return Footprint(run, step, solver.memory or (memory_of(mesh.comm) - run) / 2, (2 + graph) * step)
