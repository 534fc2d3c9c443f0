"""Loads the heavy libraries faster, and explains a cache that stops them."""

import gc
import os
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from firedrake_visco.common.runtime.gpus import choose_petscs_gpu
from firedrake_visco.errors import InputError


@contextmanager
def importing(for_good: bool = False) -> Iterator[None]:
    """Python's garbage collector would go through the libraries' million objects again and again, and find nothing.

    With `for_good` it never looks at what exists by then, which only a program that owns its process may ask for.
    """
    if "petsc4py.PETSc" not in sys.modules:
        choose_petscs_gpu()
    was_on = gc.isenabled()
    loaded = len(sys.modules)
    gc.disable()
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        # Loopy opens its databases as Firedrake loads, in a folder that Firedrake has just named.
        folder = Path(os.environ.get("XDG_CACHE_HOME", ""), "pytools")
        if isinstance(error, OSError) and not folder.is_relative_to(error.filename or sys.executable):
            raise
        raise InputError(
            f"Firedrake cannot use its cache in {folder}: {error}. Delete that folder if it is damaged. If it cannot "
            "be written, make room, or let FIREDRAKE_CACHE_DIR and XDG_CACHE_HOME name another."
        ) from None
    finally:
        if for_good and len(sys.modules) > loaded:
            gc.freeze()
        if was_on:
            gc.enable()
