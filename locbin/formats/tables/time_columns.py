"""Which columns tell the time, and in what format.

One has the role "time", and a "date" may complete it. A time that is spread over more is asked about.
"""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from locbin._common.errors import some_of
from locbin._common.options import read_option
from locbin.formats.tables.description import Description, TimeFormat
from locbin.formats.tables.headings import (
    hints_at,
    is_never_a_sensor,
    role_of,
    unit_of,
    words_of,
)
from locbin.formats.tables.known_headings import PARTS_OF_A_TIME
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
from locbin.formats.values import FRACTION_DIGITS, SECONDS, in_doubt, is_number, number_or_nan, spaced
from locbin.site.sensors import name_key

COUNTER = "counter"
FRACTION = "part of a second"
# Of columns that are not named as a time, the surest kind comes first.
KINDS_FOUND = (MOMENT, CLOCK, EPOCH, COUNTER)
# A spreadsheet counts days from the end of 1899. These are 1970, and the years 2000 to 2069.
SERIAL_OF_1970 = 25_569
SERIALS = (36_526, 62_094)
# As days, this is three minutes; as seconds, it is faster than any receiver reports.
LONGEST_SERIAL_STEP = 0.002
CODES = {
    "year": "%Y",
    "month": "%m",
    "day": "%d",
    "hour": "%H",
    "hr": "%H",
    "minute": "%M",
    "min": "%M",
    "second": "%S",
    "sec": "%S",
}
_HALF_OF_A_DAY = re.compile(r"[ap]\.? ?m\.?", re.IGNORECASE)
_SHOWS_ITS_HALF = r"(?i)(?:^|[ T])(?:1[3-9]|2\d)(?::|$)|[ap]\.?m|^\d{10}"
_PACKED_CLOCK = re.compile(r"([01]\d|2[0-3])([.-]?)([0-5]\d)(\2[0-5]\d([.,]\d+)?)?")


def with_time_joined(table: Description) -> Description:
    """Make one column of those that the user has named. A count of milliseconds or finer is added to it."""
    given = table.options.time_columns or ()
    numbers = {name_key(heading): column for column, heading in enumerate(table.headings)}
    columns = [numbers[key] for key in map(name_key, given) if key in numbers]
    if not columns:
        return table
    if len(columns) < len(given):
        raise table.error(f"{read_option('time_columns')} must choose among {some_of(table.headings, 20)}.")
    headings = ["_" if i in columns else heading for i, heading in enumerate(table.headings)]
    headings[columns[0]] = "time"
    if len(columns) > 1 and table.unit(columns[-1]) in FRACTION_DIGITS:
        fraction = columns.pop()
        headings[fraction] = f"{FRACTION} ({table.unit(fraction)})"
    texts = list(table.first_texts)
    texts[columns[0]] = spaced(zip(*(texts[i] for i in columns), strict=True))
    return replace(table, headings=headings, first_texts=texts, of_the_time=tuple(columns))


def with_time(table: Description, spare: list[int]) -> Description:
    roles = dict(table.roles)
    named = [roles.pop(role) for role in ("time", "date") if role in roles]
    kinds = {column: kind_of(table.sample(column)) for column in named}
    kinds |= {column: _kind_of_spare(table, column) for column in spare}
    for time in _candidates(table, named, spare, kinds)[:1]:
        roles["time"] = time
        roles |= _date_of(table, time, named, kinds)
    table = replace(table, roles=roles)
    if table.options.time_columns and not table.of_the_time:
        table.note(f"{read_option('time_columns')} finds none of its columns here")
    if table.of_the_time:
        fractions = [i for i in spare if table.headings[i].startswith(FRACTION)]
        return table.giving(fractions[0], "fraction") if fractions else table
    _ask_about_parts(table, spare, kinds)
    return table


def with_time_formats(table: Description) -> Description:
    roles = [role for role in ("date", "time", "from", "to") if role in table.roles]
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


def _date_of(table: Description, time: int, named: list[int], kinds: dict[int, str]) -> dict[str, int]:
    """Only a time of day takes its date from a moment, or from a column that is not named as one."""
    dates = [column for column in named if column != time and table.sample(column)]
    if kinds[time] == CLOCK:
        dates += [column for column, kind in kinds.items() if kind == DAY]
    elif kinds[time] in (MOMENT, EPOCH) or (dates and kinds[dates[0]] == MOMENT):
        return {}
    return {"date": dates[0]} if dates else {}


def _ask_about_parts(table: Description, spare: list[int], kinds: dict[int, str]) -> None:
    """Refuse a column that may give what the time does not show, such as its day, its seconds, or PM."""
    taken = [table.roles[role] for role in ("date", "time") if role in table.roles]
    is_told = bool(taken) and kinds[taken[-1]] in (CLOCK, MOMENT, EPOCH)
    times = " ".join(text for column in taken for text in table.sample(column)[:20]) if is_told else ""
    parts = [column for column in spare if _may_be_a_part(table, column, times)]
    if parts and (is_told or len(parts) > 1):
        headings = tuple(table.headings[i] for i in sorted({*taken, *parts}))
        joined = read_option("time_columns", headings)
        codes = [CODES.get(heading.casefold().removesuffix("s")) for heading in headings]
        if len(codes) > 2 and all(codes):
            joined += f" and {read_option('time_format', ' '.join(map(str, codes)))}"
        else:
            joined += f", and {read_option('time_format')} if they are not written as usual"
        skipped = table.renaming(dict.fromkeys(parts, "_"))
        raise table.error(
            f"this may be a part of the time. If so, pass {joined}. If not, pass {skipped}.",
            column=parts[0],
        )


def _may_be_a_part(table: Description, column: int, times: str) -> bool:
    if table.holds(column, _HALF_OF_A_DAY.fullmatch):
        return not re.search(_SHOWS_ITS_HALF, times)
    heading = re.sub(r"[\W_]+", " ", table.headings[column].casefold()).strip()
    shows = [shown for part, shown in PARTS_OF_A_TIME.items() if re.fullmatch(part, heading)]
    return bool(shows) and table.holds(column, _may_count) and not re.search(shows[0], times)


def _may_count(text: str) -> bool:
    return number_or_nan(text) >= 0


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
