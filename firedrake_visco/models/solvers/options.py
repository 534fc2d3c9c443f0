"""PETSc's options, for as long as a set-up reads them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from firedrake.petsc import PETSc


@contextmanager
def petsc_options(options: Mapping[str, Any], prefix: str | None = None) -> Iterator[PETSc.Options]:
    """Put `options` into PETSc's database for a while. Any that it has already stay as they are."""
    database = PETSc.Options(prefix)
    added = [key for key in options if key not in database]
    for key in added:
        database[key] = options[key]
    try:
        yield database
    finally:
        for key in added:
            del database[key]
