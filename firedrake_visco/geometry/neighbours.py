"""Which entries of a property lie side by side, for priors that ask for smoothness."""

from typing import Any, NamedTuple

import firedrake
import numpy as np
import scipy.sparse

from firedrake_visco.errors import InputError
from firedrake_visco.geometry.sites import Sites
from firedrake_visco.materials.properties import Property
from firedrake_visco.meshes.mesh import Mesh
from tsfc_kernels import Kernel, MatrixKernel


class Graph(NamedTuple):
    """Cells and the faces between them: (faces, cells) differences, then measures in SI."""

    differences: Any
    areas: np.ndarray
    distances: np.ndarray
    volumes: np.ndarray
    dimension: int


def neighbours(mesh: Mesh, quantity: Property) -> Graph:
    """The graph of a property that is given by layer or by cell, on every rank."""
    variation = getattr(quantity, "variation", "uniform")
    count = quantity.numel()
    if variation not in ("layers", "cells") or quantity.rank:
        raise InputError("Smoothness and total variation need a property that is one number for each layer or cell.")
    if variation == "layers":
        sizes = np.full(count, np.ptp(mesh.bounds[:, -1]) / count)
        return Graph(
            _differences(np.arange(count - 1), np.arange(1, count), count), np.ones(count - 1), sizes[1:], sizes, 1
        )
    space = Sites(mesh).space()

    def gather(part: np.ndarray) -> np.ndarray:
        return np.concatenate(mesh.comm.allgather(part))

    test = firedrake.TestFunction(space)
    trial = firedrake.TrialFunction(space)
    numbers = gather(mesh.cell_numbers)
    faces = MatrixKernel(-firedrake.jump(test) * firedrake.jump(trial) * firedrake.dS(degree=2))
    starts, columns, areas = faces().getValuesCSR()
    first = gather(np.repeat(mesh.cell_numbers, np.diff(starts)))
    second = numbers[gather(columns)]
    areas = gather(areas)
    once = (first < second) & (areas > 0)
    first = first[once]
    second = second[once]
    distances = np.linalg.norm(mesh.cell_centers[first] - mesh.cell_centers[second], axis=1)
    volumes = gather(Kernel(test * firedrake.dx(degree=2))())[np.argsort(numbers)]
    return Graph(_differences(first, second, count), areas[once], distances, volumes, mesh.dimension)


def _differences(first: np.ndarray, second: np.ndarray, count: int) -> Any:
    pick = scipy.sparse.eye_array(count, format="csr")
    return pick[first] - pick[second]
