"""Each public name explains itself at the prompt, and the API page says the same."""

import doctest
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from pyadjoint import set_working_tape

import firedrake_visco as fv
from docs import make_api


def test_help_names_each_argument_and_no_other():
    for name, function in make_api.callables().items():
        section = make_api.parts(function).get("Args")
        named = {word.lstrip("*") for names, _ in make_api.entries(section) for word in names} if section else set()
        assert named == {item.name for item in make_api.arguments(function)}, name


@pytest.mark.parametrize("name", fv.__all__)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"fv": fv, "np": np, "torch": torch, "Path": Path}
    test = doctest.DocTestParser().get_doctest(getattr(fv, name).__doc__, names, name, None, 0)
    assert any(example.want for example in test.examples)
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(test).failed


def test_the_page_is_that_of_the_docstrings():
    assert set(fv.__all__) <= set(" ".join(make_api.SECTIONS.values()).split())
    assert make_api.PAGE.read_text() == make_api.page(), "Run python -m docs.make_api"


# The true diffusivity; and the derivative of ∫ u² with the strain p / K − p (1 / K − 1 / M) exp(−t K G / (M η)).
@pytest.mark.parametrize(("number", "expected"), [(0, 1e-6), (1, -1.358e-21)])
def test_the_scripts_for_going_beyond_run(number, expected, capsys):
    script = re.findall(r"```python\n(.*?)```", make_api.PAGE.with_name("extending.md").read_text(), re.DOTALL)[number]
    with set_working_tape():
        exec(script, {})
    (printed,) = re.findall(r"-?\d\.\d+e-\d+", capsys.readouterr().out)
    assert float(printed) == pytest.approx(expected, rel=0.03, abs=0)
