"""The one hysteresis: it keeps a target that stands between two rooms in one of them."""

from typing import NamedTuple

import numpy as np
import shapely

from locbin._common.arrays import Floats
from locbin.runtime.belief import Belief
from locbin.runtime.site_model import SiteModel
from locbin.site.plan import Plan

# Another room must be this many times as probable. More is steadier, and keeps a wrong room longer.
CONVINCING = 2.0
# A position that falls outside its room is put this far inside.
INSIDE_M = 0.05


class HeldPosition(NamedTuple):
    """`room` numbers the plan's rooms, or else the cells. `at` (1×3) is None for a cell with a name alone."""

    room: int
    at: Floats | None


def placed(belief: Floats, last_room: int | None, site: SiteModel, softness_m: float) -> HeldPosition:
    """Where to report a target with this belief over the spots. `softness_m` is as in `Belief.centres`."""
    scorer = site.grid
    spots = scorer.spots
    # One is added, since spots that are in no room have -1.
    chance = np.bincount((spots.room if scorer.is_mapped else spots.cell) + 1, belief)
    room = int(chance.argmax()) - 1
    if last_room is not None and chance[room + 1] < CONVINCING * chance[last_room + 1]:
        room = last_room
    if not scorer.is_mapped:
        return HeldPosition(room, None)
    plan = site.trained.plan
    if room >= 0 and len(plan.floors) > 1:
        belief = belief * (spots.at[:, 2] == plan.floor_names.index(plan.rooms[room].floor))
    at = Belief.of_one(spots, belief).centres(spots.at[:1], softness_m)
    if room >= 0 and plan.rooms_holding(site.confidence_model.places(at))[0] != room:
        at[0, :2] = _nearest_inside(plan, room, at[0, :2])
    return HeldPosition(room, at)


def _nearest_inside(plan: Plan, room: int, xy_m: Floats) -> Floats:
    """Parts of a room may bear one name, and a smaller room may lie within it."""
    own = plan.rooms[room]
    on_floor = [other for other in plan.rooms if other.floor == own.floor]
    shape = shapely.union_all([other.shape for other in on_floor if other.name == own.name])
    others = [other.shape for other in on_floor if other.name != own.name]
    smaller = [other for other in others if other.area < own.shape.area]
    shape = shape.difference(shapely.union_all(smaller)) or shape
    way_in = shapely.shortest_line(shape.buffer(-INSIDE_M) or shape, shapely.Point(xy_m))
    return np.asarray(shapely.get_coordinates(way_in)[0])
