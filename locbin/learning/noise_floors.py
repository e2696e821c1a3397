"""The receivers' noise floors, from frames in which nobody is on the air.

Those are the frames in which every sensor is near its lowest level. A floor is their mean in dB.
"""

import numpy as np

from locbin._common.arrays import Floats, to_mw
from locbin.learning.stays import Stay

# No place is the farthest from every sensor at once. So frames in which all are this close to their lowest,
# with each having been this much higher at other times, hold noise alone.
AT_THE_LOWEST_DB = 1.5
RANGE_DB = 6.0
FEWEST_SENSORS = 3
FEWEST_FRAMES = 5


def noise_floors_mw(stays: list[Stay], m: int) -> Floats:
    """0 for each sensor whose floor the untagged stays do not show."""
    sums = [stay for stay in stays if not stay.tag]
    level_dbm = np.ma.masked_invalid(np.reshape([stay.level_dbm for stay in sums], (-1, m)))
    if len(sums) < 2:
        return np.zeros(m)
    above_db = level_dbm - level_dbm.min(axis=0)
    is_quiet = (above_db.max(axis=1) < AT_THE_LOWEST_DB).filled(False) & (
        above_db.count(axis=1) >= FEWEST_SENSORS
    )
    frames = np.array([stay.frames for stay in sums]) * is_quiet
    if frames.sum() < FEWEST_FRAMES or (above_db.max(axis=0) > RANGE_DB).sum() < FEWEST_SENSORS:
        return np.zeros(m)
    return np.where(
        level_dbm[is_quiet].count(axis=0), to_mw(np.ma.average(level_dbm, axis=0, weights=frames)), 0.0
    )
