"""Values in cells, drawn on the mesh or on cuts through it."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from firedrake_visco.meshes.nearby import nearest_of
from firedrake_visco.report.cells import Cells
from firedrake_visco.report.figures import INK, Picture, label_decades, logarithmic, panels, picture, shortened
from firedrake_visco.report.numbers import Scale, quantity_named, scale_for, with_unit
from firedrake_visco.report.outcome import Outcome

MAX_POLYGONS = 20_000
MAX_WELL_NAMES = 8
LEAST_LOGARITHMIC_SPAN = 100
_COLOR_MAPS = {"saturation": "YlGnBu", "von_mises": "magma_r"}


class Layer(NamedTuple):
    """One value for each cell. Without `colors`, they diverge from zero if both signs occur."""

    name: str
    unit: str
    values: np.ndarray
    colors: str | None = None
    may_be_logarithmic: bool = False
    span: np.ndarray | None = None  # what the colours cover, where layers are to be compared
    wanted_unit: str | None = None

    def scale(self) -> tuple[Scale, np.ndarray]:
        """The unit to show it in, and what the colours cover in that unit."""
        span = self.values if self.span is None else self.span
        scale = scale_for(span, self.unit, self.wanted_unit)
        return scale, span / scale.size


def final_fields(outcome: Outcome, index: int, cells: Cells) -> Iterator[Picture]:
    """Each field at the last time, in 3D on cuts through its extreme."""
    display = outcome.display
    last = outcome.runs[index].final.time
    layers = [
        Layer(*quantity_named(name), values, _COLOR_MAPS.get(name), wanted_unit=display.units.get(name))
        for name, values in cells.fields.items()
    ]
    focus = [extreme_cell(cells, layer.values, at_top=layer.name == "Uplift") for layer in layers]
    dates = display.iso_dates(np.array([last]))
    caption = f"Mean values in each cell at the last time, {with_unit(last, 's') if dates is None else dates[0]}"
    projected = ". Wells are projected onto each cut" * (bool(cells.wells) and cells.corners.shape[2] == 3)
    yield draw_layers(cells, layers, focus, outcome.caption(caption, index) + projected)


def extreme_cell(cells: Cells, values: np.ndarray, at_top: bool = False) -> int:
    """The cell with the largest value, of either sign; with `at_top`, the uppermost one above it."""
    cell = int(np.nan_to_num(np.abs(values)).argmax())
    if not at_top:
        return cell
    plan = cells.corners[..., :-1]
    spot = cells.corners[cell, :, :-1].mean(axis=0)
    above = np.flatnonzero(((plan.min(axis=1) <= spot) & (spot <= plan.max(axis=1))).all(axis=1))
    return int(above[cells.corners[above, :, -1].mean(axis=1).argmax()])


def draw_layers(cells: Cells, layers: Sequence[Layer], focus: Sequence[int], caption: str) -> Picture:
    """In 3D each layer gets a vertical section and a plan view through its `focus` cell; in a column, a profile."""
    if cells.corners.shape[2] == 1:
        return _draw_profiles(cells, layers, caption)
    bounds = np.array([cells.corners.min(axis=(0, 1)), cells.corners.max(axis=(0, 1))])
    extent = bounds[1] - bounds[0]
    least_radius = _least_radius(cells)
    # A logarithmic radius has no one size, so the height sets the unit, and the shape is free.
    length = scale_for(extent[1] if least_radius else extent, "position")
    if least_radius:
        extent = np.array([2.0, 1.0])

    def placed(points: np.ndarray) -> np.ndarray:
        """(..., 2) positions on the plot."""
        shown = points / length.size
        if least_radius:
            shown[..., 0] = np.log10(np.maximum(points[..., 0], least_radius) / length.size)
        return shown

    views = [[0, 1]] if len(extent) == 2 else [[0, 2], [0, 1]]
    height = max(np.clip(extent[up] / extent[0], 0.3, 0.8) for _, up in views) * 3.3 + 0.85
    figure, axes = panels(len(layers) * len(views), height=height * (1 + 0.5 * (len(layers) * len(views) == 1)))
    for number, (layer, cell) in enumerate(zip(layers, focus, strict=True)):
        scale, span = layer.scale()
        own = axes[number * len(views) :][: len(views)]
        values = layer.values / scale.size
        through = cells.corners[cell].mean(axis=0)
        coloring = _coloring(layer, span)
        for plot, view in zip(own, views, strict=True):
            kept = np.arange(len(values))
            polygons = cells.corners
            title = scale.label(layer.name)
            if len(extent) == 3:
                normal = 3 - sum(view)
                kept, polygons = cut(cells.corners, normal, through[normal])
                place = f"{'xyz'[normal]} = {round(through[normal] / length.size, 2):.7g} {length.unit}"
                title += f"\n{'Plan' if normal == 2 else 'Section'} at {place}"
            drawn = _fill(plot, placed(polygons[..., view]), values[kept], coloring)
            wells = {name: placed(ends[:, view]) for name, ends in cells.wells.items()}
            # A well on the axis lies at the plot's left edge.
            _mark_wells(plot, wells, "left" if cells.is_radial else "center")
            limits = placed(bounds[:, view])
            plot.set(xlim=limits[:, 0], ylim=limits[:, 1], title=title)
            plot.set(xlabel=length.label("Radius" if cells.is_radial else "x"), ylabel=length.label("xyz"[view[1]]))
            plot.set_box_aspect(np.clip(extent[view[1]] / extent[0], 0.3, 1.5))
            plot.locator_params(nbins=5)
            if least_radius:
                plot.xaxis.set_major_locator(MaxNLocator(6, integer=True))
                plot.xaxis.set_major_formatter(lambda power, _: f"{10**power:g}")
        bar = figure.colorbar(drawn, cax=own[-1].inset_axes([1.04, 0, 0.04, 1]))
        if isinstance(coloring["norm"], LogNorm):
            label_decades(bar.ax.yaxis)
    return picture(figure, caption)


def cut(corners: np.ndarray, normal: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The cells that a plane meets, and where it meets their edges. Repeats pad these to one length."""
    heights = corners[..., normal] - level
    kept = np.flatnonzero((heights.min(axis=1) <= 0) & (heights.max(axis=1) > 0))
    # The numbers of a hexahedron's corners differ in one bit along an edge.
    pairs = combinations(range(count := corners.shape[1]), 2)
    first, second = np.transpose([pair for pair in pairs if count == 4 or pair[0] ^ pair[1] in (1, 2, 4)])
    corners = corners[kept]
    near = heights[kept][:, first]
    far = heights[kept][:, second]
    crosses = (near > 0) != (far > 0)
    share = near / np.where(crosses, near - far, 1)
    points = corners[:, first] + share[..., None] * (corners[:, second] - corners[:, first])
    spare = points[np.arange(len(kept)), crosses.argmax(axis=1), None]
    return kept, np.where(crosses[..., None], points, spare)


def _least_radius(cells: Cells) -> float | None:
    """Where a logarithmic radius begins, if the cells' radii and widths both span decades."""
    radii = cells.corners[..., 0]
    widths = np.ptp(radii, axis=1)
    outer = radii.max(axis=1)
    if not cells.is_radial or min(widths.max() / widths.min(), outer.max() / outer.min()) < LEAST_LOGARITHMIC_SPAN:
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
        scale, span = layer.scale()
        plot.plot(np.repeat(layer.values[order], 2) / scale.size, heights)
        if isinstance(_coloring(layer, span)["norm"], LogNorm):
            logarithmic(plot.xaxis)
        # Layers that are to be compared get the same axis.
        plot.update_datalim([(end, heights[0]) for end in span[np.isfinite(span)]])
        # A uniform field would have its round-off spread over the axis.
        if plot.dataLim.width < 1e-4 * abs(plot.dataLim.x1):
            plot.axvline(0, linewidth=0)
        plot.set(xlabel=scale.label(layer.name), ylim=heights[[0, -1]])
    for plot in axes[::3]:
        plot.set_ylabel(length.label("z"))
    return picture(figure, caption)


def _coloring(layer: Layer, values: np.ndarray) -> dict[str, Any]:
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if len(known) else (0, 1)
    norm = Normalize(low, high)
    colors = layer.colors or "viridis"
    if layer.may_be_logarithmic and 0 < 10 * low < high:
        norm = LogNorm(low, high)
    elif layer.colors is None and min(-low, high) > 0.05 * max(-low, high):
        norm = Normalize(-max(-low, high), max(-low, high))
        colors = "RdBu_r"
    return {"norm": norm, "cmap": matplotlib.colormaps[colors].with_extremes(bad="#d5d9dd")}


def _fill(plot: Any, polygons: np.ndarray, values: np.ndarray, coloring: dict[str, Any]) -> Any:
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
    pixels = np.stack(np.meshgrid(*map(np.linspace, low, high, (450, 300))), axis=-1)
    typical = np.median(sizes, axis=0)
    nearest = nearest_of(centers / typical, pixels / typical)
    outside = (np.abs(pixels - centers[nearest]) > 1.5 * sizes[nearest]).any(axis=-1)
    box = (low[0], high[0], low[1], high[1])
    return plot.imshow(values[nearest], alpha=1.0 - outside, origin="lower", extent=box, aspect="auto", **coloring)


def _mark_wells(plot: Any, wells: dict[str, np.ndarray], alignment: str) -> None:
    backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0, "alpha": 0.8}
    for name, ends in wells.items():
        plot.plot(*ends.T, "o-", color=INK, markerfacecolor="white", markersize=4, linewidth=1)
        if len(wells) <= MAX_WELL_NAMES:
            label = plot.annotate(
                shortened(name, 16), ends[0], (5 if alignment == "left" else 0, 6), textcoords="offset points"
            )
            label.set(fontsize=7.5, horizontalalignment=alignment, bbox=backing, in_layout=False)
