"""What is known of a period, and the tables that are made of it."""

import re
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from functools import cached_property
from itertools import groupby, pairwise
from math import inf
from operator import attrgetter
from typing import Any, NamedTuple

from locbin._common.errors import LocbinError
from locbin.formats.times import FIRST_DATE_S
from locbin.history.stays import Span
from locbin.site.sensors import loose_key

Row = dict[str, Any]
Interval = tuple[float, float]

STAY_COLUMNS = ("target", "name", "room", "floor", "from", "to", "seconds")
TARGET_COLUMNS = ("target", "name", "room", "floor", "seconds", "share", "stays")
OCCUPANCY_COLUMNS = ("room", "floor", "from", "to", "targets")
# A stay is one row across a restart of the machine. After a longer break, the target may have been anywhere.
LONGEST_BREAK_S = 300.0
# Spans that were worked out later join their neighbours within the time for which a level holds.
SEAM_S = 15.0


class Calendar(NamedTuple):
    """How times are written and read. With no `zone`, they are in the machine's own."""

    zone: tzinfo | None = None

    def moment(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(time_s, self.zone).astimezone(self.zone)

    def written(self, time_s: float) -> str | float:
        if time_s < FIRST_DATE_S:
            return round(time_s, 3)
        return self.moment(round(time_s, 3)).isoformat(timespec="milliseconds").replace(".000", "")

    def period(self, start: object, end: object) -> Interval:
        """Each is None, seconds, or a date with or without a time. An end with no time includes its day."""
        from_s = -inf if start in (None, "") else self._seconds(str(start), is_end=False)
        to_s = inf if end in (None, "") else self._seconds(str(end), is_end=True)
        if from_s > to_s:
            raise LocbinError(f'the period ends at "{end}", before it begins at "{start}".')
        return from_s, to_s

    def _seconds(self, text: str, is_end: bool) -> float:
        if re.fullmatch(r"\d{1,11}(\.\d+)?", text):
            return float(text)
        try:
            # A "+" that is pasted into a query arrives as a space.
            moment = datetime.fromisoformat(
                re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$", r"\1+\2", text.strip())
            )
            moment += timedelta(days=is_end and len(text.strip()) <= len("2026-05-31"))
            return moment.replace(tzinfo=moment.tzinfo or self.zone).timestamp()
        except (ValueError, OverflowError, OSError):
            raise LocbinError(
                f'"{text[:40]}" is not a time. Write 2026-05-31, 2026-05-31T14:00, or epoch seconds.'
            ) from None


@dataclass(frozen=True)
class Past:
    """The `spans` of a period, by target and time, with no overlap. `names` has each target's.

    `listened` are the times in which locbin could hear.
    `last_seen_s` is a late time at which a history has a target, in this period or not.
    """

    spans: Sequence[Span]
    names: Mapping[str, str]
    listened: Sequence[Interval] = ()
    last_seen_s: float | None = None

    @cached_property
    def stays(self) -> list[list[Span]]:
        """The spans of each stay."""
        stays: list[list[Span]] = []
        for span in self.spans:
            if stays and _continues(stays[-1][-1], span):
                stays[-1].append(span)
            else:
                stays.append([span])
        return stays

    @cached_property
    def pieces(self) -> list[tuple[Span, Interval]]:
        """Each unbroken part of each stay, with that stay's first span."""
        return [(stay[0], piece) for stay in self.stays for piece in united(map(_interval, stay))]

    @cached_property
    def extent(self) -> Interval:
        return min(span.from_s for span in self.spans), max(span.to_s for span in self.spans)

    @cached_property
    def unknown(self) -> list[Interval]:
        """The times within the `extent` of which nothing is known, for any target."""
        known = united([*self.listened, *(piece for _, piece in self.pieces)])
        start_s, end_s = self.extent
        gaps = ((before[1], after[0]) for before, after in pairwise(known))
        return [gap for gap in gaps if start_s <= gap[0] and gap[1] <= end_s]

    def stay_rows(self, calendar: Calendar) -> list[Row]:
        """`seconds` leaves out any time within the stay in which locbin was down."""
        return [
            self._whose(stay[0])
            | {"from": calendar.written(stay[0].from_s), "to": calendar.written(stay[-1].to_s)}
            | {"seconds": round(_seconds(stay), 3)}
            for stay in self.stays
        ]

    def target_rows(self) -> list[Row]:
        """Return each target's time in each room, the longest first."""
        rows = []
        for _, stays in groupby(self.stays, lambda stay: stay[0].target):
            by_room = defaultdict(list)
            for stay in stays:
                by_room[stay[0].room, stay[0].floor].append(stay)
            seconds = {room: sum(map(_seconds, there)) for room, there in by_room.items()}
            total_s = sum(seconds.values())
            for room in sorted(seconds, key=lambda room: -seconds[room]):
                share = round(seconds[room] / total_s, 4) if total_s else None
                sums = {"seconds": round(seconds[room], 3), "share": share, "stays": len(by_room[room])}
                rows.append(self._whose(by_room[room][0][0]) | sums)
        return rows

    def occupancy_rows(self, calendar: Calendar) -> Iterator[Row]:
        """Yield a row for each time in which a room held one number of targets, with None for unknown."""
        changes: defaultdict[tuple[str, str], Counter[float]] = defaultdict(Counter)
        for span, (from_s, to_s) in self.pieces:
            changes[span.room, span.floor][from_s] += 1
            changes[span.room, span.floor][to_s] -= 1
        unknown_from = {from_s for from_s, _ in self.unknown}
        marks = {*self.extent, *(end for gap in self.unknown for end in gap)}
        for (room, floor), change in sorted(changes.items()):
            count = 0
            for from_s, to_s in pairwise(sorted(marks | {at_s for at_s, step in change.items() if step})):
                count += change[from_s]
                times = {"from": calendar.written(from_s), "to": calendar.written(to_s)}
                targets = None if from_s in unknown_from else count
                yield {"room": room, "floor": floor or None, **times, "targets": targets}

    def _whose(self, span: Span) -> Row:
        name = self.names.get(span.target, span.target)
        return {"target": span.target, "name": name, "room": span.room, "floor": span.floor or None}


def targets_called(wanted: Iterable[str], names: Mapping[str, str]) -> list[str]:
    """Return the targets that have one of these ids or names, however it is spelt."""
    keys = set(map(loose_key, wanted))
    return [target for target, name in names.items() if loose_key(target) in keys or loose_key(name) in keys]


def within(spans: Iterable[Span], from_s: float, to_s: float) -> list[Span]:
    """Return what counts of the spans in this period, in order. A moment is a period too."""
    cut = [
        span._replace(from_s=max(span.from_s, from_s), to_s=min(span.to_s, to_s))
        if span.from_s < from_s or span.to_s > to_s
        else span
        for span in spans
        if (span.from_s < to_s and span.to_s > from_s)
        or (span.from_s <= to_s and span.to_s >= from_s and (from_s == to_s or span.from_s == span.to_s))
    ]
    cut.sort(key=attrgetter("target", "layer", "from_s"))
    shown: list[Span] = []
    for _, of_a_target in groupby(cut, attrgetter("target")):
        below: list[Span] = []
        for _, of_a_layer in groupby(of_a_target, attrgetter("layer")):
            above = list(of_a_layer)
            covered = united(map(_interval, above)) if below else []
            below = [*(part for span in below for part in without(span, covered)), *above]
        shown += sorted(below, key=attrgetter("from_s", "to_s"))
    return shown


def without(span: Span, intervals: Sequence[Interval]) -> Iterator[Span]:
    """Yield the parts of a span that lie outside these intervals, which must be in order and apart."""
    for number in range(bisect_left(intervals, span.from_s, key=lambda each: each[1]), len(intervals)):
        from_s, to_s = intervals[number]
        if from_s > span.to_s:
            break
        if from_s > span.from_s:
            yield span._replace(to_s=from_s)
        if to_s >= span.to_s:
            return
        span = span._replace(from_s=to_s)
    yield span


def united(intervals: Iterable[Interval], slack_s: float = 0.0) -> list[Interval]:
    """Return the intervals in order, with those made one that are at most `slack_s` apart."""
    union: list[Interval] = []
    for from_s, to_s in sorted(intervals):
        if union and from_s <= union[-1][1] + slack_s:
            union[-1] = union[-1][0], max(to_s, union[-1][1])
        else:
            union.append((from_s, to_s))
    return union


def _continues(before: Span, span: Span) -> bool:
    if (before.target, before.room, before.floor) != (span.target, span.room, span.floor):
        return False
    gap_s = span.from_s - before.to_s
    if before.layer or span.layer:
        return gap_s <= SEAM_S
    return before.since_s == span.since_s and gap_s <= LONGEST_BREAK_S


def _interval(span: Span) -> Interval:
    return span.from_s, span.to_s


def _seconds(stay: list[Span]) -> float:
    return sum(span.to_s - span.from_s for span in stay)
