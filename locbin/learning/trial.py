"""Learning tests itself: does the new map predict stays that it was not fitted to better than the old one?

Those stays have no positions. So some sensors' levels are hidden, the others place the stay, and the map says
what the hidden ones should have heard there.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from locbin._common.errors import counted
from locbin.learning.e_step import DeviceStays
from locbin.runtime.measurement.radio_map import RadioMap

# The sensors are hidden in this many turns.
TURNS = 4


class Trial(NamedTuple):
    """By how much the old map and the new one missed the hidden levels of so many stays, on average."""

    stays: int
    old_db: float
    new_db: float

    @property
    def is_failed(self) -> bool:
        return self.new_db > self.old_db

    def __str__(self) -> str:
        return (
            f"levels that were hidden in {counted(self.stays, 'held-out stay')} are predicted to within "
            f"{self.new_db:.2f} dB, and by the old model to within {self.old_db:.2f} dB"
            + ". So the old model is kept"
            * self.is_failed
        )


def hidden_error_db(radio_map: RadioMap, devices: list[DeviceStays]) -> float:
    turn = np.arange(len(radio_map.level_dbm)) % TURNS
    total_db = 0.0
    levels = 1e-9
    for device in devices:
        for hidden in np.unique(turn):
            posterior = softmax(device.fit(radio_map, turn != hidden).tempered, axis=1)
            off_db = (device.level_dbm - device.gain_db - posterior @ radio_map.level_dbm.T)[
                :, turn == hidden
            ]
            total_db += device.weight @ np.nansum(np.abs(off_db), axis=1)
            levels += device.weight @ np.isfinite(off_db).sum(axis=1)
    return float(total_db / levels)
