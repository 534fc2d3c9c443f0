"""A run owns its folder of results: it locks it, lists what it wrote, and replaces only that.

A finished run's list is in `result.json`. Until then it is in a hidden journal, which also holds the lock.
"""

import errno
import fcntl
import hashlib
import json
import logging
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from firedrake_visco.common.runtime.ranks import on_first_rank
from firedrake_visco.common.storage import FilePath, remove_drafts, write_whole, writing
from firedrake_visco.errors import InputError
from firedrake_visco.files.report.contents import CHECKPOINTS, FIELDS, NEW_FIELDS, SAMPLES, SUMMARY, results_in

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

JOURNAL = ".visco-run.json"
SUPERSEDED = "superseded"
# What a run goes on from. These grow and may be huge, so they are known by their names, and not by a checksum.
_RESUMABLE = (FIELDS, NEW_FIELDS, *CHECKPOINTS)
# Users keep their own data in files of these kinds.
_TEXT = (".csv", ".json", ".html", ".toml")

# By name, each file's checksum: "" where the name is enough, and None where a run has probably written it.
Listing = dict[str, str | None]

logger = logging.getLogger("firedrake_visco")


class Ledger:
    """What is known of a locked folder's files. One process has it.

    Args:
        path: The folder.
        overwrite, resume: Whether earlier results may be replaced, or gone on from.
        inputs: The files that the run reads. They are never touched.
    """

    def __init__(self, path: Path, overwrite: bool, resume: bool, inputs: Iterable[FilePath]) -> None:
        self._path = path
        self._overwrite = overwrite
        self._resume = resume
        self._inputs = {_identity(Path(file)) for file in inputs} - {None}
        self._planned: list[str] = []
        self._resumed: Listing = {}
        with writing(path):
            path.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=path, buffering=0) as trial:
                trial.write(b"room")
            self._journal = _locked(path / JOURNAL)
            unfinished = _parsed(self._journal.read())
            self._is_unfinished = bool(unfinished)
            self._earlier = self._listed(unfinished)
        # What a fresh start has declared replaced, and no resumed run may take for its own.
        self._obsolete: list[str] = unfinished.get("obsolete", [])

    def check_flags(self) -> None:
        """Refuse earlier results, unless they are to be replaced or gone on from."""
        has_checkpoint = any((self._path / name).exists() for name in CHECKPOINTS)
        # Work that was killed before its first checkpoint has left nothing worth keeping.
        can_resume = has_checkpoint or self._is_unfinished or SUMMARY not in self._earlier
        if self._earlier and not self._overwrite and not (self._resume and can_resume):
            raise self._earlier_error(SUMMARY if SUMMARY in self._earlier else next(iter(self._earlier)))

    def reserve(self, planned: Iterable[str]) -> None:
        """Declare the names or patterns of all that the run will write. Refuse any that is not ours to replace."""
        planned = list(planned)
        in_the_way = _matching(results_in(self._path), planned)
        for name in in_the_way:
            self._check_replaceable(name)
        self._planned = planned
        self._earlier = dict.fromkeys(in_the_way) | self._earlier
        if not self._resume:
            self._obsolete = list(self._earlier)
        for name in in_the_way:
            if Path(name).name in _RESUMABLE and name not in self._obsolete:
                self._resumed[name] = self._earlier.pop(name)
            elif Path(name).name in (*CHECKPOINTS, NEW_FIELDS):
                self._remove(name)
        self._save_journal()

    def fields_name(self, subfolder: Path) -> str:
        """That of a plain run's fields until it has finished. Till then, earlier results are the better ones."""
        for name in (NEW_FIELDS, FIELDS):
            if (subfolder / name).as_posix() in self._resumed:
                return name
        return NEW_FIELDS if self._earlier else FIELDS

    def remove_earlier(self) -> None:
        """The new results are at hand, so nothing of the earlier ones may stay among them."""
        for name in list(self._earlier):
            self._remove(name)
        self._obsolete = []
        self._save_journal()

    def close(self) -> None:
        """List the run's files in `result.json`, or in the journal while it is unfinished. Then unlock."""
        try:
            if self._planned:
                with writing(self._path):
                    written = set(_matching(results_in(self._path), self._planned)) - set(self._earlier)
                    self._resumed = {name: _checksum(self._path, name) for name in sorted(written)}
                self._planned = []
                self._is_unfinished = bool(self._obsolete) or not self._list_in_summary()
                self._save_journal()
        finally:
            if not self._is_unfinished:
                (self._path / JOURNAL).unlink(missing_ok=True)
            self._journal.close()

    def _listed(self, unfinished: dict[str, Any]) -> Listing:
        """The files that an earlier run has written, and that are still as it left them."""
        present = [name for name in results_in(self._path) if _identity(self._path / name) not in self._inputs]
        summary = _summary_in(self._path)
        if unfinished:
            # A run that was killed has left no checksums.
            planned = _matching(present, unfinished.get("planned", []))
            listing = {name: "" if Path(name).name in _RESUMABLE else None for name in planned}
            listing |= unfinished.get("written", {})
        else:
            # The first releases kept no list.
            listing = summary.get("written", dict.fromkeys(present)) if summary else {}
        if summary:
            listing[SUMMARY] = ""
        return {
            name: listing[name]
            for name in present
            if name in listing and listing[name] in (None, _checksum(self._path, name))
        }

    def _check_replaceable(self, name: str) -> None:
        path = self._path / name
        if _identity(path) in self._inputs:
            raise InputError(
                f"{path} is a file that this run reads, and a result would take its place. "
                "Choose another folder for the results, or rename the file."
            )
        if name in self._earlier:
            return
        if path.suffix in _TEXT:
            raise InputError(
                f"{path} is not as any earlier run wrote it, and a result would take its place. "
                "Choose another folder for the results, or move the file away."
            )
        if not (self._overwrite or self._resume):
            raise self._earlier_error(name)

    def _earlier_error(self, name: str) -> InputError:
        return InputError(
            f"{self._path / name} is a result of an earlier run. Pass --overwrite (overwrite=True in a script) to "
            "replace it, --resume to go on from it, or choose another folder."
        )

    def _remove(self, name: str) -> None:
        """Delete an earlier file; but keep one that may be the user's, or that was costly and has no successor."""
        path = self._path / name
        is_costly = path.name == SAMPLES or path.name.startswith("law")
        is_kept = self._earlier.pop(name) is None or (is_costly and not _matching([name], self._planned))
        with writing(path):
            if is_kept:
                target = _unused(self._path / SUPERSEDED / name)
                target.parent.mkdir(parents=True, exist_ok=True)
                path.replace(target)
            else:
                path.unlink(missing_ok=True)
        remove_drafts(path)
        self._obsolete = [other for other in self._obsolete if other != name]
        for folder in Path(name).parents[:-1]:
            with suppress(OSError):  # it holds other files
                (self._path / folder).rmdir()

    def _list_in_summary(self) -> bool:
        """Whether there was a `result.json` to take the list."""
        summary = _summary_in(self._path)
        written = self._resumed | self._earlier
        written.pop(SUMMARY, None)
        if summary and summary.get("written") != written:
            write_whole(self._path / SUMMARY, [json.dumps(summary | {"written": written}, indent=2), "\n"])
        return bool(summary) or not written

    def _save_journal(self) -> None:
        self._is_unfinished |= bool(self._planned)
        content = {"planned": self._planned, "written": self._resumed | self._earlier, "obsolete": self._obsolete}
        with writing(self._path / JOURNAL):
            self._journal.truncate(0)
            json.dump({"format": 1} | content, self._journal)
            self._journal.flush()


@dataclass(frozen=True)
class Folder:
    """A claimed folder of results, or a subfolder of it. Its methods do nothing but in the process with the ledger."""

    root: Path
    ledger: Ledger | None
    subfolder: Path = Path()

    def __fspath__(self) -> str:
        return str(self.path)

    @property
    def path(self) -> Path:
        """Where its files go."""
        return self.root / self.subfolder

    def within(self, subfolder: Path) -> "Folder":
        """That of an experiment or a group."""
        return Folder(self.root, self.ledger, self.subfolder / subfolder)

    def reserve(self, comm: "Comm | None", planned: Iterable[str]) -> None:
        """Declare all that will be written, relative to the root. What is in the way is refused on all ranks."""
        on_first_rank(comm, lambda: self.ledger.reserve(planned) if self.ledger else None)

    def fields_name(self, comm: "Comm | None") -> str:
        """What a plain run's fields are called until it has finished."""
        return on_first_rank(comm, lambda: self.ledger.fields_name(self.subfolder) if self.ledger else FIELDS)

    def remove_earlier(self, comm: "Comm | None") -> None:
        """Take the earlier results out of the whole folder."""
        on_first_rank(comm, lambda: self.ledger.remove_earlier() if self.ledger else None)


@contextmanager
def claimed(
    path: FilePath, comm: "Comm | None", overwrite: bool, resume: bool = False, inputs: Iterable[FilePath] = ()
) -> Iterator[Folder]:
    """Create and lock a folder of results. It is refused if it is in use, or holds results that are to stay."""
    ledgers: list[Ledger] = []

    def claim() -> None:
        ledgers.append(Ledger(Path(path), overwrite, resume, inputs))
        ledgers[0].check_flags()

    try:
        on_first_rank(comm, claim)
        yield Folder(Path(path), ledgers[0] if ledgers else None)
    except BaseException:
        # The other ranks may not have failed, so none is waited for. Nor may another error hide this one.
        with suppress(InputError, OSError):
            for ledger in ledgers:
                ledger.close()
        raise
    on_first_rank(comm, lambda: ledgers[0].close())


def _locked(path: Path) -> TextIO:
    """The journal, opened for this process alone. The system lifts the lock when the process ends, however it does."""
    while True:
        file = path.open("a+", errors="replace")
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                file.close()
                raise InputError(
                    f"Another run is writing to {path.parent}. Wait until it has ended, or choose another folder."
                ) from None
            logger.warning(
                "%s cannot be locked on this file system. Start no other run that writes there.", path.parent
            )
        # The run before may have deleted the file between its opening and its locking.
        status = os.fstat(file.fileno())
        if _identity(path) == (status.st_dev, status.st_ino):
            file.seek(0)
            return file
        file.close()


def _identity(path: Path) -> tuple[int, int] | None:
    """The same for all the paths and links of one file. None if there is none."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _checksum(folder: Path, name: str) -> str:
    if name == SUMMARY or Path(name).name in _RESUMABLE:
        return ""
    with (folder / name).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _summary_in(folder: Path) -> dict[str, Any]:
    """The content of `result.json` if a run has written it; else nothing."""
    path = folder / SUMMARY
    content = _parsed(path.read_text(errors="replace")) if path.is_file() else {}
    return content if {"format", "warnings", "versions"} <= set(content) else {}


def _parsed(text: str) -> dict[str, Any]:
    try:
        content = json.loads(text)
    except ValueError:
        return {}
    return content if isinstance(content, dict) else {}


def _matching(names: Iterable[str], patterns: list[str]) -> list[str]:
    exact = set(patterns)
    wild = [pattern for pattern in exact if "*" in pattern]
    return [name for name in names if name in exact or any(fnmatchcase(name, pattern) for pattern in wild)]


def _unused(path: Path) -> Path:
    """The `path`, with a number in its name if that is taken."""
    numbered = (path.with_stem(f"{path.stem}.{number}") if number > 1 else path for number in count(1))
    return next(candidate for candidate in numbered if not candidate.exists())
