"""Counts and complaints from any thread, for the page and for the terminal."""

import time
from collections import Counter
from threading import Lock

from locbin._common.feedback import log
from locbin.formats.output.results import Record

# A sender that keeps failing must not fill the terminal.
QUIET_S = 60.0


class Diagnostics:
    def __init__(self) -> None:
        self._lock = Lock()
        self._counts = Counter({"messages": 0, "malformed": 0})
        self._notes: dict[str, str] = {}
        self._alarms: dict[str, str] = {}
        self._said_at: dict[str, float] = {}

    def count(self, what: str, number: int = 1) -> None:
        with self._lock:
            self._counts[what] += number

    def note(self, what: str, text: str) -> str:
        """The latest word on a subject, which is logged now and then. Returns it, for the sender."""
        with self._lock:
            self._notes[what] = text
            now = time.monotonic()
            if is_due := now - self._said_at.get(what, -QUIET_S) >= QUIET_S:
                self._said_at[what] = now
        if is_due:
            log.warning("%s", text)
        return text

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
