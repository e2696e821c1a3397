"""What a device's recent frames show and one cannot: that it is outside, or within reach of one sensor.

It is outside if most sensors that hear the whole site are silent and all levels are faint, with a hysteresis.
"""

from dataclasses import replace

import numpy as np

from locbin._common.arrays import Bools, to_dbm
from locbin.model.trained import Trained
from locbin.runtime.devices import Device, LoneSensor
from locbin.runtime.frame import Frame

FEWEST_WITNESSES = 3
# A device is faint where it is this far under what the nearest sensor hears from anywhere inside.
POCKET_DB = 8.0
# A device keeps its side until its level is this far on the other, so that one at the edge does not flap.
HYSTERESIS_DB = 4.0
# Lost packets make lone frames too. So there must be this many in a row over this long, unless the others
# have not heard the device for a long time.
LONE_FRAMES = 3
LONE_S = 10.0
LONG_AGO_S = 90.0


class Reception:
    """`outside` counts the frames that were taken to be from outside the site."""

    def __init__(self, trained: Trained) -> None:
        self.outside = 0
        self.use(trained)

    def use(self, trained: Trained) -> None:
        self._hears_everywhere = np.isnan(trained.limits.limit_dbm)
        level_dbm = to_dbm(trained.columns[-1].power_mw)
        self._faint_dbm = np.minimum(np.median(level_dbm, axis=1), level_dbm.max(axis=0).min() - POCKET_DB)

    def of(self, frame: Frame, device: Device, listening: Bools, working: Bools) -> Frame:
        """A tagged frame as the site hears it, which for a device outside is not at all."""
        heard = np.isfinite(frame.level_dbm) & listening
        if not heard.any():
            return frame
        reach = device.reach
        is_lone = _is_lone(reach, heard, device.clock.elapsed_s)
        # If the others are all down instead, a faint device is in no room that can be told either.
        witnesses = listening if reach.frames >= LONE_FRAMES and is_lone else listening & working
        reach.is_outside = self._is_outside(frame, heard, witnesses, reach.is_outside)
        if reach.is_outside:
            self.outside += 1
            return replace(frame, level_dbm=np.full(len(heard), np.nan))
        return replace(frame, is_lone=True) if is_lone else frame

    def _is_outside(self, frame: Frame, heard: Bools, working: Bools, was_outside: bool | None) -> bool:
        """A witness hears the whole site and is known to work. Most must be silent, and all levels faint."""
        witnesses = heard[self._hears_everywhere & working]
        leaning_db = {None: 0.0, True: HYSTERESIS_DB, False: -HYSTERESIS_DB}[was_outside]
        return bool(
            len(witnesses) >= FEWEST_WITNESSES
            and 2 * np.count_nonzero(witnesses) < len(witnesses)
            and (frame.level_dbm - self._faint_dbm)[heard].max() < leaning_db
        )


def _is_lone(reach: LoneSensor, heard: Bools, elapsed_s: float) -> bool:
    sensor = int(heard.argmax()) if np.count_nonzero(heard) == 1 else -1
    if sensor != reach.sensor:
        reach.sensor = sensor
        reach.frames = 0
        reach.alone_s = 0.0
    reach.frames += 1
    reach.alone_s += abs(elapsed_s)
    is_long = reach.alone_s >= LONG_AGO_S or (reach.frames >= LONE_FRAMES and reach.alone_s >= LONE_S)
    return sensor >= 0 and is_long
