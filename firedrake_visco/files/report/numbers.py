"""Numbers as people read them: in a handy unit, and with no more digits than are known."""

import math
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from firedrake_visco.common.observables import OBSERVABLES
from firedrake_visco.files.data.units import conversion_factor

MAX_DIGITS = 10


class Quantity(NamedTuple):
    """Its name in words, and its SI unit, which for a strain is "strain"."""

    label: str
    unit: str


def quantities() -> dict[str, Quantity]:
    """Every observable, and what else is drawn or measured in the lab."""
    found = {name: Quantity(item.label, item.unit) for name, item in OBSERVABLES.items()}
    for name in ("fibre_strain", *(name for name, item in OBSERVABLES.items() if item.kind == "strain")):
        found[name] = found[name]._replace(unit="strain")
    return found | {
        "uplift": Quantity("Uplift", "m"),
        "temperature_change": Quantity("Change of the temperature", "K"),
        "pressure_change": Quantity("Change of the pressure", "Pa"),
        "stress": Quantity("Stress", "Pa"),
        "von_mises": Quantity("Von Mises stress", "Pa"),
        "strain": Quantity("Strain", "strain"),
        "axial_strain": Quantity("Axial strain", "strain"),
        "radial_strain": Quantity("Radial strain", "strain"),
        "axial_stress": Quantity("Axial stress", "Pa"),
        "radial_stress": Quantity("Radial stress", "Pa"),
        "storage_ratio": Quantity("Storage modulus, over the measured one", ""),
        "loss_ratio": Quantity("Loss modulus, over ten times the measured one", ""),
    }


# From what size on each unit is used, what it is in SI, and its name.
_HANDY_UNITS: dict[str, list[tuple[float, float, str]]] = {
    "m": [(1e-9, 1e-9, "nm"), (1e-6, 1e-6, "µm"), (1e-4, 1e-3, "mm"), (1, 1, "m"), (5e3, 1e3, "km")],
    "position": [(1e-4, 1e-3, "mm"), (0.1, 1, "m"), (5e3, 1e3, "km")],
    "Pa": [(1e-3, 1, "Pa"), (1e3, 1e3, "kPa"), (1e6, 1e6, "MPa"), (1e9, 1e9, "GPa")],
    "s": [(1e-4, 1e-3, "ms"), (0.1, 1, "s"), (1e4, 3600, "hours"), (3e5, 86400, "days"), (1e8, 31557600, "years")],
    "m^2": [(1e-19, 9.869233e-16, "mD")],
    "m^3/s": [(1e-8, 1 / 86400, "m³/day")],
    "m/s": [(1e-17, 1 / 86400, "m/day")],
    "1/m": [(0, 1, "1/m")],
    "rad": [(1e-11, 1e-9, "nrad"), (1e-6, 1e-6, "µrad"), (1e-3, 1e-3, "mrad"), (1, 1, "rad")],
    "m^3": [(1e-8, 1e-6, "mL"), (1e-3, 1e-3, "L"), (0.1, 1, "m³")],
    "kg": [(1e-3, 1, "kg"), (1e3, 1e3, "t"), (1e6, 1e6, "kt"), (1e9, 1e9, "Mt")],
    "strain": [(1e-11, 1e-9, "nm/m"), (1e-6, 1e-6, "µm/m"), (1e-3, 0.01, "%")],
}
# Kinds of numbers that have handy units of their own, with their SI units.
_SI_UNITS = {"position": "m", "strain": ""}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Scale(NamedTuple):
    """SI values divided by `size` are in `unit`."""

    size: float
    unit: str

    def label(self, name: str) -> str:
        """For an axis."""
        return f"{name} ({self.unit})" if self.unit else name


def quantity_named(name: str) -> Quantity:
    """A name that is not listed stands for itself, with no unit."""
    return quantities().get(name, Quantity(name, ""))


def si_unit(unit: str) -> str:
    """The SI unit itself, where `unit` is a kind of number that has handy units of its own."""
    return _SI_UNITS.get(unit, unit)


def named_scale(values: ArrayLike, unit: str, wanted: str | None = None) -> Scale:
    """The `wanted` unit, or else the named one that suits the largest of `values`, which are in the SI `unit`."""
    if wanted:
        return Scale(conversion_factor(wanted, si_unit(unit)), _typeset(wanted))
    largest = _largest(values)
    for start, size, name in reversed(_HANDY_UNITS.get(unit, [])):
        if start <= largest < 1e6 * size:
            return Scale(size, name)
    return Scale(1, _typeset(si_unit(unit)))


def scale_for(values: ArrayLike, unit: str, wanted: str | None = None) -> Scale:
    """That unit, with a power of ten where the largest of `values` would not be a short number without."""
    named = named_scale(values, unit, wanted)
    largest = _largest(values) / named.size
    if largest < 1e-300 or 1e-3 <= largest < 1e5:
        return named
    power = _exponent(largest)
    rest = named.unit.removeprefix("1") if named.unit.startswith("1/") else f" {named.unit}"
    return Scale(named.size * 10.0**power, f"{_power_of_ten(power)}{rest}".strip())


def significant(number: float, digits: int = 3) -> str:
    """With so many significant digits, and a power of ten if it would be long without."""
    if not math.isfinite(number):
        return "–"
    if number == 0:
        return "0"
    mantissa, power = f"{number:.{digits - 1}e}".split("e")
    if -5 < int(power) < 6:
        return _fixed(number, digits - 1 - int(power))
    return f"{mantissa.replace('-', '−')} × {_power_of_ten(int(power))}"


def supported(number: float, deviation: float) -> str:
    """Rounded to the place of the deviation's second digit."""
    if not math.isfinite(number) or number == 0:
        return significant(number)
    if deviation == 0:
        return significant(number, MAX_DIGITS)
    if not 0 < deviation < math.inf:
        return significant(number, 1)
    # Rounding may carry either of them into the next power of ten.
    decimals = 1 - _exponent(float(f"{deviation:.1e}"))
    rounded = round(number, decimals)
    digits = _exponent(number if rounded == 0 else rounded) + 1 + decimals
    return significant(number, min(max(digits, 1), MAX_DIGITS))


def percent(share: float) -> str:
    """With three digits."""
    return f"{significant(100 * share)} %" if math.isfinite(share) else "–"


def with_unit(value: float, unit: str) -> str:
    """Three digits and a handy unit."""
    return written(value, scale_for(value, unit))


def written(value: float, scale: Scale) -> str:
    """An SI value with three digits, in the unit of `scale`."""
    joint = " × " if scale.unit.startswith("10") else " "
    return f"{significant(value / scale.size)}{joint}{scale.unit}".strip()


def _largest(values: ArrayLike) -> float:
    sizes = np.abs(np.asarray(values, dtype=float))
    return float(sizes[np.isfinite(sizes)].max(initial=0))


def _typeset(unit: str) -> str:
    """Such as m³/day for "m^3 / day", and 1/m for "/ m"."""
    text = re.sub(r"\s*/\s*", "/", unit.strip().replace("**", "^"))
    text = re.sub(r"\s*\^\s*(-?\d+)(?![\d.])", lambda power: power[1].translate(_SUPERSCRIPTS), text)
    text = re.sub(r"\s*\*\s*", " ", text)
    return f"1{text}" if text.startswith("/") else text


def _fixed(number: float, decimals: int) -> str:
    return f"{round(number, decimals):,.{max(decimals, 0)}f}".replace("-", "−")


def _exponent(number: float) -> int:
    return math.floor(math.log10(abs(number)))


def _power_of_ten(power: int) -> str:
    return "10" + str(power).translate(_SUPERSCRIPTS)
