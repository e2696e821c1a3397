"""Each sensor's log-distance trend, fitted with its noise floor inside the model.

    signal = a − b · 10 log₁₀ distance − c · wall loss        level = 10 log₁₀(10^(signal / 10) + noise)

It is ridge regression towards the site's mean coefficients, by Gauss-Newton.
"""

from dataclasses import dataclass

import numpy as np

from locbin._common.arrays import Floats, to_dbm, to_mw
from locbin.site.places import Places
from locbin.site.plan import Plan
from locbin.site.propagation import distances_m, wall_loss_db
from locbin.site.sensors import Sensors
from locbin.training.path_loss import NEAR_FIELD_M

# Coefficients are (level, path-loss exponent, share of the plan's wall loss). Each sensor's are
# drawn towards the site's: the weights are 3 dB of scatter over how far sensors differ, squared.
FIRST_GUESS = (0.0, 2.0, 1.0)
PULL = np.diag([1e-6, 36.0, 100.0])
STEPS = 30
LARGEST_STEP_DB = 5.0


@dataclass(frozen=True)
class Trend:
    """`coefficients` has a, b and c for each sensor. Without a position, a sensor's trend is flat."""

    plan: Plan
    sensors: Sensors
    coefficients: Floats

    def signal_dbm(self, places: Places) -> Floats:
        return _predict(_features(self.plan, self.sensors, places), self.coefficients)


def fit_trend(plan: Plan, sensors: Sensors, places: Places, level_dbm: Floats, noise_mw: Floats) -> Trend:
    features = _features(plan, sensors, places)
    return Trend(plan, sensors, _fit(features, level_dbm, noise_mw[:, None]))


def _features(plan: Plan, sensors: Sensors, places: Places) -> Floats:
    distance_m = np.hypot(distances_m(plan, sensors, places), NEAR_FIELD_M)
    falloff = np.nan_to_num(-10 * np.log10(distance_m))
    return np.stack([np.ones_like(falloff), falloff, -wall_loss_db(plan, sensors, places)], axis=-1)


def _predict(features: Floats, coefficients: Floats) -> Floats:
    return np.asarray((features @ coefficients[:, :, None])[..., 0])


def _fit(features: Floats, level_dbm: Floats, noise_mw: Floats) -> Floats:
    """The coefficients, by Gauss-Newton for all sensors at once."""
    coefficients = np.tile(FIRST_GUESS, (len(level_dbm), 1))
    coefficients[:, 0] = (level_dbm - _predict(features, coefficients)).mean(axis=1)
    placed = features[:, :, 1].any(axis=1)
    for _ in range(STEPS):
        signal_mw = to_mw(_predict(features, coefficients))
        residual = level_dbm - to_dbm(signal_mw + noise_mw)
        slope = features * (signal_mw / (signal_mw + noise_mw))[..., None]
        site = (coefficients[placed].sum(axis=0) + FIRST_GUESS) / (placed.sum() + 1)
        downhill = np.einsum("inf,in->if", slope, residual) + (site - coefficients) @ PULL
        step = np.linalg.solve(slope.swapaxes(1, 2) @ slope + PULL, downhill[..., None])[..., 0]
        moved_db = np.abs(_predict(features, step)).max(axis=1, keepdims=True)
        coefficients += step * LARGEST_STEP_DB / np.maximum(moved_db, LARGEST_STEP_DB)
        if moved_db.max() < 0.01:
            break
    return coefficients
