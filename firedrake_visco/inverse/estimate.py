"""The result of an inversion."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from firedrake_visco.common.autograd import assign
from firedrake_visco.common.runtime.notices import collecting_warnings
from firedrake_visco.errors import InputError, suggest
from firedrake_visco.files.data.observations import Observations
from firedrake_visco.inverse.band import Band, band_of
from firedrake_visco.inverse.explanation import Explanation, Span
from firedrake_visco.inverse.forecasting import Matches, check_forecast, copies_for_forecast
from firedrake_visco.inverse.held_values import HeldValues
from firedrake_visco.inverse.objective.experiment import Experiment
from firedrake_visco.inverse.objective.mesh_error import Corrected, MeshError
from firedrake_visco.inverse.objective.sharing import Copies, Synchronized
from firedrake_visco.inverse.objective.unknowns import Scaling, Variable
from firedrake_visco.inverse.uncertainty.posterior import Posterior
from firedrake_visco.models.materials.learned import Learned
from firedrake_visco.models.materials.properties import Property

if TYPE_CHECKING:
    from firedrake_visco.inverse.formula import Formula
    from firedrake_visco.models.recording.simulation import Simulation
    from firedrake_visco.models.recording.storage_log import Tables

MAX_FORECAST_DIRECTIONS = 200
# Beyond those, so many give the deviations of a map of predictions within about a tenth.
MAP_DIRECTIONS = 40


class NotConverged(str):
    """The warning that a search stopped early, which a report shows apart from the others."""


class Fit(NamedTuple):
    """One experiment's data, the best fit to them, and the standard deviation that each was given.

    Attributes:
        observed: The data, as `Observations`.
        predicted: The model's value for each of them in SI, with its gauge's offset and other terms, as
            (observations,).
        sigma: The standard deviation of each in SI, as (observations,): its white noise, as stated or as estimated. In
            an estimate's `held_out` it is that of observed less predicted, and NaN where the noise is not known.
    """

    observed: Observations
    predicted: np.ndarray
    sigma: np.ndarray


class Motion(NamedTuple):
    """One experiment's data without the gauges' arbitrary zeros: a gauge with an offset counts from its first reading.

    Attributes:
        fitted, later: The fit, and the held-out data with their prediction.
        line: A straight line's values at the fitted data, and then at the later ones.
        recent_line: At the later data, those of a line through the recent data alone. It is NaN where the forecast
            does not follow the recent data either.
    """

    fitted: Fit
    later: Fit
    line: np.ndarray
    recent_line: np.ndarray


class Finding(NamedTuple):
    """One unknown, as flat arrays in SI. What is not determined has NaN for its deviation and its interval."""

    variable: Variable
    values: np.ndarray
    deviations: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass
class Estimate:
    """The result of an inversion, as `InverseProblem.solve` returns it.

    It keeps the values of its fit. Its files and forecasts use them, whatever the parameters hold by then.

    Attributes:
        values: Each unknown by its key, in SI and shaped like its guess.
        standard_deviations: By key, in SI and shaped like the guess. `None` where a deviation is not determined.
        intervals: By key, the lower and the upper end of the 95 % interval, each shaped like the guess.
        has_uncertainty: Whether there are deviations, correlations and bands.
        fits: For each experiment, a fit with `observed`, `predicted` and `sigma`. The prediction includes the offsets.
        held_out: With `validation_after`, a fit for each experiment's later data. Its `sigma` is the standard
            deviation of observed less predicted.
        converged, reason: Whether the optimizer finished, and why it stopped.
        warnings: What a reader must know before using the numbers, the gravest first.
        offsets: For each gauge with an unknown zero, a dict with its `"experiment"`, counted from 0; its `"quantity"`
            and `"position"`; `"station"`, `"to"` and `"direction"` where it has them; and the offset's `"value"` and
            `"standard_deviation"` in SI. The gauge reads the model's value plus its offset.
        terms: The other terms that are not the rock's, in dicts of the same kind. `"term"` is `"stretch"` with its
            `"name"`; `"step"` with its `"time"`; `"yearly cosine"`, `"yearly sine"`, `"half-yearly cosine"` or
            `"half-yearly sine"`, of the time since zero; `"regional rate"`, per second; or `"ramps"`, whose value is
            their root mean square. The last two belong to a quantity, or to its `"track"`.
        errors: For each data set whose errors are correlated, a dict with its `"experiment"`, `"quantity"` and
            `"track"`, and the size of each part in SI under its name in `Errors`.
        log_evidence: The logarithm of the likelihood of the data over the priors, for `compare`. It is `None` without
            uncertainty, and beyond 200 unknowns.
        rivals: With several starts, the values by key of each other answer that fits about as well.
        validation: For each held-out quantity, the `"count"` of its values; `"fit_rms"`, `"forecast_rms"` and
            `"line_rms"`, the errors of the fit, of the forecast and of a straight line, in SI; and the
            `"share_in_band"`, from 0 to 1, of the values within the 95 % band. Where the forecast goes on from the
            latest data, `"recent_line_rms"` is the error of a line through the recent data alone.
        prior_spreads: For each key with a prior, its spread, as given or as chosen.
        optimizer: The name of the method that was used.
        iterations, evaluations: The number of its accepted steps, and of its forward runs.
        history: The misfit at the guess and after each iteration, as a share of the data's root mean square.
        seconds: The time that the inversion took.
    """

    converged: bool
    reason: str
    optimizer: str
    evaluations: int
    history: list[float]
    seconds: float
    warnings: list[str]
    fits: list[Fit]
    prior_spreads: dict[str, float]
    _findings: list[Finding] = field(repr=False)
    _simulations: Sequence[Any] = field(repr=False)
    # The unknowns, and the best fit in their scaled terms.
    _scaling: Scaling = field(repr=False)
    _point: np.ndarray = field(repr=False)
    # (directions, values): the posterior's factor, in the parameters' own units.
    _spread: np.ndarray | None = field(repr=False)
    _posterior: Posterior | None = field(default=None, repr=False)
    # Whether the fit itself gave any of `warnings`. Forecasts add theirs later.
    _fit_has_warnings: bool = field(default=False, repr=False)
    # What all the simulations' parameters held at the fit.
    _held: HeldValues = field(default_factory=lambda: HeldValues([], []), repr=False)
    _explanations: Sequence[Explanation] = field(default=(), repr=False)
    # For each experiment, its fit and its held-out data as motion, without the gauges' zeros.
    _motions: Sequence[Motion] = field(default=(), repr=False)
    # What was logged while its case read the data.
    _notices: Sequence[str] = field(default=(), repr=False)
    # For each of the simulations, its parameters that follow the unknowns.
    _copies: Sequence[Copies] = field(default=(), repr=False)
    # Each forecast of two fluids, with the tables of its store.
    _stores: list[tuple[Observations, Tables]] = field(default_factory=list, repr=False)
    _mesh_error: MeshError | None = field(default=None, repr=False)
    _formula: Formula | None = field(default=None, repr=False)
    _is_robust: bool = field(default=False, repr=False)
    offsets: list[dict[str, Any]] = field(default_factory=list)
    terms: list[dict[str, Any]] = field(default_factory=list)
    errors: list[dict[str, Any]] = field(default_factory=list)
    log_evidence: float | None = None
    rivals: list[dict[str, Any]] = field(default_factory=list)
    held_out: list[Fit] = field(default_factory=list)
    validation: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def iterations(self) -> int:
        """The number of steps that the optimizer accepted."""
        return len(self.history) - 1

    @property
    def has_uncertainty(self) -> bool:
        """Whether there are standard deviations, and so correlations and bands."""
        return self._spread is not None

    @property
    def values(self) -> dict[str, Any]:
        """Each unknown by its key, in SI and shaped like its guess."""
        return self._by_key("values")

    @property
    def standard_deviations(self) -> dict[str, Any]:
        """By key, in SI and shaped like the guess. None stands where the data do not determine a value."""
        return self._by_key("deviations")

    @property
    def intervals(self) -> dict[str, tuple[Any, Any]]:
        """By key, the two ends of the 95 % interval, each in SI and shaped like the guess."""
        low = self._by_key("low")
        high = self._by_key("high")
        return {key: (low[key], high[key]) for key in low}

    def correlations(self) -> tuple[list[str], np.ndarray]:
        """How the errors of the unknowns go together. It needs `has_uncertainty`.

        Returns:
            The name of each unknown number, and their correlation matrix as (numbers, numbers).
        """
        if self._spread is None:
            raise InputError("This estimate has no uncertainty. Solve with uncertainty=True.")
        free = np.concatenate([finding.variable.free for finding in self._findings])
        names = np.concatenate([finding.variable.labels() for finding in self._findings])
        return names[free].tolist(), correlation_matrix(self._spread[:, free])

    def fluidity(self, stress: ArrayLike, law: str = "material") -> Band:
        """A trained law's fluidity 1 / η, with its band. It is that of rock which has just been loaded from rest.

        Args:
            stress: In Pa: von Mises stresses in simple shear, as (stresses,); or (stresses, 6) tensor components, as a
                snapshot has them.
            law: The law's key, such as "materials.salt".

        Returns:
            A band, with `values`, `low`, `high` and `is_informed`. A law that follows the temperature is taken at its
            reference temperature.
        """
        first = self._simulations[0]
        laws = first.model.laws if hasattr(first, "model") else {"material": first.material}
        trained = {key: item for key, item in laws.items() if item in self._held.laws and item.trained_on}
        if law not in trained:
            raise InputError(f'There is no trained law under "{law}". {suggest(law, trained)}')
        return self._band(trained[law], stress)

    def _band(self, law: Learned, stress: ArrayLike) -> Band:
        with self._held.restored():
            return band_of(law, stress, [finding.variable.parameter for finding in self._findings], self._spread)

    def forecast(self, simulation: Simulation, *, errors: bool = True) -> Observations:
        """Run another simulation with the estimates, and say what its sensors will read.

        A sensor at the place of a gauge of any experiment is that gauge, and has its offset and other terms. In a run
        with the same past it also goes on from that gauge's latest data. The run's warnings join the estimate's.

        Args:
            simulation: A `Simulation` with sensors. Its parameters take the estimates of the same keys, region by
                region. It keeps a load that differs from the unknown's guess, since that is another scenario.
            errors: Whether to count the gauges' terms, the noise, and the errors of the model and of its mesh, as the
                data have shown them.
                Without them the values are the model's, and the band is that of the estimates alone.

        Returns:
            `Observations` of every sensor at every time, in SI. With uncertainty, `sigma` is the band: the standard
            deviation of a future reading less this forecast.
        """
        variables = [finding.variable for finding in self._findings]
        parameters = [variable.parameter for variable in variables]
        check_forecast(variables, simulation)
        with collecting_warnings() as warnings:
            copies = self._hand_to(simulation)
            result = simulation.run()
        # What the fit's simulations have said already is not the forecast's own.
        known = {warning for item in self._simulations for warning in getattr(item, "_warnings", ())}
        known.update(simulation.model.mesh._warnings)
        warnings += [warning for warning in result.warnings if warning not in known]
        sensors = replace(result.sensors, source="forecast")
        matches = Matches(sensors, self._explanations if errors else (), simulation.model.mesh.bounds)
        future = Span(sensors, sensors.values, np.zeros((len(sensors), 0)))
        mesh_error = self._mesh_error if errors else None
        if self._spread is not None or matches.has_references or mesh_error:
            experiment: Experiment = simulation.experiment(matches.as_gauges)
            if mesh_error:
                experiment = corrected = Corrected(experiment, simulation, mesh_error)
                corrected.refresh()
                warnings += corrected.obstacles
                future = replace(future, widening=mesh_error.widening(corrected.changes))
            future = replace(future, model=experiment.predict())
        if self._spread is not None:
            changes = Synchronized(experiment, copies).tangent(parameters, forecast_directions(self._spread))
            future = replace(future, changes=changes.T)
        prediction = matches.predict(future)
        prediction = prediction._replace(sigma=np.hypot(prediction.sigma, future.widening))
        if _has_longer_steps(simulation, self._simulations):
            warnings += matches.changed_past(future.model, prediction.sigma)
        warnings = [f"In the forecast: {warning}" for warning in warnings]
        if self.has_uncertainty and self._fit_has_warnings:
            warnings.append("The forecast's band rests on the same fit, so it may be too narrow as well.")
        if self.has_uncertainty and errors:
            warnings += [
                f"No data show the errors of {quantity}, so its forecast's band is that of the estimates alone."
                for quantity in matches.unobserved
            ]
        self.warnings += [warning for warning in dict.fromkeys(warnings) if warning not in self.warnings]
        found = replace(sensors, values=prediction.readings, sigma=prediction.sigma if self.has_uncertainty else None)
        if result.storage:
            self._stores.append((found, result.storage))
        return found

    def _hand_to(self, simulation: Simulation) -> Copies:
        """Give the estimates to the unknowns, and to another simulation's parameters that follow them."""
        variables = [finding.variable for finding in self._findings]
        values = np.concatenate([finding.values for finding in self._findings])
        assign([variable.parameter for variable in variables], values)
        for law, state in self._held.laws.items():
            law.training_state = state
        copies = copies_for_forecast(variables, self._held.laws, simulation)
        copies.synchronize()
        return copies

    def _deviations(self, simulation: Simulation, observations: Observations) -> np.ndarray:
        """How far the estimates' uncertainty moves what one of the fit's own simulations predicts."""
        assert self._spread is not None
        experiment = simulation.experiment(observations)
        experiment.predict()
        copies = self._copies[self._simulations.index(simulation)]
        parameters = [finding.variable.parameter for finding in self._findings]
        directions = forecast_directions(self._spread, MAP_DIRECTIONS)
        return np.linalg.norm(Synchronized(experiment, copies).tangent(parameters, directions), axis=0)

    def _by_key(self, name: str) -> dict[str, Any]:
        return {item.variable.key: _arranged(item.variable.parameter, getattr(item, name)) for item in self._findings}


def _has_longer_steps(future: Simulation, fitted: Sequence[Any]) -> bool:
    """Whether the future takes clearly fewer steps than the fitted simulations do, over the time that they share."""
    runs = [item.times for item in fitted if hasattr(item, "model")]
    return future._step_control is None and any(
        1.5 * (future.times <= times[-1]).sum() < (times <= future.times[-1]).sum() for times in runs
    )


def forecast_directions(factor: np.ndarray, samples: int = MAX_FORECAST_DIRECTIONS) -> np.ndarray:
    """Few enough of the posterior factor's (directions, values) for one tangent sweep, with the same covariance."""
    # Beyond that many, the directions are random samples, and a part of them stands for all.
    chosen = factor[:samples] if len(factor) > MAX_FORECAST_DIRECTIONS else factor
    return chosen * np.sqrt(len(factor) / len(chosen))


def correlation_matrix(factor: np.ndarray) -> np.ndarray:
    """(values, values), from the posterior's factor as (directions, values)."""
    deviations = np.linalg.norm(factor, axis=0)
    return factor.T @ factor / np.outer(deviations, deviations)


def findings(
    scaling: Scaling, point: np.ndarray, posterior: Posterior | None, quantile: float
) -> tuple[list[Finding], np.ndarray | None]:
    """Each unknown, with `quantile` standard deviations to each side; and the posterior's factor in SI."""
    undetermined = np.ones(scaling.size, dtype=bool)
    half_width = np.zeros(scaling.size)
    if posterior is not None:
        undetermined = posterior.undetermined
        # The limit keeps the exponential from overflowing.
        half_width = quantile * np.minimum(np.linalg.norm(posterior.factor, axis=1), 30)
    # An interval is symmetric in the scaled unknowns, so that of a positive value stays positive.
    low = scaling(np.clip(point - half_width, scaling.lower, scaling.upper))
    high = scaling(np.clip(point + half_width, scaling.lower, scaling.upper))
    # This comes last, since the scaling is linearized where it was last called.
    values = scaling(point)
    factor = None if posterior is None else scaling.jvp(posterior.factor.T)
    deviations = np.zeros_like(values) if factor is None else np.linalg.norm(factor, axis=0)

    found = []
    start = 0
    for variable, part in zip(scaling.variables, scaling.slices, strict=True):
        own = slice(start, start + variable.parameter.numel())
        start = own.stop
        if variable.kind == "matrix":
            # Each entry depends on all the matrix's scaled unknowns, so its interval is the linearized one.
            low[own] = values[own] - quantile * deviations[own]
            high[own] = values[own] + quantile * deviations[own]
        missing = own.start + variable.numbers_of(undetermined[part])
        for numbers in (deviations, low, high):
            numbers[missing] = np.nan
        found.append(Finding(variable, values[own], deviations[own], low[own], high[own]))
    return found, factor


def _arranged(parameter: Tensor, numbers: np.ndarray) -> object:
    """Flat `numbers` as plain ones in the shape of `parameter`, with None for NaN."""
    plain = np.where(np.isnan(numbers), np.array(None), numbers)
    if isinstance(parameter, Property):
        return parameter.arrange(plain)
    return plain.reshape(parameter.shape).tolist()
