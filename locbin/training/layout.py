"""Fitting a survey, its sensors and a plan together: floors, areas and cells."""

from dataclasses import replace

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree
from shapely.geometry.base import BaseGeometry

from locbin._common.arrays import Ints
from locbin._common.errors import LocbinError, counted, some_of
from locbin.model.survey import Points, Survey
from locbin.site.cells import DEFAULT_CELL_M, Cells, cells_around, cells_of_plan, cells_of_rooms
from locbin.site.places import Places
from locbin.site.plan import STOREY_HEIGHT_M, Floor, Plan
from locbin.site.sensors import Names, Sensors, name_key
from locbin.site.storeys import from_the_bottom_up

# Sensors hang on outside walls and in neighbouring rooms. Further off is a slip of units or sign.
FAR_OUTSIDE_M = 10.0
# A survey point may be this far off the plan, for the thickness of a wall and a careless tape.
NEAR_THE_PLAN_M = 2.0


def agree_on_floors(survey: Survey, sensors: Sensors, plan: Plan | None) -> tuple[Survey, Sensors, Plan]:
    """Where there is one floor, it need not be named everywhere. Where there are more, names must match."""
    named = survey.places.floors
    if plan is None or plan == Plan(projection=plan.projection):
        plan = replace(plan or Plan(), floors=floors_named(named))
    elif len(plan.floors) == 1 and len(named) == 1 and named != [""]:
        plan = plan.with_only_floor_named(named[0])
    survey = _placed_by_name(survey, plan)
    if len(plan.floors) == 1:
        only = plan.floor_names[0]
        sensors = replace(sensors, places=Places.on(only, sensors.places.xy_m))
        if named == [""]:
            survey = replace(survey, places=Places.on(only, survey.places.xy_m))
    if strange := [name or "(none)" for name in survey.places.floors if name not in plan.floor_names]:
        raise LocbinError(
            f"the survey has floor {some_of(strange)}, and the plan has "
            f"{some_of(plan.floor_names) or 'one'}. Give the survey a floor column with the plan's names."
        )
    return survey, sensors, plan


def floors_named(names: list[str]) -> tuple[Floor, ...]:
    ordered = from_the_bottom_up(names)
    return tuple(Floor(name, STOREY_HEIGHT_M * i) for i, name in enumerate(ordered))


def sensors_on_plan(sensors: Sensors, plan: Plan) -> Sensors:
    """Sensors that can be simulated: each at a known place, on a floor of the plan."""
    if len(plan.floors) == 1:
        sensors = replace(sensors, places=Places.on(plan.floor_names[0], sensors.places.xy_m))
    placed = sensors.places.known & np.isin(sensors.places.floor, plan.floor_names)
    if not placed.all():
        raise LocbinError(f'sensor "{sensors.names[placed.argmin()]}" needs x, y and a floor of the plan.')
    check_sensors_near(plan, sensors)
    return sensors


def check_sensors_near(plan: Plan, sensors: Sensors) -> list[str]:
    """Refuse sensors of which half miss the plan, and return a note if fewer do: one may be in a shed."""
    outside_m = plan.distances_outside_m(sensors.places)
    outside = int((outside_m > FAR_OUTSIDE_M).sum())
    if not outside:
        return []
    far = int(outside_m.argmax())
    x, y = sensors.places.xy_m[far]
    finding = f'sensor "{sensors.names[far]}" at ({x:g}, {y:g}) is {outside_m[far]:.0f} m outside the plan'
    if 2 * outside >= sensors.places.known.sum():
        raise LocbinError(f"{finding}. Check its position, and that both are in metres from the same origin.")
    return [f"{finding}: check its position"]


def check_survey_near(plan: Plan, points: Points) -> list[str]:
    """Refuse a survey that mostly misses the plan, and return a note if some of it does."""
    outside = plan.distances_outside_m(points.places) > NEAR_THE_PLAN_M
    if not outside.any():
        return _off_the_pictures(plan, points.places[points.places.known])
    x, y = points.places.xy_m[outside][0]
    finding = f"{counted(int(outside.sum()), 'survey point')} outside the plan, such as ({x:g}, {y:g})"
    if outside.mean() > 0.5:
        raise LocbinError(f"there are {finding}. Check that both are in metres from the same origin.")
    return [finding]


def _off_the_pictures(plan: Plan, places: Places) -> list[str]:
    pictures = shapely.union_all([picture.outline() for picture in plan.pictures])
    off = np.count_nonzero(shapely.distance(pictures, shapely.points(places.xy_m)) > NEAR_THE_PLAN_M)
    if 2 * off <= len(places):
        return []
    return [
        f"{counted(int(off), 'survey point')} off the picture. "
        'If the positions are its pixels, head them "x (px)" and "y (px)"'
    ]


def odd_positions(points: Points, sensors: Sensors) -> list[str]:
    """Notes on what is more often a slip of units or typing than meant."""
    placed = points.places[points.places.known]
    mounted = sensors.places[sensors.places.known]
    if not len(placed):
        return ["the cells have no positions, so there will be no maps"]
    notes = []
    spots = np.unique(placed.apart(), axis=0)
    if shared := len(placed) - len(spots):
        notes.append(f"{counted(shared, 'cell')} at the very position of another")
    alone_m = KDTree(placed.xy_m).query(placed.xy_m, k=2)[0][:, 1]
    if len(placed) > 2 and alone_m.max() > 3 * FAR_OUTSIDE_M + 10 * placed.spacing_m:
        x, y = placed.xy_m[alone_m.argmax()]
        notes.append(f"the point ({x:g}, {y:g}) is {alone_m.max():.0f} m from any other: check its units")
    if len(mounted) > 2 and len(placed) > 2:
        spans_m = [float(np.ptp(places.xy_m, axis=0).max()) for places in (placed, mounted)]
        if max(spans_m) > 20 * min(spans_m):
            notes.append(
                f"the survey spans {spans_m[0]:.0f} m and the sensors {spans_m[1]:.0f} m: check their units"
            )
    return notes


def with_cell_names(survey: Survey) -> Survey:
    """Name the points that have no name c1, c2, …, passing over names that are taken."""
    point = survey.point_of_row
    nameless = survey.cell == ""
    taken = set(survey.cell.tolist())
    numbered = (f"c{n + 1}" for n in range(point.max() + len(taken) + 1))
    free = [name for name in numbered if name not in taken]
    cell = survey.cell.astype(object)
    cell[nameless] = np.array(free)[np.unique(point[nameless], return_inverse=True)[1]]
    # A name such as "corridor" may recur on each floor, and a cell lies on one.
    floors = pd.Series(survey.places.floor).groupby(cell).transform("nunique").to_numpy()
    cell[floors > 1] += " (" + survey.places.floor[floors > 1].astype(object) + ")"
    return replace(survey, cell=cell.astype(str))


def floor_areas(plan: Plan, points: Points) -> dict[str, BaseGeometry]:
    """For each floor with survey points, where a target can be: by the plan, or else by the survey."""
    areas = {}
    for floor in points.places[points.places.known].floors:
        areas[floor] = plan.open_area(floor)
        if areas[floor].is_empty:
            outline = points.outlines[floor]
            cleared = plan.without_no_go(outline, floor)
            areas[floor] = outline if cleared.is_empty else cleared
    return areas


def cut_into_cells(plan: Plan, points: Points, areas: dict[str, BaseGeometry]) -> tuple[Cells, Ints]:
    """The cells, and each point's. They are the plan's if it defines any, or else the survey's."""
    if plan.defines_cells and points.places.known.all():
        cells = cells_of_plan(plan)
        if set(areas) <= set(cells.places.floors):
            return cells, cells.holding(points.places)
    if plan.are_rooms(points.cell, points.places):
        cells = cells_of_rooms(plan, points.places, points.cell)
    else:
        surveyed = {floor: area for floor, area in areas.items() if floor in points.places.floors}
        cells = cells_around(points.places, points.cell, surveyed)
    if unsurveyed := [floor for floor in areas if floor not in points.places.floors]:
        cells += cells_of_plan(plan.cut_into(DEFAULT_CELL_M)).on(unsurveyed)
    number = {name: i for i, name in enumerate(cells.names)}
    return cells, np.array([number[name] for name in points.cell.tolist()])


def _placed_by_name(survey: Survey, plan: Plan) -> Survey:
    """Give a row that has only a name the position of the plan's room or cell of that name."""
    unplaced = np.flatnonzero(~survey.places.known)
    if not len(unplaced) or not plan.rooms:
        return survey
    cells = cells_of_plan(plan)
    spots = {}
    for room in plan.rooms:
        inside = shapely.get_coordinates(room.shape.representative_point())[0]
        spots[room.name, room.floor] = inside
        spots[plan.label_of(room), room.floor] = inside
    spots |= dict(
        zip(zip(cells.names, cells.places.floor.tolist(), strict=True), cells.places.xy_m, strict=True)
    )
    keys = list(spots)
    named = {f: Names({name: i for i, (name, on) in enumerate(keys) if on == f}) for f in plan.floor_names}
    xy_m = survey.places.xy_m.copy()
    floor = survey.places.floor.astype(object)
    for (cell, given), rows in pd.Series(unplaced).groupby([survey.cell[unplaced], floor[unplaced]]):
        fitting = {f: names[name_key(cell)] for f, names in named.items() if cell in names}
        if given not in fitting and len(fitting) > 1:
            raise LocbinError(
                f'the plan has "{cell}" on floors {some_of(fitting)}. Add a floor column to say which.'
            )
        if fitting:
            key = keys[fitting.get(given, min(fitting.values()))]
            xy_m[rows] = spots[key]
            floor[rows] = key[1]
    return replace(survey, places=Places(xy_m, floor.astype(str)))
