"""The flat's nodes, locbin and a broker's retained topics, on a clock that the test winds."""

import json
from concurrent.futures import Executor
from datetime import UTC
from functools import cache, partial
from math import inf
from pathlib import Path

from conftest import FIXTURES
from paho.mqtt.client import topic_matches_sub

import locbin
from locbin._api.live_site import LESSONS, Builder, SiteFiles
from locbin.formats.plans.companion import Patterns
from locbin.formats.wire.gateways import parse_gateway
from locbin.formats.wire.messages import parse_rows, parse_topic
from locbin.formats.wire.topics import Topics
from locbin.history.database import History
from locbin.history.past import Calendar
from locbin.live.census import Census
from locbin.live.clock import Clock
from locbin.live.devices import DeviceChoice
from locbin.live.inbox import Timers
from locbin.live.lessons import Lessons
from locbin.runtime.options import Options

NODES = ("parlour", "galley", "sleep")
LEVELS = {"Parlour": (-58, -74, -84), "Galley": (-75, -58, -75), "Sleep": (-84, -74, -58)}
START_S = 1_800_000_000


@cache
def flat():
    return locbin.train(FIXTURES / "flat.csv", plan=FIXTURES / "flat.yaml", cells=2)


def heard_in(room):
    return dict(zip(NODES, LEVELS[room], strict=True))


class Worker(Executor):
    """Slow work waits until the test has it done."""

    def __init__(self):
        self.jobs = []

    def submit(self, job, *arguments):
        self.jobs.append((job, arguments))

    def shutdown(self):
        while self.jobs:
            job, arguments = self.jobs.pop(0)
            job(*arguments)


class Household:
    """`changes` has each retained topic's values in turn, through restarts too. `frames` has those located.

    With a `plan` of "", it has neither a plan nor a model.
    """

    def __init__(self, *devices, model=None, plan=None, log=None, learns=False, history=None):
        self.now = 0.0
        self.start_s = START_S
        self.retained = {}
        self.changes = {}
        self.frames = []
        self.events = []
        self._history = history
        self.model = model or (flat() if plan is None else "model.locbin" if learns else None)
        self._plan = plan or None
        self._log = log
        self._learns = learns
        self.lessons = None
        self.start(*devices)

    def start(self, *devices, chosen=None):
        if self.lessons:
            self.lessons.close()
        clock = Clock(lambda: self.now, lambda: self.start_s + self.now)
        chosen = chosen or DeviceChoice(Patterns(devices))
        files = SiteFiles(self.model, self._plan, (), None, None, locbin.ReadOptions())
        self.lessons = Lessons(Path(LESSONS))
        kept_at = self.model if self._learns else None
        builder = Builder(files, self.lessons, Options(track=True), self._learns, kept_at)
        timers = Timers(15, 120, chosen.own_away_s)
        self.service = builder.service(Census(chosen, 120, clock), timers, clock, self._log)
        self.topics = Topics("locbin")
        self.service.publish_by(self._publish, self.topics, Path())
        self.service.chronicle.calendar = Calendar(UTC)
        if self._history:
            self.service.keep_history(History(self._history))
        self.service.start()
        self.publisher = self.service.publisher
        self.diagnostics = self.service.diagnostics
        self.connect()

    @property
    def engine(self):
        return self.service.site.engine

    def counts(self):
        return self.service.state()["input"]["counts"]

    def present(self):
        return sorted(entry.fix.frame.tag for entry in self.engine.site_state.entries())

    def connect(self):
        for topic, payload in self.retained.items():
            if any(topic_matches_sub(own, topic) for own in self.topics.retained):
                self.publisher.hear(topic, payload, retained=True)
        self.publisher.resume()

    def send(self, topic, payload, retained=False):
        text = payload if isinstance(payload, str) else json.dumps(payload)
        parse = partial(parse_topic, topic, text.encode(), retained, "locbin", self.service.intake.decoder)
        self.service.take_from_broker(topic, parse, self.now)

    def hear(self, tag, levels, every=5, times=1, **more):
        for _ in range(times):
            for node, level in levels.items():
                self.send(f"espresense/devices/{tag}/{node}", {"rssi": level, **more})
            self.wait(every)

    def post(self, rows):
        """As by HTTP. Returns the remarks."""
        intake = self.service.intake
        return intake.take("/", lambda: parse_rows(json.dumps(rows).encode(), intake.decoder), self.now)

    def upload(self, message):
        """As a gateway does by HTTP. Returns the remarks."""
        body = message.encode() if isinstance(message, str) else json.dumps(message).encode()
        intake = self.service.intake
        return intake.take("/", partial(parse_gateway, body, intake.decoder), self.now)

    def stays(self, *targets):
        """Each one's room, and its beginning, end and known seconds by the household's clock."""
        past = History(self._history).read(targets, (-inf, inf))
        return [
            (
                stay[0].room,
                round(stay[0].from_s - START_S),
                round(stay[-1].to_s - START_S),
                round(row["seconds"]),
            )
            for stay, row in zip(past.stays, past.stay_rows(Calendar(UTC)), strict=True)
        ]

    def wait(self, seconds):
        for _ in range(int(2 * seconds)):
            self.now += 0.5
            while self.service.step():
                pass

    def rooms_of(self, tag):
        return self.changes.get(self.topics.room_of(tag), [])

    def _publish(self, topic, payload, retain):
        if topic == self.topics.events:
            self.events.append(json.loads(payload))
        elif not retain:
            tag = json.loads(payload)["target"] or ""
            self.frames += [
                each.fix.frame for each in self.engine.site_state.entries() if each.fix.frame.tag == tag
            ]
        elif self.retained.get(topic, "") != payload:
            self.changes.setdefault(topic, []).append(payload)
            self.retained = {t: p for t, p in (self.retained | {topic: payload}).items() if p}
