"""Which sensors are online, which have hung, and each one's *turn*: the time from one report to the next."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from math import inf
from typing import NamedTuple

from cachetools import FIFOCache

from locbin._common.limits import MAX_DEVICES, MAX_SENSORS
from locbin.formats.decoder import Decoder
from locbin.formats.wire.messages import GATEWAY_TURN_S, NODE_TURN_S

ONLINE = "online"
OFFLINE = "offline"
HUNG = "hung"
# A level with decimals does not come this often in a row by chance. Whole decibels do.
REPEATS_WHEN_HUNG = 10
# A device that only sensors that are down could hear keeps its room for this long.
LONGEST_EXCUSE_S = 3_600.0
# A level outlasts one turn that was missed. A longer silence than the longest turn is an outage.
TURNS_HELD = 2.25
LONGEST_TURN_S = 150.0
# A pause of this share of the turn is the turn again, and not one within a scan.
ABOUT_AS_LONG = 0.7


class _Turn(NamedTuple):
    length_s: float
    measured_s: float
    heard_s: float


class Turns:
    """By name: the longest silence of late. It serves for a transmitter's turn too."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._turns: FIFOCache[str, _Turn] = FIFOCache(MAX_SENSORS)

    def hear(self, sensor: str, usual_s: float = 0.0) -> None:
        """`usual_s` is the turn of its kind. A prompt kind is silent only when its devices are."""
        now = self._clock()
        length_s, measured_s, heard_s = self._turns.get(sensor, (usual_s, now, now))
        silent_s = now - heard_s
        is_news = silent_s >= ABOUT_AS_LONG * length_s or now - measured_s > TURNS_HELD * length_s
        if is_news and 0 < silent_s <= LONGEST_TURN_S and not 0 < usual_s <= NODE_TURN_S:
            length_s = silent_s
            measured_s = now
        self._turns[sensor] = _Turn(length_s, measured_s, now)

    def longest_s(self, sensors: Iterable[str] | None = None) -> float:
        """Return 0 if none of these has a known turn. With None, it is of all."""
        names = self._turns if sensors is None else filter(self._turns.__contains__, sensors)
        return max((self._turns[name].length_s for name in names), default=0.0)

    def hold_s(self, sensor: str) -> float:
        """One that has reported only once is taken to be like the others, or else as slow as a gateway."""
        turn = self._turns.get(sensor)
        return TURNS_HELD * (turn.length_s or self.longest_s() or GATEWAY_TURN_S) if turn else 0.0


class SensorStatus:
    """`presence` has True for a sensor that has said that it is online. It is replaced, never changed.

    A gateway that times its readings has sent all that it heard `until_s`, which is a date.
    """

    def __init__(self, clock: Callable[[], float]) -> None:
        self.names: tuple[str, ...] = ()
        self.known: frozenset[str] = frozenset()
        self.presence: dict[str, bool] = {}
        self.until_s: dict[str, float] = {}
        self.turns = Turns(clock)
        self._clock = clock
        self._have_reported: set[str] = set()
        self._back_s: dict[str, float] = {}
        self._hung: set[str] = set()
        # Per device and sensor: the last level, and how often it has come.
        self._repeats: FIFOCache[tuple[str, str], tuple[float, int]] = FIFOCache(20 * MAX_DEVICES)
        # Per sensor: how often each device's level has come since any of them changed.
        self._since_a_change: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def use(self, decoder: Decoder) -> None:
        """A sensor may have spoken under an alias before the site knew it."""
        self.names = decoder.names
        self.known = frozenset(decoder.names)
        self.presence = {decoder.own_name(name): is_online for name, is_online in self.presence.items()}

    @property
    def are_all_down(self) -> bool:
        """But for a few that have never shown a sign of life."""
        known = [status for status in map(self.of, self.names) if status]
        return 2 * len(known) > len(self.names) and set(known) == {OFFLINE}

    def of(self, sensor: str) -> str | None:
        if self.presence.get(sensor) is False:
            return OFFLINE
        if sensor in self._hung:
            return HUNG
        return ONLINE if sensor in self.presence or sensor in self._have_reported else None

    def faults(self) -> dict[str, str]:
        findings = {OFFLINE: "is offline", HUNG: "has hung, and repeats one level"}
        statuses = {
            sensor: self.of(sensor) for sensor in (*self.presence, *self._hung) if sensor in self.known
        }
        return {sensor: findings[status] for sensor, status in statuses.items() if status in findings}

    def note_presence(self, sensor: str, is_online: bool) -> None:
        was_online = self.presence.get(sensor)
        if was_online == is_online or (was_online is None and len(self.presence) >= MAX_SENSORS):
            return
        self.presence = self.presence | {sensor: is_online}
        if not is_online or was_online is False:
            self._back_s[sensor] = self._clock() if is_online else inf

    def note_report(self, sensor: str) -> None:
        if sensor in self.known:
            self._have_reported.add(sensor)
        if self.presence.get(sensor) is False:
            self.note_presence(sensor, True)

    def note_upload(self, sensor: str, sent_s: float) -> None:
        if sensor in self.known:
            self.until_s[sensor] = max(self.until_s.get(sensor, -inf), sent_s)

    def is_repeat(self, tag: str, sensor: str, level_dbm: float) -> bool:
        """Whether this is no reading. A sensor has hung if all else that it says has stood still as long."""
        if sensor not in self.known:
            return False
        last_dbm, times = self._repeats.get((tag, sensor), (inf, 0))
        since_a_change = self._since_a_change[sensor]
        if level_dbm != last_dbm:
            since_a_change.clear()
            self._hung.discard(sensor)
            times = 0
        since_a_change[tag] += 1
        self._repeats[tag, sensor] = level_dbm, times + 1
        is_repeat = times + 1 >= REPEATS_WHEN_HUNG and not level_dbm.is_integer()
        if is_repeat and since_a_change[tag] >= REPEATS_WHEN_HUNG:
            self._hung.add(sensor)
        return is_repeat

    def has_left(self, heard_by: Collection[str], heard_s: float, away_s: float) -> bool:
        """Whether a device has been silent for `away_s` in which one of its last sensors was up."""
        now = self._clock()
        if now - heard_s <= away_s:
            return False
        audible_s = min((self._back_s.get(sensor, -inf) for sensor in heard_by), default=-inf)
        return now - audible_s > away_s or now - heard_s > LONGEST_EXCUSE_S
