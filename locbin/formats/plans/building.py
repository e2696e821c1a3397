"""From a validated document to a plan's geometry and its sensors."""

from pathlib import Path

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from locbin._common.errors import LocbinError, did_you_mean
from locbin._common.feedback import log
from locbin.formats.plans.picture import read_picture
from locbin.formats.plans.schema import AreaEntry, Document, ObstacleEntry, PictureEntry, WallEntry
from locbin.site.places import Places
from locbin.site.plan import MATERIAL_LOSS_DB, STOREY_HEIGHT_M, Area, Floor, Plan, Wall
from locbin.site.sensors import Sensors, name_key
from locbin.site.storeys import from_the_bottom_up, storeys_of
from locbin.training.layout import check_sensors_near

# Two rooms' edges this close are one wall.
SAME_WALL_M = 0.01
# Of a room's area.
LARGEST_SLIP = 0.05


def build_site(document: Document, folder: Path) -> tuple[Plan, Sensors]:
    """`folder` is where pictures are looked for. Errors leave it to the caller to name the file."""
    floors = floors_of(document)
    names = [floor.name for floor in floors]

    def floor_of(name: str | None) -> str:
        if name is not None and name not in names:
            raise LocbinError(f'there is no floor "{name}". {did_you_mean(name, names)}')
        return names[0] if name is None else name

    def areas(entries: list[AreaEntry], what: str) -> tuple[Area, ...]:
        labels = [entry.name or f"{what} {i + 1}" for i, entry in enumerate(entries)]
        return tuple(
            Area(label, floor_of(entry.floor), _polygon(entry, f'{what} "{label}"'), entry.loss() or 0.0)
            for label, entry in zip(labels, entries, strict=True)
        )

    rooms = areas(document.rooms, "room")
    lines: list[tuple[ObstacleEntry, str, BaseGeometry]] = [
        (wall, floor_of(wall.floor), shapely.LineString(wall.points)) for wall in document.walls
    ]
    lines += [
        (entry, room.floor, room.shape.boundary) for entry, room in zip(document.rooms, rooms, strict=True)
    ]
    plan = Plan(
        name=document.name,
        floors=floors,
        rooms=_merged(rooms),
        walls=_walls(lines),
        no_go=areas(document.no_go, "no-go area"),
        pictures=tuple(read_picture(entry, folder, floor_of(entry.floor)) for entry in document.pictures),
        cell_size_m=document.cells.size,
        cells_are_rooms=document.cells.rooms,
        x_leftwards=document.map.x_leftwards,
        y_downwards=document.map.y_downwards,
    )
    entries = document.sensors
    xy_m = np.array([(entry.x, entry.y) for entry in entries], dtype=float).reshape(-1, 2)
    sensors = Sensors(
        tuple(entry.name for entry in entries),
        Places(xy_m, np.array([floor_of(entry.floor) for entry in entries], dtype=str)),
        np.array([entry.z for entry in entries], dtype=float),
        {alias: entry.name for entry in entries for alias in entry.alias if alias},
    )
    _check_distinct(list(sensors.names), "sensor")
    for note in check_sensors_near(plan, sensors):
        log.warning("In the plan, %s.", note)
    return plan, sensors


def floors_of(document: Document) -> tuple[Floor, ...]:
    """The floors as listed, or else as the other entries mention them. So they stack, unless names tell."""
    named = [(floor.name, floor.elevation) for floor in document.floors]
    if not named:
        entries: list[ObstacleEntry | PictureEntry] = [
            *document.rooms,
            *document.walls,
            *document.no_go,
            *document.pictures,
        ]
        mentioned = list(dict.fromkeys(entry.floor for entry in entries if entry.floor is not None))
        if all(name.removeprefix("-").isdecimal() for name in mentioned):
            mentioned.sort(key=int)
        named = [(name, None) for name in mentioned or [""]]
    names = [name for name, _ in named]
    _check_distinct(names, "floor")
    names_tell = len(set(storeys_of(names).values())) == len(names) and all(z is None for _, z in named)
    stacked = from_the_bottom_up(names) if names_tell else names
    titles = {floor.name: floor.title for floor in document.floors}
    return tuple(
        Floor(name, STOREY_HEIGHT_M * stacked.index(name) if z is None else z, titles.get(name, ""))
        for name, z in named
    )


def _check_distinct(names: list[str], what: str) -> None:
    seen = set()
    for name in names:
        if name_key(name) in seen:
            raise LocbinError(f'{what} "{name}" is listed twice.')
        seen.add(name_key(name))


def outline_of(entry: AreaEntry) -> BaseGeometry:
    return shapely.Polygon(entry.polygon or shapely.box(*entry.rectangle or ()).exterior.coords, entry.holes)


def _polygon(entry: AreaEntry, label: str) -> BaseGeometry:
    shape = outline_of(entry)
    if not shape.is_valid and np.isfinite(shape.area):
        # A corner that was clicked a little off makes a tiny loop. Corners out of order make a large one.
        parts = shapely.get_parts(shapely.make_valid(shape, method="structure", keep_collapsed=False))
        largest = max(parts, key=shapely.area, default=shape)
        shape = largest if largest.area >= (1 - LARGEST_SLIP) * shapely.area(parts).sum() else shape
    if not shape.is_valid or shape.area < 1e-6:
        reason = shapely.is_valid_reason(shape) if shape.convex_hull.area >= 1e-6 else "it has no area"
        raise LocbinError(f"{label} is not a valid polygon: {reason}. List its corners in order around it.")
    return shape


def _merged(rooms: tuple[Area, ...]) -> tuple[Area, ...]:
    """Entries of one name on one floor are parts of one room."""
    parts: dict[tuple[str, str], list[BaseGeometry]] = {}
    for room in rooms:
        parts.setdefault((room.name, room.floor), []).append(room.shape)
    return tuple(Area(name, floor, shapely.union_all(shapes)) for (name, floor), shapes in parts.items())


def _walls(lines: list[tuple[ObstacleEntry, str, BaseGeometry]]) -> tuple[Wall, ...]:
    """A stretch that two entries share is one wall, the heavier; every door opens all walls that it meets."""
    walls: list[Wall] = []
    for floor in dict.fromkeys(floor for _, floor, _ in lines):
        here = [(entry, line) for entry, its_floor, line in lines if its_floor == floor]
        doors = [
            shapely.Point(at).buffer(entry.door_width / 2, quad_segs=4)
            for entry, _ in here
            for at in entry.doors
        ]
        by_loss: dict[float, list[BaseGeometry]] = {}
        for entry, line in here:
            loss = entry.loss()
            if loss is not None or isinstance(entry, WallEntry):
                by_loss.setdefault(MATERIAL_LOSS_DB["drywall"] if loss is None else loss, []).append(line)
        taken = shapely.union_all(doors)
        for loss_db in sorted(by_loss, reverse=True):
            whole = shapely.line_merge(shapely.union_all(by_loss[loss_db], grid_size=SAME_WALL_M / 10))
            walls.append(Wall(floor, whole.difference(taken), loss_db, whole))
            taken = taken.union(whole.buffer(SAME_WALL_M, cap_style="flat"))
    return tuple(wall for wall in walls if not wall.course.is_empty)
