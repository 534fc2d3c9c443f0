"""What a residual reads besides its unknowns: the time, the step's length, and the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, TypeAlias

import firedrake
import numpy as np
import torch
import ufl
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import ArrayLike
from torch import Tensor
from ufl.core.expr import Expr

from firedrake_visco.common.autograd import to_array
from firedrake_visco.common.history import Factor, History, Interval, describe_time
from firedrake_visco.errors import InputError
from firedrake_visco.models.conditions import Formula, Load, ReservoirPressure
from firedrake_visco.models.geometry.geometry import Geometry
from firedrake_visco.models.geometry.sites import Sites
from firedrake_visco.models.materials.properties import FINITE, Property
from firedrake_visco.models.reported import ReportedPressure
from tsfc_kernels import Values

if TYPE_CHECKING:
    from firedrake_visco.models.flow.wells import Well

Coefficient: TypeAlias = firedrake.Function | firedrake.Constant


class Follows(Enum):
    """What an input's values change with, and so how often they must be computed."""

    PARAMETERS = auto()
    LENGTH = auto()
    TIME = auto()


@dataclass(frozen=True)
class Input:
    """A constant or a function in the residual, and how its values follow from a step.

    A function's values are computed in PyTorch, so gradients reach the parameters behind them.
    """

    coefficient: Coefficient
    compute: Callable[[Interval], Any]
    follows: Follows


class Inputs:
    """Makes a model's inputs, and keeps its parameters under the names that a case file gives them.

    Attributes:
        histories: By key, what each load follows in time; None for one that is on throughout.
        rates: The keys of the loads that take their mean over each step.
        drivers: By key, the loads and the wells that a plan can decide.
        is_frozen: Whether a simulation has taken the residual up, and would not see it change.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.mesh = geometry.mesh
        self.cells = Sites(self.mesh)
        self.histories: list[tuple[str, Factor | None]] = []
        self._geometry = geometry
        self.rates: set[str] = set()
        self._series: dict[str, History] = {}
        self.items: list[Input] = []
        self.parameters: dict[str, torch.nn.Parameter] = {}
        self.drivers: dict[str, Load | Well] = {}
        self.is_frozen = False
        self.dt = self.constant(lambda interval: interval.dt, Follows.LENGTH)

    @cached_property
    def time(self) -> firedrake.Constant:
        """The time at the step's end."""
        return self.constant(lambda interval: interval.end, Follows.TIME)

    def apply(self, interval: Interval) -> None:
        """Give every input its values in `interval`, outside of any run."""
        for item in self.items:
            values = item.compute(interval)
            Values(item.coefficient).set(to_array(values) if isinstance(values, Tensor) else np.asarray(values))

    def constant(self, compute: Callable[[Interval], ArrayLike], follows: Follows) -> firedrake.Constant:
        """A constant that follows the step."""
        return self._add(Input(firedrake.Constant(compute(Interval(0.0, 1.0, 1.0))), compute, follows))

    def function(
        self, space: WithGeometry, compute: Callable[[Interval], Tensor], follows: Follows = Follows.PARAMETERS
    ) -> Expr:
        """A function whose owned values are computed from parameters."""
        return self._add(Input(firedrake.Function(space), compute, follows))

    def in_cells(self, key: str | None, quantity: Property) -> Callable[[], Tensor]:
        """Take `quantity` as a parameter, unless its key is None. The result gives its value in each owned cell."""
        if key is not None:
            self.parameters[key] = quantity
        if quantity.variation == "uniform":
            return lambda: quantity.expand(len(self.cells.cells), *quantity.shape)
        entries = self.cells.entries(quantity)
        return lambda: quantity[entries]

    def cellwise(self, key: str | None, quantity: Property) -> Expr:
        """A property as a function with one value in each cell."""
        values = self.in_cells(key, quantity)
        space = self.cells.space(tuple(values().shape[1:]))
        return self.function(space, lambda _: values() if key else values().detach())

    def load(self, key: str, load: Load, differentiable: bool = True) -> Expr:
        """The size of a load. Unless it is `differentiable`, its numbers cannot be unknowns."""
        if isinstance(load, ReservoirPressure):
            return self._reported(key, load, differentiable)
        shape = (self.mesh.dimension,) * load.rank
        if isinstance(load.value, History) or (isinstance(load.value, Property) and load.value.ndim == 0):
            self.drivers[key] = load
        if isinstance(load.value, Property):
            size = self.cellwise(key if differentiable or load.is_free else None, load.value)
        elif isinstance(load.value, History) and load.is_free:
            size = self._free_series(key, load.value, load)
        elif isinstance(load.value, History):
            size = self.series(key, load.value, load.is_rate)
        else:
            size = self.formula(key, load.value, shape)
        self._check_shape(key, size, shape)
        if load.gradient is not None:
            gradient = self.cellwise(f"{key}_gradient" if differentiable else None, load.gradient)
            self._check_shape(f"{key}.gradient", gradient, shape)
            level = self.mesh.bounds[1, -1] if load.level is None else load.level
            size = size + gradient * (firedrake.Constant(level) - self._geometry.height)
        if load.history is None and key in self._series and load.gradient is None:
            return size
        return self.scaled(key, size, load.history, load.is_rate)

    def series(self, key: str, values: History, is_rate: bool = False) -> Expr:
        """Measured values, which must cover the run."""
        self._series[key] = values
        return self._follow(key, values, is_rate)

    def formula(self, key: str, function: Formula, shape: tuple[int, ...] = ()) -> Expr:
        """What a user's `function(x, t)` returns, as UFL of that `shape`."""
        given = function(self._geometry.position, self.time)
        expression = ufl.as_tensor(given) if isinstance(given, list | tuple) else ufl.as_ufl(given)
        self._check_shape(key, expression, shape)
        return expression

    def scaled(self, key: str, size: Expr, history: Factor | None, is_rate: bool = False) -> Expr:
        """`size` times `history`."""
        if history is None:
            self.histories.append((key, None))
            return size
        return self._follow(key, history, is_rate) * size

    def check_series(self, start: float, end: float) -> None:
        """Refuse a series of measured values that does not cover a run."""
        for key, series in self._series.items():
            if gap := _gap(series, start, end):
                raise InputError(
                    f"{key}: {gap}. Check its unit of time and time.start; or add rows, or shorten the run."
                )

    def series_warnings(self, start: float, end: float) -> list[str]:
        """A warning for each factor from a file that does not cover a run."""
        return [
            f"{key}: {gap}, and {history.source} is taken as level beyond its rows."
            for key, history in self.histories
            if isinstance(history, History) and history.source and (gap := _gap(history, start, end))
        ]

    def check_not_frozen(self) -> None:
        """Refuse a change that a simulation would miss."""
        if self.is_frozen:
            raise InputError("This model is in a Simulation already. Add its terms and parameters before that.")

    def _reported(self, key: str, load: ReservoirPressure, differentiable: bool) -> Expr:
        """A simulator's change of pressure, which varies by cell and in time."""
        table = key.rpartition(".")[0]
        reported = ReportedPressure(table, load, self.cells)
        if differentiable:
            self.parameters[key] = load.value
        # The mean stands for all the cells in the checks of a series.
        self._series[table] = reported.mean
        self.histories.append((table, reported.mean))

        def values(interval: Interval) -> Tensor:
            return reported.at(interval.end) if differentiable else reported.at(interval.end).detach()

        size = self.function(self.cells.space(), values, Follows.TIME)
        return size if load.history is None else self.scaled(key, size, load.history)

    def _free_series(self, key: str, series: History, load: Load) -> Expr:
        """A series whose values are a parameter. It calls PyTorch in each step, so only plans ask for it."""
        self.parameters[key] = parameter = Property(series.values, load.key, load.unit, FINITE, rank=1)
        self._series[key] = series
        self.histories.append((key, series))
        if load.is_rate:
            self.rates.add(key)
        shares = cache(partial(series.shares, is_rate=load.is_rate))

        def values(interval: Interval) -> Tensor:
            entries, weights = shares(interval)
            return (parameter[entries] @ torch.from_numpy(weights)).expand(len(self.cells.cells))

        return self.function(self.cells.space(), values, Follows.TIME)

    def _add(self, item: Input) -> Coefficient:
        self.check_not_frozen()
        self.items.append(item)
        return item.coefficient

    def _follow(self, key: str, history: Factor, is_rate: bool) -> firedrake.Constant:
        self.histories.append((key, history))
        if is_rate:
            self.rates.add(key)
        if isinstance(history, History):
            return self.constant(history.as_rate if is_rate else history.at_end, Follows.TIME)
        return self.constant(lambda interval: float(history(interval.end)), Follows.TIME)

    def _check_shape(self, key: str, expression: Expr, shape: tuple[int, ...]) -> None:
        if expression.ufl_shape != shape:
            wanted = f"{shape[0]} components, as {self.mesh.name} is {self.mesh.dimension}D" if shape else "a number"
            raise InputError(f"{key} must be {wanted}.")


def _gap(series: History, start: float, end: float) -> str:
    """How a series falls short of a run, in words; empty if it does not."""
    slack = 1e-9 * (end - start)
    if series.times[-1] < end - slack:
        return f"the series ends at {describe_time(series.times[-1])}, before the run does at {describe_time(end)}"
    if series.times[0] > start + slack:
        return f"the series begins at {describe_time(series.times[0])}, after the run does at {describe_time(start)}"
    return ""
