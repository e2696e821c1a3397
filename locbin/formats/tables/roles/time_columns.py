"""Which columns tell the time. One has the role "time", and others may complete it:

time = day + time of day (+ 12 h if PM) + second + fraction of a second
"""

import re
from functools import partial

from locbin.formats.tables.headings import (
    CALENDAR,
    OF_A_CLOCK,
    OF_A_DATE,
    hints_at,
    is_never_a_sensor,
    last_resort,
    role_of,
    unit_of,
    words_of,
)
from locbin.formats.tables.typed.table import Table
from locbin.formats.times import CLOCK, DAY, EPOCH, MOMENT, is_half_of_a_day, kind_of
from locbin.formats.units import FRACTION_DIGITS, SECONDS
from locbin.formats.values import is_number, parse_level

COUNTER = "counter"
# Of columns that are not named as a time, the surest kind comes first.
KINDS_FOUND = (MOMENT, CLOCK, EPOCH, COUNTER)
_SHOWS_ITS_HALF = re.compile(r"(?:^|[ T])(?:1[3-9]|2\d)(?::|$)|[ap]\.?m", re.IGNORECASE)
_SHOWS_ITS_SECOND = re.compile(r":\d\d:\d")
_SHOWS_ITS_FRACTION = re.compile(r":\d\d[.,]\d|^\d{10}.")


def find_time(table: Table, spare: list[int]) -> None:
    named = [table.roles.pop(role) for role in ("time", "date") if role in table.roles]
    kinds = {column: kind_of(table.sample(column)) for column in named}
    kinds |= {column: _kind_of_spare(table, column) for column in spare}
    parts = _parts(table, spare)
    if all(kinds[column] == DAY for column in named) and _spell_a_clock(parts):
        table.roles |= {part: parts[part] for part in OF_A_CLOCK if part in parts}
        named.insert(0, parts["hour"])
        kinds[parts["hour"]] = CLOCK
    candidates = _candidates(table, named, spare, kinds)
    if not candidates:
        return
    time = candidates[0]
    table.roles["time"] = time
    if kinds[time] not in (MOMENT, EPOCH):
        _find_day(table, named, kinds, parts)
    if kinds[time] in (CLOCK, MOMENT):
        _find_second(table, parts)
        _find_half(table, [column for column in spare if column in (parts.get("half"), time - 1, time + 1)])
    if kinds[time] in (CLOCK, MOMENT, EPOCH):
        _find_fraction(table, spare, parts)


def _parts(table: Table, spare: list[int]) -> dict[str, int]:
    headings = [heading if i in spare else "" for i, heading in enumerate(table.headings)]
    columns = {part: last_resort(headings, part) for part in (*CALENDAR, "half", "fraction")}
    return {part: column for part, column in columns.items() if column is not None}


def _spell_a_clock(parts: dict[str, int]) -> bool:
    return "hour" in parts and ("minute" in parts or parts.keys() >= set(OF_A_DATE))


def _kind_of_spare(table: Table, column: int) -> str:
    heading = table.headings[column]
    values = table.sample(column)
    kind = kind_of(values)
    if kind == EPOCH and is_never_a_sensor(heading):
        return ""
    return COUNTER if not kind and _counts_time(heading, values) else kind


def _counts_time(heading: str, values: list[str]) -> bool:
    words = words_of(heading)
    is_a_unit = len(words) == 1 and len(words[0]) > 1 and unit_of(heading) in SECONDS
    if not (hints_at(heading, "time") or is_a_unit) or any(map(str.isdecimal, words)):
        return False
    numbers = [parse_level(text) for text in values if re.fullmatch(r"[\d.,]+", text) and is_number(text)]
    return len(numbers) == len(values) and numbers == sorted(numbers)


def _candidates(table: Table, named: list[int], spare: list[int], kinds: dict[int, str]) -> list[int]:
    """The best first. A column that says when in the day it is beats one that only names the day."""

    def is_within_a_day(column: int) -> bool:
        if role_of(table.headings[column]) == "date":
            return kinds[column] in (MOMENT, EPOCH)
        return kinds[column] != DAY and bool(table.sample(column))

    found = [column for kind in KINDS_FOUND for column in spare if kinds[column] == kind]
    days = [column for column in spare if kinds[column] == DAY]
    return [*filter(is_within_a_day, named), *found, *reversed(named), *days]


def _find_day(table: Table, named: list[int], kinds: dict[int, str], parts: dict[str, int]) -> None:
    """Only a time of day takes its date from a moment, or from a column that is not named as one."""
    time = table.roles["time"]
    dates = [column for column in named if column != time and table.sample(column)]
    if kinds[time] == CLOCK:
        dates += [column for column, kind in kinds.items() if kind == DAY]
    elif not dates or kinds[dates[0]] == MOMENT:
        return
    if dates:
        table.roles["date"] = dates[0]
    elif "day" in parts and parts.keys() & {"month", "year"}:
        table.roles |= {part: parts[part] for part in OF_A_DATE if part in parts}
    elif "day" in parts and _holds_digits(table, parts["day"], 5):
        _take(table, parts["day"], "date")


def _find_second(table: Table, parts: dict[str, int]) -> None:
    is_lacking = "hour" not in table.roles and not _time_shows(table, _SHOWS_ITS_SECOND)
    if is_lacking and "second" in parts and _holds_digits(table, parts["second"], 2):
        _take(table, parts["second"], "second")


def _find_half(table: Table, beside: list[int]) -> None:
    halves = [column for column in beside if table.holds(column, is_half_of_a_day)]
    if halves and not _time_shows(table, _SHOWS_ITS_HALF):
        _take(table, halves[0], "half")


def _find_fraction(table: Table, spare: list[int], parts: dict[str, int]) -> None:
    """It is named for its unit alone, or is a second column of time in such a unit."""
    columns = [i for i in spare if role_of(table.headings[i]) == "time" and table.unit(i) in FRACTION_DIGITS]
    if "fraction" in parts:
        columns = [parts["fraction"]]
    fractions = [i for i in columns if _holds_digits(table, i, FRACTION_DIGITS.get(table.unit(i), 3))]
    if fractions and not _time_shows(table, _SHOWS_ITS_FRACTION):
        _take(table, fractions[0], "fraction")


def _time_shows(table: Table, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.search, table.sample(table.roles["time"])))


def _holds_digits(table: Table, column: int, most: int) -> bool:
    return table.holds(column, partial(re.fullmatch, rf"\d{{1,{most}}}(\.0)?"))


def _take(table: Table, column: int, role: str) -> None:
    table.roles[role] = column
    skipped = table.renaming({column: "_"})
    table.note(f'"{table.headings[column]}" read as a part of the time (if it is none, pass {skipped})')
