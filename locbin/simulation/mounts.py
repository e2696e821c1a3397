"""Where sensors may hang."""

import numpy as np
import shapely
from scipy.spatial.distance import cdist

from locbin._common.arrays import Ints
from locbin._common.errors import LocbinError, did_you_mean
from locbin.simulation.scenario import Scenario
from locbin.site.geometry import grid_within
from locbin.site.places import Places
from locbin.site.sensors import Sensors

USUAL_MOUNTS = 200
MOST_MOUNTS = 2_000
CLEAR_OF_WALLS_M = 0.25


def kept_sensors(scenario: Scenario) -> Sensors:
    keep = scenario.placement.keep
    names = scenario.sensors.names
    if isinstance(keep, bool):
        keep = list(names) if keep else []
    if unknown := [name for name in keep if name not in names]:
        raise LocbinError(f'placement.keep names no sensor "{unknown[0]}". {did_you_mean(unknown[0], names)}')
    return scenario.sensors[np.flatnonzero(np.isin(names, keep))]


def free_mounts(scenario: Scenario, taken: Sensors) -> Sensors:
    """The scenario's mounting points, or else a grid under the ceiling, less those in use."""
    plan = scenario.plan
    placement = scenario.placement
    if placement.mounts:
        floors = [plan.floor_names[0] if mount.floor is None else mount.floor for mount in placement.mounts]
        places = Places(np.array([(mount.x, mount.y) for mount in placement.mounts]), np.array(floors))
        height_m = np.array([placement.height if mount.z is None else mount.z for mount in placement.mounts])
    else:
        places = _ceiling_grid(scenario)
        height_m = np.full(len(places), placement.height)
    mounts = Sensors(tuple(f"mount {i + 1}" for i in range(len(places))), places, height_m)
    spots = Places.joined([places, taken.places]).apart()
    return mounts[np.flatnonzero((cdist(spots[: len(places)], spots[len(places) :]) > 0.01).all(axis=1))]


def spread_out(sensors: Sensors, preferred: int) -> Ints:
    """An order in which each sensor is furthest from those before it; the first `preferred` come first."""
    spots = sensors.places.apart()
    apart_m = cdist(spots, spots)
    order = [0]
    for step in range(1, len(sensors)):
        room_m = apart_m[order].min(axis=0)
        room_m[order] = -1
        order.append(int(room_m[: preferred if step < preferred else None].argmax()))
    return np.array(order)


def _ceiling_grid(scenario: Scenario) -> Places:
    plan = scenario.plan
    areas = {}
    for floor in plan.floor_names:
        walls = shapely.union_all([wall.shape for wall in plan.walls if wall.floor == floor])
        areas[floor] = plan.open_area(floor).difference(walls.buffer(CLEAR_OF_WALLS_M) if walls else walls)
    total = sum(area.area for area in areas.values())
    spacing_m = scenario.placement.spacing or max(np.sqrt(total / USUAL_MOUNTS), 0.5)
    if total / spacing_m**2 > MOST_MOUNTS:
        raise LocbinError(
            f"placement.spacing of {spacing_m:g} m gives over {MOST_MOUNTS:,} mounting points. Widen it."
        )
    return Places.joined(
        [Places.on(floor, grid_within(area, spacing_m).round(2)) for floor, area in areas.items()]
    )
