"""A CSV that grows by whole rows, so that an interruption loses none that was finished."""

import csv
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import FileIO
from pathlib import Path
from typing import Any

from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin.formats.files import open_input, opener, shut_to_others, unwritable
from locbin.formats.output.results import csv_lines

Append = Callable[[list[list[Any]]], None]

TAIL_BYTES = 2**20


def rows_so_far(path: Path, headings: list[str]) -> list[list[str]]:
    """The whole rows of a file with these headings; none if there is no such file yet."""
    _check_headings(path, headings)
    lines = path.read_bytes().decode(errors="replace").split("\n")[1:-1] if path.exists() else []
    return list(csv.reader(line.replace("\r", "").replace("\0", "") for line in lines))


def appender(path: Path, headings: list[str], durable: bool = False, is_private: bool = True) -> Append:
    """A function that adds rows, all or none. If `durable`, they are on the disk before it returns.

    The file is opened for each call, so one that was moved away or emptied begins again with its headings.
    A new file `is_private` to its owner.
    """
    _check_headings(path, headings)

    def append(rows: list[list[Any]]) -> None:
        with _opened(path, is_private) as stream:
            end = stream.seek(0, os.SEEK_END)
            lines = csv_lines(rows if end else [headings, *rows])
            try:
                while lines:
                    lines = lines[stream.write(lines) :]
                if durable:
                    os.fsync(stream.fileno())
            except OSError:
                stream.truncate(end)
                raise

    with _opened(path, is_private) as stream:
        start = stream.seek(max(stream.seek(0, os.SEEK_END) - TAIL_BYTES, 0))
        tail = stream.readall()
        whole = start + tail.rfind(b"\n") + 1
        if unfinished := tail[whole - start :]:
            _set_aside(unfinished, path)
        stream.truncate(whole)
    append([])
    return append


def _set_aside(line: bytes, path: Path) -> None:
    """A crash may have cut this line short, so it cannot be trusted. But a user may have typed it."""
    aside = path.with_suffix(".unfinished.txt")
    with _opened(aside, is_private=True) as stream:
        stream.write(line + b"\n")
    log.warning("%s: the last line has no end, as a crash leaves it, so it is moved to %s.", path, aside.name)


def first_line(path: Path) -> bytes:
    with open_input(path) as stream:
        return stream.readline(TAIL_BYTES).removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n")


@contextmanager
def _opened(path: Path, is_private: bool) -> Iterator[FileIO]:
    if is_private:
        shut_to_others(path)
    try:
        with open(path, "a+b", buffering=0, opener=opener(is_private)) as stream:
            yield stream
    except OSError as error:
        raise unwritable(path, error) from None


def _check_headings(path: Path, headings: list[str]) -> None:
    if path.exists() and not csv_lines([headings]).startswith(first_line(path)):
        raise LocbinError(f"{path}: this file is there already, with other columns. Choose another place.")
