"""The result of an inversion."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from firedrake_visco.autograd import assign
from firedrake_visco.data.observations import Observations
from firedrake_visco.errors import InputError
from firedrake_visco.inverse.held_values import HeldValues
from firedrake_visco.materials.properties import Property
from firedrake_visco.objective.sharing import Twins
from firedrake_visco.objective.unknowns import Scaling, Variable
from firedrake_visco.uncertainty.posterior import Posterior

MAX_FORECAST_DIRECTIONS = 200
NOT_CONVERGED = "The inversion did not converge"


class Fit(NamedTuple):
    """One experiment's data, the best fit to them, and the standard deviation that each was given."""

    observed: Observations
    predicted: np.ndarray
    sigma: np.ndarray


class Finding(NamedTuple):
    """One unknown, as flat arrays in SI. What is not determined has NaN for its deviation and its interval."""

    variable: Variable
    values: np.ndarray
    deviations: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass
class Estimate:
    """The parameters are left at the estimate too. Its files and forecasts are the fit's, whatever they hold later.

    Attributes:
        converged, reason: Whether the optimizer finished, and why it stopped.
        evaluations: The number of forward runs.
        history: The misfit at the guess and after each iteration, as a share of the data's root mean square.
        warnings: What a reader must know before using the numbers, the gravest first.
        fits: For each experiment, the data that were fitted. The prediction includes their offsets.
        prior_spreads: By key, the spread of each prior, as given or as chosen.
        offsets: For each gauge with an unknown zero, a dict that names it and has that zero's "value" and
            "standard_deviation" in SI. The gauge reads the model's value plus its offset.
        held_out: With `validation_after`, a fit for each experiment's later data. Its `sigma` is the standard
            deviation of observed less predicted.
        validation: For each held-out quantity, the "count" of its values; "fit_rms", "forecast_rms" and "line_rms",
            the errors of the fit, of the forecast and of a straight line, in SI; and the "share_in_band" at 95 %.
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
    # (directions, values): the posterior's factor, in the parameters' own units.
    _spread: np.ndarray | None = field(repr=False)
    _posterior: Posterior | None = field(default=None, repr=False)
    # What all the simulations' parameters held at the fit.
    _held: HeldValues = field(default_factory=lambda: HeldValues([], []), repr=False)
    offsets: list[dict[str, Any]] = field(default_factory=list)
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
        """Like `values`. None stands where the data do not determine a value."""
        return self._by_key("deviations")

    @property
    def intervals(self) -> dict[str, tuple[Any, Any]]:
        """The two ends of the 95 % interval, each like `values`."""
        low = self._by_key("low")
        high = self._by_key("high")
        return {key: (low[key], high[key]) for key in low}

    def correlations(self) -> tuple[list[str], np.ndarray]:
        """The name of each unknown number, and their correlation matrix."""
        free = np.concatenate([finding.variable.free for finding in self._findings])
        if self._spread is None:
            raise InputError("This estimate has no uncertainty. Solve with uncertainty=True.")
        names = [label for finding in self._findings for label in finding.variable.labels()]
        return np.array(names)[free].tolist(), correlation_matrix(self._spread[:, free])

    def forecast(self, simulation: Any) -> Observations:
        """What the sensors of another `simulation` will show, with the estimates for its parameters of the same keys.

        With uncertainty, `sigma` is its band. The run's warnings join `warnings`.
        """
        variables = [finding.variable for finding in self._findings]
        parameters = [variable.parameter for variable in variables]
        own_laws = simulation._loop.reaches
        twins = Twins(variables, self._held.laws, simulation.parameters, own_laws, simulation._own_keys)
        if not twins and not set(parameters) & set(simulation.parameters.values()):
            raise InputError("The simulation to forecast has none of the unknowns. Give it parameters of their keys.")
        assign(parameters, np.concatenate([finding.values for finding in self._findings]))
        for law, state in self._held.laws.items():
            law.training_state = state
        twins.follow()
        expected = replace((result := simulation.run()).sensors, source="forecast")
        if not len(expected):
            raise InputError("The simulation to forecast has no sensors. Give it some.")
        found = [f"In the forecast: {warning}" for warning in result.warnings]
        if (spread := self._spread) is not None and any(not text.startswith("In the") for text in self.warnings):
            found.append("The forecast's band rests on the same fit, so it may be too narrow as well.")
        self.warnings += [warning for warning in found if warning not in self.warnings]
        if spread is None:
            return expected
        experiment = simulation.experiment(expected)
        experiment.predict()
        changes = experiment.tangent(twins.own(parameters), forecast_directions(spread))
        return replace(expected, sigma=np.linalg.norm(changes, axis=0))

    def _by_key(self, name: str) -> dict[str, Any]:
        return {item.variable.key: _arranged(item.variable.parameter, getattr(item, name)) for item in self._findings}


def forecast_directions(spread: np.ndarray) -> np.ndarray:
    """Few enough of the posterior's (directions, values) for one tangent sweep, with the same covariance."""
    # Beyond that many, the directions are random samples, and a part of them stands for all.
    chosen = spread[:MAX_FORECAST_DIRECTIONS]
    return chosen * np.sqrt(len(spread) / len(chosen))


def correlation_matrix(spread: np.ndarray) -> np.ndarray:
    """From (directions, values) of the posterior's factor."""
    sizes = np.linalg.norm(spread, axis=0)
    return spread.T @ spread / np.outer(sizes, sizes)


def findings(
    scaling: Scaling, point: np.ndarray, posterior: Posterior | None, reach: float
) -> tuple[list[Finding], np.ndarray | None]:
    """Each unknown with an interval of `reach` standard deviations, and the posterior's factor in SI."""
    unknown = np.ones(len(point), dtype=bool) if posterior is None else posterior.undetermined
    scaled = np.zeros(len(point)) if posterior is None else np.linalg.norm(posterior.factor, axis=1)
    # An interval is symmetric in the scaled unknowns, so that of a positive value stays positive.
    ends = [
        scaling(np.clip(point + side * reach * np.minimum(scaled, 30), scaling.lower, scaling.upper))
        for side in (-1, 1)
    ]
    values = scaling(point)
    spread = None if posterior is None else scaling.jvp(posterior.factor.T)
    deviations = np.zeros_like(values) if spread is None else np.linalg.norm(spread, axis=0)
    found = []
    start = 0
    for variable, part in zip(scaling.variables, scaling.slices, strict=True):
        own = slice(start, start := start + variable.parameter.numel())
        numbers = np.array([deviations[own], ends[0][own], ends[1][own]])
        missing = unknown[part]
        if variable.kind == "matrix":
            numbers[1:] = values[own] + reach * np.outer([-1, 1], deviations[own])
            size = variable.guess.shape[-1]
            missing = missing.reshape(-1, size * (size + 1) // 2).any(axis=1).repeat(size**2)
        numbers[:, np.flatnonzero(variable.free)[missing]] = np.nan
        found.append(Finding(variable, values[own], *numbers))
    return found, spread


def _arranged(parameter: Tensor, numbers: np.ndarray) -> Any:
    plain = np.where(np.isnan(numbers), np.array(None), numbers)
    return parameter.arrange(plain) if isinstance(parameter, Property) else plain.reshape(parameter.shape).tolist()
