"""A case file and its bases as one table, which remembers the file that each key came from."""

import hashlib
import json
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from firedrake_visco.common.keys import is_under
from firedrake_visco.common.storage import FilePath
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.accounts import Account, collecting
from firedrake_visco.files.data.files import decode, read_bytes

MAX_BASES = 16
MAX_BYTES = 2**26
MAX_DEPTH = 16

# Ways of saying the same thing. A table that uses one drops its base's others.
_ALTERNATIVES = [
    [{"file"}, {"size", "cells", "simplices", "x", "y", "z"}, {"around"}],
    [{"size", "cells"}, {"x", "y", "z"}],
    [{"on"}, {"points"}, {"file"}],
    [{"end", "steps", "step", "growth"}, {"times"}, {"stretches"}],
    [{"steps"}, {"step"}],
    [{"permeability"}, {"conductivity"}],
    [{"biot_modulus"}, {"specific_storage"}],
    [{"initial_pressure"}, {"initial_head"}],
    [{"change"}, {"head"}, {"file"}],
    [{"pressure"}, {"pressure_change"}, {"head"}, {"resistance"}],
    [{"skeletal_storage"}, {"uniaxial_compressibility"}, {"young_modulus", "shear_modulus", "bulk_modulus", "lame"}],
    [{"at"}, {"along"}],
    [{"maximize"}, {"minimize"}],
    [{"on"}, {"region"}, {"stations"}],
    [{"rate"}, {"mass_rate"}, {"standard_rate"}, {"bottom_hole_pressure"}],
    [{"young_modulus", "poisson_ratio"}, {"lame"}],
]
# These may change before a run or an inversion is resumed.
_NOT_IN_IDENTITY = {
    "solver",
    "max_iterations",
    "optimizer",
    "uncertainty",
    "forecast",
    "futures",
    "thresholds",
    "optimize",
    "starts",
}
# The keys of these tables are the user's own names.
_TABLES_OF_NAMES = {"regions", "materials", "pressure", "boundary", "wells"}
# An inner table with one of these keys is a single value, which is replaced and not merged.
_WHOLE_VALUES = {"layers", "cells", "points", "file", "values", "edges"}


class CaseError(InputError):
    """An error whose message already names its case file and its key."""


@dataclass
class Source:
    """A case file with its bases.

    Attributes:
        path: The file that the user named.
        table: The merged content. Each path in it has been joined to the folder of the file that gives it.
        texts: Each file's own text, by its path.
        origins: The file that gives each dotted key.
        accounts: What the readers understood of the files that the case has read so far.
    """

    path: Path
    table: dict[str, Any] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    origins: dict[str, Path] = field(default_factory=dict)
    accounts: list[Account] = field(default_factory=list)

    def error(self, key: str, message: str) -> CaseError:
        """An error that begins with the key and the file that gives it."""
        known = key
        while known and known not in self.origins:
            known = known.rpartition(".")[0]
        file = self.origins.get(known, self.path)
        return CaseError(f"{file}: {key}: {message}" if key else f"{file}: {message}")

    def files(self) -> list[Path]:
        """All that the case reads: its own files, and those that it names."""
        return [*map(Path, self.texts), *named_files(self.table)]

    def identity(self) -> str:
        """What decides the results: the table, with each file's content for its name, and without the solver."""

        def content(value: object, key: str) -> object:
            if isinstance(value, dict):
                table = {name: content(item, name) for name, item in value.items() if name not in _NOT_IN_IDENTITY}
                if table.get("inversion") == {}:
                    del table["inversion"]
                return table
            if isinstance(value, list):
                return [content(item, key) for item in value]
            if key in ("law", "kind") and isinstance(value, str) and ".py:" in value:
                code, _, title = value.rpartition(":")
                return [content(code, "code"), title]
            if not key.endswith(("file", "code", "around")) or not isinstance(value, str) or not Path(value).is_file():
                return value
            with Path(value).open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()

        return json.dumps(content(self.table, ""), sort_keys=True, default=str)

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Say where in the case an error from the library comes from, and keep the accounts of files read there."""
        try:
            with collecting(self.accounts):
                yield
        except CaseError:
            raise
        except InputError as error:
            raise self._located(str(error), key) from None

    def _located(self, message: str, table_key: str) -> CaseError:
        """The library begins a message with the key or the argument at fault, where it knows one."""
        first_word = message.split()[0]
        name = first_word.rstrip(":")
        looks_like_key = "." in first_word or ":" in first_word
        if looks_like_key and name.partition(".")[0] in self.table:
            return self.error(name, message[len(name) :].lstrip(": "))
        for key in self.origins:
            is_within = not table_key or is_under(key, table_key)
            if is_within and key.endswith(f".{name}"):
                return self.error(key, message)
        return self.error(table_key, message)


def named_files(value: object, key: str = "") -> Iterator[Path]:
    """The data files that a case's table names."""
    if isinstance(value, dict):
        for name, entry in value.items():
            yield from named_files(entry, name)
    elif isinstance(value, list):
        for entry in value:
            yield from named_files(entry, key)
    elif isinstance(value, str) and (key in ("file", "around") or key.endswith("_file")):
        yield Path(value)


def read_source(path: FilePath) -> Source:
    """Read a case file and the chain of files that it names as `base`."""
    source = Source(Path(path))
    chain: list[tuple[Path, dict[str, object]]] = []
    current = Path(path)
    while True:
        if len(chain) > MAX_BASES or any(current.resolve() == seen.resolve() for seen, _ in chain):
            raise InputError(f"{path}: base: the bases go round in a circle, or are over {MAX_BASES} deep.")
        text, table = _parse(current)
        source.texts[str(current)] = text
        base = table.pop("base", None)
        chain.append((current, table))
        if base is None:
            break
        if not isinstance(base, str) or not _beside(current, base).is_file():
            raise InputError(f"{current}: base: there is no file {base!r} beside it. Check the path.")
        current = _beside(current, base)
    for file, table in reversed(chain):
        source.table = merge(source.table, _anchor(table, file, "", source.origins))
    return source


def merge(base: Mapping[str, Any], own: Mapping[str, Any], depth: int = 0, has_names: bool = False) -> dict[str, Any]:
    """Tables merge key by key. One that names another law, or gives a property in another way, replaces.

    `depth` is 0 for whole cases. `has_names` says that the keys are the user's names, as those of [wells] are.
    """
    if "law" in own and own["law"] != base.get("law"):
        return dict(own)
    # Neither the top-level tables nor the user's names are alternatives to each other.
    has_alternatives = depth > 0 and not has_names
    dropped = _alternatives_to(set(own)) if has_alternatives else set()
    merged = {key: value for key, value in base.items() if key not in dropped}
    for key, value in own.items():
        are_tables = isinstance(value, dict) and isinstance(merged.get(key), dict)
        if not are_tables or (has_alternatives and _WHOLE_VALUES & {*value, *merged[key]}):
            merged[key] = value
        else:
            merged[key] = merge(merged[key], value, depth + 1, has_names=depth == 0 and key in _TABLES_OF_NAMES)
    return merged


def _alternatives_to(keys: set[str]) -> set[str]:
    """The keys that say in another way what these do."""
    found: set[str] = set()
    for ways in _ALTERNATIVES:
        for way in ways:
            if way & keys:
                found |= set.union(*ways) - way
    return found


def written_value(table: Mapping[str, object], key: str) -> Any:
    """What a case's table gives for a dotted key, such as a parameter's, or None."""
    value = _lookup(table, key)
    if value is None:
        # A neural law has the keys of its classical part in its own table.
        return _lookup(table, key.replace(".classical.", "."))
    return value


def seen_from(table: Mapping[str, object], way_back: Path) -> dict[str, Any]:
    """A case's table for another folder, from which the path `way_back` leads to the working one."""
    return _anchor(dict(table), way_back / "case.toml", "", {})


def _lookup(table: object, key: str) -> object:
    """Lists count from zero. The key is not split at its dots, since a name may hold some."""
    if isinstance(table, list):
        table = {str(number): entry for number, entry in enumerate(table)}
    if not isinstance(table, Mapping):
        return None
    if key in table:
        return table[key]
    for name, entry in table.items():
        if is_under(key, name):
            found = _lookup(entry, key.removeprefix(f"{name}."))
            if found is not None:
                return found
    return None


def _parse(path: Path) -> tuple[str, dict[str, object]]:
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path}: a case file may have {MAX_BYTES:,} bytes. Move long lists to files of their own.")
    text = decode(read_bytes(path), path)
    try:
        return text, tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {error}.") from None


def _beside(file: Path, name: str) -> Path:
    return file.parent / name.replace("\\", "/").replace("\0", "")


def _anchor(value: object, file: Path, key: str, origins: dict[str, Path]) -> Any:
    """Make paths independent of the file that names them, and note where each key stands."""
    if key.count(".") > MAX_DEPTH:
        raise InputError(f"{file}: {key}: tables may be nested {MAX_DEPTH} deep.")
    origins[key] = file
    if isinstance(value, dict):
        return {name: _anchor(item, file, f"{key}.{name}".lstrip("."), origins) for name, item in value.items()}
    # A reader's options name further files, such as geometry_file.
    names_file = key.endswith((".file", ".code", "mesh.around")) or (".options." in key and key.endswith("_file"))
    if (names_file or key.endswith("solver.scratch")) and isinstance(value, str):
        return str(_beside(file, value))
    if key.endswith((".law", ".kind")) and isinstance(value, str) and ".py:" in value:
        return str(_beside(file, value))
    if names_file and isinstance(value, list):
        return [_anchor(item, file, key, origins) for item in value]
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        return [_anchor(item, file, f"{key}.{number}", origins) for number, item in enumerate(value)]
    return value
