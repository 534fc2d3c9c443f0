"""All the priors as one penalty, and the search for the spreads that were left open."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from firedrake_visco.errors import InputError
from firedrake_visco.objective.loss import Penalty
from firedrake_visco.objective.objective import Objective
from firedrake_visco.objective.priors import Precision, Prior
from firedrake_visco.objective.unknowns import Scaling, Variable

COOLING = 10.0


class Regularization:
    """Open spreads share one `strength`. It is lowered until the data are fitted to within their noise."""

    def __init__(self, scaling: Scaling, experiments: Sequence[Any]) -> None:
        self._priors = [variable.prior for variable in scaling.variables]
        self._terms = [_terms(variable, experiments) for variable in scaling.variables]
        self.searching = any(prior and prior.spread is None for prior in self._priors)
        self.strength = 1.0
        self._last = np.inf
        self.present = any(self._priors)
        self.has_given_spread = any(prior and prior.spread for prior in self._priors)

    @property
    def state(self) -> list[Any]:
        """How far the search has come, as plain numbers."""
        return [float(self.strength), float(self._last), bool(self.searching)]

    @state.setter
    def state(self, values: list[Any]) -> None:
        self.strength, self._last, self.searching = values

    def spreads(self) -> list[float | None]:
        """Each unknown's spread, as given or as chosen."""
        return [(prior.spread or self.strength ** (-1 / prior.power)) if prior else None for prior in self._priors]

    def penalty(self) -> Penalty:
        """The penalty on the scaled unknowns."""
        pairs = zip(self._priors, self.spreads(), strict=True)
        factors = [spread ** (-prior.power / 2) if prior and spread else 1.0 for prior, spread in pairs]
        parts = [
            (factor * matrix, factor * corners) for factor, (matrix, corners) in zip(factors, self._terms, strict=True)
        ]
        matrices, corners = zip(*parts, strict=True)
        return Penalty(scipy.sparse.block_diag(matrices, format="csr"), corner=np.concatenate(corners))

    def begin(self, objective: Objective) -> None:
        """Start where the data just outweigh the priors, in the direction that they feel most."""
        precision = Precision(objective.loss.matrices[0])
        direction = precision.solve(objective.gradient())
        priors = objective.loss.matrices[0] @ direction
        if (held := priors @ priors) > 0:
            self.strength *= max(direction @ objective.curvature(direction) / held - 1, COOLING) / COOLING**2

    def relax(self, misfit: float, count: int, noise_is_known: bool) -> bool:
        """Weaken the priors if the sum of squared weighted misfits of `count` data calls for it."""
        chance = np.sqrt(2 * count)
        gain = (self._last - misfit) * (1 if noise_is_known else count / (misfit or 1.0))
        self._last = misfit
        # A misfit that has levelled off above the stated noise cannot be fitted by any strength.
        self.searching &= gain > chance / 2 and not (noise_is_known and misfit <= count + chance / 2)
        if self.searching:
            self.strength /= COOLING
        return bool(self.searching)

    def rescale(self, factor: float) -> None:
        """Keep the balance with the data when their weights have all been multiplied by `factor`."""
        self.strength = self.strength * factor
        self._last = self._last * factor


def _terms(variable: Variable, experiments: Sequence[Any]) -> tuple[Any, np.ndarray]:
    if variable.prior is None:
        return scipy.sparse.csr_array((0, variable.size)), np.zeros(0)
    owner = next(item for item in experiments if variable.parameter in set(item.parameters.values()))
    if not variable.free.all() and type(variable.prior) is not Prior:
        raise InputError(f"unknowns.{variable.key}: a prior on smoothness needs the whole field. Remove only.")
    try:
        return variable.prior.terms(variable.size, partial(owner.neighbours, variable.parameter))
    except InputError as error:
        raise InputError(f"unknowns.{variable.key}: {error}") from None
