"""Where networks and Krylov solves run, for each value of `solver.device`."""

import torch
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_visco.common.runtime.gpus import place_on_node

# The last takes the GPU's recipe and its copies of the matrices, but keeps them on the host.
DEVICES = ("cpu", "cuda", "cuda-on-cpu")


def why_no_gpu() -> str | None:
    """The cause and its remedy, as sentences; or nothing if there is a GPU."""
    if torch.cuda.is_available():
        return None
    if torch.version.cuda is None:
        return "PyTorch finds no GPU, as it is built without CUDA. Build the stack with CUDA=1."
    return f"PyTorch finds no GPU. Run on a node that has one, with NVIDIA's driver for CUDA {torch.version.cuda}."


def petsc_has_cuda() -> bool:
    """Without it, a GPU takes only the networks."""
    return bool(PETSc.Sys.hasExternalPackage("cuda"))


def torch_device(device: str) -> torch.device | None:
    """That of the networks, or None to leave them where they are. It is PETSc's GPU, if PETSc has one."""
    if device != "cuda":
        return None if device == "cpu" else torch.device("cpu")
    if petsc_has_cuda():
        return torch.device("cuda", PETSc.Device.create(PETSc.Device.Type.CUDA).getDeviceId())
    place = place_on_node()
    return torch.device("cuda", (MPI.COMM_WORLD.rank if place is None else place) % torch.cuda.device_count())


def matrix_format(device: str) -> str | None:
    """That of the field split's copies of the matrices, or None if it needs none."""
    if device == "cuda":
        return "aijcusparse" if petsc_has_cuda() else None
    return None if device == "cpu" else "aij"


class Copies:
    """Copies of the host's matrices in another of PETSc's formats. Without a format, each matrix stands for itself."""

    def __init__(self, matrix_format: str | None) -> None:
        self._format = matrix_format
        # Holding a matrix keeps its handle from passing to another.
        self._pairs: dict[int, tuple[PETSc.Mat, PETSc.Mat]] = {}

    def update(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """The copy of a matrix that is new or has new entries. PETSc sends it to a GPU at its next product."""
        if self._format is None:
            return matrix
        if matrix.handle not in self._pairs:
            self._pairs[matrix.handle] = (matrix, matrix.copy().convert(self._format))
            return self._pairs[matrix.handle][1]
        _, copy = self._pairs[matrix.handle]
        matrix.copy(copy, PETSc.Mat.Structure.SAME)
        copy.assemble()
        return copy
