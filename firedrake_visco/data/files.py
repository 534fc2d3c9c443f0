"""A user's file as bytes or text, within limits on its size."""

import codecs
import io
import zipfile
from pathlib import Path

from firedrake_visco.errors import InputError
from firedrake_visco.storage import FilePath

MAX_BYTES = 2**29

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_LOOKALIKES = {"\r\n": "\n", "\r": "\n", "\ufeff": "", "\x1a": "", "−": "-", "\xa0": " ", "\u202f": " "}
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tenv3")


def read_bytes(path: FilePath) -> bytes:
    """The file's content. Of a zip archive other than a workbook, that of the one table in it."""
    try:
        if not Path(path).is_file():
            raise InputError(f"{path}: there is no such file. Check the path.")
        _check_size(Path(path).stat().st_size, f"{path}: the file")
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror}.") from None
    return _unzip(content, path) if is_zip(content) else content


def is_zip(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def decode(content: bytes, path: FilePath, encoding: str | None = None) -> str:
    """Text with plain line ends, spaces and minus signs."""
    encoding = encoding or _detect_encoding(content)
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError):
        raise InputError(f'{path}: the file is not text in "{encoding}". Set the option "encoding".') from None
    if "\0" in text:
        raise InputError(f"{path}: the file is damaged or is not text. Save it as CSV or .xlsx.")
    return plain_text(text)


def plain_text(text: str) -> str:
    for lookalike, plain in _LOOKALIKES.items():
        text = text.replace(lookalike, plain)
    return text


def is_in_code_page(path: FilePath) -> bool:
    """Whether the file's letters beyond ASCII can only be guessed."""
    content = read_bytes(path)
    return not is_zip(content) and _detect_encoding(content) == "latin-1"


def _detect_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    if content[:4].count(0) == 2:  # two ASCII letters in UTF-16
        return "utf-16-le" if content[0] else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeError:
        # Code pages agree on digits, so a wrong guess can only make a name or a unit unknown.
        return "latin-1"
    return "utf-8"


def _unzip(content: bytes, path: FilePath) -> bytes:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()), f"{path}: unzipped, the file")
            names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
            if "xl/workbook.xml" in names:
                return content
            tables = [name for name in names if name.lower().endswith(_TABLE_SUFFIXES)]
            if len(tables) != 1:
                raise InputError(f"{path}: the archive has {len(tables)} tables. Give one, as CSV or .xlsx.")
            with archive.open(tables[0]) as member:
                return member.read(MAX_BYTES)  # bounded, in case the archive understates the size
    except InputError:
        raise
    except Exception as error:  # each decompressor has errors of its own
        raise InputError(f"{path}: the archive is damaged ({error}). Fetch or save it again.") from None


def _check_size(size: int, subject: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{subject} has {size:,} bytes; the limit is {MAX_BYTES:,}. Cut it to what you need.")
