"""The one contract that every law keeps, built in or a user's own.

A law is a `torch.nn.Module` with the method

    step(strain_increment, state, dt) -> (stress, state)

on tensors of (points, components) and (points, state size). A state of zeros is rest. It may add:

    linearity                 "linear" in the strain and the state; "affine", which is linear in the new
                              strain alone; or "nonlinear", the default
    state_size(components)    the default is `components`
    elastic_stress(strain)    the response with no time to flow; the default is a step of zero length
"""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor

from firedrake_visco.errors import InputError

Linearity = Literal["linear", "affine", "nonlinear"]


class PointLaw(torch.nn.Module):
    """A law at `count` points, with the contract's defaults filled in.

    `entries` gives, for each property that varies in space, which of its entries each point takes.
    """

    def __init__(self, material: Any, components: int, count: int, entries: Mapping[str, Tensor] | None = None) -> None:
        super().__init__()
        if not isinstance(material, torch.nn.Module) or not hasattr(material, "step"):
            raise InputError("A material must be a torch.nn.Module with step(strain_increment, state, dt).")
        self.material: Any = material.double()
        self.components = components
        self.count = count
        self.entries = entries or {}
        self.linearity: Linearity = getattr(material, "linearity", "nonlinear")
        self.state_size: int = getattr(material, "state_size", lambda size: size)(components)
        if self.linearity not in ("linear", "affine", "nonlinear"):
            raise InputError(f'linearity is "{self.linearity}", not "linear", "affine" or "nonlinear".')

    def step(self, strain_increment: Tensor, state: Tensor, dt: float | Tensor) -> tuple[Tensor, Tensor]:
        """The law's own step."""
        return self._spread(lambda: self.material.step(strain_increment, state, dt))

    def matrices(self, dt: float | Tensor) -> Tensor:
        """A linear law's step as (points, size, size), from strain increment and state to stress and state."""

        def column(unit: Tensor) -> Tensor:
            strain, state = unit.expand(self.count, -1).split([self.components, self.state_size], dim=1)
            return torch.cat(self.step(strain, state, dt), dim=1)

        return torch.vmap(column, out_dims=2)(self.identity(self.components + self.state_size))

    def elastic_stiffness(self) -> Tensor:
        """The stiffness with no time to flow, as (points, components, components)."""
        return torch.stack([self.elastic_stress(unit) for unit in self.identity(self.components)], dim=2)

    def elastic_stress(self, strain: Tensor) -> Tensor:
        """Each point's response to its strain, or to the same (components,) one, with no time to flow."""
        strain = strain.expand(self.count, -1)
        if hasattr(self.material, "elastic_stress"):
            return self._spread(lambda: self.material.elastic_stress(strain))
        return self.step(strain, strain.new_zeros(self.count, self.state_size), 0.0)[0]

    def identity(self, size: int) -> Tensor:
        """An identity matrix on the law's device."""
        device = next((parameter.device for parameter in self.parameters()), None)
        return torch.eye(size, dtype=torch.float64, device=device)

    def check(self) -> None:
        """Try a step, so that a law that breaks the contract fails before any long work."""
        name = type(self.material).__name__
        shapes = [(self.count, self.components), (self.count, self.state_size)]
        strain, state = (self.identity(1).new_zeros(shape) for shape in shapes)
        with torch.no_grad():
            found = [tuple(part.shape) for part in self.step(strain, state, 1.0)]
        if found != shapes:
            raise InputError(f"{name}.step must return a stress and a state of shapes {shapes}, not {found}.")

    def forward(self, call: Callable[[], Any]) -> Any:
        """Run `call`. This is the door through which `functional_call` swaps the properties."""
        return call()

    def _spread(self, call: Callable[[], Any]) -> Any:
        if not self.entries:
            return call()
        spread = {}
        for name, entries in self.entries.items():
            values = self.material.get_parameter(name)[entries]
            spread[f"material.{name}"] = values if values.ndim > 1 else values[:, None]
        return torch.func.functional_call(self, spread, (call,))
