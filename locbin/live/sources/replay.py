"""A table of readings, played at its own pace."""

import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from math import isnan
from pathlib import Path
from threading import Event

from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin._common.options import option
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.reader import Source
from locbin.formats.tables.readings import Readings, open_readings
from locbin.live.mailbox import BusyError
from locbin.live.service import Service
from locbin.live.session import Job
from locbin.runtime.frame import Frame
from locbin.runtime.tracking.clock import FRAME_S, GAP_S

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
