"""Decides whether a simulation's cover is condensed, and for which of its sensors."""

import logging
from collections.abc import Iterable
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor
from torch.nn import Module

from firedrake_visco.common.autograd import flatten
from firedrake_visco.common.runtime.machine import memory_of
from firedrake_visco.errors import InputError, SolverError
from firedrake_visco.models.materials.elastic import Anisotropic, Elastic
from firedrake_visco.models.model import Model
from firedrake_visco.models.pressure import GivenPressure
from firedrake_visco.models.recording.probe import Probe
from firedrake_visco.models.rock.solid import Solid
from firedrake_visco.models.solvers import recipes
from firedrake_visco.models.stepping.condensed.cover import Cover
from firedrake_visco.models.stepping.condensed.loop import CondensedLoop
from firedrake_visco.models.stepping.condensed.reservoir import Reservoir
from firedrake_visco.models.stepping.condensed.sources import patch_count, source_loads
from firedrake_visco.models.stepping.loop import TimeLoop
from firedrake_visco.models.stepping.step import Ends

logger = logging.getLogger("firedrake_visco")

# With fewer degrees of freedom, a step on the whole mesh is quick enough.
MIN_SIZE = 20_000
# With fewer steps, a single run is over before the condensation would be.
MIN_STEPS = 20
# What the cover's motions may take, with every rank's factorization of the reservoir.
MEMORY_SHARE = 0.3
# Shares of the ground's greatest motion: the error that is aimed for, and the one that gets a warning.
TOLERANCE = 0.005
LARGEST_ERROR = 0.01
# It is checked again once a value has changed by this share.
LARGEST_MOVE = 0.25
MAX_ENRICHMENTS = 4
OWN_TERMS = {"pore pressure", "initial stress"}


class Condensation:
    """It is made when first needed. Like steps with a tolerance, it is brought up to date between searches.

    Args:
        loop: The whole model's.
        steps_choose_themselves: Whether its times may change.
    """

    def __init__(self, loop: TimeLoop, steps_choose_themselves: bool) -> None:
        self._whole = loop
        self._model = model = loop.model
        self._is_asked_for = loop.solver.condense
        self._loop: CondensedLoop | None = None
        self._routes = WeakKeyDictionary[Probe, TimeLoop]()
        # The values of all parameters when it was last checked.
        self._checked_values = np.zeros(0)
        obstacle = "time.tolerance chooses the steps" if steps_choose_themselves else _obstacle(model, loop.solver)
        if obstacle and self._is_asked_for:
            raise InputError(f"solver.condense: the cover cannot be condensed, as {obstacle}.")
        is_open = self._is_asked_for is None
        self._is_allowed = not obstacle and (self._is_worthwhile() if is_open else bool(self._is_asked_for))
        self._is_due = bool(self._is_asked_for) or len(loop.intervals) >= MIN_STEPS
        if self._is_allowed:
            of_cover = {value for law in _cover_laws(model).values() for value in law.parameters()}
            parameters = model.inputs.parameters
            self._of_cover = {key: value for key, value in parameters.items() if value in of_cover}
            self._cover_values = flatten(self._of_cover.values())

    @property
    def tolerance(self) -> float:
        """By what share its results may depend on the runs before."""
        return TOLERANCE if self._is_allowed and self._is_due else 0.0

    @property
    def has_memory(self) -> bool:
        """Whether any law's stress depends on the steps before."""
        return not all(_is_elastic(law) for law in self._model.laws.values())

    @property
    def known_laws(self) -> list[str]:
        """The keys of the laws that must not be unknowns, if it is to be used."""
        return list(_cover_laws(self._model)) if self._is_allowed else []

    def expect(self, keys: Iterable[str]) -> None:
        """Many runs are to come, with these unknowns."""
        if self._is_allowed:
            self._is_due = True
            self.can_follow(self._of_cover[own] for key in keys for own in self._of_cover if key.endswith(own))

    def can_follow(self, parameters: Iterable[Tensor]) -> bool:
        """Whether it has derivatives by all of these. If any is the cover's it has not, and is given up for good."""
        varied = set(parameters)
        keys = [key for key, value in self._of_cover.items() if value in varied] if self._is_allowed else []
        if keys and self._is_asked_for:
            raise InputError(f"solver.condense: the cover cannot be condensed, as its {keys[0]} is an unknown.")
        if keys:
            self._is_allowed = False
            self._forget()
        return self._is_allowed

    def loop_for(self, probe: Probe | None) -> TimeLoop:
        """The cheapest loop that shows all that the `probe` reads. It is the same object for as long as it holds."""
        if not (self._is_allowed and self._is_due):
            return self._whole
        self._check_cover()
        if probe is None:
            return self._condensed()
        if probe not in self._routes:
            self._routes[probe] = self._route(probe)
        return self._routes[probe]

    def update(self) -> bool:
        """Let it suit the parameters' current values, if it has been made. Says whether it has changed.

        A few long steps are checked on the whole mesh. While they miss, the cover gains the motions found there.
        """
        if self._loop is None:
            return False
        self._check_cover()
        values = flatten(self._model.inputs.parameters.values())
        if self._loop is None or np.allclose(values, self._checked_values, rtol=LARGEST_MOVE, atol=0):
            return self._loop is None
        self._checked_values = values
        first = self._loop
        numbers = first.telling_times()
        for _ in range(MAX_ENRICHMENTS):
            step = self._loop.step
            try:
                fields = self._loop.rehearsal(numbers)
            except SolverError:
                # The run itself has shorter steps, and is checked too.
                break
            motions, loads = step.cover.balanced(fields)
            error, peak = step.cover.ground_error(fields, motions)
            if error <= TOLERANCE * peak:
                break
            self._routes.clear()
            self._loop = CondensedLoop(self._whole, step.reservoir, step.cover.enriched(motions, loads))
        return self._loop is not first

    def _check_cover(self) -> None:
        """Start again if the cover's own values have changed."""
        cover_values = flatten(self._of_cover.values())
        if not np.array_equal(cover_values, self._cover_values):
            self._cover_values = cover_values
            self._forget()

    def _forget(self) -> None:
        self._loop = None
        self._routes.clear()

    def _route(self, probe: Probe) -> TimeLoop:
        everything = np.arange(self._model.slices["displacement"].stop)
        if not self._is_enough(everything, probe):
            if self._is_asked_for:
                raise InputError("solver.condense: the cover cannot be condensed, as a sensor reads the stress in it.")
            return self._whole
        loop = self._condensed()
        sampled = np.union1d(loop.step.reservoir.owned, probe.entries_sampled())
        return loop.watching(sampled if self._is_enough(sampled, probe) else everything)

    def _condensed(self) -> CondensedLoop:
        if self._loop is None:
            logger.info("Condensing the rock around the reservoir")
            whole = self._whole
            reservoir = Reservoir(self._model, self._model.mesh.regions["reservoir"])
            with whole.stepping():
                loads, pressures = source_loads(self._model, reservoir, whole.step.inputs, whole.intervals)
                cover = Cover(whole.step, reservoir, whole.intervals[0], loads, pressures)
            self._loop = CondensedLoop(whole, reservoir, cover)
            # The cover is exact for the elastic rock that it was made with.
            values = flatten(self._model.inputs.parameters.values())
            self._checked_values = np.full_like(values, np.nan) if self.has_memory else values
            self.update()
        return self._loop

    def _is_worthwhile(self) -> bool:
        mesh = self._model.mesh
        solver = self._whole.solver
        size = self._model.space.dim()
        is_open = solver.method == "auto" and not solver.overrides()
        own_size = int(size * mesh.regions["reservoir"].mean())
        needed = 8 * size * patch_count(mesh) + mesh.comm.size * recipes.factor_bytes(own_size, mesh.dimension)
        return is_open and size > MIN_SIZE and needed < MEMORY_SHARE * memory_of(mesh.comm)

    def _is_enough(self, entries: np.ndarray, probe: Probe) -> bool:
        """Whether it reads only these owned degrees of freedom, and the laws only in the reservoir. All else is NaN."""
        model = self._model
        assert model.operator is not None
        law = model.operator.law
        is_within = model.mesh.regions["reservoir"][model.mesh.cell_numbers[model.gauss().cells]]
        at_points = np.where(is_within, 1.0, np.nan)[:, None]
        material = np.broadcast_to(at_points, (law.count, law.state_size))
        stress = at_points * np.arange(1, law.components + 1)
        fields = np.full(model.slices["displacement"].stop, np.nan)
        fields[entries] = 0
        readings = np.zeros(probe.size)
        with self._whole.stepping():
            probe.read(self._whole.intervals[0], Ends(fields, material, stress), readings)
        return not model.mesh.comm.allreduce(int(np.isnan(readings).any()))


def accuracy_warnings(loop: TimeLoop) -> list[str]:
    """After a run, a warning if the whole model has shown its condensed cover to be too coarse."""
    if not isinstance(loop, CondensedLoop) or not loop.checks:
        return []
    error, motion = np.max(loop.checks, axis=0)
    loop.checks.clear()
    if error <= LARGEST_ERROR * motion:
        return []
    return [
        f"With the cover condensed, the ground's motion errs by {100 * error / motion:.2g} % of its peak. "
        "Set solver.condense = false to solve the whole mesh in every step."
    ]


def _obstacle(model: Model, solver: recipes.Solver) -> str | None:
    """Why the cover cannot be condensed, as the end of a sentence."""
    if model.mesh.coupling is None:
        return "the mesh is not one around a reservoir"
    if type(model) is not Solid or len(model.fields) > 1:
        return "the model solves for more than the static displacement"
    if not solver.compiled or solver.device != "cpu":
        return "that needs the compiled route on the CPU"
    if model.pore_pressure is None:
        return "the reservoir has no pressure"
    if model.own_terms or model.terms.keys() - OWN_TERMS:
        return "the reservoir's pressure is not the only load"
    if model.constraints.moves() or model.constraints.frames is not None:
        return "a support moves, or is inclined"
    outside = ~model.mesh.regions["reservoir"]
    (given,) = (part for part in model.parts if isinstance(part, GivenPressure))
    for name in given.pressures or ():
        if model.mesh.regions[name][outside].any():
            return f'the pressure in "{name}" acts outside the reservoir'
    for key, law in _cover_laws(model).items():
        if not _is_elastic(law):
            return f"the law under {key} is not elastic, and acts outside the reservoir"
    return None


def _cover_laws(model: Model) -> dict[str, Module]:
    """The laws that act outside the reservoir, by their keys."""
    assert model.operator is not None
    mesh = model.mesh
    is_outside = ~mesh.regions["reservoir"][mesh.cell_numbers[model.gauss().cells]]
    return {
        key: law.material
        for key, law, points in model.operator.parts
        if mesh.comm.allreduce(int(is_outside[points].any()))
    }


def _is_elastic(law: object) -> bool:
    return type(law) in (Elastic, Anisotropic)
