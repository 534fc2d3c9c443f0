"""Pictures of the estimates, and of the search for them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from firedrake_visco.inverse.estimate import Finding, correlation_matrix
from firedrake_visco.keys import is_weight
from firedrake_visco.report.cells import Cells
from firedrake_visco.report.estimates import (
    distinct_entries,
    has_uncertainty,
    true_values,
    unit_of,
    variation_of,
    wanted_unit,
)
from firedrake_visco.report.figures import BLUE, GREY, INK, ORANGE, Picture, logarithmic, panels, picture, shortened
from firedrake_visco.report.maps import Layer, draw_layers, extreme_cell
from firedrake_visco.report.numbers import Scale, scale_for
from firedrake_visco.report.outcome import Outcome

MAX_CORRELATED = 24


def profiles(outcome: Outcome) -> Iterator[Picture]:
    """Each unknown that is one number for each layer, against depth."""
    layered = [
        item for item in outcome.findings if variation_of(item) == "layers" and item.variable.parameter.ndim == 1
    ]
    if not layered:
        return
    figure, axes = panels(len(layered), columns=3, height=3.6)
    for plot, finding in zip(axes, layered, strict=True):
        models = (simulation.model for simulation in outcome.simulations.values())
        model = next(item for item in models if finding.variable.parameter in set(item.inputs.parameters.values()))
        scale = scale_for(finding.values, unit_of(finding), wanted_unit(finding, outcome.display))
        _profile(plot, finding, scale, true_values(finding, outcome.truth), np.ptp(model.mesh.bounds[:, -1]))
    yield picture(figure, "Each layer's estimate against the depth below the top of the mesh")


def field_maps(outcome: Outcome, cells: dict[int, Cells]) -> Iterator[Picture]:
    """Each unknown that varies from cell to cell, beside its standard deviation."""
    for finding in outcome.findings:
        key = finding.variable.key
        unit = unit_of(finding)
        if (mesh := next((item for item in cells.values() if key in item.unknowns), None)) is None:
            continue
        values, deviations, truth = mesh.unknowns[key][..., 0].T
        span = np.concatenate([values, truth])
        layers = [Layer("Estimate", unit, values, "viridis", may_be_logarithmic=True, span=span)]
        caption = "The first entry of " * (mesh.unknowns[key].shape[-1] > 1) + f"{key} in each cell"
        if np.isfinite(deviations).any():
            layers.append(Layer("Standard deviation", unit, deviations, "magma_r", may_be_logarithmic=True))
            blank = "The cells left out" if mesh.corners.shape[2] == 1 else "Grey cells"
            caption += f". {blank} are not determined" if np.isnan(deviations).any() else ""
        elif has_uncertainty(outcome):
            caption += ". The data determine no cell by itself, so this is only one of many fields that fit"
        if np.isfinite(truth).all():
            layers.append(Layer("Truth", unit, truth, "viridis", may_be_logarithmic=True, span=span))
        relative = np.log(values) if finding.variable.kind == "logarithmic" else values
        layers = [layer._replace(wanted_unit=wanted_unit(finding, outcome.display)) for layer in layers]
        yield draw_layers(mesh, layers, [extreme_cell(mesh, relative - np.median(relative))] * len(layers), caption)


def history(misfits: list[float]) -> Iterator[Picture]:
    """The misfit at each iteration."""
    figure, (plot,) = panels(1, height=2.4)
    plot.plot(100 * np.array(misfits), "o-" if len(misfits) < 60 else "-")
    if min(misfits) > 0 and max(misfits) > 5 * min(misfits):
        logarithmic(plot.yaxis)
    plot.xaxis.get_major_locator().set_params(integer=True)
    plot.set(xlabel="Iteration", ylabel="Misfit (%)")
    yield picture(figure, "The misfit as a share of the data's root mean square, from the guess on")


def correlations(outcome: Outcome) -> Iterator[Picture]:
    """Between the numbers that the data determine, if they are few."""
    if outcome.estimate is None or (spread := outcome.estimate._spread) is None:
        return
    if not 1 < sum(len(distinct_entries(finding)) for finding in outcome.findings) <= MAX_CORRELATED:
        return
    columns: dict[str, int] = {}
    start = 0
    for finding in outcome.estimate._findings:
        if not is_weight(finding.variable.key):
            labels = finding.variable.labels()
            entries = distinct_entries(finding)
            columns |= {labels[entry]: start + entry for entry in entries if finding.deviations[entry] > 0}
        start += len(finding.values)
    if (count := len(columns)) < 2:
        return
    matrix = correlation_matrix(spread[:, list(columns.values())])
    figure, (plot,) = panels(1, height=min(1.2 + 0.36 * count, 6))
    image = plot.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    figure.colorbar(image, cax=plot.inset_axes([1.05, 0, 0.05, 1]), ticks=[-1, 0, 1])
    plot.set_yticks(range(count), [f"{shortened(name)}  {number}" for number, name in enumerate(columns, 1)])
    plot.set_xticks(range(count), map(str, range(1, count + 1)))
    for (row, column), value in np.ndenumerate(matrix if count <= 12 else []):
        color = "white" if abs(value) > 0.6 else INK
        plot.text(column, row, f"{value:z.2f}".replace("-", "−"), ha="center", va="center", fontsize=7, color=color)
    yield picture(figure, "Correlations. Near 1 or −1, the data hardly tell two unknowns apart")


def _profile(plot: Any, finding: Finding, scale: Scale, truth: np.ndarray, thickness: float) -> None:
    length = scale_for(thickness, "position")
    edges = np.linspace(0, thickness / length.size, len(finding.values) + 1)
    depths = np.repeat(edges, 2)[1:-1]
    undetermined = np.repeat(np.isnan(finding.deviations), 2)
    values, low, high, truth = (
        np.repeat(part / scale.size, 2) for part in (finding.values, finding.low, finding.high, truth)
    )
    if undetermined.any():
        plot.plot(values, depths, ":", color=GREY, label="No interval")
    if not undetermined.all():
        plot.plot(np.where(undetermined, np.nan, values), depths, color=BLUE, label="Estimate")
        plot.fill_betweenx(depths, low, high, color=BLUE, alpha=0.18, linewidth=0, label="95 % interval")
    if np.isfinite(truth).any():
        plot.plot(truth, depths, "--", color=ORANGE, label="Truth")
    if finding.variable.kind == "logarithmic" and plot.dataLim.x1 > 20 * plot.dataLim.x0:
        logarithmic(plot.xaxis)
        # One very wide interval must not squeeze all the others.
        left, right = plot.get_xlim()
        plot.set_xlim(max(left, values.min() / 100), min(right, values.max() * 100))
    plot.set(xlabel=scale.label(shortened(finding.variable.key)), ylabel=length.label("Depth"), ylim=edges[[-1, 0]])
    plot.legend()
