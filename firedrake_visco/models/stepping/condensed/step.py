"""The equations of a step on a reservoir's nodes alone. `CompiledStep` solves and differentiates them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import ufl

from firedrake_visco.common.history import Interval
from firedrake_visco.models.materials.regional import Part
from firedrake_visco.models.model import Model
from firedrake_visco.models.solvers.recipes import Solver
from firedrake_visco.models.stepping.compiled_step import CompiledStep
from firedrake_visco.models.stepping.condensed.cover import Cover
from firedrake_visco.models.stepping.condensed.reservoir import Reservoir
from firedrake_visco.models.stepping.condensed.solver import CondensedSolver
from firedrake_visco.models.stepping.current_inputs import ByParameters, CurrentInputs
from firedrake_visco.models.stepping.step import State
from firedrake_visco.models.stress.regional import cheapest_response
from firedrake_visco.models.stress.tangent import SiteMatrices
from tsfc_kernels import Kernel, Watch

# A linear law gets a factorization for each length of step, if there are no more than these.
MAX_LENGTHS = 8


class _Terms:
    """As `CompiledForm`: the cover's force, and the model's loads on the reservoir."""

    is_linear = True
    follows_time = True

    def __init__(self, form: ufl.Form, reservoir: Reservoir, cover: Cover, inputs: CurrentInputs) -> None:
        self.cover = cover
        self._reservoir = reservoir
        self._kernel = Kernel(form)
        self._watch = Watch(form)
        self._by_parameters = ByParameters(form, inputs)

    def refresh(self) -> None:
        """Nothing is computed before it is needed."""

    def loads(self) -> np.ndarray:
        if self._watch.changed():
            self._loads = self._reservoir.gather(self._kernel())
        return self._loads

    def linearize(self, increment: np.ndarray, history: np.ndarray) -> None:
        self._loads_vary = self._by_parameters.linearize()

    def jvp(self, history: np.ndarray) -> np.ndarray:
        total = self.cover.force(history[0])
        if self._loads_vary:
            whole = self._reservoir.spread(np.zeros_like(total))
            self._by_parameters.jvp(whole)
            total += self._reservoir.gather(whole)
        return total

    def vjp(self, cotangent: np.ndarray, history: np.ndarray) -> None:
        history[0] += self.cover.force(cotangent)
        if self._loads_vary:
            self._by_parameters.vjp(self._reservoir.spread(cotangent))


class _Residual:
    """As `Residual`."""

    reads_stress = False

    def __init__(self, terms: _Terms, reservoir: Reservoir) -> None:
        self.terms = terms
        self._reservoir = reservoir
        self.vjp_to_stress = reservoir.force_transposed

    def __call__(self, increment: np.ndarray | None, history: np.ndarray, stress: np.ndarray) -> np.ndarray:
        fields = history[0] if increment is None else history[0] + increment
        return self.terms.loads() + self.terms.cover.force(fields) + self._reservoir.force(stress)

    def jvp(self, history: np.ndarray, stress: np.ndarray) -> np.ndarray:
        return self.terms.jvp(history) + self._reservoir.force(stress)


class CondensedStep(CompiledStep):
    """Its fields are those of the `reservoir`'s nodes, and its points the reservoir's.

    Args:
        whole: The model's own step, whose inputs it shares.
        intervals: The steps that will be taken.
    """

    def __init__(
        self, whole: CompiledStep, settings: Solver, reservoir: Reservoir, cover: Cover, intervals: Sequence[Interval]
    ) -> None:
        self._whole = whole
        self.reservoir = reservoir
        self.cover = cover
        self._intervals = intervals
        super().__init__(whole.model, settings)

    def rest(self) -> State:
        material = np.zeros((len(self.reservoir.points), self._state_size))
        if self.model.prestress:
            material = self.own_share(self._whole.rest().material)
        return State(np.zeros((1, self.reservoir.size)), material)

    def own_share(self, material: np.ndarray) -> np.ndarray:
        """The reservoir's rows and columns of the (..., points, state size) of the whole model."""
        return material[..., self.reservoir.points, : self._state_size]

    def check_state(self, increment: np.ndarray, history: np.ndarray) -> None:
        self._whole.check_state(self.reservoir.spread(increment), self.reservoir.spread(history))

    def _state_equations(self, steps_vary: bool) -> None:
        model = self.model
        assert model.operator is not None
        self.inputs = self._whole.inputs
        self.statistics = self._whole.statistics
        reservoir = self.reservoir
        self.system = replace(self.system, slices={"displacement": slice(0, reservoir.size)})
        if (least_forces := self.system.least_forces) is not None:
            self.system = replace(self.system, least_forces=reservoir.gather(least_forces))
        self.parts = _parts_within(model, reservoir)
        law = self.parts[0].law if len(self.parts) == 1 else model.operator.law.at(reservoir.points)
        self._state_size = law.state_size
        new_tangent = partial(SiteMatrices, reservoir.cell_of_point, law.components, law.inputs)
        self.response, self.tangent_stiffness = cheapest_response(
            self.parts, law, reservoir.cell_of_point, reservoir.comm, new_tangent
        )
        terms = _Terms(reservoir.restricted(model.other_terms), reservoir, self.cover, self.inputs)
        self.residual = _Residual(terms, reservoir)
        self._forms = [terms]
        self._law_input = reservoir
        self._keeps_law_input = True

    def _new_solver(self, settings: Solver, steps_vary: bool) -> CondensedSolver:
        lengths = len({interval.dt for interval in self._intervals})
        kept = lengths if self._has_constant_jacobian and lengths <= MAX_LENGTHS else 1
        return CondensedSolver(self.reservoir, self.cover, self.tangent_stiffness, self.statistics, kept)


def _parts_within(model: Model, reservoir: Reservoir) -> list[Part]:
    """The laws that act in the reservoir, each at its points there."""
    assert model.operator is not None
    places = np.full(model.operator.law.count, -1)
    places[reservoir.points] = np.arange(len(reservoir.points))
    parts = []
    for key, law, points in model.operator.parts:
        within = np.flatnonzero(places[points] >= 0)
        within = within[np.argsort(places[points[within]])]
        if reservoir.comm.allreduce(len(within)):
            parts.append(Part(key, law.at(within), places[points[within]]))
    return parts
