"""A model from the building and the sensors' positions alone."""

from dataclasses import replace

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from locbin._common.errors import LocbinError, some_of
from locbin._common.options import option
from locbin.model.columns import INTERPOLATED, Calibration, Columns
from locbin.model.sensor_limits import SensorLimits
from locbin.model.settings import Settings
from locbin.model.survey import Survey
from locbin.model.trained import Trained
from locbin.site.cells import DEFAULT_CELL_M, Cells, cells_of_plan
from locbin.site.geometry import grid_within
from locbin.site.places import Places
from locbin.site.plan import LARGEST_CELL_M, Plan, Wall
from locbin.site.sensors import Sensors
from locbin.training.interpolated import grid_step_m
from locbin.training.layout import floors_named, sensors_on_plan
from locbin.training.overlay import overlaid

# The law is smooth, so a grid of about this many columns is fine enough.
USUAL_COLUMNS = 600
MOST_DEFAULT_CELLS = 2_000
# With no outline, the site reaches past the outermost sensors by this share of their span, and a metre at
# least.
MARGIN = 0.08


def from_geometry(
    plan: Plan | None, sensors: Sensors | None, cells: float | str | None, settings: Settings
) -> Trained:
    if sensors is None or not sensors.places.known.any():
        raise LocbinError(
            "with no survey, the sensors' positions are needed. List them in the plan, or in "
            f"{option('sensors')}."
        )
    notes = ["none: levels are assumed from distances, walls and floors. `locbin learn` improves them"]
    if unplaced := [
        name for name, known in zip(sensors.names, sensors.places.known, strict=True) if not known
    ]:
        notes.append(f"left out, having no position: {some_of(unplaced)}")
        sensors = sensors[np.flatnonzero(sensors.places.known)]
    plan = plan or Plan()
    if not (plan.rooms or plan.walls or plan.pictures) and len(plan.floors) < len(sensors.places.floors):
        plan = replace(plan, floors=floors_named(sensors.places.floors))
    sensors = sensors_on_plan(sensors, plan)
    plan = _outlined(plan, sensors).cut_into(cells)
    areas = {floor: plan.open_area(floor) for floor in plan.floor_names}
    areas = {floor: area for floor, area in areas.items() if not area.is_empty}
    if not plan.defines_cells:
        plan = plan.cut_into(_default_cell_m(sum(area.area for area in areas.values())))
    m = len(sensors)
    site_cells = cells_of_plan(plan)
    survey = Survey(
        sensors.names, np.empty((0, m), np.float32), Places.on("", []), np.array([], str), np.empty(0)
    )
    grid = blank_columns(areas, site_cells, m)
    limits = SensorLimits(np.zeros(m), np.full(m, np.nan))
    trained = Trained(sensors, plan, site_cells, survey, limits, (grid,), settings, tuple(notes))
    return overlaid(trained, np.ones(grid.power_mw.shape, bool))


def _default_cell_m(area_m2: float) -> float:
    size_m = max(DEFAULT_CELL_M, round((area_m2 / MOST_DEFAULT_CELLS) ** 0.5))
    if size_m > LARGEST_CELL_M:
        raise LocbinError(
            f"by its positions, the site is some {area_m2**0.5 / 1000:,.0f} km across. "
            'Check them, and give their unit in the headings if it is not metres, as in "x (mm)".'
        )
    return size_m


def blank_columns(areas: dict[str, BaseGeometry], cells: Cells, m: int) -> Columns:
    """A grid over these floors, for the law to fill in."""
    area_m2 = sum(area.area for area in areas.values())
    step_m = grid_step_m((area_m2 / USUAL_COLUMNS) ** 0.5, areas, m)
    grid = Places.joined([Places.on(floor, grid_within(area, step_m)) for floor, area in areas.items()])
    blank = np.ones((m, len(grid)))
    return Columns(
        INTERPOLATED, blank, blank, grid, cells.holding(grid), Calibration(np.ones(m), np.empty(0))
    )


def around_sensors(sensors: Sensors) -> BaseGeometry:
    xy_m = sensors.places.xy_m[sensors.places.known]
    margin_m = max(MARGIN * np.ptp(xy_m, axis=0).max(), 1.0)
    return shapely.box(*(xy_m.min(axis=0) - margin_m), *(xy_m.max(axis=0) + margin_m))


def _outlined(plan: Plan, sensors: Sensors) -> Plan:
    """A floor with sensors or a picture and no outline gets one, as a wall that takes nothing."""
    outlines = []
    for floor in plan.floor_names:
        pictures = [picture.outline() for picture in plan.pictures if picture.floor == floor]
        if plan.footprint(floor).is_empty and (pictures or floor in sensors.places.floors):
            area = shapely.union_all(pictures) if pictures else around_sensors(sensors)
            outlines.append(Wall(floor, shapely.LineString(), 0.0, area.boundary))
    return replace(plan, walls=(*plan.walls, *outlines))
