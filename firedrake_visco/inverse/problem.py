"""An inverse problem: experiments, their observations, and the unknowns that they share."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from pyadjoint import ReducedFunctional

from firedrake_visco.autograd import assign, flatten
from firedrake_visco.errors import InputError
from firedrake_visco.inverse.conclusion import conclude
from firedrake_visco.inverse.estimate import Estimate
from firedrake_visco.inverse.held_values import HeldValues
from firedrake_visco.keys import is_under
from firedrake_visco.objective.ensemble import Concurrent
from firedrake_visco.objective.loss import Loss
from firedrake_visco.objective.noise import Noise
from firedrake_visco.objective.sharing import Following, Twins
from firedrake_visco.objective.taylor import taylor_rate
from firedrake_visco.objective.training import Training
from firedrake_visco.objective.unknowns import Scaling
from firedrake_visco.objective.withholding import withhold
from firedrake_visco.optimizers.monitor import INTERRUPTED, Stop
from firedrake_visco.optimizers.search import Search
from firedrake_visco.output.checkpoints import SIGNATURE, Checkpoint
from firedrake_visco.runtime.interrupts import deferred_interrupts
from firedrake_visco.runtime.progress import progress_bar

STARTING_ITERATIONS = 15


class InverseProblem:
    """Fits a `simulation` (or a `LabTest`) to `observations`; or several, given as two lists.

    Each of `unknowns` is a parameter, a module, a key such as "material.viscosity", or an `Unknown`
    that adds bounds or a prior. Their current values are the guess, and a key frees one unknown for all
    the simulations that have it. With a Firedrake `ensemble`, each of
    its groups passes its own experiments, on meshes made with `ensemble.comm`, and the groups run at once.

    `validation_after` is a time in seconds, or a list with a time or None for each experiment. Later observations
    play no part in the fit, and the estimate predicts them as its `held_out`.
    """

    def __init__(
        self,
        simulation: Any,
        observations: Any,
        unknowns: Any,
        noise: Noise | None = None,
        ensemble: Any = None,
        *,
        validation_after: float | Sequence[float | None] | None = None,
    ) -> None:
        self._simulations = _listed(simulation)
        data = _listed(observations)
        if len(self._simulations) != len(data) or not data:
            raise InputError(f"There are {len(self._simulations)} simulations for {len(data)} sets of observations.")
        share = 1 / len(data) / (ensemble.ensemble_comm.size if ensemble else 1)
        experiments = [item.experiment(part, share) for item, part in zip(self._simulations, data, strict=True)]
        self._named = _named_parameters(experiments)
        self._noise = noise or Noise()
        self._laws = [law for item in experiments for law in item.reaches]
        self._twins = self._share(experiments, _listed(unknowns))
        experiments = [
            Following(item, twins) if twins else item for item, twins in zip(experiments, self._twins, strict=True)
        ]
        self._experiments: list[Any] = [Concurrent(experiments, self._named, ensemble)] if ensemble else experiments
        limits = _limits(validation_after, len(data), ensemble)
        if any(limit is not None for limit in limits):
            self._experiments = withhold(self._experiments, limits)
        self._search = self._new_search(_listed(unknowns))
        self._unknowns = [variable.unknown for variable in self._search.scaling.variables]
        self._guess = flatten(self._search.scaling.parameters)
        start = (*self._search.scaling.keys, self._guess.tobytes())
        if ensemble and len(set(ensemble.ensemble_comm.allgather(start))) > 1:
            raise InputError("The ensemble's groups differ in their unknowns or in the guess. Give all the same.")
        self._training = Training(self._experiments, self._search.scaling.parameters)
        self._training.scale()
        self._untrained = HeldValues([], self._training.laws)

    @property
    def functional(self) -> ReducedFunctional:
        """The loss, as pyadjoint's function of the scaled unknowns. They are zero at the guess."""
        return self._search.objective.functional

    def taylor_rate(self, step: float = 1e-3, seed: int = 0) -> float:
        """The order of the Taylor test's remainder at the guess: 2 if the gradient is right."""
        return taylor_rate(self._search.objective, np.zeros(self._search.scaling.size), step, seed)

    def loss(self) -> torch.Tensor:
        """The mean squared weighted misfit at the parameters' current values, for a `torch.optim` optimizer.

        Its `backward` puts the adjoint's gradient into each unknown's `grad`. Bounds and priors play no part.
        """
        parameters = self._search.scaling.parameters
        weights = self._search.weights
        loss = Loss(weights.penalties())
        self._search.objective.point = None
        value = loss(*(experiment.predict() for experiment in self._experiments))
        self._training.remember()
        pairs = zip(self._experiments, loss.vjp(np.ones(())), strict=True)
        gradient = torch.from_numpy(sum(experiment.adjoint(parameters, cotangent) for experiment, cotangent in pairs))
        flat = torch.cat([parameter.ravel().cpu() for parameter in parameters])
        return (value + (flat - flat.detach()) @ gradient) * 2 / len(weights.values)

    def solve(
        self,
        optimizer: str = "auto",
        *,
        max_iterations: int = 500,
        uncertainty: bool = True,
        checkpoint: Checkpoint | None = None,
        progress: bool = False,
    ) -> Estimate:
        """Search from the guess, and leave the parameters at the best fit. An interrupt ends the search early.

        "auto" is Gauss-Newton, except for many unknowns with bounds and no prior. Before a network first
        learns, the other unknowns are fitted without it, and then with its linear path.
        """
        began = time.perf_counter()
        comm = self._experiments[0].comm
        optimizer = self._search.optimizer_for(optimizer)
        parameters = self._search.scaling.parameters
        keys = self._search.scaling.keys
        saved = checkpoint and checkpoint.open(comm, f"inversion {keys}", self._guess, *self._marks_of_data())
        assign(parameters, saved[0]["guess"] if saved else self._guess)
        self._untrained.restore()
        with (
            progress_bar("Iteration", max_iterations, progress and (comm is None or comm.rank == 0)) as show,
            deferred_interrupts(comm) as is_interrupted,
        ):

            def report(search: Search) -> None:
                show(len(search.monitor.history) - 1, f"misfit {search.monitor.history[-1]:.3g}")
                if search is self._search and checkpoint and checkpoint.is_due():
                    self._save(checkpoint)
                if is_interrupted():
                    raise Stop(False, INTERRUPTED, final=True)

            if saved:
                self._training.state = saved[1]["laws"]
            elif self._training.is_fresh:
                self._fit_simple_parts(report)
            self._search = search = self._new_search(self._unknowns)
            if saved:
                search.resume(saved[0]["point"], saved[1])
                assert checkpoint is not None
                checkpoint.check_same(saved[0], self._signature())
            stop = search.run(optimizer, max_iterations, lambda: report(search))
            if checkpoint:
                self._save(checkpoint)
        self._training.remember()
        estimate = conclude(
            search, stop, optimizer, uncertainty and stop.reason != INTERRUPTED, self._experiments, self._simulations
        )
        for twins in self._twins:
            twins.follow()
        estimate._held = HeldValues(self._named.values(), self._laws)
        estimate.seconds = time.perf_counter() - began
        return estimate

    def _share(self, experiments: Sequence[Any], unknowns: Sequence[Any]) -> list[Twins]:
        """For each experiment, its twins of the unknowns that were named by a key."""
        if len(experiments) == 1:
            return [Twins([], [], {}, [])]
        scaling = Scaling(unknowns, self._named)
        keys = [target for item in unknowns if isinstance(target := getattr(item, "target", item), str)]
        shared = [item for item in scaling.variables if any(is_under(item.key, key) for key in keys)]
        found = []
        for simulation, experiment in zip(self._simulations, experiments, strict=True):
            apart = {key for key, own in experiment.parameters.items() if own in set(scaling.parameters)}
            kept = apart | getattr(simulation, "_own_keys", set())
            found.append(Twins(shared, self._laws, experiment.parameters, experiment.reaches, kept))
        return found

    def _signature(self) -> np.ndarray:
        """What the experiments predict at the best point so far, in a few numbers."""
        self._search.objective.evaluate(self._search.monitor.point)
        predicted = np.concatenate(self._search.objective.predictions) / self._search.weights.scale
        return np.array([[predicted @ np.cos(np.arange(len(predicted))), np.linalg.norm(predicted)]])

    def _marks_of_data(self) -> list[np.ndarray]:
        """What tells these data from others in a checkpoint."""
        weights = self._search.weights
        return [weights.values, *(design.indptr for design in weights.designs if design.shape[1])]

    def _new_search(self, unknowns: Sequence[Any]) -> Search:
        return Search(Scaling(unknowns, self._named), self._experiments, self._noise)

    def _fit_simple_parts(self, report: Callable[[Search], None]) -> None:
        def fit_without(frozen: set) -> None:
            if free := [unknown for unknown in self._unknowns if unknown.target not in frozen]:
                search = self._new_search(free)
                search.run("auto", STARTING_ITERATIONS, lambda: report(search))

        fit_without(self._training.weights)
        self._training.scale()
        if self._training.linear_paths:
            fit_without(self._training.weights - self._training.linear_paths)

    def _save(self, checkpoint: Checkpoint) -> None:
        scaling = self._search.scaling
        point = self._search.monitor.point
        arrays = {
            SIGNATURE: self._signature(),
            "point": point,
            "guess": flatten(variable.guess for variable in scaling.variables),
        }
        # The best values so far can be read from the file, under their keys.
        arrays |= {
            item.key: flatten([item.physical(torch.from_numpy(point[part]))])
            for item, part in zip(scaling.variables, scaling.slices, strict=True)
        }
        checkpoint.save(arrays, self._search.progress() | {"laws": self._training.state})


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _limits(validation_after: Any, count: int, ensemble: Any) -> list[float | None]:
    """The end of the fitted span for each experiment of all groups, of which this one has `count`."""
    own = list(validation_after) if isinstance(validation_after, list | tuple) else [validation_after] * count
    if len(own) != count:
        raise InputError(f"validation_after has {len(own)} times for {count} experiments. Give one, or one for each.")
    return [limit for group in ensemble.ensemble_comm.allgather(own) for limit in group] if ensemble else own


def _named_parameters(experiments: Sequence[Any]) -> dict[str, Any]:
    """A parameter that a later experiment does not share with an earlier one carries that experiment's number."""
    named: dict[str, Any] = {}
    for number, experiment in enumerate(experiments):
        for key, parameter in experiment.parameters.items():
            if named.setdefault(key, parameter) is not parameter:
                named[f"experiments.{number}.{key}"] = parameter
    return named
