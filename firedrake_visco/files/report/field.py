"""A field from above: the ground's motion, the reservoir's compressibility, and the stress on its faults."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from firedrake_visco.files.report.cells import Cells
from firedrake_visco.files.report.display import Display
from firedrake_visco.files.report.figures import COLORS, GREY, INK, Picture, panels, picture, shortened
from firedrake_visco.files.report.maps import BACKGROUND, Frame, Layer, add_color_bar, coloring_of, fill, pillar_means
from firedrake_visco.files.report.numbers import percent, scale_for, written
from firedrake_visco.files.report.outcome import Outcome
from firedrake_visco.files.report.time_axis import TimeAxis

_PLAN = [0, 1]
# A few extreme points must not take all the colours.
_COLORED_SHARE = 0.99
# A change of zero is white.
_BEHIND_FAULTS = "#c9ced3"
_FAULT_MAPS = {"coulomb_stress_change": "Coulomb stress change on the faults", "sigma": "Its standard deviation"}
Table = Mapping[str, np.ndarray]


def field_overview(outcome: Outcome, index: int, cells: Cells) -> Iterator[Picture]:
    """For a mesh around a reservoir. The compressibility is drawn if it varies, or after an inversion."""
    if cells.ground is None or cells.compressibility is None:
        return
    run = outcome.runs[index]
    display = outcome.display
    is_reservoir = np.isfinite(cells.compressibility)
    reservoir = cells.select(is_reservoir)
    polygons, compressibility = pillar_means(reservoir, cells.compressibility[is_reservoir])
    frame = Frame(cells)
    plan = frame.placed(polygons[..., _PLAN])
    (when,) = display.in_words(run.final.time)
    caption = outcome.caption(f"At the last time, {when}", index) + ". The reservoir is outlined"

    drawers = [partial(_ground, frame, cells.ground, display)]
    if outcome.estimate or np.ptp(compressibility) > 1e-6 * compressibility.max():
        drawers.append(partial(_compressibility, plan, compressibility))
        caption += ". Its compressibility is the elastic one, as a mean over its thickness"
    if run.faults:
        drawers += [partial(_faults, frame, run.faults, name) for name in _FAULT_MAPS if name in run.faults]
        caption += _fault_facts(run.faults)

    height = 0.9 + 3.2 * np.clip(frame.aspect(_PLAN), 0.5, 1.3)
    figure, axes = panels(len(drawers), height=height)
    rim = _rim(plan)
    for plot, draw in zip(axes, drawers, strict=True):
        draw(plot)
        plot.add_collection(LineCollection(rim, colors=INK, linewidths=0.6))  # type: ignore[arg-type]
        frame.set_axes(plot, _PLAN)
    yield picture(figure, caption)
    if run.faults:
        yield _history(run.fault_history, display)


def _ground(frame: Frame, ground: np.ndarray, display: Display, plot: Axes) -> None:
    """`ground` is (vertices, 3): x, y and the uplift."""
    layer = Layer("Uplift of the ground", "m", ground[:, 2], wanted_unit=display.units.get("uz"))
    scale, values = layer.scale()
    coloring = coloring_of(layer, values)
    x, y = frame.placed(ground[:, :2]).T
    drawn = plot.tricontourf(x, y, values, levels=12, **coloring)
    add_color_bar(plot, drawn)
    plot.set_title(scale.label(layer.name))


def _compressibility(plan: np.ndarray, values: np.ndarray, plot: Axes) -> None:
    layer = Layer("Uniaxial compressibility", "1/Pa", values, "viridis", may_be_logarithmic=True)
    scale, values = layer.scale()
    add_color_bar(plot, fill(plot, plan, values, coloring_of(layer, values)))
    plot.set(title=scale.label(layer.name), facecolor=BACKGROUND)


def _faults(frame: Frame, faults: Table, name: str, plot: Axes) -> None:
    """The most loaded points are drawn last, and so on top."""
    order = np.argsort(faults["coulomb_stress_change"])
    scale = scale_for(faults[name], "Pa")
    values = faults[name][order] / scale.size
    reach = np.quantile(np.abs(values), _COLORED_SHARE, method="higher") or 1.0
    coloring: dict[str, Any] = {"norm": Normalize(-reach, reach), "cmap": "RdBu_r"}
    if name == "sigma":
        coloring = {"norm": Normalize(0, reach), "cmap": "viridis_r"}
    x, y = frame.placed(np.column_stack([faults["x"], faults["y"]])[order]).T
    size = np.clip(4000 / len(values), 1.5, 40)
    add_color_bar(plot, plot.scatter(x, y, s=size, c=values, linewidths=0, **coloring))
    plot.set(title=scale.label(_FAULT_MAPS[name]), facecolor=_BEHIND_FAULTS)


def _history(history: Table, display: Display) -> Picture:
    names = np.unique(history["fault"])
    times = history["time"].reshape(len(names), -1)[0]
    changes = history["coulomb_stress_change"].reshape(len(names), -1)
    worst = np.argsort(-changes.max(axis=1), kind="stable")[: len(COLORS)]
    scale = scale_for(changes[worst], "Pa")
    time = TimeAxis(times, display)
    figure, (plot,) = panels(1, height=2.4)
    lines = plot.plot(time(times), changes[worst].T / scale.size)
    plot.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    plot.legend(lines, [shortened(name, 24) for name in names[worst]], loc="upper left", bbox_to_anchor=(1, 1))
    plot.set_title(scale.label("Coulomb stress change"))
    time.label(plot)
    return picture(figure, "The greatest change on each of the most loaded faults")


def _fault_facts(faults: Table) -> str:
    changes = faults["coulomb_stress_change"]
    scale = scale_for(changes, "Pa")
    median, greatest = (written(value, scale) for value in (np.median(changes), changes.max()))
    return (
        ". A rise of the Coulomb stress brings a fault nearer to slipping. It has risen at "
        f"{percent((changes > 0).mean())} of the faults' points; the median is {median}, and the greatest {greatest}"
    )


def _rim(plan: np.ndarray) -> np.ndarray:
    """The (sides, 2, 2) that belong to only one of the pillars with these (pillars, 8, 2) corners."""
    offsets = plan - plan.mean(axis=1, keepdims=True)
    # Each corner is there twice. The turn keeps its two angles on one side of the cut.
    order = np.angle((offsets @ [1, 1j]) * np.exp(0.1j)).argsort(axis=1)[:, ::2]
    rings = np.take_along_axis(plan, order[..., None], axis=1)
    sides = np.stack([rings, np.roll(rings, 1, axis=1)], axis=2).reshape(-1, 2, 2)
    middles = (sides.mean(axis=1) - plan[0, 0]) / np.abs(offsets).max()
    _, first, counts = np.unique(middles.round(4) + 0.0, axis=0, return_index=True, return_counts=True)
    return sides[first[counts == 1]]
