"""An unknown belongs to every simulation that has its key, whether or not they were built from the same objects."""

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from firedrake_visco.keys import is_load
from firedrake_visco.materials.learned import Learned, Reach
from firedrake_visco.objective.unknowns import Variable

logger = logging.getLogger("firedrake_visco")


class Copies:
    """A simulation's own parameters that stand for unknowns of the same keys. It is false if there are none.

    A load that differs from the unknown's guess is a scenario of its own, and so is whatever a case sets for this
    simulation alone. Neither is shared.

    Args:
        variables: The unknowns that may be shared.
        original_laws: The neural laws of the simulations whose parameters those are.
        named, laws: This simulation's parameters by key, and its neural laws.
        kept: The keys that are this simulation's alone.

    Attributes:
        original_of: For each of `laws` whose network is a copy, the law that is trained.
    """

    def __init__(
        self,
        variables: Iterable[Variable],
        original_laws: Iterable[Learned],
        named: Mapping[str, Tensor],
        laws: Iterable[Learned],
        kept: Collection[str] = (),
    ) -> None:
        self._pairs: list[tuple[Variable, Tensor]] = []
        for variable in variables:
            if variable.key in kept or variable.key not in named:
                continue
            own = named[variable.key]
            if own is not variable.parameter and _stands_for(own, variable):
                self._pairs.append((variable, own))
        self._copy_of = {variable.parameter: own for variable, own in self._pairs}
        # Every network has a bypass, so that one weight identifies it.
        by_bypass = {self._copy_of.get(law.network.bypass): law for law in original_laws}
        self.original_of = {law: by_bypass[law.network.bypass] for law in laws if law.network.bypass in by_bypass}

    def __bool__(self) -> bool:
        return bool(self._pairs)

    def synchronize(self) -> None:
        """Give the copies the unknowns' current values."""
        for variable, own in self._pairs:
            free = torch.from_numpy(variable.free.reshape(own.shape)).to(own.device)
            own.data.copy_(torch.where(free, variable.parameter.data, own.data))
        for law, original in self.original_of.items():
            law.training_state = original.training_state

    def own(self, parameters: Sequence[Tensor]) -> list[Tensor]:
        """The unknown parameters, each replaced by its copy if it has one."""
        return [self._copy_of.get(parameter, parameter) for parameter in parameters]


def _stands_for(own: Tensor, variable: Variable) -> bool:
    has_same_layout = _layout(own) == _layout(variable.parameter)
    if is_load(variable.key):
        return has_same_layout and torch.equal(own.detach().cpu(), variable.guess)
    if not has_same_layout:
        logger.warning("%s is laid out in another way in one simulation, which keeps its own values.", variable.key)
    return has_same_layout


def _layout(parameter: Tensor) -> tuple[Any, ...]:
    return parameter.shape, getattr(parameter, "variation", None), getattr(parameter, "regions", ())


class Synchronized:
    """An experiment whose `copies` follow the unknowns. What this class lacks is taken from the experiment."""

    def __init__(self, experiment: Any, copies: Copies) -> None:
        self._experiment = experiment
        self._copies = copies

    def __getattr__(self, name: str) -> Any:
        # The `copy` module asks for attributes before there are any.
        if name == "_experiment":
            raise AttributeError(name)
        return getattr(self._experiment, name)

    @property
    def reaches(self) -> dict[Any, Reach]:
        """What a copy of a neural law visits counts for that law."""
        return {self._copies.original_of.get(law, law): reach for law, reach in self._experiment.reaches.items()}

    def predict(self, keep: bool = True) -> np.ndarray:
        """One value for each observation, with the unknowns' current values."""
        self._copies.synchronize()
        return self._experiment.predict(keep)

    def tangent(self, parameters: Sequence[Tensor], directions: np.ndarray) -> np.ndarray:
        """The prediction's change as the copies move along (count, size) `directions`, as (count, observations)."""
        self._copies.synchronize()
        return self._experiment.tangent(self._copies.own(parameters), directions)

    def adjoint(self, parameters: Sequence[Tensor], cotangent: np.ndarray) -> np.ndarray:
        """The gradient by the copies, as (..., size) for a `cotangent` of (..., observations)."""
        self._copies.synchronize()
        return self._experiment.adjoint(self._copies.own(parameters), cotangent)
