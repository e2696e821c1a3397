"""Times as seconds since 1970. pandas reads them, once whatever it would guess at is spelt out.

A function that is given a text which is no time raises ValueError with the cause.
"""

import re
from collections.abc import Iterable
from datetime import datetime
from functools import cache
from math import ceil, log10
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from locbin._common.arrays import Floats
from locbin._common.options import read_option
from locbin.formats.values import ORDINARY_NUMBER, is_number, parse_number, plain

# The kinds of time: a time of day, a date, both together, and a count from 1970.
CLOCK = "clock"
DAY = "day"
MOMENT = "moment"
EPOCH = "epoch"
DAY_S = 86_400.0
HOUR_S = 3_600.0
# No date in seconds is this large before the year 5000; milliseconds have been since 1973.
LATEST_EPOCH_S = 1e11
# Smaller times count from the start of a recording, and are no date.
FIRST_DATE_S = 1e9

# What pandas can read in one way only.
ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?")
COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d[0-5]\d)?")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)? ?([AP]M)?( [+-]\d\d:\d\d)?")
_DAY_AND_MONTH = re.compile(r"(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)(?![\d:])[ T,_]*(.*)")
_DATE = re.compile(
    r"\d{4}([./-])\d\d?\1\d|\d{8}[T ]\d|\d[ -]?[A-Z]{3,9}[ ,.-]+\d\d|[A-Z]{3}\.? \d\d?\b.*\d{4}"
)
# pandas would take the end of 14-30-05 for an offset.
_WITHOUT_COLONS = re.compile(r"^(\d+[./-]\w+[./-]\d+|\d{8})[ T_-](\d\d?)[.-](\d\d)(?:[.-](\d\d))?(?![\d:])")
_EPOCH = re.compile(r"1\d{9}(\d{3}){0,3}([.,]\d+)?")
_ZONE = re.compile(
    r"(?P<clock>:\d\d(?:\.\d+)?(?: ?[AP]M)?) ?"
    r"(?:(?:UTC|GMT)?(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)? ?"
    r"[\[(]?(?P<name>(?![AP]M\b)[A-Z](?:[A-Z_/ ]*[A-Z])?)?[\])]?(?P<year> \d{4})?$"
)


def seconds_of(times: pd.Series, pattern: str = "mixed") -> Floats:
    """Return NaN for what is no time. Texts must be `spelt_out`, or have the `pattern`. No zone is UTC."""
    moments = pd.to_datetime(times, format=pattern, utc=True, errors="coerce")
    return np.array((moments - pd.Timestamp(0, tz="UTC").as_unit("s")).dt.total_seconds().round(6), float)


def parse_time(text: str) -> float:
    """Read one time that stands alone, as in a message."""
    if is_number(text) and not COMPACT.fullmatch(text):
        number = parse_number(text, ".")
        return number / per_second(number)
    whole = spelt_out(text, order_of_dates([text]))
    try:
        return float(pd.Timestamp(whole).timestamp())
    except (ValueError, OverflowError):
        raise not_a_time(text) from None


def per_second(count: float) -> float:
    """Return 1 if a count from 1970 that is this large is of seconds, 1,000 for milliseconds, and so on."""
    return float(1000 ** ceil(log10(max(abs(count) / LATEST_EPOCH_S, 1)) / 3))


def spelt_out(text: str, order: str | None, zone: str | None = None) -> str:
    """Return the time with its year first, if it came last, and with its zone as an offset.

    `order` is "dmy" or "mdy". A zone's name that tells no offset is left out only if the `zone` is given.
    """
    whole = re.sub(r"([AP])\.M\.?", r"\1M", plain(text[:100]).upper())
    whole = _WITHOUT_COLONS.sub(lambda found: f"{found[1]} {found[2]}:{found[3]}:{found[4] or '00'}", whole)
    whole = re.sub(r"(:\d\d:\d\d)[,:](?=\d)", r"\1.", whole)
    whole = _ZONE.sub(lambda found: found["clock"] + (found["year"] or "") + _offset(found, zone), whole)
    if found := _DAY_AND_MONTH.fullmatch(whole):
        first, mark, second, year, clock = found.groups()
        if order is None and mark != "." and int(first) != int(second):
            either = " or ".join(read_option("dates", each) for each in ("dmy", "mdy"))
            raise ValueError(f'"{text}" could be day first or month first. Pass {either}.')
        day, month = (second, first) if order == "mdy" else (first, second)
        if int(month) > 12:
            way_out = f"Use one order in all rows, or describe the time with {read_option('time_format')}."
            raise ValueError(f'"{text}" is no date in the order {order or "dmy"}. {way_out}')
        whole = f"{'20' * (len(year) == 2)}{year}-{month:0>2}-{day:0>2} {clock}"
    whole = f"1970-01-01 {whole}" if _CLOCK.fullmatch(whole) else whole.replace("_", " ").strip()
    # pandas would take "now" or "3rd" too, and fill in the rest from today.
    if not (_DATE.search(whole) or COMPACT.fullmatch(whole)):
        raise not_a_time(text)
    return whole


def not_a_time(text: str) -> ValueError:
    way_out = f"Use epoch seconds or 2026-05-31T14:00:00, or describe it with {read_option('time_format')}."
    return ValueError(f'"{text[:40]}" is not a time. {way_out}')


def has_offset(spelt: str) -> bool:
    return re.search(r" [+-]\d\d:\d\d$", spelt) is not None


def zone_called(name: str) -> str | None:
    """Return the spelling of a zone's full name, such as Europe/Berlin."""
    return (
        next((zone for zone in available_timezones() if zone.upper() == name.upper()), None)
        if "/" in name
        else None
    )


def is_a_zones_short_name(name: str) -> bool:
    return bool(
        re.fullmatch(r"(UTC|GMT)([+-][\d:]+)?", name) or (name.isupper() and name in _offsets_by_name(None))
    )


def kind_of(values: list[str]) -> str:
    """Return what the first few of these values all are: CLOCK, DAY, MOMENT, EPOCH, or else ""."""
    kinds = set(map(_kind, values[:5]))
    if kinds == {DAY, MOMENT}:
        return MOMENT
    return kinds.pop() if len(kinds) == 1 else ""


def order_of_dates(values: Iterable[str]) -> str | None:
    """Return "dmy" or "mdy", by the first date that can be read in one way only."""
    for text in values:
        found = _DAY_AND_MONTH.fullmatch(plain(text).upper())
        if found and max(int(found[1]), int(found[3])) > 12:
            return "dmy" if int(found[1]) > 12 else "mdy"
    return None


def _kind(text: str) -> str:
    if _EPOCH.fullmatch(text):
        return EPOCH
    if ORDINARY_NUMBER.fullmatch(text):
        return ""
    try:
        whole = spelt_out(text, order_of_dates([text]) or "dmy", "UTC")
        moment = pd.Timestamp(whole)
    except (ValueError, OverflowError):
        return ""
    if _CLOCK.match(plain(text)) and whole.startswith("1970-01-01"):
        return CLOCK
    return DAY if moment == moment.normalize() else MOMENT


def _offset(found: re.Match[str], zone: str | None) -> str:
    """pandas drops a name such as CET, and reads "GMT+1" with the opposite sign."""
    if found["sign"]:
        return f" {found['sign']}{found['hours']:0>2}:{found['minutes'] or '00'}"
    name = found["name"]
    if name in (None, "Z", "UTC", "GMT"):
        return " +00:00" if name else ""
    offsets = _offsets_by_name(zone).get(name) or _offsets_by_name(None).get(name, set())
    if len(offsets) == 1:
        return f" {min(offsets)}"
    if zone is None:
        way_out = read_option(
            "zone", zone_called(name) or ("America/Chicago" if offsets else "Europe/Berlin")
        )
        raise ValueError(
            f'"{name}" alone does not tell the offset from UTC. Give the zone, as with {way_out}.'
        )
    return ""


@cache
def _offsets_by_name(zone: str | None) -> dict[str, set[str]]:
    """Return the offsets that a name such as CET has in this zone, or with None in any."""
    offsets: dict[str, set[str]] = {}
    for key in [zone] if zone else available_timezones():
        for month in (1, 7):
            moment = datetime(datetime.now().year, month, 15, tzinfo=ZoneInfo(key))
            offsets.setdefault(str(moment.tzname()).upper(), set()).add(moment.isoformat()[-6:])
    return offsets
