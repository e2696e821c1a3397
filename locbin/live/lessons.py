"""Teaching a room: a minute of one device's frames, kept as a survey of that room."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from math import nan
from pathlib import Path
from threading import Event, Lock

import numpy as np

from locbin._common.errors import LocbinError
from locbin.formats.decoder import UNKNOWN, Decoder
from locbin.formats.output.live_files import SurveyLog
from locbin.formats.output.results import Record
from locbin.live.sensor_status import ONLINE, SensorStatus
from locbin.live.undo import LastStep
from locbin.model.survey import Survey
from locbin.runtime.frame import Frame
from locbin.site.places import Places
from locbin.site.sensors import name_key
from locbin.training.areas import Taught

LESSON_S = 60.0
# A device at rest gives a frame for each report, and these mostly repeat the levels of the one before.
FRESH_S = 0.9
FEWEST_FRAMES = 5
MOST_ROOMS = 100
TICK_S = 0.2


@dataclass
class _Lesson:
    """`kept` are the numbers that its frames have in the file, once it has ended."""

    room: str
    tag: str
    began_s: float
    frames: list[tuple[float, dict[str, float]]] = field(default_factory=list)
    kept: list[int] = field(default_factory=list)


class Lessons:
    """They outlast the runs. `revision` grows with each that is kept or taken back."""

    def __init__(self, path: Path, clock: Callable[[], float] = time.monotonic) -> None:
        self.revision = 0
        self._file = SurveyLog(path, None, rx_adj_added=True)
        self._clock = clock
        self._lock = Lock()
        self._lesson: _Lesson | None = None
        self._last = LastStep[_Lesson]()
        self._outcome = ""
        self._last_tag: str | None = None

    def begin(self, room: str, tag: str, rooms: list[str]) -> None:
        """`rooms` are those that the site has, whose spelling is kept."""
        spellings = {name_key(other): other for other in rooms}
        if name_key(room) in ("home", "not_home"):
            raise LocbinError(
                f'Home Assistant has its own meaning for "{room}". Call the room something else.'
            )
        if name_key(room) not in spellings and len(rooms) >= MOST_ROOMS:
            raise LocbinError(f"There are {MOST_ROOMS} rooms already.")
        with self._lock:
            self._file.claim()
            self._lesson = _Lesson(spellings.get(name_key(room), room), tag, self._clock())
            self._last.remember(self._lesson, self._lesson.room)
            self._last_tag = tag
            self._outcome = ""

    def room_of(self, tag: str) -> str | None:
        lesson = self._lesson
        return lesson.room if lesson and lesson.tag == tag else None

    def hear(self, sensors: SensorStatus, frame: Frame) -> None:
        """A sensor that is down is left out, since its silence says nothing of the room."""
        with self._lock:
            lesson = self._lesson
            if lesson is None or lesson.tag != frame.tag or np.isnan(frame.level_dbm).all():
                return
            if not lesson.frames or frame.time_s - lesson.frames[-1][0] >= FRESH_S:
                levels = zip(sensors.names, frame.level_dbm.tolist(), strict=True)
                lesson.frames.append(
                    (frame.time_s, {name: dbm for name, dbm in levels if sensors.of(name) in (ONLINE, None)})
                )

    def run(self, stop: Event) -> None:
        while not stop.wait(TICK_S):
            self.step()

    def step(self) -> None:
        """Keep a lesson whose time is up."""
        with self._lock:
            lesson = self._lesson
            if lesson is None or self._clock() - lesson.began_s < LESSON_S:
                return
            self._lesson = None
            if len(lesson.frames) < FEWEST_FRAMES:
                self._outcome = "The device was heard too seldom. Keep its screen on, and try again."
            else:
                self._keep(lesson)
            if lesson.kept:
                self.revision += 1
            else:
                self._last.forget()

    def _keep(self, lesson: _Lesson) -> None:
        try:
            lesson.kept.extend(self._file.add(lesson.room, *frame) for frame in lesson.frames)
            self._outcome = f"{lesson.room} is taught."
        except LocbinError as error:
            self._outcome = f"The lesson could not be kept. {error}"

    def undo(self, undo_id: str | None = None) -> str:
        """Take back the latest lesson, whether it is under way or has ended, and return its room."""
        with self._lock:
            lesson = self._last.named(undo_id)
            if lesson.kept:
                self._file.remove(lesson.room, lesson.kept)
                self.revision += 1
            self._last.forget()
            self._lesson = None
            self._outcome = f"The lesson in {lesson.room} is taken back."
        return lesson.room

    def close(self) -> None:
        self._file.close()

    def state(self, rooms: list[str], suggested: str | None) -> Record:
        lesson = self._lesson
        return {
            "rooms": {room: self._file.windows[room] > 0 for room in rooms},
            "target": self._last_tag,
            "next": suggested,
            "room": lesson and lesson.room,
            "left_s": lesson and max(round(lesson.began_s + LESSON_S - self._clock()), 0),
            **self._last.state(),
            "outcome": self._outcome,
        }

    def taught(self, decoder: Decoder) -> Taught:
        """For the decoder's sensors. A frame that none of them heard is left out."""
        with self._lock:
            windows = self._file.read()
        level_dbm = np.full((len(windows), len(decoder.names)), nan, np.float32)
        listening = np.zeros(level_dbm.shape, bool)
        for row, (_, _, levels) in enumerate(windows):
            for sensor, level in levels.items():
                column = decoder.row_of(sensor)
                if column != UNKNOWN:
                    level_dbm[row, column] = level
                    listening[row, column] = True
        rooms = np.array([room for room, _, _ in windows], str)
        time_s = np.array([time_s for _, time_s, _ in windows], float)
        survey = Survey(
            decoder.names, level_dbm, Places.on("", np.full((len(windows), 2), nan)), rooms, time_s
        )
        is_heard = np.isfinite(level_dbm).any(axis=1)
        return Taught(survey[is_heard], listening[is_heard])
