"""Mechanisms in series at one point, against closed forms."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import firedrake_visco as fv
from firedrake_visco.materials.learned import Reach
from firedrake_visco.materials.mandel import SHEAR_SCALE
from tests.support import relative_error

YOUNG = 10e9
PAIR = {"young_modulus": YOUNG, "poisson_ratio": 0.25}
SHEAR = 4e9
CONSTRAINED = 12e9
CONFINEMENT = 10e6
LOAD = 10e6
# Every mechanism here has a relaxation time of about this many seconds.
TIME = 1e5
HARDENING = {"transient_strain": 2e-3, "transient_exponent": 3, "transient_time": TIME, "reference_stress": LOAD}
ISOTACH = {"compression_index": 0.02, "creep_index": 1e-3, "age": 2**20 * TIME}


def isotach_strain(held):
    """With x as in its docstring, 1 / (eˣ − 1) grows as t / age. The load doubles the stress."""
    first = 0.02 * np.log(2) / 1e-3
    return 1e-3 * (first - np.log1p(1 / (1 / np.expm1(first) + held / ISOTACH["age"])))


def kelvin(held, since):
    return (1 - np.exp(-held / TIME)) * np.exp(-since / TIME)


# Each mechanism, its test, and its axial shortening after the load has been `held` for a time and off `since` then.
CREEP = {
    "linear": (lambda: [fv.Creep(viscosity=SHEAR * TIME)], "triaxial", lambda held, _: LOAD * held / (3 * SHEAR * TIME)),
    "power": (
        lambda: [fv.Creep(viscosity=16 * SHEAR * TIME, exponent=5, reference_stress=LOAD / 2)],
        "triaxial",
        lambda held, _: LOAD * held / (3 * SHEAR * TIME),
    ),
    "kelvin": (
        lambda: [fv.KelvinCreep(kelvin_modulus=1e9, kelvin_viscosity=1e9 * TIME)],
        "triaxial",
        lambda held, since: LOAD / 3e9 * kelvin(held, since),
    ),
    "hardening": (lambda: [fv.Hardening(**HARDENING)], "triaxial", lambda held, _: 2e-3 * held / (held + TIME)),
    "both": (
        lambda: [fv.Hardening(**HARDENING), fv.Creep(viscosity=1000 * SHEAR * TIME)],
        "triaxial",
        lambda held, _: 2e-3 * held / (held + TIME) + LOAD * held / (3000 * SHEAR * TIME),
    ),
    "volume": (
        lambda: [fv.VolumeCreep(bulk_viscosity=1e9 * TIME, creep_modulus=1e9)],
        "triaxial",
        lambda held, since: LOAD / 9e9 * kelvin(held, since),
    ),
    "isotach": (lambda: [fv.Isotach(**ISOTACH)], "oedometer", lambda held, _: isotach_strain(held)),
    "preconsolidation": (
        lambda: [fv.Preconsolidation(virgin_modulus=1e9, preconsolidation=4e6)],
        "oedometer",
        lambda held, _: 6e6 * (1 / 1e9 - 1 / CONSTRAINED) + 0 * held,
    ),
}


def cycle(step, count):
    """A sudden load that is held for `count` steps, and then as long without it."""
    held = step * np.arange(count + 1)
    times = np.concatenate([[0], 1e-6 + held, 2e-6 + held[-1] + held])
    load = np.concatenate([[0], np.full(count + 1, LOAD), np.zeros(count + 1)])
    radial = np.full(len(times), -CONFINEMENT)
    record = fv.Record(times, np.zeros(len(times)), radial - load, radial_stress=radial)
    return record, load, np.minimum(times, held[-1]), np.maximum(times - held[-1], 0)


@pytest.mark.parametrize(("step", "count", "tolerance"), [(0.25 * TIME, 12, 0.01), (1000 * TIME, 3, 0.05)])
@pytest.mark.parametrize("name", CREEP)
def test_creep_and_recovery_follow_the_closed_form(name, step, count, tolerance):
    mechanisms, kind, inelastic = CREEP[name]
    record, load, held, since = cycle(step, count)
    expected = inelastic(held, since) * (held > 0)
    found = -fv.LabTest(fv.InSeries(mechanisms(), **PAIR), "strain", kind=kind).run(record)
    elastic = load / (YOUNG if kind == "triaxial" else CONSTRAINED)
    print(name, step, relative_error(found - elastic, expected))
    assert relative_error(found - elastic, expected) < tolerance


@pytest.mark.parametrize(("step", "tolerance"), [(0.25 * TIME, 0.01), (1000 * TIME, 0.05)])
@pytest.mark.parametrize("exponent", [2, 3.5, 5, 8])
def test_a_power_law_relaxes_as_its_closed_form(exponent, step, tolerance):
    creep = fv.Creep(viscosity=SHEAR * TIME, exponent=exponent, reference_stress=3**0.5 * 4e6)
    times = np.append(0, 1e-6 + step * np.arange(5))
    record = fv.Record(times, np.append(0, np.full(5, 1e-3)), np.zeros(6))
    expected = 4e6 * (1 + (exponent - 1) * times[1:] / TIME) ** (-1 / (exponent - 1))
    found = fv.LabTest(fv.InSeries([creep], **PAIR)).run(record)[1:]
    print(exponent, step, np.abs(found / expected - 1).max())
    assert found == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize(("count", "tolerance"), [(20, 0.01), (1, 0.05)])
@pytest.mark.parametrize("name", ["isotach", "hardening"])
def test_a_steady_strain_rate_agrees_with_scipy(name, count, tolerance):
    duration = 1000 * TIME
    modulus, strain = (CONSTRAINED, 0.02) if name == "isotach" else (YOUNG, 0.005)

    def rate(time, inelastic):
        load = modulus * (strain * time / duration - inelastic)
        if name == "hardening":
            return np.maximum(2e-3 * (load / LOAD) ** 3 - inelastic, 0) ** 2 / (2e-3 * TIME)
        excess = np.maximum(0.02 * np.log1p(load / CONFINEMENT) - inelastic, 0) / 1e-3
        return 1e-3 / ISOTACH["age"] * np.expm1(excess) ** 2 / np.exp(excess)

    times = np.linspace(0, duration, count + 1)
    inelastic = solve_ivp(rate, (0, duration), [0], "LSODA", times, rtol=1e-9, atol=1e-13, max_step=TIME).y[0]
    radial = np.full(count + 1, -CONFINEMENT)
    record = fv.Record(times, -strain * times / duration, radial, radial_stress=radial)
    mechanisms, kind, _ = CREEP[name]
    found = radial - fv.LabTest(fv.InSeries(mechanisms(), **PAIR), kind=kind).run(record)
    print(name, count, relative_error(found, modulus * (strain * times / duration - inelastic)))
    assert relative_error(found, modulus * (strain * times / duration - inelastic)) < tolerance
