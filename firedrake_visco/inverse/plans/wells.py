"""The periods in which a well does not respond to its control: at its pressure limit, or closed by its own direction.

The derivatives are zero there, so a search must not start from them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from firedrake_visco.common.history import Interval
from firedrake_visco.common.runtime.notices import silenced
from firedrake_visco.inverse.plans.decisions import Decisions, Freed
from firedrake_visco.models.flow.completions import Completions
from firedrake_visco.models.flow.wells import Well

if TYPE_CHECKING:
    from firedrake_visco.models.recording.simulation import Result

# In each try, a rate falls to this share; a pressure moves by this many Pa, and twice as far in the next.
RATE_SHARE = 0.5
FIRST_PRESSURE = 1e5
MAX_TRIES = 20


def name_of(item: Freed) -> str:
    """That of a freed well."""
    return item.key.removeprefix("wells.").rpartition(".")[0]


def direction_of(item: Freed, decisions: Decisions) -> int:
    """1 if a well under pressure control may only inject, -1 if it may only produce, and otherwise zero."""
    if not isinstance(item.driver, Well) or item.driver.by_rate:
        return 0
    (completions,) = (part for part in decisions.simulation.model.parts if isinstance(part, Completions))
    return completions.direction_of(item.driver, Interval(0.0, 1.0, 1.0))


def responsive_guess(decisions: Decisions) -> np.ndarray:
    """The guess, with each such period's control moved until its well responds."""
    plan = decisions.guess
    directions = [direction_of(item, decisions) for item in decisions.freed]
    if not any(directions) and not any(_limit_of(item) is not None for item in decisions.freed):
        return plan
    signs = np.repeat(directions, [len(item.entries) for item in decisions.freed])
    for number in range(MAX_TRIES):
        decisions.assign(plan)
        with silenced():
            is_deaf = unresponsive(decisions, decisions.simulation.run())
        moved = np.where(signs, plan + signs * FIRST_PRESSURE * 2**number, RATE_SHARE * plan)
        moved = np.where(is_deaf, moved, plan).clip(decisions.lower, decisions.upper)
        if np.array_equal(moved, plan):
            break
        plan = moved
    return plan


def unresponsive(decisions: Decisions, result: Result) -> np.ndarray:
    """Which of the plan's entries are such periods in that run."""
    found = np.zeros(len(decisions.guess), dtype=bool)
    for item, part in zip(decisions.freed, decisions.slices, strict=True):
        direction = direction_of(item, decisions)
        limit = _limit_of(item)
        if limit is None and not direction:
            continue
        log = result.wells[name_of(item)]
        if limit is None:
            is_deaf = direction * np.sum([log[name] for name in log if name.endswith("rate")], axis=0) <= 0
        else:
            is_deaf = np.isclose(log["bottom_hole_pressure"], limit, rtol=1e-7, atol=0)
        middles = log["time"] - np.diff(log["time"], prepend=decisions.simulation.times[0]) / 2
        entries = np.zeros(len(middles)) if item.times is None else item.times.searchsorted(middles) - 1
        found[part] = [(entries == entry).any() and is_deaf[entries == entry].all() for entry in item.entries]
    return found


def _limit_of(item: Freed) -> float | None:
    limit = getattr(item.driver, "pressure_limit", None)
    return None if limit is None else limit.item()
