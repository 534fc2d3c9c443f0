"""Physical quantities: their allowed values, and how they vary in space."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike

from firedrake_visco.errors import InputError


@dataclass(frozen=True)
class Layers:
    """One value for each of several equally thick layers, top first."""

    values: ArrayLike
    kind: ClassVar[str] = "layers"


@dataclass(frozen=True)
class Regions:
    """One value for each named region. "default" covers the rest; where regions overlap, the last wins."""

    values: Mapping[str, ArrayLike]
    kind: ClassVar[str] = "regions"


@dataclass(frozen=True)
class Cells:
    """One value for each cell, in the order of `Mesh.cell_centers`."""

    values: ArrayLike
    kind: ClassVar[str] = "cells"


@dataclass(frozen=True)
class Points:
    """One value for each Gauss point, in the order of a model's `gauss_points`."""

    values: ArrayLike
    kind: ClassVar[str] = "points"


@dataclass(frozen=True)
class Range:
    """The values that make physical sense. A matrix with `low` = 0 is symmetric positive definite."""

    words: str
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = False
    includes_high: bool = False

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Which of `values` lie in the range."""
        above = values >= self.low if self.includes_low else values > self.low
        return above & (values <= self.high if self.includes_high else values < self.high)


FINITE = Range("a finite number")
POSITIVE = Range("positive", 0)
NON_NEGATIVE = Range("zero or positive", 0, includes_low=True)
FRACTION = Range("from 0 to 1", 0, 1, includes_low=True, includes_high=True)
POSITIVE_OR_INFINITE = Range("positive", 0, includes_high=True)


class Property(torch.nn.Parameter):
    """A torch parameter that knows its unit, its range and how it varies in space.

    `value` is one value, or `Layers`, `Regions`, `Cells` or `Points` of them. A value is a number, or
    with `rank` 1 or 2 a vector or a matrix. Inside a law's `step`, a property that varies has been spread
    to (points, 1), or (points, rows, columns), and so broadcasts like one that does not.
    `allowed` may be two numbers, between which the values must lie.
    """

    label: str
    unit: str
    allowed: Range
    rank: int
    variation: str
    regions: tuple[str, ...]
    # Whether only its own key frees it, and no shorter one; and the size of a change that matters, if it is known.
    is_freed_by_name = False
    scale: float | None = None

    def __new__(
        cls,
        value: Any,
        label: str = "value",
        unit: str = "",
        allowed: Range | tuple[float, float] = POSITIVE,
        *,
        rank: int = 0,
    ) -> "Property":
        """Check `value`. A property is passed through, so that several laws or models can share it."""
        if isinstance(value, Property):
            return value
        if not isinstance(allowed, Range):
            allowed = Range(f"above {allowed[0]:g} and below {allowed[1]:g}", *allowed)
        variation, regions, entries = _unpack(value)
        try:
            array = np.array(entries, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{label} must hold numbers in SI units, all of one shape.") from None
        if array.ndim != rank + (variation != "uniform") or not array.size:
            one = ("a number", "a vector", "a matrix")[rank]
            raise InputError(f"{label} must be {one}, or Layers, Regions, Cells or Points of such values.")
        _check(array, label, allowed, rank)
        self = torch.Tensor._make_subclass(cls, torch.from_numpy(array), True)
        vars(self).update(label=label, unit=unit, allowed=allowed, rank=rank, variation=variation, regions=regions)
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "Property":
        twin = torch.Tensor._make_subclass(Property, self.detach().clone(), self.requires_grad)
        vars(twin).update(vars(self))
        return memo.setdefault(id(self), twin)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"Property({self.label} = {self.value})"

    @property
    def value(self) -> Any:
        """The current values as plain numbers, shaped as a case file gives them."""
        return self.arrange(self.detach().cpu().numpy())

    def arrange(self, numbers: np.ndarray) -> Any:
        """Shape one number for each of this property's entries as a case file gives them."""
        plain = numbers.reshape(self.shape).tolist()
        if self.variation == "regions":
            return dict(zip(self.regions, plain, strict=True))
        return plain if self.variation == "uniform" else {self.variation: plain}


Value = ArrayLike | Layers | Regions | Cells | Points | Property


def from_plain(plain: Any) -> Any:
    """The reverse of `Property.value`."""
    if not isinstance(plain, Mapping):
        return plain
    for kind in (Layers, Cells, Points):
        if list(plain) == [kind.kind]:
            return kind(plain[kind.kind])
    return Regions(plain)


def rank_of(value: Value) -> int:
    """Whether `value` holds numbers (0), vectors (1) or matrices (2)."""
    if isinstance(value, Property):
        return value.rank
    variation, _, entries = _unpack(value)
    return min(2, max(0, np.array(entries, dtype=object).ndim - (variation != "uniform")))


def _unpack(value: Any) -> tuple[str, tuple[str, ...], Any]:
    if isinstance(value, Regions):
        return value.kind, tuple(value.values), list(value.values.values())
    if isinstance(value, Layers | Cells | Points):
        return value.kind, (), value.values
    return "uniform", (), value


def _check(array: np.ndarray, label: str, allowed: Range, rank: int) -> None:
    if rank < 2:
        if not (valid := allowed.holds(array)).all():
            raise InputError(f"{label} must be {allowed.words}, but is {array[~valid].flat[0]:g}.")
        return
    if array.shape[-1] != array.shape[-2] or not np.isfinite(array).all():
        raise InputError(f"{label} must be a square matrix of finite numbers.")
    size = np.abs(array).max(axis=(-1, -2), keepdims=True)
    if (np.abs(array - array.swapaxes(-1, -2)) > 1e-9 * size).any():
        raise InputError(f"{label} must be a symmetric matrix.")
    if (lowest := np.linalg.eigvalsh(array).min()) <= allowed.low:
        raise InputError(f"{label} must be positive definite, but has the eigenvalue {lowest:g}.")
