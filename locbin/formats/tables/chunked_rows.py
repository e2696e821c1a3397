"""An open table: its columns' roles, and its rows in chunks of bounded size."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from operator import itemgetter
from typing import TypeVar

import numpy as np
import pandas as pd

from locbin._arrays import Floats, Texts
from locbin._errors import LocbinError, counted, some_of
from locbin._limits import MAX_COORDINATE_M
from locbin._options import read_option
from locbin.formats.tables import times
from locbin.formats.tables.column_roles import METRES, SECONDS, is_row_of_units, role_of, unit_of
from locbin.formats.tables.options import ReadOptions
from locbin.formats.tables.row_sources import Rows
from locbin.formats.tables.totals import Totals
from locbin.formats.tables.values import Relative, is_blank, parse_level, parse_name, parse_number

T = TypeVar("T")

FIELDS_PER_CHUNK = 100_000
SAMPLE_ROWS = 200
REMEMBERED_VALUES = 50_000
MOST_COLUMNS_NAMED = 60
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Chunk:
    lines: list[int]
    rows: list[list[str]]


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
    def __init__(self, name: str, options: ReadOptions, is_stream: bool, row_word: str = "line") -> None:
        self.name, self.options, self.is_stream, self.row_word = name, options, is_stream, row_word
        self.headings: list[str] = []
        self.roles: dict[str, int] = {}
        self.rows_read = 0
        # Whether a heading, or a level so far, has had the unit of a receiver's own scale.
        self.is_relative = False
        # Between semicolons a comma is the decimal mark, and so is a point that stands alone.
        self.has_semicolons = False
        # All of a column's values, from a reading of their own. A stream has no such thing.
        self.read_again: Callable[[int], Iterable[str]] = lambda _: ()
        self.tallies: Counter[str] = Counter()
        self._rows: Rows = iter(())
        self._ahead: list[tuple[int, list[str]]] = []
        self._units: list[str] = []
        self._notes: dict[str, None] = {}
        self._memos: dict[object, _Memo[object]] = {}
        self._clocks: dict[int, Callable[[str], float]] = {}
        self._day_s = np.nan

    def begin(self, headings: list[str], as_written: list[str], rows: Rows) -> None:
        self.headings, self._rows = headings, self._data_rows(as_written, rows)

    def sample(self, column: int, rows: int = 0) -> list[str]:
        """The first values that are not blank. Of a stream, only one row is waited for unless `rows` says."""
        rows = rows or (1 if self.is_stream else SAMPLE_ROWS)
        self._ahead += islice(self._rows, max(rows - len(self._ahead), 0))
        texts = [row[column].strip() for _, row in self._ahead]
        blanks = set(filter(is_blank, set(texts)))
        return [text for text in texts if text not in blanks]

    def heading(self, role: str) -> str:
        return self.headings[self.roles[role]]

    def unit(self, column: int) -> str:
        return unit_of(self.headings[column]) or unit_of("".join(self._units[column : column + 1]))

    def passed_over(self, roles: Iterable[str], columns: Iterable[int] = ()) -> str:
        """All columns but these and those in these roles. An unnamed one goes by its number."""
        used = {*columns, *(self.roles.get(role) for role in (*roles, "date", *times.PARTS))}
        spare = (h or f"#{i + 1}" for i, h in enumerate(self.headings) if i not in used and h != "_")
        return some_of(spare, MOST_COLUMNS_NAMED)

    def note(self, text: str) -> None:
        self._notes[text] = None

    def notes(self) -> list[str]:
        """What reading has had to assume or pass over so far."""
        return [*self._notes, *(f"{counted(n, 'row')} {what}" for what, n in self.tallies.items() if n)]

    def tally(self, what: str, rows: int = 1) -> None:
        self.tallies[what] += rows

    def error(self, cause: str, line: int | None = None, column: int | None = None) -> LocbinError:
        place = "" if line is None else f", {self.row_word} {line}"
        place += "" if column is None else f', column "{self.headings[column]}"'
        return LocbinError(f"{self.name}{place}: {cause}")

    def chunks(self) -> Iterator[Chunk]:
        """A stream's rows come one at a time, so that each is answered as it arrives."""
        size = 1 if self.is_stream else max(FIELDS_PER_CHUNK // len(self.headings), 1)
        rows = self._remaining()
        while batch := list(islice(rows, size)):
            self.rows_read += len(batch)
            yield Chunk([line for line, _ in batch], [row for _, row in batch])

    def numbers(self, chunk: Chunk, columns: list[int], parse: Callable[[str], float]) -> Floats:
        return np.array(self._parsed(chunk, columns, parse), dtype=float).reshape(
            len(chunk.rows), len(columns)
        )

    def parse_level(self, text: str) -> float:
        level = parse_level(text)
        self.is_relative |= isinstance(level, Relative)
        return level

    def texts(self, chunk: Chunk, role: str, parse: Callable[[str], str] = parse_name) -> Texts:
        """The column in that role, or blanks if there is none."""
        if role not in self.roles:
            return np.full(len(chunk.rows), "")
        return np.array(self._parsed(chunk, [self.roles[role]], parse), dtype=str)

    def metres(self, chunk: Chunk, role: str) -> Floats:
        """By the unit in its heading. Degrees are left to `positions.Origin`."""
        unit = self.unit(self.roles[role]) if role in self.roles else ""
        if unit == "px":
            raise self.error(
                "positions in pixels need a scale. Give them in metres.", column=self.roles[role]
            )
        return self.role_numbers(chunk, role, self._position) * METRES.get(unit, 1.0)

    def positions(self, chunk: Chunk) -> Floats:
        return np.column_stack([self.metres(chunk, "x"), self.metres(chunk, "y")])

    def times_s(self, chunk: Chunk, role: str = "time") -> Floats:
        """With the day of the date column, if there is one. A blank there repeats the day above."""
        if role not in self.roles:
            return np.full(len(chunk.rows), np.nan)
        if "year" in self.roles:
            parts = {
                part: self.role_numbers(chunk, part, parse_level)
                for part in times.PARTS
                if part in self.roles
            }
            moments = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
            return np.asarray((moments - pd.Timestamp(0)).dt.total_seconds())
        time_s = self.role_numbers(chunk, role, self._clock(role))
        if role == "date" or "date" not in self.roles:
            return time_s
        days_s = pd.Series([self._day_s, *self.times_s(chunk, "date")]).ffill().to_numpy()[1:]
        self._day_s = days_s[-1]
        return np.asarray(time_s + days_s // times.DAY_S * times.DAY_S)

    def role_numbers(self, chunk: Chunk, role: str, parse: Callable[[str], float]) -> Floats:
        if role not in self.roles:
            return np.full(len(chunk.rows), np.nan)
        return self.numbers(chunk, [self.roles[role]], parse)[:, 0]

    def _parsed(self, chunk: Chunk, columns: list[int], parse: Callable[[str], object]) -> list[object]:
        memo = self._memos.setdefault(parse, _Memo(parse))
        picked = map(itemgetter(*columns), chunk.rows)
        try:
            return list(map(memo.__getitem__, picked if len(columns) == 1 else chain.from_iterable(picked)))
        except ValueError:
            for line, row in zip(chunk.lines, chunk.rows, strict=True):
                for column in columns:
                    try:
                        memo[row[column]]
                    except ValueError as cause:
                        raise self.error(str(cause), line, column) from None
            raise

    def _position(self, text: str) -> float:
        by_its_mark = ("," if "," in text else ".") if self.has_semicolons else None
        metres = parse_number(text.replace("°", ""), self.options.decimal or by_its_mark)
        if abs(metres) > MAX_COORDINATE_M:
            raise ValueError(f'"{text}" is too large for a position in metres.')
        return metres

    def _clock(self, role: str) -> Callable[[str], float]:
        """The parser of a column of times, once its unit and its order of day and month are known."""
        if (column := self.roles[role]) in self._clocks:
            return self._clocks[column]
        heading, values, unit = self.headings[column], self._first_times(column), self.unit(column)
        dates = self.options.dates or times.order_of_dates(values)
        if not dates and any(map(times.ends_in_its_year, values[:1])):
            dates = times.order_of_dates(self.read_again(column))
        if dates and not self.options.dates:
            self.note(
                f'dates read {"day" if dates == "dmy" else "month"} first, as some of "{heading}" must be'
            )
        is_date = role == "date" or role_of(heading)[0] == "date"
        if unit not in SECONDS and values:
            is_serial = all(map(times.could_be_serial, values)) if is_date else times.are_serials(values)
            beside = self.sample(self.roles["date"]) if "date" in self.roles and not is_date else []
            if beside and times.are_packed_clocks(values):
                self.note(
                    f'"{heading}" read as a time of day (for seconds, {read_option("rename")} '
                    f'"{heading}=time (s)")'
                )
                return self._clocks.setdefault(column, times.parse_packed_clock)
            if is_serial or (
                beside and all(map(times.could_be_serial, beside)) and values[0][:2] in ("0.", "0,")
            ):
                self.note(
                    f'"{heading}" read as a spreadsheet\'s days (for seconds, {read_option("rename")} '
                    f'"{heading}=time (s)")'
                )
                unit = "days"
        self._clocks[column] = partial(self._time, dates=dates, unit=unit if unit in SECONDS else "")
        return self._clocks[column]

    def _time(self, text: str, dates: str | None, unit: str) -> float:
        """Milliseconds soon run to thousands, so 1,234 of them is in doubt as a position is."""
        if SECONDS.get(unit, 1) < 1 and _THOUSANDS.fullmatch(text) and ("," in text or self.has_semicolons):
            if self.options.decimal is None:
                raise ValueError(
                    f'"{text}" could have a decimal or a thousands mark. Pass '
                    f"{read_option('decimal', ',')} or {read_option('decimal', '.')}"
                )
            text = str(parse_number(text, self.options.decimal))
        return times.parse_time(text, dates, unit)

    def _first_times(self, column: int) -> list[str]:
        """Whether a stream's 46082.375 is in days or seconds shows only in its next time."""
        values, rows = self.sample(column), len(self._ahead)
        while (
            self.is_stream
            and len(set(values)) == 1
            and times.could_be_serial(values[0])
            and rows < SAMPLE_ROWS
        ):
            values, rows = self.sample(column, rows + 1), rows + 1
        return values

    def _remaining(self) -> Rows:
        """The sampled rows and then the rest. The times' parsers are made while the sample is there."""
        for role in {"time", "date", "from", "to"} & set(self.roles):
            self._clock(role)
        return chain(self._ahead, self._rows)

    def _data_rows(self, header: list[str], rows: Rows) -> Rows:
        width = len(header)
        totals = Totals(width, role_of(self.headings[0])[0] in ("cell", "sensor", "target"))
        for number, (line, row) in enumerate(rows):
            first = row[0].strip() if row else ""
            if not first and len(row) != width and not "".join(row).strip():
                continue
            if first.startswith(("#", "```")) and len(row) < width and not "".join(row[1:]).strip():
                continue
            if first.lstrip("\ufeff") == header[0] and [parse_name(f) for f in row[:width]] == header:
                self.tally("skipped: the header again")
                continue
            if number == 0 and is_row_of_units(row):
                self._units = row
            if row is self._units or totals.sums_up(row):
                self.tally("skipped: units or totals")
                continue
            if len(row) < width:
                self.tally("shorter than the header, read as ending in blanks", self.row_word == "line")
                row = row + [""] * (width - len(row))
            elif len(row) > width and self.options.columns is None and "".join(row[width:]).strip():
                cause = f"{len(row)} values under {width} headings. Put a value that holds a comma in quotes."
                raise self.error(cause, line)
            yield line, row
