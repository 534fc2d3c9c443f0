"""The HTML report: which parts it has, and in what order."""

import logging
import shlex
import sys
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path

import jinja2
import numpy as np

from firedrake_visco.inverse.estimate import NOT_CONVERGED, Fit
from firedrake_visco.report import estimate_plots, lab, series
from firedrake_visco.report.cells import Cells
from firedrake_visco.report.estimates import estimate_rows
from firedrake_visco.report.figures import Picture, report_style
from firedrake_visco.report.law import law_plots
from firedrake_visco.report.maps import final_fields
from firedrake_visco.report.numbers import QUANTITIES, percent, with_unit
from firedrake_visco.report.outcome import Outcome, relative_errors, rows_by_quantity
from firedrake_visco.report.summary import versions

MOST_INPUT_CHARACTERS = 100_000
logger = logging.getLogger("firedrake_visco")

Plots = Iterable[Picture]


def page(outcome: Outcome, cells: dict[int, Cells]) -> str:
    """One file that needs no other."""
    with report_style():
        sections = {name: _drawn(name, plots) for name, plots in _sections(outcome, cells).items()}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("firedrake_visco.report", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html.j2").render(
        outcome=outcome,
        title=outcome.title or ("Inversion" if outcome.estimate else "Simulation"),
        facts=_facts(outcome),
        # That one has a place of its own, above the title.
        warnings=[text for text in outcome.warnings if not text.startswith(NOT_CONVERGED)],
        rows=list(estimate_rows(outcome)),
        errors=list(_error_rows(outcome)),
        sections=sections,
        written=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
        command=shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]]),
        ranks=outcome.comm.size if outcome.comm is not None else 1,
        versions=versions(),
        most_characters=MOST_INPUT_CHARACTERS,
    )


def _sections(outcome: Outcome, cells: dict[int, Cells]) -> dict[str, list[Plots]]:
    runs, caption = outcome.runs.items(), outcome.caption
    sections: dict[str, list[Plots]] = {}
    if outcome.estimate is None:
        sections["Sensors"] = [series.sensor_curves(run.sensors, "Readings in time") for _, run in runs]
    else:
        fits, held_out = _fit_plots(outcome, outcome.estimate.fits)
        sections = {
            "Estimates": [estimate_plots.profiles(outcome), estimate_plots.field_maps(outcome, cells)],
            "Fit to the data": fits,
            "Data that the fit never saw": held_out,
            "Search and correlations": [
                estimate_plots.history(outcome.estimate.history),
                estimate_plots.correlations(outcome),
            ],
            "Learned law": [law_plots(law) for law in outcome.learned_laws.values()],
        }
    if outcome.forecast is not None:
        words = "With 95 % bands for the uncertainty of the estimates alone"
        words = words if outcome.forecast.sigma is not None else "Without bands, as no uncertainty was computed"
        sections["Forecast"] = [series.sensor_curves(outcome.forecast, words)]
    sections["Final state"] = [final_fields(outcome, index, mesh) for index, mesh in cells.items()]
    sections["Wells"] = [series.well_curves(run.wells, caption("The wells' records", index)) for index, run in runs]
    return sections


def _fit_plots(outcome: Outcome, fits: list[Fit]) -> tuple[list[Plots], list[Plots]]:
    """Of the training data and of the rest. The later rows of a lab record join its first."""
    trained: list[Plots] = []
    unseen = [fit for fit in outcome.held_out if len(fit.observed)]
    for index, fit in enumerate(fits):
        caption = outcome.caption(_source(fit), index)
        if not lab.is_lab(fit):
            trained.append(series.fit_plots(fit, caption))
            continue
        later = next((number for number, other in enumerate(unseen) if lab.continues(fit, other)), None)
        rest = [] if later is None else [("Predicted", unseen.pop(later))]
        trained.append(lab.record_plots([("Fitted", fit), *rest], caption))
    return trained, [
        lab.record_plots([("Predicted", fit)], _source(fit)) if lab.is_lab(fit) else series.fit_plots(fit, _source(fit))
        for fit in unseen
    ]


def _drawn(section: str, plots: list[Plots]) -> list[Picture]:
    """A plot that fails leaves a note in its place, since the rest of the report is still worth having."""
    pictures: list[Picture] = []
    for plot in plots:
        try:
            pictures.extend(plot)
        except Exception as error:
            note = f'A plot under "{section}" could not be drawn ({type(error).__name__}: {error})'
            logger.warning("%s.", note)
            pictures.append(Picture("", note))
    return pictures


def _facts(outcome: Outcome) -> dict[str, str]:
    estimate, runs = outcome.estimate, list(outcome.runs.values())
    facts = {}
    if estimate:
        facts["Misfit"] = percent(estimate.history[-1])
        held_out = [error for fit in outcome.held_out for error in relative_errors(fit).values() if error >= 0]
        if held_out:
            facts["Held-out error" + ", worst" * (len(held_out) > 1)] = percent(max(held_out))
        facts["Data"] = f"{sum(len(fit.observed) for fit in estimate.fits):,}"
        facts["Unknowns"] = f"{sum(finding.variable.size for finding in estimate._findings):,}"
        facts["Iterations"] = f"{estimate.iterations:,}"
    else:
        times = outcome.experiments[0].times
        facts |= {"Time span": with_unit(np.ptp(times), "s"), "Steps": f"{len(times) - 1:,}"}
    if runs:
        facts["Degrees of freedom"] = f"{runs[0].degrees_of_freedom:,}"
    return facts | {"Computing time": with_unit((estimate or runs[0]).seconds, "s")}


def _error_rows(outcome: Outcome) -> Iterator[tuple[str, ...]]:
    for use, fits in (("fitted", outcome.estimate.fits if outcome.estimate else []), ("held out", outcome.held_out)):
        for fit in fits:
            errors = relative_errors(fit)
            for quantity, rows in rows_by_quantity(fit.observed).items():
                name, unit = QUANTITIES.get(quantity, (quantity, ""))
                size = np.sqrt(np.mean((fit.observed.values[rows] - fit.predicted[rows]) ** 2))
                yield (_source(fit), name, use, f"{len(rows):,}", with_unit(size, unit), percent(errors[quantity]))


def _source(fit: Fit) -> str:
    return Path(fit.observed.source).name
