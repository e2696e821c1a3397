"""From reports, which come when they will, to frames, which the solver takes when it can.

Its size is bounded whatever comes: single levels are averaged while they wait, and of whole frames
that have waited too long, only a device's newest is kept.
"""

import time
from collections import OrderedDict, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from heapq import heappop, heappush
from itertools import count, filterfalse, islice
from math import inf, isfinite, nan
from operator import attrgetter
from threading import Condition, Event
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from locbin._common.limits import MAX_DEVICES
from locbin._common.options import option
from locbin.live.diagnostics import Diagnostics
from locbin.live.open_window import OpenWindow
from locbin.live.sensor_status import SensorStatus
from locbin.runtime.frame import Frame

# Long enough for all sensors to report one transmission, and short enough to answer within a second.
GATHER_S = 0.4
# A newcomer heard by one or two sensors would be put in the wrong room. Its first frame waits until most
# have reported, or one has twice, or for a little over the five seconds that ESPresense's nodes take.
FIRST_ROUND_S = 6.0
ENOUGH_SENSORS = 2 / 3
LATE_S = 0.5
MOST_WAITING = 2_000


class Timers(NamedTuple):
    """A sensor's level stands for `hold_s`. After `away_s` of silence, or its own time, a device has left."""

    hold_s: float
    away_s: float
    own_away_s: Mapping[str, float] = MappingProxyType({})

    def away_s_of(self, tag: str) -> float:
        """The sum of all has no idle spells, so it ends with its levels."""
        return self.own_away_s.get(tag, self.away_s) if tag else self.hold_s


@dataclass
class _Batch:
    """The reports that will make one frame."""

    tag: str
    opened: float
    due: float
    time_s: float = nan
    reports: int = 0
    levels: int = 0
    heard: OpenWindow[int] = field(default_factory=OpenWindow)
    ready: Frame | None = None


@dataclass
class _DeviceInbox:
    """`held` is each sensor's last level, and when it came."""

    seen: float = -inf
    time_s: float = nan
    held: dict[int, tuple[float, float]] = field(default_factory=dict)
    waiting: int = 0


class Inbox:
    """A device that has left gets an empty frame."""

    def __init__(
        self,
        sensors: SensorStatus,
        timers: Timers,
        diagnostics: Diagnostics,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._status = sensors
        self._sensors = len(sensors.names)
        # Those whose time is up, but whose sensors are down.
        self._excused: set[str] = set()
        self._timers = timers
        self._hold_s = timers.hold_s
        self._diagnostics = diagnostics
        self._clock = clock
        self._devices: OrderedDict[str, _DeviceInbox] = OrderedDict()
        self._gathering: dict[str, _Batch] = {}
        self._deadlines: list[tuple[float, int, _Batch]] = []
        self._order = count()
        self._whole: deque[_Batch] = deque()
        self._changed = Condition()
        self._labels = count()

    def put(self, tag: str, levels: dict[int, float], whole: bool, time_s: float) -> None:
        with self._changed:
            if tag not in self._devices and tag and len(self._devices) >= MAX_DEVICES:
                self._diagnostics.count("turned_away")
                self._diagnostics.note(
                    "full", f"Over {MAX_DEVICES:,} devices at once. Name yours with {option('devices')}."
                )
                return
            now = self._clock()
            device = self._devices.get(tag) or self._devices.setdefault(tag, _DeviceInbox())
            self._devices.move_to_end(tag)
            batch = self._queued(device, _Batch(tag, now, now)) if whole else self._gatherer(device, tag, now)
            device.seen = now
            batch.time_s = time_s
            batch.reports += 1
            batch.levels += len(levels)
            for sensor, level_dbm in levels.items():
                batch.heard.add(sensor, level_dbm)
            if batch.due > batch.opened + GATHER_S and self._has_gone_round(batch):
                batch.due = batch.opened + GATHER_S
                self._schedule(batch)
            if batch.due <= now:
                self._changed.notify_all()

    def _has_gone_round(self, batch: _Batch) -> bool:
        return batch.levels > len(batch.heard) or len(batch.heard) > ENOUGH_SENSORS * self._sensors

    def put_frame(self, frame: Frame, stop: Event) -> None:
        """A file can wait its turn, so none of its frames is skipped or changed."""
        with self._changed:
            while self._whole and not stop.is_set():
                self._changed.wait(LATE_S)
            self.put(frame.tag, {}, True, frame.time_s)
            if self._whole:
                self._whole[-1].ready = (
                    frame if frame.label else replace(frame, label=str(next(self._labels)))
                )

    def take(self, patience_s: float) -> tuple[Frame, int] | None:
        """The frame that has been due longest, and how many reports it holds: none if its device has left."""
        with self._changed:
            taken = self._due(self._clock())
            if taken is None and patience_s:
                self._changed.wait(
                    min([patience_s, *(b.due - self._clock() for b in self._first_gathering())])
                )
            return taken or self._due(self._clock())

    def _queued(self, device: _DeviceInbox, batch: _Batch) -> _Batch:
        device.waiting += 1
        self._whole.append(batch)
        if len(self._whole) > MOST_WAITING:
            self._skip()
        return batch

    def _gatherer(self, device: _DeviceInbox, tag: str, now: float) -> _Batch:
        if tag not in self._gathering:
            device.waiting += 1
            is_new = now - device.seen > self._hold_s / 2
            wait_s = min(FIRST_ROUND_S, self._hold_s) if is_new else GATHER_S
            self._gathering[tag] = _Batch(tag, now, now + wait_s)
            self._schedule(self._gathering[tag])
        return self._gathering[tag]

    def _schedule(self, batch: _Batch) -> None:
        heappush(self._deadlines, (batch.due, next(self._order), batch))

    def _first_gathering(self) -> list[_Batch]:
        """The one that falls due first, if there is any. A batch that was brought forward is there twice."""
        deadlines = self._deadlines
        while deadlines and self._gathering.get(deadlines[0][2].tag) is not deadlines[0][2]:
            heappop(deadlines)
        return [batch for _, _, batch in deadlines[:1]]

    def _skip(self) -> None:
        self._devices[self._whole.popleft().tag].waiting -= 1
        self._diagnostics.count("skipped_to_keep_up")

    def _due(self, now: float) -> tuple[Frame, int] | None:
        if left := self._departure(now):
            return left, 0
        whole = self._whole
        while whole and now - whole[0].due > LATE_S and self._devices[whole[0].tag].waiting > 1:
            self._skip()
        batch = min([*islice(whole, 1), *self._first_gathering()], key=attrgetter("due"), default=None)
        if batch is None or batch.due > now:
            return None
        device = self._devices[batch.tag]
        if whole and batch is whole[0]:
            whole.popleft()
            device.held = {}
            self._changed.notify_all()
        else:
            del self._gathering[batch.tag]
        device.waiting = device.waiting - 1
        device.time_s = batch.time_s
        device.held = {sensor: held for sensor, held in device.held.items() if now - held[1] <= self._hold_s}
        device.held |= {sensor: (level_dbm, now) for sensor, level_dbm in batch.heard.levels_dbm().items()}
        return batch.ready or self._frame(batch.tag, device.held, batch.time_s), batch.reports

    def _departure(self, now: float) -> Frame | None:
        """Of the devices with the usual time to leave, only the one silent longest can be due."""
        unusual = ["", *self._timers.own_away_s, *self._excused]
        for tag in (*unusual, *islice(filterfalse(unusual.__contains__, self._devices), 1)):
            device = self._devices.get(tag)
            limit_s = self._timers.away_s_of(tag)
            self._excused.discard(tag)
            if device is None or device.waiting or now - device.seen <= limit_s:
                continue
            heard_by = [
                self._status.names[sensor] for sensor, (level, _) in device.held.items() if isfinite(level)
            ]
            if tag and not self._status.has_left(heard_by, device.seen, limit_s):
                self._excused.add(tag)
                continue
            del self._devices[tag]
            return self._frame(tag, {}, device.time_s + limit_s)
        return None

    def _frame(self, tag: str, held: dict[int, tuple[float, float]], time_s: float) -> Frame:
        """Rounded as the log has it, so that the log gives the same answers."""
        level_dbm = np.full(self._sensors, np.nan)
        level_dbm[list(held)] = [round(level, 2) for level, _ in held.values()]
        return Frame(str(next(self._labels)), level_dbm, round(time_s, 3), tag)
