"""A table of readings, played at its own pace."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from math import isnan
from pathlib import Path
from threading import Event

from locbin._common.feedback import log
from locbin.formats.read_options import ReadOptions
from locbin.formats.tables.reader import Source
from locbin.formats.tables.readings import Readings, open_readings
from locbin.live.devices import is_node
from locbin.live.run import Run
from locbin.runtime.frame import Frame
from locbin.runtime.tracking.clock import FRAME_S, GAP_S

# Nobody wants to sit through the night between two recordings.
PAUSE_S = 2.0


@dataclass(frozen=True)
class Replay:
    table: Source
    speed: float
    read: ReadOptions

    def attach(self, run: Run) -> None:
        if run.engine:
            readings = run.resources.enter_context(open_readings(self.table, run.engine.trained, self.read))
            run.engine.listen_to(readings.present)
            run.jobs.append(partial(self._play, readings, run))

    def _play(self, readings: Readings, run: Run, stop: Event) -> None:
        tag_for = run.intake.devices.tag_for
        frames = (
            frame for frame in readings.frames() if is_node(frame.tag) or tag_for(frame.tag) is not None
        )
        play(frames, self.speed, run.put_frame, stop)
        for note in readings.notes():
            log.warning("%s: %s", readings.table.name, note)
        if not stop.is_set():
            run.diagnostics.note("replay", f"The replay of {Path(readings.table.name).name} has ended.")


def play(frames: Iterable[Frame], speed: float, deliver: Callable[[Frame, Event], None], stop: Event) -> None:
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
        deliver(replace(frame, time_s=time_s), stop)
