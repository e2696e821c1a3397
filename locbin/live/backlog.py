"""A gateway's readings that come late, and the stays that are worked out of them for the history."""

from collections import OrderedDict, defaultdict
from collections.abc import Mapping
from concurrent.futures import Future
from functools import partial
from math import inf
from typing import NamedTuple

import pandas as pd
from cachetools import FIFOCache

from locbin._common.limits import MAX_DEVICES
from locbin.history.database import Rewrite
from locbin.history.past import Interval, united, within
from locbin.history.stays import Span, Stays
from locbin.live.chronicle import Chronicle
from locbin.live.clock import Clock
from locbin.live.diagnostics import Diagnostics
from locbin.live.engine import Engine
from locbin.live.inbox import Timers
from locbin.live.mailbox import Mailbox
from locbin.live.presence import sightings_in
from locbin.live.sensor_status import TURNS_HELD

# A device's levels are kept in slots of this length. The most last 50 devices for 100 minutes.
SLOT_S = 3.0
MOST_SLOTS = 100_000
# A track is begun this much before the late readings. As long after them, it still shows their lack.
RUN_UP_S = 60.0
PAUSE_S = 2.0
# A level stands for this many of its sensor's usual intervals, both before and after it.
REACH = 1.5
# Nothing is known of which sensors were online then.
_NO_WORD: Mapping[str, bool] = {}


class _Job(NamedTuple):
    """All that it takes to work out a device's `periods` anew. The history keeps it as JSON until it is done.

    `slots` are numbers with each sensor's level. Each gateway has sent what it heard `until_s`.
    """

    tag: str
    periods: list[Interval]
    slots: list[tuple[int, dict[str, float]]]
    whole_since_s: float
    until_s: dict[str, float]


class Backlog:
    """The recent readings, from which a device's stays are worked out again when more come for their time.

    Where it has all that was heard at the time, those stays take the place of what was located then.
    Further back, they only fill gaps.
    """

    def __init__(
        self,
        chronicle: Chronicle,
        until_s: Mapping[str, float],
        mailbox: Mailbox,
        timers: Timers,
        diagnostics: Diagnostics,
        clock: Clock,
    ) -> None:
        self.engine: Engine | None = None
        self._chronicle = chronicle
        self._until_s = until_s
        self._mailbox = mailbox
        self._timers = timers
        self._diagnostics = diagnostics
        self._clock = clock
        self._slots: OrderedDict[tuple[str, int], dict[str, float]] = OrderedDict()
        self._whole_since_s = inf
        self._changed: defaultdict[str, set[int]] = defaultdict(set)
        self._unsettled_s: FIFOCache[str, float] = FIFOCache(MAX_DEVICES)
        self._left_over = [_Job(*job) for job in chronicle.left_over]
        self._waiting: list[_Job] = []
        self._running: list[_Job] | None = None
        self._due_s = -inf
        self._has_news = False
        # The worker's own, so that the tracks of the present are left alone.
        self._own_engine: Engine | None = None

    def begin(self, now_s: float) -> None:
        """Nothing is kept until a gateway has given a time of its own."""
        self._whole_since_s = min(self._whole_since_s, now_s)

    def add(self, tag: str, levels: Mapping[str, float], time_s: float, is_late: bool) -> None:
        if not tag or self._whole_since_s == inf:
            return
        number = int(time_s // SLOT_S)
        slot = self._slots.setdefault((tag, number), {})
        slot.update({sensor: (slot.get(sensor, level) + level) / 2 for sensor, level in levels.items()})
        if is_late:
            self._unsettled_s[tag] = max(self._unsettled_s.get(tag, -inf), time_s + RUN_UP_S)
        if time_s <= self._unsettled_s.get(tag, -inf):
            self._changed[tag].add(number)
            self._has_news = True
        if len(self._slots) > MOST_SLOTS:
            (oldest, forgotten), _ = self._slots.popitem(last=False)
            self._diagnostics.count("not_in_the_history", forgotten in self._changed.get(oldest, ()))
            self._whole_since_s = max(self._whole_since_s, (forgotten + 1) * SLOT_S)

    def retract(self, sensor: str, period: Interval) -> None:
        first, last = (int(end_s // SLOT_S) for end_s in period)
        for (tag, number), slot in self._slots.items():
            if first <= number <= last and slot.pop(sensor, None) is not None:
                self._changed[tag].add(number)
        self._has_news = True

    def tick(self, is_last: bool = False) -> None:
        if self._clock() < self._due_s and not is_last:
            return
        if self._has_news:
            self._has_news = False
            self._due_s = self._clock() + PAUSE_S
            self._waiting = self._jobs()
            self._keep_what_is_undone()
        if self.engine and self._running is None and (self._left_over or self._waiting):
            self._running = self._left_over + self._waiting
            work = partial(self._work_out, self.engine, self._running)
            self._left_over = []
            self._waiting = []
            self._changed.clear()
            self._mailbox.in_the_background(work, self._hand_on)

    def _jobs(self) -> list[_Job]:
        until_s = dict(self._until_s)
        jobs = {
            tag: _Job(tag, self._periods_of(numbers), [], self._whole_since_s, until_s)
            for tag, numbers in self._changed.items()
            if numbers
        }
        for (tag, number), slot in self._slots.items():
            job = jobs.get(tag)
            if (
                job
                and slot
                and job.periods[0][0] - RUN_UP_S <= number * SLOT_S <= job.periods[-1][1] + RUN_UP_S
            ):
                job.slots.append((number, dict(slot)))
        return list(jobs.values())

    def _periods_of(self, numbers: set[int]) -> list[Interval]:
        """Where all readings are at hand, a period reaches well into its neighbours, and leaves no seam."""
        starts_s = [number * SLOT_S for number in numbers]
        since_s = self._whole_since_s
        older = ((start_s, start_s + SLOT_S) for start_s in starts_s if start_s < since_s)
        newer = (
            (max(start_s - RUN_UP_S / 2, since_s), start_s + RUN_UP_S)
            for start_s in starts_s
            if start_s >= since_s
        )
        return united(older, self._timers.away_s) + united(newer, self._timers.away_s)

    def _keep_what_is_undone(self) -> None:
        self._chronicle.keep_undone([*(self._running or ()), *self._left_over, *self._waiting])

    def _hand_on(self, outcome: Future[list[Rewrite]]) -> None:
        error = outcome.exception()
        self._diagnostics.alarm(
            "late", f"Readings that came late could not be located. {error}" if error else None
        )
        for rewrite in () if error else outcome.result():
            self._chronicle.rewrite(rewrite)
        self._running = None
        self._due_s = self._clock() + PAUSE_S
        self._keep_what_is_undone()

    # The rest runs in the worker.

    def _work_out(self, live: Engine, jobs: list[_Job]) -> list[Rewrite]:
        if self._own_engine is None or self._own_engine.trained is not live.trained:
            self._own_engine = Engine(live.trained, live.pipeline.options)
        self._own_engine.site_state.rooms.floors = live.site_state.rooms.floors
        rewrites = []
        for job in jobs:
            spans = self._spans(self._own_engine, job)
            whole_since_s = job.whole_since_s
            for from_s, to_s in job.periods:
                older = within(spans, from_s, min(to_s, whole_since_s)) if from_s < whole_since_s else []
                newer = within(spans, max(from_s, whole_since_s), to_s) if to_s > whole_since_s else []
                layered = [
                    *(span._replace(layer=-1) for span in older),
                    *(span._replace(layer=1) for span in newer),
                ]
                rewrites.append(Rewrite(job.tag, (from_s, to_s), layered))
        return rewrites

    def _spans(self, engine: Engine, job: _Job) -> list[Span]:
        spans: dict[float, Span] = {}
        stays = Stays(lambda span: spans.update({span.from_s: span}))
        engine.pipeline.forget(job.tag)
        for time_s, levels in self._held(job).iterrows():
            entry = engine.answer(engine.frame_of("", levels.to_dict(), time_s, job.tag), _NO_WORD)
            for seen in sightings_in(entry, engine.site_state.rooms, time_s, str):
                stays.add(seen, self._timers.away_s_of(job.tag))
        return list(spans.values())

    def _held(self, job: _Job) -> pd.DataFrame:
        """Return a row for each slot, with each sensor's nearest level.

        After the end of what a gateway has sent, its last level stands until more comes.
        """
        levels = pd.DataFrame.from_dict(dict(job.slots), orient="index").sort_index()
        levels.index = levels.index * SLOT_S + SLOT_S // 2
        for sensor, column in levels.items():
            heard = column.dropna()
            turn_s = heard.index.to_series().diff().quantile(0.75) if len(heard) > 1 else SLOT_S
            nearest = heard.reindex(levels.index, method="nearest", tolerance=REACH * turn_s)
            until_s = job.until_s.get(sensor, inf)
            is_current = until_s - heard.index[-1] <= TURNS_HELD * turn_s
            is_held = (levels.index >= until_s) & (
                levels.index <= until_s + self._timers.hold_s_for(RUN_UP_S)
            )
            levels[sensor] = nearest.mask(is_held, heard.iloc[-1]) if is_current else nearest
        return levels.dropna(how="all")
