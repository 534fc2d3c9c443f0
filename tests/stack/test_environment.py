"""The stack that set-up chooses, and the commands it puts in a thin environment."""

import os
import subprocess
import sys
import venv
from importlib import metadata
from pathlib import Path
from unittest.mock import Mock, patch

import petsctools
import pytest
from mpi4py import MPI
from pyop2.compilation import sniff_compiler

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


def write_command(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


@pytest.mark.parametrize("has_own", [False, True])
def test_mpiexec_is_the_stacks_own_or_else_the_systems(tmp_path, monkeypatch, has_own):
    thin = tmp_path / "thin" / "bin"
    write_command(thin / "mpiexec", "exec echo an earlier launcher")
    (thin.parent / "base-python").touch()
    write_command(tmp_path / "other" / "commands" / "mpiexec", "echo that of another stack")
    (tmp_path / "other" / "conda.done").touch()
    write_command(tmp_path / "system" / "mpiexec", 'echo system "$@"')
    if has_own:
        write_command(tmp_path / "stack" / "mpiexec", 'echo stack "$@"')
    monkeypatch.setenv("PATH", f"{tmp_path}/other/commands:{thin}:{tmp_path}/system")
    environment.write_launchers(thin, tmp_path / "stack" / "python3")
    assert output(thin / "mpiexec", "-n", "2").split() == ["stack" if has_own else "system", "-n", "2"]


def test_the_mpiexec_on_the_path_is_of_the_mpi_that_python_loads():
    version = ".".join(map(str, MPI.get_vendor()[1]))
    assert version in output("mpiexec", "--version")


def test_firedrake_knows_the_compiler_and_so_optimizes_its_kernels():
    assert "-O3" in sniff_compiler(petsctools.get_petscvariables()["CC"], MPI.COMM_SELF)().cflags


def set_up(tmp_path, monkeypatch, variables, files):
    """The name of the stack's folder, the route that the build is given, and the variables that a run then has."""
    cache = tmp_path / "firedrake-visco"
    for name in files:
        write_command(cache / name, "")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path), "PATH": str(cache)} | variables)
    steps = {name: Mock() for name in ("run", "complete_stack", "make_venv")}
    # An active Firedrake must give way to a choice.
    active = Path(sys.executable) if {"STACK_FROM", "CUDA"} & set(variables) else None
    with patch.multiple(environment, VENV=tmp_path, active_firedrake=lambda: active, **steps):
        environment.main()

    stack, startup = steps["complete_stack"].call_args.args
    assert steps["run"].call_args.args[-1] == stack
    assert steps["make_venv"].call_args.args[0] == stack / "venv" / "bin" / "python3"
    for line in startup * 2:  # once more, as in a child process
        exec(line)
    return stack.name, steps["run"].call_args.kwargs["STACK_FROM"], os.environ


OWN = {"STACK": "firedrake-visco/own"}


@pytest.mark.parametrize(
    ("variables", "files", "folder", "route"),
    [
        ({}, [], "stack-2026.10", "source"),
        ({}, ["micromamba"], "stack-2026.10-conda", "conda"),
        ({}, ["mamba"], "stack-2026.10-conda", "conda"),
        ({}, ["conda", "stack-2026.10/system.done"], "stack-2026.10-conda", "conda"),
        ({}, ["conda", "stack-2026.10/firedrake.done"], "stack-2026.10", "source"),
        ({}, ["stack-2026.10-conda/conda.done"], "stack-2026.10-conda", "conda"),
        ({"STACK_FROM": "conda"}, ["stack-2026.10/firedrake.done"], "stack-2026.10-conda", "conda"),
        ({"STACK_FROM": "source"}, ["conda"], "stack-2026.10", "source"),
        ({"CUDA": "1"}, ["conda"], "stack-2026.10-cuda", "source"),
        (OWN, ["conda"], "own", "conda"),
        (OWN, ["conda", "own/system.done"], "own", "source"),
        (OWN, ["own/conda.done", "own/firedrake.done"], "own", "conda"),
    ],
)
def test_the_route_is_the_one_chosen_or_built_already_or_else_conda(
    tmp_path, monkeypatch, variables, files, folder, route
):
    assert set_up(tmp_path, monkeypatch, variables, files)[:2] == (folder, route)


@pytest.mark.parametrize("cuda", ["0", "1"])
def test_only_the_stack_for_cuda_has_options_for_petsc(tmp_path, monkeypatch, cuda):
    folder, _, variables = set_up(tmp_path, monkeypatch, {"CUDA": cuda, "STACK_FROM": "source"}, [])
    assert variables["PETSC_DIR"] == str(tmp_path / "firedrake-visco" / folder / "petsc")
    assert variables.get("PETSC_OPTIONS") == ("-use_gpu_aware_mpi 0" if cuda == "1" else None)


def test_condas_commands_come_first_on_the_path_and_once(tmp_path, monkeypatch):
    folder, _, variables = set_up(tmp_path, monkeypatch, {}, ["conda"])
    cache = tmp_path / "firedrake-visco"
    assert variables["PATH"] == f"{cache / folder / 'commands'}:{cache}"
    assert variables["PETSC_DIR"] == str(cache / folder / "venv")
