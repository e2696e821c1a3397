"""A CSV that grows by a row at a time, so that an interruption loses none that was finished."""

import csv
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from locbin._errors import LocbinError
from locbin.formats.results import csv_lines


def read_journal(path: Path, headings: list[str]) -> list[list[str]]:
    """The whole rows of a journal with these headings; none if there is no such file yet."""
    if not path.exists():
        return []
    rows = list(csv.reader(path.read_bytes().decode(errors="replace").split("\n")[:-1]))
    if rows and rows[0] != headings:
        raise LocbinError(f"{path}: this file is there already, with other columns. Choose another place.")
    return rows[1:]


@contextmanager
def appending(
    path: Path, headings: list[str], durable: bool = False
) -> Iterator[Callable[[list[Any]], None]]:
    """A function that adds a row. If `durable`, each row is on the disk before it returns."""
    read_journal(path, headings)
    try:
        stream = path.open("a+b", buffering=0)
    except OSError as error:
        raise LocbinError(f"{path}: cannot be written: {error.strerror}.") from None

    def append(row: list[Any]) -> None:
        line, end = csv_lines([row]), stream.seek(0, os.SEEK_END)
        try:
            while line:
                line = line[stream.write(line) :]
            if durable:
                os.fsync(stream.fileno())
        except OSError as error:
            stream.truncate(end)
            raise LocbinError(f"{path}: cannot be written: {error.strerror}.") from None

    with stream:
        stream.seek(0)
        whole = stream.read().rfind(b"\n") + 1  # A crash may have left half a row.
        stream.truncate(whole)
        if not whole:
            append(headings)
        yield append
