"""Steps a law in series. Its equations are traced once, and compiled with the integrator of the two C++ files here."""

import ctypes
import math
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from firedrake_visco import compiler
from firedrake_visco.autograd import to_array
from firedrake_visco.materials.native.graph import Graph
from firedrake_visco.materials.native.tracing import nodes_of, symbols
from firedrake_visco.materials.series.compaction import Preconsolidation
from firedrake_visco.materials.series.system import System

# Simple shear is worked out as the last of four components.
SHEAR_COMPONENTS = 4

_FOLDER = Path(__file__).parent
# For each law, its compiled steps by what they were traced with.
_COMPILED: WeakKeyDictionary[torch.nn.Module, dict[Any, Any]] = WeakKeyDictionary()


def state_size(mechanisms: Sequence[Any], components: int) -> int:
    """The stress, the mechanisms' variables, and the stress at rest."""
    components = max(components, SHEAR_COMPONENTS)
    return 2 * components + sum(item.variable_count(components) for item in mechanisms)


def initial_state(mechanisms: Sequence[Any], stress: Tensor) -> Tensor:
    """The variables count from rest."""
    count = state_size(mechanisms, stress.shape[-1]) - 2 * stress.shape[-1]
    return torch.cat([stress, stress.new_zeros(len(stress), count), stress], dim=-1)


def integrate(
    owner: torch.nn.Module, mechanisms: Sequence[Any], strain_increment: Tensor, state: Tensor, dt: float | Tensor
) -> tuple[Tensor, Tensor]:
    """The stress and the state after a step, with their first derivatives on PyTorch's graph.

    Args:
        owner: A law in series, or one that has such a law as its `classical`. It holds all the parameters.
        mechanisms: What flows or yields.
        strain_increment: (points, components).
        state: (points, state size).
        dt: A number, or (points, 1).
    """
    components = strain_increment.shape[-1]
    if components == 1:
        tensor = torch.nn.functional.pad(strain_increment / math.sqrt(2), (SHEAR_COMPONENTS - 1, 0))
        stress, state = integrate(owner, mechanisms, tensor, state, dt)
        return stress[:, -1:] / math.sqrt(2), state

    kernel = Kernel(owner, mechanisms, components)
    lengths = dt if isinstance(dt, Tensor) else state.new_tensor(dt)
    inputs = [strain_increment, state, lengths, *kernel.values]
    are_active = [item.requires_grad and torch.is_grad_enabled() for item in inputs]
    arrays = [to_array(item) for item in inputs]
    flat = np.concatenate([item.ravel() for item in arrays[3:]])
    values, jacobians = kernel(arrays[0], arrays[1], arrays[2], flat, are_active)

    end = torch.from_numpy(values).to(state.device)
    are_by_point = [True, True, lengths.ndim > 0, *kernel.are_by_point]
    columns = [
        item.flatten(1) if is_by_point else item.reshape(1, -1).expand(len(state), -1)
        for item, is_by_point, is_active in zip(inputs, are_by_point, are_active, strict=True)
        if is_active
    ]
    if columns:
        joined = torch.cat(columns, dim=1)
        # These changes are zero, and have the inputs' derivatives. An infinite viscosity must give zero too.
        changes = (joined - joined.detach()).nan_to_num()
        end = end + torch.bmm(torch.from_numpy(jacobians).to(state.device), changes[..., None])[..., 0]
    return end[:, :components], torch.cat([end, state[:, -components:]], dim=-1)


class Kernel:
    """A law's compiled step, for four or six components. It holds while the law's tensors keep their shapes.

    Attributes:
        values: The law's parameters and buffers.
        are_by_point: Which of those have a row for each point.
    """

    def __init__(self, owner: torch.nn.Module, mechanisms: Sequence[Any], components: int) -> None:
        parameters = dict(owner.named_parameters())
        named = parameters | dict(owner.named_buffers())
        # Within a step, a property that varies in space is a plain tensor with a row for each point.
        varying = {name for name, value in parameters.items() if type(value) is Tensor and value.ndim > 1}
        shapes = {name: (1, *value.shape[1:]) if name in varying else value.shape for name, value in named.items()}
        self.values = list(named.values())
        self.are_by_point = [name in varying for name in named]
        self._widths = [math.prod(shape) for shape in shapes.values()]
        self._function = _compiled(owner, mechanisms, components, shapes)

    def __call__(
        self, strain_increment: np.ndarray, state: np.ndarray, dt: np.ndarray, flat: np.ndarray, are_active: list[bool]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next state without the stress at rest, as (points, size), and its (points, size, inputs) Jacobian.

        `flat` has the `values` end to end. `are_active` says by which to differentiate: first of the three other
        arguments, and then of the `values`.
        """
        points, components = strain_increment.shape
        widths = (components, state.shape[1], 1, *self._widths)
        are_by_point = (True, True, dt.ndim > 0, *self.are_by_point)
        offsets, strides, active = _layout(points, widths, are_by_point, tuple(are_active))
        data = np.concatenate([strain_increment.ravel(), state.ravel(), dt.ravel(), flat], dtype=float)
        ends = np.empty((points, state.shape[1] - components))
        jacobians = np.empty((*ends.shape, len(active)))
        pointers = [array.ctypes.data for array in (data, offsets, strides, active, ends, jacobians)]
        self._function(points, *pointers[:3], len(active), *pointers[3:])
        return ends, jacobians

    def places(self, points: int, are_active: list[bool]) -> tuple[np.ndarray, np.ndarray]:
        """For each of the active `values`' columns in the Jacobian: its first place in `flat`, and its stride."""
        offsets, strides, active = _layout(points, tuple(self._widths), tuple(self.are_by_point), tuple(are_active))
        return offsets[active], strides[active]


@lru_cache(maxsize=64)
def _layout(
    points: int, widths: tuple[int, ...], are_by_point: tuple[bool, ...], are_active: tuple[bool, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each number that a point takes, its offset and its stride in the inputs end to end; and the active ones."""
    starts = np.cumsum([0, *np.where(are_by_point, points, 1) * widths])
    offsets = np.concatenate([start + np.arange(width) for start, width in zip(starts, widths, strict=False)])
    strides = np.repeat(np.multiply(widths, are_by_point), widths)
    return offsets, strides, np.flatnonzero(np.repeat(are_active, widths))


def _compiled(owner: torch.nn.Module, mechanisms: Sequence[Any], components: int, shapes: dict[str, Any]) -> Any:
    key = (components, *shapes.items(), *map(_settings, mechanisms))
    known = _COMPILED.setdefault(owner, {})
    if key not in known:
        headers = [_FOLDER.parent / "native" / "dual.hpp", _FOLDER / "radau.hpp", _FOLDER / "substeps.hpp"]
        dual, radau, substeps = (path.read_text() for path in headers)
        traced = _traced(owner, mechanisms, components, shapes)
        function = compiler.load("\n".join([dual, traced, radau, substeps])).step
        function.argtypes = [ctypes.c_long, *[ctypes.c_void_p] * 3] * 2
        function.restype = None
        known[key] = function
    return known[key]


def _settings(mechanism: torch.nn.Module) -> tuple[Any, ...]:
    """A mechanism's type and its plain numbers, which a trace takes as constants."""
    values = vars(mechanism).values()
    tensors = (to_array(value).tobytes() for value in values if isinstance(value, Tensor))
    return (type(mechanism), *(value for value in values if isinstance(value, int | float | str)), *tensors)


class _Tracer(torch.nn.Module):
    """`functional_call` replaces a module's parameters only while its `forward` runs."""

    def __init__(self, owner: torch.nn.Module, mechanisms: Sequence[Any]) -> None:
        super().__init__()
        self.owner = owner
        self._mechanisms = tuple(mechanisms)

    def forward(self, strain_increment: Tensor, state: Tensor, dt: Tensor, values: Tensor) -> list[Tensor]:
        """What the C++ calls `prepared`, without the constants; the rate at y = `values`; and the return map there."""
        components = strain_increment.shape[-1]
        stress, variables, at_rest = state.split([components, values.shape[-1] - components, components], dim=-1)
        system = System(getattr(self.owner, "classical", self.owner), self._mechanisms, at_rest)
        start = [stress / system.stiffness, variables]
        drive = [system.spring(strain_increment), torch.zeros_like(variables)]
        prepared = torch.cat([*start, *drive, dt, system.stiffness.reshape(1, 1)], dim=1)
        return [prepared, system.rate(values), system.return_map(values)]


def _traced(owner: torch.nn.Module, mechanisms: Sequence[Any], components: int, shapes: dict[str, Any]) -> str:
    """The C++ of one law's sizes and equations."""
    graph = Graph()
    size = state_size(mechanisms, components) - components
    inputs = []
    count = 0
    for shape in [(1, components), (1, size + components), (1, 1), *shapes.values()]:
        inputs.append(symbols(graph, "inputs", count, shape))
        count += math.prod(shape)
    values = symbols(graph, "y", 0, (1, size))
    replaced: dict[str, Any] = {f"owner.{name}": symbol for name, symbol in zip(shapes, inputs[3:], strict=True)}
    with torch.no_grad():
        results = torch.func.functional_call(_Tracer(owner, mechanisms), replaced, (*inputs[:3], values))
    prepared, rate, returned = (nodes_of(graph, result).ravel().tolist() for result in results)

    # What does not change with y is computed once in a step.
    constants = graph.frontier(rate + returned, graph.depending_on(values.nodes.ravel().tolist()))
    given = {node: f"constants[{place}]" for place, node in enumerate(constants)}
    yielding = [isinstance(item, Preconsolidation) for item in mechanisms]
    arguments = "const Dual *constants, const Dual *y, Dual *out"
    return f"""
constexpr int COMPONENTS = {components}, SIZE = {size}, INPUTS = {count}, CONSTANTS = {len(constants)};
constexpr bool FLOWS = {int(not all(yielding))}, YIELDS = {int(any(yielding))};
__attribute__((noinline)) void prepare(const Dual *inputs, Dual *out) {{ {graph.statements(prepared + constants, {})} }}
__attribute__((noinline)) void rate({arguments}) {{ {graph.statements(rate, given)} }}
__attribute__((noinline)) void return_map({arguments}) {{ {graph.statements(returned, given)} }}
"""
