"""What every model gives the time loop: one step's residual, in UFL."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import firedrake
import numpy as np
import ufl
from ufl.core.expr import Expr

from firedrake_visco.errors import InputError
from firedrake_visco.meshes.mesh import Mesh
from firedrake_visco.models.boundaries import Boundaries, Condition, conditions
from firedrake_visco.models.history import Interval
from firedrake_visco.models.inputs import Inputs
from firedrake_visco.geometry.sites import GaussPoints
from tsfc_kernels import Values

if TYPE_CHECKING:
    from firedrake_visco.flow.completions import Completions
    from firedrake_visco.rock.skeleton import Skeleton


@dataclass(frozen=True)
class Prescribed:
    """Owned degrees of freedom of one field that take `values()` at each step's end, or else keep their first."""

    field: str
    numbers: np.ndarray
    values: Callable[[], np.ndarray] | None = None


class Model:
    """The unknown of a step is the `increment` of the fields since the step's start.

    `history` holds the fields at that start and, in dynamics, their rates. A subclass sets `residual`.
    """

    residual: ufl.Form
    skeleton: "Skeleton | None" = None
    wells: "Completions | None" = None
    # False where the Jacobian is symmetric only by chance, as at rest, and is then no fit for Cholesky.
    can_be_symmetric = True

    def __init__(self, mesh: Mesh, spaces: Mapping[str, Any], levels: int = 1) -> None:
        self.mesh, self.spaces, self.inputs = mesh, dict(spaces), Inputs(mesh)
        parts = list(spaces.values())
        self.space = firedrake.MixedFunctionSpace(parts) if len(parts) > 1 else parts[0]
        self.increment = firedrake.Function(self.space, name="increment")
        self.history = [firedrake.Function(self.space, name=f"history_{level}") for level in range(levels)]
        self.fields = dict(zip(spaces, Values(self.increment).fields, strict=True))
        self.change, self.start = self.parts(self.increment), self.parts(self.history[0])
        self.test = self.parts(firedrake.TestFunction(self.space))
        self.prescribed: list[Prescribed] = []

    @property
    def gauss_points(self) -> np.ndarray:
        """(points, dimension): where a property given by `Points` has its values, in that order."""
        return self.gauss().order[0]

    def gauss(self) -> GaussPoints:
        """The material's points on this rank."""
        if self.skeleton is None:
            raise InputError("A model of rigid rock has no stress and no Gauss points. Give it a material.")
        return self.skeleton.operator.points

    def parts(self, whole: Any) -> dict[str, Expr]:
        """Each field's share of a function or an argument on the model's space."""
        return dict(zip(self.spaces, ufl.split(whole) if len(self.spaces) > 1 else [whole], strict=True))

    def advance(self, interval: Interval) -> np.ndarray:
        """The weights that give the next history from this one and, in the last column, the increment."""
        return np.ones((1, 2))

    def jumps(self, start: float) -> list[float]:
        """The times at which a load jumps and the scheme gains from a sudden step."""
        return []

    def initial_fields(self) -> np.ndarray:
        """The fields at the start."""
        return np.zeros(Values(self.increment).size)

    def check(self, intervals: Sequence[Interval]) -> None:
        """Refuse steps for which the equations have no solution."""

    def check_state(self) -> None:
        """Raise a `SolverError` if the solution in the model's functions makes no physical sense."""

    def place_of_largest(self, values: np.ndarray) -> tuple[float, str]:
        """The largest of one value for each owned cell, over all ranks, and that cell's centre in words."""
        own = [(values[cell], self.mesh.cell_numbers[cell]) for cell in np.argsort(values)[-1:]]
        value, number = max(pair for pairs in self.mesh.comm.allgather(own) for pair in pairs)
        return value, f"({', '.join(f'{coordinate:.6g}' for coordinate in self.mesh.cell_centers[number])})"

    def fixed_stress(self, tangent: firedrake.Function) -> ufl.Form | None:
        """What the Jacobian's diagonal would gain if the rock deformed under a fixed mean stress."""
        return None

    def _refuse(self, boundaries: Boundaries, known: tuple[type[Condition], ...]) -> None:
        for key, _, condition in conditions(self.mesh, boundaries, (Condition,)):
            if not isinstance(condition, known):
                raise InputError(f"{key} does not apply to a model of type {type(self).__name__}. Remove it.")
