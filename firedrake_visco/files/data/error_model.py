"""What a user says of a data set's errors, and of what it holds besides the rock."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from firedrake_visco.common.constants import YEAR
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.observations.data import Observations, quantity_units, with_noise
from firedrake_visco.files.data.units import difference_in_si

FIT = "fit"
# The parts of an error that are correlated.
PARTS = ("flicker", "autoregressive", "random_walk", "drift", "proportional", "atmosphere")
# The parts that forget their past, and the name of the time in which each does.
CORRELATION_TIMES = {"autoregressive": "correlation_time", "proportional": "proportional_time"}

Size = float | str | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Errors:
    """The errors of a data set, and the terms in it that are not the rock's.

    Each size is a standard deviation in the quantity's SI unit, or a string with a unit, or `"fit"` to have it sized by
    marginal likelihood. The parts add up. If none is given, those of data without a stated noise are all fitted, and
    kept only if they explain the residuals clearly better than white noise does.

    Args:
        white: Independent noise. By default the observations' own `sigma`, which `"fit"` multiplies by a factor.
        flicker: What each decade of periods adds, from the sampling interval to the record's length.
        autoregressive: Noise whose correlation falls as exp(−lag / `correlation_time`).
        correlation_time: In s. By default it is fitted.
        random_walk: How far it strays in the time `per`.
        drift: The model's own error, whose rate makes a random walk: how far it strays in the time `per`.
        per: In s; by default a year.
        proportional: The error of the model's rate, as a share of that rate. The share wanders, and its correlation
            falls as exp(−lag / `proportional_time`). The fit leaves it out; intervals and forecasts allow for it.
        proportional_time: In s. By default it is fitted.
        atmosphere: Noise of one date of a satellite's track, whose correlation falls as exp(−distance / `length`).
        length: In m. By default it is a fifth of the track's extent, and the roughness is fitted.
        correlated: `True` fits all parts also where the noise is stated. `False` keeps the errors independent.
        steps: Times in s at which every gauge jumps by an unknown amount, as at an earthquake or a new antenna.
        seasonal: Whether every gauge has an unknown yearly and half-yearly wave.
        regional_rate: Whether all gauges of a quantity, or of a track, share an unknown steady rate.
        ramps: Whether each date of a track has an unknown plane.

    Example:
        >>> series = fv.Observations(np.arange(3.0), np.zeros((3, 1)), np.full(3, "uz"), np.zeros(3))
        >>> described = fv.Errors(white="2 mm", random_walk="fit", seasonal=True).attach(series)
        >>> described.sigma.tolist(), described.errors[0].seasonal
        ([0.002, 0.002, 0.002], True)
    """

    white: Size = None
    flicker: Size = None
    autoregressive: Size = None
    correlation_time: float | None = None
    random_walk: Size = None
    drift: Size = None
    per: float = YEAR
    proportional: Size = None
    proportional_time: float | None = None
    atmosphere: Size = None
    length: float | None = None
    correlated: bool | None = None
    steps: Sequence[float] = ()
    seasonal: bool = False
    regional_rate: bool = False
    ramps: bool = False

    def __post_init__(self) -> None:
        for name in (*CORRELATION_TIMES.values(), "per", "length"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | float) and 0 < value < math.inf):
                raise InputError(f"{name} must be a positive number in SI, not {value!r:.40}.")
        if np.ndim(self.steps) != 1 or not all(isinstance(time, int | float | np.number) for time in self.steps):
            raise InputError("steps must be a list of times in s.")
        for part, scale in (CORRELATION_TIMES | {"atmosphere": "length"}).items():
            if getattr(self, scale) is not None and getattr(self, part) is None:
                raise InputError(f'{scale} belongs to {part}. Give that a size, or "fit".')
        if self.correlated is not None and self.named_parts:
            raise InputError(f"correlated is for errors whose parts are not named, but {self.named_parts[0]} is.")

    @property
    def named_parts(self) -> list[str]:
        """The correlated parts that were given."""
        return [name for name in PARTS if getattr(self, name) is not None]

    def attach(self, observations: Observations) -> Observations:
        """Make these the errors of some observations. Each quantity and each track of them is a data set of its own.

        Args:
            observations: `Observations`. Attach the errors of each file before you join them.

        Returns:
            New `Observations`, whose `errors` are these.
        """
        for quantity in np.unique(observations.quantities):
            self.stated_sizes(str(quantity), observations.source)
        if self.white not in (None, FIT):
            observations = with_noise(observations, self.white)
        errors = np.full(len(observations), self, dtype=object)
        for earlier in set(() if observations.errors is None else observations.errors):
            if isinstance(earlier, RelativeErrors):
                # A ramp holds the reference's motion too.
                with_rate = replace(self, regional_rate=self.regional_rate or not self.ramps)
                errors[observations.errors == earlier] = RelativeErrors(**vars(with_rate))
        return replace(observations, errors=errors)

    def stated_sizes(self, quantity: str, source: str) -> dict[str, float]:
        """The parts that have a size, in SI."""
        sizes = {}
        for name in self.named_parts:
            if getattr(self, name) != FIT:
                unit = "" if name == "proportional" else quantity_units().get(quantity, "")
                try:
                    sizes[name] = difference_in_si(getattr(self, name), unit)
                except InputError as error:
                    raise InputError(f'{source}: the {name} of {quantity}: {error} Or write "fit".') from None
                if not 0 <= sizes[name] < math.inf:
                    raise InputError(f"{source}: the {name} of {quantity} must be zero or positive.")
        return sizes


class RelativeErrors(Errors):
    """Those of a track that is relative to an unknown point. Its regional rate stays when others are attached."""
