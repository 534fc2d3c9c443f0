"""The look that all plots share, and their way into the page."""

import base64
import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

BLUE = "#1f66a8"
ORANGE = "#d9631e"
GREY = "#8a939c"
INK = "#1d2730"
COLORS = (BLUE, ORANGE, "#2a9073", "#8a5aa8", "#b8921a", "#c2456b")
WIDTH = 9.0
# A curve that varies by less than this share of its value is drawn as a constant.
ROUND_OFF = 1e-7
_STYLE: Any = {
    "text.parse_math": False,  # a user's name may hold dollar signs
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 8),  # a map's northing is written out
    "axes.prop_cycle": f"cycler(color={COLORS})",
    "figure.constrained_layout.h_pad": 0.08,
    "figure.constrained_layout.w_pad": 0.08,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
}


class Picture(NamedTuple):
    """A PNG as a data URL, with its caption."""

    address: str
    caption: str


@contextmanager
def report_style() -> Iterator[None]:
    """Draw alike whatever the user's own settings, and leave those as they were."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(count: int, columns: int = 2, height: float = 2.8, **options: Any) -> tuple[Figure, list[Axes]]:
    """A figure as wide as the page, with `count` axes in rows of that `height`."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure((WIDTH, height * rows), dpi=140, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def picture(figure: Figure, caption: str) -> Picture:
    """The figure as it goes into the page."""
    for plot in figure.axes:
        low, high = plot.get_ylim()
        if abs(high - low) < ROUND_OFF * abs(high):
            plot.set_ylim(low - abs(low) / 10, high + abs(high) / 10)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    file = io.BytesIO()
    # A palette makes the image a third of the size.
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(file, "png")
    return Picture("data:image/png;base64," + base64.b64encode(file.getvalue()).decode(), caption)


def logarithmic(axis: Axis) -> None:
    """Make an axis logarithmic. Matplotlib's own labels for it are mathtext, which is switched off."""
    if axis is axis.axes.xaxis:
        axis.axes.set_xscale("log")
    else:
        axis.axes.set_yscale("log")
    label_decades(axis)


def label_decades(axis: Axis) -> None:
    """Plain labels for a logarithmic axis, also between the decades if it spans few."""

    def between(value: float, _: float) -> str:
        low, high = sorted(axis.get_view_interval())
        is_round = f"{value:.0e}"[0] in "25"
        return f"{value:.4g}" if high < 4 * low or (is_round and high < 100 * low) else ""

    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter(between)


def evenly_spaced(count: int, limit: int) -> np.ndarray:
    """At most `limit` of `count` indices, with both ends."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)


def outline(values: np.ndarray, limit: int = 4000) -> np.ndarray:
    """At most `limit` indices into a curve: its least and its greatest value in each block, so that no peak is lost."""
    if len(values) <= limit:
        return np.arange(len(values))
    width = math.ceil(2 * len(values) / limit)
    padding = -len(values) % width
    blocks = np.pad(values, (0, padding), "edge").reshape(-1, width)
    starts = width * np.arange(len(blocks))
    return np.unique([starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1)])


def shortened(name: str, limit: int = 40) -> str:
    """The end of a name, in at most `limit` characters, which leave room for the plot."""
    name = " ".join(name.split())
    return name if len(name) <= limit else "…" + name[-(limit - 1) :]
