"""A target is on a surveyed spot, anywhere on the site, or outside it."""

import numpy as np
import pandas as pd
import pytest
from conftest import CASES
from scipy.spatial.distance import cdist
from test_tracking import heard

import locbin
from locbin.site.places import Places


def statuses(model, xy_m, gain_db=0.0):
    readings = heard(xy_m).drop(columns="time") + gain_db
    return model.locate(readings).groupby("frame")["status"].first()


def test_a_transmitter_beyond_the_wall_is_seldom_an_ok_target(model):
    beyond = [(-8, 3), (30, 7), (13, -5), (13, 20), (-3, 12), (34, -3)]
    found = pd.concat(statuses(model, beyond * 5, gain_db) for gain_db in (5, 10, 15))
    assert (found == "ok").mean() < 0.03 and (found == "empty").mean() > 0.3


@pytest.mark.parametrize("gain_db", [0, 10])
def test_a_transmitter_that_stays_beyond_the_wall_is_never_an_ok_target(model, gain_db):
    assert "ok" not in set(statuses(model, [(-8, 3)] * 60, gain_db))


def test_a_target_on_the_site_is_never_taken_to_be_outside(model):
    xy_m = np.random.default_rng(0).uniform((0, 0), (26, 14), (150, 2))
    found = statuses(model, xy_m[model._trained.plan.rooms_holding(Places.on("", xy_m)) >= 0])
    assert "empty" not in set(found) and (found == "ok").mean() > 0.8


@pytest.mark.parametrize("track", [False, True])
@pytest.mark.parametrize("noise_dbm", [-31, -28, -25])
def test_a_noise_floor_that_the_survey_did_not_show_is_no_transmitter(track, noise_dbm):
    rng = np.random.default_rng(0)
    sensors = pd.DataFrame({"sensor": list("abcd"), "x": [0, 8, 0, 8], "y": [0, 0, 6, 6]})
    spots = pd.DataFrame([(x, y) for y in (1, 3, 5) for x in (1, 3, 5, 7)], columns=["x", "y"])
    power = 10 ** rng.normal(0, 0.3, (12, 4)) / cdist(spots, sensors[["x", "y"]]) ** 2

    def recorded(power):
        level_dbm = 10 * np.log10(power + 10 ** (noise_dbm / 10)) - 30
        return pd.DataFrame(rng.normal(level_dbm, 0.3), columns=list("abcd"))

    survey = recorded(power.repeat(10, axis=0)).join(spots.loc[spots.index.repeat(10)].reset_index(drop=True))
    readings = recorded(np.repeat([np.zeros(4), power[4]], [30, 10], axis=0)).assign(time=range(40))
    counts = locbin.train(survey, sensors=sensors).locate(readings, track=track).groupby("frame")["x"].count()
    assert counts[:30].sum() <= 3 and (counts[31:] == 1).all()


def test_real_targets_stay_on_their_spots_though_those_sound_much_like_their_surroundings():
    site = CASES / "basement"
    if not site.is_dir():
        pytest.skip("the public recordings are absent")
    model = locbin.train(next(site.glob("survey.csv*")), sensors=site / "sensors.csv")
    assert locbin.evaluate(model.locate(site / "sums.csv"), site / "sums.truth.csv")["exact"] > 0.75


def test_a_transmitter_that_is_probably_outside_is_not_probably_in_any_cell_or_room(model):
    found = model.locate(heard([(13, 20)] * 20).drop(columns="time") + 15).dropna(subset="x")
    assert len(found) > 5 and (found[["probability", "room_probability"]].mean() < 0.3).all()
