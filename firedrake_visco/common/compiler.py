"""Compiles C++ into a shared library, and keeps that and Firedrake's kernels on disk."""

import ctypes
import hashlib
import logging
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

from firedrake_visco.common.storage import write_whole, writing
from firedrake_visco.errors import InputError

logger = logging.getLogger("firedrake_visco")

FLAGS = ["-O2", "-std=c++17", "-fPIC", "-shared", "-fno-math-errno", "-Wno-psabi"]
# An array's memory as an argument for C. NumPy's own `ctypes` takes longer than many a call.
start_of: Callable[..., ctypes.Array] = (ctypes.c_char * 0).from_buffer
_CHECKSUM_BYTES = 32
# Why entries could not be stored so far. Each cause gets one warning.
_WARNED_OF: set[str] = set()


@cache
def load(source: str) -> ctypes.CDLL:
    """Each rank that finds no sound library makes its own, and puts it in place whole."""
    command = [*shlex.split(os.environ.get("CXX", "c++")), *FLAGS]
    if platform.machine() == "x86_64":
        command.append("-march=native")
    name = hashlib.sha256(repr([source, command, _processor()]).encode()).hexdigest()[:32]
    path = cache_folder("native") / f"{name}.so"
    try:
        if read_entry(path) is not None:
            return ctypes.CDLL(str(path))
        with tempfile.TemporaryDirectory() as scratch:
            draft = Path(scratch) / path.name
            command += ["-x", "c++", "-", "-o", str(draft)]
            subprocess.run(command, input=source, text=True, capture_output=True, check=True)
            return ctypes.CDLL(str(path if keep_entry(path, draft.read_bytes()) else draft))
    except (OSError, subprocess.CalledProcessError) as error:
        raise compilation_error(getattr(error, "stderr", None) or str(error)) from None


def compilation_error(cause: str) -> InputError:
    """For a kernel that could not be made or loaded."""
    return InputError(
        f"A kernel could not be compiled: {cause.strip().rstrip('.'):.1000}. It needs room in the temporary folder "
        "(TMPDIR), a C and a C++ compiler (CXX), and a cache from which code may run (FIREDRAKE_CACHE_DIR). "
        "Check those, or set these variables."
    )


def cache_folder(name: str) -> Path:
    """Where things of that kind are kept between runs."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("FIREDRAKE_CACHE_DIR") or home / "firedrake-visco") / name


def read_entry(path: Path) -> bytes | None:
    """What `keep_entry` was given, or None if the file is missing or damaged. A damaged library would crash us."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[:-_CHECKSUM_BYTES]
    return content if hashlib.sha256(content).digest() == stored[-_CHECKSUM_BYTES:] else None


def keep_entry(path: Path, content: bytes) -> bool:
    """Store an entry of a cache, and say whether that worked. A run can do without, so a failure is a warning.

    A checksum follows the content, where neither the loader of libraries nor pickle looks.
    """
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, [content, hashlib.sha256(content).digest()])
    except InputError as error:
        if (cause := getattr(error.__context__, "strerror", "")) not in _WARNED_OF:
            _WARNED_OF.add(cause)
            logger.warning(
                f"Kernels cannot be kept in {path.parent}: {cause}. So each run compiles them again. Make room there, "
                "or let FIREDRAKE_CACHE_DIR name a folder that can be written."
            )
        return False
    return True


@cache
def _processor() -> str:
    """The nodes of a cluster may share a folder, and differ in their instructions."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    return next((line for line in lines if line.startswith(("flags", "Features"))), platform.machine())
