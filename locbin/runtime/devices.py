"""All that is known of a device between its frames, in one object."""

from dataclasses import dataclass, field

import numpy as np
from cachetools import FIFOCache

from locbin._common.arrays import Floats
from locbin._common.limits import MAX_DEVICES
from locbin.runtime.frame import Frame
from locbin.runtime.tracking.clock import FrameClock
from locbin.runtime.tracking.track import Track


@dataclass
class GainHistogram:
    """`belief` is a histogram of the apparent gain's spread and mean, and `apparent_db` the mean's median.

    `db` is the gain in use, give or take `spread_db`. `lately_dbm` is the mean of the last few frames, and
    the device `is_resting` if the last was near that. `news` is how many new places' worth of frames have
    come since the belief was weighed. `between_spots` is the share of recent places on no surveyed spot.
    """

    belief: Floats
    lately_dbm: Floats
    db: float = 0.0
    spread_db: float = 0.0
    news: float = 0.0
    apparent_db: float = 0.0
    is_resting: bool = False
    between_spots: float = 1.0


@dataclass
class LoneSensor:
    """`sensor` alone has heard the device for `frames` frames and `alone_s` seconds, or is -1."""

    is_outside: bool | None = None
    sensor: int = -1
    frames: int = 0
    alone_s: float = 0.0


@dataclass
class Device:
    """`clock` has its last sighting, and `track` its position, its room and whether it rests.

    `track_number` is that of a track which another model began, and which the next goes on under.
    """

    clock: FrameClock = field(default_factory=FrameClock)
    reach: LoneSensor = field(default_factory=LoneSensor)
    gain: GainHistogram | None = None
    track: Track | None = None
    track_number: int | None = None


class Devices(FIFOCache[str, Device]):
    """By tag. Untagged frames count as one device."""

    def __init__(self) -> None:
        super().__init__(2 * MAX_DEVICES)
        self._gain_of_departed: FIFOCache[str, GainHistogram] = FIFOCache(MAX_DEVICES)

    def hear(self, frame: Frame) -> Device:
        """The frame's device. A frame with no level is no sighting."""
        device = self.get(frame.tag) or Device(gain=self._gain_of_departed.pop(frame.tag, None))
        self[frame.tag] = device
        if np.count_nonzero(np.isfinite(frame.level_dbm)):
            device.clock.tick(frame.time_s)
        return device

    def forget(self, tag: str) -> None:
        """It has left. Only its gain will be the same when it comes back."""
        device = self.pop(tag, None)
        if device and device.gain:
            self._gain_of_departed[tag] = device.gain

    def gains(self) -> dict[str, GainHistogram]:
        present = {tag: device.gain for tag, device in self.items() if device.gain}
        return {**self._gain_of_departed, **present}
