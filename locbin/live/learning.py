"""Learning while locating. The loop gathers frames and taps, and the worker learns, so that no fix waits."""

import ctypes
import gc
import platform
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import asdict
from functools import partial
from math import inf, nan

import numpy as np
from cachetools import FIFOCache

from locbin._common.errors import LocbinError, did_you_mean
from locbin._common.limits import MAX_DEVICES
from locbin.formats.model_file import ChangedError, ModelFile
from locbin.formats.output.results import Record
from locbin.formats.wire.messages import Report
from locbin.learning.learner import SURELY_ONE, Learner
from locbin.live.clock import Clock
from locbin.live.devices import NODE
from locbin.live.diagnostics import Diagnostics
from locbin.live.engine import Engine
from locbin.live.mailbox import BusyError, Mailbox
from locbin.model.progress import progress_of
from locbin.model.survey import Survey
from locbin.model.trained import Trained
from locbin.runtime.frame import Fix, Frame
from locbin.runtime.health.faults import OFFSET
from locbin.site.sensors import name_key
from locbin.training.rebuild import with_survey

# The first lessons teach most, so the pause between them doubles from the first of these to the second.
FIRST_PAUSE_S = 30.0
LONGEST_PAUSE_S = 3_600.0
# A frame follows each sensor's report, and mostly repeats the levels of the one before.
FRESH_S = 4.0
# This often, frames go to the learner, and a save that failed is tried again.
ROUND_S = 10.0
MOST_WAITING = 20_000


class Pupil:
    """The worker's side: the model, its learner and its `file`, if it has one."""

    def __init__(self, trained: Trained, file: ModelFile | None) -> None:
        self.trained = trained
        self.moved_to = ""
        self._file = file
        self._saved = trained
        self._before_tap = trained.survey
        self._learner = Learner(trained, one_target=True)
        self._has_news = False

    def study(self, frames: list[Frame], is_due: bool, unit: str) -> None:
        for frame in frames:
            self._learner.add(frame)
        self._has_news |= bool(frames)
        if is_due and self._has_news:
            self._has_news = False
            self.trained = self._learner.learn().in_unit(unit)

    def tap(self, row: Survey | None) -> None:
        """Add this row to the survey, or with None take the last back."""
        survey = self._before_tap if row is None else Survey.joined([self.trained.survey, row])
        self._before_tap = self.trained.survey
        trained = with_survey(self.trained, survey)
        if trained.cells.names != self.trained.cells.names:
            raise LocbinError("A tap would change this model's cells. Use `locbin train --update`.")
        self._learner.rebase(trained)
        self.trained = trained

    def save(self) -> None:
        if self._file and self._saved is not self.trained:
            try:
                self._file.save(self.trained)
            except ChangedError as error:
                self._file = error.kept
                self.moved_to = f"{error} Until then, all that is learnt is saved under the new name."
            self._saved = self.trained


class Learning:
    """The loop's side, which is also the store of taps. While it `is_paused`, the worker is given nothing."""

    def __init__(self, mailbox: Mailbox, diagnostics: Diagnostics, clock: Clock) -> None:
        self.windows = Counter[str]()
        self.is_paused = True
        self.unit = ""
        self._mailbox = mailbox
        self._diagnostics = diagnostics
        self._clock = clock
        self._frames: deque[Frame] = deque(maxlen=MOST_WAITING)
        self._taken_s: FIFOCache[str, float] = FIFOCache(MAX_DEVICES)
        self._jobs = 0
        self._tapped: Pupil | None = None
        self._state: Record = {"saved": None}
        self._round_s = clock() + ROUND_S
        self._pause_s = FIRST_PAUSE_S
        self._lesson_s = clock() + FIRST_PAUSE_S

    def use(self, engine: Engine, pupil: Pupil) -> None:
        self.is_paused = False
        self.pupil = pupil
        self._engine = engine
        self._frames.clear()
        options = engine.pipeline.options
        sensors = engine.trained.sensors
        self._offset_db = np.where(sensors.all_but(options.exclude), sensors.by_row(options.offsets_db), nan)
        self._state |= _progress(engine.trained)

    def hear(self, fix: Fix) -> dict[str, float]:
        """Return a single target's levels on the survey's footing, which is how a tap would take them.

        A sensor that is at fault teaches nothing, unless its fault is an offset that can be learnt.
        """
        frame = fix.frame
        options = self._engine.pipeline.options
        is_surely_one = options.targets == 1 or (
            len(fix.targets) == 1 and fix.count_probability >= SURELY_ONE
        )
        if not (fix.targets and (frame.tag or is_surely_one)):
            return {}
        is_usable = fix.listening.copy()
        is_usable[[fault.sensor for fault in fix.faults if fault.kind == OFFSET]] = True
        level_dbm = np.where(is_usable, frame.level_dbm - self._offset_db, nan)
        if abs(frame.time_s - self._taken_s.get(frame.tag, -inf)) >= FRESH_S:
            self._taken_s[frame.tag] = frame.time_s
            self._frames.append(Frame(frame.label, level_dbm, frame.time_s, frame.tag))
        as_surveyed_dbm = level_dbm - frame.gain_db - (options.gain_db or 0) - self._engine.trained.drift_db
        as_surveyed_dbm[[fault.sensor for fault in fix.faults]] = nan
        return dict(zip(self._engine.names, as_surveyed_dbm.tolist(), strict=True))

    def hear_link(self, report: Report) -> None:
        if not self.is_paused and report.tag in self._engine.names:
            level_dbm = self._engine.frame_of("", report.levels, nan, "").level_dbm
            self._frames.append(Frame("", level_dbm - self._offset_db, tag=NODE + report.tag))

    def tick(self, is_last: bool = False) -> None:
        """At the last, it learns from all that it has, and pauses."""
        now = self._clock()
        is_due = is_last or now >= self._lesson_s
        if self.is_paused or not (is_last or (not self._jobs and (is_due or now >= self._round_s))):
            return
        frames = list(self._frames)
        self._frames.clear()
        self._round_s = now + ROUND_S
        if is_due:
            self._pause_s = min(self._pause_s * (2 if self._taken_s else 1), LONGEST_PAUSE_S)
            self._lesson_s = now + self._pause_s
        self._start(partial(self.pupil.study, frames, is_due, self.unit))
        self.is_paused = is_last

    def state(self) -> Record:
        return self._state

    def cell_called(self, name: str) -> str:
        if self.is_paused:
            raise BusyError("The model is being built. Try again in a moment.")
        names = self._engine.trained.cells.names
        cell = next((other for other in names if name_key(other) == name_key(name)), None)
        if cell is None:
            raise LocbinError(f'The map has no cell "{name}". {did_you_mean(name, names)}')
        return cell

    def add(self, cell: str, time_s: float, levels: dict[str, float], unit: str) -> int:
        cells = self._engine.trained.cells
        place = cells.places[np.array([cells.names.index(cell)])]
        level_dbm = self._engine.frame_of("", levels, time_s, "").level_dbm[None]
        row = Survey(self._engine.names, level_dbm, place, np.array([cell]), np.array([nan]))
        self._tapped = self.pupil
        self._start(partial(self.pupil.tap, row))
        return 0

    def remove(self, cell: str, frames: list[int] | None) -> None:
        if frames is None:
            raise LocbinError(
                "Only the latest tap can be taken back. To survey a cell again, update the model."
            )
        self.cell_called(cell)
        self._start(partial(self.pupil.tap, None))

    def has_changed(self) -> bool:
        """A model that was built anew no longer knows which row was the last tap."""
        is_another = self._tapped is not None and self._tapped is not self.pupil
        self._tapped = None if is_another else self._tapped
        return is_another

    def _start(self, job: Callable[[], None]) -> None:
        pupil = self.pupil

        def work() -> tuple[Trained, LocbinError | None]:
            job()
            try:
                pupil.save()
            except LocbinError as error:
                return pupil.trained, error
            return pupil.trained, None

        self._jobs += 1
        self._mailbox.in_the_background(work, self._adopt)

    def _adopt(self, outcome: Future[tuple[Trained, LocbinError | None]]) -> None:
        """Trouble here is shown, and locating goes on with the model as it is."""
        self._jobs -= 1
        if error := outcome.exception():
            self._diagnostics.alarm("learning", f"The latest learning is lost. {error}")
            return
        trained, unsaved = outcome.result()
        trouble = "The model is not saved yet. Trying again." if unsaved else self.pupil.moved_to
        self._diagnostics.alarm("model", trouble, unsaved)
        if trained is not self._engine.trained:
            self._diagnostics.alarm("learning", None)
            self._engine.use(trained)
            release_memory()
            self._state |= _progress(trained) | ({} if unsaved else {"saved": self._clock.calendar()})


def _progress(trained: Trained) -> Record:
    return asdict(progress_of(trained)) | {"samples": len(trained.survey)}


# Giving freed memory back, for a process that runs for months.


def release_memory() -> None:
    """glibc keeps the pages of large arrays that were freed among small ones, until it is asked for them."""
    gc.collect()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
