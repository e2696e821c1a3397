"""From reports, which come when they will, to frames, which the solver takes when it can.

Its size is bounded whatever comes: single levels are averaged while they wait, and of whole frames that have
waited too long, only a device's newest is located. Levels go by sensors' names, so they outlast a model.
"""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from math import inf, isfinite, isnan, log10, nan
from types import MappingProxyType
from typing import NamedTuple

from locbin.live.sensor_status import TURNS_HELD, SensorStatus

# Long enough for all sensors to report one transmission, and short enough to answer within a second.
GATHER_S = 0.4
# A newcomer heard by one or two sensors would be put in the wrong room. Its first frame waits until most
# have reported, or one has twice, or for a little over their turn.
FIRST_ROUND_S = 6.0
A_LITTLE_OVER = 1.2
ENOUGH_SENSORS = 2 / 3
LATE_S = 0.5
# Of a gateway's upload that covers a longer time, a frame takes only the end.
AVERAGED_S = 5.0
MOST_WAITING = 2_000
# The longest recent interval between a device's readings shrinks by this factor with each that comes.
FORGETTING = 0.8


# The packets of a window that is still open.


class OpenWindow:
    """The packets of one window so far. They are averaged as power, since that is what adds."""

    def __init__(self) -> None:
        self._sums: dict[str, tuple[float, int]] = {}

    def __len__(self) -> int:
        return len(self._sums)

    def add(self, levels: Mapping[str, float]) -> None:
        """A sensor that gives nothing but NaN has heard nothing."""
        for sensor, level_dbm in levels.items():
            power_mw, number = self._sums.get(sensor, (0.0, 0))
            if not isnan(level_dbm):
                power_mw += 10 ** (level_dbm / 10)
                number += 1
            self._sums[sensor] = power_mw, number

    def drop(self, sensor: str) -> None:
        del self._sums[sensor]

    def levels_dbm(self) -> dict[str, float]:
        return {
            sensor: round(10 * log10(power_mw / number), 9) if number else nan
            for sensor, (power_mw, number) in self._sums.items()
        }


class Timers(NamedTuple):
    """A level stands for `hold_s`, or unless that `is_fixed`, for longer if its sensor reports seldom.

    After `away_s` of silence, or its own time, a device has left.
    """

    hold_s: float
    away_s: float
    own_away_s: Mapping[str, float] = MappingProxyType({})
    is_fixed: bool = False

    def away_s_of(self, tag: str) -> float:
        """The sum of all has no idle spells, so it ends with its levels."""
        return self.own_away_s.get(tag, self.away_s) if tag else self.hold_s

    def hold_s_for(self, wanted_s: float) -> float:
        return self.hold_s if self.is_fixed else min(max(wanted_s, self.hold_s), self.away_s)


class Gathered(NamedTuple):
    """A frame's levels, and the `readings` that it answers: none if its device has left.

    Only a frame that comes from a file has a `label`.
    """

    tag: str
    levels: dict[str, float]
    time_s: float
    readings: int
    is_skipped: bool = False
    label: str | None = None


@dataclass
class _Batch:
    """The reports that will make one frame. `begun_s` is the time of each sensor's first that counts."""

    opened: float
    due: float
    time_s: float = -inf
    readings: int = 0
    begun_s: dict[str, float] = field(default_factory=dict)
    heard: OpenWindow = field(default_factory=OpenWindow)


@dataclass
class _DeviceInbox:
    """`held` is each sensor's last level, and when it came. `wholes` counts its whole frames that wait.

    `timed` has each gateway's own time of its last reading, and the longest recent interval between those.
    """

    seen: float = -inf
    time_s: float = nan
    held: dict[str, tuple[float, float]] = field(default_factory=dict)
    timed: dict[str, tuple[float, float]] = field(default_factory=dict)
    wholes: int = 0


class Inbox:
    """`waiting` counts the readings that no frame has taken yet."""

    def __init__(self, sensors: SensorStatus, timers: Timers, clock: Callable[[], float]) -> None:
        self.waiting = 0
        self.devices: dict[str, _DeviceInbox] = {}
        self._sensors = sensors
        self._timers = timers
        self._clock = clock
        self._batches: dict[str, _Batch] = {}
        self._wholes: deque[tuple[float, Gathered]] = deque()

    def put(
        self,
        tag: str,
        levels: dict[str, float],
        whole: bool,
        time_s: float,
        label: str | None = None,
        is_timed: bool = False,
    ) -> None:
        now = self._clock()
        device = self.devices.get(tag) or self.devices.setdefault(tag, _DeviceInbox())
        for sensor in levels if is_timed else ():
            last_s, interval_s = device.timed.get(sensor, (time_s, 0.0))
            device.timed[sensor] = max(time_s, last_s), max(time_s - last_s, FORGETTING * interval_s)
        self.waiting += 1
        if whole:
            device.wholes += 1
            self._wholes.append((now, Gathered(tag, levels, time_s, 1, label=label)))
        else:
            self._gather(tag, device, levels, time_s, now)
        device.seen = now

    def dismiss(self, tag: str) -> None:
        """It leaves once its readings are answered."""
        self.devices[tag].seen = -inf

    def next_due_s(self) -> float:
        first_whole_s = self._wholes[0][0] if self._wholes else inf
        return min([first_whole_s, *(batch.due for batch in self._batches.values())])

    def take(self, is_last: bool = False) -> Gathered | None:
        """Return the frame that has been due longest. At the last, all are due and none is skipped."""
        now = self._clock()
        due_s = self.next_due_s()
        if due_s == inf or (due_s > now and not is_last):
            return None
        if self._wholes and self._wholes[0][0] == due_s:
            taken = self._whole(now, is_last)
        else:
            taken = self._gathered(
                next(tag for tag, batch in self._batches.items() if batch.due == due_s), now
            )
        self.devices[taken.tag].time_s = taken.time_s
        self.waiting -= taken.readings
        return taken

    def departures(self) -> Iterator[Gathered]:
        """Yield an empty frame for each device that has left, and forget it."""
        now = self._clock()
        for tag, device in list(self.devices.items()):
            limit_s = self._timers.away_s_of(tag)
            if now - device.seen <= limit_s or device.wholes or tag in self._batches:
                continue
            heard_by = [sensor for sensor, (level_dbm, _) in device.held.items() if isfinite(level_dbm)]
            turn_s = A_LITTLE_OVER * self._sensors.turns.longest_s(heard_by)
            has_ended = now - device.seen > self._timers.hold_s_for(turn_s)
            if self._sensors.has_left(heard_by, device.seen, limit_s) if tag else has_ended:
                del self.devices[tag]
                yield Gathered(tag, {}, device.time_s + limit_s * isfinite(device.seen), 0)

    def _gather(
        self, tag: str, device: _DeviceInbox, levels: dict[str, float], time_s: float, now: float
    ) -> None:
        if tag not in self._batches:
            self._batches[tag] = _Batch(now, now + self._wait_s(device, now))
        batch = self._batches[tag]
        batch.readings += 1
        # Gateways' uploads overtake each other, and a track must not go back for that.
        batch.time_s = max(batch.time_s, time_s, device.time_s)
        for sensor in levels:
            if time_s - batch.begun_s.setdefault(sensor, time_s) > AVERAGED_S:
                batch.begun_s[sensor] = time_s
                batch.heard.drop(sensor)
        batch.heard.add(levels)
        heard = len(batch.heard)
        if batch.readings > heard or heard > ENOUGH_SENSORS * len(self._sensors.names):
            batch.due = min(batch.due, batch.opened + GATHER_S)

    def _wait_s(self, device: _DeviceInbox, now: float) -> float:
        if now - device.seen <= self._timers.hold_s / 2:
            return GATHER_S
        turn_s = 0.0 if self._still_held(device, now) else self._sensors.turns.longest_s()
        return min(max(A_LITTLE_OVER * turn_s, FIRST_ROUND_S), self._timers.hold_s_for(inf))

    def _whole(self, now: float, is_last: bool) -> Gathered:
        came_s, whole = self._wholes.popleft()
        device = self.devices[whole.tag]
        device.wholes -= 1
        device.held = {sensor: (level_dbm, now) for sensor, level_dbm in whole.levels.items()}
        is_overtaken = now - came_s > LATE_S and (device.wholes > 0 or whole.tag in self._batches)
        return whole._replace(is_skipped=not is_last and (is_overtaken or len(self._wholes) >= MOST_WAITING))

    def _gathered(self, tag: str, now: float) -> Gathered:
        device = self.devices[tag]
        batch = self._batches.pop(tag)
        device.held = self._still_held(device, now)
        device.held |= {sensor: (level_dbm, now) for sensor, level_dbm in batch.heard.levels_dbm().items()}
        for sensor in self._out_of_range(device):
            device.held.pop(sensor, None)
            del device.timed[sensor]
        levels = {sensor: level_dbm for sensor, (level_dbm, _) in device.held.items()}
        return Gathered(tag, levels, batch.time_s, batch.readings)

    def _out_of_range(self, device: _DeviceInbox) -> list[str]:
        """Return the gateways that have listened in vain for some turns, while another heard the device."""
        latest_s = max((time_s for time_s, _ in device.timed.values()), default=0.0)
        gone = []
        for sensor, (time_s, interval_s) in () if self._timers.is_fixed else device.timed.items():
            # One that hears nothing may send nothing, and is then known to have listened by its turn.
            listened_s = max(
                self._sensors.until_s.get(sensor, -inf), latest_s - self._sensors.turns.hold_s(sensor)
            )
            if interval_s and min(listened_s, latest_s) - time_s > max(TURNS_HELD * interval_s, AVERAGED_S):
                gone.append(sensor)
        return gone

    def _still_held(self, device: _DeviceInbox, now: float) -> dict[str, tuple[float, float]]:
        timers = self._timers
        return {
            sensor: (level_dbm, came_s)
            for sensor, (level_dbm, came_s) in device.held.items()
            if now - came_s <= timers.hold_s
            or now - came_s <= timers.hold_s_for(self._sensors.turns.hold_s(sensor))
        }
