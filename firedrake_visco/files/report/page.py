"""The HTML report: which parts it has, and in what order."""

import logging
import shlex
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import jinja2
import numpy as np

from firedrake_visco.files.report import estimate_plots, fit_tables, futures, lab, plan, series
from firedrake_visco.files.report.cells import Cells
from firedrake_visco.files.report.estimates import estimate_rows
from firedrake_visco.files.report.field import field_overview
from firedrake_visco.files.report.figures import Picture, report_style
from firedrake_visco.files.report.files_read import described
from firedrake_visco.files.report.geographic.track_plots import track_maps
from firedrake_visco.files.report.law import fluidity_plots, law_plots
from firedrake_visco.files.report.maps import final_fields
from firedrake_visco.files.report.numbers import percent, with_unit
from firedrake_visco.files.report.outcome import Outcome, relative_errors
from firedrake_visco.files.report.storage import storage_plots
from firedrake_visco.files.report.summary import versions
from firedrake_visco.files.report.validation_plots import validation_plots
from firedrake_visco.inverse.estimate import Estimate, Fit, NotConverged
from firedrake_visco.inverse.lab.oscillation import SweepTest

MAX_INPUT_CHARACTERS = 100_000
logger = logging.getLogger("firedrake_visco")

Plots = Iterable[Picture]


def page(outcome: Outcome, cells: dict[int, Cells]) -> str:
    """One file that needs no other."""
    estimate = outcome.estimate
    with report_style():
        sections = {name: _drawn(name, plots) for name, plots in _sections(outcome, cells).items()}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("firedrake_visco.files.report", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html.j2").render(
        outcome=outcome,
        title=outcome.title or ("Plan" if outcome.optimum else "Inversion" if outcome.estimate else "Simulation"),
        facts=_facts(outcome),
        # The warning of no convergence has a place of its own, above the title.
        warnings=[text for text in outcome.warnings if not isinstance(text, NotConverged)],
        rows=list(estimate_rows(outcome)),
        formula=list(_formula_rows(outcome)),
        errors=list(fit_tables.error_rows(outcome)),
        offsets=list(fit_tables.offset_rows(estimate, outcome.display)) if estimate else [],
        terms=list(fit_tables.term_rows(estimate, outcome.display)) if estimate else [],
        error_sizes=list(fit_tables.error_size_rows(estimate, outcome.display)) if estimate else [],
        chances=list(futures.chance_rows(outcome.futures, outcome.thresholds, outcome.display)),
        plan=list(plan.plan_sentences(outcome.optimum, outcome.display)) if outcome.optimum else [],
        limits=list(plan.limit_rows(outcome.optimum, outcome.display)) if outcome.optimum else [],
        scores=list(fit_tables.validation_rows(estimate, outcome.display)) if estimate else [],
        sections=sections,
        files=[(account.file, described(account)) for account in outcome.accounts],
        written=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
        command=shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]]),
        ranks=outcome.comm.size if outcome.comm is not None else 1,
        versions=versions(),
        max_characters=MAX_INPUT_CHARACTERS,
    )


def _formula_rows(outcome: Outcome) -> Iterator[tuple[str, ...]]:
    formula = outcome.estimate._formula if outcome.estimate else None
    if formula and formula.law:
        rows = estimate_rows(replace(outcome, estimate=formula.estimate, truth={}))
        yield from ((row.name, row.value, row.deviation, row.unit) for row in rows)
        if (stress := getattr(formula.law, "reference_stress", None)) is not None:
            yield "reference_stress", with_unit(stress.item(), "Pa"), "–", ""


def _sections(outcome: Outcome, cells: dict[int, Cells]) -> dict[str, list[Plots]]:
    runs = outcome.runs.items()
    caption = outcome.caption
    display = outcome.display
    sections: dict[str, list[Plots]] = {}
    field: list[Plots] = [field_overview(outcome, index, mesh) for index, mesh in cells.items()]
    if outcome.estimate is None:
        sections["The field"] = field
        sections["Sensors"] = [series.sensor_curves(run.sensors, "Readings in time", display) for _, run in runs]
    else:
        fits, held_out = _fit_plots(outcome, outcome.estimate)
        sections = {
            "Estimates": [estimate_plots.profiles(outcome), estimate_plots.field_maps(outcome, cells)],
            "The field": field,
            "Validation": _validation_plots(outcome, outcome.estimate),
            "Fit to the data": fits,
            "Satellite tracks": _track_plots(outcome, outcome.estimate),
            "Data that the fit never saw": held_out,
            "Search and correlations": [
                estimate_plots.history(outcome.estimate.history),
                estimate_plots.correlations(outcome),
            ],
            "Learned law": [
                plots
                for law in outcome.learned_laws.values()
                for plots in (fluidity_plots(law, outcome.estimate), law_plots(law))
            ],
        }
    if outcome.optimum:
        sections = {"The plan": [plan.plan_plots(outcome.optimum, display)], **sections}
    if outcome.forecast is not None:
        if outcome.forecast.sigma is None:
            bands = "Without bands, as no uncertainty was computed"
        else:
            bands = "With 95 % bands for what the sensors will read"
        sections["Forecast"] = [series.sensor_curves(outcome.forecast, bands, display)]
    if outcome.futures:
        sections["Futures"] = [futures.future_curves(outcome.futures, outcome.thresholds, display)]
    sections["Storage"] = [
        storage_plots(run.storage, caption("The store in time", index), display) for index, run in runs
    ]
    for name, tables in outcome.later_stores.items():
        when = "the forecast" if name == "forecast" else f'the future "{name}"'
        sections["Storage"].append(storage_plots(tables, f"The store in {when}, by the best fit", display))
    sections["Final state"] = [final_fields(outcome, index, mesh) for index, mesh in cells.items()]
    sections["Wells"] = [
        series.well_curves(run.wells, caption("The wells' records", index), display) for index, run in runs
    ]
    return sections


def _track_plots(outcome: Outcome, estimate: Estimate) -> list[Plots]:
    return [
        track_maps(outcome, index, fit, use)
        for use, fits in (("fitted", estimate.fits), ("held out", estimate.held_out))
        for index, fit in enumerate(fits)
        if index in outcome.simulations and len(fit.observed)
    ]


def _validation_plots(outcome: Outcome, estimate: Estimate) -> list[Plots]:
    """A lab record's later rows are drawn with its first instead."""
    plots: list[Plots] = []
    for index, motion in enumerate(estimate._motions):
        if len(motion.later.observed) and not lab.is_lab(motion.later):
            caption = outcome.caption(f"From {fit_tables.source_of(motion.fitted)}", index)
            if not estimate.has_uncertainty:
                caption += ". The band leaves out the estimates' uncertainty, which was not computed"
            plots.append(validation_plots(motion, outcome.display, caption))
    return plots


def _fit_plots(outcome: Outcome, estimate: Estimate) -> tuple[list[Plots], list[Plots]]:
    """Of the training data, and of the rest that no validation shows. The later rows of a lab record join its first."""
    if isinstance(outcome.experiments[0], SweepTest):
        return [lab.sweep_plots(outcome.experiments[0])], []
    display = outcome.display
    validated = [id(motion.later) for motion in estimate._motions if not lab.is_lab(motion.later)]
    unseen = [fit for fit in outcome.held_out_motions if len(fit.observed) and id(fit) not in validated]

    def plots(fit: Fit, caption: str, label: str) -> Plots:
        if lab.is_lab(fit):
            return lab.record_plots([(label, fit)], caption, display)
        return series.fit_plots(fit, caption, display)

    trained: list[Plots] = []
    for index, fit in enumerate(outcome.fitted_motions):
        if not len(fit.observed):
            continue
        caption = outcome.caption(f"From {fit_tables.source_of(fit)}", index)
        later = next((number for number, other in enumerate(unseen) if lab.continues(fit, other)), None)
        if later is None:
            trained.append(plots(fit, caption, "Fitted"))
        else:
            later_rows = unseen.pop(later)
            trained.append(lab.record_plots([("Fitted", fit), ("Predicted", later_rows)], caption, display))
    return trained, [plots(fit, f"From {fit_tables.source_of(fit)}", "Predicted") for fit in unseen]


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
    """The figures under the title."""
    estimate = outcome.estimate
    runs = list(outcome.runs.values())
    facts = {}
    if estimate:
        facts["Misfit"] = percent(estimate.history[-1])
        facts |= _held_out_facts(outcome, estimate)
        facts["Data"] = f"{sum(len(fit.observed) for fit in estimate.fits):,}"
        facts["Unknowns"] = f"{sum(finding.variable.size for finding in estimate._findings):,}"
        facts["Iterations"] = f"{estimate.iterations:,}"
    else:
        times = outcome.simulations[0].times
        facts["Time span"] = with_unit(np.ptp(times), "s")
        facts["Steps"] = f"{len(times) - 1:,}"
    if runs:
        facts["Degrees of freedom"] = f"{runs[0].degrees_of_freedom:,}"
    facts["Computing time"] = with_unit(estimate.seconds if estimate else runs[0].seconds, "s")
    if outcome.optimum:
        facts["Search for the plan"] = with_unit(outcome.optimum.seconds, "s")
    return facts


def _held_out_facts(outcome: Outcome, estimate: Estimate) -> dict[str, str]:
    if len(estimate.validation) == 1:
        (score,) = fit_tables.validation_rows(estimate, outcome.display)
        return {"Forecast error": score.forecast, "A straight line's": score.line}
    if estimate.validation:
        # Several quantities have no one figure. They are in the validation's table.
        return {}
    errors: list[float] = []
    for fit in outcome.held_out_motions:
        errors += [error for error in relative_errors(fit).values() if not np.isnan(error)]
    if not errors:
        return {}
    name = "Held-out error" if len(errors) == 1 else "Held-out error, worst"
    return {name: percent(max(errors))}
