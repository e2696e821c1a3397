"""Learning while locating. Other threads only queue their frames and taps here, so that no fix waits."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from threading import Event, Lock

import numpy as np

from locbin._common.arrays import Floats
from locbin._common.errors import LocbinError, did_you_mean
from locbin._common.feedback import log
from locbin._common.limits import MAX_DEVICES
from locbin._common.recent import Recent
from locbin.formats.model_file import ChangedError, ModelFile
from locbin.formats.output.results import Record
from locbin.formats.wire.messages import Report
from locbin.learning.learner import SURELY_ONE, Learner
from locbin.live.devices import NODE
from locbin.live.diagnostics import Diagnostics
from locbin.live.open_window import OpenWindow
from locbin.live.undo import LastStep
from locbin.model.progress import progress_of
from locbin.model.survey import Survey
from locbin.model.trained import Trained
from locbin.runtime.frame import Fix, Frame
from locbin.runtime.health.faults import OFFSET
from locbin.runtime.options import Options
from locbin.site.sensors import name_key
from locbin.training.rebuild import with_survey

# The first lessons teach most, so the pause between them doubles from the first of these to the second.
FIRST_PAUSE_S = 30.0
LONGEST_PAUSE_S = 3_600.0
# A frame follows each sensor's report, and mostly repeats the levels of the one before.
FRESH_S = 4.0
# What sensors hear of each other makes a frame this often.
LINK_WINDOW_S = 30.0
MOST_WAITING = 20_000
TICK_S = 0.1


class Learning:
    """`on_model` gets each better model. It is also saved to `file`, if there is one.

    `unit` gives the relative unit of the levels that have come, if they have one.
    """

    def __init__(
        self,
        trained: Trained,
        options: Options,
        file: ModelFile | None,
        hold_s: float,
        diagnostics: Diagnostics,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.on_model: Callable[[Trained], None] = lambda trained: None
        self.unit: Callable[[], str] = lambda: trained.settings.unit
        self._trained = trained
        self._file = file
        self._hold_s = hold_s
        self._diagnostics = diagnostics
        self._clock = clock
        self._offset_db = np.where(
            trained.sensors.all_but(options.exclude), trained.sensors.by_row(options.offsets_db), np.nan
        )
        self._learner: Learner | None = None
        self._one_target = options.targets == 1
        self._progress = asdict(progress_of(trained))
        self._saved = 0.0
        self._frames: deque[Frame] = deque(maxlen=MOST_WAITING)
        self._orders: deque[Callable[[], None]] = deque()
        # Per device: its last levels as the model's own transmitter would give them, and when they came.
        self._latest: Recent[str, tuple[Floats, float]] = Recent(MAX_DEVICES)
        self._taken_s: Recent[str, float] = Recent(MAX_DEVICES)
        self._links: dict[str, OpenWindow[str]] = {}
        self._last_tap = LastStep[str]()
        self._before_tap = trained.survey
        self._added = 0
        self._pause_s = FIRST_PAUSE_S
        self._lesson_s = clock() + FIRST_PAUSE_S
        self._links_s = clock() + LINK_WINDOW_S
        self._queues = Lock()
        self._work = Lock()

    def hear(self, fix: Fix, gain_db: float) -> None:
        """A sensor that is at fault teaches nothing, unless its fault is an offset that can be learnt."""
        frame = fix.frame
        is_surely_one = self._one_target or (len(fix.targets) == 1 and fix.count_probability >= SURELY_ONE)
        if not (fix.targets and (frame.tag or is_surely_one)):
            return
        is_usable = fix.listening.copy()
        is_usable[[fault.sensor for fault in fix.faults if fault.kind == OFFSET]] = True
        level_dbm = np.where(is_usable, frame.level_dbm - self._offset_db, np.nan)
        # A tap joins the survey, and is put on its footing.
        as_surveyed_dbm = level_dbm - gain_db - self._trained.drift_db
        as_surveyed_dbm[[fault.sensor for fault in fix.faults]] = np.nan
        with self._queues:
            self._latest[frame.tag] = as_surveyed_dbm, self._clock()
            if not abs(frame.time_s - self._taken_s.get(frame.tag, np.nan)) < FRESH_S:
                self._taken_s[frame.tag] = frame.time_s
                self._frames.append(Frame(frame.label, level_dbm, frame.time_s, frame.tag))

    def hear_link(self, report: Report) -> None:
        names = self._trained.sensors.names
        with self._queues:
            for sensor, level_dbm in report.levels.items():
                if report.tag in names and sensor in names:
                    self._links.setdefault(report.tag, OpenWindow()).add(sensor, level_dbm)

    def tap(self, cell: str, tag: str) -> None:
        """This device is on this cell's dot."""
        cells = self._trained.cells
        number = next((i for i, name in enumerate(cells.names) if name_key(name) == name_key(cell)), None)
        if number is None:
            raise LocbinError(f'The map has no cell "{cell}". {did_you_mean(cell, cells.names)}')
        with self._queues:
            level_dbm, heard_s = self._latest.get(tag, (np.empty(0), -np.inf))
            if self._clock() - heard_s > self._hold_s:
                raise LocbinError(
                    f'"{tag}" has not been heard just now. Wake it, wait a moment and tap again.'
                )
            place = cells.places[number : number + 1]
            name = cells.names[number]
            row = Survey(
                self._trained.sensors.names, level_dbm[None], place, np.array([name]), np.array([np.nan])
            )
            self._orders.append(partial(self._add, row))
            self._last_tap.remember(name, name)

    def undo(self, undo_id: str | None = None) -> str:
        """Take back the last tap, and return its cell."""
        with self._queues:
            cell = self._last_tap.named(undo_id)
            self._orders.append(lambda: self._resurvey(self._before_tap))
            self._last_tap.forget()
        return cell

    def state(self) -> Record:
        return self._progress | {
            "samples": len(self._trained.survey),
            **self._last_tap.state(),
            "saved": self._saved or None,
        }

    def run(self, stop: Event) -> None:
        while not stop.wait(TICK_S):
            self.step()

    def step(self, is_last: bool = False) -> None:
        """Trouble here is shown, and locating goes on with the model as it is."""
        with self._work:
            try:
                self._feed(is_last)
                while self._orders:
                    self._orders.popleft()()
                if self._added and self._learner and (is_last or self._clock() >= self._lesson_s):
                    self._added = 0
                    self._pause_s = min(2 * self._pause_s, LONGEST_PAUSE_S)
                    self._lesson_s = self._clock() + self._pause_s
                    self._adopt(self._learner.learn().in_unit(self.unit()))
            except Exception as error:
                log.debug("Learning failed.", exc_info=True)
                self._diagnostics.alarm("learning", f"The latest learning is lost. {error}")

    def _feed(self, is_last: bool) -> None:
        self._learner = self._learner or Learner(self._trained, one_target=True)
        if is_last or self._clock() >= self._links_s:
            with self._queues:
                links = self._links
                self._links = {}
                self._links_s = self._clock() + LINK_WINDOW_S
            for sender, heard in links.items():
                levels = heard.levels_dbm()
                level_dbm = np.array([levels.get(name, np.nan) for name in self._trained.sensors.names])
                self._frames.append(Frame("", level_dbm - self._offset_db, tag=NODE + sender))
        for _ in range(len(self._frames)):
            self._learner.add(self._frames.popleft())
            self._added += 1

    def _add(self, row: Survey) -> None:
        self._before_tap = self._trained.survey
        self._resurvey(Survey.joined([self._before_tap, row]))

    def _resurvey(self, survey: Survey) -> None:
        trained = with_survey(self._trained, survey)
        if trained.cells.names != self._trained.cells.names:
            raise LocbinError("A tap would change this model's cells. Use `locbin train --update`.")
        if self._learner:
            self._learner.rebase(trained)
        self._adopt(trained)

    def _adopt(self, trained: Trained) -> None:
        self.on_model(trained)
        try:
            self._save(trained)
        finally:
            self._trained = trained
            self._progress = asdict(progress_of(trained))
        self._diagnostics.alarm("learning", None)

    def _save(self, trained: Trained) -> None:
        if self._file is None:
            return
        try:
            self._file.save(trained)
        except ChangedError as error:
            self._file = error.kept
            self._diagnostics.alarm("model", f"{error} Until then, all that is learnt goes to the second.")
        self._saved = time.time()
