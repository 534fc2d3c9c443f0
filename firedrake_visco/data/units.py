"""Values with units, converted to SI."""

import math
import re
import unicodedata
from contextlib import suppress
from decimal import Decimal
from functools import cache, lru_cache
from numbers import Real
from typing import Any

from firedrake_visco.errors import InputError

_MAX_LENGTH = 100
_VALUE = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(.*)", re.DOTALL)
_NAME = r"[^\W\d]+"
# Only a name may carry a power, and only a small one: pint would evaluate 9**9**9.
_FACTOR = rf"\(*(?:{_NAME}(?:\^-?\d\d?(?:\.\d+)?)?|1)\)*"
_PRODUCT = re.compile(rf"{_FACTOR}(?:[*/]{_FACTOR})*")
# To pint, D is the debye and a barrel holds 31.5 gallons.
_FIELD_NAMES = {
    **{f"{prefix}D": f"{prefix}field_darcy" for prefix in ("", "m", "μ", "u", "n")},
    **{f"{prefix}darcy": f"{prefix}field_darcy" for prefix in ("", "milli", "micro", "nano")},
    "md": "millifield_darcy",
    "bbl": "oil_barrel",
    "barrel": "oil_barrel",
    "barrels": "oil_barrel",
    "stb": "oil_barrel",
    "cp": "centipoise",
    "psia": "psi",
}


def to_si(value: float | str, unit: str) -> float:
    """A value in SI. A bare number is SI already; a string carries a unit with the dimension of `unit`."""
    expected = f'a number in {unit}, or a string with a unit such as "2.5 {unit}"' if unit else "a number"
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):  # an integer too large for a float
            if not math.isnan(value):
                return float(value)
    match = _VALUE.fullmatch(value.replace("−", "-")) if isinstance(value, str) else None
    if match is None:
        raise InputError(f"cannot read {value!r:.60}. Expected {expected}.")
    try:
        result = float(match[1]) * conversion_factor(match[2].strip(), unit)
    except InputError as error:
        raise InputError(f'"{value!s:.60}": {error} Expected {expected}.') from None
    if not math.isfinite(result):
        raise InputError(f'"{value!s:.60}" is too large. Expected {expected}.')
    return result


@lru_cache(maxsize=256)
def conversion_factor(given: str, unit: str) -> float:
    """What a number in the `given` unit is multiplied by to be in `unit`."""
    if given == unit:
        return 1.0
    if not given:
        raise InputError("the unit is missing.")
    (given_size, given_base), (size, base) = _in_base_units(given), _in_base_units(unit)
    # Base units keep the radian, which dimensions drop; so hertz is never taken for rad/s.
    if given_base != base:
        raise InputError(f'"{given}" cannot be converted to {unit or "a pure number"}.')
    factor = float(given_size / size)
    if not 0 < factor < math.inf:
        raise InputError(f'the unit "{given}" is out of range.')
    return factor


def _in_base_units(unit: str) -> tuple[Decimal, Any]:
    expression = _standard_spelling(unit[:_MAX_LENGTH])
    unknown = InputError(f'"{unit:.60}" is not a known unit.')
    if len(unit) > _MAX_LENGTH or not _PRODUCT.fullmatch(expression):
        raise unknown
    registry = _registry()
    try:
        units = registry.parse_units(expression)
        zero, one = (registry.Quantity(Decimal(number), units).to_root_units() for number in (0, 1))
    except Exception:  # pint's parser lets through errors of many types
        raise unknown from None
    if zero.magnitude != 0:
        raise InputError(f'"{unit}" does not start at zero, so no factor converts it.')
    return Decimal(one.magnitude), one.units


def _standard_spelling(unit: str) -> str:
    """Rewrite forms such as "Pa.s", "m3/day" and "kg m⁻³" with *, / and ^ alone."""
    text = unicodedata.normalize("NFKC", unit).replace("−", "-").replace("**", "^")
    text = text.replace("%", "percent").replace("‰", "permille").replace("°", "degree")
    text = re.sub(r"\s*([*/^])\s*", r"\1", text.strip())
    text = re.sub(r"\s*[·⋅]\s*|\s+|[.-](?=[^\W\d])", "*", text)
    text = re.sub(r"(?<=[^\W\d])(?=-?\d)", "^", text)
    text = re.sub(_NAME, lambda name: _FIELD_NAMES.get(name[0], name[0]), text)
    return "1" + text if text[:1] in ("", "/") else text


@cache
def _registry() -> Any:
    import pint

    # In decimal arithmetic a factor is rounded only once, so that a millidarcy is exactly 9.869233e-16.
    registry: Any = pint.UnitRegistry(non_int_type=Decimal)
    registry.define("field_darcy = 9.869233e-13 * meter ** 2")
    return registry
