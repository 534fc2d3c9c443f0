"""What every run checks of itself, because it is cheap: its balances, and what its steps are too long for."""

import numpy as np
import torch

from firedrake_visco.common.autograd import to_array
from firedrake_visco.common.history import History, describe_time
from firedrake_visco.models.materials.contract import PointLaw
from firedrake_visco.models.materials.regional import Part
from firedrake_visco.models.stepping.loop import TimeLevel, TimeLoop

# What is left of a balance, as a share of the most that a step had to balance.
LARGEST_RESIDUAL = 1e-4
# A load that leaves the range between a step's two ends by this share of its whole range is an event.
LARGEST_EXCURSION = 0.25
# How far a law's stress may move, as a share of the largest, when a step is taken in parts.
LARGEST_STEP_ERROR = 0.2
# The parts' ends. The first are short, as stress can fall by decades early in a step.
PARTS = (1e-4, 1e-3, 1e-2, 0.04, 0.15, 0.4, 0.7, 1.0)
SAMPLED_POINTS = 32


class Audit:
    """Looks at steps 1, 2, 4, 8 and so on, at each one after a jump, and at the last."""

    def __init__(self, loop: TimeLoop) -> None:
        self._loop = loop
        self._comm = loop.model.mesh.comm
        self._largest_loads: dict[str, float] = {}
        self._largest_stress = 0.0
        self._found: dict[str, str] = {}
        self._parts = [part for part in loop.step.parts if _can_lag(part.law)]

    def add(self, level: TimeLevel) -> None:
        """Check the step that has just been taken."""
        level = level.inner or level
        number = level.number
        intervals = self._loop.intervals
        if not level.steps:
            return
        for physics in self._loop.model.parts:
            self._found = physics.review(level.state.history[0], intervals[number - 1]) | self._found
        if number.bit_count() == 1 or number == len(intervals) or intervals[number - 2].sudden:
            self._check_balances(level)
            if self._parts and not level.steps[-1].interval.sudden:
                strain = self._loop.step.law_input(level.steps[-1])
                for part in self._parts:
                    self._check_law(part, level, strain)
            if level.stress is not None:
                self._largest_stress = max(self._largest_stress, np.abs(level.stress).max(initial=0))

    def warnings(self) -> list[str]:
        """One for each kind of fault."""
        return list(self._found.values())

    def _check_balances(self, level: TimeLevel) -> None:
        step = self._loop.step
        record = level.steps[-1]
        model = self._loop.model
        jacobian = step.solver.jacobian
        left = jacobian.weighed(step.last_residual(record, level.stress))
        fields = np.divide(record.end_fields, jacobian.scale, out=np.zeros_like(left), where=jacobian.scale > 0)
        vectors = np.array([jacobian.weighed(step.first_residual), fields, left])
        sums = np.array([np.square(vectors[:, part]).sum(axis=1) for part in model.slices.values()])
        squares = dict(zip(model.fields, self._comm.allreduce(sums), strict=True))
        whole = np.sum(list(squares.values()), axis=0)
        # What the round-off of an initial stress leaves counts as that of the fields does.
        whole[1] += self._comm.allreduce(step.system.squared_floor(jacobian.scale))
        for name, field in model.fields.items():
            load, size, _ = np.sqrt(squares[name] if field.is_judged_alone else whole)
            largest = max(self._largest_loads.get(name, 0.0), load)
            self._largest_loads[name] = largest
            remainder = np.sqrt(squares[name][2])
            if not remainder <= LARGEST_RESIDUAL * largest + 1e-9 * size + 1e-15 * np.sqrt(whole[1]):
                self._found.setdefault(
                    field.block.balance,
                    f"At t = {describe_time(record.interval.end)} the balance of {field.block.balance} is off by "
                    f"{remainder / (largest or 1):.1g} of the load. Tighten the solver's tolerances.",
                )

    def _check_law(self, part: Part, level: TimeLevel, strain: np.ndarray) -> None:
        """At the points whose stress changed most, take the same strain in parts."""
        record = level.steps[-1]
        assert level.stress is not None
        error = 0.0
        size = max(np.abs(level.stress).max(initial=0), 1e-4 * self._largest_stress)
        if len(part.points):
            before = record.start.material[part.points, : part.law.state_size]
            after = level.state.material[part.points, : part.law.state_size]
            chosen = np.argsort(np.abs(after - before).max(axis=1))[-SAMPLED_POINTS:]
            points = part.points[chosen]
            stress = _in_parts(part.law, chosen, strain[points, : part.law.inputs], before[chosen], record.interval.dt)
            error = np.abs(stress - level.stress[points]).max()
            size = max(size, np.abs(stress).max())
        error, size = np.max(self._comm.allgather([error, size]), axis=0)
        if error > LARGEST_STEP_ERROR * size:
            self._found.setdefault(
                part.key,
                f"The step to t = {describe_time(record.interval.end)} is too long for the law under {part.key}: in "
                f"shorter ones its stress differs by {100 * error / size:.0f} %. Shorten the steps after each change "
                "of load, as with time.growth.",
            )


def skipped_events(loop: TimeLoop) -> list[str]:
    """A warning for each load that rises and falls again within one step, which sees only its ends."""
    found = []
    for key, history in loop.model.inputs.histories:
        if not isinstance(history, History) or key in loop.model.inputs.rates:
            continue
        inside = (loop.times[0] < history.times) & (history.times < loop.times[-1])
        times = history.times[inside]
        values = history.values[inside]
        levels = np.array([history(loop.times[0]), *map(history.at_end, loop.intervals)])
        later = np.searchsorted(loop.times, times)
        # A value that begins at a step's end belongs to the next one too.
        around = np.array([levels[later - 1], levels[later], levels[later + (loop.times[later] == times)]])
        excursions = np.maximum(values - around.max(axis=0), around.min(axis=0) - values)
        if excursions.max(initial=0) > LARGEST_EXCURSION * np.ptp(np.append(levels, values)):
            found.append(
                f"{key} has an event at t = {describe_time(times[excursions.argmax()])} that falls between two steps, "
                "so the run never feels it. Put a step there."
            )
    return found


def _can_lag(law: PointLaw) -> bool:
    """Whether its rates follow its stress. A law that looks back at the last step cannot be taken in parts."""
    uses_previous_step = getattr(law.material, "uses_previous_step", False)
    depends_on_step = getattr(law.material, "depends_on_step", False)
    return law.linearity != "linear" and not uses_previous_step and not depends_on_step


def _in_parts(law: PointLaw, chosen: np.ndarray, strain: np.ndarray, state: np.ndarray, dt: float) -> np.ndarray:
    few = law.at(chosen)
    increment, fields = torch.as_tensor(strain).tensor_split([law.components], dim=1)
    current = torch.as_tensor(state)
    with torch.no_grad():
        for share in np.diff(PARTS, prepend=0).tolist():
            stress, current = few.step(torch.cat([share * increment, fields], dim=1), current, share * dt)
    return to_array(stress)
