"""How a file gets onto the disk whole, and the versioned container of laws and checkpoints."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import safetensors
import safetensors.numpy

from firedrake_visco.errors import InputError

FilePath = str | os.PathLike[str]
Content = tuple[dict[str, np.ndarray], dict[str, Any]]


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
    draft = Path(path).with_name(f".{uuid4().hex}.part")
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


class Container(NamedTuple):
    """A safetensors file of arrays and JSON facts, with a version and a checksum. Nothing in it can run.

    `remedy` is what to do about a damaged one.
    """

    kind: str
    version: int
    remedy: str

    def write(self, path: FilePath, arrays: Mapping[str, np.ndarray], facts: Mapping[str, Any]) -> None:
        """The file appears whole or not at all."""
        plain, text = {name: np.asarray(array, order="C") for name, array in arrays.items()}, json.dumps(facts)
        metadata = {f"firedrake_visco_{self.kind}": str(self.version), "facts": text, "sha256": _digest(plain, text)}
        write_whole(path, [safetensors.numpy.save(plain, metadata)])

    def read(self, path: FilePath) -> Content:
        """The arrays and the facts."""
        try:
            with safetensors.safe_open(path, "np") as file:
                metadata = file.metadata()
                if (version := int(metadata[f"firedrake_visco_{self.kind}"])) <= self.version:
                    arrays = {name: file.get_tensor(name) for name in list(file.keys())}
                    if metadata["sha256"] != _digest(arrays, metadata["facts"]):
                        raise ValueError
                    return arrays, json.loads(metadata["facts"])
        except (safetensors.SafetensorError, OSError, ValueError, LookupError, TypeError, AttributeError):
            raise self.damaged(path) from None
        raise InputError(f"{path} has format {version}, and this release reads up to {self.version}. Upgrade.")

    def damaged(self, path: FilePath) -> InputError:
        """The error for a file that makes no sense."""
        return InputError(f"{path} is damaged, or is no {self.kind} file. {self.remedy}")


def _digest(arrays: Mapping[str, np.ndarray], facts: str) -> str:
    digest = hashlib.sha256(facts.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
