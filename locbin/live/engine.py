"""Locating and tracking each frame as it falls due."""

import time
from collections import deque
from collections.abc import Callable
from itertools import compress
from threading import Event

import numpy as np

from locbin._common.arrays import Bools, to_dbm
from locbin._common.errors import some_of
from locbin._common.feedback import log
from locbin._common.options import option
from locbin.formats.decoder import Decoder
from locbin.formats.output.results import ResultLayout
from locbin.formats.phone_ids import shortened
from locbin.formats.site_state import Entry, SiteState
from locbin.formats.wire.messages import Report
from locbin.live.devices import is_node, sender_of
from locbin.live.diagnostics import Diagnostics
from locbin.live.inbox import Inbox, Timers
from locbin.live.sensor_status import OFFLINE, SensorStatus
from locbin.model.expect_line import expectation
from locbin.model.trained import Trained
from locbin.runtime.frame import Fix, Frame
from locbin.runtime.health.findings import Findings
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Pipeline

# How soon a departure, or the order to stop, is noticed.
PATIENCE_S = 0.1


class Engine:
    """Those `on_frame` get each frame as it was heard; `on_fix` its fix, and how many reports it holds.

    `on_lesson` gets the fix and the device's gain, and `on_link` what sensors hear of each other in a replay.
    """

    def __init__(
        self,
        trained: Trained,
        options: Options,
        timers: Timers,
        diagnostics: Diagnostics,
        clock: Callable[[], float] = time.monotonic,
        calendar: Callable[[], float] = time.time,
    ) -> None:
        self.trained = trained
        self.timers = timers
        self.expectation = expectation(trained)[0][1]
        self.site_state = SiteState(ResultLayout(trained, True, True, True, options.gain))
        self.sensors = SensorStatus(trained.sensors.names, clock)
        self.inbox = Inbox(self.sensors, timers, diagnostics, clock)
        self._calendar = calendar
        self._presence: dict[str, bool] | None = None
        self.on_frame: list[Callable[[Frame], None]] = []
        self.on_fix: Callable[[Entry, int], None] = lambda entry, reports: None
        self.on_lesson: Callable[[Fix, float], None] | None = None
        self.on_link: Callable[[Report], None] = lambda report: None
        self._models: deque[Trained] = deque(maxlen=1)
        self._names = trained.sensors.names
        self._diagnostics = diagnostics
        self._rows = {name: row for row, name in enumerate(self._names)}
        self._pipeline = Pipeline(trained, options)
        self._faults = Findings(self._names)
        self._present = np.ones(len(self._names), dtype=bool)
        level_dbm = to_dbm(trained.columns[-1].power_mw[:, :2].sum(axis=1))
        tags = ["tag", "tag"] if trained.is_sparse else ["tag", "tag", ""]
        self._pipeline.warm_up(Frame("", level_dbm, tag=tag) for tag in tags)

    def listen_to(self, present: Bools) -> None:
        self._present = present
        self._pipeline.listen_to(present)

    def use(self, trained: Trained) -> None:
        """From any thread: go on with this model, which has the same sensors and cells."""
        self._models.append(trained)
        self.expectation = expectation(trained)[0][1]

    def hear(self, report: Report) -> str | None:
        levels = {self._rows[name]: level for name, level in report.levels.items() if name in self._rows}
        if levels or not report.levels:
            self.inbox.put(report.tag, levels, report.whole, self._calendar())
        if len(levels) == len(report.levels):
            return None
        strangers = [name for name in report.levels if name not in self._rows]
        self._diagnostics.count("of_unknown_sensors", len(strangers))
        return self._diagnostics.note(
            "sensor",
            f"Ignored, as not in the model: {some_of(strangers)} ({option('sensors')} can list aliases).",
        )

    def replay(self, decoder: Decoder, frame: Frame, stop: Event) -> None:
        self._diagnostics.count("messages")
        if is_node(frame.tag):
            self._diagnostics.count("between_sensors")
            levels = dict(zip(self._names, frame.level_dbm.tolist(), strict=True))
            self.on_link(Report(sender_of(frame.tag, decoder) or "", levels, whole=True))
        else:
            self.inbox.put_frame(frame, stop)

    def run(self, stop: Event) -> None:
        while not stop.is_set():
            self.step(PATIENCE_S)

    def step(self, patience_s: float) -> bool:
        """Answer the next frame, if one falls due in that time."""
        taken = self.inbox.take(patience_s)
        if self._models:  # After the wait, since a model may have come during it.
            self._pipeline.use(self._models.pop())
        if taken:
            if self._presence is not self.sensors.presence:
                self._presence = self.sensors.presence
                self._heed(self._presence)
            self._answer(*taken)
        return taken is not None

    def _heed(self, presence: dict[str, bool]) -> None:
        """The silence of a node that is down says nothing about where a target is."""
        online, up = (
            np.array([presence.get(name, unless) for name in self._names]) for unless in (False, True)
        )
        self._pipeline.listen_to(self._present & up, online)

    def _answer(self, frame: Frame, reports: int) -> None:
        heard_by = list(compress(self._names, np.isfinite(frame.level_dbm)))
        if frame.tag and heard_by and all(self.sensors.of(name) == OFFLINE for name in heard_by):
            return  # They went down while it waited, and its fix would read as a departure.
        for take in self.on_frame:
            take(frame)
        outside = self._pipeline.reception.outside
        fix = self._pipeline.locate(frame)
        is_outside = self._pipeline.reception.outside > outside
        if is_outside:
            self._diagnostics.count("taken_to_be_outside")
            example = shortened(frame.tag)
            self._diagnostics.note(
                "outside", f'Devices that few sensors hear, such as "{example}", are taken to be outside.'
            )
        for finding in self._faults.add(fix):
            log.warning("%s", finding)
        entry = self.site_state.add(fix, frame if is_outside else None)
        if not reports:
            self._pipeline.forget(frame.tag)
        self.on_fix(entry, reports)
        if self.on_lesson:
            self.on_lesson(fix, fix.frame.gain_db + (self._pipeline.options.gain_db or 0))
        self._diagnostics.count("fixes")
