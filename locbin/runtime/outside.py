"""How transmitters beyond the site's rim would be heard: as the rim is, less the longer way."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from locbin._common.arrays import to_dbm, to_mw
from locbin.model.columns import Columns
from locbin.model.trained import Trained
from locbin.site.places import Places

# In each of this many directions, this share of the site's width past its rim, and of any power.
DIRECTIONS = 16
BEYOND = 0.4
GAINS_DB = (-12.0, -6.0, 0.0, 6.0)
SPREAD_DB = 4.0


def outside_of(trained: Trained) -> Columns:
    """Return columns that have no position and no cell. A site that lacks positions has no outside."""
    grid = trained.columns[-1]
    xy_m = grid.places.xy_m
    sensors_m = trained.sensors.places.xy_m
    level_dbm = to_dbm(grid.power_mw)
    columns = [level_dbm[:, :0]]
    is_mapped = np.isfinite(xy_m).all() and np.isfinite(sensors_m).all()
    width_m = float(np.ptp(xy_m, axis=0).mean()) + 1
    for angle in np.arange(DIRECTIONS * is_mapped) * 2 * np.pi / DIRECTIONS:
        way_m = width_m * np.array([np.cos(angle), np.sin(angle)])
        rim = np.argsort(np.linalg.norm(xy_m - xy_m.mean(axis=0) - way_m, axis=1))[: len(xy_m) // 30 + 1]
        at_a_metre_dbm = (level_dbm[:, rim] + 20 * np.log10(cdist(sensors_m, xy_m[rim]) + 1)).mean(axis=1)
        beyond_m = np.linalg.norm(sensors_m - xy_m[rim].mean(axis=0) - BEYOND * way_m, axis=1)
        columns += [at_a_metre_dbm - 20 * np.log10(beyond_m + 1) + gain_db for gain_db in GAINS_DB]
    power_mw = to_mw(np.column_stack(columns))
    n = power_mw.shape[1]
    return replace(
        grid,
        power_mw=power_mw,
        spread_db=np.full(power_mw.shape, SPREAD_DB),
        places=Places.on(trained.plan.floor_names[0], np.full((n, 2), np.nan)),
        cell=np.full(n, -1),
    )
