"""Writes all that a run or an inversion leaves behind."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from firedrake_visco.common.observables import FAULT_STRESS
from firedrake_visco.common.runtime.notices import collecting_warnings
from firedrake_visco.common.runtime.ranks import on_first_rank
from firedrake_visco.common.storage import FilePath, write_whole, writing
from firedrake_visco.errors import InputError, SolverError, check_every
from firedrake_visco.files.data.geodetic.frame import Frame
from firedrake_visco.files.data.observations import Observations, write_observations
from firedrake_visco.files.data.observations.data import join_observations
from firedrake_visco.files.output.checkpoints import Checkpoint
from firedrake_visco.files.report import contents
from firedrake_visco.files.report.cells import gather_cells
from firedrake_visco.files.report.display import display_for
from firedrake_visco.files.report.folder import Folder, claimed
from firedrake_visco.files.report.futures import check_thresholds
from firedrake_visco.files.report.geographic.files import write_maps
from firedrake_visco.files.report.numbers import quantities
from firedrake_visco.files.report.outcome import Outcome
from firedrake_visco.files.report.page import page
from firedrake_visco.files.report.summary import summary
from firedrake_visco.files.report.tables import (
    write_columns,
    write_faults,
    write_futures,
    write_validation,
    write_wells,
)
from firedrake_visco.inverse.estimate import Estimate, Fit
from firedrake_visco.models.materials.files import save_law

if TYPE_CHECKING:
    from firedrake_visco.inverse.plans.optimum import Optimum
    from firedrake_visco.models.recording.simulation import Simulation


def write_results(
    outcome: "Simulation | Estimate",
    folder: FilePath,
    *,
    title: str | None = None,
    overwrite: bool = False,
    every: int | None = None,
    held_out: Sequence[Fit] = (),
    forecast: Observations | None = None,
    truth: Mapping[str, object] | None = None,
    inputs: Mapping[str, str] | None = None,
    extra: Mapping[str, object] | None = None,
    progress: bool = False,
    checkpoint: Checkpoint | None = None,
    start: date | str | None = None,
    units: Mapping[str, str] | None = None,
    futures: Mapping[str, Observations] | None = None,
    thresholds: Mapping[str, Mapping[str, float]] | None = None,
    crs: str | int | None = None,
    origin: Sequence[float] | None = None,
    optimum: "Optimum | None" = None,
) -> None:
    """Run a simulation, or the best fit of an estimate, and write its files to a folder.

    The folder gets `result.json` and `report.html`. Where they apply, it also gets `fields.exo`, `sensors.csv`,
    `wells.csv`, the tables of a store and of faults, `validation.csv`, `forecast.csv` and a trained law. Numbers in
    the files are SI; only the report uses other units. Experiments after the first write to `experiment_2/` and so on.
    A plain run that fails or is interrupted still writes the steps that it has taken, unless they would replace
    earlier results. Under MPI, all ranks must call this.

    Args:
        outcome: A `Simulation`, or an estimate. An estimate is run with the values of its fit, whatever the
            parameters hold by now.
        folder: It is created if need be.
        title: The report's title. By default, "Simulation" or "Inversion".
        overwrite: Whether to replace earlier results. Without it, a folder that holds any is refused. A table that no
            run has written is never replaced.
        every: Fields are written every so many steps, and at the last. Sensors report at all steps. By default
            that is every step, or five of them where the cover around a map of a reservoir is condensed.
        held_out: Fits to data that the inversion never saw. By default, the estimate's own.
        forecast: What `estimate.forecast` returned.
        futures: By name, several such forecasts to compare. They go to `futures.csv`.
        thresholds: For a quantity, `{"below": value}` or `{"above": value}` or both, in SI. The forecast and each
            future get their chance of passing it.
        truth: The true values by key, in SI and shaped like the estimates.
        inputs: The text of each input file by its name, for the report.
        extra: More entries for `result.json`.
        progress: Whether to show a progress bar for the steps.
        checkpoint: The `Checkpoint` of a plain run, from which it can be resumed. An estimate does not use it.
        start: The date of time zero, as a `date` or in ISO 8601. The report and `validation.csv` then show dates.
        units: The report's units, by a quantity or a parameter's key, such as `{"head": "ft"}`. One region of a
            property is named like `"flow.permeability.aquifer"`. By default, each number gets one that suits its size.
        crs: A 3D mesh's map projection, such as "EPSG:32633". With it the ground's motion and each satellite track's
            fit are also written as netCDF and GeoTIFF, and the report's maps of tracks have map coordinates.
        origin: The easting, the northing and optionally the height of the mesh's origin, in m. By default zero.
        optimum: What `optimize` returned, for the report and `result.json`. The `outcome` is then its estimate, or
            its `simulation`.

    Example:
        The column's top sinks by 100 m × 1.2 MPa / 12 GPa = 1 cm at once, and has hardly crept five seconds later.

        >>> rock = fv.Maxwell(young_modulus=10e9, poisson_ratio=0.25, viscosity=1e18)
        >>> boundaries = {"bottom": fv.Fixed(), "top": fv.NormalPressure(1.2e6)}
        >>> model = fv.Solid(fv.grid([100.0], [4], geometry="column"), rock, boundaries=boundaries)
        >>> simulation = fv.Simulation(model, np.linspace(0, 5, 6), sensors="top")
        >>> fv.write_results(simulation, "out", title="A loaded column", units={"uz": "cm"})
        >>> sorted(path.name for path in Path("out").iterdir())
        ['fields.exo', 'report.html', 'result.json', 'sensors.csv']
        >>> round(float(fv.read_observations("out/sensors.csv").values[-1]), 6)
        -0.01
    """
    estimate = outcome if isinstance(outcome, Estimate) else None
    experiments = outcome._simulations if isinstance(outcome, Estimate) else [outcome]
    if estimate is not None and not held_out:
        held_out = estimate.held_out
    results = Outcome(experiments, estimate, title, held_out, forecast, truth or {}, inputs or {}, extra or {})
    results.optimum = optimum
    results.display = display_for(start, units, _si_units(results))
    if crs is not None:
        results.frame = Frame("write_results", crs, (0, 0) if origin is None else origin)
    elif origin is not None:
        raise InputError('write_results: "origin" places the mesh on a map. Set "crs" to its projection.')
    results.thresholds = thresholds or {}
    if futures or thresholds:
        results.futures = ({} if forecast is None else {"forecast": forecast}) | dict(futures or {})
    check_thresholds(results.futures, results.thresholds)
    check_every(every)
    with collecting_warnings(), _owned(folder, results, overwrite, checkpoint) as owned:
        if estimate is None:
            _write_run(results, owned, every, progress, checkpoint)
        else:
            with estimate._held.restored():
                _write_inversion(results, owned, every, progress)


@contextmanager
def _owned(folder: FilePath, outcome: Outcome, overwrite: bool, checkpoint: Checkpoint | None) -> Iterator[Folder]:
    """A command has claimed its folder before the work began. A script's is claimed here."""
    if isinstance(folder, Folder):
        yield folder
        return
    has_maps = outcome.frame is not None
    own_checkpoint = Path(folder) / contents.CHECKPOINT
    if outcome.estimate is None:
        planned = contents.files_of_run(outcome.simulations[0], has_maps)
        if checkpoint is not None and checkpoint.path.resolve() == own_checkpoint.resolve():
            planned.append(contents.CHECKPOINT)
    else:
        planned = contents.files_of_inversion(
            outcome.experiments,
            outcome.laws_to_save,
            has_maps=has_maps,
            has_validation=bool(outcome.estimate.held_out),
            has_forecast=outcome.forecast is not None,
            has_futures=bool(outcome.futures),
            stores=outcome.later_stores,
        )
    resume = checkpoint is not None and checkpoint.resume
    # The search may have kept its checkpoint in this folder.
    inputs = [own_checkpoint] if outcome.estimate else []
    with claimed(folder, outcome.comm, overwrite, resume, inputs) as owned:
        owned.reserve(outcome.comm, planned)
        yield owned


def _write_run(
    outcome: Outcome, owned: Folder, every: int | None, progress: bool, checkpoint: Checkpoint | None
) -> None:
    simulation = outcome.simulations[0]
    folder = owned.path
    name = owned.fields_name(outcome.comm)
    on_first_rank(outcome.comm, partial(_create, folder))
    failure = None
    try:
        outcome.runs[0] = simulation.run(folder / name, every=every, progress=progress, checkpoint=checkpoint)
    except (SolverError, KeyboardInterrupt) as error:
        # The part that was done is written, unless it would replace earlier results.
        if name == contents.NEW_FIELDS or not hasattr(error, "result"):
            raise
        outcome.runs[0] = error.result
        failure = error
    owned.remove_earlier(outcome.comm)
    on_first_rank(outcome.comm, partial(_adopt_fields, folder / name))
    on_first_rank(outcome.comm, partial(_write_essentials, outcome, folder))
    on_first_rank(outcome.comm, partial(_write_tables, outcome, 0, folder))
    if failure is None:
        write_maps(outcome, 0, folder)
    _write_report(outcome, folder)
    if failure is not None:
        raise failure


def _write_inversion(outcome: Outcome, owned: Folder, every: int | None, progress: bool) -> None:
    folder = owned.path
    owned.remove_earlier(outcome.comm)
    on_first_rank(outcome.comm, partial(_write_essentials, outcome, folder))
    for index, simulation in outcome.simulations.items():
        own_folder = folder / contents.experiment_folder(index)
        outcome.runs[index] = simulation.run(own_folder / contents.FIELDS, every=every, progress=progress)
        _add_band_of_faults(outcome, index)
        on_first_rank(outcome.comm, partial(_write_tables, outcome, index, own_folder))
        write_maps(outcome, index, own_folder)
    _write_report(outcome, folder)


def _add_band_of_faults(outcome: Outcome, index: int) -> None:
    assert outcome.estimate is not None
    faults = outcome.runs[index].faults
    if faults and outcome.estimate.has_uncertainty:
        simulation = outcome.simulations[index]
        points = simulation._stresses.fault_stress.points.positions
        count = len(points)
        at_end = Observations(
            np.full(count, simulation.times[-1]), points, np.full(count, FAULT_STRESS), np.zeros(count)
        )
        faults["sigma"] = outcome.estimate._deviations(simulation, at_end)


def _write_summary(outcome: Outcome, folder: Path) -> None:
    write_whole(folder / contents.SUMMARY, [summary(outcome)])


def _write_report(outcome: Outcome, folder: Path) -> None:
    try:
        cells = gather_cells(outcome)
        on_first_rank(outcome.comm, lambda: write_whole(folder / "report.html", [page(outcome, cells)]))
    finally:
        # Again, now with the warnings and the cost of the runs, the maps and the report.
        if outcome.comm is None or outcome.comm.rank == 0:
            _write_summary(outcome, folder)


def _si_units(outcome: Outcome) -> dict[str, str]:
    """For every name that can be given a unit: the quantities, the parameters, and their regions."""
    parameters = [pair for item in outcome.simulations.values() for pair in item.parameters.items()]
    parameters += [(finding.variable.key, finding.variable.parameter) for finding in outcome.findings]
    known = {name: quantity.unit for name, quantity in quantities().items()}
    planned = [outcome.optimum.simulation] if outcome.optimum else []
    for item in [*outcome.simulations.values(), *planned]:
        known |= {key: driver.unit for key, driver in item.model.inputs.drivers.items()}
    for key, parameter in parameters:
        names = [key, *(f"{key}.{region}" for region in getattr(parameter, "regions", ()))]
        known |= dict.fromkeys(names, getattr(parameter, "unit", ""))
    return known


def _create(folder: Path) -> None:
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)


def _adopt_fields(path: Path) -> None:
    """Give the new fields their proper name."""
    with writing(path):
        path.replace(path.with_name(contents.FIELDS))


def _write_essentials(outcome: Outcome, folder: Path) -> None:
    """What took longest to find goes first, so that no later failure can lose it."""
    _create(folder)
    _write_summary(outcome, folder)
    laws = outcome.laws_to_save
    held_out = outcome.estimate.held_out if outcome.estimate else []
    validated = {index: fit for index, fit in enumerate(held_out) if len(fit.observed)}
    with_laws = [index for index, _ in laws]
    for index in [*with_laws, *outcome.simulations, *validated]:
        _create(folder / contents.experiment_folder(index))
    for (index, key), law in laws.items():
        save_law(law, folder / contents.experiment_folder(index) / contents.law_file(key))
    for index, fit in validated.items():
        write_validation(folder / contents.experiment_folder(index) / "validation.csv", fit, outcome.display)
    if outcome.forecast is not None:
        write_observations(folder / "forecast.csv", outcome.forecast)
    if outcome.futures:
        write_futures(folder / "futures.csv", outcome.futures, outcome.thresholds, outcome.display)
    for future, tables in outcome.later_stores.items():
        for name, columns in tables.items():
            write_columns(folder / contents.store_file(future, name), columns)


def _write_tables(outcome: Outcome, index: int, folder: Path) -> None:
    run = outcome.runs[index]
    if len(run.sensors):
        write_observations(folder / "sensors.csv", run.sensors)
    elif outcome.estimate:
        # Without sensors, the prediction at the observations stands in.
        fits = [outcome.estimate.fits[index], *outcome.estimate.held_out[index : index + 1]]
        predictions = [replace(fit.observed, values=fit.predicted, sigma=None) for fit in fits]
        write_observations(folder / "sensors.csv", join_observations(predictions))
    if run.wells:
        write_wells(folder / "wells.csv", run.wells)
    if run.faults:
        write_faults(folder / "faults.csv", run.faults, outcome.display)
        write_faults(folder / "fault_history.csv", run.fault_history, outcome.display)
    for name, columns in run.storage.items():
        write_columns(folder / f"{name}.csv", columns)
