"""Turns an integrand that reads one value in each cell into C, as one coefficient for each pair of its arguments.

What a face's integrand computes from one of its cells alone is set apart, so that it is computed once for each cell.
"""

from collections.abc import Iterable
from functools import partial, reduce
from itertools import accumulate
from typing import Any, NamedTuple

import firedrake
import numpy as np
import ufl.classes as classes
from ufl.core.expr import Expr

from tsfc_kernels.c_function import UnsupportedError, c_number
from tsfc_kernels.lookup import TableEntry

# Where a value can be computed, besides the sides 0 and 1 of a face.
ANYWHERE = -1
ON_FACE = 2
_SIDES = ("sides[0][{}]", "sides[1][{}]")

_TEMPLATES: dict[type, str] = {
    classes.Division: "{} / {}",
    classes.Power: "power({}, {})",
    classes.Abs: "fabs({})",
    classes.MinValue: "fmin({}, {})",
    classes.MaxValue: "fmax({}, {})",
    classes.Ln: "log({})",
    classes.NotCondition: "!{}",
    classes.AndCondition: "{} && {}",
    classes.OrCondition: "{} || {}",
    **{kind: f"{kind.__name__.lower()}({{}})" for kind in (classes.Sqrt, classes.Exp, classes.Sin, classes.Cos)},
    classes.LT: "{} < {}",
    classes.GT: "{} > {}",
    classes.LE: "{} <= {}",
    classes.GE: "{} >= {}",
    classes.EQ: "{} == {}",
    classes.NE: "{} != {}",
}


class Value(NamedTuple):
    """A node of the graph, and where it is computed."""

    node: int
    where: int


class Slot(NamedTuple):
    """One component of a field of the test function (`number` 0) or the trial function, on one `side` of a face."""

    number: int
    field: int
    component: int
    side: int


# A sum of products of arguments, each with its coefficient. No entry is zero.
Terms = dict[tuple[Slot, ...], Value]


class Graph:
    """Equal nodes are one. Its C reads `data`, the number `cell`, and on a face `point` and `sides`.

    Args:
        dats: The arrays behind `data`, in its order and by their ids. The graph adds those that it reads.
    """

    def __init__(self, dats: dict[int, Any]) -> None:
        self._dats = dats
        # Each node is a template of C and the nodes that fill it.
        self._numbers: dict[tuple[str, tuple[int, ...]], int] = {}
        self._known: dict[tuple, tuple[Expr, Terms]] = {}
        self._zero = self._node("0.0")
        self._one = self._node("1.0")

    def terms(self, integrand: Expr) -> Terms:
        """Raises an `UnsupportedError` for what varies within a cell, other than the position."""
        return self._terms(integrand, (), 0, {})

    def add(self, first: Terms, second: Terms) -> Terms:
        """The sum of two sets of terms."""
        both = {key: self._node("{} + {}", value, second[key]) for key, value in first.items() if key in second}
        return first | second | both

    def reads_geometry(self, terms: Terms) -> bool:
        """Whether they read a position or a normal. Those are in `point`, after its weight."""
        return any("point[" in template for template, _ in self._needed(map(self.on_face, terms.values())).values())

    def on_face(self, value: Value) -> int:
        """The node that has this value in the loop over faces."""
        if value.where not in (0, 1):
            return value.node
        return self._numbers.setdefault((_SIDES[value.where], (value.node,)), len(self._numbers))

    def statements(self, wanted: Iterable[int]) -> tuple[list[str], list[str], int]:
        """Those that fill a cell's `row`, those that define `v<node>` on a face, and the length of a row."""
        of_face = self._needed(wanted)
        stored = sorted({operands[0] for template, operands in of_face.values() if template in _SIDES})

        def statement(number: int, template: str, operands: tuple[int, ...]) -> str:
            names = [stored.index(node) if template in _SIDES else f"v{node}" for node in operands]
            return f"const double v{number} = {template.format(*names)};"

        in_cell = [statement(number, *node) for number, node in self._needed(stored).items()]
        in_cell += [f"row[{place}] = v{node};" for place, node in enumerate(stored)]
        return in_cell, [statement(number, *node) for number, node in of_face.items()], len(stored)

    def _needed(self, wanted: Iterable[int]) -> dict[int, tuple[str, tuple[int, ...]]]:
        """The `wanted` nodes and those that one loop must compute for them, in their order."""
        needed = set(wanted)
        for (template, operands), number in reversed(self._numbers.items()):
            if number in needed and template not in _SIDES:
                needed.update(operands)
        return {number: node for node, number in self._numbers.items() if number in needed}

    def _node(self, template: str, *operands: Value, where: int = ANYWHERE) -> Value:
        places = {where, *(operand.where for operand in operands)} - {ANYWHERE}
        is_mixed = len(places) > 1
        numbers = tuple(self.on_face(operand) if is_mixed else operand.node for operand in operands)
        node = self._numbers.setdefault((template, numbers), len(self._numbers))
        return Value(node, ON_FACE if is_mixed else min(places, default=ANYWHERE))

    def _product(self, first: Value, second: Value) -> Value:
        if self._one in (first, second):
            return second if first == self._one else first
        return self._node("{} * {}", first, second)

    def _terms(self, expression: Expr, component: tuple[int, ...], side: int, indices: dict[int, int]) -> Terms:
        key = (id(expression), component, side, *(indices[index] for index in expression.ufl_free_indices))
        if key not in self._known:
            # The expression is kept, so that no other takes its id.
            self._known[key] = (expression, self._translate(expression, component, side, indices))
        return self._known[key][1]

    def _translate(self, expression: Expr, component: tuple[int, ...], side: int, indices: dict[int, int]) -> Terms:
        operands = expression.ufl_operands
        terms = partial(self._terms, component=component, side=side, indices=indices)

        def scalar(operand: Expr) -> Value:
            return self._terms(operand, component if operand.ufl_shape else (), side, indices).get((), self._zero)

        match expression:
            case classes.Product():
                first, second = map(terms, operands)
                products = (
                    {tuple(sorted(left + right)): self._product(first[left], second[right])}
                    for left in first
                    for right in second
                )
                return reduce(self.add, products, {})
            case classes.Sum():
                return self.add(*map(terms, operands))
            case classes.Indexed():
                chosen = [int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in operands[1]]
                return terms(operands[0], component=tuple(chosen))
            case classes.ComponentTensor():
                bound = {index.count(): value for index, value in zip(operands[1], component, strict=True)}
                return terms(operands[0], component=(), indices=indices | bound)
            case classes.IndexSum():
                bindings = (indices | {expression.index().count(): value} for value in range(expression.dimension()))
                return reduce(self.add, (terms(operands[0], indices=bound) for bound in bindings))
            case classes.ListTensor():
                return terms(operands[component[0]], component=component[1:])
            case classes.Restricted():
                return terms(operands[0], side="+-".index(expression.side()))
            case classes.Conj() | classes.Real():
                return terms(operands[0])
            case classes.Division():
                divisor = scalar(operands[1])
                return {key: self._node("{} / {}", value, divisor) for key, value in terms(operands[0]).items()}
            case classes.Conditional():
                condition = self._terms(operands[0], (), side, indices)[()]
                first, second = map(terms, operands[1:])
                return {
                    key: self._node("{} ? {} : {}", condition, first.get(key, self._zero), second.get(key, self._zero))
                    for key in first | second
                }
            case TableEntry():
                table = self._data(operands[0].ufl_operands[0].dat)
                return {(): self._node(f"table_entry({table}, {{}}, {int(operands[2])})", scalar(operands[1]))}
            case classes.Terminal():
                return self._terminal(expression, component, side)
        if type(expression) not in _TEMPLATES:
            raise UnsupportedError(type(expression).__name__)
        return {(): self._node(_TEMPLATES[type(expression)], *map(scalar, operands))}

    def _terminal(self, terminal: Expr, component: tuple[int, ...], side: int) -> Terms:
        flat = int(np.ravel_multi_index(component, terminal.ufl_shape)) if component else 0
        match terminal:
            case classes.Zero():
                return {}
            case classes.RealValue():
                return {(): self._node(c_number(float(terminal)))}
            case classes.Identity():
                return {(): self._one} if component[0] == component[1] else {}
            case firedrake.Constant():
                return {(): self._node(f"{self._data(terminal.dat)}[{flat}]")}
            case classes.SpatialCoordinate() | classes.FacetNormal():
                is_normal = isinstance(terminal, classes.FacetNormal)
                text = f"{'-' * (is_normal and side)}point[{1 + flat + is_normal * len(terminal)}]"
                return {(): self._node(text, where=ON_FACE)}
            case classes.Argument():
                return {(Slot(terminal.number(), *_field_of(terminal, flat), side),): self._one}
            case firedrake.Function():
                field, flat = _field_of(terminal, flat)
                dat = terminal.subfunctions[field].dat
                return {(): self._node(f"{self._data(dat)}[cell * {dat.cdim} + {flat}]", where=side)}
        raise UnsupportedError(type(terminal).__name__)

    def _data(self, dat: Any) -> str:
        self._dats[id(dat)] = dat
        return f"data[{list(self._dats).index(id(dat))}]"


def _field_of(function: Any, flat: int) -> tuple[int, int]:
    """The field of a mixed function that has this component, and the component within it."""
    spaces = list(function.function_space())
    ends = list(accumulate(space.value_size for space in spaces))
    field = next(number for number, end in enumerate(ends) if flat < end)
    space = spaces[field]
    element = space.ufl_element()
    is_by_cell = element.family() in ("Discontinuous Lagrange", "DQ") and element.degree() == 0
    if not is_by_cell or space.value_size != space.block_size or space.component is not None:
        raise UnsupportedError("a function that varies within a cell")
    return field, flat - ends[field] + space.value_size
