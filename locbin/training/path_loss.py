"""The law of path loss by universal kriging: Bayesian linear regression with Gaussian-process residuals.

    level at sensor i = path's terms · β + offsetᵢ + fieldᵢ(place) + error        β ~ N(USUAL, USUAL_SPREAD²)

β is shared by all sensors. Each sensor's offset and field have the covariance
OFFSET_DB2 + FIELD_DB2 · exp(−distance / field_m). With no sample at all, the result is the prior.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import strsm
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
        correlation = np.exp(cdist(here.xy_m, there.xy_m) / -self.field_m)
        correlation[~here.known] = 0
        correlation[:, ~there.known] = 0
        for floor in here.floors:
            correlation[np.ix_(here.floor == floor, there.floor != floor)] = 0
        return np.asarray(correlation)


class _SensorFit(NamedTuple):
    """For the samples that a sensor `used`: their covariance as LLᵀ, and its inverse times their terms."""

    used: Ints
    lower: Floats
    weighed_terms: Floats


class PathLossPosterior:
    """The posterior. `terms` are the law's, and `offset_db` each sensor's own."""

    def __init__(self, building: Building, samples: Samples) -> None:
        self._building = building
        self._places = samples.paths.places
        terms = samples.paths.terms
        # With no distance to go by, the field has to carry all that a sensor's level does.
        self._field_db2 = np.where(building.sensors.places.known, FIELD_DB2, 15 * FIELD_DB2)
        field = building.field(self._places, self._places)
        self._fits: dict[int, _SensorFit] = {}
        precision = np.diag(USUAL_SPREAD**-2)
        pull = USUAL / USUAL_SPREAD**2
        for i in np.flatnonzero(np.isfinite(samples.error_db2).any(axis=1)).tolist():
            used = np.flatnonzero(np.isfinite(samples.error_db2[i]))
            covariance = self._covariance_from(i, field[used].take(used, axis=1))
            covariance[np.diag_indices(len(used))] += samples.error_db2[i, used]
            # The transpose is the same matrix in LAPACK's order, which saves a copy.
            lower = cho_factor(covariance.T, lower=True, overwrite_a=True, check_finite=False)[0]
            weighed = cho_solve((lower, True), terms[i, used], check_finite=False)
            precision = precision + terms[i, used].T @ weighed
            pull = pull + samples.level_dbm[i, used] @ weighed
            self._fits[i] = _SensorFit(used, lower, weighed)
        self._covariance = np.linalg.inv(precision)
        self.terms = self._covariance @ pull
        residual_db = samples.level_dbm - terms @ self.terms
        self._weights = np.zeros_like(residual_db)
        for i, fit in self._fits.items():
            residuals_db = residual_db[i, fit.used]
            self._weights[i, fit.used] = cho_solve((fit.lower, True), residuals_db, check_finite=False)
        self.offset_db = OFFSET_DB2 * self._weights.sum(axis=1)

    def mean_dbm(self, paths: Paths) -> Floats:
        """The mean level (m×n), far quicker than `predict` gives it with its variance."""
        return self._mean_dbm(paths, self._building.field(self._places, paths.places))

    def predict(self, paths: Paths) -> tuple[Floats, Floats]:
        """The mean level (m×n), and the variance of that mean, less what all sensors share."""
        field = self._building.field(self._places, paths.places)
        mean_dbm = self._mean_dbm(paths, field)
        variance_db2 = np.full_like(mean_dbm, OFFSET_DB2) + self._field_db2[:, None]
        unexplained = paths.terms.copy()
        for i, (used, lower, weighed) in self._fits.items():
            across = self._covariance_from(i, field[used]).T
            unexplained[i] -= across @ weighed
            # This is most of the work of learning, and single precision halves it.
            whitened = strsm(1.0, lower, across, side=1, lower=1, trans_a=1, overwrite_b=1)
            variance_db2[i] -= np.einsum("ij,ij->i", whitened, whitened, dtype=float)
        # What is common to all sensors is a matter of the transmitter's gain.
        unexplained[:, :, 0] -= np.median(unexplained[:, :, 0], axis=0)
        unexplained[:, :, 1] -= unexplained[:, :, 1].mean(axis=0)
        return mean_dbm, variance_db2 + ((unexplained @ self._covariance) * unexplained).sum(axis=2)

    def _mean_dbm(self, paths: Paths, field: Floats) -> Floats:
        field_db = self._field_db2[:, None] * (self._weights @ field)
        return np.asarray(paths.terms @ self.terms + self.offset_db[:, None] + field_db)

    def _covariance_from(self, sensor: int, correlation: Floats) -> Floats:
        """The covariance of this sensor's offset plus field. It overwrites the field's `correlation`."""
        correlation *= self._field_db2[sensor]
        correlation += OFFSET_DB2
        return correlation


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
