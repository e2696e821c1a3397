"""What the status `ok` promises at a site: the count is right, and no target is far from its position."""

from math import log, sqrt

import numpy as np
import shapely

from locbin.model.trained import Trained

# The least probability of an `ok` answer. Most have far more, so that together they hold nine times in ten.
OK_PROBABILITY = 0.85
# The most that an answer is believed where the model is known not to hold.
MISFIT_PROBABILITY = 0.5
# A model fits badly where the residuals' variance is this many times what it claims, or what it was
# for held-out rows.
BAD_FIT = 1.5
# Far is about the distance between neighbouring sensors, which is what limits any fix. It is at least the
# width of a small room, and a few sensors do not make all of a site near.
SHARE_OF_SPACING = 0.85
LEAST_FAR_M = 3.0
FEWEST_SENSORS = 9
# Many access points are no measure of how close a fix can be, so far is also this many usual errors.
USUAL_ERRORS_FAR = 2.5


def area_m2(trained: Trained) -> float:
    return float(shapely.area(trained.cells.shapes).sum())


def floor_width_m(trained: Trained) -> float:
    return sqrt(area_m2(trained) / len(trained.cells.places.floors))


def sensor_spacing_m(trained: Trained) -> float:
    return sqrt(area_m2(trained) / max(len(trained.sensors), FEWEST_SENSORS))


def _half_extent_m(trained: Trained) -> float:
    """Return half the side of a square that is spread as widely as the site, which may be a thin route."""
    return float(np.sqrt(1.5 * np.var(np.nan_to_num(trained.columns[-1].places.xy_m), axis=0).sum()))


def far_m(trained: Trained) -> float:
    usual_m = (trained.validation and trained.validation.median_error_m) or 0.0
    by_errors_m = min(USUAL_ERRORS_FAR * usual_m, _half_extent_m(trained))
    return max(SHARE_OF_SPACING * sensor_spacing_m(trained), LEAST_FAR_M, by_errors_m)


def ranging_error_m(trained: Trained, scatter_db: float) -> float:
    """How far this scatter about the law of path loss moves a distance of one spacing of the sensors.

    What the law does not know of, such as a corridor, bends all levels at once, so more sensors do not help.
    """
    law = trained.path_loss
    assert law is not None
    return sensor_spacing_m(trained) * log(10) * scatter_db / (10 * max(law.exponent, 1.0))
