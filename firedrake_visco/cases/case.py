"""A case file, ready to be run or inverted."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import firedrake_visco as fv
from firedrake_visco.cases import schema
from firedrake_visco.cases.dates import without_dates
from firedrake_visco.cases.observations import observations_of
from firedrake_visco.cases.projection import map_options
from firedrake_visco.cases.quantities import named_in_si
from firedrake_visco.cases.schedules import check_series_begin
from firedrake_visco.cases.source import merge, read_source, written_value
from firedrake_visco.cases.validation import validate
from firedrake_visco.cases.written_units import parameter_units, quantity_units
from firedrake_visco.common.keys import is_weight, selects
from firedrake_visco.common.observables import OBSERVABLES
from firedrake_visco.common.runtime.importing import importing
from firedrake_visco.common.runtime.notices import collecting_warnings, keeping_warnings
from firedrake_visco.common.storage import FilePath
from firedrake_visco.errors import InputError, suggest
from firedrake_visco.files.data.accounts import Account
from firedrake_visco.files.data.timing import check_within_run

if TYPE_CHECKING:
    from firedrake import Ensemble
    from torch import Tensor

    from firedrake_visco.cases.simulations import Builder
    from firedrake_visco.files.data.observations.data import Observations
    from firedrake_visco.inverse.estimate import Estimate
    from firedrake_visco.inverse.objective.noise import Noise
    from firedrake_visco.inverse.objective.priors import Prior
    from firedrake_visco.inverse.objective.unknowns import Unknown
    from firedrake_visco.inverse.plans.optimum import Optimum
    from firedrake_visco.inverse.problem import InverseProblem
    from firedrake_visco.models.recording.simulation import Simulation

_NOT_IN_OVERLAYS = {
    *("unknowns", "inversion", "experiments", "forecast", "futures"),
    *("thresholds", "optimize", "format", "output"),
}


class Experiment(NamedTuple):
    """What one simulation is built from: an entry of [[experiments]], the [forecast], or the plain case.

    Attributes:
        overlay: Its own table, as written.
        table: That merged over the rest of the case.
        settings: The merged table, checked and in SI.
    """

    overlay: Mapping[str, object]
    table: Mapping[str, object]
    settings: schema.Case


class Case:
    """A case file, and the objects that it describes.

    The file is read and checked at once. Meshes and models are built when they are first asked for. Under MPI, all
    ranks make the same calls.

    Args:
        path: The case file, in TOML.
        groups: The ranks split into this many equal groups, and each takes its share of the experiments. There must
            be at least as many experiments.

    Attributes:
        simulations: A `Simulation` for each of this group's experiments; just one if the case lists none.
        forecast: The `Simulation` under `[forecast]`, or `None`.
        futures: The `Simulation` under each `[futures.NAME]`, by its name.
        parameters: Everything that can be an unknown, by its key, from the first experiment that has it.

    Example:
        A column 100 m high, with a constrained modulus of 12 GPa, sinks by 100 m × 1.2 MPa / 12 GPa = 1 cm as soon as
        it is loaded. It has hardly crept five seconds later.

        >>> _ = Path("column.toml").write_text('''
        ... mesh = { geometry = "column", size = ["100 m"], cells = [4] }
        ... time = { end = "5 s", steps = 5 }
        ... material = { law = "maxwell", young_modulus = "10 GPa", poisson_ratio = 0.25, viscosity = 1e18 }
        ... boundary = { bottom.displacement = [0], top.normal_pressure = "1.2 MPa" }
        ... sensors.on = "top"
        ... ''')
        >>> case = fv.Case("column.toml")
        >>> case.parameters["material.viscosity"].value
        1e+18
        >>> readings = case.simulations[0].run().sensors
        >>> round(float(readings.values[-1]), 6)
        -0.01
    """

    def __init__(self, path: FilePath, groups: int = 1) -> None:
        self._source = read_source(path)
        self._settings = validate(schema.Case, without_dates(self._source.table, self._source), self._source)
        self._experiments = [
            self._overlaid(overlay, f"experiments.{number}")
            for number, overlay in enumerate(self._settings.experiments)
        ]
        if not self._experiments:
            self._experiments = [Experiment({}, self._source.table, self._settings)]
        self._forecast = self._overlaid(self._settings.forecast, "forecast") if self._settings.forecast else None
        self._futures = {
            name: self._overlaid(table, f"futures.{name}") for name, table in self._settings.futures.items()
        }
        # The arguments of each `Threshold`.
        self._limits = {name: self._threshold(name, table) for name, table in self._settings.thresholds.items()}
        # A fault in the projection should show before any run.
        map_options(self._settings.output, [])
        # The groups of ranks that each hold the whole case, if they are to share out samples.
        self._replicas: Ensemble | None = None
        self._unknowns: dict[str, schema.Unknown] = {}
        for name, table in self._settings.unknowns.items():
            self._unknowns.update(self._unknown_tables(table, name))
        self._groups = groups
        # The latest `observations`, which a check need not read again.
        self._observed: list[Observations] = []
        if not 1 <= groups <= len(self._experiments):
            raise self._source.error("experiments", f"there are {len(self._experiments)}, too few for {groups} groups.")

    @cached_property
    def simulations(self) -> list[Simulation]:
        """A `Simulation` for each of this group's experiments; just one if the case lists none."""
        return [self._simulation(experiment) for experiment in self._own_experiments]

    @cached_property
    def forecast(self) -> Simulation | None:
        """The `Simulation` under `[forecast]`, or `None`."""
        return None if self._forecast is None else self._future("forecast", self._forecast)

    @cached_property
    def futures(self) -> dict[str, Simulation]:
        """The `Simulation` under each `[futures.NAME]`, by its name."""
        return {name: self._future(f"futures.{name}", future) for name, future in self._futures.items()}

    @cached_property
    def parameters(self) -> dict[str, Tensor]:
        """Everything that can be an unknown, by its key, from the first experiment that has it."""
        found: dict[str, Tensor] = {}
        for simulation in reversed(self.simulations):
            found |= simulation.parameters
        return found

    def observations(self) -> list[Observations]:
        """Read the files that `[observations]` names.

        Returns:
            `Observations` in SI for each of `simulations`.
        """
        if not self._has_observations:
            raise self._source.error("observations", "this is missing. Add a table that names the file of data.")
        found = []
        with self._source.at("observations"):
            for number, experiment in enumerate(self._own_experiments):
                found.append(observations_of(experiment.settings.observations, partial(self._built, number)))
        self._observed = found
        return found

    def unknowns(self) -> list[Unknown]:
        """What `[unknowns]` frees.

        Returns:
            An `Unknown` for each of its tables, with the bounds and the prior given there.
        """
        if not self._unknowns:
            raise self._source.error("unknowns", "this is missing. Add a table such as [unknowns.material.viscosity].")
        parameters = self.parameters
        found = []
        for key, table in self._unknowns.items():
            with self._source.at(f"unknowns.{key}"):
                found.append(_unknown(key, table, parameters))
        return found

    def problem(self, observations: list[Observations] | None = None, noise: Noise | None = None) -> InverseProblem:
        """The inverse problem for the case's unknowns, with the data after `validation.after` held out.

        Args:
            observations: A list with `Observations` for each of `simulations`. By default, the case's own.
            noise: A `Noise`. By default, the one that `relative_noise`, `robust` and `independent` under `[inversion]`
                give.

        Returns:
            An `InverseProblem`.
        """
        with collecting_warnings() as warnings:
            problem = self._problem(observations or self.observations(), noise, self._validation_times)
        problem._notices += warnings
        return problem

    @property
    def _validation_times(self) -> list[float | None]:
        validations = [experiment.settings.validation for experiment in self._own_experiments]
        return [None if validation is None else validation.after for validation in validations]

    def _problem(self, data: list[Observations], noise: Noise | None, after: Sequence[float | None]) -> InverseProblem:
        unknowns = self.unknowns()
        if noise is None:
            inversion = self._settings.inversion
            with self._source.at("inversion"):
                noise = fv.Noise(
                    relative=inversion.relative_noise, robust=inversion.robust, independent=inversion.independent
                )
        with self._source.at(""):
            options = {"validation_after": after, "mesh_error": self._settings.inversion.mesh_error}
            return fv.InverseProblem(self.simulations, data, unknowns, noise, self._ensemble, **options)

    def solve(self, problem: InverseProblem | None = None, **options: Any) -> Estimate:
        """Solve an inverse problem with the settings under `[inversion]`.

        Args:
            problem: An `InverseProblem`. By default, the case's own.
            **options: Those of `InverseProblem.solve`, which go over the case's settings: `optimizer`,
                `max_iterations`, `uncertainty`, `starts`, `checkpoint` and `progress`.

        Returns:
            An estimate. The parameters are left at its values.
        """
        from firedrake_visco.inverse.optimizers.monitor import INTERRUPTED
        from firedrake_visco.inverse.substitution import law_to_replace

        if problem is None:
            problem = self.problem()
        inversion = self._settings.inversion
        settings = inversion.given_except("relative_noise", "robust", "independent", "mesh_error", "formula")
        if inversion.formula:
            with self._source.at("inversion.formula"):
                law_to_replace(problem)
        estimate = problem.solve(**(settings | options))
        if inversion.formula and estimate.reason != INTERRUPTED:
            problem.formula()
        return estimate

    def optimize(self, estimate: Estimate | None = None, **options: Any) -> Optimum:
        """Find the best plan within the `[thresholds]`, with the settings under `[optimize]`.

        The plan is for the `[forecast]`, or without one for the case itself.

        Args:
            estimate: A fit, such as that of `solve`. Without one, the priors of the unknowns say how well the rock is
                known.
            **options: Those of `optimize`, which go over the case's settings, such as `confidence` or `progress`.

        Returns:
            An optimum.
        """
        from firedrake_visco.cases.plans import with_priors

        arguments = self._plan_arguments()
        if estimate is None and self._unknowns and "unknowns" not in options:
            arguments["unknowns"] = with_priors(self.unknowns())
        with self._source.at("optimize"):
            return fv.optimize(self._planned_simulation, estimate=estimate, **(arguments | options))

    @property
    def _planned(self) -> Experiment:
        """The future that a plan is for."""
        if self._settings.optimize is None:
            raise self._source.error("optimize", 'this is missing. Add a table with such as free = ["wells"].')
        if self._forecast is None and len(self._experiments) > 1:
            raise self._source.error("optimize", "there are several experiments. Add a [forecast] to plan for.")
        return self._forecast or self._experiments[0]

    @property
    def _planned_simulation(self) -> Simulation:
        return self.forecast or self.simulations[0]

    def _plan_arguments(self) -> dict[str, Any]:
        table = self._planned.settings.optimize
        assert table is not None
        simulation = self._planned_simulation
        from firedrake_visco.cases.plans import plan_arguments

        return plan_arguments(table, self._limits, simulation, self._source)

    def _check_plan(self, unknown_keys: Sequence[str] = ()) -> None:
        """Refuse whatever is wrong with `[optimize]` and shows without a run. The observations must have been read."""
        arguments = self._plan_arguments()
        from firedrake_visco.cases.plans import check_plan

        last_data = max((data.times.max() for data in self._observed), default=-math.inf)
        with self._source.at("optimize"):
            check_plan(self._planned_simulation, arguments, last_data, unknown_keys)

    @property
    def _thresholds(self) -> dict[str, dict[str, float]]:
        """By quantity, those whose chances the forecasts give. In a case with a plan, others may be for that alone."""
        futures = [item._gauges for item in (self.forecast, *self.futures.values()) if item is not None]
        return {
            name: {side: limit[side] for side in ("below", "above") if side in limit}
            for name, limit in self._limits.items()
            if _is_plain(name, limit)
            and (self._settings.optimize is None or any(name in item.quantities for item in futures if item))
        }

    @cached_property
    def _builder(self) -> Builder:
        # This import takes seconds, which a file with a fault in it should not wait for.
        with importing():
            from firedrake import COMM_WORLD

            from firedrake_visco.cases.simulations import Builder

        ensemble = self._ensemble or self._replicas
        return Builder(self._source, ensemble.comm if ensemble else COMM_WORLD)

    @cached_property
    def _ensemble(self) -> Ensemble | None:
        return split_ranks(self._groups)

    @property
    def _group(self) -> int:
        return self._ensemble.ensemble_comm.rank if self._ensemble else 0

    @property
    def _own_experiments(self) -> list[Experiment]:
        return self._experiments[self._group :: self._groups]

    @property
    def _has_observations(self) -> bool:
        return all(experiment.settings.observations for experiment in self._experiments)

    def _built(self, number: int) -> Simulation:
        """The simulation of one of this group's experiments."""
        return self.simulations[number]

    def _read_all_files(self) -> list[Account]:
        """What the readers understood of each file of the case."""
        _ = self.simulations, self.forecast, self.futures
        if self._has_observations:
            for data, simulation in zip(self._observed or self.observations(), self.simulations, strict=True):
                with self._source.at("observations"):
                    check_within_run(data.times, simulation.times, data.source)
        if self._settings.optimize is not None:
            self._check_plan()
        return self._source.accounts

    def _presentation(self, numbers: Sequence[int]) -> dict[str, Any]:
        """The keywords of `write_results` for those of this group's experiments."""
        tables = (table for number in numbers for table in self._own_experiments[number].settings.observations)
        return {
            "title": self._source.path.stem,
            "inputs": self._source.texts,
            "every": self._settings.output.every,
            "progress": True,
            "start": self._start(numbers),
            "units": self._units(numbers),
            **map_options(self._settings.output, tables),
        }

    def _start(self, numbers: Sequence[int]) -> str | None:
        """The date of time zero, if those of this group's experiments and the forecast agree on one."""
        shown = [self._own_experiments[number] for number in numbers]
        if self._forecast is not None:
            shown.append(self._forecast)
        starts = {experiment.settings.time.start for experiment in shown}
        return starts.pop() if len(starts) == 1 else None

    def _units(self, numbers: Sequence[int]) -> dict[str, str]:
        """The units that those of this group's experiments wrote for their parameters and quantities."""
        found = quantity_units(table for experiment in self._experiments for table in experiment.settings.observations)
        if self._settings.optimize is not None:
            found |= self._plan_units()
        # The first experiment's units win.
        for number in reversed(numbers):
            found |= parameter_units(self._own_experiments[number].table, self.simulations[number].parameters)
        return found

    def _plan_units(self) -> dict[str, str]:
        """Those that the case wrote for what a plan can decide."""
        return parameter_units(self._planned.table, self._planned_simulation.model.inputs.drivers)

    @keeping_warnings
    def _simulation(self, experiment: Experiment, is_future: bool = False) -> Simulation:
        # A future that sets a value to the guess must not share the parameter that the fit will move.
        unshared = experiment.overlay if is_future else None
        simulation = self._builder.simulation(experiment.settings, experiment.table, unshared)
        simulation._accounts = self._source.accounts
        runs = [*self._experiments, *self._futures.values(), *filter(None, [self._forecast])]
        check_series_begin(self._source, simulation.times, [run.settings.time for run in runs])
        written = {key: written_value(experiment.overlay, key) for key in simulation.parameters}
        simulation._own_settings = {key: value for key, value in written.items() if value is not None}
        return simulation

    def _future(self, key: str, future: Experiment) -> Simulation:
        if future.settings.sensors is None and (key != "forecast" or self._settings.optimize is None):
            raise self._source.error(key, "there are no sensors to forecast for. Add [sensors].")
        simulation = self._simulation(future, is_future=True)
        # To change one branch or mechanism, a future must restate them all. What it merely repeats is no setting.
        simulation._own_settings = {
            name: value
            for name, value in simulation._own_settings.items()
            if not {"branches", "mechanisms"} & set(name.split(".")) or value != written_value(self._source.table, name)
        }
        return simulation

    def _threshold(self, name: str, table: schema.Threshold) -> dict[str, Any]:
        """Its keys, with its quantity, and its limits in SI."""
        with self._source.at(f"thresholds.{name}"):
            quantity = table.quantity or name
            if quantity not in OBSERVABLES:
                raise InputError(f'there is no quantity "{quantity}". {suggest(quantity, OBSERVABLES)}')
            found = table.given() | {"quantity": quantity}
            if self._settings.optimize is None and not _is_plain(name, found):
                raise InputError("a name, a rate, a place or a confidence of its own needs [optimize]. Add that.")
            if self._settings.optimize is None and self._forecast is None and not self._futures:
                raise InputError("a threshold needs a [forecast], [futures] or [optimize]. Add one.")
            unit = OBSERVABLES[quantity].unit
            unit = f"{unit or 1}/s" if table.rate else unit
            limits = {side: named_in_si(quantity, found[side], unit) for side in ("below", "above") if side in found}
            if not limits or limits.get("below", -math.inf) >= limits.get("above", math.inf):
                raise InputError("give below or above. With both, below must be the smaller.")
            return found | limits

    def _overlaid(self, overlay: Mapping[str, object], key: str) -> Experiment:
        """The experiment or forecast whose `overlay` stands under `key`."""
        if misplaced := sorted(_NOT_IN_OVERLAYS & set(overlay)):
            raise self._source.error(f"{key}.{misplaced[0]}", "this belongs to the whole case. Move it to the top.")
        table = merge(self._source.table, overlay)
        settings = validate(schema.Case, without_dates(table, self._source), self._source, key)
        return Experiment(overlay, table, settings)

    def _unknown_tables(self, table: object, key: str) -> Iterator[tuple[str, schema.Unknown]]:
        """The key and the settings of each unknown at or below [unknowns.KEY]."""
        if not isinstance(table, dict):
            raise self._source.error(f"unknowns.{key}", "expected a table, such as [unknowns.material.viscosity].")
        inner = {name: value for name, value in table.items() if isinstance(value, dict)}
        settings = {name: value for name, value in table.items() if name not in inner}
        # A table that holds nothing but other tables is only a part of their keys.
        if settings or not inner:
            yield key, validate(schema.Unknown, settings, self._source, f"unknowns.{key}")
        for name, value in inner.items():
            yield from self._unknown_tables(value, f"{key}.{name}")


def split_ranks(groups: int) -> Ensemble | None:
    """A Firedrake `Ensemble` of that many groups, or None for one."""
    from firedrake import COMM_WORLD, Ensemble

    if groups < 1 or COMM_WORLD.size % groups:
        raise InputError(f"{COMM_WORLD.size} ranks do not split into {groups} groups. Start a multiple of that.")
    return Ensemble(COMM_WORLD, COMM_WORLD.size // groups) if groups > 1 else None


def _is_plain(name: str, threshold: Mapping[str, object]) -> bool:
    """Whether it holds for its quantity's values at all the sensors, as a forecast's thresholds do."""
    return threshold["quantity"] == name and threshold.keys() <= {"quantity", "below", "above"}


def _unknown(key: str, table: schema.Unknown, parameters: Mapping[str, Tensor]) -> Unknown:
    if not any(selects(key, name) for name in parameters):
        known = [name for name in parameters if not is_weight(name)]
        raise InputError(f"the case has no such parameter. {suggest(key, known)}")
    bounds = None
    if table.bounds is not None:
        if key not in parameters:
            raise InputError("bounds belong to one parameter, and this frees several.")
        unit = getattr(parameters[key], "unit", "")
        bounds = tuple(named_in_si(key, end, unit) for end in table.bounds)
    return fv.Unknown(key, bounds, _prior(table), table.only)


def _prior(table: schema.Unknown) -> Prior | None:
    if table.length is not None and table.prior != "smooth":
        raise InputError('length belongs to prior = "smooth".')
    if table.prior is None and table.spread is None:
        return None
    priors = {"near": fv.Prior, "smooth": fv.Smoothness, "total-variation": fv.TotalVariation, "fitted": fv.Fitted}
    return priors[table.prior or "near"](**table.given_except("bounds", "prior", "only"))
