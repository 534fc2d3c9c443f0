"""Pictures of the estimates, and of the search for them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from firedrake_visco.common.keys import is_weight
from firedrake_visco.files.report.cells import Cells
from firedrake_visco.files.report.estimates import (
    distinct_entries,
    has_uncertainty,
    true_values,
    unit_of,
    variation_of,
    wanted_unit,
)
from firedrake_visco.files.report.figures import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    Picture,
    logarithmic,
    panels,
    picture,
    shortened,
)
from firedrake_visco.files.report.maps import Layer, draw_layers, extreme_cell
from firedrake_visco.files.report.numbers import Scale, scale_for
from firedrake_visco.files.report.outcome import Outcome
from firedrake_visco.inverse.estimate import Finding, correlation_matrix

MAX_CORRELATED = 24
# With no more unknowns than this, each correlation is printed in its square.
MAX_ANNOTATED = 12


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
        thickness = np.ptp(model.mesh.bounds[:, -1])
        _profile(plot, finding, scale, true_values(finding, outcome.truth), thickness)
    yield picture(figure, "Each layer's estimate against the depth below the top of the mesh")


def field_maps(outcome: Outcome, cells: dict[int, Cells]) -> Iterator[Picture]:
    """Each unknown that varies from cell to cell, beside its standard deviation."""
    for finding in outcome.findings:
        mesh = next((item for item in cells.values() if finding.variable.key in item.unknowns), None)
        if mesh is not None:
            yield _field_map(outcome, finding, mesh)


def _field_map(outcome: Outcome, finding: Finding, cells: Cells) -> Picture:
    key = finding.variable.key
    # A property of one region has no value elsewhere.
    has_value = np.isfinite(cells.unknowns[key][:, 0, 0])
    # It is drawn whole, wherever it has a value.
    cells = replace(cells, window=None).select(has_value)
    table = cells.unknowns[key]
    values, deviations, truth = table[..., 0].T
    layer = partial(
        Layer, unit=unit_of(finding), may_be_logarithmic=True, wanted_unit=wanted_unit(finding, outcome.display)
    )
    # The estimate and the truth share their colours.
    both = np.concatenate([values, truth])
    layers = [layer("Estimate", values=values, colors="viridis", color_range=both)]
    caption = f"{key} in each cell"
    if table.shape[-1] > 1:
        caption = f"The first entry of {caption}"
    if np.isfinite(deviations).any():
        layers.append(layer("Standard deviation", values=deviations, colors="magma_r"))
        if np.isnan(deviations).any():
            blank = "The cells left out" if cells.dimension == 1 else "Grey cells"
            caption += f". {blank} are not determined"
    elif has_uncertainty(outcome):
        caption += ". The data determine no cell by itself, so this is only one of many fields that fit"
    if np.isfinite(truth).all():
        layers.append(layer("Truth", values=truth, colors="viridis", color_range=both))
    scaled = np.log(values) if finding.variable.kind == "logarithmic" else values
    anomaly = extreme_cell(cells, scaled - np.median(scaled))
    return draw_layers(cells, layers, [anomaly] * len(layers), caption, is_sheet=not has_value.all())


def history(misfits: list[float]) -> Iterator[Picture]:
    """The misfit at each iteration."""
    figure, (plot,) = panels(1, height=2.4)
    plot.plot(100 * np.array(misfits), "o-" if len(misfits) < 60 else "-")
    if min(misfits) > 0 and max(misfits) > 5 * min(misfits):
        logarithmic(plot.yaxis)
    plot.locator_params(axis="x", integer=True)
    plot.set(xlabel="Iteration", ylabel="Misfit (%)")
    caption = "The misfit as a share of the data's root mean square, from the guess on"
    if misfits[-1] > 1.1 * min(misfits):
        caption += ". It is unweighted, so it can rise as priors, weights or correlated errors take effect"
    yield picture(figure, caption)


def correlations(outcome: Outcome) -> Iterator[Picture]:
    """Between the numbers that the data determine, if they are few."""
    estimate = outcome.estimate
    if estimate is None or estimate._spread is None:
        return
    unknowns = sum(len(distinct_entries(finding)) for finding in outcome.findings)
    if unknowns > MAX_CORRELATED:
        return
    columns = _determined_columns(estimate._findings)
    count = len(columns)
    if count < 2:
        return
    matrix = correlation_matrix(estimate._spread[:, list(columns.values())])
    figure, (plot,) = panels(1, height=min(1.2 + 0.36 * count, 6))
    image = plot.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    figure.colorbar(image, cax=plot.inset_axes((1.05, 0, 0.05, 1)), ticks=[-1, 0, 1])
    plot.set_yticks(range(count), [f"{shortened(name)}  {number}" for number, name in enumerate(columns, 1)])
    plot.set_xticks(range(count), map(str, range(1, count + 1)))
    if count <= MAX_ANNOTATED:
        for (row, column), value in np.ndenumerate(matrix):
            text = f"{value:z.2f}".replace("-", "−")
            color = "white" if abs(value) > 0.6 else INK
            plot.text(column, row, text, ha="center", va="center", fontsize=7, color=color)
    yield picture(figure, "Correlations. Near 1 or −1, the data hardly tell two unknowns apart")


def _determined_columns(findings: list[Finding]) -> dict[str, int]:
    """By the name of each number that has a standard deviation, its column in the posterior's factor."""
    columns = {}
    start = 0
    for finding in findings:
        if not is_weight(finding.variable.key):
            labels = finding.variable.labels()
            for entry in distinct_entries(finding):
                if finding.deviations[entry] > 0:
                    columns[labels[entry]] = start + entry
        start += len(finding.values)
    return columns


def _profile(plot: Axes, finding: Finding, scale: Scale, truth: np.ndarray, thickness: float) -> None:
    length = scale_for(thickness, "position")
    edges = np.linspace(0, thickness / length.size, len(finding.values) + 1)
    # Each value is drawn twice, at the top and at the bottom of its layer.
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
