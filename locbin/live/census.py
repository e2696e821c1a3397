"""Every sensor and device that has been heard, wanted or not, for the user to choose from."""

import time
from collections.abc import Callable, Iterable
from math import inf, isfinite
from threading import Lock
from typing import NamedTuple

from locbin._common.limits import MAX_DEVICES, MAX_SENSORS
from locbin._common.recent import Recent
from locbin.formats.output.results import Record
from locbin.live.devices import DeviceChoice, is_node
from locbin.site.sensors import name_key

# A device is as near as its strongest level over this time, in which each sensor has had its turn.
PEAK_S = 15.0
# An idle phone can be silent for this long.
IDLE_S = 60.0
SETTLING_S = 2.0
MOST_AREAS = 100


class SensorArea(NamedTuple):
    room: str
    floor: str = ""


class _LastHeard(NamedTuple):
    heard_s: float = -inf
    peak_dbm: float = -inf
    peak_s: float = -inf


class Census:
    """It outlasts the runs, and goes by the `devices` of the latest. It forgets strangers who have left."""

    def __init__(
        self, devices: DeviceChoice, away_s: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.devices = devices
        self.away_s = away_s
        self.followed: dict[str, str] = {}
        self._announced: dict[str, SensorArea] = {}
        self._named: dict[str, SensorArea] = {}
        self._new_sensor_s = -inf
        self._clock = clock
        self._lock = Lock()
        self._sensors: Recent[str, None] = Recent(MAX_SENSORS)
        self._recent: Recent[str, _LastHeard] = Recent(MAX_DEVICES)
        # Addresses that rotate must not crowd out the user's own devices.
        self._of_listed: dict[str, float] = {}

    def announce(self, areas: dict[str, SensorArea], followed: dict[str, str]) -> None:
        """From a source that knows each sensor's area, and the names of the devices that it follows.

        None is dropped, since such a source names only some of them while it starts.
        """
        self._announced = dict(sorted((self._announced | areas).items()))
        self.followed = self.followed | followed

    @property
    def is_announced(self) -> bool:
        return bool(self._announced)

    def areas(self) -> dict[str, SensorArea]:
        """By sensor. Unless they were announced, each sensor names its own, once no more are turning up."""
        if not self._announced and self._clock() - self._new_sensor_s > SETTLING_S:
            names = {name_key(name): name for name in reversed(self.sensors()[:MOST_AREAS])}
            self._named = {name: SensorArea(name) for name in sorted(names.values())}
        return self._announced or self._named

    def hear_sensors(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self._sensors:
                with self._lock:
                    self._sensors[name] = None
                self._new_sensor_s = self._clock()

    def hear_device(self, tag: str, levels_dbm: Iterable[float]) -> None:
        peak_dbm = max(filter(isfinite, levels_dbm), default=-inf)
        if not tag or is_node(tag) or peak_dbm == -inf:
            return
        now = self._clock()
        with self._lock:
            last = self._recent.get(tag) or _LastHeard()
            if peak_dbm < last.peak_dbm and now - last.peak_s < PEAK_S:
                self._recent[tag] = _LastHeard(now, last.peak_dbm, last.peak_s)
            else:
                self._recent[tag] = _LastHeard(now, peak_dbm, now)
            while now - next(iter(self._recent.values())).heard_s > self.away_s:
                self._recent.popitem(last=False)
        if self.devices.names(tag):
            self._of_listed[tag] = now

    def sensors(self) -> list[str]:
        with self._lock:
            return sorted(self._sensors)

    def candidates(self) -> list[Record]:
        """The devices to choose from. The nearest come first, and those that have fallen silent last."""
        now = self._clock()
        with self._lock:
            heard = list(self._recent.items())
        heard.sort(key=lambda each: (now - each[1].heard_s > IDLE_S, -each[1].peak_dbm))
        levels_dbm: dict[str, int | None] = {}
        for tag, last in heard:
            levels_dbm.setdefault(self.devices.spelling_of(tag), round(last.peak_dbm))
        for tag in self.devices.listed:
            levels_dbm.setdefault(tag, None)
        return [
            self._record(tag)
            | {
                "level": level_dbm,
                "calls_itself": self.devices.name_of(tag),
                "is_given": self.devices.is_given(tag),
            }
            for tag, level_dbm in levels_dbm.items()
            if not self.devices.is_excluded(tag)
        ]

    def roll_call(self, located: Iterable[str | None]) -> list[Record]:
        """The devices that were chosen by name, heard or not, and these others."""
        return [self._record(tag) for tag in dict.fromkeys([*self.devices.listed, *located]) if tag]

    def _record(self, tag: str) -> Record:
        heard_s = max(self._recent.get(tag, _LastHeard()).heard_s, self._of_listed.get(tag, -inf))
        silent_s = round(self._clock() - heard_s) if isfinite(heard_s) else None
        return {"target": tag, "name": self.devices.title_of(tag), "silent_s": silent_s}
