"""The package as a user gets it: installed, and run far from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import venv
from configparser import ConfigParser
from pathlib import Path

import pytest

from stack.environment import CHECKOUT, site_folders

PACKAGES = ("firedrake_visco", "tsfc_kernels")
PIP = ("-m", "pip", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir")


def run(*command, cwd):
    variables = {name: value for name, value in os.environ.items() if not name.startswith(("GIT_", "PYTHONPATH"))}
    result = subprocess.run(command, cwd=cwd, env=variables, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture
def sources(tmp_path):
    """A copy of the checkout, because a build leaves files behind and packs those of earlier builds."""
    left_out = shutil.ignore_patterns(".git", ".venv", ".*_cache", "*.egg-info", "build", "out")
    return shutil.copytree(CHECKOUT, tmp_path / "sources", ignore=left_out)


def install(requirement, folder):
    """The command `visco` of a new environment that borrows this one's dependencies."""
    thin, work = folder / "thin", folder / "work"
    python, visco = thin / "bin" / "python", thin / "bin" / "visco"
    venv.create(thin, symlinks=True)
    packages = Path(site_folders(python)[0])
    # A plain path's own .pth files are not read, so the checkout's editable install stays out of sight.
    borrowed = [path for path in sys.path if not (Path(path) / "firedrake_visco").exists()]
    (packages / "borrowed.pth").write_text("\n".join(borrowed))
    work.mkdir()
    run(python, *PIP, "install", *OFFLINE, "--ignore-installed", requirement, cwd=work)
    shutil.rmtree(folder / "sources")

    for name in PACKAGES:
        query = f"from importlib.util import find_spec; print(find_spec({name!r}).origin)"
        assert Path(run(python, "-c", query, cwd=work).strip()) == packages / name / "__init__.py"
    return visco


def run_example(visco, folder, name, *arguments):
    """The contents of result.json."""
    run(visco, "example", name, name, cwd=folder)
    run(visco, *arguments, "-o", "result", cwd=folder / name)
    result = folder / name / "result"
    assert {"report.html", "fields.exo"} <= {path.name for path in result.iterdir()}
    return json.loads((result / "result.json").read_text())


def check_demo(visco, folder):
    result = run_example(visco, folder, "site", "rehearse", "site.toml", "--noise", "1 mm")
    assert result["converged"]
    for name, truth in (("material.young_modulus", 4e9), ("flow.permeability", 25 * 9.869e-16)):
        assert result["estimates"][name]["reservoir"] == pytest.approx(truth, rel=0.2, abs=0)


def test_a_wheel_takes_every_kind_of_file_that_the_packages_hold():
    settings = ConfigParser()
    settings.read(CHECKOUT / "setup.cfg")
    patterns = ["*.py", "*.pyc", *settings["options.package_data"]["*"].split(", ")]
    files = [path for name in PACKAGES for path in (CHECKOUT / name).rglob("*") if path.is_file()]
    assert files and not [path for path in files if not any(map(path.match, patterns))]


@pytest.mark.long
def test_a_wheel_runs_the_demo_and_recovers_the_ten_viscosities(sources, tmp_path):
    run(sys.executable, *PIP, "wheel", *OFFLINE, sources, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    visco = install(wheel, tmp_path)
    check_demo(visco, tmp_path)
    result = run_example(visco, tmp_path, "case1", "invert", "case1_inverse.toml")
    layers = result["estimates"]["material.viscosity"]["layers"]
    assert layers == pytest.approx([0.02] * 3 + [0.04] * 2 + [0.02] * 5, rel=1e-6)


@pytest.mark.long
def test_an_install_from_a_git_url_runs_the_demo(sources, tmp_path):
    git = ("git", "-c", "user.name=Test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false")
    for arguments in (["init"], ["add", "."], ["commit", "--message", "Add the sources"]):
        run(*git, *arguments, cwd=sources)
    check_demo(install(f"git+{sources.as_uri()}", tmp_path), tmp_path)
