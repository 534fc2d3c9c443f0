"""Writes all that a run or an inversion leaves behind."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from firedrake_visco.data.observations import Observations, write_observations
from firedrake_visco.data.observations.data import join_observations
from firedrake_visco.errors import SolverError, check_every
from firedrake_visco.inverse.estimate import Estimate, Fit
from firedrake_visco.materials.files import save_law
from firedrake_visco.output.checkpoints import Checkpoint
from firedrake_visco.report.cells import gather_cells
from firedrake_visco.report.display import display_for
from firedrake_visco.report.folder import (
    NEW_FIELDS,
    discard_replaced,
    experiment_folder,
    law_file,
    prepare_folder,
    results_in,
    set_aside,
)
from firedrake_visco.report.numbers import QUANTITIES
from firedrake_visco.report.outcome import Outcome
from firedrake_visco.report.page import page
from firedrake_visco.report.summary import summary
from firedrake_visco.report.validation_table import write_validation
from firedrake_visco.report.wells import write_wells
from firedrake_visco.runtime.ranks import on_first_rank
from firedrake_visco.storage import FilePath, write_whole, writing

if TYPE_CHECKING:
    from firedrake_visco.recording.simulation import Simulation


def write_results(
    outcome: "Simulation | Estimate",
    folder: FilePath,
    *,
    title: str | None = None,
    overwrite: bool = False,
    every: int = 1,
    held_out: Sequence[Fit] = (),
    forecast: Observations | None = None,
    truth: Mapping[str, Any] | None = None,
    inputs: Mapping[str, str] | None = None,
    extra: Mapping[str, Any] | None = None,
    progress: bool = False,
    checkpoint: Checkpoint | None = None,
    start: date | str | None = None,
    units: Mapping[str, str] | None = None,
) -> None:
    """Run a simulation, or those of an estimate, and write its files to `folder`. All ranks must call this.

    Args:
        every: The fields are written every so many times.
        held_out: Predictions of data that the inversion never saw. By default, the estimate's own.
        forecast: Predictions with `sigma` as their band.
        truth: The true values, shaped like the estimates.
        inputs: The text of each input file by its name, for the report.
        extra: More entries for result.json.
        checkpoint: Where a plain run keeps its state. A run that fails still writes all that it has.
        start: The date of time zero, so that the report and validation.csv show dates.
        units: The units for the report, by quantity or by a parameter's key: {"head": "ft"}. Files stay in SI.
    """
    estimate = outcome if isinstance(outcome, Estimate) else None
    path = Path(folder)
    experiments: Sequence[Any] = estimate._simulations if estimate else [outcome]
    if estimate is not None and not held_out:
        held_out = estimate.held_out
    whole = Outcome(experiments, estimate, title, held_out, forecast, truth or {}, inputs or {}, extra or {})
    whole.display = display_for(start, units, _si_units(whole))
    check_every(every)
    prepare_folder(path, overwrite, whole.comm, bool(checkpoint and checkpoint.resume))
    with estimate._held.restored() if estimate else nullcontext():
        _write(whole, path, every, progress, checkpoint)


def _write(whole: Outcome, path: Path, every: int, progress: bool, checkpoint: Checkpoint | None) -> None:
    estimate = whole.estimate
    experiments = whole.experiments
    resume = bool(checkpoint and checkpoint.resume)
    failure = None
    if estimate is None:
        name = on_first_rank(whole.comm, partial(_fields_name, path, resume))
        try:
            whole.runs[0] = experiments[0].run(path / name, every=every, progress=progress, checkpoint=checkpoint)
        except (SolverError, KeyboardInterrupt) as error:
            if name == NEW_FIELDS or not hasattr(error, "result"):
                raise
            whole.runs[0] = error.result
            failure = error
        on_first_rank(whole.comm, partial(_adopt_fields, path / name, resume))
    on_first_rank(whole.comm, partial(_write_essentials, whole, path))
    for index, simulation in whole.simulations.items():
        own = experiment_folder(path, index)
        if estimate is not None:
            whole.runs[index] = simulation.run(own / "fields.exo", every=every, progress=progress)
            on_first_rank(whole.comm, lambda: write_whole(path / "result.json", [summary(whole)]))
        on_first_rank(whole.comm, partial(_write_tables, whole, index, own))
    cells = gather_cells(whole)
    on_first_rank(whole.comm, lambda: write_whole(path / "report.html", [page(whole, cells)]))
    on_first_rank(whole.comm, partial(discard_replaced, path))
    if failure is not None:
        raise failure


def _si_units(outcome: Outcome) -> dict[str, str]:
    """For every name that can be given a unit: the quantities, the parameters, and their regions."""
    parameters = [pair for item in outcome.simulations.values() for pair in item.parameters.items()]
    parameters += [(finding.variable.key, finding.variable.parameter) for finding in outcome.findings]
    known = {name: quantity.unit for name, quantity in QUANTITIES.items()}
    for key, parameter in parameters:
        names = [key, *(f"{key}.{region}" for region in getattr(parameter, "regions", ()))]
        known |= dict.fromkeys(names, getattr(parameter, "unit", ""))
    return known


def _fields_name(folder: Path, resume: bool) -> str:
    """Until a run has finished, earlier results are the better ones."""
    return NEW_FIELDS if ((folder / NEW_FIELDS).exists() if resume else results_in(folder)) else "fields.exo"


def _adopt_fields(path: Path, resume: bool) -> None:
    # The folders of a case's later experiments hold what those are still to go on from.
    set_aside(path.parent, keep=[path.name, *["experiment_*"] * resume])
    with writing(path):
        path.replace(path.with_name("fields.exo"))


def _write_essentials(outcome: Outcome, folder: Path) -> None:
    """What took longest to find goes first, so that no later failure can lose it."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    write_whole(folder / "result.json", [summary(outcome)])
    if outcome.estimate:
        set_aside(folder, keep=["result.json"])
    laws = outcome.learned_laws
    held_out = enumerate(outcome.estimate.held_out if outcome.estimate else [])
    validated = {index: fit for index, fit in held_out if len(fit.observed)}
    for index in [*(index for index, _ in laws), *outcome.simulations, *validated]:
        with writing(own := experiment_folder(folder, index)):
            own.mkdir(exist_ok=True)
    for (index, key), law in laws.items():
        save_law(law, experiment_folder(folder, index) / law_file(key))
    for index, fit in validated.items():
        write_validation(experiment_folder(folder, index) / "validation.csv", fit, outcome.display)
    if outcome.forecast is not None:
        write_observations(folder / "forecast.csv", outcome.forecast)


def _write_tables(outcome: Outcome, index: int, folder: Path) -> None:
    run = outcome.runs[index]
    if len(run.sensors):
        write_observations(folder / "sensors.csv", run.sensors)
    elif outcome.estimate:
        fits = [outcome.estimate.fits[index], *outcome.estimate.held_out[index : index + 1]]
        spans = [replace(fit.observed, values=fit.predicted, sigma=None) for fit in fits]
        write_observations(folder / "sensors.csv", join_observations(spans))
    if run.wells:
        write_wells(folder / "wells.csv", run.wells)
