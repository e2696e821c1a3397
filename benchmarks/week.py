"""A simulated week of a household, played through `locbin live --config` faster than real time.

python benchmarks/week.py [DAYS] [SEED]

It is the loop of `live`, on a clock that is wound by hand, and a dictionary stands in for the broker.
The peer is the room of the node that is loudest in the same frames. Memory is read on Linux only.
"""

import json
import sys
import tempfile
import time
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from heapq import merge
from itertools import pairwise
from pathlib import Path

import numpy as np
import yaml
from paho.mqtt.client import topic_matches_sub

import locbin
from locbin._api.live_site import LESSONS, Builder, SiteFiles
from locbin.formats.plans.companion import read_companion
from locbin.formats.wire.messages import parse_topic
from locbin.formats.wire.topics import AWAY, Topics
from locbin.live.census import Census
from locbin.live.clock import Clock
from locbin.live.devices import DeviceChoice
from locbin.live.inbox import Timers
from locbin.live.lessons import Lessons
from locbin.runtime.options import Options

HOUR = 3_600
DAY = 86_400
STOREY_M = 2.8
# West, south, east, north and floor; and where the room's node hangs. The hall and the bath have none.
ROOMS = {
    "Living": ((0, 0, 6, 5, 0), (0.3, 2)),
    "Kitchen": ((6, 0, 10, 5, 0), (9.7, 1)),
    "Hall": ((0, 5, 4, 8, 0), None),
    "Study": ((4, 5, 10, 8, 0), (8, 7.7)),
    "Bedroom": ((0, 0, 5, 4, 1), (1, 0.3)),
    "Child": ((5, 0, 10, 4, 1), (9.7, 2)),
    "Bath": ((0, 4, 4, 8, 1), None),
    "Guest": ((4, 4, 10, 8, 1), (6, 7.7)),
}
NODES = {room: (*mount, STOREY_M * box[4] + 1) for room, (box, mount) in ROOMS.items() if mount}
# Each phone's strength in dB, and its room at night. The last has a new address every quarter of an hour.
PHONES = {"phone:a": (0, "Bedroom"), "phone:b": (-6, "Child"), "apple:": (3, "Guest")}
WEAKEST_DBM = -92
# Both restarts come early, so that a leak has five days to show.
RESTARTS_S = (20 * HOUR, DAY + 3 * HOUR)
DOWN_S = 20
OUTAGE_S = (DAY + 19 * HOUR, DAY + 19.5 * HOUR)
SETTLED_S = 120

Message = tuple[float, str, dict[str, float]]


@dataclass
class Stay:
    start_s: float
    room: str
    is_in_use: bool


class Home:
    """The radio is not locbin's own law: it has other constants, unequal nodes, and fading by spot."""

    def __init__(self, days: float, seed: int) -> None:
        self.end_s = days * DAY
        self._rng = np.random.default_rng(seed)
        self._offset_db = self._rng.normal(0, 3, len(NODES))
        self.stays = {phone: list(self._days(bed)) for phone, (_, bed) in PHONES.items()}

    def messages(self) -> Iterator[Message]:
        return merge(self._links(), *map(self._heard, PHONES), key=lambda message: message[0])

    def _days(self, bed: str) -> Iterator[Stay]:
        rng = self._rng
        room = bed
        yield Stay(0, bed, False)
        for midnight in range(0, int(self.end_s), DAY):
            for first, last, then in ((7, 8.5, AWAY), (17, 23, bed)):
                now = midnight + HOUR * (first + rng.uniform(-0.3, 0.3))
                while now < midnight + HOUR * last:
                    room = str(rng.choice([other for other in ROOMS if other not in (room, then)]))
                    yield Stay(now, room, rng.random() < 0.25)
                    now += 180 + rng.exponential(1_200)
                yield Stay(now, room := then, False)

    def _levels_dbm(self, at: np.ndarray, room: str) -> np.ndarray:
        floors = np.array([ROOMS[node][0][4] != ROOMS[room][0][4] for node in NODES])
        walls = np.array([node != room for node in NODES]) & ~floors
        metres = np.linalg.norm(np.array([*NODES.values()]) - at, axis=1).clip(0.5)
        return -56 - 23 * np.log10(metres) - 4 * walls - 8 * floors + self._offset_db

    def _heard(self, phone: str) -> Iterator[Message]:
        """In use, a phone is heard every 5 s; idle, every 20 to 60 s, and then a node misses one in five."""
        rng = self._rng
        for stay, after in pairwise([*self.stays[phone], Stay(self.end_s, AWAY, False)]):
            if stay.room == AWAY:
                continue
            west, south, east, north, floor = ROOMS[stay.room][0]
            at = np.append(
                rng.uniform((west + 0.4, south + 0.4), (east - 0.4, north - 0.4)), STOREY_M * floor + 1
            )
            mean_dbm = self._levels_dbm(at, stay.room) + PHONES[phone][0] + rng.normal(0, 2.5, len(NODES))
            now = stay.start_s + (0 if stay.is_in_use else rng.uniform(0, 40))
            turns_s = np.sort(rng.uniform(0, 5, len(NODES)))
            order = rng.permutation(len(NODES)).tolist()
            while now + 5 < min(after.start_s, self.end_s):
                tag = f"{phone}{int(now // 900):06x}" if phone.endswith(":") else phone
                for turn_s, node in zip(turns_s, order, strict=True):
                    level_dbm = mean_dbm[node] + rng.normal(0, 1.5)
                    if level_dbm > WEAKEST_DBM and (stay.is_in_use or rng.random() < 0.8):
                        yield self._message(now + turn_s, tag, node, level_dbm)
                now += 5 if stay.is_in_use else rng.uniform(20, 60)

    def _links(self) -> Iterator[Message]:
        fading_db = self._rng.normal(0, 2.5, (len(NODES), len(NODES)))
        for now in range(0, int(self.end_s), 120):
            for sender, (room, at) in enumerate(NODES.items()):
                for node, level_dbm in enumerate(self._levels_dbm(np.array(at), room) + fading_db[sender]):
                    if node != sender and level_dbm > WEAKEST_DBM:
                        yield self._message(now, f"node:{room.lower()}", node, level_dbm)

    def _message(self, time_s: float, tag: str, node: int, level_dbm: float) -> Message:
        """Every third board hears 20 dB more, which its rxAdj takes off. That is retuned every hour."""
        retuned_db = (7 * int(time_s // HOUR) + 3 * node) % 11 - 5
        reading = {"rssi": round(level_dbm - retuned_db, 1), "rxAdj": 20 * (node % 3 == 0) + retuned_db}
        return time_s, f"espresense/devices/{tag}/{[*NODES][node].lower()}", reading


def config() -> str:
    def outline(west: int, south: int, east: int, north: int, _: int) -> list[list[int]]:
        return [[west, south], [east, south], [east, north], [west, north]]

    floors = [
        {
            "id": f"f{floor}",
            "bounds": [[0, 0, STOREY_M * floor], [10, 8, STOREY_M * (floor + 1)]],
            "rooms": [
                {"name": n, "points": outline(*box)} for n, (box, _) in ROOMS.items() if box[4] == floor
            ],
        }
        for floor in (0, 1)
    ]
    nodes = [{"name": room, "point": list(at)} for room, at in NODES.items()]
    return yaml.safe_dump(
        {"floors": floors, "nodes": nodes, "devices": [{"id": "phone:*"}, {"id": "apple:*"}]}
    )


class Installation:
    """`told` has each retained topic's changes, and `loudest` the peer's for each tag."""

    def __init__(self, folder: Path) -> None:
        self.now = 0.0
        self.retained = dict[str, str]()
        self.told, self.loudest = (defaultdict[str, list[tuple[float, str]]](list) for _ in range(2))
        self._folder = folder
        (folder / "config.yaml").write_text(config())

    def start(self) -> None:
        folder = self._folder
        companion = read_companion(folder / "config.yaml")
        model = folder / "model.locbin"
        files = SiteFiles(model, folder / "config.yaml", (), None, None, locbin.ReadOptions(), folder)
        builder = Builder(files, Lessons(folder / LESSONS), Options(track=True), True, model)
        clock = Clock(lambda: self.now, lambda: self.now)
        census = Census(DeviceChoice(companion.devices), companion.away_s, clock)
        self.service = builder.service(census, Timers(companion.hold_s, companion.away_s), clock, None)
        self.topics = Topics("locbin")
        self.service.publish_by(self._publish, self.topics, folder)
        self.service.start()
        assert self.service.publisher is not None
        self.publisher = self.service.publisher
        self.connect()

    def connect(self) -> None:
        for topic, payload in self.retained.items():
            if any(topic_matches_sub(own, topic) for own in self.topics.retained):
                self.publisher.hear(topic, payload, retained=True)
        self.publisher.resume()

    def run_until(self, time_s: float) -> None:
        """Half a second at a time while readings wait, and else five."""
        while self.now < time_s:
            self.now += 0.5 if self.service.inbox.waiting else min(5, max(time_s - self.now, 0.5))
            while self.service.step():
                pass

    def _publish(self, topic: str, payload: str, retain: bool) -> None:
        if not retain:
            self._ask_peer(json.loads(payload)["target"])
        elif self.retained.get(topic) != payload:
            self.retained[topic] = payload
            if topic.endswith("/room") and "phone" in topic:
                self.told[topic].append((self.now, payload))

    def _ask_peer(self, tag: str) -> None:
        if tag in PHONES:
            device = self.service.inbox.devices.get(tag)
            room = max(device.held, key=lambda node: device.held[node][0]).title() if device else AWAY
            if not (changes := self.loudest[tag]) or changes[-1][1] != room:
                changes.append((self.now, room))


def play(home: Home, site: Installation) -> dict[str, float]:
    """Returns the memory in use after the first hour, the second day and at the end."""
    memory_mb = {}
    deaf_until_s = 0.0
    events = [(HOUR, "the first hour"), (2 * DAY, "two days"), (OUTAGE_S[0], "outage"), (OUTAGE_S[1], "back")]
    events = sorted([*events, *((time_s, "restart") for time_s in RESTARTS_S), (np.inf, "")])
    site.start()
    for time_s, topic, reading in home.messages():
        while events[0][0] <= time_s:
            due_s, event = events.pop(0)
            site.run_until(due_s)
            if event == "restart":
                site.service.finish()
                deaf_until_s = due_s + DOWN_S
                site.now = deaf_until_s
                site.start()
            elif event == "outage":
                deaf_until_s = OUTAGE_S[1]
                site.publisher.fall_silent()
            elif event == "back":
                site.connect()
            else:
                memory_mb[event] = resident_mb()
        site.run_until(time_s)
        if time_s >= deaf_until_s:
            intake = site.service.intake
            payload = json.dumps(reading).encode()
            intake.take(
                topic, partial(parse_topic, topic, payload, False, "locbin", intake.decoder), site.now
            )
    return memory_mb | {"the end": resident_mb()}


def resident_mb() -> float:
    status = Path("/proc/self/status")
    return int(status.read_text().partition("VmRSS:")[2].split()[0]) / 1024 if status.exists() else np.nan


def report(name: str, home: Home, told: dict[str, list[tuple[float, str]]]) -> None:
    """A phone is at rest from two minutes after it arrived. Stays that begin in the outage are left out."""
    departures = 0
    changes = 0
    rest_s = 0.0
    right_s = 0.0
    stays = 0
    delays_s = defaultdict(list)
    for phone, said in told.items():
        times_s = [time_s for time_s, _ in said]
        for stay, after in pairwise(home.stays[phone]):
            if after.start_s > home.end_s or OUTAGE_S[0] - SETTLED_S < stay.start_s < OUTAGE_S[1]:
                continue
            first = bisect(times_s, stay.start_s)
            last = bisect(times_s, after.start_s)
            spans = [
                (stay.start_s, said[first - 1][1] if first else AWAY),
                *said[first:last],
                (after.start_s, ""),
            ]
            kind = "leaving" if stay.room == AWAY else "in use" if stay.is_in_use else "idle"
            if spans[0][1] != stay.room:
                delays_s[kind] += [time_s - stay.start_s for time_s, room in spans if room == stay.room][:1]
            if stay.room != AWAY:
                stays = stays + 1
                rest_s = rest_s + after.start_s - stay.start_s
                departures += sum(room == AWAY for _, room in said[first:last])
                changes += sum(time_s > stay.start_s + SETTLED_S for time_s, _ in said[first:last])
                right_s += sum(
                    end - start for (start, room), (end, _) in pairwise(spans) if room == stay.room
                )
    print(f"{name}, over {stays} stays and {rest_s / HOUR:.0f} hours at home")
    print(f"  false departures: {departures}")
    print(f"  room changes at rest: {changes}, or {changes / rest_s * HOUR:.2f} an hour")
    print(f"  in the right room: {right_s / rest_s:.1%} of the time")
    for kind, some_s in sorted(delays_s.items()):
        median, high = np.percentile(some_s or [np.nan], [50, 90])
        print(
            f"  delay, {kind}: {median:.0f} s (median), {high:.0f} s (90%), of {len(some_s)} that were found"
        )


def main(days: float = 7, seed: float = 0) -> None:
    with tempfile.TemporaryDirectory() as folder:
        home = Home(days, int(seed))
        site = Installation(Path(folder))
        begun = time.monotonic()
        memory_mb = play(home, site)
    print(f"{days:g} days, {home.end_s / (time.monotonic() - begun):,.0f} times as fast as real time")
    known = [phone for phone in PHONES if not phone.endswith(":")]
    report("locbin", home, {phone: site.told[site.topics.room_of(phone)] for phone in known})
    report("the loudest node", home, site.loudest)
    print("memory: " + ", ".join(f"{size:.0f} MB after {when}" for when, size in memory_mb.items()))


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
