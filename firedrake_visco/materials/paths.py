"""One point of a material, taken along a prescribed path of strain or of stress."""

from typing import Literal

import torch
from torch import Tensor

from firedrake_visco.errors import SolverError
from firedrake_visco.materials.contract import PointLaw


def follow(law: PointLaw, lengths: Tensor, path: Tensor, predict: Literal["stress", "strain"]) -> Tensor:
    """The stress along a (steps, components) `path` of strain, or the reverse. It starts from rest."""
    if predict == "stress":
        path = path.diff(dim=0, prepend=torch.zeros_like(path[:1]))
    answers = (_all_at_once if law.linearity == "linear" else _step_by_step)(law, lengths, path, predict)
    return answers if predict == "stress" else answers.cumsum(dim=0)


def _all_at_once(law: PointLaw, lengths: Tensor, path: Tensor, predict: str) -> Tensor:
    """Each step of a linear law is an affine map of the state, and those compose in a logarithmic number of passes."""
    size = law.components
    given = path[..., None]
    matrices = torch.vmap(law.matrices)(lengths)[:, 0]
    direct = matrices[:, :size, :size]
    memory = matrices[:, :size, size:]
    gain = matrices[:, size:, :size]
    decay = matrices[:, size:, size:]
    if predict == "strain":
        direct = torch.linalg.inv_ex(direct)[0]
        memory = -direct @ memory
        gain, decay = gain @ direct, decay + gain @ memory
    states = gain @ given
    reach = 1
    while reach < len(path):
        states = torch.cat([states[:reach], states[reach:] + decay[reach:] @ states[:-reach]])
        decay = torch.cat([decay[:reach], decay[reach:] @ decay[:-reach]])
        reach *= 2
    return (direct @ given + memory @ torch.cat([torch.zeros_like(states[:1]), states[:-1]]))[..., 0]


def _step_by_step(law: PointLaw, lengths: Tensor, path: Tensor, predict: str) -> Tensor:
    state = path.new_zeros(1, law.state_size)
    answers = []
    for dt, given in zip(lengths.tolist(), path[:, None], strict=True):
        strain = given if predict == "stress" else _strain_for(law, given, state, dt)
        stress, state = law.step(strain, state, dt)
        answers.append(stress if predict == "stress" else strain)
    return torch.cat(answers)


def _strain_for(law: PointLaw, stress: Tensor, state: Tensor, dt: float) -> Tensor:
    """The strain increment that leads to `stress`, by Newton's method."""
    strain = torch.zeros_like(stress)
    for _ in range(100):
        with torch.enable_grad():
            trial = strain.detach().requires_grad_()
            found = law.step(trial, state.detach(), dt)[0][0]
            tangent = torch.cat([torch.autograd.grad(part, trial, retain_graph=True)[0] for part in found])
        compliance = torch.linalg.inv_ex(tangent)[0].T
        correction = (found.detach() - stress) @ compliance
        strain = strain - correction
        if law.linearity == "affine" or correction.norm() <= 1e-9 * strain.norm() + 1e-20:
            # One more step, on the graph, carries the exact derivatives.
            return strain - (law.step(strain, state, dt)[0] - stress) @ compliance
    raise SolverError(f"No strain gives the stress {stress.tolist()[0]} Pa within a step of {dt:g} s.")
