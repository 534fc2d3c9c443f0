"""How much memory there is."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from firedrake_visco.errors import InputError

# Where a container or a batch system states its limit.
_LIMITS = ("/sys/fs/cgroup{}/memory.max", "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_of(comm: Any) -> float:
    """The bytes that the ranks of `comm` have between them."""
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    group = ""
    with suppress(OSError):
        group = Path("/proc/self/cgroup").read_text().strip().rpartition(":")[2]
    for limit in _LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(limit.format(group)).read_text()))
    # Ranks on one host share its memory, so each host counts once.
    by_host = dict(comm.allgather((MPI.Get_processor_name(), min(sizes))))
    return float(sum(by_host.values()))


def check_fits(needed: float, comm: Any, what: str, remedy: str) -> None:
    """Refuse work whose `needed` bytes exceed the memory, before the system kills it without a message."""
    available = memory_of(comm)
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and there are {available / 1e9:.3g} GB. {remedy}"
        )
