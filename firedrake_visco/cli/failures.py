"""Ends every rank with one message and the right status."""

import logging
import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from firedrake_visco.errors import InputError, SolverError

BAD_INPUT = 2
SOLVER_FAILED = 3
INTERRUPTED = 130
SECONDS_TO_AGREE = 5.0
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")


def world() -> Any:
    """All ranks, or None for a single process, which then need not load MPI."""
    if "mpi4py.MPI" not in sys.modules and not any(name in os.environ for name in _RANK_VARIABLES):
        return None
    from mpi4py import MPI

    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None


def say(text: str) -> None:
    """Print once, however many ranks there are."""
    if (comm := world()) is None or comm.rank == 0:
        print(text, flush=True)


@contextmanager
def guarded() -> Iterator[None]:
    """Turn an error into its message and its exit status."""
    comm = world()
    own = comm and comm.Dup()
    handler = logging.StreamHandler()
    logger = logging.getLogger("firedrake_visco")
    handler.setFormatter(logging.Formatter("Warning: %(message)s"))
    handler.addFilter(lambda _: comm is None or comm.rank == 0)
    logger.addHandler(handler)
    try:
        yield
    except InputError as error:
        _end(own, str(error), BAD_INPUT)
    except SolverError as error:
        _end(own, str(error), SOLVER_FAILED)
    except MemoryError:
        _end(own, "There is not enough memory. Use fewer cells or more ranks, or set solver.memory.", SOLVER_FAILED)
    except KeyboardInterrupt as error:
        _end(own, str(error) or "Interrupted.", INTERRUPTED)
    except Exception:
        if comm is None:
            raise
        _end(own, traceback.format_exc(), 1)
    finally:
        logger.removeHandler(handler)


def _end(comm: Any, message: str, status: int) -> None:
    """If the other ranks do not fail too, they are waiting for this one, and only an abort frees them."""
    together = comm is None
    if comm is not None:
        meeting = comm.Ibarrier()
        deadline = time.monotonic() + SECONDS_TO_AGREE + comm.rank / comm.size
        while not (together := meeting.Test()) and time.monotonic() < deadline:
            time.sleep(0.01)
    if comm is None or comm.rank == 0 or not together:
        print(message, file=sys.stderr, flush=True)
    if not together:
        comm.Abort(status)
    if comm is not None:
        # mpiexec kills all ranks as soon as one has failed, so none leaves before the message is out.
        comm.Barrier()
    raise SystemExit(status)
