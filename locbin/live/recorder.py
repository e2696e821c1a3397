"""Taking a survey: the levels of one transmitter go to a file, under the cell that it stands in."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf, isnan
from threading import Event, Lock

from locbin._common.errors import LocbinError, some_of
from locbin._common.limits import MAX_DEVICES, MAX_SENSORS
from locbin._common.recent import Recent
from locbin.formats.output.live_files import SurveyLog
from locbin.formats.output.results import Record
from locbin.formats.phone_ids import shortened
from locbin.formats.wire.messages import Report
from locbin.live.diagnostics import Diagnostics
from locbin.live.open_window import OpenWindow
from locbin.live.undo import LastStep

# Enough for a mean, a spread and a part held out. It stops by itself, so that the walk on is not recorded.
WINDOWS_PER_STAY = 6
TICK_S = 0.05
# Phones scan about once in this time.
REMEMBERED_S = 60.0
MOST_OFFERED = 40
# A transmitter that has missed this many of its turns may have been switched off and carried away.
MISSED_TURNS = 3
INTERVALS_KEPT = 25


class _Transmitter:
    """When a transmitter was last heard and how strongly, and how often each sensor reports it."""

    def __init__(self) -> None:
        self.heard_s = -inf
        self.level_dbm = -inf
        self._reported_s: Recent[str, float] = Recent(INTERVALS_KEPT)
        self._intervals_s: deque[float] = deque(maxlen=INTERVALS_KEPT)

    def hear(self, levels: dict[str, float], now: float) -> None:
        self.heard_s = now
        self.level_dbm = max(levels.values())
        for sensor in levels:
            if sensor in self._reported_s:
                self._intervals_s.append(now - self._reported_s[sensor])
            self._reported_s[sensor] = now

    @property
    def interval_s(self) -> float:
        """The upper quartile of the times between reports, which neither a burst nor one silence sways."""
        intervals_s = sorted(self._intervals_s) or [REMEMBERED_S]
        return intervals_s[3 * (len(intervals_s) - 1) // 4]


@dataclass
class _CellRecording:
    """`opened` is when its present window began, and `heard_s` when the last level came, or the tap."""

    cell: str
    tag: str
    opened: float
    heard_s: float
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
        self._last = LastStep[_CellRecording]()
        self._finished: str | None = None
        self._tag: str | None = None
        self._unit = ""
        self._transmitters: Recent[str, _Transmitter] = Recent(MAX_DEVICES)
        # Each with when it last heard the chosen transmitter, and how strongly.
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
            self._stop_if_silent()
            self._unit = report.unit
            self._transmitters[report.tag] = self._transmitters.get(report.tag) or _Transmitter()
            self._transmitters[report.tag].hear(levels, self._clock())
            if self._tag in (None, report.tag):
                self._sensors.update({sensor: (self._clock(), level) for sensor, level in levels.items()})
            if report.cell:
                self._write(report.cell, levels)
            elif self._stay and self._stay.tag == report.tag and len(self._stay.heard) < MAX_SENSORS:
                stay = self._stay
                stay.heard_s = self._clock()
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
            self._stay = None
            if cell is not None:
                self._stay = _CellRecording(cell, self._tag or "", self._clock(), self._clock())
                self._last.remember(self._stay, cell)
            self._finished = None
            self._diagnostics.alarm("transmitter", None)

    def undo(self, undo_id: str | None = None) -> str:
        """Stop, take back all that the last tap recorded, and return its cell."""
        with self._lock:
            stay = self._last.named(undo_id)
            self._survey.remove(stay.cell, stay.frames)
            self._stay = None
            self._last.forget()
            self._finished = None
            self._diagnostics.alarm("transmitter", None)
        return stay.cell

    def tick(self) -> None:
        with self._lock:
            stay = self._stay
            if stay and self._clock() - stay.opened >= self._window_s:
                self._close_window(stay)
                if len(stay.frames) >= WINDOWS_PER_STAY:
                    self._stay = None
                    self._finished = stay.cell
            self._stop_if_silent()

    def run(self, stop: Event) -> None:
        while not stop.wait(TICK_S):
            self.tick()
        self.move_to(None)

    def state(self) -> Record:
        with self._lock:
            stay = self._stay
            transmitters = self._on_the_air()
            under_way = (self._clock() - stay.opened) / self._window_s if stay and stay.heard else 0
            survey = {
                "file": self._survey.name,
                "cell": self.cell,
                "finished": self._finished,
                **self._last.state(),
                "samples": stay.samples if stay else 0,
                "taken": len(stay.frames) if stay else 0,
                "wanted": WINDOWS_PER_STAY,
                "progress": round((len(stay.frames) + under_way) / WINDOWS_PER_STAY, 3) if stay else 0,
                "windows": dict(self._survey.windows),
                "transmitters": sorted(transmitters, key=lambda tag: -transmitters[tag])[:MOST_OFFERED],
            }
            sensors = self._sensors.items()
            levels = {sensor: round(level) for sensor, (at, level) in sensors if self._is_recent(at)}
        return {"survey": survey, "levels": levels, "faults": {}}

    def _chosen(self, tag: str | None) -> str:
        heard = list(self._on_the_air())
        if tag is None and self._tag is None and len(heard) != 1:
            raise LocbinError(
                "Choose the transmitter first." if heard else "No transmitter has been heard yet."
            )
        return next(choice for choice in (tag, self._tag, *heard) if choice is not None)

    def _stop_if_silent(self) -> None:
        """End the recording of a transmitter that has fallen silent, since it may come back elsewhere."""
        stay = self._stay
        if stay is None:
            return
        interval_s = (self._transmitters.get(stay.tag) or _Transmitter()).interval_s
        if self._clock() - stay.heard_s > max(self._window_s, MISSED_TURNS * interval_s):
            self._close_window(stay)
            self._stay = None
            self._diagnostics.alarm(
                "transmitter",
                f"Recording in {stay.cell} has stopped after {len(stay.frames)} of {WINDOWS_PER_STAY} "
                f"windows, since {shortened(stay.tag) or 'the summed level'} fell silent. "
                "Wake it there, and tap the cell again.",
            )

    def _close_window(self, stay: _CellRecording) -> None:
        silence = (
            f"Nothing is heard of {shortened(stay.tag) or 'the summed level'}. Is that the right transmitter?"
        )
        self._diagnostics.alarm("transmitter", None if stay.samples else silence)
        frame = self._write(stay.cell, stay.heard.levels_dbm()) if stay.heard else None
        if frame is not None:
            stay.frames.append(frame)
        stay.heard = OpenWindow()
        stay.opened = self._clock()

    def _write(self, cell: str, levels: dict[str, float]) -> int | None:
        try:
            frame = self._survey.add(cell, time.time(), levels, self._unit)
        except LocbinError as error:
            self._diagnostics.alarm("survey", f"Nothing is being recorded. {error}")
            return None
        self._diagnostics.alarm("survey", None)
        return frame

    def _on_the_air(self) -> dict[str, float]:
        """The level of each transmitter that was heard lately."""
        return {
            tag: each.level_dbm for tag, each in self._transmitters.items() if self._is_recent(each.heard_s)
        }

    def _is_recent(self, heard_s: float) -> bool:
        return self._clock() - heard_s < REMEMBERED_S
