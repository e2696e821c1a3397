"""Readings that a gateway has timed itself, and that may come late.

A gateway that was cut off sends what it has kept, and its lag shrinks as it catches up. One whose clock is
wrong keeps the same lag from message to message.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from math import inf

import pandas as pd
from cachetools import FIFOCache

from locbin._common.limits import MAX_SENSORS
from locbin.formats.times import DAY_S
from locbin.history.database import Rewrite
from locbin.history.past import SEAM_S, Interval, united, within
from locbin.history.stays import Span, Stays
from locbin.live.clock import Clock
from locbin.live.diagnostics import Diagnostics
from locbin.live.engine import Engine
from locbin.live.inbox import Timers
from locbin.live.mailbox import Mailbox
from locbin.live.presence import sightings_in
from locbin.live.sensor_status import TURNS_HELD

# A lag has to stand for this long to be a clock's. It may vary by so many seconds, or by this share of it.
STEADY_S = 10.0
JITTER_S = 3.0
JITTER = 0.25
LONGEST_BUFFER_S = 30 * DAY_S
# A device's levels are kept in slots of this length. The most last 50 devices for 100 minutes.
SLOT_S = 3.0
MOST_SLOTS = 100_000
# A track is begun this much before the late readings, and followed as long after them.
RUN_UP_S = 60.0
PAUSE_S = 2.0

# By the slot's number, each sensor's level.
Slots = dict[int, dict[str, float]]


@dataclass
class _Lag:
    """It has stood `since_s`. The readings that have come with it run from `first_s` by their own clock."""

    lag_s: float
    since_s: float
    first_s: float


class GatewayClocks:
    """`on_wrong` is told of a gateway and of the times that were mistaken for those of its late readings."""

    def __init__(self, diagnostics: Diagnostics) -> None:
        self.on_wrong: Callable[[str, Interval], None] = lambda sensor, period: None
        self._diagnostics = diagnostics
        self._behind_s: FIFOCache[str, float] = FIFOCache(MAX_SENSORS)
        self._lags: FIFOCache[str, _Lag] = FIFOCache(MAX_SENSORS)

    def corrected_s(self, sensor: str, time_s: float, sent_s: float, came_s: float) -> float:
        """Return a reading's time by this machine's clock, by which its message `came_s`."""
        behind_s = self._behind_s.get(sensor, 0.0)
        lag_s = came_s - sent_s
        if abs(lag_s) <= SEAM_S:
            self._set(sensor, 0.0)
        elif abs(lag_s - behind_s) <= SEAM_S:
            self._lags.pop(sensor, None)
        elif not 0 < lag_s - behind_s < LONGEST_BUFFER_S:
            self._set(sensor, lag_s)
        elif lag := self._steady(sensor, _Lag(lag_s, came_s, time_s)):
            self.on_wrong(sensor, (lag.first_s + behind_s, sent_s + behind_s))
            self._set(sensor, lag_s)
        return min(time_s + self._behind_s.get(sensor, 0.0), came_s)

    def _steady(self, sensor: str, latest: _Lag) -> _Lag | None:
        lag = self._lags.setdefault(sensor, latest)
        elapsed_s = latest.since_s - lag.since_s
        if abs(latest.lag_s - lag.lag_s) > max(JITTER_S, JITTER * elapsed_s):
            self._lags[sensor] = latest
            return None
        return lag if elapsed_s >= STEADY_S else None

    def _set(self, sensor: str, behind_s: float) -> None:
        self._lags.pop(sensor, None)
        if behind_s == self._behind_s.get(sensor, 0.0):
            return
        self._behind_s[sensor] = behind_s
        wrong = {name: each_s for name, each_s in self._behind_s.items() if each_s}
        said = [f'"{name}" is {_in_words(each_s)}' for name, each_s in list(wrong.items())[:5]]
        alarm = (
            f"A gateway's clock is wrong: {'; '.join(said)}. Its readings are taken to be of now. "
            "Set its time server and its zone, and check this machine's clock."
        )
        self._diagnostics.alarm("clock", alarm if wrong else None)


def _in_words(behind_s: float) -> str:
    size_s = abs(behind_s)
    size = (
        f"{size_s:.0f} s"
        if size_s < 120
        else f"{size_s / 60:.0f} minutes"
        if size_s < DAY_S
        else "over a day"
    )
    return f"{size} {'behind' if behind_s > 0 else 'ahead'}"


class Backlog:
    """The recent readings, from which a device's stays are worked out again when more come for their time.

    Where it has all that was heard at the time, those stays take the place of what was located then.
    Further back, they only fill gaps.
    """

    def __init__(
        self,
        rewrite: Callable[[Rewrite], None],
        mailbox: Mailbox,
        timers: Timers,
        diagnostics: Diagnostics,
        clock: Clock,
    ) -> None:
        self.engine: Engine | None = None
        self._rewrite = rewrite
        self._mailbox = mailbox
        self._timers = timers
        self._diagnostics = diagnostics
        self._clock = clock
        self._slots: OrderedDict[tuple[str, int], dict[str, float]] = OrderedDict()
        self._whole_since_s = inf
        self._changed: defaultdict[str, set[int]] = defaultdict(set)
        self._void: list[Rewrite] = []
        self._due_s = -inf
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
            self._changed[tag].add(number)
        if len(self._slots) > MOST_SLOTS:
            (oldest, forgotten), _ = self._slots.popitem(last=False)
            self._diagnostics.count("not_in_the_history", forgotten in self._changed.get(oldest, ()))
            self._whole_since_s = max(self._whole_since_s, (forgotten + 1) * SLOT_S)

    def retract(self, sensor: str, period: Interval) -> None:
        first, last = (int(end_s // SLOT_S) for end_s in period)
        tags = set()
        for (tag, number), slot in self._slots.items():
            if first <= number <= last and slot.pop(sensor, None) is not None:
                self._changed[tag].discard(number)
                tags.add(tag)
        self._void += [Rewrite(tag, (first * SLOT_S, (last + 1) * SLOT_S), []) for tag in tags]

    def tick(self, is_last: bool = False) -> None:
        if not (self.engine and (self._changed or self._void) and (is_last or self._clock() >= self._due_s)):
            return
        heard: defaultdict[str, Slots] = defaultdict(dict)
        periods = {
            tag: united(((number * SLOT_S, (number + 1) * SLOT_S) for number in numbers), self._timers.away_s)
            for tag, numbers in self._changed.items()
            if numbers
        }
        for (tag, number), slot in self._slots.items():
            if (
                tag in periods
                and periods[tag][0][0] - RUN_UP_S <= number * SLOT_S <= periods[tag][-1][1] + RUN_UP_S
            ):
                heard[tag][number] = dict(slot)
        work = partial(self._work_out, self.engine, heard, periods, self._whole_since_s)
        then = partial(self._hand_on, self._void)
        self._changed = defaultdict(set)
        self._void = []
        self._due_s = inf
        self._mailbox.in_the_background(work, then)

    def _hand_on(self, void: list[Rewrite], outcome: Future[list[Rewrite]]) -> None:
        self._due_s = self._clock() + PAUSE_S
        error = outcome.exception()
        self._diagnostics.alarm(
            "late", f"Readings that came late could not be located. {error}" if error else None
        )
        for rewrite in (*void, *(() if error else outcome.result())):
            self._rewrite(rewrite)

    # The rest runs in the worker.

    def _work_out(
        self, live: Engine, heard: dict[str, Slots], periods: dict[str, list[Interval]], whole_since_s: float
    ) -> list[Rewrite]:
        if self._own_engine is None or self._own_engine.trained is not live.trained:
            self._own_engine = Engine(live.trained, live.pipeline.options)
        self._own_engine.site_state.rooms.floors = live.site_state.rooms.floors
        rewrites = []
        for tag, slots in heard.items():
            spans = self._spans(self._own_engine, tag, slots)
            for from_s, to_s in periods[tag]:
                older = within(spans, from_s, min(to_s, whole_since_s)) if from_s < whole_since_s else []
                newer = within(spans, max(from_s, whole_since_s), to_s) if to_s > whole_since_s else []
                layered = [
                    *(span._replace(layer=-1) for span in older),
                    *(span._replace(layer=1) for span in newer),
                ]
                rewrites.append(Rewrite(tag, (from_s, to_s), layered))
        return rewrites

    def _spans(self, engine: Engine, tag: str, slots: Slots) -> list[Span]:
        spans: dict[float, Span] = {}
        stays = Stays(lambda span: spans.update({span.from_s: span}))
        engine.pipeline.forget(tag)
        for time_s, levels in self._held(slots).iterrows():
            entry = engine.answer(engine.frame_of("", levels.to_dict(), time_s, tag), _NO_WORD)
            for seen in sightings_in(entry, engine.site_state.rooms, time_s, str):
                stays.add(seen, self._timers.away_s_of(tag))
        return list(spans.values())

    def _held(self, slots: Slots) -> pd.DataFrame:
        """Return a row for each slot, in which a sensor's last level stands as it would have at the time."""
        levels = pd.DataFrame.from_dict(slots, orient="index").sort_index()
        levels.index = levels.index * SLOT_S + SLOT_S // 2
        for sensor, column in levels.items():
            heard_s = column.dropna().index.to_series()
            hold_s = self._timers.hold_s_for(TURNS_HELD * heard_s.diff().median() if len(heard_s) > 1 else 0)
            levels[sensor] = column.dropna().reindex(levels.index, method="ffill", tolerance=hold_s)
        return levels.dropna(how="all")


# Nothing is known of which sensors were online then.
_NO_WORD: Mapping[str, bool] = {}
