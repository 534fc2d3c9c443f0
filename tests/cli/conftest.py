"""The working folder of the tests of commands."""

import os
from pathlib import Path

import pytest

from tests.cases.test_case_files import BASE

INVERSE = """
base = "base.toml"
material.viscosity.layers = [3, 0.7]
unknowns.material.viscosity = {}
observations.file = "data/sensors.csv"
"""
# The base's column, with days for its seconds.
TRUE_SITE = """
base = "base.toml"
time = { start = 2020-01-01, end = 2020-01-09, steps = 8 }
material.viscosity.layers = ["1 Pa*day", "2 Pa*day"]
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The current folder, with three small cases in it. What a command adds to the environment is undone."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    Path("base.toml").write_text(BASE)
    Path("inverse.toml").write_text(INVERSE)
    Path("true.toml").write_text(TRUE_SITE)
    return tmp_path
