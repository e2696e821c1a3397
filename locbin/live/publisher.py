"""Telling the broker of each fix, and of each change in who is where."""

import json
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from threading import Event, RLock

from locbin._common.limits import MAX_DEVICES
from locbin._common.options import option
from locbin.formats.output.results import Record, json_line
from locbin.formats.site_state import CountedRooms, Entry
from locbin.formats.wire.topics import AWAY, Topics
from locbin.live.devices import is_node
from locbin.live.inbox import Timers
from locbin.live.intake import Intake
from locbin.live.ownership import Claim, owners_of, short_hash
from locbin.live.presence import RoomPresence
from locbin.live.sensor_status import ONLINE
from locbin.runtime.health.faults import SILENT, STUCK

TICK_S = 0.25
# A wildcard may match addresses that rotate, and each would stay in Home Assistant for good.
MOST_BY_WILDCARD = 100
DOWN = (SILENT, STUCK)
DETAILS = ("floor", "x", "y", "radius", "status", "sensor")


class Publisher:
    """Only devices that the user chose get retained topics, or rotating addresses would fill the broker.

    `folder` is where the site's files are, which helps to tell its topics from another site's.
    One that `gives_way`, as a replay does, publishes nothing where another locbin has the topics.
    """

    def __init__(
        self,
        publish: Callable[[str, str, bool], None],
        topics: Topics,
        rooms: CountedRooms,
        intake: Intake,
        timers: Timers,
        clock: Callable[[], float] = time.monotonic,
        folder: Path = Path(),
        gives_way: bool = False,
    ) -> None:
        self._gives_way = gives_way
        self._folder = short_hash(str(folder.resolve()))
        self._publish = publish
        self._topics = topics
        self._intake = intake
        self._devices = intake.devices
        self._site_name = rooms.plan.name
        self._presence = RoomPresence(rooms, timers, intake.sensors, clock)
        self._followed: dict[str, tuple[str, str]] = {}
        for tag in self._devices.listed:
            self._follow(tag)
        self._away: set[str] = set()
        self._faults: dict[str, str] = {}
        self._found: dict[str, str] = {}
        self._told: dict[str, object] = {}
        self._is_connected = False
        self._has_resumed = False
        self._lock = RLock()

    def recall(self, topic: str, payload: str) -> None:
        """A message that the broker has retained, perhaps of an earlier run."""
        with self._lock:
            if len(self._found) < 10 * MAX_DEVICES:
                self._found[topic] = payload

    def resume(self) -> None:
        """With all recalled: go on from there, and remove what this site no longer has."""
        with self._lock:
            own, foreign = owners_of(self._found, self._claim(), self._topics)
            if self._gives_way and (foreign or self._found.get(self._topics.status) == "online"):
                self._intake.diagnostics.alarm(
                    "site",
                    f'Another locbin has the topics under "{self._topics.prefix}" on this broker, so this '
                    f"replay publishes nothing. Give it a {option('topic')} of its own.",
                )
                return
            self._gives_way = False
            if not self._has_resumed:
                self._take_over({topic: text for topic, text in self._found.items() if topic not in foreign})
            if foreign:
                self._intake.diagnostics.note(
                    "site",
                    f'Another site has entities under "{self._topics.prefix}" on this broker, and they are '
                    f"left alone. Give each site its own {option('topic')}, or they share their totals.",
                )
            self._is_connected = True
            self._has_resumed = True
            stale = own - self._claim().topics - self._discovery().keys()
            for topic in sorted(stale, key=lambda topic: not topic.endswith("/config")):
                self._publish(topic, "", True)
            self._found = {}
            self.announce()

    def fall_silent(self) -> None:
        with self._lock:
            self._is_connected = False
            self._presence.listen(False)

    def correct(self, status: str) -> None:
        """The broker holds this status. After a power cut, the old run's last will comes late."""
        with self._lock:
            if status == "offline" and self._told.get(self._topics.status) == "online":
                del self._told[self._topics.status]
                self.update()

    def announce(self) -> None:
        """Say everything again, as the broker or Home Assistant may have forgotten it."""
        with self._lock:
            self._told = {}
            self._tell_changes(self._discovery())
            self.update()

    def tell(self, entry: Entry, reports: int) -> None:
        tag = entry.fix.frame.tag
        record = entry.record | {"reports": reports}
        if not self._gives_way:
            self._publish(self._topics.fix(tag), json_line(record).rstrip(), False)
        with self._lock:
            names = self._intake.sensors.names
            self._faults = {
                names[fault.sensor]: fault.kind for fault in entry.fix.faults if fault.kind in DOWN
            }
            # A neighbour's phone is heard from outside too, and is nobody's business.
            is_stranger = entry.is_outside and tag not in self._followed
            has_changed_room = not is_stranger and self._presence.note(entry)
            if tag and entry.rooms and self._follow(tag):
                self._tell_changes(self._discovery())
            if has_changed_room or not tag:
                self.update()
            elif tag in self._followed:
                self._tell_changes(self._state_of(tag))

    def run(self, stop: Event) -> None:
        while not stop.wait(TICK_S):
            self.update()

    def update(self) -> None:
        with self._lock:
            topics = self._topics
            presence = self._presence
            is_deaf = self._intake.sensors.are_all_down
            presence.listen(self._is_connected and not is_deaf)
            counts = presence.counts()
            state: dict[str, str | Record] = {topics.count: str(counts.total())}
            state |= {topic: str(counts[room]) for room, topic in topics.rooms.items()}
            for tag in self._followed:
                state |= self._state_of(tag)
            for sensor, topic in topics.sensors.items():
                status = self._intake.sensors.of(sensor)
                if status:
                    state[topic] = self._faults.get(sensor, status) if status == ONLINE else status
            self._tell_changes(state | {topics.status: "offline" if is_deaf else "online"})

    def _state_of(self, tag: str) -> dict[str, str | Record]:
        """By topic. One that was told to be away stays so, and a broker that has lost that is told again."""
        room, attributes = self._followed[tag]
        seen = self._presence.present.get(tag)
        if seen:
            self._away.discard(tag)
        elif self._told.get(room) != AWAY and (self._presence.has_waited_for(tag) or tag in self._away):
            self._away.add(tag)
        else:
            return {}
        known = {"target": tag, "name": self._devices.name_of(tag) or None}
        details = dict.fromkeys(DETAILS) | (seen.details if seen else {})
        return {
            attributes: known | {"room": seen.place if seen else None} | details,
            room: seen.place if seen else AWAY,
        }

    def _follow(self, tag: str) -> bool:
        """Whether this device is new to Home Assistant."""
        if tag in self._followed or not self._devices.are_chosen:
            return False
        if len(self._followed) >= len(self._devices.listed) + MOST_BY_WILDCARD:
            title = self._devices.title_of(tag)
            note = f'Wildcards match over {MOST_BY_WILDCARD} devices, so "{title}" gets no entity.'
            self._intake.diagnostics.note("entities", note)
            return False
        self._followed[tag] = self._topics.room_of(tag), self._topics.attributes_of(tag)
        return True

    def _entities(self) -> dict[str, str]:
        return self._topics.discovery(
            self._site_name, {tag: self._devices.title_of(tag) for tag in self._followed}
        )

    def _claim(self) -> Claim:
        topics = self._topics
        states = {topics.count, *topics.rooms.values(), *topics.sensors.values()}
        return Claim(self._folder, frozenset(states.union(self._entities(), *self._followed.values())))

    def _discovery(self) -> dict[str, str]:
        """The claim comes first, so that no entity is ever without its owner."""
        claim = self._claim()
        return {self._topics.claim_of(claim.site_id): claim.payload} | self._entities()

    def _tell_changes(self, state: Mapping[str, str | Record]) -> None:
        for topic, value in state.items() if self._is_connected else ():
            if self._told.get(topic) != value:
                self._told[topic] = value
                self._publish(topic, value if isinstance(value, str) else json_line(value).rstrip(), True)

    def _take_over(self, found: Mapping[str, str]) -> None:
        topics = self._topics
        details = {}
        for topic, payload in found.items():
            with suppress(ValueError, TypeError, KeyError, AttributeError, RecursionError):
                record = json.loads(payload)
                tag = record["target"]
                json_line(record).encode()
                is_wanted = not is_node(tag) and self._devices.tag_for(tag, record["name"] or "") == tag
                if is_wanted and topic == topics.attributes_of(tag):
                    self._follow(tag)
                    details[tag] = {key: record.get(key) for key in DETAILS}
        places = {tag: found[room] for tag, (room, _) in self._followed.items() if room in found}
        self._away |= {tag for tag, place in places.items() if place == AWAY}
        counts: Counter[str | None] = Counter()
        for room, topic in topics.rooms.items():
            with suppress(ValueError):
                counts[room] = min(int(found.get(topic, "")), MAX_DEVICES)
        # Those that are no longer wanted will not turn up.
        rooms = {room for room, _ in self._followed.values()}
        counts -= Counter(
            place for topic, place in found.items() if topic.endswith("/room") and topic not in rooms
        )
        self._presence.recall(
            {tag: (place, details.get(tag, {})) for tag, place in places.items() if place != AWAY}, counts
        )
