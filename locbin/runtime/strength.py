"""How strong each target's transmitter is, measured from one frame.

The search tries gains in coarse steps. Here they are fitted by Gauss-Newton, at each of a sample of the
places that the targets may have, so that the standard error holds the doubt about those places too.
"""

import numpy as np
from scipy.spatial.distance import cdist

from locbin._common.arrays import Floats, Ints, evenly_drawn, to_dbm, to_mw
from locbin.runtime.answer import Answer, Gains
from locbin.runtime.search.gains import REACH_DB
from locbin.runtime.search.likelihood import Scorer
from locbin.site.places import OTHER_FLOOR_M

SETS = 32
ITERATIONS = 6


def measured_gains(answer: Answer, level_dbm: Floats, common_db: float) -> Gains:
    """Gains are relative to the survey's transmitter. One that the frame hides stays at the `common_db`."""
    scorer = answer.scorer
    sets = _sampled_sets(answer)
    heard = np.isfinite(level_dbm)
    column_mw = scorer.power_by_column_mw[sets][..., heard] / to_mw(scorer.gain_db_of(sets))[..., None]
    column_db2 = scorer.columns.spread_db.T[sets][..., heard] ** 2
    gain_db = np.tile(common_db + scorer.gain_db_of(answer.members), (len(sets), 1))
    prior = REACH_DB**-2
    for _ in range(ITERATIONS):
        power_mw = column_mw * to_mw(gain_db)[..., None]
        total_mw = power_mw.sum(axis=1) + scorer.limits.noise_mw[heard]
        share = power_mw / total_mw[:, None]
        variance_db2 = (share**2 * column_db2).sum(axis=1) + scorer.shape.constant_db**2
        pull = share / variance_db2[:, None]
        covariance = np.linalg.inv(pull @ share.swapaxes(1, 2) + prior * np.eye(sets.shape[1]))
        slope = (
            pull @ (level_dbm[heard] - to_dbm(total_mw))[..., None] - prior * (gain_db - common_db)[..., None]
        )
        gain_db = gain_db + np.clip((covariance @ slope)[..., 0], -REACH_DB, REACH_DB)
    error_db2 = gain_db.var(axis=0) + np.diagonal(covariance.mean(axis=0)) + scorer.shape.shared_gain_db**2
    return Gains(gain_db.mean(axis=0), np.sqrt(error_db2))


def _sampled_sets(answer: Answer) -> Ints:
    """Return sets of the answer's own columns. Targets on surveyed spots, or in named cells, have one."""
    if answer.at is None:
        return answer.members[None]
    belief = answer.belief
    rows, sets = belief.paired_with(answer.at)
    at = belief.spots.at[sets[evenly_drawn(belief.weight[rows], SETS)]]
    return _nearest(answer.scorer, at.reshape(-1, 3)).reshape(SETS, -1)


def _nearest(scorer: Scorer, at: Floats) -> Ints:
    at_one_gain = scorer.spots.at[: len(scorer.columns) // len(scorer.gains_db)]
    return np.asarray(np.nan_to_num(cdist(at, at_one_gain, w=(1, 1, OTHER_FLOOR_M**2))).argmin(axis=1))
