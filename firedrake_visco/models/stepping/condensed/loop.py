"""The time loop on a condensed step. To its callers, all arrays have the whole model's shapes."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cache, partial
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor

from firedrake_visco.common.autograd import to_array
from firedrake_visco.common.history import Interval
from firedrake_visco.files.data.reservoirs.maps import is_map
from firedrake_visco.models.stepping.condensed.cover import Cover
from firedrake_visco.models.stepping.condensed.reservoir import Reservoir
from firedrake_visco.models.stepping.condensed.sources import cell_pressures
from firedrake_visco.models.stepping.condensed.step import CondensedStep
from firedrake_visco.models.stepping.condensed.times import spanning, telling
from firedrake_visco.models.stepping.loop import TimeLevel, TimeLoop, Visit
from firedrake_visco.models.stepping.step import Ends, State, StepRecord
from firedrake_visco.models.stepping.trajectory import Stored

FRAMES_OF_MAP = 5


class CondensedLoop(TimeLoop):
    """Steps through the times of the `whole` model's loop.

    What it shows of a level holds in the reservoir, and at the degrees of freedom that it is `watching`. The rest is
    zero, until a level is asked to be `whole`.

    Attributes:
        checks: For each level that was made whole, in m: the ground's greatest error, and its greatest motion.
    """

    step: CondensedStep

    def __init__(self, whole: TimeLoop, reservoir: Reservoir, cover: Cover) -> None:
        vars(self).update(vars(whole))
        self._whole = whole
        self._reservoir = reservoir
        # A whole level costs as much as fifty steps, and a map has hundreds of dates. Programs that read the fields
        # around a simulator's grid count on all of its reports.
        if is_map(whole.model.mesh.coupling.reservoir.path):
            self.usual_frames = FRAMES_OF_MAP
        self.step = CondensedStep(whole.step, whole.solver, reservoir, cover, whole.intervals)
        self._follow_learned_laws()
        share = self.model.mesh.regions["reservoir"].mean()
        self.footprint = whole.footprint._replace(step=2 * share * whole.footprint.step)
        self.checks: list[tuple[float, float]] = []
        # A leap shows its one step under that step's number among all, and may leave the time of rest to another.
        self._skipped = 0
        self._shows_rest = True
        self._watch(reservoir.owned[:0])

    def watching(self, entries: np.ndarray) -> Self:
        """The same loop, showing these of the owned degrees of freedom too."""
        loop = copy(self)
        loop._watch(entries)
        return loop

    def leap(self, number: int, shows_rest: bool) -> Self:
        """For rock without memory: a loop of one step, from rest to the time with that `number`."""
        loop = copy(self)
        # One length for all lets them share their matrices.
        loop.intervals = [self.intervals[number - 1]._replace(dt=self.intervals[0].dt)]
        loop._skipped = number - 1
        loop._shows_rest = shows_rest
        return loop

    def spanning_times(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A few of the times with these `numbers`, and the (numbers, few) shares that blend their loads into all."""
        parameters = self.model.inputs.parameters
        # Where Biot's coefficient is zero, the load does not show the pressure's history.
        if not parameters["flow.biot_coefficient"].all():
            return numbers, np.eye(len(numbers))
        of_loads = [value for key, value in parameters.items() if key.startswith("pressure.")]
        intervals = [self.intervals[number - 1] for number in numbers]
        chosen, shares = spanning(partial(self._histories, intervals), of_loads)
        return numbers[chosen], shares

    def telling_times(self) -> np.ndarray:
        """The numbers of the times between which a few long steps stand for the run."""
        return telling(self.times, np.pad(self._histories(self.intervals), ((0, 0), (1, 0))))

    def rehearsal(self, numbers: np.ndarray) -> np.ndarray:
        """The reservoir's (steps, size) fields after long steps between the times with these `numbers`."""
        # One length for all lets them share their matrices.
        length = float(np.ptp(self.times)) / (len(numbers) - 1)
        fields = []
        with self.stepping():
            state = self.step.rest()
            for first, last in pairwise(numbers):
                state = self.advance(state, Interval(self.times[first], self.times[last], length))
                fields.append(state.history[0])
        return np.array(fields)

    def forward(
        self,
        visit: Callable[[TimeLevel], None],
        trajectory: Stored | None = None,
        start: TimeLevel | None = None,
        count: int | None = None,
    ) -> None:
        reservoir = self._reservoir
        # Each level writes over the last one's, as new arrays of this size would cost as much as a step.
        material, stress = self._zeros(())

        def show(level: TimeLevel) -> None:
            if level.number == 0 and not self._shows_rest:
                return
            ends = self._placed(level.ends, material, stress)
            state = State(ends.fields[None], ends.material, level.state.last_length)
            complete = cache(partial(self._completed, level))
            visit(TimeLevel(self._number(level.number), state, ends.stress, level.steps, level, complete))

        if start is None:
            super().forward(show, trajectory, None, count)
            return
        state = start.state._replace(
            history=reservoir.gather(start.state.history), material=self.step.own_share(start.state.material)
        )
        first = start._replace(state=state, stress=None if start.stress is None else start.stress[reservoir.points])
        super().forward(lambda level: visit(start) if level is first else show(level), trajectory, first, count)

    def tangent(
        self, trajectory: Stored, parameters: Sequence[Tensor], directions: np.ndarray, visit: Visit, with_stress: bool
    ) -> None:
        material, stress = self._zeros(directions.shape[:1]) if with_stress else (None, None)

        def show(number: int, record: StepRecord | None, changes: Ends) -> None:
            if number > 0 or self._shows_rest:
                visit(self._number(number), self._shown(record), self._placed(changes, material, stress))

        super().tangent(trajectory, parameters, directions, show, with_stress)

    def adjoint(
        self, trajectory: Stored, parameters: Sequence[Tensor], force: Visit, batch: tuple[int, ...], with_stress: bool
    ) -> np.ndarray:
        reservoir = self._reservoir
        material, stress = self._zeros(batch if with_stress else (0,))

        def add(number: int, record: StepRecord | None, onto: Ends) -> None:
            if number == 0 and not self._shows_rest:
                return
            fields = reservoir.spread(np.zeros_like(onto.fields))
            force(self._number(number), self._shown(record), Ends(fields, material, stress))
            amplitudes = reservoir.comm.allreduce(fields[..., self._watched] @ self._motions.T)
            onto.fields[...] += reservoir.gather(fields) + amplitudes @ self.step.cover.release.T
            if with_stress:
                onto.material[...] += self.step.own_share(material)
                material[..., reservoir.points, :] = 0
            if onto.stress is not None:
                onto.stress[...] += stress[..., reservoir.points, :]
                stress[..., reservoir.points, :] = 0

        return super().adjoint(trajectory, parameters, add, batch, with_stress)

    def _histories(self, intervals: Sequence[Interval]) -> np.ndarray:
        """The loads after those, as (cells, intervals) for the reservoir's cells on all ranks."""
        with self.stepping():
            own = cell_pressures(self.model, self._reservoir, self.step.inputs, intervals)
        return np.hstack(self._reservoir.comm.allgather(own)).T

    def _watch(self, entries: np.ndarray) -> None:
        self._watched = np.setdiff1d(entries, self._reservoir.owned)
        self._motions = self.step.cover.motions_at(self._watched)

    def _number(self, own: int) -> int:
        return own + self._skipped if own else 0

    def _zero_stress(self, batch: tuple[int, ...]) -> np.ndarray:
        return np.zeros((*batch, len(self._reservoir.points), self.model.geometry.components))

    def _at_own_points(self, values: Tensor) -> Tensor:
        return values[self._reservoir.points]

    def _zeros(self, batch: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The whole model's state of the laws, and its stress."""
        assert self.model.operator is not None
        law = self.model.operator.law
        return np.zeros((*batch, law.count, law.state_size)), np.zeros((*batch, law.count, law.components))

    def _fields(self, own: np.ndarray) -> np.ndarray:
        fields = self._reservoir.spread(own)
        fields[..., self._watched] = own @ self.step.cover.release @ self._motions
        return fields

    def _placed(self, ends: Ends, material: np.ndarray | None, stress: np.ndarray | None) -> Ends:
        """In the whole model's shapes. Without arrays for them, the laws' state and stress are left out."""
        if material is None or stress is None:
            return Ends(self._fields(ends.fields), ends.material[..., :0, :])
        points = self._reservoir.points
        material[..., points, : ends.material.shape[-1]] = ends.material
        if ends.stress is None:
            return Ends(self._fields(ends.fields), material)
        stress[..., points, :] = ends.stress
        return Ends(self._fields(ends.fields), material, stress)

    def _shown(self, record: StepRecord | None) -> StepRecord | None:
        """Sensors read only a step's interval and the fields at its end."""
        if record is None:
            return None
        fields = self._fields(record.end_fields)
        return StepRecord(record.interval, State(fields[None], record.start.material[:0]), np.zeros_like(fields))

    def _completed(self, level: TimeLevel) -> TimeLevel:
        """One solve of the whole model brings the cover into balance, and shows how far it was from that."""
        rest = self._whole.step.rest()
        if level.number == 0:
            return TimeLevel(0, rest, None, [])
        own = level.state.history
        balanced, _ = self.step.cover.balanced(own)
        self.checks.append(self.step.cover.ground_error(own, balanced))
        # The reservoir's nodes stay with its laws' state, so that a run can go on from this level.
        balanced[:, self._reservoir.owned] = own[:, self._reservoir.places]
        _, material, stress = self._with_cover(level, balanced[0], rest)
        state = State(balanced, material, level.state.last_length)
        return TimeLevel(self._number(level.number), state, stress, level.steps)

    @torch.no_grad()
    def _with_cover(self, level: TimeLevel, fields: np.ndarray, rest: State) -> Ends:
        """The cover is elastic, so one step from rest gives its stress."""
        assert self.model.operator is not None
        strain = self._whole.step.strain(fields)
        material, stress = self._zeros(())
        for _, law, points in self.model.operator.parts:
            if not np.isin(points, self._reservoir.points).all():
                start = torch.from_numpy(rest.material[points, : law.state_size])
                answers = law.step(torch.from_numpy(strain[points]), start, 1.0)
                stress[points], material[points, : law.state_size] = map(to_array, answers)
        return self._placed(level.ends, material, stress)
