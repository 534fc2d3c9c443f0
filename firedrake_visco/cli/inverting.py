"""What the commands that invert a case share: the checks before the search, and the forecasts and files after it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from firedrake_visco.cases.case import Case
from firedrake_visco.cli.failures import print_once, world
from firedrake_visco.cli.summary import inversion_summary, samples_summary
from firedrake_visco.common.runtime.notices import collecting_warnings
from firedrake_visco.common.runtime.progress import progress_bar
from firedrake_visco.common.runtime.ranks import on_first_rank, together
from firedrake_visco.errors import InputError, SolverError
from firedrake_visco.files.data.observations import Observations
from firedrake_visco.files.output.checkpoints import Checkpoint
from firedrake_visco.files.report import contents
from firedrake_visco.files.report.display import Display
from firedrake_visco.files.report.folder import Folder
from firedrake_visco.files.report.futures import chance_rows, check_thresholds
from firedrake_visco.files.report.outcome import trained_laws
from firedrake_visco.files.report.results import write_results
from firedrake_visco.inverse.estimate import Estimate
from firedrake_visco.inverse.forecasting import check_forecast
from firedrake_visco.inverse.optimizers.monitor import INTERRUPTED
from firedrake_visco.inverse.problem import InverseProblem
from firedrake_visco.inverse.sampling import Samples, SamplingInterrupted

if TYPE_CHECKING:
    from firedrake_visco.cli.optimizing import Planning


class Inversion:
    """A case's inverse problem with its folder. Whatever can be refused is refused here, before the search.

    Args:
        case, problem, folder: What to solve, and where to write it.
        resume: Whether to go on from the folder's checkpoints.
        will_sample: Whether `sample` is to follow.
        planning: What searches for a plan once the fit is found, if one is wanted.
    """

    def __init__(
        self,
        case: Case,
        problem: InverseProblem,
        folder: Folder,
        resume: bool,
        will_sample: bool = False,
        planning: "Planning | None" = None,
    ) -> None:
        self._case = case
        self._problem = problem
        self._folder = folder
        self._resume = resume
        self._planning = planning
        # The keywords of `write_results` that `solve` finds.
        self._results: dict[str, Any] = {}
        # By their keys in the case.
        self._futures = {f"futures.{name}": simulation for name, simulation in case.futures.items()}
        # A forecast without sensors serves a plan alone.
        if case.forecast is not None and case.forecast._gauges is not None:
            self._futures = {"forecast": case.forecast} | self._futures
        for key, simulation in self._futures.items():
            with case._source.at(key):
                check_forecast(problem._search.scaling.variables, simulation)
        sensors = {key: item._gauges for key, item in self._futures.items() if item._gauges is not None}
        with case._source.at(""):
            check_thresholds(sensors, case._thresholds)
        self._presentation = case._presentation(range(len(case.simulations)))
        planned = self._planned_files() + [contents.SAMPLES, contents.SAMPLES_CHECKPOINT] * will_sample
        planned += planning.files if planning else []
        comm = world()
        by_rank = [planned] if comm is None else comm.allgather(planned)
        folder.reserve(comm, dict.fromkeys(name for names in by_rank for name in names))

    def solve(self, truth: Mapping[str, object] | None = None, **options: object) -> None:
        """Invert, forecast, write the results, and print their summary. `options` go over the case's settings."""
        checkpoint = self._checkpoint(contents.CHECKPOINT)
        # Each group that is to draw samples makes the same fit, and one saves it.
        checkpoint._is_read_only = not self._writes
        self._estimate = estimate = self._case.solve(self._problem, **options, checkpoint=checkpoint, progress=True)
        failure: BaseException | None
        forecasts, failure = self._forecasts(estimate)
        forecast = forecasts.pop("forecast", None)
        futures = {key.removeprefix("futures."): future for key, future in forecasts.items()}
        thresholds = {} if failure else self._case._thresholds
        self._results.update(truth=truth, forecast=forecast, futures=futures, thresholds=thresholds)
        planning = self._planning if estimate.reason != INTERRUPTED else None
        if planning:
            failure = self._plan(planning, estimate) or failure
        self._folder.remove_earlier(world())
        if planning:
            planning.write()
        self._write()
        units = self._presentation["units"]
        named = ({} if forecast is None else {"forecast": forecast}) | futures
        chances = chance_rows(named, thresholds, Display(units=units))
        print_once(inversion_summary(estimate, self._folder.path, truth, units, chances))
        if estimate.reason == INTERRUPTED:
            raise KeyboardInterrupt("Interrupted. The best fit so far is written. --resume goes on from it.")
        if planning:
            planning.conclude()
        if failure:
            raise failure

    def sample(self, count: int, seed: int) -> None:
        """After `solve`, draw from the posterior and write the draws. An interrupt leaves those that are done."""
        checkpoint = self._checkpoint(contents.SAMPLES_CHECKPOINT)
        interrupt = None
        samples: Samples | None
        with collecting_warnings() as warnings:
            try:
                replicas = self._case._replicas
                samples = self._problem.sample(
                    count, seed=seed, ensemble=replicas, progress=True, checkpoint=checkpoint
                )
            except SamplingInterrupted as error:
                interrupt = error
                samples = error.samples
        if samples is not None:
            path = self._folder.path / contents.SAMPLES
            on_first_rank(world(), lambda: samples.write(path))
            print_once(samples_summary(samples, path))
        if interrupt:
            raise interrupt
        if warnings:
            self._estimate.warnings += warnings
            self._write()

    @property
    def _writes(self) -> bool:
        replicas = self._case._replicas
        return replicas is None or replicas.ensemble_comm.rank == 0

    def _checkpoint(self, name: str) -> Checkpoint:
        return Checkpoint(self._folder.path / name, self._resume, self._case._source.identity())

    def _planned_files(self) -> list[str]:
        case = self._case
        names = contents.files_of_inversion(
            case.simulations,
            trained_laws(case.simulations, self._problem._search.scaling.parameters),
            has_maps=self._presentation.get("crs") is not None,
            has_validation=any(time is not None for time in case._validation_times),
            has_forecast="forecast" in self._futures,
            has_futures=bool(case.futures or case._thresholds),
            stores={
                key.removeprefix("futures."): item._storage.columns
                for key, item in self._futures.items()
                if item._storage
            },
        )
        return [contents.CHECKPOINT, *contents.within(contents.group_folder(case._group), names)]

    def _forecasts(self, estimate: Estimate) -> tuple[dict[str, Observations], Exception | None]:
        """Each future by its key, and the error of one that failed. That must not cost the user the fit."""
        found = {}
        failure = None
        comm = world()
        with progress_bar("Future", len(self._futures), bool(self._futures) and not (comm and comm.rank)) as show:
            for number, (key, simulation) in enumerate(self._futures.items(), start=1):
                try:
                    found[key] = estimate.forecast(simulation)
                except (SolverError, InputError) as error:
                    failure = type(error)(f"{key}: {error} The fit is written without it.")
                    estimate.warnings.append(str(failure))
                show(number, key)
        return found, failure

    def _plan(self, planning: "Planning", estimate: Estimate) -> BaseException | None:
        """Search for the plan, and return the error if none is found. That must not cost the user the fit."""
        try:
            planning.search(estimate)
        except (SolverError, InputError, KeyboardInterrupt) as error:
            failure = type(error)(f"{error} The fit is written without a plan.".lstrip())
            estimate.warnings.append(str(failure))
            return failure
        self._results["optimum"] = planning.optimum
        return None

    def _write(self) -> None:
        def write() -> None:
            if self._writes:
                folder = self._folder.within(contents.group_folder(self._case._group))
                write_results(self._estimate, folder, **self._results, **self._presentation)

        # The folder's list is made once all groups have written.
        groups = self._case._ensemble or self._case._replicas
        together(groups and groups.ensemble_comm, write)
