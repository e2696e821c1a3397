"""Which columns tell the time, and in what format. One has the role "time", and others may complete it:

time = day + time of day (+ 12 h if PM) + second + fraction of a second
"""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from locbin._common.options import read_option
from locbin.formats.tables.description import Description, TimeFormat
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
from locbin.formats.times import (
    CLOCK,
    COMPACT,
    DAY,
    DAY_S,
    EPOCH,
    MOMENT,
    has_offset,
    is_a_zones_short_name,
    kind_of,
    order_of_dates,
    parse_time,
    per_second,
    spelt_out,
    zone_called,
)
from locbin.formats.units import FRACTION_DIGITS, SECONDS
from locbin.formats.values import in_doubt, is_number, number_or_nan

COUNTER = "counter"
# Of columns that are not named as a time, the surest kind comes first.
KINDS_FOUND = (MOMENT, CLOCK, EPOCH, COUNTER)
# A spreadsheet counts days from the end of 1899. These are 1970, and the years 2000 to 2069.
SERIAL_OF_1970 = 25_569
SERIALS = (36_526, 62_094)
# As days, this is three minutes; as seconds, it is faster than any receiver reports.
LONGEST_SERIAL_STEP = 0.002
HALF_OF_A_DAY = re.compile(r"\s*([ap])\.? ?m\.?\s*", re.IGNORECASE)
_SHOWS_ITS_HALF = re.compile(r"(?:^|[ T])(?:1[3-9]|2\d)(?::|$)|[ap]\.?m", re.IGNORECASE)
_SHOWS_ITS_SECOND = re.compile(r":\d\d:\d")
_SHOWS_ITS_FRACTION = re.compile(r":\d\d[.,]\d|^\d{10}.")
_PACKED_CLOCK = re.compile(r"([01]\d|2[0-3])([.-]?)([0-5]\d)(\2[0-5]\d([.,]\d+)?)?")


def with_time(table: Description, spare: list[int]) -> Description:
    roles = dict(table.roles)
    named = [roles.pop(role) for role in ("time", "date") if role in roles]
    kinds = {column: kind_of(table.sample(column)) for column in named}
    kinds |= {column: _kind_of_spare(table, column) for column in spare}
    parts = _parts(table, spare)
    spell_a_clock = "hour" in parts and ("minute" in parts or parts.keys() >= set(OF_A_DATE))
    if spell_a_clock and all(kinds[column] == DAY for column in named):
        roles |= {part: parts[part] for part in OF_A_CLOCK if part in parts}
        named.insert(0, parts["hour"])
        kinds[parts["hour"]] = CLOCK
    for time in _candidates(table, named, spare, kinds)[:1]:
        roles["time"] = time
        if kinds[time] not in (MOMENT, EPOCH):
            roles |= _of_the_day(table, time, named, kinds, parts)
        if "hour" in roles:
            parts.pop("second", None)
        roles |= _finer_parts(table, time, kinds[time], spare, parts)
    return replace(table, roles=roles)


def with_time_formats(table: Description) -> Description:
    roles = [role for role in ("date", "time", "from", "to") if role in table.roles]
    roles = [role for role in roles if table.roles[role] != table.roles.get("hour")]
    return replace(table, times={role: _with_zone(table, role, _format_of(table, role)) for role in roles})


def _with_zone(table: Description, role: str, time: TimeFormat) -> TimeFormat:
    """A heading may name the zone, as "time (CET)" and "time_utc" do. That outranks the user's."""
    zone = table.options.zone
    heading = table.heading(role)
    name = "".join(re.findall(r"[(\[]\s*(.*?)\s*[)\]]", heading)[-1:]) or "UTC" * ("utc" in words_of(heading))
    if not time.is_local or role == "date":
        return time
    if is_a_zones_short_name(name):
        try:
            midnight = spelt_out(f"00:00 {name}", None, zone)
            if has_offset(midnight):
                return replace(time, origin_s=time.origin_s + parse_time(midnight), is_local=False)
        except ValueError as cause:
            raise table.error(str(cause), column=table.roles[role]) from None
    return replace(time, zone=zone_called(name) or zone)


def _parts(table: Description, spare: list[int]) -> dict[str, int]:
    free = set(spare)
    headings = [heading if i in free else "" for i, heading in enumerate(table.headings)]
    columns = {part: last_resort(headings, part) for part in (*CALENDAR, "half", "fraction")}
    return {part: column for part, column in columns.items() if column is not None}


def _kind_of_spare(table: Description, column: int) -> str:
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
    return bool((np.diff([0, *map(number_or_nan, values)]) >= 0).all())


def _candidates(table: Description, named: list[int], spare: list[int], kinds: dict[int, str]) -> list[int]:
    """Return the best first. A column that says when in the day it is beats one that only names the day."""

    def is_within_a_day(column: int) -> bool:
        if role_of(table.headings[column]) == "date":
            return kinds[column] in (MOMENT, EPOCH)
        return kinds[column] != DAY and bool(table.sample(column))

    found = [column for kind in KINDS_FOUND for column in spare if kinds[column] == kind]
    days = [column for column in spare if kinds[column] == DAY]
    return [*filter(is_within_a_day, named), *found, *reversed(named), *days]


def _of_the_day(
    table: Description, time: int, named: list[int], kinds: dict[int, str], parts: dict[str, int]
) -> dict[str, int]:
    """Only a time of day takes its date from a moment, or from a column that is not named as one."""
    dates = [column for column in named if column != time and table.sample(column)]
    if kinds[time] == CLOCK:
        dates += [column for column, kind in kinds.items() if kind == DAY]
    elif not dates or kinds[dates[0]] == MOMENT:
        return {}
    if dates:
        return {"date": dates[0]}
    if "day" in parts and parts.keys() & {"month", "year"}:
        return {part: parts[part] for part in OF_A_DATE if part in parts}
    return (
        _noted(table, {"date": parts["day"]})
        if "day" in parts and _holds_digits(table, parts["day"], 5)
        else {}
    )


def _finer_parts(
    table: Description, time: int, kind: str, spare: list[int], parts: dict[str, int]
) -> dict[str, int]:
    """Return the columns that give what the time itself does not show."""

    def lacks(pattern: re.Pattern[str]) -> bool:
        return not any(map(pattern.search, table.sample(time)))

    roles = {}
    if kind in (CLOCK, MOMENT):
        if "second" in parts and lacks(_SHOWS_ITS_SECOND) and _holds_digits(table, parts["second"], 2):
            roles["second"] = parts["second"]
        for column in (parts.get("half"), time - 1, time + 1):
            if column in spare and table.holds(column, HALF_OF_A_DAY.fullmatch) and lacks(_SHOWS_ITS_HALF):
                roles.setdefault("half", column)
    if kind in (CLOCK, MOMENT, EPOCH):
        # A fraction is named for its unit alone, or is a second column of time in such a unit.
        times = [
            i for i in spare if role_of(table.headings[i]) == "time" and table.unit(i) in FRACTION_DIGITS
        ]
        for column in [parts["fraction"]] if "fraction" in parts else times:
            digits = FRACTION_DIGITS.get(table.unit(column), 3)
            if _holds_digits(table, column, digits) and lacks(_SHOWS_ITS_FRACTION):
                roles.setdefault("fraction", column)
    return _noted(table, roles)


def _holds_digits(table: Description, column: int, most: int) -> bool:
    return table.holds(column, partial(re.fullmatch, rf"\d{{1,{most}}}(\.0)?"))


def _noted(table: Description, roles: dict[str, int]) -> dict[str, int]:
    for column in roles.values():
        skipped = table.renaming({column: "_"})
        table.note(f'"{table.headings[column]}" read as a part of the time (if it is none, pass {skipped})')
    return roles


def _format_of(table: Description, role: str) -> TimeFormat:
    options = table.options
    values = table.sample(role)
    unit = table.unit(role) if table.unit(role) in SECONDS else ""
    is_a_date = role == "date" or role_of(table.heading(role)) == "date"
    if (pattern := options.time_format) and role != "date":
        kind = MOMENT if re.search("%[dj]", pattern) else CLOCK
        return TimeFormat(kind=kind, pattern=pattern, is_local="%z" not in pattern)
    if "date" in table.roles and not (is_a_date or unit):
        _ask_about_packed_clocks(table, role)
    # Eight digits are as likely a counter as a date.
    is_compact = not unit and table.holds(role, COMPACT.fullmatch) and (is_a_date or len(values[0]) > 8)
    if not values or (is_number(values[0].removesuffix(unit)) and not is_compact):
        return _format_of_numbers(table, role, unit, is_a_date)
    order = options.dates or order_of_dates(values)
    if order and not options.dates and re.match(r"\d\d-\d\d-\d\d\b", values[0]):
        way_out = f"if it comes first, describe them with {read_option('time_format')}"
        table.note(f'the dates of "{table.heading(role)}" are read with the year last ({way_out})')
    try:
        first = spelt_out(values[0], order or "dmy", options.zone)
    except ValueError:  # The error comes when it is read, with its line.
        first = ""
    return TimeFormat(kind="" if unit else kind_of(values), order=order, is_local=not has_offset(first))


def _ask_about_packed_clocks(table: Description, role: str) -> None:
    """Seconds are never padded with a zero, nor so many that they have six digits."""
    values = table.sample(role)
    if table.holds(role, _PACKED_CLOCK.fullmatch) and any(
        text[0] == "0" or _PACKED_CLOCK.sub(r"\4", text) for text in values
    ):
        _, mark, _, second, fraction = _PACKED_CLOCK.findall(values[0])[0]
        pattern = f"%H{mark}%M" + f"{mark}%S" * bool(second) + f"{fraction[:1]}%f" * bool(fraction)
        raise table.error(
            f'"{values[0]}" may be a time of day with no colons. If so, pass '
            f"{read_option('time_format', pattern)}. For seconds, pass {table.renaming({role: 'time (s)'})}.",
            column=table.roles[role],
        )


def _format_of_numbers(table: Description, role: str, unit: str, is_a_date: bool) -> TimeFormat:
    values = [text.removesuffix(unit) for text in table.sample(role)]
    numbers = np.array([number for number in map(number_or_nan, values) if np.isfinite(number)])
    if not len(numbers):
        return TimeFormat(unit or "s")
    if SECONDS.get(unit, 1) < 1 and table.header.delimiter == ";" and not table.options.decimal:
        for text in filter(partial(re.fullmatch, r"[1-9]\d{0,2}\.\d{3}"), values):
            raise table.error(in_doubt(text), column=table.roles[role])
    decimals = max(len(text.replace(",", ".").partition(".")[2]) for text in values)
    are_serials = bool(((SERIALS[0] <= numbers) & (numbers < SERIALS[1])).all())
    if unit == "days" or (not unit and _are_days(table, role, numbers, decimals, are_serials, is_a_date)):
        # Days of under eight decimals cannot tell a thousandth of a second.
        return TimeFormat(
            "days", -SERIAL_OF_1970 * DAY_S * are_serials, digits=3 * (decimals >= 8), is_local=are_serials
        )
    if unit in ("", "s"):
        steps = per_second(float(np.median(numbers)))
        unit = next((name for name, each_s in SECONDS.items() if np.isclose(each_s * steps, 1)), "s")
    return TimeFormat(unit, kind=EPOCH if kind_of(table.sample(role)) == EPOCH else "")


def _are_days(
    table: Description, role: str, numbers: np.ndarray, decimals: int, are_serials: bool, is_a_date: bool
) -> bool:
    """A spreadsheet's days are as large as the seconds since midnight, in the middle of the day."""
    if is_a_date:
        return are_serials or (role == "date" and bool(numbers.max() < 10_000))
    if "date" in table.roles and table.holds(
        "date", lambda text: SERIALS[0] <= number_or_nan(text) < SERIALS[1]
    ):
        return bool(numbers.max() < 1)
    if not (are_serials and decimals):
        return False
    steps = np.diff(np.unique(numbers))
    as_days, as_seconds = (table.renaming({role: f"time ({unit})"}) for unit in ("days", "s"))
    if table.is_stream and not len(steps):
        cause = f"this may be a spreadsheet's days, or seconds. Pass {as_days} or {as_seconds}."
        raise table.error(cause, column=table.roles[role])
    if len(steps) and decimals > 3 and np.median(steps) < LONGEST_SERIAL_STEP:
        table.note(f'"{table.heading(role)}" read as a spreadsheet\'s days (for seconds, {as_seconds})')
        return True
    table.note(f'"{table.heading(role)}" read as seconds (for a spreadsheet\'s days, {as_days})')
    return False
