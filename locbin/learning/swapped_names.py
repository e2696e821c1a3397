"""Whether the readings would fit better if two sensors had each other's names.

Among few sensors some place fits any reading, so residuals stay small under wrong names, and learning bends
the law to suit them. Only the marginal likelihood shows it, and by too little to tell one swap from its
mirror image. So a rival is not adopted: the model widens by as much as the two disagree.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from locbin._common.arrays import Floats
from locbin.learning.change_detection import NATS_A_PLACE, thinned
from locbin.learning.e_step import DeviceStays
from locbin.model.columns import INTERPOLATED
from locbin.model.expect_line import USUAL_SPREAD_DB
from locbin.runtime.measurement.radio_map import RadioMap
from locbin.runtime.sum_model import SHAPES
from locbin.training.path_loss import USUAL, Paths

# Furniture seldom favours wrong names by more, for each sensor beyond the two that a position uses up.
NATS_A_SENSOR = 0.1
OFFSET_ROUNDS = 4


class Swap(NamedTuple):
    """The two sensors, and the root mean square by which swapping them changes the site's levels."""

    pair: tuple[int, int]
    apart_db: float


def likeliest_swap(knots: Paths, devices: list[DeviceStays]) -> Swap | None:
    """Names are compared under the usual law, since a learnt one has been fitted to the present names."""
    law_dbm = knots.terms @ USUAL
    margin = NATS_A_SENSOR * (len(law_dbm) - 2)
    # With more sensors, a swap that passes the margin is clear enough for `detected_moves`.
    if not 0 < margin < NATS_A_PLACE:
        return None
    devices = thinned(devices)
    pairs = combinations(range(len(law_dbm)), 2)
    pair = max(pairs, key=lambda pair: _evidence(_swapped(law_dbm, pair), devices, rounds=0))
    swapped_dbm = _swapped(law_dbm, pair)
    if _evidence(swapped_dbm, devices, OFFSET_ROUNDS) < _evidence(law_dbm, devices, OFFSET_ROUNDS) + margin:
        return None
    return Swap(pair, float(np.sqrt(((swapped_dbm - law_dbm)[list(pair)] ** 2).mean())))


def _swapped(law_dbm: Floats, pair: tuple[int, int]) -> Floats:
    swapped_dbm = law_dbm.copy()
    swapped_dbm[list(pair)] = law_dbm[list(pair[::-1])]
    return swapped_dbm


def _evidence(law_dbm: Floats, devices: list[DeviceStays], rounds: int) -> float:
    """The log marginal likelihood per place, after so many rounds of fitting each sensor's offset."""
    level_dbm = np.vstack([device.level_dbm - device.gain_db for device in devices])
    weight = np.concatenate([device.weight for device in devices])
    heard = weight[:, None] * np.isfinite(level_dbm)
    law_dbm = law_dbm + (heard * np.nan_to_num(level_dbm - law_dbm.mean(axis=1))).sum() / heard.sum()
    logs = _log_likelihoods(law_dbm, devices)
    for _ in range(rounds):
        off_db = np.nan_to_num(level_dbm - softmax(logs, axis=1) @ law_dbm.T)
        offset_db = (heard * off_db).sum(axis=0) / np.maximum(heard.sum(axis=0), 1)
        law_dbm = law_dbm + offset_db[:, None]
        logs = _log_likelihoods(law_dbm, devices)
    return float(weight @ logsumexp(logs, axis=1) / weight.sum())


def _log_likelihoods(law_dbm: Floats, devices: list[DeviceStays]) -> Floats:
    variance_db2 = np.full_like(law_dbm, USUAL_SPREAD_DB**2)
    radio_map = RadioMap(law_dbm, variance_db2, np.full_like(law_dbm, np.nan), SHAPES[INTERPOLATED].dof)
    return np.vstack([device.fit(radio_map).log_likelihood for device in devices])
