"""Which quantities a run reports, and where."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from firedrake_visco.common.observables import FAULT_STRESS, Sampling
from firedrake_visco.errors import InputError, suggest
from firedrake_visco.files.data.observations.data import Observations, join_observations
from firedrake_visco.models.model import Model
from firedrake_visco.models.recording.faults.faults import NO_FAULTS


class Sensors:
    """Instruments that report at every time of a run.

    Args:
        at: A boundary's name, for its vertices; (sensors, dimension) points in m; or a point for each station's name.
            The quantities of wells need none, and are reported for every well. Likewise the stress on faults is
            reported at all their points; with `at`, at the nearest to each sensor.
        quantities: Names such as "head" or "tilt_x". By default the model's displacements, pressure and saturation.
            "cavity_volume" is that behind the boundary `at`.
        to: For "shortening" and "fibre_strain", each sensor's other end.

    Example:
        An extensometer from the ground to a depth of 60 m:

        >>> extensometer = fv.Sensors({"E1": [100.0]}, ["shortening"], to=[40.0])
        >>> rock = fv.Maxwell(young_modulus=10e9, poisson_ratio=0.25, viscosity=1e18)
        >>> boundaries = {"bottom": fv.Fixed(), "top": fv.NormalPressure(1e6)}
        >>> model = fv.Solid(fv.grid([100.0], [4], geometry="column"), rock, boundaries=boundaries)
        >>> fv.Simulation(model, [0, 1], extensometer).run().sensors.values.round(6)
        array([0.   , 0.005])
    """

    def __init__(
        self,
        at: str | ArrayLike | Mapping[str, ArrayLike] | None = None,
        quantities: Sequence[str] | None = None,
        *,
        to: ArrayLike | None = None,
    ) -> None:
        self.at = at
        self.quantities = [quantities] if isinstance(quantities, str) else quantities
        self.to = to

    def gauges(self, model: Model, on_faults: np.ndarray | None = None) -> list[Observations]:
        """One entry for each number that they report at one time. `on_faults` has the faults' points."""
        known = model.observables
        defaults = [name for name, item in known.items() if item.by_default]
        wanted = list(dict.fromkeys(self.quantities or defaults))
        for name in wanted:
            if name not in known:
                raise InputError(f'sensors: this model does not compute "{name}". {suggest(name, known)}')
        if self.to is not None and not any(known[name].has_two_ends for name in wanted):
            raise InputError('sensors: "to" is the other end of a gauge such as "shortening". Add that to quantities.')
        at_points = [name for name in wanted if known[name].signal.is_at_points]
        if self.at is None and at_points == [FAULT_STRESS]:
            if on_faults is None:
                raise InputError(f"sensors: {NO_FAULTS}")
            parts = [_gauges(on_faults, at_points, None)]
        else:
            parts = [self._at_points(model, at_points)] if at_points else []
        for name in wanted:
            if known[name].signal.sampling is Sampling.BOUNDARY_TOTAL:
                if not isinstance(self.at, str):
                    raise InputError(f'sensors: "{name}" belongs to a boundary. Give the name of one.')
                model.mesh.boundary(self.at)
                parts.append(_gauges(model.places[self.at][None], [name], [self.at]))
            elif name not in at_points:
                parts.append(_gauges(np.array([well.ends[0] for well in model.wells.values()]), [name], model.wells))
        return parts

    def _at_points(self, model: Model, quantities: list[str]) -> Observations:
        at: Any = self.at
        if at is None:
            raise InputError(f'sensors: "{quantities[0]}" is measured at points. Give some, or a boundary.')
        names = list(at) if isinstance(at, Mapping) else None
        points = model.mesh.vertices_on(at) if isinstance(at, str) else _points(list(at.values()) if names else at)
        if points.ndim != 2 or points.shape[1] != model.mesh.dimension:
            raise InputError(
                f"sensors: each sensor needs {model.mesh.dimension} coordinates, as {model.mesh.name} has."
            )
        gauges = _gauges(points, quantities, names)
        if self.to is None:
            return gauges
        ends = np.atleast_2d(_points(self.to))
        if ends.shape not in (points.shape, (1, points.shape[1])):
            raise InputError(f'sensors: "to" needs one point, or one for each of the {len(points)} sensors.')
        return replace(gauges, ends=np.broadcast_to(ends, points.shape).repeat(len(quantities), axis=0))


def gauges_of(model: Model, sensors: Any, on_faults: np.ndarray | None = None) -> Observations:
    """One entry for each number that a simulation's `sensors` report at one time."""
    is_several = isinstance(sensors, list | tuple) and all(isinstance(item, Sensors) for item in sensors) and sensors
    listed = sensors if is_several else [sensors if isinstance(sensors, Sensors) else Sensors(sensors)]
    parts = [part for item in listed for part in item.gauges(model, on_faults)]
    return replace(join_observations(parts), source="sensors")


def _gauges(points: np.ndarray, quantities: list[str], names: Any) -> Observations:
    count = len(points) * len(quantities)
    return Observations(
        np.zeros(count),
        points.repeat(len(quantities), axis=0),
        np.tile(np.array(quantities, dtype=str), len(points)),
        np.zeros(count),
        stations=None if names is None else np.array(list(names), dtype=str).repeat(len(quantities)),
    )


def _points(given: Any) -> np.ndarray:
    try:
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError("sensors must be a boundary's name, or points that all have the same coordinates.") from None
