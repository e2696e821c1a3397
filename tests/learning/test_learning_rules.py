"""Each test is a situation for which learning has a rule of its own, and fails without that rule."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import locbin
from locbin.learning import fitting
from locbin.learning.e_step import DeviceStays
from locbin.learning.fitting import Fitter, knots_for
from locbin.learning.learner import Learner
from locbin.learning.stays import Stays
from locbin.model.learnt import Learnt
from locbin.runtime.frame import Frame
from locbin.training import trainer

SIZE_M = np.array([20.0, 12.0])
MOUNTS_M = np.array([(x, y) for x in (1, 7, 13, 19) for y in (1, 11)] + [(10, 6)], float)
NAMES = [f"s{number}" for number in range(len(MOUNTS_M))]
SENSORS = pd.DataFrame({"sensor": NAMES, "x": MOUNTS_M[:, 0], "y": MOUNTS_M[:, 1]})
OFFSETS_DB = np.random.default_rng(5).normal(0, 3, len(NAMES))


def anywhere(number, seed):
    return np.random.default_rng(seed).uniform(0, SIZE_M, (number, 2))


# With a pause at each, these are enough places to notice a moved sensor from.
ROUND_M = np.repeat(anywhere(80, 3), 3, axis=0)


def heard(xy_m, gain_db=0.0, noise_db=2.0, seed=0, **columns):
    distance_m = np.hypot(np.linalg.norm(np.asarray(xy_m)[:, None] - MOUNTS_M, axis=2), 1)
    level_dbm = -55 - 25 * np.log10(distance_m) + OFFSETS_DB + gain_db
    level_dbm += np.random.default_rng(seed).normal(0, noise_db, level_dbm.shape)
    return pd.DataFrame(level_dbm, columns=NAMES).assign(**{"target": "keys"} | columns)


def law_of(model):
    return model._trained.path_loss


def frames_used(model):
    return model._trained.learnt.frames


def expect_line(model):
    return " ".join(model.describe().partition("expect")[2].split())


def moved_sensors(model):
    return model.sensors()["sensor"][(model.sensors()[["x", "y"]] != MOUNTS_M).any(axis=1)].tolist()


@pytest.fixture(scope="module", autouse=True)
def with_less_work():
    """A coarser grid to learn on, and no check of a survey on itself."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting, "MOST_POINTS", 180)
        patch.setattr(trainer, "validated", lambda trained: trained)
        yield


@pytest.fixture(scope="module")
def cold():
    return locbin.train(no_survey=True, sensors=SENSORS)


@pytest.fixture(scope="module")
def learnt(cold):
    return cold.learn(heard(ROUND_M, noise_db=0.5))


def test_a_steep_law_and_thick_floors_are_found_though_far_sensors_are_silent():
    rng = np.random.default_rng(0)
    sensors = pd.concat([SENSORS.assign(sensor=SENSORS["sensor"] + f"-{f}", floor=f) for f in (0, 1)])
    floors_apart = rng.integers(0, 2, (250, 1)) != sensors["floor"].to_numpy()
    across_m = np.linalg.norm(anywhere(250, 1)[:, None] - sensors[["x", "y"]].to_numpy(), axis=2)
    distance_m = np.hypot(across_m, np.where(floors_apart, 3, 0.5))
    level_dbm = rng.normal(-45 - 40 * np.log10(distance_m) - 20 * floors_apart, 3)
    log = pd.DataFrame(level_dbm, columns=sensors["sensor"]).where(level_dbm > -95)
    assert log.isna().mean(axis=None) > 0.4
    law = law_of(locbin.train(no_survey=True, sensors=sensors).learn(log.assign(target="keys")))
    assert law.exponent == pytest.approx(4, abs=0.4)
    assert law.floor_db == pytest.approx(20, abs=2)
    assert law.level_dbm == pytest.approx(-45, abs=4)
    assert law.scatter_db < 4.5


def test_where_levels_scatter_widely_the_radius_holds_and_the_model_says_that_it_fits_badly(cold, learnt):
    model = cold.learn(heard(anywhere(150, 2), noise_db=9))
    xy_m = anywhere(200, 3)
    found = model.locate(heard(xy_m, noise_db=9, seed=1))
    error_m = np.linalg.norm(found[["x", "y"]].to_numpy() - xy_m, axis=1)
    assert (error_m <= found["radius"]).mean() >= 0.83
    assert "fits badly" in expect_line(model)
    assert "fits badly" not in expect_line(learnt)


def test_a_short_log_does_not_make_the_model_surer_than_unseen_frames_bear_out(cold):
    log = heard(np.repeat(anywhere(14, 2), 3, axis=0), noise_db=0.3)
    log[NAMES] += np.repeat(np.random.default_rng(1).normal(0, 10, (14, len(NAMES))), 3, axis=0)
    assert law_of(cold.learn(log)).scatter_db > 9.3


def test_a_device_that_never_moves_teaches_nothing(cold):
    assert frames_used(cold.learn(heard([(3, 3)] * 50, noise_db=0.5))) == 0


def test_a_noisy_night_on_one_shelf_counts_as_a_few_places(cold):
    night = heard([(3, 3)] * 600, noise_db=2.5)
    model = cold.learn(pd.concat([heard(anywhere(40, 2)), night]))
    assert model._trained.learnt.places < 20


def test_a_place_that_is_visited_again_and_again_counts_once(cold):
    model = cold.learn(heard(np.tile(anywhere(8, 2), (20, 1)), noise_db=0.3))
    assert model._trained.learnt.places < 12


def test_quick_frames_of_a_fading_signal_are_averaged(cold):
    xy_m = np.repeat(anywhere(40, 2), 10, axis=0)
    time_s = np.repeat(60 * np.arange(40), 10) + np.tile(np.arange(10) / 10, 40)
    model = cold.learn(heard(xy_m, noise_db=6, time=time_s))
    assert model._trained.learnt.places <= 40


def test_a_device_whose_levels_fit_no_place_is_passed_over(cold):
    stranger = heard(anywhere(60, 3), noise_db=12, target="upstairs")
    assert frames_used(cold.learn(pd.concat([heard(anywhere(60, 2)), stranger]))) == 60


def test_frames_that_one_sensor_alone_heard_are_passed_over(cold):
    lone = heard(anywhere(40, 3))[["s0", "target"]]
    assert frames_used(cold.learn(pd.concat([heard(anywhere(60, 2)), lone]))) == 60


def test_a_very_long_log_weighs_no_more_than_a_long_one_so_that_newer_readings_count(learnt):
    heard_long = learnt._trained.learnt.heard * 1000.0
    model = locbin.Model(replace(learnt._trained, learnt=replace(learnt._trained.learnt, heard=heard_long)))
    for seed in range(4):
        later = heard(ROUND_M, noise_db=0.5, seed=seed)
        model = model.learn(later.assign(s0=later["s0"] + 12))
    assert law_of(model).offset_db[0] - law_of(learnt).offset_db[0] > 3


def test_newer_links_take_the_place_of_older_however_many_those_were(cold):
    links = pd.DataFrame({"target": "s0", "s1": [-70.0] * 2000 + [-80.0] * 600})
    assert cold.learn(links)._trained.learnt.links.mean_dbm[1, 0] == pytest.approx(-80, abs=1)


def test_the_first_devices_set_the_models_level(cold, learnt):
    stronger = cold.learn(heard(ROUND_M, noise_db=0.5, gain_db=15))
    assert (stronger.dictionary() - learnt.dictionary()).mean(axis=None) == pytest.approx(15, abs=1)


def test_a_few_places_that_happen_to_fit_do_not_make_the_model_sure(cold):
    model = cold.learn(heard(ROUND_M[:45], noise_db=0.3))
    assert frames_used(model) > 0
    assert law_of(model).scatter_db > 1.5


def test_places_that_different_sensors_hear_are_different_places(cold):
    log = heard(ROUND_M, noise_db=0.5)
    log[NAMES] = log[NAMES].where(log[NAMES].rank(axis=1, ascending=False) <= 3)
    assert cold.learn(log)._trained.learnt.places > 20


def test_a_faint_device_that_most_sensors_never_hear_is_outside_and_teaches_nothing(cold):
    outside = heard(anywhere(40, 4), gain_db=-30, target="street")[["s0", "s1", "target"]]
    learner = Learner(cold._trained)
    for level_dbm in outside.reindex(columns=NAMES).to_numpy():
        learner.add(Frame("", level_dbm, tag="street"))
        learner.add(Frame("", heard([(5, 5)])[NAMES].to_numpy()[0], tag="keys"))
    assert learner.not_used()["from outside"] > 30


def test_a_cupboard_beside_a_sensor_is_not_taken_for_a_move(learnt):
    log = heard(ROUND_M, noise_db=0.5)
    log["s8"] -= 12 * (ROUND_M[:, 0] < 10)
    assert moved_sensors(learnt.learn(log)) == []


def test_a_sensor_whose_levels_fit_no_position_is_not_taken_to_have_moved(learnt):
    garbled_dbm = np.repeat(np.random.default_rng(1).normal(-60, 6, 80), 3)
    assert moved_sensors(learnt.learn(heard(ROUND_M, noise_db=0.5).assign(s8=garbled_dbm))) == []


@pytest.mark.parametrize("seed", [4, 5])
def test_shadows_at_a_few_places_are_not_taken_for_a_move(learnt, seed):
    log = heard(np.repeat(anywhere(6, seed), 3, axis=0), noise_db=0.3)
    log[NAMES] += np.repeat(np.random.default_rng(seed).normal(0, 5, (6, len(NAMES))), 3, axis=0)
    assert moved_sensors(learnt.learn(log)) == []


@pytest.mark.parametrize("places", [5, 15])
def test_a_faint_sensor_that_hears_few_places_is_not_taken_to_have_moved(cold, learnt, places):
    log = heard(ROUND_M, noise_db=0.5)
    log[NAMES] += np.repeat(np.random.default_rng(2).normal(0, 3, (80, len(NAMES))), 3, axis=0)
    above_limit_db = log["s8"] - log["s8"].nlargest(3 * places).min()
    log["s8"] = above_limit_db.where(above_limit_db >= 0) - 90
    assert moved_sensors(cold.learn(log)) == moved_sensors(learnt.learn(log)) == []


def test_furniture_that_geometry_knows_nothing_of_is_not_taken_for_a_move(cold):
    log = heard(ROUND_M, noise_db=0.5)
    log["s0"] -= 20 * (np.linalg.norm(ROUND_M - MOUNTS_M[0], axis=1) < 7)
    assert moved_sensors(cold.learn(log)) == []


def placed_walk(model, step_s, shadowing_db):
    """A noisy walk's errors as learning places it, and the errors that it claims, as root mean squares."""
    turn = np.arange(100) / 5
    xy_m = SIZE_M / 2 + np.column_stack([7 * np.cos(turn), 4 * np.sin(turn)])
    level_dbm = heard(xy_m, noise_db=4)[NAMES].to_numpy() + shadowing_db
    stays = Stays()
    for number, levels in enumerate(level_dbm):
        stays.add(Frame("", levels, number * step_s, "keys"))
    nothing = Learnt.nothing(len(NAMES), knots_for(model._trained))
    fitter = Fitter(model._trained, nothing)
    device = DeviceStays(stays, np.ones((len(stays), len(NAMES)), bool), np.zeros(len(NAMES)))
    radio_map = fitter.radio_map(nothing)
    device.limit_dbm = -110.0
    device.guess_gain(radio_map)
    device.place(radio_map, fitter.walks)
    mean_m = device.posterior @ nothing.knots.xy_m
    true_m = xy_m[[round(stay.start_s / step_s) for stay in stays]]
    claimed_m2 = device.posterior @ (nothing.knots.xy_m**2).sum(axis=1) - (mean_m**2).sum(axis=1)
    return np.sqrt(((mean_m - true_m) ** 2).sum(axis=1).mean()), np.sqrt(claimed_m2.mean())


def test_a_walk_is_placed_better_than_the_same_frames_hours_apart(cold):
    walked_m, _ = placed_walk(cold, 2.2, -OFFSETS_DB)
    apart_m, _ = placed_walk(cold, 9000, -OFFSETS_DB)
    assert walked_m < 0.8 * apart_m


def test_quick_steps_that_share_their_shadowing_are_placed_no_surer_than_they_bear_out(cold):
    shadowing_db = np.repeat(np.random.default_rng(1).normal(0, 4, (20, len(NAMES))), 5, axis=0)
    error_m, claimed_m = placed_walk(cold, 2.2, shadowing_db)
    assert error_m < 1.15 * claimed_m


@pytest.fixture(scope="module")
def surveyed():
    xy_m = np.repeat(np.mgrid[0:21:2, 0:13:2].reshape(2, -1).T, 4, axis=0)
    survey = heard(xy_m, noise_db=0.5, x=xy_m[:, 0], y=xy_m[:, 1]).drop(columns="target")
    return locbin.train(survey, sensors=SENSORS)


@pytest.mark.parametrize(
    ("places", "logs", "drift_db"), [(150, 4, 0.4), (8, 1, 4.0)], ids=["slight", "seen at few places"]
)
def test_a_survey_is_not_shifted_by_a_drift_that_is_in_doubt(surveyed, places, logs, drift_db):
    log = heard(np.repeat(anywhere(places, 2), 3, axis=0), noise_db=0.5)
    log["s8"] += drift_db
    model = surveyed
    for _ in range(logs):
        model = model.learn(log)
    assert frames_used(model) > 0
    assert not model._trained.drift_db.any()
