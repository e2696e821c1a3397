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
STANDARD_ERRORS = 2.0


class Trial(NamedTuple):
    """By how much the old map and the new one missed the hidden levels of so many stays, on average.

    The readings `have_places` if their levels follow each other at all, as those of a moving device do.
    """

    stays: int
    old_db: float
    new_db: float
    have_places: bool

    @property
    def is_failed(self) -> bool:
        return self.new_db >= self.old_db or not self.have_places

    def __str__(self) -> str:
        if not self.have_places:
            return (
                "the levels do not follow any place on this site, so the old map is kept. "
                "Check that the readings and the sensors' names are this site's"
            )
        return (
            f"on {counted(self.stays, 'held-out stay')}, the new model misses hidden levels by "
            f"{self.new_db:.2f} dB on average, and the old one by {self.old_db:.2f} dB. "
            f"So the {'old model is kept' if self.is_failed else 'new model is used'}"
        )


def have_places(radio_map: RadioMap, devices: list[DeviceStays]) -> bool:
    """Return whether the stays are clearly easier to predict than with each sensor's levels shuffled."""
    rng = np.random.default_rng(0)
    shuffled = [device.only(slice(None)) for device in devices]
    for device in shuffled:
        device.level_dbm = rng.permuted(device.level_dbm, axis=0)
    levels = sum(np.isfinite(device.level_dbm).sum() for device in devices)
    # The errors' spread is about their mean, which gives the standard error of their ratio.
    margin = STANDARD_ERRORS / np.sqrt(levels)
    return bool(hidden_error_db(radio_map, devices) * (1 + margin) < hidden_error_db(radio_map, shuffled))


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
