"""The best plan within the limits: in words, as a table of the limits, in pictures, and for result.json."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from firedrake_visco.files.report.display import Display
from firedrake_visco.files.report.figures import BLUE, GREY, ORANGE, Picture, panels, picture, shortened
from firedrake_visco.files.report.numbers import (
    Scale,
    quantity_named,
    scale_for,
    significant,
    supported,
    with_unit,
    written,
)
from firedrake_visco.files.report.time_axis import TimeAxis
from firedrake_visco.models.flow.wells import Well

if TYPE_CHECKING:
    from firedrake_visco.inverse.plans.optimum import Course, Optimum

DAY = 86400.0
YEAR = 365.25 * DAY
MAX_PANELS = 12
_IN_JSON = (
    *("volume", "mass", "values", "times", "begin", "goal", "objective", "objective_if_known", "limits"),
    *("draws", "share_passing", "converged", "reason", "iterations", "evaluations", "seconds"),
)


class LimitRow(NamedTuple):
    """One limit as text."""

    limit: str
    tightest: str
    value: str
    chance: str
    draws: str
    gain: str


def plan_record(optimum: Optimum) -> dict[str, Any]:
    """The entry "optimum" of result.json."""
    return {name: getattr(optimum, name) for name in _IN_JSON}


def plan_sentences(optimum: Optimum, display: Display) -> Iterator[str]:
    """What the plan reaches, what the doubt about the rock costs, and how the plan fares on the draws."""
    scale = _goal_scale(optimum, display)
    begin = _when(optimum.begin, optimum, display)
    moved = with_unit(optimum.volume, "m^3") + ("" if optimum.mass is None else f", or {with_unit(optimum.mass, 'kg')}")
    if optimum.goal == "volume":
        yield f"From {begin} on, the plan moves {moved}."
    else:
        name = optimum.goal if "." in optimum.goal else quantity_named(optimum.goal).label.lower()
        yield f"From {begin} on, the plan brings the mean of {name} to {written(optimum.objective, scale)}."
        if optimum.volume:
            yield f"Its wells move {moved}."
    if not optimum._has_doubt:
        yield "It takes the rock as known."
    elif optimum.objective_if_known is not None:
        cost = max(optimum._goal.sign * (optimum.objective_if_known - optimum.objective), 0.0)
        share = f", or {100 * cost / optimum.objective_if_known:.2g} %" if optimum.goal == "volume" and cost else ""
        amount = written(cost, _goal_scale(optimum, display, cost))
        yield (
            f"If the likeliest rock were certain, that would be {written(optimum.objective_if_known, scale)}. So the "
            f"doubt about the rock costs {amount}{share}. That is what further data are worth."
        )
    if optimum.share_passing is not None:
        yield (
            f"Run again on {optimum.draws} draws of the rock and of the model's error, it breaks some limit at some "
            f"place and time in {_share(optimum.share_passing)} of them."
        )


def limit_rows(optimum: Optimum, display: Display) -> Iterator[LimitRow]:
    """Each limit where it is tightest, and what the goal gains if it is loosened by a round amount."""
    for record, course in zip(optimum.limits, optimum._courses, strict=True):
        scale = _scale(course, display)
        numbers = [f"{number:.0f}" if abs(number) > 100 else f"{number:.3g}" for number in record["position"]]
        where = record.get("station") or f"({', '.join(numbers)})"
        value = written(record["value"], scale)
        if record["sigma"]:
            value = f"{supported(record['value'] / scale.size, record['sigma'] / scale.size)} ± "
            value += f"{significant(record['sigma'] / scale.size, 2)} {scale.unit}".rstrip()
        gain = "does not bind"
        if record["binds"] and record["gain"] is None:
            gain = "binds"
        elif record["binds"]:
            step = 10 ** np.floor(np.log10(course.allowance / scale.size / 10))
            amount = record["gain"] * step * scale.size
            gain = f"{written(amount, _goal_scale(optimum, display, amount))} for {step:,g}"
            gain += f"{' × ' if scale.unit.startswith('10') else ' '}{scale.unit}".rstrip()
        yield LimitRow(
            _title(course, scale),
            f"{where}, {_when(record['time'], optimum, display)}",
            value,
            _share(record["chance"]),
            "–" if record["worst_share"] is None else _share(record["worst_share"]),
            gain,
        )


def plan_plots(optimum: Optimum, display: Display) -> Iterator[Picture]:
    """The freed values in time, and each limit's quantity."""
    run = optimum.simulation.times
    axis = TimeAxis(run, display)
    freed = optimum._freed[:MAX_PANELS]
    figure, axes = panels(len(freed), height=2.4)
    for plot, item in zip(axes, freed, strict=True):
        values = np.ravel(optimum.values[item.key])
        scale = scale_for(values, item.parameter.unit, display.unit_of(item.key))
        times = run[:1] if item.times is None else item.times
        if isinstance(item.driver, Well):
            ends = np.append(times, np.inf).clip(run[0], run[-1])
            plot.stairs(values / scale.size, axis(ends), baseline=None, color=BLUE, linewidth=1.6)
        else:
            is_inside = (run[0] <= times) & (times < run[-1])
            shown = np.concatenate([run[:1], times[is_inside], run[-1:]])
            first, last = np.interp(run[[0, -1]], times, values)
            plot.plot(axis(shown), np.concatenate([[first], values[is_inside], [last]]) / scale.size, color=BLUE)
        plot.axvspan(*axis(np.array([run[0], optimum.begin])), color=GREY, alpha=0.15, linewidth=0)
        axis.label(plot)
        plot.set(ylabel=scale.unit, title=shortened(item.key))
    yield picture(figure, "The plan. The time before it is shaded" if optimum.begin > run[0] else "The plan")
    courses = optimum._courses[:MAX_PANELS]
    if not courses:
        return
    figure, axes = panels(len(courses), height=2.6)
    for plot, course in zip(axes, courses, strict=True):
        scale = _scale(course, display)
        times = axis(course.times)
        plot.plot(times, course.values / scale.size, ".-", color=BLUE)
        if not np.array_equal(course.values, course.cautious):
            plot.plot(times, course.cautious / scale.size, ".-", color=ORANGE)
        plot.axhline(course.limit.value / scale.size, color=GREY, linestyle="--", linewidth=1)
        axis.label(plot)
        plot.set(ylabel=scale.unit, title=shortened(_title(course, scale), 60))
    caption = "Each limit where it is then tightest: on the likeliest rock in blue, and with its margin in orange"
    yield picture(figure, f"{caption}. Thresholds are dashed")


def _when(time: float, optimum: Optimum, display: Display) -> str:
    """In a run of years, a date needs no time of day."""
    is_long = np.ptp(optimum.simulation.times) > YEAR and display.start is not None
    return display.in_words(DAY * round(time / DAY) if is_long else time)[0]


def _title(course: Course, scale: Scale) -> str:
    threshold = course.limit.threshold
    name = threshold.name if threshold.label != threshold.quantity else quantity_named(threshold.quantity).label
    return f"{name}{': rate' if threshold.rate else ''} {course.limit.side} {written(course.limit.value, scale)}"


def _scale(course: Course, display: Display) -> Scale:
    """A rate is per year, or in a short plan per day."""
    threshold = course.limit.threshold
    size = course.limit.value or course.allowance
    if not threshold.rate:
        return display.scale(threshold.quantity, size)
    duration, word = (YEAR, "year") if np.ptp(course.times) > YEAR / 2 else (DAY, "day")
    scale = display.scale(threshold.quantity, size * duration)
    return Scale(scale.size / duration, f"{scale.unit or 1}/{word}")


def _goal_scale(optimum: Optimum, display: Display, value: float | None = None) -> Scale:
    size = optimum.objective if value is None else value
    return scale_for(size, optimum._goal.unit, display.unit_of(optimum.goal))


def _share(share: float) -> str:
    return f"{100 * share:.1f} %".replace(".0 ", " ")
