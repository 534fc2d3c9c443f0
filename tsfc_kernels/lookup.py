"""Adds to UFL and TSFC the one operation that tables need: to read an array at a computed place."""

import firedrake
import gem
import loopy
import numpy as np
import pymbolic.primitives as symbolic
import tsfc.loopy
import tsfc.ufl2gem
import ufl
from ufl.algorithms import apply_derivatives, estimate_degrees
from ufl.algorithms.transformer import Transformer
from ufl.core.expr import Expr
from ufl.core.operator import Operator
from ufl.core.ufl_type import ufl_type
from ufl.corealg.multifunction import MultiFunction


@ufl_type(is_scalar=True, num_ops=3)
class TableEntry(Operator):
    """Its operands are a table's first entry, a place, and the table's last place."""

    __slots__ = ()

    def __init__(self, first: Expr, place: Expr, last: Expr) -> None:
        super().__init__((first, place, last))

    def __str__(self) -> str:
        return "table_entry({}, {}, {})".format(*self.ufl_operands)


def lookup(table: firedrake.Constant, place: Expr) -> Expr:
    """The entry of a flat `table` at `place`, which is rounded down and kept within the table. It has no slope."""
    return TableEntry(table[0], ufl.as_ufl(place), ufl.as_ufl(table.ufl_shape[0] - 1))


def _no_slope(rules: apply_derivatives.GenericDerivativeRuleset, entry: TableEntry) -> Expr:
    return rules.independent_operator(entry)


def _to_gem(_: object, __: TableEntry, first: gem.Node, place: gem.Node, last: gem.Node) -> gem.Node:
    """What is used twice gets a variable of its own. PyOP2 would misread a kernel's argument within an index."""
    place = gem.MaxValue(place, gem.Literal(0.0))
    return gem.MathFunction("table_entry", first, place, place, last)


def _to_loopy(call: gem.MathFunction, context: object) -> object:
    if call.name != "table_entry":
        return _other_functions(call, context)
    first, place, _, last = call.children
    whole = loopy.TypeCast(np.int32, tsfc.loopy.expression(place, context))
    # The limits act on the integer, since an iterate that has blown up may hold NaN.
    end = int(last.value)
    capped = symbolic.If(symbolic.Comparison(whole, "<", end), whole, end)
    within = symbolic.If(symbolic.Comparison(whole, ">", 0), capped, 0)
    return symbolic.Subscript(tsfc.loopy.expression(first, context).aggregate, (within,))


def _not_affine(_: object, cast: loopy.TypeCast) -> None:
    raise TypeError(f"{cast} is not affine")


vars(apply_derivatives.GenericDerivativeRuleset)["process"].register(TableEntry)(_no_slope)
estimate_degrees.SumDegreeEstimator.table_entry = lambda *_: 0
tsfc.ufl2gem.Mixin.table_entry = _to_gem
loopy.symbolic.PwAffEvaluationMapper.map_type_cast = _not_affine  # type: ignore[attr-defined]
_other_functions = tsfc.loopy._expression.dispatch(gem.MathFunction)
tsfc.loopy._expression.register(gem.MathFunction)(_to_loopy)
# These list a handler for each type that existed when they were first used.
MultiFunction._handlers_cache.clear()
Transformer._handlers_cache.clear()
