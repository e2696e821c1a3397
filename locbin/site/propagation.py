"""The terms of the multi-wall model: loss by distance, plus that of each wall and floor in the way."""

import numpy as np
from scipy.spatial.distance import cdist

from locbin._common.arrays import Floats
from locbin.site.geometry import crossings
from locbin.site.places import TARGET_HEIGHT_M, Places
from locbin.site.plan import Plan
from locbin.site.sensors import Sensors


def log_distance_loss_db(distance_m: Floats, loss_at_1m_db: float, exponent: float) -> Floats:
    return np.asarray(loss_at_1m_db + 10 * exponent * np.log10(distance_m))


def two_slope_loss_db(distance_m: Floats) -> Floats:
    """The indoor model of IEEE 802.15.4 at 2.4 GHz: free space up to 8 m, then exponent 3.3."""
    near = 40.2 + 20 * np.log10(distance_m)
    far = 58.5 + 33 * np.log10(distance_m / 8)
    return np.asarray(np.where(distance_m <= 8, near, far))


def distances_m(plan: Plan, sensors: Sensors, places: Places) -> Floats:
    """Straight-line distances (m×n). A sensor of unknown height is level with the targets."""
    above_target = np.nan_to_num(sensors.height_m - TARGET_HEIGHT_M)
    rise = (plan.elevations_m(sensors.places.floor) + above_target)[:, None] - plan.elevations_m(places.floor)
    return np.asarray(np.hypot(cdist(sensors.places.xy_m, places.xy_m), rise))


def floors_crossed(plan: Plan, sensors: Sensors, places: Places) -> Floats:
    levels = np.unique([floor.elevation_m for floor in plan.floors])
    of_sensor = np.searchsorted(levels, plan.elevations_m(sensors.places.floor))
    of_place = np.searchsorted(levels, plan.elevations_m(places.floor))
    return np.asarray(np.abs(of_sensor[:, None] - of_place), dtype=float)


def wall_loss_db(plan: Plan, sensors: Sensors, places: Places) -> Floats:
    """The summed loss of the walls on each straight path (m×n).

    A path between floors spends part of its way on each, so it takes the mean of the two.
    """
    loss = np.zeros((len(sensors), len(places)))
    for floor in plan.floor_names:
        segments, segment_loss = plan.barriers(floor)
        if not len(segments):
            continue
        for i in np.flatnonzero(sensors.places.known):
            share = ((places.floor == floor) * 1.0 + (sensors.places.floor[i] == floor)) / 2
            some = share > 0
            crossed = crossings(sensors.places.xy_m[i : i + 1], places.xy_m[some], segments)
            loss[i, some] += share[some] * (crossed @ segment_loss)
    return loss
