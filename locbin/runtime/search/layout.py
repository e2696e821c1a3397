"""A model's columns at one gain, laid out for the searches."""

from typing import NamedTuple

import numpy as np

from locbin._common.arrays import Floats, to_dbm
from locbin.model.trained import Trained
from locbin.runtime.belief import Spots
from locbin.runtime.search.gains import free_gains_db
from locbin.runtime.search.likelihood import Scorer

# A level this far under all that a sensor heard in training is no transmitter on the site.
UNDER_THE_SURVEY_DB = 6.0
# A level this close to the noise floor is the floor.
AT_THE_FLOOR_DB = 0.5


class ColumnLayout(NamedTuple):
    """Each scorer's columns begin at `offsets` in `spots`. Under `quiet_dbm` is nobody."""

    scorers: list[Scorer]
    offsets: list[int]
    spots: Spots
    quiet_dbm: Floats


def laid_out(trained: Trained, gain_db: float, is_free: bool) -> ColumnLayout:
    """If the gain `is_free`, each kind of column also comes at the gains around this one."""
    scorers = []
    for columns in trained.columns:
        scorers.append(Scorer(trained, columns, np.array([gain_db])))
        if is_free:
            scorers.append(Scorer(trained, columns, gain_db + free_gains_db(columns.kind)))
    offsets = np.cumsum([0, *(len(scorer.columns) for scorer in scorers[:-1])]).tolist()
    spots = Spots(*map(np.concatenate, zip(*(scorer.spots for scorer in scorers), strict=True)))
    return ColumnLayout(scorers, offsets, spots, _quiet_dbm(trained, min(gain_db, 0)))


def _quiet_dbm(trained: Trained, gain_db: float) -> Floats:
    """For weak transmitters it sinks no further than their nearest sensor needs, since noise lies below."""
    surveyed_dbm = trained.weakest_dbm - UNDER_THE_SURVEY_DB
    nearest_dbm = to_dbm(trained.columns[-1].power_mw.max(axis=0).min())
    needed_dbm = nearest_dbm + gain_db - 2 * UNDER_THE_SURVEY_DB
    weakest_dbm = np.clip(needed_dbm, surveyed_dbm + gain_db, surveyed_dbm)
    noise_mw = trained.limits.noise_mw
    return np.where(noise_mw > 0, to_dbm(noise_mw) + AT_THE_FLOOR_DB, weakest_dbm)
