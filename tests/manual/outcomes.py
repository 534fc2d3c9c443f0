"""What a page must have led to, beyond running. A function is named after its page, and gets all that was printed."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import firedrake_visco as fv
from tests.cli.test_commands import result_in
from tests.manual.own_files import YEAR


def readme(printed):
    _assert_finds_its_truth("out/demo/result")
    assert set(pd.read_csv("out/demo/result/forecast.csv").station) == {"WELL", "FARM", "MILL", "TOWN"}
    _assert_finds_its_truth("out/slab")


def aquifer(printed):
    case = Path("holly/holly.toml")
    assert len(case.read_text().splitlines()) <= 60
    result = result_in("holly/result")
    published = fv.Case(case).parameters
    for key, values in result["estimates"].items():
        assert all(1 / 5 < value / published[key].value[region] < 5 for region, value in values.items())
    holly = pd.read_csv("holly/result/validation.csv")
    assert (holly.date.iloc[0][:4], holly.date.iloc[-1][:10]) == ("2000", "2006-09-04")
    assert _rms_error(holly) < 3.2e-3
    assert result["validation"]["shortening"]["share_in_band"] >= 0.85
    assert (1.96 * holly.sigma < 15e-3).all()

    valley = pd.read_csv("result/validation.csv")
    assert set(valley.quantity) == {"uz"} and valley.date.min().startswith("2019-02")
    assert _rms_error(valley) < 0.058
    assert ((valley.observed - valley.predicted).abs() < 1.96 * valley.sigma).mean() >= 0.85


def co2(printed):
    value, deviation = map(float, printed.partition("(reservoir)")[2].split()[:3:2])
    assert abs(value - 60) < 2 * deviation < 10
    inventory = pd.read_csv("fit/inventory.csv").set_index("time")
    assert list(inventory) == ["injected", "free", "trapped", "dissolved", "left"]
    assert inventory.iloc[:, 1:].sum(axis=1).to_numpy() == pytest.approx(inventory.injected, rel=1e-8)
    later = pd.read_csv("fit/forecast_inventory.csv").set_index("time")
    assert later.to_numpy()[: len(inventory)] == pytest.approx(inventory.to_numpy(), rel=1e-6, abs=1)
    assert len(later) == 25
    assert list(pd.read_csv("fit/margins.csv")) == ["time", "reservoir", "caprock"]


def export(printed):
    """The creep test follows Norton's law."""
    times, axial = np.loadtxt("creep.res")[1:, [0, 3]].T
    rate = 15e6 / 3e16 * 1.5**3 * np.exp(-50e3 / 8.314462618 * (1 / 330 - 1 / 300))
    np.testing.assert_allclose(axial, -15e6 / 20e9 - rate * (times - 1), rtol=1e-4)


def extending(printed):
    before, after = map(float, re.search(r"off by up to (\S+)%, and is now off by (\S+)%", printed).groups())
    assert after < 0.7 * before


def reservoir(printed):
    _assert_finds_its_truth("field/result")


def tutorial(printed):
    _assert_finds_its_truth("rehearsal")
    assert result_in("result")["estimates"]["material.viscosity"] == pytest.approx(1e17, rel=1e-4)
    assert len(pd.read_csv("stations.csv")) == 3
    truth = {"young_modulus": 20e9, "rate_scale": 0.01 / YEAR, "stress_scale": 8e6, "power": 2.5}
    expected = {f"material.{key}": value for key, value in truth.items()}
    assert result_in("salt")["estimates"] == pytest.approx(expected, rel=1e-3, abs=0)


def _assert_finds_its_truth(folder):
    result = result_in(folder)
    for key, truth in result["truth"].items():
        value, deviation = result["estimates"][key], result["standard_deviations"][key]
        if isinstance(truth, dict):
            # The entries that are held have no deviation.
            (name,) = (name for name, own in deviation.items() if np.any(own))
            truth, value, deviation = (np.array(part[name]) for part in (truth, value, deviation))
        assert np.all(np.abs(value - truth) < 3 * deviation) and np.all(3 * deviation < truth), key


def _rms_error(validation):
    return np.sqrt(np.mean((validation.observed - validation.predicted).to_numpy() ** 2))
