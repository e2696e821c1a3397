"""The frame that a user asks for, by its name or by its time."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from math import ceil, isfinite, nan
from zoneinfo import ZoneInfo

from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.formats.times import CLOCK, DAY_S, FIRST_DATE_S, has_offset, kind_of, parse_time, spelt_out
from locbin.runtime.frame import Fix

# A time may lie this long before the first frame, as "14:00" does before 14:00:20.
EARLIEST_S = 60.0


class FrameChoice:
    """Offer it each fix in turn. With no `wanted`, it chooses the first.

    A time chooses the first frame at or after it. It is a date, a time of day, epoch seconds, or seconds with
    their unit, as in "90s". Where it gives no offset, it is in the `zone`, as the readings' times are.
    """

    def __init__(self, wanted: str | None, zone: str | None = None) -> None:
        self._wanted = wanted
        self._zone = ZoneInfo(zone) if zone else UTC
        self._time_s = nan
        self._chosen: Fix | None = None
        self._ends: list[Fix] = []

    @property
    def is_past(self) -> bool:
        """Whether a frame was asked for, and has come."""
        return self._wanted is not None and self._chosen is not None

    @property
    def hint(self) -> str:
        return f" ({option('frame')} picks another)" * (self._wanted is None and len(self._ends) > 1)

    def offer(self, fix: Fix) -> bool:
        """Return whether the fix is of the chosen frame."""
        frame = fix.frame
        if not self._ends and self._wanted and isfinite(frame.time_s):
            time_s = self._seconds(self._wanted, frame.time_s)
            self._time_s = time_s if time_s >= frame.time_s - EARLIEST_S else nan
        self._ends[1:] = [fix]
        if self._chosen is None and (
            self._wanted in (None, frame.label) or frame.time_s >= self._time_s - 1e-6
        ):
            self._chosen = fix
        return self._chosen is not None and frame.label == self._chosen.frame.label

    def chosen(self) -> Fix:
        if self._chosen is None:
            run = "There are none."
            if self._ends:
                run = f"They run from {self._described(self._ends[0])} to {self._described(self._ends[-1])}."
            raise LocbinError(f'{option("frame")}: the readings have no frame "{self._wanted or 0}". {run}')
        return self._chosen

    def _seconds(self, text: str, first_s: float) -> float:
        """Return NaN for a name. A time of day is the next after the first frame."""
        if found := re.fullmatch(r"(\d+(?:\.\d+)?) ?s", text):
            return float(found[1])
        with suppress(ValueError, OverflowError, OSError):
            time_s = parse_time(text)
            if re.fullmatch(r"[\d.]+", text):
                return time_s if time_s > FIRST_DATE_S else nan
            if not has_offset(spelt_out(text, "dmy")) and first_s > FIRST_DATE_S:
                near_s = first_s if kind_of([text]) == CLOCK else time_s
                time_s -= (
                    datetime.fromtimestamp(near_s, self._zone).utcoffset() or timedelta()
                ).total_seconds()
            return (
                time_s + DAY_S * ceil((first_s - EARLIEST_S - time_s) / DAY_S)
                if kind_of([text]) == CLOCK
                else time_s
            )
        return nan

    def _described(self, fix: Fix) -> str:
        time_s = fix.frame.time_s
        if time_s > FIRST_DATE_S:
            return f"{fix.frame.label} ({datetime.fromtimestamp(time_s, self._zone):%Y-%m-%d %H:%M:%S})"
        return f"{fix.frame.label} ({time_s:g}s)" if isfinite(time_s) else fix.frame.label
