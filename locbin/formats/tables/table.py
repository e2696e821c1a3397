"""An open table: its columns with their roles, and its rows in blocks of bounded size."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import TypeVar

import numpy as np

from locbin._arrays import Bools, Floats, Texts
from locbin._errors import LocbinError, some_of
from locbin.formats.tables.asides import Asides
from locbin.formats.tables.blocks import Block, as_written
from locbin.formats.tables.header import Header
from locbin.formats.tables.headings import OF_TIME, is_relative, role_of, unit_of
from locbin.formats.tables.options import ReadOptions
from locbin.formats.tables.remarks import Remarks
from locbin.formats.tables.sources import Shape, Sheet
from locbin.formats.tables.values import Relative, is_blank, parse_level, parse_name

T = TypeVar("T")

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
        self[text] = value = self.parse(text)
        return value


class Table:
    """`slots` are pairs of columns, a sensor's name and its level, that each make a row of their own."""

    def __init__(self, sheet: Sheet, header: Header, options: ReadOptions, remarks: Remarks) -> None:
        self.name = remarks.name
        self.options = options
        self.remarks = remarks
        self.note = remarks.note
        self.header = header
        self.headings = list(header.headings)
        self.roles: dict[str, int] = {}
        self.slots: list[tuple[int, int]] = []
        self.is_stream = False
        self.rows_read = 0
        # Whether a heading, or a level so far, has had the unit of a receiver's own scale.
        self.is_relative = any(map(is_relative, self.headings))
        # All of a column's values, from a reading of their own. A stream has no such thing.
        self.read_again: Callable[[int], Iterable[str]] = lambda _: ()
        self._sheet = sheet
        self._shape = Shape(len(self.headings), options.columns is not None)
        starts_with_a_name = role_of(self.headings[0])[0] in ("cell", "sensor", "target")
        self._asides = Asides(header.written, starts_with_a_name, remarks)
        self._sampled: list[Block] = []
        self._samples: dict[tuple[int, int], list[str]] = {}
        self._memos: dict[object, _Memo[object]] = {}

    def sample(self, column: int, rows: int = 0) -> list[str]:
        """The first values that are not blank. Of a stream, only one row is waited for unless `rows` says."""
        rows = rows or (1 if self.is_stream else SAMPLE_ROWS)
        while (wanted := rows - sum(map(len, self._sampled))) > 0:
            block = self._sheet.take(wanted, self._shape)
            if block is None:
                break
            self._sampled.append(self._asides.taken_from(block))
        key = column, len(self._sampled)
        if key not in self._samples:
            texts = [text.strip() for block in self._sampled for text in block.written(column)]
            blanks = set(filter(is_blank, set(texts)))
            self._samples[key] = [text for text in texts if text not in blanks]
        return self._samples[key]

    def blocks(self) -> Iterator[Block]:
        """A stream's rows come one at a time, so that each is answered as it arrives."""
        size = 1 if self.is_stream else min(FIELDS_PER_BLOCK // len(self.headings) + 1, ROWS_PER_BLOCK)
        roles = {column: role for role, column in self.roles.items()}
        shape = self._shape._replace(roles=roles | dict.fromkeys(chain(*self.slots), "sensor"))
        rest = map(self._asides.taken_from, iter(lambda: self._sheet.take(size, shape), None))
        rows = 0
        for block in filter(len, chain(self._sampled, rest)):
            rows += len(block)
            block = block.stacked(self.slots, rows - len(block)) if self.slots else block
            self.rows_read += len(block)
            yield block

    def heading(self, role: str) -> str:
        return self.headings[self.roles[role]]

    def written(self, role: str) -> str:
        """Its heading before it was renamed, which is what another renaming must name."""
        return self.header.written[self.roles[role]]

    def unit(self, column: int) -> str:
        return unit_of(self.headings[column]) or unit_of("".join(self._asides.units[column : column + 1]))

    def passed_over(self, roles: Iterable[str], columns: Iterable[int] = ()) -> str:
        """All columns but these and those in these roles. An unnamed one goes by its number."""
        used = {*columns, *(self.roles.get(role) for role in (*roles, *OF_TIME))}
        spare = (h or f"#{i + 1}" for i, h in enumerate(self.headings) if i not in used and h != "_")
        return some_of(spare, MOST_COLUMNS_NAMED)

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
            numbers[row, i] = self._one(
                as_written(float(numbers[row, i])), parse, block.lines[row], columns[i]
            )
        is_text = ~block.is_typed[columns]
        if is_text.any():
            parsed = self.parsed(block, np.array(columns)[is_text].tolist(), parse)
            numbers[:, is_text] = np.array(parsed, float).reshape(len(block), -1)
        return numbers

    def levels(self, block: Block, columns: list[int]) -> Floats:
        return self.numbers(block, columns, self.parse_level)

    def parse_level(self, text: str) -> float:
        level = parse_level(text)
        self.is_relative |= isinstance(level, Relative)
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
        texts = (
            block.written(columns[0])
            if len(columns) == 1
            else block.text[:, block.place[columns]].ravel().tolist()
        )
        try:
            return list(map(memo.__getitem__, texts))
        except ValueError:
            for i, text in enumerate(texts):
                self._one(text, memo.__getitem__, block.lines[i // len(columns)], columns[i % len(columns)])
            raise

    def _one(self, text: str, parse: Callable[[str], T], line: int, column: int) -> T:
        try:
            return parse(text)
        except ValueError as cause:
            raise self.error(str(cause), line, column) from None
