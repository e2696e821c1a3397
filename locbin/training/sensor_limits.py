"""Noise floors, detection limits, and the levels that a survey did not record.

The limit is the first percentile of the points' mean levels. A noise floor is a sensor's lowest level, if
many points pile up on it. A gap is imputed: from nearby points if they are well in range, else as censored,
BELOW_LIMIT_DB under the limit.
"""

import numpy as np
from scipy.spatial import KDTree

from locbin._common.arrays import Bools, Floats, to_mw
from locbin.model.sensor_limits import SensorLimits
from locbin.model.survey import Points

# Levels pile up when this share of the points lies this close to a sensor's lowest. Path loss
# alone spreads the furthest quarter of a room over 2.5 dB or more.
PILE_DB = 1.5
PILE_SHARE = 0.2
# A sensor that is never this much higher may simply be far from the whole site.
RANGE_DB = 6.0
# Fewer points than this pile up by chance; twice as many are asked of a sensor that stands alone.
PILE_POINTS = 6
# A level that is out of range is put this far under the limit, give or take as much.
BELOW_LIMIT_DB = 5.0
# If nearby points are this far above the limit, silence means the sensor was off.
WELL_IN_RANGE_DB = 15.0
NEARBY_POINTS = 4


def find_limits(points: Points) -> tuple[SensorLimits, Floats]:
    """Each sensor's floor and limit, and the points' mean levels with every gap filled."""
    mean = points.mean_dbm
    limit_dbm = float(np.nanquantile(mean, 0.01))
    nearby_dbm = _nearby_levels_dbm(points, limit_dbm)
    was_off = np.isnan(mean) & (nearby_dbm > limit_dbm + WELL_IN_RANGE_DB)
    out_of_range = np.isnan(mean) & ~was_off
    filled = np.where(was_off, nearby_dbm, np.where(out_of_range, limit_dbm - BELOW_LIMIT_DB, mean))
    # A stray packet from a point does not bring it within range.
    is_stray = (2 * points.heard < points.windows) & (mean < limit_dbm + WELL_IN_RANGE_DB)
    limited = np.asarray((out_of_range | is_stray).any(axis=1))
    return SensorLimits(_noise_mw(filled, ~limited), np.where(limited, limit_dbm, np.nan)), filled


def _noise_mw(level_dbm: Floats, hears_all: Bools) -> Floats:
    lowest = level_dbm.min(axis=1)
    in_pile = (level_dbm <= lowest[:, None] + PILE_DB).sum(axis=1)
    has_range = level_dbm.max(axis=1) - lowest > RANGE_DB
    piled = hears_all & has_range & (in_pile >= max(PILE_POINTS, PILE_SHARE * level_dbm.shape[1]))
    if piled.mean() > 0.5:
        # Receivers of one make: the others have that floor too, even if they seldom sink to it.
        floor_dbm = np.where(piled, lowest, np.minimum(lowest, np.median(lowest[piled])))
        return np.where(hears_all, to_mw(floor_dbm), 0.0)
    return np.where(piled & (in_pile >= 2 * PILE_POINTS), to_mw(lowest), 0.0)


def _nearby_levels_dbm(points: Points, limit_dbm: float) -> Floats:
    """The median level at the nearest other points; the limit where positions are unknown."""
    nearby = np.full(points.mean_dbm.shape, limit_dbm)
    placed = np.flatnonzero(points.places.known)
    gaps = np.flatnonzero(np.isnan(points.mean_dbm).any(axis=1))
    if len(placed) > NEARBY_POINTS:
        spots = points.places[placed].apart()
        others = placed[KDTree(spots).query(spots, k=NEARBY_POINTS + 1)[1][:, 1:]]
        for i in gaps:
            nearby[i, placed] = np.median(np.nan_to_num(points.mean_dbm[i], nan=limit_dbm)[others], axis=1)
    return nearby
