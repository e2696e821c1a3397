"""Where every message comes in: it is parsed, counted, cleaned, and handed on or passed over."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from math import isnan
from threading import Lock

import numpy as np

from locbin._errors import LocbinError, some_of
from locbin._feedback import log
from locbin._limits import MAX_SENSORS
from locbin.formats.espresense import node_id
from locbin.formats.levels import LevelCleaner
from locbin.formats.messages import Message, Presence, Report
from locbin.formats.results import Record
from locbin.site.sensors import Sensors, name_key

# A sender that keeps failing must not fill the terminal.
QUIET_S = 60.0


class Tally:
    """Counts and complaints from any thread, for the page and for the terminal."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._counts = Counter({"messages": 0, "malformed": 0})
        self._notes: dict[str, str] = {}
        self._alarms: dict[str, str] = {}
        self._said_at: dict[str, float] = {}

    def count(self, what: str, number: int = 1) -> None:
        with self._lock:
            self._counts[what] += number

    def note(self, what: str, text: str) -> None:
        """The latest word on a subject. It is logged now and then."""
        with self._lock:
            self._notes[what], now = text, time.monotonic()
            if is_due := now - self._said_at.get(what, -QUIET_S) >= QUIET_S:
                self._said_at[what] = now
        if is_due:
            log.warning("%s", text)

    def alarm(self, what: str, text: str | None) -> None:
        """A state of affairs that needs the user, until None ends it."""
        with self._lock:
            before = self._alarms.pop(what, None)
            self._alarms |= {what: text} if text else {}
        if text and text != before:
            log.warning("%s", text)

    def is_raised(self, what: str) -> bool:
        return what in self._alarms

    def record(self) -> Record:
        with self._lock:
            return {
                "counts": dict(self._counts),
                "notes": [*self._notes.values()],
                "alarms": [*self._alarms.values()],
            }


class Intake:
    """`devices` are the tags to accept, if not all. `deliver` gets reports under the sensors' own names."""

    def __init__(
        self,
        sensors: Sensors,
        cleaner: LevelCleaner,
        devices: Sequence[str],
        deliver: Callable[[Report], None],
        tally: Tally,
    ) -> None:
        self._names = {node_id(name): name for name in sensors.names}
        self._names |= {key: sensors.names[row] for key, row in sensors.index().items()}
        self._devices = {name_key(tag): tag for tag in devices}
        self._cleaner, self._deliver, self.tally, self._lock = cleaner, deliver, tally, Lock()
        self.offline: frozenset[str] = frozenset()

    def take(self, origin: str, parse: Callable[[], list[Message]]) -> None:
        """Raises LocbinError for a malformed message, which has then been counted and nothing more."""
        self.tally.count("messages")
        try:
            messages = parse()
        except LocbinError as error:
            self.tally.count("malformed")
            self.tally.note("malformed", f"Skipped a message at {ascii(origin[:100])[1:-1]}: {error}")
            raise
        with self._lock:
            for message in messages:
                if isinstance(message, Presence):
                    self._note_presence(self._named(message.sensor), message.online)
                elif not (message.tag and self._devices) or name_key(message.tag) in self._devices:
                    self._deliver(self._cleaned(message))
                else:
                    self.tally.count("of_other_devices")
                    wanted = some_of(self._devices.values())
                    self.tally.note(
                        "device", f'Passing over devices other than {wanted}, such as "{message.tag}".'
                    )

    def _named(self, sensor: str) -> str:
        return self._names.get(name_key(sensor), sensor)

    def _note_presence(self, sensor: str, online: bool) -> None:
        if online:
            self.offline -= {sensor}
        elif len(self.offline) < MAX_SENSORS:
            self.offline |= {sensor}

    def _cleaned(self, report: Report) -> Report:
        before = self._cleaner.glitches
        level_dbm = self._cleaner.clean(np.array(list(report.levels.values()), dtype=float)).tolist()
        if glitches := self._cleaner.glitches - before:
            self.tally.count("impossible_levels", glitches)
            self.tally.note(
                "glitch",
                f"Dropping impossible levels, such as {self._cleaner.worst_glitch:+g} dBm. See --levels.",
            )
        levels = dict(zip(map(self._named, report.levels), level_dbm, strict=True))
        if self.offline:
            self.offline -= {sensor for sensor, level in levels.items() if not isnan(level)}
        return replace(report, tag=self._devices.get(name_key(report.tag), report.tag), levels=levels)
