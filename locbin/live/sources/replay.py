"""Readings that are played at their own pace: those of a table, or of a simulated office."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, cycle
from math import isnan
from pathlib import Path
from threading import Event

import numpy as np

from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin._common.options import option
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.reader import Source
from locbin.formats.tables.readings import Readings, open_readings
from locbin.formats.wire.messages import Message, Report
from locbin.live.collector import Collector
from locbin.live.mailbox import BusyError
from locbin.live.service import Service
from locbin.live.session import Job
from locbin.runtime.frame import Frame
from locbin.runtime.tracking.clock import FRAME_S, GAP_S
from locbin.simulation.scenario import Scenario, Targets
from locbin.simulation.simulator import Simulator

# Nobody wants to sit through the night between two recordings.
PAUSE_S = 2.0


@dataclass(frozen=True)
class Replay:
    table: Source
    speed: float
    read: ReadOptions

    def start(self, service: Service, resources: ExitStack) -> Job:
        engine = service.site.engine
        if engine is None:
            raise LocbinError(f"{option('replay')} needs a plan that has its sensors. Set that up first.")
        readings = resources.enter_context(open_readings(self.table, engine.trained, self.read))
        engine.absent = frozenset(compress(engine.names, ~readings.present))
        return partial(self._play, readings, partial(deliver, service, engine.names), service)

    def _play(self, readings: Readings, put: Callable[[Frame], None], service: Service, stop: Event) -> None:
        play(readings.frames(), self.speed, put, stop)
        for note in readings.notes():
            log.warning("%s: %s", readings.table.name, note)
        if not stop.is_set():
            ended = f"The replay of {Path(readings.table.name).name} has ended."
            service.mailbox.post(partial(service.diagnostics.note, "replay", ended))


def deliver(service: Service, sensors: tuple[str, ...], frame: Frame) -> None:
    """Return once the frame is answered."""
    levels = dict(zip(sensors, frame.level_dbm.tolist(), strict=True))
    with suppress(BusyError):
        service.mailbox.ask(partial(service.replay, frame.tag, levels, frame.time_s, frame.label))


def play(frames: Iterable[Frame], speed: float, put: Callable[[Frame], None], stop: Event) -> None:
    due = time.monotonic()
    last_s = None
    for frame in frames:
        time_s = frame.time_s
        if isnan(time_s):
            time_s = 0.0 if last_s is None else last_s + FRAME_S
        step_s = 0.0 if last_s is None else time_s - last_s
        # Devices' frames may be a little out of order, and the clock does not go back for them.
        if not -GAP_S <= step_s < 0:
            due += (PAUSE_S if abs(step_s) > GAP_S else step_s) / speed
            last_s = time_s
        if stop.wait(due - time.monotonic()):
            return
        put(replace(frame, time_s=time_s))


# A simulated office: two walkers to locate, or a beacon to survey or to learn with.

BEACON = "beacon"
WALKERS = Targets(count=[2], mode="walk", frames=600, speed_m_s=0.8)
PACKETS_PER_S = 4
SURVEY_WINDOW_S = 1.0


@dataclass(frozen=True)
class Demo:
    scenario: Scenario
    speed: float

    def start(self, service: Service, resources: ExitStack) -> Job:
        if service.collector:
            return partial(self._carry_beacon, service, service.collector)
        service.diagnostics.note("demo", "These readings are simulated: the summed levels of two walkers.")
        put = partial(deliver, service, service.sensors.names)
        return partial(play, self._endless_walk(), self.speed, put)

    def _endless_walk(self) -> Iterator[Frame]:
        """The walkers retrace their steps when the simulation runs out."""
        level_dbm = Simulator(replace(self.scenario, targets=WALKERS)).recording().level_dbm
        start_s = time.time()
        steps = enumerate(cycle([*level_dbm, *level_dbm[::-1]]))
        return (Frame("", levels, start_s + step * WALKERS.frame_s) for step, levels in steps)

    def _carry_beacon(self, service: Service, collector: Collector, stop: Event) -> None:
        """It is wherever the survey is being taken."""
        simulator = Simulator(self.scenario)
        rng = np.random.default_rng(self.scenario.seed)
        radio = simulator.radio
        cells = simulator.cells
        mean_dbm = dict(zip(cells.names, radio.surveyed_dbm(cells.places).T, strict=True))
        cell = cells.names[0]
        while not stop.wait(1 / PACKETS_PER_S):
            cell = collector.cell_of(BEACON) or cell
            level_dbm = radio.reported_dbm(radio.faded_mw(mean_dbm[cell], rng), rng)
            levels = dict(zip(self.scenario.sensors.names, level_dbm.tolist(), strict=True))
            parse = partial(list[Message], [Report(BEACON, levels, whole=True)])
            service.mailbox.offer(partial(service.intake.take, "the demo", parse, service.clock()))
