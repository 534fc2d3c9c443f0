"""A law is a `torch.nn.Module` with a method `step`, which advances the stress at many points by one time step.

Built-in laws and your own keep this same contract, and PyTorch supplies their derivatives. The
[tutorial](tutorial.md#write-your-own-law) has an example.

Tensors are float64, in SI units and in Mandel notation. Tension is positive. The number of `components` is:

| `components` | Used in | Entries |
|---|---|---|
| 6 | 3D, and a column | xx, yy, zz, √2 xy, √2 yz, √2 xz |
| 4 | Plane strain, and axisymmetry | xx, yy, zz, √2 xy |
| 1 | A lab record, in simple shear | The shear stress, or the engineering shear strain |

| Member | Default | Meaning |
|---|---|---|
| `step(strain_increment, state, dt)` | required | Returns `(stress, state)` at the step's end |
| `state_size(components)` | `components` | How many numbers each point carries from one step to the next |
| `linearity` | found out | `"affine"` if linear in the increment; `"linear"` if in the state too; `"nonlinear"` |
| `reads_fields` | none | A model's scalar fields, as `("temperature",)`, that `step` finds as attributes |
| `elastic_stress(strain)` | a step from rest with `dt = 0` | The stress with no time to flow |
| `initial_state(stress)` | the law sees changes | The state after a long time under an `InitialStress` |
| `broadcasts_dt` | `False` | Whether `dt` may be (points, 1), which makes a lab test far faster |

| Tensor | Shape | Meaning |
|---|---|---|
| `strain_increment` | (points, components) | The change of the strain over the step |
| `state` | (points, state size) | Given for the step's start, and returned for its end. Zeros are rest with no stress |
| `dt` | a number | The step's length in s. A `"linear"` law may get it as a tensor of shape () |
| `stress` | (points, components) | In Pa: the whole stress, not its increment. Also from `elastic_stress` |
| `strain` | (points, components) | The strain from rest |

`linearity` sets [the cost of a step](architecture.md#what-is-compiled). If you state it, it is taken on trust, and both
`"affine"` and `"linear"` need a `step` that `torch.vmap` accepts. Otherwise a model traces the step, and takes it as
linear if it is so for all values of the parameters.

A field that a law reads is (points, 1), and has its value at the step's end. In a `Law`, declare it as a `Parameter`
with `is_field=True`. Where a model does not solve for that field, the law uses the value that it was given.

Derive it from `Law` and declare each `Parameter`; or in a plain module, keep each as a `Property`. It can then vary in
space and be an unknown. Inside `step` and
`elastic_stress`, one that varies has a row for each point, and so broadcasts like one that does not:

| `rank` of the `Property` | Uniform | Varying in space |
|---|---|---|
| 0 | () | (points, 1) |
| 1 | (length,) | (points, length) |
| 2 | (rows, columns) | (points, rows, columns) |

`deviator(tensor)`, `spherical(tensor)` and `hooke(strain, bulk_modulus, shear_modulus)` work on Mandel tensors.
"""

from collections.abc import Callable, Mapping
from copy import copy
from itertools import chain
from operator import attrgetter
from typing import Any, Literal, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from firedrake_visco.errors import InputError
from firedrake_visco.models.materials.native.kernel import Kernel

Linearity = Literal["linear", "affine", "nonlinear"]
# From the cheapest to the most general.
LINEARITIES = ("linear", "affine", "nonlinear")
Result = TypeVar("Result")


def has_strength(material: object) -> bool:
    """Whether there are stresses that a law, or the classical part of a neural one, cannot carry."""
    return bool(getattr(getattr(material, "classical", material), "has_strength", False))


def field_readers(module: torch.nn.Module, prefix: str = "") -> dict[str, str]:
    """For each attribute of a law or of its parts that holds a field, by its dotted name: that field."""
    found = {prefix + name: name for name in getattr(module, "reads_fields", ())}
    for name, child in module.named_children():
        if not isinstance(child, PointLaw):
            found |= field_readers(child, f"{prefix}{name}.")
    return found


class PointLaw(torch.nn.Module):
    """A law at `count` points, with the contract's defaults filled in.

    Args:
        material: The law.
        components: Of a stress in Mandel notation.
        count: The number of points.
        entries: For each property that varies in space, by name, the (points,) indices of each point's value in it.
        replaced: Values that stand in for some of the law's properties, by name.
        fields: The (points, 1) values at rest of the solved fields that any of a model's laws reads, by name.

    Attributes:
        followers: For each of the law's attributes that holds a solved field, by its dotted name: that field.
        inputs: How many numbers a step takes at a point: the strain increment, and then all `fields` if it reads any.
        variables: For each of the law's named variables, the entries of the state that add up to it.
        device: Where `step` takes its tensors, if not on the host. See `on`.
    """

    material: Any
    device: torch.device | None = None

    def __init__(
        self,
        material: object,
        components: int,
        count: int,
        entries: Mapping[str, Tensor] | None = None,
        replaced: Mapping[str, Tensor] | None = None,
        fields: Mapping[str, Tensor] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(material, torch.nn.Module) or not hasattr(material, "step"):
            raise InputError("A material must be a torch.nn.Module with step(strain_increment, state, dt).")
        self.material = material.double()
        self.components = components
        self.count = count
        self.entries = entries or {}
        self._replaced = {f"material.{name}": value for name, value in (replaced or {}).items()}
        self.fields = dict(fields or {})
        self._find_fields()
        self.inputs = components + (len(self.fields) if self.followers else 0)
        declared: Linearity | None = getattr(material, "linearity", None)
        self.linearity: Linearity = "nonlinear" if declared is None or self.followers else declared
        self._step_name = "step"
        classical: Any = getattr(material, "classical", material)
        self.variables: dict[str, list[int]] = {}
        if hasattr(classical, "variable_places"):
            self.variables = classical.variable_places(components)
        self.state_size: int = components + len(self.variables)
        if hasattr(material, "state_size"):
            self.state_size = cast(Any, material).state_size(components)
        self.takes_initial_stress = hasattr(material, "initial_state")
        self.broadcasts_dt = bool(getattr(material, "broadcasts_dt", False))
        self.steps_together = self.broadcasts_dt or self.linearity == "linear"
        if self.linearity not in LINEARITIES:
            raise InputError(f'linearity is "{self.linearity}", not "linear", "affine" or "nonlinear".')

    def step(self, strain_increment: Tensor, state: Tensor, dt: float | Tensor) -> tuple[Tensor, Tensor]:
        """The (points, components) stress and the next (points, state size). Fields that are left out are at rest."""
        step = getattr(self.material, self._step_name)
        if strain_increment.shape[-1] == self.components:
            return self(lambda: step(strain_increment, state, dt))
        strain, *values = strain_increment.split([self.components, *(1 for _ in self.fields)], dim=-1)
        return self(lambda: step(strain, state, dt), dict(zip(self.fields, values, strict=True)))

    def at(self, points: np.ndarray | Tensor) -> "PointLaw":
        """The same law at some of its points."""
        few = copy(self)
        few.count = len(points)
        few.entries = {name: entries[points] for name, entries in self.entries.items()}
        few.fields = {name: values[points] for name, values in self.fields.items()}
        return few

    def on(self, device: torch.device | None) -> "PointLaw":
        """The same law, stepped on a device. Its parameters stay on the host, and each call takes copies of them."""
        moved = copy(self)
        moved.device = device
        return moved

    def take_as_linear(self) -> None:
        """For a law that has been found to be so. It may have a `linear_step` for this case."""
        self.linearity = "linear"
        self._step_name = "linear_step" if hasattr(self.material, "linear_step") else "step"

    def steps(self, strain_increments: Tensor, states: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """As `step`, for a law at one point that takes each row as a step of its own, with (rows,) `lengths`."""
        if self.broadcasts_dt:
            return self.step(strain_increments, states, lengths[:, None])
        rows = (strain_increments[:, None], states[:, None])
        if self.linearity == "linear":
            stresses, ends = torch.vmap(self.step)(*rows, lengths)
            return stresses[:, 0], ends[:, 0]
        stress_rows, end_rows = zip(*map(self.step, *rows, lengths.tolist()), strict=True)
        return torch.cat(stress_rows), torch.cat(end_rows)

    def kernel(self) -> Kernel:
        """The law's compiled step, with each point's values."""
        return self(lambda: self.material.kernel(self.components))

    def matrices(self, dt: float | Tensor) -> Tensor:
        """A linear law's step as a matrix at each point: [stress, next state] = matrix [strain increment, state].

        Returns:
            (points, size, size), where size is the components plus the state's size.
        """

        def column(unit: Tensor) -> Tensor:
            strain, state = unit.expand(self.count, -1).split([self.components, self.state_size], dim=1)
            return torch.cat(self.step(strain, state, dt), dim=1)

        return torch.vmap(column, out_dims=2)(self.identity(self.components + self.state_size))

    def elastic_stiffness(self) -> Tensor:
        """The stiffness with no time to flow, as (points, components, components)."""
        return torch.stack([self.elastic_stress(unit) for unit in self.identity(self.components)], dim=2)

    def elastic_stress(self, strain: Tensor) -> Tensor:
        """The (points, components) stress with no time to flow. `strain` has that shape, or (components,) for all."""
        strain = strain.expand(self.count, -1)
        if hasattr(self.material, "elastic_stress"):
            return self(lambda: self.material.elastic_stress(strain))
        rest = strain.new_zeros(self.count, self.state_size)
        stress, _ = self.step(strain, rest, 0.0)
        return stress

    def initial_state(self, stress: Tensor) -> Tensor:
        """The (points, state size) of rock that has long been under a (points, components) stress."""
        state = self(lambda: self.material.initial_state(stress))
        if tuple(state.shape) != (self.count, self.state_size):
            name = type(self.material).__name__
            raise InputError(f"{name}.initial_state must return {(self.count, self.state_size)}, not {state.shape}.")
        return state

    def identity(self, size: int) -> Tensor:
        """An identity matrix on the law's device."""
        return torch.eye(size, dtype=torch.float64, device=self.device)

    def check(self) -> None:
        """Try a step, so that a law that breaks the contract fails before any long work."""
        name = type(self.material).__name__
        shapes = [(self.count, self.components), (self.count, self.state_size)]
        strain = torch.zeros(shapes[0], dtype=torch.float64, device=self.device)
        state = torch.zeros(shapes[1], dtype=torch.float64, device=self.device)
        with torch.no_grad():
            found = [tuple(part.shape) for part in self.step(strain, state, 1.0)]
        if found != shapes:
            raise InputError(f"{name}.step must return a stress and a state of shapes {shapes}, not {found}.")

    def __call__(self, call: Callable[[], Result], fields: Mapping[str, Tensor] | None = None) -> Result:
        """Run `call` while each property that varies in space has a row for each point, and so has each field."""
        if not (self.entries or self._replaced or self.followers or self._borrowed or self.device):
            return call()
        point_values = dict(self._replaced)
        for name, entries in self.entries.items():
            values = self.material.get_parameter(name)[entries]
            point_values[f"material.{name}"] = values if values.ndim > 1 else values[:, None]
        for name, lender in self._borrowed.items():
            point_values[f"material.{name}"] = point_values.get(f"material.{lender}", attrgetter(lender)(self.material))
        for name, field in self.followers.items():
            point_values[f"material.{name}"] = (fields or self.fields)[field]
        if self.device:
            own = dict(chain(self.named_parameters(), self.named_buffers()))
            point_values = {name: values.to(self.device) for name, values in (own | point_values).items()}
        return torch.func.functional_call(_Caller(self.material), point_values, (call,))

    def _find_fields(self) -> None:
        """An attribute that is neither solved for nor given borrows the value of another one of the same field."""
        readers = field_readers(self.material)
        self.followers = {name: field for name, field in readers.items() if field in self.fields}
        self._borrowed: dict[str, str] = {}
        lenders = {}
        for name, field in readers.items():
            owner = self.material.get_submodule(name.rpartition(".")[0])
            if getattr(owner, field, None) is None:
                # Only a parameter is an input of a compiled step.
                vars(owner).pop(field, None)
                owner.register_parameter(field, None)
            if getattr(owner, field) is not None or f"material.{name}" in self._replaced:
                lenders[field] = name
        for name, field in readers.items():
            if name in self.followers or attrgetter(name)(self.material) is not None:
                continue
            if field not in lenders:
                remedy = "add [heat]" if field == "temperature" else "use a model that solves for it"
                raise InputError(
                    f'{type(self.material).__name__} reads the field "{field}", which nothing here solves for. '
                    f"Give the law its {field}, or {remedy}."
                )
            self._borrowed[name] = lenders[field]


class _Caller(torch.nn.Module):
    """`functional_call` replaces a module's parameters only while its `forward` runs."""

    def __init__(self, material: torch.nn.Module) -> None:
        super().__init__()
        self.material = material

    def forward(self, call: Callable[[], Result]) -> Result:
        return call()
