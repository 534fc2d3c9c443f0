"""How a file gets onto the disk whole, and the versioned container of laws and checkpoints."""

import glob
import hashlib
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import safetensors

from firedrake_visco.errors import InputError

FilePath = str | os.PathLike[str]
Content = tuple[dict[str, np.ndarray], dict[str, Any]]
_CHECKSUM = "sha256"


@contextmanager
def writing(path: FilePath, refusals: tuple[type[Exception], ...] = (OSError,)) -> Iterator[None]:
    """Turn the system's refusal to write `path` into a message with a remedy."""
    try:
        yield
    except refusals as error:
        raise InputError(
            f"{path}: cannot be written: {getattr(error, 'strerror', None) or error}. "
            "Choose a folder that exists, is writable and has room."
        ) from None


def write_whole(path: FilePath, blocks: Iterable[bytes | memoryview | str]) -> None:
    """An earlier file stays whole until the new one is. Several processes may write the same file at once."""
    draft = Path(path).with_name(f"{_draft_prefix(path)}{uuid4().hex}.part")
    with writing(path):
        try:
            with draft.open("xb") as file:
                # A file's name that is not Unicode must not cost the result that mentions it.
                file.writelines(
                    block.encode(errors="backslashreplace") if isinstance(block, str) else block for block in blocks
                )
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def remove_drafts(path: Path) -> None:
    """Delete what writers of `path` left behind when they were killed."""
    for draft in path.parent.glob(f"{glob.escape(_draft_prefix(path))}*.part"):
        with writing(draft):
            draft.unlink(missing_ok=True)


class Container(NamedTuple):
    """A safetensors file of float64 arrays and JSON facts, with a version and a checksum. Nothing in it can run.

    `remedy` is what to do about a damaged one.
    """

    kind: str
    version: int
    remedy: str

    def blocks(self, arrays: Mapping[str, Any], facts: Mapping[str, Any]) -> Iterator[bytes]:
        """The file's bytes. An array may be any object that has a `shape` and gives its rows in blocks.

        The library would need every array whole in memory, so the header is made here, and the checksum comes last.
        """
        text = json.dumps(facts)
        end = 0
        header: dict[str, Any] = {"__metadata__": {f"firedrake_visco_{self.kind}": str(self.version), "facts": text}}
        for name in sorted(arrays):
            offsets = [end, end := end + 8 * math.prod(arrays[name].shape)]
            header[name] = {"dtype": "F64", "shape": arrays[name].shape, "data_offsets": offsets}
        header[_CHECKSUM] = {"dtype": "U8", "shape": [32], "data_offsets": [end, end + 32]}
        opening = json.dumps(header).encode()
        opening += b" " * (-len(opening) % 8)
        yield len(opening).to_bytes(8, "little") + opening
        digest = hashlib.sha256(opening)
        for _, array in sorted(arrays.items()):
            for block in [array] if isinstance(array, np.ndarray) else array:
                digest.update(data := block.astype("<f8", copy=False).tobytes())
                yield data
        yield digest.digest()

    def read(self, path: FilePath) -> Content:
        """The arrays and the facts."""
        try:
            with safetensors.safe_open(path, "np") as file:
                metadata = file.metadata()
                if (version := int(metadata[f"firedrake_visco_{self.kind}"])) <= self.version:
                    _check_sum(Path(path))
                    names = set(file.keys()) - {_CHECKSUM}
                    return {name: file.get_tensor(name) for name in names}, json.loads(metadata["facts"])
        except (safetensors.SafetensorError, OSError, ValueError, LookupError, TypeError):
            raise self.damaged(path) from None
        raise InputError(f"{path} has format {version}, and this release reads up to {self.version}. Upgrade.")

    def damaged(self, path: FilePath) -> InputError:
        """The error for a file that makes no sense."""
        return InputError(f"{path} is damaged, or is no {self.kind} file. {self.remedy}")


def _draft_prefix(path: FilePath) -> str:
    """Cut short, so that a name near the system's limit still has room for a draft's ending."""
    return f".{Path(path).name[:60]}."


def _check_sum(path: Path) -> None:
    content = np.memmap(path, mode="r").data
    if hashlib.sha256(content[8:-32]).digest() != content[-32:]:
        raise ValueError("the checksum does not match")
