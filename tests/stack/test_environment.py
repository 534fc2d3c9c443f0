"""The stack that set-up chooses, and the commands it puts in a thin environment."""

import os
import subprocess
import sys
import venv
from importlib import metadata
from pathlib import Path
from unittest.mock import Mock, patch

import pytest

from stack import environment

RECORD = Path(sys.prefix) / "base-python"
BASE = Path(RECORD.read_text() if RECORD.exists() else sys.executable)


@pytest.fixture
def commands(tmp_path):
    """The `bin` of an environment that only borrows its packages."""
    venv.create(tmp_path, symlinks=True)
    own = Path(environment.site_folders(tmp_path / "bin" / "python")[0])
    (own / "stack.pth").write_text("\n".join(sys.path))
    return tmp_path / "bin"


def output(*command):
    return subprocess.check_output(command, text=True)


@pytest.mark.parametrize("tool, package", [("pytest",) * 2, ("mypy",) * 2, ("lint-imports", "import-linter")])
def test_a_tool_starts(commands, tool, package):
    environment.write_launchers(commands, BASE)
    assert metadata.version(package) in output(commands / tool, "--version")


@pytest.mark.skipif(not (BASE.parent / "ruff").exists(), reason="the base has no ruff to borrow")
def test_ruff_does_not_start_itself_for_ever(commands):
    (commands / "ruff").write_text('#!/bin/sh\nexec "$(dirname "$0")/python" -m ruff "$@"\n')
    environment.write_launchers(commands, BASE)
    assert output(commands / "ruff", "--version") == output(BASE.parent / "ruff", "--version")


def test_a_tool_that_pip_installed_is_kept(commands):
    (commands / "ruff").write_bytes(b"\x7fELF\xff")
    environment.write_launchers(commands, BASE)
    assert (commands / "ruff").read_bytes() == b"\x7fELF\xff"


@pytest.mark.parametrize("cuda, folder", [("0", "stack-2026.10"), ("1", "stack-2026.10-cuda")])
def test_cuda_has_a_stack_of_its_own(tmp_path, monkeypatch, cuda, folder):
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path), "CUDA": cuda})
    steps = {name: Mock() for name in ("run", "add_requirements_to_stack", "make_venv")}
    with patch.multiple(environment, VENV=tmp_path, active_firedrake=lambda: None, **steps):
        environment.main()

    stack = tmp_path / "firedrake-visco" / folder
    base, variables = steps["make_venv"].call_args.args
    assert steps["run"].call_args.args[-1] == stack
    assert (base, variables["PETSC_DIR"]) == (stack / "venv" / "bin" / "python3", str(stack / "petsc"))
    assert variables.get("PETSC_OPTIONS") == ("-use_gpu_aware_mpi 0" if cuda == "1" else None)
