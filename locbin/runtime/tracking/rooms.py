"""Keeping a target that stands between two rooms in one of them."""

from dataclasses import dataclass, field
from math import exp

import numpy as np
import shapely

from locbin._arrays import Floats
from locbin.runtime.tracking.ground import Ground
from locbin.site.places import Places
from locbin.site.plan import Plan

# A room's probability is averaged over this long, and must then be this many times the last room's.
MEMORY_S = 10.0
CONVINCING = 4.0
# A position this far from the last room has plainly left it.
PLAINLY_OUT_M = 1.0
# So has one whose last room is less probable than this, twice running.
RULED_OUT = 0.001
INSIDE_M = 0.05


@dataclass
class Stay:
    """A track's room, and each room's probability of late."""

    room: int
    lately: Floats = field(repr=False)
    is_ruled_out: bool = False


class Rooms:
    """The plan's rooms; or, on ground with no positions, the cells, which are rooms by another name."""

    def __init__(self, plan: Plan, ground: Ground) -> None:
        self._plan, self._number = plan, {(room.name, room.floor): i for i, room in enumerate(plan.rooms)}
        self._of_spot = ground.cell
        if ground.is_mapped:
            self._of_spot = np.array(
                [self._room_of(ground.places[i : i + 1]) for i in range(len(ground.places))]
            )

    def settle(self, stay: Stay | None, belief: Floats, place: Places | None, elapsed_s: float) -> Stay:
        now = np.bincount(self._of_spot, belief, minlength=len(self._number) + 1).astype(float)
        seen = int(now.argmax()) if place is None else self._room_of(place)
        if stay is None:
            return Stay(seen, now)
        lately = now + exp(-elapsed_s / MEMORY_S) * (stay.lately - now)
        is_ruled_out = bool(now[stay.room] < RULED_OUT)
        moves = (
            lately[seen] > CONVINCING * lately[stay.room]
            or (is_ruled_out and stay.is_ruled_out)
            or (place is not None and self._has_left(stay.room, place))
        )
        if moves and seen != stay.room:
            return Stay(seen, now)  # What spoke for the old room must not call the target back.
        return Stay(stay.room, lately, is_ruled_out)

    def held_in(self, stay: Stay, place: Places) -> Places:
        """The place, or the nearest one in the room that it has not yet left."""
        if stay.room == self._room_of(place):
            return place
        shape = self._plan.rooms[stay.room].shape
        line = shapely.shortest_line(shape.buffer(-INSIDE_M) or shape, shapely.Point(place.xy_m[0]))
        return Places(shapely.get_coordinates(line)[:1], place.floor)

    def _room_of(self, place: Places) -> int:
        """Past the last room, for a place that is in none."""
        floor = str(place.floor[0])
        name = self._plan.room_at(place.xy_m[0, 0], place.xy_m[0, 1], floor) if self._number else ""
        return self._number.get((name, floor), len(self._number))

    def _has_left(self, room: int, place: Places) -> bool:
        if room == len(self._number):
            return True
        last = self._plan.rooms[room]
        return bool(
            last.floor != place.floor[0] or last.shape.distance(shapely.Point(place.xy_m[0])) > PLAINLY_OUT_M
        )
