"""What is wrong with the rooms that someone has just drawn, in that person's words."""

from itertools import combinations

import shapely
from shapely.geometry.base import BaseGeometry

from locbin._common.errors import LocbinError
from locbin.formats.plans.building import SAME_WALL_M, outline_of
from locbin.formats.plans.schema import AreaEntry
from locbin.formats.wire.topics import AWAY, HOME


def check_rooms(
    rooms: list[AreaEntry], numbers: list[int | None], before: list[AreaEntry], floor: str
) -> None:
    """`numbers` are the rooms' places in `before`. One that lay in another there was meant to.

    `floor` is that of a room that names none.
    """
    for room in rooms:
        if room.name in (HOME, AWAY):
            raise LocbinError(
                f"{_called(room)} would pass for a state in Home Assistant. Give it another name."
            )
        outline = outline_of(room)
        if outline.convex_hull.area < SAME_WALL_M:
            raise LocbinError(f"{_called(room)} has no area. Drag its corners apart, or undo.")
        if not outline.is_valid:
            raise LocbinError(f"The outline of {_called(room)} crosses itself. Drag a corner back, or undo.")
    meant = _overlapping(before, floor)
    for one, other in sorted(_overlapping(rooms, floor)):
        if (numbers[one], numbers[other]) not in meant:
            both = f"{_called(rooms[one])} and {_called(rooms[other])}"
            raise LocbinError(f"{both} overlap. Drag their corners until they only touch, or undo.")


def _overlapping(rooms: list[AreaEntry], floor: str) -> set[tuple[int, int]]:
    """Entries of one name are parts of one room, and a shared wall is no overlap."""
    insides: list[BaseGeometry] = [outline_of(room).buffer(-SAME_WALL_M) for room in rooms]
    floors = [floor if room.floor is None else room.floor for room in rooms]
    return {
        (one, other)
        for one, other in combinations(range(len(rooms)), 2)
        if floors[one] == floors[other]
        and (rooms[one].name != rooms[other].name or not rooms[one].name)
        and shapely.intersects(insides[one], insides[other])
    }


def _called(room: AreaEntry) -> str:
    return f'"{room.name}"' if room.name else "a room with no name"
