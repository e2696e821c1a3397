"""The terms of the law of path loss along each path through a building, and their usual values."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from locbin._common.arrays import Floats, Ints
from locbin.site import propagation
from locbin.site.places import TARGET_HEIGHT_M, Places
from locbin.site.plan import Plan, Wall
from locbin.site.sensors import Sensors

# The terms: dBm at a metre, the exponent, the share of the walls' nominal loss, dB a floor, and how much
# stronger than a target a sensor sends. These are what is usual indoors at 2.4 GHz.
USUAL = np.array([-58.0, 2.0, 1.0, 10.0, 0.0])
USUAL_SPREAD = np.array([30.0, 0.6, 0.67, 4.0, 6.0])
# Levels fall no slower than along a corridor, and no wall or floor amplifies.
LEAST = np.array([-np.inf, 1.0, 0.0, 0.0, -np.inf])
OUTLINE_LOSS_DB = 3.0
# Levels stop rising this close to a sensor.
NEAR_FIELD_M = 0.5


@dataclass(frozen=True)
class Paths:
    """From each of n places to each sensor: the law's terms (m×n×5), and the places themselves.

    If no sensor has a position, one row of terms serves them all.
    """

    terms: Floats
    places: Places

    @staticmethod
    def joined(parts: list["Paths"]) -> "Paths":
        return Paths(
            np.concatenate([p.terms for p in parts], axis=1), Places.joined([p.places for p in parts])
        )

    def terms_of(self, sensors: Ints) -> Floats:
        return self.terms if len(self.terms) == 1 else self.terms[sensors]

    def level_dbm(self, law: Floats) -> Floats:
        """Return the levels (m×n) under one law, or under each sensor's own."""
        return np.asarray((self.terms @ law[..., None])[..., 0])


class Building:
    """The paths through a plan. A sensor without a position is equally far from everywhere."""

    def __init__(self, plan: Plan, sensors: Sensors, width_m: float) -> None:
        self.plan = _with_outlines_as_walls(plan)
        self.sensors = sensors
        self.width_m = width_m

    def paths(self, places: Places, are_sensors: bool = False) -> Paths:
        """With `are_sensors`, the places are the sensors' own, at their heights."""
        plan = self.plan
        sensors = self.sensors if self.sensors.places.known.any() else self.sensors[np.arange(1)]
        distance_m = propagation.distances_m(plan, sensors, places)
        if are_sensors and sensors is self.sensors:
            rise_m = plan.elevations_m(sensors.places.floor) + np.nan_to_num(
                sensors.height_m, nan=TARGET_HEIGHT_M
            )
            distance_m = np.hypot(cdist(sensors.places.xy_m, places.xy_m), rise_m[:, None] - rise_m)
        distance_m = np.nan_to_num(distance_m, nan=self.width_m / 2)
        known = np.isfinite(sensors.places.xy_m[:, :1])
        terms = [
            np.ones_like(distance_m),
            -10 * np.log10(np.hypot(distance_m, NEAR_FIELD_M)),
            -np.nan_to_num(propagation.wall_loss_db(plan, sensors, places)),
            -propagation.floors_crossed(plan, sensors, places) * known,
            np.full_like(distance_m, are_sensors),
        ]
        return Paths(np.stack(terms, axis=-1), places)


def _with_outlines_as_walls(plan: Plan) -> Plan:
    """A floor that has rooms and says nothing of walls.

    From one room into the next, a path meets two outlines.
    """
    walled = {wall.floor for wall in plan.walls}
    outlines = [
        Wall(room.floor, room.shape.boundary, OUTLINE_LOSS_DB / 2, room.shape.boundary)
        for room in plan.rooms
        if room.floor not in walled and sum(other.floor == room.floor for other in plan.rooms) > 1
    ]
    return replace(plan, walls=(*plan.walls, *outlines))
