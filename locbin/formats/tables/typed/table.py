"""An open table: its columns with their roles, and its rows in blocks of bounded size."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from typing import TypeAlias, TypeVar

import numpy as np

from locbin._common.arrays import Bools, Floats, Texts
from locbin._common.errors import LocbinError, some_of
from locbin._common.options import read_option
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.headings import OF_TIME, relative_unit_of, role_of, unit_of
from locbin.formats.tables.typed.blocks import Block, as_written
from locbin.formats.tables.typed.header import Header
from locbin.formats.tables.typed.non_data_rows import NonDataRows
from locbin.formats.tables.typed.remarks import Remarks
from locbin.formats.tables.typed.sheets import Sheet, SheetShape
from locbin.formats.values import RelativeLevel, is_blank, parse_level, parse_name

T = TypeVar("T")
# A column, by its number or its role.
Column: TypeAlias = int | str

FIELDS_PER_BLOCK = 500_000
ROWS_PER_BLOCK = 5_000
SAMPLE_ROWS = 200
REMEMBERED_VALUES = 50_000
MOST_COLUMNS_NAMED = 60


class _Memo(dict[str, T]):
    """Tables repeat their values, so each spelling is parsed once."""

    def __init__(self, parse: Callable[[str], T]) -> None:
        self.parse = parse

    def __missing__(self, text: str) -> T:
        if len(self) > REMEMBERED_VALUES:
            self.clear()
        self[text] = self.parse(text)
        return self[text]


class Table:
    """`roles` gives the column that plays each. A column whose heading is "_" is skipped."""

    def __init__(self, sheet: Sheet, header: Header, options: ReadOptions, remarks: Remarks) -> None:
        self.name = remarks.name
        self.options = options
        self.remarks = remarks
        self.note = remarks.note
        self.header = header
        self.headings = list(header.headings)
        self.roles: dict[str, int] = {}
        self.is_stream = False
        self.rows_read = 0
        # The units of a receiver's own scale that the headings, and the levels so far, have had.
        self.relative_units = set(filter(None, map(relative_unit_of, self.headings)))
        # All of a column's values, from a reading of their own. A stream has no such thing.
        self.read_again: Callable[[int], Iterable[str]] = lambda _: ()
        self._sheet = sheet
        self._shape = SheetShape(len(self.headings), options.columns is not None)
        starts_with_a_name = role_of(self.headings[0]) in ("cell", "sensor", "target")
        self._non_data_rows = NonDataRows(header.written, starts_with_a_name, remarks)
        self._slots: list[tuple[int, int]] = []
        self._sampled: list[Block] = []
        self._samples: dict[tuple[int, int], list[str]] = {}
        self._memos: dict[object, _Memo[object]] = {}

    def sample(self, column: Column, rows: int = 0) -> list[str]:
        """The first values that are not blank. Of a stream, only one row is waited for unless `rows` says."""
        column = self._number_of(column)
        self._read_ahead(rows or (1 if self.is_stream else SAMPLE_ROWS))
        key = column, len(self._sampled)
        if key not in self._samples:
            texts = self.first_texts(column)
            blanks = set(filter(is_blank, set(texts)))
            self._samples[key] = [text for text in texts if text not in blanks]
        return self._samples[key]

    def first_texts(self, column: int) -> list[str]:
        """One for each row that has been sampled, with the blanks."""
        return [text.strip() for block in self._sampled for text in block.written(column)]

    def holds(self, column: Column, test: Callable[[str], object]) -> bool:
        """Whether it has first values, and all pass the test."""
        values = self.sample(column)
        return bool(values) and all(map(test, values))

    def give(self, column: int, *roles: str) -> None:
        """In place of the role that it had."""
        others = {role: other for role, other in self.roles.items() if other != column}
        self.roles = others | dict.fromkeys(roles, column)

    def stack(self, names: list[int], levels: list[int]) -> None:
        """Each pair of a sensor's name and its level becomes a row, in the frame that the whole row was."""
        self._slots = list(zip(names, levels, strict=True))
        self.roles = {role: column for role, column in self.roles.items() if column not in names + levels}
        self.roles |= {"sensor": names[0], "rssi": levels[0]}
        self.roles.setdefault("frame", len(self.headings))
        self.headings.append("_")

    def blocks(self) -> Iterator[Block]:
        """A stream's rows come one at a time, so that each is answered as it arrives."""
        size = 1 if self.is_stream else min(FIELDS_PER_BLOCK // len(self.headings) + 1, ROWS_PER_BLOCK)
        roles = {column: role for role, column in self.roles.items()}
        shape = self._shape._replace(roles=roles | dict.fromkeys(chain(*self._slots), "sensor"))
        rest = map(self._non_data_rows.removed_from, iter(lambda: self._sheet.take(size, shape), None))
        rows = 0
        for block in filter(len, chain(self._sampled, rest)):
            long = block.stacked(self._slots, rows) if self._slots else block
            rows += len(block)
            self.rows_read += len(long)
            yield long
        if not (rows or self.is_stream):
            raise self.error("there is a header, and no row under it.")

    def heading(self, role: str) -> str:
        return self.headings[self.roles[role]]

    def written(self, column: Column) -> str:
        """Its heading before it was renamed. An unnamed one goes by its number."""
        column = self._number_of(column)
        return self.header.written[column] or f"#{column + 1}"

    def renaming(self, new: Mapping[Column, str]) -> str:
        """The option that gives those columns these headings, for a message."""
        return read_option("rename", {self.written(column): heading for column, heading in new.items()})

    def unit(self, column: Column) -> str:
        column = self._number_of(column)
        return unit_of(self.headings[column]) or unit_of(
            "".join(self._non_data_rows.units[column : column + 1])
        )

    def columns_but(self, roles: Iterable[str]) -> list[int]:
        taken = set(map(self.roles.get, roles))
        return [i for i, heading in enumerate(self.headings) if i not in taken and heading != "_"]

    def passed_over(self, roles: Iterable[str], columns: Iterable[int] = ()) -> str:
        """All columns but these and those in these roles, for a message."""
        spare = sorted(set(self.columns_but([*roles, *OF_TIME])) - set(columns))
        return some_of((self.headings[i] or f"#{i + 1}" for i in spare), MOST_COLUMNS_NAMED)

    def error(self, cause: str, line: int | None = None, column: int | None = None) -> LocbinError:
        return self.remarks.error(cause, line, None if column is None else self.headings[column])

    def refuse(self, block: Block, role: str, is_wrong: Bools, cause: str) -> None:
        """Raise an error that quotes the first wrong value, if there is one."""
        if is_wrong.any():
            wrong = block[is_wrong]
            column = self.roles[role]
            raise self.error(f'"{wrong.written(column)[0]}" {cause}', wrong.lines[0], column)

    def numbers(self, block: Block, columns: list[int], parse: Callable[[str], float]) -> Floats:
        """Typed columns are taken as they are. `parse` gets text, and has the say on an infinity."""
        numbers = block.numbers[:, columns]
        for row, i in np.argwhere(np.isinf(numbers)).tolist():
            text = as_written(float(numbers[row, i]))
            numbers[row, i] = self._one(text, parse, block.lines[row], columns[i])
        is_text = ~block.is_typed[columns]
        if is_text.any():
            parsed = self.parsed(block, np.array(columns)[is_text].tolist(), parse)
            numbers[:, is_text] = np.array(parsed, float).reshape(len(block), -1)
        return numbers

    def parse_level(self, text: str) -> float:
        level = parse_level(text)
        if isinstance(level, RelativeLevel):
            self.relative_units.add(level.unit)
        return level

    def role_numbers(self, block: Block, role: str, parse: Callable[[str], float]) -> Floats:
        """The column in that role, or NaN if there is none."""
        if role not in self.roles:
            return np.full(len(block), np.nan)
        return self.numbers(block, [self.roles[role]], parse)[:, 0]

    def texts(self, block: Block, role: str, parse: Callable[[str], str] = parse_name) -> Texts:
        """The column in that role, or blanks if there is none."""
        if role not in self.roles:
            return np.full(len(block), "")
        return np.array(self.parsed(block, [self.roles[role]], parse), dtype=str)

    def parsed(self, block: Block, columns: list[int], parse: Callable[[str], object]) -> list[object]:
        memo = self._memos.setdefault(parse, _Memo(parse))
        if len(columns) == 1:
            texts = block.written(columns[0])
        else:
            texts = block.text[:, block.place[columns]].ravel().tolist()
        try:
            return list(map(memo.__getitem__, texts))
        except ValueError:
            for i, text in enumerate(texts):
                self._one(text, memo.__getitem__, block.lines[i // len(columns)], columns[i % len(columns)])
            raise

    def _number_of(self, column: Column) -> int:
        return self.roles[column] if isinstance(column, str) else column

    def _read_ahead(self, rows: int) -> None:
        while sum(map(len, self._sampled)) < rows:
            block = self._sheet.take(rows - sum(map(len, self._sampled)), self._shape)
            if block is None:
                return
            self._sampled.append(self._non_data_rows.removed_from(block))

    def _one(self, text: str, parse: Callable[[str], T], line: int, column: int) -> T:
        try:
            return parse(text)
        except ValueError as cause:
            raise self.error(str(cause), line, column) from None
