"""What the solvers know of a model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from firedrake_visco.models.constraints import Constraints
from firedrake_visco.models.fields import Field
from firedrake_visco.models.meshes.mesh import Mesh

Imbalance = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[float, float]]


@dataclass(frozen=True)
class System:
    """The space, blocks, constraints and scales of one step's equations.

    Attributes:
        slices: Where each field lies in a flat vector of the owned degrees of freedom.
        can_be_symmetric: False where the Jacobian is symmetric only by chance, as at rest, and is no fit for Cholesky.
        is_definite: Whether a symmetric Jacobian is known to be positive definite, as that of dry linear rock is.
        has_nonlinear_law: Whether an iteration costs more than a factorization, and needs a line search.
        least_forces: The fields count as no smaller than what these nodal forces would cause.
        fixed_stress: From the laws' tangent, what the diagonal would gain under a fixed mean stress, if anything.
        mend: From the fields of an iterate, a change of them without which Newton's method could not go on, if any.
        imbalance: From a residual, its fields and the Jacobian's scale, the worst share of a cell's mass and of a
            fluid's that is amiss.
    """

    mesh: Mesh
    space: WithGeometry
    fields: Mapping[str, Field]
    slices: Mapping[str, slice]
    constraints: Constraints
    can_be_symmetric: bool
    is_definite: bool
    has_nonlinear_law: bool
    least_forces: np.ndarray | None
    fixed_stress: Callable[[Expr], ufl.Form | None]
    mend: Callable[[np.ndarray], np.ndarray | None]
    imbalance: Imbalance | None

    def squared_floor(self, scale: np.ndarray) -> float:
        """This rank's share of the fields' least squared size, in the measure of a Jacobian with that `scale`."""
        return 0.0 if self.least_forces is None else float(np.square(self.least_forces * scale).sum())
