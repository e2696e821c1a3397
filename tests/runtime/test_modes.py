"""The switch between rest and movement."""

import numpy as np
import pytest
from scipy.stats import t

from locbin.runtime.tracking import modes
from locbin.runtime.tracking.modes import ModeSwitch


def at_rest_through(frames):
    switch = ModeSwitch(len(frames[0]))
    chances = []
    for level_dbm in frames:
        switch.update(np.array(level_dbm, float))
        chances.append(switch.at_rest)
    return np.array(chances), switch


def test_the_second_frame_weighs_each_model_by_its_predictive_density():
    _, switch = at_rest_through([[-60.0], [-63.0]])
    # The first frame leaves each model its own jitter² as the variance of the mean.
    stayed = 1 - modes.SWITCH
    known_db2 = stayed * modes.JITTER_DB**2 + (1 - stayed) * np.mean(modes.JITTER_DB**2)
    density = t.pdf(-3, 5, scale=np.sqrt(known_db2 + modes.DRIFT_DB**2 + modes.JITTER_DB**2))
    assert switch.probability == pytest.approx(density / density.sum())


@pytest.mark.parametrize("jitter_db", [0.4, 1.5, 3.0])
def test_rest_is_known_whatever_the_jitter_and_a_leap_at_once(jitter_db):
    rng = np.random.default_rng(0)
    here, there = rng.uniform(-90, -55, (2, 8))
    frames = np.vstack([np.tile(here, (60, 1)), np.tile(there, (30, 1))]) + rng.normal(0, jitter_db, (90, 8))
    at_rest, switch = at_rest_through(frames)
    assert at_rest[15:60].mean() > 0.9 and at_rest[60] < 0.05 and at_rest[75:].mean() > 0.9
    assert switch.jitter_db == pytest.approx(jitter_db, rel=0.4)


def test_a_walk_shows_under_fading_that_hides_each_step():
    rng = np.random.default_rng(0)
    frames = -70 + rng.normal(0, 1.2, (80, 8)).cumsum(axis=0) + rng.normal(0, 3, (80, 8))
    assert at_rest_through(frames)[0][10:].mean() < 0.3


def test_levels_that_are_held_until_the_next_packet_are_no_sign_of_a_walk():
    rng = np.random.default_rng(0)
    frames = np.repeat(rng.normal(-70, 2, (30, 6)), 6, axis=0)
    in_turns = np.column_stack([np.roll(frames[:, sensor], sensor) for sensor in range(6)])
    assert at_rest_through(in_turns)[0][60:].mean() > 0.85


def test_where_frames_are_slow_a_move_shows_at_once_and_so_does_the_rest_after_it():
    rng = np.random.default_rng(0)
    switch = ModeSwitch(6)
    at_rest = []
    for level_dbm in rng.normal(np.repeat(rng.normal(-75, 4, (40, 6)), 12, axis=0), 1.5):
        switch.update(level_dbm, way_m=40)
        at_rest.append(switch.at_rest)
    by_frame_of_stay = np.reshape(at_rest, (40, 12))[10:].mean(axis=0)
    assert by_frame_of_stay[0] < 0.35 and by_frame_of_stay[2:].min() > 0.9


def test_a_transmitter_comes_to_rest_with_the_jitter_that_it_had_and_no_size_is_forgotten():
    _, switch = at_rest_through(np.random.default_rng(0).normal(-70, 1.2, (400, 8)))
    resting = switch._takes_over[: len(modes.RESTING)]
    assert resting.argmax() == 2 and resting.sum() == pytest.approx(0.5, abs=0.01)
    assert 0.001 < resting.min() < 0.01
