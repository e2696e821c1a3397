"""A silence means the same for a sum as for one target."""

from dataclasses import replace

import numpy as np
import pytest

from locbin.model.detection import LOST
from locbin.runtime.measurement.radio_map import RadioMap
from locbin.runtime.search.likelihood import Likelihood, Scorer


def chance_of_silence(trained, columns, limit_dbm, sets):
    """What the likelihood of each set loses, when the first sensor's silence is made to count."""
    m = len(trained.sensors)
    limits = replace(trained.limits, limit_dbm=np.full(m, limit_dbm))
    scorer = Scorer(replace(trained, limits=limits, redundancy=1.0), columns, np.zeros(1))
    silence = np.full(m, np.nan)
    return np.exp(Likelihood(scorer, silence, np.arange(m) == 0).of(sets))


@pytest.mark.parametrize("kind", [0, -1], ids=["surveyed", "interpolated"])
def test_a_set_of_one_is_as_likely_to_go_unheard_as_the_radio_map_says(model, kind):
    columns = model._trained.columns[kind]
    radio_map = RadioMap.of(model._trained, columns).censored()
    radio_map = radio_map.with_levels(
        10 * np.log10(columns.power_mw + model._trained.limits.noise_mw[:, None])
    )
    limit_dbm = float(np.median(radio_map.level_dbm[0]))
    spots = np.arange(len(columns))
    chance = chance_of_silence(model._trained, columns, limit_dbm, spots[:, None])
    assert chance == pytest.approx(radio_map.missed(spots, limit_dbm)[0], abs=0.02)


@pytest.mark.parametrize(("above_db", "expected"), [(-30, 1), (0, (1 + LOST) / 2), (30, LOST)])
def test_a_sum_goes_unheard_under_the_limit_and_is_now_and_then_lost_above_it(model, above_db, expected):
    columns = model._trained.columns[0]
    pair = np.array([[3, 9]])
    level_dbm = 10 * np.log10(columns.power_mw[0, pair[0]].sum() + model._trained.limits.noise_mw[0])
    chance = chance_of_silence(model._trained, columns, level_dbm - above_db, pair)
    assert chance == pytest.approx(expected, abs=0.02)
