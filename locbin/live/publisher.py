"""Telling the broker of each fix, and of each change in who is where."""

import json
from collections import Counter, deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from locbin._common.limits import MAX_DEVICES
from locbin._common.options import option
from locbin.formats.output.results import Record, json_line
from locbin.formats.site_state import Entry, SiteState
from locbin.formats.wire.claims import Claim, owners_of, recall_slugs, short_hash
from locbin.formats.wire.topics import AWAY, HOME_ASSISTANT_STATUS, Topics
from locbin.live.chronicle import MOST_EVENTS
from locbin.live.devices import DeviceChoice, is_node
from locbin.live.diagnostics import Diagnostics
from locbin.live.presence import RoomPresence
from locbin.live.sensor_status import ONLINE, SensorStatus
from locbin.runtime.health.faults import SILENT, STUCK

# A wildcard may match addresses that rotate, and each would stay in Home Assistant for good.
MOST_BY_WILDCARD = 100
DOWN = (SILENT, STUCK)
DETAILS = ("floor", "x", "y", "radius", "status", "sensor")

# It takes a topic, its payload, and whether that is to be retained.
Publish = Callable[[str, str, bool], object]


class Publisher:
    """Only devices that the user chose get retained topics, or rotating addresses would fill the broker.

    `folder` is where the site's files are, which helps to tell its topics from another site's.
    One that `gives_way`, as a replay does, publishes nothing where another locbin has the topics.
    """

    def __init__(
        self,
        publish: Publish,
        topics: Topics,
        devices: DeviceChoice,
        sensors: SensorStatus,
        diagnostics: Diagnostics,
        presence: RoomPresence,
        folder: Path,
        gives_way: bool,
    ) -> None:
        self.is_speaking = False
        self._gives_way = gives_way
        self._folder = short_hash(str(folder.resolve()))
        self._publish = publish
        self._topics = topics
        self._devices = devices
        self._sensors = sensors
        self._diagnostics = diagnostics
        self._presence = presence
        self._site: SiteState | None = None
        self._followed: dict[str, tuple[str, str]] = {}
        self._away: set[str] = set()
        self._faults: dict[str, str] = {}
        self._found: dict[str, str] = {}
        self._told: dict[str, object] = {}
        self._is_connected = False
        self._has_resumed = False
        self._events: deque[Record] = deque(maxlen=MOST_EVENTS)

    def use(self, site: SiteState) -> None:
        """Go on with these rooms, and the sensors and devices that there now are. The rest is removed."""
        before = self._own_topics() if self.is_speaking else set()
        self._site = site
        self._topics.use(site.rooms.places, self._sensors.names)
        devices = self._devices
        self._follow_anew([tag for tag in self._followed if devices.tag_for(tag, "", True) == tag])
        if self.is_speaking:
            self._remove(before - self._own_topics())
            self._tell_changes(self._discovery())
            self.tick()
        elif self._is_connected:
            self.resume()

    def hear(self, topic: str, payload: str, retained: bool) -> None:
        """A message on one of locbin's own topics, perhaps of an earlier run, or Home Assistant's status."""
        if topic == HOME_ASSISTANT_STATUS:
            if payload == "online":
                self.announce()
        elif retained and not self.is_speaking and len(self._found) < 10 * MAX_DEVICES:
            self._found[topic] = payload
        elif topic == self._topics.status and payload == "offline" and self._told.get(topic) == "online":
            del self._told[topic]  # After a power cut, the old run's last will comes late.

    def resume(self) -> None:
        """With all recalled: go on from there, and remove what this site no longer has."""
        self._is_connected = True
        if self._site is None:
            return
        topics = self._topics
        is_online = self._found.pop(topics.status, "") == "online"
        own, foreign = owners_of(self._found, self._claim(), topics)
        if self._gives_way and (foreign or is_online):
            self._is_connected = False
            self._diagnostics.alarm(
                "topics",
                f'Another locbin has the topics under "{topics.prefix}" on this broker, so this replay '
                f"publishes nothing. Give it a {option('topic')} of its own.",
            )
            return
        self._gives_way = False
        if not self._has_resumed:
            recall_slugs(self._found, self._claim(), topics)
            topics.use(self._site.rooms.places, self._sensors.names)
            self._follow_anew(list(self._followed))
            self._take_over({topic: text for topic, text in self._found.items() if topic not in foreign})
        if foreign:
            self._diagnostics.note(
                "topics",
                f'Another site has entities under "{topics.prefix}" on this broker, and they are left '
                f"alone. Give each site its own {option('topic')}, or they share their totals.",
            )
        self.is_speaking = True
        self._has_resumed = True
        self._remove(own - self._own_topics())
        self._found = {}
        self.announce()

    def fall_silent(self) -> None:
        self._is_connected = False
        self.is_speaking = False

    def announce(self) -> None:
        """Say everything again, as the broker or Home Assistant may have forgotten it."""
        self._told = {}
        if self.is_speaking:
            self._tell_changes(self._discovery())
            self.tick()

    def follows(self, tag: str) -> bool:
        return tag in self._followed

    def tell_event(self, event: Record) -> None:
        """An event waits for a broker that is away, or for this site to be sure of its topics."""
        self._diagnostics.count("events_not_published", len(self._events) == MOST_EVENTS)
        self._events.append(event)

    def tell(self, entry: Entry, reports: int, has_changed_room: bool) -> None:
        tag = entry.fix.frame.tag
        if self._site is None:
            return
        if not self._gives_way:
            record = entry.record | {"reports": reports}
            self._publish(self._topics.fix(tag), json_line(record).rstrip(), False)
        names = self._sensors.names
        self._faults = {names[fault.sensor]: fault.kind for fault in entry.fix.faults if fault.kind in DOWN}
        if tag and entry.rooms and self._follow(tag):
            self._tell_changes(self._discovery())
        if has_changed_room or not tag:
            self.tick()
        elif tag in self._followed:
            self._tell_changes(self._state_of(tag))

    def tick(self) -> None:
        topics = self._topics
        is_deaf = self._sensors.are_all_down
        while self._events and self.is_speaking:
            self._publish(topics.events, json_line(self._events.popleft()).rstrip(), False)
        counts = self._presence.counts()
        state: dict[str, str | Record] = {topics.count: str(counts.total())}
        state |= {topic: str(counts[room]) for room, topic in topics.rooms.items()}
        for tag in self._followed:
            state |= self._state_of(tag)
        for sensor, topic in topics.sensors.items():
            if status := self._sensors.of(sensor):
                state[topic] = self._faults.get(sensor, status) if status == ONLINE else status
        self._tell_changes(state | {topics.status: "offline" if is_deaf else "online"})

    def _remove(self, topics: set[str]) -> None:
        """An entity goes before its state, or it would show an empty one."""
        for topic in sorted(topics, key=lambda topic: not topic.endswith("/config")):
            self._publish(topic, "", True)
            self._told.pop(topic, None)

    def _follow_anew(self, others: list[str]) -> None:
        self._followed = {}
        for tag in (*self._devices.listed, *others):
            self._follow(tag)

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
        if tag in self._followed or not (self._devices.are_chosen or self._devices.names(tag)):
            return False
        if len(self._followed) >= len(self._devices.listed) + MOST_BY_WILDCARD:
            title = self._devices.title_of(tag)
            note = f'Wildcards match over {MOST_BY_WILDCARD} devices, so "{title}" gets no entity.'
            self._diagnostics.note("entities", note)
            return False
        self._followed[tag] = self._topics.room_of(tag), self._topics.attributes_of(tag)
        return True

    def _entities(self) -> dict[str, str]:
        titles = {tag: self._devices.title_of(tag) for tag in self._followed}
        return self._topics.discovery(self._site.rooms.plan.name if self._site else "", titles)

    def _claim(self) -> Claim:
        topics = self._topics
        states = {topics.count, *topics.rooms.values(), *topics.sensors.values()}
        claimed = frozenset(states.union(self._entities(), *self._followed.values()))
        slugs = {kind: dict(each.owners) for kind, each in topics.slugs.items()}
        slugs["devices"] = {topics.slugs["devices"].of(tag): (tag, "") for tag in self._followed}
        return Claim(self._folder, claimed, slugs)

    def _discovery(self) -> dict[str, str]:
        """The claim comes first, so that no entity is ever without its owner."""
        claim = self._claim()
        return {self._topics.claim_of(claim.site_id): claim.payload} | self._entities()

    def _own_topics(self) -> set[str]:
        return {*self._claim().topics, *self._discovery()}

    def _tell_changes(self, state: Mapping[str, str | Record]) -> None:
        for topic, value in state.items() if self.is_speaking else ():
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
                is_wanted = (self._devices.names(tag) or not is_node(tag)) and self._devices.tag_for(
                    tag, record["name"] or ""
                ) == tag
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
