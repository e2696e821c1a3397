"""Input that needs no network: a file at its own pace, and a simulated site."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import cycle
from math import isnan
from threading import Event

import numpy as np

from locbin.formats.wire.messages import Report
from locbin.live.intake import Intake
from locbin.live.recorder import Recorder
from locbin.runtime.frame import Frame
from locbin.runtime.tracking.clock import FRAME_S, GAP_S
from locbin.simulation.scenario import Scenario, Targets
from locbin.simulation.simulator import Simulator

# Nobody wants to sit through the night between two recordings.
PAUSE_S = 2.0
WALKERS = Targets(count=[2], mode="walk", frames=600, speed_m_s=0.8)
PACKETS_PER_S = 4


def replay(
    frames: Iterable[Frame], speed: float, deliver: Callable[[Frame, Event], None], stop: Event
) -> None:
    due, last_s = time.monotonic(), None
    for frame in frames:
        time_s = frame.time_s if not isnan(frame.time_s) else 0.0 if last_s is None else last_s + FRAME_S
        step_s = 0.0 if last_s is None else time_s - last_s
        # Devices' frames may be a little out of order, and the clock does not go back for them.
        if not -GAP_S <= step_s < 0:
            due, last_s = due + (PAUSE_S if abs(step_s) > GAP_S else step_s) / speed, time_s
        if stop.wait(due - time.monotonic()):
            return
        deliver(replace(frame, time_s=time_s), stop)


def endless_walk(scenario: Scenario) -> Iterator[Frame]:
    """The summed levels of two walkers, who retrace their steps when the simulation runs out."""
    level_dbm, start_s = Simulator(replace(scenario, targets=WALKERS)).recording().level_dbm, time.time()
    steps = enumerate(cycle([*level_dbm, *level_dbm[::-1]]))
    return (Frame("", levels, start_s + step * WALKERS.frame_s) for step, levels in steps)


def carry_beacon(scenario: Scenario, recorder: Recorder, intake: Intake, stop: Event) -> None:
    """A simulated beacon, which is wherever the survey is being taken."""
    simulator, rng = Simulator(scenario), np.random.default_rng(scenario.seed)
    radio, cells = simulator.radio, simulator.cells
    mean_dbm = dict(zip(cells.names, radio.surveyed_dbm(cells.places).T, strict=True))
    cell = cells.names[0]
    while not stop.wait(1 / PACKETS_PER_S):
        cell = recorder.cell or cell
        level_dbm = radio.reported_dbm(radio.faded_mw(mean_dbm[cell], rng), rng)
        levels = dict(zip(scenario.sensors.names, level_dbm.tolist(), strict=True))
        intake.take("the demo", partial(list, [Report("beacon", levels, whole=True)]))
