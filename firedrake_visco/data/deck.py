"""The syntax of Eclipse-style keyword files: comments, records, n*value and INCLUDE."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from firedrake_visco.data.files import decode, read_bytes
from firedrake_visco.errors import InputError, suggest
from firedrake_visco.storage import FilePath

MAX_FILES = 200
MAX_VALUES = 50_000_000

_KEYWORD = re.compile(r"[A-Za-z][\w-]{0,7}(?=[\s/]|$)")
_FILE_NAME = re.compile(r"""'([^']+)'|"([^"]+)"|(\S+?)/?(?:\s|$)""")
_ITEM = re.compile(r"(?:([1-9]\d{0,8})\*)?([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[ED][-+]?\d+)?)?")
# The records of these keywords change arrays that were given earlier.
_EDITS = {"ADD", "COPY", "EQUALS", "MAXVALUE", "MINVALUE", "MULTIPLY", "OPERATE", "OPERATER", "COPYBOX"}
_EDITS |= {"ADDREG", "COPYREG", "EQUALREG", "MULTIREG"}


@dataclass(frozen=True)
class Numbers:
    """A keyword's values, with NaN for defaults, and the line of each."""

    keyword: str
    path: Path
    values: np.ndarray
    lines: np.ndarray

    def column(self, index: int, width: int) -> "Numbers":
        return Numbers(self.keyword, self.path, self.values[index::width], self.lines[index::width])

    def error(self, index: int, problem: str) -> InputError:
        return InputError(f"{self.path}: line {self.lines[index]}: {self.keyword}: {problem}.")

    def refuse(self, wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            raise self.error(int(wrong.argmax()), problem)


@dataclass(frozen=True)
class _Location:
    path: Path
    lines: list[str]  # the whole file, without comments
    index: int

    def __str__(self) -> str:
        return f"{self.path}: line {self.index + 1}"


class Deck:
    """Where each keyword is in a file and in those it includes."""

    def __init__(self, path: FilePath) -> None:
        self._path = path
        self._keywords: dict[str, list[_Location]] = {}
        self._edits: dict[str, _Location] = {}
        self._files = 0
        self._scan(Path(path))

    def __contains__(self, keyword: str) -> bool:
        return keyword in self._keywords

    def numbers(self, keyword: str) -> Numbers:
        """The one record of a keyword."""
        if keyword in self._edits:
            raise InputError(f"{self._edits[keyword]}: edits of {keyword} are not applied. Export its final values.")
        if keyword not in self:
            raise InputError(f"{self._path}: there is no {keyword}. {suggest(keyword, list(self._keywords)[:80])}")
        location, *others = self._keywords[keyword]
        if others:
            raise InputError(f"{others[0]}: {keyword} is given a second time. Keep one.")
        items = np.fromiter(_items(location, keyword), dtype=(float, 3))
        counts, values, lines = items.T
        if not 0 < counts.sum() <= MAX_VALUES:
            raise InputError(f"{location}: {keyword} must have from 1 to {MAX_VALUES:,} values. Check its repeats.")
        repeats = counts.astype(int)
        return Numbers(keyword, location.path, values.repeat(repeats), lines.astype(int).repeat(repeats))

    def _scan(self, path: Path) -> None:
        self._files += 1
        lines = [line.partition("--")[0].strip() for line in decode(read_bytes(path), path).split("\n")]
        # A keyword takes its records from this same iterator, so that they are not mistaken for keywords.
        remaining = (_Location(path, lines, index) for index, line in enumerate(lines) if line)
        for location in remaining:
            match = _KEYWORD.match(lines[location.index])
            if not match:
                continue
            keyword = match[0].upper()
            rest = lines[location.index][match.end() :].strip()
            if keyword == "END":
                return
            self._keywords.setdefault(keyword, []).append(location)
            following = (lines[later.index] for later in remaining)
            if keyword == "INCLUDE":
                self._include(rest or next(following, ""), location)
            elif keyword == "TITLE":
                next(following, "")  # skip its text
            elif keyword.startswith("RPT") and keyword not in ("RPTONLY", "RPTONLYO", "RPTRUNSP") and "/" not in rest:
                # Skip its record, which lists other keywords.
                for line in following:
                    if "/" in line:
                        break
            elif keyword in _EDITS:
                self._note_edits(keyword, remaining)

    def _include(self, record: str, location: _Location) -> None:
        match = _FILE_NAME.match(record)
        if not match:
            raise InputError(f"{location}: INCLUDE names no file. Add the name.")
        if self._files >= MAX_FILES:
            raise InputError(f"{location}: over {MAX_FILES} files are included. Does one include itself?")
        name = match[1] or match[2] or match[3]  # in single quotes, in double quotes, or bare
        # At any depth, names are relative to the main file.
        self._scan(Path(self._path).parent / name.replace("\\", "/"))

    def _note_edits(self, keyword: str, records: Iterator[_Location]) -> None:
        """Note which array each record changes. A copy names its source first, and its target second."""
        position = 1 if keyword in ("COPY", "COPYREG") else 0
        for location in records:
            words = re.findall(r"\w+", location.lines[location.index].partition("/")[0].upper())
            if not words:
                return
            self._edits.setdefault(words[min(position, len(words) - 1)], location)


def _items(location: _Location, keyword: str) -> Iterator[tuple[int, float, int]]:
    """The count, value and line of each item up to the slash."""
    for index in range(location.index, len(location.lines)):
        line = location.lines[index]
        if index == location.index:
            line = line[len(keyword) :]
        text, slash, _ = line.partition("/")
        for word in text.upper().split():
            item = _ITEM.fullmatch(word)
            value = float((item[2] or "nan").replace("D", "E")) if item else math.inf
            if item is None or math.isinf(value):
                raise InputError(
                    f'{location.path}: line {index + 1}: {keyword}: "{word:.40}" is not a number or n*value. '
                    "Correct it, or end the values before it with a slash."
                )
            yield int(item[1] or 1), value, index + 1
        if slash:
            _refuse_second_record(location, index, keyword)
            return
    raise InputError(f"{location}: {keyword} has no closing slash. Check that the file is complete.")


def _refuse_second_record(location: _Location, end: int, keyword: str) -> None:
    index = next((index for index in range(end + 1, len(location.lines)) if location.lines[index]), None)
    if index is not None and re.match(r"[-+.]?\d", location.lines[index]):
        raise InputError(f"{location.path}: line {index + 1}: {keyword} has a second region after its slash. Keep one.")
