"""Which columns tell the time, and the seconds that they give together.

time = day + time of day (+ 12 h if PM) + milliseconds
"""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from locbin._arrays import Floats
from locbin._options import read_option
from locbin.formats.tables import times
from locbin.formats.tables.blocks import Block, seconds_of
from locbin.formats.tables.headings import (
    CALENDAR,
    SECONDS,
    hints_at,
    is_never_a_sensor,
    last_resort,
    role_of,
    unit_of,
    words_of,
)
from locbin.formats.tables.table import SAMPLE_ROWS, Table
from locbin.formats.tables.times import CLOCK, DAY, DAY_S, EPOCH, MOMENT
from locbin.formats.tables.values import ORDINARY_NUMBER, is_number, parse_level, plain

# Rows on either side of midnight follow each other if they are this close. Others may just be unsorted.
AROUND_MIDNIGHT_S = 3600.0
_COUNTER = "counter"
_HALVES = {"am": 0.0, "pm": DAY_S / 2}
_PART_S = {"hour": 3600, "minute": 60, "second": 1}
_NO_HALF = re.compile(r"(?:^|[ T])(?:1[3-9]|2\d)(?::|$)|[ap]\.?m", re.IGNORECASE | re.MULTILINE)
_FRACTION = re.compile(r":\d\d[.,]\d|^\d{10}.", re.MULTILINE)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,6})?Z?")


def find_time(table: Table, spare: list[int]) -> None:
    """Leaves the role "time", and those of the columns that complete it."""
    roles = table.roles
    named = [column for column in (roles.pop("time", None), roles.pop("date", None)) if column is not None]
    parts = _parts([heading if i in spare else "" for i, heading in enumerate(table.headings)])
    kinds = {column: _kind(table, column, column in named) for column in (*named, *spare)}
    if not named and ({"hour", "minute"} <= set(parts) or set(CALENDAR[:4]) <= set(parts)):
        roles |= {part: parts[part] for part in CALENDAR[3:] if part in parts}
        named = [parts["hour"]]
        kinds[parts["hour"]] = CLOCK
    found = [c for kind in (MOMENT, CLOCK, EPOCH, _COUNTER) for c in spare if kinds[c] == kind]
    days = [column for column in kinds if kinds[column] == DAY]
    stated = [c for c in named if kinds[c] != DAY and table.sample(c) and _is_stated(table, c, kinds[c])]
    candidates = [*stated, *found, *named[::-1], *days]
    if not candidates:
        return
    time = roles["time"] = candidates[0]
    dates = [c for c in (*named, *days * (kinds[time] == CLOCK)) if c != time and table.sample(c)]
    if dates and kinds[time] not in (MOMENT, EPOCH) and (kinds[dates[0]] != MOMENT or kinds[time] == CLOCK):
        roles["date"] = dates[0]
    if kinds[time] in (CLOCK, MOMENT, EPOCH):
        for role, column in _completing(table, kinds[time], parts, spare).items():
            roles[role] = column
            if role not in CALENDAR:
                skipped = read_option("rename", {table.header.written[column]: "_"})
                table.note(
                    f'"{table.headings[column]}" read as a part of the time (if it is none, pass {skipped})'
                )


def _parts(headings: list[str]) -> dict[str, int]:
    columns = {part: last_resort(headings, part) for part in (*CALENDAR, "millisecond", "half")}
    return {part: column for part, column in columns.items() if column is not None}


def _kind(table: Table, column: int, is_named: bool) -> str:
    heading = table.headings[column]
    values = table.sample(column)
    kind = times.kind_of(values)
    if kind == EPOCH and not is_named and is_never_a_sensor(heading):
        return ""
    return kind or _COUNTER * (not is_named and _counts_time(heading, values))


def _is_stated(table: Table, column: int, kind: str) -> bool:
    """Whether a column that is named as a time or a date says when in the day it is."""
    return role_of(table.headings[column])[0] != "date" or kind in (MOMENT, EPOCH)


def _counts_time(heading: str, values: list[str]) -> bool:
    words = words_of(heading)
    is_a_unit = len(words) == 1 and len(words[0]) > 1 and unit_of(heading) in SECONDS
    if not (hints_at(heading, "time") or is_a_unit) or any(map(str.isdecimal, words)):
        return False
    numbers = [parse_level(text) for text in values if re.fullmatch(r"[\d.,]+", text) and is_number(text)]
    return len(numbers) == len(values) and numbers == sorted(numbers)


def _completing(table: Table, kind: str, parts: dict[str, int], spare: list[int]) -> dict[str, int]:
    def holds(part: str, pattern: str) -> bool:
        return part in parts and all(re.fullmatch(pattern, text) for text in table.sample(parts[part]))

    time = table.roles["time"]
    clocks = "\n".join(table.sample(time))
    roles = {}
    beside = [column for column in spare if column in (parts.get("half"), time + 1)]
    halves = [column for column in beside if {*map(_half_called, table.sample(column))} <= _HALVES.keys()]
    if halves and kind != EPOCH and not _NO_HALF.search(clocks):
        roles["half"] = halves[0]
    if holds("millisecond", r"\d{1,3}(\.0)?") and not _FRACTION.search(clocks):
        roles["millisecond"] = parts["millisecond"]
    if kind == CLOCK and "date" not in table.roles and set(CALENDAR[:3]) <= set(parts):
        roles |= {part: parts[part] for part in CALENDAR[:3]}
    elif kind == CLOCK and "date" not in table.roles and holds("day", r"\d{1,5}(\.0)?"):
        roles["date"] = parts["day"]
    return roles


def _half_called(text: str) -> str:
    return re.sub(r"[. ]", "", plain(text))


class Clock:
    """The times in the column that has this role. Make it before the first block, and give it each."""

    def __init__(self, table: Table, role: str = "time") -> None:
        self._table = table
        self._role = role
        self._time = _reader(table, role)
        self._date = _reader(table, "date")
        column = table.roles.get(role)
        is_a_clock = (
            column is not None and times.kind_of(table.sample(column)) == CLOCK and not table.unit(column)
        )
        self._may_wrap = role == "time" and (is_a_clock or "hour" in table.roles)
        self._day_s = np.nan
        self._last_s = np.nan
        self._days_on = 0.0

    def seconds(self, block: Block) -> Floats:
        """NaN if the table has no such column."""
        time_s = self._in_the_day_s(block) + self._day_begins_s(block)
        return self._past_midnight(time_s) if self._may_wrap else time_s

    def _in_the_day_s(self, block: Block) -> Floats:
        table = self._table
        time_s: Floats
        if "hour" in table.roles:
            parts = [part for part in CALENDAR[3:] if part in table.roles]
            time_s = table.numbers(block, [table.roles[part] for part in parts], parse_level) @ [
                _PART_S[p] for p in parts
            ]
        else:
            time_s = self._time(block)
        if "half" in table.roles:
            half_s = table.role_numbers(block, "half", _parse_half)
            time_s = time_s + np.nan_to_num(half_s - time_s % DAY_S // _HALVES["pm"] * _HALVES["pm"])
        if "millisecond" in table.roles:
            milliseconds = np.nan_to_num(table.role_numbers(block, "millisecond", parse_level))
            # A count that passes a second runs on by itself, and the clock has all of it.
            time_s = time_s + np.where(milliseconds < 1000, milliseconds / 1000, 0)
        return time_s

    def _day_begins_s(self, block: Block) -> Floats:
        """A blank date repeats the day above."""
        table = self._table
        if "year" in table.roles:
            parts = {part: table.role_numbers(block, part, parse_level) for part in CALENDAR[:3]}
            return seconds_of(pd.to_datetime(pd.DataFrame(parts), errors="coerce"))
        if "date" not in table.roles:
            return np.zeros(len(block))
        days_s = _filled(self._day_s, self._date(block))[1:]
        self._day_s = days_s[-1]
        return np.asarray(days_s // DAY_S * DAY_S)

    def _past_midnight(self, time_s: Floats) -> Floats:
        """Where the clock passes midnight and no date goes on by a day, a day has begun all the same."""
        known_s = _filled(self._last_s, time_s)
        self._last_s = known_s[-1]
        clock_step_s = np.diff(known_s % DAY_S)
        days = np.diff(known_s // DAY_S)
        has_dates = bool(self._table.roles.keys() & {"date", "year"})
        is_onward = (clock_step_s < AROUND_MIDNIGHT_S - DAY_S) & (days < 0 if has_dates else True)
        is_out_of_order = (clock_step_s > DAY_S - AROUND_MIDNIGHT_S) & (not has_dates)
        days_on = self._days_on + np.cumsum(np.where(is_onward, 1 - days, 0) - is_out_of_order)
        days_on -= np.minimum.accumulate(np.minimum(days_on, 0))
        self._days_on = days_on[-1]
        if days_on.any():
            as_it_is = read_option(
                "rename", {self._table.header.written[self._table.roles["time"]]: "time (s)"}
            )
            self._table.note(
                f"the clock is taken to pass midnight into the next day (if not, pass {as_it_is})"
            )
        return np.asarray(time_s + DAY_S * days_on)


def _filled(before: float, values: Floats) -> Floats:
    """`before`, and then the values, with each NaN replaced by what is above it."""
    values = np.append(before, values)
    return values[np.maximum.accumulate(np.arange(len(values)) * np.isfinite(values))]


def _parse_half(text: str) -> float:
    if text.strip() and _half_called(text) not in _HALVES:
        raise ValueError(f'"{text[:40]}" is neither AM nor PM.')
    return _HALVES.get(_half_called(text), np.nan)


def _reader(table: Table, role: str) -> Callable[[Block], Floats]:
    """Plain numbers and ISO 8601 are read all at once, and other spellings one by one."""
    if role not in table.roles:
        return lambda block: np.full(len(block), np.nan)
    column = table.roles[role]
    values = _first_times(table, column)
    unit = _unit(table, role, values)
    parse = times.parse_packed_clock if unit == CLOCK else _parser(table, column, values, unit)
    are_numbers = all(map(is_number, values))
    are_plain = unit in ("", "s") and not any(map(times.is_compact, values))

    def read(block: Block) -> Floats:
        if block.is_typed[column] and not are_numbers:  # A DataFrame's moments, which are in seconds already.
            return block.numbers[:, column]
        if are_plain and (plain_s := _all_at_once(block, column)) is not None:
            return plain_s
        return np.array(table.parsed(block, [column], parse), float)

    return read


def _all_at_once(block: Block, column: int) -> Floats | None:
    if block.is_typed[column]:
        time_s = block.numbers[:, column]
    elif all(map(ORDINARY_NUMBER.fullmatch, texts := block.written(column))):
        time_s = np.array(texts, float)
    elif len(texts) > 1 and all(map(_ISO.fullmatch, texts)):
        time_s = seconds_of(pd.to_datetime(pd.Series(texts), format="ISO8601", utc=True, errors="coerce"))
    else:
        return None
    return time_s if (np.abs(time_s) <= times.LATEST_EPOCH_S).all() else None


def _first_times(table: Table, column: int) -> list[str]:
    """Whether a stream's 46082.375 is in days or seconds shows only in its next time."""
    values = table.sample(column)
    for rows in range(2, SAMPLE_ROWS + 1) if table.is_stream else ():
        if len(set(values)) != 1 or not times.could_be_serial(values[0]):
            break
        values = table.sample(column, rows)
    return values


def _unit(table: Table, role: str, values: list[str]) -> str:
    """One of SECONDS; CLOCK for a time of day without its colons; or "" if the values must say."""
    column = table.roles[role]
    heading = table.headings[column]
    if table.unit(column) in SECONDS or not values:
        return table.unit(column) * (table.unit(column) in SECONDS)
    if role == "date" and all(re.fullmatch(r"\d{1,4}(\.0)?", text) for text in values):
        return "days"
    is_date = role == "date" or role_of(heading)[0] == "date"
    dates = table.sample(table.roles["date"]) if "date" in table.roles and not is_date else []
    otherwise = f"(for seconds, {read_option('rename', {table.header.written[column]: 'time (s)'})})"
    if dates and times.are_packed_clocks(values):
        table.note(f'"{heading}" read as a time of day {otherwise}')
        return CLOCK
    is_serial = all(map(times.could_be_serial, values)) if is_date else times.are_serials(values)
    if is_serial or (dates and all(map(times.could_be_serial, dates)) and values[0][:2] in ("0.", "0,")):
        table.note(f'"{heading}" read as a spreadsheet\'s days {otherwise}')
        return "days"
    return ""


def _parser(table: Table, column: int, values: list[str], unit: str) -> Callable[[str], float]:
    order = table.options.dates or times.order_of_dates(values)
    if not order and any(map(times.ends_in_its_year, values[:1])):
        order = times.order_of_dates(table.read_again(column))
    if order and not table.options.dates:
        first = "day" if order == "dmy" else "month"
        table.note(f'dates read {first} first, as some of "{table.headings[column]}" must be')
    marks = ",." if table.header.delimiter == ";" else ","
    return partial(
        times.parse_time, dates=order, unit=unit, decimal=table.options.decimal, doubtful_marks=marks
    )
