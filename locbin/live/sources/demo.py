"""A simulated office: two walkers to locate, or a beacon to survey or to learn with."""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from threading import Event

import numpy as np

from locbin.formats.wire.messages import Message, Report
from locbin.live.collector import Collector
from locbin.live.service import Service
from locbin.live.session import Job
from locbin.live.sources.replay import deliver, play
from locbin.runtime.frame import Frame
from locbin.simulation.scenario import Scenario, Targets
from locbin.simulation.simulator import Simulator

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
