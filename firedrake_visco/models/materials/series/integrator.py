"""Steps a law in series. Its equations are traced once, and compiled with the integrator of the C++ files here."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from firedrake_visco.common.autograd import to_array
from firedrake_visco.models.materials.native.kernel import Equations, Kernel
from firedrake_visco.models.materials.series.system import System
from firedrake_visco.models.materials.series.yielding import Yielding

# Simple shear is worked out as the last of four components.
SHEAR_COMPONENTS = 4

_FOLDER = Path(__file__).parent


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

    kernel = kernel_of(owner, mechanisms, components)
    lengths = dt if isinstance(dt, Tensor) else state.new_tensor(dt)
    inputs = [strain_increment, state, lengths, *kernel.values]
    are_active = [item.requires_grad and torch.is_grad_enabled() for item in inputs]
    arrays = [to_array(item) for item in inputs]
    flat = np.concatenate([item.ravel() for item in arrays[3:]])
    values, jacobians = kernel(arrays[0], arrays[1], arrays[2], flat, are_active)

    end = torch.from_numpy(values)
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
        end = end + torch.bmm(torch.from_numpy(jacobians), changes[..., None])[..., 0]
    return end[:, :components], torch.cat([end, state[:, -components:]], dim=-1)


def kernel_of(owner: torch.nn.Module, mechanisms: Sequence[Any], components: int) -> Kernel:
    """The compiled step, for four or six components. No step changes the stress at rest, which ends the state."""
    whole = state_size(mechanisms, components)
    yielding = [isinstance(item, Yielding) for item in mechanisms]
    equations = Equations(
        evaluate=partial(_equations, getattr(owner, "classical", owner), mechanisms),
        components=components,
        state_size=whole,
        unknowns=whole - components,
        size=whole - components,
        solver=[_FOLDER / f"{name}.hpp" for name in ("algebra", "return_map", "radau", "substeps")],
        preamble=f"constexpr bool FLOWS = {int(not all(yielding))}, YIELDS = {int(any(yielding))};",
        settings=tuple(map(_settings, mechanisms)),
        label=" and ".join(type(item).__name__ for item in mechanisms),
    )
    return Kernel(owner, equations)


def _settings(mechanism: torch.nn.Module) -> tuple[object, ...]:
    """A mechanism's type and its plain numbers, which a trace takes as constants."""
    values = vars(mechanism).values()
    tensors = (to_array(value).tobytes() for value in values if isinstance(value, Tensor))
    return (type(mechanism), *(value for value in values if isinstance(value, int | float | str)), *tensors)


def _equations(
    law: Any, mechanisms: Sequence[Any], strain_increment: Tensor, state: Tensor, dt: Tensor, values: Tensor
) -> dict[str, Tensor]:
    """The start, the drive and dt; and at y = `values` the rate, the yielding and the stress."""
    components = strain_increment.shape[-1]
    stress, variables, at_rest = state.split([components, values.shape[-1] - components, components], dim=-1)
    system = System(law, mechanisms, at_rest)
    start = [system.scaled(stress), variables]
    drive = [system.spring(strain_increment), torch.zeros_like(variables)]
    functions = {"rate": system.rate(values), "yielding": system.yielding(values), "stress": system.stress(values)}
    return {"prepare": torch.cat([*start, *drive, dt], dim=1), **functions}
