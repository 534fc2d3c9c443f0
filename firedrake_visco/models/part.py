"""A model is a list of parts. Each states its fields and its terms, and checks what it knows about."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from firedrake_visco.common.history import Interval
from firedrake_visco.models.fields import Field
from firedrake_visco.models.geometry.geometry import Measure
from firedrake_visco.models.meshes.mesh import Mesh

if TYPE_CHECKING:
    from firedrake_visco.models.flow.pores import Fluid
    from firedrake_visco.models.model import Model


class Part:
    """One balance, such as that of momentum. Every method is optional.

    A model asks all its parts for their `fields`, then lets each `declare`, and then has each `add_terms`.
    """

    model: "Model"

    def fields(self, mesh: Mesh) -> dict[str, Field]:
        """What it solves for, by name."""
        return {}

    def declare(self) -> None:
        """Make its inputs and constraints, and give the model what other parts read."""

    def add_terms(self) -> None:
        """Add to the model's residual."""

    def check(self, intervals: list[Interval]) -> None:
        """Refuse steps for which its equations have no solution."""

    def check_state(self) -> None:
        """Raise a `SolverError` if the solution in the model's functions makes no physical sense."""

    def mend(self, fields: np.ndarray) -> np.ndarray | None:
        """A change of these `fields` from which Newton's method can go on, if it could not from them."""
        return None

    def review(self, fields: np.ndarray, interval: Interval) -> dict[str, str]:
        """What is doubtful about the `fields` at a step's end: a warning for each kind of fault, by its name."""
        return {}

    def check_own_term(self, name: str, form: ufl.Form) -> None:
        """Refuse a user's term that its scheme would get wrong."""

    def warnings(self, times: np.ndarray) -> list[str]:
        """What is doubtful about a run through these times."""
        return []

    def likely_cause_of_failure(self) -> str:
        """A sentence to follow the message of a step that has failed, if it can suggest one."""
        return ""

    def allows_sudden_steps(self) -> bool:
        """Whether its scheme gains from a step of next to no length wherever a load jumps."""
        return True

    def fixed_stress(self, tangent: Expr) -> ufl.Form | None:
        """What the Jacobian's diagonal would gain if rock with that `tangent` deformed under a fixed mean stress."""
        return None


class Expansion(NamedTuple):
    """How the grains swell with one `field`: the linear strain that takes no stress, for each unit of its rise."""

    field: str
    at_rest: Expr
    coefficient: Expr

    def rise(self, fields: Mapping[str, Expr]) -> Expr:
        """That of the field since rest."""
        return fields[self.field] - self.at_rest


class Inlet(NamedTuple):
    """A fluid enters at `rate` for each unit of `measure`, through the side or the wells under the case's `key`."""

    key: str
    rate: Expr
    measure: Measure


@dataclass
class Stream:
    """How one pore fluid moves, for what it carries along.

    Attributes:
        key: The fluid's in a case file.
        fluid: Its properties.
        is_resident: Whether it fills the pores at rest.
        volume: Its share of the rock's volume.
        flux: From the "+" cell to the "-" cell, in m/s, for each unit of the measure `faces`.
        inlets: Where it enters, or leaves if the rate is negative.
        amount, density: What a unit of rock holds of it, in m³ at that density. By default its volume and its own.
        enthalpy: For a real fluid: that of a unit of its amount in J, from the fields.
        work: For a real fluid: its volume times the step's rise of its pressure.
    """

    key: str
    fluid: "Fluid"
    is_resident: bool
    volume: Expr
    flux: Expr
    faces: Measure
    inlets: list[Inlet] = field(default_factory=list)
    amount: Expr | None = None
    density: float | None = None
    enthalpy: Callable[[Mapping[str, Expr]], Expr] | None = None
    work: Expr = 0
