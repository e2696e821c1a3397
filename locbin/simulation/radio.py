"""The simulated radio world: multi-wall path loss, with log-normal shadowing and fading.

    level = transmit power − path loss − walls − floors + shadowing + multipath + drift + fading

Shadowing, multipath and drift are Gaussian random fields, fixed in time. Fading is new in each reading.
"""

from zlib import crc32

import numpy as np

from locbin._common.arrays import Floats, to_dbm, to_mw
from locbin.simulation.scenario import Scenario
from locbin.site import propagation
from locbin.site.places import Places

# Multipath changes within a few wavelengths, and drift differs from one desk to the next.
MULTIPATH_LENGTH_M = 0.2
DRIFT_LENGTH_M = 1.0
NEAREST_M = 0.3
WAVES = 128
SHADOWING, MULTIPATH, DRIFT = range(3)


class Radio:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.settings = scenario.propagation

    def planned_dbm(self, places: Places) -> Floats:
        """What the plan alone foretells (m×n): path loss, walls and floors."""
        plan = self.scenario.plan
        sensors = self.scenario.sensors
        settings = self.settings
        distance_m = np.maximum(propagation.distances_m(plan, sensors, places), NEAREST_M)
        if settings.model == "two-slope":
            loss_db = propagation.two_slope_loss_db(distance_m)
        else:
            loss_db = propagation.log_distance_loss_db(distance_m, settings.loss_at_1m_db, settings.exponent)
        loss_db += propagation.wall_loss_db(plan, sensors, places)
        loss_db += settings.floor_loss_db * propagation.floors_crossed(plan, sensors, places)
        return settings.transmit_dbm - loss_db

    def surveyed_dbm(self, places: Places) -> Floats:
        """The mean level from each place on the day of the survey."""
        settings = self.settings
        shadowing = settings.shadowing_db * self._field(SHADOWING, settings.shadowing_length_m, places)
        multipath = settings.multipath_db * self._field(MULTIPATH, MULTIPATH_LENGTH_M, places)
        return np.asarray(self.planned_dbm(places) + shadowing + multipath)

    def later_dbm(self, places: Places) -> Floats:
        """The same once things have been moved."""
        return self.surveyed_dbm(places) + self.settings.drift_db * self._field(DRIFT, DRIFT_LENGTH_M, places)

    def faded_mw(self, level_dbm: Floats, rng: np.random.Generator) -> Floats:
        return to_mw(level_dbm + rng.normal(0, self.settings.fading_db, level_dbm.shape))

    def reported_dbm(self, power_mw: Floats, rng: np.random.Generator) -> Floats:
        """What receivers make of a summed power; NaN where they report nothing."""
        settings = self.settings
        level_dbm = to_dbm(power_mw + self.faded_mw(np.full(power_mw.shape, settings.noise_floor_dbm), rng))
        lost = (rng.random(power_mw.shape) < settings.packet_loss) | (level_dbm < settings.sensitivity_dbm)
        if settings.quantisation_db:
            level_dbm = np.round(level_dbm / settings.quantisation_db) * settings.quantisation_db
        return np.where(lost, np.nan, level_dbm.round(2))

    def _field(self, stream: int, length_m: float, places: Places) -> Floats:
        """A unit Gaussian field per sensor, with correlation exp(−distance / length), as a sum of waves.

        It is seeded by where the sensor hangs, so two layouts that share a spot hear the same there.
        """
        sensors = self.scenario.sensors.places
        field = np.zeros((len(sensors), len(places)))
        for i, ((x, y), sensor_floor) in enumerate(zip(sensors.xy_m, sensors.floor, strict=True)):
            for floor in places.floors:
                link = crc32(f"{x:.3f} {y:.3f} {sensor_floor} {floor}".encode())
                rng = np.random.default_rng([self.scenario.seed, stream, link])
                # The spectrum of an exponential correlation is a Cauchy distribution.
                waves = rng.normal(size=(2, WAVES)) / np.abs(rng.normal(size=WAVES)) / length_m
                here = places.floor == floor
                phase = places.xy_m[here] @ waves + rng.uniform(0, 2 * np.pi, WAVES)
                field[i, here] = np.sqrt(2 / WAVES) * np.cos(phase).sum(axis=1)
        return field
