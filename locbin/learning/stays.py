"""Stay-point detection, on levels. Frames are not independent: a night on one shelf is one place."""

from dataclasses import dataclass

import numpy as np
from cachetools import FIFOCache

from locbin._common.arrays import Floats
from locbin._common.limits import MAX_DEVICES
from locbin.runtime.frame import Frame

# A frame belongs to a stay if its levels are this close (root mean square), or within the device's usual
# step.
SAME_PLACE_DB = 1.3
WIDEST_DB = 3.0
# So does one this soon after its start: nobody gets far, and quick frames are mostly fading.
SHORTEST_S = 2.0


@dataclass
class Stay:
    """One device at one place. `after_s` is the time since its last stay ended, or NaN.

    `step_db` is the median difference between the device's frames of late. Its frames are numbered
    from `first_frame` to `last_frame`, among those of other devices.
    """

    tag: str
    total_db: Floats
    heard: Floats
    after_s: float
    start_s: float
    end_s: float
    first_frame: int
    last_frame: int
    step_db: float = 0.0
    frames: int = 1

    @property
    def reach_db(self) -> float:
        return min(max(self.step_db / self.frames**0.5, SAME_PLACE_DB), WIDEST_DB)

    @property
    def level_dbm(self) -> Floats:
        return np.where(self.heard > 0, self.total_db / np.maximum(self.heard, 1), np.nan)

    def apart_db(self, frame: Frame) -> float:
        """Root mean square. A frame heard mostly by other sensors is elsewhere, even if the rest agree."""
        heard = np.isfinite(frame.level_dbm)
        both = heard & (self.heard > 0)
        if 2 * both.sum() <= heard.sum():
            return np.inf
        off_db = frame.level_dbm[both] - self.total_db[both] / self.heard[both]
        return float(np.sqrt(off_db @ off_db / len(off_db)))


class Stays(list[Stay]):
    def __init__(self) -> None:
        self._latest: FIFOCache[str, Stay] = FIFOCache(MAX_DEVICES)

    def add(self, frame: Frame, number: int = 0) -> bool:
        """Returns whether the frame begins a stay."""
        heard = np.isfinite(frame.level_dbm)
        level_dbm = np.where(heard, frame.level_dbm, 0.0)
        last = self._latest.get(frame.tag)
        stay = Stay(frame.tag, level_dbm, heard * 1.0, np.nan, frame.time_s, frame.time_s, number, number)
        if last is not None:
            step_db = last.apart_db(frame)
            last.step_db += 0.1 if step_db > last.step_db else -0.1
            if step_db < last.reach_db or 0 <= frame.time_s - last.start_s < SHORTEST_S:
                last.total_db += level_dbm
                last.heard += heard
                last.frames += 1
                last.end_s = frame.time_s
                last.last_frame = number
                return False
            after_s = frame.time_s - max(last.start_s, last.end_s - SHORTEST_S)
            stay.after_s = after_s if after_s >= 0 else np.nan
            stay.step_db = last.step_db
        self._latest[frame.tag] = stay
        self.append(stay)
        return True


def weights_of(level_dbm: Floats, reach_db: float) -> Floats:
    """For one device's stays (s×m): each counts once, shared with the others that look like it.

    Two look alike as far as the same sensors heard them, and at the same levels.
    """
    heard = np.isfinite(level_dbm).astype(np.float32)
    centred = np.nan_to_num(level_dbm - np.nanmean(level_dbm)).astype(np.float32)
    both = heard @ heard.T
    either = heard.sum(axis=1) + heard.sum(axis=1, keepdims=True) - both
    squares = centred**2 @ heard.T
    apart_db2 = (squares + squares.T - 2 * centred @ centred.T) / np.maximum(both, 1)
    likeness = np.exp(-0.5 * apart_db2 / reach_db**2) * both / np.maximum(either, 1)
    return np.asarray(1 / np.maximum(likeness.sum(axis=1), 1), dtype=float)
