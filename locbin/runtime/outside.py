"""What the sensors may hear that is no target: a transmitter beyond the site's rim, or their own noise.

One beyond the rim is heard as the rim is, less the longer way. A noise floor that the survey did not show
lies under all that it did. To a tracker, that floor is one more transmitter outside that is always on.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from locbin._common.arrays import Floats, to_dbm, to_mw
from locbin.model.columns import Columns
from locbin.model.trained import Trained
from locbin.site.places import Places

# In each of this many directions, this share of the site's width past its rim, and of any power.
DIRECTIONS = 16
BEYOND = 0.4
GAIN_STEP_DB = 6.0
GAINS_DB = GAIN_STEP_DB * np.arange(-2, 3)
SPREAD_DB = 4.0
# Noise floors are tried this far under each sensor's weakest level in the survey.
FLOORS_DB = np.linspace(0, 12, 7)
FLOOR_SPREAD_DB = 2.0
# Against any one count of targets, the odds that a frame is of a transmitter outside, and of noise alone.
BEYOND_ODDS = 0.2
NOISE_ODDS = 1.0


class Outside(NamedTuple):
    """Columns that have no position, and the prior odds of each."""

    columns: Columns
    odds: Floats


def outside_of(trained: Trained) -> Outside:
    beyond_dbm = _beyond_the_rim_dbm(trained)
    floor_dbm = _noise_floors_dbm(trained)
    level_dbm = np.hstack([beyond_dbm, floor_dbm])
    n = level_dbm.shape[1]
    counts = [beyond_dbm.shape[1], floor_dbm.shape[1]]
    columns = replace(
        trained.columns[-1],
        power_mw=to_mw(level_dbm),
        spread_db=np.hstack(
            [np.full(beyond_dbm.shape, SPREAD_DB), np.full(floor_dbm.shape, FLOOR_SPREAD_DB)]
        ),
        places=Places.on(trained.plan.floor_names[0], np.full((n, 2), np.nan)),
        cell=np.zeros(n, int),
    )
    return Outside(columns, np.repeat([BEYOND_ODDS, NOISE_ODDS] / np.maximum(counts, 1), counts))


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
        beyond_m = np.linalg.norm(sensors_m - xy_m[rim].mean(axis=0) - BEYOND * way_m, axis=1)
        columns += [at_a_metre_dbm - 20 * np.log10(beyond_m + 1) + gain_db for gain_db in GAINS_DB]
    return np.column_stack(columns)


def _noise_floors_dbm(trained: Trained) -> Floats:
    """Receivers that fell silent in the survey, or sank to a floor, have no other to show."""
    limits = trained.limits
    if trained.unsurveyed.any() or np.isfinite(limits.limit_dbm).any() or limits.noise_mw.all():
        return np.empty((len(trained.sensors), 0))
    return np.asarray((np.nanmin(trained.survey.level_dbm, axis=0) + trained.drift_db)[:, None] - FLOORS_DB)
