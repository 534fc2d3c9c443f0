"""An experiment whose later observations are kept from the fit."""

from collections.abc import Sequence
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from firedrake_visco.common.history import describe_time
from firedrake_visco.errors import InputError, SolverError
from firedrake_visco.inverse.objective.experiment import Experiment, Wrapper, sets_of

if TYPE_CHECKING:
    from firedrake_visco.models.recording.observation_operator import ObservationOperator


class Withholding(Wrapper):
    """Shows an inversion only what was observed up to the `cutoff_times`, of which each set has one.

    Attributes:
        inner: The full experiment, on all the observations.
        validation_sets: What is held out of each set.
        is_held_out: Which of the full experiment's rows those are.
        held_out_prediction: Their last prediction, if that has run so far.
        is_validated: False if the best fit's run fails before it reaches them.
    """

    def __init__(self, full: Experiment, cutoff_times: Sequence[float]) -> None:
        super().__init__(full)
        masks = [part.times > cutoff for part, cutoff in zip(sets_of(full), cutoff_times, strict=True)]
        self.observation_sets = [part.select(~mask) for part, mask in zip(sets_of(full), masks, strict=True)]
        self.validation_sets = [part.select(mask) for part, mask in zip(sets_of(full), masks, strict=True)]
        self.is_held_out = np.concatenate(masks)
        self.observations = full.observations.select(~self.is_held_out)
        self.held_out_prediction = np.zeros(0)
        self.is_validated = True

    def predict(self, keep: bool = True) -> np.ndarray:
        """One value for each fitted observation."""
        prediction = self.inner.predict(keep)
        self.held_out_prediction = prediction[self.is_held_out]
        return prediction[~self.is_held_out]

    def tangent(self, parameters: Sequence[Tensor], directions: np.ndarray) -> np.ndarray:
        """The fitted observations' changes, as (directions, observations)."""
        return self.inner.tangent(parameters, directions)[:, ~self.is_held_out]

    def adjoint(self, parameters: Sequence[Tensor], cotangent: np.ndarray) -> np.ndarray:
        """The gradient, in which the later observations have no share."""
        padded = np.zeros((*cotangent.shape[:-1], len(self.is_held_out)))
        padded[..., ~self.is_held_out] = cotangent
        return self.inner.adjoint(parameters, padded)


class ShortRuns:
    """Ends the runs of a search with the fitted observations. Only the best fit goes on to those that are held out.

    Args:
        experiments: Those of an inversion.
        cutoffs: This group's simulated ones, as they were before any wrapping, and their cutoff times.
    """

    def __init__(
        self, experiments: Sequence[Experiment], cutoffs: Sequence[tuple["ObservationOperator", float]]
    ) -> None:
        self._experiments = [item for item in experiments if isinstance(item, Withholding)]
        self._cutoffs = cutoffs
        self._has_begun = False

    def begin(self) -> None:
        """From the next run on."""
        self._has_begun = True
        for operator, cutoff in self._cutoffs:
            operator.end_at(cutoff)

    def finish(self) -> list[str]:
        """Run in full, with the parameters' current values. A failure leaves the fit, and gives a warning."""
        if not self._has_begun:
            return []
        self._has_begun = False
        for operator, _ in self._cutoffs:
            operator.end_at(np.inf)
        try:
            self._predict(is_validated=True)
        except SolverError as error:
            self.begin()
            self._predict(is_validated=False)
            return [f"validation.after: the best fit is not validated, as its run fails after that time. {error}"]
        return []

    def _predict(self, is_validated: bool) -> None:
        for item in self._experiments:
            item.is_validated = is_validated
            item.predict()


def withhold(experiments: Sequence[Experiment], cutoff_times: Sequence[float | None]) -> list[Withholding]:
    """Each experiment without its later observations. `cutoff_times` has one, or None, for each set of all."""
    times = [np.inf if cutoff is None else _seconds(cutoff) for cutoff in cutoff_times]
    remaining = iter(times)
    found = [Withholding(item, list(islice(remaining, len(sets_of(item))))) for item in experiments]
    is_held_out = np.concatenate([item.is_held_out for item in found])
    observed = np.concatenate([item.inner.observations.times for item in found])
    if len(observed) and is_held_out.all():
        raise InputError(
            f"validation.after: the observations begin at {describe_time(observed.min())}, so nothing is left to fit "
            f"up to {describe_time(min(times))}. Choose a later time."
        )
    if len(observed) and not is_held_out.any():
        raise InputError(
            f"validation.after: the observations end at {describe_time(observed.max())}, so nothing is held out "
            f"after {describe_time(min(times))}. Choose an earlier time."
        )
    return found


def _seconds(cutoff: object) -> float:
    if isinstance(cutoff, bool) or not isinstance(cutoff, int | float | np.number) or np.isnan(cutoff):
        raise InputError(f"validation_after must be a time in seconds, not {cutoff!r:.40}.")
    return float(cutoff)
