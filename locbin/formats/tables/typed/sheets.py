"""Each kind of source as blocks of rows: delimited text, workbooks, FIND3's scans and DataFrames."""

import csv
import json
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from io import StringIO
from itertools import chain, islice, tee
from typing import Any, BinaryIO, NamedTuple, Protocol

import pandas as pd

from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_LINE_CHARACTERS, MAX_UNPACKED_BYTES
from locbin.formats.find3 import NOT_A_SCAN, find3_scan
from locbin.formats.tables.headings import OF_NUMBERS
from locbin.formats.tables.typed.blocks import Block
from locbin.formats.tables.typed.remarks import Remarks
from locbin.formats.text import first_bytes, lines_of
from locbin.formats.times import DAY, kind_of

Rows = Iterator[tuple[int, list[str]]]

DELIMITERS = ",;\t|"
LINES_BEFORE_HEADER = 50


class HeaderCandidate(NamedTuple):
    """One of the first lines, as it splits at a delimiter."""

    line: int
    fields: list[str]
    delimiter: str = ""


class SheetShape(NamedTuple):
    """With `is_cut`, values beyond the `width` are ignored. `roles` is by column, and None until settled."""

    width: int
    is_cut: bool
    roles: Mapping[int, str] | None = None


class Sheet(Protocol):
    def header_candidates(self) -> Iterator[HeaderCandidate]:
        """Each way to read each line that could be the header. It reads no further than it is asked to."""

    def start(self, candidate: HeaderCandidate, is_header: bool) -> list[str]:
        """Pass over what comes before this line, and over the line itself if it is the header."""

    def take(self, count: int, shape: SheetShape) -> Block | None:
        """About so many further rows, or None at the end."""


def sheets_of(stream: BinaryIO, encoding: str | None, remarks: Remarks) -> dict[str, Sheet]:
    """By name. Only a workbook's have names."""
    start = first_bytes(stream)
    if start.startswith(b"PK\x03\x04"):
        remarks.row_word = "row"
        return {
            title: RowSheet(rows, remarks) for title, rows in _workbook_sheets(stream, remarks.name).items()
        }
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise remarks.error("an old .xls workbook. Save it as .xlsx or CSV.")
    lines, ahead = tee(lines_of(stream, remarks.name, encoding, remarks.note))
    first = next((line for line in islice(ahead, LINES_BEFORE_HEADER + 1) if line.strip()), "")
    if first.lstrip().startswith("{"):
        return {"": RowSheet(_find3_rows(lines, remarks.name), remarks)}
    return {"": TextSheet(lines, remarks)}


class TextSheet:
    def __init__(self, lines: Iterator[str], remarks: Remarks) -> None:
        self._lines = lines
        self._remarks = remarks
        self._delimiter = ","
        self._next_line = 1
        csv.field_size_limit(MAX_LINE_CHARACTERS)

    def header_candidates(self) -> Iterator[HeaderCandidate]:
        self._lines, ahead = tee(self._lines)
        for number, line in enumerate(islice(ahead, LINES_BEFORE_HEADER + 1), 1):
            # Spaces come last, so that a title such as "office x y" never outranks a real delimiter.
            marks = [mark for mark in DELIMITERS if mark in line] or [" "]
            splits = [
                HeaderCandidate(number, _split(line, mark), mark) for mark in dict.fromkeys([",", *marks])
            ]
            yield from sorted(splits, key=lambda split: -len(split.fields))

    def start(self, candidate: HeaderCandidate, is_header: bool) -> list[str]:
        self._delimiter = candidate.delimiter
        self._next_line = candidate.line
        self._lines = islice(self._lines, candidate.line - 1, None)
        return [*self._rows([next(self._lines)])][0][1] if is_header else candidate.fields

    def take(self, count: int, shape: SheetShape) -> Block | None:
        lines = list(islice(self._lines, count))
        if not lines:
            return None
        if shape.roles is None or not self._are_regular(lines, shape.width):
            return _block_of(self._rows(lines), shape, self._remarks)
        # What a name or a position means depends on how it was written. Levels are plain numbers.
        texts = [column for column, role in shape.roles.items() if role != "rssi" and column < shape.width]
        table = pd.read_csv(
            StringIO("".join(lines)),
            sep=self._delimiter,
            header=None,
            dtype=dict.fromkeys(texts, object),
            keep_default_na=False,
            na_values=[""],
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
        self._next_line += len(lines)
        return Block.of_frame(self._next_line - len(lines), table, ())

    def _are_regular(self, lines: list[str], width: int) -> bool:
        """Whether each line is one whole row, so that pandas can neither fail nor lose count of them."""
        mark = self._delimiter
        is_worth_it = len(lines) > 1 and width > 1 and mark != " "
        return is_worth_it and all(line.count(mark) == width - 1 and '"' not in line for line in lines)

    def _rows(self, lines: list[str]) -> Rows:
        """A quoted value may go on into further lines."""
        mark = self._delimiter
        source = chain(lines, self._lines)
        reader = csv.reader(
            map(str.strip, source) if mark == " " else source, delimiter=mark, skipinitialspace=True
        )
        first_line = self._next_line
        try:
            for row in reader:
                line = self._next_line
                is_long = first_line + reader.line_num > line + 1
                if is_long and any(field.count(mark) > len(row) and "\n" in field for field in row):
                    raise csv.Error
                self._next_line = first_line + reader.line_num
                yield line, row
                if reader.line_num >= len(lines):
                    return
        except csv.Error:
            raise self._remarks.error(
                'a quotation mark (") is opened and never closed.', self._next_line
            ) from None


class RowSheet:
    def __init__(self, rows: Rows, remarks: Remarks) -> None:
        self._rows = rows
        self._remarks = remarks

    def header_candidates(self) -> Iterator[HeaderCandidate]:
        self._rows, ahead = tee(self._rows)
        return (HeaderCandidate(*row) for row in islice(ahead, LINES_BEFORE_HEADER + 1))

    def start(self, candidate: HeaderCandidate, is_header: bool) -> list[str]:
        self._rows = (row for row in self._rows if row[0] >= candidate.line + is_header)
        return candidate.fields

    def take(self, count: int, shape: SheetShape) -> Block | None:
        rows = list(islice(self._rows, count))
        return _block_of(rows, shape, self._remarks) if rows else None


class FrameSheet:
    """An index that has a name, or holds times, is a column."""

    def __init__(self, table: pd.DataFrame) -> None:
        if isinstance(table.index, pd.PeriodIndex):
            table = table.to_timestamp()
        table = table.rename_axis(
            [_name_of(table.index.get_level_values(i)) for i in range(table.index.nlevels)]
        )
        new = [i for i, name in enumerate(table.index.names) if name is not None and name not in table]
        if new:
            table = table.reset_index(new, allow_duplicates=True)
        self._table = table
        self._next_row = 0

    def header_candidates(self) -> Iterator[HeaderCandidate]:
        yield HeaderCandidate(-1, list(map(str, self._table.columns)))
        top = self._table.head(LINES_BEFORE_HEADER)
        for number in range(len(top)):
            yield HeaderCandidate(
                number, ["" if value is pd.NA else str(value) for value in top.iloc[number]]
            )

    def start(self, candidate: HeaderCandidate, is_header: bool) -> list[str]:
        self._next_row = max(candidate.line + is_header, 0)
        return candidate.fields

    def take(self, count: int, shape: SheetShape) -> Block | None:
        first = self._next_row
        self._next_row += count
        rows = self._table.iloc[first : self._next_row, : shape.width]
        names = list(range(shape.width))
        if shape.roles is not None:
            names = [column for column, role in shape.roles.items() if role not in OF_NUMBERS]
        return Block.of_frame(first, rows, names) if len(rows) else None


def _name_of(index: pd.Index) -> object:
    if index.dtype.kind == "m":
        return "time"
    if index.name is not None:
        return index.name
    kind = kind_of(list(map(str, index.dropna()[:5])))
    return {"": None, DAY: "date"}.get(kind, "time")


def _split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line.strip(" \n")], delimiter=delimiter, skipinitialspace=True), [])


def _block_of(rows: Iterable[tuple[int, list[str]]], shape: SheetShape, remarks: Remarks) -> Block:
    """Rows of any length are brought to the table's width. Empty lines and comments are left out."""
    width = shape.width
    lines = []
    kept = []
    for line, row in rows:
        if len(row) != width:
            is_comment = len(row) < width and "".join(row[:1]).strip().startswith(("#", "```"))
            if not "".join(row[is_comment:]).strip():
                continue
            if len(row) < width:
                remarks.tally("shorter than the header, read as ending in blanks", remarks.row_word == "line")
            elif not shape.is_cut and "".join(row[width:]).strip():
                cause = f"{len(row)} values under {width} headings. Put a value that holds a comma in quotes."
                raise remarks.error(cause, line)
            row = row[:width] + [""] * (width - len(row))
        lines.append(line)
        kept.append(row)
    return Block.of_rows(lines, kept, width)


def _workbook_sheets(stream: BinaryIO, name: str) -> dict[str, Rows]:
    import openpyxl

    def rows_of(sheet: Any) -> Rows:
        try:
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                yield number, ["" if value is None else str(value) for value in row]
        except Exception as error:  # openpyxl lets through whatever its XML and zip layers raise.
            raise LocbinError(f"{name}: the workbook is damaged ({error}).") from None

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(stream).infolist()) > MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to over {MAX_UNPACKED_BYTES // 2**30} GiB")
        sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
    except Exception as error:
        raise LocbinError(f"{name}: cannot be read as an .xlsx workbook ({error}).") from None
    for sheet in sheets:
        sheet.reset_dimensions()  # Some writers record a wrong size, which would hide rows.
    return {sheet.title: rows_of(sheet) for sheet in sheets}


def _find3_rows(lines: Iterator[str], name: str) -> Rows:
    """FIND3's scans in long form: each is a frame, and its location is the cell."""
    yield 0, ["frame", "time", "target", "cell", "sensor", "rssi"]
    frame = 0
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            context, heard = find3_scan(json.loads(line))
        except (ValueError, RecursionError):
            raise LocbinError(f"{name}, line {number}: {NOT_A_SCAN}") from None
        for sensor, level in heard or [("", "")]:
            yield number, [str(frame), *context, sensor, level]
        frame += 1
