"""Plots of what sensors and wells show, and of how well a model fits it."""

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from firedrake_visco.common.axes import axes_of
from firedrake_visco.files.data.geodetic.names import track_of
from firedrake_visco.files.data.observations import Observations
from firedrake_visco.files.report.display import Display
from firedrake_visco.files.report.figures import (
    BLUE,
    COLORS,
    GREY,
    Picture,
    evenly_spaced,
    outline,
    panels,
    picture,
    shortened,
)
from firedrake_visco.files.report.gauges import gauge_name
from firedrake_visco.files.report.numbers import Scale, quantity_named, scale_for
from firedrake_visco.files.report.outcome import rows_by_quantity
from firedrake_visco.files.report.time_axis import TimeAxis
from firedrake_visco.inverse.covariance.gauges import gauge_numbers
from firedrake_visco.inverse.estimate import Fit
from firedrake_visco.inverse.validation import REACH_95

MAX_CURVES = 4
MAX_DOTS = 5000
MAX_TIMES = 200
MAX_MAPPED_NAMES = 12


class Readings:
    """The `rows` of one quantity, grouped by sensor. One place seen from two directions is two sensors."""

    def __init__(self, observations: Observations, quantity: str, rows: np.ndarray, display: Display) -> None:
        self._own = observations.select(rows)
        self.rows = rows
        self.quantity = quantity
        self.name = quantity_named(quantity).label
        self.times = self._own.times
        self.values = self._own.values
        self.sensors = gauge_numbers(self._own)
        self._first_rows = np.unique(self.sensors, return_index=True)[1]
        self.points = self._own.points[self._first_rows]
        self.stations = None if self._own.stations is None else self._own.stations[self._first_rows]
        self.are_tracks = self.stations is not None and all(track_of(str(name)) for name in self.stations)
        self.time = TimeAxis(self.times, display)
        self.scale = display.scale(quantity, self.values)
        extent = np.ptp(self.points, axis=0).max()
        # One place has no extent, so its coordinates set the unit.
        self.length = scale_for(extent if extent > 0 else self.points, "position")

    def rms(self, values: np.ndarray) -> np.ndarray:
        """Each sensor's root mean square."""
        return np.sqrt(np.bincount(self.sensors, values**2) / np.bincount(self.sensors))

    def sensor_name(self, sensor: int) -> str:
        """Its station's, or else its position."""
        return gauge_name(self._own, self._first_rows[sensor], self.length)

    def strongest(self, among: np.ndarray) -> np.ndarray:
        """A few of those sensors, from the strongest signal to the weaker ones."""
        ranked = among[np.argsort(-self.rms(self.values)[among], kind="stable")]
        if len(ranked) <= MAX_CURVES:
            return ranked
        return ranked[np.arange(MAX_CURVES) * len(ranked) // MAX_CURVES]

    def in_time(self, sensor: int) -> np.ndarray:
        """That sensor's entries, in the order of time."""
        own = np.flatnonzero(self.sensors == sensor)
        return own[np.argsort(self.times[own], kind="stable")]

    def curves(self, plot: Axes, model: np.ndarray, data: bool = False, band: np.ndarray | None = None) -> None:
        """The `model` against time at a few sensors; with `data`, the readings too. `band` is a half width."""
        lines = []
        # In the order of the data, so that the same stations have the same colours for each quantity.
        chosen = np.sort(self.strongest(np.arange(len(self.points))))
        for color, sensor in zip(COLORS, chosen, strict=False):
            own = self.in_time(sensor)
            if data:
                dots = own[evenly_spaced(len(own), MAX_TIMES)]
                measured = self.values[dots] / self.scale.size
                plot.plot(self.time(self.times[dots]), measured, "o", color=color, alpha=0.45, mew=0)
            own = own[outline(model[own])]
            times = self.time(self.times[own])
            values = model[own] / self.scale.size
            lines += plot.plot(times, values, "-" if len(own) > 1 else "_", color=color)
            if band is not None:
                half = band[own] / self.scale.size
                plot.fill_between(times, values - half, values + half, color=color, alpha=0.2, linewidth=0)
        self.time.label(plot)
        plot.set_ylabel(self.scale.label(self.name))
        _legend_above(plot, lines, [self.sensor_name(sensor) for sensor in chosen])


def grouped(observations: Observations, display: Display) -> list[Readings]:
    """One for each quantity."""
    return [Readings(observations, name, rows, display) for name, rows in rows_by_quantity(observations).items()]


def sensor_curves(observations: Observations, caption: str, display: Display) -> Iterator[Picture]:
    """What a run or a forecast gives, with 95 % bands if it has `sigma`."""
    groups = grouped(observations, display)
    if not groups:
        return
    figure, axes = panels(len(groups), height=3)
    for plot, readings in zip(axes, groups, strict=True):
        band = None if observations.sigma is None else REACH_95 * observations.sigma[readings.rows]
        readings.curves(plot, readings.values, band=band)
    yield picture(figure, caption + _sensors_shown(groups))


def fit_plots(fit: Fit, caption: str, display: Display) -> Iterator[Picture]:
    """Data against the model, then the residuals in space and in time."""
    groups = grouped(fit.observed, display)
    if groups:
        yield _data_and_model(fit, groups, caption)
        # Tracks have maps of their own, where they do not hide one another.
        for are_tracks in (False, True):
            if chosen := [readings for readings in groups if readings.are_tracks == are_tracks]:
                yield _residuals(fit, chosen, display)


def _data_and_model(fit: Fit, groups: list[Readings], caption: str) -> Picture:
    figure, axes = panels(2 * len(groups), height=2.9, width_ratios=[2, 1])
    for readings, curves, cloud in zip(groups, axes[::2], axes[1::2], strict=True):
        predicted = fit.predicted[readings.rows]
        readings.curves(curves, predicted, data=True)
        dots = _sample(len(predicted))
        scale = readings.scale
        cloud.plot(readings.values[dots] / scale.size, predicted[dots] / scale.size, "o", alpha=0.35, mew=0)
        middle = readings.values.mean() / scale.size
        cloud.axline((middle, middle), slope=1, color=GREY, linewidth=0.8)
        cloud.set(xlabel=scale.label("Data"), ylabel=scale.label("Model"))
    caption += (
        f". Dots are data and lines the model{_sensors_shown(groups)}. On the right, all sensors{counted_from(fit)}"
    )
    return picture(figure, caption)


def _residuals(fit: Fit, groups: list[Readings], display: Display) -> Picture:
    # A lone gauge makes no map.
    has_map = any(len(readings.points) > 1 and not readings.are_tracks for readings in groups)
    columns = 2 if has_map else 1
    figure, axes = panels(columns * len(groups), columns, height=2.6)
    for number, readings in enumerate(groups):
        row = axes[columns * number : columns * (number + 1)]
        residuals = readings.values - fit.predicted[readings.rows]
        scale = display.scale(readings.quantity, residuals)
        if has_map:
            _residual_map(row[0], readings, readings.rms(residuals) / scale.size, scale)
        _residuals_in_time(row[-1], readings, residuals / scale.size, scale)
        row[0].set_title(readings.name)
    where = ": by sensor, and" if has_map else ","
    return picture(figure, f"Residuals, data less model{where} in time with their mean as a line")


def well_curves(wells: Mapping[str, Mapping[str, np.ndarray]], caption: str, display: Display) -> Iterator[Picture]:
    """Each column of the wells' records, for the wells that move the most fluid."""
    if not wells:
        return
    first = next(iter(wells.values()))
    # A mass says the same as its volume.
    columns = [name for name in first if name != "time" and name.replace("volume", "mass") not in first.keys() - {name}]
    time = TimeAxis(first["time"], display)
    moved = {name: sum(abs(log[name]).max() for log in wells.values()) for name in first if name.endswith("_volume")}
    # A one-way well lets a trace through the wrong way.
    absent = [name.removesuffix("volume") for name in moved if moved[name] < 1e-8 * sum(moved.values())]
    columns = [name for name in columns if not name.startswith(tuple(absent))]

    def volume_moved(name: str) -> float:
        return sum(abs(wells[name][column]).max() for column in first if column.endswith("volume"))

    names = sorted(wells, key=volume_moved, reverse=True)[: len(COLORS)]
    figure, axes = panels(len(columns), columns=3, height=2.5)
    for plot, column in zip(axes, columns, strict=True):
        unit = {"pressure": "Pa", "rate": "m^3/s", "volume": "m^3", "mass": "kg"}[column.rpartition("_")[2]]
        values = np.array([wells[name][column] for name in names])
        scale = scale_for(values, unit, display.units.get("well_rate" if column == "rate" else column))
        lines = plot.plot(time(first["time"]), values.T / scale.size, "-" if values.shape[1] > 1 else "o")
        time.label(plot)
        plot.set_title(scale.label(column.replace("bottom_", "bottom-").replace("_", " ").capitalize()))
    # Given by hand, a name that starts with an underscore is shown too.
    figure.legend(lines, [shortened(name, 18) for name in names], loc="outside upper left", ncols=len(names))
    caption += ". Rates and volumes are positive into the rock"
    if len(names) < len(wells):
        caption += f". The {len(names)} largest of {len(wells)} wells are shown"
    yield picture(figure, caption)


def counted_from(fit: Fit) -> str:
    """The end of a caption, if some gauges have an arbitrary zero."""
    offsets = fit.observed.offsets
    return ". A gauge with an offset counts from its first reading" if offsets is not None and offsets.any() else ""


def _sensors_shown(groups: list[Readings]) -> str:
    """The end of a caption, if not all sensors have a curve."""
    count = max(len(readings.points) for readings in groups)
    if count <= MAX_CURVES:
        return ""
    return f", at {MAX_CURVES} of {count:,} sensors, the strongest signal first"


def _sample(count: int) -> np.ndarray:
    """At random, because an even stride could keep meeting the same sensor."""
    return np.random.default_rng(0).choice(count, min(count, MAX_DOTS), replace=False)


def _legend_above(plot: Axes, lines: list[Line2D], names: list[str]) -> None:
    plot.legend(
        lines, names, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.1, ncols=2, handlelength=1.2, fontsize=8
    )


def _residual_map(plot: Axes, readings: Readings, sizes: np.ndarray, scale: Scale) -> None:
    """Sensors along one line give a profile; otherwise a map, in plan if they extend that way."""
    dots = _sample(len(sizes))
    dots = dots[np.argsort(sizes[dots])]
    points = readings.points[dots] / readings.length.size
    extent = np.ptp(readings.points, axis=0)
    # The axes along which the sensors lie apart.
    long_axes = np.flatnonzero(extent > 0.02 * extent.max()).tolist() or [0]
    label = scale.label("RMS residual")
    axes = axes_of(len(extent))
    if len(long_axes) == 1:
        marks = np.column_stack([points[:, long_axes[0]], sizes[dots]])
        plot.plot(*marks.T, "o", markersize=4)
        plot.set(ylabel=label, ylim=(0, 1.15 * sizes.max() or 1))
    else:
        area = np.clip(12_000 / len(dots), 4, 45)
        marks = points[:, long_axes[:2]]
        drawn = plot.scatter(marks[:, 0], marks[:, 1], area, sizes[dots], cmap="viridis", vmin=0, linewidths=0)
        plot.figure.colorbar(drawn, label=label)
        plot.set_ylabel(readings.length.label(axes[long_axes[1]]))
    if readings.stations is not None and len(dots) <= MAX_MAPPED_NAMES:
        for name, mark in zip(readings.stations[dots].tolist(), marks, strict=True):
            plot.annotate(shortened(name, 16), mark, (0, 5), textcoords="offset points", ha="center", fontsize=7.5)
        plot.margins(0.12)
    plot.set_xlabel(readings.length.label(axes[long_axes[0]]))
    plot.locator_params(nbins=5)


def _residuals_in_time(plot: Axes, readings: Readings, residuals: np.ndarray, scale: Scale) -> None:
    times = readings.time(readings.times)
    dots = _sample(len(residuals))
    plot.plot(times[dots], residuals[dots], "o", color=GREY, alpha=0.4, mew=0)
    along = np.log(times) if readings.time.is_logarithmic else times
    bins = ((along - along.min()) / (np.ptp(along) or 1) * MAX_TIMES).astype(int)
    counts = np.bincount(bins)
    filled = counts > 0
    mean_times = np.bincount(bins, times)[filled] / counts[filled]
    mean_residuals = np.bincount(bins, residuals)[filled] / counts[filled]
    plot.plot(mean_times, mean_residuals, color=BLUE)
    plot.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    readings.time.label(plot)
    plot.set_ylabel(scale.label("Residual"))
