"""What pictures and the page agree on about a site: its floors, its bounds, and where labels go."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from locbin._common.arrays import Floats
from locbin.model.trained import Trained
from locbin.site.cells import Cells
from locbin.site.places import Places
from locbin.site.plan import Plan, Wall
from locbin.site.sensors import Sensors


@dataclass(frozen=True)
class Extent:
    plan: Plan
    cells: Cells
    sensors: Sensors

    @classmethod
    def of(cls, trained: Trained) -> Self:
        return cls(trained.plan, trained.cells, trained.sensors)

    @classmethod
    def of_nothing(cls) -> Self:
        return cls(Plan(), Cells((), (), Places.on("", [])), Sensors.unplaced(()))

    @property
    def is_mapped(self) -> bool:
        return bool(self.cells.places.known.any())

    @property
    def floors(self) -> list[str]:
        used = {*self.cells.places.floors, *(room.floor for room in self.plan.rooms)}
        return [floor for floor in self.plan.floor_names if floor in used]

    def bounds(self) -> Floats:
        """West, south, east and north of all that is drawn, with a margin."""
        plan = self.plan
        placed = self.sensors.places[self.sensors.places.known]
        shapes = [*self.cells.shapes, *(area.shape for area in (*plan.rooms, *plan.no_go))]
        shapes += [wall.course for wall in plan.walls]
        bounds = shapely.total_bounds([*shapes, *shapely.points(placed.xy_m)])
        return np.asarray(bounds + np.array([-1, -1, 1, 1]) * 0.03 * (bounds[2:] - bounds[:2]).max())

    def ground(self, floor: str) -> BaseGeometry:
        """The plan's outline, or with no plan that of the cells."""
        footprint = self.plan.footprint(floor)
        if not footprint.is_empty:
            return footprint
        cells = [self.cells.shapes[cell] for cell in np.flatnonzero(self.cells.places.floor == floor)]
        return shapely.union_all(shapely.buffer(cells, 1e-3))


def label_spot(room: BaseGeometry, plan: Plan) -> tuple[tuple[float, float], bool, bool]:
    """Where a room's name hides least; whether it hangs from there; and whether it runs upwards."""
    west, south, east, north = room.bounds
    upright = north - south > 4 * (east - west)
    if room.area > 0.95 * room.envelope.area and not upright:
        return ((west + east) / 2, south if plan.y_downwards else north), True, False
    return room.representative_point().coords[0], False, upright


def wall_width(wall: Wall) -> float:
    """In points: the more it absorbs, the thicker."""
    return float(np.clip(0.9 + wall.loss_db / 4, 1, 3.5))
