"""The one way to open a table: a sample of its first rows gives its description, by which it is then read."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeAlias

import numpy as np
import pandas as pd

from locbin._common.errors import LocbinError
from locbin.formats.files import STANDARD_STREAM, FilePath, open_input
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.description import Description
from locbin.formats.tables.header import ExpectedTable, Header, find_header
from locbin.formats.tables.headings import is_row_of_units, relative_unit_of, role_of, roles_of
from locbin.formats.tables.remarks import Remarks
from locbin.formats.tables.roles import with_roles
from locbin.formats.tables.sheets import Layout, Sheet, heading_of, sheet_of_tables, sheets_of, texts_of
from locbin.formats.tables.table import Table, data_rows
from locbin.formats.tables.time_columns import with_time_formats, with_time_joined
from locbin.formats.values import is_blank, parse_label

Source: TypeAlias = FilePath | pd.DataFrame

SAMPLE_FIELDS = 50_000
FEWEST_SAMPLE_ROWS = 200
_WITH_A_MARK = re.compile(r"[-−]?(\d+)([.,])(\d+)")


def name_of(source: Source, what: str) -> str:
    """Return what messages call a source."""
    if isinstance(source, pd.DataFrame):
        return f"the {what} table"
    return "standard input" if source == STANDARD_STREAM else str(source)


@contextmanager
def open_table(source: Source, expected: ExpectedTable, options: ReadOptions) -> Iterator[Table]:
    """The source is a path, "-" for standard input, or a DataFrame."""
    remarks = Remarks(name_of(source, expected.what))
    is_stream = False
    with ExitStack() as stack:
        if isinstance(source, pd.DataFrame):
            sheets: dict[str, Sheet] = {"": sheet_of_tables([source], remarks)}
        elif isinstance(source, str | os.PathLike):
            is_stdin = source == STANDARD_STREAM
            stream = sys.stdin.buffer if is_stdin else stack.enter_context(open_input(source))
            is_stream = (is_stdin or not stream.seekable()) and not expected.whole
            sheets = sheets_of(stream, options.encoding, remarks)
        else:
            kind = type(source).__name__
            raise LocbinError(f"the {expected.what} must be a path or a DataFrame, not {kind}.")
        sheet, header = find_header(sheets, expected, options, remarks)
        remarks.relative_units.update(filter(None, map(relative_unit_of, header.headings)))
        description = _sampled(sheet, header, options, remarks, is_stream, is_series=not expected.whole)
        description = with_time_formats(with_roles(with_time_joined(description), expected))
        yield Table(**vars(description), sheet=sheet, row_names=_row_names(source))


def _row_names(source: Source) -> list[str]:
    """Times, and labels that repeat, name no row."""
    index = source.index if isinstance(source, pd.DataFrame) else pd.RangeIndex(0)
    if index.equals(pd.RangeIndex(len(index))) or index.nlevels > 1 or not index.is_unique:
        return []
    return [] if role_of(str(heading_of(index) or "")) else [parse_label(str(label)) for label in index]


def _sampled(
    sheet: Sheet, header: Header, options: ReadOptions, remarks: Remarks, is_stream: bool, is_series: bool
) -> Description:
    """Of a stream, the sample is what has arrived by the first row that has its time."""
    width = len(header.headings)
    wanted = max(SAMPLE_FIELDS // width, FEWEST_SAMPLE_ROWS)
    layout = Layout(header.first_line, width, wanted, header.delimiter, range(width))
    parts = [np.empty((0, width), object)]
    units: list[str] = []
    times = [column for role, column in roles_of(header.headings).items() if role == "time"]
    unreported = Remarks(remarks.name, remarks.row_word)
    for block in data_rows(sheet.blocks(layout, is_sample=True), header, unreported):
        texts = texts_of(block)
        if len(parts) == 1 and is_row_of_units(texts[0].tolist()):
            units = texts[0].tolist()
            texts = texts[1:]
            header = header._replace(first_line=block.index[0] + 1)
            remarks.tally("skipped: units or totals")
        parts.append(texts[(texts != "").any(axis=1)])
        has_begun = len(texts) and (texts[:, times] != "").all(axis=1).any()
        if sum(map(len, parts)) >= wanted - 1 or (is_stream and has_begun):
            break
    spelling, spellings = pd.factorize(np.concatenate(parts).T.ravel())
    tidy = np.array(["" if is_blank(text) else text.strip() for text in spellings], object)
    first_texts = tidy[spelling].reshape(width, -1).tolist()
    decimal = options.decimal or _decimal_mark(tidy.tolist(), header.delimiter)
    has_more_rows = is_stream or len(first_texts[0]) >= wanted - 1
    return Description(
        header,
        options,
        remarks,
        first_texts,
        header.headings,
        units,
        is_stream,
        is_series,
        decimal,
        has_more_rows,
    )


def _decimal_mark(texts: list[str], delimiter: str) -> str | None:
    """Return "," if numbers have commas and never points. A comma before three digits may mark thousands."""
    numbers = list(filter(None, map(_WITH_A_MARK.fullmatch, texts)))
    is_certain = delimiter == ";" or any(len(number[3]) != 3 for number in numbers)
    return "," if is_certain and {number[2] for number in numbers} == {","} else None
