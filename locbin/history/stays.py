"""From fixes to stays. A *stay* is one target in one room, from one time to another.

A stay is kept as *spans*: times in which the target was known to be at about one position. The spans of a
stay follow each other without a break, unless locbin could not listen in between.
"""

from collections.abc import Callable, Iterable, Mapping
from math import dist, inf
from typing import Any, NamedTuple

from locbin.model.tolerance import OK_PROBABILITY
from locbin.runtime.frame import EMPTY, OK, UNEXPLAINED

ENTER = "enter"
LEAVE = "leave"
# After this long a silence, a target has left, unless the user says otherwise.
AWAY_S = 120.0
# If no fix is explained for longer than this, the target may be in a room that the model does not know.
LONGEST_LOST_S = 300.0
# A position stands until the target is this far from it.
STEP_M = 1.0
# No span is longer, so those that reach into a period all begin at most this much before it.
LONGEST_SPAN_S = 3_600.0


class Sighting(NamedTuple):
    """What one fix says of one target. `room` is its cell, where it is in no room.

    One that `is_lost` is a guess that nothing explains, and shows only that the target is still about.
    """

    target: str
    time_s: float
    room: str
    floor: str = ""
    x: float | None = None
    y: float | None = None
    is_sure: bool = False
    is_lost: bool = False


class Span(NamedTuple):
    """`since_s` is when its stay began. Where spans overlap, that of the highest `layer` counts."""

    target: str
    layer: int
    from_s: float
    to_s: float
    since_s: float
    room: str
    floor: str
    x: float | None
    y: float | None


def sighting_of(target: str, time_s: float, room: str, floor: str, row: Mapping[str, Any]) -> Sighting:
    """`row` is the target's row in a result, with None for what is blank."""
    status = row["status"] or OK
    is_sure = status == OK and (row["room_probability"] is None or row["room_probability"] >= OK_PROBABILITY)
    return Sighting(target, time_s, room, floor, row["x"], row["y"], is_sure, status == UNEXPLAINED)


def is_surely_all(status: str) -> bool:
    """Return whether a sum's frame with this status shows that no other target is there."""
    return status in (OK, EMPTY, "")


class Stays:
    """A target changes its room on a sure fix, or on two doubtful ones in a row that agree.

    `on_span` gets a span again each time that it has grown. `on_event` gets ENTER or LEAVE, with the span at
    whose end that happened.
    """

    def __init__(
        self,
        on_span: Callable[[Span], object],
        on_event: Callable[[str, Span], object] = lambda kind, span: None,
    ) -> None:
        self.latest: dict[str, Span] = {}
        self.tracks: set[str] = set()
        self._on_span = on_span
        self._on_event = on_event
        self._doubted: dict[str, Sighting] = {}
        self._lost: dict[str, tuple[float, float]] = {}
        self._missed: set[str] = set()
        self._interrupted: set[str] = set()

    def room_of(self, target: str) -> str | None:
        """A target that has no stay yet is where its only fix has put it."""
        known = self.latest.get(target) or self._doubted.get(target)
        return known.room if known else None

    def add(self, seen: Sighting, longest_gap_s: float = inf) -> None:
        """After a silence of over `longest_gap_s`, the target had left."""
        target = seen.target
        span = self.latest.get(target)
        before = self._doubted.pop(target, None)
        lost_since_s, lost_until_s = self._lost.pop(target, (seen.time_s, -inf))
        last_s = before.time_s if before else max(span.to_s, lost_until_s) if span else seen.time_s
        if abs(seen.time_s - last_s) > longest_gap_s:
            self.end(target)
            span = before = None
        else:
            seen = seen._replace(time_s=max(seen.time_s, last_s))
        if span and seen.is_lost:
            self._lost[target] = lost_since_s, seen.time_s
            if seen.time_s - lost_since_s > LONGEST_LOST_S:
                self._interrupted.add(target)
        if span and (seen.is_lost or _in_one_room(span, seen)):
            self._go_on(seen)
        elif before and (seen.is_lost or _in_one_room(before, seen)):
            self._enter(before)
            self._go_on(seen)
        elif seen.is_sure:
            self._enter(seen)
        else:
            self._doubted[target] = seen
            self._extend(target, seen.time_s)

    def add_sum(self, tracks: Iterable[Sighting], are_all: bool, longest_gap_s: float = inf) -> None:
        """Take one frame's anonymous targets. Any other has left if these `are_all`, or once missed twice."""
        seen = set()
        for track in tracks:
            self.add(track, longest_gap_s)
            seen.add(track.target)
        missed = self.tracks - seen
        for target in sorted(missed):
            if are_all or target in self._missed or target not in self.latest:
                self.end(target)
        self._missed = missed & self.tracks
        self.tracks |= seen

    def end(self, target: str) -> None:
        """The target left when it was last seen."""
        self._doubted.pop(target, None)
        self._lost.pop(target, None)
        self._interrupted.discard(target)
        self.tracks.discard(target)
        if span := self.latest.pop(target, None):
            self._on_event(LEAVE, span)

    def interrupt(self) -> None:
        """Each stay may go on, but nothing is known of it until its target is next seen."""
        self._interrupted |= self.latest.keys()
        self._doubted.clear()

    def recall(self, span: Span) -> None:
        """Go on with a stay of an earlier run."""
        if span.target not in self.latest:
            self.latest[span.target] = span
            self._interrupted.add(span.target)

    def _enter(self, seen: Sighting) -> None:
        target = seen.target
        self._extend(target, seen.time_s)
        self._interrupted.discard(target)
        if left := self.latest.get(target):
            self._on_event(LEAVE, left)
        self._keep(_begun(seen, seen.time_s))
        self._on_event(ENTER, self.latest[target])

    def _go_on(self, seen: Sighting) -> None:
        self._extend(seen.target, seen.time_s)
        span = self.latest[seen.target]
        if seen.is_lost:
            return
        if seen.target in self._interrupted or has_moved((span.x, span.y), (seen.x, seen.y)):
            self._interrupted.discard(seen.target)
            self._keep(_begun(seen, span.since_s))

    def _extend(self, target: str, time_s: float) -> None:
        span = self.latest.get(target)
        if span is None or target in self._interrupted:
            return
        while time_s - span.from_s > LONGEST_SPAN_S:
            self._keep(span._replace(to_s=span.from_s + LONGEST_SPAN_S))
            span = span._replace(from_s=span.from_s + LONGEST_SPAN_S)
        self._keep(span._replace(to_s=time_s))

    def _keep(self, span: Span) -> None:
        self.latest[span.target] = span
        self._on_span(span)


def has_moved(before: tuple[float | None, ...], after: tuple[float | None, ...]) -> bool:
    return before != after and (None in before + after or dist(before, after) > STEP_M)  # type: ignore[arg-type]


def _in_one_room(one: Span | Sighting, other: Sighting) -> bool:
    """A floor that has gained a name is the same floor."""
    return one.room == other.room and one.floor in ("", other.floor)


def _begun(seen: Sighting, since_s: float) -> Span:
    return Span(seen.target, 0, seen.time_s, seen.time_s, since_s, seen.room, seen.floor, seen.x, seen.y)
