"""Passes the files of PyOP2's caches through a store that can tell a damaged one.

PyOP2 takes any file that exists for a hit, so one that a crash has left empty would end every later run.
"""

import ctypes
import pickle
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import loopy
from mpi4py.MPI import Comm
from pyop2 import caching, compilation
from pyop2.caching import CACHE_MISS, DictLikeDiskAccess, as_hexdigest, get_cache_entry, memory_cache
from pyop2.compilation import CompilerDiskAccess, make_so
from pyop2.exceptions import CompilationError


def guard_caches(
    read: Callable[[Path], bytes | None], keep: Callable[[Path, bytes], bool], refusal: Callable[[str], Exception]
) -> None:
    """From now on, all of Firedrake's translated forms and libraries are stored by these functions.

    Args:
        read: Gives an entry's content, or None if it must be made again.
        keep: Writes an entry, and says whether it could. A library must load from the file that it writes.
        refusal: Makes the error for a library that cannot be compiled or loaded, from the cause.
    """
    hits: set[Path] = set()

    def look_up(folder: DictLikeDiskAccess, key: Hashable) -> object:
        path = _path_of(folder, key)
        if (content := read(path)) is None:
            hits.discard(path)
            raise KeyError(key)
        hits.add(path)
        return path if isinstance(folder, CompilerDiskAccess) else pickle.loads(content)

    def store(folder: DictLikeDiskAccess, key: Hashable, value: Any) -> object:
        """PyOP2 calls this with what it has just read from the folder too. A library's value is its path."""
        path = _path_of(folder, key)
        if path in hits:
            return value
        if isinstance(folder, CompilerDiskAccess):
            return path if keep(path, value.read_bytes()) else value
        keep(path, pickle.dumps(value))
        return value

    def make_library(*arguments: object) -> Path:
        try:
            path = make_so(*arguments)
            ctypes.CDLL(path)
        except (OSError, CompilationError) as error:
            raise refusal(str(error)) from None
        return path

    DictLikeDiskAccess.__getitem__ = look_up
    DictLikeDiskAccess.setdefault = CompilerDiskAccess.setdefault = store
    caching.get_cache_entry = _agreed_entry
    compilation.make_so = make_library
    # PyOP2 would run the compiler twice for each library, only to learn its name.
    compilation.sniff_compiler = memory_cache(hashkey=lambda exe, comm: exe)(compilation.sniff_compiler)
    # PyOP2 keeps the finished code, so loopy's own cache of each stage would only add to the time.
    loopy.set_caching_enabled(False)


def _agreed_entry(comm: Comm, cache: object, key: Hashable) -> object:
    """A library counts as cached only if every rank finds it, since the ranks compile together.

    They may disagree if each host has its own cache, or if a file appears while they look.
    """
    entry = get_cache_entry(comm, cache, key)
    if isinstance(cache, CompilerDiskAccess) and comm.size > 1 and comm.allreduce(int(entry is CACHE_MISS)):
        return CACHE_MISS
    return entry


def _path_of(folder: DictLikeDiskAccess, key: Hashable) -> Path:
    name = as_hexdigest(key)
    return Path(folder.cachedir, name[:2], name[2:]).with_suffix(folder.extension)
