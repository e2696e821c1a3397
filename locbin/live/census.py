"""Every sensor and device that has been heard, wanted or not, for the user to choose from."""

from collections.abc import Callable, Iterable, MutableMapping
from math import inf, isfinite
from typing import NamedTuple

from cachetools import FIFOCache, TTLCache

from locbin._common.limits import MAX_DEVICES, MAX_SENSORS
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
    """`moved_s` is when the sensor came there from another room, in epoch seconds."""

    room: str
    floor: str = ""
    moved_s: float = 0.0


class _LastHeard(NamedTuple):
    heard_s: float = -inf
    peak_dbm: float = -inf
    peak_s: float = -inf


class Census:
    """It forgets strangers who have left. With a source that `announces`, it is complete once that has."""

    def __init__(
        self, devices: DeviceChoice, away_s: float, clock: Callable[[], float], announces: bool = False
    ) -> None:
        self.devices = devices
        self.away_s = away_s
        self.is_complete = not announces
        self.followed: dict[str, str] = {}
        self._announced: dict[str, SensorArea] = {}
        self._named: dict[str, SensorArea] = {}
        self._first_sensor_s = inf
        self._settles_s = -inf
        self._has_news = False
        self._clock = clock
        self._sensors: FIFOCache[str, None] = FIFOCache(MAX_SENSORS)
        self._recent: MutableMapping[str, _LastHeard] = TTLCache(MAX_DEVICES, away_s, clock)
        # Addresses that rotate must not crowd out the user's own devices.
        self._of_listed: dict[str, float] = {}

    def announce(self, areas: dict[str, SensorArea], followed: dict[str, str]) -> None:
        """From a source that knows each sensor's area, and the names of the devices that it follows.

        None is dropped, since such a source names only some of them while it starts.
        """
        self._announced = dict(sorted((self._announced | areas).items()))
        self.followed = self.followed | followed
        self.is_complete = True

    @property
    def is_settling(self) -> bool:
        """Whether a sensor has only just turned up, so that more may follow."""
        return not self._announced and self._clock() < self._settles_s

    def areas(self) -> dict[str, SensorArea]:
        """By sensor. Unless they are announced, each sensor names its own."""
        if self._has_news and not self.is_settling:
            names = {name_key(name): name for name in reversed(self.sensors()[:MOST_AREAS])}
            self._named = {name: SensorArea(name) for name in sorted(names.values())}
            self._has_news = False
        return self._announced or (self._named if self.is_complete else {})

    def hear_sensors(self, names: Iterable[str], turn_s: float = 0.0) -> None:
        """Sensors that report only once in `turn_s` have not all turned up until the first turn is over."""
        for name in names:
            if name not in self._sensors:
                now = self._clock()
                self._sensors[name] = None
                self._first_sensor_s = min(self._first_sensor_s, now)
                self._settles_s = max(self._settles_s, now + SETTLING_S, self._first_sensor_s + turn_s)
                self._has_news = True

    def hear_presence(self, name: str, is_online: bool | None) -> None:
        """A node that was renamed stays offline under its old name for ever, so that makes no sensor."""
        if is_online:
            self.hear_sensors([name])
        elif is_online is None and name in self._sensors:
            del self._sensors[name]
            self._has_news = True

    def hear_device(self, tag: str, levels_dbm: Iterable[float]) -> None:
        peak_dbm = max(filter(isfinite, levels_dbm), default=-inf)
        if not tag or is_node(tag) or peak_dbm == -inf:
            return
        now = self._clock()
        last = self._recent.get(tag) or _LastHeard()
        if peak_dbm < last.peak_dbm and now - last.peak_s < PEAK_S:
            self._recent[tag] = _LastHeard(now, last.peak_dbm, last.peak_s)
        else:
            self._recent[tag] = _LastHeard(now, peak_dbm, now)
        if self.devices.names(tag):
            self._of_listed[tag] = now

    def sensors(self) -> list[str]:
        return sorted(self._sensors)

    def candidates(self) -> list[Record]:
        """The devices to choose from. The nearest come first, and those that have fallen silent last."""
        now = self._clock()
        heard = sorted(
            self._recent.items(), key=lambda each: (now - each[1].heard_s > IDLE_S, -each[1].peak_dbm)
        )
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
