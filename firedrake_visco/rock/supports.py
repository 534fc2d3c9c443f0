"""Which displacements the boundaries prescribe, and whether they hold the body in place."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import firedrake
import numpy as np
import ufl

from firedrake_visco.errors import InputError
from firedrake_visco.meshes.mesh import Mesh
from firedrake_visco.models.boundaries import Boundaries, Displacement, Fixed, Roller, conditions
from firedrake_visco.models.inputs import Inputs
from firedrake_visco.models.model import Prescribed
from tsfc_kernels import Interpolation

SUPPORTS = (Fixed, Roller, Displacement)


def supports(space: Any, boundaries: Boundaries, inputs: Inputs) -> Iterator[Prescribed]:
    """The prescribed displacements. Where two boundaries meet, the later one wins."""
    mesh, dimension = inputs.mesh, inputs.mesh.dimension
    for key, markers, condition in conditions(mesh, boundaries, SUPPORTS):
        nodes = firedrake.DirichletBC(space, 0, markers).nodes
        nodes = nodes[nodes < space.dof_dset.size]
        if isinstance(condition, Fixed):
            yield Prescribed("displacement", (dimension * nodes[:, None] + np.arange(dimension)).ravel())
        elif isinstance(condition, Roller):
            yield Prescribed("displacement", _across(key, space, markers))
        else:
            for axis, value in condition.components.items():
                if axis >= dimension:
                    raise InputError(f"{key} has a z component, but {mesh.name} is 2D. Its y points up.")
                yield _motion(key, space, nodes, axis, value, condition, inputs)


def _motion(
    key: str, space: Any, nodes: np.ndarray, axis: int, value: Any, condition: Displacement, inputs: Inputs
) -> Prescribed:
    numbers = inputs.mesh.dimension * nodes + axis
    if not callable(value) and value == 0:
        return Prescribed("displacement", numbers)
    function = value if callable(value) else lambda *_: firedrake.Constant(value)
    scalars = firedrake.FunctionSpace(space.mesh(), "CG", space.ufl_element().degree())
    everywhere = Interpolation(inputs.load(key, function, condition.history, ()), scalars)
    return Prescribed("displacement", numbers, lambda: everywhere()[nodes])


def _across(key: str, space: Any, markers: tuple[int, ...]) -> np.ndarray:
    """The degrees of freedom that move along the normal of a boundary."""
    normal, ds = firedrake.FacetNormal(space.mesh()), firedrake.ds(markers, domain=space.mesh(), degree=4)
    if firedrake.assemble((1 - sum(part**4 for part in normal)) * ds) > 1e-9 * firedrake.assemble(1 * ds):
        raise InputError(f"{key}: the boundary is inclined or curved. Turn the mesh, or prescribe components.")
    trial, test = firedrake.TrialFunction(space), firedrake.TestFunction(space)
    across = firedrake.assemble(ufl.dot(trial, normal) * ufl.dot(test, normal) * ds, diagonal=True)
    anywhere = firedrake.assemble(ufl.dot(trial, test) * ds, diagonal=True).dat.data_ro
    nodes = firedrake.DirichletBC(space, 0, markers).nodes
    on_boundary = np.isin(np.arange(len(anywhere)), nodes)[:, None]
    return np.flatnonzero(on_boundary & (across.dat.data_ro > 1e-6 * anywhere))


def rigid_motions(mesh: Mesh, space: Any) -> dict[str, np.ndarray]:
    """Each translation and rotation, by what it does, as values of the owned degrees of freedom."""
    positions = Interpolation(firedrake.SpatialCoordinate(mesh.domain), space)().reshape(-1, mesh.dimension)
    arms = (positions - mesh.bounds.mean(axis=0)) / np.ptp(mesh.bounds, axis=0).max()
    axes = np.eye(mesh.dimension)
    motions = {f"slide along {name}": np.tile(axis, len(arms)) for name, axis in zip("xyz", axes, strict=False)}
    for first, second in combinations(range(mesh.dimension), 2):
        turn = np.outer(arms[:, first], axes[second]) - np.outer(arms[:, second], axes[first])
        motions[f"turn in the {'xyz'[first]}{'xyz'[second]} plane"] = turn.ravel()
    return motions


def check_held(mesh: Mesh, space: Any, held: np.ndarray) -> None:
    """Refuse a body that can move as a whole without disturbing the `held` degrees of freedom."""
    motions = rigid_motions(mesh, space)
    felt = np.array([motion[held] for motion in motions.values()])
    overlap = mesh.comm.allreduce(felt @ felt.T)
    sizes, mixtures = np.linalg.eigh(overlap)
    if sizes[0] <= 1e-13 * sizes[-1]:
        free = [name for name, size in zip(motions, np.diag(overlap), strict=True) if size == 0]
        turn = list(motions)[mesh.dimension + np.abs(mixtures[mesh.dimension :, 0]).argmax()]
        raise InputError(
            f"The body is free to drift: it can {' and '.join(free or [turn])}. "
            "Hold it with a displacement or a roller on a boundary."
        )
