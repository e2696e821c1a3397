"""The receivers' noise floors, from frames in which nobody is on the air.

As in a survey, levels pile up on a floor. Here they must do so at every sensor at once, since a device that
rests far from one sensor would pile up there too. A floor is those frames' mean in dB.
"""

import numpy as np

from locbin._common.arrays import Floats, to_mw
from locbin.learning.stays import Stay
from locbin.training.sensor_limits import PILE_DB, PILE_POINTS, RANGE_DB

# No place is the farthest from this many sensors at once.
FEWEST_SENSORS = 3


def noise_floors_mw(stays: list[Stay], m: int) -> Floats:
    """0 for each sensor whose floor the untagged stays do not show."""
    sums = [stay for stay in stays if not stay.tag]
    level_dbm = np.ma.masked_invalid(np.reshape([stay.level_dbm for stay in sums], (-1, m)))
    if len(sums) < 2:
        return np.zeros(m)
    above_db = level_dbm - level_dbm.min(axis=0)
    is_quiet = (above_db.max(axis=1) < PILE_DB).filled(False) & (above_db.count(axis=1) >= FEWEST_SENSORS)
    frames = np.array([stay.frames for stay in sums]) * is_quiet
    if frames.sum() < PILE_POINTS or (above_db.max(axis=0) > RANGE_DB).sum() < FEWEST_SENSORS:
        return np.zeros(m)
    return np.where(
        level_dbm[is_quiet].count(axis=0), to_mw(np.ma.average(level_dbm, axis=0, weights=frames)), 0.0
    )
