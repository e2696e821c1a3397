"""A learner keeps one account of its sensors, through its windows and its models."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import locbin
from locbin.learning import fitting, learner
from locbin.learning.learner import Learner
from locbin.runtime.frame import Frame

MOUNTS_M = np.array([(x, y) for x in (1, 7, 13) for y in (1, 9)], float)
SENSORS = pd.DataFrame(MOUNTS_M, columns=["x", "y"]).assign(sensor=list("abcdef"))


def levels_dbm(places, seed):
    rng = np.random.default_rng(seed)
    apart_m = np.linalg.norm(rng.uniform(0, (14, 10), (places, 1, 2)) - MOUNTS_M, axis=2)
    return rng.normal(-55 - 25 * np.log10(np.hypot(apart_m, 1)), 1)


def feed(pupil, level_dbm, first_sensor_dbm=None):
    if first_sensor_dbm is not None:
        level_dbm[:, 0] = first_sensor_dbm
    for row in level_dbm:
        pupil.add(Frame("", row, tag="keys"))


@pytest.fixture
def pupil(monkeypatch):
    monkeypatch.setattr(fitting, "MOST_POINTS", 100)
    monkeypatch.setattr(learner, "WINDOW", 40)
    return Learner(locbin.train(no_survey=True, sensors=SENSORS)._trained)


def test_a_sensor_that_stuck_in_an_earlier_window_and_model_teaches_nothing_in_the_next(pupil):
    feed(pupil, levels_dbm(40, 0), first_sensor_dbm=-45)
    pupil.rebase(replace(pupil.trained))
    feed(pupil, levels_dbm(8, 1), first_sensor_dbm=-45)
    weight = pupil.learn().learnt.heard.weight.sum(axis=1)
    assert weight[0] == 0
    assert weight[1:].all()


def test_a_sensor_that_was_mended_teaches_again_and_its_fault_is_still_reported(pupil):
    feed(pupil, levels_dbm(30, 0), first_sensor_dbm=-45)
    feed(pupil, levels_dbm(30, 1))
    assert pupil.learn().learnt.heard.weight[0].sum() > 10
    assert pupil.unusable == {0}


def test_asking_for_a_model_does_not_count_the_same_frames_against_a_sensor_again(pupil):
    feed(pupil, levels_dbm(8, 0), first_sensor_dbm=-45)
    for _ in range(3):
        pupil.learn()
    assert not pupil.unusable
