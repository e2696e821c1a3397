"""Who is in which room, as it is published.

A fix answers one frame. This answers for a device: through its silences, through guesses that nothing
explains, and through spells in which locbin could not have heard it.
"""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from itertools import compress
from math import dist, inf

import numpy as np
from cachetools import FIFOCache

from locbin._common.limits import MAX_DEVICES
from locbin.formats.output.results import Record
from locbin.formats.site_state import Entry, SiteState, floor_of
from locbin.formats.wire.topics import HOME
from locbin.live.inbox import Timers
from locbin.live.sensor_status import SensorStatus
from locbin.model.tolerance import OK_PROBABILITY
from locbin.runtime.frame import OK, UNEXPLAINED

# Home Assistant stores every change of an attribute, so a position stands until it is this far off,
# or this old.
STEP_M = 1.0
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


class RoomPresence:
    def __init__(self, timers: Timers, sensors: SensorStatus, clock: Callable[[], float]) -> None:
        self._timers = timers
        self._sensors = sensors
        self._clock = clock
        self.present: FIFOCache[str, LastSeen] = FIFOCache(MAX_DEVICES)
        self._summed: list[str | None] = []
        self._strangers: Counter[str | None] = Counter()
        self._recalled: set[str] = set()
        self._listening_since_s = inf

    def use(self, site: SiteState, is_wanted: Callable[[str], bool]) -> None:
        """Go on with other rooms. A device whose room is gone is where the new model puts it."""
        self._rooms = site.rooms
        entries = {entry.fix.frame.tag: entry for entry in site.entries()}
        self._summed = entries[""].rooms if "" in entries else []
        places = {HOME, *site.rooms.names, *site.layout.trained.cells.names}
        for tag, last in list(self.present.items()):
            if not is_wanted(tag):
                del self.present[tag]
            elif last.place not in places and tag in entries:
                self.present[tag] = replace(self._sighting(entries[tag]), seen_s=last.seen_s)

    def has_waited_for(self, tag: str) -> bool:
        """Whether a device could have been heard for all of its time to leave."""
        return self._clock() - self._listening_since_s > self._timers.away_s_of(tag)

    def listen(self, is_possible: bool) -> None:
        """Let those go who have been silent for too long while they could be heard."""
        self._listening_since_s = min(self._listening_since_s, self._clock()) if is_possible else inf
        if self._clock() - self._listening_since_s > self._timers.away_s:
            self._strangers.clear()
        for tag, seen in list(self.present.items()):
            away_s = self._timers.away_s_of(tag)
            if self._sensors.has_left(seen.heard_by, seen.seen_s, away_s) and self.has_waited_for(tag):
                del self.present[tag]
                if seen.outside:
                    self.present[tag] = seen.outside

    def recall(self, places: dict[str, tuple[str, Record]], counts: Counter[str | None]) -> None:
        """Go on from an earlier run: its devices' places and details, and its count in each room."""
        for tag, (place, details) in places.items():
            room = place if place in self._rooms.names else None
            is_counted = room is not None or place != HOME
            heard_by = [name for name in self._sensors.names if name == details.get("sensor")]
            seen = LastSeen(place, room, details, self._clock(), heard_by=heard_by, is_counted=is_counted)
            self.present.setdefault(tag, seen)
            counts -= Counter([room])
        self._strangers = counts
        self._recalled = set(places)

    def note(self, entry: Entry) -> bool:
        """Returns whether a device has come, or changed its place."""
        tag = entry.fix.frame.tag
        status = entry.fix.status
        if not tag:
            self._summed = entry.rooms
        if not (tag and (entry.rooms or entry.is_outside)):
            return False
        last = self.present.get(tag)
        seen = self._sighting(entry)
        if last and last.is_counted and entry.is_outside:
            last.outside = seen
            return False
        # A new run's track rests on a few frames, and the room that was recalled on many.
        is_sure = status == OK or (
            self._rooms.are_assumed
            and entry.fix.targets
            and entry.fix.targets[0].room_probability >= OK_PROBABILITY
        )
        is_hasty = tag in self._recalled and not self.has_waited_for(tag) and not is_sure
        if last is None or (status != UNEXPLAINED and not is_hasty and self._gives_way(last, seen)):
            self.present[tag] = seen
            return last is None or seen.place != last.place
        if status == UNEXPLAINED:
            last.details = last.details | {"status": status}
        last.seen_s = seen.seen_s
        last.heard_by = seen.heard_by
        last.outside = None
        self.present[tag] = last
        return False

    def counts(self) -> Counter[str | None]:
        """Targets of an earlier run that had no name are counted until as many have turned up."""
        counts = Counter([*self._summed, *(seen.room for seen in self.present.values() if seen.is_counted)])
        if self._strangers:
            known = Counter(
                seen.room for tag, seen in self.present.items() if tag in self._recalled and seen.is_counted
            )
            new = counts - known
            missing = list((self._strangers - new).elements())
            counts.update(missing[(new - self._strangers).total() :])
        return counts

    def _sighting(self, entry: Entry) -> LastSeen:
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
        details["floor"] = (
            self._rooms.floors.get(room or "") or self._rooms.plan.title_of(floor_of(target), "") or None
        )
        return LastSeen(room or target["cell"], room, details, now, now, heard_by)

    def _gives_way(self, last: LastSeen, seen: LastSeen) -> bool:
        if seen.place != last.place:
            return True
        ends = [(details.get("x"), details.get("y")) for details in (last.details, seen.details)]
        has_moved = ends[0] != ends[1] and (None in ends[0] + ends[1] or dist(*ends) > STEP_M)  # type: ignore[arg-type]
        was_lost = last.details.get("status") in (UNEXPLAINED, None)
        return has_moved or was_lost or seen.seen_s - last.detailed_s > STALE_S
