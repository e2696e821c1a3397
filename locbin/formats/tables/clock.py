"""The seconds that a table's columns of time give together."""

import calendar
import re
from functools import partial

import numpy as np
import pandas as pd

from locbin._common.arrays import Bools, Floats
from locbin._common.options import read_option
from locbin.formats import times
from locbin.formats.tables.description import TimeFormat
from locbin.formats.tables.headings import is_long
from locbin.formats.tables.table import Table
from locbin.formats.times import CLOCK, DAY_S, HOUR_S
from locbin.formats.values import FRACTION_DIGITS, SECONDS, is_blank, parse_level, parse_number

NEWEST_FIRST = "has its newest row first"
IN_NO_ORDER = "is in no order"
# Rows on either side of midnight follow each other if they are this close. Others may just be unsorted.
AROUND_MIDNIGHT_S = 3600.0
# Packets overtake each other by less than this.
SMALLEST_STEP_BACK_S = 2.0
# From these shares of steps back on, the rows are in no order, or in reverse.
UNORDERED = 0.3
REVERSED = 0.9
FEWEST_STEPS = 4
# A radio's tick counter, read as seconds, spans more than this. No recording does.
LONGEST_RECORDING_S = 30 * 365 * DAY_S
ROWS_REMEMBERED = 2_000
# Summer time ends on a Sunday of these months, and one of these hours then comes twice.
AUTUMN_MONTHS = (3, 4, 10, 11)
REPEATED_HOURS = (1, 2, 3)
YEAR_1900_S = -25_567 * DAY_S


class Clock:
    """The times in the column that has this role. Give it each block in turn.

    A *link* is one target as one sensor hears it. Its times go forwards however the rows are sorted.
    """

    def __init__(self, table: Table, role: str = "time") -> None:
        self._table = table
        self._role = role
        self._format = table.times.get(role, TimeFormat(kind=CLOCK, is_local=True, zone=table.options.zone))
        is_whole = role != "time" and self._format.kind != CLOCK
        self._has_dates = "date" in table.roles and not is_whole
        self._day_s = np.nan
        self._last_s = np.nan
        self._days_on = 0.0
        self._recent = pd.DataFrame({"link": np.empty(0, np.uint64), "time": np.empty(0)})
        self._repeated_s = np.inf
        self._is_in_second_pass = False
        self._has_stepped_back = False

    def seconds(self, block: pd.DataFrame) -> Floats:
        """Return NaN if the table has no such column."""
        if self._role not in self._table.roles:
            return np.full(len(block), np.nan)
        time_s: Floats = self._in_the_day_s(block) + self._day_begins_s(block)
        is_second_pass = np.zeros(len(block), bool)
        if self._role == "time":
            time_s = self._past_midnight(time_s) if self._format.kind == CLOCK else time_s
            is_second_pass = self._follow_the_order(block, time_s)
        if self._format.zone and self._is_a_local_date():
            return self._in_utc(time_s, is_second_pass)
        return np.asarray(time_s + HOUR_S * is_second_pass)

    def _in_utc(self, time_s: Floats, is_second_pass: Bools) -> Floats:
        moments = pd.to_datetime(pd.Series(time_s), unit="s", errors="coerce").dt.floor("s")
        localized = partial(moments.dt.tz_localize, self._format.zone, nonexistent=pd.Timedelta(hours=1))
        first_s, second_s = (
            times.seconds_of(localized(ambiguous=np.full(len(time_s), is_summer)))
            for is_summer in (True, False)
        )
        if self._repeated_s == np.inf and (first_s < second_s).any():
            self._table.note(
                "some times fall in the hour that comes twice when summer time ends. Unless the rows step "
                "back to the start of that hour, they are all put in the first of the two hours. To be "
                "sure, add a zone to each time, such as CET"
            )
        return np.asarray(time_s + np.where(is_second_pass, second_s, first_s) - times.seconds_of(moments))

    def _is_a_local_date(self) -> bool:
        return self._format.is_local and (self._has_dates or self._format.kind != CLOCK)

    def _in_the_day_s(self, block: pd.DataFrame) -> Floats:
        table = self._table
        time_s = _column_s(table, block, self._role)
        if "fraction" in table.roles:
            count = table.role_numbers(block, "fraction", parse_level)
            return time_s + np.nan_to_num(count) * SECONDS[table.unit("fraction")]
        return time_s

    def _day_begins_s(self, block: pd.DataFrame) -> Floats:
        """A blank date repeats the day above."""
        if not self._has_dates:
            return np.zeros(len(block))
        days_s = _filled(self._day_s, _column_s(self._table, block, "date"))[1:]
        self._day_s = days_s[-1]
        return np.asarray(days_s // DAY_S * DAY_S)

    def _past_midnight(self, time_s: Floats) -> Floats:
        """Where the clock passes midnight and no date goes on by a day, a day has begun all the same."""
        known_s = _filled(self._last_s, time_s)
        self._last_s = known_s[-1]
        clock_step_s = np.diff(known_s % DAY_S)
        days = np.diff(known_s // DAY_S)
        is_onward = (clock_step_s < AROUND_MIDNIGHT_S - DAY_S) & (days < 0 if self._has_dates else True)
        is_out_of_order = (clock_step_s > DAY_S - AROUND_MIDNIGHT_S) & (not self._has_dates)
        days_on = self._days_on + np.cumsum(np.where(is_onward, 1 - days, 0) - is_out_of_order)
        days_on -= np.minimum.accumulate(np.minimum(days_on, 0))
        self._days_on = days_on[-1]
        if days_on.any():
            as_it_is = self._table.renaming({"time": "time (s)"})
            self._table.note(
                f"the clock is taken to pass midnight into the next day (if not, pass {as_it_is})"
            )
        return np.asarray(time_s + DAY_S * days_on)

    def _follow_the_order(self, block: pd.DataFrame, time_s: Floats) -> Bools:
        """Remark on times that step back. Return which rows come after the end of summer time."""
        table = self._table
        roles = ("target", "sensor") if is_long(table.roles) else ("target",)
        columns = [table.roles[role] for role in roles if role in table.roles]
        links = (
            pd.util.hash_pandas_object(block[columns].astype(str), index=False) if columns else np.uint64(0)
        )
        is_first = self._recent.empty
        rows = pd.concat([self._recent, pd.DataFrame({"link": links, "time": time_s}, block.index)])
        self._recent = rows.tail(ROWS_REMEMBERED)
        steps_s = rows.groupby("link")["time"].diff().to_numpy()[-len(block) :]
        if is_first:
            self._judge_the_order(steps_s, time_s)
        if table.remarks.disorder:
            return np.zeros(len(block), bool)
        is_second_pass = self._second_pass(time_s, steps_s)
        is_repeat = is_second_pass & (time_s < self._repeated_s + HOUR_S)
        back = np.flatnonzero((steps_s < -SMALLEST_STEP_BACK_S) & ~is_repeat)
        if len(back) and table.is_series and not self._has_stepped_back:
            self._has_stepped_back = True
            table.note(
                f'"{table.written("time")}" steps back by {-steps_s[back[0]]:,.0f} s in '
                f"{table.remarks.row_word} {block.index[back[0]]}, and is read as it stands"
                + ". If the rows are in order, give each its whole date, or AM or PM"
                * (self._format.kind == CLOCK)
            )
        return is_second_pass

    def _judge_the_order(self, steps_s: Floats, time_s: Floats) -> None:
        table = self._table
        back = np.count_nonzero(steps_s < 0)
        steps = back + np.count_nonzero(steps_s > 0)
        if (steps < FEWEST_STEPS and not back == steps > 1) or back < UNORDERED * steps:
            return
        table.remarks.disorder = NEWEST_FIRST if back >= REVERSED * steps else IN_NO_ORDER
        skipped = table.renaming({"time": "_"})
        if np.subtract(*np.nanquantile(time_s, [0.9, 0.1])) > LONGEST_RECORDING_S:
            cause = f"it {table.remarks.disorder} and spans decades. If it is no time, pass {skipped}."
            raise table.error(cause, column=table.roles["time"])
        table.note(f'"{table.written("time")}" {table.remarks.disorder} (if it is no time, pass {skipped})')

    def _second_pass(self, time_s: Floats, steps_s: Floats) -> Bools:
        """It begins where a link steps back within the hour that comes twice, and ends at an earlier time.

        So it also suits a table that has one sensor's night after another's.
        """
        is_back = (steps_s < -SMALLEST_STEP_BACK_S) & self._is_a_local_date()
        is_back &= (time_s - steps_s) // HOUR_S == time_s // HOUR_S
        if is_back.any():
            moments = pd.to_datetime(time_s, unit="s", errors="coerce")
            is_back &= (moments.day_of_week == calendar.SUNDAY) & moments.month.isin(AUTUMN_MONTHS)
            is_back &= moments.hour.isin(REPEATED_HOURS)
        if is_back.any():
            self._repeated_s = time_s[is_back][0] // HOUR_S * HOUR_S
            way_out = "" if self._format.zone else f" (to get results in UTC, pass {read_option('zone')})"
            self._table.note(f"the clock goes back an hour as summer time ends, and times run on{way_out}")
        news = np.where(is_back, 1.0, np.where(time_s < self._repeated_s, 0.0, np.nan))
        is_second_pass = _filled(float(self._is_in_second_pass), news)[1:] > 0
        self._is_in_second_pass = is_second_pass[-1]
        return is_second_pass


def _column_s(table: Table, block: pd.DataFrame, role: str) -> Floats:
    time = table.times[role]
    column = table.roles[role]
    if time.unit:
        numbers = table.role_numbers(block, role, partial(_parse_count, time.unit, table.decimal))
        time_s = np.round(time.origin_s + numbers / (1 / SECONDS[time.unit]), time.digits)
        way_out = f"Give all times in one unit, and name it, as with {table.renaming({role: 'time (ms)'})}."
        is_epoch = time.unit in FRACTION_DIGITS and time.kind == times.EPOCH
        is_unlike = (np.abs(time_s) > times.LATEST_EPOCH_S) | (is_epoch & (time_s > 0) & (time_s < 1e7))
        table.refuse(
            block, role, is_unlike, f"is not in the unit of the other times ({time.unit}). {way_out}"
        )
        return np.asarray(time_s)
    if block[column].dtype.kind == "M":
        return times.seconds_of(block[column]) + time.origin_s
    texts = table.parsed(block, [column], partial(_spelt_out, time, table.options.zone), object)[:, 0]
    try:
        time_s = times.seconds_of(pd.Series(texts), time.pattern or "mixed")
    except (ValueError, re.error) as error:
        raise table.error(f"{read_option('time_format')}: {error}.") from None
    cause = f"is not a time. Describe it with {read_option('time_format')}."
    cause = f"is not a time that is written as {time.pattern}." if time.pattern else cause
    table.refuse(block, role, np.isnan(time_s) & (texts != ""), cause)
    # With no year, a pattern gives 1900.
    return time_s + time.origin_s - YEAR_1900_S * bool(time.pattern and not re.search("%[Yyc]", time.pattern))


def _spelt_out(time: TimeFormat, zone: str | None, text: str) -> str:
    if times.ISO.fullmatch(text):
        return text
    if is_blank(text):
        return ""
    return text.strip() if time.pattern else times.spelt_out(text, time.order, zone)


def _parse_count(unit: str, decimal: str | None, text: str) -> float:
    """Only milliseconds and finer soon run to thousands, so only there is 1,234 in doubt."""
    mark = decimal or (None if unit in FRACTION_DIGITS else "," if "," in text else ".")
    if times.kind_of([text.strip()]) not in ("", times.EPOCH):
        raise ValueError(f'"{text[:40]}" is a date, and the first times are numbers. Write all in one way.')
    return parse_number(text.strip().removesuffix(unit), mark)


def _filled(before: float, values: Floats) -> Floats:
    """Return `before` and then the values, with each NaN replaced by what is above it."""
    return np.asarray(pd.Series(np.append(before, values)).ffill(), float)
