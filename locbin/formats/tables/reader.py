"""The one way to open a table: from its source to typed blocks, and a role for each column."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeAlias

import pandas as pd

from locbin._common.errors import LocbinError
from locbin.formats.files import STANDARD_STREAM, FilePath, open_input
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.roles.choice import choose_roles
from locbin.formats.tables.typed.header import ExpectedTable, find_header
from locbin.formats.tables.typed.remarks import Remarks
from locbin.formats.tables.typed.sheets import FrameSheet, Sheet, sheets_of
from locbin.formats.tables.typed.table import Table

Source: TypeAlias = FilePath | pd.DataFrame


def name_of(source: Source, what: str) -> str:
    """What messages call a source."""
    if isinstance(source, pd.DataFrame):
        return f"the {what} table"
    return "standard input" if source == STANDARD_STREAM else str(source)


@contextmanager
def open_table(source: Source, expected: ExpectedTable, options: ReadOptions) -> Iterator[Table]:
    """A path, "-" for standard input, or a DataFrame."""

    def read_again(column: int) -> Iterator[str]:
        with _typed(source, expected, options) as again:
            again.roles = {"cell": column}
            for block in again.blocks():
                yield from block.written(column)

    with _typed(source, expected, options) as table:
        if not table.is_stream:
            table.read_again = read_again
        table.is_stream &= not expected.whole
        choose_roles(table, expected)
        yield table


@contextmanager
def _typed(source: Source, expected: ExpectedTable, options: ReadOptions) -> Iterator[Table]:
    remarks = Remarks(name_of(source, expected.what))
    is_stream = False
    with ExitStack() as stack:
        if isinstance(source, pd.DataFrame):
            remarks.row_word = "row"
            sheets: dict[str, Sheet] = {"": FrameSheet(source)}
        elif isinstance(source, str | os.PathLike):
            is_stdin = source == STANDARD_STREAM
            stream = sys.stdin.buffer if is_stdin else stack.enter_context(open_input(source))
            is_stream = is_stdin or not stream.seekable()
            sheets = sheets_of(stream, options.encoding, remarks)
        else:
            kind = type(source).__name__
            raise LocbinError(f"the {expected.what} must be a path or a DataFrame, not {kind}.")
        table = Table(*find_header(sheets, expected, options, remarks), options, remarks)
        table.is_stream = is_stream
        yield table
