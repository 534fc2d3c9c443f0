"""Keeps a model's inputs at the current step, and differentiates forms by the parameters behind them."""

from collections.abc import Callable

import firedrake
import numpy as np
import ufl
from torch import Tensor
from ufl.algorithms import expand_derivatives

from firedrake_visco.common.history import Interval
from firedrake_visco.common.sweep import Dependent, Sweep
from firedrake_visco.models.inputs import Follows, Input, Inputs
from tsfc_kernels import KernelMap, Values, coefficients_in

Setter = Callable[[Interval], None]


class CurrentInputs:
    """Computes each input only when what it follows has changed.

    Attributes:
        version: Goes up whenever any input may have changed.
        rule_version: Likewise, for those that do not follow the time.
        dependents: For each input that is a function, its values as they depend on the sweep's parameters.
    """

    def __init__(self, inputs: Inputs) -> None:
        setters = [(item.follows, self._setter(item)) for item in inputs.items]
        self._setters = {kind: [setter for follows, setter in setters if follows is kind] for kind in Follows}
        self._in_time = {item.coefficient for item in inputs.items if item.follows is Follows.TIME}
        self.comm = inputs.mesh.comm
        self.version = 0
        self.rule_version = 0
        self.dependents: dict[firedrake.Function, Dependent] = {}
        self._time_independent: dict[object, Dependent] = {}
        self.restart(Sweep())

    def restart(self, sweep: Sweep) -> None:
        """Settle the last sweep's gradient, and take the parameters anew."""
        for dependent in (*self.dependents.values(), *self._time_independent.values()):
            dependent.close()
        self._sweep = sweep
        self._interval: Interval | None = None
        self._rule: tuple | None = None
        self.version += 1
        self.dependents = {}
        self._time_independent = {}

    def time_independent(self, key: object, compute: Callable[[], Tensor]) -> Dependent:
        """An array that follows the parameters alone, and so is computed once in a sweep."""
        if key not in self._time_independent:
            self._time_independent[key] = Dependent(compute(), self._sweep)
        return self._time_independent[key]

    def follows_time(self, form: ufl.Form) -> bool:
        """Whether a form reads an input that does."""
        return not self._in_time.isdisjoint(coefficients_in(form))

    def enter(self, interval: Interval, with_time: bool = True) -> None:
        """Bring the inputs to `interval`. Unless `with_time`, those that follow the time may stay behind."""
        if interval is self._interval:
            return
        if (rule := interval.rule) != self._rule:
            if self._rule is None:
                self._set(self._setters[Follows.PARAMETERS], interval)
            self._set(self._setters[Follows.LENGTH], interval)
            self._rule = rule
            self._interval = None
            self.rule_version += 1
        if with_time and self._in_time and interval != self._interval:
            self._set(self._setters[Follows.TIME], interval)
            self._interval = interval

    def _set(self, setters: list[Setter], interval: Interval) -> None:
        for setter in setters:
            setter(interval)
        self.version += 1

    def _setter(self, item: Input) -> Setter:
        values = Values(item.coefficient)

        def set_function(interval: Interval) -> None:
            if item.coefficient in self.dependents:
                self.dependents[item.coefficient].close()
            self.dependents[item.coefficient] = dependent = Dependent(item.compute(interval), self._sweep)
            values.update(dependent.values)

        if not isinstance(item.coefficient, firedrake.Constant):
            return set_function
        view = values.view.reshape(item.coefficient.ufl_shape)

        def set_constant(interval: Interval) -> None:
            view[()] = item.compute(interval)

        return set_constant


class ByParameters:
    """The derivative of a form with one test function by the unknown parameters. Kernels are compiled on demand."""

    def __init__(self, form: ufl.Form, inputs: CurrentInputs) -> None:
        self._form = form
        self._inputs = inputs
        self._maps: dict[firedrake.Function, KernelMap | None] = {}
        self._active: list[tuple[KernelMap, Dependent]] = []
        self._version = -1

    def linearize(self) -> bool:
        """Take up the current inputs, and say whether the form depends on any unknown parameter."""
        if self._version != self._inputs.version:
            self._version = self._inputs.version
            self._active = [
                (part, dependent)
                for coefficient, dependent in self._inputs.dependents.items()
                if dependent.active and (part := self._map(coefficient))
            ]
        return bool(self._active)

    def jvp(self, onto: np.ndarray) -> None:
        """Add the form's change along each of the sweep's directions."""
        for part, dependent in self._active:
            for row, change in dependent.moving(self._inputs.comm):
                part.add_to(onto[row], change)

    def vjp(self, cotangent: np.ndarray) -> None:
        """Add what the form's `cotangent` gives to the sweep's gradient."""
        for part, dependent in self._active:
            dependent.cotangent += part.transposed(cotangent).reshape(dependent.cotangent.shape)

    def _map(self, coefficient: firedrake.Function) -> KernelMap | None:
        if coefficient not in self._maps:
            part = derivative(self._form, coefficient)
            self._maps[coefficient] = None if part is None else KernelMap(part)
        return self._maps[coefficient]


def derivative(form: ufl.Form, function: firedrake.Function) -> ufl.Form | None:
    """The bilinear form of a derivative, or None where it vanishes."""
    if function not in form.coefficients():
        return None
    bilinear = expand_derivatives(firedrake.derivative(form, function))
    return None if bilinear.empty() else bilinear
