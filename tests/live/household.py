"""The flat's nodes, locbin and a broker's retained topics, on a clock that the test winds."""

import json
from functools import cache

from conftest import FIXTURES
from paho.mqtt.client import topic_matches_sub

import locbin
from locbin.formats.decoder import Decoder
from locbin.formats.plans.companion import Patterns
from locbin.formats.wire.topics import Topics
from locbin.live.census import Census
from locbin.live.devices import DeviceChoice
from locbin.live.diagnostics import Diagnostics
from locbin.live.engine import Engine
from locbin.live.inbox import Timers
from locbin.live.intake import Intake
from locbin.live.publisher import Publisher
from locbin.runtime.options import Options

NODES = ("parlour", "galley", "sleep")
LEVELS = {"Parlour": (-58, -74, -84), "Galley": (-75, -58, -75), "Sleep": (-84, -74, -58)}


@cache
def flat():
    return locbin.train(FIXTURES / "flat.csv", plan=FIXTURES / "flat.yaml", cells=2)


def heard_in(room):
    return dict(zip(NODES, LEVELS[room], strict=True))


class Household:
    """`changes` has each retained topic's values in turn, through restarts too."""

    def __init__(self, *devices, model=None):
        self.now = 0.0
        self.retained = {}
        self.changes = {}
        self._model = model or flat()
        self.start(*devices)

    def start(self, *devices, chosen=None):
        trained = self._model._trained
        self.diagnostics = Diagnostics()
        decoder = Decoder.of(trained, locbin.ReadOptions())
        chosen = chosen or DeviceChoice(Patterns(devices))
        timers = Timers(15, 120, chosen.own_away_s)
        self.engine = Engine(trained, Options(track=True), timers, self.diagnostics, self.time, self.time)
        self.intake = Intake(
            decoder,
            Census(chosen, 120, self.time),
            self.engine.hear,
            self.diagnostics,
            trained.settings.rx_adj_added,
            self.engine.sensors,
        )
        rooms = self.engine.site_state.rooms
        self.topics = Topics("locbin", rooms.names, sensors=decoder.names)
        self.publisher = Publisher(
            self._publish, self.topics, rooms, self.intake, self.engine.timers, self.time
        )
        self.engine.on_fix = self.publisher.tell
        self.connect()

    def time(self):
        return self.now

    def connect(self):
        for topic, payload in self.retained.items():
            if any(topic_matches_sub(own, topic) for own in self.topics.retained):
                self.publisher.recall(topic, payload)
        self.publisher.resume()

    def send(self, topic, payload):
        text = payload if isinstance(payload, str) else json.dumps(payload)
        self.intake.take_topic(topic, text.encode(), False, "locbin")

    def hear(self, tag, levels, every=5, times=1, **more):
        for _ in range(times):
            for node, level in levels.items():
                self.send(f"espresense/devices/{tag}/{node}", {"rssi": level, **more})
            self.wait(every)

    def wait(self, seconds):
        for _ in range(2 * seconds):
            self.now += 0.5
            while self.engine.step(0):
                pass
            self.publisher.update()

    def rooms_of(self, tag):
        return self.changes.get(self.topics.room_of(tag), [])

    def _publish(self, topic, payload, retain):
        if retain and self.retained.get(topic, "") != payload:
            self.changes.setdefault(topic, []).append(payload)
            self.retained = {t: p for t, p in (self.retained | {topic: payload}).items() if p}
