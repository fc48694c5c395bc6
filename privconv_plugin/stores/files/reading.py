"""Opening a user's file: its kind, its encoding, and whether it holds still."""

import codecs
import io
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO

from privconv_plugin.errors import InputError, TransientError

LINE = "\0line"
"""The column that holds each row's line number, or its row number in Parquet."""

UNDECODED = "\ufdd0"
"""Stands for bytes that the encoding lacks. It is a noncharacter, so no real text holds it."""

PARQUET_SUFFIXES = (".parquet", ".pq")

codecs.register_error(
    "privconv_mark",
    lambda error: (UNDECODED, error.end if isinstance(error, UnicodeDecodeError) else 0),
)

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_OTHER_KINDS = {
    b"PK\x03\x04": "a workbook or a ZIP archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
}


class BadRowError(Exception):
    """A fault in one row. `cause` goes on from "Line 5 of events.csv" and quotes no cell."""

    def __init__(self, line: int, cause: str, remedy: str) -> None:
        super().__init__(line, cause, remedy)
        self.line, self.cause, self.remedy = line, cause, remedy


def fingerprint(path: Path) -> tuple[int, ...]:
    """Something that changes when the file does. Empty if the file is gone."""
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns


@contextmanager
def open_unchanging(path: Path) -> Iterator[BinaryIO]:
    """The open file. Leaving the block raises TransientError if it changed meanwhile."""
    before = fingerprint(path)
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"{path} is not a regular file.", "Name a CSV or Parquet file.")
        with path.open("rb") as file:
            try:
                yield file
            except Exception:
                # A half-written file looks malformed; the change is then the real cause.
                if fingerprint(path) == before:
                    raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"There is no file {path}.", "Check the path.") from None
    except PermissionError:
        raise InputError(f"You may not read {path}.", "Check its permissions.") from None
    except OSError as error:
        raise TransientError(f"Reading {path} failed: {os_reason(error)}.", "Try again.") from None
    if fingerprint(path) != before:
        raise TransientError(
            f"{path} changed while it was being read.",
            "Try again, and have its writer replace it in one step, by renaming a finished file.",
        )


def os_reason(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else "input/output error"


def is_parquet(path: Path, file: BinaryIO) -> bool:
    start = file.read(5)
    file.seek(0)
    return path.suffix.lower() in PARQUET_SUFFIXES or start == b"PAR1\x15"


def decode(path: Path, file: BinaryIO, encoding: str | None) -> TextIO:
    """The file as text, with its line ends untouched. A byte-order mark outranks `encoding`."""
    start = file.read(4096)
    file.seek(0)
    for magic, kind in _OTHER_KINDS.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {kind}.", "Save or unpack it as CSV or Parquet.")
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    encoding = marked or _unmarked_utf16(start) or encoding or "utf-8"
    return io.TextIOWrapper(file, encoding, errors="privconv_mark", newline="")


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) <= len(start) // 8:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def require_output_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".csv", *PARQUET_SUFFIXES):
        raise InputError(
            f"The name of {path} does not say which format to write.",
            "End it with .csv or .parquet.",
        )
