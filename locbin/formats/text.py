"""From bytes to lines: compression, encodings and limits."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO, cast

from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_LINE_CHARACTERS, MAX_UNPACKED_BYTES
from locbin._common.options import read_option

Note = Callable[[str], None]

_UNDECODED = re.compile("[\udc80-\udcff]")
# A hidden network's name is NUL bytes, and C pads names with them. After a digit, they are a crash's.
_PADDING = re.compile(r"""(?<![\d.\0])\0+(?=["']?(?:[,;\t|]|$))""")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def first_bytes(stream: BinaryIO) -> bytes:
    return cast(io.BufferedReader, stream).peek(64)[:64] if hasattr(stream, "peek") else b""


def lines_of(stream: BinaryIO, name: str, encoding: str | None, note: Note) -> Iterator[str]:
    """Each line as it arrives. Unmarked text that is not UTF-8 is read as Windows-1252, with a note."""
    number = 0
    unpacked = 0
    try:
        if first_bytes(stream).startswith(b"\x1f\x8b"):
            stream = cast(BinaryIO, gzip.GzipFile(fileobj=stream))
        chosen = _marked_encoding(first_bytes(stream)) or encoding
        text = io.TextIOWrapper(stream, chosen or "utf-8", "strict" if chosen else "surrogateescape")
        while line := text.readline(MAX_LINE_CHARACTERS + 1):
            number = number + 1
            unpacked = unpacked + len(line)
            if len(line) > MAX_LINE_CHARACTERS:
                raise LocbinError(
                    f"{name}, line {number}: longer than the limit of {MAX_LINE_CHARACTERS:,} characters."
                )
            if unpacked > MAX_UNPACKED_BYTES and isinstance(stream, gzip.GzipFile):
                raise LocbinError(f"{name}: unpacks to over {MAX_UNPACKED_BYTES // 2**30} GiB. Split it.")
            if "\0" in line:
                line = _PADDING.sub("", line)
            if "\0" in line:
                raise LocbinError(f"{name}, line {number}: this is not text. Save it as CSV or .xlsx.")
            yield line if chosen or line.isascii() else _mended(line, note)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise LocbinError(
            f"{name}: the compressed data is cut short or damaged after line {number}."
        ) from None
    except UnicodeError:
        raise LocbinError(
            f"{name}: damaged text after line {number}. Name its encoding with {read_option('encoding')}."
        ) from None
    except LookupError:
        raise LocbinError(
            f'{read_option("encoding")}: "{encoding}" is not a known encoding. Try utf-8 or cp1250.'
        ) from None
    except OSError as error:
        raise LocbinError(f"{name}: cannot be read: {error.strerror}.") from None


def text_of(data: bytes, name: str, note: Note) -> str:
    """A whole document, which may well be on one line."""
    try:
        marked = _marked_encoding(data[:64])
        text = data.decode(marked) if marked else _mended(data.decode("utf-8", "surrogateescape"), note)
    except UnicodeError:
        raise LocbinError(f"{name}: the text is damaged. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # UTF-16 without a mark shows as a zero in every other byte.
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > len(start) / 4 and 0 not in start[1 - offset :: 2]:
            return encoding
    return None


def _mended(text: str, note: Note) -> str:
    try:
        text.encode()
    except UnicodeEncodeError:
        note(f"not UTF-8, so read as Windows-1252; if names look wrong, pass {read_option('encoding')}")
        return _UNDECODED.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)
    return text
