"""Each kind of source as blocks of rows: delimited text, workbooks, Parquet, FIND3's scans and DataFrames.

A *block* is a DataFrame whose columns are numbered from 0. Its index says where each row is in its source.
"""

import csv
import json
import re
import zipfile
from collections.abc import Collection, Iterable, Iterator
from io import BytesIO
from itertools import chain, islice, repeat
from typing import Any, BinaryIO, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_LINE_CHARACTERS, MAX_UNPACKED_BYTES
from locbin._common.options import option
from locbin.formats.find3 import NOT_A_SCAN, find3_scan
from locbin.formats.parquet import parquet
from locbin.formats.tables.remarks import Remarks
from locbin.formats.text import batches_of_lines, first_bytes
from locbin.formats.times import DAY, kind_of

T = TypeVar("T")

DELIMITERS = ",;\t|"
LINES_BEFORE_HEADER = 50
# So many columns past the last heading must be blank, or a row has a delimiter too many.
SPARE_COLUMNS = 3
WORKBOOK_ROWS = 1_000


class HeaderCandidate(NamedTuple):
    """One of the first rows, from its `line` to its `last_line`, as it splits at a delimiter."""

    line: int
    last_line: int
    fields: list[str]
    delimiter: str = ""


class Layout(NamedTuple):
    """How to read the rows from `first_line` on, so many `rows` at a time. The columns `texts` stay text."""

    first_line: int
    width: int
    rows: int
    delimiter: str
    texts: Collection[int]
    decimal: str = "."


class Sheet(Protocol):
    def header_candidates(self) -> Iterator[HeaderCandidate]:
        """Yield each way to read each row that could be the header, reading no further than is asked."""

    def blocks(self, layout: Layout, is_sample: bool) -> Iterator[pd.DataFrame]:
        """Yield blocks that are at least as wide as the layout. What a sample reads can be read again."""


def sheets_of(stream: BinaryIO, encoding: str | None, remarks: Remarks) -> dict[str, Sheet]:
    """Return the sheets by name. Only a workbook's have names."""
    start = first_bytes(stream)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise remarks.error("an old .xls workbook. Save it as .xlsx or CSV.")
    if start.startswith(b"PK\x03\x04"):
        remarks.row_word = "row"
        return {title: FrameSheet(rows) for title, rows in _workbook_sheets(stream, remarks).items()}
    if start.startswith(b"PAR1"):
        return {"": sheet_of_tables(_parquet_tables(stream, remarks), remarks)}
    batches = _Replay(batches_of_lines(stream, remarks.name, encoding, remarks.note))
    lines = islice(chain.from_iterable(batches.read(keeps=True)), LINES_BEFORE_HEADER + 1)
    if next(filter(str.strip, lines), "").lstrip().startswith("{"):
        return {"": FrameSheet(_find3_blocks(batches.read(keeps=False), remarks))}
    return {"": TextSheet(batches, remarks)}


def texts_of(values: pd.DataFrame | pd.Series) -> NDArray[np.object_]:
    """Return the values as a file would have them, with "" for those that are missing."""
    array = values.to_numpy(object)
    array = np.where(pd.isna(array), "", array)
    return array if pd.api.types.infer_dtype(array.ravel()) == "string" else _as_text(array)


_as_text = np.frompyfunc(
    lambda value: str(value).removesuffix(".0") if type(value) is float else str(value), 1, 1
)


class _Replay(Generic[T]):
    """An iterator whose first items can be read several times, as those of a pipe could not."""

    def __init__(self, items: Iterator[T]) -> None:
        self._kept: list[T] = []
        self._rest = items

    def read(self, keeps: bool) -> Iterator[T]:
        yield from self._kept
        for item in self._rest:
            self._kept += [item] * keeps
            yield item


class TextSheet:
    def __init__(self, batches: _Replay[list[str]], remarks: Remarks) -> None:
        self._batches = batches
        self._remarks = remarks
        csv.field_size_limit(MAX_LINE_CHARACTERS)

    def header_candidates(self) -> Iterator[HeaderCandidate]:
        for number, line in enumerate(self._first_lines(), 1):
            for mark in _delimiters_in(line):
                lines = (each.strip(" \n") + "\n" for each in islice(self._first_lines(), number - 1, None))
                reader = csv.reader(lines, delimiter=mark, skipinitialspace=True)
                fields = next(reader)
                fields = fields[1:] if mark == " " and fields[:1] == ["#"] else fields  # As NumPy writes it.
                yield HeaderCandidate(number, number + reader.line_num - 1, fields, mark)

    def blocks(self, layout: Layout, is_sample: bool) -> Iterator[pd.DataFrame]:
        first = layout.first_line
        to_skip = first - 1
        lines: list[str] = []
        for batch in self._batches.read(keeps=is_sample):
            for start in range(to_skip, len(batch), layout.rows):
                if sum(map(len, lines[_first_open_quote(lines) :])) > MAX_LINE_CHARACTERS:
                    raise self._unclosed(first + _first_open_quote(lines))
                lines += batch[start : start + layout.rows]
                try:
                    block = _read_csv(lines, layout)
                except pd.errors.ParserError:  # A quoted value goes on in later lines.
                    continue
                block = self._numbered(block, lines, first, layout, is_sample)
                if len(block):
                    yield block
                first += len(lines)
                lines = []
            to_skip = max(to_skip - len(batch), 0)
        if lines:
            raise self._unclosed(first + _first_open_quote(lines))

    def _first_lines(self) -> Iterator[str]:
        return islice(chain.from_iterable(self._batches.read(keeps=True)), LINES_BEFORE_HEADER + 1)

    def _numbered(
        self, block: pd.DataFrame, lines: list[str], first: int, layout: Layout, is_sample: bool
    ) -> pd.DataFrame:
        """Return the block with its lines' numbers, and without empty lines and comments."""
        mark = layout.delimiter
        starts = np.arange(len(block))
        marks = np.fromiter(map(str.count, lines, repeat(mark)), int)
        if len(block) < len(lines):
            further = np.array([sum(text.count("\n") for text in row) for row in texts_of(block).tolist()])
            starts = np.minimum(starts + np.cumsum(further) - further, len(lines) - 1)
            marks = np.add.reduceat(marks, starts)
            # Two stray quotation marks have swallowed the rows between them.
            for start in starts[(further > 0) & (marks >= 2 * layout.width - 1)]:
                raise self._unclosed(first + start)
        is_kept = np.ones(len(block), bool)
        for row in np.flatnonzero(marks[: len(block)] < max(layout.width - 1, 1)).tolist():
            line = lines[starts[row]].strip(f'{mark}" \t\n')
            is_kept[row] = line and not (line.startswith(("#", "```")) and mark not in line.strip("# "))
            is_short = is_kept[row] and layout.width > 1 and not is_sample
            self._remarks.tally("shorter than the header, read as ending in blanks", int(is_short))
        block.index = first + starts
        return block if is_kept.all() else block[is_kept]

    def _unclosed(self, line: int) -> LocbinError:
        return self._remarks.error('a quotation mark (") is opened and never closed.', line)


def _delimiters_in(line: str) -> list[str]:
    """Return the likeliest first. Spaces count only alone, so that they never outrank a real delimiter."""
    marks = [mark for mark in DELIMITERS if mark in line] or [" "] * (" " in line.strip())
    without_decimal_commas = re.sub(r"(?<=\d),(?=\d)", "", line)
    return list(dict.fromkeys([*sorted(marks, key=lambda mark: -without_decimal_commas.count(mark)), ","]))


def _read_csv(lines: list[str], layout: Layout) -> pd.DataFrame:
    """A header of its own lets pandas take rows of any length."""
    columns = range(layout.width + SPARE_COLUMNS)
    header = layout.delimiter.join(map(str, columns))
    block = pd.read_csv(
        BytesIO("".join([header, "\n", *lines]).encode()),
        sep=layout.delimiter,
        decimal=layout.decimal,
        usecols=columns,
        index_col=False,
        dtype=dict.fromkeys(layout.texts, object) if len(layout.texts) < layout.width else object,
        keep_default_na=False,
        na_values=[""],
        skip_blank_lines=False,
        skipinitialspace=True,
        low_memory=False,
    )
    return block.set_axis(columns, axis=1)


def _first_open_quote(lines: list[str]) -> int:
    return next((number for number, line in enumerate(lines) if line.count('"') % 2), 0)


class FrameSheet:
    """Rows that come as blocks already. Headings that are none of the rows have the number -1."""

    def __init__(self, blocks: Iterator[pd.DataFrame], headings: list[str] | None = None) -> None:
        self._blocks = _Replay(blocks)
        self._headings = headings

    def header_candidates(self) -> Iterator[HeaderCandidate]:
        if self._headings is not None:
            yield HeaderCandidate(-1, -1, self._headings)
        for block in islice(self._blocks.read(keeps=True), 1):
            top = block.head(LINES_BEFORE_HEADER + 1)
            for line, fields in zip(top.index, texts_of(top).tolist(), strict=True):
                yield HeaderCandidate(line, line, fields)

    def blocks(self, layout: Layout, is_sample: bool) -> Iterator[pd.DataFrame]:
        for whole in self._blocks.read(keeps=is_sample):
            columns = range(max(layout.width, min(whole.shape[1], layout.width + SPARE_COLUMNS)))
            for start in range(whole.index.searchsorted(layout.first_line), len(whole), layout.rows):
                yield whole.iloc[start : start + layout.rows].reindex(columns=columns)


def sheet_of_tables(tables: Iterable[pd.DataFrame], remarks: Remarks) -> FrameSheet:
    """Return the sheet that these DataFrames make, one under another."""
    remarks.row_word = "row"
    flat = map(_flattened, tables)
    first = next(flat, pd.DataFrame())

    def blocks() -> Iterator[pd.DataFrame]:
        rows = 0
        for table in chain([first], flat):
            block = table.set_axis(range(table.shape[1]), axis=1).set_axis(range(rows, rows + len(table)))
            for column in block.columns[[dtype.kind == "m" for dtype in block.dtypes]]:
                block[column] = block[column].dt.total_seconds().round(6)
            rows += len(block)
            yield block

    return FrameSheet(blocks(), list(map(str, first.columns)))


def _flattened(table: pd.DataFrame) -> pd.DataFrame:
    """An index that has a name, or holds times, becomes a column."""
    if isinstance(table.index, pd.PeriodIndex):
        table = table.to_timestamp()
    table = table.rename_axis(
        [heading_of(table.index.get_level_values(i)) for i in range(table.index.nlevels)]
    )
    new = [i for i, name in enumerate(table.index.names) if name is not None and name not in table]
    return table.reset_index(new, allow_duplicates=True) if new else table


def heading_of(index: pd.Index) -> object:
    if index.dtype.kind == "m":
        return "time"
    if index.name is not None:
        return index.name
    kind = kind_of(list(map(str, index.dropna()[:5])))
    return {"": None, DAY: "date"}.get(kind, "time")


def _parquet_tables(stream: BinaryIO, remarks: Remarks) -> Iterator[pd.DataFrame]:
    library = parquet()
    try:
        file = library.ParquetFile(stream)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        if sum(group.total_byte_size for group in groups) > MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to over {MAX_UNPACKED_BYTES // 2**30} GiB")
        for batch in file.iter_batches(WORKBOOK_ROWS * 10):
            yield batch.to_pandas()
    except Exception as error:  # pyarrow raises errors of many kinds for bad bytes.
        raise remarks.error(f"cannot be read as Parquet ({str(error)[:100]}).") from None


def _workbook_sheets(stream: BinaryIO, remarks: Remarks) -> dict[str, Iterator[pd.DataFrame]]:
    import openpyxl

    def blocks_of(sheet: Any) -> Iterator[pd.DataFrame]:
        sheet.reset_dimensions()  # Some writers record a wrong size, which would hide rows.
        numbered = enumerate(sheet.iter_rows(values_only=True), 1)
        filled = ((number, row) for number, row in numbered if row.count(None) < len(row))
        try:
            while rows := dict(islice(filled, WORKBOOK_ROWS)):
                yield pd.DataFrame(list(rows.values()), list(rows), dtype=object)
        except Exception as error:  # openpyxl lets through whatever its XML and zip layers raise.
            raise remarks.error(f"the workbook is damaged ({error}).") from None

    try:
        entries = zipfile.ZipFile(stream).infolist()
        if any(entry.filename == "model.json" for entry in entries):
            raise ValueError(f"it is a model, which goes after {option('model')}")
        if sum(entry.file_size for entry in entries) > MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to over {MAX_UNPACKED_BYTES // 2**30} GiB")
        sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
    except Exception as error:
        raise remarks.error(f"cannot be read as a table or an .xlsx workbook ({error}).") from None
    return {sheet.title: blocks_of(sheet) for sheet in sheets}


def _find3_blocks(batches: Iterator[list[str]], remarks: Remarks) -> Iterator[pd.DataFrame]:
    """Yield FIND3's scans in long form: each is a frame, and its location is the cell."""
    yield pd.DataFrame([["frame", "time", "target", "cell", "sensor", "rssi"]])
    number = 0
    frame = 0
    for lines in batches:
        rows = []
        for line in lines:
            number += 1
            if not line.strip():
                continue
            try:
                context, heard, others = find3_scan(json.loads(line))
            except (ValueError, RecursionError):
                raise remarks.error(NOT_A_SCAN, number) from None
            for kind in others:
                remarks.note(f"passed over, since these are not radio levels: {ascii(kind[:40])[1:-1]}")
            rows += [[number, str(frame), *context, *level] for level in heard or [("", "")]]
            frame += 1
        if rows:
            yield pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], dtype=object)
