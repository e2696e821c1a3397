"""Columns for a target that stands anywhere: the survey, kriged onto a grid."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from shapely.geometry.base import BaseGeometry

from locbin._common.arrays import Floats, Ints, to_dbm, to_mw
from locbin._common.feedback import progress
from locbin.model.columns import INTERPOLATED, Columns
from locbin.model.learnt import USUAL_SCATTER_DB
from locbin.model.sensor_limits import SensorLimits
from locbin.model.survey import Points, Survey
from locbin.site.cells import Cells
from locbin.site.geometry import grid_within
from locbin.site.places import Places
from locbin.site.plan import Plan
from locbin.site.sensors import Sensors
from locbin.training.calibration import calibrate
from locbin.training.kernel import fit_kernel, usual_kernel
from locbin.training.kriging import Kriging, Samples
from locbin.training.path_loss import Building

COARSEST_STEP_M = 1.0
FINEST_STEP_M = 0.5
# With no plan, the grid reaches about an arm's length past the outermost survey points.
RIM_M = 0.6
# Searching costs in proportion to the columns and the entries of A, and kriging to the cube of the points.
MOST_COLUMNS = 4_000
MOST_ENTRIES = 2_000_000
MOST_POINTS_PER_FLOOR = 2_500
# How well a level can be told from the noise floor; a signal under the floor is known no better.
LEVEL_ERROR_DB = 0.3
# How far a surveyed sensor's own law may lie from the site's: in any level, and a little in its exponent and
# in the share of the walls' loss.
OWN_SPREAD = np.array([30.0, 0.5, 0.3, 0.0, 0.0])


class FloorMap(NamedTuple):
    """The signal and its variance on the grid, and the level at each point as the others predict it."""

    signal_dbm: Floats
    variance_db2: Floats
    left_out_dbm: Floats


def interpolated_columns(
    survey: Survey,
    points: Points,
    level_dbm: Floats,
    limits: SensorLimits,
    site: tuple[Plan, Sensors, Cells, dict[str, BaseGeometry]],
    unseen_db: float,
) -> Columns:
    """Fit each floor on its own. The tube is set by the errors from leaving out one point at a time."""
    plan, sensors, cells, areas = site
    step_m = grid_step_m(points.places.spacing_m / 2, areas, len(sensors))
    building = Building(plan, sensors, width_m=1.0)
    grids = []
    fits = []
    left_out_dbm = np.full(level_dbm.shape, np.nan)
    for floor, area in progress(areas.items(), "interpolating"):
        here = (points.places.floor == floor) & points.places.known
        places, levels, merged_into = thinned(points.places[here], level_dbm[:, here], MOST_POINTS_PER_FLOOR)
        if plan.footprint(floor).is_empty:
            area = _without_rim(area, points.places[here].spacing_m)
        grids.append(Places.on(floor, grid_within(area, step_m)))
        fits.append(_fit_floor(building, places, levels, limits.noise_mw, grids[-1]))
        left_out_dbm[:, here] = fits[-1].left_out_dbm[:, merged_into]
    grid = Places.joined(grids)
    variance = np.hstack([fit.variance_db2 for fit in fits]) + points.usual_variance_db2 + unseen_db**2
    residual_db = survey.level_dbm - left_out_dbm.T.astype(np.float32)[survey.point_of_row]
    power_mw = to_mw(np.hstack([fit.signal_dbm for fit in fits]))
    calibration = calibrate(residual_db, unseen_db)
    return Columns(INTERPOLATED, power_mw, np.sqrt(variance), grid, cells.holding(grid), calibration)


def around_points(surveyed: Columns) -> Columns:
    """With nothing to interpolate between: a target that is in a cell, and not on its surveyed spot."""
    calibration = replace(surveyed.calibration, unseen_db=USUAL_SCATTER_DB)
    spread_db = np.hypot(surveyed.spread_db, USUAL_SCATTER_DB)
    return replace(surveyed, kind=INTERPOLATED, spread_db=spread_db, calibration=calibration)


def grid_step_m(wanted_m: float, areas: dict[str, BaseGeometry], sensors: int) -> float:
    least_m = np.sqrt(sum(area.area for area in areas.values()) / min(MOST_COLUMNS, MOST_ENTRIES / sensors))
    return float(max(np.clip(wanted_m, FINEST_STEP_M, COARSEST_STEP_M), least_m))


def _without_rim(outline: BaseGeometry, spacing_m: float) -> BaseGeometry:
    """A survey's outermost points tend to lie along the walls, so its outline reaches past them."""
    inner = outline.buffer(min(RIM_M - spacing_m / 2, 0), join_style="mitre")
    return outline if inner.is_empty else inner


def _fit_floor(
    building: Building, places: Places, level_dbm: Floats, noise_mw: Floats, grid: Places
) -> FloorMap:
    noise = noise_mw[:, None]
    signal_mw = np.maximum(to_mw(level_dbm) - noise, noise * (to_mw(LEVEL_ERROR_DB) - 1))
    # Taking the floor away magnifies a level's error, so weak links count for less.
    error_db2 = np.where(noise > 0, (LEVEL_ERROR_DB * (signal_mw + noise) / signal_mw) ** 2, 0.0)
    samples = Samples(building.paths(places), to_dbm(signal_mw), error_db2)
    residual_db = Kriging(samples, usual_kernel(places.xy_m), OWN_SPREAD).residual_db
    fit = Kriging(samples, fit_kernel(places.xy_m, residual_db, error_db2), OWN_SPREAD)
    paths = building.paths(grid)
    # A sensor that is rougher than the rest gets its own scale, pulled halfway to theirs.
    variance_db2 = fit.variance_db2(paths) * (fit.roughness()[:, None] + 1) / 2
    return FloorMap(fit.mean_dbm(paths), variance_db2, to_dbm(to_mw(fit.left_out_dbm()) + noise))


def thinned(places: Places, level_dbm: Floats, most: int) -> tuple[Places, Floats, Ints]:
    """Merge points that share a small square, growing it until few enough are left."""
    spots = places.apart()
    size_m = FINEST_STEP_M / 2
    while True:
        _, first, square = np.unique(spots // size_m, return_index=True, return_inverse=True, axis=0)
        if len(first) <= most:
            merged = pd.DataFrame(np.hstack([places.xy_m, level_dbm.T])).groupby(square).mean().to_numpy()
            return Places(merged[:, :2], places.floor[first]), merged[:, 2:].T, square
        size_m *= 1.1
