"""From a case's tables to its mesh and its times."""

import math
from typing import Any

import numpy as np

import firedrake_visco as fv
from firedrake_visco.cases import schema
from firedrake_visco.cases.source import Source
from firedrake_visco.errors import InputError
from firedrake_visco.history import describe_time
from firedrake_visco.meshes.spacing import graded


def mesh_of(table: schema.Mesh, source: Source, comm: Any) -> Any:
    """A grid, or a Gmsh file."""
    given = table.given()
    if table.file is not None and not table.given("file", "thickness", "geometry"):
        return fv.read_mesh(given.pop("file"), **given, comm=comm)
    axes = [name for name in "xyz" if name in given]
    if table.file is not None or not (axes or {"size", "cells"} <= set(given)):
        raise InputError("give either file; or size and cells; or the edges along x, y and z.")
    for name in axes:
        with source.at(f"mesh.{name}"):
            given[name] = _axis(given[name], is_vertical=name == axes[-1])
    return fv.grid(**given, comm=comm)


def _axis(table: schema.Axis, is_vertical: bool) -> Any:
    if table.file is None:
        if table.edges is None or table.given("edges", "cells", "growth"):
            raise InputError("give edges, with cells and growth; or the file of a borehole log.")
        return fv.Axis(**table.given())
    if not is_vertical or table.edges is not None:
        raise InputError("a borehole log gives the edges of the last axis, which points up.")
    return fv.Beds(fv.read_log(table.file, **table.options), **table.given("file", "options"))


def times_of(table: schema.Time) -> np.ndarray:
    """The run's times, from zero."""
    ways = [table.times is not None, table.stretches is not None, bool(table.given("start", "times", "stretches"))]
    if sum(ways) != 1:
        raise InputError("give either end and steps, or times, or stretches.")
    if table.times is not None:
        return np.array(table.times if table.times[:1] == [0] else [0, *table.times])
    parts = [np.zeros(1)]
    for stretch in table.stretches or [table]:
        parts.append(_step_ends(stretch, parts[-1][-1], schema.MAX_STEPS + 1 - sum(map(len, parts))))
    return np.concatenate(parts)


def _step_ends(table: schema.Stretch, start: float, most: int) -> np.ndarray:
    """Each step is `growth` times as long as the one before. The first is `step` long, or as much less as fits."""
    if table.end is None or (table.steps is None) == (table.step is None):
        raise InputError("give end, and either steps or step.")
    if (span := table.end - start) <= 0:
        raise InputError(
            f"a stretch ends at {describe_time(table.end)}, but the one before it at {describe_time(start)}."
        )
    count = table.steps or _count(span / (table.step or span), table.growth)
    if count > most:
        raise InputError(f"there would be over {schema.MAX_STEPS:,} steps. Make them longer.")
    if table.growth == 1:
        return np.linspace(start, table.end, count + 1)[1:]
    if abs(count * np.log10(table.growth)) > 12:
        raise InputError("growth makes the longest step over 1e12 times the shortest. Bring it nearer to 1.")
    return np.append(start + span * graded(count, table.growth)[:-1], table.end)


def _count(first_steps: float, growth: float) -> int:
    """How many growing steps cover a span of so many times the first."""
    if growth != 1:
        if first_steps * (growth - 1) <= -1:
            raise InputError("steps that shrink so fast never reach the end. Bring growth nearer to 1.")
        first_steps = math.log1p(first_steps * (growth - 1)) / math.log(growth)
    return max(math.ceil(min(first_steps, 1e18) - 1e-9), 1)
