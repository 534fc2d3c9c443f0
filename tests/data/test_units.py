import subprocess
import sys

import pytest

from firedrake_visco.data.units import to_si
from firedrake_visco.errors import InputError

GALLON = 231 * 0.0254**3


@pytest.mark.parametrize(
    ("value", "unit", "expected"),
    [
        (3, "Pa", 3.0),
        ("-1 MPa", "Pa", -1e6),
        ("10 year", "s", 3652.5 * 86400),
        ("2e11 Pa*day", "Pa*s", 2e11 * 86400),
        ("0.1 cP", "Pa*s", 1e-4),
        ("2 mPa.s", "Pa*s", 2e-3),
        ("2 kPa s", "Pa*s", 2e3),
        ("1 psi", "Pa", 0.45359237 * 9.80665 / 0.0254**2),
        ("1.5bar", "Pa", 1.5e5),
        ("1 bbl/day", "m^3/s", 42 * GALLON / 86400),
        ("864 m3/day", "m^3/s", 0.01),
        ("2.5 g cm⁻³", "kg/m^3", 2500),
        ("4 1/GPa", "1/Pa", 4e-9),
        ("1 MPa^-3.5/s", "Pa^-3.5/s", 1e-21),
        ("25 %", "", 0.25),
    ],
)
def test_values_are_converted(value, unit, expected):
    assert to_si(value, unit) == pytest.approx(expected, rel=1e-15, abs=0)


def test_a_millidarcy_is_exact():
    assert to_si("20 mD", "m^2") == 20 * 9.869233e-16


@pytest.mark.parametrize(
    "value",
    [
        *("1 Pa", "1", "m", "", "1,5 m", "1 furlongz", "1e999 m", "1 m)", "1 m; import os"),
        *("9**9**9 m", "1 m**9**9**9", "1 ((min^99)^99)^99", pytest.param("1 " + "m*" * 10**5, id="long")),
        *(True, None, float("nan"), pytest.param(10**400, id="huge")),
    ],
)
def test_anything_else_is_refused_with_what_was_expected(value):
    with pytest.raises(InputError, match="Expected a number in m"):
        to_si(value, "m")


@pytest.mark.parametrize(("value", "unit"), [("1 Hz", "rad/s"), ("20 degC", "K")])
def test_units_that_need_more_than_their_dimension_are_refused(value, unit):
    with pytest.raises(InputError):
        to_si(value, unit)


def test_the_readers_import_nothing_slow():
    modules = ", ".join(f"firedrake_visco.data.{name}" for name in ("observations", "records", "eclipse", "geodetic"))
    slow = {"firedrake", "torch", "pint", "pandas", "openpyxl", "pyproj"}
    subprocess.run([sys.executable, "-c", f"import sys, {modules}; assert not {slow} & set(sys.modules)"], check=True)
