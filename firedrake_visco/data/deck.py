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
class _Place:
    path: Path
    lines: list[str]  # the whole file, without comments
    index: int

    def __str__(self) -> str:
        return f"{self.path}: line {self.index + 1}"


class Deck:
    """Where each keyword is in a file and in those it includes."""

    def __init__(self, path: FilePath) -> None:
        self._path = path
        self._keywords: dict[str, list[_Place]] = {}
        self._edits: dict[str, _Place] = {}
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
        place, *others = self._keywords[keyword]
        if others:
            raise InputError(f"{others[0]}: {keyword} is given a second time. Keep one.")
        items = np.fromiter(_items(place, keyword), dtype=(float, 3))
        if not 0 < items[:, 0].sum() <= MAX_VALUES:
            raise InputError(f"{place}: {keyword} must have from 1 to {MAX_VALUES:,} values. Check its repeats.")
        counts = items[:, 0].astype(int)
        return Numbers(keyword, place.path, items[:, 1].repeat(counts), items[:, 2].astype(int).repeat(counts))

    def _scan(self, path: Path) -> None:
        self._files += 1
        lines = [line.partition("--")[0].strip() for line in decode(read_bytes(path), path).split("\n")]
        filled = (_Place(path, lines, index) for index, line in enumerate(lines) if line)
        for place in filled:
            if not (match := _KEYWORD.match(lines[place.index])):
                continue
            keyword = match[0].upper()
            rest = lines[place.index][match.end() :].strip()
            if keyword == "END":
                return
            self._keywords.setdefault(keyword, []).append(place)
            following = (lines[later.index] for later in filled)
            if keyword == "INCLUDE":
                self._include(rest or next(following, ""), place)
            elif keyword == "TITLE":
                next(following, "")
            elif keyword.startswith("RPT") and keyword not in ("RPTONLY", "RPTONLYO", "RPTRUNSP") and "/" not in rest:
                next((line for line in following if "/" in line), "")  # its record lists other keywords
            elif keyword in _EDITS:
                self._note_edits(keyword, filled)

    def _include(self, record: str, place: _Place) -> None:
        if not (name := _FILE_NAME.match(record)):
            raise InputError(f"{place}: INCLUDE names no file. Add the name.")
        if self._files >= MAX_FILES:
            raise InputError(f"{place}: over {MAX_FILES} files are included. Does one include itself?")
        # At any depth, names are relative to the main file.
        self._scan(Path(self._path).parent / (name[1] or name[2] or name[3]).replace("\\", "/"))

    def _note_edits(self, keyword: str, records: Iterator[_Place]) -> None:
        position = 1 if keyword in ("COPY", "COPYREG") else 0
        for place in records:
            words = re.findall(r"\w+", place.lines[place.index].partition("/")[0].upper())
            if not words:
                return
            self._edits.setdefault(words[min(position, len(words) - 1)], place)


def _items(place: _Place, keyword: str) -> Iterator[tuple[int, float, int]]:
    """The count, value and line of each item up to the slash."""
    for index in range(place.index, len(place.lines)):
        text, slash, _ = place.lines[index][len(keyword) if index == place.index else 0 :].partition("/")
        for word in text.upper().split():
            item = _ITEM.fullmatch(word)
            value = float((item[2] or "nan").replace("D", "E")) if item else math.inf
            if item is None or math.isinf(value):
                raise InputError(
                    f'{place.path}: line {index + 1}: {keyword}: "{word:.40}" is not a number or n*value. '
                    "Correct it, or end the values before it with a slash."
                )
            yield int(item[1] or 1), value, index + 1
        if slash:
            _refuse_second_record(place, index, keyword)
            return
    raise InputError(f"{place}: {keyword} has no closing slash. Check that the file is complete.")


def _refuse_second_record(place: _Place, end: int, keyword: str) -> None:
    index = next((index for index in range(end + 1, len(place.lines)) if place.lines[index]), None)
    if index is not None and re.match(r"[-+.]?\d", place.lines[index]):
        raise InputError(f"{place.path}: line {index + 1}: {keyword} has a second region after its slash. Keep one.")
