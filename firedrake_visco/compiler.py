"""Compiles C++ into a shared library, which is kept on disk."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from firedrake_visco.errors import InputError

FLAGS = ["-O2", "-std=c++17", "-fPIC", "-shared", "-fno-math-errno", "-Wno-psabi"]


@cache
def load(source: str) -> ctypes.CDLL:
    """Each rank that finds no library makes its own, and puts it in place whole."""
    command = [*shlex.split(os.environ.get("CXX", "c++")), *FLAGS]
    if platform.machine() == "x86_64":
        command.append("-march=native")
    folder = cache_folder("native")
    path = folder / f"{hashlib.sha256(repr([source, command, _processor()]).encode()).hexdigest()[:32]}.so"
    if path.exists():
        return ctypes.CDLL(str(path))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft = Path(scratch) / path.name
            command += ["-x", "c++", "-", "-o", str(draft)]
            subprocess.run(command, input=source, text=True, capture_output=True, check=True)
            draft.replace(path)
    except (OSError, subprocess.CalledProcessError) as error:
        cause = getattr(error, "stderr", None) or str(error)
        raise InputError(
            f"A kernel could not be compiled: {cause.strip():.500}. It needs a C++ compiler, which CXX may name, and a "
            "folder to write to, which FIREDRAKE_CACHE_DIR may name."
        ) from None
    return ctypes.CDLL(str(path))


def cache_folder(name: str) -> Path:
    """Where things of that kind are kept between runs."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("FIREDRAKE_CACHE_DIR") or home / "firedrake-visco") / name


@cache
def _processor() -> str:
    """The nodes of a cluster may share a folder, and differ in their instructions."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    return next((line for line in lines if line.startswith(("flags", "Features"))), platform.machine())
