"""Prints a TSFC kernel as a C function.

TSFC has already put its statements in order. Loopy would check and schedule them again, which takes about as
long as all the rest of compiling: see `python -m benchmarks own_code`.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import loopy
import numpy as np
import pymbolic.primitives as symbolic

_TYPES = {"float64": "double", "int8": "int8_t", "int32": "int32_t", "int64": "int64_t", "uint32": "uint32_t"}
_SAME_IN_C = ("pow", "sqrt", "exp", "log", "erf", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "tanh")
_FUNCTIONS = {"abs": "fabs", "min": "fmin", "max": "fmax", "bessel_jn": "jn", "bessel_yn": "yn"}
_FUNCTIONS |= {name: name for name in _SAME_IN_C}
_JOINS = {symbolic.Sum: " + ", symbolic.Product: " * ", symbolic.LogicalAnd: " && ", symbolic.LogicalOr: " || "}


class UnsupportedError(Exception):
    """The kernel has something that only loopy and PyOP2 can print."""


def c_type(dtype: Any) -> str:
    """The C name of a NumPy or loopy type."""
    name = np.dtype(getattr(dtype, "numpy_dtype", dtype)).name
    if name not in _TYPES:
        raise UnsupportedError(name)
    return _TYPES[name]


def c_function(kernel: loopy.LoopKernel, name: str) -> str:
    """The definition of `static void name(...)`, whose arguments are flat arrays. It writes only to the first."""
    parameters = [
        f"{'const ' if number else ''}{c_type(argument.dtype)} *restrict {argument.name}"
        for number, argument in enumerate(kernel.args)
    ]
    # The other instructions do nothing, or time the kernel.
    assignments = [item for item in kernel.instructions if not isinstance(item, loopy.CInstruction)]
    body = [*map(_declaration, kernel.temporary_variables.values()), *_Printer(kernel).block(assignments, frozenset())]
    return "\n".join([f"static void {name}({', '.join(parameters)})", "{", *body, "}"])


def _declaration(variable: Any) -> str:
    declared = f"{c_type(variable.dtype)} {variable.name}{''.join(f'[{size}]' for size in variable.shape)}"
    if variable.initializer is None:
        return f"{declared};"
    return f"static const {declared} = {_table(variable.initializer)};"


def _table(values: np.ndarray) -> str:
    return f"{{{', '.join(map(_table, values))}}}" if np.ndim(values) else c_number(values.item())


def c_number(value: float) -> str:
    """A literal."""
    return {"nan": "NAN", "inf": "INFINITY", "-inf": "-INFINITY"}.get(repr(value), repr(value))


class _Printer:
    def __init__(self, kernel: loopy.LoopKernel) -> None:
        self._shapes = {argument.name: argument.shape for argument in kernel.args}
        # TSFC gives each loop a counter of its own, which runs from zero.
        self._extents: Mapping[str, int] = {
            name: domain.dim_max_val(place).to_python() + 1
            for domain in kernel.domains
            for name, (_, place) in domain.get_var_dict().items()
        }

    def block(self, assignments: Sequence[loopy.InstructionBase], open_loops: frozenset[str]) -> Iterator[str]:
        """The statements, each within those of its loops that are not yet open."""
        lasts = {name: place for place, item in enumerate(assignments) for name in item.within_inames}
        firsts = {name: place for place, item in reversed(list(enumerate(assignments))) for name in item.within_inames}
        order = {name: place for place, name in enumerate(self._extents)}

        def outermost(item: loopy.InstructionBase) -> str | None:
            waiting = item.within_inames - open_loops
            return min(waiting, key=lambda name: (firsts[name], -lasts[name], order[name]), default=None)

        for counter, inside in groupby(assignments, outermost):
            if counter is None:
                yield from map(self._statement, inside)
            else:
                yield f"for (int {counter} = 0; {counter} < {self._extents[counter]}; {counter}++) {{"
                yield from self.block(list(inside), open_loops | {counter})
                yield "}"

    def _statement(self, item: loopy.InstructionBase) -> str:
        if not isinstance(item, loopy.Assignment) or item.predicates:
            raise UnsupportedError(type(item).__name__)
        return f"{self._text(item.assignee)} = {self._text(item.expression)};"

    def _text(self, node: Any) -> str:
        text = self._text
        if isinstance(node, symbolic.Variable):
            return node.name
        if type(node) in _JOINS:
            return f"({_JOINS[type(node)].join(map(text, node.children))})"
        match node:
            case symbolic.Subscript():
                return self._entry(str(node.aggregate), [text(index) for index in node.index_tuple])
            case int() | float() | np.integer() | np.ndarray():
                return f"({c_number(np.asarray(node).item())})"
            case symbolic.Quotient():
                return f"((double){text(node.numerator)} / {text(node.denominator)})"
            case symbolic.FloorDiv():
                return f"({text(node.numerator)} / {text(node.denominator)})"
            case symbolic.Remainder():
                return f"({text(node.numerator)} % {text(node.denominator)})"
            case symbolic.Comparison():
                return f"({text(node.left)} {node.operator} {text(node.right)})"
            case symbolic.LogicalNot():
                return f"(!{text(node.child)})"
            case symbolic.If():
                return f"({text(node.condition)} ? {text(node.then)} : {text(node.else_)})"
            case loopy.TypeCast():
                return f"(({c_type(node.type)}){text(node.child)})"
            case symbolic.Call() if str(node.function) in _FUNCTIONS:
                return f"{_FUNCTIONS[str(node.function)]}({', '.join(map(text, node.parameters))})"
        raise UnsupportedError(type(node).__name__)

    def _entry(self, name: str, indices: list[str]) -> str:
        if name not in self._shapes:
            return name + "".join(f"[{index}]" for index in indices)
        flat = indices[0] if indices else "0"
        for size, index in zip(self._shapes[name][1:], indices[1:], strict=True):
            flat = f"({flat}) * {size} + {index}"
        return f"{name}[{flat}]"
