"""The names of the files of results, and which of them a run is going to write."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from firedrake_visco.files.output.checkpoints import NAME as CHECKPOINT

if TYPE_CHECKING:
    from firedrake_visco.inverse.lab.oscillation import PointTest
    from firedrake_visco.models.recording.simulation import Simulation

SUMMARY = "result.json"
FIELDS = "fields.exo"
NEW_FIELDS = "fields.new.exo"
SAMPLES = "samples.nc"
PLAN = "optimum.toml"
SAMPLES_CHECKPOINT = "samples.checkpoint.safetensors"
CHECKPOINTS = (CHECKPOINT, SAMPLES_CHECKPOINT)
_ALWAYS = (SUMMARY, "report.html")
_GROUND_MAPS = ("map_ground.nc", "map_ground.tif")
_TRACK_MAPS = ("map_track_[1-9]*.nc", "map_track_[1-9]*.tif")
_OF_STORE = ("inventory.csv", "plume.csv", "outline.csv", "margins.csv")
_OF_FAULTS = ("faults.csv", "fault_history.csv")
_TABLES = ("sensors.csv", "wells.csv", "validation.csv", "forecast.csv", "futures.csv", *_OF_STORE, *_OF_FAULTS)
_LAWS = ("law.safetensors", "law_*.safetensors")
_OF_LATER_STORE = tuple(f"{start}_{name}" for start in ("forecast", "future_*") for name in _OF_STORE)
_EVERY_NAME = (
    *(*_ALWAYS, FIELDS, NEW_FIELDS, SAMPLES, *CHECKPOINTS),
    *(*_TABLES, *_OF_LATER_STORE, *_LAWS, *_GROUND_MAPS, *_TRACK_MAPS),
    *(PLAN, *(f"optimum_{name}" for name in _LAWS)),
)
LAB_FILES = (*_ALWAYS, "law.safetensors")


def experiment_folder(index: int) -> Path:
    """Where the files of an experiment go within the folder of results, counting from zero."""
    return Path(f"experiment_{index + 1}" if index else "")


def group_folder(index: int) -> Path:
    """Likewise, those of a group of ranks."""
    return Path(f"group_{index + 1}" if index else "")


def law_file(key: str) -> str:
    """The name of the file for the law under "material" or "materials.REGION"."""
    region = quote(key.partition(".")[2], safe=" ")
    return f"law_{region}.safetensors" if region else "law.safetensors"


def plan_law_file(key: str) -> str:
    """Likewise, for the law that the case of the best plan reads."""
    return f"optimum_{law_file(key)}"


def store_file(future: str, table: str) -> str:
    """The name of the file for a table of a store, in the future of that name or in the "forecast"."""
    start = future if future == "forecast" else f"future_{quote(future, safe=' ')}"
    return f"{start}_{table}.csv"


def results_in(folder: Path) -> list[str]:
    """The files that have the name of a result, relative to the `folder`. They need not be results."""
    names = sorted(path.name for pattern in _EVERY_NAME for path in folder.glob(pattern) if not path.is_dir())
    for child in sorted(folder.glob("*_[0-9]*")):
        if re.fullmatch(r"(experiment|group)_\d+", child.name) and child.is_dir() and not child.is_symlink():
            names += within(Path(child.name), results_in(child))
    return names


def within(folder: Path, names: Iterable[str]) -> list[str]:
    """These `names` as those of files in a subfolder."""
    return [(folder / name).as_posix() for name in names]


def files_of_run(simulation: Simulation, has_maps: bool) -> list[str]:
    """What a plain run writes, besides its checkpoint."""
    names = [*_ALWAYS, NEW_FIELDS, *_files_of_simulation(simulation, has_maps)]
    return names if simulation._gauges is None else [*names, "sensors.csv"]


def files_of_inversion(
    experiments: Sequence[Simulation | PointTest],
    laws: Collection[tuple[int, str]],
    *,
    has_maps: bool,
    has_validation: bool,
    has_forecast: bool,
    has_futures: bool,
    stores: Mapping[str, Iterable[str]],
) -> list[str]:
    """What an inversion writes, as names or patterns.

    `laws` has the experiment and the key of each that is saved, and `stores` the names of each future's tables.
    """
    from firedrake_visco.inverse.lab.oscillation import PointTest

    names = [*_ALWAYS, *["forecast.csv"] * has_forecast, *["futures.csv"] * has_futures]
    names += [store_file(future, table) for future, tables in stores.items() for table in tables]
    for index, experiment in enumerate(experiments):
        own = [law_file(key) for number, key in laws if number == index] + ["validation.csv"] * has_validation
        if not isinstance(experiment, PointTest):
            own += ["sensors.csv", *_files_of_simulation(experiment, has_maps), *_TRACK_MAPS * has_maps]
        names += within(experiment_folder(index), own)
    return names


def _files_of_simulation(simulation: Simulation, has_maps: bool) -> list[str]:
    of_store = [f"{name}.csv" for name in simulation._storage.columns] if simulation._storage else []
    of_faults = _OF_FAULTS if simulation._stresses.faults else ()
    return [FIELDS, *["wells.csv"] * bool(simulation.model.wells), *of_store, *of_faults, *_GROUND_MAPS * has_maps]
