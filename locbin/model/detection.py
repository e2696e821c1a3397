"""The probability of detection, by kernel smoothing of the share of survey rows that each sensor heard.

p = STRAY + (1 − LOST − STRAY) · share.
"""

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.spatial import KDTree

from locbin._common.arrays import Floats, to_dbm
from locbin.model.columns import Columns
from locbin.model.trained import Trained
from locbin.site.places import Places

# The share of frames in which a sensor misses a target that is well in range.
LOST = 0.1
# The share in which it catches a stray packet of one that is out of range.
STRAY = 0.02
POINTS_AROUND = 32


def detection(trained: Trained, columns: Columns) -> tuple[Floats, Floats]:
    """Per sensor and column (m×n): the chance of being heard, and the level given that it is.

    A column's own level counts a silent point as a level under the limit. Near such points it is too low for
    a level that is heard, and would pass for a gain. There it keeps only its detail, around the mean of the
    levels that were heard nearby. The chance is NaN where the survey says nothing.
    """
    level_dbm = to_dbm((columns.power_mw + trained.limits.noise_mw[:, None]).astype(np.float32))
    if not len(trained.survey):
        return np.full_like(level_dbm, np.nan), level_dbm
    points = trained.points
    heard_share = (points.heard / points.windows).astype(np.float32)
    heard_dbm = np.nan_to_num(points.mean_dbm + trained.drift_db[:, None]).astype(np.float32)
    nearby = smoother(points.places, columns.places, spacings=1.0)
    share = (nearby @ heard_share.T).T
    by_law = trained.by_law(columns)
    chance = np.where(by_law, np.float32(np.nan), STRAY + (1 - LOST - STRAY) * share)
    has_gaps = ((nearby @ (points.heard == 0).T).T > STRAY) & ~by_law
    if has_gaps.any():
        stray_dbm = np.float32(np.quantile(points.mean_dbm[points.heard > 0], LOST))
        nearby_dbm = ((nearby @ (heard_share * heard_dbm).T).T + STRAY * stray_dbm) / (share + STRAY)
        smooth_dbm = (nearby @ level_dbm.T[columns.places.nearest_to(points.places)]).T
        detail_db = (level_dbm - smooth_dbm) * columns.places.known
        level_dbm = np.where(has_gaps, nearby_dbm + share * detail_db, level_dbm)
    return chance, level_dbm


def smoother(points: Places, spots: Places, spacings: float) -> csr_array:
    """The matrix (spots × points) that averages the points around each spot, under a Gaussian.

    Its width is that many spacings of the points, or of the spots if those lie further apart. Spots that
    are the points themselves are left as they are.
    """
    if points.xy_m.shape == spots.xy_m.shape and np.array_equal(points.xy_m, spots.xy_m, equal_nan=True):
        return csr_array(eye_array(len(points), dtype=np.float32))
    placed = np.flatnonzero(points.known)
    coordinates = np.nan_to_num(Places.joined([points[placed], spots]).apart())
    ranks = list(range(1, min(POINTS_AROUND, len(placed)) + 1))
    apart_m, nearest = KDTree(coordinates[: len(placed)]).query(coordinates[len(placed) :], k=ranks)
    width_m = spacings * max(points.spacing_m, spots.spacing_m)
    weight = np.exp(-0.5 * (apart_m**2 - apart_m[:, :1] ** 2) / width_m**2)
    weight /= weight.sum(axis=1, keepdims=True)
    weight *= spots.known[:, None]
    spot = np.repeat(np.arange(len(spots)), len(ranks))
    entries = (weight.ravel().astype(np.float32), (spot, placed[nearest].ravel()))
    return csr_array(entries, shape=(len(spots), len(points)))
