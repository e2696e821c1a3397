"""The floor plan: floors, rooms, walls, no-go areas and background pictures."""

from dataclasses import dataclass, replace
from functools import cached_property
from io import BytesIO
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely.geometry.base import BaseGeometry

from locbin._common.arrays import Floats, Ints, Texts
from locbin._common.errors import LocbinError
from locbin._common.options import option
from locbin.site.places import Places
from locbin.site.projection import Projection
from locbin.site.sensors import name_key

STOREY_HEIGHT_M = 3.0
LARGEST_CELL_M = 1000.0
# A position this close to a room is in it, since positions are rounded.
ON_THE_EDGE_M = 0.01

# Round figures for one crossing near 2.4 GHz. A measured `loss_db` is better.
MATERIAL_LOSS_DB = {"glass": 2.0, "drywall": 3.0, "wood": 4.0, "brick": 8.0, "concrete": 12.0, "metal": 20.0}


@dataclass(frozen=True)
class Floor:
    """Tables and topics know it by `name`. People are shown its `title`, if it has one."""

    name: str = ""
    elevation_m: float = 0.0
    title: str = ""


@dataclass(frozen=True)
class Area:
    """A room, or a no-go area. `loss_db` is that of passing right through."""

    name: str
    floor: str
    shape: BaseGeometry
    loss_db: float = 0.0


@dataclass(frozen=True)
class Wall:
    """`shape` is what stands; `course` is the same with its doors shut."""

    floor: str
    shape: BaseGeometry
    loss_db: float
    course: BaseGeometry


@dataclass(frozen=True)
class Picture:
    """A PNG or JPEG under the map. `to_metres` is 2×3, and takes (column, row, 1) to (x, y)."""

    floor: str
    data: bytes
    to_metres: Floats

    @property
    def size_pixels(self) -> tuple[int, int]:
        from PIL import Image

        return Image.open(BytesIO(self.data)).size

    def outline(self) -> BaseGeometry:
        width, height = self.size_pixels
        return shapely.Polygon(
            [self.to_metres @ [*corner, 1] for corner in ((0, 0), (width, 0), (width, height), (0, height))]
        )


@dataclass(frozen=True)
class Plan:
    """A building. Cells are its rooms, a grid of `cell_size_m`, or with neither the survey's own."""

    name: str = ""
    floors: tuple[Floor, ...] = (Floor(),)
    rooms: tuple[Area, ...] = ()
    walls: tuple[Wall, ...] = ()
    no_go: tuple[Area, ...] = ()
    pictures: tuple[Picture, ...] = ()
    cell_size_m: float | None = None
    cells_are_rooms: bool = False
    x_leftwards: bool = False
    y_downwards: bool = False
    projection: Projection | None = None

    @property
    def floor_names(self) -> list[str]:
        return [floor.name for floor in self.floors]

    def title_of(self, floor: str, prefix: str = "floor ") -> str:
        """A floor without a title is shown by its name, after the prefix."""
        return next((f.title for f in self.floors if f.name == floor and f.title), prefix + floor)

    @property
    def defines_cells(self) -> bool:
        return bool(self.cell_size_m or self.cells_are_rooms)

    def cut_into(self, cells: float | str | None) -> "Plan":
        """The plan with "rooms" as its cells, or a grid of that many metres; with None, as it is."""
        if cells is None:
            return self
        try:
            size_m = None if cells == "rooms" else float(cells)
        except ValueError:
            size_m = 0.0
        if size_m is not None and not 0.1 <= size_m <= LARGEST_CELL_M:
            raise LocbinError(
                f'{option("cells")} must be "rooms" or a size of 0.1 metres or more, not "{cells}".'
            )
        return replace(self, cell_size_m=size_m, cells_are_rooms=size_m is None)

    def footprint(self, floor: str) -> BaseGeometry:
        """All that the floor covers: its rooms and whatever its walls enclose. It may be empty."""
        if floor not in self._footprints:
            rooms = [room.shape for room in self.rooms if room.floor == floor]
            walls = shapely.union_all([wall.course for wall in self.walls if wall.floor == floor])
            enclosed = shapely.get_parts(shapely.polygonize([walls]))
            self._footprints[floor] = shapely.union_all([*rooms, *enclosed])
        return self._footprints[floor]

    def without_no_go(self, area: BaseGeometry, floor: str) -> BaseGeometry:
        blocked = [zone.shape for zone in self.no_go if zone.floor == floor]
        return area.difference(shapely.union_all(blocked)) if blocked else area

    def open_area(self, floor: str) -> BaseGeometry:
        """Where a target can be."""
        return self.without_no_go(self.footprint(floor), floor)

    def rooms_holding(self, places: Places) -> Ints:
        """For each place, the number of the smallest room that holds it, or -1.

        Rooms of one name on one floor are one room, and have the number of the first.
        """
        found = np.full(len(places), -1)
        if not self.rooms:
            return found
        rooms = self._room_index
        xy_m = places.xy_m[:, None]
        is_near = ((xy_m >= rooms.bounds[:, :2]) & (xy_m <= rooms.bounds[:, 2:])).all(axis=2)
        place, room = np.nonzero(is_near & (places.floor[:, None] == rooms.floor))
        is_inside = shapely.intersects_xy(rooms.shape[room], *places.xy_m[place].T)
        found[place[is_inside]] = rooms.number[room[is_inside]]
        return found

    def are_rooms(self, names: Texts, places: Places) -> bool:
        """Whether each place bears the name of the room that holds it, and no two the same."""
        numbers = self.rooms_holding(places) if places.known.all() else np.array([-1])
        if (numbers < 0).any() or len(set(names)) < len(names):
            return False
        rooms = [self.rooms[number] for number in numbers]
        return all(
            name_key(name) in (name_key(room.name), name_key(self.label_of(room)))
            for name, room in zip(names.tolist(), rooms, strict=True)
        )

    def label_of(self, room: Area) -> str:
        """A name such as "corridor" may recur on each floor."""
        recurs = sum(other.name == room.name for other in self.rooms) > 1
        return f"{room.name} ({room.floor})" if recurs else room.name

    def elevations_m(self, floors: Texts) -> Floats:
        elevation = {floor.name: floor.elevation_m for floor in self.floors}
        return np.array([elevation.get(name, 0.0) for name in floors.tolist()])

    def barriers(self, floor: str) -> tuple[Floats, Floats]:
        """The floor's walls and the edges of its no-go areas: segments (s×2×2), and each one's loss."""
        lines = [(wall.shape, wall.loss_db) for wall in self.walls if wall.floor == floor]
        lines += [(zone.shape.boundary, zone.loss_db / 2) for zone in self.no_go if zone.floor == floor]
        segments = []
        losses = []
        for shape, loss_db in lines:
            for part in shapely.get_parts(shapely.get_parts(shape)):
                corners = shapely.get_coordinates(part)
                segments += list(zip(corners[:-1], corners[1:], strict=True))
                losses += [loss_db] * (len(corners) - 1)
        return np.array(segments).reshape(-1, 2, 2), np.array(losses)

    def with_only_floor_named(self, name: str) -> "Plan":
        return replace(
            self,
            floors=(replace(self.floors[0], name=name),),
            rooms=tuple(replace(room, floor=name) for room in self.rooms),
            walls=tuple(replace(wall, floor=name) for wall in self.walls),
            no_go=tuple(replace(zone, floor=name) for zone in self.no_go),
            pictures=tuple(replace(picture, floor=name) for picture in self.pictures),
        )

    def distances_outside_m(self, places: Places) -> Floats:
        """How far each place is from the building; 0 inside it, and where either is unknown."""
        building = shapely.union_all([self.footprint(floor) for floor in self.floor_names])
        outside_m = np.zeros(len(places))
        outside_m[places.known] = shapely.distance(building, shapely.points(places.xy_m[places.known]))
        return np.nan_to_num(outside_m)

    @cached_property
    def _footprints(self) -> dict[str, BaseGeometry]:
        """Those that have been worked out so far, by floor."""
        return {}

    @cached_property
    def _room_index(self) -> "_RoomIndex":
        first = {(room.name, room.floor): i for i, room in reversed(list(enumerate(self.rooms)))}
        rooms = sorted(self.rooms, key=lambda room: -room.shape.area)
        shapes = shapely.buffer([room.shape for room in rooms], ON_THE_EDGE_M)
        floors = np.array([room.floor for room in rooms])
        numbers = np.array([first[room.name, room.floor] for room in rooms])
        return _RoomIndex(shapes, shapely.bounds(shapes), floors, numbers)


class _RoomIndex(NamedTuple):
    """The rooms as arrays, from the largest to the smallest."""

    shape: NDArray[np.object_]
    bounds: Floats
    floor: Texts
    number: Ints
