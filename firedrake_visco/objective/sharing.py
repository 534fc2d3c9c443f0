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


class Twins:
    """A simulation's own parameters that stand for unknowns.

    A load that differs from the unknown's guess is a scenario of its own, and so is whatever a case sets for this
    simulation alone. Neither is shared.

    Args:
        variables: The unknowns that may be shared.
        owners: The neural laws of the simulations whose parameters those are.
        named, laws: This simulation's parameters by key, and its neural laws.
        kept: The keys that are this simulation's alone.
    """

    def __init__(
        self,
        variables: Iterable[Variable],
        owners: Iterable[Learned],
        named: Mapping[str, Tensor],
        laws: Iterable[Learned],
        kept: Collection[str] = (),
    ) -> None:
        self._pairs = [
            (variable, own)
            for variable in variables
            if variable.key not in kept
            and (own := named.get(variable.key, variable.parameter)) is not variable.parameter
            and _stands_for(own, variable)
        ]
        self._own = {variable.parameter: own for variable, own in self._pairs}
        by_weights = {self._own.get(law.network.bypass): law for law in owners}
        self.leading_laws = {law: by_weights[law.network.bypass] for law in laws if law.network.bypass in by_weights}

    def __bool__(self) -> bool:
        return bool(self._pairs)

    def follow(self) -> None:
        """Give the twins the unknowns' current values."""
        for variable, own in self._pairs:
            free = torch.from_numpy(variable.free.reshape(own.shape)).to(own.device)
            own.data.copy_(torch.where(free, variable.parameter.data, own.data))
        for law, leader in self.leading_laws.items():
            law.training_state = leader.training_state

    def own(self, parameters: Sequence[Tensor]) -> list[Tensor]:
        """The unknown parameters, each replaced by its twin if it has one."""
        return [self._own.get(parameter, parameter) for parameter in parameters]


def _stands_for(own: Tensor, variable: Variable) -> bool:
    layouts = [
        (item.shape, getattr(item, "variation", None), getattr(item, "regions", ()))
        for item in (own, variable.parameter)
    ]
    if is_load(variable.key):
        return layouts[0] == layouts[1] and torch.equal(own.detach().cpu(), variable.guess)
    if layouts[0] != layouts[1]:
        logger.warning("%s is laid out in another way in one simulation, which keeps its own values.", variable.key)
    return layouts[0] == layouts[1]


class Following:
    """An experiment whose `twins` follow the unknowns. What this class lacks is taken from the experiment."""

    def __init__(self, experiment: Any, twins: Twins) -> None:
        self._experiment = experiment
        self.twins = twins

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_experiment"), name)

    @property
    def reaches(self) -> dict[Any, Reach]:
        """What a twin of a neural law visits counts for that law."""
        return {self.twins.leading_laws.get(law, law): reach for law, reach in self._experiment.reaches.items()}

    def predict(self, keep: bool = True) -> np.ndarray:
        """With the unknowns' current values."""
        self.twins.follow()
        return self._experiment.predict(keep)

    def tangent(self, parameters: Sequence[Tensor], directions: np.ndarray) -> np.ndarray:
        """By the twins."""
        self.twins.follow()
        return self._experiment.tangent(self.twins.own(parameters), directions)

    def adjoint(self, parameters: Sequence[Tensor], cotangent: np.ndarray) -> np.ndarray:
        """By the twins."""
        self.twins.follow()
        return self._experiment.adjoint(self.twins.own(parameters), cotangent)
