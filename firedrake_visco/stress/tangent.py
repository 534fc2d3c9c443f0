"""The material's consistent tangent, as the Jacobian reads it."""

from typing import Any

import firedrake
import numpy as np

from firedrake_visco.geometry.sites import Sites
from tsfc_kernels import Values


class Tangent:
    """A (components, components) matrix at each of the `sites`. Each law writes its own share, locally."""

    def __init__(self, sites: Sites, components: int) -> None:
        self.function = firedrake.Function(sites.space((components, components)))
        self._comm = sites.mesh.comm
        self._values = Values(self.function)
        self._matrices = self._values.view.reshape(-1, components, components)
        self._is_new = False

    def write(self, where: Any, matrices: np.ndarray, tolerance: float = 0.0) -> None:
        """Set the sites that `where` picks, unless they change by no more than that share of their largest entry."""
        current = self._matrices[where]
        if not np.abs(current - matrices).max(initial=0) <= tolerance * np.abs(current).max(initial=0):
            self._matrices[where] = matrices
            self._is_new = True

    def share(self) -> None:
        """Let every rank know if any has written."""
        if self._is_new if self._comm.size == 1 else self._comm.allreduce(int(self._is_new)):
            self._values.touch()
        self._is_new = False
