"""The folder of results, and what may be overwritten in it."""

import re
import tempfile
from collections.abc import Collection
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from firedrake_visco.errors import InputError
from firedrake_visco.output.checkpoints import NAME as CHECKPOINT
from firedrake_visco.runtime.ranks import on_first_rank
from firedrake_visco.storage import FilePath, writing

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

NEW_FIELDS = "fields.new.exo"
SUPERSEDED = "superseded"
_EXPERIMENT_FILES = ("fields.exo", "sensors.csv", "wells.csv", "validation.csv", "law.safetensors")
_PATTERNS = ("law_*.safetensors", "map_ground.nc", "map_ground.tif", "map_track_[1-9]*.nc", "map_track_[1-9]*.tif")
_FILES = ("result.json", "report.html", *_EXPERIMENT_FILES, "forecast.csv", "futures.csv", "samples.nc", NEW_FIELDS)


def prepare_folder(folder: FilePath, overwrite: bool, comm: "Comm | None" = None, resume: bool = False) -> None:
    """Create `folder`. Refuse it if it cannot be written, or holds results not to be overwritten or resumed."""

    def prepare() -> None:
        path = Path(folder)
        with writing(path):
            path.mkdir(parents=True, exist_ok=True)
            earlier = results_in(path)
            has_checkpoint = (path / CHECKPOINT).exists()
            if has_checkpoint:
                earlier.append(path / CHECKPOINT)
            # Work that was killed before its first checkpoint has left nothing worth keeping.
            resumable = resume and (has_checkpoint or not (path / "result.json").exists())
            if earlier and not overwrite and not resumable:
                raise InputError(
                    f"{earlier[0]} is a result of an earlier run. "
                    "Pass --overwrite (overwrite=True in a script) to replace it, "
                    "--resume to go on from it, or choose another folder."
                )
            with tempfile.TemporaryFile(dir=path, buffering=0) as trial:
                trial.write(b"room")

    on_first_rank(comm, prepare)


def experiment_folder(folder: Path, index: int) -> Path:
    """Where the files of an experiment go, counting from zero."""
    return folder / f"experiment_{index + 1}" if index else folder


def law_file(key: str) -> str:
    """The name of the file for the law under "material" or "materials.REGION"."""
    region = quote(key.partition(".")[2], safe=" ")
    return f"law_{region}.safetensors" if region else "law.safetensors"


def results_in(folder: Path) -> list[Path]:
    """The files in `folder` that a run writes."""
    paths = [*(folder / name for name in _FILES), *_matches(folder)]
    for child in sorted(folder.glob("experiment_*")):
        if re.fullmatch(r"experiment_\d+", child.name):
            paths += [child / name for name in (*_EXPERIMENT_FILES, CHECKPOINT)]
            paths += _matches(child)
    return [path for path in paths if path.is_file()]


def set_aside(folder: Path, keep: Collection[str]) -> None:
    """Move earlier results, unless they match a pattern to `keep`, to where nobody takes them for the new ones."""
    for path in results_in(folder):
        name = path.relative_to(folder)
        if any(fnmatch(str(name), pattern) for pattern in keep):
            continue
        target = folder / SUPERSEDED / name
        with writing(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            path.replace(target)
        _remove_if_empty(path.parent)


def discard_replaced(folder: Path) -> None:
    """Delete what was set aside and now has a successor. The rest stays: it may be this run's input."""
    aside = folder / SUPERSEDED
    for path in results_in(aside):
        if (folder / path.relative_to(aside)).exists():
            with writing(path):
                path.unlink()
            _remove_if_empty(path.parent)
    _remove_if_empty(aside)


def _matches(folder: Path) -> list[Path]:
    return sorted(path for pattern in _PATTERNS for path in folder.glob(pattern))


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
