"""Work that one rank does on behalf of all."""

import pickle
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar, cast

from firedrake_visco.common.runtime.interrupts import Interrupted

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

Result = TypeVar("Result")


def on_first_rank(comm: "Comm | None", action: Callable[[], Result]) -> Result:
    """Call `action` on rank 0, then return its result or raise its error on every rank.

    All ranks must call this together. The action must not communicate, and its result must pickle.
    Without a `comm` there is one process, which need not load MPI.
    """
    if comm is None or comm.size == 1:
        return action()
    if comm.rank != 0:
        error, pickled = comm.bcast(None)
        if error is not None:
            raise error
        return cast(Result, pickle.loads(pickled))
    try:
        result = action()
        pickled = pickle.dumps(result)
    except BaseException as error:
        comm.bcast((_sendable(error), None))
        raise
    comm.bcast((None, pickled))
    return result


def total_over(comm: "Comm", value: Result) -> Result:
    """The sum over the ranks. Even on one, MPI would pickle it, which takes as long as a small model's step."""
    return value if comm.size == 1 else cast(Result, comm.allreduce(value))


def _sendable(error: BaseException) -> BaseException:
    """The error itself, or a `RuntimeError` with its message if it cannot be pickled."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


def together(comm: "Comm | None", action: Callable[[], Result]) -> Result:
    """Call `action` on every rank. If it fails on any, the first such error is raised on all."""
    if comm is None or comm.size == 1:
        return action()
    try:
        result = action()
        failure = None
    except (Exception, Interrupted) as error:
        failure = _sendable(error)
    for shared in comm.allgather(failure):
        if shared is not None:
            raise shared
    return result
