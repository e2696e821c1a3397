"""Times as seconds since 1970. A time without a zone is UTC. A parser raises ValueError with the cause."""

import re
from collections.abc import Iterable
from itertools import pairwise
from math import isnan, nan

import pandas as pd

from locbin._common.options import read_option
from locbin.formats.units import SECONDS
from locbin.formats.values import BLANKS, ORDINARY_NUMBER, in_doubt, parse_number, plain

CLOCK = "clock"
DAY = "day"
MOMENT = "moment"
EPOCH = "epoch"
DAY_S = 86_400.0
HALF_DAY_S = DAY_S / 2
_HALVES_S = {"am": 0.0, "pm": HALF_DAY_S}
# No date in seconds is this large before the year 5000; milliseconds have been since 1973.
LATEST_EPOCH_S = 1e11
# A spreadsheet counts days from the end of 1899. These are 1970, and the years 2000 to 2069.
SERIAL_OF_1970 = 25_569
SERIALS = range(36_526, 62_094)
# As days, this is three minutes; as seconds, it is faster than any receiver reports.
LONGEST_SERIAL_STEP = 0.002

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?(z|utc|gmt|[+-]\d\d:?\d\d)?")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)(?![\d:])[ t,_]*(.*)")
_DATE = re.compile(
    r"\d{4}([./-])\d\d?\1\d|\d{8}[t_ ]\d|\d[ -]?[a-z]{3,9}[ ,.-]+\d\d|[a-z]{3}\.? \d\d?\b.*\d{4}"
)
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d[0-5]\d)?")
_PACKED_CLOCK = re.compile(r"([01]\d|2[0-3])([.-]?)([0-5]\d)(?:\2([0-5]\d(?:[.,]\d+)?))?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_EPOCH = re.compile(r"1\d{9}(\d{3}){0,3}([.,]\d+)?")
# A zone's name such as CET is ambiguous, and "GMT+1" would be read with POSIX's opposite sign.
_ZONE_NAME = re.compile(r"(?<=[\dm]) (?!oct|sat|sept)[a-z]{2,3}t\b(?![+-])|(utc|gmt)(?=[+-])")


def parse_time(
    text: str, dates: str | None = None, unit: str = "", decimal: str | None = None, doubtful_marks: str = ","
) -> float:
    """`dates` is "dmy" or "mdy". A number is in `unit`; with none, it is epoch seconds or finer.

    Milliseconds soon run to thousands, so one of the `doubtful_marks` in 1,234 of them needs a `decimal`.
    """
    if not unit and is_compact(text):
        return _parse_date(text.strip(), dates)
    if SECONDS.get(unit, 1) < 1 and _THOUSANDS.fullmatch(text) and text[-4] in doubtful_marks:
        if decimal is None:
            raise ValueError(in_doubt(text))
        text = str(parse_number(text, decimal))
    number = _number(text.strip().removesuffix(unit))
    if isnan(number):
        return nan if plain(text) in BLANKS else _parse_date(plain(text), dates)
    if unit == "days":
        seconds = (number - SERIAL_OF_1970 * (int(number) in SERIALS)) * DAY_S
        rounding_s = DAY_S * 10.0 ** -_decimals(text) / 2 + 1e-4
        return float(round(seconds) if abs(seconds - round(seconds)) <= rounding_s else round(seconds, 3))
    seconds = round(number * SECONDS[unit], 6) if unit in SECONDS and unit != "s" else number
    while abs(seconds) > LATEST_EPOCH_S:
        seconds /= 1000
    return seconds


def is_compact(text: str) -> bool:
    """Whether it is a date with nothing between its numbers."""
    return _COMPACT.fullmatch(text.strip()) is not None


def kind_of(values: list[str]) -> str:
    """What the first few of these values all are: CLOCK, DAY, MOMENT, EPOCH, or else ""."""
    kinds = set(map(_kind, values[:5]))
    if kinds == {DAY, MOMENT}:
        return MOMENT
    return kinds.pop() if len(kinds) == 1 else ""


def is_half_of_a_day(text: str) -> bool:
    return _half_called(text) in _HALVES_S


def parse_half(text: str) -> float:
    """When AM or PM begins."""
    if text.strip() and not is_half_of_a_day(text):
        raise ValueError(f'"{text[:40]}" is neither AM nor PM.')
    return _HALVES_S.get(_half_called(text), nan)


def parse_month(text: str) -> float:
    name = plain(text)[:3]
    return _MONTHS.index(name) + 1 if name in _MONTHS else parse_number(text, ".")


def _half_called(text: str) -> str:
    return re.sub(r"[. ]", "", plain(text))


def ends_in_its_year(text: str) -> bool:
    return _DAY_AND_MONTH.fullmatch(plain(text)) is not None


def order_of_dates(values: Iterable[str]) -> str | None:
    """From the first date that can be read in one way only."""
    for text in values:
        found = _DAY_AND_MONTH.fullmatch(plain(text))
        if found and max(int(found[1]), int(found[3])) > 12:
            return "dmy" if int(found[1]) > 12 else "mdy"
    return None


def are_packed_clocks(values: list[str]) -> bool:
    """Whether times of day lack their colons: 0959, 143000, 09.00.59. Seconds are never padded or so many."""
    return all(map(_PACKED_CLOCK.fullmatch, values)) and any(
        text[0] == "0" or _PACKED_CLOCK.sub(r"\4", text) for text in values
    )


def parse_packed_clock(text: str) -> float:
    """As a number, a clock before ten has lost its first zero."""
    for spelling in (text.strip(), f"0{text.strip()}"):
        if found := _PACKED_CLOCK.fullmatch(spelling):
            return parse_time(f"{found[1]}:{found[3]}:{found[4] or '00'}")
    if plain(text) in BLANKS:
        return nan
    raise ValueError(f'"{text[:40]}" is not a time of day like those above it.')


def could_be_serial(text: str) -> bool:
    return SERIALS.start <= _number(text) < SERIALS.stop


def are_serials(values: list[str]) -> bool:
    """Whether these are a spreadsheet's days, and not seconds since midnight, which are as large."""
    days = sorted(set(map(_number, values)))
    digits = max(map(_decimals, values), default=0)
    if len(days) < 2 or digits < 4 or not all(map(could_be_serial, values)):
        return False
    steps = sorted(later - day for day, later in pairwise(days))
    on_whole_seconds = all(
        abs((day * DAY_S + 0.5) % 1 - 0.5) <= DAY_S * 10.0**-digits / 2 + 1e-4 for day in days
    )
    return steps[len(steps) * 9 // 10] < LONGEST_SERIAL_STEP or (
        on_whole_seconds and digits > 5 and len(days) > 2
    )


def _kind(text: str) -> str:
    if _EPOCH.fullmatch(text):
        return EPOCH
    if ORDINARY_NUMBER.fullmatch(text):
        return ""
    text = plain(text)
    if _CLOCK.fullmatch(text):
        return CLOCK
    try:
        return MOMENT if _parse_date(text, order_of_dates([text]) or "dmy") % DAY_S else DAY
    except ValueError:
        return ""


def _number(text: str) -> float:
    if ORDINARY_NUMBER.fullmatch(text):
        return float(text)
    try:
        return parse_number(text, "," if text.count(",") == 1 and "." not in text else ".")
    except ValueError:
        return nan


def _decimals(text: str) -> int:
    return len(text.strip().replace(",", ".").partition(".")[2])


def _parse_date(text: str, dates: str | None) -> float:
    """pandas would take "now" or "3rd" too, and fill in the rest from today, so shapes are checked."""
    whole = f"1970-01-01 {text}" if _CLOCK.fullmatch(text) else text
    if found := _DAY_AND_MONTH.fullmatch(text):
        first, mark, second, year, clock = found.groups()
        if dates is None and mark != "." and int(first) != int(second) and max(int(first), int(second)) <= 12:
            raise ValueError(
                f'"{text}" could be day first or month first. Pass {read_option("dates", "dmy")} or '
                f"{read_option('dates', 'mdy')}."
            )
        day, month = (second, first) if (dates or order_of_dates([text])) == "mdy" else (first, second)
        if int(month) > 12:
            raise ValueError(f'"{text}" is no date in the order {dates or "dmy"}. Use one order in all rows.')
        whole = f"{year.rjust(4, '_').replace('__', '20')}-{month:0>2}-{day:0>2} {clock}"
    whole = re.sub(r"([ap])\.m\.?", r"\1m", whole)
    whole = _ZONE_NAME.sub("", re.sub(r"(:\d\d:\d\d)[,:](?=\d)", r"\1.", whole)).replace("_", " ")
    try:
        if _DATE.search(whole) or _COMPACT.fullmatch(whole):
            return float(pd.Timestamp(whole.strip().upper()).timestamp())
    except (ValueError, OverflowError):
        pass
    raise ValueError(f'"{text[:40]}" is not a time. Use epoch seconds or 2026-05-31T14:00:00.')
