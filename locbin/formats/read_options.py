"""What a user can say about a table that the table cannot say itself."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from math import isfinite
from zoneinfo import available_timezones

from locbin._common.errors import LocbinError, did_you_mean
from locbin._common.options import explained, read_option, stated

CHOICES = {"levels": ("dbm", "negated", "db"), "decimal": (".", ","), "dates": ("dmy", "mdy")}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table. None of these is needed for an ordinary file."""

    columns: tuple[str, ...] | None = stated(
        None, 'names for a table that has no header, such as time,sensor,_,rssi. "_" skips a column.', "A,B,…"
    )
    window: float | None = stated(None, "the seconds over which single packets are averaged.", "SECONDS")
    not_heard: tuple[float, ...] = stated((), 'further values that mean "not heard".', "VALUE")
    levels: str | None = stated(
        None,
        'The scale of the levels. It is "dbm", or "negated" if 71 means -71 dBm, or "db" if levels may be '
        "positive.",
        "dbm|negated|db",
    )
    encoding: str | None = stated(
        None, 'the code page of a file that is not Unicode, such as "cp1250".', "NAME"
    )
    decimal: str | None = stated(None, 'the decimal mark, "." or ",", for a position such as 1,234.', ".|,")
    dates: str | None = stated(
        None,
        'The order in a date such as 01/02/2026: "dmy" for day first, or "mdy" for month first.',
        "dmy|mdy",
    )
    rename: Mapping[str, str] | None = stated(
        None,
        'a new heading for each old one, such as "x" for "ECoord". '
        '"#3" is the third column, and "_" skips one.',
        "OLD=NEW,…",
    )
    sheet: str | None = stated(None, "the sheet of a workbook; by default, the first with the table.", "NAME")
    zone: str | None = stated(
        None, 'the zone of times that give none, such as "Europe/Berlin"; by default, UTC.', "NAME"
    )
    time_format: str | None = stated(
        None, 'how the time is written, in the codes of strftime: "%H%M%S" for 143005.', "CODES"
    )
    time_columns: tuple[str, ...] | None = stated(
        None, "columns that give the time together. They are read as one, with spaces between them.", "A,B,…"
    )

    def __post_init__(self) -> None:
        if self.window is not None and not 1e-3 <= self.window <= 1e6:
            raise LocbinError(
                f"{read_option('window')} is in seconds, from 0.001 to a million, not {self.window:g}."
            )
        if endless := [marker for marker in self.not_heard if not isfinite(marker)]:
            raise LocbinError(
                f"{read_option('not_heard')} takes a number such as -99, not {endless[0]:g}. "
                'Blanks, NaN and -inf mean "not heard" without it.'
            )
        try:
            "".encode(self.encoding or "ascii")
        except (LookupError, ValueError):
            cause = f'"{self.encoding}" is not a known encoding. Try utf-8 or cp1250.'
            raise LocbinError(f"{read_option('encoding')}: {cause}") from None
        if self.zone is not None and self.zone not in (zones := available_timezones()):
            near = get_close_matches(self.zone, [zone for zone in zones if "/" in zone], 1) or [
                "Europe/Berlin"
            ]
            raise LocbinError(
                f'{read_option("zone")} takes a full name such as {near[0]}, not "{self.zone}".'
            )
        for name, choices in CHOICES.items():
            value = getattr(self, name)
            if value not in (None, *choices):
                raise LocbinError(
                    f'{read_option(name)} cannot be "{value}". {did_you_mean(str(value), choices)}'
                )


ReadOptions.__doc__ = f"{ReadOptions.__doc__}\n\n{explained(fields(ReadOptions))}"
