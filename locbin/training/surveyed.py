"""Columns for a target that stands where the survey stood."""

import numpy as np

from locbin._common.arrays import Floats, Ints, to_mw
from locbin.model.columns import SURVEYED, Columns
from locbin.model.sensor_limits import SensorLimits
from locbin.model.survey import Points, Survey
from locbin.training.calibration import LEAST_SPREAD_DB, calibrate, later_block_residuals_db
from locbin.training.sensor_limits import BELOW_LIMIT_DB

# A signal lost in the noise floor is kept at this share of it.
FAINTEST_SHARE = 0.02


def surveyed_columns(
    survey: Survey, points: Points, level_dbm: Floats, limits: SensorLimits, cell: Ints, unseen_db: float
) -> Columns:
    """Each point's mean level, with its variance pulled halfway to the site's median."""
    usual = max(points.usual_variance_db2, LEAST_SPREAD_DB**2)
    variance = (np.nan_to_num(points.variance_db2, nan=usual) + usual) / 2
    # The mean is itself an estimate.
    variance = variance * (1 + 1 / np.maximum(points.heard, 1)) + unseen_db**2
    variance[points.heard == 0] = BELOW_LIMIT_DB**2
    total_mw = to_mw(level_dbm)
    noise_mw = limits.noise_mw[:, None]
    power_mw = np.maximum(total_mw - noise_mw, FAINTEST_SHARE * noise_mw)
    residual_db = later_block_residuals_db(survey)
    spread_db = np.sqrt(variance) * total_mw / power_mw
    return Columns(SURVEYED, power_mw, spread_db, points.places, cell, calibrate(residual_db, unseen_db))
