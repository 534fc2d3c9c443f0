"""Chooses how each law answers within a step, and joins the answers of several."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from mpi4py import MPI

from firedrake_visco.common.sweep import Sweep
from firedrake_visco.models.materials.contract import PointLaw
from firedrake_visco.models.materials.network import calls_network
from firedrake_visco.models.materials.regional import Part
from firedrake_visco.models.stress.kernel_response import KernelResponse, has_kernel
from firedrake_visco.models.stress.response import AffineResponse, Response
from firedrake_visco.models.stress.tabulated import TabulatedResponse, distinct_points
from firedrake_visco.models.stress.tangent import SiteMatrices

Matrices = TypeVar("Matrices", bound=SiteMatrices)


def cheapest_response(
    parts: Sequence[Part],
    whole: PointLaw,
    cells: np.ndarray,
    comm: MPI.Comm,
    new_tangent: Callable[[bool], Matrices],
    device: torch.device | None = None,
) -> tuple["Response | RegionalResponse", Matrices]:
    """The cheapest response that is exact for each law, and the tangent that they keep current.

    `cells` has the cell of each point. `new_tangent` is told whether one matrix serves for all points of a cell.
    A law that calls a network in PyTorch does so on the `device`, and all others stay on the host.
    """
    # A tangent at every point would take as much memory as the Jacobian, so one for each cell is tried first.
    is_by_cell = all(_is_tabulated(part) and _is_uniform_in_cells(part, cells) for part in parts)
    is_by_cell = not comm.allreduce(int(not is_by_cell))
    tangent = new_tangent(is_by_cell)
    responses: list[Response] = []
    for part in parts:
        sites, chosen = np.unique(cells[part.points] if is_by_cell else part.points, return_index=True)
        write = partial(tangent.write, sites if len(parts) > 1 else slice(None))
        if _is_tabulated(part):
            responses.append(TabulatedResponse(part.law, chosen, write, comm))
        elif has_kernel(part.law):
            responses.append(KernelResponse(part.law, write))
        else:
            law = part.law.on(device) if calls_network(part.law.material) else part.law
            responses.append((Response if law.linearity == "nonlinear" else AffineResponse)(law, write))
    if len(responses) == 1 and len(cells):
        return responses[0], tangent
    return RegionalResponse(parts, whole, responses), tangent


def _is_tabulated(part: Part) -> bool:
    return part.law.linearity == "linear"


def _is_uniform_in_cells(part: Part, cells: np.ndarray) -> bool:
    rows = distinct_points(part.law)[1]
    _, first, cell_of_point = np.unique(cells[part.points], return_index=True, return_inverse=True)
    return bool((rows[first][cell_of_point] == rows).all())


class _Region(NamedTuple):
    """One law's response, and its rows and columns of the whole model's arrays."""

    response: Response
    points: np.ndarray
    law: PointLaw

    def strain(self, whole: np.ndarray) -> np.ndarray:
        return self._take(whole, self.law.inputs)

    def stress(self, whole: np.ndarray) -> np.ndarray:
        return self._take(whole, self.law.components)

    def state(self, whole: np.ndarray) -> np.ndarray:
        return self._take(whole, self.law.state_size)

    def _take(self, whole: np.ndarray, size: int) -> np.ndarray:
        return np.ascontiguousarray(whole[..., :size].take(self.points, axis=-2))


class RegionalResponse:
    """Each law answers at its own points, so a linear one runs no PyTorch beside one that does."""

    def __init__(self, parts: Sequence[Part], whole: PointLaw, responses: Sequence[Response]) -> None:
        self._whole = whole
        pairs = zip(responses, parts, strict=True)
        self._regions = [_Region(response, part.points, part.law) for response, part in pairs if len(part.points)]

    def restart(self, sweep: Sweep) -> None:
        for region in self._regions:
            region.response.restart(sweep)

    def begin(self, state: np.ndarray, dt: float) -> None:
        for region in self._regions:
            region.response.begin(region.state(state), dt)

    def predict(self, strain: np.ndarray | None) -> np.ndarray:
        stresses = [own.response.predict(None if strain is None else own.strain(strain)) for own in self._regions]
        return self._joined(stresses, (), self._whole.components)

    def evaluate(self, strain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._pairs([own.response.evaluate(own.strain(strain)) for own in self._regions], ())

    def linearize(self, strain: np.ndarray) -> None:
        for region in self._regions:
            region.response.linearize(region.strain(strain))

    def jvp(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._pairs([own.response.jvp(own.state(state)) for own in self._regions], state.shape[:-2])

    def jvp_by_strain(self, strain: np.ndarray) -> np.ndarray:
        states = [own.response.jvp_by_strain(own.strain(strain)) for own in self._regions]
        return self._joined(states, strain.shape[:-2], self._whole.state_size)

    def vjp_to_strain(self, state: np.ndarray) -> np.ndarray:
        strains = [own.response.vjp_to_strain(own.state(state)) for own in self._regions]
        return self._joined(strains, state.shape[:-2], self._whole.inputs)

    def vjp(self, stress: np.ndarray, state: np.ndarray) -> np.ndarray:
        states = [own.response.vjp(own.stress(stress), own.state(state)) for own in self._regions]
        return self._joined(states, state.shape[:-2], self._whole.state_size)

    def _pairs(
        self, answers: list[tuple[np.ndarray, np.ndarray]], batch: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        stress = self._joined([stress for stress, _ in answers], batch, self._whole.components)
        return stress, self._joined([state for _, state in answers], batch, self._whole.state_size)

    def _joined(self, answers: list[np.ndarray], batch: tuple[int, ...], size: int) -> np.ndarray:
        whole = np.zeros((*batch, self._whole.count, size))
        for answer, region in zip(answers, self._regions, strict=True):
            whole[..., region.points, : answer.shape[-1]] = answer
        return whole
