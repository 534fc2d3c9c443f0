"""An inversion on two hosts, and on more ranks than its mesh has cells, gives the estimates of one rank."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import firedrake_visco as fv
from firedrake_visco.files.output.checkpoints import CONTAINER
from tests.cli import small_sites
from tests.cli.test_commands import VISCO, result_in, visco
from tests.cli.two_hosts import NoNamespacesError, two_hosts

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("without_pictures")]

SURVEYED = """
base = "wet.toml"
mesh.cells = [12, 9]
"""
GUESSED = """
base = "surveyed.toml"
materials.salt.viscosity = "4e17 Pa*s"
flow.permeability.default = "1 mD"
observations = { file = "data.csv", noise = { ux = "0.01 mm", uy = "0.01 mm", pressure = "1 kPa" } }
"""
# The command, but with a checkpoint after every iteration. The last rank is killed in the third.
# The second host starts with an empty cache of its own, so the hosts disagree on which kernels are compiled.
DYING = """
import os, signal
from pathlib import Path
from mpi4py import MPI

if MPI.Get_processor_name() == "second":
    os.environ["FIREDRAKE_CACHE_DIR"] = os.environ["TMPDIR"]
from firedrake_visco.cli import main
from firedrake_visco.files.output.checkpoints import Checkpoint

world, saved = MPI.COMM_WORLD, []
neighbours = world.Split_type(MPI.COMM_TYPE_SHARED).size
Path(f"rank_{world.rank}.txt").write_text(f"{MPI.Get_processor_name()} {neighbours}")

def is_due(checkpoint):
    world.barrier()
    if len(saved) == 2 and world.rank == world.size - 1:
        Path("killed.txt").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    world.barrier()
    saved.append(checkpoint)
    return True

Checkpoint.is_due = is_due
main()
"""


@pytest.fixture
def sites(folder):
    for name, text in small_sites.CASES.items():
        Path(f"{name}.toml").write_text(text)


@pytest.fixture
def hosts(tmp_path_factory):
    try:
        with two_hosts(tmp_path_factory.mktemp("hosts")) as made:
            yield made
    except NoNamespacesError as error:
        pytest.skip(str(error))


def numbers_in(value):
    """All those of an estimate, in the order of their names."""
    if isinstance(value, dict):
        return np.concatenate([numbers_in(value[key]) for key in sorted(value)])
    return np.ravel(np.asarray(value, dtype=float))


def assert_same_estimates(folder, reference):
    found, expected = result_in(folder), result_in(reference)
    assert found["converged"] and expected["converged"]
    for key, tolerance in (("estimates", 1e-6), ("standard_deviations", 1e-4)):
        np.testing.assert_allclose(numbers_in(found[key]), numbers_in(expected[key]), tolerance, err_msg=str(folder))


@pytest.mark.usefixtures("sites")
def test_two_hosts_lose_a_rank_and_resume_on_three(hosts):
    Path("surveyed.toml").write_text(SURVEYED)
    Path("guessed.toml").write_text(GUESSED)
    Path("dying.py").write_text(DYING)
    noise = fv.Noise({"ux": 1e-5, "uy": 1e-5, "pressure": 1e3})
    fv.write_observations("data.csv", noise.add_to(fv.Case("surveyed.toml").simulations[0].run().sensors))
    visco("invert guessed.toml -o one")
    history = result_in("one")["history"]
    assert history[2] > 2 * history[-1], "The search must have more to do after the kill."

    killed = hosts.mpiexec([1, 1], sys.executable, "dying.py", "invert", "guessed.toml", "-o", "two")
    assert killed.returncode != 0 and Path("killed.txt").exists(), killed.stderr
    assert [Path(f"rank_{rank}.txt").read_text() for rank in (0, 1)] == ["first 1", "second 1"]
    assert not Path("two/result.json").exists()
    # A launch alone sends a few dozen.
    assert hosts.packets() > 1000
    _, facts = CONTAINER.read(Path("two/checkpoint.safetensors"))

    resumed = hosts.mpiexec([1, 2], VISCO, "invert", "guessed.toml", "-o", "two", "--resume")
    assert resumed.returncode == 0, resumed.stderr
    assert_same_estimates("two", "one")
    np.testing.assert_allclose(result_in("two")["history"], history, 1e-6)
    # A fresh start on three ranks would have other round-off.
    assert result_in("two")["history"][:3] == facts["progress"]["history"]


@pytest.mark.usefixtures("sites")
def test_eight_ranks_of_which_some_own_nothing():
    command = ["mpiexec", "-n", "8", sys.executable, small_sites.__file__, *small_sites.CASES]
    finished = subprocess.run(command, capture_output=True, text=True, env=os.environ, check=False)
    assert finished.returncode == 0, finished.stderr
    # The number of cells of each rank that has no well, no sensor and no salt. It depends on the partitioner.
    bystanders = []
    for name in small_sites.CASES:
        owned = pd.DataFrame(json.loads(Path("many", name, "owned.json").read_text()))
        assert len(owned) == 8 and owned.salt.any() and owned.sensors.any()
        bystanders += owned.cells[owned[["salt", "wells", "sensors"]].sum(axis=1) == 0].tolist()
        small_sites.rehearse(name, Path("one", name))
        assert_same_estimates(Path("many", name), Path("one", name))
    assert 0 in bystanders and any(bystanders)
