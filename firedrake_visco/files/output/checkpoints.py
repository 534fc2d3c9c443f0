"""Checkpoints: arrays and facts in one safetensors file, which is replaced whole or not at all."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from firedrake_visco.common.runtime.ranks import on_first_rank
from firedrake_visco.common.runtime.scattered import Scattered, write_on_first_rank
from firedrake_visco.common.storage import Container, Content, FilePath, remove_drafts, write_whole
from firedrake_visco.errors import InputError

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

CONTAINER = Container("checkpoint", 1, "Start again, without resuming.")
SIGNATURE = "signature"
NAME = "checkpoint.safetensors"
# Checkpoints are at least this many seconds apart, and take at most this share of the time.
SECONDS_BETWEEN = 1.0
SHARE_OF_TIME = 0.03


class Checkpoint:
    """A file that a run or an inversion keeps up to date, so that it can be resumed on any number of ranks.

    Pass it to `Simulation.run`, `InverseProblem.solve` or `InverseProblem.sample`. The file is replaced atomically, at
    most once a second and within about 3 % of the time. One from another case, or of a later format, is
    refused.

    Args:
        path: The file, in safetensors format.
        resume: Whether to go on from the file, if it exists. Otherwise the work starts afresh, and replaces it.
        identity: Any text that tells this case from others, beyond what the run can see for itself.

    Example:
        >>> rock = fv.Maxwell(young_modulus=10e9, poisson_ratio=0.25, viscosity=1e18)
        >>> boundaries = {"bottom": fv.Fixed(), "top": fv.NormalPressure(1e6)}
        >>> model = fv.Solid(fv.grid([100.0], [4], geometry="column"), rock, boundaries=boundaries)
        >>> simulation = fv.Simulation(model, np.linspace(0, 1e9, 6), sensors="top")
        >>> first = simulation.run(checkpoint=fv.Checkpoint("run.safetensors"))
        >>> Path("run.safetensors").exists()
        True
        >>> resumed = simulation.run(checkpoint=fv.Checkpoint("run.safetensors", resume=True))
        >>> np.array_equal(resumed.sensors.values, first.sensors.values)
        True
    """

    # Of several groups of ranks that do the same work, all but one only read the file.
    _is_read_only = False

    def __init__(self, path: FilePath, resume: bool = False, identity: str = "") -> None:
        self.path = Path(path)
        self.resume = resume
        self.identity = identity

    def open(
        self, comm: Comm | None, *marks: str | ArrayLike, rows: Mapping[str, np.ndarray] | None = None
    ) -> Content | None:
        """Begin a run or an inversion. Returns the saved arrays and facts, or None if there is nothing to resume.

        Args:
            comm: The ranks that do the work.
            *marks: Texts or arrays that identify the work. A file that was saved with others is refused.
            rows: For each array that is distributed over ranks, the rows that this rank gets.
        """
        self._comm = comm
        self._due = time.monotonic() + SECONDS_BETWEEN
        self._fingerprint = _fingerprint([self.identity, *marks])
        own_rows = rows or {}
        # These stay on the first rank, and are not broadcast with the rest.
        distributed = {}

        def read() -> Content | None:
            if not self._is_read_only:
                remove_drafts(self.path)
            content = self._read()
            if content is not None:
                arrays, _ = content
                for name in own_rows:
                    distributed[name] = arrays.pop(name)
            return content

        saved = on_first_rank(comm, read)
        if saved is None:
            return None
        arrays, facts = saved
        for name, own in own_rows.items():
            assert comm is not None
            rows_of_ranks = comm.gather(own) or []
            arrays[name] = comm.scatter([distributed[name][wanted] for wanted in rows_of_ranks])
        return arrays, facts

    def check_same(self, saved: Mapping[str, np.ndarray], signature: np.ndarray, slack: float = 0.0) -> None:
        """Refuse to go on if the model no longer behaves as it did. The first checkpoints of format 1 cannot tell.

        Each row of a `signature` is a sum over some of the model's output, and the size of its terms. With `slack`,
        it may differ by that share more.
        """
        before = saved.get(SIGNATURE, signature)
        if before.shape != signature.shape or (np.abs(before - signature) > (1e-5 + slack) * before[:, 1:]).any():
            raise InputError(
                f"{self.path} is from a different case, or from an earlier release whose equations have been "
                "corrected, as those of two fluids were; see docs/upgrading.md. Restore the case or that release, or "
                "start again in another folder."
            )

    def is_due(self) -> bool:
        """Whether it is time to save. All ranks get the same answer."""
        return bool(on_first_rank(self._comm, lambda: time.monotonic() > self._due))

    def save(self, arrays: Mapping[str, np.ndarray | Scattered], facts: Mapping[str, object]) -> None:
        """Write `arrays` and `facts`. What is not scattered is taken from the first rank."""
        if self._is_read_only:
            return
        began = time.monotonic()
        content = {"fingerprint": self._fingerprint, "progress": facts}
        write_on_first_rank(self._comm, CONTAINER.blocks(arrays, content), partial(write_whole, self.path))
        ended = time.monotonic()
        self._due = ended + max(SECONDS_BETWEEN, (ended - began) / SHARE_OF_TIME)

    def _read(self) -> Content | None:
        if not self.resume or not self.path.exists():
            return None
        arrays, facts = CONTAINER.read(self.path)
        if facts["fingerprint"] != self._fingerprint:
            raise InputError(
                f"{self.path} is from a different case or command. Restore that, or choose another folder."
            )
        return arrays, facts["progress"]


def _fingerprint(marks: list[str | ArrayLike]) -> str:
    """A hash of texts and arrays."""
    parts = [mark.encode() if isinstance(mark, str) else _rounded(mark) for mark in marks]
    return hashlib.sha256(b"|".join(parts)).hexdigest()


def _rounded(values: ArrayLike) -> bytes:
    """The leading 24 bits of each number, so that another machine's round-off does not make it another case."""
    # The irrational factor moves round numbers off the powers of two, where round-off would change the exponent.
    fractions, exponents = np.frexp(np.asarray(values, dtype=float) * (1 + 2**-0.5 * 1e-3))
    return np.round(fractions * 2**24).tobytes() + exponents.astype(np.int32).tobytes()
