"""Which of its node's GPUs a rank takes."""

import ctypes
import os

# Where Open MPI, MPICH, MVAPICH, Cray's launcher and Slurm give a rank's place on its node.
_PLACE_VARIABLES = (
    "OMPI_COMM_WORLD_LOCAL_RANK",
    "MPI_LOCALRANKID",
    "MV2_COMM_WORLD_LOCAL_RANK",
    "PALS_LOCAL_RANKID",
    "SLURM_LOCALID",
)
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PALS_RANKID", "SLURM_PROCID")


def place_on_node() -> int | None:
    """This rank's number among all those of its node, whatever their groups; or None if the launcher gives none."""
    return _first_number(_PLACE_VARIABLES)


def choose_petscs_gpu() -> None:
    """PETSc picks its GPU as it loads, by the rank among all nodes. Tell it where the place on the node differs."""
    place = place_on_node()
    options = os.environ.get("PETSC_OPTIONS", "")
    if place is None or place == _first_number(_RANK_VARIABLES) or "-device_select" in options:
        return
    if (count := count_gpus()) > 1:
        os.environ["PETSC_OPTIONS"] = f"{options} -device_select_cuda {place % count}".lstrip()


def count_gpus() -> int:
    """Those that this process may use. It asks the driver, as PyTorch takes seconds to load."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return 0
    count = ctypes.c_int(0)
    has_failed = driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))
    return 0 if has_failed else count.value


def _first_number(variables: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in variables if os.environ.get(name, "").isdecimal()), None)
