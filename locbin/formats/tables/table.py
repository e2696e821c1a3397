"""An open table, whose rows are read by its description in blocks of bounded size."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from locbin._common.arrays import Bools, Floats, Texts
from locbin._common.limits import MAX_NAME_CHARACTERS
from locbin.formats.tables.description import Description
from locbin.formats.tables.header import TOO_LONG, Header
from locbin.formats.tables.headings import OF_NUMBERS, role_of
from locbin.formats.tables.remarks import Remarks
from locbin.formats.tables.sheets import Layout, Sheet, texts_of
from locbin.formats.values import RelativeLevel, is_blank, number_or_nan, parse_level, parse_name, spaced

FIELDS_PER_BLOCK = 500_000
ROWS_PER_BLOCK = 20_000
SUMMARY_WORDS = frozenset({"total", "totals", "grand total", "sum", "average", "mean"})
COLUMNS_SUMMED = 6
ROUNDING = 0.51


@dataclass(frozen=True, kw_only=True)
class Table(Description):
    """`row_names` are the labels of a DataFrame's rows, if it has labels of its own."""

    sheet: Sheet
    row_names: Sequence[str] = ()

    def blocks(self) -> Iterator[pd.DataFrame]:
        """A stream's rows come as they arrive, so that each is answered at once."""
        header = self.header
        texts = {column for role, column in self.roles.items() if not self._holds_numbers(role)}
        texts |= {*self.of_the_time, *(name for name, _ in self.slots)}
        width = len(header.headings)
        rows = min(FIELDS_PER_BLOCK // max(width, 1) + 1, ROWS_PER_BLOCK)
        layout = Layout(
            header.first_line, width, rows, header.delimiter, texts - {width}, self.decimal or "."
        )
        scans = 0
        for block in data_rows(self.sheet.blocks(layout, is_sample=False), header, self.remarks):
            if self.of_the_time:
                block = block.copy()
                block[self.of_the_time[0]] = spaced(texts_of(block[list(self.of_the_time)]).tolist())
            long = self._stacked(block, scans) if self.slots else block
            scans += len(block)
            self.remarks.rows_read += len(long)
            yield long
        if not (scans or self.is_stream):
            raise self.error("there is a header, and no row under it.")

    def refuse(self, block: pd.DataFrame, role: str, is_wrong: Bools, cause: str) -> None:
        """Raise an error that quotes the first wrong value, if there is one."""
        if is_wrong.any():
            column = self.roles[role]
            wrong = block[column][is_wrong]
            raise self.error(f'"{texts_of(wrong)[0][:40]}" {cause}', wrong.index[0], column)

    def numbers(self, block: pd.DataFrame, columns: list[int], parse: Callable[[str], float]) -> Floats:
        """`parse` gets each column in which pandas found more than finite numbers, such as a unit."""
        numbers = np.full((len(block), len(columns)), np.inf)
        is_plain = np.array([dtype.kind in "fiu" for dtype in block.dtypes.to_numpy()[columns]], bool)
        numbers[:, is_plain] = block[np.compress(is_plain, columns)].to_numpy(float, na_value=np.nan)
        is_odd = np.isinf(numbers).any(axis=0)
        if is_odd.any():
            numbers[:, is_odd] = self.parsed(block, np.compress(is_odd, columns).tolist(), parse, float)
        return numbers

    def parse_level(self, text: str) -> float:
        level = parse_level(text)
        if isinstance(level, RelativeLevel):
            self.remarks.relative_units.add(level.unit)
        return level

    def role_numbers(self, block: pd.DataFrame, role: str, parse: Callable[[str], float]) -> Floats:
        """Return the column in that role, or NaN if there is none."""
        if role not in self.roles:
            return np.full(len(block), np.nan)
        return self.numbers(block, [self.roles[role]], parse)[:, 0]

    def texts(self, block: pd.DataFrame, role: str, parse: Callable[[str], str] = parse_name) -> Texts:
        """Return the column in that role, or blanks if there is none."""
        if role not in self.roles:
            return np.full(len(block), "")
        return self.parsed(block, [self.roles[role]], partial(_within_the_limit, parse), str)[:, 0]

    def parsed(
        self, block: pd.DataFrame, columns: list[int], parse: Callable[[str], object], dtype: type
    ) -> NDArray[Any]:
        """Tables repeat their values, so each spelling is parsed once."""
        spelling, spellings = pd.factorize(texts_of(block[columns]).ravel())
        values = []
        for number, text in enumerate(spellings.tolist()):
            try:
                values.append(parse(text))
            except ValueError as cause:
                row, column = divmod(int((spelling == number).argmax()), len(columns))
                raise self.error(str(cause), block.index[row], columns[column]) from None
        return np.asarray(np.array(values, dtype)[spelling]).reshape(len(block), len(columns))

    def _holds_numbers(self, role: str) -> bool:
        return bool(self.times[role].unit) if role in self.times else role in OF_NUMBERS

    def _stacked(self, block: pd.DataFrame, first_number: int) -> pd.DataFrame:
        """Return a row for each slot that names a sensor. A new last column numbers the rows as they were."""
        rows = np.arange(len(block)).repeat(len(self.slots))
        long = block.iloc[rows].copy()
        for columns in zip(*self.slots, strict=True):
            long[columns[0]] = block[list(columns)].to_numpy().ravel()
        long[block.shape[1]] = first_number + rows
        is_first = np.arange(len(rows)) % len(self.slots) == 0
        return long[is_first | ~self.parsed(long, [self.slots[0][0]], is_blank, bool)[:, 0]]


def are_blank(block: pd.DataFrame, rows: Bools) -> Bools:
    """Return which of these rows hold nothing at all."""
    blank = rows.copy()
    blank[rows] = [all(map(is_blank, row)) for row in texts_of(block[rows]).tolist()]
    return blank


def _within_the_limit(parse: Callable[[str], str], text: str) -> str:
    """An array of texts gives each the room of the longest."""
    name = parse(text)
    if len(name) > MAX_NAME_CHARACTERS:
        raise ValueError(f'"{name[:40]}…" is {TOO_LONG}')
    return name


def data_rows(blocks: Iterator[pd.DataFrame], header: Header, remarks: Remarks) -> Iterator[pd.DataFrame]:
    """Yield the blocks cut to the header's width, without the header again and without totals.

    Where rows start with a name, one called "total" may be a cell's. It must then sum up the rows above.
    """
    width = len(header.headings)
    starts_with_a_name = role_of(header.headings[0]) in ("cell", "sensor", "target")
    summed = range(1, width)[-COLUMNS_SUMMED:]
    above = np.zeros((2, len(summed)))
    for block in blocks:
        if not header.is_given:
            _refuse_further_values(block.iloc[:, width:], width, remarks)
        block = block.iloc[:, :width]
        numbers = _numbers(block, summed) if starts_with_a_name else np.empty(0)
        is_kept = np.ones(len(block), bool)
        for row in _suspects(block[0], header.written[0]):
            fields = texts_of(block.iloc[row]).tolist()
            if list(map(parse_name, fields)) == header.written:
                remarks.tally("skipped: the header again")
                is_kept[row] = False
            elif _is_a_summary(fields[0]) and (
                not starts_with_a_name
                or _sums_up(fields, numbers[row], above + _totals(numbers[:row][is_kept[:row]]))
            ):
                remarks.tally("skipped: units or totals")
                is_kept[row] = False
        above += _totals(numbers[is_kept]) if starts_with_a_name else 0
        if is_kept.any():
            yield block if is_kept.all() else block[is_kept]


def _refuse_further_values(further: pd.DataFrame, width: int, remarks: Remarks) -> None:
    filled = further[further.notna().any(axis=1)]
    for line, row in zip(filled.index, texts_of(filled).tolist(), strict=True):
        if values := max((number for number, text in enumerate(row, width + 1) if text.strip()), default=0):
            cause = f"{values} values under {width} headings. Put a value that holds a comma in quotes."
            raise remarks.error(cause, line)


def _suspects(first_column: pd.Series, heading: str) -> list[int]:
    if first_column.dtype.kind in "fiuM":
        return []
    texts = texts_of(first_column)
    words = [text for text in set(texts) if _is_a_summary(text) or text.strip("\ufeff ") == heading]
    return np.flatnonzero(pd.Series(texts).isin(words)).tolist() if words else []


def _is_a_summary(text: str) -> bool:
    return text.strip().casefold().rstrip(":") in SUMMARY_WORDS


def _numbers(block: pd.DataFrame, columns: range) -> Floats:
    spelling, spellings = pd.factorize(block[columns].to_numpy().ravel(), use_na_sentinel=False)
    numbers = np.array([number_or_nan(str(each)) for each in spellings], float)
    return np.asarray(numbers[spelling]).reshape(len(block), -1)


def _totals(numbers: Floats) -> Floats:
    """Return each column's sum, and how many numbers it has."""
    return np.array([np.nansum(numbers, axis=0), np.isfinite(numbers).sum(axis=0)])


def _sums_up(fields: list[str], numbers: Floats, above: Floats) -> bool:
    sums, counts = above
    given = np.isfinite(numbers)
    if not given.any():
        return bool(np.isnan(list(map(number_or_nan, fields))).all())
    off = np.minimum(np.abs(numbers - sums), np.abs(numbers - sums / np.maximum(counts, 1)))
    return bool(((counts > 1) & (off < ROUNDING))[given].all())
