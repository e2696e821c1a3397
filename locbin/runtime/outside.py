"""What the sensors may hear that is no target: a transmitter beyond the site's rim, or their own noise.

One beyond the rim is heard as the rim is, less the longer way. A noise floor that the survey did not show
lies under all that it did. To a tracker, that floor is one more transmitter outside that is always on.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from locbin._common.arrays import Floats, to_dbm, to_mw
from locbin.model.columns import Columns
from locbin.model.trained import Trained
from locbin.runtime.sum_model import BEYOND, NOISE
from locbin.site.places import Places

# An outsider stands in one of this many directions, this share of the site's width past its rim. It may be
# louder than the survey's transmitter or, through a wall, far weaker.
DIRECTIONS = 16
PAST_THE_RIM = 0.4
GAIN_STEP_DB = 6.0
GAINS_DB = GAIN_STEP_DB * np.arange(-2, 2)
# The map is known this much worse out there than on the site.
SPREAD_DB = 3.0
# Noise floors are tried this far under each sensor's weakest level in the survey.
FLOORS_DB = np.linspace(0, 12, 7)
FLOOR_SPREAD_DB = 2.0


def rivals(trained: Trained) -> dict[int, Columns]:
    """Return columns that have no position, for each kind of place outside that this site can have."""
    levels = {
        BEYOND: (_beyond_the_rim_dbm(trained), np.hypot(np.median(trained.columns[-1].spread_db), SPREAD_DB)),
        NOISE: (_noise_floors_dbm(trained), FLOOR_SPREAD_DB),
    }
    return {
        kind: replace(
            trained.columns[-1],
            power_mw=to_mw(level_dbm),
            spread_db=np.full(level_dbm.shape, spread_db),
            places=Places.on(trained.plan.floor_names[0], np.full((level_dbm.shape[1], 2), np.nan)),
            cell=np.zeros(level_dbm.shape[1], int),
        )
        for kind, (level_dbm, spread_db) in levels.items()
        if level_dbm.size
    }


def _beyond_the_rim_dbm(trained: Trained) -> Floats:
    """A site that lacks positions has no rim."""
    grid = trained.columns[-1]
    xy_m = grid.places.xy_m
    sensors_m = trained.sensors.places.xy_m
    level_dbm = to_dbm(grid.power_mw)
    if not (np.isfinite(xy_m).all() and np.isfinite(sensors_m).all()):
        return level_dbm[:, :0]
    width_m = float(np.ptp(xy_m, axis=0).mean()) + 1
    columns = []
    for angle in np.arange(DIRECTIONS) * 2 * np.pi / DIRECTIONS:
        way_m = width_m * np.array([np.cos(angle), np.sin(angle)])
        rim = np.argsort(np.linalg.norm(xy_m - xy_m.mean(axis=0) - way_m, axis=1))[: len(xy_m) // 30 + 1]
        at_a_metre_dbm = (level_dbm[:, rim] + 20 * np.log10(cdist(sensors_m, xy_m[rim]) + 1)).mean(axis=1)
        beyond_m = np.linalg.norm(sensors_m - xy_m[rim].mean(axis=0) - PAST_THE_RIM * way_m, axis=1)
        columns += [at_a_metre_dbm - 20 * np.log10(beyond_m + 1) + gain_db for gain_db in GAINS_DB]
    return np.column_stack(columns)


def _noise_floors_dbm(trained: Trained) -> Floats:
    """Receivers that fell silent in the survey, or sank to a floor, have no other to show."""
    limits = trained.limits
    if trained.unsurveyed.any() or np.isfinite(limits.limit_dbm).any() or limits.noise_mw.all():
        return np.empty((len(trained.sensors), 0))
    return np.asarray((np.nanmin(trained.survey.level_dbm, axis=0) + trained.drift_db)[:, None] - FLOORS_DB)
