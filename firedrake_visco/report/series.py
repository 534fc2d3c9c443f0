"""Plots of what sensors and wells show, and of how well a model fits it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from firedrake_visco.data.observations import Observations
from firedrake_visco.inverse.estimate import Fit
from firedrake_visco.report.figures import BLUE, COLORS, GREY, Picture, outline, panels, picture, shortened, spread_out
from firedrake_visco.report.numbers import QUANTITIES, Scale, scale_for
from firedrake_visco.report.outcome import rows_by_quantity

MOST_CURVES = 4
MOST_DOTS = 5000
MOST_TIMES = 200
REACH_95 = 1.96


class Readings:
    """The `rows` of one quantity, grouped by sensor. One place seen from two directions is two sensors."""

    def __init__(self, observations: Observations, quantity: str, rows: np.ndarray) -> None:
        self.rows, self.times, self.values = rows, observations.times[rows], observations.values[rows]
        self.name, self.unit = QUANTITIES.get(quantity, (quantity, ""))
        parts = [part[rows] for part in (observations.points, observations.directions) if part is not None]
        places = pd.DataFrame(np.hstack(parts))
        self.sensors = places.groupby(list(places), sort=False, dropna=False).ngroup().to_numpy()
        self.points = np.empty((self.sensors.max() + 1, observations.points.shape[1]))
        self.points[self.sensors] = parts[0]
        self.time, self.scale = scale_for(self.times, "s"), scale_for(self.values, self.unit)
        self.length = scale_for(np.ptp(self.points, axis=0).max() or self.points, "position")

    def rms(self, values: np.ndarray) -> np.ndarray:
        """Each sensor's root mean square."""
        return np.sqrt(np.bincount(self.sensors, values**2) / np.bincount(self.sensors))

    def curves(self, plot: Any, model: np.ndarray, data: bool = False, band: np.ndarray | None = None) -> None:
        """Against time, at a few sensors from the strongest signal to the weaker ones."""
        ranked = np.argsort(-self.rms(self.values), kind="stable")
        if len(ranked) > MOST_CURVES:
            ranked = ranked[np.arange(MOST_CURVES) * len(ranked) // MOST_CURVES]
        for color, sensor in zip(COLORS, ranked, strict=False):
            own = np.flatnonzero(self.sensors == sensor)
            own = own[np.argsort(self.times[own], kind="stable")]
            if data:
                dots = own[spread_out(len(own), MOST_TIMES)]
                measured = self.values[dots] / self.scale.size
                plot.plot(self.times[dots] / self.time.size, measured, "o", color=color, alpha=0.45, mew=0)
            own = own[outline(model[own])]
            times, values = self.times[own] / self.time.size, model[own] / self.scale.size
            place = ", ".join(f"{part:z.10g}" for part in (self.points[sensor] / self.length.size).round(3))
            plot.plot(times, values, "-" if len(own) > 1 else "_", color=color, label=f"({place}) {self.length.unit}")
            if band is not None:
                half = band[own] / self.scale.size
                plot.fill_between(times, values - half, values + half, color=color, alpha=0.2, linewidth=0)
        plot.set(xlabel=self.time.label("Time"), ylabel=self.scale.label(self.name))
        _legend_above(plot)


def sensor_curves(observations: Observations, caption: str) -> Iterator[Picture]:
    """What a run or a forecast gives, with 95 % bands if it has `sigma`."""
    if not (groups := _grouped(observations)):
        return
    figure, axes = panels(len(groups), height=3)
    for plot, readings in zip(axes, groups, strict=True):
        band = None if observations.sigma is None else REACH_95 * observations.sigma[readings.rows]
        readings.curves(plot, readings.values, band=band)
    yield picture(figure, caption + _choice(groups))


def fit_plots(fit: Fit, caption: str) -> Iterator[Picture]:
    """Data against the model, then the residuals in space and in time."""
    if not (groups := _grouped(fit.observed)):
        return
    figure, axes = panels(2 * len(groups), height=2.9, width_ratios=[2, 1])
    for readings, curves, cloud in zip(groups, axes[::2], axes[1::2], strict=True):
        readings.curves(curves, predicted := fit.predicted[readings.rows], data=True)
        dots, scale = _sample(len(predicted)), readings.scale
        cloud.plot(readings.values[dots] / scale.size, predicted[dots] / scale.size, "o", alpha=0.35, mew=0)
        middle = readings.values.mean() / scale.size
        cloud.axline((middle, middle), slope=1, color=GREY, linewidth=0.8)
        cloud.set(xlabel=scale.label("Data"), ylabel=scale.label("Model"))
    yield picture(figure, f"{caption}. Dots are data and lines the model{_choice(groups)}. On the right, all sensors")

    figure, axes = panels(2 * len(groups), height=2.6)
    for readings, where, when in zip(groups, axes[::2], axes[1::2], strict=True):
        residuals = readings.values - fit.predicted[readings.rows]
        scale = scale_for(residuals, readings.unit)
        _residual_map(where, readings, readings.rms(residuals) / scale.size, scale)
        _residuals_in_time(when, readings, residuals / scale.size, scale)
    yield picture(figure, "Residuals, data less model: by sensor, and in time with their mean as a line")


def well_curves(wells: Mapping[str, Mapping[str, np.ndarray]], caption: str) -> Iterator[Picture]:
    """Each column of the wells' records, for the wells that move the most fluid."""
    if not wells:
        return
    first = next(iter(wells.values()))
    columns, time = [name for name in first if name != "time"], scale_for(first["time"], "s")
    moved = {name: sum(abs(record[key]).max() for key in columns if "volume" in key) for name, record in wells.items()}
    names = sorted(wells, key=lambda name: -moved[name])[: len(COLORS)]
    figure, axes = panels(len(columns), columns=3, height=2.5)
    for plot, column in zip(axes, columns, strict=True):
        unit = {"pressure": "Pa", "rate": "m^3/s", "volume": "m^3"}[column.rpartition("_")[2]]
        values = np.array([wells[name][column] for name in names])
        scale, style = scale_for(values, unit), "-" if values.shape[1] > 1 else "o"
        lines = plot.plot(first["time"] / time.size, values.T / scale.size, style)
        words = column.replace("bottom_", "bottom-").replace("_", " ").capitalize()
        plot.set(xlabel=time.label("Time"), title=scale.label(words))
    # Given by hand, a name that starts with an underscore is shown too.
    figure.legend(lines, [shortened(name, 18) for name in names], loc="outside upper left", ncols=len(names))
    some = f". The {len(names)} largest of {len(wells)} wells are shown" * (len(names) < len(wells))
    yield picture(figure, f"{caption}. Rates and volumes are positive into the rock{some}")


def _grouped(observations: Observations) -> list[Readings]:
    return [Readings(observations, name, rows) for name, rows in rows_by_quantity(observations).items()]


def _choice(groups: list[Readings]) -> str:
    count = max(len(readings.points) for readings in groups)
    return f", at {MOST_CURVES} of {count:,} sensors, the strongest signal first" * (count > MOST_CURVES)


def _sample(count: int) -> np.ndarray:
    """At random, because an even stride could keep meeting the same sensor."""
    return np.random.default_rng(0).choice(count, min(count, MOST_DOTS), replace=False)


def _legend_above(plot: Any) -> None:
    plot.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0.1, handlelength=1.2, fontsize=8)


def _residual_map(plot: Any, readings: Readings, sizes: np.ndarray, scale: Scale) -> None:
    """Sensors along one line give a profile; otherwise a map, in plan if they spread that way."""
    dots = _sample(len(sizes))
    dots = dots[np.argsort(sizes[dots])]
    points, extent = readings.points[dots] / readings.length.size, np.ptp(readings.points, axis=0)
    spread = np.flatnonzero(extent > 0.02 * extent.max()).tolist() or [0]
    label = scale.label("RMS residual")
    if len(spread) == 1:
        plot.plot(points[:, spread[0]], sizes[dots], "o", markersize=4)
        plot.set(ylabel=label, ylim=(0, 1.15 * sizes.max() or 1))
    else:
        area = np.clip(12_000 / len(dots), 4, 45)
        drawn = plot.scatter(*points[:, spread[:2]].T, area, sizes[dots], cmap="viridis", vmin=0, linewidths=0)
        plot.figure.colorbar(drawn, label=label)
        plot.set_ylabel(readings.length.label("xyz"[spread[1]]))
    plot.set(xlabel=readings.length.label("xyz"[spread[0]]), title=readings.name)
    plot.locator_params(nbins=5)


def _residuals_in_time(plot: Any, readings: Readings, residuals: np.ndarray, scale: Scale) -> None:
    times, dots = readings.times / readings.time.size, _sample(len(residuals))
    plot.plot(times[dots], residuals[dots], "o", color=GREY, alpha=0.4, mew=0)
    bins = ((times - times.min()) / (np.ptp(times) or 1) * MOST_TIMES).astype(int)
    filled = (counts := np.bincount(bins)) > 0
    plot.plot(*(np.bincount(bins, part)[filled] / counts[filled] for part in (times, residuals)), color=BLUE)
    plot.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    plot.set(xlabel=readings.time.label("Time"), ylabel=scale.label("Residual"))
