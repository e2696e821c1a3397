"""The cells that a site is cut into."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from locbin._common.arrays import Ints, Texts
from locbin._common.errors import LocbinError
from locbin._common.limits import MAX_CELLS
from locbin.site.geometry import multipolygons_of, polygons_of
from locbin.site.places import Places
from locbin.site.plan import Area, Plan

DEFAULT_CELL_M = 2.0
# A clipped piece of grid smaller than this share of a whole cell joins its neighbour.
SLIVER_SHARE = 0.3
# Survey points are placed by hand, so cells that meet at a corner may miss by this much.
TOUCHING_M = 0.25


@dataclass(frozen=True)
class Cells:
    """Named areas, each with a point inside it. A cell known by name alone has an empty shape."""

    names: tuple[str, ...]
    shapes: tuple[BaseGeometry, ...]
    places: Places

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, kept: Ints) -> "Cells":
        names = tuple(self.names[i] for i in kept)
        return Cells(names, tuple(self.shapes[i] for i in kept), self.places[kept])

    def __add__(self, other: "Cells") -> "Cells":
        """A name that is taken gets its floor added."""
        floors = other.places.floor.tolist()
        names = (f"{n} ({f})" if n in self.names else n for n, f in zip(other.names, floors, strict=True))
        return Cells(
            (*self.names, *names), self.shapes + other.shapes, Places.joined([self.places, other.places])
        )

    def on(self, floors: list[str]) -> "Cells":
        return self[np.flatnonzero(np.isin(self.places.floor, floors))]

    def holding(self, places: Places, guess: Ints | None = None) -> Ints:
        """For each place, the cell that holds it, or else the nearest on its floor. A guess saves time."""
        if guess is not None and all(
            self.places.floor[cell] == floor and shapely.contains_xy(self.shapes[cell], x_m, y_m)
            for cell, (x_m, y_m), floor in zip(
                guess.tolist(), places.xy_m.tolist(), places.floor, strict=True
            )
        ):
            return guess
        found = np.zeros(len(places), dtype=int)
        for floor in places.floors:
            members, tree = self._trees[floor]
            here = places.floor == floor
            found[here] = members[tree.nearest(shapely.points(places.xy_m[here]))]
        return found

    @cached_property
    def neighbourhoods(self) -> list[Ints]:
        """For each cell, itself and the cells that touch it."""
        around = [{cell} for cell in range(len(self))]
        for members, tree in self._trees.values():
            reach = shapely.bounds(tree.geometries) + TOUCHING_M * np.array([-1, -1, 1, 1])
            pairs = tree.query(shapely.box(*reach.T))
            pairs = pairs[:, pairs[0] < pairs[1]]
            do_touch = shapely.dwithin(*tree.geometries[pairs], TOUCHING_M)
            for a, b in members[pairs[:, do_touch]].T.tolist():
                around[a].add(b)
                around[b].add(a)
        return [np.array(sorted(cells)) for cells in around]

    @cached_property
    def _trees(self) -> dict[str, tuple[Ints, shapely.STRtree]]:
        members = {floor: np.flatnonzero(self.places.floor == floor) for floor in self.places.floors}
        return {
            floor: (cells, shapely.STRtree([self.shapes[cell] for cell in cells]))
            for floor, cells in members.items()
        }


def cells_of_plan(plan: Plan) -> Cells:
    """The plan's rooms, each whole or cut by a grid, so that no cell straddles two rooms."""
    names: list[str] = []
    shapes: list[BaseGeometry] = []
    floors: list[str] = []
    for floor in plan.floor_names:
        free = plan.open_area(floor)
        if plan.cell_size_m and len(names) + free.area / plan.cell_size_m**2 > MAX_CELLS:
            raise LocbinError(
                f"cells of {plan.cell_size_m:g} m would number over {MAX_CELLS:,}. Make them larger."
            )
        # Small rooms first: one that lies inside another keeps its own cells.
        rooms = sorted((room for room in plan.rooms if room.floor == floor), key=lambda room: room.shape.area)
        for label, shape in [
            *((plan.label_of(room), room.shape) for room in rooms),
            (f"{floor} open".strip(), free),
        ]:
            area = shapely.MultiPolygon(polygons_of(shape.intersection(free)))
            free = free.difference(shape)
            if area.area < 0.01:
                continue
            pieces = _grid_pieces(area, plan.cell_size_m) if plan.cell_size_m else [area]
            names += [label] if len(pieces) == 1 else [f"{label} {i + 1}" for i in range(len(pieces))]
            shapes += pieces
            floors += [floor] * len(pieces)
    if not shapes:
        raise LocbinError("the plan has no area to cut into cells. Give it rooms, or walls that close.")
    inside = [s.centroid if s.contains(s.centroid) else s.representative_point() for s in shapes]
    places = Places(shapely.get_coordinates(inside).round(2), np.array(floors, dtype=str))
    return Cells(tuple(names), tuple(shapes), places)


def cells_to_survey(plan: Plan) -> Cells:
    """The plan's cells. On a floor that has only a picture, they cover the picture."""
    if not (plan.rooms or plan.walls or plan.pictures):
        return Cells((), (), Places.on("", []))
    bare = [picture for picture in plan.pictures if plan.footprint(picture.floor).is_empty]
    sheets = [Area("spot", picture.floor, picture.outline()) for picture in bare]
    return cells_of_plan(replace(plan, rooms=(*plan.rooms, *sheets)))


def cells_of_rooms(plan: Plan, points: Places, names: Texts) -> Cells:
    """Each point's room under the point's name, and then the other rooms of their floors."""
    rooms = cells_of_plan(plan.cut_into("rooms")).on(points.floors)
    own = rooms.holding(points)
    surveyed = Cells(tuple(names.tolist()), rooms[own].shapes, points)
    return surveyed + rooms[np.setdiff1d(np.arange(len(rooms)), own)]


def cells_around(points: Places, names: Texts, areas: dict[str, BaseGeometry]) -> Cells:
    """Give each part of a floor to the nearest survey point. Points of one name make one cell."""
    regions = np.full(len(points), shapely.Polygon())
    for floor, area in areas.items():
        here = np.flatnonzero((points.floor == floor) & points.known)
        distinct, which = np.unique(points.xy_m[here], axis=0, return_inverse=True)
        # A point just outside the plan still needs a cell to be drawn in.
        strays = shapely.points(distinct[~shapely.contains_xy(area, *distinct.T)])
        ground = shapely.union_all([area, *shapely.buffer(strays, TOUCHING_M, quad_segs=2)])
        nearest = np.array([ground.envelope])
        if len(distinct) > 1:
            diagram = shapely.voronoi_polygons(shapely.MultiPoint(distinct), extend_to=ground, ordered=True)
            nearest = shapely.make_valid(shapely.get_parts(diagram))
        # Cutting is slow, and only the regions along the edge need it.
        shapely.prepare(ground)
        is_at_edge = ~shapely.contains_properly(ground, nearest)
        nearest[is_at_edge] = shapely.intersection(nearest[is_at_edge], ground)
        regions[here] = nearest[which]
    members: dict[str, list[int]] = {}
    for point, name in enumerate(names.tolist()):
        members.setdefault(name, []).append(point)
    whole = (shapely.union_all(regions[own]) if own[1:] else regions[own[0]] for own in members.values())
    shapes = multipolygons_of(list(whole))
    return Cells(tuple(members), tuple(shapes), points[np.array([own[0] for own in members.values()])])


def _grid_pieces(area: BaseGeometry, size_m: float) -> list[BaseGeometry]:
    west, south, east, north = area.bounds
    xs = np.linspace(west, east, max(round((east - west) / size_m), 1) + 1)
    ys = np.linspace(south, north, max(round((north - south) / size_m), 1) + 1)
    boxes = shapely.box(xs[None, :-1], ys[:-1, None], xs[None, 1:], ys[1:, None]).ravel()
    pieces = polygons_of(shapely.intersection(boxes, area))
    least = min(SLIVER_SHARE * boxes[0].area, max(piece.area for piece in pieces))
    kept = [piece for piece in pieces if piece.area >= least]
    for sliver in (piece for piece in pieces if piece.area < least):
        host = int(np.argmin(shapely.distance(sliver.centroid, kept)))
        kept[host] = kept[host].union(sliver)
    return kept
