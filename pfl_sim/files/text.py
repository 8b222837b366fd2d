"""The one place where bytes become text, and where files are replaced."""

import codecs
import errno
import os
import secrets
import shutil
import tempfile
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pfl_sim.errors import InputError, quoted, warn

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# The first bytes of files that are not text. An .xlsx workbook is a zip archive.
ZIP, OLD_WORKBOOK, _GZIP = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"


def read_text(path: Path, most_bytes: int, encoding: str | None = None) -> str:
    """A file's text, with no byte-order mark and with every line ending as \\n."""
    return as_text(read_bytes(path, most_bytes), path, encoding)


def read_bytes(path: Path, most_bytes: int) -> bytes:
    try:
        # A pipe has no size, so the read is bounded too.
        too_large = path.stat().st_size > most_bytes
        with path.open("rb") as file:
            data = b"" if too_large else file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if too_large or len(data) > most_bytes:
        raise InputError(f"{path}: is larger than the limit of {most_bytes / 1e6:g} MB")
    return data


def as_text(data: bytes, path: Path, encoding: str | None) -> str:
    if data.startswith((ZIP, OLD_WORKBOOK, _GZIP)):
        raise InputError(f"{path}: is a workbook or an archive; save it as plain text (CSV or YAML)")
    text = _decode(data, path, encoding).replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: holds a zero byte, so this is not a text file")
    # macOS writes an accent apart from its letter; the name is the same.
    text = unicodedata.normalize("NFC", text)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes, path: Path, encoding: str | None) -> str:
    encoding = _marked_encoding(data) or encoding
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{path}: unknown encoding {quoted(encoding)}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding:
            raise InputError(f"{path}, line {line}: is not valid {encoding}") from None
    # A code page makes valid UTF-8 only by accident, so this much of it means a damaged UTF-8 file.
    lenient = data.decode("utf-8", "replace")
    invalid = lenient.count("\ufffd")
    if len(lenient) - len(lenient.encode("ascii", "ignore")) - invalid > 2 * invalid:
        raise InputError(f"{path}, line {line}: has a byte that is not UTF-8, in a file that otherwise is")
    # A code page cannot be told from a few names. Numbers are the same in all of them.
    warn(f"{path}, line {line}: not UTF-8, so read as Windows-1252; if names look wrong, save it as UTF-8")
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Mostly-ASCII text in UTF-16 marks itself: every other byte is zero.
    head = data[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def check_writable(path: Path) -> None:
    """Refuse, before any work, an output file that could not be written after it."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; give a file's name")
        if _is_stream(path):
            return
        existing = next(parent for parent in path.resolve().parents if parent.exists())
        if not existing.is_dir():
            raise InputError(f"{path}: cannot be written, because {existing} is not a folder")
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise  # a full disk is no fault of the input
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file to write, which takes the place of `path` only if the block ends well."""
    if _is_stream(path):  # a device or a pipe is written to, never replaced
        yield path
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{secrets.token_hex(4)}.partial")
    try:
        yield temporary
        with temporary.open("ab") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")
