"""Wiring inputs, the engine or the recorder, and outputs into a session."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from threading import Event

from locbin._errors import LocbinError
from locbin._feedback import log
from locbin.formats.decoder import Decoder
from locbin.formats.files import FilePath
from locbin.formats.levels import cleaner_for
from locbin.formats.output.live_files import SurveyLog, readings_log
from locbin.formats.output.results import Record
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables import survey
from locbin.formats.tables.reader import Source
from locbin.formats.tables.readings import Readings, open_readings
from locbin.formats.wire.topics import Topics
from locbin.live import feeds
from locbin.live.broker import Account, Broker
from locbin.live.devices import Devices, is_node
from locbin.live.diagnostics import Diagnostics
from locbin.live.engine import Engine
from locbin.live.inbox import Timers
from locbin.live.intake import Intake
from locbin.live.learning import Learning
from locbin.live.publisher import Publisher
from locbin.live.recorder import Recorder
from locbin.live.routes import application
from locbin.live.server import Server
from locbin.live.session import Job, Session
from locbin.maps.extent import Extent
from locbin.maps.page import page_of
from locbin.model.trained import Trained
from locbin.runtime.frame import Frame
from locbin.runtime.options import Options
from locbin.simulation.scenario import Scenario

DEMO_WINDOW_S = 1.0


@dataclass(frozen=True)
class Network:
    host: str
    port: int
    cert: FilePath | None
    key: FilePath | None
    account: Account | None
    topic: str
    discovery: str


class Assembly:
    """Whatever is opened goes into `resources`, which the session takes over once it has started."""

    def __init__(self, network: Network, devices: Devices, read: ReadOptions, resources: ExitStack) -> None:
        self._network, self._devices, self._read, self._resources = network, devices, read, resources
        self._server = Server(network.host, network.port, network.cert, network.key)
        resources.callback(self._server.close)
        self.diagnostics = Diagnostics()
        self._jobs: list[Job] = []

    def locating(
        self,
        trained: Trained,
        options: Options,
        timers: Timers,
        log_path: FilePath | None,
        replay: Source | None,
        demo: Scenario | None,
        speed: float,
        learning: Learning | None,
    ) -> Session:
        engine = Engine(trained, options, timers, self.diagnostics)
        decoder, rx_adj_added = Decoder.of(trained, self._read), trained.settings.rx_adj_added
        intake = Intake(decoder, self._devices, engine.hear, self.diagnostics, rx_adj_added)
        self._jobs.append(partial(engine.run, intake))
        deliver = partial(engine.replay, decoder)
        if learning:
            learning.on_model, engine.on_lesson = engine.use, learning.hear
            intake.on_link = engine.on_link = learning.hear_link
            self._jobs.append(learning.run)
            self._resources.callback(learning.step, is_last=True)
        if demo:
            self.diagnostics.note("demo", "These readings are simulated: the summed levels of two walkers.")
            self._jobs.append(partial(feeds.replay, feeds.endless_walk(demo), speed, deliver))
        if replay is not None:
            readings = self._resources.enter_context(open_readings(replay, trained, self._read))
            engine.listen_to(readings.present)
            self._jobs.append(partial(self._replay, readings, speed, deliver))
        topics = Topics(self._network.topic, engine.site_state.rooms.names, self._network.discovery)
        if broker := self._broker(topics, intake):
            publisher = Publisher(broker.publish, topics, engine.site_state.rooms, intake, timers.away_s)
            broker.publisher, engine.on_fix = publisher, publisher.tell
            self._jobs.append(publisher.run)
            self._resources.enter_context(broker.connected())
        if log_path is not None:
            engine.on_frame = partial(self._log, readings_log(Path(log_path), decoder))
        page = page_of(Extent.of(trained), engine.site_state.rooms.names)
        return self._started(page, engine.site_state.snapshot, intake, learning)

    def recording(
        self, site: Extent, trained: Trained | None, path: FilePath, demo: Scenario | None
    ) -> Session:
        window_s = self._read.window or (DEMO_WINDOW_S if demo else survey.WINDOW_S)
        file = SurveyLog(Path(path), site.cells, trained is None or trained.settings.rx_adj_added)
        recorder = Recorder(file, site.sensors.names, window_s, self.diagnostics)
        decoder = Decoder(site.sensors, cleaner_for(self._read, trained))
        intake = Intake(decoder, self._devices, recorder.hear, self.diagnostics, file.rx_adj_added)
        self._jobs.append(recorder.run)
        if demo:
            self._jobs.append(partial(feeds.carry_beacon, demo, recorder, intake))
        if broker := self._broker(Topics(self._network.topic, ()), intake):
            self._resources.enter_context(broker.connected())
        return self._started(page_of(site, []), recorder.state, intake, recorder)

    def _broker(self, topics: Topics, intake: Intake) -> Broker | None:
        return None if self._network.account is None else Broker(self._network.account, topics, intake)

    def _started(
        self, page: bytes, shown: Callable[[], Record], intake: Intake, teacher: Recorder | Learning | None
    ) -> Session:
        started = time.time()

        def state() -> Record:
            now = shown() | ({"learning": teacher.state()} if isinstance(teacher, Learning) else {})
            faults = now["faults"] | {name: "is offline" for name, up in intake.presence.items() if not up}
            return now | {"faults": faults, "input": self.diagnostics.record(), "started": started}

        self._jobs.append(self._server.runner(application(page, state, intake, teacher, self._server.token)))
        return Session(self._server.url, state, self._jobs, self._resources.pop_all())

    def _replay(
        self, readings: Readings, speed: float, deliver: Callable[[Frame, Event], None], stop: Event
    ) -> None:
        frames = (f for f in readings.frames() if is_node(f.tag) or self._devices.tag_for(f.tag) is not None)
        feeds.replay(frames, speed, deliver, stop)
        for note in readings.notes():
            log.warning("%s: %s", readings.table.name, note)
        if not stop.is_set():
            self.diagnostics.note("replay", f"The replay of {Path(readings.table.name).name} has ended.")

    def _log(self, write: Callable[[Frame], None], frame: Frame) -> None:
        """A full disk does not stop the locating."""
        try:
            write(frame)
        except LocbinError as error:
            self.diagnostics.alarm("log", f"Nothing is being logged. {error}")
        else:
            self.diagnostics.alarm("log", None)
