"""Field types for the schema: numbers with units, and properties that vary in space."""

import math
from functools import partial

from pydantic import BeforeValidator

from firedrake_visco.errors import InputError
from firedrake_visco.files.data.units import difference_in_si, temperature_in_si, to_si

MAX_NESTING = 3
Numbers = float | list["Numbers"]


def in_si(value: object, unit: str, depth: int = 0) -> Numbers:
    """A number or nested lists of numbers, each bare or with its unit."""
    if isinstance(value, list) and depth < MAX_NESTING:
        return [in_si(item, unit, depth + 1) for item in value]
    return number_in_si(value, unit)


def number_in_si(value: object, unit: str) -> float:
    """One number, bare or with its unit."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f'expected a number, or a string such as "1 {unit}".' if unit else "expected a number.")
    return to_si(value, unit)


def named_in_si(name: str, value: object, unit: str) -> float:
    """One value of the quantity or the key with this `name`. A temperature may be in °C."""
    is_temperature = unit == "K" and name.endswith("temperature")
    return temperature_in_si(value) if is_temperature else number_in_si(value, unit)


def _finite(value: object, unit: str) -> Numbers:
    converted = in_si(value, unit)
    if isinstance(converted, list):
        return [_finite(item, unit) for item in converted]
    if not math.isfinite(converted):
        raise InputError(f"expected a finite number, not {converted}.")
    return converted


def _varying(value: object, unit: str) -> object:
    if not isinstance(value, dict):
        return in_si(value, unit)
    if "file" in value and "keyword" not in value and value.keys() <= {"file", "column", "unit", "options"}:
        if not all(isinstance(item, dict if name == "options" else str) for name, item in value.items()):
            raise InputError('a property from a map is written { file = "NAME", column = "NAME", unit = "UNIT" }.')
        return value | {"si_unit": unit}
    if "file" in value:
        keywords = value.get("keyword")
        names = keywords if isinstance(keywords, list) else [keywords]
        are_text = all(isinstance(item, str) for item in (value["file"], *names))
        if set(value) != {"file", "keyword"} or not are_text:
            raise InputError('a property from a file is written { file = "NAME", keyword = "PERMX" }.')
        return value
    if not value or (len(value) > 1 and {"layers", "cells", "points"} & set(value)):
        raise InputError("give one of layers, cells and points, or else a value for each region.")
    return {name: in_si(entry, unit) for name, entry in value.items()}


def temperature_field(value: object) -> object:
    """A temperature as a property; or one `value` at the height `level`, which grows by `gradient` with depth."""
    if isinstance(value, list):
        return [temperature_in_si(item) for item in value]
    if not isinstance(value, dict):
        return temperature_in_si(value)
    if "gradient" not in value:
        return {name: temperature_field(entry) for name, entry in value.items()}
    if not {"value", "gradient"} <= set(value) <= {"value", "gradient", "level"}:
        raise InputError('a temperature that grows with depth is written { value = "10 degC", gradient = "30 K/km" }.')
    gradient = difference_in_si(value["gradient"], "K/m")
    level = number_in_si(value["level"], "m") if "level" in value else None
    return {"value": temperature_in_si(value["value"]), "gradient": gradient, "level": level}


def measured_in(unit: str) -> BeforeValidator:
    """Marks a field whose numbers may carry a unit of this dimension."""
    return BeforeValidator(partial(_finite, unit=unit))


def property_in(unit: str) -> BeforeValidator:
    """Marks a field that may also vary by region, layer, cell or Gauss point."""
    return BeforeValidator(partial(_varying, unit=unit))
