"""The time between a target's frames."""

from collections import deque
from math import inf, isnan, nan
from statistics import median

# After a pause this long, a walker may be anywhere in most buildings. Frames that always come slowly, up to
# the slowest, may be this many of their own intervals apart.
GAP_S = 20.0
SLOWEST_S = 65.0
INTERVALS = 3.0
# Frames without a time are taken to be this far apart.
FRAME_S = 1.0


class FrameClock:
    """`seen_s` is the last frame's time, and `elapsed_s` runs from the one before it.

    `is_gap` says that a walker was lost in that time, or that the clock went back. Frames that share a
    timestamp come from a coarse clock, and are taken to be as far apart as those of the timestamp before.
    """

    def __init__(self) -> None:
        self.seen_s = nan
        self.elapsed_s = inf
        self.is_gap = True
        self._intervals_s: deque[float] = deque(maxlen=9)
        self._frames_at_this_time = 0
        self._per_frame_s = FRAME_S

    def tick(self, time_s: float) -> None:
        step_s = FRAME_S if isnan(time_s - self.seen_s) else time_s - self.seen_s
        if self._frames_at_this_time and step_s == 0:
            self.elapsed_s = self._per_frame_s
            self.is_gap = False
        elif self._frames_at_this_time:
            usual_s = median(self._intervals_s) if len(self._intervals_s) > 1 else SLOWEST_S / INTERVALS
            self.is_gap = not 0 <= step_s <= max(GAP_S, INTERVALS * usual_s)
            self._intervals_s.append(min(abs(step_s), SLOWEST_S))
            self._per_frame_s = self._per_frame_s if self.is_gap else step_s / self._frames_at_this_time
            self.elapsed_s = step_s if self.is_gap else self._per_frame_s
            self._frames_at_this_time = 0
        self._frames_at_this_time += 1
        self.seen_s = time_s
