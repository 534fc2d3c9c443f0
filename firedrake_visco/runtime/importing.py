"""Loads the heavy libraries faster."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def importing(for_good: bool = False) -> Iterator[None]:
    """Python's garbage collector would go through the libraries' million objects again and again, and find nothing.

    With `for_good` it never looks at what exists by then, which only a program that owns its process may ask for.
    """
    was_on = gc.isenabled()
    loaded = len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if for_good and len(sys.modules) > loaded:
            gc.freeze()
        if was_on:
            gc.enable()
