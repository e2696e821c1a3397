"""The time, for waiting and for stamping readings. Neither steps back when the machine's clock is set."""

import time
from collections.abc import Callable

# After the machine's clock was set back, stamps run this much slow until they agree with it again.
SLEW = 0.1


class Clock:
    """Calling it gives seconds from no set moment. Only the loop may ask for a `date_s`."""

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
