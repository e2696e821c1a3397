"""Taking a survey: the levels of one transmitter go to a file, under the cell that it stands in."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from math import isnan
from threading import Event, Lock

from locbin._common.errors import LocbinError, some_of
from locbin._common.limits import MAX_DEVICES, MAX_SENSORS
from locbin._common.recent import Recent
from locbin.formats.output.live_files import SurveyLog
from locbin.formats.output.results import Record
from locbin.formats.wire.messages import Report
from locbin.live.diagnostics import Diagnostics
from locbin.live.open_window import OpenWindow

# Enough for a mean, a spread and a part held out. It stops by itself, so that the walk on is not recorded.
WINDOWS_PER_STAY = 6
TICK_S = 0.05
# Phones scan about once in this time.
REMEMBERED_S = 60.0
MOST_OFFERED = 40


@dataclass
class _CellRecording:
    cell: str
    tag: str
    opened: float
    frames: list[int] = field(default_factory=list)
    samples: int = 0
    heard: OpenWindow[str] = field(default_factory=OpenWindow)


class Recorder:
    def __init__(
        self,
        survey: SurveyLog,
        listed: tuple[str, ...],
        window_s: float,
        diagnostics: Diagnostics,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._survey = survey
        self._window_s = window_s
        self._diagnostics = diagnostics
        self._clock = clock
        self._listed = frozenset(listed)
        self._lock = Lock()
        self._stay: _CellRecording | None = None
        self._last: _CellRecording | None = None
        self._finished: str | None = None
        self._tag: str | None = None
        # Each with when it was last heard, and how strongly.
        self._transmitters: Recent[str, tuple[float, float]] = Recent(MAX_DEVICES)
        self._sensors: Recent[str, tuple[float, float]] = Recent(MAX_SENSORS)

    @property
    def cell(self) -> str | None:
        stay = self._stay
        return stay.cell if stay else None

    def hear(self, report: Report) -> str | None:
        levels = {sensor: level for sensor, level in report.levels.items() if not isnan(level)}
        if not levels:
            return None
        with self._lock:
            self._transmitters[report.tag] = (self._clock(), max(levels.values()))
            if self._tag in (None, report.tag):
                self._sensors.update({sensor: (self._clock(), level) for sensor, level in levels.items()})
            if report.cell:
                self._write(report.cell, levels)
            elif self._stay and self._stay.tag == report.tag and len(self._stay.heard) < MAX_SENSORS:
                stay = self._stay
                stay.samples += len(levels)
                for sensor, level_dbm in levels.items():
                    stay.heard.add(sensor, level_dbm)
        if report.cell and self._survey.is_off_the_map(report.cell):
            return self._diagnostics.note(
                "cell", f'The map has no cell "{report.cell}". It is recorded by name alone.'
            )
        strangers = [sensor for sensor in levels if sensor not in self._listed]
        if self._listed and strangers:
            return self._diagnostics.note(
                "sensor", f"Recorded, though not among the site's sensors: {some_of(strangers)}."
            )
        return None

    def move_to(self, cell: str | None, tag: str | None = None) -> None:
        """Record in this cell, or with None stop. The tag may be left out if it cannot be mistaken."""
        with self._lock:
            if cell is not None:
                cell = self._survey.cell_called(cell)
                self._tag = self._chosen(tag)
            # A shorter window may lack a sensor only because its turn had not come.
            if self._stay and self._clock() - self._stay.opened >= self._window_s / 2:
                self._close_window(self._stay)
            self._stay = None if cell is None else _CellRecording(cell, self._tag or "", self._clock())
            self._last = self._stay or self._last
            self._finished = None
            self._diagnostics.alarm("transmitter", None)

    def undo(self) -> None:
        """Stop, and take back all that the last tap recorded."""
        with self._lock:
            if self._last is None:
                raise LocbinError("There is no tap to undo.")
            self._survey.remove(self._last.cell, self._last.frames)
            self._stay = None
            self._last = None
            self._finished = None
            self._diagnostics.alarm("transmitter", None)

    def tick(self) -> None:
        with self._lock:
            stay = self._stay
            if stay and self._clock() - stay.opened >= self._window_s:
                self._close_window(stay)
                if len(stay.frames) >= WINDOWS_PER_STAY:
                    self._stay = None
                    self._finished = stay.cell

    def run(self, stop: Event) -> None:
        while not stop.wait(TICK_S):
            self.tick()
        self.move_to(None)

    def state(self) -> Record:
        with self._lock:
            stay = self._stay
            transmitters = self._lately(self._transmitters)
            under_way = (self._clock() - stay.opened) / self._window_s if stay and stay.heard else 0
            survey = {
                "file": self._survey.name,
                "cell": self.cell,
                "finished": self._finished,
                "undoable": self._last and self._last.cell,
                "samples": stay.samples if stay else 0,
                "taken": len(stay.frames) if stay else 0,
                "wanted": WINDOWS_PER_STAY,
                "progress": round((len(stay.frames) + under_way) / WINDOWS_PER_STAY, 3) if stay else 0,
                "windows": dict(self._survey.windows),
                "transmitters": sorted(transmitters, key=lambda tag: -transmitters[tag])[:MOST_OFFERED],
            }
            levels = {sensor: round(level) for sensor, level in self._lately(self._sensors).items()}
        return {"survey": survey, "levels": levels, "faults": {}}

    def _chosen(self, tag: str | None) -> str:
        heard = list(self._lately(self._transmitters))
        if tag is None and self._tag is None and len(heard) != 1:
            raise LocbinError(
                "Choose the transmitter first." if heard else "No transmitter has been heard yet."
            )
        return next(choice for choice in (tag, self._tag, *heard) if choice is not None)

    def _close_window(self, stay: _CellRecording) -> None:
        silence = f"Nothing is heard of {stay.tag or 'the summed level'}. Is that the right transmitter?"
        self._diagnostics.alarm("transmitter", None if stay.samples else silence)
        frame = self._write(stay.cell, stay.heard.levels_dbm()) if stay.heard else None
        if frame is not None:
            stay.frames.append(frame)
        stay.heard = OpenWindow()
        stay.opened = self._clock()

    def _write(self, cell: str, levels: dict[str, float]) -> int | None:
        try:
            frame = self._survey.add(cell, time.time(), levels)
        except LocbinError as error:
            self._diagnostics.alarm("survey", f"Nothing is being recorded. {error}")
            return None
        self._diagnostics.alarm("survey", None)
        return frame

    def _lately(self, memory: Recent[str, tuple[float, float]]) -> dict[str, float]:
        return {name: level for name, (at, level) in memory.items() if self._clock() - at < REMEMBERED_S}
