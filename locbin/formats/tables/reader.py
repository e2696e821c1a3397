"""The one way to open a table. It finds the sheet and the header, and settles each column's role."""

import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import BinaryIO, TypeAlias

import pandas as pd

from locbin._errors import LocbinError, did_you_mean, some_of
from locbin._limits import MAX_SENSORS
from locbin._options import read_option
from locbin.formats.files import STANDARD_STREAM, FilePath, open_input
from locbin.formats.tables import row_sources as sources
from locbin.formats.tables.chunked_rows import Table
from locbin.formats.tables.column_roles import is_long, is_relative, roles_of, without_unit
from locbin.formats.tables.options import ReadOptions
from locbin.formats.tables.roles_by_value import settled_roles
from locbin.formats.tables.values import is_number, parse_name
from locbin.formats.text import first_bytes, lines_of
from locbin.site.sensors import name_key

Source: TypeAlias = FilePath | pd.DataFrame


@dataclass(frozen=True)
class Expectation:
    """What kind of table is wanted: how to know its header, and what to say if there is none.

    `is_sensor` knows the sensors that are named elsewhere. A table that comes `beside` a command's main one
    shares its --rename and --sheet, which need not apply to it. One that is read `whole` is never a stream.
    """

    what: str
    is_header: Callable[[list[str]], bool]
    complaint: str
    is_sensor: Callable[[str], bool] = lambda _: False
    roles: Callable[[list[str]], dict[str, int]] = roles_of
    beside: bool = False
    whole: bool = True


def name_of(source: Source, what: str) -> str:
    """What messages call a source."""
    if isinstance(source, pd.DataFrame):
        return f"the {what} table"
    return "standard input" if source == STANDARD_STREAM else str(source)


@contextmanager
def open_table(source: Source, expected: Expectation, options: ReadOptions) -> Iterator[Table]:
    """A path, "-" for standard input, or a DataFrame."""

    def read_again(column: int) -> Iterator[str]:
        with _opened(source, expected, options) as again:
            yield from (row[column] for chunk in again.chunks() for row in chunk.rows)

    with _opened(source, expected, options) as table:
        if not table.is_stream:
            table.read_again = read_again
        table.is_stream &= not expected.whole
        table.roles = expected.roles(table.headings)
        # A stream whose headings leave no doubt is not kept waiting for its first row.
        plain = ("frame", "time", "target", *("sensor", "rssi") * is_long(table.roles))
        if not (table.is_stream and all(h in plain or expected.is_sensor(h) for h in table.headings)):
            table.roles = settled_roles(table.headings, table.sample, table.roles, expected.is_sensor)
        yield table


@contextmanager
def _opened(source: Source, expected: Expectation, options: ReadOptions) -> Iterator[Table]:
    name = name_of(source, expected.what)
    if expected.beside and options.rename:  # A column's number is that in the main table.
        options = replace(options, rename={o: new for o, new in options.rename.items() if o[:1] != "#"})
    with ExitStack() as stack:
        if isinstance(source, pd.DataFrame):
            table = Table(name, options, is_stream=False, row_word="row")
            sheets = {"": sources.data_frame_rows(source)}
        elif source == STANDARD_STREAM:
            table = Table(name, options, is_stream=True)
            sheets = _sheets(table, sys.stdin.buffer, expected)
        elif isinstance(source, str | os.PathLike):
            stream = stack.enter_context(open_input(source))
            table = Table(name, options, is_stream=not stream.seekable())
            sheets = _sheets(table, stream, expected)
        else:
            raise LocbinError(
                f"the {expected.what} must be a path or a DataFrame, not {type(source).__name__}."
            )
        found: list[str] = []
        for sheet in _to_try(table, list(sheets), expected):
            if (nearest := _start(table, sheets[sheet], expected)) is None:
                if len(sheets) > 1 and options.sheet is None:
                    others = some_of((other for other in sheets if other != sheet), 20)
                    table.note(
                        f'read from sheet "{sheet}"; {read_option("sheet")} chooses another of: {others}'
                    )
                yield table
                return
            found = found or nearest
        if not found:
            raise table.error("this is empty.")
        hint = f"To say which is which, pass {read_option('rename')} OLD=NEW."
        if _is_data(found, ()):
            hint = f"If it has no header, name its columns with {read_option('columns')}."
        if len(sheets) > 1:
            hint += f" {read_option('sheet')} chooses among {some_of(sheets, 20)}."
        raise table.error(f"{expected.complaint} Its columns are {some_of(found, 12)}. {hint}")


def _to_try(table: Table, sheets: list[str], expected: Expectation) -> list[str]:
    if (wanted := table.options.sheet) is None or sheets == [""]:
        return sheets
    chosen = [sheet for sheet in sheets if name_key(sheet) == name_key(wanted)]
    chosen = chosen or [sheet for number, sheet in enumerate(sheets, 1) if str(number) == wanted]
    if not (chosen or expected.beside):
        raise table.error(f'there is no sheet "{wanted}". {did_you_mean(wanted, sheets)}')
    return chosen + [sheet for sheet in sheets if expected.beside and sheet not in chosen]


def _start(table: Table, rows: sources.Rows, expected: Expectation) -> list[str] | None:
    """Take the header from the rows. If there is none, return the row most like one."""
    widest: list[str] = []
    columns = table.options.columns
    for line, row in islice(rows, sources.LINES_BEFORE_HEADER + 1):
        written = [parse_name(field) for field in row]
        while written and not written[-1]:
            written.pop()
        if columns is not None and _is_data(row, columns):
            rows, written = chain([(line, row)], rows), list(columns)
        if len(written) > 2 * MAX_SENSORS and expected.what != "dictionary":
            raise table.error(f"{len(written):,} columns, and the limit is {MAX_SENSORS:,} sensors.", line)
        headings, unmatched = _renamed(written, table.options)
        if expected.is_header(headings):
            if unmatched and not expected.beside:
                table.note(f"{read_option('rename')} finds no column here called {some_of(unmatched)}")
            table.begin(headings, written, rows)
            table.is_relative = any(map(is_relative, headings))
            _check_distinct(table, max(line, 0), expected.beside)
            return None
        widest = max(widest, headings, key=len)
    return widest


def _renamed(headings: list[str], options: ReadOptions) -> tuple[list[str], list[str]]:
    """The new headings, and the old names that none has. One may be given without its unit, or as #3."""
    unmatched, renamed = [], list(headings)
    for old, new in (options.rename or {}).items():
        keys = [(name_key(h), name_key(without_unit(h)), f"#{i + 1}") for i, h in enumerate(headings)]
        if (i := next((i for i, known in enumerate(keys) if name_key(old) in known), None)) is None:
            unmatched.append(old)
        else:
            keeps_unit = new != "_" and without_unit(new) == new
            renamed[i] = new + headings[i].removeprefix(without_unit(headings[i])) * keeps_unit
    return renamed, unmatched


def _check_distinct(table: Table, line: int, beside: bool) -> None:
    repeats = Counter(heading.casefold() for heading in table.headings if heading not in ("", "_"))
    if twice := [i for i, heading in enumerate(table.headings) if repeats[heading.casefold()] > 1]:
        hint = (
            f'Name one anew with {read_option("rename")} "#{twice[-1] + 1}=NAME", or skip it with '
            f'"#{twice[-1] + 1}=_".'
        )
        hint = "Rename or remove one." if beside else hint
        raise table.error(f'two columns are called "{table.headings[twice[0]]}". {hint}', line)


def _sheets(table: Table, stream: BinaryIO, expected: Expectation) -> dict[str, sources.Rows]:
    start, columns = first_bytes(stream), table.options.columns
    if start.startswith(b"PK\x03\x04"):
        table.row_word = "row"
        return sources.workbook_sheets(stream, table.name)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise table.error("an old .xls workbook. Save it as .xlsx or CSV.")
    lines = lines_of(stream, table.name, table.options.encoding, table.note)
    leading = []
    for line in lines:
        leading.append(line)
        if line.strip() or len(leading) > sources.LINES_BEFORE_HEADER:
            break
    if leading and leading[-1].lstrip().startswith("{"):
        return {"": sources.find3_rows(chain(leading, lines), table.name)}

    def starts_here(row: list[str]) -> bool:
        if columns:
            return _is_data(row, columns)
        return expected.is_header(_renamed([parse_name(field) for field in row], table.options)[0])

    rows, delimiter = sources.delimited_rows(chain(leading, lines), table.name, starts_here)
    table.has_semicolons = delimiter == ";"
    return {"": rows}


def _is_data(row: list[str], columns: tuple[str, ...]) -> bool:
    """Whether a row has room for the named columns, and a number, which a header has not."""
    return len(row) >= len(columns) and any(is_number(field) for field in row)
