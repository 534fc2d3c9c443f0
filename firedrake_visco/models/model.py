"""What every model declares: its fields, its geometry, the terms of one step's residual, and what sensors can read."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import firedrake
import numpy as np
import torch
import ufl
from ufl.core.expr import Expr

from firedrake_visco.conditions import Boundaries, Load, conditions
from firedrake_visco.errors import InputError
from firedrake_visco.geometry.geometry import geometry_of
from firedrake_visco.geometry.sites import GaussPoints
from firedrake_visco.history import Interval
from firedrake_visco.meshes.mesh import Mesh
from firedrake_visco.models.constraints import Constraints
from firedrake_visco.models.fields import Field, Variable
from firedrake_visco.models.inputs import Inputs
from firedrake_visco.models.stress import StressOperator
from firedrake_visco.observables import OBSERVABLES, Observable
from tsfc_kernels import Values


class WellCells(NamedTuple):
    """A well's one or two `ends`, datum first, and its `cells` among those that this rank owns."""

    ends: np.ndarray
    cells: np.ndarray


class Model:
    """The unknown of a step is the `increment` of the fields since the step's start.

    Args:
        mesh: The mesh, which names the geometry.
        fields: The unknowns by name, in the order of the mixed space.
        levels: How many vectors `history` has: the fields at a step's start, then whatever the rule in time keeps.

    Attributes:
        slices: Where each field lies in a flat vector of the owned degrees of freedom.
        start, change, end, test: Each field in UFL, by name.
        terms: The named parts of the residual.
        variables: What sensors can read besides the fields.
        operator, stress, strain_increment: The laws at the Gauss points, and their output and input in the terms.
        wells: Where each well is.
    """

    operator: StressOperator | None = None
    stress: Expr
    strain_increment: Expr
    # False where the Jacobian is symmetric only by chance, as at rest, and is then no fit for Cholesky.
    can_be_symmetric = True

    def __init__(self, mesh: Mesh, fields: Mapping[str, Field], levels: int = 1) -> None:
        self.mesh = mesh
        self.geometry = geometry_of(mesh)
        self.fields = dict(fields)
        self.inputs = Inputs(self.geometry)
        spaces = [field.space for field in fields.values()]
        self.space = firedrake.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0]
        self.increment = firedrake.Function(self.space, name="increment")
        self.history = [firedrake.Function(self.space, name=f"history_{level}") for level in range(levels)]
        self.slices = dict(zip(fields, Values(self.increment).fields, strict=True))
        self.start = self.parts(self.history[0])
        self.change = self.parts(self.increment)
        self.end = {name: self.start[name] + self.change[name] for name in fields}
        self.test = self.parts(firedrake.TestFunction(self.space))
        self.constraints = Constraints(self.slices)
        self.terms: dict[str, ufl.Form] = {}
        self.variables: dict[str, Variable] = {}
        self.wells: dict[str, WellCells] = {}
        self._idle: list[str] = []

    @property
    def residual(self) -> ufl.Form:
        """The sum of the terms."""
        return sum(self.terms.values())

    @property
    def observables(self) -> dict[str, Observable]:
        """The quantities that can be measured on this model."""
        return {
            name: observable
            for name, observable in OBSERVABLES.items()
            if observable.signal.variable in self.fields.keys() | self.variables.keys()
            and self.mesh.dimension in observable.dimensions
        }

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        """A position for each boundary and well, for data that name one and give no coordinates."""
        centers = {name: self.mesh.vertices_on(name).mean(axis=0) for name in self.mesh.boundaries}
        return centers | {name: well.ends[0] for name, well in self.wells.items()}

    @property
    def laws(self) -> dict[str, torch.nn.Module]:
        """Each law under its key in a case file: "material", or "materials.REGION"."""
        return {part.key: part.law.material for part in self.operator.parts} if self.operator else {}

    @property
    def gauss_points(self) -> np.ndarray:
        """(points, dimension): where a property given by `Points` has its values, in that order."""
        return self.gauss().order[0]

    def gauss(self) -> GaussPoints:
        """The material's points on this rank."""
        if self.operator is None:
            raise InputError("A model of rigid rock has no stress and no Gauss points. Give it a material.")
        return self.operator.points

    def parts(self, whole: Any) -> dict[str, Expr]:
        """Each field's share of a function or an argument on the model's space."""
        return dict(zip(self.fields, ufl.split(whole) if len(self.fields) > 1 else [whole], strict=True))

    def add_term(self, name: str, form: ufl.Form) -> None:
        """Add `form` to the residual."""
        self.terms[name] = self.terms.get(name, 0) + form

    def add_loads(self, boundaries: Boundaries, acts_on: str, kind: Any = Load) -> None:
        """Add the term of each load of that `kind` on the field that it `acts_on`."""
        for key, name, load in conditions(self.mesh, boundaries, kind):
            if load.acts_on == acts_on:
                self.geometry.check_has_area(key, name)
                self.add_term(key, load.term(self, self.mesh.boundary(name), self.inputs.load(key, load)))

    def refuse_foreign(self, boundaries: Boundaries) -> None:
        """Refuse a condition on a field that this model lacks."""
        for key, _, condition in conditions(self.mesh, boundaries):
            if condition.acts_on not in self.fields:
                raise InputError(f"{key} does not apply to a model of type {type(self).__name__}. Remove it.")

    def note_idle(self, key: str, is_idle: object, reason: str) -> None:
        """If so, have every run warn that something which was given changes nothing."""
        if is_idle:
            self._idle.append(f"{key} has no effect, as {reason}. Remove it.")

    def initial_fields(self) -> np.ndarray:
        """The fields at the start."""
        values = np.zeros(Values(self.increment).size)
        for name, field in self.fields.items():
            if field.initial:
                values[self.slices[name]] = field.initial()
        return values

    def advance(self, interval: Interval) -> np.ndarray:
        """The weights that give the next history from this one and, in the last column, the increment."""
        return np.ones((1, 2))

    def following(self, interval: Interval, last_length: float) -> Interval:
        """A step as the model's rule takes it after one of `last_length`, which is zero at the start."""
        return interval

    def jumps(self, start: float) -> list[float]:
        """The times at which a load jumps and the scheme gains from a sudden step."""
        return []

    def check(self, intervals: list[Interval]) -> None:
        """Refuse steps for which the equations have no solution."""
        self.inputs.check_series(intervals[0].start, intervals[-1].end)

    def check_state(self) -> None:
        """Raise a `SolverError` if the solution in the model's functions makes no physical sense."""

    def warnings(self, times: np.ndarray) -> list[str]:
        """What is doubtful about a run through these times."""
        found = self._idle + self.inputs.series_warnings(times[0], times[-1])
        if count := self.mesh.pieces.max():
            found.append(f"{self.mesh.name} is in {count + 1} pieces that share no face, so none feels the others.")
        return found

    def fixed_stress(self, tangent: firedrake.Function) -> ufl.Form | None:
        """What the Jacobian's diagonal would gain if the rock deformed under a fixed mean stress."""
        return None

    def place_of_largest(self, values: np.ndarray) -> tuple[float, str]:
        """The largest of one value for each owned cell, over all ranks, and that cell's centre in words."""
        own = [(values[cell], self.mesh.cell_numbers[cell]) for cell in np.argsort(values)[-1:]]
        value, number = max(pair for pairs in self.mesh.comm.allgather(own) for pair in pairs)
        return value, f"({', '.join(f'{coordinate:.6g}' for coordinate in self.mesh.cell_centers[number])})"
