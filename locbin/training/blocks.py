"""Cutting a survey into blocks to hold out.

Rows that follow each other are alike, and so are neighbouring points of a walk. Leaving out one at a time
would flatter a model.
"""

import numpy as np
import pandas as pd

from locbin._common.arrays import Ints
from locbin.model.survey import Survey

FOLDS = 5
# A block is about this wide or this long, past which a walker's errors no longer repeat.
BLOCK_M = 3.0
BLOCK_S = 60.0


def blocks_of(survey: Survey, has_positions: bool) -> Ints:
    """Each row's block, or -1 for one that is never held out. Block b belongs to fold b mod FOLDS."""
    point = survey.point_of_row
    order = np.argsort(survey.time_s, kind="stable")
    if not has_positions:
        return _parts_of_each_cell(point, order)
    if np.isfinite(survey.time_s).all() and np.ptp(survey.time_s) > FOLDS * BLOCK_S:
        start_s = pd.Series(survey.time_s).groupby(point).transform("min").to_numpy()
        return np.asarray(np.unique(start_s // BLOCK_S, return_inverse=True)[1])
    # A small site still needs some blocks for each fold.
    size_m = min(BLOCK_M, max(np.ptp(survey.places.xy_m, axis=0).max() / FOLDS, 1e-3))
    square = np.unique(survey.places.apart() // size_m, axis=0, return_inverse=True)[1]
    return np.asarray(np.random.default_rng(0).permutation(square.max() + 1)[square])


def _parts_of_each_cell(point: Ints, order: Ints) -> Ints:
    """A cell that is known by name cannot be found from the others, so only a part of its rows goes."""
    rank = np.empty(len(point), int)
    rank[order] = pd.Series(point[order]).groupby(point[order]).cumcount()
    rows = np.bincount(point)[point]
    part = (rank * FOLDS // rows + point) % FOLDS
    return np.where(rows > 1, point * FOLDS + part, -1)
