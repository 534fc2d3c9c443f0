"""Values in cells, drawn on the mesh or on cuts through it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from firedrake_visco.files.data.reservoirs.faults import UNSEEN_THROWS
from firedrake_visco.files.report.cells import Cells
from firedrake_visco.files.report.figures import INK, Picture, label_decades, logarithmic, panels, picture, shortened
from firedrake_visco.files.report.numbers import Scale, quantity_named, scale_for
from firedrake_visco.files.report.outcome import Outcome
from firedrake_visco.models.meshes.nearby import nearest_of

MAX_POLYGONS = 20_000
MAX_WELL_NAMES = 8
# A plume that spans less of the mesh along some axis is drawn by itself.
MIN_PLUME_SHARE = 0.15
# The radius is logarithmic if the cells' radii and widths each span this factor.
MIN_LOGARITHMIC_RATIO = 100
# Beyond a reservoir.
BACKGROUND = "#eef0f2"
_COLOR_MAPS = {"saturation": "YlGnBu", "dissolved": "YlGn", "von_mises": "magma_r"}


class Layer(NamedTuple):
    """One value for each cell. Without `colors`, they diverge from zero if both signs occur."""

    name: str
    unit: str
    values: np.ndarray
    colors: str | None = None
    may_be_logarithmic: bool = False
    color_range: np.ndarray | None = None  # the values that the colours cover, where layers are to be compared
    wanted_unit: str | None = None

    def scale(self) -> tuple[Scale, np.ndarray]:
        """The unit to show it in, and what the colours cover in that unit."""
        covered = self.values if self.color_range is None else self.color_range
        scale = scale_for(covered, self.unit, self.wanted_unit)
        return scale, covered / scale.size


def final_fields(outcome: Outcome, index: int, cells: Cells) -> Iterator[Picture]:
    """Each field at the last time, in 3D on cuts through its extreme."""
    if cells.window is not None:
        cells = cells.select(cells.overlap(cells.window))
    if (near := _near_plume(cells)) is not None:
        of_plume = {name: values for name, values in cells.fields.items() if name in ("saturation", "dissolved")}
        yield _final_layers(
            outcome, index, replace(cells, fields=of_plume, window=None).select(near), " around the plume"
        )
        cells = replace(cells, fields={name: cells.fields[name] for name in cells.fields if name not in of_plume})
    yield _final_layers(outcome, index, cells, "")


def _near_plume(cells: Cells) -> np.ndarray | None:
    """The cells around a plume that would be too small to see on the whole mesh, if there is one."""
    is_filled = cells.fields.get("saturation", np.zeros(1)) > 0.01
    if not is_filled.any() or cells.is_radial or cells.dimension == 1:
        return None
    low = cells.corners[is_filled].min(axis=(0, 1))
    high = cells.corners[is_filled].max(axis=(0, 1))
    if ((high - low) > MIN_PLUME_SHARE * np.ptp(cells.corners, axis=(0, 1))).all():
        return None
    return (np.abs(cells.corners.mean(axis=1) - (low + high) / 2) < high - low).all(axis=1)


def _final_layers(outcome: Outcome, index: int, cells: Cells, where: str) -> Picture:
    display = outcome.display
    (when,) = display.in_words(outcome.runs[index].final.time)
    layers = [
        Layer(*quantity_named(name), values, _COLOR_MAPS.get(name), wanted_unit=display.units.get(name))
        for name, values in cells.fields.items()
    ]
    focus = [extreme_cell(cells, values, at_top=name == "uplift") for name, values in cells.fields.items()]
    caption = outcome.caption(f"Mean values in each cell{where} at the last time, {when}", index)
    if cells.wells and cells.dimension == 3:
        caption += ". Wells are projected onto each cut"
    if "von_mises" in cells.fields and outcome.simulations[index]._stresses.misses_throws:
        caption += f". {UNSEEN_THROWS}"
    return draw_layers(cells, layers, focus, caption)


def extreme_cell(cells: Cells, values: np.ndarray, at_top: bool = False) -> int:
    """The cell with the largest value, of either sign; with `at_top`, the uppermost one above it."""
    cell = int(np.nan_to_num(np.abs(values)).argmax())
    if not at_top:
        return cell
    plan = cells.corners[..., :-1]
    spot = cells.corners[cell, :, :-1].mean(axis=0)
    covers_spot = (plan.min(axis=1) <= spot) & (spot <= plan.max(axis=1))
    in_line = np.flatnonzero(covers_spot.all(axis=1))
    heights = cells.corners[in_line, :, -1].mean(axis=1)
    return int(in_line[heights.argmax()])


def draw_layers(
    cells: Cells, layers: Sequence[Layer], focus: Sequence[int], caption: str, is_sheet: bool = False
) -> Picture:
    """In 3D each layer gets a vertical section and a plan view through its `focus` cell; in a column, a profile.

    A level plane would miss most of a thin, folded reservoir. So around one a plan follows the mesh's layer, and that
    of a sheet shows each pillar's mean.
    """
    if cells.dimension == 1:
        return _draw_profiles(cells, layers, caption)
    frame = Frame(cells)
    # The mesh's axes that go across and up each plot.
    views = [[0, 1]] if cells.dimension == 2 else [[0, 2], [0, 1]]
    count = len(layers) * len(views)
    height = 3.3 * max(np.clip(frame.aspect(view), 0.3, 0.8) for view in views) + 0.85
    figure, axes = panels(count, height=1.5 * height if count == 1 else height)
    plots = iter(axes)
    for layer, cell in zip(layers, focus, strict=True):
        scale, color_range = layer.scale()
        coloring = coloring_of(layer, color_range)
        center = cells.corners[cell].mean(axis=0)
        for view in views:
            plot = next(plots)
            values = layer.values / scale.size
            polygons = cells.corners
            title = scale.label(layer.name)
            if is_sheet and cells.pillars is not None and view == [0, 1]:
                polygons, values = pillar_means(cells, values)
                title += "\nMean over its thickness"
                plot.set_facecolor(BACKGROUND)
            elif cells.pillars is not None and view == [0, 1]:
                kept = _layer_of(cells, cell)
                polygons, values = polygons[kept], values[kept]
                title += f"\nThe layer near {frame.place(2, center[2])}"
            elif cells.dimension == 3:
                (normal,) = {0, 1, 2} - set(view)
                kept, polygons = cut(cells.corners, normal, center[normal])
                values = values[kept]
                title += f"\n{'Plan' if normal == 2 else 'Section'} at {frame.place(normal, center[normal])}"
            drawn = fill(plot, frame.placed(polygons[..., view]), values, coloring)
            wells = {name: frame.placed(ends[:, view]) for name, ends in cells.wells.items()}
            # A well on the axis lies at the plot's left edge.
            _mark_wells(plot, wells, "left" if cells.is_radial else "center")
            plot.set_title(title)
            frame.set_axes(plot, view)
        # A layer's views share one bar, beside the last.
        add_color_bar(plot, drawn)
    return picture(figure, caption)


def add_color_bar(plot: Axes, drawn: ScalarMappable) -> None:
    """To the right of a plot, and as high as it."""
    bar = plot.figure.colorbar(drawn, cax=plot.inset_axes((1.04, 0, 0.04, 1)))
    if isinstance(drawn.norm, LogNorm):
        label_decades(bar.ax.yaxis)


def pillar_means(cells: Cells, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each vertical stack, the corners of one of its cells, and the mean of its `values`."""
    assert cells.pillars is not None
    _, first, numbers = np.unique(cells.pillars, return_index=True, return_inverse=True)
    return cells.corners[first], np.bincount(numbers, values) / np.bincount(numbers)


def _layer_of(cells: Cells, cell: int) -> np.ndarray:
    """The cells that have as many above them in their vertical stacks as this one has."""
    assert cells.pillars is not None
    order = np.lexsort((-cells.corners[..., 2].mean(axis=1), cells.pillars))
    above = np.arange(len(order)) - np.searchsorted(cells.pillars[order], cells.pillars[order])
    return order[above == above[order == cell]]


class Frame:
    """How a mesh's coordinates appear on a plot. A `view` is the two axes of the mesh that the plot shows."""

    def __init__(self, cells: Cells) -> None:
        self._is_radial = cells.is_radial
        self._bounds = np.array([cells.corners.min(axis=(0, 1)), cells.corners.max(axis=(0, 1))])
        if cells.window is not None:
            self._bounds = cells.window
        self._extent = self._bounds[1] - self._bounds[0]
        self._least_radius = _least_radius(cells)
        # A logarithmic radius has no one size, so the height sets the unit.
        self._length = scale_for(self._extent[1] if self._least_radius else self._extent, "position")

    def aspect(self, view: list[int]) -> float:
        """The height over the width. With a logarithmic radius it is free."""
        return 0.5 if self._least_radius else self._extent[view[1]] / self._extent[view[0]]

    def placed(self, points: np.ndarray) -> np.ndarray:
        """Where (..., 2) points in m lie on the plot."""
        shown = points / self._length.size
        if self._least_radius:
            shown[..., 0] = np.log10(np.maximum(points[..., 0], self._least_radius) / self._length.size)
        return shown

    def place(self, axis: int, level: float) -> str:
        """Such as "z = 120 m"."""
        return f"{'xyz'[axis]} = {round(level / self._length.size, 2):.7g} {self._length.unit}"

    def set_axes(self, plot: Axes, view: list[int]) -> None:
        """Give a plot its limits, its shape, its labels and its ticks."""
        limits = self.placed(self._bounds[:, view])
        plot.set(xlim=limits[:, 0], ylim=limits[:, 1])
        plot.set_xlabel(self._length.label("Radius" if self._is_radial else "x"))
        plot.set_ylabel(self._length.label("xyz"[view[1]]))
        plot.set_box_aspect(np.clip(self.aspect(view), 0.3, 1.5))
        plot.locator_params(nbins=5)
        if self._least_radius:
            plot.xaxis.set_major_locator(MaxNLocator(6, integer=True))
            plot.xaxis.set_major_formatter(lambda power, _: f"{10**power:g}")


def cut(corners: np.ndarray, normal: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Cut (cells, corners, 3) by the plane on which the coordinate `normal` is `level`.

    Returns:
        The indices of the cells that it meets, and (those cells, edges, 3) points where it crosses their edges. An edge
        that it does not cross repeats the point of one that it does.
    """
    heights = corners[..., normal] - level
    kept = np.flatnonzero((heights.min(axis=1) <= 0) & (heights.max(axis=1) > 0))
    corners = corners[kept]
    heights = heights[kept]
    first, second = np.transpose(_edges(corners.shape[1]))
    crosses = (heights[:, first] > 0) != (heights[:, second] > 0)
    share = heights[:, first] / np.where(crosses, heights[:, first] - heights[:, second], 1)
    points = corners[:, first] + share[..., None] * (corners[:, second] - corners[:, first])
    first_crossing = points[np.arange(len(kept)), crosses.argmax(axis=1), None]
    return kept, np.where(crosses[..., None], points, first_crossing)


def _edges(corners: int) -> list[tuple[int, int]]:
    """The two corners of each edge of a tetrahedron or a hexahedron."""
    pairs = list(combinations(range(corners), 2))
    if corners == 4:
        return pairs
    # The numbers of a hexahedron's corners differ in one bit along an edge.
    return [(first, second) for first, second in pairs if (first ^ second).bit_count() == 1]


def _least_radius(cells: Cells) -> float | None:
    """Where a logarithmic radius begins, if the cells' radii and widths both span decades."""
    if not cells.is_radial:
        return None
    radii = cells.corners[..., 0]
    widths = np.ptp(radii, axis=1)
    outer = radii.max(axis=1)
    if min(widths.max() / widths.min(), outer.max() / outer.min()) < MIN_LOGARITHMIC_RATIO:
        return None
    # The axis itself has no logarithm.
    return float(radii.min() if radii.min() > outer.min() / 100 else outer.min() / 3)


def _draw_profiles(cells: Cells, layers: Sequence[Layer], caption: str) -> Picture:
    """A column's layers against height, level within each cell."""
    ends = np.sort(cells.corners[..., 0], axis=1)
    order = np.argsort(ends[:, 0])
    length = scale_for(np.ptp(ends), "position")
    heights = ends[order].ravel() / length.size
    figure, axes = panels(len(layers), columns=3, height=3.8, sharey=True)
    for plot, layer in zip(axes, layers, strict=True):
        scale, covered = layer.scale()
        plot.plot(np.repeat(layer.values[order], 2) / scale.size, heights)
        if isinstance(coloring_of(layer, covered)["norm"], LogNorm):
            logarithmic(plot.xaxis)
        # Layers that are to be compared get the same axis.
        plot.update_datalim([(end, heights[0]) for end in covered[np.isfinite(covered)]])
        # A uniform field would have its round-off stretched over the axis.
        if plot.dataLim.width < 1e-4 * abs(plot.dataLim.x1):
            plot.axvline(0, linewidth=0)
        plot.set(xlabel=scale.label(layer.name), ylim=heights[[0, -1]])
    for plot in axes[::3]:
        plot.set_ylabel(length.label("z"))
    return picture(figure, caption)


def coloring_of(layer: Layer, values: np.ndarray) -> dict[str, Any]:
    """Matplotlib's `norm` and `cmap` for colours that cover `values`."""
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if len(known) else (0, 1)
    largest = max(-low, high)
    has_both_signs = min(-low, high) > 0.05 * largest
    norm = Normalize(low, high)
    colors = layer.colors or "viridis"
    if layer.may_be_logarithmic and 0 < 10 * low < high:
        norm = LogNorm(low, high)
    elif layer.colors is None and has_both_signs:
        norm = Normalize(-largest, largest)
        colors = "RdBu_r"
    return {"norm": norm, "cmap": matplotlib.colormaps[colors].with_extremes(bad="#d5d9dd")}


def fill(plot: Axes, polygons: np.ndarray, values: np.ndarray, coloring: dict[str, Any]) -> ScalarMappable:
    """Colour (cells, corners, 2) `polygons`, whose corners may come in any order, by their (cells,) `values`."""
    centers = polygons.mean(axis=1)
    if len(polygons) <= MAX_POLYGONS:
        offsets = polygons - centers[:, None]
        order = np.arctan2(offsets[..., 1], offsets[..., 0]).argsort(axis=1)
        rings: Any = np.take_along_axis(polygons, order[..., None], axis=1)
        return plot.add_collection(PolyCollection(rings, array=values, lw=0, antialiased=False, **coloring))
    # Where cells are as small as pixels, each pixel takes the nearest one, unless it lies off the mesh.
    low = polygons.min(axis=(0, 1))
    high = polygons.max(axis=(0, 1))
    sizes = np.ptp(polygons, axis=1)
    across = np.linspace(low[0], high[0], 450)
    up = np.linspace(low[1], high[1], 300)
    pixels = np.stack(np.meshgrid(across, up), axis=-1)
    typical = np.median(sizes, axis=0)
    nearest = nearest_of(centers / typical, pixels / typical)
    outside = (np.abs(pixels - centers[nearest]) > 1.5 * sizes[nearest]).any(axis=-1)
    box = (low[0], high[0], low[1], high[1])
    opacity = np.where(outside, 0.0, 1.0)
    return plot.imshow(values[nearest], alpha=opacity, origin="lower", extent=box, aspect="auto", **coloring)


def _mark_wells(plot: Axes, wells: dict[str, np.ndarray], alignment: str) -> None:
    backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0, "alpha": 0.8}
    for name, ends in wells.items():
        plot.plot(*ends.T, "o-", color=INK, markerfacecolor="white", markersize=4, linewidth=1)
        if len(wells) <= MAX_WELL_NAMES:
            offset = (5 if alignment == "left" else 0, 6)
            label = plot.annotate(shortened(name, 16), ends[0], offset, textcoords="offset points")
            label.set(fontsize=7.5, horizontalalignment=alignment, bbox=backing, in_layout=False)
