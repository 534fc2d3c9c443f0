"""One point of a material, taken along a prescribed path of strain or of stress."""

from typing import Literal

import torch
from torch import Tensor

from firedrake_visco.errors import SolverError
from firedrake_visco.materials.contract import PointLaw

MAX_ITERATIONS = 100


def follow(law: PointLaw, lengths: Tensor, path: Tensor, predict: Literal["stress", "strain"]) -> Tensor:
    """The stress along a path of strain, or the strain along a path of stress. It starts from rest.

    Args:
        law: At one point.
        lengths: (steps,), in s.
        path: (steps, components), the prescribed quantity at each step's end.
        predict: The other quantity.

    Returns:
        (steps, components), at each step's end.
    """
    integrate = _all_at_once if law.linearity == "linear" else _step_by_step
    if predict == "stress":
        strain_increments = path.diff(dim=0, prepend=torch.zeros_like(path[:1]))
        return integrate(law, lengths, strain_increments, predict)
    strain_increments = integrate(law, lengths, path, predict)
    return strain_increments.cumsum(dim=0)


def _all_at_once(law: PointLaw, lengths: Tensor, inputs: Tensor, predict: str) -> Tensor:
    """A linear law's stresses from its strain increments, or the reverse. Both are (steps, components).

    Each step is a linear system, with the state x, the input u and the output y:

        x_new = transition x + input_matrix u,    y = output_matrix x + feedthrough u
    """
    size = law.components
    matrices = torch.vmap(law.matrices)(lengths)[:, 0]
    feedthrough = matrices[:, :size, :size]
    output_matrix = matrices[:, :size, size:]
    input_matrix = matrices[:, size:, :size]
    transition = matrices[:, size:, size:]
    if predict == "strain":
        # Solve the second equation for u, and put that into the first.
        feedthrough = torch.linalg.inv_ex(feedthrough).inverse
        output_matrix = -feedthrough @ output_matrix
        transition = transition + input_matrix @ output_matrix
        input_matrix = input_matrix @ feedthrough
    columns = inputs[..., None]
    end_states = _linear_recurrence(transition, input_matrix @ columns)
    start_states = torch.cat([torch.zeros_like(end_states[:1]), end_states[:-1]])
    return (feedthrough @ columns + output_matrix @ start_states)[..., 0]


def _linear_recurrence(transition: Tensor, forcing: Tensor) -> Tensor:
    """All xₙ = transitionₙ xₙ₋₁ + forcingₙ from x = 0, by a scan of log₂(steps) passes (Hillis and Steele, 1986).

    `transition` is (steps, size, size). `forcing` and the result are (steps, size, 1).
    """
    states = forcing
    # Each row accounts for this many steps up to its own, and each pass doubles that.
    window = 1
    while window < len(states):
        states = torch.cat([states[:window], states[window:] + transition[window:] @ states[:-window]])
        transition = torch.cat([transition[:window], transition[window:] @ transition[:-window]])
        window *= 2
    return states


def _step_by_step(law: PointLaw, lengths: Tensor, inputs: Tensor, predict: str) -> Tensor:
    """Any law's stresses from its strain increments, or the reverse. Both are (steps, components)."""
    state = inputs.new_zeros(1, law.state_size)
    outputs = []
    for dt, given in zip(lengths.tolist(), inputs[:, None], strict=True):
        if predict == "stress":
            stress, state = law.step(given, state, dt)
            outputs.append(stress)
        else:
            strain_increment = _strain_for(law, given, state, dt)
            _, state = law.step(strain_increment, state, dt)
            outputs.append(strain_increment)
    return torch.cat(outputs)


def _strain_for(law: PointLaw, target: Tensor, state: Tensor, dt: float) -> Tensor:
    """The strain increment that leads to the stress `target`, by Newton's method. Both are (1, components)."""
    strain = torch.zeros_like(target)
    for _iteration in range(MAX_ITERATIONS):
        with torch.enable_grad():
            trial = strain.detach().requires_grad_()
            stress, _ = law.step(trial, state.detach(), dt)
            rows = [torch.autograd.grad(component, trial, retain_graph=True)[0] for component in stress[0]]
        tangent = torch.cat(rows)
        compliance = torch.linalg.inv_ex(tangent).inverse
        correction = (stress.detach() - target) @ compliance.T
        strain = strain - correction
        if law.linearity == "affine" or correction.norm() <= 1e-9 * strain.norm() + 1e-20:
            # One more iteration, on the graph, has the derivatives that the implicit function theorem gives.
            stress, _ = law.step(strain, state, dt)
            return strain - (stress - target) @ compliance.T
    raise SolverError(f"No strain gives the stress {target.tolist()[0]} Pa within a step of {dt:g} s.")
