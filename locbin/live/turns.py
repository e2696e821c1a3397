"""A sensor's *turn* is the time from one of its reports to the next. A level holds for about two."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from cachetools import FIFOCache

from locbin._common.limits import MAX_SENSORS
from locbin.formats.wire.messages import GATEWAY_TURN_S, NODE_TURN_S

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
