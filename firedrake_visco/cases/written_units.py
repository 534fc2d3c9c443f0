"""The units that a case wrote, for showing its results in them."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from firedrake_visco.cases import schema
from firedrake_visco.data.observations.roles import quantity_of
from firedrake_visco.data.units import conversion_factor
from firedrake_visco.errors import InputError
from firedrake_visco.observables import OBSERVABLES

_NUMBER = re.compile(r"\s*[-+−]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+−]?\d+)?")


def parameter_units(table: Mapping[str, Any], parameters: Mapping[str, Any]) -> dict[str, str]:
    """By key, the first unit in which the case's `table` gives each parameter; by `KEY.REGION`, a region's own."""
    found = {}
    for key, parameter in parameters.items():
        # A neural law has the keys of its classical part in its own table.
        given = _lookup(table, key.replace(".classical.", "."))
        entries = {key: given}
        if isinstance(given, Mapping):
            entries |= {f"{key}.{region}": given.get(region) for region in getattr(parameter, "regions", ())}
        for name, entry in entries.items():
            if unit := _first_fitting(_units_in(entry), getattr(parameter, "unit", "")):
                found[name] = unit
    return found


def quantity_units(tables: Iterable[schema.Observations]) -> dict[str, str]:
    """By quantity, the unit of its `noise`, or else that in `options.units`.

    A unit that names no quantity, such as that of one noise for a whole file, counts for those that it fits, but
    only where no table names them.
    """
    named: dict[str, str] = {}
    unnamed: dict[str, str] = {}
    for table in tables:
        units = _by_quantity(table.options.get("units"))
        noises = _by_quantity(table.noise)
        listed = _by_quantity(dict.fromkeys(table.use) if table.use else table.options.get("columns"))
        for name, observable in OBSERVABLES.items():
            if listed and name not in listed:
                continue
            noise = noises.get(name) if isinstance(table.noise, Mapping) else table.noise
            candidates = [*_units_in(noise), units.get(name), _mapping(table.options.get("units")).get("value")]
            if unit := _first_fitting(candidates, observable.unit):
                (named if listed or name in units or name in noises else unnamed).setdefault(name, unit)
    return unnamed | named


def _by_quantity(given: Any) -> dict[str, Any]:
    """The entries of a table that name a quantity, also by a word such as "drawdown", on any mesh."""
    found = {quantity_of(name.lower(), axes): entry for name, entry in _mapping(given).items() for axes in (2, 3)}
    return {name: entry for name, entry in found.items() if name in OBSERVABLES}


def _mapping(value: Any) -> Mapping[str, Any]:
    return value if isinstance(value, Mapping) else {}


def _lookup(table: Any, key: str) -> Any:
    """What a dotted key leads to, or None. Lists count from zero, and a name may hold dots itself."""
    if not key:
        return table
    entries = dict(enumerate(table)) if isinstance(table, list) else _mapping(table)
    for name, entry in entries.items():
        if f"{key}.".startswith(f"{name}.") and (found := _lookup(entry, key[len(f"{name}.") :])) is not None:
            return found
    return None


def _units_in(value: Any) -> Iterator[str]:
    """Those that a value, a list, a property or a series writes."""
    if isinstance(value, str) and (number := _NUMBER.match(value)):
        yield value[number.end() :].strip()
    elif isinstance(value, list):
        for entry in value:
            yield from _units_in(entry)
    elif isinstance(value, Mapping) and "file" in value:
        yield from _mapping(_mapping(value.get("options")).get("units")).values()
    elif isinstance(value, Mapping):
        yield from _units_in([entry for name, entry in value.items() if name not in ("times", "level")])


def _first_fitting(units: Iterable[Any], si_unit: str) -> str | None:
    for unit in units:
        if isinstance(unit, str):
            with suppress(InputError):
                conversion_factor(unit, si_unit)
                return unit
    return None
