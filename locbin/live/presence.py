"""Who is in which room, as it is published.

A fix answers one frame. This answers for a device: through its silences, through guesses that nothing
explains, and through spells in which locbin could not have heard it.
"""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from itertools import compress
from math import inf

import numpy as np
from cachetools import FIFOCache

from locbin._common.limits import MAX_DEVICES
from locbin.formats.output.results import Record
from locbin.formats.site_state import CountedRooms, Entry, SiteState, floor_of
from locbin.formats.times import FIRST_DATE_S
from locbin.formats.wire.topics import HOME
from locbin.history.stays import Sighting, Span, has_moved, is_surely_all, sighting_of
from locbin.live.chronicle import Chronicle
from locbin.live.clock import Clock
from locbin.live.inbox import Timers
from locbin.live.sensor_status import SensorStatus
from locbin.model.tolerance import OK_PROBABILITY
from locbin.runtime.frame import OK, UNEXPLAINED

# Home Assistant stores every change of an attribute, so a position that has not moved stands for this long.
STALE_S = 60.0


@dataclass
class LastSeen:
    """`place` is the room, or else the cell. `room` is where the device is counted.

    A stray packet looks as if it came from `outside`. So that takes effect only when a departure would.
    """

    place: str
    room: str | None
    details: Record
    seen_s: float
    detailed_s: float = 0.0
    heard_by: Collection[str] = ()
    is_counted: bool = True
    outside: "LastSeen | None" = None


def sightings_in(
    entry: Entry, rooms: CountedRooms, time_s: float, id_of: Callable[[int], str]
) -> list[Sighting]:
    """`id_of` gives an anonymous target's id, from the number of its track."""
    return [
        sighting_of(
            entry.fix.frame.tag or id_of(target["track"]),
            time_s,
            room or target["cell"],
            rooms.floors.get(room or "") or floor_of(target),
            entry.record | target,
        )
        for target, room in zip(entry.record["targets"], entry.rooms, strict=True)
    ]


class RoomPresence:
    """The chronicle's stays decide each room, so what is published agrees with events and the history."""

    def __init__(self, chronicle: Chronicle, timers: Timers, sensors: SensorStatus, clock: Clock) -> None:
        self.present: FIFOCache[str, LastSeen] = FIFOCache(MAX_DEVICES)
        self._chronicle = chronicle
        self._stays = chronicle.stays
        self._timers = timers
        self._sensors = sensors
        self._clock = clock
        self._rooms: CountedRooms | None = None
        self._strangers: Counter[str | None] = Counter()
        self._recalled: set[str] = set()
        self._listening_since_s = inf

    def use(self, site: SiteState, is_wanted: Callable[[str], bool]) -> None:
        """Go on with other rooms. A device whose room is gone is where the new model puts it."""
        self._rooms = site.rooms
        for span in self._chronicle.take_recalled():
            self._recall(span.target, span.room, {"x": span.x, "y": span.y})
        entries = {entry.fix.frame.tag: entry for entry in site.entries()}
        places = {HOME, *site.rooms.names, *site.layout.trained.cells.names}
        for tag, last in list(self.present.items()):
            if not is_wanted(tag):
                self._dismiss(tag)
            elif last.place not in places and tag in entries:
                self.present[tag] = replace(self._last_seen(entries[tag], site.rooms), seen_s=last.seen_s)
                self._stays.add(
                    self._sightings(entries[tag], site.rooms)[0]._replace(is_sure=True, is_lost=False)
                )

    def has_waited_for(self, tag: str) -> bool:
        """Whether a device could have been heard for all of its time to leave."""
        return self._clock() - self._listening_since_s > self._timers.away_s_of(tag)

    def listen(self, is_possible: bool, awaits_a_fix: Callable[[str], bool]) -> None:
        """Let those go who have been silent for too long while they could be heard."""
        self._chronicle.listen(is_possible)
        self._listening_since_s = min(self._listening_since_s, self._clock()) if is_possible else inf
        if self._clock() - self._listening_since_s > self._timers.away_s:
            self._strangers.clear()
        for tag, seen in list(self.present.items()):
            away_s = self._timers.away_s_of(tag)
            is_silent = self._sensors.has_left(seen.heard_by, seen.seen_s, away_s)
            if is_silent and self.has_waited_for(tag) and not awaits_a_fix(tag):
                self._dismiss(tag)
                if seen.outside:
                    self.present[tag] = seen.outside

    def recall(self, places: dict[str, tuple[str, Record]], counts: Counter[str | None]) -> None:
        """Go on from an earlier run: its devices' places and details, and its count in each room."""
        for tag, (place, details) in places.items():
            self._recall(tag, place, details)
            if place != HOME:
                now_s = self._clock.calendar()
                self._stays.recall(Span(tag, 0, now_s, now_s, now_s, place, "", None, None))
        self._strangers = counts - self._counts_of(self._recalled)

    def note(self, entry: Entry, longest_gap_s: float = inf) -> bool:
        """Return whether a device has come, or changed its place. A file's frames tell their own gaps."""
        tag = entry.fix.frame.tag
        status = entry.fix.status
        if self._rooms is None:
            return False
        sightings = self._sightings(entry, self._rooms)
        if not tag:
            self._stays.add_sum(sightings, is_surely_all(status), longest_gap_s)
        if not (tag and (sightings or entry.is_outside)):
            return False
        last = self.present.get(tag)
        seen = self._last_seen(entry, self._rooms)
        if last and last.is_counted and entry.is_outside:
            last.outside = seen
            return False
        if last is None and len(self.present) >= MAX_DEVICES:
            self._dismiss(next(iter(self.present)))
        # A new run's track rests on a few frames, and the room that was recalled on many.
        is_sure = status == OK or (
            self._rooms.are_assumed
            and any(each.room_probability >= OK_PROBABILITY for each in entry.fix.targets)
        )
        is_hasty = tag in self._recalled and not self.has_waited_for(tag) and not is_sure
        is_lost = status == UNEXPLAINED or (is_hasty and seen.place != self._stays.room_of(tag))
        if sightings and not (is_lost and last and not last.is_counted):
            self._stays.add(sightings[0]._replace(is_lost=is_lost), longest_gap_s)
        if last is None or (seen.place != last.place and seen.place == self._stays.room_of(tag)):
            self.present[tag] = seen
            return True
        if seen.place == last.place and status != UNEXPLAINED and not is_hasty and _is_news(last, seen):
            self.present[tag] = seen
            return False
        if status == UNEXPLAINED:
            last.details = last.details | {"status": status}
        last.seen_s = seen.seen_s
        last.heard_by = seen.heard_by
        last.outside = None
        self.present[tag] = last
        return False

    def counts(self) -> Counter[str | None]:
        """Targets of an earlier run that had no name are counted until as many have turned up."""
        counts = self._counts_of(self.present)
        counts.update(self._room_called(self._stays.room_of(track)) for track in self._stays.tracks)
        if self._strangers:
            known = self._counts_of(self._recalled)
            new = counts - known
            missing = list((self._strangers - new).elements())
            counts.update(missing[(new - self._strangers).total() :])
        return counts

    def _counts_of(self, tags: Collection[str]) -> Counter[str | None]:
        return Counter(seen.room for tag, seen in self.present.items() if seen.is_counted and tag in tags)

    def _room_called(self, place: str | None) -> str | None:
        return place if self._rooms and place in self._rooms.places else None

    def _recall(self, tag: str, place: str, details: Record) -> None:
        """A broker knows more of a device than the history does, and a fix of this run more than either."""
        room = self._room_called(place)
        heard_by = [name for name in self._sensors.names if name == details.get("sensor")]
        if tag not in self.present or "status" not in self.present[tag].details:
            is_counted = room is not None or place != HOME
            self.present[tag] = LastSeen(
                place, room, details, self._clock(), heard_by=heard_by, is_counted=is_counted
            )
        self._recalled.add(tag)

    def _dismiss(self, tag: str) -> None:
        del self.present[tag]
        self._stays.end(tag)

    def _sightings(self, entry: Entry, rooms: CountedRooms) -> list[Sighting]:
        """A replay's times may be no dates. Its stays are then of the time at which it is played."""
        time_s = entry.fix.frame.time_s
        date_s = time_s if time_s > FIRST_DATE_S else self._clock.calendar()
        return sightings_in(entry, rooms, date_s, self._chronicle.track_called)

    def _last_seen(self, entry: Entry, rooms: CountedRooms) -> LastSeen:
        now = self._clock()
        heard_by = list(compress(self._sensors.names, np.isfinite(entry.heard_dbm)))
        # A later run learns from this whose silence would excuse the device's.
        loudest = self._sensors.names[int(np.nan_to_num(entry.heard_dbm, nan=-inf).argmax())]
        details: Record = {"status": entry.fix.status, "sensor": loudest}
        if entry.is_outside:
            return LastSeen(HOME, None, details, now, now, heard_by, is_counted=False)
        target = entry.record["targets"][0]
        room = entry.rooms[0]
        details |= {key: target[key] for key in ("x", "y", "radius")}
        details["floor"] = rooms.floors.get(room or "") or rooms.plan.title_of(floor_of(target), "") or None
        return LastSeen(room or target["cell"], room, details, now, now, heard_by)


def _is_news(last: LastSeen, seen: LastSeen) -> bool:
    ends = [(details.get("x"), details.get("y")) for details in (last.details, seen.details)]
    was_lost = last.details.get("status") in (UNEXPLAINED, None)
    return has_moved(*ends) or was_lost or seen.seen_s - last.detailed_s > STALE_S
