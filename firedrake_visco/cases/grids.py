"""From a case's tables to its mesh and its times."""

import math
from collections.abc import Callable

import numpy as np
from mpi4py.MPI import Comm

import firedrake_visco as fv
from firedrake_visco.cases import reservoirs, schema
from firedrake_visco.cases.source import Source
from firedrake_visco.common.history import describe_time
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.accounts import Account, record
from firedrake_visco.models.meshes.mesh import Mesh
from firedrake_visco.models.meshes.spacing import Axis, graded


def mesh_of(table: schema.Mesh, source: Source, comm: Comm) -> Mesh:
    """A grid, a Gmsh file, or the rock around a reservoir."""
    given = table.given()
    if table.around is not None:
        return reservoirs.mesh_of(table, source, comm)
    if misplaced := [key for key in given if key in reservoirs.MESH_KEYS]:
        raise source.error(f"mesh.{misplaced[0]}", "this belongs to mesh.around. Add that, or remove this.")
    if table.file is not None and not table.given_except("file", "thickness", "geometry"):
        mesh = fv.read_mesh(table.file, **table.given_except("file"), comm=comm)
        record(_account_of(mesh, table.file))
        return mesh
    axes = [name for name in "xyz" if name in given]
    is_grid = bool(axes) or ("size" in given and "cells" in given)
    if table.file is not None or not is_grid:
        raise InputError("give either file; or around; or size and cells; or the edges along x, y and z.")
    for name in axes:
        with source.at(f"mesh.{name}"):
            given[name] = _axis(given[name], is_vertical=name == axes[-1])
    if table.top is not None:
        with source.at("mesh.top"):
            given["top"] = _top(table.top)
    return fv.grid(**given, comm=comm)


def _top(table: schema.Top) -> object:
    if table.points is not None and not table.given_except("points"):
        return table.points
    if table.file is None or table.points is not None:
        raise InputError("give either points on the grid's top, or a file of them.")
    return reservoirs.top_of(schema.Horizon(**table.given()), ground=0.0)


def _account_of(mesh: Mesh, file: str) -> Account:
    """A Gmsh file has no unit, so its extent is what shows a wrong one."""
    ranges = zip(mesh.axes, *mesh.bounds, strict=True)
    return Account(
        file,
        "a mesh",
        assumed_units={"length": "m"},
        sign=f"{mesh.axes[-1]} is positive up",
        counts={"cells": len(mesh.cell_centers)},
        notes=[
            ", ".join(f"{axis} goes from {low:.8g} to {high:.8g} m" for axis, low, high in ranges),
            f"boundaries: {', '.join(mesh.boundaries) or 'none'}",
            f"regions: {', '.join(mesh.regions) or 'none'}",
        ],
    )


def _axis(table: schema.Axis, is_vertical: bool) -> Axis:
    if table.file is None:
        if table.edges is None or table.given_except("edges", "cells", "growth"):
            raise InputError("give edges, with cells and growth; or the file of a borehole log.")
        return fv.Axis(**table.given())
    if not is_vertical or table.edges is not None:
        raise InputError("a borehole log gives the edges of the last axis, which points up.")
    return fv.Beds(fv.read_log(table.file, **table.options), **table.given_except("file", "options"))


def times_of(table: schema.Time, of_data: Callable[[], np.ndarray | None] = lambda: None) -> np.ndarray:
    """The run's times, from zero. Where no steps are stated, they are those that `of_data` gives, up to any end."""
    if not table.given_except("start", "end", "tolerance") and (times := of_data()) is not None:
        return times if table.end is None else np.append(times[times < table.end * (1 - 1e-9)], table.end)
    if not table.model_fields_set:
        raise InputError("this is missing, and no file of loads or pressures gives the steps. Add end and steps.")
    has_end_and_steps = bool(table.given_except("start", "times", "stretches", "tolerance"))
    ways = [table.times is not None, table.stretches is not None, has_end_and_steps]
    if ways.count(True) != 1:
        raise InputError("give either end and steps, or times, or stretches.")
    if table.times is not None:
        begins_at_zero = bool(table.times) and table.times[0] == 0
        return np.array(table.times if begins_at_zero else [0, *table.times])
    parts = [np.zeros(1)]
    steps_left = schema.MAX_STEPS
    for stretch in table.stretches or [table]:
        ends = _step_ends(stretch, start=parts[-1][-1], max_steps=steps_left)
        parts.append(ends)
        steps_left -= len(ends)
    return np.concatenate(parts)


def _step_ends(table: schema.Stretch, start: float, max_steps: int) -> np.ndarray:
    """Each step is `growth` times as long as the one before. The first is `step` long, or as much less as fits."""
    if table.end is None or (table.steps is None) == (table.step is None):
        raise InputError("give end, and either steps or step.")
    duration = table.end - start
    if duration <= 0:
        raise InputError(
            f"a stretch ends at {describe_time(table.end)}, but the one before it at {describe_time(start)}."
        )
    if table.steps is not None:
        count = table.steps
    else:
        assert table.step is not None
        count = _count_steps(duration, table.step, table.growth)
    if count > max_steps:
        raise InputError(f"there would be over {schema.MAX_STEPS:,} steps. Make them longer.")
    if table.growth == 1:
        return np.linspace(start, table.end, count + 1)[1:]
    if abs(count * np.log10(table.growth)) > 12:
        raise InputError("growth makes the longest step over 1e12 times the shortest. Bring it nearer to 1.")
    return np.append(start + duration * graded(count, table.growth)[:-1], table.end)


def _count_steps(duration: float, first_step: float, growth: float) -> int:
    """The least n whose steps cover the duration T: Δt (gⁿ - 1) / (g - 1) ≥ T, for a first step Δt and a growth g."""
    ratio = duration / first_step
    if growth == 1:
        count = ratio
    elif ratio * (growth - 1) <= -1:
        raise InputError("steps that shrink so fast never reach the end. Bring growth nearer to 1.")
    else:
        count = math.log1p(ratio * (growth - 1)) / math.log(growth)
    # The cap keeps an overflow finite, and the slack keeps round-off from adding a step.
    return max(math.ceil(min(count, 1e18) - 1e-9), 1)
