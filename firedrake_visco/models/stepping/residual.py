"""A model's residual, and what its laws take, with their derivatives."""

import firedrake
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from firedrake_visco.models.model import Model
from firedrake_visco.models.stepping.compiled_form import CompiledForm, is_small
from firedrake_visco.models.stepping.current_inputs import CurrentInputs, derivative
from firedrake_visco.models.stress.tangent import Tangent
from tsfc_kernels import KernelMap, LinearMap, SparseMap, Values


class Residual:
    """The residual as a function of the increment, the history, the stress and the inputs.

    The stress's virtual work is one linear map, whose transpose gives the strain. Other terms that read the stress
    are among the `terms`.

    Attributes:
        jacobian: The form of its derivative by the increment, the laws' share included.
        reads_stress: Whether there are such other terms, so that `linearize` needs the stress.
    """

    def __init__(self, model: Model, inputs: CurrentInputs, tangent: Tangent | None, steps_vary: bool) -> None:
        form = model.residual
        whole = form
        self._by_stress: LinearMap | None = None
        through_stress = 0
        if model.operator and tangent:
            self._at_points = (model.operator.law.count, model.operator.law.components)
            stress = firedrake.Function(model.gauss().space(self._at_points[1:]))
            answer = tangent.function * model.law_input
            work = ufl.replace(model.virtual_work, {model.law_stress: stress})
            self.force: LinearMap = (SparseMap if is_small(model) else KernelMap)(derivative(work, stress))
            form = ufl.replace(model.other_terms, {model.law_stress: stress})
            whole = form + ufl.replace(work, {stress: answer})
            if (by_stress := derivative(form, stress)) is not None:
                self._stress = Values(stress)
                self._by_stress = KernelMap(by_stress)
                trial = firedrake.TrialFunction(model.space)
                direction = expand_derivatives(firedrake.derivative(answer, model.increment, trial))
                through_stress = expand_derivatives(ufl.derivative(form, stress, direction))
        self.reads_stress = self._by_stress is not None
        self.jacobian = expand_derivatives(firedrake.derivative(whole, model.increment)) + through_stress
        self.terms = CompiledForm(form, model, inputs, Values(model.increment).size, self.reads_stress, steps_vary)

    def __call__(self, increment: np.ndarray | None, history: np.ndarray, stress: np.ndarray | None) -> np.ndarray:
        """The residual. An increment of None is zero."""
        self.take_stress(stress)
        total = self.terms(increment, history)
        if stress is not None:
            total += self.force(stress.ravel())
        return total

    def take_stress(self, stress: np.ndarray | None) -> None:
        """For the other terms that read it."""
        if self.reads_stress:
            self._stress.set(stress)

    def jvp(self, history: np.ndarray, stress: np.ndarray | None) -> np.ndarray:
        """The residual's changes, from those of the history, the stress and the parameters."""
        total = self.terms.jvp(history)
        if stress is not None:
            flat = stress.reshape(len(total), -1)
            total += self.force(flat)
            if self._by_stress:
                total += self._by_stress(flat)
        return total

    def vjp_to_stress(self, cotangent: np.ndarray) -> np.ndarray:
        """The stress's cotangent, from the residual's."""
        found = self.force.transposed(cotangent)
        if self._by_stress:
            found = found + self._by_stress.transposed(cotangent)
        return found.reshape(cotangent.shape[:-1] + self._at_points)


class LawInput:
    """What the laws take at each Gauss point, as (..., points, inputs): the strain increment, and what parts add to it.

    Attributes:
        additions: The form of those, such as the expansion and the fields that laws read; None if there are none.
    """

    def __init__(self, model: Model, inputs: CurrentInputs, force: LinearMap) -> None:
        points = model.gauss()
        (width,) = model.law_input.ufl_shape
        self._force = force
        self._components = components = model.geometry.components
        self._shape = (len(points.weights), width)
        # NumPy is slow to broadcast along a short axis.
        self._inverse_weights = np.repeat(1 / points.weights[:, None], components if is_small(model) else 1, axis=1)
        self.additions = None
        if model.law_additions is not None:
            test = firedrake.TestFunction(points.space((width,)))
            form = ufl.dot(model.law_additions, test) * points.function(1 / points.weights) * points.dx
            self.additions = CompiledForm(form, model, inputs, width * len(points.weights), False, False)

    def strain(self, fields: np.ndarray) -> np.ndarray:
        """The strain of fields or of an increment: by virtual work, the transpose of the map from stress to force."""
        shape = (*fields.shape[:-1], self._shape[0], self._components)
        return self._force.transposed(fields).reshape(shape) * self._inverse_weights

    def __call__(self, increment: np.ndarray, history: np.ndarray) -> np.ndarray:
        """In a step by this `increment`."""
        strain = self.strain(increment)
        return strain if self.additions is None else self._joined(strain, self.additions(increment, history))

    def by_increment(self, changes: np.ndarray) -> np.ndarray:
        """Its changes, from those of the increment."""
        strain = self.strain(changes)
        if self.additions is None or self.additions.by_increment is None:
            return strain
        return self._joined(strain, self.additions.by_increment(changes))

    def by_increment_transposed(self, cotangent: np.ndarray) -> np.ndarray:
        """The increment's cotangent, from its own."""
        flat = (*cotangent.shape[:-2], -1)
        found = self._force((cotangent[..., : self._components] * self._inverse_weights).reshape(flat))
        if self.additions is None or self.additions.by_increment is None:
            return found
        return found + self.additions.by_increment.transposed(cotangent.reshape(flat))

    def jvp(self, history: np.ndarray) -> np.ndarray:
        """Its changes, from those of the history and of the parameters."""
        assert self.additions is not None
        return self.additions.jvp(history).reshape(*history.shape[1:-1], *self._shape)

    def _joined(self, strain: np.ndarray, additions: np.ndarray) -> np.ndarray:
        joined = additions.reshape(*strain.shape[:-2], *self._shape).copy()
        joined[..., : self._components] += strain
        return joined
