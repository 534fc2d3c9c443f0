"""Physical quantities: their allowed values, and how they vary in space."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike

from firedrake_visco.common.constants import MIN_KELVINS
from firedrake_visco.errors import InputError


@dataclass(frozen=True)
class Layers:
    """A property with one value for each of several equally thick layers.

    Args:
        values: One for each layer, top first, in the property's SI unit. Each is a number, a vector or a matrix.

    Example:
        >>> rock = fv.Maxwell(young_modulus=10e9, poisson_ratio=0.25, viscosity=fv.Layers([1e18, 1e17]))
        >>> rock.viscosity.value
        {'layers': [1e+18, 1e+17]}
    """

    values: ArrayLike
    kind: ClassVar[str] = "layers"


@dataclass(frozen=True)
class Regions:
    """A property with one value for each named region of the mesh, or a material with one law for each.

    Args:
        values: A mapping from region names to values in the property's SI unit, or to laws. `"default"` covers the
            rest of the mesh. Where regions overlap, the last wins.

    Example:
        >>> viscosity = fv.Regions({"default": 1e20, "salt": 1e17})
        >>> fv.Maxwell(young_modulus=10e9, poisson_ratio=0.25, viscosity=viscosity).viscosity.value
        {'default': 1e+20, 'salt': 1e+17}
    """

    values: Mapping[str, Any]
    kind: ClassVar[str] = "regions"


@dataclass(frozen=True)
class Cells:
    """A property with one value for each cell.

    Args:
        values: One for each cell of the whole mesh, in the order of `Mesh.cell_centers` and in the property's SI unit.
            Each is a number, a vector or a matrix. In the law of a region, they may be for that law's cells alone.
            They may be a tensor that a network has made: see `Property.follow`.

    Example:
        >>> pores = fv.PoreSpace(permeability=1e-13, porosity=fv.Cells([0.1, 0.2, 0.3]))
        >>> pores.porosity.value
        {'cells': [0.1, 0.2, 0.3]}
    """

    values: ArrayLike
    kind: ClassVar[str] = "cells"


@dataclass(frozen=True)
class Points:
    """A property with one value for each Gauss point. It is for the parameters of laws only.

    Args:
        values: One for each point, in the order of a model's `gauss_points` and in the property's SI unit. Each is a
            number, a vector or a matrix.

    Example:
        >>> rock = fv.Elastic(young_modulus=10e9, poisson_ratio=fv.Points([0.2, 0.3]))
        >>> rock.poisson_ratio.value
        {'points': [0.2, 0.3]}
    """

    values: ArrayLike
    kind: ClassVar[str] = "points"


@dataclass(frozen=True)
class Range:
    """The values that make physical sense. A matrix with `low` = 0 is symmetric positive definite."""

    # Completes the message "... must be".
    description: str
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = False
    includes_high: bool = False

    def contains(self, values: np.ndarray) -> np.ndarray:
        """Which of `values` lie in the range."""
        above = values >= self.low if self.includes_low else values > self.low
        below = values <= self.high if self.includes_high else values < self.high
        return above & below


FINITE = Range("a finite number")
POSITIVE = Range("positive", 0)
NON_NEGATIVE = Range("zero or positive", 0, includes_low=True)
FRACTION = Range("from 0 to 1", 0, 1, includes_low=True, includes_high=True)
KELVINS = Range(f"in K, and above {MIN_KELVINS:g}. To a value in °C, add 273.15", MIN_KELVINS)
POSITIVE_OR_INFINITE = Range("positive", 0, includes_high=True)


class Property(torch.nn.Parameter):
    """A `torch.nn.Parameter` that knows its unit, its range and how it varies in space.

    Laws, `PoreSpace`, `Fluid` and `Corey` keep each parameter as a `Property` under the argument's name, such as
    `rock.viscosity`. Make one yourself for a law of your own, or pass one to several laws or models to share it.
    It keeps its own range there, so give one that suits each use.

    Args:
        value: In SI units: one value, or `Layers`, `Regions`, `Cells` or `Points` of values.
        label: Its name in messages.
        unit: Its SI unit, such as `"Pa*s"`. It converts nothing.
        allowed: `(low, high)`. The values must lie strictly between the two, and stay there in an inversion. By default
            they are positive.
        rank: 0 if a value is a number, 1 for a vector, and 2 for a symmetric matrix, which by default must be positive
            definite.

    Attributes:
        value: The current numbers, shaped as in a case file: a number or a list; a dictionary by region; or a list
            under the key `"layers"`, `"cells"` or `"points"`.
        unit: As given.

    Example:
        >>> viscosity = fv.Property(1e17, "viscosity", "Pa*s")
        >>> upper = fv.Maxwell(young_modulus=20e9, poisson_ratio=0.25, viscosity=viscosity)
        >>> lower = fv.Maxwell(young_modulus=30e9, poisson_ratio=0.25, viscosity=viscosity)
        >>> upper.viscosity is lower.viscosity
        True
        >>> viscosity.value, viscosity.unit
        (1e+17, 'Pa*s')
    """

    label: str
    unit: str
    allowed: Range
    rank: int
    # "uniform", or the `kind` of `Layers`, `Regions`, `Cells` or `Points`.
    variation: str
    regions: tuple[str, ...]
    # Whether only its full key makes it an unknown, and no shorter one.
    is_freed_by_name = False
    # Whether it is a convention or a condition, such as a temperature, which freeing its whole law leaves alone.
    is_prescribed = False
    # (directions,) in SI: its row of the factor of a fit's covariance. One fit's properties share `fit_name`.
    fit_factor: np.ndarray | None = None
    fit_name = ""
    # Where a lab fit keeps it, if its law says so.
    fit_bounds: tuple[float, float] | None = None
    # The size of a change that matters, if it is known.
    scale: float | None = None
    # If it is a schedule: the time in s from which each of its values holds.
    times: np.ndarray | None = None
    _followed: torch.Tensor | None = None

    def __new__(
        cls,
        value: object,
        label: str = "value",
        unit: str = "",
        allowed: Range | tuple[float, float] = POSITIVE,
        *,
        rank: int = 0,
    ) -> "Property":
        """Check `value`. A property is passed through, so that several laws or models can share it."""
        if not isinstance(allowed, Range):
            allowed = Range(f"above {allowed[0]:g} and below {allowed[1]:g}", *allowed)
        if isinstance(value, Property):
            # Its own range may be wider than the one that this use needs.
            _check(value.detach().cpu().numpy(), label, allowed, value.rank)
            return value
        variation, regions, entries = _unpack(value)
        try:
            array = np.array(_numbers(entries), dtype=float)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{label} must hold numbers in SI units, all of one shape.") from None
        if array.ndim != _spatial_axes(variation) + rank or not array.size:
            one = ("a number", "a vector", "a matrix")[rank]
            raise InputError(f"{label} must be {one}, or Layers, Regions, Cells or Points of such values.")
        _check(array, label, allowed, rank)
        self = torch.Tensor._make_subclass(cls, torch.from_numpy(array), True)
        self.label = label
        self.unit = unit
        self.allowed = allowed
        self.rank = rank
        self.variation = variation
        self.regions = regions
        if isinstance(entries, torch.Tensor) and entries.requires_grad:
            self._followed = entries
        return self

    def follow(self, values: torch.Tensor) -> None:
        """Take the values of a tensor, such as a map that a network has made.

        If the property is an unknown, the gradient of `InverseProblem.loss` then reaches the network's weights. Call it
        again after each of the optimizer's steps.

        Args:
            values: In SI units, shaped like the property.

        Example:
            >>> network = torch.nn.Linear(1, 1).double()
            >>> heights = torch.tensor([[0.25], [0.75]], dtype=torch.float64)
            >>> viscosity = fv.Property(fv.Cells([1e18, 1e18]), "viscosity", "Pa*s")
            >>> viscosity.follow(1e18 * network(heights)[:, 0].exp())
            >>> viscosity.value["cells"][0] == (1e18 * network(heights)[0].exp()).item()
            True
        """
        if values.shape != self.shape:
            raise InputError(f"{self.label} has the shape {tuple(self.shape)}, and not {tuple(values.shape)}.")
        _check(values.detach().cpu().numpy(), self.label, self.allowed, self.rank)
        self.data.copy_(values.detach())
        self._followed = values if values.requires_grad else None

    @property
    def source(self) -> torch.Tensor:
        """The tensor that it follows, for as long as it has that one's values; and else itself."""
        followed = self._followed
        return followed if followed is not None and torch.equal(followed.to(self), self) else self

    def __deepcopy__(self, memo: dict[int, "Property"]) -> "Property":
        duplicate = torch.Tensor._make_subclass(Property, self.detach().clone(), self.requires_grad)
        vars(duplicate).update(vars(self))
        return memo.setdefault(id(self), duplicate)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"Property({self.label} = {self.value})"

    @property
    def value(self) -> Any:
        """The current values as plain numbers, shaped as a case file gives them."""
        return self.arrange(self.detach().cpu().numpy())

    def arrange(self, numbers: np.ndarray) -> Any:
        """Shape one number for each of this property's entries as a case file gives them."""
        plain = numbers.reshape(self.shape).tolist()
        if self.variation == "uniform":
            return plain
        if self.variation == "regions":
            return dict(zip(self.regions, plain, strict=True))
        return {self.variation: plain}


Value = ArrayLike | Layers | Regions | Cells | Points | Property


def from_plain(plain: object) -> object:
    """The reverse of `Property.value`."""
    if not isinstance(plain, Mapping):
        return plain
    for wrapper in (Layers, Cells, Points):
        if list(plain) == [wrapper.kind]:
            return wrapper(plain[wrapper.kind])
    return Regions(plain)


def rank_of(value: Value) -> int:
    """Whether `value` holds numbers (0), vectors (1) or matrices (2)."""
    if isinstance(value, Property):
        return value.rank
    variation, _, entries = _unpack(value)
    rank = np.array(_numbers(entries), dtype=object).ndim - _spatial_axes(variation)
    # `Property` refuses any other shape, with a message.
    return min(2, max(0, rank))


def _numbers(entries: object) -> object:
    return entries.detach().cpu().numpy() if isinstance(entries, torch.Tensor) else entries


def _spatial_axes(variation: str) -> int:
    """A property that varies has a leading axis, for its layers, regions, cells or points."""
    return 0 if variation == "uniform" else 1


def _unpack(value: object) -> tuple[str, tuple[str, ...], object]:
    """How `value` varies, the names of its regions if it has any, and its numbers."""
    if isinstance(value, Regions):
        return value.kind, tuple(value.values), list(value.values.values())
    if isinstance(value, Layers | Cells | Points):
        return value.kind, (), value.values
    return "uniform", (), value


def _check(array: np.ndarray, label: str, allowed: Range, rank: int) -> None:
    if rank < 2:
        valid = allowed.contains(array)
        if not valid.all():
            raise InputError(f"{label} must be {allowed.description}, but is {array[~valid].flat[0]:g}.")
        return
    if array.shape[-1] != array.shape[-2] or not np.isfinite(array).all():
        raise InputError(f"{label} must be a square matrix of finite numbers.")
    size = np.abs(array).max(axis=(-1, -2), keepdims=True)
    if (np.abs(array - array.swapaxes(-1, -2)) > 1e-9 * size).any():
        raise InputError(f"{label} must be a symmetric matrix.")
    lowest = np.linalg.eigvalsh(array).min()
    if lowest <= allowed.low:
        raise InputError(f"{label} must be positive definite, but has the eigenvalue {lowest:g}.")
