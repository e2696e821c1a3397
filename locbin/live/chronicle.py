"""Stays as they happen: their events, and their way into the history."""

import re
from collections.abc import Callable
from math import inf
from typing import Any

from locbin._common.errors import LocbinError
from locbin.formats.output.results import Record
from locbin.history.database import Changes, DatabaseError, History, Rewrite, Target
from locbin.history.past import SEAM_S, Calendar
from locbin.history.stays import Span, Stays
from locbin.live.clock import Clock
from locbin.live.diagnostics import Diagnostics
from locbin.network.outbox import Outbox

# A crash loses at most this much.
WRITE_S = 2.0
# A write that takes this long raises an alarm.
SLOW_S = 15.0
MOST_UNWRITTEN = 200_000
MOST_EVENTS = 10_000
_TRACK = re.compile(r"track-\d+-(\d+)")


class Chronicle:
    """`recalled` are the stays that were under way when the history was last written.

    `left_over` are the late readings that had then still to be located.
    """

    def __init__(self, title_of: Callable[[str], str], diagnostics: Diagnostics, clock: Clock) -> None:
        self.stays = Stays(self._on_span, self._on_event)
        self.calendar = Calendar()
        self.history: History | None = None
        self.recalled: list[Span] = []
        self.left_over: list[Any] = []
        self.on_event: list[Callable[[Record], object]] = []
        self._title_of = title_of
        self._diagnostics = diagnostics
        self._clock = clock
        self._webhook: Outbox[Record] | None = None
        self._writer: Outbox[Changes] | None = None
        self._changes = Changes()
        self._touched: set[str] = set()
        self._run = round(clock.calendar())
        self._written_s = -inf
        self._spell = (-inf, -inf)

    def keep_in(self, history: History) -> None:
        """A database that is down may only be starting, so it is waited for."""
        self.history = history
        self._writer = Outbox(history.write, 2)  # One waits at a time, and a second only at the stop.
        try:
            self.recalled = history.open_stays()
            self.left_over = history.undone()
        except DatabaseError as error:
            self._writer.trouble = error

    def post_by(self, post: Callable[[Record], None]) -> None:
        self._webhook = Outbox(post, MOST_EVENTS)
        self.on_event.append(self._webhook.put)

    def track_called(self, number: int) -> str:
        """Each run numbers its anonymous tracks from 1, so their ids hold the time at which it began."""
        return f"track-{self._run}-{number}"

    def take_recalled(self) -> list[Span]:
        """Return the devices' stays that may go on. No anonymous track is known again after a restart."""
        recalled = self.recalled
        self.recalled = []
        for span in recalled:
            self.stays.recall(span)
            if _TRACK.fullmatch(span.target):
                self.stays.end(span.target)
        return [span for span in recalled if span.target in self.stays.latest]

    def use(self, site: Record) -> None:
        self._changes.site = site

    def keep_undone(self, jobs: list[Any]) -> None:
        self._changes.undone = jobs

    def rewrite(self, rewrite: Rewrite) -> None:
        self._changes.rewrites.append(rewrite)
        self._touched.add(rewrite.target)

    def listen(self, is_possible: bool) -> None:
        """A long pause between two calls means that the machine has slept."""
        now_s = self._clock.date_s(self._clock())
        from_s, to_s = self._spell
        if not is_possible or now_s - to_s > SEAM_S:
            from_s = now_s
            if to_s > -inf:
                self.stays.interrupt()
        self._spell = (from_s, now_s) if is_possible else (-inf, -inf)
        if is_possible and self._writer is not None:
            self._changes.listening[from_s] = now_s

    def tick(self) -> None:
        if self._webhook is not None:
            self._diagnostics.alarm_if("webhook", "The webhook:", self._webhook.trouble)
        if self._writer is None or self._clock() - self._written_s < WRITE_S:
            return
        self._writer.try_now()
        if not len(self._writer):
            self._write()
        trouble = self._writer.trouble
        if not trouble and self._clock() - self._written_s > SLOW_S:
            trouble = LocbinError("Its database does not answer.")
        self._diagnostics.alarm_if(
            "history",
            "The history cannot be written now. locbin keeps its changes, and tries again.",
            trouble,
        )

    def counts(self) -> dict[str, int]:
        webhook = self._webhook
        return (
            {} if webhook is None else {"events_waiting": len(webhook), "events_given_up": webhook.given_up}
        )

    def start(self) -> None:
        for outbox in (self._writer, self._webhook):
            if outbox is not None:
                outbox.start()

    def finish(self) -> None:
        for track in sorted(self.stays.tracks):
            self.stays.end(track)
        if self._webhook is not None:
            self._webhook.close()
        if self._writer is not None and self.history:
            self._write()
            self._writer.close()
            lost = self._writer.trouble or LocbinError("The history's database does not answer.")
            if self._writer.given_up:
                self._diagnostics.alarm("history", "The history's latest changes are lost.", lost)
            else:
                self._diagnostics.alarm("history", None)
                self.history.close()

    def _write(self) -> None:
        changes = self._changes
        changes.now_s = self._clock.calendar()
        has_left = self._touched - self.stays.latest.keys()
        changes.targets = [
            Target(target, self._name_of(target), changes.now_s, int(target in has_left))
            for target in self._touched
        ]
        self._changes = Changes()
        self._touched = set()
        self._written_s = self._clock()
        if self._writer is not None:
            self._writer.put(changes)

    def _on_span(self, span: Span) -> None:
        if self._writer is None:
            return
        spans = self._changes.spans
        spans[span.target, span.from_s] = span
        self._touched.add(span.target)
        if len(spans) > MOST_UNWRITTEN:
            del spans[next(iter(spans))]
            self._diagnostics.count("not_in_the_history")

    def _on_event(self, kind: str, span: Span) -> None:
        if self._writer is not None:
            self._touched.add(span.target)
        event: Record = {
            "event": kind,
            "target": span.target,
            "name": self._name_of(span.target),
            "room": span.room,
        }
        event |= {"floor": span.floor or None, "time": self.calendar.written(span.to_s)}
        for tell in self.on_event:
            tell(event)

    def _name_of(self, target: str) -> str:
        track = _TRACK.fullmatch(target)
        return f"Track {track[1]}" if track else self._title_of(target)
