"""A form with one test function as a function of a step's fields and inputs, compiled once with its derivatives."""

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.classes import Condition

from firedrake_visco.models.model import Model
from firedrake_visco.models.stepping.current_inputs import ByParameters, CurrentInputs, derivative
from tsfc_kernels import Kernel, KernelMap, LinearMap, SparseMap, Watch

# Beyond this many degrees of freedom on a rank, matrices cost more in memory than they save beside the solver.
MAX_STORED_SIZE = 50_000


class CompiledForm:
    """Where it is linear in the increment and the history, it is a sum of matrices' products; otherwise a kernel.

    Args:
        size: The length of its values on this rank.
        is_nonlinear: Takes it as that, whatever it does with the fields.
        steps_vary: Whether a matrix would serve for one step only.

    Attributes:
        follows_time: Whether it reads an input that does.
    """

    def __init__(
        self, form: ufl.Form, model: Model, inputs: CurrentInputs, size: int, is_nonlinear: bool, steps_vary: bool
    ) -> None:
        self._place = model.place
        self.follows_time = inputs.follows_time(form)
        variables = [model.increment, *model.history]
        derivatives = [derivative(form, function) for function in variables]
        # A switch has no derivative, and so shows only in its condition.
        nonlinear_parts = [*filter(None, derivatives), *extract_type(form, Condition)]
        is_nonlinear |= any(set(extract_coefficients(part)) & set(variables) for part in nonlinear_parts)
        self.is_linear = not is_nonlinear
        kind = SparseMap if self.is_linear and not steps_vary and is_small(model) else KernelMap
        maps: list[LinearMap | None] = [None if part is None else kind(part) for part in derivatives]
        self.by_increment = maps[0]
        self._by_history = [(level, part) for level, part in enumerate(maps[1:]) if part]
        self._maps = [part for part in maps if part]
        self._by_parameters = ByParameters(form, inputs)
        if self.is_linear:
            form = expand_derivatives(ufl.replace(form, {item: ufl.zero(*item.ufl_shape) for item in variables}))
        # What the maps leave: the loads of a linear form, or all of another.
        self._kernel = None if form.empty() else Kernel(form)
        self._watch = Watch(form)
        self._remainder = np.zeros(size)
        self._is_remainder_due = False

    def refresh(self) -> None:
        """Catch up with inputs that have changed."""
        for part in self._maps:
            part.refresh()
        if self.is_linear and self._kernel and self._watch.changed():
            self._is_remainder_due = True

    def __call__(self, increment: np.ndarray | None, history: np.ndarray) -> np.ndarray:
        """Its values. An increment of None is zero."""
        if not self.is_linear and self._kernel:
            self._place(increment, history)
            return self._kernel()
        if self._is_remainder_due and self._kernel:
            self._remainder = self._kernel()
            self._is_remainder_due = False
        total = self._add_history(self._remainder.copy(), history)
        if increment is not None and self.by_increment:
            total += self.by_increment(increment)
        return total

    def linearize(self, increment: np.ndarray, history: np.ndarray) -> None:
        """Fix the point at which `jvp`, `vjp` and the Jacobian are taken."""
        if self._by_parameters.linearize() or not self.is_linear:
            self._place(increment, history)

    def jvp(self, history: np.ndarray) -> np.ndarray:
        """Its changes, from those of the history and of the parameters."""
        total = self._add_history(np.zeros((*history.shape[1:-1], len(self._remainder))), history)
        self._by_parameters.jvp(total)
        return total

    def vjp(self, cotangent: np.ndarray, history: np.ndarray) -> None:
        """Add what its `cotangent` gives to that of the `history`, and to the gradient."""
        for level, part in self._by_history:
            history[level] += part.transposed(cotangent)
        self._by_parameters.vjp(cotangent)

    def _add_history(self, total: np.ndarray, history: np.ndarray) -> np.ndarray:
        for level, part in self._by_history:
            total += part(history[level])
        return total


def is_small(model: Model) -> bool:
    """Whether its linear maps are worth storing."""
    return bool(model.space.dim() <= MAX_STORED_SIZE * model.mesh.comm.size)
