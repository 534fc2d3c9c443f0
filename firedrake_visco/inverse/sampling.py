"""Draws from the posterior, by randomized maximum likelihood (Oliver, He and Reynolds, 1996).

Each draw is the best fit to data and priors that were perturbed by their own errors. That is exact for a linear model,
and roughly follows a curved posterior, for any number of unknowns. Where they are few, the draws are then weighted
and resampled, which corrects most of what is left (Ba, de Wiljes, Oliver and Reich, 2022).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.special
import torch

from firedrake_visco.errors import InputError
from firedrake_visco.objective.objective import Objective
from firedrake_visco.objective.priors import LOOSE_DEVIATION
from firedrake_visco.objective.unknowns import Scaling
from firedrake_visco.optimizers.gauss_newton import MAX_DENSE_UNKNOWNS
from firedrake_visco.optimizers.search import Search
from firedrake_visco.storage import FilePath, writing

FORMAT = 1


@dataclass(frozen=True)
class Samples:
    """Draws from the posterior, as `InverseProblem.sample` returns them.

    Attributes:
        values: For each unknown's key, an array in SI with the draws along its first axis. A draw of much weight
            is repeated, in a row.
        converged: (draws,), whether each draw's search finished. One that did not lies too near the best fit.
    """

    values: dict[str, np.ndarray]
    converged: np.ndarray
    # The loss of each draw with the data as they are, and the parameters by key.
    _losses: np.ndarray = field(repr=False)
    _parameters: dict[str, Any] = field(repr=False)

    def write(self, path: FilePath) -> None:
        """Write a netCDF file that `arviz.from_netcdf` opens, with the groups `posterior` and `sample_stats`.

        Args:
            path: The file. It appears whole or not at all. Under MPI, call this on one rank.
        """
        import netCDF4

        draft = Path(path).with_name(f".{Path(path).name}.draft")
        with writing(path):
            with netCDF4.Dataset(draft, "w") as file:
                file.firedrake_visco_samples = FORMAT
                posterior = _group(file, "posterior", len(self.converged))
                for key, values in self.values.items():
                    self._write_unknown(posterior, key, values)
                statistics = _group(file, "sample_stats", len(self.converged))
                statistics.createVariable("lp", "f8", ("chain", "draw"))[0] = -self._losses
                statistics.createVariable("converged", "i1", ("chain", "draw"))[0] = self.converged
            draft.replace(path)

    def _write_unknown(self, group: Any, key: str, values: np.ndarray) -> None:
        name = key.replace("/", "_")
        axes = [f"{name}_dim_{axis}" for axis in range(values.ndim - 1)]
        for axis, size in zip(axes, values.shape[1:], strict=True):
            group.createDimension(axis, size)
        regions = getattr(self._parameters[key], "regions", ())
        if regions:
            group.createVariable(axes[0], str, axes[:1])[:] = np.array(regions, dtype=object)
        variable = group.createVariable(name, "f8", ("chain", "draw", *axes))
        variable[0] = values
        variable.units = getattr(self._parameters[key], "unit", "") or "1"


def _group(file: Any, name: str, draws: int) -> Any:
    group = file.createGroup(name)
    group.inference_library = "firedrake-visco"
    for axis, size in (("chain", 1), ("draw", draws)):
        group.createDimension(axis, size)
        group.createVariable(axis, "i8", (axis,))[:] = np.arange(size)
    return group


def draw_samples(
    search: Search, count: int, seed: int, limit: int, across: Any, report: Callable[[int], None]
) -> Samples:
    """From a finished search. The groups of the communicator `across`, if there is one, share out the draws."""
    if count < 1:
        raise InputError(f"The number of samples must be at least 1, not {count}.")
    objective = search.objective
    objective.evaluate(search.monitor.point)
    penalties = objective.loss.penalties
    sizes = [len(residual) for residual in objective.loss.residuals]
    drawn = {}
    try:
        for number in range(across.rank, count, across.size) if across else range(count):
            # A generator for each draw makes it the same however they are shared out.
            random = np.random.default_rng([seed, number])
            shifts = [random.standard_normal(size) for size in sizes]
            objective.loss.penalties = [
                replace(item, shift=shift) for item, shift in zip(penalties, shifts, strict=True)
            ]
            point, stop = search.minimize_from(search.monitor.point, limit)
            objective.loss.penalties = penalties
            drawn[number] = (point, objective.evaluate(point), stop.converged, _log_weight(objective))
            report(number + 1)
    finally:
        objective.loss.penalties = penalties
    for others in across.allgather(drawn) if across else ():
        drawn |= others
    weights = scipy.special.softmax([drawn[number][-1] for number in range(count)])
    # Evenly spaced picks keep every draw where the weights are equal.
    picks = np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count)
    points, losses, converged, _ = zip(*(drawn[number] for number in picks), strict=True)
    parameters = dict(zip(search.scaling.keys, search.scaling.parameters, strict=True))
    return Samples(values_at(search.scaling, points), np.array(converged), np.array(losses), parameters)


def _log_weight(objective: Objective) -> float:
    """The evidence of the model as it is linearized at the present point. For a linear model it is a constant."""
    if objective.scaling.size > MAX_DENSE_UNKNOWNS:
        return 0.0
    # The loose rows keep the determinant from vanishing where nothing holds an unknown.
    loose = np.eye(objective.scaling.size, objective.scaling.size + 1) / LOOSE_DEVIATION
    columns = np.column_stack([objective.jvp(), objective.residual])
    root = np.abs(np.diag(np.linalg.qr(np.vstack([columns, loose[~objective.scaling.has_prior]]), mode="r")))
    return float(-np.log(root[:-1]).sum() - root[-1] ** 2 / 2)


def values_at(scaling: Scaling, points: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """Each unknown in SI at these scaled points, with the points along the first axis."""
    return {
        variable.key: np.array([variable.physical(torch.from_numpy(point[part])).numpy() for point in points])
        for variable, part in zip(scaling.variables, scaling.slices, strict=True)
    }
