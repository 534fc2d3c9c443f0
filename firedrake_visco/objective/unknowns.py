"""Which parameters are unknown, and the scaled variables that the optimizers move instead."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from firedrake_visco.autograd import Linearization, to_array
from firedrake_visco.errors import InputError
from firedrake_visco.keys import is_under
from firedrake_visco.materials.properties import FINITE, Property

if TYPE_CHECKING:
    from firedrake_visco.objective.priors import Prior


@dataclass(frozen=True)
class Unknown:
    """A parameter to be found, or all those of a module, starting from the current values.

    `target` may also be a parameter's key in a case file, such as "material.viscosity". `bounds` are in SI.
    `only` frees just these regions of a property, or these layers or schedule entries, counting from one.
    """

    target: Tensor | torch.nn.Module | str
    bounds: tuple[float, float] | None = None
    prior: "Prior | None" = None
    only: str | int | Sequence[str | int] | None = None


class Variable:
    """One unknown parameter as numbers of order one, which are zero at the guess.

    A positive value is the guess times an exponential, and a positive definite matrix likewise. Any other
    value moves in units of its guess.

    Attributes:
        free: Which of the parameter's numbers, flat, may move.
    """

    def __init__(self, key: str, parameter: Tensor, unknown: Unknown) -> None:
        self.key = key
        self.parameter = parameter
        self.prior = unknown.prior
        self.unknown = replace(unknown, target=parameter)
        self.guess = parameter.detach().cpu().clone()
        self._entries = ... if unknown.only is None else _chosen_entries(key, parameter, unknown.only)
        self._start = self.guess[self._entries]
        free = np.zeros(parameter.shape, dtype=bool)
        free[self._entries] = True
        self.free = free.ravel()
        physical = isinstance(parameter, Property)
        allowed = getattr(parameter, "allowed", FINITE)
        guess = to_array(self._start).ravel()
        low, high = unknown.bounds or (allowed.low, allowed.high)
        self.kind = "linear"
        self.size = guess.size
        self._unit = 1.0
        if getattr(parameter, "rank", 0) == 2:
            if unknown.bounds:
                raise InputError(f"unknowns.{key}: a matrix is kept positive definite, and takes no bounds.")
            self._rows, self._columns = torch.tril_indices(*parameter.shape[-2:])
            self.kind = "matrix"
            self.size = len(self._rows) * self._start.shape[:-2].numel()
            self.lower = np.full(self.size, -np.inf)
            self.upper = np.full(self.size, np.inf)
            return
        if not low < high or not (np.isfinite(guess) & (low <= guess) & (guess <= high)).all():
            raise InputError(f"unknowns.{key}: the guess must be finite, and between {low:g} and {high:g}.")
        low = max(low, allowed.low)
        high = min(high, allowed.high)
        if allowed.low == 0 and allowed.high == np.inf and (guess > 0).all():
            self.kind = "logarithmic"
            with np.errstate(divide="ignore"):
                self.lower = np.log(low / guess)
                self.upper = np.log(high / guess)
            return
        if physical:
            size = getattr(parameter, "scale", None) or np.abs(guess).max()
            self._unit = high - low if np.isfinite(high - low) else size
        if not self._unit:
            raise InputError(f"unknowns.{key}: a guess of zero does not show its size. Change it, or add bounds.")
        # An end that the range leaves out, such as a Poisson's ratio of 0.5, must stay out of reach.
        self.lower = (low - guess) / self._unit + 1e-6 * (low == allowed.low and not allowed.includes_low)
        self.upper = (high - guess) / self._unit - 1e-6 * (high == allowed.high and not allowed.includes_high)
        self.lower = np.minimum(self.lower, 0)
        self.upper = np.maximum(self.upper, 0)

    def labels(self) -> list[str]:
        """A name for each of the parameter's numbers."""
        variation = getattr(self.parameter, "variation", "uniform")
        names = []
        for index in np.ndindex(self.guess.shape):
            parts = [str(number + 1) for number in index]
            if isinstance(self.parameter, Property) and variation != "uniform":
                parts[0] = (
                    self.parameter.regions[index[0]] if variation == "regions" else f"{variation[:-1]} {parts[0]}"
                )
            names.append(f"{self.key} ({', '.join(parts)})" if parts else self.key)
        return names

    def scaled_labels(self) -> list[str]:
        """A name for each scaled unknown. A matrix has one for each entry on or below its diagonal."""
        names = np.array(self.labels()).reshape(self.guess.shape)[self._entries]
        return (names[..., self._rows, self._columns] if self.kind == "matrix" else names).ravel().tolist()

    def physical(self, scaled: Tensor) -> Tensor:
        """The parameter's values."""
        values = self.guess.clone()
        values[self._entries] = self._moved(scaled)
        return values

    def levelled(self) -> np.ndarray:
        """The scaled unknowns at which all the free numbers equal their mean. A matrix stays as it is."""
        if self.kind == "matrix":
            return np.zeros(self.size)
        guess = to_array(self._start).ravel()
        scaled = np.log(guess) if self.kind == "logarithmic" else guess / self._unit
        return scaled.mean() - scaled

    def _moved(self, scaled: Tensor) -> Tensor:
        if self.kind == "logarithmic":
            return self._start * scaled.reshape(self._start.shape).exp()
        if self.kind == "linear":
            return self._start + self._unit * scaled.reshape(self._start.shape)
        half = torch.zeros_like(self._start)
        half[..., self._rows, self._columns] = scaled.reshape(*self._start.shape[:-2], -1) / 2
        root = torch.linalg.cholesky(self._start)
        return root @ torch.linalg.matrix_exp(half + half.mT) @ root.mT


def _chosen_entries(key: str, parameter: Tensor, only: str | int | Sequence[str | int]) -> Any:
    whole = parameter.ndim == 0 or (getattr(parameter, "rank", 0) == 2 and parameter.ndim == 2)
    known: Any = getattr(parameter, "regions", ()) or range(1, 1 if whole else len(parameter) + 1)
    wanted = [only] if isinstance(only, str | int) else list(only)
    if not wanted or not all(name in known for name in wanted):
        choices = f"1 to {len(known)}" if isinstance(known, range) and known else ", ".join(map(str, known))
        raise InputError(f"unknowns.{key}: only must pick among its entries, which are: {choices or 'none'}.")
    return sorted({known.index(name) for name in wanted})


class Scaling:
    """All the unknowns as one vector, and the map from it to the parameters' values."""

    def __init__(
        self, unknowns: Sequence[Unknown | Tensor | torch.nn.Module | str], named: Mapping[str, Tensor]
    ) -> None:
        wrapped = [item if isinstance(item, Unknown) else Unknown(item) for item in unknowns]
        found = {parameter: (key, unknown) for unknown in wrapped for key, parameter in _resolve(unknown, named)}
        if not found:
            raise InputError(f"There are no unknowns. Free at least one of: {', '.join(named)}.")
        self.variables = [Variable(key, parameter, unknown) for parameter, (key, unknown) in found.items()]
        self.parameters = list(found)
        self.keys = [variable.key for variable in self.variables]
        ends = list(accumulate((variable.size for variable in self.variables), initial=0))
        self.size = ends[-1]
        self.slices = [slice(start, end) for start, end in pairwise(ends)]
        self.lower = np.concatenate([variable.lower for variable in self.variables])
        self.upper = np.concatenate([variable.upper for variable in self.variables])
        self.has_prior = np.concatenate([np.full(item.size, item.prior is not None) for item in self.variables])

    def labels(self) -> np.ndarray:
        """A name for each scaled unknown."""
        return np.array([label for variable in self.variables for label in variable.scaled_labels()])

    def __call__(self, scaled: np.ndarray) -> np.ndarray:
        """The parameters' values, flat."""
        with torch.enable_grad():
            leaf = torch.tensor(scaled, requires_grad=True)
            parts = zip(self.variables, self.slices, strict=True)
            values = torch.cat([variable.physical(leaf[part]).ravel() for variable, part in parts])
        self._derivative = Linearization([values], [leaf])
        return to_array(values)

    def jvp(self, directions: np.ndarray) -> np.ndarray:
        """The values' change along (count, size) `directions`."""
        with torch.enable_grad():
            return self._derivative.jvp([np.ascontiguousarray(directions)])[0]

    def vjp(self, cotangent: np.ndarray) -> list[np.ndarray]:
        """The scaled variables' cotangent."""
        return self._derivative.vjp([cotangent])


def _resolve(unknown: Unknown, named: Mapping[str, Tensor]) -> Iterator[tuple[str, Tensor]]:
    target = unknown.target
    if isinstance(target, str):
        wanted = [
            value
            for key, value in named.items()
            if key == target or (is_under(key, target) and not getattr(value, "is_freed_by_name", False))
        ]
    else:
        wanted = list(target.parameters()) if isinstance(target, torch.nn.Module) else [target]
    if len(wanted) > 1:
        # Freeing a whole law leaves out what it switches off, such as a lasting spring of zero.
        wanted = [item for item in wanted if not isinstance(item, Property) or (item.any() and item.isfinite().all())]
    keys = {parameter: key for key, parameter in reversed(list(named.items()))}
    if not wanted or not all(isinstance(parameter, Tensor) and parameter in keys for parameter in wanted):
        name = f"unknowns.{target}" if isinstance(target, str) else f"The unknown {target!r}"
        raise InputError(f"{name} is not a parameter of the model. It has: {', '.join(named)}.")
    return ((keys[parameter], parameter) for parameter in wanted)
