"""A case file and its bases as one table, which remembers the file that each key came from."""

import hashlib
import json
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from firedrake_visco.data.files import decode, read_bytes
from firedrake_visco.errors import InputError
from firedrake_visco.storage import FilePath

MAX_BASES = 16
MAX_BYTES = 2**26
MAX_DEPTH = 16

# Ways of saying the same thing. A table that uses one drops its base's others.
_RIVALS = [
    [{"file"}, {"size", "cells", "simplices", "x", "y", "z"}],
    [{"size", "cells"}, {"x", "y", "z"}],
    [{"on"}, {"points"}, {"file"}],
    [{"end", "steps", "step", "growth"}, {"times"}, {"stretches"}],
    [{"steps"}, {"step"}],
    [{"permeability"}, {"conductivity"}],
    [{"biot_modulus"}, {"specific_storage"}],
    [{"initial_pressure"}, {"initial_head"}],
    [{"change"}, {"head"}],
    [{"pressure"}, {"pressure_change"}, {"head"}, {"resistance"}],
    [{"skeletal_storage"}, {"young_modulus", "shear_modulus", "bulk_modulus", "lame"}],
    [{"at"}, {"along"}],
    [{"rate"}, {"bottom_hole_pressure"}],
    [{"young_modulus", "poisson_ratio"}, {"lame"}],
]
_SETTINGS = {"solver", "max_iterations", "optimizer", "uncertainty", "forecast"}
_NAMED = {"regions", "materials", "pressure", "boundary", "wells"}
_WHOLE_VALUES = {"layers", "cells", "points", "file", "values", "edges"}


@dataclass
class Source:
    """`table` is the merged content, with every path made absolute. `texts` has each file's own text."""

    path: Path
    table: dict[str, Any] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    origins: dict[str, Path] = field(default_factory=dict)

    def error(self, key: str, message: str) -> InputError:
        """An error that begins with the key and the file that gives it."""
        known = key
        while known and known not in self.origins:
            known = known.rpartition(".")[0]
        return InputError(f"{self.origins.get(known, self.path)}: {f'{key}: ' if key else ''}{message}")

    def identity(self) -> str:
        """What decides the results: the table, with each file's content for its name, and without the solver."""

        def content(value: Any, key: str) -> Any:
            if isinstance(value, dict):
                inner = {name: content(item, name) for name, item in value.items() if name not in _SETTINGS}
                return {name: item for name, item in inner.items() if (name, item) != ("inversion", {})}
            if isinstance(value, list):
                return [content(item, key) for item in value]
            if key != "file" or not Path(value).is_file():
                return value
            with Path(value).open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()

        return json.dumps(content(self.table, ""), sort_keys=True, default=str)

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Say where in the case an error from the library comes from."""
        try:
            yield
        except InputError as error:
            message = str(error)
            if message.startswith(tuple(f"{name}: " for name in self.texts)):
                raise
            first = (word := message.split()[0]).rstrip(":")
            if word.count(".") + word.count(":") and first.partition(".")[0] in self.table:
                raise self.error(first, message[len(first) :].lstrip(": ")) from None
            within = next(
                (known for known in self.origins if known.startswith(key) and known.endswith(f".{first}")), key
            )
            raise self.error(within, message) from None


def read_source(path: FilePath) -> Source:
    """Read a case file and the chain of files that it names as `base`."""
    source = Source(Path(path))
    chain = list[tuple[Path, dict]]()
    current = Path(path)
    while True:
        if len(chain) > MAX_BASES or any(current.resolve() == seen.resolve() for seen, _ in chain):
            raise InputError(f"{path}: base: the bases go round in a circle, or are over {MAX_BASES} deep.")
        source.texts[str(current)], table = _parse(current)
        chain.append((current, table))
        if (base := table.pop("base", None)) is None:
            break
        if not isinstance(base, str) or not _beside(current, base).is_file():
            raise InputError(f"{current}: base: there is no file {base!r} beside it. Check the path.")
        current = _beside(current, base)
    for file, table in reversed(chain):
        source.table = merge(source.table, _anchor(table, file, "", source.origins))
    return source


def merge(base: Mapping[str, Any], own: Mapping[str, Any], depth: int = 0, has_names: bool = False) -> dict[str, Any]:
    """Tables merge key by key. One that names another law, or gives a property in another way, replaces."""
    if own.get("law", base.get("law")) != base.get("law"):
        return dict(own)
    dropped = {key for ways in _RIVALS for way in ways if way & set(own) for other in ways for key in other - way}
    # The names of regions, boundaries and wells are the user's own, and rival nothing.
    merged = {key: value for key, value in base.items() if key not in dropped or not depth or has_names}
    for key, value in own.items():
        both = isinstance(value, dict) and isinstance(merged.get(key), dict)
        whole = both and depth and not has_names and _WHOLE_VALUES & (set(value) | set(merged[key]))
        merged[key] = merge(merged[key], value, depth + 1, not depth and key in _NAMED) if both and not whole else value
    return merged


def _parse(path: Path) -> tuple[str, dict[str, Any]]:
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path}: a case file may have {MAX_BYTES:,} bytes. Move long lists to files of their own.")
    text = decode(read_bytes(path), path)
    try:
        return text, tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {error}.") from None


def _beside(file: Path, name: str) -> Path:
    return file.parent / name.replace("\\", "/").replace("\0", "")


def _anchor(value: Any, file: Path, key: str, origins: dict[str, Path]) -> Any:
    """Make paths independent of the file that names them, and note where each key stands."""
    if key.count(".") > MAX_DEPTH:
        raise InputError(f"{file}: {key}: tables may be nested {MAX_DEPTH} deep.")
    origins[key] = file
    if isinstance(value, dict):
        return {name: _anchor(item, file, f"{key}.{name}".lstrip("."), origins) for name, item in value.items()}
    if key.endswith((".file", "solver.scratch")) and isinstance(value, str):
        return str(_beside(file, value))
    if isinstance(value, list) and (key.endswith(".file") or any(isinstance(item, dict) for item in value)):
        return [
            _anchor(item, file, key if key.endswith(".file") else f"{key}.{number}", origins)
            for number, item in enumerate(value)
        ]
    return value
