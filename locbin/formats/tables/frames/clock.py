"""The seconds that a table's columns of time give together."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from locbin._common.arrays import Floats
from locbin.formats import times
from locbin.formats.tables.headings import role_of
from locbin.formats.tables.typed.blocks import Block, seconds_of
from locbin.formats.tables.typed.table import SAMPLE_ROWS, Table
from locbin.formats.times import CLOCK, DAY_S, HALF_DAY_S
from locbin.formats.units import FRACTION_DIGITS, SECONDS
from locbin.formats.values import ORDINARY_NUMBER, is_number, parse_level

# Rows on either side of midnight follow each other if they are this close. Others may just be unsorted.
AROUND_MIDNIGHT_S = 3600.0
_PART_S = {"hour": 3600, "minute": 60, "second": 1}
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,6})?Z?")


class Clock:
    """The times in the column that has this role. Make it before the first block, and give it each."""

    def __init__(self, table: Table, role: str = "time") -> None:
        self._table = table
        self._time = _reader(table, role)
        self._date = _reader(table, "date")
        is_a_clock = (
            role in table.roles and times.kind_of(table.sample(role)) == CLOCK and not table.unit(role)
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
        time_s = np.zeros(len(block)) if "hour" in table.roles else self._time(block)
        for part, each_s in _PART_S.items():
            if part in table.roles:
                time_s = time_s + each_s * table.role_numbers(block, part, parse_level)
        if "half" in table.roles:
            half_s = table.role_numbers(block, "half", times.parse_half)
            time_s = time_s + np.nan_to_num(half_s - time_s % DAY_S // HALF_DAY_S * HALF_DAY_S)
        if "fraction" in table.roles:
            per_second = 10 ** FRACTION_DIGITS.get(table.unit("fraction"), 3)
            fraction_s = np.nan_to_num(table.role_numbers(block, "fraction", parse_level)) / per_second
            # A count that passes a second runs on by itself, and the clock has all of it.
            time_s = time_s + np.where(fraction_s < 1, fraction_s, 0)
        return time_s

    def _day_begins_s(self, block: Block) -> Floats:
        """A blank date repeats the day above."""
        table = self._table
        if "day" in table.roles:
            return _calendar_s(table, block)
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
        has_dates = bool(self._table.roles.keys() & {"date", "day"})
        is_onward = (clock_step_s < AROUND_MIDNIGHT_S - DAY_S) & (days < 0 if has_dates else True)
        is_out_of_order = (clock_step_s > DAY_S - AROUND_MIDNIGHT_S) & (not has_dates)
        days_on = self._days_on + np.cumsum(np.where(is_onward, 1 - days, 0) - is_out_of_order)
        days_on -= np.minimum.accumulate(np.minimum(days_on, 0))
        step_s = np.diff(known_s + DAY_S * np.append(self._days_on, days_on))
        self._days_on = days_on[-1]
        if (step_s < -AROUND_MIDNIGHT_S).any():
            self._table.note(
                f'"{self._table.written("time")}" steps back by over an hour, and is read as it stands. '
                "If the rows are in order, give each its whole date, or AM or PM"
            )
        if days_on.any():
            as_it_is = self._table.renaming({"time": "time (s)"})
            self._table.note(
                f"the clock is taken to pass midnight into the next day (if not, pass {as_it_is})"
            )
        return np.asarray(time_s + DAY_S * days_on)


def _calendar_s(table: Table, block: Block) -> Floats:
    """The day is that of its month, or else of its year."""
    ones = np.ones(len(block))
    year = table.role_numbers(block, "year", parse_level) if "year" in table.roles else 1970 * ones
    month = table.role_numbers(block, "month", times.parse_month) if "month" in table.roles else ones
    day = table.role_numbers(block, "day", parse_level)
    year = np.where(year < 100, year + 2000, year)
    is_a_date = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 366) & (year <= 9999)
    table.remarks.tally("with no possible date, read by the time of day alone", int((~is_a_date).sum()))
    months = np.where(is_a_date, (year - 1970) * 12 + month - 1, 0).astype(int)
    first_s = months.astype("datetime64[M]").astype("datetime64[s]").astype(float)
    return np.where(is_a_date, first_s + (day - 1) * DAY_S, 0.0)


def _filled(before: float, values: Floats) -> Floats:
    """`before`, and then the values, with each NaN replaced by what is above it."""
    values = np.append(before, values)
    return values[np.maximum.accumulate(np.arange(len(values)) * np.isfinite(values))]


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
        time_s = _all_at_once(block, column) if are_plain else None
        return np.array(table.parsed(block, [column], parse), float) if time_s is None else time_s

    return read


def _all_at_once(block: Block, column: int) -> Floats | None:
    texts = [] if block.is_typed[column] else block.written(column)
    if not texts:
        time_s = block.numbers[:, column]
    elif all(map(ORDINARY_NUMBER.fullmatch, texts)):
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
    heading = table.heading(role)
    if table.unit(role) in SECONDS:
        return table.unit(role)
    if not values:
        return ""
    if role == "date" and all(re.fullmatch(r"\d{1,4}(\.0)?", text) for text in values):
        return "days"
    is_date = role == "date" or role_of(heading) == "date"
    dates = table.sample("date") if "date" in table.roles and not is_date else []
    otherwise = f"(for seconds, {table.renaming({role: 'time (s)'})})"
    if dates and times.are_packed_clocks(values):
        table.note(f'"{heading}" read as a time of day {otherwise}')
        return CLOCK
    is_serial = all(map(times.could_be_serial, values)) if is_date else times.are_serials(values)
    if is_serial or (dates and all(map(times.could_be_serial, dates)) and values[0][:2] in ("0.", "0,")):
        table.note(f'"{heading}" read as a spreadsheet\'s days {otherwise}')
        return "days"
    if all(map(times.could_be_serial, values)) and not all(map(str.isdecimal, values)):
        as_days = table.renaming({role: "time (days)"})
        table.note(f'"{heading}" read as seconds (for a spreadsheet\'s days, {as_days})')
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
