"""Locating and tracking each frame as it falls due."""

import time
from collections.abc import Callable
from math import isnan
from threading import Event

import numpy as np

from locbin._arrays import Bools
from locbin._errors import some_of
from locbin.formats.messages import Report
from locbin.formats.results import ResultLayout
from locbin.live.inbox import Inbox
from locbin.live.intake import Intake, Tally
from locbin.maps.board import Board, Entry
from locbin.runtime.frame import Frame
from locbin.runtime.options import Options
from locbin.runtime.pipeline import Watch
from locbin.runtime.tracking.tracker import Tracker
from locbin.training.dictionary import Trained

# How soon a departure, or the order to stop, is noticed.
PATIENCE_S = 0.1


class Engine:
    """`on_frame` gets each frame as it was heard; `on_fix` its fix, and how many reports it holds."""

    def __init__(self, trained: Trained, options: Options, hold_s: float, tally: Tally) -> None:
        self.board = Board(ResultLayout(trained, True, True, True, options.gain))
        self.inbox = Inbox(len(trained.sensors), hold_s, tally)
        self.on_frame: Callable[[Frame], None] = lambda frame: None
        self.on_fix: Callable[[Entry, int], None] = lambda entry, reports: None
        self._names, self._tally = trained.sensors.names, tally
        self._rows = {name: row for row, name in enumerate(self._names)}
        self._watch = Watch(trained, options)
        self._tracker = Tracker(self._watch.locator, tagged=True)
        self._wanted = self._watch.locator.listening
        # The searches are compiled or loaded now, and not while readings wait.
        for tag in ("tag", "") if not self._watch.locator.is_sparse else ("tag",):
            self._watch.locator.locate(Frame("", trained.survey.level_dbm[0].astype(float) + 3, tag=tag))

    def listen_to(self, present: Bools) -> None:
        self._wanted = self._wanted & present
        self._watch.listen_to(self._wanted)

    def hear(self, report: Report) -> None:
        levels = {self._rows[name]: level for name, level in report.levels.items() if name in self._rows}
        if len(levels) < len(report.levels):
            strangers = some_of(name for name in report.levels if name not in self._rows)
            self._tally.count("of_unknown_sensors", len(report.levels) - len(levels))
            self._tally.note(
                "sensor", f"Ignored, as not in the model: {strangers} (--sensors can list aliases)."
            )
        if levels or not report.levels:
            self.inbox.put(report.tag, levels, report.whole, time.time())

    def replay(self, frame: Frame) -> None:
        levels = {row: level for row, level in enumerate(frame.level_dbm.tolist()) if not isnan(level)}
        self._tally.count("messages")
        self.inbox.put(frame.tag, levels, True, frame.time_s)

    def run(self, intake: Intake, stop: Event) -> None:
        offline: frozenset[str] = frozenset()
        while not stop.is_set():
            if not (taken := self.inbox.take(PATIENCE_S)):
                continue
            if offline != (offline := intake.offline.intersection(self._names)):
                # The silence of a node that is down says nothing about where a target is.
                self._watch.listen_to(self._wanted & ~np.isin(self._names, list(offline)))
            frame, reports = taken
            self.on_frame(frame)
            entry = self.board.add(self._tracker.follow(self._watch.locate(frame)))
            if not reports:
                self._tracker.forget(frame.tag)
            self.on_fix(entry, reports)
            self._tally.count("fixes")
