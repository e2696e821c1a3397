"""How transmitters beyond the site's rim would be heard: as the rim is, less the longer way."""

import numpy as np
from scipy.spatial.distance import cdist

from locbin._common.arrays import Floats

# In each of this many directions, this share of the site's width past its rim, and of any power.
DIRECTIONS = 16
BEYOND = 0.4
GAINS_DB = (-12.0, -6.0, 0.0, 6.0)
SPREAD_DB = 4.0


def outside_db(level_db: Floats, xy_m: Floats, sensors_m: Floats) -> Floats:
    """Columns like those of `level_db` (m×n), which stand at `xy_m`. There are none without positions."""
    if not (np.isfinite(xy_m).all() and np.isfinite(sensors_m).all()):
        return level_db[:, :0]
    width_m = float(np.ptp(xy_m, axis=0).mean()) + 1
    columns = []
    for angle in np.arange(DIRECTIONS) * 2 * np.pi / DIRECTIONS:
        way_m = width_m * np.array([np.cos(angle), np.sin(angle)])
        rim = np.argsort(np.linalg.norm(xy_m - xy_m.mean(axis=0) - way_m, axis=1))[: len(xy_m) // 30 + 1]
        at_a_metre_db = (level_db[:, rim] + 20 * np.log10(cdist(sensors_m, xy_m[rim]) + 1)).mean(axis=1)
        beyond_m = np.linalg.norm(sensors_m - xy_m[rim].mean(axis=0) - BEYOND * way_m, axis=1)
        columns += [at_a_metre_db - 20 * np.log10(beyond_m + 1) + gain_db for gain_db in GAINS_DB]
    return np.column_stack(columns)
