"""The pictures of a store: the injected fluid's inventory, the plume, and the rock's margins."""

from collections.abc import Iterator, Mapping

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from firedrake_visco.files.report.display import Display
from firedrake_visco.files.report.figures import BLUE, COLORS, GREY, INK, Picture, panels, picture, shortened
from firedrake_visco.files.report.numbers import scale_for
from firedrake_visco.files.report.time_axis import TimeAxis
from firedrake_visco.models.recording.plume import PLUME_SATURATION

MAX_OUTLINES = 4
Table = Mapping[str, np.ndarray]


def storage_plots(tables: Mapping[str, Table], caption: str, display: Display) -> Iterator[Picture]:
    """One panel for each of a run's tables that has anything to show."""
    shown = {name: table for name, table in tables.items() if len(table["time"])}
    drawers = {"inventory": _inventory, "plume": _area, "outline": _outlines, "margins": _margins}
    names = [name for name in drawers if name in shown]
    if not names:
        return
    figure, axes = panels(len(names))
    for plot, name in zip(axes, names, strict=True):
        drawers[name](plot, shown[name], display)
    if "plume" in names:
        caption += f". The plume is where the saturation exceeds {PLUME_SATURATION:g}, seen from above"
    if "margins" in names:
        caption += ". A margin is the further rise of its own pore pressure at which a region's weakest cell would fail"
    yield picture(figure, caption)


def _inventory(plot: Axes, table: Table, display: Display) -> None:
    time = TimeAxis(table["time"], display)
    parts = ["dissolved", "trapped", "free", "left"]
    total = np.sum([table[name] for name in parts], axis=0)
    size, unit = next(pair for pair in ((1e9, "Mt"), (1e6, "kt"), (1e3, "t"), (0, "kg")) if total.max() >= pair[0])
    masses = [table[name] / (size or 1) for name in parts]
    colors = [BLUE, COLORS[2], COLORS[1], GREY]
    plot.stackplot(time(table["time"]), masses, labels=[name.capitalize() for name in parts], colors=colors)
    plot.plot(time(table["time"]), table["injected"] / (size or 1), "--", color=INK, label="Injected")
    plot.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.2)
    plot.set_title(f"The injected fluid ({unit})")
    time.label(plot)


def _area(plot: Axes, table: Table, display: Display) -> None:
    time = TimeAxis(table["time"], display)
    size, unit = (1e6, "km²") if table["area"].max() >= 1e5 else (1.0, "m²")
    plot.plot(time(table["time"]), table["area"] / size)
    plot.set_title(f"The plume's area ({unit})")
    time.label(plot)


def _outlines(plot: Axes, table: Table, display: Display) -> None:
    """At a few times, of which the last is drawn on top."""
    times = np.unique(table["time"])
    wanted = times[-1] * np.linspace(0, 1, MAX_OUTLINES + 1)[1:] ** 2
    chosen = np.unique(times[np.searchsorted(times, wanted).clip(max=len(times) - 1)])
    length = scale_for(np.ptp([table["x"], table["y"]], axis=1), "position")
    colors = matplotlib.colormaps["viridis_r"](np.linspace(0.15, 1, len(chosen)))
    labels = display.in_words(chosen)
    days = [label.partition("T")[0] for label in labels]
    for time, color, label in zip(chosen, colors, days if len(set(days)) == len(days) else labels, strict=True):
        for ring in np.unique(table["ring"][table["time"] == time]):
            rows = (table["time"] == time) & (table["ring"] == ring)
            corners = (table[axis][rows] / length.size for axis in "xy")
            plot.plot(*corners, color=color, label=label if ring == 1 else None)
    plot.set(xlabel=length.label("x"), ylabel=length.label("y"), aspect="equal", title="The plume's outline")
    plot.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.2)


def _margins(plot: Axes, table: Table, display: Display) -> None:
    time = TimeAxis(table["time"], display)
    names = sorted(table.keys() - {"time"}, key=lambda name: (table[name].min(), name))[: len(COLORS)]
    values = np.array([table[name] for name in names])
    scale = scale_for(values, "Pa", display.units.get("pressure_margin"))
    lines = plot.plot(time(table["time"]), values.T / scale.size)
    plot.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    plot.legend(
        lines, [shortened(name, 16) for name in names], loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.2
    )
    plot.set_title(scale.label("Least margin to failure"))
    time.label(plot)
