"""From bytes to lines: compression, encodings and limits."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from itertools import chain
from math import inf
from typing import BinaryIO, cast

from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_LINE_CHARACTERS, MAX_UNPACKED_BYTES
from locbin._common.options import read_option

Note = Callable[[str], None]

PIECE_BYTES = 2**20
# A hidden network's name is NUL bytes, and C pads names with them. After a digit, they are a crash's.
_PADDING = re.compile(r"""(?<![\d.\0])\0+(?=["']?(?:[,;\t|]|$))""", re.MULTILINE)


def first_bytes(stream: BinaryIO) -> bytes:
    return cast(io.BufferedReader, stream).peek(8)[:8] if hasattr(stream, "peek") else b""


def batches_of_lines(stream: BinaryIO, name: str, encoding: str | None, note: Note) -> Iterator[list[str]]:
    """Yield the lines, with their ends, as many at a time as have arrived."""
    number = 0
    rest = ""
    try:
        for text in _decoded(_pieces(stream, name), encoding, note):
            lines = io.StringIO(rest + text).readlines()
            if max(map(len, lines), default=0) > MAX_LINE_CHARACTERS:
                line = number + 1 + lines.index(max(lines, key=len))
                cause = f"longer than the limit of {MAX_LINE_CHARACTERS:,} characters."
                raise LocbinError(f"{name}, line {line}: {cause}")
            is_padded = "\0" in text or "\0" in rest
            rest = lines.pop() if lines and not lines[-1].endswith("\n") else ""
            yield _unpadded(lines, name, number) if is_padded else lines
            number += len(lines)
        yield _unpadded([rest], name, number) if rest else []
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise LocbinError(f"{name}: the compressed data is cut short or damaged.") from None
    except UnicodeError:
        raise LocbinError(
            f"{name}: the text after line {number} is damaged, or in another encoding. "
            f"Save it as UTF-8, or name its encoding with {read_option('encoding')}."
        ) from None
    except OSError as error:
        raise LocbinError(f"{name}: cannot be read: {error.strerror}.") from None


def lines_of(stream: BinaryIO, name: str, note: Note) -> Iterator[str]:
    return chain.from_iterable(batches_of_lines(stream, name, None, note))


def text_of(data: bytes, name: str, note: Note) -> str:
    """Return a whole document, which may well be on one line."""
    try:
        return "".join(_decoded(iter([data]), None, note))
    except UnicodeError:
        raise LocbinError(f"{name}: the text is damaged. Save it as UTF-8.") from None


def _pieces(stream: BinaryIO, name: str) -> Iterator[bytes]:
    """Yield the bytes up to the ends of lines. From a pipe, that is whatever has arrived."""
    is_pipe = not stream.seekable()
    is_packed = first_bytes(stream).startswith(b"\x1f\x8b")
    source = cast(io.BufferedReader, gzip.GzipFile(fileobj=stream) if is_packed else stream)
    size = 0
    while piece := source.read1(PIECE_BYTES) if is_pipe else source.read(PIECE_BYTES):
        if not piece.rstrip(b"\0").endswith(b"\n"):
            piece += source.readline(MAX_LINE_CHARACTERS)
        size += len(piece)
        if is_packed and size > MAX_UNPACKED_BYTES:
            raise LocbinError(f"{name}: unpacks to over {MAX_UNPACKED_BYTES // 2**30} GiB. Split it.")
        yield piece


def _decoded(pieces: Iterator[bytes], code_page: str | None, note: Note) -> Iterator[str]:
    """Text is UTF-8 for as long as it can be. The first piece that cannot settles the encoding."""
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    decoder = None
    for piece in pieces:
        if decoder is None and (b"\0" in piece or piece.decode(errors="ignore").encode() != piece):
            decoder = codecs.getincrementaldecoder(_encoding_of(piece, code_page, note))()
        yield newlines.decode(decoder.decode(piece) if decoder else piece.decode("utf-8-sig"))
    yield newlines.decode(decoder.decode(b"", final=True) if decoder else "", final=True)


def _encoding_of(piece: bytes, code_page: str | None, note: Note) -> str:
    from charset_normalizer import from_bytes

    # A piece of UTF-16 can end in half of a line's end.
    whole = piece.removesuffix(b"\n") if len(piece) % 2 else piece
    unmarked = ["utf_16_le", "utf_16_be"] if b"\0" in piece else []
    others = [codecs.lookup(code_page).name] if code_page else ["cp1252", *unmarked]
    # Tables are far less like prose than the library expects, so no result is too odd.
    found = from_bytes(whole, cp_isolation=["utf_8", "utf_16", "utf_32", *others], threshold=inf).best()
    if found is None:
        raise UnicodeError
    if found.encoding == "cp1252" and not code_page:
        note(f"not UTF-8, so read as Windows-1252; if names look wrong, pass {read_option('encoding')}")
    return "utf-8-sig" if found.encoding == "utf_8" else found.encoding


def _unpadded(lines: list[str], name: str, before: int) -> list[str]:
    lines = [_PADDING.sub("", line) for line in lines]
    for number, line in enumerate(lines, before + 1):
        if "\0" in line:
            raise LocbinError(f"{name}, line {number}: this is not text. Save it as CSV or .xlsx.")
    return lines
