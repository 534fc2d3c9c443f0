"""An inverse problem: experiments, their observations, and the unknowns that they share."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from pyadjoint import ReducedFunctional

from firedrake_visco.common.autograd import assign, flatten
from firedrake_visco.common.keys import selects
from firedrake_visco.common.runtime.interrupts import Interrupted, deferred_interrupts
from firedrake_visco.common.runtime.notices import collecting_warnings
from firedrake_visco.common.runtime.progress import progress_bar
from firedrake_visco.common.runtime.ranks import on_first_rank, together
from firedrake_visco.common.storage import Content
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.timing import check_observed_times
from firedrake_visco.files.output.checkpoints import Checkpoint
from firedrake_visco.inverse.conclusion import conclude
from firedrake_visco.inverse.covariance.roughness import are_noisy
from firedrake_visco.inverse.estimate import Estimate
from firedrake_visco.inverse.formula import Formula, shortest_formula
from firedrake_visco.inverse.held_values import HeldValues
from firedrake_visco.inverse.objective.ensemble import Concurrent
from firedrake_visco.inverse.objective.experiment import Experiment, sets_of
from firedrake_visco.inverse.objective.loss import Loss
from firedrake_visco.inverse.objective.mesh_error import Corrected, MeshError
from firedrake_visco.inverse.objective.noise import Noise
from firedrake_visco.inverse.objective.sharing import Copies, Synchronized
from firedrake_visco.inverse.objective.training import Training
from firedrake_visco.inverse.objective.unknowns import Scaling, Target, Unknown
from firedrake_visco.inverse.objective.withholding import ShortRuns, withhold
from firedrake_visco.inverse.optimizers.monitor import INTERRUPTED, Stop
from firedrake_visco.inverse.optimizers.search import MESH_ERROR_POINT, Search
from firedrake_visco.inverse.sampling import Sampler, Samples
from firedrake_visco.inverse.substitution import fit_in_place_of, law_to_replace
from firedrake_visco.inverse.uncertainty.posterior import MAX_EXACT_UNKNOWNS
from firedrake_visco.models.materials.properties import Property

if TYPE_CHECKING:
    from firedrake import Ensemble

    from firedrake_visco.files.data.observations.data import Observations
    from firedrake_visco.files.data.records import Record
    from firedrake_visco.models.recording.condensation import Condensation
    from firedrake_visco.models.stepping.step_control import StepControl

# How often steps with a tolerance may be chosen anew for the best fit, which is then searched again.
MAX_NEW_STEPS = 3
# After SIGTERM, results are still written if a run takes no longer.
BRIEF_RUN_SECONDS = 1.0
# For each of the simpler fits that come before a network's first training.
STARTING_ITERATIONS = 15
NOISY_MISFIT = 1e-3
# How many combinations of a network's weights the data determine, where no posterior has counted them.
USUAL_FREEDOM = 10


class InverseProblem:
    """Fits unknown parameters to observations, by minimizing Σ ((prediction - observation) / σ)² / 2 plus any priors.

    Args:
        simulation: A `Simulation` or a `LabTest`; or a list of them, one for each experiment.
        observations: Its `Observations`, or a lab test's `Record`; or a list with one for each experiment.
        unknowns: A list. Each is a parameter, a module, a key such as `"material.viscosity"`, or an `Unknown`, which
            adds bounds or a prior. Their current values are the guess. A key frees one unknown for all the
            simulations that have it.
        noise: A `Noise`. By default σ is the observations' own `sigma`, or else is estimated from the residuals.
        ensemble: A Firedrake `Ensemble`, whose groups of ranks run at once. Each group passes its own experiments,
            on meshes made with `comm=ensemble.comm`, and the same unknowns.
        validation_after: A time in s, or a list with a time or `None` for each experiment. Later observations play
            no part in the fit, and the estimate predicts them as its `held_out`.
        mesh_error: Whether to allow for [the error of the cells and steps](errors.md#the-error-of-the-mesh), from
            runs with each cut in two. By default it is on where a network is trained on noisy data.

    Attributes:
        functional: The loss, as pyadjoint's `ReducedFunctional` of the scaled unknowns, which are zero at the guess.
            It also takes them as an array.

    Example:
        Find a viscosity again, from a guess that is three times too high:

        >>> rock = fv.Maxwell(young_modulus=10e9, poisson_ratio=0.25, viscosity=1e18)
        >>> boundaries = {"bottom": fv.Fixed(), "top": fv.NormalPressure(1e6)}
        >>> model = fv.Solid(fv.grid([100.0], [4], geometry="column"), rock, boundaries=boundaries)
        >>> simulation = fv.Simulation(model, np.linspace(0, 1e9, 6), sensors="top")
        >>> observed = simulation.run().sensors
        >>> rock.viscosity.data *= 3
        >>> estimate = fv.InverseProblem(simulation, observed, ["material.viscosity"]).solve()
        >>> round(estimate.values["material.viscosity"] / 1e18, 6)
        1.0
    """

    # Whether the fit takes the errors as independent, and only its uncertainty has them correlated.
    _only_widens = False
    _estimate: Estimate | None = None

    def __init__(
        self,
        simulation: Any,
        observations: Observations | Record | Sequence[Observations | Record],
        unknowns: Target | Sequence[Target],
        noise: Noise | None = None,
        ensemble: Ensemble | None = None,
        *,
        validation_after: float | list[float | None] | tuple[float | None, ...] | None = None,
        mesh_error: bool | None = None,
    ) -> None:
        self._simulations = _listed(simulation)
        data = _listed(observations)
        if len(self._simulations) != len(data) or not data:
            raise InputError(f"There are {len(self._simulations)} simulations for {len(data)} sets of observations.")
        for item, part in zip(self._simulations, data, strict=True):
            if hasattr(item, "model"):
                check_observed_times(part, item.times)
        groups = ensemble.ensemble_comm.size if ensemble else 1
        memory_share = 1 / len(data) / groups
        experiments = [item.experiment(part, memory_share) for item, part in zip(self._simulations, data, strict=True)]
        operators = list(experiments)
        self._named = _named_parameters(experiments)
        # A simulation chooses its steps itself, and a lab test does so for each record.
        self._owners_of_steps = [*self._simulations, *experiments]
        self._noise = noise or Noise()
        self._laws = [law for item in experiments for law in item.ranges]
        # What was logged while the problem was set up. Its results repeat that.
        with collecting_warnings() as self._notices:
            self._copies = self._find_copies(experiments, _listed(unknowns))
        for number, copies in enumerate(self._copies):
            if copies:
                experiments[number] = Synchronized(experiments[number], copies)
        self._wants_mesh_error = mesh_error
        self._mesh_error = MeshError(ensemble.ensemble_comm if ensemble else None)
        for number, item in enumerate(self._simulations):
            if hasattr(item, "model"):
                experiments[number] = corrected = Corrected(experiments[number], item, self._mesh_error)
                self._mesh_error.experiments.append(corrected)
        if mesh_error:
            self._check_mesh_error()
        # The same data, for other simulations.
        self._repeat = partial(
            InverseProblem, observations=data, noise=noise, ensemble=ensemble, validation_after=validation_after
        )
        self._experiments: Sequence[Experiment] = (
            [Concurrent(experiments, self._named, ensemble)] if ensemble else experiments
        )
        cutoff_times = _cutoff_times(validation_after, len(data), ensemble)
        if any(cutoff is not None for cutoff in cutoff_times):
            self._experiments = withhold(self._experiments, cutoff_times)
        own = zip(operators, _cutoff_times(validation_after, len(data), None), strict=True)
        cutoffs = [(item, cutoff) for item, cutoff in own if cutoff is not None and hasattr(item, "end_at")]
        self._short_runs = ShortRuns(self._experiments, cutoffs)
        self._search = self._new_search(_listed(unknowns))
        self._unknowns = [variable.unknown for variable in self._search.scaling.variables]
        self._parameters = self._search.scaling.parameters
        self._keys = self._search.scaling.keys
        for item in self._simulations:
            if hasattr(item, "model"):
                item._condensation.expect(self._keys)
        self._guess = flatten(self._parameters)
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
        """Test the gradient at the guess, by how fast |f(x + p) - f(x) - ∇f · p| falls as p is halved three times.

        Args:
            step: The size of the first p in each scaled unknown. For a positive value it is a relative change.
                Take 1e-2 with an iterative solver or a condensed cover, whose tolerance shows at smaller ones.
            seed: Of the random direction of p.

        Returns:
            The lowest order of convergence: 2 if the gradient is right, and 1 or less if it is wrong.
        """
        return self._search.objective.taylor_rate(step, seed)

    def loss(self) -> torch.Tensor:
        """The mean squared weighted misfit at the parameters' current values, for a `torch.optim` optimizer.

        Its `backward` puts the adjoint's gradient into each unknown's `grad`. For a `Property` that was made of a
        tensor, or [follows](api.md#property) one, it goes on to what made that. Bounds and priors play no part.

        Returns:
            The mean of ((prediction - observation) / σ)², as a scalar tensor.
        """
        parameters = self._search.scaling.parameters
        weights = self._search.weights
        loss = Loss(weights.penalties())
        # These runs replace those that the objective has kept.
        self._search.objective.point = None
        value = loss(*(experiment.predict() for experiment in self._experiments))
        self._training.remember()
        pairs = zip(self._experiments, loss.vjp(np.ones(())), strict=True)
        gradient = torch.from_numpy(sum(experiment.adjoint(parameters, cotangent) for experiment, cotangent in pairs))
        sources = [item.source.to(item) if isinstance(item, Property) else item for item in parameters]
        flat = torch.cat([source.ravel().cpu() for source in sources])
        # This term is zero, and its derivative is the adjoint's gradient.
        linear_term = (flat - flat.detach()) @ gradient
        return (value + linear_term) * 2 / len(weights.values)

    def solve(
        self,
        optimizer: str = "auto",
        *,
        max_iterations: int = 500,
        uncertainty: bool = True,
        checkpoint: Checkpoint | None = None,
        progress: bool = False,
        starts: int = 1,
    ) -> Estimate:
        """Search from the guess, and leave the parameters at the best fit. An interrupt ends the search within a step.

        Before a network first learns, the other unknowns are fitted without it, and then with its linear path.

        Args:
            optimizer: `"gauss-newton"`, `"l-bfgs-b"`, `"rol"` or `"rol-newton-krylov"`. `"auto"` is Gauss-Newton,
                except for many unknowns with bounds and no prior, where it is L-BFGS-B.
            max_iterations: The most steps to take. With 0 the guess is kept, and only offsets and noise are fitted.
            uncertainty: Whether to compute standard deviations, intervals and correlations.
            checkpoint: A `Checkpoint`, to save the search to and to resume it from.
            progress: Whether to show a progress bar.
            starts: How many searches to make. All but the first start at random about the guess. The best fit is
                kept, and any other answer that fits about as well is named.

        Returns:
            An estimate, with `values`, `standard_deviations`, `warnings` and more.
        """
        if starts < 1:
            raise InputError(f"starts must be at least 1, not {starts}.")
        began = time.perf_counter()
        comm = self._experiments[0].comm
        optimizer = self._search.optimizer_for(optimizer)
        saved = None
        if checkpoint is not None:
            saved = checkpoint.open(comm, f"inversion {self._keys}", self._guess, *self._search.weights.identity())
        saved_arrays, saved_progress = saved or ({}, {})
        assign(self._parameters, saved_arrays["guess"][: len(self._guess)] if saved else self._guess)
        self._untrained.restore()
        unknowns, remarks = self._prepare(saved)
        self._shorten_runs()
        is_first_rank = comm is None or comm.rank == 0
        with (
            progress_bar("Iteration", max_iterations, progress and is_first_rank) as show,
            deferred_interrupts(comm) as signals,
        ):
            # What a checkpoint would hold after the last iteration. It takes no further run to write.
            draft: Content | None = None

            def report(search: Search) -> None:
                nonlocal draft
                show(len(search.monitor.history) - 1, f"misfit {search.monitor.history[-1]:.3g}")
                if search is self._search and checkpoint:
                    draft = search.content(self._training.state)
                    if checkpoint.is_due():
                        checkpoint.save(*draft)
                if signals.should_stop():
                    raise Interrupted

            # Only the exact posterior is checked against equal fits, and with many unknowns they take much memory.
            keeps_equal_fits = uncertainty and self._search.scaling.size <= MAX_EXACT_UNKNOWNS
            earlier = self._search
            minima: list[np.ndarray] = []
            try:
                with signals.at_every_step():
                    if saved:
                        self._training.state = saved_progress["laws"]
                    elif self._training.is_fresh:
                        self._fit_simple_parts(report)
                    else:
                        self._mesh_error.refresh()
                    self._search = self._new_search(unknowns, keeps_equal_fits)
                    if saved:
                        assert checkpoint is not None
                        self._resume(checkpoint, saved)
                    stop, minima = self._search_for_best(optimizer, max_iterations, starts, report)
            except Interrupted:
                if self._search is earlier:
                    self._search = self._new_search(unknowns)
                if checkpoint and draft:
                    checkpoint.save(*draft)
                is_slow = on_first_rank(comm, lambda: self._search.objective.run_seconds > BRIEF_RUN_SECONDS)
                if checkpoint and is_slow and signals.is_urgent():
                    raise KeyboardInterrupt("Interrupted. --resume goes on from the last iteration.") from None
                stop = self._search.cut_short()
            search = self._search
            if checkpoint:
                checkpoint.save(*search.content(self._training.state))
            search.widen_weight_prior()
        for item in self._mesh_error.experiments:
            item.release()
        self._training.remember()
        search.objective.evaluate(search.monitor.point)
        remarks += self._short_runs.finish()
        if stop.reason == INTERRUPTED:
            uncertainty = False
        estimate = conclude(
            search,
            stop,
            optimizer,
            uncertainty,
            self._experiments,
            self._simulations,
            self._training.weights,
            minima,
            self._only_widens,
        )
        for copies in self._copies:
            copies.synchronize()
        estimate._held = HeldValues(self._named.values(), self._laws)
        estimate.seconds = time.perf_counter() - began
        estimate._notices = self._notices
        estimate._copies = self._copies
        estimate.warnings += remarks + self._unforeseen_noise(estimate)
        self._estimate = estimate
        return estimate

    def sample(
        self,
        count: int,
        *,
        seed: int = 0,
        max_iterations: int = 50,
        ensemble: Ensemble | None = None,
        progress: bool = False,
        checkpoint: Checkpoint | None = None,
    ) -> Samples:
        """Draw from the posterior, after `solve`. Each draw is a fit to data and priors perturbed by their errors.

        Unlike the estimate's intervals, this follows a posterior that is curved. The parameters are left at the best
        fit. An unknown that neither data nor a prior determine is NaN in all draws.

        Args:
            count: The number of draws.
            seed: Of the random numbers. The same seed gives the same draws, on any ranks.
            max_iterations: The most steps of each draw's search.
            ensemble: A Firedrake `Ensemble`, whose groups share out the draws. Each group must have solved the whole
                problem, on meshes made with `comm=ensemble.comm`.
            progress: Whether to show a progress bar.
            checkpoint: A `Checkpoint` of their own, to save the draws to and to go on from, also to a greater `count`.

        Returns:
            Samples, with `values`, `converged` and `write`. Every rank gets all.
        """
        if self._estimate is None:
            raise InputError("Solve the problem before you sample it.")
        if self._search.weights.has_proportional:
            raise InputError("Samples would leave out the proportional error. Take the intervals, or do without it.")
        if count < 1:
            raise InputError(f"The number of samples must be at least 1, not {count}.")
        comm = ensemble.global_comm if ensemble else self._experiments[0].comm
        across = ensemble.ensemble_comm if ensemble else None
        search = self._search
        self._shorten_runs()
        try:
            with progress_bar("Sample", count, progress and (comm is None or comm.rank == 0)) as show:
                sampler = Sampler(search, seed, max_iterations, comm, across)
                return sampler.samples(count, self._estimate._posterior, checkpoint, lambda number: show(number, ""))
        finally:
            assign(search.scaling.parameters, search.scaling(search.monitor.point))
            for copies in self._copies:
                copies.synchronize()

    def formula(self) -> Formula:
        """After `solve` has trained a network, find the shortest set of mechanisms that fits the data as well.

        Each set is fitted to the same data, in the network's place and with the same other unknowns. The first whose
        misfit exceeds the network's by no more than chance is kept. The network is left as it is.

        Returns:
            A formula, with `name`, `law`, `estimate` and `verdict`.
        """
        law = law_to_replace(self)
        if self._estimate is None:
            raise InputError("Solve the problem before you ask for a formula.")
        posterior = self._estimate._posterior
        with self._estimate._held.restored():
            freedom = posterior.determined if posterior else USUAL_FREEDOM
            self._estimate._formula = shortest_formula(law, partial(fit_in_place_of, self, law), freedom)
        return self._estimate._formula

    def _check_mesh_error(self) -> None:
        if not self._mesh_error.experiments:
            raise InputError("mesh_error needs a simulation. A lab record has no mesh.")
        for obstacle in self._mesh_error.obstacles():
            raise InputError(f"{obstacle} Or do without mesh_error.")

    def _prepare(self, saved: Content | None) -> tuple[list[Unknown], list[str]]:
        """Decide on the weights' prior and the mesh's error. Gives the search's unknowns, and warnings."""
        error = self._mesh_error
        if saved:
            # A search goes on as it began.
            has_prior = saved[1].get("weight_prior", False)
            error.reset(is_on=MESH_ERROR_POINT in saved[0])
        else:
            has_prior = bool(self._training.laws and error.experiments) and (
                self._wants_mesh_error or self._has_noisy_data()
            )
            error.reset(is_on=has_prior if self._wants_mesh_error is None else self._wants_mesh_error)
        obstacles = error.obstacles() if error.is_on else []
        self._has_whole_mesh_error = error.is_on and not obstacles
        unknowns = list(map(self._training.with_prior, self._unknowns)) if has_prior else self._unknowns
        remarks = [f"{obstacle} The network may take that error for a property of the rock." for obstacle in obstacles]
        return [*unknowns, *error.unknowns()], remarks

    def _shorten_runs(self) -> None:
        """The mesh's error, and the range that a network has seen, are taken over the whole run."""
        if not (self._training.laws or self._mesh_error.is_on):
            self._short_runs.begin()

    def _unforeseen_noise(self, estimate: Estimate) -> list[str]:
        """A warning if data that were taken as exact have turned out not to be."""
        is_taken_as_exact = self._training.laws and self._mesh_error.experiments and not self._search.priors.present
        misfit = estimate.history[-1]
        if not is_taken_as_exact or self._wants_mesh_error is False or not estimate.converged or misfit < NOISY_MISFIT:
            return []
        return [
            f"The training levels off at a misfit of {100 * misfit:.2g} %, so the data seem to be noisy. State their "
            "noise, or set mesh_error. Otherwise the network takes the error of the mesh for a property of the rock."
        ]

    def _has_noisy_data(self) -> bool:
        sets = [part for item in self._experiments for part in sets_of(item)]
        return not self._search.weights.estimated.all() or are_noisy(sets)

    def _resume(self, checkpoint: Checkpoint, saved: Content) -> None:
        arrays, progress = saved
        self._search.resume(arrays, progress)
        self._search.objective.evaluate(arrays["point"])
        self._update_steps()
        # Steps that chose themselves may have been others.
        slack = 10 * max((control.tolerance for control in self._step_controls()), default=0.0)
        checkpoint.check_same(arrays, self._search.signature(), slack)

    def _search_for_best(
        self, optimizer: str, limit: int, starts: int, report_on: Callable[[Search], None]
    ) -> tuple[Stop, list[np.ndarray]]:
        """Why the search ended; and, with several starts, where each did."""
        search = self._search
        report = partial(report_on, search)
        stop = search.run(optimizer, limit, report)
        for _ in range(MAX_NEW_STEPS):
            if not self._update_steps():
                break
            stop = search.run(optimizer, limit, report)
        # A network would fit the errors, so there their covariance is estimated only where the user asks.
        is_default = not self._training.laws and not self._only_widens
        stop = search.refit_with_errors(stop, is_default)
        if starts == 1:
            return stop, []
        minima = [search.monitor.point, *search.other_minima(starts - 1, limit, report)]
        losses = [search.objective.attempt(point) for point in minima]
        if not search.monitor.is_small(losses[0] - min(losses), 0.1):
            # The noise covariance was estimated for a worse fit.
            search.weights.state = []
            search.monitor.point = minima[int(np.argmin(losses))]
            search.objective.evaluate(search.monitor.point)
            self._update_steps()
            stop = search.run(optimizer, limit + len(search.monitor.history), report)
            stop = search.refit_with_errors(stop, is_default)
        return stop, minima

    def _step_controls(self) -> list[StepControl | Condensation]:
        """What is chosen anew for the best fit: steps that have a tolerance, and condensed covers."""
        found = [getattr(item, "_step_control", None) for item in self._owners_of_steps]
        found += [item._condensation for item in self._simulations if hasattr(item, "model")]
        return [control for control in found if control]

    def _update_steps(self) -> bool:
        """Let steps that have a tolerance suit the values of the last evaluation. Says whether any changed."""
        comm = self._experiments[0].comm
        has_changed = together(comm, lambda: sum(control.update() for control in self._step_controls()))
        if comm is not None:
            has_changed = comm.allreduce(has_changed)
        if has_changed:
            self._search.objective.point = None
        return bool(has_changed)

    def _find_copies(self, experiments: Sequence[Experiment], unknowns: Sequence[Target]) -> list[Copies]:
        """For each experiment, its copies of the unknowns that were named by a key."""
        if len(experiments) == 1:
            return [Copies([], [], {}, [])]
        scaling = Scaling(unknowns, self._named)
        targets = [item.target if isinstance(item, Unknown) else item for item in unknowns]
        keys = [target for target in targets if isinstance(target, str)]
        shared = [item for item in scaling.variables if any(selects(key, item.key) for key in keys)]
        found = []
        for simulation, experiment in zip(self._simulations, experiments, strict=True):
            # A parameter that is an unknown itself is no copy of another.
            own = experiment.parameters
            others = {key: parameter for key, parameter in own.items() if parameter not in set(scaling.parameters)}
            found.append(
                Copies(shared, self._laws, others, experiment.ranges, getattr(simulation, "_own_settings", {}))
            )
        return found

    def _new_search(self, unknowns: Sequence[Target], keeps_equal_fits: bool = False) -> Search:
        scaling = Scaling(unknowns, self._named | (self._mesh_error.factors if self._mesh_error.is_on else {}))
        return Search(scaling, self._experiments, self._noise, self._mesh_error, keeps_equal_fits)

    def _fit_simple_parts(self, report: Callable[[Search], None]) -> None:
        """Give a network a good start: fit the other unknowns without it, and then with its skip connection."""

        def fit_without(frozen: set[torch.Tensor]) -> None:
            free = [unknown for unknown in self._unknowns if unknown.target not in frozen]
            if free:
                search = self._new_search(free)
                search.follows_evidence = False
                try:
                    search.run("auto", STARTING_ITERATIONS, lambda: report(search))
                except Interrupted:
                    assign(search.scaling.parameters, search.scaling(search.monitor.point))
                    raise
                self._mesh_error.refresh()

        self._mesh_error.refresh()
        fit_without(self._training.weights)
        self._training.scale()
        if self._training.skip_connections:
            fit_without(self._training.weights - self._training.skip_connections)


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _cutoff_times(
    validation_after: float | list[float | None] | tuple[float | None, ...] | None,
    count: int,
    ensemble: Ensemble | None,
) -> list[float | None]:
    """The end of the fitted span for each experiment of all groups, of which this one has `count`."""
    own = list(validation_after) if isinstance(validation_after, list | tuple) else [validation_after] * count
    if len(own) != count:
        raise InputError(f"validation_after has {len(own)} times for {count} experiments. Give one, or one for each.")
    if not ensemble:
        return own
    return [cutoff for group in ensemble.ensemble_comm.allgather(own) for cutoff in group]


def _named_parameters(experiments: Sequence[Experiment]) -> dict[str, torch.Tensor]:
    """A parameter that a later experiment does not share with an earlier one carries that experiment's number."""
    named: dict[str, torch.Tensor] = {}
    for number, experiment in enumerate(experiments):
        for key, parameter in experiment.parameters.items():
            if key not in named:
                named[key] = parameter
            elif named[key] is not parameter:
                named[f"experiments.{number}.{key}"] = parameter
    return named
