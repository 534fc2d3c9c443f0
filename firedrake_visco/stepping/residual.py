"""A model's residual and its derivatives, compiled once."""

from typing import Any

import firedrake
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from firedrake_visco.models.history import Interval
from firedrake_visco.models.inputs import Input
from firedrake_visco.models.model import Model
from firedrake_visco.stepping.sweep import Dependent, Sweep
from tsfc_kernels import Kernel, KernelMap, LinearMap, SparseMap, Values, Watch

# Beyond this many unknowns on a rank, matrices cost more in memory than they save beside the solver.
MOST_STORED_UNKNOWNS = 50_000


class Residual:
    """The residual as a function of the increment, the history, the stress and the inputs.

    Where it is linear in the first three, it is a sum of matrices' products; otherwise a bound kernel.

    Attributes:
        jacobian: The form of its derivative by the increment, the material's share included.
        tangent: The material's consistent tangent, which that form reads.
    """

    def __init__(self, model: Model, tangent: Any) -> None:
        self.tangent, form = tangent, model.residual
        self.small = model.space.dim() <= MOST_STORED_UNKNOWNS * model.mesh.comm.size
        self._unknowns = [model.increment, *model.history]
        self._values = [Values(function) for function in self._unknowns]
        whole = form
        if (skeleton := model.skeleton) is not None:
            points, components = skeleton.operator.points, skeleton.operator.law.components
            stress = firedrake.Function(points.space((components,)))
            form = ufl.replace(form, {skeleton.stress: stress})
            whole = ufl.replace(form, {stress: self.tangent * skeleton.strain_increment})
            self._force = self._map(_derivative(form, stress), True)
            self._at_points = (len(points.weights), components)
            # NumPy is slow to broadcast along a short axis.
            self._inverse_weights = np.repeat(1 / points.weights[:, None], components if self.small else 1, axis=1)
            form = ufl.replace(form, {stress: ufl.zero(components)})
        self.jacobian = _derivative(whole, model.increment)

        derivatives = [_derivative(form, function) for function in self._unknowns]
        self.linear = not any(set(part.coefficients()) & set(self._unknowns) for part in derivatives if part)
        self._by_increment, *self._by_history = (part and self._map(part, self.linear) for part in derivatives)
        self._maps = [part for part in (self._by_increment, *self._by_history) if part]
        self._form, self._by_input = form, dict[int, LinearMap | None]()
        if self.linear:
            form = expand_derivatives(ufl.replace(form, {item: ufl.zero(*item.ufl_shape) for item in self._unknowns}))
        self._rest = None if form.empty() else (Kernel(form), Watch(form))
        self._remainder = np.zeros(self._values[0].size)
        self._inputs = [(item, Values(item.holder)) for item in model.inputs.items]
        self._dependents: dict[int, Dependent] = {}
        self._length: tuple | None = None

    def restart(self, sweep: Sweep) -> None:
        """Settle the last sweep's gradient, and take the parameters anew."""
        for dependent in self._dependents.values():
            dependent.close()
        self._sweep, self._length, self._dependents = sweep, None, {}
        self._due = [(number, *pair) for number, pair in enumerate(self._inputs)]

    def enter(self, interval: Interval) -> bool:
        """Bring the inputs to `interval`, and say whether any of them may have changed."""
        if self._length not in (None, interval[2:]):
            self._due = [(number, *pair) for number, pair in enumerate(self._inputs) if pair[0].follows != "parameters"]
        if not self._due:
            return False
        for number, item, values in self._due:
            values.update(self._compute(number, item, interval))
        self._length, self._due = interval[2:], [due for due in self._due if due[1].follows == "time"]
        for part in self._maps:
            part.refresh()
        if self.linear and self._rest and self._rest[1].changed():
            self._remainder = self._rest[0]()
        return True

    def __call__(self, increment: np.ndarray | None, history: np.ndarray, stress: np.ndarray | None) -> np.ndarray:
        """The residual. An increment of None is zero."""
        if not self.linear and self._rest:
            self.place(increment, history)
            return self._add_force(self._rest[0](), stress)
        total = self._add_force(self._add_history(self._remainder.copy(), history), stress)
        if increment is not None and self._by_increment:
            total += self._by_increment(increment)
        return total

    def strain(self, increment: np.ndarray) -> np.ndarray:
        """The strain at the Gauss points: by virtual work, the transpose of the map from stress to force."""
        return self.pull_stress(increment) * self._inverse_weights

    def pull_strain(self, cotangent: np.ndarray) -> np.ndarray:
        """The increment's cotangent, from the strain's."""
        return self._force((cotangent * self._inverse_weights).reshape(*cotangent.shape[:-2], -1))

    def linearize(self, increment: np.ndarray, history: np.ndarray) -> None:
        """Fix the point at which `push`, `pull` and the Jacobian are taken."""
        self._active = [
            (part, dependent)
            for number, dependent in self._dependents.items()
            if dependent.active and (part := self._input_map(number))
        ]
        if self._active or not self.linear:
            self.place(increment, history)

    def push(self, history: np.ndarray, stress: np.ndarray | None) -> np.ndarray:
        """The residual's changes, from those of the history, the stress and the parameters."""
        total = self._add_force(self._add_history(np.zeros(history.shape[1:]), history), stress)
        for part, dependent in self._active:
            total += part(dependent.changes.reshape(len(total), -1))
        return total

    def pull(self, cotangent: np.ndarray, history: np.ndarray) -> None:
        """Add what the residual's `cotangent` gives to that of the `history`, and to the gradient."""
        for level, part in zip(history, self._by_history, strict=True):
            if part:
                level += part.transposed(cotangent)
        for part, dependent in self._active:
            dependent.cotangent += part.transposed(cotangent).reshape(dependent.cotangent.shape)

    def pull_stress(self, cotangent: np.ndarray) -> np.ndarray:
        """The stress's cotangent, from the residual's."""
        return self._force.transposed(cotangent).reshape(cotangent.shape[:-1] + self._at_points)

    def _compute(self, number: int, item: Input, interval: Interval) -> np.ndarray:
        if isinstance(item.holder, firedrake.Constant):
            return np.asarray(item.compute(interval), dtype=float)
        if number in self._dependents:
            self._dependents[number].close()
        self._dependents[number] = Dependent(item.compute(interval), self._sweep)
        return self._dependents[number].values

    def _input_map(self, number: int) -> LinearMap | None:
        if number not in self._by_input:
            part = _derivative(self._form, self._inputs[number][0].holder)
            self._by_input[number] = part and KernelMap(part)
        return self._by_input[number]

    def _map(self, form: Any, constant: bool) -> LinearMap:
        return SparseMap(form) if constant and self.small else KernelMap(form)

    def place(self, increment: np.ndarray | None, history: np.ndarray) -> None:
        """Put these values into the model's functions."""
        for values, vector in zip(self._values, (increment, *history), strict=True):
            values.set(vector)

    def _add_history(self, total: np.ndarray, history: np.ndarray) -> np.ndarray:
        for level, part in enumerate(self._by_history):
            if part:
                total += part(history[level])
        return total

    def _add_force(self, total: np.ndarray, stress: np.ndarray | None) -> np.ndarray:
        if stress is not None:
            total += self._force(stress.reshape(*total.shape[:-1], -1))
        return total


def _derivative(form: ufl.Form, function: firedrake.Function) -> Any:
    """The bilinear form of a derivative, or None where it vanishes."""
    if function not in form.coefficients():
        return None
    derivative = expand_derivatives(firedrake.derivative(form, function))
    return None if derivative.empty() else derivative
