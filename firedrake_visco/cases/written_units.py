"""The units that a case wrote, for showing its results in them."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

from firedrake_visco.cases import schema
from firedrake_visco.cases.source import Source, written_value
from firedrake_visco.common.observables import OBSERVABLES
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.observations.roles import quantity_of
from firedrake_visco.files.data.units import conversion_factor

# In Pa s. Water is more viscous than this up to 200 °C.
LEAST_VISCOSITY_OF_LIQUIDS = 1.3e-4
_NUMBER = re.compile(r"\s*[-+−]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+−]?\d+)?")


def parameter_units(table: Mapping[str, object], parameters: Mapping[str, object]) -> dict[str, str]:
    """By key, the first unit in which the case's `table` gives each parameter; by `KEY.REGION`, a region's own."""
    found = {}
    for key, parameter in parameters.items():
        given = written_value(table, key)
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
                if listed or name in units or name in noises:
                    named.setdefault(name, unit)
                else:
                    unnamed.setdefault(name, unit)
    return unnamed | named


def check_gas_rates(case: schema.Case, table: Mapping[str, object], source: Source) -> None:
    """Refuse a `rate` of gas in a unit of standard volume. In the reservoir it takes hundreds of times less."""
    fluid = case.fluid and (case.fluid.injected or case.fluid)
    is_gas = fluid is not None and (fluid.kind == "co2" or (fluid.viscosity or 1) < LEAST_VISCOSITY_OF_LIQUIDS)
    for name, well in case.wells.items():
        key = f"wells.{name}.rate"
        units = list(_units_in(written_value(table, key)))
        file = well.rate.file if well.rate else None
        units += [unit for account in source.accounts if account.file == file for unit in account.units.values()]
        for unit in map(str, units):
            if re.search("scf", unit, re.IGNORECASE) or (is_gas and re.search(r"([sS][mM]|[Nn]m)(\^|\*\*)?[3³]", unit)):
                raise source.error(
                    key,
                    f'"{unit}" is at standard conditions, but a rate is a volume at depth. Write standard_rate.',
                )


def _by_quantity(given: object) -> dict[str, object]:
    """The entries of a table that name a quantity, also by a word such as "drawdown", on any mesh."""
    found = {quantity_of(name.lower(), axes): entry for name, entry in _mapping(given).items() for axes in (2, 3)}
    return {name: entry for name, entry in found.items() if name in OBSERVABLES}


def _mapping(value: object) -> Mapping[str, object]:
    return value if isinstance(value, Mapping) else {}


def _units_in(value: object) -> Iterator[object]:
    """Those that a value, a list, a property or a series writes."""
    if isinstance(value, str):
        if number := _NUMBER.match(value):
            yield re.sub(r"^/\s*", "1/", value[number.end() :].strip())
    elif isinstance(value, list):
        for entry in value:
            yield from _units_in(entry)
    elif isinstance(value, Mapping) and "file" in value:
        yield value.get("unit")
        options = _mapping(value.get("options"))
        yield from _mapping(options.get("units")).values()
    elif isinstance(value, Mapping):
        yield from _units_in([entry for name, entry in value.items() if name not in ("times", "level")])


def _first_fitting(units: Iterable[object], si_unit: str) -> str | None:
    """The first of `units` that can be converted to `si_unit`."""
    for unit in units:
        if isinstance(unit, str):
            with suppress(InputError):
                conversion_factor(unit, si_unit)
                return unit
    return None
