"""Counts and complaints, for the page and for the terminal."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin.formats.output.results import Record

# A sender that keeps failing must not fill the terminal.
QUIET_S = 60.0


class Diagnostics:
    def __init__(self) -> None:
        self.counts = Counter({"messages": 0, "malformed": 0})
        self._notes: dict[str, str] = {}
        self._alarms: dict[str, str] = {}
        self._causes: dict[str, Exception | None] = {}
        self._said: dict[str, tuple[float, str]] = {}

    def count(self, what: str, number: int = 1) -> None:
        if number:
            self.counts[what] += number

    def note(self, what: str, text: str) -> str:
        """The latest word on a subject, which is logged now and then. Returns it, for the sender."""
        self._notes[what] = text
        said_s, said = self._said.get(what, (-QUIET_S, ""))
        if text != said and time.monotonic() - said_s >= QUIET_S:
            self._said[what] = time.monotonic(), text
            log.warning("%s", text)
        return text

    def alarm(self, what: str, text: str | None, cause: Exception | None = None) -> None:
        """A state of affairs that needs the user, until None ends it."""
        self._causes[what] = cause
        text = f"{text} {cause}" if cause else text
        before = self._alarms.pop(what, None)
        self._alarms |= {what: text} if text else {}
        if text and text != before:
            log.warning("%s", text)

    def alarm_if(self, what: str, outcome: str, cause: Exception | None) -> None:
        self.alarm(what, outcome if cause else None, cause)

    @contextmanager
    def alarm_on_failure(self, what: str, outcome: str) -> Iterator[None]:
        try:
            yield
        except LocbinError as error:
            self.alarm(what, outcome, error)
        else:
            self.alarm(what, None)

    def causes(self, *subjects: str) -> str:
        return " ".join(str(cause) for cause in map(self._causes.get, subjects) if cause)

    def alarms_but(self, subject: str) -> list[str]:
        return [text for what, text in self._alarms.items() if what != subject]

    def withdraw(self, *subjects: str) -> None:
        for what in subjects:
            self._notes.pop(what, None)
            self._alarms.pop(what, None)

    def record(self) -> Record:
        notes, alarms = ([*texts.values()] for texts in (self._notes, self._alarms))
        return {"counts": dict(self.counts), "notes": notes, "alarms": alarms}
