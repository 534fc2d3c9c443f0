"""The loads in a reservoir to which its condensed cover answers exactly.

A thin reservoir acts on its cover in two ways: it shortens, and it pulls sideways. Both follow the pressure's own
patterns in a uniform linear rock. In any other they vary smoothly beyond that, as far as the ground can tell.
"""

from collections.abc import Sequence

import firedrake
import numpy as np

from firedrake_visco.common.history import Interval
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.model import Model
from firedrake_visco.models.stepping.condensed.reservoir import Reservoir
from firedrake_visco.models.stepping.current_inputs import CurrentInputs
from tsfc_kernels import Kernel

# The stress of each of the two ways, in Mandel notation.
SHORTENING = np.array([1 / 3, 1 / 3, 1, 0, 0, 0])
PULL = np.array([1.0, 1, 0, 0, 0, 0])
# The patches of each lie this many thicknesses of the cover apart.
SHORTENING_SPACING = 1.0
PULL_SPACING = 2.5
# A small field affords closer ones, up to this many of the first kind, and down to this share of the spacing.
FEW_PATCHES = 150
CLOSEST = 0.5
# The pressure's patterns are taken from so many steps. One below this share of the largest is left to the patches.
SAMPLED_STEPS = 30
LEAST_PATTERN = 2e-3
MAIN_PATTERNS = 2
UNIT_STRESS = np.array([1.0, 1, 1, 0, 0, 0])


def source_loads(
    model: Model, reservoir: Reservoir, inputs: CurrentInputs, intervals: Sequence[Interval]
) -> tuple[np.ndarray, np.ndarray]:
    """As (sources, size) on the reservoir's nodes, for a run through those `intervals`; and the main pressures' own."""
    mesh = model.mesh
    # At the reservoir's edge, a cell is only in part of its rock.
    filling = mesh.coupling.transfer.sum(axis=1)[mesh.cell_numbers[reservoir.cells]]
    plan = mesh.cell_centers[mesh.cell_numbers[reservoir.cells], :-1]
    pressures = _pressure_patterns(model, reservoir, inputs, intervals)
    # Rock that creeps under its initial stress does so wherever it is.
    patterns = [*pressures, np.ones(len(plan))]
    loads = []
    for stress, share in ((SHORTENING, SHORTENING_SPACING), (PULL, PULL_SPACING)):
        centres, spacing = _patches(mesh, share)
        patches = [filling * np.exp(-np.square((plan - centre) / spacing).sum(axis=1)) for centre in centres]
        loads.append(reservoir.forces_of_cells(np.array([*patterns, *patches]), stress))
    main = pressures[-MAIN_PATTERNS:] if len(pressures) else np.ones((1, len(plan)))
    return np.vstack(loads), reservoir.forces_of_cells(main, UNIT_STRESS)


def loads_of_moduli(reservoir: Reservoir, tangents: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """What a change of the bulk modulus, and one of the shear modulus, add to the loads of (count, size) `fields`.

    The strain varies within the cells at the reservoir's edge, which no pattern by cell follows.
    """
    stress = np.einsum("pij,cpj->cpi", tangents, reservoir.strain(fields))
    mean = (stress @ UNIT_STRESS)[..., None] * UNIT_STRESS / 3
    return reservoir.force(np.concatenate([mean, stress - mean]))


def patch_count(mesh: Mesh) -> int:
    """Most of the sources are patches."""
    return sum(len(_patches(mesh, share)[0]) for share in (SHORTENING_SPACING, PULL_SPACING))


def cell_pressures(
    model: Model, reservoir: Reservoir, inputs: CurrentInputs, intervals: Sequence[Interval]
) -> np.ndarray:
    """b Δp in Pa after each of the `intervals`, as (intervals, cells)."""
    assert model.pore_pressure is not None
    coefficient, pressure = model.pore_pressure
    points = model.gauss()
    test = firedrake.TestFunction(model.inputs.cells.space())
    integrals = Kernel(reservoir.restricted(coefficient * pressure * test * points.dx))
    samples = []
    for interval in intervals:
        inputs.enter(interval)
        samples.append(integrals()[reservoir.cells])
    return np.array(samples) / np.bincount(points.cells, points.weights)[reservoir.cells]


def _patches(mesh: Mesh, share: float) -> tuple[np.ndarray, float]:
    """The centres of a lattice over the reservoir, and its spacing in m, which is about that `share` of the cover."""
    is_within = mesh.regions["reservoir"]
    centres = mesh.cell_centers[is_within]
    cover = float(mesh.bounds[1, -1] - centres[:, -1].max())
    area = mesh.coupling.column_areas[np.unique(mesh.coupling.columns[is_within])].sum()
    spacing = share * float(np.clip(np.sqrt(area / FEW_PATCHES), CLOSEST * cover, cover))
    plan = centres[:, :-1]
    origin = (plan.min(axis=0) + plan.max(axis=0)) / 2
    # A cell midway between two patches must go to the same one on any number of ranks.
    return origin + spacing * np.unique(np.floor((plan - origin) / spacing + 0.5 + 1e-6), axis=0), spacing


def _pressure_patterns(
    model: Model, reservoir: Reservoir, inputs: CurrentInputs, intervals: Sequence[Interval]
) -> np.ndarray:
    """The few (patterns, cells) of which b Δp is a blend at all times. The greatest comes last."""
    numbers = np.unique(np.linspace(0, len(intervals) - 1, SAMPLED_STEPS).astype(int))
    pressures = cell_pressures(model, reservoir, inputs, [intervals[number] for number in numbers])
    squares, blends = np.linalg.eigh(reservoir.comm.allreduce(pressures @ pressures.T))
    return blends[:, squares > LEAST_PATTERN**2 * squares.max()].T @ pressures
