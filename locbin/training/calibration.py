"""Split-conformal calibration of the tube, on windows that the columns did not see.

A window's score is maxᵢ |residualᵢ| / spreadᵢ. Then ηᵢ = spreadᵢ × the scores' quantile at the coverage.
"""

import numpy as np
import pandas as pd

from locbin._common.arrays import Floats
from locbin.model.columns import Calibration
from locbin.model.survey import ROWS_TO_VARY, Points, Survey

HELD_OUT_SHARE = 0.25
# Keeps η above zero on a survey without noise; it is the error of rounding to whole decibels.
LEAST_SPREAD_DB = 0.29
# Enough scores for any coverage up to 99.9%.
MOST_SCORES = 4_000


def later_block_residuals_db(survey: Survey) -> Floats:
    """The last quarter of each point's windows, less the mean of the earlier ones.

    Neighbouring windows are correlated, so a random split would understate the error.
    """
    order = np.argsort(survey.time_s, kind="stable")
    point = survey.point_of_row[order]
    rank = pd.Series(point).groupby(point).cumcount().to_numpy()
    windows = np.bincount(point)[point]
    later = (rank >= np.floor(windows * (1 - HELD_OUT_SHARE))) & (windows > 1)
    earlier = pd.DataFrame(survey.level_dbm[order[~later]]).groupby(point[~later]).mean().to_numpy()
    return np.asarray(survey.level_dbm[order[later]] - earlier[point[later]])


def redundancy_of(points: Points, calibration: Calibration) -> float:
    """How many sensors it takes to say what one would alone. A sum's log-likelihood is divided by it.

    Two radios in one box err together. They show it by differing less, from point to point, than either errs.
    """
    heard = np.isfinite(points.mean_dbm).astype(np.float32)
    level_db = np.nan_to_num(points.mean_dbm - np.nanmean(points.mean_dbm)).astype(np.float32)
    shared = heard @ heard.T
    totals = level_db @ heard.T
    squares = level_db**2 @ heard.T
    mean_db = (totals - totals.T) / np.maximum(shared, 1)
    variance_db2 = (squares + squares.T - 2 * level_db @ level_db.T) / np.maximum(shared, 1) - mean_db**2
    is_twin = (variance_db2 < (calibration.spread_db / 2) ** 2) & (
        shared >= max(ROWS_TO_VARY, len(points) / 2)
    )
    return float(np.maximum(is_twin.sum(axis=1), 1).mean())


def calibrate(residual_db: Floats, unseen_db: float = 0.0) -> Calibration:
    """From held-out residuals (windows × sensors, NaN where unheard)."""
    heard = np.isfinite(residual_db)
    size = np.abs(np.nan_to_num(residual_db))
    squares = np.einsum("wi,wi->i", size, size, dtype=float)
    # One more window of the site's usual error steadies a sensor that was seldom heard.
    usual = squares.sum() / max(heard.sum(), 1)
    spread_db = np.maximum(np.sqrt((squares + usual) / (heard.sum(axis=0) + 1)), LEAST_SPREAD_DB)
    scores = np.sort((size / spread_db.astype(size.dtype)).max(axis=1, initial=0)[heard.any(axis=1)])
    if len(scores) > MOST_SCORES:
        scores = np.quantile(scores, np.arange(1, MOST_SCORES + 1) / MOST_SCORES, method="higher")
    return Calibration(spread_db, np.maximum(scores.astype(float), 1.0), unseen_db)
