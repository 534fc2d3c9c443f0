"""Which GPU a rank takes."""

import os

import pytest
import torch
from mpi4py import MPI

from firedrake_visco.common.runtime import gpus
from firedrake_visco.models.solvers import devices
from tests.support import WORLD, two_ranks


@pytest.mark.parametrize(
    ("launcher", "count", "expected"),
    [
        # Ranks that take the nodes in turn: by its rank, each of a node's would pick the same GPU.
        ({"OMPI_COMM_WORLD_RANK": "2", "OMPI_COMM_WORLD_LOCAL_RANK": "1"}, 2, "-device_select_cuda 1"),
        ({"SLURM_PROCID": "12", "SLURM_LOCALID": "6", "PETSC_OPTIONS": "-a 1"}, 4, "-a 1 -device_select_cuda 2"),
        # Under mpiexec, Slurm's numbers are those of the job's script.
        ({"PMI_RANK": "6", "MPI_LOCALRANKID": "3", "SLURM_LOCALID": "0"}, 4, "-device_select_cuda 3"),
        ({"SLURM_PROCID": "2", "SLURM_LOCALID": "1", "PETSC_OPTIONS": "-device_select 0"}, 2, "-device_select 0"),
        ({"SLURM_PROCID": "2", "SLURM_LOCALID": "1"}, 0, None),
        ({"SLURM_PROCID": "1", "SLURM_LOCALID": "1"}, 2, None),
        ({}, 2, None),
    ],
)
def test_petsc_is_told_the_gpu_of_a_ranks_place_on_its_node(monkeypatch, launcher, count, expected):
    monkeypatch.setattr(os, "environ", dict(launcher))
    monkeypatch.setattr(gpus, "count_gpus", lambda: count)
    gpus.choose_petscs_gpu()
    assert os.environ.get("PETSC_OPTIONS") == expected


def test_the_driver_counts_the_gpus_that_pytorch_does():
    if torch.version.cuda is None:
        pytest.skip("this PyTorch cannot count GPUs")
    assert gpus.count_gpus() == torch.cuda.device_count()


@two_ranks
def test_ranks_of_one_node_take_different_gpus(monkeypatch):
    """No communicator enters the choice, so it holds for groups of one rank too."""
    monkeypatch.setattr(devices, "petsc_has_cuda", lambda: False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    node = WORLD.Split_type(MPI.COMM_TYPE_SHARED)
    assert gpus.place_on_node() == node.rank
    assert devices.torch_device("cuda") == torch.device("cuda", node.rank)
