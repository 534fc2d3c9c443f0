"""A model's fields, with all that the time loop and the solvers need to know of them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr


class Block(NamedTuple):
    """A block of a PETSc field split. Blocks are solved by rising `order`, and their `kind` picks the recipe.

    `balance` names what its equations conserve, for messages.
    """

    order: int
    name: str
    kind: Literal["elastic", "diffusive", "local", "transport", "two-stage"]
    balance: str = "fluid"


class Limiter(NamedTuple):
    """Keeps a field between `low` and `high`, and each Newton correction of it within `max_change`."""

    low: float
    high: float
    max_change: float


@dataclass(frozen=True)
class Field:
    """One field that a model solves for.

    Attributes:
        space: Its function space.
        unit: Its SI unit.
        block: Where a field split solves for it.
        initial: Gives its owned values at rest; by default zero.
        limiter: For a field that Newton's method must keep in a range.
        reach: For any other, gives the most that one of its corrections may be.
        smooth_modes: Gives the owned values of the shapes that multigrid must keep; by default a constant.
        groups: For a field that has one value for each group of cells: gives each owned cell's group, or -1.
            Such a field comes last.
        is_shown: False for a field that only serves the method, and stays out of the output.
        is_judged_alone: Whether its equation's units are its own, so that its error is held against itself.
    """

    space: WithGeometry
    unit: str
    block: Block
    initial: Callable[[], np.ndarray] | None = None
    limiter: Limiter | None = None
    smooth_modes: Callable[[], Iterable[np.ndarray]] | None = None
    groups: Callable[[], np.ndarray] | None = None
    is_shown: bool = True
    is_judged_alone: bool = False
    reach: Callable[[], float] | None = None

    @property
    def degree(self) -> int:
        """Zero for a field with one value in each cell."""
        return int(self.space.ufl_element().degree())


class Variable(NamedTuple):
    """Something that sensors can read: its `change` since rest at a step's end in UFL, and its value `at_rest`.

    The value at rest is one number, or one for each well.
    """

    change: Expr
    at_rest: float | Mapping[str, float] = 0.0
