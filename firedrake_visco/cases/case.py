"""A case file, ready to be run or inverted."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial, reduce
from inspect import signature
from typing import Any

import firedrake_visco as fv
from firedrake_visco.cases import schema
from firedrake_visco.cases.dates import without_dates
from firedrake_visco.cases.quantities import in_si
from firedrake_visco.cases.source import merge, read_source
from firedrake_visco.cases.validation import validate
from firedrake_visco.cases.written_units import parameter_units, quantity_units
from firedrake_visco.data.observations.data import join_observations, windowed
from firedrake_visco.errors import InputError, suggest
from firedrake_visco.keys import is_under, is_weight
from firedrake_visco.storage import FilePath

_NOT_IN_OVERLAYS = {"unknowns", "inversion", "experiments", "forecast", "format", "output"}


class Case:
    """Reads and checks the file at once. Meshes and models are built when they are first asked for.

    With several `groups`, the ranks split into that many, and each group takes its share of the experiments.
    """

    def __init__(self, path: FilePath, groups: int = 1) -> None:
        self._source = read_source(path)
        self._settings = validate(schema.Case, without_dates(self._source.table, self._source), self._source)
        overlays = enumerate(self._settings.experiments)
        self._experiments = [self._overlaid(table, f"experiments.{number}") for number, table in overlays] or [
            self._settings
        ]
        self._forecast = self._settings.forecast and self._overlaid(self._settings.forecast, "forecast")
        self._unknowns = dict(self._leaves(self._settings.unknowns, "unknowns"))
        self._groups = groups
        if not 1 <= groups <= len(self._experiments):
            raise self._source.error("experiments", f"there are {len(self._experiments)}, too few for {groups} groups.")

    @cached_property
    def simulations(self) -> list[Any]:
        """One for each of the case's experiments; just one if it lists none."""
        overlays = (self._settings.experiments or [{}])[self._group :: self._groups]
        return list(map(self._simulation, self._own_experiments, overlays))

    @cached_property
    def forecast(self) -> Any:
        """The simulation under [forecast], or None."""
        if not self._forecast:
            return None
        if self._forecast.sensors is None:
            raise self._source.error("forecast", "there are no sensors to forecast for. Add [sensors].")
        return self._simulation(self._forecast, self._settings.forecast)

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """Everything that can be an unknown, by its key; from the first experiment that has it."""
        return {key: value for item in reversed(self.simulations) for key, value in item.parameters.items()}

    def observations(self) -> list[Any]:
        """The data of each experiment."""
        if not all(settings.observations for settings in self._experiments):
            raise self._source.error("observations", "this is missing. Add a table that names the file of data.")
        with self._source.at("observations"):
            return [
                join_observations([_read(table, partial(self._places, number)) for table in settings.observations])
                for number, settings in enumerate(self._own_experiments)
            ]

    def unknowns(self) -> list[Any]:
        """What [unknowns] frees."""
        if not self._unknowns:
            raise self._source.error("unknowns", "this is missing. Add a table such as [unknowns.material.viscosity].")
        named = self.parameters
        return [self._unknown(key, table, named) for key, table in self._unknowns.items()]

    def problem(self, observations: list[Any] | None = None, noise: Any = None) -> Any:
        """The inverse problem, on the case's own observations and noise unless others are given."""
        data = observations or self.observations()
        unknowns = self.unknowns()
        settings = self._settings.inversion
        with self._source.at("inversion"):
            noise = noise or fv.Noise(relative=settings.relative_noise, robust=settings.robust)
        limits = [own.validation.after if own.validation else None for own in self._own_experiments]
        with self._source.at(""):
            return fv.InverseProblem(self.simulations, data, unknowns, noise, self._ensemble, validation_after=limits)

    def solve(self, problem: Any = None, **options: Any) -> Any:
        """The estimate for the case's own `problem` or another. `options` go over those of [inversion]."""
        settings = self._settings.inversion.given("relative_noise", "robust")
        return (problem or self.problem()).solve(**settings | options)

    @cached_property
    def _builder(self) -> Any:
        # This import takes seconds, which a file with a fault in it should not wait for.
        from firedrake import COMM_WORLD

        from firedrake_visco.cases.simulations import Builder

        return Builder(self._source, self._ensemble.comm if self._ensemble else COMM_WORLD)

    @cached_property
    def _ensemble(self) -> Any:
        from firedrake import COMM_WORLD, Ensemble

        if COMM_WORLD.size % self._groups:
            raise InputError(
                f"{COMM_WORLD.size} ranks do not split into {self._groups} groups. Start a multiple of that."
            )
        return Ensemble(COMM_WORLD, COMM_WORLD.size // self._groups) if self._groups > 1 else None

    @property
    def _group(self) -> int:
        return self._ensemble.ensemble_comm.rank if self._ensemble else 0

    @property
    def _own_experiments(self) -> list[schema.Case]:
        return self._experiments[self._group :: self._groups]

    def _places(self, number: int) -> Any:
        """The positions of the wells and boundaries of one of this group's experiments, by name."""
        return self.simulations[number].model.places

    def _start(self, experiments: Sequence[int]) -> str | None:
        """The date of time zero, if those of this group's experiments and the forecast agree on one."""
        shown = [self._own_experiments[number] for number in experiments] + ([self._forecast] if self._forecast else [])
        starts = {settings.time.start for settings in shown}
        return starts.pop() if len(starts) == 1 else None

    def _units(self, experiments: Sequence[int]) -> dict[str, str]:
        """The units that those of this group's experiments wrote for their parameters and quantities."""
        overlays = (self._settings.experiments or [{}])[self._group :: self._groups]
        found = quantity_units(table for settings in self._experiments for table in settings.observations)
        for number in reversed(experiments):
            table = merge(self._source.table, overlays[number])
            found |= parameter_units(table, self.simulations[number].parameters)
        return found

    def _simulation(self, settings: schema.Case, overlay: Any) -> Any:
        simulation = self._builder.simulation(settings)
        simulation._own_keys = {key for key in simulation.parameters if _lookup(overlay, key.split(".")) is not None}
        return simulation

    def _overlaid(self, table: Mapping[str, Any], key: str) -> schema.Case:
        if misplaced := sorted(_NOT_IN_OVERLAYS & set(table)):
            raise self._source.error(f"{key}.{misplaced[0]}", "this belongs to the whole case. Move it to the top.")
        merged = without_dates(merge(self._source.table, table), self._source)
        return validate(schema.Case, merged, self._source, key)

    def _leaves(self, table: Mapping[str, Any], key: str) -> Iterator[tuple[str, schema.Unknown]]:
        inner = {name: value for name, value in table.items() if isinstance(value, dict)}
        if (key != "unknowns" and (not inner or len(inner) < len(table))) or (table and not inner):
            own = {name: value for name, value in table.items() if name not in inner}
            yield key.partition(".")[2], validate(schema.Unknown, own, self._source, key)
        for name, value in inner.items():
            yield from self._leaves(value, f"{key}.{name}")

    def _unknown(self, key: str, table: schema.Unknown, named: Mapping[str, Any]) -> Any:
        with self._source.at(f"unknowns.{key}"):
            if not any(is_under(name, key) for name in named):
                known = [name for name in named if not is_weight(name)]
                raise InputError(f"the case has no such parameter. {suggest(key, known)}")
            if table.bounds is not None and key not in named:
                raise InputError("bounds belong to one parameter, and this frees several.")
            bounds = table.bounds and tuple(
                in_si(end, getattr(named[key], "unit", ""), depth=9) for end in table.bounds
            )
            kind = table.prior or ("near" if table.spread is not None else None)
            if table.length is not None and kind != "smooth":
                raise InputError('length belongs to prior = "smooth".')
            priors = {"near": fv.Prior, "smooth": fv.Smoothness, "total-variation": fv.TotalVariation}
            return fv.Unknown(key, bounds, kind and priors[kind](**table.given("bounds", "prior", "only")), table.only)


def _lookup(table: Any, names: list[str]) -> Any:
    return reduce(lambda inner, name: inner.get(name) if isinstance(inner, dict) else None, names, table)


def _read(table: schema.Observations, places: Callable[[], Any]) -> Any:
    """`places` gives the positions of the model's wells and boundaries. It builds the model, so it is asked last."""
    reader = {"table": fv.read_observations, "egms": fv.read_egms, "tenv3": fv.read_tenv3}[table.format]
    is_table = table.format == "table"
    if not is_table and (placed := sorted(set(table.given()) & {"at", "to", "station"})):
        raise InputError(f'the format "{table.format}" has its own stations and positions. Remove "{placed[0]}".')
    options = table.options | table.given("file", "format", "options", *(() if is_table else ("between", "offset")))
    try:
        signature(reader).bind(table.file, **options)
    except TypeError as error:
        known = list(signature(reader).parameters)[1:]
        raise InputError(f'the format "{table.format}" {error}. Its options are: {", ".join(known)}.') from None
    if is_table:
        options["places"] = None if isinstance(table.at, list) else places()
        return join_observations([reader(file, **options) for file in table.file])
    files: list[Any] = [table.file] if table.format == "tenv3" else table.file
    return windowed(join_observations([reader(file, **options) for file in files]), table.between, table.offset)
