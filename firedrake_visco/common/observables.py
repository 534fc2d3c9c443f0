"""Everything that can be measured. Models, sensors, noise, files and plots all read this one list.

A `Signal` is a UFL expression of one of a model's variables, and says how it is sampled. An `Observable` is a weighted
sum of a signal's components at one or two places. Nothing here imports Firedrake, so readers of files start quickly.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from firedrake_visco.common.axes import axes_of
from firedrake_visco.errors import InputError

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from firedrake_visco.models.geometry.geometry import Geometry


class Sampling(Enum):
    """How a signal, which varies in space, gives numbers at a place."""

    FIELD = auto()  # a field's own value at a point
    CELL_MEAN = auto()  # the mean over the cell that holds a point
    VERTEX_MEAN = auto()  # for a gradient: its mean over the cells at each vertex, interpolated to a point
    WELL_MEAN = auto()  # the mean over a well's cells
    WELL_TOTAL = auto()  # the integral over a well's cells
    BOUNDARY_TOTAL = auto()  # the integral over a boundary


@dataclass(frozen=True)
class Signal:
    """What a model computes for its sensors.

    Attributes:
        variable: The name under which a model offers what the signal is made from.
        sampling: Where it is taken.
        expression: From that variable and the model's geometry to UFL.
        is_potential: Whether it drives a flow, and so falls off as a logarithm around a well.
        holds_over_step: Whether it is a step's mean, and so must not be interpolated between steps.
    """

    variable: str
    sampling: Sampling
    expression: Callable[["Expr", "Geometry"], "Expr"] = lambda variable, geometry: variable
    is_potential: bool = False
    holds_over_step: bool = False

    @property
    def is_at_points(self) -> bool:
        """False if it belongs to a well or a boundary, which a station's name picks."""
        return self.sampling in (Sampling.FIELD, Sampling.CELL_MEAN, Sampling.VERTEX_MEAN)


class Gauges(NamedTuple):
    """Where n instruments are, each as (n, dimension). What was not given is NaN."""

    points: np.ndarray
    directions: np.ndarray
    ends: np.ndarray


class Sample(NamedTuple):
    """A signal at (n, dimension) `points`, with (n, components) `weights`."""

    points: np.ndarray
    weights: np.ndarray


def _value(gauges: Gauges) -> list[Sample]:
    return [Sample(gauges.points, np.ones((len(gauges.points), 1)))]


def _component(axis: str) -> Callable[[Gauges], list[Sample]]:
    def samples(gauges: Gauges) -> list[Sample]:
        unit = np.array([float(name == axis) for name in axes_of(gauges.points.shape[1])])
        return [Sample(gauges.points, np.broadcast_to(unit, gauges.points.shape))]

    return samples


def _along_sight(gauges: Gauges) -> list[Sample]:
    if not np.nan_to_num(gauges.directions).any(axis=1).all():
        raise InputError('each "los" value needs its direction towards the satellite.')
    return [Sample(gauges.points, gauges.directions)]


def _between_ends(gauges: Gauges, name: str, factor: Callable[[np.ndarray], np.ndarray | float]) -> list[Sample]:
    """The lengthening of the line from each point to its other end, times a `factor` of its length."""
    line = gauges.ends - gauges.points
    length = np.linalg.norm(line, axis=1, keepdims=True)
    if not (length > 0).all():
        raise InputError(f'"{name}" is measured between two different points. Give the second as "to".')
    weights = factor(length) * line / length
    return [Sample(gauges.ends, weights), Sample(gauges.points, -weights)]


def _shortening(gauges: Gauges) -> list[Sample]:
    return _between_ends(gauges, "shortening", lambda length: -1)


def _fibre_strain(gauges: Gauges) -> list[Sample]:
    return _between_ends(gauges, "fibre_strain", lambda length: 1 / length)


@dataclass(frozen=True)
class Observable:
    """One quantity that an instrument reports.

    Attributes:
        label: Its name in words.
        unit: Its SI unit.
        signal: What the model computes for it.
        samples: How instruments at given places weigh that signal.
        kind: Quantities of one kind share a noise level where none is stated. By default each is its own.
        dimensions: The meshes on which it has a meaning.
        by_default: Whether every sensor reports it without being asked.
        has_two_ends: Whether it is measured between a gauge's point and another.
    """

    label: str
    unit: str
    signal: Signal
    samples: Callable[[Gauges], list[Sample]] = _value
    kind: str = ""
    dimensions: tuple[int, ...] = (1, 2, 3)
    by_default: bool = False
    has_two_ends: bool = False


_MOTION = Signal("displacement", Sampling.FIELD)
_SLOPE = Signal("displacement", Sampling.VERTEX_MEAN, lambda motion, geometry: geometry.gradient(geometry.up(motion)))
# A body's outward normal points into its cavity.
_OPENING = Signal("displacement", Sampling.BOUNDARY_TOTAL, lambda motion, geometry: -geometry.outward(motion))


def _motion(axis: str, dimensions: tuple[int, ...]) -> Observable:
    return Observable(f"Displacement in {axis}", "m", _MOTION, _component(axis), "displacement", dimensions, True)


def _well_rate(label: str, variable: str) -> Observable:
    return Observable(label, "m^3/s", Signal(variable, Sampling.WELL_TOTAL, holds_over_step=True))


def _tensor(variable: str, label: str, unit: str) -> dict[str, Observable]:
    """Each component of a cell's mean, under its name in `fields.exo`."""
    signal = Signal(variable, Sampling.CELL_MEAN)
    dimensions = {"xy": (2, 3), "yz": (3,), "zx": (3,)}
    return {
        f"{variable}_{axes}": Observable(
            f"{label} {axes}", unit, signal, partial(_entry, place), variable, dimensions.get(axes, (1, 2, 3))
        )
        for place, axes in enumerate(("xx", "yy", "zz", "xy", "yz", "zx"))
    }


def _entry(place: int, gauges: Gauges) -> list[Sample]:
    return [Sample(gauges.points, np.tile(np.eye(6)[place], (len(gauges.points), 1)))]


# The fields of `fields.exo` that follow from the laws' stress, with a label and a unit for those that are no tensors.
_MEASURES = {
    "mean_stress": ("Mean stress", "Pa"),
    "von_mises_stress": ("Von Mises stress", "Pa"),
    "nearness_to_failure": ("Nearness to failure", ""),
    "pressure_margin": ("Margin of the pore pressure", "Pa"),
    "coulomb_stress_change": ("Change of the Coulomb stress", "Pa"),
}
STRESSES = frozenset(["stress", "total_stress", *_MEASURES])
FAULT_STRESS = "fault_coulomb_stress_change"

_RELEASED = {
    "ux": _motion("x", (2, 3)),
    "uy": _motion("y", (2, 3)),
    "uz": _motion("z", (1, 3)),
    "pressure": Observable(
        "Pore pressure", "Pa", Signal("pressure", Sampling.CELL_MEAN, is_potential=True), by_default=True
    ),
    "saturation": Observable("Injected saturation", "", Signal("saturation", Sampling.CELL_MEAN), by_default=True),
    "los": Observable("Line-of-sight motion", "m", _MOTION, _along_sight, "displacement"),
    "head": Observable("Head", "m", Signal("head", Sampling.CELL_MEAN, is_potential=True)),
    "shortening": Observable("Shortening", "m", _MOTION, _shortening, has_two_ends=True),
    "fibre_strain": Observable("Strain along the fibre", "", _MOTION, _fibre_strain, has_two_ends=True),
    "tilt_x": Observable("Tilt along x", "rad", _SLOPE, _component("x"), "tilt", (2, 3)),
    "tilt_y": Observable("Tilt along y", "rad", _SLOPE, _component("y"), "tilt", (3,)),
    "bottom_hole_pressure": Observable(
        "Bottom-hole pressure", "Pa", Signal("bottom_hole_pressure", Sampling.WELL_MEAN)
    ),
    "well_rate": _well_rate("Well rate", "rate"),
    "injected_rate": _well_rate("Rate of the injected fluid", "injected_rate"),
    "resident_rate": _well_rate("Rate of the resident fluid", "resident_rate"),
    "cavity_volume": Observable("Change of the cavity's volume", "m^3", _OPENING),
}
# Names that no quantity of a user's may take: of those above, their variables, other columns and other fields.
_RESERVED = frozenset(
    [
        *_RELEASED,
        *(observable.signal.variable for observable in _RELEASED.values()),
        *("time", "date", "x", "y", "z", "station", "quantity", "value", "unit", "sigma"),
        *("drawdown", "subsidence", "compaction", "fiber_strain", "bhp", "strain", "uplift", "wells"),
        *(STRESSES - {"pressure_margin"}),
    ]
)
# Users' scripts may have quantities of their own under the further names, and those go first.
BUILT_IN = {
    **_RELEASED,
    "temperature": Observable(
        "Temperature", "K", Signal("temperature", Sampling.CELL_MEAN, is_potential=True), by_default=True
    ),
    "dissolved": Observable("Dissolved CO₂", "", Signal("dissolved", Sampling.CELL_MEAN)),
    **_tensor("stress", "Effective stress", "Pa"),
    **_tensor("total_stress", "Total stress", "Pa"),
    **_tensor("strain", "Strain", ""),
    **{name: Observable(*words, Signal(name, Sampling.CELL_MEAN)) for name, words in _MEASURES.items()},
    FAULT_STRESS: Observable("Coulomb stress change on faults", "Pa", Signal(FAULT_STRESS, Sampling.CELL_MEAN)),
}
# With those that users have declared.
OBSERVABLES = dict(BUILT_IN)
# Many files have such a column beside their data, so it is read unasked only once a model solves for it.
ON_REQUEST = {"temperature"}


def expect(name: str) -> None:
    """Tell readers and plots that a model solves for this built-in quantity."""
    OBSERVABLES[name] = BUILT_IN[name]
    ON_REQUEST.discard(name)


def declare(name: str, unit: str, sampling: Sampling) -> Observable:
    """Add a user's own quantity to the list, so that files and plots know it from then on."""
    if not re.fullmatch("[a-z][a-z0-9_]*", name):
        raise InputError(f'"{name}" cannot name a quantity. Use small letters, digits and underscores.')
    if name in _RESERVED:
        raise InputError(f'"{name}" has a meaning already. Choose another name for your own quantity.')
    if OBSERVABLES.get(name) is not BUILT_IN.get(name) and OBSERVABLES[name].unit != unit:
        raise InputError(f'Another model has "{name}" in "{OBSERVABLES[name].unit}". Keep that unit, or rename it.')
    ON_REQUEST.discard(name)
    label = name.replace("_", " ").capitalize()
    OBSERVABLES[name] = Observable(label, unit, Signal(name, sampling), by_default=sampling is Sampling.FIELD)
    return OBSERVABLES[name]
