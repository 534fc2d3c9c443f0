"""A law's step as compiled code: its equations are traced once, and joined to a solver in C++."""

import ctypes
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from firedrake_visco.common import compiler
from firedrake_visco.common.compiler import start_of
from firedrake_visco.models.materials.native.comparison import CALL, EXPORT, compare_with_pytorch
from firedrake_visco.models.materials.native.graph import Graph
from firedrake_visco.models.materials.native.tracing import nodes_of, symbols

FOLDER = Path(__file__).parent
# Those of a traced function in C++, as `Traced` in `tape.hpp` describes them.
_ARGUMENTS = (
    "const Real *constants, const Real *y, Real *out, int rows, Strided seeds, Real *by_y, Strided by_constants"
)
# For each law, its compiled steps by what they were traced with.
_COMPILED: WeakKeyDictionary[torch.nn.Module, dict[Hashable, tuple[Callable[..., None], str]]] = WeakKeyDictionary()


class Equations(NamedTuple):
    """A step that is implicit in a vector y.

    Attributes:
        evaluate: From one point's strain increment, state, dt and y, the results of the C++ functions by their names.
            Those of "prepare" must not depend on y.
        components, state_size, unknowns: The sizes of a stress, of the state, and of y.
        size: How many of the state's first entries a step changes. They begin with the stress.
        solver: The C++ files that make the function `advance` of `points.hpp` from those functions.
        preamble: C++ that they need besides.
        settings: All else that a trace takes as constant.
        label: What messages call these equations.
        entry: The C++ function to call. It has the arguments of `step` in `points.hpp`.
    """

    evaluate: Callable[[Tensor, Tensor, Tensor, Tensor], dict[str, Tensor]]
    components: int
    state_size: int
    unknowns: int
    size: int
    solver: Sequence[Path]
    preamble: str = ""
    settings: Hashable = ()
    label: str = "the law"
    entry: str = "step"


class Kernel:
    """A law's compiled step, for four or six components. It holds while the law's tensors keep their shapes.

    Attributes:
        values, names: The law's parameters and buffers, and their names.
        are_by_point: Which of those have a row for each point.
        size: As in its `Equations`.
        source: Its C++, which defines the function `step` of `points.hpp`.
    """

    def __init__(self, owner: torch.nn.Module, equations: Equations) -> None:
        parameters = dict(owner.named_parameters())
        named = parameters | dict(owner.named_buffers())
        # Within a step, a property that varies in space is a plain tensor with a row for each point.
        varying = {name for name, value in parameters.items() if type(value) is Tensor and value.ndim > 1}
        shapes = {name: (1, *value.shape[1:]) if name in varying else value.shape for name, value in named.items()}
        self.values = list(named.values())
        self.names = list(named)
        self.are_by_point = [name in varying for name in named]
        self._widths = [math.prod(shape) for shape in shapes.values()]
        at_one_point = {name: value[:1] if name in varying else value for name, value in named.items()}
        self._function, self.source = _compiled(owner, equations, shapes, at_one_point)
        self.size = equations.size

    def __call__(
        self, strain_increment: np.ndarray, state: np.ndarray, dt: np.ndarray, flat: np.ndarray, are_active: list[bool]
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the step changes of the state, as (points, size), and its (points, size, inputs) Jacobian.

        `flat` has the `values` end to end. `are_active` says by which to differentiate: first of the three other
        arguments, and then of the `values`.
        """
        points, components = strain_increment.shape
        widths = (components, state.shape[1], 1, *self._widths)
        are_by_point = (True, True, dt.ndim > 0, *self.are_by_point)
        layout = _layout(points, widths, are_by_point, tuple(are_active))
        data = np.concatenate([strain_increment.ravel(), state.ravel(), dt.ravel(), flat], dtype=float)
        ends = np.empty((points, self.size))
        jacobians = np.empty((points, self.size, len(layout.active)))
        self._function(layout.points, start_of(data), *layout.arguments, start_of(ends), start_of(jacobians))
        return ends, jacobians

    def places(self, points: int, are_active: list[bool]) -> tuple[np.ndarray, np.ndarray]:
        """For each of the active `values`' columns in the Jacobian: its first place in `flat`, and its stride."""
        layout = _layout(points, tuple(self._widths), tuple(self.are_by_point), tuple(are_active))
        return layout.offsets[layout.active], layout.strides[layout.active]


def steps_by_kernel(law: torch.nn.Module) -> bool:
    """Whether a law's `step` is its `kernel`. A subclass may have a step of its own, of which that knows nothing."""
    home = next((kind for kind in type(law).__mro__ if "step" in vars(kind)), object)
    return home.__module__.startswith("firedrake_visco.") and "kernel" in vars(home)


class _Layout:
    """For each number that a point takes, its offset and its stride in the inputs end to end; and the active ones."""

    def __init__(
        self, points: int, widths: tuple[int, ...], are_by_point: tuple[bool, ...], are_active: tuple[bool, ...]
    ) -> None:
        starts = np.cumsum([0, *np.where(are_by_point, points, 1) * widths])
        self.offsets = np.concatenate([start + np.arange(width) for start, width in zip(starts, widths, strict=False)])
        self.strides = np.repeat(np.multiply(widths, are_by_point), widths)
        self.active = np.flatnonzero(np.repeat(are_active, widths))
        # As the C++ takes them.
        self.points = ctypes.c_long(points)
        directions = ctypes.c_long(len(self.active))
        self.arguments = (start_of(self.offsets), start_of(self.strides), directions, start_of(self.active))


_layout = lru_cache(maxsize=64)(_Layout)


def _compiled(
    owner: torch.nn.Module, equations: Equations, shapes: Mapping[str, Sequence[int]], values: dict[str, Tensor]
) -> tuple[Callable[..., None], str]:
    """The function `step` of `points.hpp`, and its source."""
    key = (equations.components, *shapes.items(), equations.settings)
    known = _COMPILED.setdefault(owner, {})
    if key not in known:
        sizes, functions, check = _traced(owner, equations, shapes)
        numbers = [(FOLDER / name).read_text() for name in ("lanes.hpp", "tape.hpp")]
        solver = [path.read_text() for path in (*equations.solver, FOLDER / "points.hpp")]
        source = "\n".join([sizes, *numbers, functions, *solver])
        library = compiler.load(source + check)
        # A rank may have none of the law's points, and then no values to try.
        if all(value.shape == shapes[name] for name, value in values.items()):
            counts = (equations.components, equations.state_size, equations.unknowns)
            compare_with_pytorch(library, partial(_evaluate, owner, equations), counts, values, equations.label)
        function = getattr(library, equations.entry)
        function.restype = None
        known[key] = function, source
    return known[key]


class _Tracer(torch.nn.Module):
    """`functional_call` replaces a module's parameters only while its `forward` runs."""

    def __init__(self, owner: torch.nn.Module) -> None:
        super().__init__()
        self.owner = owner

    def forward(self, call: Callable[..., dict[str, Tensor]], *arguments: Tensor) -> dict[str, Tensor]:
        return call(*arguments)


def _evaluate(
    owner: torch.nn.Module, equations: Equations, values: dict[str, Tensor], *arguments: Tensor
) -> dict[str, Tensor]:
    """The equations' results, with these `values` in place of the law's parameters and buffers."""
    replaced = {f"owner.{name}": value for name, value in values.items()}
    with torch.no_grad():
        return torch.func.functional_call(_Tracer(owner), replaced, (equations.evaluate, *arguments))


def _traced(owner: torch.nn.Module, equations: Equations, shapes: Mapping[str, Sequence[int]]) -> tuple[str, str, str]:
    """The C++ of one law's sizes, of its equations, and of the function by which those are checked."""
    graph = Graph()
    inputs = []
    count = 0
    for shape in [(1, equations.components), (1, equations.state_size), (1, 1), *shapes.values()]:
        inputs.append(symbols(graph, "inputs", count, shape))
        count += math.prod(shape)
    unknowns = symbols(graph, "y", 0, (1, equations.unknowns))
    results = _evaluate(owner, equations, dict(zip(shapes, inputs[3:], strict=True)), *inputs[:3], unknowns)
    outputs = {name: nodes_of(graph, result).ravel().tolist() for name, result in results.items()}
    prepared = outputs.pop("prepare")

    # What does not change with y is computed once in a step, and follows the results of `prepare`.
    given = [node for item in inputs for node in item.nodes.ravel().tolist()]
    y = unknowns.nodes.ravel().tolist()
    constants = graph.loop_invariants([node for nodes in outputs.values() for node in nodes], graph.depending_on(y))
    strained = graph.depending_on(given[: equations.components])
    # For each of the prepared results, and then for the constants together.
    follows_strain = [*(node in strained for node in prepared), not strained.isdisjoint(constants)]
    sizes = f"""constexpr int COMPONENTS = {equations.components}, SIZE = {equations.size}, INPUTS = {count};
constexpr int PREPARED = {len(prepared)}, CONSTANTS = {len(constants)};
constexpr bool FOLLOWS_STRAIN[] = {{{", ".join(str(int(item)) for item in follows_strain)}}};
{equations.preamble}"""
    functions = [_function(graph, "prepare", prepared + constants, given, [])]
    functions += [_function(graph, name, nodes, y, constants) for name, nodes in outputs.items()]
    check = EXPORT.format(unknowns=equations.unknowns, calls=" ".join(map(CALL.format, outputs)))
    return sizes, "\n".join(functions), check


def _function(graph: Graph, name: str, outputs: list[int], arguments: list[int], constants: list[int]) -> str:
    """The C++ of a `Traced` of that name."""
    body = graph.function(outputs, arguments, constants)
    return f"""__attribute__((noinline)) static void {name}_code({_ARGUMENTS}) {{
{body}
}}
constexpr Traced<{len(arguments)}, {len(outputs)}> {name} = {{{name}_code}};"""
