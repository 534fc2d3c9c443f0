"""The build's stamps, lock and messages, with stand-ins for the commands that install things."""

import fcntl
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from packaging.requirements import Requirement

SCRIPT = Path(__file__).resolve().parents[2] / "stack" / "build.sh"
SLEEP = shutil.which("sleep")
MANAGERS = ("micromamba", "mamba", "conda")


@pytest.fixture(autouse=True)
def plain_settings(monkeypatch):
    for name in ("CUDA", "CUDA_ARCH", "STACK_FROM"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("STACK_PYTHON", "python3")  # the stand-in


@pytest.fixture
def prefix(tmp_path):
    """A stack that lacks only its last stage."""
    for name in ("system.done", "wheels.done", "petsc.done", "bindings.done", "env"):
        (tmp_path / name).touch()
    return tmp_path


def start(prefix, program=None, **commands):
    folder = prefix / "stand-ins"
    folder.mkdir(exist_ok=True)
    # The build leaves a `sleep` behind, which would hold the output open for a second.
    stand_ins = {"pip": "true", "python": "true", "apt-get": "false", "sleep": f'exec {SLEEP} "$@" >/dev/null 2>&1'}
    for name, body in (stand_ins | commands).items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    return subprocess.Popen(
        program or ["bash", SCRIPT, prefix],
        env=os.environ | {"PATH": f"{folder}:{os.environ['PATH']}"},
        cwd=prefix,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    )


def build(prefix, **commands):
    process = start(prefix, **commands)
    return process.communicate()[0], process.returncode


def test_a_failed_stage_shows_its_log_and_is_alone_run_again(prefix):
    output, status = build(prefix, pip="echo no compiler; false")
    assert status == 1
    assert "no compiler" in output and str(prefix / "firedrake.log") in output

    output, status = build(prefix)
    assert status == 0
    assert "[5/5]" in output and "[4/5]" not in output
    assert build(prefix, pip="false") == ("", 0)


def test_ctrl_c_ends_with_one_line_and_the_build_goes_on_later(prefix, monkeypatch):
    monkeypatch.setenv("STACK", str(prefix))
    # Without site-packages, set-up sees no active Firedrake.
    setup = [Path(sys.executable).resolve(), "-S", SCRIPT.with_name("environment.py")]
    output = start(prefix, setup, pip="kill -INT 0").communicate()[0]
    assert output.endswith("[5/5] Firedrake\n\nSet-up was interrupted. Run make again to go on from there.\n")
    assert "[5/5]" in build(prefix)[0]


def test_a_user_without_sudo_is_told_what_to_install(prefix):
    (prefix / "system.done").unlink()
    all_but_one = 'case "$*" in *gfortran) false ;; *) echo installed ;; esac'
    output, status = build(prefix, id="echo 1000", sudo="false", **{"dpkg-query": all_but_one})
    assert status == 1
    assert "apt-get install --no-install-recommends gfortran\n" in output


def test_a_second_build_waits_for_the_first(prefix):
    with (prefix / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        process = start(prefix)
        assert "Waiting for another build" in process.stdout.readline()
        assert not (prefix / "firedrake.log").exists()
    assert "ready" in process.communicate()[0]


def build_all(prefix, **commands):
    """Run every stage; the stand-ins for pip and python write their arguments to the logs."""
    libraries = "venv/lib/python3.11/site-packages/nvidia/cu13/lib"
    stand_ins = {
        "dpkg-query": "echo installed",
        "python3": f"mkdir -p venv/bin {libraries} && touch venv/bin/activate {libraries}/libcublas.so.13",
        "pip": 'echo "$@"',
        "python": 'case "$*" in *torch.version*) echo 13.0 ;; *) echo "$@" ;; esac',
        "tar": 'for archive; do :; done; mkdir "${archive%.tar.gz}"',
    }
    return build(prefix, **stand_ins | dict.fromkeys(("gcc", "make", "nvidia-smi", "sha256sum"), "true") | commands)


@pytest.mark.parametrize("cuda", [False, True])
def test_only_the_cuda_option_asks_petsc_and_torch_for_cuda(tmp_path, monkeypatch, cuda):
    monkeypatch.setenv("CUDA", str(int(cuda)))
    monkeypatch.setenv("CUDA_ARCH", "80,90")
    assert build_all(tmp_path)[1] == 0

    options = (tmp_path / "petsc.log").read_text().split()
    assert ("--with-cuda=1" in options, "--with-cuda-arch=80,90" in options) == (cuda, cuda)
    (torch,) = [word for word in (tmp_path / "wheels.log").read_text().split() if word.startswith("torch=")]
    version = torch.rpartition("=")[2]
    assert version in Requirement(torch).specifier
    assert (f"{version}+cpu" in Requirement(torch).specifier) != cuda

    monkeypatch.setenv("CUDA", str(int(not cuda)))
    output, status = build_all(tmp_path)
    assert status == 1
    assert ("is for CUDA" if cuda else "is not for CUDA") in output


def test_a_torch_without_cuda_stops_a_cuda_build_before_petsc(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA", "1")
    (tmp_path / "torch.py").write_text("class version: cuda = None")
    output, status = build_all(tmp_path, python=f'exec "{sys.executable}" "$@"')
    assert status == 1
    assert "This PyTorch has no CUDA" in output and "[3/5]" not in output


@pytest.mark.parametrize(("answer", "architecture"), [("echo 8.6; echo 9.0", 86), ("echo No driver; false", 80)])
def test_petsc_is_built_for_the_gpu_at_hand_on_torchs_libraries(tmp_path, monkeypatch, answer, architecture):
    monkeypatch.setenv("CUDA", "1")
    assert build_all(tmp_path, **{"nvidia-smi": answer})[1] == 0
    options = (tmp_path / "petsc.log").read_text().split()
    assert f"--with-cuda-arch={architecture}" in options and "-lcuda" not in options
    assert (tmp_path / "toolkit/lib64/libcublas.so").resolve().match("nvidia/cu13/lib/libcublas.so.13")


def test_the_python_that_is_named_is_the_one_whose_version_counts(prefix, monkeypatch):
    monkeypatch.setenv("STACK_PYTHON", "old-python")
    output, status = build(prefix, **{"old-python": "false"})
    assert status == 1
    assert "old-python must be Python 3.11" in output


@pytest.fixture
def conda_route(tmp_path, monkeypatch):
    """Asks for conda-forge, with nothing on the path that could install a package or become root."""
    tools = tmp_path / "tools"
    tools.mkdir()
    for name in ("bash", "dirname", "flock", "ln", "mkdir", "realpath", "rm", "sed", "tail", "touch", "tr"):
        (tools / name).symlink_to(shutil.which(name))
    monkeypatch.setenv("PATH", str(tools))
    monkeypatch.setenv("STACK_FROM", "conda")


@pytest.mark.parametrize("manager", MANAGERS)
def test_any_manager_installs_the_listed_packages_from_conda_forge_alone(tmp_path, conda_route, manager):
    output, status = build(tmp_path, pip='echo "$@"', **{manager: 'printf "%s\\n" "$@"'})
    assert status == 0, output

    words = (tmp_path / "conda.log").read_text().splitlines()
    listed = (SCRIPT.parents[1] / "environment.yml").read_text().partition("dependencies:")[2]
    packages = [line.split()[1] for line in listed.splitlines() if line.lstrip().startswith("-")]
    options = ["create", "--yes", "--prefix", str(tmp_path / "venv"), "--override-channels", "--channel", "conda-forge"]
    assert words[:-1] == options + packages
    assert all(f"{name}==" in (tmp_path / f"{name}.log").read_text() for name in ("h5py", "firedrake"))


def test_conda_starts_afresh_after_a_failure_of_its_own_stage_only(tmp_path, conda_route):
    output, status = build(tmp_path, mamba="mkdir venv; echo no network; exit 1")
    assert status == 1
    assert "no network" in output and "STACK_FROM=source" in output

    output, status = build(tmp_path, mamba="mkdir venv", pip='case "$*" in *h5py*) exit 1 ;; esac')
    assert status == 1
    assert 'stopped in the stage "h5py"' in output

    output, status = build(tmp_path, mamba="exit 1")
    assert status == 0
    assert "[2/3]" in output and "[1/3]" not in output


@pytest.mark.parametrize(
    ("variables", "stamp", "message"),
    [
        ({}, "lock", "needs micromamba, mamba or conda on the path"),
        ({"CUDA": "1"}, "lock", "The stack for CUDA is built from source"),
        ({"STACK_FROM": "pip"}, "lock", 'STACK_FROM must be conda or source, not "pip"'),
        ({}, "system.done", "is built from source. Name another"),
        ({"STACK_FROM": "source"}, "conda.done", "is from conda-forge. Name another"),
    ],
)
def test_a_route_that_cannot_be_taken_leaves_the_folder_alone(
    tmp_path, conda_route, monkeypatch, variables, stamp, message
):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    (tmp_path / stamp).touch()
    (tmp_path / "venv").mkdir()
    output, status = build(tmp_path, python3="true")
    assert status == 1
    assert message in output and (tmp_path / "venv").exists()
