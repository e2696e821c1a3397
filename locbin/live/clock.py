"""Clocks: this machine's, which never steps back here, and the gateways', which may be wrong."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from cachetools import FIFOCache

from locbin._common.limits import MAX_SENSORS
from locbin.formats.times import DAY_S
from locbin.history.past import SEAM_S, Interval
from locbin.live.diagnostics import Diagnostics

# After the machine's clock was set back, stamps run this much slow until they agree with it again.
SLEW = 0.1


class Clock:
    """Calling it gives seconds from no set moment, and only the loop may ask for a `date_s`."""

    def __init__(
        self, monotonic: Callable[[], float] = time.monotonic, calendar: Callable[[], float] = time.time
    ) -> None:
        self._monotonic = monotonic
        self.calendar = calendar
        self._asked_s = monotonic()
        self._offset_s = calendar() - self._asked_s

    def __call__(self) -> float:
        return self._monotonic()

    def date_s(self, moment_s: float) -> float:
        """Return this moment in epoch seconds."""
        slewed_s = self._offset_s - SLEW * max(moment_s - self._asked_s, 0)
        self._offset_s = max(self.calendar() - self(), slewed_s)
        self._asked_s = max(moment_s, self._asked_s)
        return moment_s + self._offset_s


# Whether a gateway's own times can be trusted.
#
# A gateway that was cut off sends what it has kept, and its lag shrinks as it catches up. One whose clock is
# wrong keeps the same lag from message to message.

# A lag has to stand for this long to be a clock's. It may vary by so many seconds, or by this share of it.
STEADY_S = 10.0
JITTER_S = 3.0
JITTER = 0.25
LONGEST_BUFFER_S = 30 * DAY_S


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
        said = [f'"{name}" is {lag_in_words(each_s)}' for name, each_s in list(wrong.items())[:5]]
        alarm = (
            f"A gateway's clock is wrong: {'; '.join(said)}. Its times are corrected by that much. "
            "Set its time server and its zone, and check this machine's clock."
        )
        self._diagnostics.alarm("clock", alarm if wrong else None)


def lag_in_words(behind_s: float) -> str:
    size_s = abs(behind_s)
    if size_s >= DAY_S:
        size = "over a day"
    elif size_s >= 120:
        size = f"{size_s / 60:.0f} minutes"
    else:
        size = f"{size_s:.0f} s"
    return f"{size} {'behind' if behind_s > 0 else 'ahead'}"
