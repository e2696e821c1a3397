"""The law of path loss as a belief: it starts from the building, and every kind of sample sharpens it.

The law's terms are shared by all sensors. Each sensor adds an offset and a smooth field of its own,
as a Gaussian process. With no sample at all, the result is the prior.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.spatial.distance import cdist

from locbin._common.arrays import Floats
from locbin.site import propagation
from locbin.site.places import TARGET_HEIGHT_M, Places
from locbin.site.plan import Plan, Wall
from locbin.site.sensors import Sensors

# The terms: dBm at a metre, the exponent, the share of the walls' nominal loss, dB a floor, and how much
# stronger than a target a sensor sends. These are what is usual indoors at 2.4 GHz.
USUAL = np.array([-58.0, 2.0, 1.0, 10.0, 0.0])
USUAL_SPREAD = np.array([30.0, 0.6, 0.67, 4.0, 6.0])
OUTLINE_LOSS_DB = 3.0
# Receivers differ by about 3 dB, and furniture shades a part of a site by about 2.
OFFSET_DB2 = 9.0
FIELD_DB2 = 4.0
# The field's length, as a share of the site's width.
FIELD_SHARE = 0.2
# Levels stop rising this close to a sensor.
NEAR_FIELD_M = 0.5


@dataclass(frozen=True)
class Paths:
    """From each of n places to each sensor: the law's terms (m×n×5), and the places themselves."""

    terms: Floats
    places: Places

    @staticmethod
    def joined(parts: list["Paths"]) -> "Paths":
        return Paths(
            np.concatenate([p.terms for p in parts], axis=1), Places.joined([p.places for p in parts])
        )


@dataclass(frozen=True)
class Samples:
    """Levels (m×n) with the variance of their errors, which is infinite where there is none."""

    paths: Paths
    level_dbm: Floats
    error_db2: Floats

    @staticmethod
    def joined(parts: list["Samples"]) -> "Samples":
        return Samples(
            Paths.joined([part.paths for part in parts]),
            np.hstack([part.level_dbm for part in parts]),
            np.hstack([part.error_db2 for part in parts]),
        )


class Building:
    """The paths through a plan. A sensor without a position is equally far from everywhere."""

    def __init__(self, plan: Plan, sensors: Sensors, width_m: float) -> None:
        self.plan = _with_outlines_as_walls(plan)
        self.sensors = sensors
        self.field_m = FIELD_SHARE * width_m
        self.width_m = width_m

    def paths(self, places: Places, are_sensors: bool = False) -> Paths:
        """With `are_sensors`, the places are the sensors' own, at their heights."""
        plan = self.plan
        sensors = self.sensors
        distance_m = propagation.distances_m(plan, sensors, places)
        if are_sensors:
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

    def field(self, here: Places, there: Places) -> Floats:
        """The field's correlation. Each floor has a field of its own."""
        apart_m = np.nan_to_num(cdist(here.xy_m, there.xy_m), nan=np.inf)
        return np.asarray(np.exp(-apart_m / self.field_m) * (here.floor[:, None] == there.floor))


class PathLossPosterior:
    """The posterior. `terms` are the law's, and `offset_db` each sensor's own."""

    def __init__(self, building: Building, samples: Samples) -> None:
        self._building = building
        self._samples = samples
        paths = samples.paths
        # With no distance to go by, the field has to carry all that a sensor's level does.
        self._field_db2 = np.where(building.sensors.places.known, FIELD_DB2, 15 * FIELD_DB2)
        field = building.field(paths.places, paths.places)
        self._solved = []
        precision = np.diag(USUAL_SPREAD**-2)
        pull = USUAL / USUAL_SPREAD**2
        for sensor, (terms, level_dbm, error_db2) in enumerate(
            zip(paths.terms, samples.level_dbm, samples.error_db2, strict=True)
        ):
            used = np.flatnonzero(np.isfinite(error_db2))
            covariance = self._between(sensor, field[np.ix_(used, used)])
            factor = (
                cho_factor(covariance + np.diag(error_db2[used]), check_finite=False) if len(used) else None
            )
            weighed = cho_solve(factor, terms[used], check_finite=False) if factor else terms[used]
            precision = precision + terms[used].T @ weighed
            pull = pull + level_dbm[used] @ weighed
            self._solved.append((used, factor, weighed))
        self._covariance = np.linalg.inv(precision)
        self.terms = self._covariance @ pull
        self._weights = [
            cho_solve(factor, (samples.level_dbm[i] - paths.terms[i] @ self.terms)[used])
            if factor
            else np.empty(0)
            for i, (used, factor, _) in enumerate(self._solved)
        ]
        self.offset_db = np.array([OFFSET_DB2 * weights.sum() for weights in self._weights])

    def predict(self, paths: Paths) -> tuple[Floats, Floats]:
        """The mean level (m×n), and the variance of that mean, less what all sensors share."""
        known = self._samples.paths
        field = self._building.field(paths.places, known.places)
        mean_dbm = paths.terms @ self.terms
        variance_db2 = np.empty_like(mean_dbm)
        unexplained = paths.terms.copy()
        for i, (used, factor, weighed) in enumerate(self._solved):
            variance_db2[i] = OFFSET_DB2 + self._field_db2[i]
            if factor:
                across = self._between(i, field[:, used])
                mean_dbm[i] += across @ self._weights[i]
                variance_db2[i] -= (solve_triangular(factor[0], across.T, "T", check_finite=False) ** 2).sum(
                    axis=0
                )
                unexplained[i] -= across @ weighed
        # What is common to all sensors is a matter of the transmitter's gain.
        unexplained[:, :, 0] -= np.median(unexplained[:, :, 0], axis=0)
        unexplained[:, :, 1] -= unexplained[:, :, 1].mean(axis=0)
        return mean_dbm, variance_db2 + ((unexplained @ self._covariance) * unexplained).sum(axis=2)

    def _between(self, sensor: int, field: Floats) -> Floats:
        return np.asarray(OFFSET_DB2 + self._field_db2[sensor] * field)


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
